//! The one thread that writes to the file.

use std::collections::{BTreeMap, VecDeque};
use std::sync::PoisonError;
use std::time::{Duration, Instant};

use rusqlite::Connection;

use super::chain::{self, Ledger};
use super::chores::{self, Chore};
use super::files::{self, Directory};
use super::prune::{self, Need, Pruner};
use super::{Error, Heads, Limits, Output, Progress, Store, Work, batch, saved, schema};
use crate::clock;
use crate::model::{Anchors, EventKind, GatewayFault, Hole, Keyword, Timed};

/// Leaves a tenth of the promised second for the commit itself.
pub const GROUP_TIME: Duration = Duration::from_millis(900);
/// Progress alone is not worth a prompt commit: losing it only means sending again.
pub const PROGRESS_TIME: Duration = Duration::from_secs(5);
const RETRY_TIME: Duration = Duration::from_secs(1);
const EXPIRE_EVERY: Duration = Duration::from_secs(60);
const MOST_IN_DOUBT: usize = 1000;

/// How much of the waiting work one transaction holds.
#[derive(Clone, Copy, Default)]
struct Share {
    readings: usize,
    events: usize,
    overflow: (u64, u64),
}

struct Writer {
    store: Store,
    directory: Option<Directory>,
    connection: Option<Connection>,
    /// The file that the ledger belongs to.
    file: Option<(u64, u64)>,
    /// As last committed.
    ledger: Ledger,
    /// The ledger's age when this run first opened it, and when that was.
    born: Option<(u64, Instant)>,
    /// A copy of the state table, for a replacement file to start from.
    saved: BTreeMap<String, String>,
    /// Taken from the queue and not yet committed.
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
pub fn start(store: Store) -> Result<BTreeMap<String, String>, Error> {
    let mut writer = Writer {
        store: store.clone(),
        directory: None,
        connection: None,
        file: None,
        ledger: Ledger::default(),
        born: None,
        saved: BTreeMap::new(),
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
            // A disk that is only full or read-only still knows which alarms were active.
            writer.salvage();
        }
        Ok(()) => {}
    }
    std::thread::Builder::new().name("store-chores".into()).spawn(move || chores::run(&store))?;
    let saved = writer.saved.clone();
    std::thread::Builder::new().name("store".into()).spawn(move || writer.run())?;
    Ok(saved)
}

