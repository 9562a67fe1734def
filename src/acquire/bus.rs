//! One bus: decides which device uses it next, and turns each finished poll into a sample.
//!
//! A device's requests come in rounds. A poll is one round. It may be followed by one more, which
//! either asks the device about itself or retries points that have been failing. Some protocols
//! cannot trust a round until they have listened to the line for a while. Other devices are polled
//! during that time.
//!
//! | A device's state | Its next turn | State after that |
//! |---|---|---|
//! | `Idle` | starts a poll, once that is due | `Polling`, `Listening`, or as below |
//! | `Polling` | goes on with a poll that paused to let others in | the same |
//! | `Listening` | closes the round; a poll then gives its sample | `FollowUp` if one is due after a good poll, else `Idle` |
//! | `FollowUp` | asks the device about itself, or retries points | `Listening`, `Idle`, or `FollowUp` while questions are left and no poll is due |

use std::cmp::Ordering;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::mpsc::Sender;
use tokio::time::{Instant, sleep_until};

use super::driver::{Driver, Listening};
use super::health::{SharedHealth, count_errors, count_poll};
use super::poll_queue::PollQueue;
use super::schedule::Schedule;
use super::{BusSettings, DeviceSettings, Failure};
use crate::model::{
    BusMessage, DeviceHealth, ErrorKind, Fault, PointValue, ProbeAnswers, Sample, Stamp,
};
use crate::{clock, lock};

/// A bus that has just caught up is likely to fall behind again.
const BEHIND_FOR: Duration = Duration::from_secs(10);

enum DeviceState {
    Idle,
    Polling { paused_at: Instant },
    Listening(Listening, Round),
    FollowUp { since: Instant },
}

/// What a round of requests gave, provided that the driver confirms it.
enum Round {
    /// The values stay with the driver until then.
    Poll(Stamp, Result<(), Failure>),
    Identity,
    Retry,
}

/// A poll that has ended.
pub struct FinishedPoll {
    pub sample: Sample,
    /// Why the device gave nothing at all, if so. Each of the sample's points is then a fault.
    pub failure: Option<Failure>,
}

/// What a turn has brought for the engine.
enum Finished {
    Poll(FinishedPoll),
    Answers(ProbeAnswers),
}

struct PolledDevice {
    settings: DeviceSettings,
    schedule: Schedule,
    state: DeviceState,
    /// The devices whose replies look like this one's. Only one of them may be in a round at a time.
    lookalikes: Vec<usize>,
    /// The time on the bus that the present poll has taken.
    cost: Duration,
    errors: Vec<ErrorKind>,
    /// Its answers as the engine has them; `None` until it has been asked since it was last offline.
    answers: Option<ProbeAnswers>,
}

pub struct Bus {
    driver: Box<dyn Driver>,
    devices: Vec<PolledDevice>,
    health: SharedHealth,
    /// The schedules' start, in monotonic time.
    started: Duration,
    /// The bus counts as one that skips polls until then.
    behind_until: Instant,
}

impl Bus {
    pub fn new(settings: &BusSettings) -> Self {
        let driver = settings.driver();
        let now = Instant::now();
        let device = |(index, own): (usize, &DeviceSettings)| PolledDevice {
            settings: own.clone(),
            schedule: Schedule::new(own.interval, now),
            state: DeviceState::Idle,
            lookalikes: (0..settings.devices.len())
                .filter(|&other| other != index && driver.has_alike_replies(index, other))
                .collect(),
            cost: Duration::ZERO,
            errors: Vec::new(),
            answers: None,
        };
        let health = |device: &DeviceSettings| DeviceHealth {
            name: device.name.clone(),
            bus: settings.name.clone(),
            ..DeviceHealth::default()
        };
        Self {
            devices: settings.devices.iter().enumerate().map(device).collect(),
            driver,
            health: Arc::new(Mutex::new(settings.devices.iter().map(health).collect())),
            started: clock::now().mono,
            behind_until: now,
        }
    }

    pub fn starting_after(mut self, delay: Duration) -> Self {
        for device in &mut self.devices {
            device.schedule.due += delay;
        }
        self
    }

    pub fn health(&self) -> SharedHealth {
        self.health.clone()
    }

    pub fn driver(&self) -> &dyn Driver {
        &*self.driver
    }

    /// Polls until nobody takes the messages.
    pub(super) async fn run(mut self, messages: Sender<BusMessage>, queue: Arc<PollQueue>) {
        if self.driver.streams() {
            return self.follow_stream(messages).await;
        }
        loop {
            let now = Instant::now();
            let Some((at, index)) = self.next_turn(now) else { return };
            if now < at {
                self.driver.idle_until(at).await;
            }
            if let DeviceState::Idle = self.devices[index].state {
                queue.wait_for_turn(at).await;
            }
            let message = match self.take_turn(index).await {
                Some(Finished::Poll(poll)) => BusMessage::Sample(poll.sample),
                Some(Finished::Answers(answers)) => {
                    BusMessage::Answers(clock::now(), answers.into())
                }
                None => continue,
            };
            if messages.send(message).await.is_err() {
                return;
            }
        }
    }

