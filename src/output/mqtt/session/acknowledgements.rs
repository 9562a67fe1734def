//! Handles the broker's answer to a message, and the lack of one.
//!
//! | The answer | What follows |
//! |---|---|
//! | acknowledged | a reading or an event counts as delivered, and its topic is free |
//! | a quota, or a passing fault | the rate is halved, and the message goes again. After an alarm, nothing else goes for a moment |
//! | too large | a size limit is learned, and the message goes again, shortened |
//! | this payload is refused | a reading or an event is deferred, and its topic goes on |
//! | any other refusal | the topic is blocked |
//! | none, though a later message or ping has had one | as for a quota, until the topic has had no success for 5 s |
//! | none to anything for 30 s | the connection is ended |

use std::time::Duration;

use tokio::time::Instant;

use super::Session;
use crate::lock;
use crate::output::delivery::RecordId;
use crate::output::mqtt::message::{Message, MessageKind, SentMessage, Topic, Trial};
use crate::output::mqtt_client::client::{ANSWER_TIMEOUT, Cause, ConnectionError};
use crate::output::mqtt_client::reason_codes::{Reason, ReasonKind};

/// A message counts as dropped once a later one has its answer, and it has had none for this long.
const MIN_ANSWER_TIMEOUT: Duration = Duration::from_secs(1);
/// Twice the largest window, so that an answer which was only slow is still recognized.
const MAX_ABANDONED: usize = 256;
/// Quotas are usually by the second, so a pause of a little more makes room for a throttled alarm.
const QUIET_FOR_ALARM: Duration = Duration::from_millis(1300);
/// For each tick. It halves in about a minute, so one slow answer does not lengthen the timeout for ever.
const SLOWEST_DECAY: f64 = 0.999;
const UNANSWERED: &str =
    "(it never acknowledges it); check the broker's ACL and quota for this user";

