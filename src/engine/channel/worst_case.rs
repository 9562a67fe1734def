//! Finds the worst value that a field may have, counting data that are doubtful or partial.
//!
//! Alarms and cycles both use this, so they agree. For example, a wet sensor's 111 %RH is not
//! published, but it proves saturation because RS is never below RH.

use super::input_state::InputState;
use super::inputs::{ChannelInputs, ChannelValues};
use crate::engine::Input;
use crate::engine::trust::{RatedValue, Trust, Worse};
use crate::model::{Field, FieldSet};

/// The fields that are taken at the coldest place. A dead surface sensor can make them look better
/// than they are.
pub const AT_THE_COLDEST: FieldSet = FieldSet::of(&[
    Field::ColdestRs,
    Field::DewMargin,
    Field::Coldest,
    Field::TimeToSaturation,
    Field::RsUncertainty,
]);

/// Returns the worst of the believed value, any doubted or impossible value, and any bound that
/// partial inputs prove. With `uses_probe_rs`, the probe's own RS counts too.
pub fn worst(
    inputs: &ChannelInputs,
    computed: &ChannelValues,
    field: Field,
    worse: Worse,
    uses_probe_rs: bool,
) -> Option<f32> {
    let ChannelValues { believed, reported, min_rs, .. } = computed;
    let each = [Some(believed), reported.as_deref()].into_iter().flatten();
    let values = each.flat_map(|derived| [Some(&derived.values), derived.impossible.as_deref()]);
    let is_partial = || !inputs.needed_for_rs().all(InputState::is_usable);
    let floor = match (field, worse) {
        (Field::ColdestRs, Worse::Higher) => min_rs.filter(|_| uses_probe_rs || is_partial()),
        (Field::DewMargin, Worse::Lower) => {
            min_rs.filter(|&rs| rs >= 100.0 && is_partial()).map(|_| 0.0)
        }
        (Field::Rs | Field::Rh, Worse::Higher) => inputs
            .get(Input::Rh)
            .filter(|_| is_partial())
            .and_then(InputState::reported)
            .map(|received| received.number as f32),
        _ => None,
    };
    worse.worst(values.map(|values| values?.bound(field)).chain([floor]))
}

/// Returns the ppm that goes into the means. A value above the sensor's range counts as the top of
/// that range, and as doubtful.
pub fn exposure(inputs: &ChannelInputs, computed: &ChannelValues) -> Option<RatedValue> {
    let sensor = inputs.get(Input::H2o2);
    if let Some(value) = computed.believed.values.get(Field::H2o2Ppm) {
        return Some(RatedValue {
            value,
            trust: Trust::of(sensor.is_none_or(InputState::is_good)),
        });
    }
    let received = sensor?.reported()?.number;
    let top = sensor?.binding.point()?.top?;
    let reported = worst(inputs, computed, Field::H2o2Ppm, Worse::Higher, false)?;
    let share = if received > top { top / received } else { 1.0 };
    Some(RatedValue { value: reported * share as f32, trust: Trust::Doubtful })
}
