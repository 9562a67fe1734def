//! What a broker's answer to a message means, and what the lack of one does.

use std::time::Duration;

use tokio::time::Instant;

use super::Session;
use crate::lock;
use crate::output::broker::client::{ANSWER_TIMEOUT, Cause, Ended};
use crate::output::broker::reasons::{Kind, Reason};
use crate::output::mqtt::message::{Message, Sent, Topic, Trial, What};

/// A message counts as dropped once a later one has its answer, and it has had none for this long.
const MIN_ANSWER_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_ABANDONED: usize = 256;
/// A quota is usually by the second, and what is dropped takes another to show.
const HUSH: Duration = Duration::from_millis(1300);
const UNANSWERED: &str =
    "(it never acknowledges it); check the broker's ACL and quota for this user";

impl Session<'_> {
    fn land(&mut self, sent: &Sent) {
        self.backfill_out -= usize::from(matches!(sent.message.what, What::Backfill(_)));
        self.experience.holds.note_answered(sent);
    }

    pub(super) fn answered(&mut self, id: u16, refusal: Option<Reason>, now: Instant) {
        let slowest = &mut self.experience.slowest;
        let Some(sent) = self.in_flight.remove(&id) else {
            if let Some((_, at)) = self.abandoned.iter().find(|it| it.0 == id) {
                (*slowest, self.answered.1) = ((*slowest).max(now - *at), now);
                self.experience.pace.relent();
            }
            return;
        };
        *slowest = (*slowest).max(now - sent.at);
        self.answered = (self.answered.0.max(sent.at), now);
        self.land(&sent);
        let was_trial = sent.trial.is_some();
        match refusal {
            None => self.taken(sent, now),
            Some(reason) => self.refused(sent, &reason, now),
        }
        if was_trial {
            self.review_waiting(now);
        }
    }

    fn taken(&mut self, sent: Sent, now: Instant) {
        let (outbox, message, experience) =
            (&self.mqtt.outbox, &sent.message, &mut *self.experience);
        outbox.standing().set_working();
        experience.pace.taken(now);
        self.hush.take_if(|hush| hush.0 == message.topic);
        if experience.holds.taken(&sent, now) {
            experience.holds.narrow(&mut self.client.terms);
            if matches!(sent.trial, Some(Trial::Shortened(_))) {
                experience.shortened_to = Some(self.client.terms.largest_packet);
            }
            if matches!(message.what, What::Backfill(_)) {
                outbox.unpark();
            }
        }
        match message.what.item() {
            Some(item) => self.delivered.push(item),
            None if matches!(message.what, What::Alarm | What::Announcement) => {
                self.retained_taken(message)
            }
            None => {}
        }
    }

    fn retained_taken(&mut self, message: &Message) {
        let mut retained = lock(&self.mqtt.retained);
        if !retained.is_latest(message) {
            // A broker that keeps no order may have put this one over its successor.
            if self.in_flight.values().all(|other| other.message.topic != message.topic) {
                retained.queue(message.topic.clone(), message.what == What::Alarm);
            }
        } else if message.clears() && retained.cleared(&message.topic) {
            self.mqtt.save_topics(&retained);
        }
    }

    /// It is no longer ours, as after a change of name, so nothing is lost.
    pub(super) fn let_go(&mut self, topic: &Topic) {
        tracing::warn!("mqtt: the broker will not let the old topic {topic} be cleared");
        self.experience.holds.forget(topic);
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
        retained.let_go(&format!("{family}/"));
        self.mqtt.save_topics(&retained);
    }

    fn refused(&mut self, sent: Sent, reason: &Reason, now: Instant) {
        let (holds, message) = (&mut self.experience.holds, &sent.message);
        match (reason.kind(), message.what.item()) {
            (Kind::Rate | Kind::Passing, _) => {
                return self.throttled(sent, &reason.told(), true, now);
            }
            (Kind::Size, _) => {
                holds.too_large(sent.size);
                holds.narrow(&mut self.client.terms);
                return self.try_again(sent.message);
            }
            (Kind::Message, Some(item)) => {
                if holds.forget(&message.topic) {
                    self.mqtt.outbox.unpark();
                }
                let why = format!(
                    "the broker refuses some messages on {} {}",
                    message.topic,
                    reason.told()
                );
                return self.mqtt.outbox.defer(item, &why);
            }
            _ if message.clears() => return self.let_go(&message.topic),
            _ if message.what == What::Reply => return,
            _ => holds.refused(&message.topic, reason.told(), now),
        }
        self.set_by(sent.message);
    }

    /// A reading goes back to the backlog, and all else waits for the next tick or its turn.
    fn try_again(&mut self, message: Message) {
        match message.what {
            What::Backfill(_) if !self.experience.holds.is_held(&message.topic) => {
                message.what.item().into_iter().for_each(|item| self.mqtt.outbox.release(item))
            }
            _ => self.set_by(message),
        }
    }

    /// `is_sure` that the rate is the cause, if the broker has said so.
    fn throttled(
        &mut self,
        Sent { message, at, .. }: Sent,
        why: &str,
        is_sure: bool,
        now: Instant,
    ) {
        let experience = &mut *self.experience;
        if experience.holds.missed(&message.topic, why, now) {
            if is_sure || experience.holds.is_proven(&message.topic) {
                experience.pace.throttled(at, now);
            }
            if message.what == What::Alarm {
                self.hush = Some((message.topic.clone(), now + HUSH));
            }
        }
        match message.clears() && self.experience.holds.is_held(&message.topic) {
            true => self.let_go(&message.topic),
            false => self.try_again(message),
        }
    }

    pub(super) fn dropped(&mut self, sent: Sent, now: Instant) {
        self.land(&sent);
        self.throttled(sent, UNANSWERED, false, now);
    }

    pub(super) fn give_up_dropped(&mut self, now: Instant) -> Result<(), Ended> {
        self.experience.slowest = self.experience.slowest.mul_f64(0.999);
        let answer_timeout =
            (2 * self.experience.slowest).clamp(MIN_ANSWER_TIMEOUT, ANSWER_TIMEOUT);
        let passed = self.answered.0.max(self.client.proven_at);
        let is_in_doubt = self
            .in_flight
            .values()
            .any(|sent| sent.at >= passed && now > sent.at + answer_timeout / 2);
        self.client.keep_alive(now, is_in_doubt)?;
        let mut lost: Vec<_> = self
            .in_flight
            .extract_if(|_, sent| sent.at < passed && now > sent.at + answer_timeout)
            .collect();
        lost.sort_by_key(|it| it.1.at);
        let is_stuck = now > self.answered.1 + 3 * ANSWER_TIMEOUT
            && lost.iter().any(|it| !self.experience.holds.is_held(&it.1.message.topic));
        for (id, sent) in lost {
            self.abandoned.truncate(MAX_ABANDONED);
            self.abandoned.push_front((id, sent.at));
            self.dropped(sent, now);
        }
        if is_stuck {
            Err(Ended::new(Cause::Silence, "the broker acknowledges nothing"))
        } else {
            Ok(())
        }
    }
}
