//! An output's status: whether its server is connected, refusing or unreachable. From that come its health,
//! its log lines and the conditions of its alarms.

use std::time::Duration;

use crate::clock;
use crate::model::{Condition, EventKind, OutputHealth, RecordCounts, format_duration};

/// A field type conflict rejects every reading; that must not become an event every second.
const RECORD_REJECTIONS_EVERY: Duration = Duration::from_secs(60);

pub struct Conditions {
    pub refused: Condition,
    pub rejected: Condition,
    pub unreachable: Condition,
    pub limited: Condition,
}

pub struct OutputStatus {
    pub health: OutputHealth,
    /// The server is there and will not take our data, which needs a person.
    pub refusal: Condition,
    /// The same, of single records that are being tried again.
    pub deferral: Option<String>,
    /// The same, of the whole backlog.
    pub stall: Option<String>,
    /// What is lost by the server's limits.
    pub limits: Condition,
    server: String,
    max_outage: Duration,
    /// Since when the server has taken nothing.
    failing_since: Option<Duration>,
    /// The latest rejection, until the alarm has been given it.
    rejection: Option<String>,
    unrecorded: Rejections,
    recorded_at: Option<Duration>,
    log_limiter: LogLimiter,
}

/// Those that are not on record yet.
#[derive(Default)]
struct Rejections {
    readings: u64,
    events: u64,
    last_reason: String,
}

/// Only changes of state are logged, and a server that flaps gets ten lines in ten minutes.
#[derive(Default)]
struct LogLimiter {
    since: Duration,
    lines: u32,
}

impl LogLimiter {
    fn allows(&mut self) -> bool {
        let now = clock::monotonic();
        if now > self.since + Duration::from_secs(600) {
            *self = Self { since: now, lines: 0 };
        }
        self.lines += 1;
        self.lines <= 10
    }
}

impl OutputStatus {
    pub fn new(name: String, server: String, max_outage: Duration) -> Self {
        Self {
            health: OutputHealth { name, ..OutputHealth::default() },
            refusal: Condition::Unknown,
            deferral: None,
            stall: None,
            limits: Condition::Unknown,
            server,
            max_outage,
            failing_since: Some(clock::monotonic()),
            rejection: None,
            unrecorded: Default::default(),
            recorded_at: None,
            log_limiter: LogLimiter::default(),
        }
    }

    /// `note` is worth knowing, and no fault.
    pub fn set_connected(&mut self, note: Option<&str>) {
        if !self.health.connected && self.log_limiter.allows() {
            let note = note.map(|note| format!("; {note}")).unwrap_or_default();
            tracing::info!("{}: connected to {}{note}", self.health.name, self.server);
        }
        let health = &mut self.health;
        health.connected = true;
        health.problem = None;
        health.note = note.map(String::from);
    }

    /// The server has taken something. Connecting proves less.
    pub fn set_working(&mut self) {
        self.failing_since = None;
    }

    pub fn set_failed(&mut self, problem: String) {
        if self.health.problem.is_none() && self.log_limiter.allows() {
            let name = &self.health.name;
            let server = &self.server;
            tracing::warn!(
                "{name}: {server}: {problem}; data is kept, and delivery will be retried"
            );
        }
        self.health.connected = false;
        self.health.problem = Some(problem);
        self.failing_since.get_or_insert_with(clock::monotonic);
    }

    pub fn note_rejected(&mut self, readings: u64, events: u64, reason: String) {
        self.health.rejected += readings + events;
        self.unrecorded.readings += readings;
        self.unrecorded.events += events;
        self.unrecorded.last_reason = reason.clone();
        self.rejection = Some(reason);
    }

    /// The event for the rejections so far, if it is due.
    pub fn take_loss(&mut self, is_closing: bool) -> Option<EventKind> {
        let now = clock::monotonic();
        let is_due = self.recorded_at.is_none_or(|at| now >= at + RECORD_REJECTIONS_EVERY);
        if self.unrecorded.readings + self.unrecorded.events == 0 || !(is_due || is_closing) {
            return None;
        }
        let Rejections { readings, events, last_reason: reason } =
            std::mem::take(&mut self.unrecorded);
        self.recorded_at = Some(now);
        Some(EventKind::loss(
            &format!("{reason}. They remain in the store"),
            RecordCounts { readings, events },
        ))
    }

    fn refused(&self) -> Condition {
        match (&self.refusal, self.stall.as_ref().or(self.deferral.as_ref())) {
            (Condition::Present(_), _) | (_, None) => self.refusal.clone(),
            (_, Some(deferral)) => Condition::Present(deferral.clone()),
        }
    }

    /// An outage that has not lasted yet neither raises its alarm nor clears it.
    fn unreachable(&self) -> Condition {
        let Some(since) = self.failing_since else { return Condition::Absent };
        let problem = self.health.problem.as_deref().unwrap_or("it does not answer");
        match &self.refusal {
            Condition::Present(refusal) if refusal == problem || self.health.connected => {
                Condition::Absent
            }
            _ if clock::monotonic() < since + self.max_outage => Condition::Unknown,
            _ => Condition::Present(format!(
                "{} has taken nothing for over {}: {problem}. The data is kept; check the server, the network and `url`",
                self.server,
                format_duration(self.max_outage)
            )),
        }
    }

    pub fn conditions(&mut self) -> Conditions {
        Conditions {
            refused: self.refused(),
            rejected: self.rejection.take().map_or(Condition::Absent, Condition::Present),
            unreachable: self.unreachable(),
            limited: self.limits.clone(),
        }
    }

    pub fn health(&self) -> OutputHealth {
        let problem =
            self.health.problem.clone().or(self.refused().cause()).or(self.limits.clone().cause());
        OutputHealth { problem, ..self.health.clone() }
    }
}
