//! The rules that decide from a heading's words and unit which quantity its column holds.
//!
//! Each `match` is a list of rules, and the first that fits wins. Most exclusions come early:
//! `Temp setpoint (°C)` is a setting before it is a temperature. The lists of words are in
//! `vocabulary.rs`.

use super::vocabulary::*;
use crate::core::unit::Dimension;
use crate::engine::{Input, Role};

/// What a heading says that its column holds.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Meaning {
    /// The heading names this input or a surface beyond doubt.
    Certain(Role),
    /// The heading only suggests this, so the user must confirm it.
    Possible(Role),
    /// The column is plainly something that has no bearing on RS, such as a battery's charge.
    Irrelevant,
    /// The heading gives no hint, so only the column's values can.
    Unknown,
}

pub fn certain(input: Input) -> Meaning {
    Meaning::Certain(Role::Input(input))
}

fn possible(input: Input) -> Meaning {
    Meaning::Possible(Role::Input(input))
}

/// `NO` is nitric oxide only as a whole heading. Among other words it means "number".
pub fn is_other_gas(words: &Words) -> bool {
    (words.has(OTHER_GAS) && !words.has("no")) || words.joined == "no"
}

/// Decides for a heading with a known unit. `is_marked` is true if the unit itself says RH or RS,
/// as in `%RH`.
pub fn meaning_with_unit(words: &Words, dimension: Dimension, is_marked: bool) -> Meaning {
    let has = |list| words.has(list);
    match dimension {
        _ if has(SETTING) => Meaning::Irrelevant,
        Dimension::Temperature => temperature_meaning(words),
        _ if has(STATISTIC) => Meaning::Irrelevant,
        Dimension::Percent if has(SATURATION) && !has(OTHER_GAS) => certain(Input::Rs),
        Dimension::Percent if has(EQUIPMENT) || has("ice") => Meaning::Irrelevant,
        Dimension::Percent if has(HUMIDITY) || is_marked => certain(Input::Rh),
        Dimension::Percent if has(OTHER) || has(EXTENT) || (has(OTHER_GAS) && !has(PEROXIDE)) => {
            Meaning::Irrelevant
        }
        Dimension::Percent if has(PEROXIDE) => possible(Input::H2o2),
        Dimension::Percent if has(WATER) => possible(Input::H2o),
        Dimension::Percent => possible(Input::Rh),
        Dimension::Ppm | Dimension::Concentration => match () {
            () if has(PEROXIDE) && (has(UNMEASURED) || has("solution liquid tank bottle")) => {
                Meaning::Irrelevant
            }
            () if has(PEROXIDE) && has(EQUIPMENT) => possible(Input::H2o2),
            () if has(PEROXIDE) => certain(Input::H2o2),
            () if has(HUMIDITY) || has(WATER) => possible(Input::H2o),
            () if is_other_gas(words) => Meaning::Irrelevant,
            () => possible(Input::H2o2),
        },
        Dimension::Pressure if has(PEROXIDE) && !has(EQUIPMENT) => possible(Input::H2o2),
        Dimension::Pressure => pressure_meaning(words),
        Dimension::Current if has("output signal") && !has(EQUIPMENT) => Meaning::Unknown,
        Dimension::Current => meaning_without_unit(words, None),
        Dimension::Volume => Meaning::Irrelevant,
    }
}

