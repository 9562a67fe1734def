//! One output's queue: the live readings in memory, and the readings and events that it is owed from the store.
//!
//! The output takes records from here, and reports what became of each: delivered, rejected for good,
//! deferred for a later try, or released to the backlog.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use rangemap::RangeSet;
use tokio::sync::Notify;

use super::in_flight::{InFlight, single};
use super::status::{Conditions, OutputStatus};
use crate::model::{Name, OutputHealth, Reading, RecordCounts};
use crate::store::{Error, Store, StoredEvent};
use crate::worker::{Worker, blocking};
use crate::{clock, lock};

/// When the live queue is full or a reading has waited this long, the backlog takes it over.
const MAX_LIVE: usize = 25_000;
const MAX_LIVE_AGE: Duration = Duration::from_secs(3);
/// Bounds the memory of one load, since the record of a cycle can be large.
const EVENTS_AT_ONCE: u64 = 200;
/// A deferred record is tried again after this, and then after twice as long each time.
const FIRST_DEFERRAL: Duration = Duration::from_secs(1);
const LONGEST_DEFERRAL: Duration = Duration::from_secs(300);

static BACKLOG_READER: Worker = Worker::named("backlog");

/// A reading, and its number if the store has given it one.
pub type NumberedReading = (Option<u64>, Arc<Reading>);

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum RecordId {
    /// One without a number is sent again from the store, whatever becomes of it now.
    Reading(Option<u64>),
    Event(u64),
}

/// Which end of the waiting events to take.
#[derive(Clone, Copy)]
pub enum EventEnd {
    Oldest,
    /// Only if the very last is among them.
    Newest,
}

#[derive(Default)]
struct Queues {
    live: VecDeque<(Duration, NumberedReading)>,
    readings: InFlight,
    events: InFlight,
    /// When the deferred are offered again, and how long they have waited for that.
    retry_at: Option<Duration>,
    deferral: Duration,
    closing: bool,
}

pub struct Outbox {
    pub store: Store,
    output: Name,
    state: Mutex<Queues>,
    status: Mutex<OutputStatus>,
    pub wake: Notify,
}

impl Outbox {
    pub fn new(store: Store, output: Name, server: String, max_outage: Duration) -> Self {
        let status = Mutex::new(OutputStatus::new(output.to_string(), server, max_outage));
        Self { store, output, state: Mutex::default(), status, wake: Notify::new() }
    }

