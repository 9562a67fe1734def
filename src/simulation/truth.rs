//! The true value of every point at each moment of a simulated run.
//!
//! Values change in steps. This file draws them for the test of values and alarms, and `chamber.rs`
//! draws them for the test of verdicts. The true RS comes from the science tests' own calculation,
//! which shares no code with the product's.

#[allow(dead_code, reason = "the science tests use the rest")]
#[path = "../../tests/science/bisection.rs"]
mod bisection;

use std::ops::RangeInclusive;

use fastrand::Rng;

use super::Millis;
use super::faults::CALM_FROM;
use super::site::{PointRole, Site, pick};

/// Each is °C, %RH and ppm. In order, they are far from saturation, saturated only at a cold
/// window, saturated by both vapours together, by water, and by peroxide.
const VAPOURS: [[f64; 3]; 5] = [
    [23.0, 25.0, 40.0],
    [23.0, 35.0, 400.0],
    [24.0, 35.0, 1100.0],
    [22.0, 104.0, 10.0],
    [21.0, 12.0, 2600.0],
];
const WINDOWS: [f64; 3] = [26.0, 20.0, 9.0];

/// Each point's true value, in steps. The last is calm, and lasts.
pub struct Truth {
    /// For each point, its values and the times at which they begin. The last value lasts for ever.
    pub steps: Vec<Vec<(Millis, f64)>>,
}

impl Truth {
    pub fn draw(site: &Site, random: &mut Rng) -> Self {
        let mut all = vec![Vec::new(); site.points.len()];
        for unit in 0..site.units.len() {
            let mut time = 0;
            loop {
                let is_calm = time >= CALM_FROM;
                let [celsius, rh, ppm] = if is_calm { VAPOURS[0] } else { pick(random, &VAPOURS) };
                for point in site.points_of(unit) {
                    let value = match site.points[point].role {
                        PointRole::Temperature => celsius,
                        PointRole::Rh => rh,
                        PointRole::H2o2 => ppm,
                        PointRole::OwnRs => saturation(celsius, rh, ppm, celsius).min(900.0),
                        PointRole::Window if is_calm => WINDOWS[0],
                        PointRole::Window => pick(random, &WINDOWS),
                        PointRole::Door => f64::from(!is_calm && random.bool()),
                        PointRole::Tag | PointRole::Phase | PointRole::Choice => {
                            5000.0 + 100.0 * point as f64
                        }
                    };
                    all[point].push((time, value));
                }
                if is_calm {
                    break;
                }
                // Some steps fall between two polls of a slow probe.
                time = (time + pick(random, &[700, 3000, 9000, 20_000]) + random.u64(..500))
                    .min(CALM_FROM);
            }
        }
        Self { steps: all }
    }

    pub fn at(&self, point: usize, time: Millis) -> f64 {
        self.steps[point].iter().rfind(|(from, _)| *from <= time).unwrap().1
    }

    /// The start of `times`, and each moment in it at which the point changes.
    pub fn changes(&self, point: usize, times: &RangeInclusive<Millis>) -> Vec<Millis> {
        let steps =
            self.steps[point].iter().map(|&(from, _)| from).filter(|time| times.contains(time));
        steps.chain([*times.start()]).collect()
    }
}

/// RS in percent, at a surface whose temperature is `place` in °C.
pub fn saturation(celsius: f64, rh: f64, ppm: f64, place: f64) -> f64 {
    let water = rh / 100.0 * bisection::mixture_saturation(celsius, 0.0, 24);
    (100.0 * water.max(1e-9) / bisection::mixture_saturation(place, ppm * 0.101_325, 24))
        .min(1000.0)
}
