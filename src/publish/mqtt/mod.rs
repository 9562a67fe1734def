//! MQTT: live readings, the backlog, retained alarm states, events, and operators' commands.

mod client;
mod refusals;
mod retained;
mod session;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde::Serialize;
use tokio::time::Instant;

use self::client::{Client, Ended, Notice};
use self::retained::Retained;
use self::session::Session;
use super::{Outbox, Tls};
use crate::backoff::Backoff;
use crate::control::Control;
use crate::lock;
use crate::model::{AlarmStatus, Condition, Cycle, Health, Name, Secret, Timed};
use crate::store::{Heads, Output, Store};

const CLIENT_ID_KEY: &str = "mqtt/client_suffix";
/// A connection that ends sooner than this did not prove the broker good.
const STEADY: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    pub host: String,
    pub port: u16,
    pub tls: Option<Tls>,
    pub login: Option<(String, Secret)>,
    pub client_id: Option<String>,
    pub prefix: String,
    pub gateway: Name,
    /// MQTT 3.1.1, whose acknowledgements cannot say no.
    pub legacy: bool,
    pub commands: bool,
    /// Readings a second. A broker drops what a subscriber is too slow to take.
    pub backfill_rate: u32,
}

impl Settings {
    pub fn server(&self) -> String {
        format!("{}:{}", self.host, self.port)
    }

    fn topic(&self, rest: &str) -> String {
        format!("{}/{}/{rest}", self.prefix, self.gateway)
    }
}

/// What the output remembers between runs, and hands on at a reload.
#[derive(Debug, Clone, Default)]
pub struct Memory(BTreeMap<String, String>);

impl Memory {
    pub fn restore(saved: &mut BTreeMap<String, String>) -> Self {
        Self(
            [CLIENT_ID_KEY, retained::KEY]
                .into_iter()
                .filter_map(|key| saved.remove_entry(key))
                .collect(),
        )
    }
}

pub struct Mqtt {
    pub outbox: Arc<Outbox>,
    pub settings: Settings,
    /// Random, so that gateways with one name differ; kept, so that a restart replaces its own
    /// old connection, whose last will would otherwise come after the new "online".
    client_suffix: String,
    retained: Mutex<Retained>,
}

#[derive(Serialize)]
struct FromGateway<'a, T> {
    gateway: &'a str,
    #[serde(flatten)]
    body: T,
}

impl Mqtt {
    pub fn new(settings: Settings, store: &Store, memory: &Memory) -> Self {
        let client_suffix = memory
            .0
            .get(CLIENT_ID_KEY)
            .cloned()
            .unwrap_or_else(|| format!("{:08x}", fastrand::u32(..)));
        store.add_events([], [(CLIENT_ID_KEY.to_owned(), Some(client_suffix.clone()))]);
        let retained = Retained::new(memory.0.get(retained::KEY).map(String::as_str));
        Self {
            outbox: Arc::new(Outbox::new(store.clone(), Output::Mqtt)),
            settings,
            client_suffix,
            retained: Mutex::new(retained),
        }
    }

    pub fn memory(&self) -> Memory {
        Memory(
            [
                (CLIENT_ID_KEY.into(), self.client_suffix.clone()),
                (retained::KEY.into(), lock(&self.retained).saved()),
            ]
            .into(),
        )
    }

    fn payload(&self, body: impl Serialize) -> Box<[u8]> {
        serde_json::to_vec(&FromGateway { gateway: &self.settings.gateway, body })
            .unwrap_or_default()
            .into()
    }

    fn alarm_topic(&self, alarm: &AlarmStatus) -> String {
        self.settings.topic(&format!("channel/{}/alarm/{}", alarm.channel, alarm.rule))
    }

    fn cycle_topic(&self, chamber: &str) -> String {
        self.settings.topic(&format!("channel/{chamber}/cycle"))
    }

