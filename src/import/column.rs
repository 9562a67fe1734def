//! One column, by its heading and its values together: what it could be, and in which unit.

use std::fmt;

use super::heading::Heading;
use super::profile::Figures;
use super::question::{only_unit, quoted};
use crate::core::unit::{Dimension, Measure, Unit};
use crate::engine::{Input, Role};
use crate::model::{Field, Keyword};

const TEMPERATURES: [&str; 3] = ["C", "F", "K"];
const PRESSURES: [&str; 7] = ["hPa", "kPa", "Pa", "Torr", "inHg", "psia", "bara"];
const ATMOSPHERE_PA: std::ops::RangeInclusive<f64> = 55e3..=110e3;
/// A chamber's overpressure is far below this.
const SMALL_PA: f64 = 5000.0;

pub struct Column<'a> {
    pub index: usize,
    pub text: &'a str,
    pub heading: Heading,
    pub figures: Figures,
}

/// Why a column's unit must be asked for, and the one that its values suggest.
pub struct UnitDoubt {
    pub reason: String,
    pub likely: Option<Unit>,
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

    /// `is_named` if the user has chosen it, and so has seen its heading.
    pub fn unit_as(&self, role: Role, air: Option<f64>, is_named: bool) -> Result<Unit, UnitDoubt> {
        let (input, mean) = (kind_of(role), self.figures.mean());
        let by_values = || match input {
            Input::Pressure => only_unit(&PRESSURES, self.figures.most, ATMOSPHERE_PA),
            Input::H2o2 | Input::H2o | Input::Rh | Input::Rs => None,
            _ => only_unit(
                &TEMPERATURES,
                mean,
                air.map_or(0.0..=65.0, |air| air - 15.0..=air + 15.0),
            ),
        };
        let doubt = |reason: String, likely| Err(UnitDoubt { reason, likely });
        match (&self.heading.unit, input.implied_unit()) {
            _ if self.heading.is_scaled => doubt("its heading names a factor; multiply it out in the file, or name the unit that its numbers are in".into(), None),
            (Some(Ok(unit)), _)
                if *unit == Unit::PERCENT && matches!(input, Input::H2o | Input::H2o2) =>
            {
                doubt("is its % a share of the gas by volume? Then write vol%".into(), None)
            }
            (Some(Ok(unit)), _) if unit.dimension() == Dimension::Current => {
                doubt("it is a raw signal, which must be scaled in the file first".into(), None)
            }
            (Some(Ok(unit)), _) => match input.check_unit(*unit) {
                Ok(()) if input == Input::Pressure && !is_named => {
                    self.doubt_pressure(*unit).map_or(Ok(*unit), Err)
                }
                Ok(()) => Ok(*unit),
                Err(reason) => doubt(reason, None),
            },
            (None, Some(implied)) => Ok(implied),
            (Some(Err(_)), Some(implied)) if !self.text.contains('/') => Ok(implied),
            (Some(Err(reason)), _) => doubt(format!("{reason:.200}"), None),
            (None, None) => {
                let example = match input {
                    Input::H2o2 => "ppm, ppb, mg/m3 or mg/L",
                    Input::H2o => "ppm, vol% or g/m3",
                    Input::Pressure => "hPa, kPa, Torr, or Pag for an overpressure",
                    _ => "degC, degF or K",
                };
                doubt(format!("it names no unit, such as {example}"), by_values())
            }
        }
    }

    /// A pressure that is never near an atmosphere may be an overpressure, or in another unit.
    pub fn doubt_pressure(&self, unit: Unit) -> Option<UnitDoubt> {
        let most = Measure { value: self.figures.most, unit }.base();
        let is_meant = self.heading.is_absolute
            || unit.to_string().contains("Torr")
            || unit.gauge() == Some(unit);
        if !self.has_numbers() || is_meant || (most >= *ATMOSPHERE_PA.start() && most < 9e5) {
            return None;
        }
        let (value, other) = (
            crate::core::brief(self.figures.most),
            only_unit(&["hPa", "kPa", "Pa"], self.figures.most, 8e4..=11e4),
        );
        let reason = match (other, unit.gauge()) {
            (Some(other), _) => {
                format!("it reaches {value} {unit}, which looks like {other}; which is it?")
            }
            (_, Some(gauge)) if most < SMALL_PA => {
                format!(
                    "it reaches only {value} {unit}. Is it an overpressure, in {gauge}, or a vacuum, in {unit}?"
                )
            }
            _ if most >= 9e5 => return None,
            _ => format!(
                "it reaches only {value} {unit}. Is it a vacuum, in {unit}, or above the atmosphere?"
            ),
        };
        // Whether it is a vacuum, only the user knows. One of a few pascals would hold no vapour.
        let is_gauge = self.figures.least <= 0.0 || most < 250.0;
        Some(UnitDoubt { reason, likely: unit.gauge().filter(|_| other.is_none() && is_gauge) })
    }
}
