//! A Sparkplug B 3.0 edge node, with a device for each channel.
//!
//! It has a connection of its own, for its will. Sparkplug's data go at QoS 0, so it carries live values only.

mod model;
mod payload;
mod session;

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use self::model::Model;
use self::payload::Payload;
use self::session::{HostState, Session};
use super::broker::client::{ANSWER_TIMEOUT, Cause, Client, Ended, LastWords, Notice};
use super::broker::packet::Manner;
use super::broker::{Broker, handshake};
use crate::engine::{ChannelSettings, Engine};
use crate::model::{
    AlarmStatus, Condition, DeviceHealth, Name, Reading, ServiceHealth, format_duration,
};
use crate::net::backoff::Backoff;
use crate::store::Store;
use crate::{clock, lock};

/// The next CONNECT's `bdSeq` is saved, so that no host takes an old will for a new birth's.
pub const SAVED_KEY: &str = "sparkplug/bd_seq";
/// A connection that has lasted this long shows that the broker takes what we send.
const STEADY: Duration = Duration::from_secs(5);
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

    fn host_topic(&self) -> Option<String> {
        self.primary_host.as_ref().map(|host| format!("spBv1.0/STATE/{host}"))
    }

    async fn connect(&self, suffix: &str, last_words: LastWords) -> Result<Client, Ended> {
        let will = Manner { is_retained: false, is_acknowledged: true };
        let id = format!("peroxd-sparkplug-{suffix}");
        let mut client = handshake::connect(&self.broker, id, suffix, will, last_words).await?;
        if client.offer.will.is_none() {
            client.disconnect().await;
            return Err(Ended::new(
                Cause::Setup,
                format!("the broker refuses the will; allow {} in its ACL", self.topic("NDEATH")),
            ));
        }
        Ok(client)
    }
}

struct State {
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

pub struct Sparkplug {
    pub settings: Settings,
    model: Mutex<Model>,
    state: Mutex<State>,
    wake: Notify,
}

impl Sparkplug {
    pub fn new(settings: Settings) -> Self {
        let state = State {
            is_connected: false,
            is_born: false,
            since: Instant::now(),
            problem: None,
            fault: None,
            messages: 0,
            is_closing: false,
        };
        Self { settings, model: Mutex::default(), state: Mutex::new(state), wake: Notify::new() }
    }

    fn change(&self, change: impl FnOnce(&mut Model)) {
        change(&mut lock(&self.model));
        self.wake.notify_one();
    }

    /// A channel that a reload has changed has no reading until its next poll.
    pub fn configure(&self, channels: &[ChannelSettings], engine: &Engine) {
        let read = engine.channels(clock::now()).into_iter().filter(|it| it.reading.is_some());
        let read: std::collections::HashSet<Name> = read.map(|channel| channel.name).collect();
        self.change(|model| model.configure(channels, |name| read.contains(name), engine.alarms()));
    }

    pub fn alarm_changed(&self, alarm: &AlarmStatus) {
        self.change(|model| model.set_alarm(alarm));
    }

    pub fn offer(&self, reading: &Arc<Reading>, now: Duration) {
        self.change(|model| model.set_reading(reading, now));
    }

    pub fn mind_devices(&self, devices: &[DeviceHealth], now: Duration) {
        let lost: std::collections::HashSet<_> =
            devices.iter().filter(|it| it.problem.is_some()).map(|it| &it.name).collect();
        self.change(|model| model.set_lost(|name| lost.contains(name), now));
    }

    pub fn close(&self) {
        lock(&self.state).is_closing = true;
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
        (state.is_connected, state.is_born, state.problem) = (true, is_born, None);
        if !is_born || state.since.elapsed() > STEADY {
            state.fault = None;
        }
    }

    fn set_ended(&self, ended: Option<Ended>) {
        let mut state = lock(&self.state);
        if std::mem::take(&mut state.is_born) {
            state.since = Instant::now();
        }
        state.is_connected = false;
        let Some(ended) = ended else { return };
        if state.problem.is_none() && state.fault.is_none() {
            tracing::warn!(
                "sparkplug: {}: {}; it will be retried",
                self.settings.broker.server(),
                ended.text
            );
        }
        state.fault = ended.is_lasting().then(|| ended.text.clone()).or(state.fault.take());
        state.problem = Some(ended.text);
    }

    fn doing(&self, state: &State) -> String {
        let server = self.settings.broker.server();
        match (&self.settings.primary_host, state.is_connected) {
            _ if state.is_born => {
                format!("{}/{} is online at {server}", self.settings.group, self.settings.node)
            }
            (Some(host), true) => format!("waiting for the primary host {host}"),
            _ => format!("connecting to {server}"),
        }
    }

