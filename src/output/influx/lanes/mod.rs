//! Decides when to write what to InfluxDB, and how many lines go in one request.
//!
//! Requests run in three independent lanes, so that a slow backlog delays no alarm and no live reading.
//!
//! | Lane | Carries | Starts a request | At most in flight |
//! |---|---|---|---|
//! | urgent | alarm states, the health, and the newest events | at once, but only five times a second | 4 |
//! | live | live readings | once a second, or whenever a batch is full | 4 |
//! | backlog | older events, and then older readings | when its last one has finished | 1 |
//!
//! | State | Entered | Effect |
//! |---|---|---|
//! | failing | at the start, and when a request fails | all lanes wait, and the backlog longest. Then no request starts while an urgent or live one is out |
//! | working | when a request that started after the last failure is written | as in the table above |
//!
//! A batch starts at 1000 lines. It is halved after a failure or a very slow write. It is doubled while full
//! batches work and larger ones would be faster, but never again to a size that the server called too large.

#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior};
use tracing::Instrument;

use super::alarm_states::AlarmKey;
use super::bisection::{self, BatchOutcome, Line, WriteEndpoint};
use super::response::{LineProblem, Remedy, WriteFailure};
use super::{Influx, line_protocol};
use crate::model::Condition;
use crate::net::backoff::Backoff;
use crate::output::delivery::{EventEnd, NumberedReading, RecordId};
use crate::store::{Error, StoredEvent};
use crate::{clock, lock};

/// The lanes are timed to a fifth of a second, so this is fine enough.
const TICK: Duration = Duration::from_millis(100);
/// Dashboards refresh no faster, and fewer requests cost the server less.
const FLUSH_EVERY: Duration = Duration::from_secs(1);
/// A flood of alarms must not become a flood of requests.
const URGENT_EVERY: Duration = Duration::from_millis(200);
/// Every alarm's state is written again this often, so that a query finds it without looking far back.
const STATES_EVERY: Duration = Duration::from_secs(3600);
/// A server may answer only at its next flush, so the live lanes have several under way.
const MAX_IN_FLIGHT: usize = 4;
/// About 500 kB, which servers and proxies take by default.
const USUAL_LINES: usize = 1000;
/// About 5 MB, which is half of InfluxDB 3's limit.
const MAX_LINES: usize = 10_000;
/// If a request of this size fails, its size is not the cause.
const MIN_LINES: usize = 10;
/// Larger requests take memory, and are not worth it while each line takes less than this.
const PROMPT_LINE: Duration = Duration::from_micros(100);
/// Far enough below the client's timeout of 30 s that a batch shrinks before it fails.
const SLOW_WRITE: Duration = Duration::from_secs(8);
/// For a server that asks us to wait and does not say how long. Recovery is noticed within this.
const LONGEST_SLOW_DOWN: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq)]
enum Lane {
    Urgent,
    Live,
    Backlog,
}

#[derive(Default)]
struct Batch {
    /// Lines that come from no stored record: alarm states and the health.
    unrecorded: Vec<String>,
    events: Vec<StoredEvent>,
    readings: Vec<NumberedReading>,
}

struct Finished {
    lane: Lane,
    states: Vec<AlarmKey>,
    /// `None` if the store could not be read, or had nothing.
    lines: Option<usize>,
    has_readings: bool,
    started: Instant,
    failure: Option<WriteFailure>,
    was_too_large: bool,
    was_all_expired: bool,
    was_written: bool,
}

pub(super) struct Lanes {
    influx: Arc<Influx>,
    server: Arc<WriteEndpoint>,
    in_flight: JoinSet<Finished>,
    /// By lane: how many are under way, and when the next may start.
    counts: [usize; 3],
    next_at: [Instant; 3],
    /// While this is set, one request at a time finds out whether the failure is over.
    is_failing: bool,
    failed_at: Instant,
    backoff: Backoff,
    slow_down: Duration,
    /// The most readings in one request.
    batch_size: usize,
    /// Half of what the server has called too large.
    max_batch_size: usize,
    /// The last batch of the backlog was all too old, so the next one is likely to be as well.
    is_among_expired: bool,
    /// Since when the backlog has failed while the other lanes worked.
    stalled_at: Option<Instant>,
    states_at: Instant,
}

impl Lanes {
    pub fn new(influx: Arc<Influx>, server: WriteEndpoint) -> Self {
        let now = Instant::now();
        Self {
            influx,
            server: Arc::new(server),
            in_flight: JoinSet::new(),
            counts: [0; 3],
            next_at: [now; 3],
            is_failing: true,
            failed_at: now,
            backoff: Backoff::default(),
            slow_down: Duration::ZERO,
            batch_size: USUAL_LINES,
            max_batch_size: MAX_LINES,
            is_among_expired: false,
            stalled_at: None,
            states_at: now,
        }
    }

