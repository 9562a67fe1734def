//! The InfluxDB output: live readings, events, alarm states, and the backlog beside them.
//!
//! `lanes` decides when to send what, and `line_protocol` formats it. `bisection` writes one batch and finds
//! any bad lines in it. `client` makes the HTTP request, and `response` says what the answer means.

mod alarm_states;
mod bisection;
#[cfg(test)]
mod bisection_tests;
mod client;
mod lanes;
mod line_protocol;
mod response;

use std::any::Any;
use std::io::Write;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;

use self::alarm_states::AlarmStates;
use self::bisection::{BatchOutcome, Deferred, Line, Rejected, WriteEndpoint};
use self::client::Client;
use self::lanes::Lanes;
use self::response::WriteResult;
use super::{CheckInput, CheckResult, Outbox, Output, OutputContext, OutputSettings, Tls};
use crate::engine::{self, Engine};
use crate::lock;
use crate::model::{
    AlarmStatus, Condition, GatewayFault, Health, Name, Quality, Reading, Secret, Timed,
};
use crate::store::{Heads, Scope, Store};
use crate::worker::blocking;

const NAME: &str = "influxdb";
/// Rejected lines are kept here, and in one older file of the same size.
const REJECTED_FILE: &str = "influxdb-rejected.txt";
const REJECTED_FILE_BYTES: u64 = 1 << 20;
/// Of one request. A long expired run would only wear the flash.
const MAX_COPIED: usize = 500;

#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    pub url: url::Url,
    pub target: Target,
    pub tls: Option<Tls>,
    pub gzip: bool,
    pub gateway: Name,
    pub max_outage: Duration,
}

