//! What one output has to send next, and what has become of it.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use rangemap::RangeSet;
use tokio::sync::Notify;

use super::claims::{Claims, only};
use super::standing::{Conditions, Standing};
use crate::model::{Name, OutputHealth, Reading};
use crate::store::{Error, Store, StoredEvent};
use crate::worker::{Worker, blocking};
use crate::{clock, lock};

/// When the live queue is full or a reading has waited this long, the backlog takes it over.
const MAX_LIVE: usize = 25_000;
const STILL_LIVE: Duration = Duration::from_secs(3);
const EVENTS_AT_ONCE: u64 = 200;
const FIRST_DEFERRAL: Duration = Duration::from_secs(1);
const LONGEST_DEFERRAL: Duration = Duration::from_secs(300);

static BACKLOG_READER: Worker = Worker::named("backlog");

/// A reading, and its number if the store has given it one.
pub type Numbered = (Option<u64>, Arc<Reading>);

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Item {
    /// One without a number is sent again from the store, whatever becomes of it now.
    Reading(Option<u64>),
    Event(u64),
}

/// Which end of the waiting events to take.
#[derive(Clone, Copy)]
pub enum End {
    Oldest,
    /// Only if the very last is among them.
    Newest,
}

#[derive(Default)]
struct State {
    live: VecDeque<(Duration, Numbered)>,
    readings: Claims,
    events: Claims,
    /// When the deferred are offered again, and how long they have waited for that.
    retry_at: Option<Duration>,
    deferral: Duration,
    closing: bool,
}

pub struct Outbox {
    pub(super) store: Store,
    output: Name,
    state: Mutex<State>,
    standing: Mutex<Standing>,
    pub(super) wake: Notify,
}

impl Outbox {
    pub fn new(store: Store, output: Name, server: String, max_outage: Duration) -> Self {
        let standing = Mutex::new(Standing::new(output.to_string(), server, max_outage));
        Self { store, output, state: Mutex::default(), standing, wake: Notify::new() }
    }

