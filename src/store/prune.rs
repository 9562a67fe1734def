//! Deletes what retention and the size cap no longer allow, and puts each deletion on record.

use std::ops::Range;

use rangemap::RangeSet;
use rusqlite::{Connection, params};

use super::chain::{self, EventRow, Ledger, number};
use super::schema::PAGE_BYTES;
use super::{Error, Limits, Output, SavedState, part, reserve, standing};
use crate::model::{Anchors, ChainLink, EventKind, Hole, Stamp, Timed};

/// The most that one transaction deletes, so that commits never wait long.
const LARGEST_BITE: u64 = 8 << 20;
const LEAST_SLACK: u64 = 512 << 10;
/// A row's columns and index entry.
const ROW_BYTES: u64 = 80;

/// The share of the cap that the write-ahead log gets before it is folded into the file.
fn log_bytes(limits: Limits) -> u64 {
    (limits.max_bytes / 16).min(4 << 20)
}

/// What the main file may take. The rest is for the log, which overshoots by a commit, its index, and the reserve.
fn file_bytes(limits: Limits) -> u64 {
    limits.max_bytes - 4 * log_bytes(limits) - reserve::size_for(limits)
}

fn bite(limits: Limits) -> u64 {
    (limits.max_bytes / 20).min(LARGEST_BITE)
}

pub fn bound_log(connection: &Connection, limits: Limits) -> Result<(), Error> {
    let (bytes, pages) = (log_bytes(limits), log_bytes(limits) / PAGE_BYTES);
    Ok(connection.execute_batch(&format!(
        "PRAGMA journal_size_limit = {bytes}; PRAGMA wal_autocheckpoint = {pages};"
    ))?)
}

/// The main file's size, and how much of that is in use.
pub struct Usage {
    pub size: u64,
    used: u64,
}

/// Why something must be deleted.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Need {
    Retention,
    Cap,
    /// Deleting needs room in the log too, so it cannot wait until the disk is full.
    Disk,
}

/// Gives some free pages back to the disk, if the file is over its share of the cap, or
/// has many more than the next batches will take up.
pub fn shrink(connection: &Connection, limits: Limits) -> Result<Usage, Error> {
    let pages = |pragma| connection.prepare_cached(pragma)?.query_row([], |row| number(row, 0));
    let (all, free) = (pages("PRAGMA page_count")?, pages("PRAGMA freelist_count")?);
    let is_slack = free * PAGE_BYTES > (all * PAGE_BYTES / 8).max(LEAST_SLACK);
    if is_slack || (all * PAGE_BYTES > file_bytes(limits) && free > 0) {
        let mut vacuum = connection
            .prepare(&format!("PRAGMA incremental_vacuum({})", log_bytes(limits) / PAGE_BYTES))?;
        vacuum.query_map([], |_| Ok(()))?.try_for_each(|step| step)?;
    }
    Ok(Usage { size: all * PAGE_BYTES, used: all.saturating_sub(free) * PAGE_BYTES })
}

impl Usage {
    /// A full disk costs only readings that have another copy, so without an output it costs none.
    pub fn need(
        &self,
        limits: Limits,
        disk_free: u64,
        has_outputs: bool,
        has_packing_left: bool,
    ) -> Option<Need> {
        let cramped = disk_free < 4 * log_bytes(limits)
            && self.size - self.used < bite(limits) / 2
            && self.used > 2 * bite(limits);
        if self.used > file_bytes(limits) + u64::from(has_packing_left) * log_bytes(limits) {
            Some(Need::Cap)
        } else {
            (cramped && has_outputs).then_some(Need::Disk)
        }
    }
}

/// One round of deleting, inside the caller's transaction.
pub struct Pruner<'a> {
    connection: &'a Connection,
    ledger: &'a mut Ledger,
    outputs: &'a [Output],
    anchors: Anchors,
    /// Readings and events deleted.
    deleted: (u64, u64),
    /// Those of them that an output still awaited.
    lost: (u64, u64),
}

