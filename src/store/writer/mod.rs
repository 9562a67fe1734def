//! The one thread that writes to the store's file.
//!
//! It sleeps until a commit is due, and then runs a round:
//!
//! 1. It takes everything from the queue.
//! 2. It opens the file, if that is not open (`opening.rs`).
//! 3. It commits the readings, the events and the saved state in one transaction.
//! 4. It commits a pack, a trace or an archive, if the maintenance thread has made one.
//! 5. It deletes what the limits no longer allow.
//! 6. It updates the reserve file, even if a step before has failed (`reserve_updates.rs`).
//!
//! After a disk error, it keeps what it has taken, and tries again in a second on a new connection.
//! After damage, it replaces the file (`replace_damaged.rs`).

mod opening;
mod replace_damaged;
mod reserve_updates;

use std::collections::VecDeque;
use std::sync::PoisonError;
use std::time::{Duration, Instant};

use rusqlite::Connection;

use super::data_directory::{DataDirectory, FileIdentity};
use super::delivery_progress::{DeliveryProgress, Scope};
use super::format::chain::Heads;
use super::format::ledger::{Ledger, SetAsideStore};
use super::format::{config_record, saved_state, schema};
use super::reading_queue::QueuedBatch;
use super::recovery::checkpoint::{self, QUEUE_WAS_FULL};
use super::recovery::reserve::{Reserve, ReserveRecord};
use super::recovery::restore;
use super::retention::prune::{PruneOutcome, Pruner};
use super::retention::size_cap::{self, PruneReason};
use super::state::{LateOpen, MaintenanceResult, PendingWrites, StoreState};
use super::{Error, Limits, SavedState, Store};
use crate::clock;
use crate::model::{Anchors, Checkpoint, EventKind, RecordCounts, Timed};

/// How soon a change of saved state is committed. It holds a running cycle's evidence, so it does
/// not wait for `commit_interval`.
pub const SAVE_DELAY: Duration = Duration::from_millis(900);
/// An output's progress waits at least this long for a commit of its own. Losing it only means
/// sending some records again.
pub const PROGRESS_DELAY: Duration = Duration::from_secs(5);
const RETRY_DELAY: Duration = Duration::from_secs(1);
const EXPIRY_INTERVAL: Duration = Duration::from_secs(60);
const MAX_IN_DOUBT: usize = 1000;

/// How many of the waiting batches, events and dropped records one transaction commits.
#[derive(Clone, Copy, Default)]
struct CommitContents {
    batches: usize,
    events: usize,
    overflow: RecordCounts,
}

struct Writer {
    store: Store,
    directory: Option<DataDirectory>,
    connection: Option<Connection>,
    /// The file that the ledger belongs to.
    file: Option<FileIdentity>,
    /// The ledger as it was last committed.
    ledger: Ledger,
    /// The ledger's `age_s` when this run first opened the file, and the time of that. It is `None`
    /// until then.
    first_opened: Option<(u64, Instant)>,
    /// A copy of the state table, for a replacement file to start from.
    saved: SavedState,
    /// The checksum of the state table. It is `None` while the whole table must be rewritten.
    state_sum: Option<u64>,
    /// The saved state that the engine started with, if the store could not be read then.
    assumed_state: Option<SavedState>,
    reserve: Reserve,
    /// What the reserve held at the start. It is kept until the store has been opened and compared
    /// with it.
    reserve_at_start: Option<ReserveRecord>,
    last_reserve_write: reserve_updates::LastReserveWrite,
    /// Taken from the queue and not yet committed.
    batches: Vec<QueuedBatch>,
    pending: PendingWrites,
    /// Commits that failed, and the heads that each would leave. One whose sync failed may still
    /// be in the log, and come back when the file is opened again.
    in_doubt: VecDeque<(Heads, CommitContents)>,
    /// Why the file must be replaced, until it has been.
    replace_cause: Option<String>,
    /// The limits that the connection's log size was last set for.
    applied_limits: Option<Limits>,
    /// When retention was last due.
    expired_at: Instant,
}

