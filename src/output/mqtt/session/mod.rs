//! One connection's traffic: its loop here, what goes first in `sending`, and what each answer means in `answers`.

mod answers;
mod sending;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, MissedTickBehavior};

use super::holds::Holds;
use super::message::{Message, Sent, Topic, What};
use super::pace::Pace;
use super::{Mqtt, OFFLINE, STEADY, losses};
use crate::control::OperatorCommand;
use crate::lock;
use crate::model::{Condition, Name};
use crate::output::broker::client::{Cause, Client, Ended, Notice};
use crate::output::broker::packet::Terms;
use crate::output::broker::reasons::Kind;
use crate::output::outbox::{End, Item, Numbered};
use crate::store::{Error, StoredEvent};

const BACKFILL_AT_ONCE: usize = 1000;
const TICK: Duration = Duration::from_millis(100);
/// The first answers show whether an alarm from an earlier connection still holds.
const SETTLING: Duration = Duration::from_millis(500);
/// In place of retaining, where the broker cannot.
const REPEAT_EVERY: Duration = Duration::from_secs(60);
const OVERLOADED: &str = "the broker takes fewer messages a second than this gateway makes; raise its quota for this client, or poll less often. Alarms go first, and the rest is kept";

type Loading<T> = Option<Pin<Box<dyn Future<Output = Result<Vec<T>, Error>> + Send>>>;

/// What outlasts a connection.
pub struct Experience {
    pub holds: Holds,
    pace: Pace,
    /// Something has been shortened to this size.
    shortened_to: Option<usize>,
    /// The longest that an answer has taken of late.
    slowest: Duration,
}

impl Experience {
    pub fn new(backfill_rate: u32) -> Self {
        let now = Instant::now();
        Self {
            holds: Holds::new(now),
            pace: Pace::new(backfill_rate, now),
            shortened_to: None,
            slowest: Duration::ZERO,
        }
    }

    /// The broker has been away: its hang-ups proved nothing, and it may come back with other limits.
    pub fn forget_hunches(&mut self) {
        self.holds.forget_hunches();
        self.pace.relent();
        self.shortened_to = None;
    }
}

pub(super) struct Session<'a> {
    mqtt: &'a Mqtt,
    client: Client,
    /// As the broker has told them. The client's are narrowed by experience.
    told: Terms,
    experience: &'a mut Experience,
    in_flight: HashMap<u16, Sent>,
    backfill_out: usize,
    /// Acknowledged in the packets at hand, for the outbox to hear of together.
    delivered: Vec<Item>,
    /// Ids that were given up as dropped, and when each was sent.
    abandoned: VecDeque<(u16, Instant)>,
    /// When the last message that has its answer was sent, and when that came.
    answered: (Instant, Instant),
    events: BTreeMap<u64, Message>,
    backfill: VecDeque<Numbered>,
    /// Each channel's topics for live readings and for backfill.
    topics: HashMap<Name, [Topic; 2]>,
    /// One message for each topic that must wait, for its hold or for the next tick.
    waiting: HashMap<Topic, Message>,
    /// Those that are due, and that no other queue has.
    due: VecDeque<Message>,
    /// Until then nothing else goes, so that this alarm finds room under the broker's quota.
    hush: Option<(Topic, Instant)>,
    /// No live reading goes before then.
    gather_until: Instant,
    started: Instant,
    repeated: Instant,
}

impl<'a> Session<'a> {
    pub fn new(mqtt: &'a Mqtt, mut client: Client, experience: &'a mut Experience) -> Self {
        let (now, told) = (Instant::now(), client.terms);
        experience.holds.narrow(&mut client.terms);
        Self {
            mqtt,
            client,
            told,
            experience,
            in_flight: HashMap::new(),
            backfill_out: 0,
            delivered: Vec::new(),
            abandoned: VecDeque::new(),
            answered: (now, now),
            events: BTreeMap::new(),
            backfill: VecDeque::new(),
            topics: HashMap::new(),
            waiting: HashMap::new(),
            due: VecDeque::new(),
            hush: None,
            gather_until: now,
            started: now,
            repeated: now,
        }
    }

