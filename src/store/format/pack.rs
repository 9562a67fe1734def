//! A pack replaces a run of batches, and holds the same readings in less room.
//!
//! The readings are sorted by channel, and each channel's are compressed as a `Segment`. Each
//! channel also gets a summary. The pack's `Manifest` records how the readings lay in the batches.
//!
//! The batches can be rebuilt from a pack byte for byte, and with them every hash of the chain. So
//! a pack stores only its last hash, and any head that was ever published still verifies.
//!
//! A `Packer` makes a `NewPack`, which the writer commits. A `PackRow` is a stored pack, and
//! opening it gives its `PackContents`.

use std::collections::HashMap;
use std::ops::{Range, RangeInclusive};

use rusqlite::{Connection, Row, params};
use serde::{Deserialize, Serialize};

use super::chain::{BatchRow, get_u64};
use super::checksum::checksum;
use super::compression::{Deflater, inflate, to_bytes};
use super::part::{self, NO_CHANNEL, PartKey, PartRow, READINGS_LEVEL};
use super::segment::Segment;
use super::{batch, summary};
use crate::model::{ChainLink, Name, Reading, WallTime};
use crate::store::Error;

/// How the readings lay in the batches, which the segments do not say. It is stored in postcard's
/// format, deflated.
#[derive(Debug, Default, Serialize, Deserialize)]
struct Manifest {
    channels: Vec<Name>,
    /// For each reading in order, the index of its channel in `channels`.
    order: Vec<u32>,
    batches: Vec<BatchOutline>,
}

/// What is needed to rebuild one batch, apart from its readings.
#[derive(Debug, Serialize, Deserialize)]
struct BatchOutline {
    count: u32,
    /// Its `age_s` minus that of the batch before it in the pack. For the first batch, its `age_s`.
    aged_s: i64,
    /// Its `first_ms` minus the time of its first reading.
    offset_ms: i64,
    /// Its original body. That is kept only if encoding its readings again would give other bytes.
    body: Option<Vec<u8>>,
}

/// A row of the table `packs`. It has the readings numbered after `after`, up to and including
/// `through`.
#[derive(Debug, Clone, PartialEq)]
pub struct PackRow {
    pub number: u64,
    pub after: u64,
    pub through: ChainLink,
    pub times: RangeInclusive<WallTime>,
    /// The `age_s` of its last batch.
    pub age_s: u64,
    /// About how many bytes it takes in the store, with its parts.
    pub bytes: u64,
    manifest: Vec<u8>,
    checksum: [u8; 8],
}

/// A pack that is not in the store yet.
#[derive(Debug)]
pub struct NewPack {
    pub row: PackRow,
    segments: Vec<PartRow>,
    summaries: Vec<PartRow>,
}

/// Builds a pack from consecutive batches.
#[derive(Default)]
pub struct Packer {
    manifest: Manifest,
    segments: Vec<Segment>,
    channel_indexes: HashMap<Name, u32>,
    after: Option<u64>,
    through: ChainLink,
    age_s: u64,
    has_reserved: bool,
}

impl Packer {
    pub fn readings(&self) -> u64 {
        self.manifest.order.len() as u64
    }

    pub fn channels(&self) -> u64 {
        self.segments.len() as u64
    }

    /// Reserves memory for a pack of this many readings. It does so once, when it has seen enough
    /// readings to estimate each channel's share.
    pub fn reserve_for(&mut self, readings: u64) {
        if self.readings() >= 8 * self.channels()
            && !std::mem::replace(&mut self.has_reserved, true)
        {
            let so_far = self.readings();
            let all = readings * 26 / 25;
            self.manifest.order.reserve_exact(all.saturating_sub(so_far) as usize);
            for segment in &mut self.segments {
                segment.make_room((segment.len() as u64 * all / so_far) as usize);
            }
        }
    }

    /// Whether the batch comes directly after the last one that was added.
    pub fn follows(&self, row: &BatchRow) -> bool {
        self.after.is_none() || row.after == self.through.seq
    }

    pub fn add(&mut self, row: BatchRow) -> Result<(), Error> {
        let mut usual = batch::BatchEncoder::default();
        let mut first = None;
        let before = self.readings();
        batch::visit(&row.body, row.first, None, |_, reading| {
            first.get_or_insert(reading.time);
            usual.push(&reading);
            self.push(reading);
        })?;
        let count = self.readings() - before;
        let Some(first) = first.filter(|_| count == row.last.wrapping_sub(row.after)) else {
            return Err(row.altered());
        };
        self.manifest.batches.push(BatchOutline {
            count: count as u32,
            aged_s: row.age_s.wrapping_sub(self.age_s) as i64,
            offset_ms: row.first.0 - first.0,
            body: (usual.finish().0 != row.body).then_some(row.body),
        });
        self.after.get_or_insert(row.after);
        self.through = ChainLink { seq: row.last, hash: row.hash };
        self.age_s = row.age_s;
        Ok(())
    }

