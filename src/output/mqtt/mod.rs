//! The MQTT output: live readings, the backlog, retained alarm states, events, and operators' commands.
//!
//! This file connects and reconnects, and `session` runs one connection. `retained` holds the latest payload
//! of each retained topic. Brokers have limits that they do not announce, and those are found by
//! `blocked_topics`, `learned_limits` and `rate_limiter`.

mod blocked_topics;
#[cfg(test)]
mod blocked_topics_tests;
mod check_connect;
mod learned_limits;
mod message;
mod rate_limiter;
mod retained;
mod session;
mod shorten_payload;

use std::any::Any;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use serde::Serialize;
use tokio::time::Instant;

use self::retained::Retained;
use self::session::{BrokerKnowledge, Session};
use super::mqtt_client::client::{Cause, Client, ConnectionError};
use super::mqtt_client::handshake;
use super::mqtt_client::packet::ServerLimits;
pub use super::mqtt_client::{Broker, Version};
use super::{CheckInput, CheckResult, Outbox, Output, OutputContext, OutputSettings, SavedValues};
use crate::control::Control;
use crate::engine::{self, Engine};
use crate::lock;
use crate::model::{
    AlarmState, AlarmStatus, Condition, Cycle, GatewayFault, Health, Name, Reading, Timed,
};
use crate::net::backoff::Backoff;
use crate::store::{Heads, Scope};

const NAME: &str = "mqtt";
/// So many live readings fill a TCP packet, and do not wait for more.
const WORTH_A_PACKET: usize = 16;
const OFFLINE: &str = r#"{"state":"offline"}"#;
const CLIENT_ID_KEY: &str = "mqtt/client_suffix";
/// A connection that ends sooner than this did not prove the broker good.
const STABLE_AFTER: Duration = Duration::from_secs(10);
/// This many brief connections in a row, with nothing learned from them, raise an alarm.
const MAX_BRIEF_CONNECTIONS: u32 = 4;

#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    pub broker: Broker,
    pub prefix: String,
    pub gateway: Name,
    pub commands: bool,
    /// Readings a second. A broker drops what a subscriber is too slow to take.
    pub backfill_rate: u32,
}

impl Settings {
    async fn connect(&self, own_id: String, suffix: &str) -> Result<Client, ConnectionError> {
        let status = self.topic("status");
        let last_will = Arc::new(move || (status.clone(), OFFLINE.into()));
        handshake::connect(&self.broker, own_id, suffix, ServerLimits::default().best, last_will)
            .await
    }

    fn topic(&self, rest: &str) -> String {
        format!("{}/{}/{rest}", self.prefix, self.gateway)
    }

    fn payload(&self, body: impl Serialize) -> Bytes {
        let json = serde_json::to_vec(&FromGateway { gateway: &self.gateway, body });
        json.unwrap_or_default().into()
    }
}

fn health_body(
    health: &Timed<&Health>,
    heads: Heads,
) -> Timed<serde_json::Map<String, serde_json::Value>> {
    let mut body: serde_json::Map<_, _> =
        health.body.totals().into_iter().map(|(name, value)| (name, value.into())).collect();
    body.insert("head".into(), heads.to_string().into());
    Timed { time: health.time, time_suspect: health.time_suspect, body }
}

fn is_abnormal(alarm: &Timed<AlarmStatus>) -> bool {
    alarm.body.state != AlarmState::Normal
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
        Arc::new(Mqtt::new(self.clone(), context))
    }

    async fn check(&self, site: &CheckInput<'_>) -> CheckResult {
        let subject = format!("{NAME} {}", self.broker.server());
        if self.broker.is_password_withheld() {
            return CheckResult::without_credential(subject);
        }
        match check_connect::try_out(self, site).await {
            Ok(losses) => CheckResult {
                subject,
                outcome: Ok("takes a message of each kind".into()),
                warnings: losses.iter().map(|loss| format!("{NAME}: {loss}")).collect(),
            },
            Err(problem) => CheckResult::new(subject, Err(problem)),
        }
    }
}