impl<'a> Pruner<'a> {
    pub fn new(
        connection: &'a Connection,
        ledger: &'a mut Ledger,
        outputs: &'a [Output],
    ) -> Result<Self, Error> {
        Ok(Self {
            anchors: chain::anchors(connection)?,
            connection,
            ledger,
            outputs,
            deleted: (0, 0),
            lost: (0, 0),
        })
    }

    /// Returns where the chains resume, how many records were deleted, and how many of those an
    /// output still awaited.
    pub fn run(
        mut self,
        need: Need,
        limits: Limits,
        saved: &SavedState,
        now: Stamp,
    ) -> Result<(Anchors, u64, u64), Error> {
        let cause = match need {
            Need::Retention => self.expire(limits, now).map(|()| "retention"),
            Need::Cap => self.make_room(limits).map(|()| "the size cap"),
            Need::Disk => self.delete_delivered(bite(limits)).map(|_| "a nearly full disk"),
        }?;
        let Self { connection, ledger, anchors, deleted, lost, .. } = self;
        if deleted != (0, 0) {
            let pruned = EventKind::Pruned {
                cause: cause.into(),
                readings: deleted.0,
                events: deleted.1,
                anchors: anchors.clone(),
                standing: (deleted.1 > 0).then(|| standing::of_saved(saved)),
            };
            ledger.append_event(connection, &Timed::new(now, pruned))?;
        }
        ledger.append_loss(
            connection,
            "the store reached max_store before they were delivered",
            lost,
            now,
        )?;
        Ok((anchors, deleted.0 + deleted.1, lost.0 + lost.1))
    }

    /// A reading expires only when it is old by the daemon's running time, so no clock step can
    /// delete anything, and by its date too, unless that lies in the future. What an output still
    /// awaits never expires.
    fn expire(&mut self, limits: Limits, now: Stamp) -> Result<(), Error> {
        let (retention, age) = (limits.retention.as_secs(), self.ledger.age_s);
        let older_than = |seconds: u64| {
            move |age_s: u64, first_ms: i64| {
                age_s + seconds < age
                    && !(0..=seconds as i64 * 1000).contains(&now.wall.0.saturating_sub(first_ms))
            }
        };
        for run in self.delivered() {
            // Waiting for a hundredth more keeps this from being an event every few seconds.
            if self.pick(run.clone(), 1, older_than(retention + retention / 100))?.is_some() {
                self.delete(run, LARGEST_BITE, older_than(retention))?;
            }
        }
        Ok(())
    }

    fn make_room(&mut self, limits: Limits) -> Result<(), Error> {
        let (bite, mut freed) = (bite(limits), 0);
        // Events outlive readings, until they would leave no room for a backlog.
        if self.ledger.event_bytes > file_bytes(limits) / 2 {
            freed += self.delete_events(bite)?;
        }
        freed += self.delete_delivered(bite.saturating_sub(freed))?;
        if freed < bite / 4 {
            freed +=
                self.delete(1..self.ledger.heads.readings.seq + 1, bite - freed, |_, _| true)?;
        }
        if freed == 0 && self.ledger.event_bytes > bite {
            self.delete_events(bite)?;
        }
        Ok(())
    }

    fn delete_delivered(&mut self, bytes: u64) -> Result<u64, Error> {
        self.delivered().into_iter().try_fold(0, |freed, run| {
            Ok(freed + self.delete(run, bytes.saturating_sub(freed), |_, _| true)?)
        })
    }

    /// The runs of readings that every output has.
    fn delivered(&self) -> Vec<Range<u64>> {
        let all = 1..self.ledger.heads.readings.seq + 1;
        if all.is_empty() { Vec::new() } else { self.awaited(all.clone()).gaps(&all).collect() }
    }

    fn awaited(&self, numbers: Range<u64>) -> RangeSet<u64> {
        self.outputs
            .iter()
            .flat_map(|output| self.ledger.progress[output].missing(numbers.clone()))
            .collect()
    }

