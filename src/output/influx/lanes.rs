//! Three lanes of requests, side by side, so that none waits for another: alarm states with the
//! newest events, live readings once a second, and the backlog.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior};

use super::answer::{Failure, Flaw, Remedy};
use super::sieve::{self, Line, Outcome, Server};
use super::states::Key;
use super::{Influx, line};
use crate::model::Condition;
use crate::net::backoff::Backoff;
use crate::output::outbox::{End, Item, Numbered};
use crate::store::{Error, StoredEvent};
use crate::{clock, lock};

const TICK: Duration = Duration::from_millis(100);
const FLUSH_EVERY: Duration = Duration::from_secs(1);
/// A storm of alarms is no storm of requests.
const URGENT_EVERY: Duration = Duration::from_millis(200);
const STATES_EVERY: Duration = Duration::from_secs(3600);
/// A server may answer only at its next flush, so the live lanes have several under way.
const MAX_UNDER_WAY: usize = 4;
const USUAL_LINES: usize = 1000;
/// About 5 MB, which is half of InfluxDB 3's limit.
const MAX_LINES: usize = 10_000;
const MIN_LINES: usize = 10;
/// Larger requests take memory, and are not worth it while each line takes less than this.
const PROMPT_LINE: Duration = Duration::from_micros(100);
const SLOW_WRITE: Duration = Duration::from_secs(8);
const LONGEST_SLOW_DOWN: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq)]
enum Lane {
    Urgent,
    Live,
    Backlog,
}

#[derive(Default)]
struct Cargo {
    unrecorded: Vec<String>,
    events: Vec<StoredEvent>,
    readings: Vec<Numbered>,
}

struct Done {
    lane: Lane,
    states: Vec<Key>,
    /// `None` if the store could not be read, or had nothing.
    lines: Option<usize>,
    has_readings: bool,
    started: Instant,
    failure: Option<Failure>,
    was_too_large: bool,
    was_all_expired: bool,
    was_written: bool,
}

pub(super) struct Lanes {
    influx: Arc<Influx>,
    server: Arc<Server>,
    under_way: JoinSet<Done>,
    /// By lane: how many are under way, and when the next may start.
    counts: [usize; 3],
    next_at: [Instant; 3],
    /// While it is, one request at a time finds out whether that is over.
    is_failing: bool,
    failed_at: Instant,
    backoff: Backoff,
    slow_down: Duration,
    /// The readings in a request, and what the server has shown to be too many.
    most: usize,
    ceiling: usize,
    is_among_expired: bool,
    stalled_at: Option<Instant>,
    states_at: Instant,
}

impl Lanes {
    pub fn new(influx: Arc<Influx>, server: Server) -> Self {
        let now = Instant::now();
        Self {
            influx,
            server: Arc::new(server),
            under_way: JoinSet::new(),
            counts: [0; 3],
            next_at: [now; 3],
            is_failing: true,
            failed_at: now,
            backoff: Backoff::default(),
            slow_down: Duration::ZERO,
            most: USUAL_LINES,
            ceiling: MAX_LINES,
            is_among_expired: false,
            stalled_at: None,
            states_at: now,
        }
    }

