//! The H₂O₂ note's own method, nested bisection, sharing no code with the library.
//! The tests run it to convergence; the benchmark runs the note's 20 steps.

fn bisect(mut low: f64, mut high: f64, steps: u32, too_high: impl Fn(f64) -> bool) -> f64 {
    for _ in 0..steps {
        let middle = (low + high) / 2.0;
        if too_high(middle) {
            high = middle;
        } else {
            low = middle;
        }
    }
    (low + high) / 2.0
}

/// Pms in Pa, from °C and the peroxide's partial pressure.
pub fn mixture_saturation(celsius: f64, peroxide: f64, steps: u32) -> f64 {
    let t = celsius + 273.15;
    let pws =
        (-6096.9385 / t + 21.2409642 - 2.711193e-2 * t + 1.673952e-5 * t * t + 2.433502 * t.ln())
            .exp();
    let phs = 10f64.powf(44.576 - 4025.0 / t - 12.996 * t.log10() + 0.004605 * t) / 7.5006e-3;
    let (b0, rt) = (-752.0 + 0.97 * celsius, 1.986 * t);
    let gamma_w = |w: f64| {
        ((1.0 - w).powi(2) / rt
            * (b0 + 85.0 * (1.0 - 4.0 * w) + 13.0 * (1.0 - 2.0 * w) * (1.0 - 6.0 * w)))
            .exp()
    };
    let gamma_h = |w: f64| {
        (w * w / rt * (b0 + 85.0 * (3.0 - 4.0 * w) + 13.0 * (1.0 - 2.0 * w) * (5.0 - 6.0 * w)))
            .exp()
    };
    let equation_8 = |x: f64| gamma_w(1.0 - x) * (1.0 - x) * pws;
    let equation_17 = |x: f64| gamma_w(1.0 - x) * pws * (1.0 - peroxide / (gamma_h(1.0 - x) * phs));
    equation_8(bisect(0.0, 1.0, steps, |x| equation_17(x) > equation_8(x)))
}

/// The mixture dew point in °C, from both partial pressures.
pub fn dew_point(water: f64, peroxide: f64, (low, high): (f64, f64), steps: u32) -> f64 {
    bisect(low, high, steps, |celsius| mixture_saturation(celsius, peroxide, steps) > water)
}
