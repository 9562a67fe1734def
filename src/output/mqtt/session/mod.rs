//! Runs one connection to the broker: loads what is owed, sends it, and handles what comes back.
//!
//! `send_order` decides what goes next, and `acknowledgements` what each answer means. What is learned
//! about the broker is kept in a `BrokerKnowledge`, which the next connection gets.
//!
//! | A message is | Where | Until | Then |
//! |---|---|---|---|
//! | queued | `due`, `events`, `backfill`, the retained topics, or the outbox | the window has room for its kind | it is in flight; or waiting, if its topic may not be sent now |
//! | in flight | `in_flight` | it is acknowledged, refused or dropped | it is done, or waiting |
//! | waiting | `waiting`; a reading goes back to the backlog | a tick, or the end of a trial, finds that its topic may be sent | it is queued |
//!
//! When the connection ends, nothing is carried over. The next one sends every retained topic again, and
//! takes from the store whatever was not acknowledged.

mod acknowledgements;
mod send_order;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, MissedTickBehavior};

use super::blocked_topics::BlockedTopics;
use super::message::{Message, MessageKind, SentMessage, Topic};
use super::rate_limiter::RateLimiter;
use super::{Mqtt, OFFLINE, STABLE_AFTER, limit_warnings};
use crate::control::OperatorCommand;
use crate::lock;
use crate::model::{Condition, Name};
use crate::output::delivery::{EventEnd, NumberedReading, RecordId};
use crate::output::mqtt_client::client::{Cause, Client, ConnectionError, Received};
use crate::output::mqtt_client::packet::ServerLimits;
use crate::output::mqtt_client::reason_codes::ReasonKind;
use crate::store::{Error, StoredEvent};

/// Readings from one query of the store. It also bounds the queue of replies to commands.
const BACKFILL_AT_ONCE: usize = 1000;
/// The shortest wait that the session times is a second, so this is fine enough.
const TICK: Duration = Duration::from_millis(100);
/// An alarm from an earlier connection is cleared only after this, since the first answers may confirm it.
const SETTLE_TIME: Duration = Duration::from_millis(500);
/// If the broker retains nothing, the states are repeated this often for new subscribers.
const REPEAT_EVERY: Duration = Duration::from_secs(60);
const OVERLOADED: &str = "the broker takes fewer messages a second than this gateway makes; raise its quota for this client, or poll less often. Alarms go first, and the rest is kept";

type Loading<T> = Option<Pin<Box<dyn Future<Output = Result<Vec<T>, Error>> + Send>>>;

/// What has been learned about the broker. It outlasts a connection.
pub struct BrokerKnowledge {
    pub blocked: BlockedTopics,
    rate: RateLimiter,
    /// A message has had to be shortened to this size.
    shortened_to: Option<usize>,
    /// The longest that an answer has taken of late.
    slowest: Duration,
}

impl BrokerKnowledge {
    pub fn new(backfill_rate: u32) -> Self {
        let now = Instant::now();
        Self {
            blocked: BlockedTopics::new(now),
            rate: RateLimiter::new(backfill_rate, now),
            shortened_to: None,
            slowest: Duration::ZERO,
        }
    }

    /// The broker has been away: its hang-ups proved nothing, and it may come back with other limits.
    pub fn forget_guesses(&mut self) {
        self.blocked.forget_guesses();
        self.rate.lift();
        self.shortened_to = None;
    }
}

