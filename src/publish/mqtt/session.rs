//! One connection's traffic: what goes first, and what each acknowledgement stands for.

use std::collections::{HashMap, VecDeque};
use std::pin::Pin;
use std::time::Duration;

use tokio::time::{Instant, MissedTickBehavior};

use super::client::{Client, Ended, Notice, OFFLINE, WINDOW};
use super::refusals::Refusals;
use super::retained::Topic;
use super::{Mqtt, refusal_message};
use crate::control::{Control, Order};
use crate::lock;
use crate::model::Condition;
use crate::publish::outbox::Numbered;
use crate::store::{Error, StoredEvent};

/// Each kind of traffic may fill the window only this far, so an alarm never waits behind much.
const ROOM_FOR_LIVE: usize = 64;
const ROOM_FOR_BACKFILL: usize = 16;
/// However busy the live traffic is, the backlog keeps this much.
const LEAST_FOR_BACKFILL: usize = 4;
const BACKFILL_AT_ONCE: usize = 1000;
const TICK: Duration = Duration::from_millis(500);
/// An acknowledgement later than this is not coming, and only a new connection recovers.
const ACK_PATIENCE: Duration = Duration::from_secs(10);

enum Ticket {
    Status,
    Retained { topic: Topic, clears: bool },
    Reading { seq: Option<u64>, backfill: bool },
    Event(u64),
    Reply,
}

type Loading<T> = Option<Pin<Box<dyn Future<Output = Result<Vec<T>, Error>> + Send>>>;

pub struct Session<'a> {
    mqtt: &'a Mqtt,
    client: Client,
    control: &'a Control,
    /// Handed to the client, in order, and awaiting their packet ids.
    queued: VecDeque<(Ticket, Instant)>,
    in_flight: HashMap<u16, (Ticket, Instant)>,
    events: VecDeque<StoredEvent>,
    backfill: VecDeque<Numbered>,
    /// When the next part of the backlog may be read, to keep to the backfill rate.
    backfill_at: Instant,
    backfill_out: usize,
    refusals: Refusals,
    /// Retained messages that the broker has refused.
    refused: Vec<Ticket>,
}

impl<'a> Session<'a> {
    pub fn new(mqtt: &'a Mqtt, client: Client, control: &'a Control) -> Self {
        Self {
            mqtt,
            client,
            control,
            queued: VecDeque::new(),
            in_flight: HashMap::new(),
            events: VecDeque::new(),
            backfill: VecDeque::new(),
            backfill_at: Instant::now(),
            refused: Vec::new(),
            backfill_out: 0,
            refusals: Refusals::new(Instant::now()),
        }
    }

