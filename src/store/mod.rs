//! The store keeps every reading and event in one SQLite file. It also keeps the engine's saved
//! state, and how far each output has delivered. `Store` is the daemon's handle to it.
//!
//! - No caller waits for the disk to write. Records are queued, and one thread commits them. It
//!   commits events at once, and readings in batches within `commit_interval`.
//! - Readings and events are numbered separately, without gaps. Each kind forms a hash chain.
//! - A failed commit is tried again, and nothing is dropped until the queue is full. Then the
//!   newest records are dropped and counted. The count goes on record when the disk works again.
//! - Old readings are packed and summarized in the background. That does not change their chain.
//! - The chains are the record. The ledger and the saved state are caches, which can be repaired
//!   from the chains.
//! - A damaged file is renamed, never deleted.
//!
//! | Where | What |
//! |---|---|
//! | `format/` | the tables, and the encoding of what is in them |
//! | `query/` | reading the store: readings, events, cycles, configs and chart histories |
//! | `retention/` | deleting old records, by age and by size |
//! | `recovery/` | verifying, backups, repair at the start, and the reserve file |
//! | `writer/` | the one thread that writes |
//! | `enqueue.rs`, `reading_queue.rs` | queueing records for the writer |
//! | `state.rs` | what the callers and the writer share in memory |
//! | `backlog.rs`, `delivery_progress.rs` | what each output has yet to deliver |
//! | `health.rs` | the store's own alarms and health figures |
//! | `maintenance.rs` | the background thread that checks, packs, traces and archives |
//! | `data_directory.rs` | locking the directory, and swapping store files in it |
//!
//! `docs/record.md` describes the store for its users.

#[cfg(test)]
mod archive_tests;
mod backlog;
mod data_directory;
mod delivery_progress;
mod enqueue;
mod format;
mod health;
mod maintenance;
#[cfg(test)]
mod pack_tests;
mod query;
mod reading_queue;
mod recovery;
mod retention;
mod state;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use tokio::sync::watch;

pub use self::delivery_progress::{DeliveryProgress, Scope, Subscription};
pub use self::format::chain::Heads;
pub use self::format::config_record::{RecordedConfig, values as config_values};
pub use self::query::audit::AuditPeriod;
pub use self::query::configs::{ConfigInForce, GatewayNames};
pub use self::query::cycles::RecordedCycle;
pub use self::query::history::History;
pub use self::query::journal::EventFilter;
pub use self::query::places::PlaceMembers;
use self::query::reader::OpenPacks;
pub use self::query::reader::{Reader, StoredEvent};
pub use self::query::readings::ANY_NUMBER;
pub use self::query::reports::RecipeChange;
pub use self::recovery::backup::backup;
pub use self::recovery::restore::{Restoration, restore};
pub use self::recovery::verify::{Verified, VerifyDepth, verify};
use self::state::StoreState;
use crate::lock;

pub const FILE_NAME: &str = "peroxd.db";
/// The key of the gateway's name in the saved state, so that a copy of the store says whose it is.
pub const GATEWAY_KEY: &str = "gateway";