    fn message(&self, what: What, leaf: &str, payload: impl Into<bytes::Bytes>) -> Message {
        Message { what, topic: self.mqtt.settings.topic(leaf).into(), payload: payload.into() }
    }

    /// Ends well only when the outbox is closed. `was_dropped` keeps an alarm for that until the connection is steady.
    pub async fn run(&mut self, was_dropped: bool) -> Result<(), Ended> {
        let outbox = &self.mqtt.outbox;
        outbox.release_all();
        outbox.retry_now();
        self.announce();
        if self.mqtt.settings.commands {
            self.due.push_back(self.message(What::Subscription, "command", ""));
        }
        let (mut commits, mut tick) = (outbox.store.commits(), tokio::time::interval(TICK));
        tick.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let (mut events, mut backlog): (Loading<StoredEvent>, Loading<Numbered>) = (None, None);
        // Asking the store costs a lock and a search, so it is done only when the answer may be new.
        let (mut look_for_events, mut look_for_backlog) = (true, true);
        loop {
            let now = Instant::now();
            self.fill_window(now);
            let is_closing = outbox.is_closing();
            if is_closing && self.in_flight.is_empty() && events.is_none() && !self.has_events() {
                return self.say_goodbye().await;
            }
            if events.is_none() && self.events.is_empty() && std::mem::take(&mut look_for_events) {
                events =
                    outbox.load_events(End::Oldest, usize::MAX).map(|load| Box::pin(load) as _);
            }
            if backlog.is_none()
                && self.backfill.is_empty()
                && !is_closing
                && std::mem::take(&mut look_for_backlog)
            {
                backlog = outbox.load_backlog(BACKFILL_AT_ONCE).map(|load| Box::pin(load) as _);
            }
            tokio::select! {
                notice = self.client.notice() => {
                    let outcome = self.handle_all(notice?).await;
                    outbox.delivered(&self.delivered);
                    self.delivered.clear();
                    outcome?;
                }
                () = outbox.wake.notified() => {}
                () = tokio::time::sleep_until(self.gather_until), if now < self.gather_until => {}
                _ = commits.changed() => (look_for_events, look_for_backlog) = (true, true),
                // A failed read is the store's to report; the next tick tries again.
                loaded = finish(&mut events) => {
                    look_for_events = loaded.is_ok();
                    loaded.unwrap_or_default().iter().for_each(|event| self.queue_event(event));
                }
                loaded = finish(&mut backlog) => (look_for_backlog, self.backfill) = (loaded.is_ok(), loaded.unwrap_or_default().into()),
                _ = tick.tick() => {
                    self.tick(Instant::now(), was_dropped)?;
                    (look_for_events, look_for_backlog) = (true, true);
                }
            }
        }
    }

