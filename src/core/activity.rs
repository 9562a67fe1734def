//! Vapour over liquid water and peroxide at one temperature (H₂O₂ note, equations 5 to 19).
//!
//! Pressures are in Pa, and `x` is always the liquid's mole fraction of peroxide.

use std::f64::consts::LN_10;

use super::constants::ZERO_CELSIUS;
use super::solve::newton;
use super::water::{self, Surface, ln_sonntag};

/// cal/(mol·K), as the note rounds it.
const R: f64 = 1.986;
const B0_PER_KELVIN: f64 = 0.97;
const B1: f64 = 85.0;
const B2: f64 = 13.0;
/// ln(7.5006e-3), the note's torr per pascal.
const LN_TORR_PER_PASCAL: f64 = -4.892_772_261_639_702;

/// Everything that depends on the temperature alone.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Isotherm {
    per_kelvin: f64,
    b0: f64,
    ln_water: (f64, f64),
    ln_peroxide: (f64, f64),
}

impl Isotherm {
    pub fn at(celsius: f64) -> Self {
        let kelvin = celsius + ZERO_CELSIUS;
        let (ln_kelvin, per_kelvin) = (kelvin.ln(), 1.0 / kelvin);
        // Equation 6, whose "log" is base 10.
        let ln_torr =
            LN_10 * (44.576 - 4025.0 * per_kelvin + 0.004_605 * kelvin) - 12.996 * ln_kelvin;
        let slope = (LN_10 * 4025.0 * per_kelvin - 12.996) * per_kelvin + LN_10 * 0.004_605;
        Self {
            per_kelvin,
            // Celsius here, though kelvin in RT: only that reproduces the note's iteration table.
            b0: -752.0 + B0_PER_KELVIN * celsius,
            ln_water: ln_sonntag(Surface::Water, kelvin, ln_kelvin),
            ln_peroxide: (ln_torr - LN_TORR_PER_PASCAL, slope),
        }
    }

    pub fn pure_water(&self) -> f64 {
        self.ln_water.0.exp()
    }

    pub fn pure_peroxide(&self) -> f64 {
        self.ln_peroxide.0.exp()
    }

    /// ln γ of water and of peroxide (equations 10 and 11).
    fn ln_gammas(&self, x: f64) -> (f64, f64) {
        let w = 1.0 - x;
        let (per_rt, skew) = (self.per_kelvin * (1.0 / R), B2 * (1.0 - 2.0 * w));
        (
            x * x * per_rt * (self.b0 + B1 * (1.0 - 4.0 * w) + skew * (1.0 - 6.0 * w)),
            w * w * per_rt * (self.b0 + B1 * (3.0 - 4.0 * w) + skew * (5.0 - 6.0 * w)),
        )
    }

    /// d ln(activity) / d ln(mole fraction), which is the same for both components.
    fn stiffness(&self, x: f64) -> f64 {
        let d = 2.0 * x - 1.0;
        let curvature = -2.0 * self.b0 - 6.0 * B1 * d + B2 * (2.0 - 12.0 * d * d);
        1.0 + x * (1.0 - x) * curvature * self.per_kelvin * (1.0 / R)
    }

    /// Equation 8.
    pub fn water_over(&self, x: f64) -> f64 {
        (1.0 - x) * (self.ln_gammas(x).0 + self.ln_water.0).exp()
    }

    /// Equation 9.
    pub fn peroxide_over(&self, x: f64) -> f64 {
        x * (self.ln_gammas(x).1 + self.ln_peroxide.0).exp()
    }

    /// Pms of equation 17: the most water that the gas holds beside this much peroxide.
    pub fn water_limit(&self, peroxide: f64) -> f64 {
        if peroxide <= 0.0 {
            return self.pure_water();
        }
        let ln_activity = peroxide.ln() - self.ln_peroxide.0;
        self.share(ln_activity, |x| self.ln_gammas(x).1, |x| self.stiffness(x))
            .map_or(0.0, |x| self.water_over(x))
    }

