//! The one thread that writes to the file.

mod opening;
mod reserve_updates;

use std::collections::VecDeque;
use std::sync::PoisonError;
use std::time::{Duration, Instant};

use rusqlite::Connection;

use super::counts::RecordCounts;
use super::data_directory::{Directory, FileIdentity};
use super::delivery_progress::{DeliveryProgress, Scope};
use super::format::chain::Heads;
use super::format::ledger::{Ledger, Rescue};
use super::format::{config_record, saved_state};
use super::reading_queue::Batch;
use super::recovery::checkpoint::{self, QUEUE_WAS_FULL};
use super::recovery::reserve::{Memo, Reserve};
use super::retention::prune::{PruneOutcome, Pruner};
use super::retention::size_cap::{self, Need};
use super::state::{Chore, Late, State, Work};
use super::{Error, Limits, SavedState, Store, maintenance};
use crate::clock;
use crate::model::{Anchors, Checkpoint, EventKind, Timed};

/// Saved state holds a running cycle's evidence, so it does not wait for `commit_interval`.
pub const SAVE_TIME: Duration = Duration::from_millis(900);
/// Progress alone is not worth a prompt commit: losing it only means sending again.
pub const PROGRESS_TIME: Duration = Duration::from_secs(5);
const RETRY_TIME: Duration = Duration::from_secs(1);
const EXPIRE_EVERY: Duration = Duration::from_secs(60);
const MAX_IN_DOUBT: usize = 1000;

/// How much of the waiting work one transaction holds.
#[derive(Clone, Copy, Default)]
struct Share {
    batches: usize,
    events: usize,
    overflow: RecordCounts,
}

struct Writer {
    store: Store,
    directory: Option<Directory>,
    connection: Option<Connection>,
    /// The file that the ledger belongs to.
    file: Option<FileIdentity>,
    /// As last committed.
    ledger: Ledger,
    /// The ledger's age when this run first opened it, and when that was.
    born: Option<(u64, Instant)>,
    /// A copy of the state table, for a replacement file to start from.
    saved: SavedState,
    /// Its sum; `None` while the table must be written anew.
    state_sum: Option<u64>,
    /// What the engine started with, if that was without the store.
    assumed: Option<SavedState>,
    reserve: Reserve,
    /// What the reserve held at the start, until the store has been held against it.
    memo: Option<Memo>,
    notes: reserve_updates::Notes,
    /// Taken from the queue and not yet committed.
    batches: Vec<Batch>,
    work: Work,
    /// Commits that failed, and the heads that each would leave. One whose sync failed may still
    /// be in the log, and come back when the file is opened again.
    in_doubt: VecDeque<(Heads, Share)>,
    /// Why the file must be replaced, until it has been.
    condemned: Option<String>,
    limits: Option<Limits>,
    expired_at: Instant,
}

/// Makes the first attempt to open the file here, so that the caller has the saved state.
pub fn start(store: Store) -> Result<SavedState, Error> {
    let (reserve, memo) = Reserve::beside(store.path());
    let mut writer = Writer {
        store: store.clone(),
        directory: None,
        connection: None,
        file: None,
        ledger: Ledger::default(),
        born: None,
        saved: SavedState::new(),
        state_sum: None,
        assumed: None,
        reserve,
        memo,
        notes: reserve_updates::Notes::default(),
        batches: Vec::new(),
        work: Work::default(),
        in_doubt: VecDeque::new(),
        condemned: None,
        limits: None,
        expired_at: Instant::now(),
    };
    match writer.or_replace(Writer::open) {
        Err(fatal @ (Error::Locked(_) | Error::Newer(..))) => return Err(fatal),
        Err(error) => {
            writer.report(Some(&error));
            writer.start_without_store();
        }
        Ok(()) => {}
    }
    std::thread::Builder::new()
        .name("store-chores".into())
        .spawn(move || maintenance::run(&store))?;
    let saved = writer.present_state();
    std::thread::Builder::new().name("store".into()).spawn(move || writer.run())?;
    Ok(saved)
}

impl Writer {
    fn run(mut self) {
        loop {
            let closing = self.take_work();
            let outcome = self.or_replace(|writer| {
                writer.open()?;
                writer.await_engine()?;
                writer.commit()?;
                writer.finish_chore()?;
                writer.tidy()
            });
            self.report(outcome.as_ref().err());
            self.keep_reserve(closing);
            if closing {
                break;
            }
            if outcome.is_err() {
                // A new connection sees a file system that has been remounted.
                self.connection = None;
                std::thread::sleep(RETRY_TIME);
                self.store.commit_within(&mut self.store.state(), Duration::ZERO);
            }
        }
        let store = self.store.clone();
        drop(self);
        store.inner.committed.send_replace(true);
    }

