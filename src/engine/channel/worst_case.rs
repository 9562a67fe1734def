//! The worst value that a field may have.

use super::input_state::Feed;
use super::inputs::{Feeds, Outcome};
use crate::engine::Input;
use crate::engine::trust::{Figure, Trust, Worse};
use crate::model::{Field, FieldSet};

/// Fields taken at the coldest place, which a dead sensor can make look better than they are.
pub const AT_THE_COLDEST: FieldSet = FieldSet::of(&[
    Field::ColdestRs,
    Field::DewMargin,
    Field::Coldest,
    Field::TimeToSaturation,
    Field::RsUncertainty,
]);

/// Takes in what is doubted or impossible, and what partial inputs prove.
pub fn worst(
    feeds: &Feeds,
    outcome: &Outcome,
    field: Field,
    worse: Worse,
    heeds_probe: bool,
) -> Option<f32> {
    let Outcome { believed, claimed, least_rs } = outcome;
    let each = [Some(believed), claimed.as_deref()].into_iter().flatten();
    let values = each.flat_map(|derived| [Some(&derived.values), derived.impossible.as_deref()]);
    let is_partial = || !feeds.behind_rs().all(Feed::is_usable);
    let floor = match (field, worse) {
        (Field::ColdestRs, Worse::Higher) => least_rs.filter(|_| heeds_probe || is_partial()),
        (Field::DewMargin, Worse::Lower) => {
            least_rs.filter(|&rs| rs >= 100.0 && is_partial()).map(|_| 0.0)
        }
        (Field::Rs | Field::Rh, Worse::Higher) => feeds
            .input(Input::Rh)
            .filter(|_| is_partial())
            .and_then(Feed::claimed)
            .map(|said| said.number as f32),
        _ => None,
    };
    worse.worst(values.map(|values| values?.bound(field)).chain([floor]))
}

/// The ppm that goes into the means. A sensor that is over its range has at least the top of it.
pub fn exposure(feeds: &Feeds, outcome: &Outcome) -> Option<Figure> {
    let sensor = feeds.input(Input::H2o2);
    if let Some(value) = outcome.believed.values.get(Field::H2o2Ppm) {
        return Some(Figure { value, trust: Trust::of(sensor.is_none_or(Feed::is_good)) });
    }
    let (said, top) = (sensor?.claimed()?.number, sensor?.binding.point()?.top?);
    let claimed = worst(feeds, outcome, Field::H2o2Ppm, Worse::Higher, false)?;
    let share = if said > top { top / said } else { 1.0 };
    Some(Figure { value: claimed * share as f32, trust: Trust::Doubtful })
}
