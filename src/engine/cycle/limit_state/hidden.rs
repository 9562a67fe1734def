//! Notes when a limit could have been broken by a value that nothing shows.
//!
//! For example, a probe with a clipping limit of 5 ppm reads 0 at a true 4 ppm. That reading cannot
//! prove "at most 1 ppm". It does not break the limit either, so the limit is incomplete.

use serde::{Deserialize, Serialize};

use super::{LimitState, is_within};
use crate::engine::cycle::observation::{HiddenBy, ObservedRange};
use crate::engine::cycle::timeline::Moment;
use crate::model::{Field, LimitKind, Measurand, RecipeLimit, WallTime};

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct HiddenValue {
    /// An index into the limit's channels.
    pub channel: usize,
    pub time: WallTime,
    pub cause: HiddenBy,
    /// For a sum over time: by how much the quantity may have been higher than it was shown.
    pub excess: Option<f32>,
}

impl LimitState {
    pub(super) fn note_hidden(
        &mut self,
        limit: &RecipeLimit,
        index: usize,
        observed: &ObservedRange,
        now: Moment,
    ) {
        let is_sum =
            limit.kind == LimitKind::Total || limit.quantity == Measurand::Field(Field::Dose);
        let could_break = observed.hidden.filter(|hidden| match limit.kind {
            _ if is_sum => limit.max.is_some(),
            LimitKind::Peak => false,
            LimitKind::Spread => {
                limit.max.is_some_and(|max| hidden.range.high - hidden.range.low > max as f32)
            }
            _ => {
                !is_within(limit, hidden.range)
                    && observed.range().is_none_or(|shown| is_within(limit, shown))
            }
        });
        let value = could_break.map(|hidden| HiddenValue {
            channel: index,
            time: now.wall,
            cause: hidden.cause,
            excess: is_sum.then_some(hidden.range.high - hidden.range.low),
        });
        // A start or an end is judged on the latest value alone.
        self.channels[index].latest_hidden = value;
        let Some(value) = value else { return };
        if limit.kind == LimitKind::Hold {
            self.channels[index].stretch = None;
        }
        if is_sum || (self.applies() && limit.kind.is_continuous()) {
            self.hidden = self.hidden.filter(|old| old.excess >= value.excess).or(Some(value));
        }
    }
}
