//! What a running cycle has seen of one limit.
//!
//! A gauge takes every sight, in its phase or not, because a hold or a total reaches from the
//! last value before the phase to the first after it.

mod hold;
mod spread;
mod total;

use std::time::Duration;

use serde::{Deserialize, Serialize};

use self::total::area;
use super::observation::{Freshness, ObservedRange, ValueRange};
use super::timeline::{Millis, Moment, duration, millis};
use crate::model::{LimitKind, RecipeLimit, WallTime, as_gap, stale_timeout};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct LimitState {
    #[serde(rename = "scope")]
    pub period: Option<ActivePeriod>,
    /// In the order of the limit's channels.
    #[serde(rename = "spots")]
    pub channels: Vec<ChannelState>,
    pub lowest: Option<LocatedValue>,
    pub highest: Option<LocatedValue>,
    /// A spread, and the channel at its upper end. The mark's is the one at its lower end.
    pub widest: Option<(LocatedValue, usize)>,
    /// Where a start or an end came with no good value.
    pub unproven: Option<(usize, WallTime)>,
    /// When its phase was found to have begun or ended during a gap, if that could have decided it.
    pub unseen_edge: Option<WallTime>,
    /// A value outside its phase has been outside its band since the marker was last read.
    is_breached_outside: bool,
    pub hold: HoldState,
    /// Something would have been earned but for a vacuum, or but for the cycle's tail.
    #[serde(rename = "saw_thin_gas")]
    pub saw_vacuum: bool,
    pub saw_tail: bool,
}

