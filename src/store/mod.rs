//! The record: history, the audit trail, saved state, and how far each output has got.
//!
//! - No caller ever waits for the disk. Work is queued, and one thread commits it: events at
//!   once, and readings in groups, within `commit_interval`.
//! - Readings and events are each numbered without gaps, and each form a hash chain.
//! - A failed commit is retried with nothing dropped, until the queue is full. Then the newest
//!   are dropped, counted, and put on record when the disk is back.
//! - Old readings are packed in the background, with summaries, and their chain stays the same.
//! - The chains are the record. The ledger and the saved state are caches, mended from them.
//! - A damaged file is renamed, never deleted.
//!
//! `docs/record.md` describes the format.

mod backlog;
mod data_directory;
mod delivery_progress;
mod format;
mod maintenance;
#[cfg(test)]
mod pack_tests;
mod query;
mod reading_queue;
mod recovery;
mod retention;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use rangemap::RangeSet;
use tokio::sync::watch;

pub use self::delivery_progress::{DeliveryProgress, Scope, Subscription};
use self::format::chain;
pub use self::format::chain::Heads;
pub use self::format::config_record::{InForce, Names, RecordedConfig};
pub use self::query::cycles::Recorded;
pub use self::query::history::History;
pub use self::query::journal::Filter;
use self::query::reader;
pub use self::query::reader::{Reader, StoredEvent};
pub use self::query::readings::{ANY_NUMBER, Selection};
pub use self::recovery::backup::backup;
pub use self::recovery::verify::{Depth, verify};
use crate::lock;
use crate::model::{
    Checkpoint, Condition, Event, EventKind, GatewayFault, Name, Reading, Renumbering, StoreHealth,
    Timed,
};

pub const FILE_NAME: &str = "peroxd.db";
/// Saved so that a copy of the store says whose it is.
pub const GATEWAY_KEY: &str = "gateway";
/// About 4 MiB: over three hours of four probes at 1 Hz.
const MAX_QUEUED_READINGS: u64 = 50_000;
const MAX_QUEUED_EVENTS: u64 = 20_000;
/// An output with a backlog reads again well within this, so a lasting fault stays raised.
const READ_FAULT_LASTS: Duration = Duration::from_secs(6);
const SLOW_COMMIT: Duration = Duration::from_secs(3);

/// JSON by key, for the engine and the outputs.
pub type SavedState = BTreeMap<String, String>;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Limits {
    pub retention: Duration,
    pub max_bytes: u64,
    /// The longest that a reading is only in memory.
    pub commit_interval: Duration,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the store is damaged: {0}")]
    Damaged(String),
    #[error("{0} has format {1}, from a newer peroxd; this one reads up to format {current}. Upgrade peroxd, or move the file away", current = format::schema::VERSION)]
    Newer(PathBuf, u32),
    #[error("another peroxd is already using {0}; stop it, or give this one its own data_dir")]
    Locked(PathBuf),
    #[error("the range takes too long to read")]
    TooLong,
    #[error("{0}")]
    Disk(String),
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        use rusqlite::ErrorCode::{DatabaseCorrupt, NotADatabase, Unknown};
        // The statements are fixed, so a plain SQL error or a wrong type means a changed file.
        match error.sqlite_error_code() {
            Some(DatabaseCorrupt | NotADatabase | Unknown) | None => {
                Self::Damaged(error.to_string())
            }
            Some(_) => Self::Disk(error.to_string()),
        }
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Disk(error.to_string())
    }
}

/// What awaits a commit, beside the readings.
#[derive(Debug, Default)]
struct Work {
    events: Vec<Event>,
    saves: BTreeMap<String, Option<String>>,
    /// Those that the events may name. The writer keeps the last.
    configs: Vec<RecordedConfig>,
}

/// Nothing is committed between a store's being read, after a start without it, and the engine's taking that in.
#[derive(Debug)]
enum Late {
    Settled,
    Found(SavedState),
    Taken,
    /// With how many of the waiting events that applies to.
    Resumed(Renumbering, usize),
}

