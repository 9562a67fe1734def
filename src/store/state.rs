//! The store's state in memory. The callers, the writer and the maintenance thread share it behind
//! one mutex. It holds what waits for a commit, each output's progress, and the faults to report.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use rangemap::RangeSet;

use super::delivery_progress::{DeliveryProgress, Subscription};
use super::format::chain::Heads;
use super::format::config_record::RecordedConfig;
use super::format::ledger::SetAsideStore;
use super::format::pack::NewPack;
use super::reading_queue::ReadingQueue;
use super::retention::archive_cycles::NewArchive;
use super::retention::trace_cycles::NewTrace;
use super::{Limits, SavedState};
use crate::model::{Event, GatewayFault, Name, RecordCounts, Renumbering};

/// How long a failed read counts as a fault. An output with a backlog reads again well within this
/// time, so a lasting fault stays raised.
const READ_FAULT_DURATION: Duration = Duration::from_secs(6);
const SLOW_COMMIT: Duration = Duration::from_secs(3);

/// Everything but readings that waits for a commit.
#[derive(Debug, Default)]
pub struct PendingWrites {
    pub events: Vec<Event>,
    /// Changes to the saved state. `None` deletes the key.
    pub saves: BTreeMap<String, Option<String>>,
    /// The configs that the events may refer to. After a commit, the writer keeps the last one.
    pub configs: Vec<RecordedConfig>,
}

/// The handover of the saved state, when the daemon started without the store and could read it
/// only later. The variants follow one another, and end in `Settled` again. The writer commits
/// nothing until then, because the waiting events may have cycle ids that the store has already
/// used.
#[derive(Debug)]
pub enum LateOpen {
    /// No handover is under way.
    Settled,
    /// The writer has read this saved state, and the engine has yet to take it.
    StateFound(SavedState),
    /// The engine has taken the saved state, and has yet to call `Store::resume`.
    StateTaken,
    /// The engine has taken in the saved state. The cycle ids in the first `event_count` waiting
    /// events were given before that, and need the `renumbering`.
    Resumed { renumbering: Renumbering, event_count: usize },
}

/// Each time that the writer takes what is queued, it starts a round. Rounds count from 1.
#[derive(Debug, Default)]
pub struct CommitRounds {
    /// The number of the last round that the writer has started.
    pub started: u64,
    /// The number of the last round that it has committed.
    pub committed: u64,
}

#[derive(Debug)]
pub struct StoreState {
    pub limits: Limits,
    pub readings: ReadingQueue,
    pub pending: PendingWrites,
    /// When the next commit is due.
    pub due: Option<Instant>,
    /// Readings and events that are queued, or with the writer.
    pub uncommitted: RecordCounts,
    /// The records that were dropped from a full queue, and whose loss is not yet on record.
    pub overflow: RecordCounts,
    /// How many records this run has counted as lost, for any cause.
    pub dropped: u64,
    /// The committed heads. They are `None` until the file has been opened, and until then no
    /// record has a number.
    pub heads: Option<Heads>,
    pub progress: BTreeMap<Name, DeliveryProgress>,
    /// The outputs in the config: only their backlogs are protected.
    pub outputs: Vec<Subscription>,
    /// The numbers of the readings that have been deleted, which a new output is not owed.
    pub deleted_readings: RangeSet<u64>,
    /// The size of the main file.
    pub bytes: u64,
    pub bytes_per_reading: Option<f64>,
    /// When the writer started the round that it is still busy with.
    pub busy_since: Option<Instant>,
    /// Why the writer's last round failed.
    pub problem: Option<String>,
    /// Why a read last failed, and when.
    pub read_problem: Option<(String, Instant)>,
    /// `Store::flush` waits on these.
    pub rounds: CommitRounds,
    /// Damage that a reader has met, for the writer to act on.
    pub damage: Option<String>,
    /// Losses that have yet to raise their alarm, with at most one message for each alarm.
    pub unreported_losses: Vec<(GatewayFault, String)>,
    /// The damaged stores that hold records which an output has yet to deliver.
    pub set_aside: Vec<SetAsideStore>,
    /// The readings in those stores that have been counted as lost.
    pub damaged_readings: RangeSet<u64>,
    /// Up to this number, the unreadable events in those stores have been counted as lost.
    pub damaged_events: u64,
    /// Events that an output has looked for and not found.
    pub absent_events: RangeSet<u64>,
    pub late_open: LateOpen,
    /// What the maintenance thread has made, and the writer has yet to commit.
    pub maintenance_result: Option<MaintenanceResult>,
    /// Packing has not caught up since the start, and may yet free more than deleting would.
    pub has_packing_left: bool,
    pub closing: bool,
}

#[derive(Debug)]
pub enum MaintenanceResult {
    Pack(NewPack),
    Trace(NewTrace),
    Archive(NewArchive),
}

impl StoreState {
    pub fn new(limits: Limits, outputs: Vec<Subscription>) -> Self {
        Self {
            limits,
            readings: ReadingQueue::default(),
            pending: PendingWrites::default(),
            due: None,
            uncommitted: RecordCounts::default(),
            overflow: RecordCounts::default(),
            dropped: 0,
            heads: None,
            progress: BTreeMap::new(),
            outputs,
            deleted_readings: RangeSet::new(),
            bytes: 0,
            bytes_per_reading: None,
            busy_since: None,
            problem: None,
            read_problem: None,
            rounds: CommitRounds::default(),
            damage: None,
            unreported_losses: Vec::new(),
            set_aside: Vec::new(),
            damaged_readings: RangeSet::new(),
            damaged_events: 0,
            absent_events: RangeSet::new(),
            late_open: LateOpen::Settled,
            maintenance_result: None,
            has_packing_left: true,
            closing: false,
        }
    }

    /// Gives each subscribed output a progress. That has to wait until the file has been read.
    pub fn start_new_outputs(&mut self) {
        let Some(heads) = self.heads else { return };
        for Subscription { output, scope } in &self.outputs {
            let start = || DeliveryProgress::starting(*scope, heads, &self.deleted_readings);
            self.progress.entry(output.clone()).or_insert_with(start);
        }
    }

    /// An output that takes everything goes on from where it was if it returns to the config.
    /// One that takes only new events starts afresh, so its progress is not saved.
    pub fn progress_to_save(&self) -> BTreeMap<Name, DeliveryProgress> {
        let mut saved = self.progress.clone();
        saved
            .retain(|name, it| !it.events_only || self.outputs.iter().any(|it| it.output == *name));
        saved
    }

    /// Returns why the store cannot be written or read at present, if that is so.
    pub fn problem(&self) -> Option<String> {
        let slow = self.busy_since.is_some_and(|since| since.elapsed() > SLOW_COMMIT);
        let unreadable =
            self.read_problem.as_ref().filter(|(_, at)| at.elapsed() < READ_FAULT_DURATION);
        self.problem
            .clone()
            .or(unreadable.map(|(reason, _)| reason.clone()))
            .or_else(|| slow.then(|| "the disk is slow: a commit has taken over 3 s".into()))
    }

    pub fn count_dropped(&mut self, records: u64, message: &str) {
        self.dropped += records;
        self.report_loss(GatewayFault::StoreFull, message);
    }

    /// Has the alarm raised with this message, unless another message is already waiting for it.
    pub fn report_loss(&mut self, fault: GatewayFault, message: &str) {
        if self.unreported_losses.iter().all(|(known, _)| *known != fault) {
            self.unreported_losses.push((fault, message.into()));
        }
    }
}
