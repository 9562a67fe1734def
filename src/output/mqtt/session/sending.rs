//! What goes first: alarm states, then events and live readings, then the backlog.

use std::time::Duration;

use tokio::time::Instant;

use super::Session;
use crate::lock;
use crate::output::broker::packet::PUBLISH_FRAME;
use crate::output::mqtt::WORTH_A_PACKET;
use crate::output::mqtt::holds::Admission;
use crate::output::mqtt::message::{Message, Sent, Trial, What};
use crate::output::mqtt::shorten::shorten;
use crate::output::outbox::Numbered;

/// Once all live readings have gone, the next wait up to this long, so that many share a packet. Alarms never do.
const GATHERING: Duration = Duration::from_millis(3);

/// How far each kind of traffic may fill the window, so that an alarm never waits behind much.
struct Room {
    live: usize,
    /// For announcements and events, of which there may be thousands.
    bulk: usize,
    backfill: usize,
    /// However busy the live traffic is, the backlog keeps this much.
    least_backfill: usize,
}

impl Room {
    fn within(window: usize) -> Self {
        let live = (window - window / 8).min(64).min(window - 1).max(1);
        Self {
            live,
            bulk: live - live / 4,
            backfill: (live - live / 8).min(16),
            least_backfill: (window / 8).min(4),
        }
    }
}