    /// The saved state with all that waits to be saved.
    fn present_state(&self) -> SavedState {
        let mut state = self.saved.clone();
        if let Some(spill) = self.memo.as_ref().and_then(|memo| memo.spill.as_ref()) {
            saved_state::apply(&mut state, spill.saves.clone());
        }
        saved_state::apply(&mut state, self.work.saves.clone());
        state
    }

    fn await_engine(&self) -> Result<(), Error> {
        match self.store.state().late {
            Late::Settled => Ok(()),
            _ => Err(Error::Disk("it has only now been read".into())),
        }
    }

    /// Waits until a commit is due, and returns whether it is the last.
    fn take_work(&mut self) -> bool {
        let mut state = self.store.state();
        let idle_until = Instant::now() + EXPIRE_EVERY;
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
        self.work.events.append(&mut state.work.events);
        self.work.configs.append(&mut state.work.configs);
        self.work.saves.append(&mut state.work.saves);
        if let Late::Resumed { renumbering, event_count } = state.late {
            let ids = self
                .work
                .events
                .iter_mut()
                .take(event_count)
                .filter_map(|it| it.body.cycle_id_mut());
            for id in ids {
                renumbering.apply(id);
            }
            state.late = Late::Settled;
        }
        self.condemned = self.condemned.take().or(state.damage.take());
        state.closing
    }

    fn report(&self, error: Option<&Error>) {
        let problem =
            error.map(|error| format!("cannot write to {}: {error}", self.store.path().display()));
        let mut state = self.store.state();
        state.problem = problem;
        state.busy_since = None;
    }