struct Mqtt {
    outbox: Arc<Outbox>,
    settings: Settings,
    control: Control,
    saved: SavedValues,
    /// Random, so that gateways with one name differ; kept, so that a restart replaces its own
    /// old connection, whose last will would otherwise come after the new "online".
    client_suffix: String,
    retained: Mutex<Retained>,
    was_reloaded: AtomicBool,
}

#[derive(Serialize)]
struct FromGateway<'a, T> {
    gateway: &'a str,
    #[serde(flatten)]
    body: T,
}

impl Mqtt {
    fn new(settings: Settings, OutputContext { control, saved }: &OutputContext) -> Self {
        let random = || format!("{:08x}", fastrand::u32(..));
        let client_suffix = saved.get(CLIENT_ID_KEY).unwrap_or_else(random);
        saved.set(CLIENT_ID_KEY, client_suffix.clone());
        let broker = &settings.broker;
        let outbox =
            Outbox::new(control.store.clone(), NAME.into(), broker.server(), broker.max_outage);
        Self {
            outbox: Arc::new(outbox),
            settings,
            control: control.clone(),
            saved: saved.clone(),
            client_suffix,
            retained: Mutex::new(Retained::new(saved.get(retained::KEY).as_deref())),
            was_reloaded: AtomicBool::new(false),
        }
    }

    fn alarm_topic(&self, alarm: &AlarmStatus) -> String {
        self.settings.topic(&format!("channel/{}/alarm/{}", alarm.channel, alarm.rule))
    }

    fn cycle_topic(&self, chamber: &str) -> String {
        self.settings.topic(&format!("channel/{chamber}/cycle"))
    }

    /// A new topic is saved, so that it can be cleared once it has left the config.
    fn retain(&self, topic: &str, payload: Bytes) {
        let mut retained = lock(&self.retained);
        if retained.update(topic, payload) {
            self.save_topics(&retained);
        }
        self.outbox.wake.notify_one();
    }

    fn save_topics(&self, retained: &Retained) {
        // After a reload, the list belongs to the output that has replaced this one.
        if !self.outbox.is_closing() {
            self.saved.set(retained::KEY, retained.saved());
        }
    }
}

