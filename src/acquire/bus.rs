//! One bus: gives its devices their turns.
//!
//! A device's requests come in rounds: a poll, and after it at most one chore. On RTU and ASCII a
//! round stands only once the line has been listened to. Other units are polled meanwhile.

use std::cmp::Ordering;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::mpsc::Sender;
use tokio::time::{Instant, sleep_until};

use super::health::{SharedHealth, count_errors, count_poll};
use super::modbus::{Listening, Modbus, Poller, Station, identify};
use super::poll_queue::PollQueue;
use super::schedule::Schedule;
use super::text::Console;
use super::{BusSettings, DeviceSettings, Failure, Identity, Protocol};
use crate::model::{DeviceHealth, ErrorKind, Fault, PointValue, ProbeInfo, Sample, Stamp};
use crate::{clock, lock};

const IDENTIFY_EVERY: Duration = Duration::from_secs(60);
/// A bus that has just caught up is likely to fall behind again.
const BEHIND_FOR: Duration = Duration::from_secs(10);

enum Driver {
    Modbus(Box<Modbus>, Vec<Poller>),
    Text(Box<Console>),
}

enum Turn {
    AwaitsPoll,
    /// The poll has stopped short since then, to let other units in.
    InPoll(Instant),
    AwaitsChore(Instant),
    Listening(Listening, Round),
}

/// What a round gave, if it stands.
enum Round {
    /// A Modbus device's values stay with its poller.
    Poll(Stamp, Result<Option<Vec<PointValue>>, Failure>),
    Identity(Box<ProbeInfo>),
    Retry,
}

struct Scheduled {
    settings: DeviceSettings,
    schedule: Schedule,
    turn: Turn,
    /// Those on the bus whose replies carry the same unit id, and so must not be in a round together.
    twins: Vec<usize>,
    /// The time on the bus that the poll has taken.
    cost: Duration,
    errors: Vec<ErrorKind>,
    /// What is still worth asking: a probe that ignores the question is not asked every minute.
    identity: Identity,
    identify_at: Instant,
    is_identified: bool,
    news: Option<Box<ProbeInfo>>,
}

pub struct Bus {
    driver: Driver,
    devices: Vec<Scheduled>,
    health: SharedHealth,
    /// The schedules' start, in monotonic time.
    started: Duration,
    behind_until: Instant,
    poll_queue: Option<Arc<PollQueue>>,
}

impl Bus {
    pub fn new(settings: &BusSettings) -> Self {
        let (each, now) = (|| settings.devices.iter(), Instant::now());
        let driver = match settings.protocol {
            Protocol::Text => Driver::Text(Box::new(Console::new(settings))),
            _ => Driver::Modbus(Box::new(Modbus::new(settings)), each().map(Poller::new).collect()),
        };
        let is_exempt = matches!(settings.protocol, Protocol::ModbusTcp | Protocol::Text);
        let reply_id = |index: usize| Station::of(&settings.devices[index]).reply_id();
        let device = |(index, own): (usize, &DeviceSettings)| Scheduled {
            settings: own.clone(),
            schedule: Schedule::new(own.interval, now),
            turn: Turn::AwaitsPoll,
            twins: (0..settings.devices.len())
                .filter(|&other| !is_exempt && other != index && reply_id(other) == reply_id(index))
                .collect(),
            cost: Duration::ZERO,
            errors: Vec::new(),
            identity: own.identity.clone(),
            identify_at: now,
            is_identified: false,
            news: None,
        };
        let health = |device: &DeviceSettings| DeviceHealth {
            name: device.name.clone(),
            bus: settings.name.clone(),
            ..DeviceHealth::default()
        };
        Self {
            driver,
            devices: each().enumerate().map(device).collect(),
            health: Arc::new(Mutex::new(each().map(health).collect())),
            started: clock::now().mono,
            behind_until: now,
            poll_queue: None,
        }
    }

    pub fn starting_after(mut self, delay: Duration) -> Self {
        self.devices.iter_mut().for_each(|device| device.schedule.due += delay);
        self
    }

