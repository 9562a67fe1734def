//! The times for which a cycle lacks good data, by channel.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::LONGEST_LIST;
use super::timeline::{Millis, Moment, seconds};
use crate::model::{Gap, Name, WallTime};

/// Owns the gaps that are no one channel's.
pub const WHOLE_CHAMBER: &str = "";

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Gaps(BTreeMap<Name, Owned>);

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
struct Owned {
    entries: Vec<Entry>,
    unlisted: u32,
    unlisted_length: Millis,
    /// Why the length is not known, for each such cause.
    unknown: Vec<(WallTime, Name)>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Entry {
    from: Millis,
    until: Millis,
    start: WallTime,
    reason: Name,
}

impl Gaps {
    /// One that overlaps another of the same owner makes that longer.
    pub fn add(&mut self, owner: &str, from: Millis, until: Millis, reason: Name, now: Moment) {
        if until <= from {
            return;
        }
        let owned = self.0.entry(owner.into()).or_default();
        let mut new = Entry { from, until, start: now.wall_at(from), reason };
        for old in owned.entries.extract_if(.., |old| old.from < until && from < old.until) {
            let until = old.until.max(new.until);
            new = Entry { until, ..if old.from <= new.from { old } else { new } };
        }
        if owned.entries.len() < LONGEST_LIST {
            owned.entries.push(new);
        } else {
            owned.unlisted += 1;
            owned.unlisted_length += until - from;
        }
    }

    /// No `max_gap` allows for this.
    pub fn add_unknown(&mut self, owner: &str, time: WallTime, reason: Name) {
        let unknown = &mut self.0.entry(owner.into()).or_default().unknown;
        if unknown.len() < LONGEST_LIST && unknown.iter().all(|known| known.1 != reason) {
            unknown.push((time, reason));
        }
    }

    /// Those that bear on one channel, or on any.
    fn at(&self, channel: Option<&str>) -> impl Iterator<Item = (&Name, &Owned)> {
        self.0.iter().filter(move |(owner, _)| {
            channel.is_none_or(|channel| [channel, WHOLE_CHAMBER].contains(&&***owner))
        })
    }

    /// Time that several channels lack counts once.
    pub fn length(&self, channel: Option<&str>) -> Millis {
        let entries = self.at(channel).flat_map(|(_, owned)| &owned.entries);
        let mut spans: Vec<_> = entries.map(|entry| (entry.from, entry.until)).collect();
        spans.sort_unstable();
        let (mut length, mut reached) = (0, Millis::MIN);
        for (from, until) in spans {
            length += (until - from.max(reached)).max(0);
            reached = reached.max(until);
        }
        length + self.at(channel).map(|(_, owned)| owned.unlisted_length).sum::<Millis>()
    }

    pub fn are_within(&self, allowed: Millis, channel: Option<&str>) -> bool {
        self.at(channel).all(|(_, owned)| owned.unknown.is_empty())
            && self.length(channel) <= allowed
    }

    /// In order of time.
    pub fn list(&self, channel: Option<&str>) -> Vec<Gap> {
        let mut gaps = Vec::new();
        for (owner, owned) in self.at(channel) {
            let gap = |start, length: Option<Millis>, reason: &Name| Gap {
                start,
                seconds: seconds(length.unwrap_or(0)),
                reason: reason.to_string(),
                channel: Some(owner.clone()).filter(|owner| **owner != *WHOLE_CHAMBER),
                length_unknown: length.is_none(),
            };
            gaps.extend(owned.unknown.iter().map(|(time, reason)| gap(*time, None, reason)));
            let known = owned.entries.iter();
            gaps.extend(known.map(|it| gap(it.start, Some(it.until - it.from), &it.reason)));
        }
        gaps.sort_by_key(|gap| gap.start);
        gaps
    }

    pub fn unlisted(&self) -> u32 {
        self.0.values().map(|owned| owned.unlisted).sum()
    }
}
