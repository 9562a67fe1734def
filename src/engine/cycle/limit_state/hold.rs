//! Holds.

use super::{Gauge, Scope, Spot, is_within};
use crate::engine::cycle::observation::{News, Range, Sight};
use crate::engine::cycle::timeline::{Millis, Moment, from_seconds};
use crate::model::RecipeLimit;

impl Gauge {
    pub(super) fn extend_hold(
        &mut self,
        limit: &RecipeLimit,
        index: usize,
        range: Range,
        sight: &Sight,
        now: Moment,
    ) {
        let time = now.nominal(sight.interval);
        if !is_within(limit, range) {
            self.hold.longest_unrefuted = self.longest_unrefuted(time);
            (self.hold.refuted, self.spots[index].stretch) = (Some(time), None);
        } else if sight.is_good() && sight.news == News::Polled {
            let spot = &mut self.spots[index];
            let unbroken = spot.stretch.filter(|stretch| spot.may_bridge(time - stretch.1));
            spot.stretch = Some((unbroken.map_or(time, |stretch| stretch.0), time));
            self.measure_hold(limit, now);
        }
    }

    pub(super) fn measure_hold(&mut self, limit: &RecipeLimit, now: Moment) {
        let (Some(scope), Some(wanted)) = (self.scope, limit.for_s) else { return };
        for spot in &mut self.spots {
            let own = spot.stretch.map_or(0, |stretch| scope.clip(stretch));
            spot.longest_stretch = spot.longest_stretch.max(own);
        }
        let held = self.held();
        if held > self.hold.longest {
            if self.hold.longest < from_seconds(wanted) {
                self.hold.time = Some(now.wall);
            }
            self.hold.longest = held;
        }
    }

    /// For how long every channel has been in the band at once.
    pub fn held(&self) -> Millis {
        let shared = self.spots.iter().try_fold((Millis::MIN, Millis::MAX), |all, spot| {
            spot.stretch.map(|(since, until)| (all.0.max(since), all.1.min(until)))
        });
        shared.zip(self.scope).map_or(0, |(shared, scope)| scope.clip(shared))
    }

    /// No hold that is still to be completed can have begun before this.
    pub fn earliest_hold_start(&self, now: Millis) -> Millis {
        let Some(scope) = self.scope.filter(|_| self.applies()) else { return now };
        let since = |spot: &Spot| spot.stretch.map_or(spot.polled, |stretch| stretch.0);
        self.spots.iter().map(since).fold(scope.from.due, Millis::max)
    }

    /// The longest hold that there may have been, whatever the missing data were.
    pub fn longest_unrefuted(&self, now: Millis) -> Millis {
        let present = self.scope.filter(|_| self.applies()).map_or(0, |scope| {
            now - self.hold.refuted.map_or(scope.from.due, |time| time.max(scope.from.due))
        });
        self.hold.longest_unrefuted.max(present)
    }
}

impl Scope {
    /// The part of a stretch that surely lies in the latest visit.
    fn clip(&self, (since, until): (Millis, Millis)) -> Millis {
        let end = self.confirmed.or(self.until.map(|until| until.due)).unwrap_or(until);
        (until.min(end) - since.max(self.from.due)).max(0)
    }
}