impl Session<'_> {
    fn note_settled(&mut self, sent: &SentMessage) {
        self.backfill_in_flight -=
            usize::from(matches!(sent.message.kind, MessageKind::Backfill(_)));
        self.knowledge.blocked.note_settled(sent);
    }

    pub(super) fn answered(&mut self, id: u16, refusal: Option<Reason>, now: Instant) {
        let slowest = &mut self.knowledge.slowest;
        let Some(sent) = self.in_flight.remove(&id) else {
            if let Some((_, at)) = self.abandoned.iter().find(|(abandoned, _)| *abandoned == id) {
                tracing::debug!(
                    "a message that seemed dropped was only slow, so the rate is free again"
                );
                *slowest = (*slowest).max(now - *at);
                self.last_answer_at = now;
                self.knowledge.rate.lift();
            }
            return;
        };
        *slowest = (*slowest).max(now - sent.at);
        self.answered_through = self.answered_through.max(sent.at);
        self.last_answer_at = now;
        self.note_settled(&sent);
        let was_trial = sent.trial.is_some();
        match refusal {
            None => self.accepted(sent, now),
            Some(reason) => self.refused(sent, &reason, now),
        }
        if was_trial {
            self.requeue_waiting(now);
        }
    }

    fn accepted(&mut self, sent: SentMessage, now: Instant) {
        let outbox = &self.mqtt.outbox;
        let message = &sent.message;
        let knowledge = &mut *self.knowledge;
        outbox.status().set_working();
        knowledge.rate.accepted(now);
        self.quiet_for_alarm.take_if(|(topic, _)| *topic == message.topic);
        if knowledge.blocked.note_accepted(&sent, now) {
            knowledge.blocked.limits.apply_to(&mut self.client.limits);
            if matches!(sent.trial, Some(Trial::Shortened(_))) {
                knowledge.shortened_to = Some(self.client.limits.largest_packet);
            }
            if matches!(message.kind, MessageKind::Backfill(_)) {
                outbox.unpark();
            }
        }
        match message.kind.record() {
            Some(record) => self.delivered.push(record),
            None if matches!(message.kind, MessageKind::Alarm | MessageKind::Retained) => {
                self.retained_accepted(message)
            }
            None => {}
        }
    }

    fn retained_accepted(&mut self, message: &Message) {
        let mut retained = lock(&self.mqtt.retained);
        if !retained.is_latest(message) {
            // A broker that keeps no order may have put this one over its successor.
            if self.in_flight.values().all(|other| other.message.topic != message.topic) {
                retained.queue(message.topic.clone(), message.kind == MessageKind::Alarm);
            }
        } else if message.clears() && retained.cleared(&message.topic) {
            self.mqtt.save_topics(&retained);
        }
    }

    /// Gives up clearing a retained topic that has left the config, as after a change of name.
    /// The broker refuses that, and no data is lost by it.
    pub(super) fn stop_clearing(&mut self, topic: &Topic) {
        tracing::warn!("mqtt: the broker will not let the old topic {topic} be cleared");
        self.knowledge.blocked.forget(topic);
        // Its neighbours would fare no better, and each try may cost the connection.
        let family = match topic.starts_with(&self.mqtt.settings.topic("")) {
            true => topic.rsplit_once("/alarm/").map_or(&**topic, |it| it.0),
            false => topic
                .rsplit_once("/channel/")
                .or(topic.rsplit_once('/'))
                .map_or(&**topic, |it| it.0),
        };
        let mut retained = lock(&self.mqtt.retained);
        retained.cleared(topic);
        retained.stop_clearing(&format!("{family}/"));
        self.mqtt.save_topics(&retained);
    }

    fn refused(&mut self, sent: SentMessage, reason: &Reason, now: Instant) {
        let blocked = &mut self.knowledge.blocked;
        let message = &sent.message;
        match (reason.kind(), message.kind.record()) {
            (ReasonKind::Rate | ReasonKind::Temporary, _) => {
                return self.throttled(sent, &reason.with_advice(), true, now);
            }
            (ReasonKind::Size, _) => {
                blocked.limits.note_too_large(sent.size);
                blocked.limits.apply_to(&mut self.client.limits);
                return self.try_again(sent.message);
            }
            (ReasonKind::Message, Some(record)) => {
                if blocked.forget(&message.topic) {
                    self.mqtt.outbox.unpark();
                }
                let why = format!(
                    "the broker refuses some messages on {} {}",
                    message.topic,
                    reason.with_advice()
                );
                return self.mqtt.outbox.defer(record, &why);
            }
            _ if message.clears() => return self.stop_clearing(&message.topic),
            _ if message.kind == MessageKind::Reply => return,
            _ => blocked.note_refused(&message.topic, reason.with_advice(), now),
        }
        self.set_aside(sent.message);
    }

    /// A reading goes back to the backlog, and all else waits for the next tick or its turn.
    fn try_again(&mut self, message: Message) {
        match message.kind {
            MessageKind::Backfill(seq) if !self.knowledge.blocked.is_blocked(&message.topic) => {
                self.mqtt.outbox.release(RecordId::Reading(Some(seq)))
            }
            _ => self.set_aside(message),
        }
    }

    /// `is_sure` is true if the broker has said that the rate is the cause.
    fn throttled(
        &mut self,
        SentMessage { message, at, .. }: SentMessage,
        why: &str,
        is_sure: bool,
        now: Instant,
    ) {
        let knowledge = &mut *self.knowledge;
        if knowledge.blocked.note_missed(&message.topic, why, now) {
            if is_sure || knowledge.blocked.was_ever_accepted(&message.topic) {
                knowledge.rate.throttled(at, now);
            }
            if message.kind == MessageKind::Alarm {
                self.quiet_for_alarm = Some((message.topic.clone(), now + QUIET_FOR_ALARM));
            }
        }
        match message.clears() && self.knowledge.blocked.is_blocked(&message.topic) {
            true => self.stop_clearing(&message.topic),
            false => self.try_again(message),
        }
    }

    pub(super) fn dropped(&mut self, sent: SentMessage, now: Instant) {
        tracing::debug!("a message on {} counts as dropped", sent.message.topic);
        self.note_settled(&sent);
        self.throttled(sent, UNANSWERED, false, now);
    }

    pub(super) fn give_up_dropped(&mut self, now: Instant) -> Result<(), ConnectionError> {
        self.knowledge.slowest = self.knowledge.slowest.mul_f64(SLOWEST_DECAY);
        let answer_timeout = (2 * self.knowledge.slowest).clamp(MIN_ANSWER_TIMEOUT, ANSWER_TIMEOUT);
        let overtaken_before = self.answered_through.max(self.client.proven_at);
        let is_in_doubt = self
            .in_flight
            .values()
            .any(|sent| sent.at >= overtaken_before && now > sent.at + answer_timeout / 2);
        self.client.keep_alive(now, is_in_doubt)?;
        let mut lost: Vec<_> = self
            .in_flight
            .extract_if(|_, sent| sent.at < overtaken_before && now > sent.at + answer_timeout)
            .collect();
        lost.sort_by_key(|(_, sent)| sent.at);
        let is_stuck = now > self.last_answer_at + 3 * ANSWER_TIMEOUT
            && lost.iter().any(|(_, sent)| !self.knowledge.blocked.is_blocked(&sent.message.topic));
        for (id, sent) in lost {
            self.abandoned.truncate(MAX_ABANDONED);
            self.abandoned.push_front((id, sent.at));
            self.dropped(sent, now);
        }
        if is_stuck {
            Err(ConnectionError::new(Cause::Silence, "the broker acknowledges nothing"))
        } else {
            Ok(())
        }
    }
}
