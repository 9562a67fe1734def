//! The values that a field can have at a channel, for finding limits that are out of reach.
//!
//! For example, RH lies between 0 and 110 %, and a constant pressure has only its one value.

use std::ops::RangeInclusive;

use crate::core::unit::Unit;
use crate::engine::{ChannelSettings, Input, InputSource, Role};
use crate::model::Field;

pub const ANY: RangeInclusive<f64> = f64::NEG_INFINITY..=f64::INFINITY;

/// The range that a value of good quality lies in.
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