    /// Writes until the outbox is closed.
    pub async fn run(mut self) {
        let outbox = self.influx.outbox.clone();
        let mut commits = outbox.store.commits();
        let mut tick = tokio::time::interval(TICK);
        tick.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            let now = Instant::now();
            let is_closing = outbox.is_closing();
            outbox.tick();
            if self.influx.was_reloaded.swap(false, Relaxed) || (is_closing && !self.is_failing) {
                self.next_at = [now; 3];
            }
            self.start_urgent(now);
            self.start_live(now);
            if !is_closing {
                self.start_backlog(now);
            } else if self.in_flight.is_empty() {
                return;
            }
            tokio::select! {
                Some(Ok(finished)) = self.in_flight.join_next() => self.finish(finished),
                () = outbox.wake.notified() => {}
                _ = commits.changed() => {}
                _ = tick.tick() => {}
            }
        }
    }

    fn is_open(&self, lane: Lane, now: Instant) -> bool {
        let batch_size = if lane == Lane::Backlog { 1 } else { MAX_IN_FLIGHT };
        // A backlog request may hang for long, and must not keep the other lanes from trying.
        let is_asking = self.counts[Lane::Urgent as usize] + self.counts[Lane::Live as usize] > 0;
        now >= self.next_at[lane as usize]
            && self.counts[lane as usize] < batch_size
            && !(self.is_failing && is_asking)
    }

    fn start_urgent(&mut self, now: Instant) {
        if !self.is_open(Lane::Urgent, now) {
            return;
        }
        let influx = self.influx.clone();
        if now >= self.states_at + STATES_EVERY {
            self.states_at = now;
            lock(&influx.states).owe_all();
        }
        let (states, mut unrecorded) = lock(&influx.states).take(
            &influx.settings.gateway,
            self.batch_size.min(USUAL_LINES),
            clock::now().wall,
        );
        unrecorded.append(&mut lock(&influx.health));
        let events = influx.outbox.load_events(EventEnd::Newest, self.batch_size);
        if events.is_some() || !unrecorded.is_empty() {
            self.next_at[Lane::Urgent as usize] = now + URGENT_EVERY;
            self.start(Lane::Urgent, states, async {
                Batch { unrecorded, events: loaded(events).await, ..Batch::default() }
            });
        }
    }

    fn start_live(&mut self, now: Instant) {
        while self.is_open(Lane::Live, now) {
            let readings = self.influx.outbox.take_live(self.batch_size);
            if readings.is_empty() {
                return;
            } else if readings.len() < self.batch_size {
                self.next_at[Lane::Live as usize] = now + FLUSH_EVERY;
            }
            self.start(Lane::Live, Vec::new(), async { Batch { readings, ..Batch::default() } });
        }
    }

    fn start_backlog(&mut self, now: Instant) {
        if !self.is_open(Lane::Backlog, now) {
            return;
        }
        let outbox = self.influx.outbox.clone();
        if let events @ Some(_) = outbox.load_events(EventEnd::Oldest, self.batch_size) {
            self.start(Lane::Backlog, Vec::new(), async {
                Batch { events: loaded(events).await, ..Batch::default() }
            });
        } else if let readings @ Some(_) =
            outbox.load_backlog(if self.is_among_expired { MAX_LINES } else { self.batch_size })
        {
            self.start(Lane::Backlog, Vec::new(), async {
                Batch { readings: loaded(readings).await, ..Batch::default() }
            });
        }
    }

    fn start(
        &mut self,
        lane: Lane,
        states: Vec<AlarmKey>,
        batch: impl Future<Output = Batch> + Send + 'static,
    ) {
        let influx = self.influx.clone();
        let server = self.server.clone();
        let may_be_expired = lane == Lane::Backlog && self.is_among_expired;
        self.counts[lane as usize] += 1;
        let request = async move {
            let started = Instant::now();
            let batch = batch.await;
            let gateway = influx.settings.gateway.clone();
            let has_readings = !batch.readings.is_empty();
            let lines =
                bisection::off_thread(batch.readings.len(), move || batch.lines(&gateway)).await;
            let outcome = bisection::write(server, lines.clone(), may_be_expired).await;
            influx.report_outcome(&lines, &outcome).await;
            let BatchOutcome { written, rejected, failure, was_too_large, .. } = outcome;
            let was_all_expired =
                written.is_empty() && rejected.iter().any(|it| it.problem == LineProblem::Expired);
            Finished {
                lane,
                states,
                lines: (!lines.is_empty()).then_some(lines.len()),
                has_readings,
                started,
                failure,
                was_too_large,
                was_all_expired,
                was_written: !written.is_empty() || !rejected.is_empty(),
            }
        };
        self.in_flight.spawn(request.in_current_span());
    }

    fn finish(&mut self, mut finished: Finished) {
        let now = Instant::now();
        self.counts[finished.lane as usize] -= 1;
        let Some(lines) = finished.lines else {
            // A failed read is the store's to report.
            self.next_at[finished.lane as usize] = now + TICK;
            return;
        };
        if finished.lane == Lane::Backlog && finished.has_readings {
            self.is_among_expired = finished.was_all_expired;
        }
        self.size_requests(&finished, lines, now - finished.started);
        self.watch_backlog_stall(&finished, now);
        if let Some(failure) = finished.failure.take() {
            lock(&self.influx.states).owe(finished.states);
            self.fail(failure, finished.started, now);
        } else if finished.was_written && finished.started >= self.failed_at {
            self.is_failing = false;
            self.slow_down /= 4;
            self.backoff.reset();
            let mut status = self.influx.outbox.status();
            status.set_connected(None);
            status.set_working();
            status.refusal = Condition::Absent;
        }
    }

    fn size_requests(&mut self, finished: &Finished, lines: usize, took: Duration) {
        let before = self.batch_size;
        let half = (lines / 2).max(MIN_LINES);
        if finished.was_all_expired {
            return;
        } else if finished.was_too_large && finished.has_readings {
            self.max_batch_size = self.max_batch_size.min(half);
        } else if (took > SLOW_WRITE || finished.failure.is_some()) && lines > MIN_LINES {
            // A slow link, a proxy or a quota may fail every request of this size.
            self.batch_size = self.batch_size.min(half);
        } else if lines >= self.batch_size
            && finished.failure.is_none()
            && took < SLOW_WRITE / 2
            && (took > PROMPT_LINE * lines as u32 || self.batch_size < USUAL_LINES)
        {
            self.batch_size *= 2;
        }
        self.batch_size = self.batch_size.min(self.max_batch_size);
        if self.batch_size != before {
            tracing::debug!(
                "a request now has up to {} lines, since one of {lines} {} in {took:.1?}",
                self.batch_size,
                if finished.failure.is_some() { "failed" } else { "was written" }
            );
        }
    }

    /// The backlog may fail while all else is taken.
    fn watch_backlog_stall(&mut self, finished: &Finished, now: Instant) {
        let failure = finished.failure.as_ref();
        if finished.lane == Lane::Backlog || failure.is_some() {
            let is_stalled = finished.lane == Lane::Backlog && failure.is_some();
            self.stalled_at = self.stalled_at.or(Some(now)).filter(|_| is_stalled);
            let has_lasted =
                self.stalled_at.is_some_and(|at| now > at + self.influx.settings.max_outage);
            self.influx.outbox.status().stall = failure.filter(|_| has_lasted).map(|it| {
                format!("InfluxDB takes live readings, but not the backlog: {}", it.text)
            });
        }
    }

    fn fail(&mut self, failure: WriteFailure, started: Instant, now: Instant) {
        // Requests that were under way together have failed for one cause.
        let is_new = started >= self.failed_at;
        let wait = match failure.remedy {
            Remedy::SlowDown(Some(asked)) => asked.max(TICK),
            _ if !is_new => Duration::ZERO,
            Remedy::SlowDown(None) => {
                self.slow_down = (2 * self.slow_down).clamp(FLUSH_EVERY, LONGEST_SLOW_DOWN);
                self.slow_down
            }
            Remedy::Retry | Remedy::NeedsPerson => self.backoff.next_delay(),
        };
        // The backlog waits up to twice as long, so that alarms and live readings get a quota first.
        tracing::debug!("all writes wait for {wait:.1?}: {}", failure.text);
        for (next_at, share) in self.next_at.iter_mut().zip([1, 1, 2]) {
            *next_at = (*next_at).max(now + wait + (share - 1) * wait.min(LONGEST_SLOW_DOWN));
        }
        self.is_failing = true;
        self.failed_at = if is_new { now } else { self.failed_at };
        let mut status = self.influx.outbox.status();
        if failure.remedy == Remedy::NeedsPerson {
            status.refusal = Condition::Present(failure.text.clone());
        }
        status.set_failed(failure.text);
    }
}

impl Batch {
    fn lines(self, gateway: &str) -> Arc<[Line]> {
        let now = clock::now().wall;
        let unrecorded =
            self.unrecorded.into_iter().map(|text| Line { record: None, time: now, text });
        let events = self.events.iter().map(|it| Line {
            record: Some(RecordId::Event(it.seq)),
            time: line_protocol::time_of(it),
            text: line_protocol::event(gateway, it),
        });
        let readings = self.readings.into_iter().map(|(seq, it)| Line {
            record: Some(RecordId::Reading(seq)),
            time: it.time,
            text: line_protocol::reading(gateway, seq, &it),
        });
        unrecorded.chain(events).chain(readings).collect()
    }
}

async fn loaded<T>(load: Option<impl Future<Output = Result<Vec<T>, Error>>>) -> Vec<T> {
    match load {
        Some(load) => load.await.unwrap_or_default(),
        None => Vec::new(),
    }
}
