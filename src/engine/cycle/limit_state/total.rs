//! Integrates a quantity over minutes, for `min_total` and `max_total`.
//!
//! For example, 500 ppm for 18 s adds 150 ppm·min. Each channel keeps three sums by the trapezoidal
//! rule. `earned` takes the low end of good values. `at_worst` takes the high end of all values.
//! `hidden` estimates what the gaps may add.

use super::{LimitState, TotalPoint};
use crate::engine::cycle::observation::ValueRange;
use crate::engine::cycle::timeline::{Millis, Moment};
use crate::model::RecipeLimit;

impl LimitState {
    pub(super) fn integrate(
        &mut self,
        limit: &RecipeLimit,
        index: usize,
        range: ValueRange,
        is_good: bool,
        now: Moment,
        in_tail: bool,
    ) {
        let is_peroxide = limit.quantity.is_peroxide();
        let applied = self.period.map_or(0, |period| period.applied(now.at));
        let point = |value: f32| TotalPoint {
            value: if is_peroxide { value.max(0.0) } else { value },
            at: now.at,
            applied,
        };
        let low = point(range.low);
        let high = point(range.high);
        let channel = &mut self.channels[index];
        match channel.any_point.replace(high) {
            Some(last) if channel.may_bridge(now.at - last.at) => {
                channel.at_worst += area((last.value + high.value) / 2.0, last.applied, applied)
            }
            Some(last) => {
                channel.hidden += area(last.value.max(high.value), last.applied, applied).max(0.0)
            }
            None => channel.hidden += area(high.value, 0, applied).max(0.0),
        }
        if !is_good {
            channel.floor = Some(channel.floor.map_or(low.value, |floor| floor.min(low.value)));
            return;
        }
        let floor = channel.floor.take().unwrap_or(f32::MAX);
        if let Some(last) =
            channel.good_point.replace(low).filter(|last| channel.may_bridge(now.at - last.at))
        {
            let earned = area(floor.min((last.value + low.value) / 2.0), last.applied, applied);
            if in_tail && is_peroxide {
                self.saw_tail |= earned > 0.0;
            } else {
                channel.earned += earned;
            }
        }
    }
}

/// Returns `mean` times the minutes from `from` to `until`.
pub(super) fn area(mean: f32, from: Millis, until: Millis) -> f64 {
    f64::from(mean) * (until - from).max(0) as f64 / 60e3
}