/// What the engine and the outputs keep over a restart, as JSON under a key.
pub type SavedState = BTreeMap<String, String>;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Limits {
    pub retention: Duration,
    /// How long the archives of cycles are kept. Without it, none are made and none expire.
    pub cycle_retention: Option<Duration>,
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
        // Our SQL statements are fixed, so an SQL error or a wrong type means that the file has
        // been changed.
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

#[derive(Debug)]
struct StoreInner {
    path: PathBuf,
    state: Mutex<StoreState>,
    /// Wakes the writer when a commit becomes due sooner.
    wake: Condvar,
    /// Sends after each commit. Its value becomes true once the writer has stopped.
    committed: watch::Sender<bool>,
    open_packs: OpenPacks,
}

/// A handle to the open store. Its clones share one queue and one writer.
#[derive(Debug, Clone)]
pub struct Store {
    inner: Arc<StoreInner>,
}

impl Store {
    /// Opens the store and returns its saved state. It fails if another daemon has the directory,
    /// or if the file has a newer format. On a bad disk it succeeds, keeps trying to open the file,
    /// and reports a fault meanwhile.
    pub fn open(
        directory: &Path,
        limits: Limits,
        outputs: Vec<Subscription>,
    ) -> Result<(Self, SavedState), Error> {
        let (store, saved) = Self::start_writer(directory, limits, outputs)?;
        let maintained = store.clone();
        std::thread::Builder::new()
            .name("maintenance".into())
            .spawn(move || maintenance::run(&maintained))?;
        Ok((store, saved))
    }

    /// Opens a store that only takes records, for the demo's history. Nothing is packed, traced or
    /// deleted, because that would put events of today among those of the past.
    pub fn open_without_maintenance(directory: &Path) -> Result<(Self, SavedState), Error> {
        let century = Duration::from_secs(100 * 365 * 86_400);
        let limits = Limits {
            retention: century,
            cycle_retention: None,
            max_bytes: 1 << 40,
            commit_interval: Duration::from_secs(1),
        };
        Self::start_writer(directory, limits, Vec::new())
    }

    fn start_writer(
        directory: &Path,
        limits: Limits,
        outputs: Vec<Subscription>,
    ) -> Result<(Self, SavedState), Error> {
        let inner = StoreInner {
            open_packs: Arc::default(),
            path: directory.join(FILE_NAME),
            state: Mutex::new(StoreState::new(limits, outputs)),
            wake: Condvar::new(),
            committed: watch::channel(false).0,
        };
        let store = Self { inner: Arc::new(inner) };
        let saved = writer::start(store.clone())?;
        Ok((store, saved))
    }

    pub fn path(&self) -> &Path {
        &self.inner.path
    }

    fn state(&self) -> MutexGuard<'_, StoreState> {
        lock(&self.inner.state)
    }

    /// Makes the next commit due after `delay`, unless one is due sooner.
    fn commit_within(&self, state: &mut StoreState, delay: Duration) {
        let due = Instant::now() + delay;
        if state.due.is_none_or(|earlier| due < earlier) {
            state.due = Some(due);
            self.inner.wake.notify_one();
        }
    }

    /// Applies the limits and the outputs of a reloaded config.
    pub fn reconfigure(&self, limits: Limits, outputs: Vec<Subscription>) {
        let mut state = self.state();
        for new in outputs.iter().filter(|it| it.scope != Scope::Everything) {
            if !state.outputs.contains(new) {
                // This output may have been in an earlier config. It is not owed the events since
                // then.
                state.progress.remove(&new.output);
            }
        }
        state.limits = limits;
        state.outputs = outputs;
        state.start_new_outputs();
    }

    /// Returns the newest committed link of each chain.
    pub fn heads(&self) -> Heads {
        self.state().heads.unwrap_or_default()
    }

    /// Wakes after each commit.
    pub fn commits(&self) -> watch::Receiver<bool> {
        self.inner.committed.subscribe()
    }

    /// Runs a query on a connection of its own. If the query meets damage twice, the writer
    /// replaces the store. Once is not enough, since SQLite sometimes reports a passing read error
    /// as damage.
    pub fn read<T>(&self, mut query: impl FnMut(&Reader) -> Result<T, Error>) -> Result<T, Error> {
        let file = || data_directory::identity(self.path()).ok().flatten();
        let opened = file();
        let mut attempt = || {
            Reader::open(self.path())
                .and_then(|it| query(&it.with_open_packs(&self.inner.open_packs)))
        };
        let outcome = attempt().or_else(|error| {
            if matches!(error, Error::Damaged(_)) { attempt() } else { Err(error) }
        });
        // Two readers may meet the same damage. If the first has had the file replaced, the second
        // must not have the new file replaced too.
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
            self.commit_within(&mut state, writer::SAVE_DELAY);
        }
        outcome
    }

    /// Waits until all that is queued is on disk.
    pub async fn flush(&self) {
        let mut commits = self.commits();
        let round = {
            let mut state = self.state();
            self.commit_within(&mut state, Duration::ZERO);
            state.rounds.started + 1
        };
        while self.state().rounds.committed < round && commits.changed().await.is_ok() {}
    }

    /// Makes a last commit, and waits for the writer to stop.
    pub async fn close(&self) {
        self.state().closing = true;
        self.commit_within(&mut self.state(), Duration::ZERO);
        // The sender lives as long as `self`, so this cannot fail.
        let _ = self.commits().wait_for(|&stopped| stopped).await;
    }
}