/// Starts the writer, and returns the saved state. The first attempt to
/// open the file is made on the caller's thread, because the caller needs that state.
pub fn start(store: Store) -> Result<SavedState, Error> {
    let (reserve, reserve_at_start) = Reserve::beside(store.path());
    let mut writer = Writer {
        store,
        directory: None,
        connection: None,
        file: None,
        ledger: Ledger::default(),
        first_opened: None,
        saved: SavedState::new(),
        state_sum: None,
        assumed_state: None,
        reserve,
        reserve_at_start,
        last_reserve_write: reserve_updates::LastReserveWrite::default(),
        batches: Vec::new(),
        pending: PendingWrites::default(),
        in_doubt: VecDeque::new(),
        replace_cause: None,
        applied_limits: None,
        expired_at: Instant::now(),
    };
    match writer.replace_if_damaged(Writer::open) {
        Err(fatal @ (Error::Locked(_) | Error::Newer(..))) => return Err(fatal),
        Err(error) => {
            writer.set_write_problem(Some(&error));
            writer.start_without_store();
        }
        Ok(()) => {}
    }
    let saved = writer.present_state();
    std::thread::Builder::new().name("store".into()).spawn(move || writer.run())?;
    Ok(saved)
}

impl Writer {
    fn run(mut self) {
        loop {
            let closing = self.take_pending();
            let outcome = self.replace_if_damaged(|writer| {
                writer.open()?;
                writer.check_engine_resumed()?;
                writer.commit()?;
                writer.commit_maintenance()?;
                writer.enforce_limits()
            });
            self.set_write_problem(outcome.as_ref().err());
            self.update_reserve(closing);
            if closing {
                break;
            }
            if outcome.is_err() {
                // A new connection sees a file system that has been remounted.
                self.connection = None;
                std::thread::sleep(RETRY_DELAY);
                self.store.commit_within(&mut self.store.state(), Duration::ZERO);
            }
        }
        let store = self.store.clone();
        drop(self);
        store.inner.committed.send_replace(true);
    }

    /// Returns the saved state, with all uncommitted changes applied.
    fn present_state(&self) -> SavedState {
        let mut state = self.saved.clone();
        if let Some(spill) = self.reserve_at_start.as_ref().and_then(|record| record.spill.as_ref())
        {
            saved_state::apply(&mut state, spill.saves.clone());
        }
        saved_state::apply(&mut state, self.pending.saves.clone());
        state
    }

    /// Fails while the handover of a late open is under way, so that nothing is committed
    /// meanwhile.
    fn check_engine_resumed(&self) -> Result<(), Error> {
        match self.store.state().late_open {
            LateOpen::Settled => Ok(()),
            _ => Err(Error::Disk("it has only now been read".into())),
        }
    }

    /// Waits until a commit is due, and returns whether it is the last.
    fn take_pending(&mut self) -> bool {
        let mut state = self.store.state();
        let idle_until = Instant::now() + EXPIRY_INTERVAL;
        while let Some(wait) =
            state.due.unwrap_or(idle_until).checked_duration_since(Instant::now())
        {
            (state, _) = self
                .store
                .inner
                .wake
                .wait_timeout(state, wait)
                .unwrap_or_else(PoisonError::into_inner);
        }
        state.due = None;
        state.busy_since = Some(Instant::now());
        state.rounds.started += 1;
        self.batches.append(&mut state.readings.take());
        self.pending.events.append(&mut state.pending.events);
        self.pending.configs.append(&mut state.pending.configs);
        self.pending.saves.append(&mut state.pending.saves);
        if let LateOpen::Resumed { renumbering, event_count } = state.late_open {
            let ids = self
                .pending
                .events
                .iter_mut()
                .take(event_count)
                .filter_map(|it| it.body.cycle_id_mut());
            for id in ids {
                renumbering.apply(id);
            }
            state.late_open = LateOpen::Settled;
        }
        self.replace_cause = self.replace_cause.take().or(state.damage.take());
        state.closing
    }

    fn set_write_problem(&self, error: Option<&Error>) {
        let problem =
            error.map(|error| format!("cannot write to {}: {error}", self.store.path().display()));
        let mut state = self.store.state();
        state.problem = problem;
        state.busy_since = None;
    }