    /// The most peroxide that the gas holds beside this much water.
    pub fn peroxide_limit(&self, water: f64) -> f64 {
        if water <= 0.0 {
            return self.pure_peroxide();
        }
        let ln_activity = water.ln() - self.ln_water.0;
        self.share(ln_activity, |w| self.ln_gammas(1.0 - w).0, |w| self.stiffness(1.0 - w))
            .map_or(0.0, |w| self.peroxide_over(1.0 - w))
    }

    /// The mole fraction at which a component has this activity; `None` once it is saturated alone.
    fn share(
        &self,
        ln_activity: f64,
        ln_gamma: impl Fn(f64) -> f64,
        stiffness: impl Fn(f64) -> f64,
    ) -> Option<f64> {
        (ln_activity < 0.0).then(|| {
            // γ lies between e⁻⁴ and 1 at every temperature in range.
            let bracket = (ln_activity, (ln_activity + 4.0).min(0.0));
            let guess = ln_activity * (1.0 - 0.75 / (2.0 - 0.6 * ln_activity));
            newton(bracket, guess, 1e-5, |ln_share| {
                let share = ln_share.exp();
                (ln_share + ln_gamma(share) - ln_activity, stiffness(share))
            })
            .exp()
            .min(1.0)
        })
    }
}

/// The temperature in °C at which this vapour condenses, and the first liquid's mole fraction.
///
/// The liquid most ready to form is the one with the least Gibbs energy above the vapour's. That
/// energy rises with temperature and is zero at the dew point, so one bracketed search finds it.
pub(super) fn dew_point(water: f64, peroxide: f64, near_celsius: f64) -> Option<(f64, f64)> {
    if water <= 0.0 && peroxide <= 0.0 {
        return None;
    }
    // A trace of whichever is absent keeps the logarithms finite and changes no digit.
    let (ln_water, ln_peroxide) = (water.max(1e-200).ln(), peroxide.max(1e-200).ln());
    let (mut x, mut ln_gamma_ratio) = (0.0, 0.0);
    let mut energy = |celsius: f64| {
        let at = Isotherm::at(celsius);
        let (water_excess, peroxide_excess) =
            (at.ln_water.0 - ln_water, at.ln_peroxide.0 - ln_peroxide);
        let ideal_odds = water_excess - peroxide_excess;
        let (mut tried, mut stiffness, mut gammas) = (0.0, 1.0, (0.0, 0.0));
        // ln(x / (1 − x)) of the liquid whose vapour has the right composition.
        let bracket = (ideal_odds - 4.0, ideal_odds + 4.0);
        let odds = newton(bracket, ideal_odds - ln_gamma_ratio, 1e-3, |odds| {
            x = 1.0 / (1.0 + (-odds).exp());
            (tried, stiffness, gammas) = (odds, at.stiffness(x), at.ln_gammas(x));
            (odds + gammas.1 - gammas.0 - ideal_odds, stiffness)
        });
        ln_gamma_ratio = ideal_odds - odds;
        let (w, step) = (1.0 - x, odds - tried);
        let mixing = if x < 0.5 { w.ln() + x * tried } else { x.ln() - w * tried };
        let nonideal = w * gammas.0 + x * gammas.1;
        // The last term carries the energy from the composition tried to the one found.
        let value = mixing + nonideal + w * water_excess + x * peroxide_excess
            - 0.5 * x * w * stiffness * step * step;
        x += x * w * step;
        let w = 1.0 - x;
        let slope = w * at.ln_water.1
            + x * at.ln_peroxide.1
            + (x * w * (B0_PER_KELVIN / R) - nonideal) * at.per_kelvin;
        // The energy is nearly straight in 1/T; this slope makes Newton's step follow that line.
        (value, slope + value * at.per_kelvin)
    };
    let range = water::TEMPERATURE;
    let celsius = newton((range.min - 1.0, range.max + 1.0), near_celsius, 2e-4, &mut energy);
    let x = if peroxide > 0.0 { x.clamp(0.0, 1.0) } else { 0.0 };
    (range.min - 1e-6..=range.max + 1e-6).contains(&celsius).then_some((celsius, x))
}
