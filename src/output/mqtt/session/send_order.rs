//! Decides which message is sent next: alarm states, then events and other retained topics, then live
//! readings, and last the backlog.
//!
//! The window is the number of unacknowledged messages that the broker allows. Only alarm states may fill
//! all of it, so there is always room for one. An alarm state that has to wait holds back all that is less
//! urgent, unless its own topic is blocked.

use std::time::Duration;

use tokio::time::Instant;

use super::Session;
use crate::lock;
use crate::output::delivery::{NumberedReading, RecordId};
use crate::output::mqtt::WORTH_A_PACKET;
use crate::output::mqtt::blocked_topics::Admission;
use crate::output::mqtt::message::{Message, MessageKind, SentMessage, Trial};
use crate::output::mqtt::shorten_payload::shorten;
use crate::output::mqtt_client::packet::PUBLISH_FRAME;

/// Once all live readings have gone, the next ones wait up to this long, so that many share one TCP
/// packet. Alarms never wait for this.
const GATHER_TIME: Duration = Duration::from_millis(3);

/// How far each kind of traffic may fill the window, so that an alarm never waits behind much.
struct WindowShares {
    live: usize,
    /// For events and retained topics other than alarms, of which there may be thousands.
    bulk: usize,
    backfill: usize,
    /// However busy the live traffic is, the backlog keeps this much.
    min_backfill: usize,
}

impl WindowShares {
    /// A window of 20, as Mosquitto has, gives 18 for live readings, 14 for bulk and 16 for the backlog.
    /// The caps bound how much an alarm can find ahead of it in a large window.
    fn within(window: usize) -> Self {
        let live = (window - window / 8).min(64).min(window - 1).max(1);
        Self {
            live,
            bulk: live - live / 4,
            backfill: (live - live / 8).min(16),
            min_backfill: (window / 8).min(4),
        }
    }
}