#[derive(Debug)]
struct State {
    limits: Limits,
    readings: reading_queue::Queue,
    work: Work,
    /// When the work must be on disk.
    due: Option<Instant>,
    /// Readings and events that are queued, or with the writer.
    uncommitted: (u64, u64),
    /// Those dropped from a full queue and not yet on record.
    overflow: (u64, u64),
    dropped: u64,
    /// As committed. `None` until the file has been opened, and until then nothing has a number.
    heads: Option<Heads>,
    progress: BTreeMap<Name, DeliveryProgress>,
    /// The outputs in the config: only their backlogs are protected.
    outputs: Vec<Subscription>,
    /// The numbers of the readings that have been deleted, which a new output is not owed.
    deleted_readings: RangeSet<u64>,
    bytes: u64,
    bytes_a_reading: Option<f64>,
    busy_since: Option<Instant>,
    problem: Option<String>,
    /// Why a read last failed, and when.
    read_problem: Option<(String, Instant)>,
    /// How often the writer has taken the work, and the last of those that it committed.
    rounds: (u64, u64),
    /// Damage that a reader has met, for the writer to act on.
    damage: Option<String>,
    /// Losses that the alarms have yet to hear of.
    news: Vec<(GatewayFault, String)>,
    rescues: Vec<chain::Rescue>,
    /// In those: the readings that have been counted as lost, and how far the events have.
    damaged_readings: RangeSet<u64>,
    damaged_events: u64,
    /// Events that an output has looked for and not found.
    absent_events: RangeSet<u64>,
    late: Late,
    /// For the writer to put in the file.
    chore: Option<maintenance::Chore>,
    /// Packing has not caught up since the start, and may yet free more than deleting would.
    has_packing_left: bool,
    closing: bool,
}

#[derive(Debug)]
struct Shared {
    path: PathBuf,
    state: Mutex<State>,
    wake: Condvar,
    /// Ticks after each commit, and holds true once the writer has stopped.
    committed: watch::Sender<bool>,
    open_packs: reader::OpenPacks,
}

#[derive(Debug, Clone)]
pub struct Store(Arc<Shared>);

impl Store {
    /// Opens the store and returns its saved state. Only a second daemon or a newer format is an
    /// error: on a bad disk the store keeps trying, and reports a fault meanwhile.
    pub fn open(
        directory: &Path,
        limits: Limits,
        outputs: Vec<Subscription>,
    ) -> Result<(Self, SavedState), Error> {
        let state = State {
            limits,
            readings: reading_queue::Queue::default(),
            work: Work::default(),
            due: None,
            uncommitted: (0, 0),
            overflow: (0, 0),
            dropped: 0,
            heads: None,
            progress: BTreeMap::new(),
            outputs,
            deleted_readings: RangeSet::new(),
            bytes: 0,
            bytes_a_reading: None,
            busy_since: None,
            problem: None,
            read_problem: None,
            rounds: (0, 0),
            damage: None,
            news: Vec::new(),
            rescues: Vec::new(),
            damaged_readings: RangeSet::new(),
            damaged_events: 0,
            absent_events: RangeSet::new(),
            late: Late::Settled,
            chore: None,
            has_packing_left: true,
            closing: false,
        };
        let shared = Shared {
            open_packs: Arc::default(),
            path: directory.join(FILE_NAME),
            state: Mutex::new(state),
            wake: Condvar::new(),
            committed: watch::channel(false).0,
        };
        let store = Self(Arc::new(shared));
        let saved = writer::start(store.clone())?;
        Ok((store, saved))
    }