    /// The oldest packs and batches wholly within `run`, for as long as they pass `test`, up to `bytes`.
    fn pick(
        &self,
        run: Range<u64>,
        bytes: u64,
        test: impl Fn(u64, i64) -> bool,
    ) -> Result<Option<(Hole, u64, u64)>, Error> {
        let sql = "SELECT last_seq, after_seq, age_s, first_ms, hash, length(body) FROM batches
                   WHERE last_seq >= ?1 AND last_seq < ?2 AND after_seq + 1 >= ?1
                   UNION ALL SELECT last_seq, after_seq, age_s, last_ms, hash, bytes FROM packs
                   WHERE last_seq >= ?1 AND last_seq < ?2 AND after_seq + 1 >= ?1 ORDER BY last_seq";
        let mut statement = self.connection.prepare_cached(sql)?;
        let mut rows = statement.query(params![run.start as i64, run.end as i64])?;
        let (mut hole, mut size, mut readings) = (None::<Hole>, 0, 0);
        while let Some(row) = rows.next()?.filter(|_| size < bytes) {
            if !test(number(row, 2)?, row.get(3)?) {
                break;
            }
            let (through, after) =
                (ChainLink { seq: number(row, 0)?, hash: row.get(4)? }, number(row, 1)?);
            hole = Some(Hole { after: hole.map_or(after, |hole| hole.after), through });
            size += number(row, 5)? + ROW_BYTES;
            readings += through.seq.saturating_sub(after);
        }
        Ok(hole.map(|hole| (hole, size, readings)))
    }

    fn delete(
        &mut self,
        run: Range<u64>,
        bytes: u64,
        test: impl Fn(u64, i64) -> bool,
    ) -> Result<u64, Error> {
        let Some((hole, size, readings)) = self.pick(run, bytes, test)? else { return Ok(0) };
        let ends = [hole.after as i64, hole.through.seq as i64];
        self.connection
            .execute("DELETE FROM batches WHERE last_seq > ? AND last_seq <= ?", ends)?;
        let mut statement = self
            .connection
            .prepare("DELETE FROM packs WHERE last_seq > ? AND last_seq <= ? RETURNING number")?;
        let packs: Vec<u64> =
            statement.query_map(ends, |row| number(row, 0))?.collect::<Result<_, _>>()?;
        packs.into_iter().try_for_each(|pack| part::delete(self.connection, pack))?;
        let numbers = hole.after + 1..hole.through.seq + 1;
        self.deleted.0 += readings;
        self.lost.0 +=
            self.awaited(numbers.clone()).iter().map(|run| run.end - run.start).sum::<u64>();
        self.ledger
            .progress
            .values_mut()
            .for_each(|progress| progress.add_readings(numbers.clone()));
        let holes = &mut self.anchors.readings;
        holes.push(hole);
        holes.sort_by_key(|hole| hole.after);
        holes.dedup_by(|next, hole| {
            let touches = next.after <= hole.through.seq;
            if touches && next.through.seq > hole.through.seq {
                hole.through = next.through;
            }
            touches
        });
        Ok(size)
    }

    fn delete_events(&mut self, bytes: u64) -> Result<u64, Error> {
        let mut statement = self
            .connection
            .prepare("SELECT seq, hash, octet_length(body) FROM events ORDER BY seq")?;
        let (mut rows, mut size, before) = (statement.query([])?, 0, self.anchors.events.seq);
        while let Some(row) = rows.next()?.filter(|_| size < bytes) {
            self.anchors.events = ChainLink { seq: number(row, 0)?, hash: row.get(1)? };
            size += EventRow::size(number(row, 2)?);
        }
        drop(rows);
        let through = self.anchors.events.seq;
        self.connection.execute("DELETE FROM events WHERE seq <= ?", [through as i64])?;
        self.ledger.event_bytes = self.ledger.event_bytes.saturating_sub(size);
        self.deleted.1 += through.saturating_sub(before);
        let least = self.outputs.iter().map(|output| self.ledger.progress[output].events).min();
        self.lost.1 += through.saturating_sub(least.unwrap_or(through));
        self.ledger
            .progress
            .values_mut()
            .for_each(|progress| progress.events = progress.events.max(through));
        Ok(size)
    }
}