fn temperature_meaning(words: &Words) -> Meaning {
    let has = |list| words.has(list);
    match () {
        () if has(SURFACE) && (has(STATISTIC) || has(EQUIPMENT) || has(DEW)) => {
            Meaning::Possible(Role::Surface)
        }
        () if has(SURFACE) => Meaning::Certain(Role::Surface),
        () if has("housing flange") || has(SOLID) && has(STATISTIC) && !has(EQUIPMENT) => {
            Meaning::Possible(Role::Surface)
        }
        () if has(STATISTIC) || has(OTHER_TEMPERATURE) || has(EQUIPMENT) => Meaning::Irrelevant,
        () if has(DEW) && (has(MIXTURE) || has(PEROXIDE)) => certain(Input::MixtureDewPoint),
        () if has(FROST) => certain(Input::FrostPoint),
        () if has(DEW) => certain(Input::DewPoint),
        () if has(WET) => certain(Input::WetBulb),
        () if has(SOLID) || words.resembles(SURFACE) => Meaning::Possible(Role::Surface),
        () if has(TEMPERATURE) && !has(WATER) => certain(Input::Temperature),
        () if ["c", "f", "degc", "degf"].contains(&&*words.joined) => certain(Input::Temperature),
        () if words.resembles(DEW) => possible(Input::DewPoint),
        () => possible(Input::Temperature),
    }
}

fn pressure_meaning(words: &Words) -> Meaning {
    let has = |list| words.has(list);
    match () {
        () if has(DIFFERENCE) || has(OTHER_PRESSURE) || has(EQUIPMENT) || has(WATER) => {
            Meaning::Irrelevant
        }
        () if (has(PRESSURE) || has(GAUGE)) && !has(SEA_LEVEL) && !has("supply inlet") => {
            certain(Input::Pressure)
        }
        () => possible(Input::Pressure),
    }
}

/// Decides for a heading with no known unit. `exact` is the input whose usual name the heading has,
/// if any.
pub fn meaning_without_unit(words: &Words, exact: Option<Input>) -> Meaning {
    let has = |list| words.has(list);
    let weakened = |meaning| match meaning {
        Meaning::Certain(role) => Meaning::Possible(role),
        other => other,
    };
    let misspellable = [
        (PEROXIDE, Input::H2o2),
        (HUMIDITY, Input::Rh),
        (TEMPERATURE, Input::Temperature),
        (PRESSURE, Input::Pressure),
        (SATURATION, Input::Rs),
    ];
    match exact {
        _ if has(SETTING) => Meaning::Irrelevant,
        _ if has(SURFACE) && !has("position state open speed flow") => temperature_meaning(words),
        _ if has(STATISTIC) => Meaning::Irrelevant,
        _ if has(DEW) && !has("dp") || has(FROST) || has("wetbulb*") => temperature_meaning(words),
        _ if has(PEROXIDE)
            && (has(EQUIPMENT)
                || has(
                    "injection consumption flow weight mass valve phase step cycle lot batch",
                )) =>
        {
            Meaning::Irrelevant
        }
        _ if has(PEROXIDE) => possible(Input::H2o2),
        _ if has(EQUIPMENT) || is_other_gas(words) => Meaning::Irrelevant,
        _ if has("voltage volt current") && (has(SENSOR) || has("loop")) => Meaning::Unknown,
        _ if has(SATURATION) && !has(PRESSURE) => possible(Input::Rs),
        _ if has(HUMIDITY) && has("abs absolute specific ratio") => possible(Input::H2o),
        _ if has(HUMIDITY) => certain(Input::Rh),
        Some(input) => certain(input),
        _ if has(TEMPERATURE) => weakened(temperature_meaning(words)),
        _ if has(PRESSURE) || has(GAUGE) => weakened(pressure_meaning(words)),
        _ if words.ends_in_other_unit() => Meaning::Irrelevant,
        _ if (has(CONCENTRATION) || has("gas")) && !has("flow valve") => possible(Input::H2o2),
        _ if has(OTHER) || has(OTHER_TEMPERATURE) || has(DIFFERENCE) => Meaning::Irrelevant,
        _ if has(LABEL) && !words.ends_in_number() && (!has(SENSOR) || has("id number")) => {
            Meaning::Irrelevant
        }
        _ if words.resembles(SURFACE) => Meaning::Possible(Role::Surface),
        _ => misspellable
            .iter()
            .find(|(list, _)| words.resembles(list))
            .map_or(Meaning::Unknown, |&(_, input)| possible(input)),
    }
}