    pub fn path(&self) -> &Path {
        &self.0.path
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.0.state)
    }

    fn commit_within(&self, state: &mut State, delay: Duration) {
        let due = Instant::now() + delay;
        if state.due.is_none_or(|earlier| due < earlier) {
            state.due = Some(due);
            self.0.wake.notify_one();
        }
    }

    /// Queues a reading, and returns its number if it has one yet.
    pub fn add_reading(&self, reading: &Reading) -> Option<u64> {
        let mut state = self.state();
        if state.uncommitted.0 >= MAX_QUEUED_READINGS {
            state.overflow.0 += 1;
            state.lose(1, "readings are being lost: the store's queue is full");
            return None;
        }
        if state.readings.len() == 0 {
            // A tenth is left for the commit itself.
            let delay = state.limits.commit_interval.mul_f64(0.9);
            self.commit_within(&mut state, delay);
        } else if state.readings.len() as u64 == MAX_QUEUED_READINGS / 2 {
            self.commit_within(&mut state, Duration::ZERO);
        }
        state.readings.push(reading);
        state.uncommitted.0 += 1;
        Some(state.heads?.readings.seq + state.uncommitted.0)
    }

    /// A channel's readings that the writer has yet to take.
    pub fn waiting_readings(&self, channel: &str) -> Vec<Reading> {
        let queue = self.state().readings.clone();
        queue.into_readings_of(channel)
    }

    /// Queues events, and saved state that must be committed together with them.
    pub fn add_events(
        &self,
        events: impl IntoIterator<Item = Event>,
        saves: impl IntoIterator<Item = (String, Option<String>)>,
    ) {
        let mut state = self.state();
        state.work.saves.extend(saves);
        for event in events {
            if state.uncommitted.1 >= MAX_QUEUED_EVENTS {
                state.overflow.1 += 1;
                state.lose(1, "events are being lost: the store's queue is full");
            } else {
                state.work.events.push(event);
                state.uncommitted.1 += 1;
            }
        }
        let delay = if state.work.events.is_empty() { writer::SAVE_TIME } else { Duration::ZERO };
        self.commit_within(&mut state, delay);
    }

    /// What a store that could not be read at the start turns out to hold. The caller must [`Self::resume`].
    pub fn take_late_state(&self) -> Option<SavedState> {
        let late = &mut self.state().late;
        match std::mem::replace(late, Late::Taken) {
            Late::Found(saved) => Some(saved),
            other => {
                *late = other;
                None
            }
        }
    }

    /// `queue` adds what taking the late state has changed; its events have their right numbers.
    pub fn resume(&self, renumbering: Renumbering, queue: impl FnOnce()) {
        let waiting = self.state().uncommitted.1 as usize;
        queue();
        let cause = "the store could not be read at the start".into();
        self.record(EventKind::StoreMended { cause, standing: Checkpoint::default() });
        self.state().late = Late::Resumed(renumbering, waiting);
    }

    fn hand_in(&self, chore: maintenance::Chore) {
        let mut state = self.state();
        state.chore = Some(chore);
        self.commit_within(&mut state, Duration::ZERO);
    }

    /// Must come before the event that names it.
    pub fn add_config(&self, config: RecordedConfig) {
        self.state().work.configs.push(config);
    }

    pub fn record(&self, kind: EventKind) {
        self.add_events([Timed::new(crate::clock::now(), kind)], []);
    }

    pub fn reconfigure(&self, limits: Limits, outputs: Vec<Subscription>) {
        let mut state = self.state();
        for new in outputs.iter().filter(|it| it.scope != Scope::Everything) {
            if !state.outputs.contains(new) {
                // It may have been in an earlier config, but is not owed the time between.
                state.progress.remove(&new.output);
            }
        }
        state.limits = limits;
        state.outputs = outputs;
        state.start_new_outputs();
    }

    pub fn heads(&self) -> Heads {
        self.state().heads.unwrap_or_default()
    }

    /// Wakes after each commit.
    pub fn commits(&self) -> watch::Receiver<bool> {
        self.0.committed.subscribe()
    }

    /// Looks at an output's progress, beside the committed heads.
    pub fn progress<T>(&self, output: &str, look: impl FnOnce(&DeliveryProgress, Heads) -> T) -> T {
        let state = self.state();
        let heads = state.heads.unwrap_or_default();
        look(state.progress.get(output).unwrap_or(&DeliveryProgress::default()), heads)
    }

    /// Notes that the server has acknowledged these readings.
    pub fn delivered_readings(&self, output: &str, numbers: Range<u64>) {
        self.advance(output, |progress| progress.add_readings(numbers));
    }

    /// Notes that the server has acknowledged these events. Progress never skips one that is there.
    pub fn delivered_events(&self, output: &str, numbers: Range<u64>) {
        let absent = self.state().absent_events.get(&(numbers.start - 1)).map(|run| run.start);
        self.advance(output, |progress| {
            if absent.unwrap_or(numbers.start) <= progress.events + 1 {
                progress.events = progress.events.max(numbers.end - 1);
            }
        });
    }

    fn advance(&self, output: &str, change: impl FnOnce(&mut DeliveryProgress)) {
        let mut state = self.state();
        let Some(progress) = state.progress.get_mut(output) else { return };
        change(progress);
        if state.due.is_none() {
            let delay = writer::PROGRESS_TIME.max(state.limits.commit_interval);
            self.commit_within(&mut state, delay);
        }
    }

    /// Runs a query on a connection of its own. Damage that it meets twice has the store replaced:
    /// once could be a passing read error, which SQLite sometimes reports as damage.
    pub fn read<T>(&self, mut query: impl FnMut(&Reader) -> Result<T, Error>) -> Result<T, Error> {
        let file = || data_directory::identity(self.path()).ok().flatten();
        let (opened, mut attempt) = (file(), || {
            Reader::open(self.path()).and_then(|it| query(&it.sharing(&self.0.open_packs)))
        });
        let outcome = attempt().or_else(|error| {
            if matches!(error, Error::Damaged(_)) { attempt() } else { Err(error) }
        });
        // Two readers may meet the same damage; the second must not condemn the new file.
        if let Some(error) = outcome.as_ref().err().filter(|_| file() == opened) {
            let mut state = self.state();
            match error {
                _ if state.heads.is_none() => {}
                Error::Damaged(cause) => state.damage = Some(cause.clone()),
                Error::Disk(reason) => {
                    state.read_problem =
                        Some((format!("cannot read the store: {reason}"), Instant::now()))
                }
                _ => {}
            }
            self.commit_within(&mut state, writer::SAVE_TIME);
        }
        outcome
    }

    /// The store's own alarm conditions. A loss is told once.
    pub fn conditions(&self) -> [(GatewayFault, Condition); 3] {
        let mut state = self.state();
        let news = std::mem::take(&mut state.news);
        let told = |fault| {
            (
                fault,
                news.iter()
                    .find(|item| item.0 == fault)
                    .map_or(Condition::Absent, |item| Condition::Present(item.1.clone())),
            )
        };
        let fault = (
            GatewayFault::StoreFault,
            state.problem().map_or(Condition::Absent, Condition::Present),
        );
        [fault, told(GatewayFault::StoreFull), told(GatewayFault::StoreDamaged)]
    }

    pub fn days_held(&self, readings_a_second: f64) -> Option<f64> {
        let state = self.state();
        state.limits.days_held(readings_a_second, state.bytes_a_reading)
    }

    pub fn health(&self) -> StoreHealth {
        let state = self.state();
        let heads = state.heads.unwrap_or_default();
        StoreHealth {
            bytes: state.bytes,
            days_held: None,
            retention_days: Some(state.limits.retention_days()),
            queued: state.uncommitted.0,
            dropped: state.dropped,
            problem: state.problem(),
            events_head: heads.events,
            readings_head: heads.readings,
        }
    }

    /// Waits until all that is queued is on disk.
    pub async fn flush(&self) {
        let (mut commits, round) = (self.commits(), {
            let mut state = self.state();
            self.commit_within(&mut state, Duration::ZERO);
            state.rounds.0 + 1
        });
        while self.state().rounds.1 < round && commits.changed().await.is_ok() {}
    }

    /// Makes a last commit, and waits for the writer to stop.
    pub async fn close(&self) {
        self.state().closing = true;
        self.commit_within(&mut self.state(), Duration::ZERO);
        // The sender lives as long as `self`, so this cannot fail.
        let _ = self.commits().wait_for(|&stopped| stopped).await;
    }
}

