//! Copies each finished cycle's readings into archives, if the site has set `cycle_retention`.
//!
//! The maintenance thread makes one archive at a time, oldest cycle first, and the writer stores it. A
//! long cycle gets several. Until a cycle has them all, `retention` spares its readings.

use std::collections::BTreeMap;
use std::ops::Range;

use rusqlite::{Connection, OptionalExtension};

use crate::model::{ChainLink, EventKind, Name, Reading, Stamp, Timed};
use crate::store::format::archive::{ArchiveBuilder, ArchiveRow};
use crate::store::format::batch::MAX_SPAN_MS;
use crate::store::format::chain::get_u64;
use crate::store::format::ledger::Ledger;
use crate::store::query::cycles::{self, RecordedCycle};
use crate::store::query::reader::Reader;
use crate::store::{ANY_NUMBER, Error, Limits};

/// An archive is full at about this many readings. That bounds the memory that making it takes.
const MAX_READINGS: u64 = 24_000;
const READINGS_PER_PAGE: u64 = 2048;
/// A few readings from before the start give each channel a value at the start. A value is stale after
/// three intervals, so earlier ones are of no use.
const LEAD_IN_PER_CHANNEL: usize = 4;
/// One step passes over this many cycles whose readings are gone.
const MAX_SKIPPED_CYCLES: usize = 100;
/// While this many cycles wait for their archives, no reading expires.
const MAX_WAITING_CYCLES: usize = 50;

/// One step of archiving that is not in the store yet.
#[derive(Debug)]
pub struct NewArchive {
    /// After this step, the cycles up to this `cycle_end` event have all their archives.
    archived: u64,
    /// The archive, with its cycle's id and chamber.
    row: Option<(u64, Name, ArchiveRow)>,
}

/// Returns `None` if every finished cycle has its archives.
pub fn make_next(reader: &Reader, limits: Limits) -> Result<Option<NewArchive>, Error> {
    let before = Ledger::load(&reader.connection)?.unwrap_or_default().archived;
    // Archives are deleted whole, so a small store gets small ones.
    let max_readings = MAX_READINGS.min(limits.max_bytes / 1024);
    let mut archived = before;
    for _ in 0..MAX_SKIPPED_CYCLES {
        let Some(end) = reader.next_cycle_end(archived)? else { break };
        let EventKind::CycleEnd(cycle) = end.event.body else { break };
        let recorded = reader.locate_cycle(ChainLink { seq: end.seq, hash: end.hash }, *cycle)?;
        let numbers = reading_numbers(&reader.connection, &recorded)?;
        let row = copy_next(reader, &recorded, numbers.clone(), max_readings)?;
        if row.as_ref().is_none_or(|row| row.numbers.end >= numbers.end) {
            archived = end.seq;
        }
        if let Some(row) = row {
            let row = Some((recorded.cycle.id, recorded.cycle.channel, row));
            return Ok(Some(NewArchive { archived, row }));
        }
    }
    Ok((archived > before).then_some(NewArchive { archived, row: None }))
}

/// Returns the numbers among which a cycle's readings lie. Format 1 did not record them.
fn reading_numbers(connection: &Connection, recorded: &RecordedCycle) -> Result<Range<u64>, Error> {
    if recorded.readings.numbers != ANY_NUMBER {
        return Ok(recorded.readings.numbers.clone());
    }
    let sql = "SELECT coalesce(min(after_seq), 0), coalesce(max(last_seq), 0) FROM (
                   SELECT after_seq, last_seq FROM packs WHERE last_ms >= ?1 AND first_ms < ?2
                   UNION ALL SELECT after_seq, last_seq FROM batches WHERE first_ms >= ?1 AND first_ms < ?2)";
    let times = &recorded.readings.times;
    let numbers = |row: &rusqlite::Row<'_>| Ok(get_u64(row, 0)? + 1..get_u64(row, 1)? + 1);
    Ok(connection.query_row(
        sql,
        [times.start.0 - 2 * MAX_SPAN_MS, times.end.0 + MAX_SPAN_MS],
        numbers,
    )?)
}

