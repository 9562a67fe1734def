//! Vapour over aqueous sulfuric acid (Gmitro and Vermeulen, UCRL-10886), a humidity reference.

use super::acid_table::{Molal, TABLE};
use super::constants::PASCALS_PER_TORR;
use super::{Error, Pressure, Range, RelativeHumidity, Temperature, solve};

const STRENGTH: Range = Range::new("mass percent of acid", 10.0, 100.0, "%");
const TEMPERATURE: Range = Range::new("temperature", -50.0, 400.0, "°C");
/// The report tuned α to its pressures at high temperature, which spoils the activity there.
const HUMIDITY_TEMPERATURE: Range = Range::new("temperature for a humidity", -50.0, 100.0, "°C");
/// cal/(mol·K).
const R: f64 = 1.987_26;
const T0: f64 = 298.15;
/// Cp of liquid water at 25 °C, in cal/(mol·K). Equation 7 needs it and the report omits it.
const WATER_HEAT_CAPACITY: f64 = 17.996;
/// A′, B′, C′, D′ and E of equation 24, as the report's Fortran listing has them, for mmHg.
const WATER: [f64; 5] = [-3.6734, -4143.5, 16.876_84, 0.000_618_943, 0.0];
const ACID: [f64; 5] = [-3.955_19, -7413.26, 13.663_76, 0.011_611_46, -2.190_62e-6];

/// Sulfuric acid in water, 10 to 100 % by mass.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub struct Acid {
    mass_percent: f64,
}

/// Something of each of the three vapours above an [`Acid`].
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct AcidVapor<T> {
    /// H₂O.
    pub water: T,
    /// H₂SO₄.
    pub sulfuric_acid: T,
    /// SO₃.
    pub sulfur_trioxide: T,
}

impl Acid {
    /// From percent by mass.
    pub fn from_mass_percent(percent: f64) -> Result<Self, Error> {
        STRENGTH.check(percent).map(|mass_percent| Self { mass_percent })
    }

    /// The acid that sets this humidity, −50 to 100 °C.
    pub fn for_humidity(wanted: RelativeHumidity, temperature: Temperature) -> Result<Self, Error> {
        let humidity =
            |mass_percent| Self { mass_percent }.relative_humidity(temperature).map(|rh| rh.0);
        Range::new("relative humidity", humidity(STRENGTH.max)?, humidity(STRENGTH.min)?, "%")
            .check(wanted.0)?;
        solve::invert((STRENGTH.min, STRENGTH.max), wanted.0.ln(), |percent| {
            humidity(percent).map_or(f64::NAN, f64::ln)
        })
        .map(|mass_percent| Self { mass_percent })
        .ok_or(Error::Inconsistent("no acid sets this humidity"))
    }

    /// Percent by mass.
    pub fn mass_percent(self) -> f64 {
        self.mass_percent
    }

    /// The three partial pressures (equations 24, 25 and 12), −50 to 400 °C.
    pub fn vapor_pressures(self, temperature: Temperature) -> Result<AcidVapor<Pressure>, Error> {
        TEMPERATURE.check(temperature.0)?;
        let t = temperature.kelvin();
        let water = self.interpolate(|row| ln_torr(WATER, TABLE[row].1, t));
        let acid = self.interpolate(|row| ln_torr(ACID, TABLE[row].2, t));
        let ln_dissociation = -6.714_64 * (T0 / t).ln() - 8.101_61e4 / (t * t) - 9643.04 / t
            + (14.749_65 + 760f64.ln())
            - 9.4577e-3 * t
            + 2.190_62e-6 * t * t;
        let pressure = |ln_torr: f64| Pressure(ln_torr.exp() * PASCALS_PER_TORR);
        Ok(AcidVapor {
            water: pressure(water),
            sulfuric_acid: pressure(acid),
            sulfur_trioxide: pressure(ln_dissociation + acid - water),
        })
    }