pub(super) struct Session<'a> {
    mqtt: &'a Mqtt,
    client: Client,
    /// From the CONNACK. The client's own limits are these, narrowed by what has been learned.
    announced_limits: ServerLimits,
    knowledge: &'a mut BrokerKnowledge,
    in_flight: HashMap<u16, SentMessage>,
    backfill_in_flight: usize,
    /// Acknowledged by the packets being read. The outbox is told of them all at once.
    delivered: Vec<RecordId>,
    /// Ids that were given up as dropped, and when each was sent.
    abandoned: VecDeque<(u16, Instant)>,
    /// When the newest message that has been answered was sent.
    answered_through: Instant,
    last_answer_at: Instant,
    events: BTreeMap<u64, Message>,
    backfill: VecDeque<NumberedReading>,
    /// Each channel's topics for live readings and for backfill.
    topics: HashMap<Name, [Topic; 2]>,
    /// One message for each topic that must wait, because it is blocked or suspect, or for the next tick.
    waiting: HashMap<Topic, Message>,
    /// Messages that are ready to go, and belong to no other queue.
    due: VecDeque<Message>,
    /// Until then nothing else goes, so that this alarm finds room under the broker's quota.
    quiet_for_alarm: Option<(Topic, Instant)>,
    /// No live reading goes before then.
    gather_until: Instant,
    started: Instant,
    repeated: Instant,
}

impl<'a> Session<'a> {
    pub fn new(mqtt: &'a Mqtt, mut client: Client, knowledge: &'a mut BrokerKnowledge) -> Self {
        let now = Instant::now();
        let announced_limits = client.limits;
        knowledge.blocked.limits.apply_to(&mut client.limits);
        Self {
            mqtt,
            client,
            announced_limits,
            knowledge,
            in_flight: HashMap::new(),
            backfill_in_flight: 0,
            delivered: Vec::new(),
            abandoned: VecDeque::new(),
            answered_through: now,
            last_answer_at: now,
            events: BTreeMap::new(),
            backfill: VecDeque::new(),
            topics: HashMap::new(),
            waiting: HashMap::new(),
            due: VecDeque::new(),
            quiet_for_alarm: None,
            gather_until: now,
            started: now,
            repeated: now,
        }
    }

    fn message(&self, kind: MessageKind, leaf: &str, payload: impl Into<bytes::Bytes>) -> Message {
        Message { kind, topic: self.mqtt.settings.topic(leaf).into(), payload: payload.into() }
    }

    /// Returns `Ok` only when the output is closed. If the broker `was_dropping` connections, the
    /// alarm for that stays until this one has lasted.
    pub async fn run(&mut self, was_dropping: bool) -> Result<(), ConnectionError> {
        let outbox = &self.mqtt.outbox;
        outbox.release_all();
        outbox.retry_now();
        self.announce();
        if self.mqtt.settings.commands {
            self.due.push_back(self.message(MessageKind::Subscription, "command", ""));
        }
        let mut commits = outbox.store.commits();
        let mut tick = tokio::time::interval(TICK);
        tick.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let mut events: Loading<StoredEvent> = None;
        let mut backlog: Loading<NumberedReading> = None;
        // Asking the store costs a lock and a search, so it is done only when the answer may be new.
        let mut look_for_events = true;
        let mut look_for_backlog = true;
        loop {
            let now = Instant::now();
            self.fill_window(now);
            let is_closing = outbox.is_closing();
            if is_closing && self.in_flight.is_empty() && events.is_none() && !self.has_events() {
                return self.publish_offline().await;
            }
            if events.is_none() && self.events.is_empty() && std::mem::take(&mut look_for_events) {
                events = outbox
                    .load_events(EventEnd::Oldest, usize::MAX)
                    .map(|load| Box::pin(load) as _);
            }
            if backlog.is_none()
                && self.backfill.is_empty()
                && !is_closing
                && std::mem::take(&mut look_for_backlog)
            {
                backlog = outbox.load_backlog(BACKFILL_AT_ONCE).map(|load| Box::pin(load) as _);
            }
            tokio::select! {
                            received = self.client.receive() => {
                                let outcome = self.handle_all(received?).await;
                                outbox.delivered(&self.delivered);
                                self.delivered.clear();
                                outcome?;
                            }
                            () = outbox.wake.notified() => {}
                            () = tokio::time::sleep_until(self.gather_until), if now < self.gather_until => {}
                            _ = commits.changed() => {
                                look_for_events = true;
                                look_for_backlog = true;
                            }
                            // A failed read is the store's to report; the next tick tries again.
                            loaded = finish(&mut events) => {
                                look_for_events = loaded.is_ok();
                                loaded.unwrap_or_default().iter().for_each(|event| self.queue_event(event));
                            }
                            loaded = finish(&mut backlog) => {
                                look_for_backlog = loaded.is_ok();
                                self.backfill = loaded.unwrap_or_default().into();
                            }
                            _ = tick.tick() => {
                                self.tick(Instant::now(), was_dropping)?;
            look_for_events = true;
            look_for_backlog = true;
                            }
                        }
        }
    }