    /// Updates the shared state from the ledger, after a commit or after opening the file. The
    /// `committed` records leave the writer's lists. The readings that `anchors` shows as deleted
    /// are no longer owed to any output, unless a set-aside store has them.
    fn publish_ledger(&mut self, anchors: &Anchors, committed: CommitContents) {
        if self.first_opened.is_none() {
            self.first_opened = Some((self.ledger.age_s, Instant::now()));
            clock::note_recorded_time(self.ledger.latest);
        }
        let readings: usize = self.batches.drain(..committed.batches).map(|it| it.count).sum();
        self.pending.events.drain(..committed.events);
        let mut state = self.store.state();
        if state.heads.is_none() {
            state.progress = std::mem::take(&mut self.ledger.progress);
            state.set_aside.clone_from(&self.ledger.rescues);
            // Readings that were acknowledged but never committed give their numbers to new ones.
            let uncommitted = self.ledger.heads.readings.seq + 1..u64::MAX;
            for progress in state.progress.values_mut() {
                progress.readings.remove(uncommitted.clone());
            }
        }
        if state.heads.replace(self.ledger.heads) != Some(self.ledger.heads) {
            self.in_doubt.clear();
        }
        state.uncommitted.readings -= readings as u64;
        state.uncommitted.events -= committed.events as u64;
        state.overflow.readings -= committed.overflow.readings;
        state.overflow.events -= committed.overflow.events;
        state.start_new_outputs();
        let StoreState { progress, outputs, set_aside, deleted_readings, .. } = &mut *state;
        let is_awaited = |old_store: &SetAsideStore, progress: &DeliveryProgress| {
            progress.events < old_store.events
                || !progress.missing(1..old_store.readings + 1).is_empty()
        };
        set_aside.retain(|old_store| {
            outputs.iter().any(|it| is_awaited(old_store, &progress[&it.output]))
        });
        for hole in &anchors.readings {
            for (name, progress) in progress.iter_mut() {
                let is_subscribed = outputs.iter().any(|it| it.output == *name);
                let in_old_store =
                    set_aside.last().filter(|_| is_subscribed).map_or(0, |it| it.readings);
                progress.add_readings(hole.after.max(in_old_store) + 1..hole.through.seq + 1);
            }
            if hole.after < hole.through.seq {
                deleted_readings.insert(hole.after + 1..hole.through.seq + 1);
            }
        }
    }

    /// Runs `change` and saves the ledger, in one transaction. The writer's own ledger changes only
    /// if that commits.
    fn transact<T>(
        &mut self,
        contents: CommitContents,
        change: impl FnOnce(
            &Connection,
            &mut Ledger,
            (&[QueuedBatch], &PendingWrites, &SavedState),
        ) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let connection =
            self.connection.as_mut().ok_or(Error::Disk("the file is not open".into()))?;
        let age_s = self.first_opened.map_or(0, |(age, at)| age + at.elapsed().as_secs());
        let mut ledger = {
            let state = self.store.state();
            Ledger {
                age_s,
                format: schema::VERSION,
                progress: state.progress_to_save(),
                rescues: state.set_aside.clone(),
                ..self.ledger.clone()
            }
        };
        let transaction = connection.transaction()?;
        let result =
            change(&transaction, &mut ledger, (&self.batches, &self.pending, &self.saved))?;
        ledger.save(&transaction)?;
        if let Err(error) = transaction.commit() {
            self.in_doubt.push_front((ledger.heads, contents));
            self.in_doubt.truncate(MAX_IN_DOUBT);
            return Err(error.into());
        }
        self.ledger = ledger;
        Ok(result)
    }

    /// Commits the waiting readings, events and saved state, and the count of dropped records.
    fn commit(&mut self) -> Result<(), Error> {
        let overflow = self.store.state().overflow;
        let contents = CommitContents {
            batches: self.batches.len(),
            events: self.pending.events.len(),
            overflow,
        };
        let needs_checkpoint = overflow.events > 0
            || self.pending.events.iter_mut().any(|it| it.body.checkpoint_mut().is_some());
        let whole = (needs_checkpoint || self.state_sum.is_none()).then(|| self.present_state());
        let checkpoint = whole.as_ref().map(checkpoint::from_saved_state).unwrap_or_default();
        for own in self.pending.events.iter_mut().filter_map(|event| event.body.checkpoint_mut()) {
            own.clone_from(&checkpoint);
        }
        let (rewrite, state_sum) = match (self.state_sum, whole) {
            (Some(sum), _) => (None, self.sum_after_saves(sum)),
            (None, whole) => (whole.clone(), saved_state::sum_of_all(&whole.unwrap_or_default())),
        };
        self.transact(contents, |connection, ledger, (batches, pending, _)| {
            let after = ledger.heads.readings.seq;
            for QueuedBatch { first, count, body, latest } in batches {
                ledger.append_batch(connection, *first, *count as u64, body.clone())?;
                ledger.latest = latest.unwrap_or(ledger.latest);
            }
            for mut event in pending.events.iter().cloned() {
                match &mut event.body {
                    EventKind::CycleStart { after_reading, .. } => *after_reading = Some(after),
                    EventKind::CycleEnd(cycle) => {
                        cycle.last_reading = Some(ledger.heads.readings.seq);
                        cycle.last_reading_hash = Some(hex::encode(ledger.heads.readings.hash));
                    }
                    EventKind::Restored { .. } => restore::unmark(connection)?,
                    _ => {}
                }
                match event.body.config() {
                    Some(_) => config_record::append(connection, ledger, event, &pending.configs),
                    None => ledger.append_event(connection, &event),
                }?;
            }
            append_overflow(connection, ledger, overflow, checkpoint)?;
            ledger.state_sum = Some(state_sum);
            match rewrite {
                Some(whole) => saved_state::rewrite_all(connection, &whole),
                None => pending.saves.iter().try_for_each(|(key, value)| {
                    saved_state::save_state(connection, key, value.as_deref())
                }),
            }
        })?;
        self.publish_ledger(&Anchors::default(), contents);
        saved_state::apply(&mut self.saved, std::mem::take(&mut self.pending.saves));
        self.state_sum = Some(state_sum);
        self.pending.configs.drain(..self.pending.configs.len().saturating_sub(1));
        let mut state = self.store.state();
        state.rounds.committed = state.rounds.started;
        self.store.inner.committed.send_replace(false);
        Ok(())
    }

