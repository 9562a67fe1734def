//! Deletes what `retention` and the size cap no longer allow, and puts each deletion on record.
//!
//! Retention deletes only readings that are old enough and that every output has delivered. At the
//! size cap, events go if they have more than their share (see `prune_events.rs`). Then delivered
//! readings go, and if that frees too little, the oldest undelivered ones. On a nearly full disk,
//! only delivered readings go.
//!
//! The archives of cycles expire by `cycle_retention`. At the size cap, the oldest go while they take
//! more than three quarters of the room that the events leave.
//!
//! Readings are deleted in whole batches and packs. Each round that deletes anything appends a
//! `pruned` event. It also appends a `data_loss` event if some records had no other copy.

use std::ops::Range;
use std::time::Duration;

use rangemap::RangeSet;
use rusqlite::{Connection, params};

use super::prune_events::EventPruner;
use super::size_cap::{self, MAX_STEP_BYTES, PruneReason};
use super::{archive_cycles, trace_cycles};
use crate::model::{Anchors, ChainLink, EventKind, Hole, RecordCounts, Stamp, Timed, WallTime};
use crate::store::delivery_progress::{DeliveryProgress, Subscription};
use crate::store::format::chain::{self, get_u64};
use crate::store::format::ledger::Ledger;
use crate::store::format::part;
use crate::store::recovery::checkpoint;
use crate::store::{Error, Limits, SavedState};

/// About what a row's other columns and its index entry take.
const ROW_BYTES: u64 = 80;

/// A run of batches and packs that could be deleted.
struct Candidates {
    hole: Hole,
    size: u64,
    readings: u64,
    /// How many of the readings are still within `retention`.
    unexpired: u64,
}

pub struct PruneOutcome {
    /// Where the chains resume.
    pub anchors: Anchors,
    /// How many readings and events were deleted.
    pub deleted: u64,
    /// How many of those had no other copy.
    pub lost: u64,
}

/// One round of deleting, inside the caller's transaction.
pub struct Pruner<'a> {
    connection: &'a Connection,
    ledger: &'a mut Ledger,
    outputs: &'a [Subscription],
    limits: Limits,
    now: Stamp,
    anchors: Anchors,
    /// The ids of the cycles that are running.
    running: Vec<u64>,
    /// Readings and events deleted.
    deleted: RecordCounts,
    /// The readings in the archives that were deleted.
    deleted_archived: u64,
    /// The deleted records that had no other copy. Either an output had yet to deliver them, or no
    /// output takes them and they had not expired.
    lost: RecordCounts,
}

impl<'a> Pruner<'a> {
    pub fn new(
        connection: &'a Connection,
        ledger: &'a mut Ledger,
        outputs: &'a [Subscription],
        limits: Limits,
        now: Stamp,
    ) -> Result<Self, Error> {
        Ok(Self {
            anchors: chain::anchors(connection)?,
            connection,
            ledger,
            outputs,
            limits,
            now,
            deleted: RecordCounts::default(),
            running: Vec::new(),
            deleted_archived: 0,
            lost: RecordCounts::default(),
        })
    }

    /// Deletes what `reason` calls for, and records that in a `pruned` event.
    pub fn run(mut self, reason: PruneReason, saved: &SavedState) -> Result<PruneOutcome, Error> {
        self.running = checkpoint::running_cycles(saved).iter().map(|cycle| cycle.id).collect();
        let before = self.anchors.clone();
        let cause = match reason {
            PruneReason::Retention => self.expire().map(|()| "retention"),
            PruneReason::Cap => self.make_room().map(|()| "the size cap"),
            PruneReason::Disk => self
                .delete_delivered(size_cap::step_bytes(self.limits))
                .map(|_| "a nearly full disk"),
        }?;
        let cause_of_loss = match self.has_only_copy() {
            true => "the store reached max_store, and had their only copy",
            false => "the store reached max_store before they were delivered",
        };
        let Self { connection, ledger, anchors, deleted, deleted_archived, lost, now, .. } = self;
        if anchors != before {
            let pruned = EventKind::Pruned {
                cause: cause.into(),
                readings: deleted.readings,
                events: deleted.events,
                archived: deleted_archived,
                anchors: anchors.clone(),
                standing: (anchors.events != before.events || deleted.events > 0)
                    .then(|| checkpoint::from_saved_state(saved)),
            };
            ledger.append_event(connection, &Timed::new(now, pruned))?;
        }
        ledger.append_loss(connection, cause_of_loss, lost, now)?;
        Ok(PruneOutcome {
            anchors,
            deleted: deleted.total() + deleted_archived,
            lost: lost.total(),
        })
    }