    /// The humidity that the acid sets: its water activity (equation 7), −50 to 100 °C.
    pub fn relative_humidity(self, temperature: Temperature) -> Result<RelativeHumidity, Error> {
        HUMIDITY_TEMPERATURE.check(temperature.0)?;
        let t = temperature.kelvin();
        let ln_ratio = (t / T0).ln();
        let ln_activity = self.interpolate(|row| {
            let [free_energy, enthalpy, heat_capacity, alpha] = TABLE[row].1;
            let heat = (heat_capacity - WATER_HEAT_CAPACITY) * (ln_ratio + T0 / t - 1.0)
                + alpha / 2.0 * (t - T0 * T0 / t - 2.0 * T0 * ln_ratio);
            (free_energy / T0 - enthalpy * (1.0 / T0 - 1.0 / t) - heat) / R
        });
        Ok(RelativeHumidity(100.0 * ln_activity.exp()))
    }

    /// The report's estimate of its pressures' mean uncertainty, in percent (Table V).
    /// `None` below 0 °C, where it gives none.
    pub fn uncertainty(self, temperature: Temperature) -> Option<AcidVapor<f64>> {
        let [water, sulfuric_acid, sulfur_trioxide] =
            match (temperature.0, self.mass_percent <= 80.0) {
                (0.0..=150.0, true) => [4.0, 10.0, 12.0],
                (0.0..=150.0, false) => [8.0, 4.0, 9.0],
                (150.0..=300.0, true) => [8.0, 20.0, 22.0],
                (150.0..=300.0, false) => [16.0, 8.0, 18.0],
                (300.0..=400.0, true) => [12.0, 30.0, 32.0],
                (300.0..=400.0, false) => [24.0, 12.0, 27.0],
                _ => return None,
            };
        Some(AcidVapor { water, sulfuric_acid, sulfur_trioxide })
    }

    /// Fritsch and Butland's cubic through the table's rows, which never overshoots them.
    fn interpolate(self, value: impl Fn(usize) -> f64) -> f64 {
        let last = TABLE.len() - 1;
        let row = TABLE.partition_point(|entry| entry.0 <= self.mass_percent).clamp(1, last) - 1;
        let width = |row: usize| TABLE[row + 1].0 - TABLE[row].0;
        let chord = |row: usize| (value(row + 1) - value(row)) / width(row);
        let slope = |node: usize| {
            if node == 0 || node == last {
                // A parabola through the three end rows, held to a slope that cannot overshoot.
                let (near, far) = if node == 0 { (0, 1) } else { (last - 1, last - 2) };
                let bend =
                    (1.0 - chord(far) / chord(near)) * width(near) / (width(near) + width(far));
                return chord(near) * (1.0 + bend).clamp(0.0, 3.0);
            }
            let (left, right) = (chord(node - 1), chord(node));
            let (a, b) = (2.0 * width(node) + width(node - 1), width(node) + 2.0 * width(node - 1));
            if left * right > 0.0 { (a + b) / (a / left + b / right) } else { 0.0 }
        };
        let s = (self.mass_percent - TABLE[row].0) / width(row);
        let bend = (1.0 - s) * (slope(row) - chord(row)) - s * (slope(row + 1) - chord(row));
        value(row) + width(row) * s * (chord(row) + (1.0 - s) * bend)
    }
}

/// Equation 24.
fn ln_torr([a, b, c, d, e]: [f64; 5], molal: Molal, t: f64) -> f64 {
    let [free_energy, enthalpy, heat_capacity, alpha] = molal;
    let a = a + (heat_capacity - T0 * alpha) / R;
    let b = b + (enthalpy - T0 * heat_capacity + T0 * T0 / 2.0 * alpha) / R;
    let c = c + (heat_capacity + (free_energy - enthalpy) / T0) / R;
    let d = d - alpha / (2.0 * R);
    a * (T0 / t).ln() + b / t + c + d * t + e * t * t
}
