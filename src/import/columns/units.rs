//! Decides the unit of a column that is matched to an input, or says why the user must be asked.
//!
//! The unit comes from the heading or from the cells. If they name none, only the percent of RH and
//! RS is assumed. The values may suggest an answer, such as hPa for a pressure of 1013, but the
//! user must still confirm it.

use super::candidate::{
    ATMOSPHERE_PA, CandidateColumn, MAX_OVERPRESSURE_PA, PRESSURE_UNITS, TEMPERATURE_UNITS,
    input_kind,
};
use crate::core::unit::{Dimension, Measure, Unit};
use crate::engine::{Input, Role};

/// Why the user must be asked for a column's unit, and the unit that its values suggest.
pub struct UnitDoubt {
    pub reason: String,
    pub likely: Option<Unit>,
}

/// `is_named` is true if a flag names the column. The user has then seen its heading, so an unusual
/// pressure is not asked about.
pub fn infer_unit(
    column: &CandidateColumn<'_>,
    role: Role,
    gas_celsius: Option<f64>,
    is_named: bool,
) -> Result<Unit, UnitDoubt> {
    let input = input_kind(role);
    let mean = column.numbers.mean();
    let by_values = || match input {
        Input::Pressure => only_plausible_unit(&PRESSURE_UNITS, column.numbers.max, ATMOSPHERE_PA),
        Input::H2o2 | Input::H2o | Input::Rh | Input::Rs => None,
        _ => only_plausible_unit(
            &TEMPERATURE_UNITS,
            mean,
            gas_celsius.map_or(0.0..=65.0, |gas| gas - 15.0..=gas + 15.0),
        ),
    };
    let doubt = |reason: String, likely| Err(UnitDoubt { reason, likely });
    match (&column.heading.unit, input.implied_unit()) {
        _ if column.heading.is_scaled => doubt("its heading names a factor; multiply it out in the file, or name the unit that its numbers are in".into(), None),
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
                pressure_unit_doubt(column, *unit).map_or(Ok(*unit), Err)
            }
            Ok(()) => Ok(*unit),
            Err(reason) => doubt(reason, None),
        },
        (None, Some(implied)) => Ok(implied),
        (Some(Err(_)), Some(implied)) if !column.text.contains('/') => Ok(implied),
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

/// Doubts the unit of a pressure that is never near an atmosphere. For example, `30 Pa` may be an
/// overpressure, and `101 hPa` may really be in kPa.
pub fn pressure_unit_doubt(column: &CandidateColumn<'_>, unit: Unit) -> Option<UnitDoubt> {
    let max_pa = Measure { value: column.numbers.max, unit }.base();
    let is_meant = column.heading.is_absolute
        || unit.to_string().contains("Torr")
        || unit.gauge() == Some(unit);
    if !column.has_numbers() || is_meant || (max_pa >= *ATMOSPHERE_PA.start() && max_pa < 9e5) {
        return None;
    }
    let value = crate::core::brief(column.numbers.max);
    let other = only_plausible_unit(&["hPa", "kPa", "Pa"], column.numbers.max, 8e4..=11e4);
    let reason = match (other, unit.gauge()) {
        (Some(other), _) => {
            format!("it reaches {value} {unit}, which looks like {other}; which is it?")
        }
        (_, Some(gauge)) if max_pa < MAX_OVERPRESSURE_PA => {
            format!(
                "it reaches only {value} {unit}. Is it an overpressure, in {gauge}, or a vacuum, in {unit}?"
            )
        }
        _ if max_pa >= 9e5 => return None,
        _ => format!(
            "it reaches only {value} {unit}. Is it a vacuum, in {unit}, or above the atmosphere?"
        ),
    };
    // Only the user knows whether it is a vacuum. An overpressure is suggested if a value is zero
    // or less, or if the pressure is too low to hold any vapour.
    let is_gauge = column.numbers.min <= 0.0 || max_pa < 250.0;
    Some(UnitDoubt { reason, likely: unit.gauge().filter(|_| other.is_none() && is_gauge) })
}

/// Returns the unit that puts `value` in the `likely` range, if exactly one of these units does.
fn only_plausible_unit(
    names: &[&str],
    value: f64,
    likely: std::ops::RangeInclusive<f64>,
) -> Option<Unit> {
    let units = names.iter().filter_map(|name| Unit::parse(name).ok());
    let mut fitting = units.filter(|&unit| likely.contains(&Measure { value, unit }.base()));
    fitting.next().filter(|_| fitting.next().is_none())
}

/// Whether `meant` only makes the written unit more exact: `Pa` as the overpressure `Pag`, or `%`
/// as `vol%`.
pub fn is_reinterpreted(written: Unit, meant: Unit) -> bool {
    written.gauge() == Some(meant) || (written, meant) == (Unit::PERCENT, Unit::PERCENT_BY_VOLUME)
}