impl Settings {
    pub fn secret(&self) -> Option<&Secret> {
        match &self.target {
            Target::Bucket { token, .. } => token.as_ref(),
            Target::Database { login, .. } => login.as_ref().map(|login| &login.1),
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub enum Target {
    /// 1.x.
    Database { name: String, retention_policy: Option<String>, login: Option<(String, Secret)> },
    /// 2.x and 3.
    Bucket { org: String, bucket: String, token: Option<Secret> },
}

#[async_trait(?Send)]
impl OutputSettings for Settings {
    fn name(&self) -> Name {
        NAME.into()
    }

    fn scope(&self) -> Option<Scope> {
        Some(Scope::Everything)
    }

    fn start(&self, context: &OutputContext) -> Arc<dyn Output> {
        Arc::new(Influx::new(self.clone(), &context.control.store))
    }

    async fn check(&self, site: &CheckInput<'_>) -> CheckResult {
        let subject = format!("{NAME} {}", self.url);
        if self.secret().is_some_and(Secret::is_withheld) {
            return CheckResult::without_credential(subject);
        }
        CheckResult::new(
            subject,
            try_out(self, site.readings).await.map(|()| "takes a line".into()),
        )
    }
}

struct Influx {
    outbox: Arc<Outbox>,
    settings: Settings,
    /// Each chamber, with each of its channels that has another name.
    members: Mutex<Vec<(Name, Name)>>,
    /// Health is not stored, so only the latest is sent.
    health: Mutex<Vec<String>>,
    states: Mutex<AlarmStates>,
    was_reloaded: AtomicBool,
}

impl Influx {
    fn new(settings: Settings, store: &Store) -> Self {
        let outbox =
            Outbox::new(store.clone(), NAME.into(), settings.url.to_string(), settings.max_outage);
        Self {
            outbox: Arc::new(outbox),
            settings,
            members: Mutex::default(),
            health: Mutex::default(),
            states: Mutex::default(),
            was_reloaded: AtomicBool::new(false),
        }
    }

    /// Tells the outbox what has become of each line.
    async fn report_outcome(&self, lines: &[Line], outcome: &BatchOutcome) {
        let mut records: Vec<_> = lines.iter().map(|line| line.record).collect();
        let mut take = |positions: &[usize]| -> Vec<_> {
            positions.iter().filter_map(|&it| records[it].take()).collect()
        };
        self.outbox.delivered(&take(&outcome.written));
        for Deferred { positions, server_text } in &outcome.deferred {
            let reason = format!("InfluxDB fails on some lines: {server_text}");
            take(positions).into_iter().for_each(|record| self.outbox.defer(record, &reason));
        }
        let mut copy = String::new();
        let mut room = MAX_COPIED;
        for Rejected { positions, problem, server_text } in &outcome.rejected {
            let reason = format!(
                "InfluxDB rejected lines, which are copied to {REJECTED_FILE}: {server_text}; {}",
                problem.advice()
            );
            self.outbox.reject(take(positions), reason);
            let copied = &positions[..positions.len().min(room)];
            room -= copied.len();
            if !copied.is_empty() {
                copy += &format!("# {} lines: {server_text}\n", positions.len());
            }
            copy.extend(copied.iter().map(|&it| lines[it].text.as_str()));
        }
        records.into_iter().flatten().for_each(|record| self.outbox.release(record));
        if !copy.is_empty() {
            let path = self.outbox.store.path().with_file_name(REJECTED_FILE);
            // The records themselves stay in the store, so a failure here loses nothing.
            let _ = blocking(move || append_bounded(&path, &copy)).await;
        }
    }
}

#[async_trait]
impl Output for Influx {
    async fn run(self: Arc<Self>) {
        let settings = self.settings.clone();
        match blocking(move || Client::new(settings)).await {
            Ok(client) => Lanes::new(self, WriteEndpoint::new(client)).run().await,
            Err(problem) => {
                self.outbox.status().refusal = Condition::Present(problem.clone());
                self.outbox.status().set_failed(problem);
            }
        }
    }

    fn close(&self) {
        self.outbox.close();
    }

    fn accept(&self, settings: &dyn Any) -> bool {
        settings.downcast_ref() == Some(&self.settings)
    }

    fn conditions(&self) -> Vec<(GatewayFault, Condition)> {
        let conditions = self.outbox.conditions();
        vec![
            (GatewayFault::InfluxRefused, conditions.refused),
            (GatewayFault::InfluxRejected, conditions.rejected),
            (GatewayFault::InfluxUnreachable, conditions.unreachable),
        ]
    }

    fn add_health(&self, health: &mut Health) {
        health.outputs.push(self.outbox.health());
    }

    fn site_changed(&self, settings: &engine::Settings, engine: &Engine) {
        let mut members = Vec::new();
        for chamber in settings.chambers.iter().map(|chamber| &chamber.cycles) {
            let others = chamber.places.iter().filter(|place| place.name != chamber.name);
            members.extend(others.map(|place| (chamber.name.clone(), place.name.clone())));
        }
        *lock(&self.members) = members;
        lock(&self.states).replace(engine.alarms());
        self.was_reloaded.store(true, Relaxed);
        self.outbox.retry_now();
    }

    fn reading(&self, seq: Option<u64>, reading: &Arc<Reading>, now: Duration) {
        self.outbox.offer((seq, reading.clone()), now);
    }

    fn alarm_changed(&self, alarm: &Timed<AlarmStatus>) {
        lock(&self.states).change(alarm.clone());
        self.outbox.wake.notify_one();
    }

    fn health_changed(&self, health: &Timed<&Health>, heads: Heads) {
        let gateway = &self.settings.gateway;
        let mut lines = vec![line_protocol::health(gateway, health, heads)];
        for (chamber, channel) in lock(&self.members).iter() {
            lines.push(line_protocol::member(gateway, chamber, channel, health.time));
        }
        *lock(&self.health) = lines;
    }
}

fn append_bounded(path: &Path, entry: &str) -> std::io::Result<()> {
    if path.metadata().is_ok_and(|metadata| metadata.len() > REJECTED_FILE_BYTES) {
        std::fs::rename(path, path.with_extension("old.txt"))?;
    }
    std::fs::File::options().create(true).append(true).open(path)?.write_all(entry.as_bytes())
}

/// For `check --connect`: only a write proves the right to write, and only a reading that its fields' types fit.
async fn try_out(settings: &Settings, readings: &[Reading]) -> Result<(), String> {
    let server = WriteEndpoint::new(Client::new(settings.clone())?);
    server.write_test_line().await.map_err(|failure| failure.text)?;
    let good = readings.iter().filter(|reading| reading.quality == Quality::Good);
    let lines: Vec<_> =
        good.map(|reading| line_protocol::trial_reading(&settings.gateway, reading)).collect();
    for some in lines.chunks(100) {
        match server.client.post(Client::pack(settings.gzip, some.iter().map(String::as_str))).await
        {
            WriteResult::Written => {}
            WriteResult::Bad { problem, server_text } => {
                return Err(format!("it takes no reading: {server_text}; {}", problem.advice()));
            }
            WriteResult::Ambiguous(failure) | WriteResult::Failed(failure) => {
                return Err(failure.text);
            }
        }
    }
    Ok(())
}

/// For the demo, which must need no set-up. The daemon never creates anything on a server.
pub async fn create_database(settings: &Settings) -> Result<(), String> {
    Client::new(settings.clone())?
        .create_database()
        .await
        .map_err(|error| super::with_causes(&error))
}