/// Copies the next stretch of a cycle's readings. Returns `None` if none are left.
fn copy_next(
    reader: &Reader,
    recorded: &RecordedCycle,
    numbers: Range<u64>,
    max_readings: u64,
) -> Result<Option<ArchiveRow>, Error> {
    let sql = "SELECT coalesce(max(end_seq), 0) FROM archives WHERE cycle_seq = ?";
    let copied = reader.connection.query_row(sql, [recorded.seq as i64], |row| get_u64(row, 0))?;
    let first = numbers.start.max(copied);
    let channels = recorded.cycle.channel_names();
    let times = &recorded.readings.times;
    let mut builder = ArchiveBuilder::default();
    let mut lead_ins: BTreeMap<Name, Vec<(u64, Reading)>> = BTreeMap::new();
    let mut next = first;
    while next < numbers.end && builder.count < max_readings {
        let page;
        let page_size = READINGS_PER_PAGE.min(max_readings) as usize;
        (page, next) = reader.readings_numbered(next..numbers.end, page_size)?;
        for (number, reading) in page {
            // If the clock stepped during the cycle, times do not show where it ended.
            let is_after = reading.time >= times.end && recorded.steps.is_empty();
            if is_after || !channels.contains(&&reading.channel) {
                continue;
            }
            let is_lead_in =
                copied == 0 && reading.time < times.start && !builder.has(&reading.channel);
            let waiting = lead_ins.entry(reading.channel.clone()).or_default();
            waiting.push((number, reading));
            if !is_lead_in {
                waiting.drain(..).for_each(|(number, reading)| builder.push(number, reading));
            } else if waiting.len() > LEAD_IN_PER_CHANNEL {
                waiting.remove(0);
            }
        }
    }
    if builder.count > 0 {
        lead_ins
            .into_values()
            .flatten()
            .for_each(|(number, reading)| builder.push(number, reading));
    }
    builder.finish(recorded.seq, first..next)
}

impl NewArchive {
    pub fn insert(
        self,
        connection: &Connection,
        ledger: &mut Ledger,
        now: Stamp,
    ) -> Result<(), Error> {
        ledger.archived = ledger.archived.max(self.archived);
        let Some((id, channel, mut row)) = self.row else { return Ok(()) };
        // The store may have been replaced meanwhile, or the same stretch may have been copied twice.
        let is_wanted = "SELECT 1 FROM events WHERE seq = ?1
                         AND NOT EXISTS (SELECT 1 FROM archives WHERE cycle_seq = ?1 AND end_seq > ?2)";
        if connection
            .prepare(is_wanted)?
            .exists([row.cycle_seq as i64, row.numbers.start as i64])?
        {
            row.seq = ledger.heads.events.seq + 1;
            row.age_s = ledger.age_s;
            row.insert(connection)?;
            let event =
                EventKind::CycleArchive { id, channel, readings: row.count, archive: row.hash() };
            ledger.append_event(connection, &Timed::new(now, event))?;
        }
        Ok(())
    }
}

/// Returns the number of the first reading that a cycle may need which is running, or which waits for
/// its archives.
pub fn first_needed(
    connection: &Connection,
    ledger: &Ledger,
    running: &[u64],
) -> Result<u64, Error> {
    let sql = "SELECT body ->> 'id' FROM events WHERE seq IN (SELECT seq FROM events WHERE kind = 'cycle_end' AND +seq > ? LIMIT ?)";
    let mut ids: Vec<u64> = connection
        .prepare_cached(sql)?
        .query_map([ledger.archived as i64, MAX_WAITING_CYCLES as i64], |row| get_u64(row, 0))?
        .collect::<Result<_, _>>()?;
    if ids.len() == MAX_WAITING_CYCLES {
        return Ok(0);
    }
    ids.extend(running);
    let sql = "SELECT coalesce(body ->> 'after_reading', 0) FROM events WHERE +kind = 'cycle_start' AND body ->> 'id' = ? ORDER BY seq DESC LIMIT 1";
    let mut first = u64::MAX;
    for id in ids {
        let after = connection.query_row(sql, [id as i64], |row| get_u64(row, 0)).optional()?;
        first = first.min(after.unwrap_or(0).saturating_sub(cycles::LEAD_IN_READINGS));
    }
    Ok(first)
}