    /// Writes until the outbox is closed.
    pub async fn run(mut self) {
        let outbox = self.influx.outbox.clone();
        let (mut commits, mut tick) = (outbox.store.commits(), tokio::time::interval(TICK));
        tick.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            let (now, is_closing) = (Instant::now(), outbox.is_closing());
            outbox.tend();
            if self.influx.was_reloaded.swap(false, Relaxed) || (is_closing && !self.is_failing) {
                self.next_at = [now; 3];
            }
            self.start_urgent(now);
            self.start_live(now);
            if !is_closing {
                self.start_backlog(now);
            } else if self.under_way.is_empty() {
                return;
            }
            tokio::select! {
                Some(Ok(done)) = self.under_way.join_next() => self.finish(done),
                () = outbox.wake.notified() => {}
                _ = commits.changed() => {}
                _ = tick.tick() => {}
            }
        }
    }

    fn is_open(&self, lane: Lane, now: Instant) -> bool {
        let most = if lane == Lane::Backlog { 1 } else { MAX_UNDER_WAY };
        // One that still has the backlog under way must not keep the others from finding out.
        let is_asking = self.counts[Lane::Urgent as usize] + self.counts[Lane::Live as usize] > 0;
        now >= self.next_at[lane as usize]
            && self.counts[lane as usize] < most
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
            self.most.min(USUAL_LINES),
            clock::now().wall,
        );
        unrecorded.append(&mut lock(&influx.health));
        let events = influx.outbox.load_events(End::Newest, self.most);
        if events.is_some() || !unrecorded.is_empty() {
            self.next_at[Lane::Urgent as usize] = now + URGENT_EVERY;
            self.start(Lane::Urgent, states, async {
                Cargo { unrecorded, events: loaded(events).await, ..Cargo::default() }
            });
        }
    }

    fn start_live(&mut self, now: Instant) {
        while self.is_open(Lane::Live, now) {
            let readings = self.influx.outbox.take_live(self.most);
            if readings.is_empty() {
                return;
            } else if readings.len() < self.most {
                self.next_at[Lane::Live as usize] = now + FLUSH_EVERY;
            }
            self.start(Lane::Live, Vec::new(), async { Cargo { readings, ..Cargo::default() } });
        }
    }

    fn start_backlog(&mut self, now: Instant) {
        if !self.is_open(Lane::Backlog, now) {
            return;
        }
        let outbox = self.influx.outbox.clone();
        if let events @ Some(_) = outbox.load_events(End::Oldest, self.most) {
            self.start(Lane::Backlog, Vec::new(), async {
                Cargo { events: loaded(events).await, ..Cargo::default() }
            });
        } else if let readings @ Some(_) =
            outbox.load_backlog(if self.is_among_expired { MAX_LINES } else { self.most })
        {
            self.start(Lane::Backlog, Vec::new(), async {
                Cargo { readings: loaded(readings).await, ..Cargo::default() }
            });
        }
    }

    fn start(
        &mut self,
        lane: Lane,
        states: Vec<Key>,
        cargo: impl Future<Output = Cargo> + Send + 'static,
    ) {
        let (influx, server) = (self.influx.clone(), self.server.clone());
        let may_be_expired = lane == Lane::Backlog && self.is_among_expired;
        self.counts[lane as usize] += 1;
        self.under_way.spawn(async move {
            let (started, cargo, gateway) =
                (Instant::now(), cargo.await, influx.settings.gateway.clone());
            let has_readings = !cargo.readings.is_empty();
            let lines = sieve::work_on(cargo.readings.len(), move || cargo.lines(&gateway)).await;
            let outcome = sieve::write(server, lines.clone(), may_be_expired).await;
            influx.settle(&lines, &outcome).await;
            let Outcome { written, rejected, failure, was_too_large, .. } = outcome;
            let was_all_expired =
                written.is_empty() && rejected.iter().any(|it| it.flaw == Flaw::Expired);
            Done {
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
        });
    }

    fn finish(&mut self, mut done: Done) {
        let now = Instant::now();
        self.counts[done.lane as usize] -= 1;
        let Some(lines) = done.lines else {
            // A failed read is the store's to report.
            self.next_at[done.lane as usize] = now + TICK;
            return;
        };
        if done.lane == Lane::Backlog && done.has_readings {
            self.is_among_expired = done.was_all_expired;
        }
        self.size_requests(&done, lines, now - done.started);
        self.mind_stall(&done, now);
        if let Some(failure) = done.failure.take() {
            lock(&self.influx.states).owe(done.states);
            self.fail(failure, done.started, now);
        } else if done.was_written && done.started >= self.failed_at {
            (self.is_failing, self.slow_down) = (false, self.slow_down / 4);
            self.backoff.reset();
            let mut standing = self.influx.outbox.standing();
            standing.set_connected(None);
            standing.set_working();
            standing.refusal = Condition::Absent;
        }
    }

    fn size_requests(&mut self, done: &Done, lines: usize, took: Duration) {
        let half = (lines / 2).max(MIN_LINES);
        if done.was_all_expired {
            return;
        } else if done.was_too_large && done.has_readings {
            self.ceiling = self.ceiling.min(half);
        } else if (took > SLOW_WRITE || done.failure.is_some()) && lines > MIN_LINES {
            // A slow link, a proxy or a quota may fail every request of this size.
            self.most = self.most.min(half);
        } else if lines >= self.most
            && done.failure.is_none()
            && took < SLOW_WRITE / 2
            && (took > PROMPT_LINE * lines as u32 || self.most < USUAL_LINES)
        {
            self.most *= 2;
        }
        self.most = self.most.min(self.ceiling);
    }

    /// The backlog may fail while all else is taken.
    fn mind_stall(&mut self, done: &Done, now: Instant) {
        let failure = done.failure.as_ref();
        if done.lane == Lane::Backlog || failure.is_some() {
            let is_stalled = done.lane == Lane::Backlog && failure.is_some();
            self.stalled_at = self.stalled_at.or(Some(now)).filter(|_| is_stalled);
            let has_lasted =
                self.stalled_at.is_some_and(|at| now > at + self.influx.settings.max_outage);
            self.influx.outbox.standing().stall = failure.filter(|_| has_lasted).map(|it| {
                format!("InfluxDB takes live readings, but not the backlog: {}", it.text)
            });
        }
    }

    fn fail(&mut self, failure: Failure, started: Instant, now: Instant) {
        // Requests that were under way together have failed for one cause.
        let is_new = started >= self.failed_at;
        let wait = match failure.remedy {
            Remedy::SlowDown(Some(asked)) => asked.max(TICK),
            _ if !is_new => Duration::ZERO,
            Remedy::SlowDown(None) => {
                self.slow_down = (2 * self.slow_down).clamp(FLUSH_EVERY, LONGEST_SLOW_DOWN);
                self.slow_down
            }
            Remedy::Retry | Remedy::Person => self.backoff.next_delay(),
        };
        // The backlog leaves the first of what there is to the others.
        for (next_at, share) in self.next_at.iter_mut().zip([1, 1, 2]) {
            *next_at = (*next_at).max(now + wait + (share - 1) * wait.min(LONGEST_SLOW_DOWN));
        }
        (self.is_failing, self.failed_at) = (true, if is_new { now } else { self.failed_at });
        let mut standing = self.influx.outbox.standing();
        if failure.remedy == Remedy::Person {
            standing.refusal = Condition::Present(failure.text.clone());
        }
        standing.set_failed(failure.text);
    }
}

impl Cargo {
    fn lines(self, gateway: &str) -> Arc<[Line]> {
        let now = clock::now().wall;
        let unrecorded =
            self.unrecorded.into_iter().map(|text| Line { item: None, time: now, text });
        let events = self.events.iter().map(|it| Line {
            item: Some(Item::Event(it.seq)),
            time: line::time_of(it),
            text: line::event(gateway, it),
        });
        let readings = self.readings.into_iter().map(|(seq, it)| Line {
            item: Some(Item::Reading(seq)),
            time: it.time,
            text: line::reading(gateway, seq, &it),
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