impl State {
    /// Gives each subscribed output a progress. That has to wait until the file has been read.
    fn start_new_outputs(&mut self) {
        let Some(heads) = self.heads else { return };
        for Subscription { output, scope } in &self.outputs {
            let start = || DeliveryProgress::starting(*scope, heads, &self.deleted_readings);
            self.progress.entry(output.clone()).or_insert_with(start);
        }
    }

    /// An output that takes everything goes on from where it was if it returns to the config.
    /// One that takes only new events starts afresh, so its progress is not saved.
    fn progress_to_save(&self) -> BTreeMap<Name, DeliveryProgress> {
        let mut saved = self.progress.clone();
        saved
            .retain(|name, it| !it.events_only || self.outputs.iter().any(|it| it.output == *name));
        saved
    }

    fn problem(&self) -> Option<String> {
        let slow = self.busy_since.is_some_and(|since| since.elapsed() > SLOW_COMMIT);
        let unreadable =
            self.read_problem.as_ref().filter(|problem| problem.1.elapsed() < READ_FAULT_LASTS);
        self.problem
            .clone()
            .or(unreadable.map(|problem| problem.0.clone()))
            .or_else(|| slow.then(|| "the disk is slow: a commit has taken over 3 s".into()))
    }

    fn lose(&mut self, records: u64, message: &str) {
        self.dropped += records;
        self.tell(GatewayFault::StoreFull, message);
    }

    fn tell(&mut self, fault: GatewayFault, message: &str) {
        if self.news.iter().all(|item| item.0 != fault) {
            self.news.push((fault, message.into()));
        }
    }
}