    /// An outage that has not lasted yet neither raises the alarm nor clears it.
    pub fn condition(&self) -> Condition {
        let (state, most) = (lock(&self.state), self.settings.broker.max_outage);
        match &state.fault {
            Some(fault) => Condition::Present(fault.clone()),
            None if state.is_born => Condition::Absent,
            None if state.since.elapsed() < most => Condition::Unknown,
            None => Condition::Present(format!(
                "SCADA has had no values for over {}: {}",
                format_duration(most),
                state.problem.clone().unwrap_or(self.doing(&state))
            )),
        }
    }

    pub fn health(&self) -> ServiceHealth {
        let state = lock(&self.state);
        ServiceHealth {
            name: "sparkplug".into(),
            up: state.is_born,
            state: self.doing(&state),
            problem: state.fault.clone().or(state.problem.clone()),
            figures: [("messages_total".into(), state.messages)].into(),
        }
    }

    /// Connects, and connects again, until it is closed. `bd_seq` is the next CONNECT's.
    pub async fn run(self: Arc<Self>, store: Store, bd_seq: Arc<AtomicU8>) {
        let (topic, counter) = (self.settings.topic("NDEATH"), bd_seq.clone());
        let last_words: LastWords = Arc::new(move || {
            let own = counter.fetch_add(1, Relaxed);
            store.add_events([], [(SAVED_KEY.to_owned(), Some(own.wrapping_add(1).to_string()))]);
            (topic.clone(), Payload::death(own.into(), clock::now().wall))
        });
        let (suffix, mut backoff, mut brief_connections) =
            (format!("{:08x}", fastrand::u32(..)), Backoff::default(), 0);
        while !self.is_closing() {
            let mut ended = match self.settings.connect(&suffix, last_words.clone()).await {
                Ok(client) => {
                    let (since, own) = (Instant::now(), bd_seq.load(Relaxed).wrapping_sub(1));
                    let outcome = Session::new(&self, client, own.into()).run().await;
                    brief_connections = if outcome.is_ok() || since.elapsed() > STEADY {
                        0
                    } else {
                        brief_connections + 1
                    };
                    outcome.err()
                }
                Err(ended) => {
                    self.set_ended(Some(ended));
                    self.pause(backoff.next_delay()).await;
                    continue;
                }
            };
            if brief_connections == 0 {
                backoff.reset();
            } else if let Some(ended) = ended
                .as_mut()
                .filter(|it| brief_connections >= MAX_BRIEF_CONNECTIONS && !it.is_lasting())
            {
                let text = format!(
                    "the broker keeps dropping the connection ({}); allow spBv1.0/{}/# in its ACL, and check `client_id`",
                    ended.text, self.settings.group
                );
                *ended = Ended::new(Cause::Setup, text);
            }
            self.set_ended(ended);
            self.pause(backoff.next_delay()).await;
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

/// For `check --connect`. It publishes only a death, with a `bdSeq` that no birth has had, which a
/// host ignores; and not even that if a daemon is online as this node.
pub async fn try_out(settings: &Settings, is_online: bool) -> Result<String, String> {
    let mut settings = settings.clone();
    settings.broker.client_id.take_if(|_| is_online);
    let (topic, death) = (settings.topic("NDEATH"), Payload::death(256, clock::now().wall));
    let (words, suffix) = ((topic.clone(), death.clone()), format!("{:08x}", fastrand::u32(..)));
    let mut client =
        settings.connect(&suffix, Arc::new(move || words.clone())).await.map_err(|it| it.text)?;
    let mut heard = session::subscribe(&mut client, &settings).await.map_err(|it| it.text)?;
    // Whatever is retained comes before the answer to either.
    let wanted = match is_online {
        true => client.subscribe(&settings.topic("NCMD")),
        false => client.publish(&topic, death, false),
    };
    loop {
        match timeout(ANSWER_TIMEOUT, client.notice())
            .await
            .map_err(|_| format!("the broker does not acknowledge {topic}"))?
        {
            Ok(Notice::Answer { id, refusal: None }) if id == wanted => break,
            Ok(Notice::Answer { refusal: Some(reason), .. }) => {
                return Err(format!("the broker refuses {topic} {}", reason.told()));
            }
            Ok(other) if heard.len() < 16 => heard.push(other),
            Ok(_) => {}
            Err(ended) => {
                return Err(format!("{}, on {topic}; check its ACL for this user", ended.text));
            }
        }
    }
    client.disconnect().await;
    let is_host = |notice: &Notice| matches!(notice, Notice::Message { payload, .. } if serde_json::from_slice(payload).is_ok_and(|it: HostState| it.online));
    match &settings.primary_host {
        Some(host) if !heard.iter().any(is_host) => {
            Err(format!("the primary host {host} is not online, so the node would wait for it"))
        }
        _ if is_online => Ok("takes the node's will and subscriptions; publishing was not tried beside the running daemon".into()),
        _ => Ok("takes the node's will, subscriptions and death".into()),
    }
}
