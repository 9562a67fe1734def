//! InfluxDB: one request a second for what is live, and the backlog in between.

mod client;
mod line;

use std::io::Write;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::Instant;

use self::client::{Answer, Client};
use super::outbox::{Numbered, blocking};
use super::{Outbox, Tls};
use crate::backoff::Backoff;
use crate::model::{Condition, EventKind, Health, Name, Secret, Timed};
use crate::store::{Heads, Output, Store, StoredEvent};
use crate::{clock, lock};

const FLUSH_EVERY: Duration = Duration::from_secs(1);
const MOST_LINES: usize = 1000;
const FEWEST_LINES: usize = 50;
const SLOW_WRITE: Duration = Duration::from_secs(8);
/// Rejected lines are kept here, and in one older file of the same size.
const REJECTED_FILE: &str = "influxdb-rejected.txt";
const REJECTED_FILE_BYTES: u64 = 1 << 20;
/// A field type conflict rejects every reading; that must not become an event every second.
const RECORD_REJECTIONS_EVERY: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    pub url: url::Url,
    pub target: Target,
    pub tls: Option<Tls>,
    pub gzip: bool,
    pub gateway: Name,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Target {
    /// 1.x.
    Database { name: String, retention_policy: Option<String>, login: Option<(String, Secret)> },
    /// 2.x and 3.
    Bucket { org: String, bucket: String, token: Option<Secret> },
}

pub struct Influx {
    pub outbox: Arc<Outbox>,
    pub settings: Settings,
    /// Health is not stored, so only the latest is sent.
    health: Mutex<Option<String>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Carried {
    Reading(Option<u64>),
    Event(u64),
    Health,
}

/// Rejections that are not on record yet.
#[derive(Default)]
struct Rejections {
    readings: u64,
    events: u64,
    reason: String,
    recorded: Option<Instant>,
}

impl Influx {
    pub fn new(settings: Settings, store: &Store) -> Self {
        Self {
            outbox: Arc::new(Outbox::new(store.clone(), Output::InfluxDb)),
            settings,
            health: Mutex::default(),
        }
    }

    /// `members` are each chamber's channels.
    pub fn set_health<'a>(
        &self,
        health: Timed<&Health>,
        heads: Heads,
        members: impl Iterator<Item = (&'a Name, &'a Name)>,
    ) {
        let gateway = &self.settings.gateway;
        let mut lines = line::health(gateway, &health, heads);
        lines.extend(members.map(|(chamber, it)| line::member(gateway, chamber, it, health.time)));
        *lock(&self.health) = Some(lines);
    }

    /// Writes until the outbox is closed.
    pub async fn run(self: Arc<Self>) {
        let (outbox, settings, server) =
            (&self.outbox, self.settings.clone(), self.settings.url.as_str());
        let client = match blocking(move || Client::new(settings)).await {
            Ok(client) => client,
            Err(problem) => {
                outbox.set_refusal(Condition::Present(problem.clone()));
                return outbox.set_failed(server, problem);
            }
        };
        let (mut backoff, mut rejections, mut flush_at) =
            (Backoff::default(), Rejections::default(), Instant::now());
        let (mut most, mut backlogs_turn) = (MOST_LINES, false);
        loop {
            let closing = outbox.is_closing();
            // They take turns, or a server that needs over a second for a write would get no backlog.
            let live = closing || (!backlogs_turn && Instant::now() >= flush_at);
            backlogs_turn = live;
            let (readings, events, health);
            if live {
                readings = outbox.take_live(most);
                events = loaded(outbox.load_events()).await;
                health = lock(&self.health).take();
                if readings.len() < most && events.is_empty() {
                    flush_at = Instant::now() + FLUSH_EVERY;
                }
            } else {
                (readings, events, health) =
                    (loaded(outbox.load_backlog(most)).await, Vec::new(), None);
                if readings.is_empty() {
                    outbox.pause(flush_at.saturating_duration_since(Instant::now())).await;
                }
            }
            if readings.is_empty() && events.is_empty() && health.is_none() {
                if closing {
                    break;
                }
                continue;
            }
            let (started, count) = (Instant::now(), readings.len());
            let written = self.write(&client, readings, events, health, &mut rejections).await;
            // On a slow link a full request would time out every time.
            if started.elapsed() > SLOW_WRITE {
                most = (count.min(most) / 2).max(FEWEST_LINES);
            } else if written.is_ok() && count >= most {
                most = (most + most / 4).min(MOST_LINES);
            }
            match written {
                Ok(()) => {
                    backoff.reset();
                    outbox.set_connected(server);
                    outbox.set_refusal(Condition::Absent);
                }
                Err(problem) => {
                    outbox.release_readings();
                    outbox.release_events();
                    outbox.set_failed(server, problem);
                    if outbox.pause(backoff.next_delay()).await {
                        break;
                    }
                    (flush_at, backlogs_turn) = (Instant::now(), false);
                }
            }
            if rejections.recorded.is_none_or(|at| at.elapsed() >= RECORD_REJECTIONS_EVERY) {
                rejections.record(&outbox.store);
            }
        }
        rejections.record(&outbox.store);
    }

