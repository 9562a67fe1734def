//! The Sparkplug B 3.0 output: an edge node, with a device for each channel.
//!
//! It has a connection of its own, because it needs its own last will. Sparkplug's data go at QoS 0, so it
//! carries only live values. `session` runs one connection, and `metrics` knows what has changed.

mod check_connect;
mod metrics;
mod payload;
mod session;

use std::any::Any;
use std::collections::HashSet;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use self::metrics::MetricSet;
use self::payload::Payload;
use self::session::Session;
use super::mqtt_client::client::{Cause, Client, ConnectionError, LastWill};
use super::mqtt_client::packet::PublishFlags;
use super::mqtt_client::{Broker, handshake};
use super::{CheckInput, CheckResult, Output, OutputContext, OutputSettings, SavedValues};
use crate::engine::{self, Engine};
use crate::model::{
    AlarmStatus, Condition, DeviceHealth, GatewayFault, Health, Name, Reading, ServiceHealth,
    Timed, format_duration,
};
use crate::net::backoff::Backoff;
use crate::store::Scope;
use crate::{clock, lock};

/// The next CONNECT's `bdSeq` is saved, so that no host takes an old will for a new birth's.
const SAVED_KEY: &str = "sparkplug/bd_seq";
const NAME: &str = "sparkplug";
/// A connection that has lasted this long shows that the broker takes what we send.
const STABLE_AFTER: Duration = Duration::from_secs(5);
const MAX_BRIEF_CONNECTIONS: u32 = 4;

#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    pub broker: Broker,
    pub group: String,
    pub node: String,
    pub primary_host: Option<String>,
}

impl Settings {
    fn topic(&self, kind: &str) -> String {
        format!("spBv1.0/{}/{kind}/{}", self.group, self.node)
    }

    fn online_text(&self) -> String {
        format!("{}/{} is online at {}", self.group, self.node, self.broker.server())
    }

    fn host_topic(&self) -> Option<String> {
        self.primary_host.as_ref().map(|host| format!("spBv1.0/STATE/{host}"))
    }

    async fn connect(&self, suffix: &str, last_will: LastWill) -> Result<Client, ConnectionError> {
        let will = PublishFlags { is_retained: false, is_qos_1: true };
        let id = format!("peroxd-sparkplug-{suffix}");
        let mut client = handshake::connect(&self.broker, id, suffix, will, last_will).await?;
        if client.options.will.is_none() {
            client.disconnect().await;
            return Err(ConnectionError::new(
                Cause::Setup,
                format!("the broker refuses the will; allow {} in its ACL", self.topic("NDEATH")),
            ));
        }
        Ok(client)
    }
}

#[async_trait(?Send)]
impl OutputSettings for Settings {
    fn name(&self) -> Name {
        NAME.into()
    }

    fn scope(&self) -> Option<Scope> {
        None
    }

    fn start(&self, context: &OutputContext) -> Arc<dyn Output> {
        Arc::new(Sparkplug::new(self.clone(), context.saved.clone()))
    }

    async fn check(&self, site: &CheckInput<'_>) -> CheckResult {
        let subject = format!("{NAME} {}", self.broker.server());
        match site.ask_daemon(NAME, &self.online_text()) {
            Some(outcome) if site.is_config_in_force() => CheckResult::new(subject, outcome),
            _ if self.broker.is_password_withheld() => CheckResult::without_credential(subject),
            running => {
                CheckResult::new(subject, check_connect::try_out(self, running.is_some()).await)
            }
        }
    }
}

struct NodeState {
    is_connected: bool,
    is_born: bool,
    /// Since when it has been born, or has not.
    since: Instant,
    problem: Option<String>,
    /// One that needs a person. It stands until the node has lived for a while.
    fault: Option<String>,
    messages: u64,
    is_closing: bool,
}

struct Sparkplug {
    settings: Settings,
    saved: SavedValues,
    model: Mutex<MetricSet>,
    state: Mutex<NodeState>,
    wake: Notify,
}

impl Sparkplug {
    fn new(settings: Settings, saved: SavedValues) -> Self {
        let state = NodeState {
            is_connected: false,
            is_born: false,
            since: Instant::now(),
            problem: None,
            fault: None,
            messages: 0,
            is_closing: false,
        };
        Self {
            settings,
            saved,
            model: Mutex::default(),
            state: Mutex::new(state),
            wake: Notify::new(),
        }
    }

    fn change(&self, change: impl FnOnce(&mut MetricSet)) {
        change(&mut lock(&self.model));
        self.wake.notify_one();
    }

    fn is_closing(&self) -> bool {
        lock(&self.state).is_closing
    }

    fn set_connected(&self, is_born: bool) {
        let mut state = lock(&self.state);
        if is_born && !state.is_born {
            state.since = Instant::now();
            if state.fault.is_none() {
                tracing::info!(
                    "sparkplug: {} is born on {}",
                    self.settings.node,
                    self.settings.broker.server()
                );
            }
        }
        state.is_connected = true;
        state.is_born = is_born;
        state.problem = None;
        if !is_born || state.since.elapsed() > STABLE_AFTER {
            state.fault = None;
        }
    }

