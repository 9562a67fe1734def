//! Fills a `History` from the store, with the coarsest summaries that are fine enough for its
//! slices.
//!
//! It walks down the tree of summaries that `format/part.rs` describes. It uses a summary if each
//! of its nodes that overlaps the range lies wholly in the range, and is no longer than a slice.
//! Otherwise it goes down a level, and at the bottom it reads the pack's readings. Then it reads
//! the batches that are not packed yet. So a chart of 90 days takes about as long as one of an
//! hour.

use std::ops::{ControlFlow, Range};

use rusqlite::OptionalExtension;

use super::history::History;
use super::reader::Reader;
use super::readings::{ANY_NUMBER, Selection};
use crate::model::{FieldSet, Reading};
use crate::store::Error;
use crate::store::format::chain::get_u64;
use crate::store::format::part::{NO_CHANNEL, PartKey, PartRow, READINGS_LEVEL, SUMMARY_LEVELS};

struct SummaryWalk<'a> {
    reader: &'a Reader,
    channel: &'a str,
    numbers: &'a Range<u64>,
    /// The packs that may have some of the `numbers`.
    touched: Range<u64>,
    /// The packs whose readings are all among the `numbers`. Only their summaries can be used.
    inside: Range<u64>,
    history: &'a mut History,
}

impl History {
    pub fn read(
        reader: &Reader,
        channel: &str,
        selection: impl Into<Selection>,
        fields: FieldSet,
        slices: u32,
    ) -> Result<Self, Error> {
        let Selection { times, numbers } = selection.into();
        Self::new(times, fields, slices).filled(reader, channel, &numbers, &[])
    }

    /// Fills the history from the store, and then from `waiting`. Those readings were still queued
    /// when the query began. Any that have been committed since are not added twice.
    pub fn filled(
        mut self,
        reader: &Reader,
        channel: &str,
        numbers: &Range<u64>,
        waiting: &[Reading],
    ) -> Result<Self, Error> {
        fill(&mut self, reader, channel, numbers)?;
        for reading in waiting {
            if self.times.contains(&reading.time) && Some(reading.time) > self.last_time() {
                self.add(reading);
            }
        }
        self.finish();
        Ok(self)
    }
}

fn fill(
    history: &mut History,
    reader: &Reader,
    channel: &str,
    numbers: &Range<u64>,
) -> Result<(), Error> {
    let snapshot = reader.connection.unchecked_transaction()?;
    let count = reader.connection.query_row(
        "SELECT coalesce(max(number) + 1, 0) FROM packs",
        [],
        |row| get_u64(row, 0),
    )?;
    let holding = |seq: u64| {
        let sql = "SELECT number FROM packs WHERE last_seq >= ? ORDER BY last_seq LIMIT 1";
        reader
            .connection
            .query_row(sql, [seq as i64], |row| get_u64(row, 0))
            .optional()
            .map(|it| it.unwrap_or(count))
    };
    let first = holding(numbers.start)?;
    let last = holding(numbers.end)?;
    let inside = if *numbers == ANY_NUMBER { 0..count } else { first + 1..last };
    let top = SUMMARY_LEVELS
        .map(|level| PartKey { level, number: 0 })
        .find(|top| top.packs().end >= count);
    let mut walk =
        SummaryWalk { reader, channel, numbers, touched: first..last + 1, inside, history };
    if let Some(top) = top {
        walk.visit(top)?;
    }
    let unpacked = numbers.start.max(reader.packed_through()? + 1)..numbers.end;
    drop(snapshot);
    let selection = Selection { times: history.times.clone(), numbers: unpacked };
    let mut failure = None;
    reader.readings_in(&selection, Some(channel), |reading| {
        failure = reading.map(|reading| history.add(&reading)).err();
        if failure.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })?;
    failure.map_or(Ok(()), Err)
}

impl SummaryWalk<'_> {
    fn visit(&mut self, key: PartKey) -> Result<(), Error> {
        self.reader.check_deadline()?;
        let connection = &self.reader.connection;
        let packs = key.packs();
        if packs.start >= self.touched.end || packs.end <= self.touched.start {
            return Ok(());
        }
        match PartRow::load(connection, key, self.channel)?.filter(|_| self.channel != NO_CHANNEL) {
            Some(part) if !self.history.overlaps(&part.times) => return Ok(()),
            Some(part) if self.inside.start <= packs.start && packs.end <= self.inside.end => {
                let mut nodes = part.nodes(key)?;
                nodes.retain(|node| self.history.overlaps(&node.times()));
                if nodes.iter().all(|node| self.history.can_use(node)) {
                    for node in &nodes {
                        self.history.add_node(node);
                    }
                    return Ok(());
                }
            }
            Some(_) => {}
            // The summaries under this key are complete, so the channel has no readings there.
            None if PartRow::load(connection, key, NO_CHANNEL)?.is_some() => return Ok(()),
            None if !self.has_any(&packs)? => return Ok(()),
            None => {}
        }
        if key.level == 1 {
            self.read(key.number)
        } else {
            key.children().try_for_each(|it| self.visit(it))
        }
    }

    fn has_any(&self, packs: &Range<u64>) -> Result<bool, Error> {
        let mut statement = self
            .reader
            .connection
            .prepare_cached("SELECT 1 FROM packs WHERE number >= ? AND number < ?")?;
        Ok(statement.exists([packs.start as i64, packs.end as i64])?)
    }

    fn read(&mut self, pack: u64) -> Result<(), Error> {
        let connection = &self.reader.connection;
        let key = PartKey { level: READINGS_LEVEL, number: pack };
        let times = self.history.times.clone();
        match PartRow::load(connection, key, self.channel)?.filter(|_| self.inside.contains(&pack))
        {
            // The segment alone is enough here. Reading the pack's manifest would take longer than
            // reading the segment.
            Some(part) => {
                let segment = part.segment(key)?;
                for row in (0..segment.len()).filter(|&row| times.contains(&segment.time(row))) {
                    self.history.add(&segment.reading(row, &part.channel));
                }
            }
            None => {
                let Some(row) = self.reader.pack(pack)? else { return Ok(()) };
                let contents = row.open(connection, Some(self.channel))?;
                for (_, reading) in contents.numbered(self.numbers) {
                    if times.contains(&reading.time) {
                        self.history.add(&reading);
                    }
                }
            }
        }
        Ok(())
    }
}
