//! Finds readings by number, for the outputs, or by time, for exports and charts.
//!
//! Old readings are in packs and new ones are in batches, and the queries read both. A scan by time
//! takes many short snapshots. Batches may be packed between two snapshots, so the scan keeps a
//! cursor, and neither misses nor repeats a reading.

use std::ops::{ControlFlow, Range};

use rusqlite::{OptionalExtension, params};

use super::reader::Reader;
use crate::lock;
use crate::model::{ChainLink, Reading, WallTime};
use crate::store::Error;
use crate::store::format::batch;
use crate::store::format::chain::{BatchRow, get_u64, hash_at};
use crate::store::format::pack::{BatchKey, PackRow};

/// How many batches a scan reads before it takes a new snapshot.
const BATCHES_PER_SNAPSHOT: i64 = 16;
/// One for each of the two outputs that deliver readings.
const MAX_OPEN_PACKS: usize = 2;
pub const ANY_NUMBER: Range<u64> = 0..i64::MAX as u64;

/// Selects the readings whose time and number are both in range. After the clock has stepped back,
/// two readings can have the same time, and only the number tells them apart.
#[derive(Debug, Clone)]
pub struct Selection {
    pub times: Range<WallTime>,
    pub numbers: Range<u64>,
}

impl From<Range<WallTime>> for Selection {
    fn from(times: Range<WallTime>) -> Self {
        Self { times, numbers: ANY_NUMBER }
    }
}

impl Selection {
    fn has(&self, seq: u64, reading: &Reading) -> bool {
        self.numbers.contains(&seq) && self.times.contains(&reading.time)
    }
}

/// The link of the last batch that was checked. The next batch usually follows it, which saves a
/// lookup.
pub(in crate::store) type LastChecked = Option<ChainLink>;

impl Reader {
    /// The time of the oldest reading, or nearly.
    pub fn earliest(&self) -> Result<Option<WallTime>, Error> {
        let sql = "SELECT min(time) FROM (SELECT min(first_ms) AS time FROM batches UNION ALL SELECT min(first_ms) FROM packs)";
        Ok(self.connection.query_row(sql, [], |row| row.get::<_, Option<i64>>(0))?.map(WallTime))
    }

    /// The number of the last reading that is packed. Every batch comes after it.
    pub(in crate::store) fn packed_through(&self) -> Result<u64, Error> {
        let mut statement =
            self.connection.prepare_cached("SELECT coalesce(max(last_seq), 0) FROM packs")?;
        Ok(statement.query_row([], |row| get_u64(row, 0))?)
    }

    /// Returns the first `limit` stored readings among `numbers`, and the number to go on from.
    pub fn readings_numbered(
        &self,
        numbers: Range<u64>,
        limit: usize,
    ) -> Result<(Vec<(u64, Reading)>, u64), Error> {
        let _snapshot = self.connection.unchecked_transaction()?;
        let mut readings = Vec::new();
        let mut next = numbers.start;
        while readings.len() <= limit && next < numbers.end {
            let Some(after) =
                self.next_numbered(next..numbers.end, limit + 1, false, &mut readings)?
            else {
                break;
            };
            next = after;
        }
        let end = readings.get(limit).map_or(numbers.end, |(seq, _)| *seq);
        readings.truncate(limit);
        Ok((readings, end))
    }

    /// Adds to `readings`, until it has `limit`, from the first pack or batch that reaches
    /// `numbers`. Returns the number after that pack or batch. With `allow_partial`, a damaged pack
    /// still gives its intact channels.
    pub(in crate::store) fn next_numbered(
        &self,
        numbers: Range<u64>,
        limit: usize,
        allow_partial: bool,
        readings: &mut Vec<(u64, Reading)>,
    ) -> Result<Option<u64>, Error> {
        let start = [numbers.start as i64];
        let marked = |(number, reading)| (number, self.marked(number, reading));
        let room = limit.saturating_sub(readings.len());
        let mut packs = self
            .connection
            .prepare_cached("SELECT * FROM packs WHERE last_seq >= ? ORDER BY last_seq LIMIT 1")?;
        if let Some(row) = packs.query_row(start, PackRow::read).optional()? {
            let known = lock(&self.open_packs).extract_if(.., |(open, _)| *open == row).next();
            let (contents, damage) = match known {
                Some((_, contents)) => (contents, None),
                None => row.open_intact(&self.connection, None)?,
            };
            let is_whole = damage.is_none();
            let after = row.through.seq + 1;
            if let Some(error) = damage
                && !allow_partial
            {
                return Err(error);
            }
            readings.extend(contents.numbered(&numbers).take(room).map(marked));
            if is_whole && readings.last().is_some_and(|(seq, _)| *seq < row.through.seq) {
                let mut open = lock(&self.open_packs);
                open.truncate(MAX_OPEN_PACKS - 1);
                open.insert(0, (row, contents));
            }
            return Ok(Some(after));
        }
        let mut batches = self.connection.prepare_cached(
            "SELECT * FROM batches WHERE last_seq >= ? ORDER BY last_seq LIMIT 1",
        )?;
        let Some(row) = batches.query_row(start, BatchRow::read).optional()? else {
            return Ok(None);
        };
        self.check_batch(&row, &mut None)?;
        let all = batch::decode(&row.body, row.first, None)?.into_iter();
        let numbered = all.map(|(index, reading)| (row.after + 1 + index, reading));
        readings.extend(numbered.filter(|(seq, _)| numbers.contains(seq)).take(room).map(marked));
        Ok(Some(row.last + 1))
    }

