//! The one thread that writes to the file.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::PoisonError;
use std::time::{Duration, Instant};

use rusqlite::Connection;

use super::chain::{self, Ledger};
use super::prune::{self, Pruner};
use super::{Error, Heads, Limits, Output, Store, Work, batch, schema, verify};
use crate::clock;
use crate::model::{Anchors, EventKind, GatewayFault, Hole, Keyword, Timed};

/// Leaves a tenth of the promised second for the commit itself.
pub const GROUP_TIME: Duration = Duration::from_millis(900);
/// Progress alone is not worth a prompt commit: losing it only means sending again.
pub const PROGRESS_TIME: Duration = Duration::from_secs(5);
const RETRY_TIME: Duration = Duration::from_secs(1);
const EXPIRE_EVERY: Duration = Duration::from_secs(60);

struct Writer {
    store: Store,
    lock: Option<File>,
    connection: Option<Connection>,
    /// As last committed.
    ledger: Ledger,
    /// The ledger's age when this run first opened it, and when that was.
    born: Option<(u64, Instant)>,
    /// A copy of the state table, for a replacement file to start from.
    saved: BTreeMap<String, String>,
    /// Taken from the queue and not yet committed.
    work: Work,
    limits: Option<Limits>,
    expired_at: Instant,
}

/// Makes the first attempt to open the file here, so that the caller has the saved state.
pub fn start(store: Store) -> Result<BTreeMap<String, String>, Error> {
    let mut writer = Writer {
        store: store.clone(),
        lock: None,
        connection: None,
        ledger: Ledger::default(),
        born: None,
        saved: BTreeMap::new(),
        work: Work::default(),
        limits: None,
        expired_at: Instant::now(),
    };
    match writer.or_replace(Writer::open) {
        Err(fatal @ (Error::Locked(_) | Error::Newer(..))) => return Err(fatal),
        Err(error) => {
            writer.report(Some(&error));
            // A disk that is only full or read-only still knows which alarms were active.
            writer.saved = schema::open_for_reading(store.path())
                .and_then(|connection| load_saved(&connection))
                .unwrap_or_default();
        }
        Ok(()) => {
            // Reading the whole file can take minutes, and alarms must not wait for that.
            let check = move || drop(store.read(|reader| verify(reader, None)));
            std::thread::Builder::new().name("store-check".into()).spawn(check)?;
        }
    }
    let saved = writer.saved.clone();
    std::thread::Builder::new().name("store".into()).spawn(move || writer.run())?;
    Ok(saved)
}

fn load_saved(connection: &Connection) -> Result<BTreeMap<String, String>, Error> {
    Ok(connection
        .prepare("SELECT key, value FROM state")?
        .query_map([], |row| Ok((row.get(0)?, row.get(1)?)))?
        .collect::<Result<_, _>>()?)
}