    /// A device that streams sets its own rate. Values that come faster than its interval are skipped.
    async fn follow_stream(mut self, messages: Sender<BusMessage>) {
        let interval = self.devices[0].settings.interval;
        let mut due = Instant::now();
        loop {
            let started = Instant::now();
            let FinishedPoll { sample, failure } = self.poll_now(0).await;
            if failure.is_none() && Instant::now() < due {
                continue;
            }
            let sample = Sample { due: sample.at.mono, ..sample };
            if messages.send(BusMessage::Sample(sample)).await.is_err() {
                return;
            }
            match failure {
                // A tenth less, so that a stream with this very interval loses nothing to jitter.
                None => due = Instant::now() + interval.mul_f64(0.9),
                Some(Failure::Link(_) | Failure::Broken(_)) => {
                    sleep_until(started + interval).await
                }
                Some(_) => {}
            }
        }
    }

    /// Returns when the next turn is, and whose. A round that has listened long enough goes first,
    /// and otherwise the device that has waited longest.
    fn next_turn(&self, now: Instant) -> Option<(Instant, usize)> {
        // Polls fall due together, and by the config's order the last devices would skip the most.
        // So on a bus that is behind, a tie goes to the device that was polled longest ago.
        let is_behind = now < self.behind_until;
        let mut best: Option<(bool, Instant, usize)> = None;
        for (index, device) in self.devices.iter().enumerate() {
            let Some(at) = self.wanted_at(device) else { continue };
            let can_close = matches!(device.state, DeviceState::Listening(..)) && at <= now;
            let goes_first =
                best.is_none_or(|(other_can_close, other_at, other)| match at.cmp(&other_at) {
                    _ if can_close != other_can_close => can_close,
                    Ordering::Equal => {
                        is_behind && device.schedule.ready < self.devices[other].schedule.ready
                    }
                    order => order.is_lt(),
                });
            if goes_first {
                best = Some((can_close, at, index));
            }
        }
        best.map(|(_, at, index)| (at, index))
    }

    /// When the device wants the bus; `None` while one of its lookalikes is in a round.
    fn wanted_at(&self, device: &PolledDevice) -> Option<Instant> {
        let mut lookalikes = device.lookalikes.iter().map(|&other| &self.devices[other]);
        let start = device.schedule.start_at();
        Some(match &device.state {
            DeviceState::Listening(listening, _) => lookalikes
                .fold(start, |start, other| start.min(other.schedule.start_at()))
                .clamp(listening.at_least, listening.ideally),
            DeviceState::Polling { paused_at } => *paused_at,
            _ if lookalikes.any(PolledDevice::is_in_round) => return None,
            DeviceState::FollowUp { since } => start.min(*since),
            DeviceState::Idle => start,
        })
    }

    async fn take_turn(&mut self, index: usize) -> Option<Finished> {
        let round = match std::mem::replace(&mut self.devices[index].state, DeviceState::Idle) {
            DeviceState::Listening(_, round) => return self.close_round(index, round).await,
            DeviceState::FollowUp { .. } => self.follow_up(index).await?,
            DeviceState::Polling { .. } => self.continue_poll(index).await?,
            DeviceState::Idle => {
                self.begin_poll(index);
                self.continue_poll(index).await?
            }
        };
        match self.driver.listening(index) {
            Some(listening) => {
                self.devices[index].state = DeviceState::Listening(listening, round);
                None
            }
            None => self.close_round(index, round).await,
        }
    }

    fn begin_poll(&mut self, index: usize) {
        let device = &mut self.devices[index];
        let now = Instant::now();
        let missed = device.schedule.begin(now);
        if missed > 0 {
            tracing::debug!("device {} is late, and skips {missed} polls", device.settings.name);
            self.behind_until = now + BEHIND_FOR;
            lock(&self.health)[index].overruns += u64::from(missed);
        }
    }

    /// Returns `None` if the poll has paused.
    async fn continue_poll(&mut self, index: usize) -> Option<Round> {
        let device = &mut self.devices[index];
        let started = Instant::now();
        let outcome = self.driver.poll(index, &mut device.errors).await;
        let now = Instant::now();
        device.cost += now - started;
        let Some(outcome) = outcome else {
            device.state = DeviceState::Polling { paused_at: now };
            return None;
        };
        device.schedule.finished(now);
        Some(Round::Poll(clock::now(), outcome))
    }

    /// How long it is until any device's next poll.
    fn spare_time(&self) -> Duration {
        let next = self.devices.iter().map(|device| device.schedule.start_at()).min();
        next.map_or(Duration::ZERO, |next| next.saturating_duration_since(Instant::now()))
    }

    /// Questions that cannot wait go first, then retries, and then questions for the spare time.
    /// Returns `None` if there is nothing to do after all.
    async fn follow_up(&mut self, index: usize) -> Option<Round> {
        let wants_retry = self.driver.wants_retry(index);
        let spare = if wants_retry { Duration::ZERO } else { self.spare_time() };
        if self.driver.wants_to_identify(index, spare) {
            self.driver.identify(index, spare).await;
            Some(Round::Identity)
        } else if wants_retry {
            self.driver.retry(index, &mut self.devices[index].errors).await;
            Some(Round::Retry)
        } else {
            None
        }
    }

