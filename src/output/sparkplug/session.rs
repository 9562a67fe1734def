//! Runs one connection of the Sparkplug node: subscribes, waits for the primary host, sends the births and
//! then the data, and ends with its death.

use std::time::Duration;

use prost::Message as _;
use serde::Deserialize;
use tokio::time::{Instant, MissedTickBehavior, timeout};

use super::metrics::NodeMessage;
use super::payload::{Payload, millis};
use super::{Settings, Sparkplug};
use crate::output::mqtt_client::client::{
    ANSWER_TIMEOUT, Cause, Client, ConnectionError, Received,
};
use crate::output::mqtt_client::packet::PUBLISH_FRAME;
use crate::{clock, lock};

const TICK: Duration = Duration::from_millis(100);
/// Several hosts may ask at once, and one may ask for each message that it has missed.
const REBIRTH_EVERY: Duration = Duration::from_secs(1);
/// Beyond this, values wait in the model, where newer ones replace them.
const MAX_UNSENT: usize = 64 << 10;

/// A primary host's word on itself.
#[derive(Clone, Copy, Deserialize)]
pub struct HostState {
    pub online: bool,
    timestamp: u64,
}

pub(super) struct Session<'a> {
    node: &'a Sparkplug,
    client: Client,
    bd_seq: u64,
    /// Of the next message; `None` until the births.
    seq: Option<u8>,
    host: Option<HostState>,
    is_rebirth_asked: bool,
    reborn_at: Option<Instant>,
}

/// To commands and to the primary host, with the retained messages that come meanwhile.
pub async fn subscribe(
    client: &mut Client,
    settings: &Settings,
) -> Result<Vec<Received>, ConnectionError> {
    let mut early = Vec::new();
    for topic in [settings.topic("NCMD")].into_iter().chain(settings.host_topic()) {
        let wanted = client.subscribe(&topic);
        loop {
            let silence = |_| {
                ConnectionError::new(
                    Cause::Silence,
                    format!("the broker does not answer the subscription to {topic}"),
                )
            };
            match timeout(ANSWER_TIMEOUT, client.receive()).await.map_err(silence)?? {
                Received::Ack { id, refusal: None } if id == wanted => break,
                Received::Ack { refusal: Some(reason), .. } => {
                    return Err(ConnectionError::new(
                        Cause::Setup,
                        format!(
                            "the broker refuses the subscription to {topic} {}",
                            reason.with_advice()
                        ),
                    ));
                }
                other if early.len() < 16 => early.push(other),
                _ => {}
            }
        }
    }
    Ok(early)
}

impl<'a> Session<'a> {
    pub fn new(node: &'a Sparkplug, client: Client, bd_seq: u64) -> Self {
        Self {
            node,
            client,
            bd_seq,
            seq: None,
            host: None,
            is_rebirth_asked: false,
            reborn_at: None,
        }
    }

    /// Ends well when the node is closed, or its primary host has left.
    pub async fn run(mut self) -> Result<(), ConnectionError> {
        let settings = &self.node.settings;
        subscribe(&mut self.client, settings)
            .await?
            .into_iter()
            .for_each(|received| self.handle(received));
        let mut tick = tokio::time::interval(TICK);
        tick.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            let is_wanted =
                settings.primary_host.is_none() || self.host.is_some_and(|it| it.online);
            if self.node.is_closing() || (self.seq.is_some() && !is_wanted) {
                return self.die().await;
            } else if is_wanted && self.client.unsent() < MAX_UNSENT {
                self.send_changes()?;
            }
            tokio::select! {
                received = self.client.receive() => self.handle(received?),
                () = self.node.wake.notified() => {}
                now = tick.tick() => {
                    self.client.keep_alive(now, false)?;
                    self.node.set_connected(self.seq.is_some());
                }
            }
        }
    }

    fn handle(&mut self, received: Received) {
        let Received::Message { topic, payload, is_retained } = received else { return };
        if Some(&topic) == self.node.settings.host_topic().as_ref() {
            // An older one is the will of the host's last connection, come late.
            let is_new = |state: &HostState| {
                self.host.is_none_or(|known| state.timestamp >= known.timestamp)
            };
            self.host = serde_json::from_slice(&payload).ok().filter(is_new).or(self.host);
        } else {
            self.is_rebirth_asked |= !is_retained && Payload::asks_for_rebirth(&payload);
        }
    }

    fn send_changes(&mut self) -> Result<(), ConnectionError> {
        let now = clock::now();
        let mut model = lock(&self.node.model);
        if self.is_rebirth_asked
            && self.seq.is_some()
            && self.reborn_at.is_some_and(|at| at.elapsed() < REBIRTH_EVERY)
            && !model.has_alarm_changes()
        {
            // No data may go between the command and the births, so an alarm cuts the wait short.
            return Ok(());
        }
        if self.seq.is_none() || model.needs_births || self.is_rebirth_asked {
            if self.seq.is_some() {
                model.take_departed().into_iter().try_for_each(|message| self.send(message))?;
            }
            self.reborn_at =
                std::mem::take(&mut self.is_rebirth_asked).then(Instant::now).or(self.reborn_at);
            self.seq = Some(0);
            model
                .births(self.bd_seq, now)
                .into_iter()
                .try_for_each(|message| self.send(message))?;
        }
        model.changes(now).into_iter().try_for_each(|message| self.send(message))
    }

    fn send(
        &mut self,
        NodeMessage { kind, device, metrics }: NodeMessage,
    ) -> Result<(), ConnectionError> {
        let topic = self.node.settings.topic(kind)
            + &device.map(|name| format!("/{name}")).unwrap_or_default();
        let payload =
            Payload { timestamp: millis(clock::now().wall), metrics, seq: self.seq.map(u64::from) }
                .encode_to_vec();
        let size = PUBLISH_FRAME + topic.len() + payload.len();
        let limit = self.client.limits.largest_packet;
        if size > limit {
            return Err(ConnectionError::new(
                Cause::Setup,
                format!("{topic} takes {size} bytes, and the broker only {limit}; raise its limit"),
            ));
        }
        self.seq = self.seq.map(|seq| seq.wrapping_add(1));
        self.client.send(&topic, payload.into());
        lock(&self.node.state).messages += 1;
        Ok(())
    }

    async fn die(mut self) -> Result<(), ConnectionError> {
        if self.seq.is_none() {
            self.client.disconnect().await;
            return Ok(());
        }
        self.client.publish(
            &self.node.settings.topic("NDEATH"),
            Payload::death(self.bd_seq, clock::now().wall),
            false,
        );
        self.client.disconnect_with_will().await;
        Ok(())
    }
}