impl Writer {
    fn run(mut self) {
        loop {
            let (closing, damage) = self.take_work();
            let outcome = self.or_replace(|writer| match damage.clone() {
                Some(cause) => Err(Error::Damaged(cause)),
                None => writer.open().and_then(|()| writer.commit()).and_then(|()| writer.tidy()),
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

    /// Waits until a commit is due. Returns whether it is the last, and any damage reported.
    fn take_work(&mut self) -> (bool, Option<String>) {
        let mut state = self.store.state();
        while let wait =
            state.due.map_or(EXPIRE_EVERY, |due| due.saturating_duration_since(Instant::now()))
            && !wait.is_zero()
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
        self.work.readings.append(&mut state.work.readings);
        self.work.events.append(&mut state.work.events);
        self.work.saves.append(&mut state.work.saves);
        (state.closing, state.damage.take())
    }

    fn report(&self, error: Option<&Error>) {
        let problem =
            error.map(|error| format!("cannot write to {}: {error}", self.store.path().display()));
        let mut state = self.store.state();
        (state.problem, state.busy_since) = (problem, None);
    }

    fn open(&mut self) -> Result<(), Error> {
        if self.connection.is_some() {
            return Ok(());
        }
        let directory = self.store.path().parent().unwrap_or(Path::new("."));
        if self.lock.is_none() {
            fs::create_dir_all(directory)?;
            // Locking the directory itself works on a disk that is full or read-only.
            let lock = File::open(directory)?;
            match lock.try_lock() {
                Err(TryLockError::WouldBlock) => return Err(Error::Locked(directory.into())),
                other => other.map_err(std::io::Error::from)?,
            }
            self.lock = Some(lock);
        }
        // SQLite would take a file cut to nothing for a new one. Ours never exist empty.
        match self.store.path().metadata().map(|metadata| metadata.len()) {
            Ok(0) => return Err(Error::Damaged("the file is empty".into())),
            Ok(_) => {}
            Err(_) if self.born.is_some() => {
                return Err(Error::Damaged("the file has gone".into()));
            }
            Err(_) => self.create(|_, _| Ok(()))?,
        }
        let connection = schema::open_for_writing(self.store.path())?;
        if self.born.is_none() {
            (self.ledger, self.saved) = (Ledger::load(&connection)?, load_saved(&connection)?);
            self.adopt(&chain::anchors(&connection)?);
        }
        (self.connection, self.limits) = (Some(connection), None);
        Ok(())
    }

    /// Builds a new file aside and then renames it, so that a crash leaves none or a whole one.
    fn create(
        &self,
        fill: impl FnOnce(&Connection, &Self) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let fresh = self.store.path().with_extension("db.new");
        for leftover in
            [with_suffix(&fresh, ""), with_suffix(&fresh, "-wal"), with_suffix(&fresh, "-shm")]
        {
            let _ = fs::remove_file(leftover);
        }
        let connection = schema::open_for_writing(&fresh)?;
        fill(&connection, self)?;
        connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |_| Ok(()))?;
        connection.close().map_err(|failure| failure.1)?;
        fs::rename(fresh, self.store.path())?;
        Ok(self.lock.as_ref().map_or(Ok(()), File::sync_all)?)
    }

    /// Makes the ledger the truth that the rest of the daemon sees.
    fn adopt(&mut self, anchors: &Anchors) {
        self.born.get_or_insert((self.ledger.age_s, Instant::now()));
        clock::has_recorded(self.ledger.latest);
        let mut state = self.store.state();
        if state.heads.is_none() {
            state.progress = std::mem::take(&mut self.ledger.progress);
            // Readings that were acknowledged but never committed give their numbers to new ones.
            state.progress.values_mut().for_each(|progress| {
                progress.readings.remove(self.ledger.heads.readings.seq + 1..u64::MAX)
            });
        }
        state.heads = Some(self.ledger.heads);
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
        transaction.commit()?;
        self.ledger = ledger;
        Ok(result)
    }

    fn commit(&mut self) -> Result<(), Error> {
        let overflow = self.store.state().overflow;
        self.transact(|connection, ledger, work| {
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
            if overflow != (0, 0) {
                let cause = "the store could not be written, and its queue was full".into();
                ledger.append_event(
                    connection,
                    &Timed::new(
                        clock::now(),
                        EventKind::DataLoss { cause, readings: overflow.0, events: overflow.1 },
                    ),
                )?;
            }
            work.saves.iter().try_for_each(|(key, value)| save(connection, key, value.as_deref()))
        })?;
        let work = std::mem::take(&mut self.work);
        let mut state = self.store.state();
        state.heads = Some(self.ledger.heads);
        state.uncommitted = (
            state.uncommitted.0 - work.readings.len() as u64,
            state.uncommitted.1 - work.events.len() as u64,
        );
        state.overflow = (state.overflow.0 - overflow.0, state.overflow.1 - overflow.1);
        drop(state);
        self.store.0.committed.send_replace(false);
        for (key, value) in work.saves {
            match value {
                Some(value) => self.saved.insert(key, value),
                None => self.saved.remove(&key),
            };
        }
        Ok(())
    }

    /// Holds the files within their limits.
    fn tidy(&mut self) -> Result<(), Error> {
        let (limits, outputs) = {
            let state = self.store.state();
            (state.limits, state.outputs.clone())
        };
        let Some(connection) = &self.connection else { return Ok(()) };
        if self.limits.replace(limits) != Some(limits) {
            let log = prune::log_bytes(limits);
            connection.execute_batch(&format!(
                "PRAGMA journal_size_limit = {log}; PRAGMA wal_autocheckpoint = {};",
                log / schema::PAGE_BYTES
            ))?;
        }
        let (size, used) = prune::usage(connection)?;
        let allowed = prune::file_bytes(limits);
        self.store.state().bytes = size;
        if size > allowed && used < size {
            let mut vacuum = connection.prepare(&format!(
                "PRAGMA incremental_vacuum({})",
                prune::log_bytes(limits) / schema::PAGE_BYTES
            ))?;
            vacuum.query_map([], |_| Ok(()))?.try_for_each(|step| step)?;
        }
        let lost = if used > allowed {
            self.transact(|connection, ledger, _| {
                Pruner::new(connection, ledger, &outputs)?.make_room(limits, clock::now())
            })?
        } else if self.expired_at.elapsed() >= EXPIRE_EVERY.min(limits.retention / 4) {
            self.expired_at = Instant::now();
            self.transact(|connection, ledger, _| {
                Pruner::new(connection, ledger, &outputs)?.expire(limits, clock::now()).map(|()| 0)
            })?
        } else {
            return Ok(());
        };
        let (anchors, still_used) = match &self.connection {
            Some(connection) => (chain::anchors(connection)?, prune::usage(connection)?.1),
            None => return Ok(()),
        };
        self.adopt(&anchors);
        let mut state = self.store.state();
        if lost > 0 {
            state.lose(lost, "the store reached max_store, and undelivered records were deleted");
        }
        if still_used < used && still_used > allowed {
            self.store.commit_within(&mut state, Duration::ZERO);
        }
        self.store.0.committed.send_replace(false);
        Ok(())
    }

    /// Runs `step`. If it finds the file damaged, sets that aside and starts another.
    fn or_replace(
        &mut self,
        step: impl FnOnce(&mut Self) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let cause = match step(self) {
            Err(Error::Damaged(cause)) => cause,
            other => return other,
        };
        self.connection = None;
        let kept = set_aside(self.store.path())?;
        // Both chains go on from where they stood, if that is known.
        let Heads { events, readings } = self.ledger.heads;
        let anchors = Anchors {
            events,
            readings: Vec::from_iter(
                (readings.seq > 0).then_some(Hole { after: 0, through: readings }),
            ),
        };
        let backlog = |output| self.store.progress(output, super::Progress::backlog);
        let outputs = self.store.state().outputs.clone();
        let lost = outputs.into_iter().map(backlog).max().unwrap_or_default();
        let replaced = EventKind::StoreReplaced {
            cause,
            kept_as: kept.display().to_string(),
            anchors: anchors.clone(),
        };
        let mut ledger = Ledger { event_bytes: 0, ..self.ledger.clone() };
        self.create(|connection, writer| {
            ledger.append_event(connection, &Timed::new(clock::now(), replaced.clone()))?;
            if lost != (0, 0) {
                let cause = "they were undelivered when the store was set aside".into();
                ledger.append_event(
                    connection,
                    &Timed::new(
                        clock::now(),
                        EventKind::DataLoss { cause, readings: lost.0, events: lost.1 },
                    ),
                )?;
            }
            writer.saved.iter().try_for_each(|(key, value)| save(connection, key, Some(value)))?;
            ledger.save(connection)
        })?;
        self.ledger = ledger;
        self.adopt(&anchors);
        let mut state = self.store.state();
        state.dropped += lost.0 + lost.1;
        state.damage = None;
        state.tell(GatewayFault::StoreDamaged, &replaced.summary());
        drop(state);
        self.open().and_then(|()| self.commit())
    }
}

fn save(connection: &Connection, key: &str, value: Option<&str>) -> Result<(), Error> {
    match value {
        Some(value) => connection
            .prepare_cached(
                "INSERT INTO state VALUES (?1, ?2) ON CONFLICT DO UPDATE SET value = ?2",
            )?
            .execute([key, value]),
        None => connection.prepare_cached("DELETE FROM state WHERE key = ?")?.execute([key]),
    }?;
    Ok(())
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// Renames the file and its log to the first name that is free.
fn set_aside(path: &Path) -> Result<PathBuf, Error> {
    let mut names = (1..).map(|count| path.with_file_name(format!("damaged-{count}.db")));
    let kept = names.find(|name| !name.exists()).unwrap_or_default();
    for suffix in ["-wal", "-shm", ""] {
        match fs::rename(with_suffix(path, suffix), with_suffix(&kept, suffix)) {
            Err(error) if error.kind() != std::io::ErrorKind::NotFound => return Err(error.into()),
            _ => {}
        }
    }
    Ok(kept)
}