#[async_trait]
impl Output for Mqtt {
    /// Connects, and connects again, until it is closed.
    async fn run(self: Arc<Self>) {
        let settings = &self.settings;
        let outbox = &self.outbox;
        let suffix = &self.client_suffix;
        let mut knowledge = BrokerKnowledge::new(settings.backfill_rate);
        let mut backoff = Backoff::default();
        let mut brief_connections = 0;
        loop {
            let own_id = format!("peroxd-{}-{suffix}", settings.gateway);
            let error = match settings.connect(own_id, suffix).await {
                Ok(client) => {
                    let since = Instant::now();
                    let id = client.options.id.clone();
                    outbox.status().set_connected(handshake::note(&client, &settings.broker));
                    let mut session = Session::new(&self, client, &mut knowledge);
                    let Err(error) = session.run(brief_connections >= MAX_BRIEF_CONNECTIONS).await
                    else {
                        break;
                    };
                    let has_learned = session.end(&error);
                    let is_steady = since.elapsed() >= STABLE_AFTER;
                    brief_connections =
                        if is_steady { 0 } else { brief_connections + u32::from(!has_learned) };
                    if is_steady || has_learned {
                        backoff.reset();
                    }
                    match knowledge.blocked.problem() {
                        Some(problem) if has_learned => ConnectionError::new(Cause::Setup, problem),
                        _ if brief_connections >= MAX_BRIEF_CONNECTIONS => {
                            keeps_dropping(&error, &id)
                        }
                        _ => error,
                    }
                }
                Err(error) => {
                    knowledge.forget_guesses();
                    brief_connections = 0;
                    error
                }
            };
            tracing::debug!("no connection: {}", error.text);
            if error.needs_person() {
                outbox.status().refusal = Condition::Present(error.text.clone());
            }
            outbox.status().set_failed(error.text);
            if outbox.pause(backoff.next_delay()).await {
                break;
            }
        }
        outbox.tick();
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
            (GatewayFault::MqttRefused, conditions.refused),
            (GatewayFault::MqttLimited, conditions.limited),
            (GatewayFault::MqttUnreachable, conditions.unreachable),
        ]
    }

    fn add_health(&self, health: &mut Health) {
        health.outputs.push(self.outbox.health());
    }

    /// What is still retained for an alarm or a chamber that has left the config will be cleared.
    fn site_changed(&self, settings: &engine::Settings, engine: &Engine) {
        let chambers = settings.chambers.iter().map(|chamber| &chamber.cycles);
        let with_limits = chambers.filter(|chamber| chamber.recipes.demand_anything());
        let cycles = with_limits.map(|chamber| self.cycle_topic(&chamber.name));
        let alarms = engine.alarms().map(|alarm| {
            (self.alarm_topic(&alarm.body), self.settings.payload(&alarm), is_abnormal(&alarm))
        });
        let mut retained = lock(&self.retained);
        retained.replace(alarms, &cycles.chain([self.settings.topic("health")]).collect());
        self.save_topics(&retained);
        self.was_reloaded.store(true, Relaxed);
        self.outbox.retry_now();
        self.outbox.wake.notify_one();
    }

    fn reading(&self, seq: Option<u64>, reading: &Arc<Reading>, now: Duration) {
        let queued = self.outbox.offer((seq, reading.clone()), now);
        if [1, WORTH_A_PACKET].contains(&queued) && self.outbox.status().health.connected {
            self.outbox.wake.notify_one();
        }
    }

    fn alarm_changed(&self, alarm: &Timed<AlarmStatus>) {
        let topic = self.alarm_topic(&alarm.body);
        lock(&self.retained).change_alarm(&topic, self.settings.payload(alarm), is_abnormal(alarm));
        self.outbox.wake.notify_one();
    }

    fn cycle_changed(&self, cycle: &Timed<Cycle>) {
        self.retain(&self.cycle_topic(&cycle.body.channel), self.settings.payload(cycle));
    }

    fn health_changed(&self, health: &Timed<&Health>, heads: Heads) {
        let payload = self.settings.payload(health_body(health, heads));
        self.retain(&self.settings.topic("health"), payload);
    }
}

fn keeps_dropping(error: &ConnectionError, id: &str) -> ConnectionError {
    let advice = match error.cause {
        Cause::Disconnected(_) => format!("{}. The client id is `{id}`", error.text),
        _ => format!(
            "does another client use the client id `{id}`, or has the broker a limit on the rate? Its log will say"
        ),
    };
    ConnectionError::new(
        Cause::Setup,
        format!("the broker keeps dropping the connection; {advice}"),
    )
}

/// Warnings of what subscribers lose by the limits of this broker.
fn limit_warnings(client: &Client) -> Vec<String> {
    let best = client.limits.best;
    let will = client.options.will;
    let all = [
        (
            !best.is_retained,
            "the broker retains nothing, so a new subscriber waits up to a minute for the alarms' states; allow retained messages",
        ),
        (
            !best.is_qos_1,
            "the broker takes only QoS 0, so what it drops or its ACL denies goes unseen; allow QoS 1",
        ),
        (
            will.is_none(),
            "the broker refuses the last will, so no subscriber learns of a crash; allow the topic `status` in its ACL",
        ),
        (
            best.is_retained && will.is_some_and(|will| !will.is_retained),
            "the broker will not retain the last will, so `status` stays online after a crash; allow that",
        ),
    ];
    all.into_iter().filter(|it| it.0).map(|it| it.1.to_owned()).collect()
}