    /// Visits the readings in the order of their batches' times. A batch or a pack that fails its
    /// check is passed as an error, for the visitor to stop or go on.
    pub fn readings_in(
        &self,
        selection: &Selection,
        channel: Option<&str>,
        mut visit: impl FnMut(Result<Reading, Error>) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        let sql = "SELECT * FROM batches INDEXED BY batches_by_time WHERE (first_ms, last_seq) > (?1, ?2) AND first_ms >= ?1 AND first_ms < ?3
                   AND last_seq >= ?4 AND after_seq < ?5 ORDER BY first_ms, last_seq LIMIT ?6";
        let Selection { times, numbers } = selection;
        let mut cursor = None;
        let mut last_checked = None;
        let mut packed = numbers.start.saturating_sub(1);
        loop {
            self.check_deadline()?;
            let snapshot = self.connection.unchecked_transaction()?;
            // Batches that are still to be visited can be packed between two pages.
            let through = self.packed_through()?;
            if through > packed {
                let packs = self.packs_in(selection, std::mem::replace(&mut packed, through))?;
                drop(snapshot);
                for number in packs {
                    if self.visit_pack(number, selection, channel, cursor, &mut visit)?.is_break() {
                        return Ok(());
                    }
                }
                continue;
            }
            let first_ms = times.start.0 - batch::MAX_SPAN_MS;
            let after = cursor.unwrap_or(BatchKey { first_ms, last_seq: 0 });
            let arguments = params![
                after.first_ms,
                after.last_seq as i64,
                times.end.0 + batch::MAX_SPAN_MS,
                numbers.start as i64,
                numbers.end as i64,
                BATCHES_PER_SNAPSHOT
            ];
            let mut statement = self.connection.prepare_cached(sql)?;
            let rows: Vec<BatchRow> =
                statement.query_map(arguments, BatchRow::read)?.collect::<Result<_, _>>()?;
            let Some(last) = rows.last() else { return Ok(()) };
            cursor = Some(BatchKey { first_ms: last.first.0, last_seq: last.last });
            let checked: Vec<_> = rows
                .iter()
                .map(|row| self.check_batch(row, &mut last_checked).map(|_| row))
                .collect();
            drop(snapshot);
            for row in checked {
                let decoded = row
                    .and_then(|row| Ok((row.after, batch::decode(&row.body, row.first, channel)?)));
                let flow = match decoded {
                    Ok((after, readings)) => readings
                        .into_iter()
                        .filter(|(index, reading)| selection.has(after + 1 + index, reading))
                        .try_for_each(|(index, it)| visit(Ok(self.marked(after + 1 + index, it)))),
                    Err(error) => visit(Err(error)),
                };
                if flow.is_break() {
                    return Ok(());
                }
            }
        }
    }

    /// Lists the packs that overlap the selection and have readings after number `after`, by time.
    fn packs_in(
        &self,
        Selection { times, numbers }: &Selection,
        after: u64,
    ) -> Result<Vec<u64>, Error> {
        let sql = "SELECT number FROM packs INDEXED BY packs_by_time WHERE first_ms < ? AND last_ms >= ? AND last_seq > ? AND after_seq < ? ORDER BY first_ms";
        let mut statement = self.connection.prepare_cached(sql)?;
        let rows = statement
            .query_map([times.end.0, times.start.0, after as i64, numbers.end as i64], |row| {
                get_u64(row, 0)
            })?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    pub(super) fn pack(&self, number: u64) -> Result<Option<PackRow>, Error> {
        let mut statement =
            self.connection.prepare_cached("SELECT * FROM packs WHERE number = ?")?;
        Ok(statement.query_row([number as i64], PackRow::read).optional()?)
    }

    /// Visits a pack's readings. It leaves out the batches up to `cursor`, which were visited
    /// before they were packed.
    fn visit_pack(
        &self,
        number: u64,
        selection: &Selection,
        channel: Option<&str>,
        cursor: Option<BatchKey>,
        visit: &mut impl FnMut(Result<Reading, Error>) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>, Error> {
        self.check_deadline()?;
        let snapshot = self.connection.unchecked_transaction()?;
        let Some(row) = self.pack(number)? else { return Ok(ControlFlow::Continue(())) };
        let opened = row.open_intact(&self.connection, channel.filter(|_| cursor.is_none()));
        drop(snapshot);
        let (contents, damage) = match opened {
            Ok(opened) => opened,
            Err(error) => return Ok(visit(Err(error))),
        };
        if damage.is_some_and(|error| visit(Err(error)).is_break()) {
            return Ok(ControlFlow::Break(()));
        }
        let mut addresses: Vec<_> =
            contents.addresses().filter(|address| Some(address.batch) > cursor).collect();
        addresses.sort_by_key(|address| address.batch);
        let readings = addresses.iter().filter_map(|it| {
            let reading = contents.reading(it).filter(|reading| selection.has(it.seq, reading))?;
            Some(self.marked(it.seq, reading))
        });
        Ok(readings
            .filter(|it| channel.is_none_or(|name| *it.channel == *name))
            .try_for_each(|it| visit(Ok(it))))
    }

    /// Checks the batch against its hash, and returns the hash before it.
    pub(in crate::store) fn check_batch(
        &self,
        row: &BatchRow,
        last_checked: &mut LastChecked,
    ) -> Result<[u8; 32], Error> {
        let sql = "SELECT hash FROM batches WHERE last_seq = ?1 UNION ALL SELECT hash FROM packs WHERE last_seq = ?1";
        let previous = match last_checked.replace(ChainLink { seq: row.last, hash: row.hash }) {
            Some(ChainLink { seq, hash }) if seq == row.after => Some(hash),
            _ => hash_at(&self.connection, sql, row.after, |it| {
                it.readings.iter().map(|hole| hole.through).collect()
            })?,
        };
        previous.filter(|previous| row.digest(previous) == row.hash).ok_or_else(|| row.altered())
    }
}
