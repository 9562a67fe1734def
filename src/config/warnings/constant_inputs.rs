//! Warns of a channel's constant that is probably in the wrong unit.
//!
//! For example, `pressure = "1013 Pa"` gets a warning that suggests hPa, and a surface at 68 °C
//! gets one that suggests °F.

use std::ops::RangeInclusive;

use crate::config::table::Table;
use crate::core::brief;
use crate::core::unit::{Dimension, Measure, Unit};
use crate::engine::{ChannelSettings, Input, InputSource, Role};

/// The pressure of the air, from a high plateau to a deep mine.
const ATMOSPHERE_HPA: RangeInclusive<f64> = 500.0..=1200.0;
const WARMEST_LIKELY_SURFACE_C: f64 = 55.0;

/// `has_probe` says whether the channel's H₂O₂ comes from a probe that is made for atmospheric
/// pressure.
pub fn check(table: &Table<'_>, channel: &ChannelSettings, has_probe: bool) {
    let is_by_mass = channel.bindings.iter().any(|it| {
        let unit = it.point().and_then(|point| point.unit);
        it.role == Role::Input(Input::H2o2)
            && unit.is_some_and(|it| it.dimension() != Dimension::Ppm)
    });
    for binding in &channel.bindings {
        let InputSource::Constant(measure) = binding.source else { continue };
        match binding.role {
            Role::Input(Input::Pressure) => {
                let has_peroxide = channel.derivation.basis.peroxide.is_some();
                let is_for_vacuum =
                    !has_probe && (is_by_mass || measure.unit.to_string().contains("Torr"));
                let hpa = measure.base() / 100.0;
                if (hpa < *ATMOSPHERE_HPA.start() && !is_for_vacuum)
                    || (hpa > *ATMOSPHERE_HPA.end() && has_peroxide)
                {
                    table.warn("pressure", pressure_warning(measure));
                }
            }
            Role::Surface
                if measure.base() > WARMEST_LIKELY_SURFACE_C && measure.unit == Unit::CELSIUS =>
            {
                table.warn(
                    "surfaces",
                    format!("{} °C will hardly be the coldest place; is °F meant?", measure.value),
                );
            }
            _ => {}
        }
    }
}

/// Words the warning, and suggests a unit in which the same number would be a likely pressure.
fn pressure_warning(Measure { value, unit }: Measure) -> String {
    let fits =
        |unit: &Unit| ATMOSPHERE_HPA.contains(&(Measure { value, unit: *unit }.base() / 100.0));
    let is_near = |unit: &Unit| (800.0..=1100.0).contains(&(value * unit.scale() / 100.0));
    let units = ["hPa", "kPa", "Pa", "bara"].into_iter().filter_map(|name| Unit::parse(name).ok());
    let meant = match units.filter(is_near).chain(unit.gauge()).find(fits) {
        Some(meant) if Some(meant) == unit.gauge() => {
            format!("; if it is an overpressure, write \"{value} {meant}\"")
        }
        Some(meant) => format!("; is \"{value} {meant}\" meant?"),
        None => "; it must be the total, absolute pressure".into(),
    };
    let share = brief(Measure { value, unit }.base() / 1013.25);
    format!(
        "{value} {unit} is {share} % of an atmosphere, and a wrong pressure falsifies RS{meant}"
    )
}
