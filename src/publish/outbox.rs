//! What one output has to send next, and how that output is doing.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rangemap::RangeSet;
use tokio::sync::Notify;

use crate::model::{Condition, OutputHealth, Reading};
use crate::store::{Error, Output, Store, StoredEvent};
use crate::{clock, lock};

/// When the live queue is full or a reading has waited this long, the backlog takes it over.
const MOST_LIVE: usize = 25_000;
const STILL_LIVE: Duration = Duration::from_secs(3);
const EVENTS_AT_ONCE: u32 = 200;

/// A reading, and its number if the store has given it one.
pub type Numbered = (Option<u64>, Arc<Reading>);

#[derive(Default)]
struct State {
    live: VecDeque<(Duration, Numbered)>,
    /// Readings that are queued or on their way, which the backlog must leave alone.
    claimed: RangeSet<u64>,
    /// The last event on its way.
    claimed_events: u64,
    health: OutputHealth,
    refusal: Condition,
    rejection: Option<String>,
    closing: bool,
    chatter: Chatter,
}

/// Only changes of state are logged, and a server that flaps gets ten lines in ten minutes.
#[derive(Default)]
struct Chatter {
    since: Duration,
    lines: u32,
}

impl Chatter {
    fn allows(&mut self) -> bool {
        let now = clock::monotonic();
        if now > self.since + Duration::from_secs(600) {
            *self = Self { since: now, lines: 0 };
        }
        self.lines += 1;
        self.lines <= 10
    }
}

pub struct Outbox {
    pub(super) store: Store,
    output: Output,
    state: Mutex<State>,
    pub(super) wake: Notify,
}

impl Outbox {
    pub fn new(store: Store, output: Output) -> Self {
        let health = OutputHealth { name: output.to_string(), ..OutputHealth::default() };
        Self {
            store,
            output,
            state: Mutex::new(State { health, ..State::default() }),
            wake: Notify::new(),
        }
    }

    /// Takes a live reading; never waits.
    pub fn offer(&self, reading: Numbered, now: Duration) {
        let mut state = lock(&self.state);
        state.shed(now);
        if let Some(seq) = reading.0 {
            state.claimed.insert(seq..seq + 1);
        }
        state.live.push_back((now, reading));
        if state.health.connected && self.output == Output::Mqtt {
            self.wake.notify_one();
        }
    }

    pub(super) fn take_live(&self, most: usize) -> Vec<Numbered> {
        let mut state = lock(&self.state);
        if !state.live.is_empty() {
            state.shed(clock::monotonic());
        }
        let count = state.live.len().min(most);
        state.live.drain(..count).map(|entry| entry.1).collect()
    }

    /// Claims the oldest run of committed readings that nobody is sending, and reads it.
    pub(super) fn load_backlog(
        self: &Arc<Self>,
        most: usize,
    ) -> Option<impl Future<Output = Result<Vec<Numbered>, Error>> + use<>> {
        let missing = self
            .store
            .progress(self.output, |progress, heads| progress.missing(1..heads.readings.seq + 1));
        let numbers = {
            let state = lock(&self.state);
            missing.iter().find_map(|run| state.claimed.gaps(run).next())?
        };
        let (outbox, store) = (self.clone(), self.store.clone());
        Some(async move {
            let start = numbers.start;
            let (readings, end) = blocking(move || store.backlog_readings(numbers, most)).await?;
            lock(&outbox.state).claimed.insert(start..end);
            if readings.is_empty() {
                // They were deleted, which is on record.
                outbox.store.delivered_readings(outbox.output, start..end);
            }
            Ok(readings.into_iter().map(|(seq, reading)| (Some(seq), Arc::new(reading))).collect())
        })
    }

    /// Claims the next committed events, and reads them.
    pub(super) fn load_events(
        self: &Arc<Self>,
    ) -> Option<impl Future<Output = Result<Vec<StoredEvent>, Error>> + use<>> {
        let (done, head) =
            self.store.progress(self.output, |progress, heads| (progress.events, heads.events.seq));
        let after =
            Some(lock(&self.state).claimed_events.max(done)).filter(|&after| after < head)?;
        let (outbox, store) = (self.clone(), self.store.clone());
        Some(async move {
            let events = blocking(move || store.backlog_events(after, EVENTS_AT_ONCE)).await?;
            lock(&outbox.state).claimed_events = events.last().map_or(head, |event| event.seq);
            Ok(events)
        })
    }