    async fn close_round(&mut self, index: usize, round: Round) -> Option<Finished> {
        let confirmed = self.driver.close_round(index).await;
        match (round, confirmed) {
            (Round::Poll(at, Ok(())), Err(failure)) | (Round::Poll(at, Err(failure)), _) => {
                Some(Finished::Poll(self.finish_poll(index, at, Err(failure))))
            }
            (Round::Poll(at, Ok(())), Ok(caveat)) => {
                let mut values = self.driver.values(index);
                for value in values.iter_mut().flatten() {
                    value.caveat = value.caveat.max(caveat);
                }
                Some(Finished::Poll(self.finish_poll(index, at, Ok(values))))
            }
            (Round::Identity, _) => self.finish_questions(index).map(Finished::Answers),
            (Round::Retry, _) => None,
        }
    }

    /// Returns the device's answers if they have changed.
    fn finish_questions(&mut self, index: usize) -> Option<ProbeAnswers> {
        let answers = self.driver.answers(index);
        let device = &mut self.devices[index];
        let now = Instant::now();
        if now < device.schedule.start_at() && self.driver.wants_to_identify(index, Duration::MAX) {
            device.state = DeviceState::FollowUp { since: now };
        }
        let before = device.answers.replace(answers.clone());
        Some(answers).filter(|answers| before.as_ref() != Some(answers))
    }

    fn finish_poll(
        &mut self,
        index: usize,
        at: Stamp,
        outcome: Result<Vec<PointValue>, Failure>,
    ) -> FinishedPoll {
        let failure = outcome.as_ref().err().cloned();
        let device = &mut self.devices[index];
        {
            let health = &mut lock(&self.health)[index];
            count_errors(health, device.errors.drain(..));
            count_poll(health, failure.as_ref(), device.schedule.failures > 0);
        }
        let cost = std::mem::take(&mut device.cost);
        let due = self.started + device.schedule.slot;
        match &failure {
            None => self.after_good_poll(index),
            Some(failure) => self.after_failed_poll(index, failure, cost),
        }
        let device = &mut self.devices[index];
        let points = outcome.unwrap_or_else(|failure| {
            vec![Err(Fault::new(failure.to_string())); device.settings.points.len()]
        });
        let sample = Sample {
            device: device.settings.name.clone(),
            at,
            due,
            points,
            is_unidentified: device.answers.is_none() && self.driver.can_identify(index),
        };
        FinishedPoll { sample, failure }
    }

    fn after_good_poll(&mut self, index: usize) {
        self.devices[index].schedule.failures = 0;
        if self.driver.wants_to_identify(index, Duration::MAX) || self.driver.wants_retry(index) {
            self.devices[index].state = DeviceState::FollowUp { since: Instant::now() };
        }
    }

    fn after_failed_poll(&mut self, index: usize, failure: &Failure, cost: Duration) {
        let is_alone = self.devices.len() == 1;
        let device = &mut self.devices[index];
        tracing::debug!("the poll of device {} gave nothing: {failure}", device.settings.name);
        let kind = failure.kind();
        if kind == ErrorKind::UnaskedReply {
            // The device is there; only what it said cannot be trusted.
            return;
        }
        // It may come back as another probe.
        let now = Instant::now();
        self.driver.note_offline(index);
        device.answers = None;
        match kind {
            // A link has a back-off of its own, and costs nothing while it waits.
            _ if matches!(failure, Failure::Link(_)) => {}
            // Nor does a device that says it is busy.
            ErrorKind::Exception => device.schedule.failures = 1,
            _ => device.schedule.failed(now, cost, is_alone || kind == ErrorKind::Link),
        }
    }

    /// Polls one device at once, whatever its schedule.
    pub async fn poll_now(&mut self, index: usize) -> FinishedPoll {
        self.driver.fail_fast();
        self.devices[index].state = DeviceState::Polling { paused_at: Instant::now() };
        loop {
            if let Some(Finished::Poll(poll)) = self.take_turn_alone(index).await {
                return poll;
            }
        }
    }

    /// Asks a probe about itself, after its first poll.
    pub async fn identify(&mut self, index: usize) -> Option<ProbeAnswers> {
        while !matches!(self.devices[index].state, DeviceState::Idle) {
            self.take_turn_alone(index).await;
        }
        self.devices[index].answers.clone()
    }

    async fn take_turn_alone(&mut self, index: usize) -> Option<Finished> {
        if let DeviceState::Listening(listening, _) = self.devices[index].state {
            self.driver.idle_until(listening.ideally).await;
        }
        self.take_turn(index).await
    }
}

impl PolledDevice {
    fn is_in_round(&self) -> bool {
        matches!(self.state, DeviceState::Polling { .. } | DeviceState::Listening(..))
    }
}
