//! One bus: polls its devices in turn, and keeps count of how each is doing.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use regex_lite::Regex;
use tokio::sync::mpsc::Sender;
use tokio::time::{Instant, sleep_until};

use super::failure::describe;
use super::modbus::{Modbus, Poller, identify};
use super::schedule::Schedule;
use super::text::Console;
use super::{BusSettings, DeviceSettings, Failure, Identity, Protocol};
use crate::model::{DeviceHealth, ErrorKind, Fault, ProbeInfo, Sample};
use crate::{clock, lock};

const IDENTIFY_EVERY: Duration = Duration::from_secs(60);

pub type SharedHealth = Arc<Mutex<Vec<DeviceHealth>>>;

enum Driver {
    Modbus(Box<Modbus>, Vec<Poller>),
    Text(Box<Console>, Vec<Option<Regex>>),
}

struct Scheduled {
    settings: DeviceSettings,
    schedule: Schedule,
    /// What is still worth asking: a probe that ignores the question is not asked every minute.
    identity: Identity,
    identify_at: Instant,
    news: Option<Box<ProbeInfo>>,
}

pub struct Bus {
    driver: Driver,
    devices: Vec<Scheduled>,
    health: SharedHealth,
}

impl Bus {
    pub fn new(settings: &BusSettings) -> Self {
        let (each, now) = (|| settings.devices.iter(), Instant::now());
        let driver = match settings.protocol {
            Protocol::Text => {
                let pattern = |device: &DeviceSettings| Regex::new(device.pattern.as_ref()?).ok();
                Driver::Text(Box::new(Console::new(settings)), each().map(pattern).collect())
            }
            _ => Driver::Modbus(Box::new(Modbus::new(settings)), each().map(Poller::new).collect()),
        };
        let device = |settings: &DeviceSettings| Scheduled {
            settings: settings.clone(),
            schedule: Schedule::new(settings.interval, now),
            identity: settings.identity.clone(),
            identify_at: now,
            news: None,
        };
        let health = |device: &DeviceSettings| DeviceHealth {
            name: device.name.clone(),
            bus: settings.name.clone(),
            ..DeviceHealth::default()
        };
        Self {
            driver,
            devices: each().map(device).collect(),
            health: Arc::new(Mutex::new(each().map(health).collect())),
        }
    }

    pub fn starting_after(mut self, delay: Duration) -> Self {
        self.devices.iter_mut().for_each(|device| device.schedule.due += delay);
        self
    }

    pub fn health(&self) -> SharedHealth {
        self.health.clone()
    }

    /// Polls until nobody takes the samples.
    pub async fn run(mut self, samples: Sender<Sample>) {
        while let Some(index) =
            (0..self.devices.len()).min_by_key(|&index| self.devices[index].schedule.start_at())
        {
            let alone = self.devices.len() == 1;
            let streams = matches!(self.driver, Driver::Text(..))
                && self.devices[index].settings.request.is_none();
            let Scheduled { schedule, settings, .. } = &mut self.devices[index];
            let (due, interval) = (schedule.due, settings.interval);
            let mut started = Instant::now();
            if !streams {
                if started < schedule.start_at() {
                    sleep_until(schedule.start_at()).await;
                    started = Instant::now();
                }
                if let missed @ 1.. = schedule.begin(started) {
                    lock(&self.health)[index].overruns += u64::from(missed);
                }
            }
            let (sample, failure) = self.poll(index).await;
            if streams && failure.is_none() {
                // A stream sets its own pace; what comes faster than the interval is passed over.
                if Instant::now() < due {
                    continue;
                }
                self.devices[index].schedule.due = Instant::now() + interval.mul_f64(0.9);
            }
            if samples.send(sample).await.is_err() {
                return;
            }
            let device = &mut self.devices[index];
            match failure {
                None if started >= device.identify_at => Box::pin(self.identify(index)).await,
                None => {}
                Some(Failure::Link(_)) if streams => sleep_until(started + interval).await,
                // The link has a back-off of its own, and costs nothing while it waits.
                Some(Failure::Link(_)) => {}
                Some(_) if streams => {}
                Some(_) => device.schedule.failed(Instant::now(), started.elapsed(), alone),
            }
        }
    }