    pub(super) fn has_events(&self) -> bool {
        self.store.progress(self.output, |progress, heads| progress.events < heads.events.seq)
    }

    /// Forgets what was on its way, so that all that is unacknowledged is sent again.
    pub(super) fn release_readings(&self) {
        let mut state = lock(&self.state);
        state.claimed =
            state.live.iter().filter_map(|entry| entry.1.0).map(|seq| seq..seq + 1).collect();
    }

    pub(super) fn release_events(&self) {
        lock(&self.state).claimed_events = 0;
    }

    pub(super) fn delivered_reading(&self, seq: Option<u64>) {
        lock(&self.state).health.delivered += 1;
        if let Some(seq) = seq {
            self.store.delivered_readings(self.output, seq..seq + 1);
        }
    }

    pub(super) fn delivered_events(&self, numbers: Range<u64>) {
        self.store.delivered_events(self.output, numbers);
    }

    pub(super) fn set_connected(&self, server: &str) {
        let state = &mut *lock(&self.state);
        let health = &mut state.health;
        if !health.connected && state.chatter.allows() {
            tracing::info!("{}: connected to {server}", self.output);
        }
        (health.connected, health.problem) = (true, None);
    }

    pub(super) fn set_failed(&self, server: &str, problem: String) {
        let state = &mut *lock(&self.state);
        let health = &mut state.health;
        if health.problem.is_none() && state.chatter.allows() {
            tracing::warn!(
                "{}: {server}: {problem}; data is kept, and delivery will be retried",
                self.output
            );
        }
        (health.connected, health.problem) = (false, Some(problem));
    }

    /// The server is there and will not take our data, which needs a person.
    pub(super) fn set_refusal(&self, refusal: Condition) {
        lock(&self.state).refusal = refusal;
    }

    /// The server will never take these records.
    pub(super) fn note_rejected(&self, count: u64, reason: String) {
        let mut state = lock(&self.state);
        state.health.rejected += count;
        state.rejection = Some(reason);
    }

    pub fn refusal(&self) -> Condition {
        lock(&self.state).refusal.clone()
    }

    /// A rejection is told once.
    pub fn take_rejection(&self) -> Condition {
        lock(&self.state).rejection.take().map_or(Condition::Absent, Condition::Present)
    }

    pub fn health(&self) -> OutputHealth {
        let (backlog_readings, backlog_events) =
            self.store.progress(self.output, |progress, heads| progress.backlog(heads));
        let state = lock(&self.state);
        let refusal = if let Condition::Present(reason) = &state.refusal {
            Some(reason.clone())
        } else {
            None
        };
        OutputHealth {
            backlog_readings,
            backlog_events,
            problem: state.health.problem.clone().or(refusal),
            ..state.health.clone()
        }
    }

    /// Asks the output's task to send what is live, say goodbye and end.
    pub fn close(&self) {
        lock(&self.state).closing = true;
        self.wake.notify_one();
    }

    pub(super) fn is_closing(&self) -> bool {
        lock(&self.state).closing
    }

    /// Waits, unless the output is closed first. True if it was.
    pub(super) async fn pause(&self, duration: Duration) -> bool {
        let closed = async {
            while !self.is_closing() {
                self.wake.notified().await;
            }
        };
        tokio::time::timeout(duration, closed).await.is_ok()
    }
}

impl State {
    fn shed(&mut self, now: Duration) {
        while self.live.len() >= MOST_LIVE
            || self.live.front().is_some_and(|entry| now > entry.0 + STILL_LIVE)
        {
            if let Some((_, (Some(seq), _))) = self.live.pop_front() {
                self.claimed.remove(seq..seq + 1);
            }
        }
    }
}

/// Keeps the disk, and long sums, off the thread that polls and alarms.
pub(super) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        // The runtime is shutting down; a panic has already ended the process.
        Err(_) => std::future::pending().await,
    }
}
