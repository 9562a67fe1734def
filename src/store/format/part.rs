//! The table `parts`, which holds the packed readings and their summaries. Each row is for one
//! channel.
//!
//! The rows form a tree. Packs are numbered from 0. Level 0 has each pack's readings, and level 1
//! has their summary. A summary on a higher level combines four from the level below. For example,
//! number 1 on level 2 covers packs 4 to 7, and number 0 on level 3 covers packs 0 to 15.
//!
//! A summary exists only while all its packs do. Beside the channels' summaries there is then a row
//! without a channel, which marks them as complete.

use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};

use rusqlite::{Connection, OptionalExtension, Row, params};

use super::checksum::checksum;
use super::segment::Segment;
use super::summary::{self, FAN_IN, SummaryNode};
use crate::model::{Name, WallTime};
use crate::store::Error;

pub const READINGS_LEVEL: u32 = 0;
/// Enough for a million years of packs.
pub const SUMMARY_LEVELS: RangeInclusive<u32> = 1..=20;
/// The channel of the row that marks the summaries under a key as complete.
pub const NO_CHANNEL: &str = "";

/// A position in the tree. The column `place` holds its `number`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct PartKey {
    pub level: u32,
    pub number: u64,
}

impl PartKey {
    /// How many packs one key on this level covers.
    fn width(level: u32) -> u64 {
        (FAN_IN as u64).pow(level.saturating_sub(1))
    }

    pub fn holding(pack: u64, level: u32) -> Self {
        Self { level, number: pack / Self::width(level) }
    }

    pub fn packs(self) -> Range<u64> {
        self.number * Self::width(self.level)..(self.number + 1) * Self::width(self.level)
    }

    pub fn children(self) -> impl Iterator<Item = Self> {
        let first = self.number * FAN_IN as u64;
        (first..first + FAN_IN as u64).map(move |number| Self { level: self.level - 1, number })
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct PartRow {
    pub channel: Name,
    pub times: RangeInclusive<WallTime>,
    pub body: Vec<u8>,
}

impl PartRow {
    /// Makes the row for a channel's summary. With [`NO_CHANNEL`] and no nodes, it makes the row
    /// that marks a key as complete.
    pub fn summary(channel: &str, nodes: &[SummaryNode]) -> Self {
        let first = nodes.iter().map(|node| *node.times().start()).min().unwrap_or_default();
        let last = nodes.iter().map(|node| *node.times().end()).max().unwrap_or_default();
        Self { channel: channel.into(), times: first..=last, body: summary::encode(nodes) }
    }

    fn checksum(&self, key: PartKey) -> [u8; 8] {
        let numbers =
            [key.level.into(), key.number as i64, self.times.start().0, self.times.end().0];
        checksum(&[
            numbers.map(i64::to_le_bytes).as_flattened(),
            self.channel.as_bytes(),
            &self.body,
        ])
    }

    pub fn insert(&self, connection: &Connection, key: PartKey) -> Result<(), Error> {
        let first = self.times.start().0;
        let last = self.times.end().0;
        let values = params![
            key.level,
            key.number as i64,
            self.channel,
            first,
            last,
            self.checksum(key),
            self.body
        ];
        Ok(connection
            .prepare_cached("INSERT INTO parts VALUES (?, ?, ?, ?, ?, ?, ?)")?
            .execute(values)
            .map(drop)?)
    }

    fn read(row: &Row<'_>) -> rusqlite::Result<(Self, [u8; 8])> {
        let times = WallTime(row.get(3)?)..=WallTime(row.get(4)?);
        Ok((Self { channel: row.get(2)?, times, body: row.get(6)? }, row.get(5)?))
    }

    fn checked((part, sum): (Self, [u8; 8]), key: PartKey) -> Result<Self, Error> {
        if part.checksum(key) == sum { Ok(part) } else { Err(part.altered(key)) }
    }

    pub fn load(
        connection: &Connection,
        key: PartKey,
        channel: &str,
    ) -> Result<Option<Self>, Error> {
        let mut statement = connection
            .prepare_cached("SELECT * FROM parts WHERE level = ? AND place = ? AND channel = ?")?;
        let found = statement
            .query_row(params![key.level, key.number as i64, channel], Self::read)
            .optional()?;
        found.map(|found| Self::checked(found, key)).transpose()
    }

    /// Returns all rows with this key, in the order of their channels' names.
    pub fn load_all(connection: &Connection, key: PartKey) -> Result<Vec<Self>, Error> {
        let mut statement = connection
            .prepare_cached("SELECT * FROM parts WHERE level = ? AND place = ? ORDER BY channel")?;
        let rows = statement.query_map(params![key.level, key.number as i64], Self::read)?;
        rows.map(|found| Self::checked(found?, key)).collect()
    }

    pub fn segment(&self, key: PartKey) -> Result<Segment, Error> {
        Segment::decode(&self.body).ok_or_else(|| self.altered(key))
    }

    pub fn nodes(&self, key: PartKey) -> Result<Vec<SummaryNode>, Error> {
        summary::decode(&self.body).ok_or_else(|| self.altered(key))
    }

    fn altered(&self, key: PartKey) -> Error {
        let what =
            if key.level == READINGS_LEVEL { "the packed readings" } else { "the summaries" };
        Error::Damaged(format!(
            "{what} of `{}` from {} were altered",
            self.channel.escape_debug(),
            self.times.start()
        ))
    }
}

/// Works out the summaries for a key above level 1. Returns `None` unless all its children are
/// complete.
pub fn from_children(connection: &Connection, key: PartKey) -> Result<Option<Vec<PartRow>>, Error> {
    for child in key.children() {
        if PartRow::load(connection, child, NO_CHANNEL)?.is_none() {
            return Ok(None);
        }
    }
    let mut lower: BTreeMap<Name, Vec<(PartKey, PartRow)>> = BTreeMap::new();
    for child in key.children() {
        for part in PartRow::load_all(connection, child)? {
            lower.entry(part.channel.clone()).or_default().push((child, part));
        }
    }
    // Nodes are much larger than their bodies, so they are decoded a channel at a time.
    let summary = |(channel, parts): (Name, Vec<(PartKey, PartRow)>)| {
        let mut nodes = Vec::new();
        for (child, part) in parts {
            nodes.extend(part.nodes(child)?);
        }
        Ok(PartRow::summary(&channel, &summary::of_summaries(nodes)))
    };
    lower.into_iter().map(summary).collect::<Result<_, _>>().map(Some)
}

/// Lists the keys above level 1 whose last pack is this one.
pub fn ending_with(pack: u64) -> impl Iterator<Item = PartKey> {
    SUMMARY_LEVELS
        .skip(1)
        .map(move |level| PartKey::holding(pack, level))
        .take_while(move |key| key.packs().end == pack + 1)
}

/// Deletes a pack's parts, and every summary that covers the pack.
pub fn delete(connection: &Connection, pack: u64) -> Result<(), Error> {
    let mut statement =
        connection.prepare_cached("DELETE FROM parts WHERE level = ? AND place = ?")?;
    for key in (READINGS_LEVEL..=*SUMMARY_LEVELS.end()).map(|level| PartKey::holding(pack, level)) {
        statement.execute(params![key.level, key.number as i64])?;
    }
    Ok(())
}