impl Session<'_> {
    fn has_room(&self, most: usize) -> bool {
        self.in_flight.len() < most
    }

    pub(super) fn fill_window(&mut self, now: Instant) {
        let mqtt = self.mqtt;
        let window = self.client.limits.window;
        let shares = WindowShares::within(window);
        while self.has_room(window) {
            let due = self.due.pop_front_if(|message| message.kind.is_urgent());
            let Some(message) = due.or_else(|| lock(&mqtt.retained).next(MessageKind::Alarm))
            else {
                break;
            };
            self.offer(message, now);
        }
        self.quiet_for_alarm.take_if(|(_, until)| now >= *until);
        if self.quiet_for_alarm.is_some() || self.is_alarm_awaiting_trial() {
            return;
        }
        while self.has_room(shares.bulk) && self.knowledge.rate.allows(false, now) {
            let Some(message) = self.next_in_bulk(now) else { break };
            if self.offer(message, now) {
                self.knowledge.rate.spend();
            }
        }
        if now >= self.gather_until
            || mqtt.outbox.live_count() >= WORTH_A_PACKET
            || mqtt.outbox.is_closing()
        {
            self.send_live(shares.live, now);
        }
        while !self.backfill.is_empty()
            && (self.has_room(shares.backfill)
                || (self.backfill_in_flight < shares.min_backfill && self.has_room(window - 1)))
            && self.knowledge.rate.allows(true, now)
            && let Some(reading) = self.backfill.pop_front()
        {
            let message = self.message_of(true, &reading);
            if self.offer(message, now) {
                self.knowledge.rate.spend();
            }
        }
        if !self.has_room(if self.backfill.is_empty() { shares.live } else { shares.backfill }) {
            self.client.hasten_acks();
        }
    }

    /// Suspect topics are tried one at a time, so an alarm's may have to wait for another's answer.
    /// Nothing less urgent may overtake it meanwhile, or start the next trial in its place.
    fn is_alarm_awaiting_trial(&self) -> bool {
        let mut urgent = self.waiting.values().filter(|message| message.kind.is_urgent());
        urgent.any(|message| self.knowledge.blocked.is_suspect(&message.topic))
    }

    fn send_live(&mut self, shares: usize, now: Instant) {
        while self.has_room(shares) {
            let wanted = shares - self.in_flight.len();
            let readings = self.mqtt.outbox.take_live(wanted);
            for reading in &readings {
                let message = self.message_of(false, reading);
                self.offer(message, now);
            }
            if readings.len() < wanted {
                if !readings.is_empty() {
                    self.gather_until = now + GATHER_TIME;
                }
                return;
            }
        }
    }

    fn next_in_bulk(&mut self, now: Instant) -> Option<Message> {
        let next =
            self.due.pop_front().or_else(|| lock(&self.mqtt.retained).next(MessageKind::Retained));
        next.or_else(|| {
            let first = self.events.first_entry()?;
            let may_go =
                !matches!(self.knowledge.blocked.admit(first.get(), now), Admission::NotNow);
            may_go.then(|| first.remove())
        })
    }

    fn message_of(&mut self, is_backfill: bool, (seq, reading): &NumberedReading) -> Message {
        let settings = &self.mqtt.settings;
        let channel = &reading.channel;
        let topics = match self.topics.get(channel) {
            Some(topics) => topics,
            None => self.topics.entry(channel.clone()).or_insert(
                ["reading", "backfill"]
                    .map(|leaf| settings.topic(&format!("channel/{channel}/{leaf}")).into()),
            ),
        };
        let payload = reading.json_bytes(&settings.gateway);
        let kind =
            seq.filter(|_| is_backfill).map_or(MessageKind::Live(*seq), MessageKind::Backfill);
        Message { kind, topic: topics[usize::from(is_backfill)].clone(), payload: payload.into() }
    }

    /// Sends it, unless its topic must wait. Returns whether it has gone.
    fn offer(&mut self, message: Message, now: Instant) -> bool {
        match self.knowledge.blocked.admit(&message, now) {
            Admission::Free => self.send(message, None, now),
            Admission::OnTrial(trial) => self.send(message, Some(trial), now),
            Admission::NotNow
                if message.clears() && self.knowledge.blocked.is_blocked(&message.topic) =>
            {
                self.stop_clearing(&message.topic);
                false
            }
            Admission::NotNow => {
                self.set_aside(message);
                false
            }
        }
    }

    /// Keeps what cannot go now, or has been refused, where it holds up nothing else.
    pub(super) fn set_aside(&mut self, message: Message) {
        let outbox = &self.mqtt.outbox;
        match message.kind {
            MessageKind::Reply => {}
            MessageKind::Event(seq) => drop(self.events.insert(seq, message)),
            MessageKind::Live(seq) => outbox.release(RecordId::Reading(seq)),
            MessageKind::Backfill(seq) if self.waiting.contains_key(&message.topic) => {
                outbox.park(seq)
            }
            MessageKind::Retained if self.waiting.contains_key(&message.topic) => {}
            _ => drop(self.waiting.insert(message.topic.clone(), message)),
        }
    }

    /// Queues the waiting messages whose topics may be sent again.
    pub(super) fn requeue_waiting(&mut self, now: Instant) {
        let blocked = &self.knowledge.blocked;
        let is_due = |message: &Message| {
            // An alarm's change is tried at once, but once it is refused it waits like any other.
            let kind = if blocked.is_blocked(&message.topic) {
                MessageKind::Retained
            } else {
                message.kind
            };
            !matches!(blocked.admit(&Message { kind, ..message.clone() }, now), Admission::NotNow)
        };
        for (topic, message) in self.waiting.extract_if(|_, message| is_due(message)) {
            match message.kind {
                MessageKind::Alarm | MessageKind::Retained => {
                    lock(&self.mqtt.retained).queue(topic, message.kind == MessageKind::Alarm)
                }
                kind if kind.is_urgent() => self.due.push_front(message),
                _ => self.due.push_back(message),
            }
        }
    }

    fn send(&mut self, message: Message, trial: Option<Trial>, now: Instant) -> bool {
        let frame = PUBLISH_FRAME + message.topic.len();
        let limit = self.client.limits.largest_packet;
        let is_size_trial = matches!(trial, Some(Trial::Shortened(_)));
        let wanted = if is_size_trial {
            limit.min(self.knowledge.blocked.limits.largest_accepted())
        } else {
            limit
        };
        let mut payload = message.payload.clone();
        if frame + payload.len() > wanted {
            payload = shorten(&payload, wanted.saturating_sub(frame)).map_or(payload, Into::into);
            if !is_size_trial {
                self.knowledge.shortened_to = Some(limit);
            }
        }
        let size = frame + payload.len();
        if size > limit {
            self.cannot_fit(message, limit, now);
            return false;
        }
        let id = match message.kind {
            MessageKind::Subscription => self.client.subscribe(&message.topic),
            kind => self.client.publish(
                &message.topic,
                payload,
                kind.is_retained() && trial != Some(Trial::Unretained),
            ),
        };
        self.backfill_in_flight += usize::from(matches!(message.kind, MessageKind::Backfill(_)));
        let sent = SentMessage { message, at: now, size, trial };
        self.knowledge.blocked.note_sent(&sent);
        // Ids wrap, and may meet a message that was never answered.
        if let Some(old) = self.in_flight.insert(id, sent) {
            self.dropped(old, now);
        }
        true
    }

    fn cannot_fit(&mut self, message: Message, limit: usize, now: Instant) {
        let why =
            format!("(over its limit of {limit} bytes, even when shortened); raise that limit");
        match message.kind.record() {
            Some(record) => self.mqtt.outbox.defer(
                record,
                &format!("the broker cannot take messages on {} {why}", message.topic),
            ),
            None => {
                self.knowledge.blocked.note_refused(&message.topic, why, now);
                self.set_aside(message);
            }
        }
    }
}