impl Writer {
    fn run(mut self) {
        loop {
            let closing = self.take_work();
            let outcome = self.or_replace(|writer| {
                writer.open()?;
                writer.commit()?;
                writer.finish_chore()?;
                writer.tidy()
            });
            self.report(outcome.as_ref().err());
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
        store.0.committed.send_replace(true);
    }

    /// Waits until a commit is due, and returns whether it is the last.
    fn take_work(&mut self) -> bool {
        let (mut state, idle_until) = (self.store.state(), Instant::now() + EXPIRE_EVERY);
        while let Some(wait) =
            state.due.unwrap_or(idle_until).checked_duration_since(Instant::now())
        {
            state = self
                .store
                .0
                .wake
                .wait_timeout(state, wait)
                .unwrap_or_else(PoisonError::into_inner)
                .0;
        }
        (state.due, state.busy_since) = (None, Some(Instant::now()));
        state.rounds.0 += 1;
        self.work.readings.append(&mut state.work.readings);
        self.work.events.append(&mut state.work.events);
        self.work.saves.append(&mut state.work.saves);
        self.condemned = self.condemned.take().or(state.damage.take());
        state.closing
    }

    fn report(&self, error: Option<&Error>) {
        let problem =
            error.map(|error| format!("cannot write to {}: {error}", self.store.path().display()));
        let mut state = self.store.state();
        (state.problem, state.busy_since) = (problem, None);
    }

    fn directory(&mut self) -> Result<&Directory, Error> {
        let kept = self.directory.take().filter(|directory| !directory.was_deleted());
        Ok(self.directory.insert(kept.map_or_else(|| Directory::lock(self.store.path()), Ok)?))
    }

    fn open(&mut self) -> Result<(), Error> {
        // SQLite would go on writing to a file that has been deleted.
        let found = files::identity(self.store.path())?;
        if self.file.is_some() && found != self.file {
            return Err(Error::Damaged("the file was deleted or replaced while in use".into()));
        }
        if self.connection.is_some() {
            return Ok(());
        }
        let directory = self.directory()?;
        if found.is_none() {
            if !directory.has_prepared() {
                directory.prepare(|_| Ok(()))?;
            }
            directory.install(&directory.name_to_keep())?;
        }
        // SQLite would take a file cut to nothing for a new one. Ours never exist empty.
        if self.store.path().metadata()?.len() == 0 {
            return Err(Error::Damaged("the file is empty".into()));
        }
        let connection = schema::open_for_writing(self.store.path())?;
        let (ledger, anchors) = (Ledger::load(&connection)?, chain::anchors(&connection)?);
        let mut landed = Share::default();
        if self.born.is_none() {
            self.saved = saved::load_state(&connection)?;
        } else if ledger.heads != self.ledger.heads {
            let attempt = self.in_doubt.iter().find(|attempt| attempt.0 == ledger.heads);
            landed = attempt.ok_or(Error::Damaged("something else has changed the file".into()))?.1;
        }
        (self.ledger, self.file) = (ledger, files::identity(self.store.path())?);
        self.adopt(&anchors, landed);
        (self.connection, self.limits) = (Some(connection), None);
        Ok(())
    }

    /// Takes what can still be read from a file that cannot be used. True if the ledger could.
    fn salvage(&mut self) -> bool {
        let Ok(connection) = schema::open_for_salvage(self.store.path()) else { return false };
        self.saved = saved::salvage_state(&connection);
        Ledger::load(&connection).map(|ledger| self.ledger = ledger).is_ok()
    }

    /// Makes the ledger the truth that the rest of the daemon sees, with `landed` now on disk.
    fn adopt(&mut self, anchors: &Anchors, landed: Share) {
        if self.born.is_none() {
            self.born = Some((self.ledger.age_s, Instant::now()));
            clock::has_recorded(self.ledger.latest);
        }
        self.work.readings.drain(..landed.readings);
        self.work.events.drain(..landed.events);
        let mut state = self.store.state();
        if state.heads.is_none() {
            state.progress = std::mem::take(&mut self.ledger.progress);
            // Readings that were acknowledged but never committed give their numbers to new ones.
            let uncommitted = self.ledger.heads.readings.seq + 1..u64::MAX;
            state
                .progress
                .values_mut()
                .for_each(|progress| progress.readings.remove(uncommitted.clone()));
        }
        if state.heads.replace(self.ledger.heads) != Some(self.ledger.heads) {
            self.in_doubt.clear();
        }
        state.uncommitted = (
            state.uncommitted.0 - landed.readings as u64,
            state.uncommitted.1 - landed.events as u64,
        );
        state.overflow =
            (state.overflow.0 - landed.overflow.0, state.overflow.1 - landed.overflow.1);
        for &output in Output::ALL {
            let progress = state.progress.entry(output).or_default();
            anchors
                .readings
                .iter()
                .for_each(|hole| progress.add_readings(hole.after + 1..hole.through.seq + 1));
            progress.events = progress.events.max(anchors.events.seq);
        }
    }

    /// Runs `change` in one transaction with the ledger. Memory changes only if that commits.
    fn transact<T>(
        &mut self,
        share: Share,
        change: impl FnOnce(&Connection, &mut Ledger, &Work) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let connection =
            self.connection.as_mut().ok_or(Error::Disk("the file is not open".into()))?;
        let age_s = self.born.map_or(0, |(age, at)| age + at.elapsed().as_secs());
        let mut ledger =
            Ledger { age_s, progress: self.store.state().progress.clone(), ..self.ledger.clone() };
        let transaction = connection.transaction()?;
        let result = change(&transaction, &mut ledger, &self.work)?;
        ledger.save(&transaction)?;
        transaction.commit().inspect_err(|_| {
            self.in_doubt.push_front((ledger.heads, share));
            self.in_doubt.truncate(MOST_IN_DOUBT);
        })?;
        self.ledger = ledger;
        Ok(result)
    }

    fn commit(&mut self) -> Result<(), Error> {
        let overflow = self.store.state().overflow;
        let share =
            Share { readings: self.work.readings.len(), events: self.work.events.len(), overflow };
        self.transact(share, |connection, ledger, work| {
            let mut rest = &work.readings[..];
            while let Some(first) = rest.first() {
                let (body, count) = batch::encode(rest);
                ledger.append_batch(connection, first.time, count as u64, body)?;
                rest = &rest[count..];
            }
            ledger.latest = work
                .readings
                .iter()
                .rfind(|reading| !reading.time_suspect)
                .map_or(ledger.latest, |reading| reading.time);
            work.events.iter().try_for_each(|event| ledger.append_event(connection, event))?;
            ledger.append_loss(
                connection,
                "the store could not be written, and its queue was full",
                overflow,
                clock::now(),
            )?;
            work.saves
                .iter()
                .try_for_each(|(key, value)| saved::save_state(connection, key, value.as_deref()))
        })?;
        self.adopt(&Anchors::default(), share);
        for (key, value) in std::mem::take(&mut self.work.saves) {
            match value {
                Some(value) => self.saved.insert(key, value),
                None => self.saved.remove(&key),
            };
        }
        let mut state = self.store.state();
        state.rounds.1 = state.rounds.0;
        self.store.0.committed.send_replace(false);
        Ok(())
    }

    fn finish_chore(&mut self) -> Result<(), Error> {
        let chore = self.store.state().chore.take();
        match chore {
            Some(Chore::Pack(packed)) => self.transact(Share::default(), |connection, _, _| {
                packed.replace_batches(connection).map(drop)
            }),
            None => return Ok(()),
        }?;
        self.store.0.committed.send_replace(false);
        Ok(())
    }

    /// Holds the files within their limits.
    fn tidy(&mut self) -> Result<(), Error> {
        let (limits, outputs, has_packing_left) = {
            let state = self.store.state();
            (state.limits, state.outputs.clone(), state.has_packing_left)
        };
        let (Some(connection), Some(directory)) = (&self.connection, &self.directory) else {
            return Ok(());
        };
        if self.limits.replace(limits) != Some(limits) {
            prune::bound_log(connection, limits)?;
        }
        let usage = prune::shrink(connection, limits)?;
        self.store.state().bytes = usage.size;
        let expiry_due = self.expired_at.elapsed() >= EXPIRE_EVERY.min(limits.retention / 4);
        let Some(need) = usage
            .need(limits, directory.free_bytes(), !outputs.is_empty(), has_packing_left)
            .or(expiry_due.then_some(Need::Retention))
        else {
            return Ok(());
        };
        if expiry_due {
            self.expired_at = Instant::now();
        }
        let (anchors, deleted, lost) =
            self.transact(Share::default(), |connection, ledger, _| {
                Pruner::new(connection, ledger, &outputs)?.run(need, limits, clock::now())
            })?;
        self.adopt(&anchors, Share::default());
        let mut state = self.store.state();
        if lost > 0 {
            state.lose(lost, "the store reached max_store, and undelivered records were deleted");
        }
        if deleted > 0 && need == Need::Cap {
            // One bite may not have been enough, as when the cap has just been lowered.
            self.store.commit_within(&mut state, Duration::ZERO);
        }
        self.store.0.committed.send_replace(false);
        Ok(())
    }

    /// Runs `step`. If the file is damaged, sets it aside, starts another, and runs it on that.
    fn or_replace(&mut self, step: impl Fn(&mut Self) -> Result<(), Error>) -> Result<(), Error> {
        if self.condemned.is_none() {
            match step(self) {
                Err(Error::Damaged(cause)) => self.condemned = Some(cause),
                other => return other,
            }
        }
        self.replace().and_then(|()| step(self))
    }

    /// Both chains, the saved state and the outputs' progress go on from where they stood.
    fn replace(&mut self) -> Result<(), Error> {
        let mut cause = self.condemned.clone().unwrap_or_default();
        self.connection = None;
        let kept = self.directory()?.name_to_keep();
        if self.born.is_none() && !self.salvage() {
            cause += "; its ledger is lost too, so numbering starts again and undelivered records go uncounted";
        }
        let Heads { events, readings } = self.ledger.heads;
        let anchors = Anchors {
            events,
            readings: Vec::from_iter(
                (readings.seq > 0).then_some(Hole { after: 0, through: readings }),
            ),
        };
        let lost = {
            let state = self.store.state();
            let progress =
                if state.heads.is_some() { &state.progress } else { &self.ledger.progress };
            state
                .outputs
                .iter()
                .map(|output| {
                    progress.get(output).unwrap_or(&Progress::default()).backlog(self.ledger.heads)
                })
                .max()
                .unwrap_or_default()
        };
        let kept_as =
            if self.store.path().exists() { kept.display().to_string() } else { "nothing".into() };
        let replaced = EventKind::StoreReplaced { cause, kept_as, anchors: anchors.clone() };
        let (mut ledger, state) =
            (Ledger { event_bytes: 0, ..self.ledger.clone() }, self.saved.clone());
        let directory = self.directory()?;
        directory.prepare(|connection| {
            ledger.append_event(connection, &Timed::new(clock::now(), replaced.clone()))?;
            ledger.append_loss(
                connection,
                "they were undelivered when the store was set aside",
                lost,
                clock::now(),
            )?;
            state
                .iter()
                .try_for_each(|(key, value)| saved::save_state(connection, key, Some(value)))?;
            ledger.save(connection)
        })?;
        directory.install(&kept)?;
        (self.ledger, self.file, self.condemned) = (ledger, None, None);
        self.adopt(&anchors, Share::default());
        let mut state = self.store.state();
        state.dropped += lost.0 + lost.1;
        state.damage = None;
        state.tell(GatewayFault::StoreDamaged, &replaced.summary());
        Ok(())
    }
}