    /// Makes the ledger the truth that the rest of the daemon sees, with `landed` now on disk.
    fn adopt(&mut self, anchors: &Anchors, landed: Share) {
        if self.born.is_none() {
            self.born = Some((self.ledger.age_s, Instant::now()));
            clock::has_recorded(self.ledger.latest);
        }
        let readings: usize = self.batches.drain(..landed.batches).map(|it| it.count).sum();
        self.work.events.drain(..landed.events);
        let mut state = self.store.state();
        if state.heads.is_none() {
            state.progress = std::mem::take(&mut self.ledger.progress);
            state.rescues.clone_from(&self.ledger.rescues);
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
        state.uncommitted.events -= landed.events as u64;
        state.overflow.readings -= landed.overflow.readings;
        state.overflow.events -= landed.overflow.events;
        state.start_new_outputs();
        let State { progress, outputs, rescues, deleted_readings, .. } = &mut *state;
        let is_awaited = |rescue: &Rescue, progress: &DeliveryProgress| {
            progress.events < rescue.events || !progress.missing(1..rescue.readings + 1).is_empty()
        };
        rescues.retain(|rescue| outputs.iter().any(|it| is_awaited(rescue, &progress[&it.output])));
        for hole in &anchors.readings {
            for (name, progress) in progress.iter_mut() {
                let is_subscribed = outputs.iter().any(|it| it.output == *name);
                let rescued = rescues.last().filter(|_| is_subscribed).map_or(0, |it| it.readings);
                progress.add_readings(hole.after.max(rescued) + 1..hole.through.seq + 1);
            }
            if hole.after < hole.through.seq {
                deleted_readings.insert(hole.after + 1..hole.through.seq + 1);
            }
        }
    }

    /// Runs `change` in one transaction with the ledger. Memory changes only if that commits.
    fn transact<T>(
        &mut self,
        share: Share,
        change: impl FnOnce(
            &Connection,
            &mut Ledger,
            (&[Batch], &Work, &SavedState),
        ) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let connection =
            self.connection.as_mut().ok_or(Error::Disk("the file is not open".into()))?;
        let age_s = self.born.map_or(0, |(age, at)| age + at.elapsed().as_secs());
        let mut ledger = {
            let state = self.store.state();
            Ledger {
                age_s,
                progress: state.progress_to_save(),
                rescues: state.rescues.clone(),
                ..self.ledger.clone()
            }
        };
        let transaction = connection.transaction()?;
        let result = change(&transaction, &mut ledger, (&self.batches, &self.work, &self.saved))?;
        ledger.save(&transaction)?;
        if let Err(error) = transaction.commit() {
            self.in_doubt.push_front((ledger.heads, share));
            self.in_doubt.truncate(MAX_IN_DOUBT);
            return Err(error.into());
        }
        self.ledger = ledger;
        Ok(result)
    }

    fn commit(&mut self) -> Result<(), Error> {
        let overflow = self.store.state().overflow;
        let share = Share { batches: self.batches.len(), events: self.work.events.len(), overflow };
        let needs_standing = overflow.events > 0
            || self.work.events.iter_mut().any(|it| it.body.standing_mut().is_some());
        let whole = (needs_standing || self.state_sum.is_none()).then(|| self.present_state());
        let standing = whole.as_ref().map(checkpoint::of_saved).unwrap_or_default();
        for own in self.work.events.iter_mut().filter_map(|event| event.body.standing_mut()) {
            own.clone_from(&standing);
        }
        let (anew, state_sum) = match (self.state_sum, whole) {
            (Some(sum), _) => (None, self.sum_after_saves(sum)),
            (None, whole) => (whole.clone(), saved_state::sum_of_all(&whole.unwrap_or_default())),
        };
        self.transact(share, |connection, ledger, (batches, work, _)| {
            let after = ledger.heads.readings.seq;
            for Batch { first, count, body, latest } in batches {
                ledger.append_batch(connection, *first, *count as u64, body.clone())?;
                ledger.latest = latest.unwrap_or(ledger.latest);
            }
            for mut event in work.events.iter().cloned() {
                match &mut event.body {
                    EventKind::CycleStart { after_reading, .. } => *after_reading = Some(after),
                    EventKind::CycleEnd(cycle) => {
                        cycle.last_reading = Some(ledger.heads.readings.seq)
                    }
                    _ => {}
                }
                match event.body.config() {
                    Some(_) => config_record::append(connection, ledger, event, &work.configs),
                    None => ledger.append_event(connection, &event),
                }?;
            }
            append_overflow(connection, ledger, overflow, standing)?;
            ledger.state_sum = Some(state_sum);
            match anew {
                Some(whole) => saved_state::write_anew(connection, &whole),
                None => work.saves.iter().try_for_each(|(key, value)| {
                    saved_state::save_state(connection, key, value.as_deref())
                }),
            }
        })?;
        self.adopt(&Anchors::default(), share);
        saved_state::apply(&mut self.saved, std::mem::take(&mut self.work.saves));
        self.state_sum = Some(state_sum);
        self.work.configs.drain(..self.work.configs.len().saturating_sub(1));
        let mut state = self.store.state();
        state.rounds.committed = state.rounds.started;
        self.store.inner.committed.send_replace(false);
        Ok(())
    }

    fn sum_after_saves(&self, sum: u64) -> u64 {
        let shares = self.work.saves.iter().flat_map(|(key, new)| {
            self.saved.get(key).into_iter().chain(new).map(|value| saved_state::share(key, value))
        });
        shares.fold(sum, |sum, share| sum ^ share)
    }

    fn finish_chore(&mut self) -> Result<(), Error> {
        let chore = self.store.state().chore.take();
        match chore {
            Some(Chore::Pack(packed)) => self.transact(Share::default(), |connection, _, _| {
                packed.replace_batches(connection).map(drop)
            }),
            Some(Chore::Trace(traced)) => self
                .transact(Share::default(), |connection, ledger, _| {
                    traced.insert(connection, ledger, clock::now())
                }),
            None => return Ok(()),
        }?;
        self.adopt(&Anchors::default(), Share::default());
        self.store.inner.committed.send_replace(false);
        Ok(())
    }

    /// Holds the files within their limits.
    fn tidy(&mut self) -> Result<(), Error> {
        let state = self.store.state();
        let limits = state.limits;
        let outputs = state.outputs.clone();
        let has_packing_left = state.has_packing_left;
        drop(state);
        let (Some(connection), Some(directory)) = (&self.connection, &self.directory) else {
            return Ok(());
        };
        if self.limits.replace(limits) != Some(limits) {
            size_cap::bound_log(connection, limits)?;
        }
        let usage = size_cap::shrink(connection, limits)?;
        self.store.state().bytes = usage.size;
        let expiry_due = self.expired_at.elapsed() >= EXPIRE_EVERY.min(limits.retention / 4);
        let has_other_copies = outputs.iter().any(|it| it.scope == Scope::Everything);
        let Some(need) = usage
            .need(limits, directory.free_bytes(), has_other_copies, has_packing_left)
            .or(expiry_due.then_some(Need::Retention))
        else {
            return Ok(());
        };
        if expiry_due {
            self.expired_at = Instant::now();
        }
        let PruneOutcome { anchors, deleted, lost } =
            self.transact(Share::default(), |connection, ledger, (.., saved)| {
                Pruner::new(connection, ledger, &outputs, limits, clock::now())?.run(need, saved)
            })?;
        self.adopt(&anchors, Share::default());
        let mut state = self.store.state();
        if lost > 0 {
            state.lose(lost, "the store reached max_store, and records with no other copy were deleted; raise it, or lower retention");
        }
        if deleted > 0 && need == Need::Cap {
            // One bite may not have been enough, as when the cap has just been lowered.
            self.store.commit_within(&mut state, Duration::ZERO);
        }
        self.store.inner.committed.send_replace(false);
        Ok(())
    }
}

fn append_overflow(
    connection: &Connection,
    ledger: &mut Ledger,
    RecordCounts { readings, events }: RecordCounts,
    standing: Checkpoint,
) -> Result<(), Error> {
    if readings + events == 0 {
        return Ok(());
    }
    let cause = QUEUE_WAS_FULL.into();
    let standing = (events > 0).then_some(standing);
    ledger.append_event(
        connection,
        &Timed::new(clock::now(), EventKind::DataLoss { cause, readings, events, standing }),
    )
}