    pub(super) fn behind(self, poll_queue: Arc<PollQueue>) -> Self {
        Self { poll_queue: Some(poll_queue), ..self }
    }

    pub fn health(&self) -> SharedHealth {
        self.health.clone()
    }

    /// Polls until nobody takes the samples.
    pub async fn run(mut self, samples: Sender<Sample>) {
        if self.devices.first().is_some_and(|device| self.streams(device)) {
            return Box::pin(self.follow_stream(samples)).await;
        }
        loop {
            let now = Instant::now();
            let Some((at, index)) = self.next_turn(now) else { return };
            if now < at {
                self.idle_until(at).await;
            }
            if let (Some(poll_queue), Turn::AwaitsPoll) =
                (&self.poll_queue, &self.devices[index].turn)
            {
                poll_queue.wait_for_turn(at).await;
            }
            if let Some((sample, _)) = self.take_turn(index).await
                && samples.send(sample).await.is_err()
            {
                return;
            }
        }
    }

    fn streams(&self, device: &Scheduled) -> bool {
        matches!(self.driver, Driver::Text(_)) && device.settings.request.is_none()
    }

    /// A stream sets its own pace; what comes faster than the interval is passed over.
    async fn follow_stream(mut self, samples: Sender<Sample>) {
        let (interval, mut due) = (self.devices[0].settings.interval, Instant::now());
        loop {
            let started = Instant::now();
            let (sample, failure) = self.poll(0).await;
            if failure.is_none() && Instant::now() < due {
                continue;
            }
            if samples.send(Sample { due: sample.at.mono, ..sample }).await.is_err() {
                return;
            }
            match failure {
                None => due = Instant::now() + interval.mul_f64(0.9),
                Some(Failure::Link(_) | Failure::Broken(_)) => {
                    sleep_until(started + interval).await
                }
                Some(_) => {}
            }
        }
    }

    /// Values that have waited long enough go first, and then whoever has waited longest.
    fn next_turn(&self, now: Instant) -> Option<(Instant, usize)> {
        // Polls fall due together, and by the config's order the last devices would skip the most.
        let is_behind = now < self.behind_until;
        let mut best: Option<(bool, Instant, usize)> = None;
        for (index, device) in self.devices.iter().enumerate() {
            let Some(at) = self.wanted_at(device) else { continue };
            let is_ripe = matches!(device.turn, Turn::Listening(..)) && at <= now;
            let goes_first = best.is_none_or(|(was_ripe, first, other)| match at.cmp(&first) {
                _ if is_ripe != was_ripe => is_ripe,
                Ordering::Equal => {
                    is_behind && device.schedule.ready < self.devices[other].schedule.ready
                }
                order => order.is_lt(),
            });
            if goes_first {
                best = Some((is_ripe, at, index));
            }
        }
        best.map(|(_, at, index)| (at, index))
    }

    /// When the device wants the bus; `None` while a twin is in a round.
    fn wanted_at(&self, device: &Scheduled) -> Option<Instant> {
        let mut twins = device.twins.iter().map(|&twin| &self.devices[twin]);
        let start = device.schedule.start_at();
        Some(match &device.turn {
            Turn::Listening(listening, _) => twins
                .fold(start, |start, twin| start.min(twin.schedule.start_at()))
                .clamp(listening.least, listening.best),
            Turn::InPoll(since) => *since,
            _ if twins.any(|it| matches!(it.turn, Turn::InPoll(_) | Turn::Listening(..))) => {
                return None;
            }
            Turn::AwaitsChore(since) => start.min(*since),
            Turn::AwaitsPoll => start,
        })
    }

    async fn idle_until(&mut self, until: Instant) {
        match &mut self.driver {
            Driver::Modbus(modbus, _) => modbus.idle_until(until).await,
            Driver::Text(_) => sleep_until(until).await,
        }
    }

