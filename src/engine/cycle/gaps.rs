//! The list of a running cycle's gaps, which are the times for which it lacks good data.
//!
//! Each gap has an owner: one channel, or the whole chamber. Gaps that overlap count once towards
//! `max_gap`. For example, two channels that both lack the same 5 s make 5 s in all. A gap of
//! unknown length is never within `max_gap`. `coverage.rs` detects the gaps.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::MAX_LIST_LEN;
use super::timeline::{Millis, Moment, seconds};
use crate::model::{Gap, Name, WallTime};

/// The owner of gaps that affect every channel.
pub const WHOLE_CHAMBER: &str = "";

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Gaps {
    by_owner: BTreeMap<Name, GapList>,
}

/// The gaps of one owner.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
struct GapList {
    #[serde(rename = "entries")]
    known: Vec<KnownGap>,
    /// The number of gaps for which `known` had no room.
    unlisted: u32,
    unlisted_length: Millis,
    /// The time and the reason of each gap of unknown length.
    unknown: Vec<(WallTime, Name)>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
struct KnownGap {
    from: Millis,
    until: Millis,
    start: WallTime,
    reason: Name,
}

impl Gaps {
    /// Adds a gap. It is merged with any gap of the same owner that it overlaps.
    pub fn add(&mut self, owner: &str, from: Millis, until: Millis, reason: Name, now: Moment) {
        if until <= from {
            return;
        }
        let list = self.by_owner.entry(owner.into()).or_default();
        let mut new = KnownGap { from, until, start: now.wall_at(from), reason };
        for old in list.known.extract_if(.., |old| old.from < until && from < old.until) {
            let until = old.until.max(new.until);
            new = KnownGap { until, ..if old.from <= new.from { old } else { new } };
        }
        if list.known.len() < MAX_LIST_LEN {
            list.known.push(new);
        } else {
            list.unlisted += 1;
            list.unlisted_length += until - from;
        }
    }

    /// Adds a gap of unknown length, unless the owner has one for the same reason.
    pub fn add_unknown(&mut self, owner: &str, time: WallTime, reason: Name) {
        let unknown = &mut self.by_owner.entry(owner.into()).or_default().unknown;
        if unknown.len() < MAX_LIST_LEN && unknown.iter().all(|(_, listed)| *listed != reason) {
            unknown.push((time, reason));
        }
    }

    /// Returns the lists that affect one channel, or all lists for `None`.
    fn at(&self, channel: Option<&str>) -> impl Iterator<Item = (&Name, &GapList)> {
        self.by_owner.iter().filter(move |(owner, _)| {
            channel.is_none_or(|channel| [channel, WHOLE_CHAMBER].contains(&&***owner))
        })
    }

    /// Returns the total length of the gaps. Time that several channels lack counts once.
    pub fn length(&self, channel: Option<&str>) -> Millis {
        let unlisted = self.at(channel).map(|(_, list)| list.unlisted_length).sum::<Millis>();
        self.length_within(channel, &(Millis::MIN..Millis::MAX)) + unlisted
    }

    /// Returns how much of `times` the listed gaps take.
    pub fn length_within(&self, channel: Option<&str>, times: &Range<Millis>) -> Millis {
        let known = self.at(channel).flat_map(|(_, list)| &list.known);
        let cut = |gap: &KnownGap| (gap.from.max(times.start), gap.until.min(times.end));
        let mut spans: Vec<_> = known.map(cut).filter(|(from, until)| from < until).collect();
        spans.sort_unstable();
        let mut length = 0;
        let mut reached = Millis::MIN;
        for (from, until) in spans {
            length += (until - from.max(reached)).max(0);
            reached = reached.max(until);
        }
        length
    }

    /// Whether the channel surely had no gap in `times`.
    pub fn are_outside(&self, channel: &str, times: &Range<Millis>) -> bool {
        let is_all_placed =
            |(_, list): (_, &GapList)| list.unknown.is_empty() && list.unlisted == 0;
        self.at(Some(channel)).all(is_all_placed) && self.length_within(Some(channel), times) == 0
    }

    pub fn are_within(&self, allowed: Millis, channel: Option<&str>) -> bool {
        self.at(channel).all(|(_, list)| list.unknown.is_empty()) && self.length(channel) <= allowed
    }

    /// Returns the gaps for the record, in order of time.
    pub fn list(&self, channel: Option<&str>) -> Vec<Gap> {
        let mut gaps = Vec::new();
        for (owner, list) in self.at(channel) {
            let gap = |start, length: Option<Millis>, reason: &Name| Gap {
                start,
                seconds: seconds(length.unwrap_or(0)),
                reason: reason.to_string(),
                channel: Some(owner.clone()).filter(|owner| **owner != *WHOLE_CHAMBER),
                length_unknown: length.is_none(),
            };
            gaps.extend(list.unknown.iter().map(|(time, reason)| gap(*time, None, reason)));
            let known = list.known.iter();
            gaps.extend(known.map(|it| gap(it.start, Some(it.until - it.from), &it.reason)));
        }
        gaps.sort_by_key(|gap| gap.start);
        gaps
    }

    pub fn unlisted(&self) -> u32 {
        self.by_owner.values().map(|list| list.unlisted).sum()
    }
}