    /// Ends well only when the outbox is closed.
    pub async fn run(mut self) -> Result<(), Ended> {
        let outbox = &self.mqtt.outbox;
        outbox.release_readings();
        outbox.release_events();
        lock(&self.mqtt.retained).announce_all();
        self.send_status(r#"{"state":"online"}"#)?;
        if self.mqtt.settings.commands {
            self.client.subscribe(self.mqtt.settings.topic("command"));
        }
        let (mut commits, mut tick) = (outbox.store.commits(), tokio::time::interval(TICK));
        tick.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let (mut events, mut backlog): (Loading<StoredEvent>, Loading<Numbered>) = (None, None);
        // Asking the store costs a lock and a search, so it is done only when the answer may be new.
        let (mut look_for_events, mut look_for_backlog) = (true, true);
        loop {
            self.fill_window()?;
            if outbox.is_closing()
                && self.outstanding() == 0
                && (!outbox.has_events() || self.refusals.holds_events())
            {
                return self.say_goodbye().await;
            }
            if events.is_none()
                && self.events.is_empty()
                && !self.refusals.holds_events()
                && std::mem::take(&mut look_for_events)
            {
                events = outbox.load_events().map(|load| Box::pin(load) as _);
            }
            if backlog.is_none()
                && self.backfill.is_empty()
                && !outbox.is_closing()
                && std::mem::take(&mut look_for_backlog)
            {
                let start = self.backfill_at.max(self.refusals.backfill_not_before());
                backlog = outbox
                    .load_backlog(BACKFILL_AT_ONCE.min(self.mqtt.settings.backfill_rate as usize))
                    .map(|load| {
                        Box::pin(async move {
                            tokio::time::sleep_until(start).await;
                            load.await
                        }) as _
                    });
            }
            tokio::select! {
                biased;
                notice = self.client.notice() => {
                    self.handle(notice?).await?;
                    while let Some(notice) = self.client.ready_notice() {
                        self.handle(notice?).await?;
                    }
                }
                () = outbox.wake.notified() => {}
                _ = commits.changed() => (look_for_events, look_for_backlog) = (true, true),
                // A failed read is the store's to report; the next tick tries again.
                loaded = finish(&mut events) => (look_for_events, self.events) = (loaded.is_ok(), loaded.unwrap_or_default().into()),
                loaded = finish(&mut backlog) => {
                    (look_for_backlog, self.backfill) = (loaded.is_ok(), loaded.unwrap_or_default().into());
                    self.backfill_at = Instant::now() + Duration::from_secs(self.backfill.len() as u64) / self.mqtt.settings.backfill_rate;
                }
                now = tick.tick() => {
                    if self.in_flight.values().chain(&self.queued).any(|entry| now > entry.1 + ACK_PATIENCE) {
                        return Err(Ended::new("the broker has not acknowledged a publish for 10 s"));
                    }
                    if self.refusals.retry_others(now) {
                        events = None;
                        self.offer_again()?;
                    }
                    if self.refusals.retry_readings(now) {
                        (backlog, self.backfill) = (None, VecDeque::new());
                        outbox.release_readings();
                    }
                    if self.refusals.are_over(now) {
                        outbox.set_refusal(Condition::Absent);
                    }
                    (look_for_events, look_for_backlog) = (true, true);
                }
            }
        }
    }

    fn outstanding(&self) -> usize {
        self.queued.len() + self.in_flight.len()
    }

    /// Alarm states first, then events, live readings, and the backlog.
    fn fill_window(&mut self) -> Result<(), Ended> {
        let mqtt = self.mqtt;
        while self.outstanding() < WINDOW.into() {
            let Some((topic, payload)) =
                lock(&mqtt.retained).next(self.outstanding() < ROOM_FOR_LIVE)
            else {
                break;
            };
            self.send(
                topic.to_string(),
                true,
                Ticket::Retained { topic, clears: payload.is_empty() },
                payload,
            )?;
        }
        while let Some(event) =
            self.events.pop_front_if(|_| self.queued.len() + self.in_flight.len() < ROOM_FOR_LIVE)
        {
            self.send(
                mqtt.settings.topic("event"),
                false,
                Ticket::Event(event.seq),
                event.json(&mqtt.settings.gateway).into(),
            )?;
        }
        for reading in mqtt.outbox.take_live(ROOM_FOR_LIVE.saturating_sub(self.outstanding())) {
            self.send_reading(false, reading)?;
        }
        while let Some(reading) = self.backfill.pop_front_if(|_| {
            let outstanding = self.queued.len() + self.in_flight.len();
            outstanding < ROOM_FOR_BACKFILL
                || (self.backfill_out < LEAST_FOR_BACKFILL && outstanding < WINDOW.into())
        }) {
            self.backfill_out += 1;
            self.send_reading(true, reading)?;
        }
        Ok(())
    }

    fn send_reading(&mut self, backfill: bool, (seq, reading): Numbered) -> Result<(), Ended> {
        let (settings, leaf) = (&self.mqtt.settings, if backfill { "backfill" } else { "reading" });
        let topic =
            [&settings.prefix, &*settings.gateway, "channel", &reading.channel, leaf].join("/");
        let mut payload = Vec::with_capacity(512);
        serde_json::to_writer(&mut payload, &reading.json(&settings.gateway))
            .map_err(|error| Ended::new(error.to_string()))?;
        self.send(topic, false, Ticket::Reading { seq, backfill }, payload)
    }

    fn send_status(&mut self, payload: &str) -> Result<(), Ended> {
        self.send(self.mqtt.settings.topic("status"), true, Ticket::Status, payload.into())
    }

    fn send(
        &mut self,
        topic: String,
        retain: bool,
        ticket: Ticket,
        payload: Vec<u8>,
    ) -> Result<(), Ended> {
        self.queued.push_back((ticket, Instant::now()));
        self.client.publish(topic, retain, payload)
    }

    async fn handle(&mut self, notice: Notice) -> Result<(), Ended> {
        match notice {
            Notice::Sent(id) => {
                // rumqttc reuses an id that is still out just before it reports that one's acknowledgement.
                let ticket = self
                    .queued
                    .pop_front()
                    .ok_or_else(|| Ended::new("the client sent a publish of its own"))?;
                if self.in_flight.insert(id, ticket).is_some() {
                    return Err(Ended::new("the broker acknowledged out of order"));
                }
            }
            Notice::Acknowledged { id, refusal } => {
                let Some((ticket, sent)) = self.in_flight.remove(&id) else { return Ok(()) };
                self.backfill_out -=
                    usize::from(matches!(ticket, Ticket::Reading { backfill: true, .. }));
                match refusal {
                    None => self.taken(&ticket, sent),
                    Some(reason) => self.refuse(ticket, &reason),
                }
            }
            Notice::NotSubscribed => tracing::warn!(
                "mqtt: {}; no command will arrive",
                refusal_message("the subscription to commands", "SubAck")
            ),
            // It would be obeyed again at every connect.
            Notice::Command { retained: true, .. } => {
                tracing::warn!("mqtt: ignoring a retained message on the command topic")
            }
            Notice::Command { payload, .. } => self.obey(&payload).await?,
            Notice::Connected | Notice::Disconnected => {}
        }
        Ok(())
    }

    fn taken(&mut self, ticket: &Ticket, sent: Instant) {
        match ticket {
            Ticket::Reading { seq, backfill } => {
                self.mqtt.outbox.delivered_reading(*seq);
                if *backfill {
                    self.refusals.backfill_taken(sent);
                }
            }
            Ticket::Event(seq) => self.mqtt.outbox.delivered_events(*seq..seq + 1),
            Ticket::Retained { topic, clears: true } => {
                let mut retained = lock(&self.mqtt.retained);
                if retained.cleared(topic) {
                    self.mqtt.save_topics(&retained);
                }
            }
            Ticket::Retained { .. } | Ticket::Status | Ticket::Reply => {}
        }
    }

    /// All other traffic goes on, since the ACL may allow some topics.
    fn refuse(&mut self, ticket: Ticket, reason: &str) {
        let now = Instant::now();
        let what = match &ticket {
            Ticket::Reply => return,
            // It is no longer ours, as after a change of name, so nothing is lost.
            Ticket::Retained { topic, clears: true } => {
                tracing::warn!("mqtt: the broker will not let the old topic {topic} be cleared");
                return self.taken(&ticket, now);
            }
            Ticket::Status => "the status",
            Ticket::Retained { topic, .. } => topic,
            Ticket::Reading { .. } => "readings",
            Ticket::Event(_) => "events",
        };
        self.mqtt.outbox.set_refusal(Condition::Present(refusal_message(what, reason)));
        match ticket {
            Ticket::Reading { backfill, .. } => self.refusals.reading_refused(now, backfill),
            Ticket::Event(_) => {
                self.refusals.other_refused(now, true);
                self.events.clear();
            }
            retained => {
                self.refusals.other_refused(now, false);
                self.refused.push(retained);
            }
        }
    }

    fn offer_again(&mut self) -> Result<(), Ended> {
        self.events.clear();
        self.mqtt.outbox.release_events();
        for ticket in std::mem::take(&mut self.refused) {
            match ticket {
                Ticket::Retained { topic, .. } => lock(&self.mqtt.retained).announce(topic),
                _ => self.send_status(r#"{"state":"online"}"#)?,
            }
        }
        Ok(())
    }

    async fn obey(&mut self, payload: &[u8]) -> Result<(), Ended> {
        let (control, via) = (self.control, "mqtt".into());
        let outcome = match Order::parse(payload) {
            Ok(Order::Alarm(it)) => {
                control.command(it, via).await.map(|it| ("changed", Some(it as u64)))
            }
            Ok(Order::Note(it)) => control.note(it, via).await.map(|id| ("cycle", id)),
            Err(error) => Err(format!("not a command: {error:.200}", error = error.to_string())),
        };
        let result = match outcome {
            Ok((key, number)) => serde_json::json!({"ok": true, key: number}),
            Err(error) => serde_json::json!({"ok": false, "error": error}),
        };
        if self.outstanding() >= WINDOW.into() {
            return Ok(());
        }
        self.send(
            self.mqtt.settings.topic("command/result"),
            false,
            Ticket::Reply,
            result.to_string().into(),
        )
    }

    /// A clean disconnect discards the last will, so "offline" is published first.
    async fn say_goodbye(mut self) -> Result<(), Ended> {
        self.send_status(OFFLINE)?;
        while self.outstanding() > 0 {
            let notice = self.client.notice().await?;
            self.handle(notice).await?;
        }
        self.client.disconnect().await;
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