    /// One poll of one device, and why it gave nothing if it did not.
    pub async fn poll(&mut self, index: usize) -> (Sample, Option<Failure>) {
        let (device, mut errors) = (&mut self.devices[index], Vec::new());
        let outcome = match &mut self.driver {
            Driver::Modbus(modbus, pollers) => {
                let outcome = pollers[index].poll(&device.settings, modbus, &mut errors).await;
                errors.extend(modbus.take_flaws());
                outcome
            }
            Driver::Text(console, patterns) => {
                Box::pin(console.poll(&device.settings, patterns[index].as_ref())).await
            }
        };
        let (at, failure) = (clock::now(), outcome.as_ref().err().cloned());
        let ready = if let Driver::Modbus(modbus, _) = &self.driver {
            modbus.ready_at(device.settings.unit_id)
        } else {
            None
        };
        device.schedule.finished(Instant::now(), ready);
        record(&mut lock(&self.health)[index], errors, failure.as_ref(), device.schedule.failures);
        if failure.is_some() {
            // It may come back as another probe.
            (device.identity, device.identify_at) =
                (device.settings.identity.clone(), Instant::now());
        } else {
            device.schedule.failures = 0;
        }
        let points = outcome.unwrap_or_else(|failure| {
            vec![Err(Fault::new(failure.to_string())); device.settings.points.len()]
        });
        (
            Sample { device: device.settings.name.clone(), at, points, probe: device.news.take() },
            failure,
        )
    }

    /// Asks a probe about itself, for its next sample to carry.
    pub async fn identify(&mut self, index: usize) {
        let device = &mut self.devices[index];
        device.identify_at = Instant::now() + IDENTIFY_EVERY;
        let Driver::Modbus(modbus, _) = &mut self.driver else { return };
        let (probe, silence) = identify(&device.identity, device.settings.unit_id, modbus).await;
        if silence.is_some() {
            device.identity =
                Identity { vitality: device.identity.vitality.take(), ..Identity::default() };
        }
        device.news = Some(Box::new(probe)).filter(|probe| **probe != ProbeInfo::default());
    }

    /// What [`Self::identify`] learnt.
    pub fn take_probe(&mut self, index: usize) -> Option<Box<ProbeInfo>> {
        self.devices[index].news.take()
    }

    /// The words that the last poll of a Modbus device read for one of its points.
    pub fn raw_words(&self, device: usize, point: usize) -> Option<&[u16]> {
        let Driver::Modbus(_, pollers) = &self.driver else { return None };
        pollers[device].raw(point).ok()
    }

    /// The lines that the last poll of a text instrument took its values from.
    pub fn raw_lines(&self) -> &[String] {
        if let Driver::Text(console, _) = &self.driver { &console.transcript } else { &[] }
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

/// Logs changes of state, and each kind of error at its 1st, 10th, 100th… time.
fn record(
    health: &mut DeviceHealth,
    mut errors: Vec<ErrorKind>,
    failure: Option<&Failure>,
    failures_before: u32,
) {
    let (name, bus) = (&health.name, &health.bus);
    health.polls += 1;
    errors.extend(failure.map(Failure::kind));
    for kind in errors {
        let count = health.errors.entry(kind).or_default();
        *count += 1;
        if kind != ErrorKind::Link
            && health.problem.is_none()
            && 10u64.pow(count.ilog10()) == *count
        {
            tracing::warn!("device {name} on {bus}: {} ({kind}: {count} so far)", describe(kind));
        }
    }
    match failure {
        None if !health.online => {
            tracing::info!("device {name} on {bus} answers");
            (health.online, health.problem) = (true, None);
        }
        Some(failure) if failures_before > 0 || matches!(failure, Failure::Link(_)) => {
            if health.problem.is_none() {
                tracing::warn!(
                    "device {name} on {bus} is not answering, and will be retried: {failure}"
                );
            }
            (health.online, health.problem) = (false, Some(failure.to_string()));
        }
        _ => {}
    }
}