    pub fn status(&self) -> MutexGuard<'_, OutputStatus> {
        lock(&self.status)
    }

    /// Queues a live reading, and returns how many are queued.
    pub fn offer(&self, reading: NumberedReading, now: Duration) -> usize {
        let mut state = lock(&self.state);
        state.move_old_to_backlog(now);
        if let Some(seq) = reading.0 {
            state.readings.claim(single(seq));
        }
        state.live.push_back((now, reading));
        state.live.len()
    }

    pub fn live_count(&self) -> usize {
        lock(&self.state).live.len()
    }

    pub fn take_live(&self, limit: usize) -> Vec<NumberedReading> {
        let mut state = lock(&self.state);
        if !state.live.is_empty() {
            state.move_old_to_backlog(clock::monotonic());
        }
        let count = state.live.len().min(limit);
        state.live.drain(..count).map(|entry| entry.1).collect()
    }

    /// Reads the oldest committed readings that nobody is sending, and claims them. One load at a time.
    pub fn load_backlog(
        self: &Arc<Self>,
        limit: usize,
    ) -> Option<impl Future<Output = Result<Vec<NumberedReading>, Error>> + use<>> {
        let missing = self
            .store
            .progress(&self.output, |progress, heads| progress.missing(1..heads.readings.seq + 1));
        let state = lock(&self.state);
        let mut owed = missing.into_iter().flat_map(|run| state.readings.unclaimed(run)).peekable();
        let start = owed.peek()?.start;
        // Many short runs are read together, with what lies between them.
        let wanted: RangeSet<u64> =
            owed.take_while(|run| run.start < start + limit as u64).collect();
        let numbers = start..wanted.last()?.end;
        let outbox = self.clone();
        Some(async move {
            let store = outbox.store.clone();
            let (mut readings, end) =
                BACKLOG_READER.run(move || store.backlog_readings(numbers, limit)).await?;
            readings.retain(|reading| wanted.contains(&reading.0));
            let found: RangeSet<u64> = readings.iter().map(|reading| single(reading.0)).collect();
            let in_flight = &mut lock(&outbox.state).readings;
            for run in
                wanted.iter().map(|run| run.start..run.end.min(end)).filter(|it| !it.is_empty())
            {
                in_flight.claim(run.clone());
                // They were deleted, which is on record.
                found.gaps(&run).for_each(|gap| {
                    outbox.store.delivered_readings(&outbox.output, in_flight.finish(gap))
                });
            }
            Ok(readings.into_iter().map(|(seq, reading)| (Some(seq), Arc::new(reading))).collect())
        })
    }

    fn owed_events(&self) -> (Vec<Range<u64>>, u64) {
        let (done, head) = self
            .store
            .progress(&self.output, |progress, heads| (progress.events, heads.events.seq));
        (lock(&self.state).events.unclaimed(done + 1..head + 1), head)
    }

    pub fn has_events(&self) -> bool {
        !self.owed_events().0.is_empty()
    }

    /// Claims some committed events that nobody is sending, and reads them.
    pub fn load_events(
        self: &Arc<Self>,
        end: EventEnd,
        limit: usize,
    ) -> Option<impl Future<Output = Result<Vec<StoredEvent>, Error>> + use<>> {
        let (owed, head) = self.owed_events();
        let limit = EVENTS_AT_ONCE.min(limit as u64);
        let numbers = match end {
            EventEnd::Oldest => owed.first().map(|run| run.start..run.end.min(run.start + limit)),
            EventEnd::Newest => owed
                .last()
                .filter(|run| run.end > head)
                .map(|run| run.start.max(run.end.saturating_sub(limit))..run.end),
        }?;
        lock(&self.state).events.claim(numbers.clone());
        let outbox = self.clone();
        let store = self.store.clone();
        let after = numbers.start - 1;
        Some(async move {
            let loaded = blocking(move || store.backlog_events(after, limit as u32)).await;
            let in_flight = &mut lock(&outbox.state).events;
            let mut events = loaded.inspect_err(|_| in_flight.release(numbers.clone()))?;
            // Those before the first were deleted, however many they are.
            in_flight.claim(numbers.start..events.first().map_or(0, |first| first.seq));
            // A store that was set aside gives only its own.
            in_flight.release(events.last().map_or(numbers.end, |last| last.seq + 1)..numbers.end);
            events.retain(|event| numbers.contains(&event.seq));
            outbox.report_events_done(in_flight);
            Ok(events)
        })
    }

    /// The store keeps only how far all events are done, so an early acknowledgement counts once its turn comes.
    fn report_events_done(&self, events: &InFlight) {
        let done = self.store.progress(&self.output, |progress, _| progress.events);
        let ahead = events.done().filter(|run| run.end > done + 1);
        ahead.for_each(|run| self.store.delivered_events(&self.output, run.clone()));
    }

    /// Readings that follow one another are noted together. Returns how many readings there were.
    fn finish(&self, records: &[RecordId]) -> u64 {
        let mut state = lock(&self.state);
        let mut readings = 0;
        let follows = |a: &RecordId, b: &RecordId| matches!((a, b), (RecordId::Reading(Some(a)), RecordId::Reading(Some(b))) if a + 1 == *b);
        for run in records.chunk_by(follows) {
            readings += if matches!(run[0], RecordId::Reading(_)) { run.len() as u64 } else { 0 };
            match run[0] {
                RecordId::Reading(None) => {}
                RecordId::Reading(Some(first)) => {
                    let done = state.readings.finish(first..first + run.len() as u64);
                    self.store.delivered_readings(&self.output, done);
                }
                RecordId::Event(seq) => {
                    state.events.finish(single(seq));
                    self.report_events_done(&state.events);
                }
            }
        }
        readings
    }

    pub fn delivered(&self, records: &[RecordId]) {
        let readings = self.finish(records);
        self.status().health.delivered += readings;
    }

    /// The server will never take these. They are counted, recorded and alarmed.
    pub fn reject(&self, records: impl IntoIterator<Item = RecordId>, reason: String) {
        let mut readings = 0;
        let mut events = 0;
        for record in records {
            self.finish(&[record]);
            readings += u64::from(matches!(record, RecordId::Reading(Some(_))));
            events += u64::from(matches!(record, RecordId::Event(_)));
        }
        if readings + events > 0 {
            self.status().note_rejected(readings, events, reason);
        }
    }

    /// Hands it to the backlog.
    pub fn release(&self, record: RecordId) {
        if let Some((in_flight, seq)) = lock(&self.state).in_flight_of(record) {
            in_flight.release(single(seq));
        }
    }

    /// Forgets what was on its way or parked, so that it is sent again.
    pub fn release_all(&self) {
        let Queues { live, readings, events, .. } = &mut *lock(&self.state);
        readings.unpark();
        readings.release_all();
        events.release_all();
        live.iter().filter_map(|entry| entry.1.0).for_each(|seq| readings.claim(single(seq)));
    }

    /// Keeps a reading from the backlog until [`Self::unpark`].
    pub fn park(&self, seq: u64) {
        lock(&self.state).readings.park(seq);
    }

    pub fn unpark(&self) {
        lock(&self.state).readings.unpark();
    }

    /// The server may take it later, and takes others now. If it is refused again, that is an alarm.
    pub fn defer(&self, record: RecordId, reason: &str) {
        let mut state = lock(&self.state);
        let Some((in_flight, seq)) = state.in_flight_of(record) else { return };
        if in_flight.defer(seq) {
            self.status().deferral =
                Some(format!("{reason}. The rest goes on, and these are tried again"));
        }
        if state.retry_at.is_none() {
            state.deferral = (2 * state.deferral).clamp(FIRST_DEFERRAL, LONGEST_DEFERRAL);
            state.retry_at = Some(clock::monotonic() + state.deferral);
        }
    }

    /// For an output's tick: offers the deferred again, and puts rejections on record.
    pub fn tick(&self) {
        let mut state = lock(&self.state);
        let loss = self.status().take_loss(state.closing);
        if let Some(loss) = loss {
            self.store.record(loss);
        }
        if state.retry_at.take_if(|at| clock::monotonic() >= *at).is_some() {
            state.readings.retry();
            state.events.retry();
        }
        let has_refused = || {
            self.store.progress(&self.output, |progress, _| {
                state.readings.has_refused(|run| !progress.missing(run.clone()).is_empty())
                    || state.events.has_refused(|run| run.end > progress.events + 1)
            })
        };
        if !state.deferral.is_zero() && !has_refused() {
            state.deferral = Duration::ZERO;
            self.status().deferral = None;
        }
    }

    /// A reload may follow a change at the server.
    pub fn retry_now(&self) {
        if let Some(at) = &mut lock(&self.state).retry_at {
            *at = Duration::ZERO;
        }
    }

    /// A rejection is reported only once.
    pub fn conditions(&self) -> Conditions {
        self.status().conditions()
    }

    pub fn health(&self) -> OutputHealth {
        let RecordCounts { readings: backlog_readings, events: backlog_events } =
            self.store.progress(&self.output, |progress, heads| progress.backlog(heads));
        OutputHealth { backlog_readings, backlog_events, ..self.status().health() }
    }

    /// Asks the output's task to send what is live, say goodbye and end.
    pub fn close(&self) {
        lock(&self.state).closing = true;
        self.wake.notify_one();
    }

    pub fn is_closing(&self) -> bool {
        lock(&self.state).closing
    }

    /// Waits, unless the output is closed first. True if it was.
    pub async fn pause(&self, duration: Duration) -> bool {
        let closed = async {
            while !self.is_closing() {
                self.wake.notified().await;
            }
        };
        tokio::time::timeout(duration, closed).await.is_ok()
    }
}

impl Queues {
    fn in_flight_of(&mut self, record: RecordId) -> Option<(&mut InFlight, u64)> {
        match record {
            RecordId::Reading(seq) => Some((&mut self.readings, seq?)),
            RecordId::Event(seq) => Some((&mut self.events, seq)),
        }
    }

    fn move_old_to_backlog(&mut self, now: Duration) {
        while self.live.len() >= MAX_LIVE
            || self.live.front().is_some_and(|entry| now > entry.0 + MAX_LIVE_AGE)
        {
            if let Some((_, (Some(seq), _))) = self.live.pop_front() {
                self.readings.release(single(seq));
            }
        }
    }
}