    /// Gives every alarm, and every chamber with limits, that the config has. What is still
    /// retained of any other will be cleared.
    pub fn set_topics<'a>(
        &self,
        alarms: impl Iterator<Item = Timed<AlarmStatus>>,
        chambers: impl Iterator<Item = &'a Name>,
    ) {
        let cycles = chambers.map(|chamber| self.cycle_topic(chamber));
        let mut retained = lock(&self.retained);
        retained.replace(
            alarms.map(|alarm| (self.alarm_topic(&alarm.body), self.payload(&alarm))),
            &cycles.chain([self.settings.topic("health")]).collect(),
        );
        self.save_topics(&retained);
        self.outbox.wake.notify_one();
    }

    pub fn alarm_changed(&self, alarm: &Timed<AlarmStatus>) {
        lock(&self.retained).change(&self.alarm_topic(&alarm.body), self.payload(alarm));
        self.outbox.wake.notify_one();
    }

    pub fn cycle_changed(&self, cycle: &Timed<Cycle>) {
        let mut retained = lock(&self.retained);
        if retained.update(&self.cycle_topic(&cycle.body.channel), self.payload(cycle)) {
            self.save_topics(&retained);
        }
        self.outbox.wake.notify_one();
    }

    pub fn set_health(&self, health: Timed<&Health>, heads: Heads) {
        let mut body: serde_json::Map<_, _> =
            health.body.totals().into_iter().map(|(name, value)| (name, value.into())).collect();
        body.insert("head".into(), heads.to_string().into());
        let payload =
            self.payload(Timed { time: health.time, time_suspect: health.time_suspect, body });
        lock(&self.retained).change(&self.settings.topic("health"), payload);
        self.outbox.wake.notify_one();
    }

    fn save_topics(&self, retained: &Retained) {
        self.outbox.store.add_events([], [(retained::KEY.to_owned(), Some(retained.saved()))]);
    }

    /// Connects, and connects again, until the outbox is closed.
    pub async fn run(self: Arc<Self>, control: Control) {
        let (settings, server) = (&self.settings, self.settings.server());
        let id = settings
            .client_id
            .clone()
            .unwrap_or_else(|| format!("peroxd-{}-{}", settings.gateway, self.client_suffix));
        let (mut backoff, mut brief_connections) = (Backoff::default(), 0);
        loop {
            let ended = match Client::connect(settings, &id, true).await {
                Ok(client) => {
                    let since = Instant::now();
                    self.outbox.set_connected(&server);
                    let Err(ended) = Session::new(&self, client, &control).run().await else {
                        return;
                    };
                    brief_connections =
                        if since.elapsed() < STEADY { brief_connections + 1 } else { 0 };
                    if brief_connections == 0 {
                        backoff.reset();
                    } else if brief_connections == 3 {
                        tracing::warn!(
                            "mqtt: {server} keeps dropping the connection; does another client use the client id `{id}`?"
                        );
                    }
                    ended
                }
                Err(ended) => ended,
            };
            if ended.refused {
                self.outbox.set_refusal(Condition::Present(ended.reason.clone()));
            }
            self.outbox.set_failed(&server, ended.reason);
            if self.outbox.pause(backoff.next_delay()).await {
                return;
            }
        }
    }
}

/// For `check --connect`: connects under an id of its own, and publishes once to `check`.
pub async fn try_out(settings: &Settings) -> Result<(), String> {
    let id = format!("peroxd-check-{:08x}", fastrand::u32(..));
    let mut client = Client::connect(settings, &id, false).await.map_err(|ended| ended.reason)?;
    let topic = settings.topic("check");
    client.publish(topic.clone(), false, b"{}".to_vec()).map_err(|ended| ended.reason)?;
    let answer = async {
        loop {
            match client.notice().await {
                Ok(Notice::Acknowledged { refusal: None, .. }) => return Ok(()),
                Ok(Notice::Acknowledged { refusal: Some(reason), .. }) => {
                    return Err(refusal_message(&topic, &reason));
                }
                Ok(_) => {}
                Err(Ended { reason, .. }) => return Err(reason),
            }
        }
    };
    tokio::time::timeout(STEADY, answer)
        .await
        .unwrap_or(Err("the broker does not acknowledge".into()))
}

fn refusal_message(what: &str, reason: &str) -> String {
    format!("the broker refuses {what} ({reason}); check its ACL for this user")
}