    /// Gives a sample if this turn ends a poll, and why it has nothing if it has not.
    async fn take_turn(&mut self, index: usize) -> Option<(Sample, Option<Failure>)> {
        let device = &mut self.devices[index];
        let round = match std::mem::replace(&mut device.turn, Turn::AwaitsPoll) {
            Turn::Listening(_, round) => return self.close(index, round).await,
            Turn::AwaitsChore(_) => Box::pin(self.do_chore(index)).await?,
            Turn::InPoll(_) => self.advance_poll(index).await?,
            Turn::AwaitsPoll => {
                let now = Instant::now();
                let missed = device.schedule.begin(now);
                if missed > 0 {
                    self.behind_until = now + BEHIND_FOR;
                    lock(&self.health)[index].overruns += u64::from(missed);
                }
                self.advance_poll(index).await?
            }
        };
        match self.listening(index) {
            Some(listening) => {
                self.devices[index].turn = Turn::Listening(listening, round);
                None
            }
            None => self.close(index, round).await,
        }
    }

    fn listening(&mut self, index: usize) -> Option<Listening> {
        let Driver::Modbus(modbus, _) = &mut self.driver else { return None };
        modbus.listening(Station::of(&self.devices[index].settings))
    }

    async fn advance_poll(&mut self, index: usize) -> Option<Round> {
        let (device, started) = (&mut self.devices[index], Instant::now());
        let outcome = match &mut self.driver {
            Driver::Modbus(modbus, pollers) => {
                let outcome =
                    pollers[index].advance(&device.settings, modbus, &mut device.errors).await;
                device.errors.extend(modbus.take_flaws(Station::of(&device.settings)));
                if let Some(Err(Failure::NoReply(_))) = outcome {
                    modbus.was_silent();
                }
                outcome.map(|outcome| outcome.map(|()| None))
            }
            Driver::Text(console) => {
                Some(Box::pin(console.poll(index, &device.settings)).await.map(Some))
            }
        };
        let now = Instant::now();
        device.cost += now - started;
        let Some(outcome) = outcome else {
            device.turn = Turn::InPoll(now);
            return None;
        };
        device.schedule.finished(now);
        Some(Round::Poll(clock::now(), outcome))
    }

    async fn do_chore(&mut self, index: usize) -> Option<Round> {
        let device = &mut self.devices[index];
        let Driver::Modbus(modbus, pollers) = &mut self.driver else { return None };
        if Instant::now() < device.identify_at {
            pollers[index].retry(&device.settings, modbus, &mut device.errors).await;
            return Some(Round::Retry);
        }
        device.identify_at = Instant::now() + IDENTIFY_EVERY;
        let (probe, silence) =
            identify(&device.identity, Station::of(&device.settings), modbus).await;
        if silence.is_some() {
            let identity = &mut device.identity;
            (identity.product, identity.serial_number, identity.calibration_date) =
                (None, None, None);
        }
        Some(Round::Identity(Box::new(probe)))
    }

    async fn close(&mut self, index: usize, round: Round) -> Option<(Sample, Option<Failure>)> {
        let device = &mut self.devices[index];
        let standing = match &mut self.driver {
            Driver::Modbus(modbus, _) => modbus.close_round(Station::of(&device.settings)).await,
            Driver::Text(_) => Ok(None),
        };
        match (round, standing) {
            (Round::Poll(at, Ok(_)), Err(failure)) | (Round::Poll(at, Err(failure)), _) => {
                Some(self.finish_poll(index, at, Err(failure)))
            }
            (Round::Poll(at, Ok(values)), Ok(caveat)) => {
                let mut values = match &mut self.driver {
                    Driver::Modbus(_, pollers) => pollers[index].values(&device.settings),
                    Driver::Text(_) => values.unwrap_or_default(),
                };
                values
                    .iter_mut()
                    .flatten()
                    .for_each(|value| value.caveat = value.caveat.max(caveat));
                Some(self.finish_poll(index, at, Ok(values)))
            }
            (Round::Identity(probe), Ok(_)) => {
                device.is_identified = true;
                device.news = Some(probe).filter(|probe| **probe != ProbeInfo::default());
                None
            }
            (Round::Identity(_), Err(_)) => {
                device.identify_at = Instant::now();
                None
            }
            (Round::Retry, _) => None,
        }
    }