    fn set_disconnected(&self, error: Option<ConnectionError>) {
        let mut state = lock(&self.state);
        if std::mem::take(&mut state.is_born) {
            state.since = Instant::now();
        }
        state.is_connected = false;
        let Some(error) = error else { return };
        if state.problem.is_none() && state.fault.is_none() {
            tracing::warn!(
                "sparkplug: {}: {}; it will be retried",
                self.settings.broker.server(),
                error.text
            );
        }
        state.fault = error.needs_person().then(|| error.text.clone()).or(state.fault.take());
        state.problem = Some(error.text);
    }

    fn describe(&self, state: &NodeState) -> String {
        let server = self.settings.broker.server();
        match (&self.settings.primary_host, state.is_connected) {
            _ if state.is_born => self.settings.online_text(),
            (Some(host), true) => format!("waiting for the primary host {host}"),
            _ => format!("connecting to {server}"),
        }
    }

    /// An outage that has not lasted yet neither raises the alarm nor clears it.
    fn condition(&self) -> Condition {
        let state = lock(&self.state);
        let most = self.settings.broker.max_outage;
        match &state.fault {
            Some(fault) => Condition::Present(fault.clone()),
            None if state.is_born => Condition::Absent,
            None if state.since.elapsed() < most => Condition::Unknown,
            None => Condition::Present(format!(
                "SCADA has had no values for over {}: {}",
                format_duration(most),
                state.problem.clone().unwrap_or(self.describe(&state))
            )),
        }
    }

    async fn pause(&self, duration: Duration) {
        let closed = async {
            while !self.is_closing() {
                self.wake.notified().await;
            }
        };
        let _ = timeout(duration, closed).await;
    }
}

#[async_trait]
impl Output for Sparkplug {
    /// Connects, and connects again, until it is closed.
    async fn run(self: Arc<Self>) {
        // The node that this one replaces has ended by now, so this is the next CONNECT's.
        let first = self.saved.get(SAVED_KEY).and_then(|it| it.parse().ok());
        let bd_seq = Arc::new(AtomicU8::new(first.unwrap_or(0)));
        let topic = self.settings.topic("NDEATH");
        let counter = bd_seq.clone();
        let saved = self.saved.clone();
        let last_will: LastWill = Arc::new(move || {
            let own = counter.fetch_add(1, Relaxed);
            saved.set(SAVED_KEY, own.wrapping_add(1).to_string());
            (topic.clone(), Payload::death(own.into(), clock::now().wall))
        });
        let suffix = format!("{:08x}", fastrand::u32(..));
        let mut backoff = Backoff::default();
        let mut brief_connections = 0;
        while !self.is_closing() {
            let mut error = match self.settings.connect(&suffix, last_will.clone()).await {
                Ok(client) => {
                    let since = Instant::now();
                    let own = bd_seq.load(Relaxed).wrapping_sub(1);
                    let outcome = Session::new(&self, client, own.into()).run().await;
                    brief_connections = if outcome.is_ok() || since.elapsed() > STABLE_AFTER {
                        0
                    } else {
                        brief_connections + 1
                    };
                    outcome.err()
                }
                Err(error) => {
                    self.set_disconnected(Some(error));
                    self.pause(backoff.next_delay()).await;
                    continue;
                }
            };
            if brief_connections == 0 {
                backoff.reset();
            } else if let Some(error) = error
                .as_mut()
                .filter(|it| brief_connections >= MAX_BRIEF_CONNECTIONS && !it.needs_person())
            {
                let text = format!(
                    "the broker keeps dropping the connection ({}); allow spBv1.0/{}/# in its ACL, and check `client_id`",
                    error.text, self.settings.group
                );
                *error = ConnectionError::new(Cause::Setup, text);
            }
            self.set_disconnected(error);
            self.pause(backoff.next_delay()).await;
        }
    }

    fn close(&self) {
        lock(&self.state).is_closing = true;
        self.wake.notify_one();
    }

    fn accept(&self, settings: &dyn Any) -> bool {
        settings.downcast_ref() == Some(&self.settings)
    }

    fn conditions(&self) -> Vec<(GatewayFault, Condition)> {
        vec![(GatewayFault::SparkplugFault, self.condition())]
    }

    fn add_health(&self, health: &mut Health) {
        let state = lock(&self.state);
        health.services.push(ServiceHealth {
            name: NAME.into(),
            up: state.is_born,
            state: self.describe(&state),
            problem: state.fault.clone().or(state.problem.clone()),
            figures: [("messages_total".into(), state.messages)].into(),
        });
    }

    /// A channel that a reload has changed has no reading until its next poll.
    fn site_changed(&self, settings: &engine::Settings, engine: &Engine) {
        let read = engine.channels(clock::now()).into_iter().filter(|it| it.reading.is_some());
        let read: HashSet<Name> = read.map(|channel| channel.name).collect();
        self.change(|model| {
            model.configure(&settings.channels, |name| read.contains(name), engine.alarms())
        });
    }

    fn reading(&self, _seq: Option<u64>, reading: &Arc<Reading>, now: Duration) {
        self.change(|model| model.set_reading(reading, now));
    }

    fn alarm_changed(&self, alarm: &Timed<AlarmStatus>) {
        self.change(|model| model.set_alarm(&alarm.body));
    }

    fn watch_devices(&self, devices: &dyn Fn() -> Vec<DeviceHealth>, now: Duration) {
        let lost = devices().into_iter().filter(|device| device.problem.is_some());
        let lost: HashSet<Name> = lost.map(|device| device.name).collect();
        self.change(|model| model.set_lost(|name| lost.contains(name), now));
    }
}