/// The times at which the limit has applied.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct ActivePeriod {
    pub first: Millis,
    /// The latest visit.
    from: Moment,
    pub until: Option<Moment>,
    /// The length of the visits that have ended.
    #[serde(rename = "banked")]
    earlier_visits: Millis,
    /// The marker's last poll in the latest visit.
    confirmed: Option<Millis>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct LocatedValue {
    pub value: f32,
    #[serde(rename = "spot")]
    pub channel: usize,
    pub time: WallTime,
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct HoldState {
    pub longest: Millis,
    /// When it reached its length, or the limit's.
    pub time: Option<WallTime>,
    /// The longest that no value spoke against, and when the last one did.
    longest_unrefuted: Millis,
    refuted: Option<Millis>,
}

/// The limit at one channel.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct ChannelState {
    /// It has had a good value while the limit applied.
    pub is_seen: bool,
    pub latest: Option<ValueRange>,
    /// The last good value, and when its poll was due.
    #[serde(rename = "proof")]
    last_good: Option<(ValueRange, Millis)>,
    polled: Millis,
    interval: Duration,
    /// The last polls, good and of any kind, unless a gap has followed.
    #[serde(rename = "good")]
    good_point: Option<TotalPoint>,
    #[serde(rename = "any")]
    any_point: Option<TotalPoint>,
    /// Since `good`: whether there was doubt, and the least doubtful value.
    had_doubt: bool,
    floor: Option<f32>,
    /// Totals: from good data, and from all.
    pub earned: f64,
    pub at_worst: f64,
    /// What its gaps add, if each was at the higher of its ends throughout.
    pub hidden: f64,
    pub peak: Option<LocatedValue>,
    /// Its first and last good polls of an unbroken time in the band.
    pub stretch: Option<(Millis, Millis)>,
    pub longest_stretch: Millis,
    /// The other channels' extremes since its last value.
    others: Option<(LocatedValue, LocatedValue)>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
struct TotalPoint {
    value: f32,
    at: Millis,
    /// How long the limit had applied by then.
    applied: Millis,
}

/// Limits are as fine as values, so that one on the limit passes.
pub fn is_within(limit: &RecipeLimit, range: ValueRange) -> bool {
    limit.min.is_none_or(|min| range.low >= min as f32)
        && limit.max.is_none_or(|max| range.high <= max as f32)
}

impl ActivePeriod {
    fn applied(&self, now: Millis) -> Millis {
        self.earlier_visits + if self.until.is_none() { (now - self.from.at).max(0) } else { 0 }
    }
}

impl LimitState {
    pub fn new(limit: &RecipeLimit) -> Self {
        Self {
            period: None,
            channels: vec![ChannelState::default(); limit.channels.len()],
            lowest: None,
            highest: None,
            widest: None,
            unproven: None,
            unseen_edge: None,
            is_breached_outside: false,
            hold: HoldState::default(),
            saw_vacuum: false,
            saw_tail: false,
        }
    }

    pub fn applies(&self) -> bool {
        self.period.is_some_and(|period| period.until.is_none())
    }

    pub fn enter(&mut self, limit: &RecipeLimit, now: Moment) {
        let (first, earlier_visits) =
            self.period.map_or((now.due, 0), |old| (old.first, old.earlier_visits));
        self.period =
            Some(ActivePeriod { first, from: now, until: None, earlier_visits, confirmed: None });
        if limit.kind == LimitKind::AtStart {
            self.judge_moment(limit, now);
        }
    }

    pub fn leave(&mut self, limit: &RecipeLimit, now: Moment) {
        self.hold.longest_unrefuted = self.longest_unrefuted(now.due);
        if let Some(period) = &mut self.period {
            period.earlier_visits = period.applied(now.at);
            period.until = Some(now);
        }
        if limit.kind == LimitKind::AtEnd {
            self.judge_moment(limit, now);
        }
    }

    /// The marker has come back from a gap with another phase, which began at any time in that.
    pub fn note_phase_change_in_gap(&mut self, limit: &RecipeLimit, phase: &str, now: Moment) {
        let Some(is_own) = limit.phase.as_deref().map(|own| own == phase) else { return };
        let is_at_stake = match (limit.kind, self.applies(), is_own) {
            (LimitKind::AtEnd, true, false)
            | (LimitKind::AtStart | LimitKind::Spread, false, true) => true,
            (LimitKind::Throughout, false, true) => self.is_breached_outside,
            (LimitKind::Total, false, true) => limit.max.is_some(),
            _ => false,
        };
        self.unseen_edge = self.unseen_edge.or(is_at_stake.then_some(now.wall));
    }

    /// The marker has been read, and says whether the limit still applies.
    pub fn confirm(&mut self, limit: &RecipeLimit, now: Moment) {
        self.is_breached_outside = false;
        if let Some(period) = self.period.as_mut().filter(|period| period.until.is_none()) {
            period.confirmed = Some(now.due);
            self.measure_hold(limit, now);
        }
    }

    /// No more values will come, so the last ones count against the limit up to `now`.
    pub fn close(&mut self, limit: &RecipeLimit, now: Moment) {
        if self.applies() {
            self.leave(limit, now);
        }
        let applied = self.period.map_or(0, |period| period.earlier_visits);
        for index in 0..self.channels.len() {
            let channel = &mut self.channels[index];
            let Some(last) = channel.any_point else { continue };
            let rest = area(last.value, last.applied, applied).max(0.0);
            if !channel.is_recent(now.at - last.at) {
                channel.hidden += rest;
                continue;
            }
            channel.at_worst += rest;
            if let Some(range) = channel.latest.filter(|_| limit.kind == LimitKind::Spread) {
                self.compare_with_others(index, range, range);
            }
        }
    }

    /// Nothing is assumed across a gap. Unless it `is_certain` that the gap bears on this
    /// quantity, that shows in its having been in doubt.
    pub fn interrupt(&mut self, index: usize, is_certain: bool) {
        let channel = &mut self.channels[index];
        if is_certain || channel.had_doubt {
            channel.good_point = None;
            channel.stretch = None;
            channel.others = None;
        }
    }

    pub fn observe(
        &mut self,
        limit: &RecipeLimit,
        index: usize,
        observed: &ObservedRange,
        now: Moment,
        in_tail: bool,
    ) {
        let mut range = observed.range();
        if observed.is_in_vacuum && limit.kind != LimitKind::Spread {
            self.saw_vacuum |= limit.min.is_some() && self.applies();
            if let Some(range) = &mut range {
                range.low = range.low.min(0.0);
            }
        }
        let applies = self.applies();
        let channel = &mut self.channels[index];
        let before = std::mem::replace(&mut channel.latest, range);
        let good = range.filter(|_| observed.is_good());
        channel.interval = observed.interval;
        if observed.freshness == Freshness::Polled {
            channel.polled = now.due;
        }
        channel.last_good = good.map(|range| (range, channel.polled)).or(channel.last_good);
        if observed.freshness == Freshness::Unchanged {
            return;
        }
        channel.is_seen |= applies && good.is_some();
        channel.had_doubt |= good.is_none();
        let Some(range) = range else { return };
        let located = |value| LocatedValue { value, channel: index, time: now.wall };
        match limit.kind {
            LimitKind::Throughout if applies => {
                self.note_extremes(located(range.low), located(range.high))
            }
            LimitKind::Throughout => self.is_breached_outside |= !is_within(limit, range),
            LimitKind::Peak if applies && good.is_some() => {
                channel.peak =
                    channel.peak.filter(|it| it.value >= range.low).or(Some(located(range.low)));
            }
            LimitKind::Hold => self.extend_hold(limit, index, range, observed, now),
            LimitKind::Total if observed.freshness == Freshness::Polled => {
                self.integrate(limit, index, range, good.is_some(), now, in_tail)
            }
            LimitKind::Spread => self.compare(index, before, range, now),
            _ => {}
        }
        if observed.freshness == Freshness::Polled && good.is_some() {
            self.channels[index].had_doubt = false;
        }
    }

    /// Takes an extreme that is known from elsewhere.
    pub fn take_recorded_extreme(
        &mut self,
        limit: &RecipeLimit,
        index: usize,
        value: f32,
        time: WallTime,
    ) {
        let located = LocatedValue { value, channel: index, time };
        if limit.kind == LimitKind::Throughout
            && !is_within(limit, ValueRange { low: value, high: value })
        {
            self.note_extremes(located, located);
        }
    }

    fn note_extremes(&mut self, low: LocatedValue, high: LocatedValue) {
        self.lowest = self.lowest.filter(|old| old.value <= low.value).or(Some(low));
        self.highest = self.highest.filter(|old| old.value >= high.value).or(Some(high));
    }

    /// Judges the values that stand at a start or an end.
    pub fn judge_moment(&mut self, limit: &RecipeLimit, now: Moment) {
        for index in 0..self.channels.len() {
            let channel = &self.channels[index];
            let latest = channel.latest.filter(|_| channel.is_recent(now.due - channel.polled));
            let last_good = channel.last_good.filter(|&(range, polled)| {
                channel.is_recent(now.due - polled) && is_within(limit, range)
            });
            if last_good.is_none() {
                self.unproven.get_or_insert((index, now.wall));
            }
            if let Some(range) = latest.or(last_good.map(|(range, _)| range)) {
                let located = |value| LocatedValue { value, channel: index, time: now.wall };
                self.note_extremes(located(range.low), located(range.high));
            }
        }
    }

    /// Whether it has seen what no further data could mend.
    pub fn is_breached(&self, limit: &RecipeLimit) -> bool {
        let exceeds = |value: f32| limit.max.is_some_and(|max| value > max as f32);
        match limit.kind {
            LimitKind::Total => {
                self.channels.iter().any(|channel| exceeds(channel.at_worst as f32))
            }
            LimitKind::Spread => self.widest.is_some_and(|(widest, _)| exceeds(widest.value)),
            _ => self.lowest.zip(self.highest).is_some_and(|(low, high)| {
                !is_within(limit, ValueRange { low: low.value, high: high.value })
            }),
        }
    }
}

impl ChannelState {
    fn is_recent(&self, age: Millis) -> bool {
        !self.interval.is_zero() && as_gap(duration(age), self.interval).is_none()
    }

    /// A gap says when not to. This is for doubt that never lasts long enough to be one.
    fn may_bridge(&self, length: Millis) -> bool {
        length < 2 * millis(stale_timeout(self.interval))
    }
}
