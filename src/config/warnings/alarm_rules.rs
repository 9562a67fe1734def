//! Warns of an alarm rule that can never rise, can never clear, or rises too late.
//!
//! The limit and the deadband are compared with the values that the quantity is likely to have. For
//! example, RS stays at or below 150 %, so `above = 850` gets a warning that suggests 85.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::value_ranges::possible_values;
use crate::config::table::Table;
use crate::core::brief;
use crate::engine::{ChannelSettings, HORIZON_SECONDS, Limit, Quantity, Rule, is_about_saturation};
use crate::model::{Field, spell_duration};

/// Vapour condenses long before RS gets this high.
const HIGHEST_LIKELY_RS: f64 = 150.0;
/// An injection can go from near saturation to wet surfaces in this time.
const LONGEST_LIKELY_DELAY: Duration = Duration::from_secs(300);
const HIGHEST_LIKELY_PPM: f64 = 20_000.0;
const WIDEST_LIKELY_RS_DEADBAND: f64 = 40.0;

/// The values that the rule's quantity is likely to have at this channel.
fn watched_values(rule: &Rule, channel: &ChannelSettings) -> RangeInclusive<f64> {
    match &rule.quantity {
        Quantity::Field(Field::Rs | Field::ColdestRs | Field::ProbeRs) => 0.0..=HIGHEST_LIKELY_RS,
        // Only a vacuum or a hot duct holds more ppm. Such a channel has a pressure gauge, or a
        // probe with a range of its own.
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

/// Returns the key to warn at, and what is wrong with the rule at this channel.
fn limit_problem(rule: &Rule, channel: &ChannelSettings) -> Option<(&'static str, String)> {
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

/// `channels` are those that the rule applies to. Only the first with a problem is named in a
/// warning.
pub fn check<'a>(
    table: &Table<'_>,
    rule: &Rule,
    mut channels: impl Iterator<Item = &'a ChannelSettings>,
) {
    if let Some((channel, (key, problem))) =
        channels.find_map(|it| Some((it, limit_problem(rule, it)?)))
    {
        table.warn(key, format!("at `{}` this alarm {problem}", channel.name));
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