impl Session<'_> {
    fn has_room(&self, most: usize) -> bool {
        self.in_flight.len() < most
    }

    pub(super) fn fill_window(&mut self, now: Instant) {
        let (mqtt, window) = (self.mqtt, self.client.terms.window);
        let room = Room::within(window);
        while self.has_room(window) {
            let due = self.due.pop_front_if(|message| message.what.is_urgent());
            let Some(message) = due.or_else(|| lock(&mqtt.retained).next(What::Alarm)) else {
                break;
            };
            self.offer(message, now);
        }
        self.hush.take_if(|hush| now >= hush.1);
        if self.hush.is_some() {
            return;
        }
        while self.has_room(room.bulk) && self.experience.pace.allows(false, now) {
            let Some(message) = self.next_in_bulk(now) else { break };
            if self.offer(message, now) {
                self.experience.pace.spend();
            }
        }
        if now >= self.gather_until
            || mqtt.outbox.live_count() >= WORTH_A_PACKET
            || mqtt.outbox.is_closing()
        {
            self.send_live(room.live, now);
        }
        while !self.backfill.is_empty()
            && (self.has_room(room.backfill)
                || (self.backfill_out < room.least_backfill && self.has_room(window - 1)))
            && self.experience.pace.allows(true, now)
            && let Some(reading) = self.backfill.pop_front()
        {
            let message = self.message_of(true, &reading);
            if self.offer(message, now) {
                self.experience.pace.spend();
            }
        }
        if !self.has_room(if self.backfill.is_empty() { room.live } else { room.backfill }) {
            self.client.hurry_answers();
        }
    }

    fn send_live(&mut self, room: usize, now: Instant) {
        while self.has_room(room) {
            let wanted = room - self.in_flight.len();
            let readings = self.mqtt.outbox.take_live(wanted);
            for reading in &readings {
                let message = self.message_of(false, reading);
                self.offer(message, now);
            }
            if readings.len() < wanted {
                if !readings.is_empty() {
                    self.gather_until = now + GATHERING;
                }
                return;
            }
        }
    }

    fn next_in_bulk(&mut self, now: Instant) -> Option<Message> {
        let next =
            self.due.pop_front().or_else(|| lock(&self.mqtt.retained).next(What::Announcement));
        next.or_else(|| {
            let first = self.events.first_entry()?;
            let may_go =
                !matches!(self.experience.holds.consider(first.get(), now), Admission::NotNow);
            may_go.then(|| first.remove())
        })
    }

    fn message_of(&mut self, is_backfill: bool, (seq, reading): &Numbered) -> Message {
        let (settings, channel) = (&self.mqtt.settings, &reading.channel);
        let topics = match self.topics.get(channel) {
            Some(topics) => topics,
            None => self.topics.entry(channel.clone()).or_insert(
                ["reading", "backfill"]
                    .map(|leaf| settings.topic(&format!("channel/{channel}/{leaf}")).into()),
            ),
        };
        let payload = reading.json_bytes(&settings.gateway);
        let what = seq.filter(|_| is_backfill).map_or(What::Live(*seq), What::Backfill);
        Message { what, topic: topics[usize::from(is_backfill)].clone(), payload: payload.into() }
    }

    /// Sends it, unless its topic must wait. Returns whether it has gone.
    fn offer(&mut self, message: Message, now: Instant) -> bool {
        match self.experience.holds.consider(&message, now) {
            Admission::Free => self.send(message, None, now),
            Admission::OnTrial(trial) => self.send(message, Some(trial), now),
            Admission::NotNow
                if message.clears() && self.experience.holds.is_held(&message.topic) =>
            {
                self.let_go(&message.topic);
                false
            }
            Admission::NotNow => {
                self.set_by(message);
                false
            }
        }
    }

    /// Keeps what cannot go now, or has been refused, where it holds up nothing else.
    pub(super) fn set_by(&mut self, message: Message) {
        let outbox = &self.mqtt.outbox;
        match message.what {
            What::Reply => {}
            What::Event(seq) => drop(self.events.insert(seq, message)),
            What::Live(_) => message.what.item().into_iter().for_each(|item| outbox.release(item)),
            What::Backfill(seq) if self.waiting.contains_key(&message.topic) => outbox.park(seq),
            What::Announcement if self.waiting.contains_key(&message.topic) => {}
            _ => drop(self.waiting.insert(message.topic.clone(), message)),
        }
    }

    /// Queues those that may go again.
    pub(super) fn review_waiting(&mut self, now: Instant) {
        let holds = &self.experience.holds;
        let is_due = |message: &Message| {
            // An alarm's change is tried at once, but once it is refused it waits like any other.
            let what =
                if holds.is_held(&message.topic) { What::Announcement } else { message.what };
            !matches!(holds.consider(&Message { what, ..message.clone() }, now), Admission::NotNow)
        };
        for (topic, message) in self.waiting.extract_if(|_, message| is_due(message)) {
            match message.what {
                What::Alarm | What::Announcement => {
                    lock(&self.mqtt.retained).queue(topic, message.what == What::Alarm)
                }
                what if what.is_urgent() => self.due.push_front(message),
                _ => self.due.push_back(message),
            }
        }
    }

    fn send(&mut self, message: Message, trial: Option<Trial>, now: Instant) -> bool {
        let (frame, limit) =
            (PUBLISH_FRAME + message.topic.len(), self.client.terms.largest_packet);
        let is_size_trial = matches!(trial, Some(Trial::Shortened(_)));
        let wanted =
            if is_size_trial { limit.min(self.experience.holds.largest_taken()) } else { limit };
        let mut payload = message.payload.clone();
        if frame + payload.len() > wanted {
            payload = shorten(&payload, wanted.saturating_sub(frame)).map_or(payload, Into::into);
            if !is_size_trial {
                self.experience.shortened_to = Some(limit);
            }
        }
        let size = frame + payload.len();
        if size > limit {
            self.cannot_fit(message, limit, now);
            return false;
        }
        let id = match message.what {
            What::Subscription => self.client.subscribe(&message.topic),
            what => self.client.publish(
                &message.topic,
                payload,
                what.is_retained() && trial != Some(Trial::Unretained),
            ),
        };
        self.backfill_out += usize::from(matches!(message.what, What::Backfill(_)));
        let sent = Sent { message, at: now, size, trial };
        self.experience.holds.note_sent(&sent);
        // The ids have come full circle on one that was never answered.
        self.in_flight.insert(id, sent).into_iter().for_each(|old| self.dropped(old, now));
        true
    }

    fn cannot_fit(&mut self, message: Message, limit: usize, now: Instant) {
        let why =
            format!("(over its limit of {limit} bytes, even when shortened); raise that limit");
        match message.what.item() {
            Some(item) => self.mqtt.outbox.defer(
                item,
                &format!("the broker cannot take messages on {} {why}", message.topic),
            ),
            None => {
                self.experience.holds.refused(&message.topic, why, now);
                self.set_by(message);
            }
        }
    }
}
