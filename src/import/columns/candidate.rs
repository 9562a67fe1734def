//! A column that is a candidate for an input: its heading together with the statistics of its
//! numbers.
//!
//! The methods say what the column could be, going by its values. For example, a column that
//! reaches 1013 could be the pressure. `matching.rs` makes the decisions.

use std::fmt;

use super::statistics::NumberStatistics;
use crate::core::unit::{Dimension, Measure, Unit};
use crate::engine::{Input, Role};
use crate::import::heading::Heading;
use crate::import::questions::quoted;
use crate::model::{Field, Keyword};

pub const TEMPERATURE_UNITS: [&str; 3] = ["C", "F", "K"];
pub const PRESSURE_UNITS: [&str; 7] = ["hPa", "kPa", "Pa", "Torr", "inHg", "psia", "bara"];
/// The pressures that are plausible for the atmosphere, from a high altitude to sea level.
pub const ATMOSPHERE_PA: std::ops::RangeInclusive<f64> = 55e3..=110e3;
/// A chamber's overpressure is far below this.
pub const MAX_OVERPRESSURE_PA: f64 = 5000.0;

pub struct CandidateColumn<'a> {
    pub index: usize,
    /// The heading as the file has it.
    pub text: &'a str,
    pub heading: Heading,
    pub numbers: NumberStatistics,
}

impl fmt::Display for CandidateColumn<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&quoted(self.text))
    }
}

/// The input whose units this role takes. A surface takes those of a temperature.
pub fn input_kind(role: Role) -> Input {
    if let Role::Input(input) = role { input } else { Input::Temperature }
}

impl CandidateColumn<'_> {
    /// The column as the user names it in a flag, such as `#3`.
    pub fn number(&self) -> String {
        format!("#{}", self.index + 1)
    }

    pub fn has_numbers(&self) -> bool {
        self.numbers.count > 0
    }

    /// Takes the numbers to be in `unit`, and returns their mean in the base unit of its dimension.
    pub fn mean_in(&self, unit: Unit) -> f64 {
        Measure { value: self.numbers.mean(), unit }.base()
    }

    /// Whether the heading is the name of one of peroxd's own fields.
    pub fn is_our_field(&self) -> bool {
        Field::from_name(self.text).is_some()
    }

    pub fn is_small_overpressure(&self) -> bool {
        let is_small = |unit: Unit| self.numbers.max.abs() * unit.scale() < MAX_OVERPRESSURE_PA;
        self.heading.known_unit().is_some_and(|unit| unit.gauge() == Some(unit) && is_small(unit))
    }

    /// Whether this column is the same measurement as `other`, in another unit. Two of peroxd's own
    /// fields always count as that.
    pub fn is_duplicate_of(&self, other: &Self) -> bool {
        let Some((own, others)) = self.heading.known_unit().zip(other.heading.known_unit()) else {
            return false;
        };
        let a = self.mean_in(own);
        let b = other.mean_in(others);
        // A ppm of H₂O₂ is 1.4 mg/m³ at sea level, and one of water 0.75.
        let agree = match (own.dimension(), others.dimension()) {
            (Dimension::Temperature, Dimension::Temperature) => (a - b).abs() <= 0.6,
            (Dimension::Concentration, Dimension::Ppm) => {
                (0.55e-3 * b - 1e-3..=1.7e-3 * b + 1e-3).contains(&a)
            }
            (Dimension::Ppm, Dimension::Concentration) => other.is_duplicate_of(self),
            (own, others) => own == others && (a - b).abs() <= 0.01 * b.abs(),
        };
        (self.is_our_field() && other.is_our_field())
            || (own != others && agree && self.heading.location == other.heading.location)
    }

    /// Whether the values, in °C, °F or K, are plausible for a surface: from 30 K below the gas to
    /// 10 K above it. `gas_celsius` is the mean temperature of the gas, if that is known.
    pub fn could_be_surface(&self, gas_celsius: Option<f64>) -> bool {
        let likely = gas_celsius.map_or(-40.0..=100.0, |gas| gas - 30.0..=gas + 10.0);
        let NumberStatistics { min, max, .. } = self.numbers;
        let units = TEMPERATURE_UNITS.iter().filter_map(|name| Unit::parse(name).ok());
        let mut ends = units.flat_map(|unit| {
            [min, self.numbers.mean(), max].map(|value| Measure { value, unit }.base())
        });
        ends.any(|celsius| likely.contains(&celsius))
    }

    pub fn could_be_pressure(&self) -> bool {
        let units = PRESSURE_UNITS.iter().filter_map(|name| Unit::parse(name).ok());
        let mut each = units.map(|unit| Measure { value: self.numbers.max, unit }.base());
        each.any(|pascals| ATMOSPHERE_PA.contains(&pascals))
    }
}