    /// Whether a reading is older than `than`. It must be that old by the daemon's running time, so
    /// that no clock step can delete anything. It must also be that old by its date, unless its
    /// date is in the future.
    fn is_older(&self, than: Duration, age_s: u64, time_ms: i64) -> bool {
        age_s.saturating_add(than.as_secs()) < self.ledger.age_s
            && !(0..=than.as_secs() as i64 * 1000)
                .contains(&self.now.wall.0.saturating_sub(time_ms))
    }

    /// Deletes the expired readings that every output has delivered. It deletes nothing while a
    /// cycle whose readings will soon expire has no trace.
    fn expire(&mut self) -> Result<(), Error> {
        let Limits { retention, cycle_retention, .. } = self.limits;
        if cycle_retention.is_some() {
            self.delete_archives(MAX_STEP_BYTES, cycle_retention)?;
        }
        let soon_expired =
            WallTime(self.now.wall.0 - (retention.mul_f64(0.95).as_millis() as i64) + 1000);
        if trace_cycles::is_pending(self.connection, self.ledger, soon_expired)? {
            return Ok(());
        }
        let Some(cycle_retention) = cycle_retention else {
            return self
                .delivered()
                .into_iter()
                .try_for_each(|run| self.expire_run(run, retention));
        };
        let needed = archive_cycles::first_needed(self.connection, self.ledger, &self.running)?;
        for run in self.delivered() {
            self.expire_run(run.start..run.end.min(needed), retention)?;
            self.expire_run(run, cycle_retention.max(retention))?;
        }
        Ok(())
    }

    /// Deleting starts only when a reading is 1 % older than `age`. Otherwise there would be a `pruned`
    /// event every few seconds.
    fn expire_run(&mut self, run: Range<u64>, age: Duration) -> Result<(), Error> {
        if self.pick(run.clone(), 1, Some(age.mul_f64(1.01)))?.is_some() {
            self.delete(run, MAX_STEP_BYTES, Some(age))?;
        }
        Ok(())
    }

    /// Frees about one step's bytes at the size cap.
    fn make_room(&mut self) -> Result<(), Error> {
        let step_bytes = size_cap::step_bytes(self.limits);
        let mut freed = self.delete_events(false)?;
        let sql = "SELECT coalesce(sum(length(body) + ?), 0) FROM archives";
        let archive_bytes =
            self.connection.query_row(sql, [ROW_BYTES as i64], |row| get_u64(row, 0))?;
        let room = size_cap::file_bytes(self.limits).saturating_sub(self.ledger.event_bytes);
        if archive_bytes > room / 4 * 3 {
            freed += self.delete_archives(step_bytes.saturating_sub(freed), None)?;
        }
        freed += self.delete_delivered(step_bytes.saturating_sub(freed))?;
        if freed < step_bytes / 4 {
            freed +=
                self.delete(1..self.ledger.heads.readings.seq + 1, step_bytes - freed, None)?;
        }
        if freed == 0 {
            freed = self.delete_archives(step_bytes, None)?;
        }
        if freed == 0 && self.ledger.event_bytes > step_bytes {
            self.delete_events(true)?;
        }
        Ok(())
    }

    fn delete_delivered(&mut self, bytes: u64) -> Result<u64, Error> {
        self.delivered().into_iter().try_fold(0, |freed, run| {
            Ok(freed + self.delete(run, bytes.saturating_sub(freed), None)?)
        })
    }

    /// The runs of readings that every output has.
    fn delivered(&self) -> Vec<Range<u64>> {
        let all = 1..self.ledger.heads.readings.seq + 1;
        if all.is_empty() { Vec::new() } else { self.awaited(all.clone()).gaps(&all).collect() }
    }

    /// Returns the readings among `numbers` that some output has yet to deliver.
    fn awaited(&self, numbers: Range<u64>) -> RangeSet<u64> {
        self.progress().flat_map(|progress| progress.missing(numbers.clone())).collect()
    }

    /// Lists the progress of each output in the config.
    fn progress(&self) -> impl Iterator<Item = &DeliveryProgress> {
        self.outputs.iter().filter_map(|it| self.ledger.progress.get(&it.output))
    }

    /// Whether no output takes the whole record.
    fn has_only_copy(&self) -> bool {
        self.progress().all(|progress| progress.events_only)
    }