    fn push(&mut self, reading: Reading) {
        let index = self.channel_indexes.get(&reading.channel).copied().unwrap_or_else(|| {
            self.manifest.channels.push(reading.channel.clone());
            self.channel_indexes.insert(reading.channel.clone(), self.segments.len() as u32);
            self.segments.push(Segment::default());
            self.segments.len() as u32 - 1
        });
        self.manifest.order.push(index);
        self.segments[index as usize].push(reading);
    }

    /// Makes the pack. `previous` is the hash before its first batch. Returns `None` unless the
    /// pack unpacks to the same chain.
    pub fn finish(self, previous: [u8; 32], deflater: &mut Deflater) -> Option<NewPack> {
        let manifest = deflater.deflate([&to_bytes(&self.manifest)]);
        let times = || self.segments.iter().flat_map(Segment::times);
        let mut row = PackRow {
            number: 0,
            after: self.after?,
            through: self.through,
            times: times().min()?..=times().max()?,
            age_s: self.age_s,
            bytes: 0,
            manifest,
            checksum: [0; 8],
        };
        drop(self.manifest);
        // The check has two steps, so that the segments are in memory only once. First the chain is
        // rebuilt from the segments. Then each segment is encoded, decoded and compared.
        let mut columns = self.segments.into_iter();
        let contents = PackContents::with(&row, |_| Ok(columns.next())).ok()?;
        contents.rebuild(&row, previous, |_| Ok(())).ok()?;
        let parts = |(channel, segment): (Name, Option<Segment>)| {
            let mut segment = segment?;
            let summary = PartRow::summary(&channel, &summary::of_segment(&segment, &channel));
            let times = segment.times().min()?..=segment.times().max()?;
            let body = segment.encode(deflater);
            let is_same = Segment::decode(&body)?.is_same(&segment);
            is_same.then_some((PartRow { channel, times, body }, summary))
        };
        let each = contents.manifest.channels.into_iter().zip(contents.segments);
        let (segments, summaries): (Vec<_>, Vec<_>) = each.map(parts).collect::<Option<_>>()?;
        let summaries = complete_level(summaries);
        row.bytes = size(&row, segments.iter().chain(&summaries));
        Some(NewPack { row, segments, summaries })
    }
}

/// Estimates the bytes that a pack takes, with its rows' other columns, their index entries, and a
/// share of the higher summaries. The result is stored and verified, so this formula is part of the
/// format.
pub fn size<'a>(row: &PackRow, parts: impl Iterator<Item = &'a PartRow>) -> u64 {
    let bodies: usize = parts.map(|part| part.body.len() + 100).sum();
    (row.manifest.len() + 200 + bodies + bodies / 12) as u64
}

impl NewPack {
    /// Inserts the pack and deletes its batches. Returns false and changes nothing if some of the
    /// batches are gone.
    pub fn replace_batches(&self, connection: &Connection) -> Result<bool, Error> {
        let after = self.row.after as i64;
        let last = self.row.through.seq as i64;
        let present = "SELECT sum(last_seq - after_seq) = ?2 - ?1 AND max(last_seq = ?2 AND hash = ?3) FROM batches WHERE last_seq > ?1 AND last_seq <= ?2";
        let is_present: Option<bool> =
            connection.query_row(present, params![after, last, self.row.through.hash], |row| {
                row.get(0)
            })?;
        if is_present != Some(true) {
            return Ok(false);
        }
        connection
            .execute("DELETE FROM batches WHERE last_seq > ? AND last_seq <= ?", [after, last])?;
        let next =
            connection.query_row("SELECT coalesce(max(number) + 1, 0) FROM packs", [], |row| {
                get_u64(row, 0)
            })?;
        let row = PackRow { number: next, ..self.row.clone() };
        let [number, after, last, first_ms, last_ms, age_s, bytes] = row.numbers();
        connection.execute(
            "INSERT INTO packs VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            params![
                number,
                after,
                last,
                first_ms,
                last_ms,
                age_s,
                bytes,
                row.through.hash,
                row.sum(),
                row.manifest
            ],
        )?;
        for (level, parts) in [(READINGS_LEVEL, &self.segments), (1, &self.summaries)] {
            for part in parts {
                part.insert(connection, PartKey { level, number: next })?;
            }
        }
        for key in part::ending_with(next) {
            let parts = part::from_children(connection, key)?.unwrap_or_default();
            for part in &parts {
                part.insert(connection, key)?;
            }
        }
        Ok(true)
    }
}

