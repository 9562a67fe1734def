//! Warns of alarm rules, constants and retentions that are legal, but surely slips.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::DAY;
use super::table::Table;
use crate::core::brief;
use crate::core::unit::{Dimension, Measure, Unit};
use crate::engine::{
    ChannelSettings, HORIZON_SECONDS, Input, InputSource, Limit, Quantity, Role, Rule,
    is_about_saturation,
};
use crate::model::{Field, spell_duration};

pub const ANY: RangeInclusive<f64> = f64::NEG_INFINITY..=f64::INFINITY;
/// From a high plateau to a deep mine.
const ATMOSPHERE_HPA: RangeInclusive<f64> = 500.0..=1200.0;
/// Vapour condenses long before.
const HIGHEST_LIKELY_RS: f64 = 150.0;
/// An injection can go from near saturation to wet surfaces in this time.
const LONGEST_LIKELY_DELAY: Duration = Duration::from_secs(300);
const HIGHEST_LIKELY_PPM: f64 = 20_000.0;
const WIDEST_LIKELY_RS_DEADBAND: f64 = 40.0;
const WARMEST_LIKELY_SURFACE_C: f64 = 55.0;

/// What a good value can be.
pub fn possible_values(channel: &ChannelSettings, field: Field) -> RangeInclusive<f64> {
    use Field::*;
    let repeats =
        |role| matches!(role, Role::Input(input) if input.field() == field && input != Input::Rs);
    let source = channel.bindings.iter().find(|it| repeats(it.role)).map(|it| &it.source);
    let most = match (field, source) {
        (Pressure, Some(InputSource::Constant(it))) => {
            return it.base() / 100.0..=it.base() / 100.0;
        }
        (Temperature, Some(InputSource::Constant(it))) => return it.base()..=it.base(),
        (H2o2Ppm, Some(InputSource::Point(it))) if it.unit == Some(Unit::PPM) => {
            it.top.unwrap_or(1e6)
        }
        (H2o2Ppm | H2oPpm | H2o2Mean15min | H2o2Mean8h, _) => 1e6,
        (Rh, _) => 110.0,
        (Rs | ColdestRs | ProbeRs, _) => 1000.0,
        (Condensate, _) => 100.0,
        (Temperature | Coldest | WetBulb, _) => return -100.0..=200.0,
        (DewMargin | MixtureDewPoint | DewPoint | FrostPoint | Enthalpy, _) => return ANY,
        _ => f64::INFINITY,
    };
    0.0..=most
}

fn watched_values(rule: &Rule, channel: &ChannelSettings) -> RangeInclusive<f64> {
    match &rule.quantity {
        Quantity::Field(Field::Rs | Field::ColdestRs | Field::ProbeRs) => 0.0..=HIGHEST_LIKELY_RS,
        // Only a vacuum or a hot duct holds more, and those have a gauge or a probe's own range.
        Quantity::Field(Field::H2o2Ppm)
            if possible_values(channel, Field::Pressure).contains(&1013.25)
                && *possible_values(channel, Field::Pressure).start() > 0.0 =>
        {
            0.0..=possible_values(channel, Field::H2o2Ppm).end().min(HIGHEST_LIKELY_PPM)
        }
        Quantity::Field(Field::TimeToSaturation) => 0.0..=HORIZON_SECONDS,
        Quantity::Field(Field::DewMargin) => -10.0..=200.0,
        Quantity::Field(Field::MixtureDewPoint | Field::DewPoint | Field::FrostPoint) => {
            -150.0..=200.0
        }
        Quantity::Field(field) => possible_values(channel, *field),
        Quantity::Extra(name) => {
            let point =
                channel.bindings.iter().find(|it| it.name == *name).and_then(|it| it.point());
            f64::NEG_INFINITY..=point.and_then(|point| point.top).unwrap_or(f64::INFINITY)
        }
        Quantity::Vitality | Quantity::ProbeDrift => 0.0..=100.0,
        _ => 0.0..=1000.0,
    }
}

