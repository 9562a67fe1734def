//! Saturation pressure of pure water and ice, and the enhancement factor. °C and Pa throughout.

use super::Range;
use super::constants::ZERO_CELSIUS;

/// Sonntag's fit ends at 100 °C; the note applies it above that, and so do we.
pub(crate) const TEMPERATURE: Range = Range::new("temperature", -100.0, 200.0, "°C");
/// The span of the Magnus article's own calculator.
const MAGNUS_TEMPERATURE: Range = Range::new("temperature (Magnus formula)", -100.0, 60.0, "°C");
/// Ice does not outlast the triple point.
pub(super) const ICE_LIMIT: f64 = 0.01;

/// Which equation gives the saturation pressure of water.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Formula {
    /// Sonntag with Greenspan's enhancement factor (humidity note, equations 1 to 3).
    #[default]
    Sonntag,
    /// Sonntag in an ideal gas.
    SonntagIdeal,
    /// Magnus, in an ideal gas. A dew point below 0 °C is taken over ice.
    Magnus,
}

impl Formula {
    pub(super) fn range(self) -> Range {
        if self == Self::Magnus { MAGNUS_TEMPERATURE } else { TEMPERATURE }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Surface {
    Water,
    Ice,
}

/// Humidity note, equation 1: ln(e / Pa) and its slope per kelvin. The caller brings ln T.
pub(super) fn ln_sonntag(surface: Surface, kelvin: f64, ln_kelvin: f64) -> (f64, f64) {
    let [a1, a2, a3, a4, a5] = match surface {
        Surface::Water => [-6096.9385, 21.240_964_2, -2.711_193e-2, 1.673_952e-5, 2.433_502],
        Surface::Ice => [-6024.5282, 29.327_07, 1.061_386_8e-2, -1.319_882_5e-5, -0.493_825_77],
    };
    let inverse = 1.0 / kelvin;
    (
        a1 * inverse + a2 + (a3 + a4 * kelvin) * kelvin + a5 * ln_kelvin,
        (a5 - a1 * inverse) * inverse + a3 + 2.0 * a4 * kelvin,
    )
}

pub(super) fn sonntag(surface: Surface, celsius: f64) -> f64 {
    let kelvin = celsius + ZERO_CELSIUS;
    ln_sonntag(surface, kelvin, kelvin.ln()).0.exp()
}

/// Humidity note, equation 3, with Hardy's coefficients. `pure` is Sonntag's pressure.
pub(super) fn enhancement(surface: Surface, celsius: f64, pure: f64, total: f64) -> f64 {
    // The formula falls below 1 once the liquid would boil, which has no meaning.
    if pure >= total {
        return 1.0;
    }
    let (a, b) = match surface {
        Surface::Water if celsius >= 0.0 => (
            [3.536_24e-4, 2.932_836_3e-5, 2.616_897_9e-7, 8.581_360_9e-9],
            [-10.7588, 6.326_813_4e-2, -2.536_893_4e-4, 6.340_528_6e-7],
        ),
        Surface::Water => (
            [3.621_83e-4, 2.606_124_4e-5, 3.866_777e-7, 3.826_895_8e-9],
            [-10.7604, 6.398_744_1e-2, -2.635_156_6e-4, 1.672_508_4e-6],
        ),
        Surface::Ice => (
            [3.644_49e-4, 2.936_758_5e-5, 4.887_476_6e-7, 4.366_991_8e-9],
            [-10.7271, 7.621_511_5e-2, -1.749_015_5e-4, 2.466_827_9e-6],
        ),
    };
    let (alpha, beta) = (cubic(a, celsius), cubic(b, celsius).exp());
    (alpha * (1.0 - pure / total) + beta * (total / pure - 1.0)).exp()
}

pub(super) fn cubic([c0, c1, c2, c3]: [f64; 4], x: f64) -> f64 {
    ((c3 * x + c2) * x + c1) * x + c0
}

const MAGNUS_AT_ZERO: f64 = 611.2;

fn magnus_coefficients(surface: Surface) -> (f64, f64) {
    match surface {
        Surface::Water => (17.62, 243.12),
        Surface::Ice => (22.46, 272.62),
    }
}

pub(super) fn magnus(surface: Surface, celsius: f64) -> f64 {
    let (b, c) = magnus_coefficients(surface);
    MAGNUS_AT_ZERO * (b * celsius / (c + celsius)).exp()
}

/// The closed-form inverse of [`magnus`]: over ice below 0 °C.
pub(super) fn magnus_dew_point(pascals: f64) -> f64 {
    let ln_ratio = (pascals / MAGNUS_AT_ZERO).ln();
    let (b, c) = magnus_coefficients(if ln_ratio < 0.0 { Surface::Ice } else { Surface::Water });
    c * ln_ratio / (b - ln_ratio)
}