impl PackRow {
    pub fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self {
            number: get_u64(row, 0)?,
            after: get_u64(row, 1)?,
            through: ChainLink { seq: get_u64(row, 2)?, hash: row.get(7)? },
            times: WallTime(row.get(3)?)..=WallTime(row.get(4)?),
            age_s: get_u64(row, 5)?,
            bytes: get_u64(row, 6)?,
            checksum: row.get(8)?,
            manifest: row.get(9)?,
        })
    }

    fn numbers(&self) -> [i64; 7] {
        let [number, after, last, age_s, bytes] =
            [self.number, self.after, self.through.seq, self.age_s, self.bytes].map(|it| it as i64);
        [number, after, last, self.times.start().0, self.times.end().0, age_s, bytes]
    }

    fn sum(&self) -> [u8; 8] {
        checksum(&[
            self.numbers().map(i64::to_le_bytes).as_flattened(),
            &self.through.hash,
            &self.manifest,
        ])
    }

    pub fn check(&self) -> Result<(), Error> {
        if self.sum() == self.checksum { Ok(()) } else { Err(self.altered()) }
    }

    pub fn part_key(&self, level: u32) -> PartKey {
        PartKey { level, number: self.number }
    }

    /// Decodes the segment of one channel, or of all channels.
    pub fn open(
        &self,
        connection: &Connection,
        channel: Option<&str>,
    ) -> Result<PackContents, Error> {
        let (contents, damage) = self.open_intact(connection, channel)?;
        damage.map_or(Ok(contents), Err)
    }

    /// Like [`Self::open`], but leaves out a damaged channel, and returns its error beside the
    /// intact ones.
    pub fn open_intact(
        &self,
        connection: &Connection,
        only: Option<&str>,
    ) -> Result<(PackContents, Option<Error>), Error> {
        self.check()?;
        let key = self.part_key(READINGS_LEVEL);
        let mut damage = None;
        let load = |channel: &Name| {
            PartRow::load(connection, key, channel)?.ok_or_else(|| self.altered())?.segment(key)
        };
        let contents = PackContents::with(self, |channel| {
            match only.is_none_or(|only| *only == **channel).then(|| load(channel)) {
                Some(Err(error @ Error::Damaged(_))) => {
                    damage = Some(error);
                    Ok(None)
                }
                other => other.transpose(),
            }
        })?;
        Ok((contents, damage))
    }

    pub fn altered(&self) -> Error {
        let first = self.after.wrapping_add(1);
        let last = self.through.seq;
        let time = self.times.start();
        Error::Damaged(format!("readings {first} to {last} (from {time}) were altered"))
    }
}

/// A pack's manifest and its decoded segments.
#[derive(Debug)]
pub struct PackContents {
    after: u64,
    manifest: Manifest,
    /// In the order of the manifest's channels; `None` for those that were not asked for.
    segments: Vec<Option<Segment>>,
}

/// Orders batches by their time, and then by their numbers.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct BatchKey {
    pub first_ms: i64,
    pub last_seq: u64,
}

/// Where a reading is in a pack: in which channel's segment, and in which row there.
pub struct ReadingAddress {
    pub seq: u64,
    pub batch: BatchKey,
    channel: usize,
    row: usize,
}

impl PackContents {
    pub fn of(row: &PackRow, parts: &[PartRow]) -> Result<Self, Error> {
        let by_name: HashMap<_, _> = parts.iter().map(|part| (&part.channel, part)).collect();
        Self::with(row, |name| {
            by_name
                .get(name)
                .ok_or_else(|| row.altered())?
                .segment(row.part_key(READINGS_LEVEL))
                .map(Some)
        })
    }

    fn with(
        row: &PackRow,
        mut load: impl FnMut(&Name) -> Result<Option<Segment>, Error>,
    ) -> Result<Self, Error> {
        let manifest: Option<Manifest> =
            inflate(&row.manifest).and_then(|bytes| postcard::from_bytes(&bytes).ok());
        let manifest = manifest.ok_or_else(|| row.altered())?;
        let mut counts = vec![0; manifest.channels.len()];
        for &channel in &manifest.order {
            *counts.get_mut(channel as usize).ok_or_else(|| row.altered())? += 1;
        }
        let segment = |(channel, count): (&Name, usize)| match load(channel)? {
            Some(segment) if segment.len() != count => Err(row.altered()),
            other => Ok(other),
        };
        let segments =
            manifest.channels.iter().zip(counts).map(segment).collect::<Result<_, _>>()?;
        let in_batches: u64 = manifest.batches.iter().map(|batch| u64::from(batch.count)).sum();
        if [in_batches, row.through.seq.wrapping_sub(row.after)] != [manifest.order.len() as u64; 2]
        {
            return Err(row.altered());
        }
        Ok(Self { after: row.after, manifest, segments })
    }