    /// Halves a rejected request until the bad lines stand alone. Writing a line twice is harmless.
    async fn write(
        &self,
        client: &Client,
        readings: Vec<Numbered>,
        events: Vec<StoredEvent>,
        health: Option<String>,
        rejections: &mut Rejections,
    ) -> Result<(), String> {
        let (gateway, gzip) = (self.settings.gateway.clone(), self.settings.gzip);
        let lines: Arc<[(Carried, String)]> = blocking(move || {
            let events = events
                .iter()
                .map(|event| (Carried::Event(event.seq), line::event(&gateway, event)));
            let readings = readings.iter().map(|(seq, reading)| {
                (Carried::Reading(*seq), line::reading(&gateway, *seq, reading))
            });
            events.chain(readings).chain(health.map(|line| (Carried::Health, line))).collect()
        })
        .await;
        let (mut parts, mut server_proven) = (Vec::from_iter(Some(0..lines.len())), false);
        while let Some(part) = parts.pop() {
            let (all, range) = (lines.clone(), part.clone());
            let body =
                blocking(move || Client::pack(gzip, all[range].iter().map(|line| line.1.as_str())))
                    .await;
            if let Some(reason) = self.settle(client.post(body).await)? {
                if !std::mem::replace(&mut server_proven, true) {
                    // A proxy, or TLS on the port, also answers 400. Nothing may be dropped for that.
                    self.settle(post_canary(client, &self.settings).await)?;
                }
                if part.len() > 1 {
                    let middle = part.start + part.len() / 2;
                    parts.extend([middle..part.end, part.start..middle]);
                    continue;
                }
                self.set_aside(&lines[part.start], reason, rejections).await;
            }
            for (source, _) in &lines[part] {
                match *source {
                    Carried::Reading(seq) => self.outbox.delivered_reading(seq),
                    Carried::Event(seq) => self.outbox.delivered_events(seq..seq + 1),
                    Carried::Health => {}
                }
            }
        }
        Ok(())
    }

    /// `Some` with the reason if the request must be split.
    fn settle(&self, answer: Answer) -> Result<Option<String>, String> {
        match answer {
            Answer::Written => Ok(None),
            Answer::Split(reason) => Ok(Some(reason)),
            Answer::Retry(problem) => Err(problem),
            Answer::Refused(problem) => {
                self.outbox.set_refusal(Condition::Present(problem.clone()));
                Err(problem)
            }
        }
    }

    async fn set_aside(
        &self,
        (source, line): &(Carried, String),
        reason: String,
        rejections: &mut Rejections,
    ) {
        match source {
            Carried::Reading(_) => rejections.readings += 1,
            Carried::Event(_) => rejections.events += 1,
            Carried::Health => return,
        }
        self.outbox.note_rejected(
            1,
            format!("InfluxDB rejected a line, which is kept in {REJECTED_FILE}: {reason}"),
        );
        let (path, entry) =
            (self.outbox.store.path().with_file_name(REJECTED_FILE), format!("# {reason}\n{line}"));
        rejections.reason = reason;
        // The record itself stays in the store, so a failure here loses nothing.
        let _ = blocking(move || append_bounded(&path, &entry)).await;
    }
}

impl Rejections {
    fn record(&mut self, store: &Store) {
        if self.readings + self.events > 0 {
            let Self { readings, events, reason, .. } = std::mem::take(self);
            store.record(EventKind::DataLoss {
                standing: None,
                cause: format!("InfluxDB rejected them; they remain in the store ({reason})"),
                readings,
                events,
            });
            self.recorded = Some(Instant::now());
        }
    }
}

/// A failed read is the store's to report; the next round tries again.
async fn loaded<T, E>(load: Option<impl Future<Output = Result<Vec<T>, E>>>) -> Vec<T> {
    match load {
        Some(load) => load.await.unwrap_or_default(),
        None => Vec::new(),
    }
}

async fn post_canary(client: &Client, settings: &Settings) -> Answer {
    let line = line::canary(&settings.gateway, clock::now().wall);
    match client.post(Client::pack(settings.gzip, [line.as_str()].into_iter())).await {
        Answer::Split(said) => Answer::Refused(format!(
            "{said}; it takes no line at all, so check `url`, `gzip` and this gateway's clock"
        )),
        answer => answer,
    }
}

fn append_bounded(path: &Path, entry: &str) -> std::io::Result<()> {
    if path.metadata().is_ok_and(|metadata| metadata.len() > REJECTED_FILE_BYTES) {
        std::fs::rename(path, path.with_extension("old.txt"))?;
    }
    std::fs::File::options().create(true).append(true).open(path)?.write_all(entry.as_bytes())
}

/// For `check --connect`: writes one line to `peroxd_health`, the only proof of the right to write.
pub async fn try_out(settings: &Settings) -> Result<(), String> {
    match post_canary(&Client::new(settings.clone())?, settings).await {
        Answer::Written => Ok(()),
        Answer::Split(problem) | Answer::Refused(problem) | Answer::Retry(problem) => Err(problem),
    }
}

/// For the demo, which must need no set-up. The daemon never creates anything on a server.
pub async fn create_database(settings: &Settings) -> Result<(), String> {
    Client::new(settings.clone())?
        .create_database()
        .await
        .map_err(|error| super::with_causes(&error))
}
