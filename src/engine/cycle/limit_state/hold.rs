//! Measures a hold: a time for which all channels stay within a band at once, without a break.
//!
//! An example is "at least 400 ppm for 30 min". Each channel has a stretch, from its first to its
//! last good poll in the band. The hold is the overlap of all channels' stretches with the time for
//! which the limit applies: the whole cycle, or the latest time that the cycle was in the limit's phase.
//!
//! Any value outside the band ends a stretch, even a doubtful one. So does a gap in the data, through
//! `interrupt` in `mod.rs`. A shorter dropout does not, if the next good poll comes within two stale
//! timeouts. Times are those at which polls were due, so that jitter decides nothing.

use super::{ActivePeriod, ChannelState, LimitState, is_within};
use crate::engine::cycle::observation::{Freshness, ObservedRange, ValueRange};
use crate::engine::cycle::timeline::{Millis, Moment, from_seconds};
use crate::model::RecipeLimit;

impl LimitState {
    pub(super) fn extend_hold(
        &mut self,
        limit: &RecipeLimit,
        index: usize,
        range: ValueRange,
        observed: &ObservedRange,
        now: Moment,
    ) {
        let time = now.nominal(observed.interval);
        if !is_within(limit, range) {
            self.hold.longest_unrefuted = self.longest_unrefuted(time);
            self.hold.refuted = Some(time);
            self.channels[index].stretch = None;
        } else if observed.is_good() && observed.freshness == Freshness::Polled {
            let channel = &mut self.channels[index];
            let unbroken = channel.stretch.filter(|&(_, until)| channel.may_bridge(time - until));
            channel.stretch = Some((unbroken.map_or(time, |(since, _)| since), time));
            self.measure_hold(limit, now);
        }
    }

    pub(super) fn measure_hold(&mut self, limit: &RecipeLimit, now: Moment) {
        let (Some(period), Some(wanted)) = (self.period, limit.for_s) else { return };
        for channel in &mut self.channels {
            let own = channel.stretch.map_or(0, |stretch| period.clip(stretch));
            channel.longest_stretch = channel.longest_stretch.max(own);
        }
        let held = self.held();
        if held > self.hold.longest {
            if self.hold.longest < from_seconds(wanted) {
                self.hold.time = Some(now.wall);
            }
            self.hold.longest = held;
        }
    }

    /// Returns for how long every channel has now been in the band at once.
    pub fn held(&self) -> Millis {
        let shared =
            self.channels.iter().try_fold((Millis::MIN, Millis::MAX), |(start, end), channel| {
                channel.stretch.map(|(since, until)| (start.max(since), end.min(until)))
            });
        shared.zip(self.period).map_or(0, |(shared, period)| period.clip(shared))
    }

    /// Returns the earliest time at which a hold that is still to be completed can have begun.
    pub fn earliest_hold_start(&self, now: Millis) -> Millis {
        let Some(period) = self.period.filter(|_| self.applies()) else { return now };
        let since =
            |channel: &ChannelState| channel.stretch.map_or(channel.polled, |(since, _)| since);
        self.channels.iter().map(since).fold(period.from.due, Millis::max)
    }

    /// Returns the longest hold that there may have been, if all missing data were in the band.
    pub fn longest_unrefuted(&self, now: Millis) -> Millis {
        let present = self.period.filter(|_| self.applies()).map_or(0, |period| {
            now - self.hold.refuted.map_or(period.from.due, |time| time.max(period.from.due))
        });
        self.hold.longest_unrefuted.max(present)
    }
}

impl ActivePeriod {
    /// The length of the part of a stretch that surely lies in this period.
    fn clip(&self, (since, until): (Millis, Millis)) -> Millis {
        let end = self.confirmed.or(self.until.map(|until| until.due)).unwrap_or(until);
        (until.min(end) - since.max(self.from.due)).max(0)
    }
}