    fn finish_poll(
        &mut self,
        index: usize,
        at: Stamp,
        outcome: Result<Vec<PointValue>, Failure>,
    ) -> (Sample, Option<Failure>) {
        let (alone, now) = (self.devices.len() == 1, Instant::now());
        let (device, failure) = (&mut self.devices[index], outcome.as_ref().err().cloned());
        let health = &mut lock(&self.health)[index];
        count_errors(health, device.errors.drain(..));
        count_poll(health, failure.as_ref(), device.schedule.failures > 0);
        let (cost, due) = (std::mem::take(&mut device.cost), self.started + device.schedule.slot);
        match failure.as_ref().map(Failure::kind) {
            None => {
                device.schedule.failures = 0;
                if let Driver::Modbus(_, pollers) = &self.driver
                    && (now >= device.identify_at || pollers[index].wants_retry())
                {
                    device.turn = Turn::AwaitsChore(now);
                }
            }
            // The unit is there; only what it said cannot be trusted.
            Some(ErrorKind::UnaskedReply) => {}
            Some(kind) => {
                // It may come back as another probe.
                (device.identity, device.identify_at) = (device.settings.identity.clone(), now);
                device.is_identified = false;
                match kind {
                    // A link has a back-off of its own, and costs nothing while it waits.
                    _ if matches!(failure, Some(Failure::Link(_))) => {}
                    // Nor does a unit that says it is busy.
                    ErrorKind::Exception => device.schedule.failures = 1,
                    _ => device.schedule.failed(now, cost, alone || kind == ErrorKind::Link),
                }
            }
        }
        let points = outcome.unwrap_or_else(|failure| {
            vec![Err(Fault::new(failure.to_string())); device.settings.points.len()]
        });
        let (name, probe) = (device.settings.name.clone(), device.news.take());
        let is_unidentified = !device.is_identified && device.identity != Identity::default();
        (Sample { device: name, at, due, points, probe, is_unidentified }, failure)
    }

    /// One poll of one device, now, and why it gave nothing if it did not.
    pub async fn poll(&mut self, index: usize) -> (Sample, Option<Failure>) {
        if let Driver::Modbus(_, pollers) = &mut self.driver {
            pollers[index].be_brief();
        }
        self.devices[index].turn = Turn::InPoll(Instant::now());
        loop {
            if let Some(polled) = self.take_turn_alone(index).await {
                return polled;
            }
        }
    }

    /// Asks a probe about itself, after its first poll.
    pub async fn identify(&mut self, index: usize) -> Option<Box<ProbeInfo>> {
        while !matches!(self.devices[index].turn, Turn::AwaitsPoll) {
            self.take_turn_alone(index).await;
        }
        self.devices[index].news.take()
    }

    async fn take_turn_alone(&mut self, index: usize) -> Option<(Sample, Option<Failure>)> {
        if let Turn::Listening(listening, _) = self.devices[index].turn {
            self.idle_until(listening.best).await;
        }
        self.take_turn(index).await
    }

    /// The words that the last poll of a Modbus device read for one of its points.
    pub fn raw_words(&self, device: usize, point: usize) -> Option<&[u16]> {
        let Driver::Modbus(_, pollers) = &self.driver else { return None };
        pollers[device].raw(point).ok()
    }

    /// The lines that the last poll of a text instrument took its values from.
    pub fn raw_lines(&self) -> &[String] {
        if let Driver::Text(console) = &self.driver { console.transcript() } else { &[] }
    }
}

/// How long one poll of `device` keeps the bus busy, at the least.
pub fn wire_time(bus: &BusSettings, device: &DeviceSettings) -> Duration {
    if bus.protocol != Protocol::Text {
        return Poller::new(device).wire_time(bus);
    }
    // About "RH= 22.8 %RH " for each point.
    let bytes = |request: &String| (request.len() + 13 * device.points.len()) as u32;
    let asking = |request| bus.endpoint.byte_time() * bytes(request) + bus.request_gap;
    device.request.as_ref().map_or(Duration::ZERO, asking)
}