    /// Picks the oldest packs and batches that lie wholly within `run`, until they take `bytes`.
    /// With `older`, it stops at the first that is not that old.
    fn pick(
        &self,
        run: Range<u64>,
        bytes: u64,
        older: Option<Duration>,
    ) -> Result<Option<Candidates>, Error> {
        let sql = "SELECT last_seq, after_seq, age_s, first_ms, hash, length(body) FROM batches
                   WHERE last_seq >= ?1 AND last_seq < ?2 AND after_seq + 1 >= ?1
                   UNION ALL SELECT last_seq, after_seq, age_s, last_ms, hash, bytes FROM packs
                   WHERE last_seq >= ?1 AND last_seq < ?2 AND after_seq + 1 >= ?1 ORDER BY last_seq";
        let mut statement = self.connection.prepare_cached(sql)?;
        let mut rows = statement.query(params![run.start as i64, run.end as i64])?;
        let mut hole: Option<Hole> = None;
        let mut size = 0;
        let mut readings = 0;
        let mut unexpired = 0;
        while let Some(row) = rows.next()?.filter(|_| size < bytes) {
            let age_s = get_u64(row, 2)?;
            let time_ms = row.get(3)?;
            if older.is_some_and(|than| !self.is_older(than, age_s, time_ms)) {
                break;
            }
            let through = ChainLink { seq: get_u64(row, 0)?, hash: row.get(4)? };
            let after = get_u64(row, 1)?;
            hole = Some(Hole { after: hole.map_or(after, |hole| hole.after), through });
            size += get_u64(row, 5)? + ROW_BYTES;
            readings += through.seq.saturating_sub(after);
            if self.now.wall.since(WallTime(time_ms)) < self.limits.retention && older.is_none() {
                unexpired += through.seq.saturating_sub(after);
            }
        }
        Ok(hole.map(|hole| Candidates { hole, size, readings, unexpired }))
    }

    /// Deletes what [`Self::pick`] picks, adds the hole to the anchors, and returns the bytes
    /// freed.
    fn delete(
        &mut self,
        run: Range<u64>,
        bytes: u64,
        older: Option<Duration>,
    ) -> Result<u64, Error> {
        let Some(Candidates { hole, size, readings, unexpired }) = self.pick(run, bytes, older)?
        else {
            return Ok(0);
        };
        let ends = [hole.after as i64, hole.through.seq as i64];
        self.connection
            .execute("DELETE FROM batches WHERE last_seq > ? AND last_seq <= ?", ends)?;
        let mut statement = self
            .connection
            .prepare("DELETE FROM packs WHERE last_seq > ? AND last_seq <= ? RETURNING number")?;
        let packs: Vec<u64> =
            statement.query_map(ends, |row| get_u64(row, 0))?.collect::<Result<_, _>>()?;
        for pack in packs {
            part::delete(self.connection, pack)?;
        }
        let numbers = hole.after + 1..hole.through.seq + 1;
        self.deleted.readings += readings;
        if self.has_only_copy() {
            self.lost.readings += unexpired;
        }
        self.lost.readings +=
            self.awaited(numbers.clone()).iter().map(|run| run.end - run.start).sum::<u64>();
        for progress in self.ledger.progress.values_mut() {
            progress.add_readings(numbers.clone());
        }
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

    /// Deletes the oldest archives until `bytes` are freed, and returns the bytes freed. With `older`,
    /// it stops at the first that is not that old.
    fn delete_archives(&mut self, bytes: u64, older: Option<Duration>) -> Result<u64, Error> {
        let sql = "SELECT seq, age_s, last_ms, readings, length(body) FROM archives ORDER BY seq";
        let mut statement = self.connection.prepare_cached(sql)?;
        let mut rows = statement.query([])?;
        let mut freed = 0;
        while let Some(row) = rows.next()?.filter(|_| freed < bytes) {
            let age_s = get_u64(row, 1)?;
            let time_ms = row.get(2)?;
            if older.is_some_and(|than| !self.is_older(than, age_s, time_ms)) {
                break;
            }
            let readings = get_u64(row, 3)?;
            let is_unexpired =
                Some(self.now.wall.since(WallTime(time_ms))) < self.limits.cycle_retention;
            if is_unexpired && older.is_none() && self.has_only_copy() {
                self.lost.readings += readings;
            }
            self.deleted_archived += readings;
            self.anchors.archives = get_u64(row, 0)?;
            freed += get_u64(row, 4)? + ROW_BYTES;
        }
        drop(rows);
        self.connection
            .execute("DELETE FROM archives WHERE seq <= ?", [self.anchors.archives as i64])?;
        Ok(freed)
    }

    fn delete_events(&mut self, force: bool) -> Result<u64, Error> {
        let mut pruner = EventPruner {
            connection: self.connection,
            ledger: &mut *self.ledger,
            anchors: &mut self.anchors,
            running: &self.running,
            deleted: Vec::new(),
        };
        let freed = pruner.run(
            size_cap::file_bytes(self.limits),
            size_cap::step_bytes(self.limits),
            force,
        )?;
        let deleted = pruner.deleted;
        let is_only_copy = |&&(seq, time): &&(u64, WallTime)| {
            let is_awaited = self.progress().any(|progress| seq > progress.events);
            is_awaited
                || (self.has_only_copy() && self.now.wall.since(time) < self.limits.retention)
        };
        self.lost.events += deleted.iter().filter(is_only_copy).count() as u64;
        self.deleted.events += deleted.len() as u64;
        Ok(freed)
    }
}