    fn announce(&mut self) {
        self.due.push_back(self.message(MessageKind::Status, "status", r#"{"state":"online"}"#));
        lock(&self.mqtt.retained).announce_all();
    }

    fn queue_event(&mut self, event: &StoredEvent) {
        let message = self.message(
            MessageKind::Event(event.seq),
            "event",
            event.json(&self.mqtt.settings.gateway),
        );
        self.events.insert(event.seq, message);
    }

    /// Whether any event is owed whose topic is not blocked.
    fn has_events(&self) -> bool {
        match self.events.values().next() {
            Some(first) => !self.knowledge.blocked.is_blocked(&first.topic),
            None => self.mqtt.outbox.has_events(),
        }
    }

    fn tick(&mut self, now: Instant, was_dropping: bool) -> Result<(), ConnectionError> {
        self.mqtt.outbox.tick();
        self.give_up_dropped(now)?;
        let was_reloaded = self.mqtt.was_reloaded.swap(false, Relaxed);
        if self.knowledge.blocked.limits.expire(was_reloaded, now) {
            self.client.limits = self.announced_limits;
            self.mqtt.outbox.retry_now();
            self.announce();
        }
        self.knowledge.shortened_to.take_if(|size| *size != self.client.limits.largest_packet);
        if was_reloaded {
            // The channels may have changed, and so may the broker.
            // A topic of readings may never have another, and so could never be freed.
            for topic in self.topics.drain().flat_map(|(_, topics)| topics) {
                self.knowledge.blocked.forget(&topic);
            }
            self.knowledge.blocked.retry_all(now);
            self.mqtt.outbox.unpark();
        }
        self.requeue_waiting(now);
        if !self.client.limits.best.is_retained && now >= self.repeated + REPEAT_EVERY {
            self.repeated = now;
            self.announce();
        }
        let BrokerKnowledge { blocked, rate, shortened_to, .. } = &*self.knowledge;
        let mut warnings = limit_warnings(&self.client);
        warnings.extend(shortened_to.map(|size| {
            format!("the broker takes packets of about {size} bytes at most, so longer messages go shortened; raise its limit")
        }));
        let mut status = self.mqtt.outbox.status();
        status.limits = if warnings.is_empty() {
            Condition::Absent
        } else {
            Condition::Present(warnings.join(". "))
        };
        match blocked.problem().or(rate.is_overloaded(now).then(|| OVERLOADED.into())) {
            Some(problem) => status.refusal = Condition::Present(problem),
            None if now >= self.started + if was_dropping { STABLE_AFTER } else { SETTLE_TIME } => {
                status.refusal = Condition::Absent
            }
            None => {}
        }
        Ok(())
    }

    /// Learns from how the connection ended. Returns whether that has narrowed down a cause.
    pub fn end(mut self, error: &ConnectionError) -> bool {
        let now = Instant::now();
        let BrokerKnowledge { blocked, rate, .. } = &mut *self.knowledge;
        let unanswered: Vec<SentMessage> = self.in_flight.drain().map(|(_, sent)| sent).collect();
        let is_brief = now < self.started + STABLE_AFTER;
        let reason =
            if let Cause::Disconnected(reason) = &error.cause { Some(reason) } else { None };
        // A long connection that drops with no trial in flight says nothing about its messages.
        let is_evidence = reason.is_some()
            || (matches!(error.cause, Cause::HangUp)
                && (is_brief || unanswered.iter().any(|it| it.trial.is_some())));
        blocked.note_connection_ended();
        let has_learned = is_evidence && blocked.note_hang_up(&unanswered, reason, now);
        // Some brokers enforce a quota by hanging up.
        let was_flooded = reason.map_or(
            is_brief && !has_learned && self.backfill_in_flight > 0 && rate.is_busy(),
            |it| it.kind() == ReasonKind::Rate,
        );
        if was_flooded {
            rate.throttled(now, now);
        }
        for SentMessage { message, .. } in unanswered {
            if message.clears() && self.knowledge.blocked.is_blocked(&message.topic) {
                self.stop_clearing(&message.topic);
            } else if message.kind == MessageKind::Alarm {
                lock(&self.mqtt.retained).queue(message.topic, true);
            }
        }
        // The next connection would send an alarm that has just cleared only among the other topics.
        for (topic, message) in self.waiting {
            if message.kind == MessageKind::Alarm {
                lock(&self.mqtt.retained).queue(topic, true);
            }
        }
        has_learned
    }

    async fn handle_all(&mut self, first: Received) -> Result<(), ConnectionError> {
        let mut next = Some(first);
        let now = Instant::now();
        while let Some(received) = next {
            self.handle(received, now).await;
            next = self.client.try_receive()?;
        }
        Ok(())
    }

    async fn handle(&mut self, received: Received, now: Instant) {
        match received {
            Received::Ack { id, refusal } => self.answered(id, refusal, now),
            // It would be obeyed again at every connect.
            Received::Message { is_retained: true, .. } => {
                tracing::warn!("mqtt: ignoring a retained message on the command topic")
            }
            Received::Message { payload, .. } if self.mqtt.settings.commands => {
                self.run_command(&payload).await
            }
            Received::Message { .. } => {}
        }
    }

    async fn run_command(&mut self, payload: &[u8]) {
        let control = &self.mqtt.control;
        let via = "mqtt".into();
        let (id, command) = OperatorCommand::parse(payload);
        let outcome = match command {
            Ok(OperatorCommand::Alarm(it)) => {
                control.command(it, via).await.map(|it| ("changed", Some(it as u64)))
            }
            Ok(OperatorCommand::Note(it)) => control.note(it, via).await.map(|id| ("cycle", id)),
            Err(error) => Err(format!("not a command: {error:.200}", error = error.to_string())),
        };
        let mut result = match outcome {
            Ok((key, number)) => serde_json::json!({"ok": true, key: number}),
            Err(error) => serde_json::json!({"ok": false, "error": error}),
        };
        if let Some(id) = id {
            result["id"] = id;
        }
        if self.due.len() < BACKFILL_AT_ONCE {
            self.due.push_back(self.message(
                MessageKind::Reply,
                "command/result",
                result.to_string(),
            ));
        }
    }

    /// A clean disconnect discards the last will, so "offline" is published first. If that is refused, the will does it.
    async fn publish_offline(&mut self) -> Result<(), ConnectionError> {
        let last = self.client.publish(&self.mqtt.settings.topic("status"), OFFLINE.into(), true);
        loop {
            match self.client.receive().await? {
                Received::Ack { id, refusal: None } if id == last => {
                    break self.client.disconnect().await;
                }
                Received::Ack { id, .. } if id == last => break,
                _ => {}
            }
        }
        Ok(())
    }
}

/// Waits for a load that is under way, and for ever if there is none.
async fn finish<T>(loading: &mut Loading<T>) -> Result<Vec<T>, Error> {
    let Some(load) = loading else { return std::future::pending().await };
    let loaded = load.await;
    *loading = None;
    loaded
}
