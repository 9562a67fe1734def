//! One column, by its heading and its values together: what it could be, and in which unit.

use std::fmt;

use super::statistics::Figures;
use crate::core::unit::{Dimension, Measure, Unit};
use crate::engine::{Input, Role};
use crate::import::heading::Heading;
use crate::import::questions::quoted;
use crate::model::{Field, Keyword};

pub const TEMPERATURES: [&str; 3] = ["C", "F", "K"];
pub const PRESSURES: [&str; 7] = ["hPa", "kPa", "Pa", "Torr", "inHg", "psia", "bara"];
pub const ATMOSPHERE_PA: std::ops::RangeInclusive<f64> = 55e3..=110e3;
/// A chamber's overpressure is far below this.
pub const SMALL_PA: f64 = 5000.0;

pub struct Column<'a> {
    pub index: usize,
    pub text: &'a str,
    pub heading: Heading,
    pub figures: Figures,
}

impl fmt::Display for Column<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&quoted(self.text))
    }
}

pub fn kind_of(role: Role) -> Input {
    if let Role::Input(input) = role { input } else { Input::Temperature }
}

impl Column<'_> {
    pub fn number(&self) -> String {
        format!("#{}", self.index + 1)
    }

    pub fn has_numbers(&self) -> bool {
        self.figures.count > 0
    }

    /// In its dimension's base unit.
    pub fn mean_in(&self, unit: Unit) -> f64 {
        Measure { value: self.figures.mean(), unit }.base()
    }

    pub fn is_our_field(&self) -> bool {
        Field::from_name(self.text).is_some()
    }

    pub fn is_small_overpressure(&self) -> bool {
        let is_small = |unit: Unit| self.figures.most.abs() * unit.scale() < SMALL_PA;
        self.heading.known_unit().is_some_and(|unit| unit.gauge() == Some(unit) && is_small(unit))
    }

    /// Whether it is the same measurement in another unit.
    pub fn repeats(&self, other: &Self) -> bool {
        let Some((own, others)) = self.heading.known_unit().zip(other.heading.known_unit()) else {
            return false;
        };
        let (a, b) = (self.mean_in(own), other.mean_in(others));
        // A ppm of H₂O₂ is 1.4 mg/m³ at sea level, and one of water 0.75.
        let agree = match (own.dimension(), others.dimension()) {
            (Dimension::Temperature, Dimension::Temperature) => (a - b).abs() <= 0.6,
            (Dimension::Concentration, Dimension::Ppm) => {
                (0.55e-3 * b - 1e-3..=1.7e-3 * b + 1e-3).contains(&a)
            }
            (Dimension::Ppm, Dimension::Concentration) => other.repeats(self),
            (own, others) => own == others && (a - b).abs() <= 0.01 * b.abs(),
        };
        (self.is_our_field() && other.is_our_field())
            || (own != others && agree && self.heading.place == other.heading.place)
    }

    /// `air` is the gas's mean temperature, if that is known.
    pub fn could_be_surface(&self, air: Option<f64>) -> bool {
        let likely = air.map_or(-40.0..=100.0, |air| air - 30.0..=air + 10.0);
        let Figures { least, most, .. } = self.figures;
        let units = TEMPERATURES.iter().filter_map(|name| Unit::parse(name).ok());
        let mut ends = units.flat_map(|unit| {
            [least, self.figures.mean(), most].map(|value| Measure { value, unit }.base())
        });
        ends.any(|celsius| likely.contains(&celsius))
    }

    pub fn could_be_pressure(&self) -> bool {
        let units = PRESSURES.iter().filter_map(|name| Unit::parse(name).ok());
        let mut each = units.map(|unit| Measure { value: self.figures.most, unit }.base());
        each.any(|pascals| ATMOSPHERE_PA.contains(&pascals))
    }
}