    pub(super) fn standing(&self) -> MutexGuard<'_, Standing> {
        lock(&self.standing)
    }

    /// Queues a live reading, and returns how many are queued.
    pub fn offer(&self, reading: Numbered, now: Duration) -> usize {
        let mut state = lock(&self.state);
        state.shed(now);
        if let Some(seq) = reading.0 {
            state.readings.claim(only(seq));
        }
        state.live.push_back((now, reading));
        state.live.len()
    }

    pub(super) fn live_count(&self) -> usize {
        lock(&self.state).live.len()
    }

    pub(super) fn take_live(&self, most: usize) -> Vec<Numbered> {
        let mut state = lock(&self.state);
        if !state.live.is_empty() {
            state.shed(clock::monotonic());
        }
        let count = state.live.len().min(most);
        state.live.drain(..count).map(|entry| entry.1).collect()
    }

    /// Reads the oldest committed readings that nobody is sending, and claims them. One load at a time.
    pub(super) fn load_backlog(
        self: &Arc<Self>,
        most: usize,
    ) -> Option<impl Future<Output = Result<Vec<Numbered>, Error>> + use<>> {
        let missing = self
            .store
            .progress(&self.output, |progress, heads| progress.missing(1..heads.readings.seq + 1));
        let state = lock(&self.state);
        let mut owed = missing.into_iter().flat_map(|run| state.readings.unclaimed(run)).peekable();
        let start = owed.peek()?.start;
        // Many short runs are read together, with what lies between them.
        let wanted: RangeSet<u64> =
            owed.take_while(|run| run.start < start + most as u64).collect();
        let (numbers, outbox) = (start..wanted.last()?.end, self.clone());
        Some(async move {
            let store = outbox.store.clone();
            let (mut readings, end) =
                BACKLOG_READER.run(move || store.backlog_readings(numbers, most)).await?;
            readings.retain(|reading| wanted.contains(&reading.0));
            let found: RangeSet<u64> = readings.iter().map(|reading| only(reading.0)).collect();
            let claims = &mut lock(&outbox.state).readings;
            for run in
                wanted.iter().map(|run| run.start..run.end.min(end)).filter(|it| !it.is_empty())
            {
                claims.claim(run.clone());
                // They were deleted, which is on record.
                found.gaps(&run).for_each(|gap| {
                    outbox.store.delivered_readings(&outbox.output, claims.finish(gap))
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

    pub(super) fn has_events(&self) -> bool {
        !self.owed_events().0.is_empty()
    }

    /// Claims some committed events that nobody is sending, and reads them.
    pub(super) fn load_events(
        self: &Arc<Self>,
        end: End,
        most: usize,
    ) -> Option<impl Future<Output = Result<Vec<StoredEvent>, Error>> + use<>> {
        let ((owed, head), most) = (self.owed_events(), EVENTS_AT_ONCE.min(most as u64));
        let numbers = match end {
            End::Oldest => owed.first().map(|run| run.start..run.end.min(run.start + most)),
            End::Newest => owed
                .last()
                .filter(|run| run.end > head)
                .map(|run| run.start.max(run.end.saturating_sub(most))..run.end),
        }?;
        lock(&self.state).events.claim(numbers.clone());
        let (outbox, store, after) = (self.clone(), self.store.clone(), numbers.start - 1);
        Some(async move {
            let loaded = blocking(move || store.backlog_events(after, most as u32)).await;
            let claims = &mut lock(&outbox.state).events;
            let mut events = loaded.inspect_err(|_| claims.release(numbers.clone()))?;
            // Those before the first were deleted, however many they are.
            claims.claim(numbers.start..events.first().map_or(0, |first| first.seq));
            // A store that was set aside gives only its own.
            claims.release(events.last().map_or(numbers.end, |last| last.seq + 1)..numbers.end);
            events.retain(|event| numbers.contains(&event.seq));
            outbox.tell_store(claims);
            Ok(events)
        })
    }

    /// The store keeps only how far all events are done, so an early acknowledgement counts once its turn comes.
    fn tell_store(&self, events: &Claims) {
        let done = self.store.progress(&self.output, |progress, _| progress.events);
        let ahead = events.done().filter(|run| run.end > done + 1);
        ahead.for_each(|run| self.store.delivered_events(&self.output, run.clone()));
    }

    /// Readings that follow one another are noted together. Returns how many readings there were.
    fn finish(&self, items: &[Item]) -> u64 {
        let (mut state, mut readings) = (lock(&self.state), 0);
        let follows = |a: &Item, b: &Item| matches!((a, b), (Item::Reading(Some(a)), Item::Reading(Some(b))) if a + 1 == *b);
        for run in items.chunk_by(follows) {
            readings += if matches!(run[0], Item::Reading(_)) { run.len() as u64 } else { 0 };
            match run[0] {
                Item::Reading(None) => {}
                Item::Reading(Some(first)) => {
                    let done = state.readings.finish(first..first + run.len() as u64);
                    self.store.delivered_readings(&self.output, done);
                }
                Item::Event(seq) => {
                    state.events.finish(only(seq));
                    self.tell_store(&state.events);
                }
            }
        }
        readings
    }

    pub(super) fn delivered(&self, items: &[Item]) {
        let readings = self.finish(items);
        self.standing().health.delivered += readings;
    }

    /// The server will never take these. They are counted, recorded and alarmed.
    pub(super) fn reject(&self, items: impl IntoIterator<Item = Item>, reason: String) {
        let (mut readings, mut events) = (0, 0);
        for item in items {
            self.finish(&[item]);
            readings += u64::from(matches!(item, Item::Reading(Some(_))));
            events += u64::from(matches!(item, Item::Event(_)));
        }
        if readings + events > 0 {
            self.standing().note_rejected((readings, events), reason);
        }
    }

    /// Hands it to the backlog.
    pub(super) fn release(&self, item: Item) {
        lock(&self.state)
            .claims_of(item)
            .into_iter()
            .for_each(|(claims, seq)| claims.release(only(seq)));
    }

    /// Forgets what was on its way or parked, so that it is sent again.
    pub(super) fn release_all(&self) {
        let State { live, readings, events, .. } = &mut *lock(&self.state);
        readings.unpark();
        readings.release_all();
        events.release_all();
        live.iter().filter_map(|entry| entry.1.0).for_each(|seq| readings.claim(only(seq)));
    }

    /// Keeps a reading from the backlog until [`Self::unpark`].
    pub(super) fn park(&self, seq: u64) {
        lock(&self.state).readings.park(seq);
    }

    pub(super) fn unpark(&self) {
        lock(&self.state).readings.unpark();
    }

    /// The server may take it later, and takes others now. If it is refused again, that is an alarm.
    pub(super) fn defer(&self, item: Item, reason: &str) {
        let mut state = lock(&self.state);
        let Some((claims, seq)) = state.claims_of(item) else { return };
        if claims.defer(seq) {
            self.standing().deferral =
                Some(format!("{reason}. The rest goes on, and these are tried again"));
        }
        if state.retry_at.is_none() {
            state.deferral = (2 * state.deferral).clamp(FIRST_DEFERRAL, LONGEST_DEFERRAL);
            state.retry_at = Some(clock::monotonic() + state.deferral);
        }
    }

    /// For an output's tick: offers the deferred again, and puts rejections on record.
    pub(super) fn tend(&self) {
        let mut state = lock(&self.state);
        let loss = self.standing().take_loss(state.closing);
        loss.into_iter().for_each(|loss| self.store.record(loss));
        if state.retry_at.take_if(|at| clock::monotonic() >= *at).is_some() {
            state.readings.retry();
            state.events.retry();
        }
        let has_doubts = || {
            self.store.progress(&self.output, |progress, _| {
                state.readings.has_doubts(|run| !progress.missing(run.clone()).is_empty())
                    || state.events.has_doubts(|run| run.end > progress.events + 1)
            })
        };
        if !state.deferral.is_zero() && !has_doubts() {
            (state.deferral, self.standing().deferral) = (Duration::ZERO, None);
        }
    }

    /// A reload may follow a change at the server.
    pub fn retry_now(&self) {
        lock(&self.state).retry_at.iter_mut().for_each(|at| *at = Duration::ZERO);
    }

    /// A rejection is told once.
    pub fn conditions(&self) -> Conditions {
        self.standing().conditions()
    }

    pub fn health(&self) -> OutputHealth {
        let (backlog_readings, backlog_events) =
            self.store.progress(&self.output, |progress, heads| progress.backlog(heads));
        OutputHealth { backlog_readings, backlog_events, ..self.standing().health() }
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
    fn claims_of(&mut self, item: Item) -> Option<(&mut Claims, u64)> {
        match item {
            Item::Reading(seq) => Some((&mut self.readings, seq?)),
            Item::Event(seq) => Some((&mut self.events, seq)),
        }
    }

    fn shed(&mut self, now: Duration) {
        while self.live.len() >= MAX_LIVE
            || self.live.front().is_some_and(|entry| now > entry.0 + STILL_LIVE)
        {
            if let Some((_, (Some(seq), _))) = self.live.pop_front() {
                self.readings.release(only(seq));
            }
        }
    }
}