    /// Updates the state table's checksum for the waiting changes: each old row leaves it, and each
    /// new row enters.
    fn sum_after_saves(&self, sum: u64) -> u64 {
        let row_sums = self.pending.saves.iter().flat_map(|(key, new)| {
            self.saved.get(key).into_iter().chain(new).map(|value| saved_state::row_sum(key, value))
        });
        row_sums.fold(sum, |sum, row| sum ^ row)
    }

    fn commit_maintenance(&mut self) -> Result<(), Error> {
        let maintenance_result = self.store.state().maintenance_result.take();
        match maintenance_result {
            Some(MaintenanceResult::Pack(packed)) => self
                .transact(CommitContents::default(), |connection, _, _| {
                    packed.replace_batches(connection).map(drop)
                }),
            Some(MaintenanceResult::Trace(traced)) => self
                .transact(CommitContents::default(), |connection, ledger, _| {
                    traced.insert(connection, ledger, clock::now())
                }),
            Some(MaintenanceResult::Archive(archive)) => self
                .transact(CommitContents::default(), |connection, ledger, _| {
                    archive.insert(connection, ledger, clock::now())
                }),
            None => return Ok(()),
        }?;
        self.publish_ledger(&Anchors::default(), CommitContents::default());
        self.store.inner.committed.send_replace(false);
        Ok(())
    }

    /// Keeps the files within `retention` and the size cap.
    fn enforce_limits(&mut self) -> Result<(), Error> {
        let state = self.store.state();
        let limits = state.limits;
        let outputs = state.outputs.clone();
        let has_packing_left = state.has_packing_left;
        drop(state);
        let (Some(connection), Some(directory)) = (&self.connection, &self.directory) else {
            return Ok(());
        };
        if self.applied_limits.replace(limits) != Some(limits) {
            size_cap::limit_log(connection, limits)?;
        }
        let usage = size_cap::shrink(connection, limits)?;
        self.store.state().bytes = usage.size;
        let shortest = limits.retention.min(limits.cycle_retention.unwrap_or(Duration::MAX));
        let expiry_due = self.expired_at.elapsed() >= EXPIRY_INTERVAL.min(shortest / 4);
        let has_other_copies = outputs.iter().any(|it| it.scope == Scope::Everything);
        let Some(reason) = usage
            .prune_reason(limits, directory.free_bytes(), has_other_copies, has_packing_left)
            .or(expiry_due.then_some(PruneReason::Retention))
        else {
            return Ok(());
        };
        if expiry_due {
            self.expired_at = Instant::now();
        }
        let PruneOutcome { anchors, deleted, lost } =
            self.transact(CommitContents::default(), |connection, ledger, (.., saved)| {
                Pruner::new(connection, ledger, &outputs, limits, clock::now())?.run(reason, saved)
            })?;
        self.publish_ledger(&anchors, CommitContents::default());
        let mut state = self.store.state();
        if lost > 0 {
            state.count_dropped(lost, "the store reached max_store, and records with no other copy were deleted; raise it, or lower retention");
        }
        if deleted > 0 && reason == PruneReason::Cap {
            // One step may not have been enough, as when the cap has just been lowered.
            self.store.commit_within(&mut state, Duration::ZERO);
        }
        self.store.inner.committed.send_replace(false);
        Ok(())
    }
}

/// Appends a `data_loss` event for the records that were dropped from a full queue.
fn append_overflow(
    connection: &Connection,
    ledger: &mut Ledger,
    RecordCounts { readings, events }: RecordCounts,
    checkpoint: Checkpoint,
) -> Result<(), Error> {
    if readings + events == 0 {
        return Ok(());
    }
    let cause = QUEUE_WAS_FULL.into();
    let standing = (events > 0).then_some(checkpoint);
    ledger.append_event(
        connection,
        &Timed::new(clock::now(), EventKind::DataLoss { cause, readings, events, standing }),
    )
}
