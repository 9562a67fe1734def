//! An archive is a copy of one cycle's readings, or of a stretch of them. It outlasts `retention`.
//!
//! Each row of the table `archives` has a `cycle_archive` event with the same number. The event names
//! the row's hash, so the chain of events protects the row too. Archives are deleted oldest first, and
//! the anchors have the number of the last one that is gone.
//!
//! A body is in postcard's format: a deflated list of `ChannelIndex`, and a `Segment` for each.

use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};

use rusqlite::{Connection, OptionalExtension, Row, params};
use serde::{Deserialize, Serialize};

use super::chain::{self, EventRow, get_u64};
use super::compression::{Deflater, inflate, to_bytes};
use super::segment::Segment;
use crate::model::{EventKind, Name, Reading, WallTime};
use crate::store::Error;

#[derive(Debug, Clone)]
pub struct ArchiveRow {
    /// The number of its event.
    pub seq: u64,
    /// The number of its cycle's `cycle_end` event.
    pub cycle_seq: u64,
    /// It has all of the cycle's readings with these numbers.
    pub numbers: Range<u64>,
    pub times: RangeInclusive<WallTime>,
    /// The ledger's `age_s` when it was stored.
    pub age_s: u64,
    pub count: u64,
    body: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
struct ChannelIndex {
    channel: Name,
    /// Each reading's number minus the one before it. The first is counted from 0.
    steps: Vec<u64>,
}

#[derive(Default)]
struct ChannelReadings {
    numbers: Vec<u64>,
    segment: Segment,
}

/// Gathers the readings of an archive. Each channel's must come in order.
#[derive(Default)]
pub struct ArchiveBuilder {
    channels: BTreeMap<Name, ChannelReadings>,
    pub count: u64,
}

impl ArchiveBuilder {
    pub fn has(&self, channel: &Name) -> bool {
        self.channels.contains_key(channel)
    }

    pub fn push(&mut self, number: u64, reading: Reading) {
        let own = self.channels.entry(reading.channel.clone()).or_default();
        own.numbers.push(number);
        own.segment.push(reading);
        self.count += 1;
    }

    /// Returns `None` without readings. The writer gives the row its `seq` and its `age_s`.
    pub fn finish(self, cycle_seq: u64, numbers: Range<u64>) -> Result<Option<ArchiveRow>, Error> {
        let times = || self.channels.values().flat_map(|it| it.segment.times());
        let Some((first, last)) = times().min().zip(times().max()) else { return Ok(None) };
        let mut deflater = Deflater::new();
        let mut index = Vec::new();
        let mut segments = Vec::new();
        for (channel, ChannelReadings { numbers, mut segment }) in self.channels {
            let before = [0].iter().chain(&numbers);
            let steps = numbers.iter().zip(before).map(|(number, last)| number - last).collect();
            index.push(ChannelIndex { channel, steps });
            let encoded = segment.encode(&mut deflater);
            if !Segment::decode(&encoded).is_some_and(|decoded| decoded.is_same(&segment)) {
                let cause =
                    "a cycle's readings would not unpack as they were; this is a fault in peroxd";
                return Err(Error::Disk(cause.into()));
            }
            segments.push(encoded);
        }
        let body = to_bytes(&(deflater.deflate([&to_bytes(&index)]), segments));
        let times = first..=last;
        Ok(Some(ArchiveRow {
            seq: 0,
            cycle_seq,
            numbers,
            times,
            age_s: 0,
            count: self.count,
            body,
        }))
    }
}

impl ArchiveRow {
    fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self {
            seq: get_u64(row, 0)?,
            cycle_seq: get_u64(row, 1)?,
            numbers: get_u64(row, 2)?..get_u64(row, 3)?,
            times: WallTime(row.get(4)?)..=WallTime(row.get(5)?),
            age_s: get_u64(row, 6)?,
            count: get_u64(row, 7)?,
            body: row.get(8)?,
        })
    }

    /// Every column but the body, in the table's order.
    fn columns(&self) -> [i64; 8] {
        let Self { seq, cycle_seq, numbers, times, age_s, count, .. } = self;
        let [seq, cycle_seq, start, end, age_s, count] =
            [seq, cycle_seq, &numbers.start, &numbers.end, age_s, count].map(|&it| it as i64);
        [seq, cycle_seq, start, end, times.start().0, times.end().0, age_s, count]
    }

    pub fn hash(&self) -> String {
        hex::encode(chain::digest(&[0; 32], &self.columns(), &[&self.body]))
    }

    pub fn insert(&self, connection: &Connection) -> Result<(), Error> {
        let [seq, cycle_seq, start, end, first_ms, last_ms, age_s, count] = self.columns();
        connection.execute(
            "INSERT INTO archives VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            params![seq, cycle_seq, start, end, first_ms, last_ms, age_s, count, self.body],
        )?;
        Ok(())
    }

    /// Returns the row after checking it against its event, or `None` if it has been deleted on purpose.
    pub fn load(connection: &Connection, seq: u64) -> Result<Option<Self>, Error> {
        let mut rows = connection.prepare_cached("SELECT * FROM archives WHERE seq = ?")?;
        let Some(row) = rows.query_row([seq as i64], Self::read).optional()? else {
            let is_deleted = seq <= chain::anchors(connection)?.archives;
            return if is_deleted { Ok(None) } else { Err(altered(seq)) };
        };
        let mut events = connection.prepare_cached("SELECT * FROM events WHERE seq = ?")?;
        let event = events.query_row([seq as i64], EventRow::read).optional()?;
        match chain::verified_event(connection, &event.ok_or_else(|| altered(seq))?)?.body {
            EventKind::CycleArchive { archive, .. } if archive == row.hash() => Ok(Some(row)),
            _ => Err(altered(seq)),
        }
    }

    /// Visits the readings with their numbers, in order.
    pub fn visit(&self, mut visit: impl FnMut(u64, Reading)) -> Result<(), Error> {
        let channels = decode(&self.body).ok_or_else(|| altered(self.seq))?;
        let mut order = Vec::new();
        for (channel, (index, _)) in channels.iter().enumerate() {
            let mut number = 0;
            for (row, step) in index.steps.iter().enumerate() {
                number += step;
                order.push((number, channel, row));
            }
        }
        order.sort_unstable();
        for (number, channel, row) in order {
            let (index, segment) = &channels[channel];
            visit(number, segment.reading(row, &index.channel));
        }
        Ok(())
    }
}

fn decode(body: &[u8]) -> Option<Vec<(ChannelIndex, Segment)>> {
    let (index, segments): (&[u8], Vec<&[u8]>) = postcard::from_bytes(body).ok()?;
    let index: Vec<ChannelIndex> = postcard::from_bytes(&inflate(index)?).ok()?;
    let with_segment = |(index, body): (ChannelIndex, &[u8])| {
        let segment = Segment::decode(body).filter(|it| it.len() == index.steps.len())?;
        Some((index, segment))
    };
    index.into_iter().zip(segments).map(with_segment).collect()
}

fn altered(seq: u64) -> Error {
    Error::Damaged(format!("the cycle's readings that event {seq} names are altered or missing"))
}
