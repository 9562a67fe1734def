//! Decides from the words of a heading what its column holds.

use super::vocabulary::*;
use crate::core::unit::Dimension;
use crate::engine::{Input, Role};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Holds {
    Surely(Role),
    Perhaps(Role),
    /// Plainly something that has no bearing on RS.
    Other,
    Unknown,
}

pub fn surely(input: Input) -> Holds {
    Holds::Surely(Role::Input(input))
}

fn perhaps(input: Input) -> Holds {
    Holds::Perhaps(Role::Input(input))
}

pub fn is_other_gas(words: &Words) -> bool {
    (words.has(OTHER_GAS) && !words.has("no")) || words.joined == "no"
}

/// `is_marked` if the unit itself says RH or RS.
pub fn by_unit(words: &Words, dimension: Dimension, is_marked: bool) -> Holds {
    let has = |list| words.has(list);
    match dimension {
        _ if has(SETTING) => Holds::Other,
        Dimension::Temperature => temperature(words),
        _ if has(STATISTIC) => Holds::Other,
        Dimension::Percent if has(SATURATION) && !has(OTHER_GAS) => surely(Input::Rs),
        Dimension::Percent if has(EQUIPMENT) || has("ice") => Holds::Other,
        Dimension::Percent if has(HUMIDITY) || is_marked => surely(Input::Rh),
        Dimension::Percent if has(OTHER) || has(EXTENT) || (has(OTHER_GAS) && !has(PEROXIDE)) => {
            Holds::Other
        }
        Dimension::Percent if has(PEROXIDE) => perhaps(Input::H2o2),
        Dimension::Percent if has(WATER) => perhaps(Input::H2o),
        Dimension::Percent => perhaps(Input::Rh),
        Dimension::Ppm | Dimension::Concentration => match () {
            () if has(PEROXIDE) && (has(UNMEASURED) || has("solution liquid tank bottle")) => {
                Holds::Other
            }
            () if has(PEROXIDE) && has(EQUIPMENT) => perhaps(Input::H2o2),
            () if has(PEROXIDE) => surely(Input::H2o2),
            () if has(HUMIDITY) || has(WATER) => perhaps(Input::H2o),
            () if is_other_gas(words) => Holds::Other,
            () => perhaps(Input::H2o2),
        },
        Dimension::Pressure if has(PEROXIDE) && !has(EQUIPMENT) => perhaps(Input::H2o2),
        Dimension::Pressure => pressure(words),
        Dimension::Current if has("output signal") && !has(EQUIPMENT) => Holds::Unknown,
        Dimension::Current => by_name(words, None),
        Dimension::Volume => Holds::Other,
    }
}

fn temperature(words: &Words) -> Holds {
    let has = |list| words.has(list);
    match () {
        () if has(SURFACE) && (has(STATISTIC) || has(EQUIPMENT) || has(DEW)) => {
            Holds::Perhaps(Role::Surface)
        }
        () if has(SURFACE) => Holds::Surely(Role::Surface),
        () if has("housing flange") || has(SOLID) && has(STATISTIC) && !has(EQUIPMENT) => {
            Holds::Perhaps(Role::Surface)
        }
        () if has(STATISTIC) || has(OTHER_TEMPERATURE) || has(EQUIPMENT) => Holds::Other,
        () if has(DEW) && (has(MIXTURE) || has(PEROXIDE)) => surely(Input::MixtureDewPoint),
        () if has(FROST) => surely(Input::FrostPoint),
        () if has(DEW) => surely(Input::DewPoint),
        () if has(WET) => surely(Input::WetBulb),
        () if has(SOLID) || words.resembles(SURFACE) => Holds::Perhaps(Role::Surface),
        () if has(TEMPERATURE) && !has(WATER) => surely(Input::Temperature),
        () if ["c", "f", "degc", "degf"].contains(&&*words.joined) => surely(Input::Temperature),
        () if words.resembles(DEW) => perhaps(Input::DewPoint),
        () => perhaps(Input::Temperature),
    }
}

fn pressure(words: &Words) -> Holds {
    let has = |list| words.has(list);
    match () {
        () if has(DIFFERENCE) || has(OTHER_PRESSURE) || has(EQUIPMENT) || has(WATER) => {
            Holds::Other
        }
        () if (has(PRESSURE) || has(GAUGE)) && !has(SEA_LEVEL) && !has("supply inlet") => {
            surely(Input::Pressure)
        }
        () => perhaps(Input::Pressure),
    }
}

/// With no unit that we know.
pub fn by_name(words: &Words, exact: Option<Input>) -> Holds {
    let has = |list| words.has(list);
    let doubt = |holds| match holds {
        Holds::Surely(role) => Holds::Perhaps(role),
        other => other,
    };
    let likeness = [
        (PEROXIDE, Input::H2o2),
        (HUMIDITY, Input::Rh),
        (TEMPERATURE, Input::Temperature),
        (PRESSURE, Input::Pressure),
        (SATURATION, Input::Rs),
    ];
    match exact {
        _ if has(SETTING) => Holds::Other,
        _ if has(SURFACE) && !has("position state open speed flow") => temperature(words),
        _ if has(STATISTIC) => Holds::Other,
        _ if has(DEW) && !has("dp") || has(FROST) || has("wetbulb*") => temperature(words),
        _ if has(PEROXIDE)
            && (has(EQUIPMENT)
                || has(
                    "injection consumption flow weight mass valve phase step cycle lot batch",
                )) =>
        {
            Holds::Other
        }
        _ if has(PEROXIDE) => perhaps(Input::H2o2),
        _ if has(EQUIPMENT) || is_other_gas(words) => Holds::Other,
        _ if has("voltage volt current") && (has(SENSOR) || has("loop")) => Holds::Unknown,
        _ if has(SATURATION) && !has(PRESSURE) => perhaps(Input::Rs),
        _ if has(HUMIDITY) && has("abs absolute specific ratio") => perhaps(Input::H2o),
        _ if has(HUMIDITY) => surely(Input::Rh),
        Some(input) => surely(input),
        _ if has(TEMPERATURE) => doubt(temperature(words)),
        _ if has(PRESSURE) || has(GAUGE) => doubt(pressure(words)),
        _ if words.ends_in_other_unit() => Holds::Other,
        _ if (has(CONCENTRATION) || has("gas")) && !has("flow valve") => perhaps(Input::H2o2),
        _ if has(OTHER) || has(OTHER_TEMPERATURE) || has(DIFFERENCE) => Holds::Other,
        _ if has(LABEL) && !words.ends_in_number() && (!has(SENSOR) || has("id number")) => {
            Holds::Other
        }
        _ if words.resembles(SURFACE) => Holds::Perhaps(Role::Surface),
        _ => likeness
            .iter()
            .find(|it| words.resembles(it.0))
            .map_or(Holds::Unknown, |it| perhaps(it.1)),
    }
}
