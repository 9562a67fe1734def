//! Collects what a running cycle has seen of one limit. `limit_result.rs` judges the outcome.
//!
//! A limit applies for the whole cycle, or during each visit to its phase. Its `LimitState` takes
//! every value, even outside that phase. A hold or a total needs those, because it reaches from the
//! last value before the phase to the first one after it.
//!
//! Each value comes as a range, from the lowest to the highest that it may be. Any range can break
//! the limit, but only one from good data can help to meet it.
//!
//! This file has the saved state, and the limits on a band, a peak, a start and an end. `hold.rs`,
//! `total.rs` and `spread.rs` have the other three kinds. `hidden.rs` notes what no value shows.

mod hidden;
mod hold;
mod spread;
mod total;

use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::hidden::HiddenValue;
use self::total::area;
use super::observation::{Freshness, ObservedRange, ValueRange};
use super::timeline::{Millis, Moment, duration, millis};
use crate::model::{LimitKind, RecipeLimit, WallTime, as_gap, stale_timeout};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct LimitState {
    /// `None` until the limit first applies.
    #[serde(rename = "scope")]
    pub period: Option<ActivePeriod>,
    /// The state at each of the limit's channels, in their order.
    #[serde(rename = "spots")]
    pub channels: Vec<ChannelState>,
    /// The lowest and the highest value that have been judged against `min` and `max`.
    pub lowest: Option<LocatedValue>,
    pub highest: Option<LocatedValue>,
    /// The widest spread, located at its lower channel, and the index of its upper channel.
    pub widest: Option<(LocatedValue, usize)>,
    /// The channel and the time at which a start or an end had no good value within the limit.
    pub unproven: Option<(usize, WallTime)>,
    /// When the phase was found to have begun or ended during a gap, if that could decide the
    /// limit.
    pub unseen_edge: Option<WallTime>,
    /// Since the marker was last read, a value has been out of the band while the limit did not
    /// apply.
    is_breached_outside: bool,
    pub hold: HoldState,
    /// A value could not count towards a `min`, because the pressure was too low.
    #[serde(rename = "saw_thin_gas")]
    pub saw_vacuum: bool,
    /// Part of a total was not earned, because the cycle was in its tail.
    pub saw_tail: bool,
    /// A value that was not shown, and could have broken the limit.
    pub hidden: Option<HiddenValue>,
}

/// The time for which a limit has applied. A phase may come several times, and each is a visit.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct ActivePeriod {
    /// The start of the first visit.
    pub first: Millis,
    /// The start of the latest visit.
    from: Moment,
    /// The end of the latest visit, or `None` while it lasts.
    pub until: Option<Moment>,
    /// The total length of the visits that have ended.
    #[serde(rename = "banked")]
    earlier_visits: Millis,
    /// The marker's last poll in the latest visit.
    confirmed: Option<Millis>,
}

/// A value, with where and when it was seen. `channel` is an index into the limit's channels.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct LocatedValue {
    pub value: f32,
    #[serde(rename = "spot")]
    pub channel: usize,
    /// An index into that channel's surfaces, if the value was taken at one.
    pub surface: Option<u8>,
    pub time: WallTime,
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct HoldState {
    /// The longest hold that good data prove at all channels at once.
    pub longest: Millis,
    /// When the hold reached the required length, or else its longest.
    pub time: Option<WallTime>,
    /// The longest finished time without a value outside the band, gaps included.
    longest_unrefuted: Millis,
    /// When a value was last outside the band.
    refuted: Option<Millis>,
}

/// The state of one limit at one of its channels.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct ChannelState {
    /// The surface at which the latest value was taken, if any.
    surface: Option<u8>,
    /// The channel has had a good value while the limit applied.
    pub is_seen: bool,
    pub latest: Option<ValueRange>,
    latest_hidden: Option<HiddenValue>,
    /// The last good value, and when its poll was due.
    #[serde(rename = "proof")]
    last_good: Option<(ValueRange, Millis)>,
    /// When the last poll was due.
    polled: Millis,
    interval: Duration,
    /// For a total: the last good poll, unless a gap has followed.
    #[serde(rename = "good")]
    good_point: Option<TotalPoint>,
    /// For a total or a spread: the last value, good or not.
    #[serde(rename = "any")]
    any_point: Option<TotalPoint>,
    /// There has been a doubtful or missing value since the last good poll.
    had_doubt: bool,
    /// For a total: the lowest doubtful value since the last good poll.
    floor: Option<f32>,
    /// The total from good data. It is compared with `min`.
    pub earned: f64,
    /// The total from all data, at their highest. It is compared with `max`.
    pub at_worst: f64,
    /// What the gaps add to the total, if each stayed at the higher of its two ends.
    pub hidden: f64,
    pub peak: Option<LocatedValue>,
    /// For a hold: the first and the last good poll of the present unbroken time in the band.
    pub stretch: Option<(Millis, Millis)>,
    pub longest_stretch: Millis,
    /// For a spread: the lowest and the highest value of the other channels since this one's last.
    others: Option<(LocatedValue, LocatedValue)>,
}