/// The key, and what is wrong with it.
fn of_limit(rule: &Rule, channel: &ChannelSettings) -> Option<(&'static str, String)> {
    let (least, most) = watched_values(rule, channel).into_inner();
    let limit = f64::from(rule.limit?.value());
    let deadband = f64::from(rule.deadband);
    let tenth = if limit > most && (least..=most).contains(&(limit / 10.0)) {
        format!("; is {} meant?", brief(limit / 10.0))
    } else {
        String::new()
    };
    let low = brief(least);
    let high = brief(most);
    // Without a forecast, the time to saturation is beyond any limit.
    let is_open = rule.quantity == Quantity::Field(Field::TimeToSaturation);
    let is_rs = matches!(rule.quantity, Quantity::Field(Field::Rs | Field::ColdestRs));
    let is_built_in = is_rs && is_about_saturation(&rule.name);
    Some(match rule.limit? {
        Limit::Above(_) if is_open => {
            ("above", "rises while saturation is far off; is `below` meant?".into())
        }
        Limit::Above(_) if limit > most => {
            ("above", format!("can never rise: the value stays at or below {high}{tenth}"))
        }
        Limit::Below(_) if limit < least => {
            ("below", format!("can never rise: the value stays at or above {low}"))
        }
        Limit::Above(_) if limit <= least => {
            ("above", format!("can never clear: the value stays at or above {low}"))
        }
        Limit::Below(_) if limit >= most && !is_open => {
            ("below", format!("can never clear: the value stays at or below {high}{tenth}"))
        }
        Limit::Above(_) if is_rs && limit <= 1.0 => (
            "above",
            format!("can hardly ever clear: RS is in percent; is {} meant?", brief(limit * 100.0)),
        ),
        Limit::Above(_)
            if is_built_in && limit > if &*rule.name == "saturation" { 105.0 } else { 100.0 } =>
        {
            ("above", "can rise only once vapour is condensing, which starts at 100 %RS".into())
        }
        Limit::Below(_) if is_built_in => {
            ("below", "rises in dry gas, and never near saturation; is `above` meant?".into())
        }
        Limit::Below(_)
            if rule.quantity == Quantity::Field(Field::DewMargin)
                && is_about_saturation(&rule.name)
                && limit < 0.0 =>
        {
            ("below", "can rise only once vapour is condensing, which starts at 0 K".into())
        }
        Limit::Above(_) if limit - deadband <= least => (
            "deadband",
            format!(
                "can never clear: the value would have to fall below {}",
                brief(limit - deadband)
            ),
        ),
        Limit::Below(_) if limit + deadband >= most && !is_open => (
            "deadband",
            format!("can never clear: the value would have to pass {}", brief(limit + deadband)),
        ),
        Limit::Above(_) if is_rs && deadband >= WIDEST_LIKELY_RS_DEADBAND => (
            "deadband",
            format!(
                "clears only below {} %RS; the deadband is a distance from the limit",
                brief(limit - deadband)
            ),
        ),
        Limit::Below(_) if rule.quantity == Quantity::Vitality && limit < 1.0 => {
            ("below", "can hardly ever rise: vitality is in percent".into())
        }
        _ => return None,
    })
}

/// `channels` are those that the rule applies to. One warning stands for all of them.
pub fn mind_rule<'a>(
    table: &Table<'_>,
    rule: &Rule,
    mut channels: impl Iterator<Item = &'a ChannelSettings>,
) {
    if let Some((channel, (key, slip))) = channels.find_map(|it| Some((it, of_limit(rule, it)?))) {
        table.warn(key, format!("at `{}` this alarm {slip}", channel.name));
    }
    let is_urgent = is_about_saturation(&rule.name) || rule.quantity == Quantity::InputFault;
    if is_urgent && rule.on_delay >= LONGEST_LIKELY_DELAY {
        let delay = spell_duration(rule.on_delay);
        table.warn(
            "on_delay",
            format!("holds this alarm back for {delay}; seconds are `s`, and milliseconds `ms`"),
        );
    }
}

/// `has_probe` is whether its H₂O₂ comes from a probe that is made for the atmosphere.
pub fn mind_constants(table: &Table<'_>, channel: &ChannelSettings, has_probe: bool) {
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
                    table.warn("pressure", of_pressure(measure));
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

fn of_pressure(Measure { value, unit }: Measure) -> String {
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

pub fn mind_retention(table: &Table<'_>, retention: Duration) {
    if retention < DAY {
        let words = spell_duration(retention);
        let minutes = retention.as_secs_f64() / 60.0;
        let advice = if (1.0..=120.0).contains(&minutes) {
            format!("; `m` is minutes, and months are \"{}mo\"", brief(minutes))
        } else {
            String::new()
        };
        table.warn("retention", format!("readings are deleted after only {words}{advice}"));
    }
}
