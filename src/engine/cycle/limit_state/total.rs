//! Totals.

use super::{Gauge, Point};
use crate::engine::cycle::observation::Range;
use crate::engine::cycle::timeline::{Millis, Moment};
use crate::model::RecipeLimit;

impl Gauge {
    pub(super) fn integrate(
        &mut self,
        limit: &RecipeLimit,
        index: usize,
        range: Range,
        is_good: bool,
        now: Moment,
        in_tail: bool,
    ) {
        let is_peroxide = limit.quantity.is_peroxide();
        let applied = self.scope.map_or(0, |scope| scope.applied(now.at));
        let point = |value: f32| Point {
            value: if is_peroxide { value.max(0.0) } else { value },
            at: now.at,
            applied,
        };
        let (low, high, spot) = (point(range.low), point(range.high), &mut self.spots[index]);
        match spot.any.replace(high) {
            Some(last) if spot.may_bridge(now.at - last.at) => {
                spot.at_worst += area((last.value + high.value) / 2.0, last.applied, applied)
            }
            Some(last) => {
                spot.hidden += area(last.value.max(high.value), last.applied, applied).max(0.0)
            }
            None => spot.hidden += area(high.value, 0, applied).max(0.0),
        }
        if !is_good {
            spot.floor = Some(spot.floor.map_or(low.value, |floor| floor.min(low.value)));
            return;
        }
        let floor = spot.floor.take().unwrap_or(f32::MAX);
        if let Some(last) = spot.good.replace(low).filter(|last| spot.may_bridge(now.at - last.at))
        {
            let earned = area(floor.min((last.value + low.value) / 2.0), last.applied, applied);
            if in_tail && is_peroxide {
                self.saw_tail |= earned > 0.0;
            } else {
                spot.earned += earned;
            }
        }
    }
}

/// In minutes.
pub(super) fn area(mean: f32, from: Millis, until: Millis) -> f64 {
    f64::from(mean) * (until - from).max(0) as f64 / 60e3
}