/// One poll, as a point on the curve that a total integrates.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
struct TotalPoint {
    value: f32,
    at: Millis,
    /// How long the limit had applied by then.
    applied: Millis,
}

/// Whether the whole range is within the limit. The bounds are rounded to `f32` like the values, so
/// that a value exactly on a bound passes.
pub fn is_within(limit: &RecipeLimit, range: ValueRange) -> bool {
    limit.min.is_none_or(|min| range.low >= min as f32)
        && limit.max.is_none_or(|max| range.high <= max as f32)
}

impl ActivePeriod {
    /// Returns for how long the limit has applied in all.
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
            hidden: None,
        }
    }

    pub fn applies(&self) -> bool {
        self.period.is_some_and(|period| period.until.is_none())
    }

    /// The limit starts to apply.
    pub fn enter(&mut self, limit: &RecipeLimit, now: Moment) {
        let (first, earlier_visits) =
            self.period.map_or((now.due, 0), |old| (old.first, old.earlier_visits));
        self.period =
            Some(ActivePeriod { first, from: now, until: None, earlier_visits, confirmed: None });
        if limit.kind == LimitKind::AtStart {
            self.judge_moment(limit, now);
        }
    }

    /// The limit stops applying.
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

    /// The marker shows another phase after a gap, so the change came at some unknown time in that
    /// gap. This notes whether that time could decide the limit.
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

    /// The marker has been read, which proves that the present phase has lasted until `now`.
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

    /// Breaks a channel's hold, total and spread at a gap, because nothing is assumed across one.
    ///
    /// Without `is_certain`, the gap may not affect this quantity. It then counts only if the
    /// quantity has been in doubt.
    pub fn interrupt(&mut self, index: usize, is_certain: bool) {
        let channel = &mut self.channels[index];
        if is_certain || channel.had_doubt {
            channel.good_point = None;
            channel.stretch = None;
            channel.others = None;
        }
    }

    /// Takes the latest range of the limit's quantity at the channel `index`.
    pub fn observe(
        &mut self,
        limit: &RecipeLimit,
        index: usize,
        observed: &ObservedRange,
        now: Moment,
        in_tail: bool,
    ) {
        let mut range = observed.range();
        // In a vacuum the ppm may be all zero offset, so it cannot meet a `min`.
        if observed.is_in_vacuum && limit.kind != LimitKind::Spread {
            self.saw_vacuum |= limit.min.is_some() && self.applies();
            if let Some(range) = &mut range {
                range.low = range.low.min(0.0);
            }
        }
        self.note_hidden(limit, index, observed, now);
        let applies = self.applies();
        let channel = &mut self.channels[index];
        let before = std::mem::replace(&mut channel.latest, range);
        let good = range.filter(|_| observed.is_good());
        channel.interval = observed.interval;
        channel.surface = observed.surface;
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
        let located = |value| LocatedValue {
            value,
            channel: index,
            surface: observed.surface,
            time: now.wall,
        };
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

    /// Takes an extreme from a cycle's record, if it breaks the band.
    pub fn take_recorded_extreme(
        &mut self,
        limit: &RecipeLimit,
        index: usize,
        value: f32,
        time: WallTime,
    ) {
        let located = LocatedValue { value, channel: index, surface: None, time };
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

    /// Judges each channel's latest value at a start or an end.
    pub fn judge_moment(&mut self, limit: &RecipeLimit, now: Moment) {
        for index in 0..self.channels.len() {
            let channel = &self.channels[index];
            let latest = channel.latest.filter(|_| channel.is_recent(now.due - channel.polled));
            let last_good = channel.last_good.filter(|&(range, polled)| {
                channel.is_recent(now.due - polled) && is_within(limit, range)
            });
            self.hidden = self.hidden.or(channel.latest_hidden);
            if last_good.is_none() {
                self.unproven.get_or_insert((index, now.wall));
            }
            if let Some(range) = latest.or(last_good.map(|(range, _)| range)) {
                let surface = channel.surface;
                let located =
                    |value| LocatedValue { value, channel: index, surface, time: now.wall };
                self.note_extremes(located(range.low), located(range.high));
            }
        }
    }

    /// Whether the limit is broken for good, whatever data follow.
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

    /// Whether two polls this far apart may be joined. Gaps are handled by `interrupt`. This bound
    /// covers repeated doubt that never lasts long enough to be a gap.
    fn may_bridge(&self, length: Millis) -> bool {
        length < 2 * millis(stale_timeout(self.interval))
    }
}
