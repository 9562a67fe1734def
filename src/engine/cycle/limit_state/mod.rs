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
use super::observation::{News, Range, Sight};
use super::timeline::{Millis, Moment, duration, millis};
use crate::model::{LimitKind, RecipeLimit, WallTime, as_gap, stale_timeout};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Gauge {
    pub scope: Option<Scope>,
    /// In the order of the limit's channels.
    pub spots: Vec<Spot>,
    pub lowest: Option<Mark>,
    pub highest: Option<Mark>,
    /// A spread, and the channel at its upper end. The mark's is the one at its lower end.
    pub widest: Option<(Mark, usize)>,
    /// Where a start or an end came with no good value.
    pub unproven: Option<(usize, WallTime)>,
    /// When its phase was found to have begun or ended during a gap, if that could have decided it.
    pub unseen_edge: Option<WallTime>,
    /// A value outside its phase has been outside its band since the marker was last read.
    is_breached_outside: bool,
    pub hold: Hold,
    /// Something would have been earned but for a vacuum, or but for the cycle's tail.
    pub saw_thin_gas: bool,
    pub saw_tail: bool,
}

/// The times at which the limit has applied.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Scope {
    pub first: Millis,
    /// The latest visit.
    from: Moment,
    pub until: Option<Moment>,
    /// The length of the visits that have ended.
    banked: Millis,
    /// The marker's last poll in the latest visit.
    confirmed: Option<Millis>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Mark {
    pub value: f32,
    pub spot: usize,
    pub time: WallTime,
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Hold {
    pub longest: Millis,
    /// When it reached its length, or the limit's.
    pub time: Option<WallTime>,
    /// The longest that no value spoke against, and when the last one did.
    longest_unrefuted: Millis,
    refuted: Option<Millis>,
}

/// The limit at one channel.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Spot {
    /// It has had a good value while the limit applied.
    pub is_seen: bool,
    pub latest: Option<Range>,
    /// The last good value, and when its poll was due.
    proof: Option<(Range, Millis)>,
    polled: Millis,
    interval: Duration,
    /// The last polls, good and of any kind, unless a gap has followed.
    good: Option<Point>,
    any: Option<Point>,
    /// Since `good`: whether there was doubt, and the least doubtful value.
    had_doubt: bool,
    floor: Option<f32>,
    /// Totals: from good data, and from all.
    pub earned: f64,
    pub at_worst: f64,
    /// What its gaps add, if each was at the higher of its ends throughout.
    pub hidden: f64,
    pub peak: Option<Mark>,
    /// Its first and last good polls of an unbroken time in the band.
    pub stretch: Option<(Millis, Millis)>,
    pub longest_stretch: Millis,
    /// The other channels' extremes since its last value.
    others: Option<(Mark, Mark)>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
struct Point {
    value: f32,
    at: Millis,
    /// How long the limit had applied by then.
    applied: Millis,
}

/// Limits are as fine as values, so that one on the limit passes.
pub fn is_within(limit: &RecipeLimit, range: Range) -> bool {
    limit.min.is_none_or(|min| range.low >= min as f32)
        && limit.max.is_none_or(|max| range.high <= max as f32)
}

impl Scope {
    fn applied(&self, now: Millis) -> Millis {
        self.banked + if self.until.is_none() { (now - self.from.at).max(0) } else { 0 }
    }
}

impl Gauge {
    pub fn new(limit: &RecipeLimit) -> Self {
        Self {
            scope: None,
            spots: vec![Spot::default(); limit.channels.len()],
            lowest: None,
            highest: None,
            widest: None,
            unproven: None,
            unseen_edge: None,
            is_breached_outside: false,
            hold: Hold::default(),
            saw_thin_gas: false,
            saw_tail: false,
        }
    }

    pub fn applies(&self) -> bool {
        self.scope.is_some_and(|scope| scope.until.is_none())
    }

    pub fn enter(&mut self, limit: &RecipeLimit, now: Moment) {
        let (first, banked) = self.scope.map_or((now.due, 0), |old| (old.first, old.banked));
        self.scope = Some(Scope { first, from: now, until: None, banked, confirmed: None });
        if limit.kind == LimitKind::AtStart {
            self.judge_moment(limit, now);
        }
    }

    pub fn leave(&mut self, limit: &RecipeLimit, now: Moment) {
        self.hold.longest_unrefuted = self.longest_unrefuted(now.due);
        if let Some(scope) = &mut self.scope {
            (scope.banked, scope.until) = (scope.applied(now.at), Some(now));
        }
        if limit.kind == LimitKind::AtEnd {
            self.judge_moment(limit, now);
        }
    }

    /// The marker has come back from a gap with another phase, which began at any time in that.
    pub fn cross_unseen(&mut self, limit: &RecipeLimit, phase: &str, now: Moment) {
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
        if let Some(scope) = self.scope.as_mut().filter(|scope| scope.until.is_none()) {
            scope.confirmed = Some(now.due);
            self.measure_hold(limit, now);
        }
    }

    /// No more values will come, so the last ones count against the limit up to `now`.
    pub fn close(&mut self, limit: &RecipeLimit, now: Moment) {
        if self.applies() {
            self.leave(limit, now);
        }
        let applied = self.scope.map_or(0, |scope| scope.banked);
        for index in 0..self.spots.len() {
            let spot = &mut self.spots[index];
            let Some(last) = spot.any else { continue };
            let rest = area(last.value, last.applied, applied).max(0.0);
            if !spot.is_recent(now.at - last.at) {
                spot.hidden += rest;
                continue;
            }
            spot.at_worst += rest;
            if let Some(range) = spot.latest.filter(|_| limit.kind == LimitKind::Spread) {
                self.compare_with_others(index, range, range);
            }
        }
    }

    /// Nothing is assumed across a gap. Unless it `is_certain` that the gap bears on this
    /// quantity, that shows in its having been in doubt.
    pub fn interrupt(&mut self, index: usize, is_certain: bool) {
        let spot = &mut self.spots[index];
        if is_certain || spot.had_doubt {
            (spot.good, spot.stretch, spot.others) = (None, None, None);
        }
    }

    pub fn observe(
        &mut self,
        limit: &RecipeLimit,
        index: usize,
        sight: &Sight,
        now: Moment,
        in_tail: bool,
    ) {
        let mut range = sight.range();
        if sight.is_thin && limit.kind != LimitKind::Spread {
            self.saw_thin_gas |= limit.min.is_some() && self.applies();
            range.iter_mut().for_each(|range| range.low = range.low.min(0.0));
        }
        let (applies, spot) = (self.applies(), &mut self.spots[index]);
        let before = std::mem::replace(&mut spot.latest, range);
        let good = range.filter(|_| sight.is_good());
        spot.interval = sight.interval;
        if sight.news == News::Polled {
            spot.polled = now.due;
        }
        spot.proof = good.map(|range| (range, spot.polled)).or(spot.proof);
        if sight.news == News::None {
            return;
        }
        spot.is_seen |= applies && good.is_some();
        spot.had_doubt |= good.is_none();
        let Some(range) = range else { return };
        let mark = |value| Mark { value, spot: index, time: now.wall };
        match limit.kind {
            LimitKind::Throughout if applies => self.note(mark(range.low), mark(range.high)),
            LimitKind::Throughout => self.is_breached_outside |= !is_within(limit, range),
            LimitKind::Peak if applies && good.is_some() => {
                spot.peak = spot.peak.filter(|it| it.value >= range.low).or(Some(mark(range.low)));
            }
            LimitKind::Hold => self.extend_hold(limit, index, range, sight, now),
            LimitKind::Total if sight.news == News::Polled => {
                self.integrate(limit, index, range, good.is_some(), now, in_tail)
            }
            LimitKind::Spread => self.compare(index, before, range, now),
            _ => {}
        }
        if sight.news == News::Polled && good.is_some() {
            self.spots[index].had_doubt = false;
        }
    }

    /// Takes an extreme that is known from elsewhere.
    pub fn recall(&mut self, limit: &RecipeLimit, index: usize, value: f32, time: WallTime) {
        let mark = Mark { value, spot: index, time };
        if limit.kind == LimitKind::Throughout
            && !is_within(limit, Range { low: value, high: value })
        {
            self.note(mark, mark);
        }
    }

    fn note(&mut self, low: Mark, high: Mark) {
        self.lowest = self.lowest.filter(|old| old.value <= low.value).or(Some(low));
        self.highest = self.highest.filter(|old| old.value >= high.value).or(Some(high));
    }

    /// Judges the values that stand at a start or an end.
    pub fn judge_moment(&mut self, limit: &RecipeLimit, now: Moment) {
        for index in 0..self.spots.len() {
            let spot = &self.spots[index];
            let latest = spot.latest.filter(|_| spot.is_recent(now.due - spot.polled));
            let proof = spot.proof.filter(|&(range, polled)| {
                spot.is_recent(now.due - polled) && is_within(limit, range)
            });
            if proof.is_none() {
                self.unproven.get_or_insert((index, now.wall));
            }
            if let Some(range) = latest.or(proof.map(|proof| proof.0)) {
                let mark = |value| Mark { value, spot: index, time: now.wall };
                self.note(mark(range.low), mark(range.high));
            }
        }
    }

    /// Whether it has seen what no further data could mend.
    pub fn is_breached(&self, limit: &RecipeLimit) -> bool {
        let exceeds = |value: f32| limit.max.is_some_and(|max| value > max as f32);
        match limit.kind {
            LimitKind::Total => self.spots.iter().any(|spot| exceeds(spot.at_worst as f32)),
            LimitKind::Spread => self.widest.is_some_and(|widest| exceeds(widest.0.value)),
            _ => self.lowest.zip(self.highest).is_some_and(|(low, high)| {
                !is_within(limit, Range { low: low.value, high: high.value })
            }),
        }
    }
}

impl Spot {
    fn is_recent(&self, age: Millis) -> bool {
        !self.interval.is_zero() && as_gap(duration(age), self.interval).is_none()
    }

    /// A gap says when not to. This is for doubt that never lasts long enough to be one.
    fn may_bridge(&self, length: Millis) -> bool {
        length < 2 * millis(stale_timeout(self.interval))
    }
}