    fn announce(&mut self) {
        self.due.push_back(self.message(What::Status, "status", r#"{"state":"online"}"#));
        lock(&self.mqtt.retained).announce_all();
    }

    fn queue_event(&mut self, event: &StoredEvent) {
        let message =
            self.message(What::Event(event.seq), "event", event.json(&self.mqtt.settings.gateway));
        self.events.insert(event.seq, message);
    }

    /// Any that can go.
    fn has_events(&self) -> bool {
        match self.events.values().next() {
            Some(first) => !self.experience.holds.is_held(&first.topic),
            None => self.mqtt.outbox.has_events(),
        }
    }

    fn tick(&mut self, now: Instant, was_dropped: bool) -> Result<(), Ended> {
        self.mqtt.outbox.tend();
        self.give_up_dropped(now)?;
        let was_reloaded = self.mqtt.was_reloaded.swap(false, Relaxed);
        if self.experience.holds.doubt_limits(was_reloaded, now) {
            self.client.terms = self.told;
            self.mqtt.outbox.retry_now();
            self.announce();
        }
        self.experience.shortened_to.take_if(|size| *size != self.client.terms.largest_packet);
        if was_reloaded {
            // The channels may have changed, and so may the broker.
            self.experience.holds.forget_readings(self.topics.drain().flat_map(|it| it.1), now);
            self.mqtt.outbox.unpark();
        }
        self.review_waiting(now);
        if !self.client.terms.best.is_retained && now >= self.repeated + REPEAT_EVERY {
            self.repeated = now;
            self.announce();
        }
        let Experience { holds, pace, shortened_to, .. } = &*self.experience;
        let mut losses = losses(&self.client);
        losses.extend(shortened_to.map(|size| {
            format!("the broker takes packets of about {size} bytes at most, so longer messages go shortened; raise its limit")
        }));
        let mut standing = self.mqtt.outbox.standing();
        standing.limits = if losses.is_empty() {
            Condition::Absent
        } else {
            Condition::Present(losses.join(". "))
        };
        match holds.problem().or(pace.is_overloaded(now).then(|| OVERLOADED.into())) {
            Some(problem) => standing.refusal = Condition::Present(problem),
            None if now >= self.started + if was_dropped { STEADY } else { SETTLING } => {
                standing.refusal = Condition::Absent
            }
            None => {}
        }
        Ok(())
    }

    /// Learns what it can from how the connection ended. Returns whether that was anything.
    pub fn end(mut self, ended: &Ended) -> bool {
        let (now, Experience { holds, pace, .. }) = (Instant::now(), &mut *self.experience);
        let unanswered: Vec<Sent> = self.in_flight.drain().map(|entry| entry.1).collect();
        let is_brief = now < self.started + STEADY;
        let reason =
            if let Cause::Disconnected(reason) = &ended.cause { Some(reason) } else { None };
        let is_telling = reason.is_some()
            || (matches!(ended.cause, Cause::HangUp)
                && (is_brief || unanswered.iter().any(|it| it.trial.is_some())));
        holds.connection_ended();
        let has_learnt = is_telling && holds.hung_up(&unanswered, reason, now);
        let was_flooded = reason
            .map_or(is_brief && !has_learnt && self.backfill_out > 0 && pace.is_brisk(), |it| {
                it.kind() == Kind::Rate
            });
        if was_flooded {
            pace.throttled(now, now);
        }
        for Sent { message, .. } in unanswered {
            if message.clears() && self.experience.holds.is_held(&message.topic) {
                self.let_go(&message.topic);
            } else if message.what == What::Alarm {
                lock(&self.mqtt.retained).queue(message.topic, true);
            }
        }
        has_learnt
    }

    async fn handle_all(&mut self, first: Notice) -> Result<(), Ended> {
        let (mut next, now) = (Some(first), Instant::now());
        while let Some(notice) = next {
            self.handle(notice, now).await;
            next = self.client.ready_notice()?;
        }
        Ok(())
    }

    async fn handle(&mut self, notice: Notice, now: Instant) {
        match notice {
            Notice::Answer { id, refusal } => self.answered(id, refusal, now),
            // It would be obeyed again at every connect.
            Notice::Message { is_retained: true, .. } => {
                tracing::warn!("mqtt: ignoring a retained message on the command topic")
            }
            Notice::Message { payload, .. } if self.mqtt.settings.commands => {
                self.obey(&payload).await
            }
            Notice::Message { .. } => {}
        }
    }

    async fn obey(&mut self, payload: &[u8]) {
        let (control, via) = (&self.mqtt.control, "mqtt".into());
        let outcome = match OperatorCommand::parse(payload) {
            Ok(OperatorCommand::Alarm(it)) => {
                control.command(it, via).await.map(|it| ("changed", Some(it as u64)))
            }
            Ok(OperatorCommand::Note(it)) => control.note(it, via).await.map(|id| ("cycle", id)),
            Err(error) => Err(format!("not a command: {error:.200}", error = error.to_string())),
        };
        let result = match outcome {
            Ok((key, number)) => serde_json::json!({"ok": true, key: number}),
            Err(error) => serde_json::json!({"ok": false, "error": error}),
        };
        if self.due.len() < BACKFILL_AT_ONCE {
            self.due.push_back(self.message(What::Reply, "command/result", result.to_string()));
        }
    }

    /// A clean disconnect discards the last will, so "offline" is published first. If that is refused, the will does it.
    async fn say_goodbye(&mut self) -> Result<(), Ended> {
        let last = self.client.publish(&self.mqtt.settings.topic("status"), OFFLINE.into(), true);
        loop {
            match self.client.notice().await? {
                Notice::Answer { id, refusal: None } if id == last => {
                    break self.client.disconnect().await;
                }
                Notice::Answer { id, .. } if id == last => break,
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