    /// Lists the readings of the decoded channels, in the order of their numbers. If only one
    /// channel is decoded, a batch's time is taken from that channel's first reading in it.
    pub fn addresses(&self) -> impl Iterator<Item = ReadingAddress> {
        self.batches().flatten()
    }

    fn batches(&self) -> impl Iterator<Item = Vec<ReadingAddress>> {
        let mut rows = vec![0; self.segments.len()];
        let mut order = self.manifest.order.iter();
        let mut seq = self.after;
        self.manifest.batches.iter().map(move |outline| {
            let mut own = Vec::new();
            let mut first = None;
            let last = seq + u64::from(outline.count);
            for &channel in order.by_ref().take(outline.count as usize) {
                let channel = channel as usize;
                let row = rows[channel];
                rows[channel] += 1;
                seq += 1;
                if let Some(segment) = &self.segments[channel] {
                    let first =
                        *first.get_or_insert(segment.time(row).0.wrapping_add(outline.offset_ms));
                    own.push(ReadingAddress {
                        seq,
                        batch: BatchKey { first_ms: first, last_seq: last },
                        channel,
                        row,
                    });
                }
            }
            own
        })
    }

    pub fn reading(&self, address: &ReadingAddress) -> Option<Reading> {
        let channel = &self.manifest.channels[address.channel];
        Some(self.segments[address.channel].as_ref()?.reading(address.row, channel))
    }

    pub fn numbered(&self, numbers: &Range<u64>) -> impl Iterator<Item = (u64, Reading)> {
        let wanted = self.addresses().filter(|address| numbers.contains(&address.seq));
        wanted.filter_map(|address| Some((address.seq, self.reading(&address)?)))
    }

    /// Rebuilds the batches and their hashes, starting from the hash `previous`. It passes each
    /// link to `on_link`, and fails unless the last link is the one that the pack has stored.
    pub fn rebuild(
        &self,
        row: &PackRow,
        previous: [u8; 32],
        mut on_link: impl FnMut(ChainLink) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut link = ChainLink { seq: row.after, hash: previous };
        let mut age_s = 0u64;
        for (outline, own) in self.manifest.batches.iter().zip(self.batches()) {
            let BatchKey { first_ms, last_seq: last } =
                own.first().ok_or_else(|| row.altered())?.batch;
            let readings = || own.iter().filter_map(|address| self.reading(address));
            let first = WallTime(first_ms);
            let (usual, count) = batch::encode(readings());
            let is_same = match &outline.body {
                Some(body) => batch::decode(body, first, None)?
                    .into_iter()
                    .map(|(_, reading)| reading)
                    .eq(readings()),
                None => count == own.len(),
            };
            if !is_same {
                return Err(row.altered());
            }
            age_s = age_s.wrapping_add(outline.aged_s as u64);
            let body = outline.body.clone().unwrap_or(usual);
            let batch = BatchRow { last, after: link.seq, first, age_s, hash: [0; 32], body };
            link = ChainLink { seq: last, hash: batch.digest(&link.hash) };
            if last < row.through.seq {
                on_link(link)?;
            }
        }
        let times = || self.segments.iter().flatten().flat_map(Segment::times);
        let matches_row = (link, age_s) == (row.through, row.age_s)
            && times().min().zip(times().max()) == Some(row.times.clone().into_inner());
        if matches_row { on_link(link) } else { Err(row.altered()) }
    }

    /// Works out the summaries of level 1, in the order of their channels' names.
    pub fn summaries(&self) -> Vec<PartRow> {
        let each = self.manifest.channels.iter().zip(&self.segments);
        let summary = |(channel, segment): (&Name, &Option<Segment>)| {
            Some(PartRow::summary(channel, &summary::of_segment(segment.as_ref()?, channel)))
        };
        complete_level(each.filter_map(summary).collect())
    }
}

/// Sorts the summaries, and adds the row without a channel that marks them as complete.
fn complete_level(mut summaries: Vec<PartRow>) -> Vec<PartRow> {
    summaries.push(PartRow::summary(NO_CHANNEL, &[]));
    summaries.sort_unstable_by(|a, b| a.channel.cmp(&b.channel));
    summaries
}
