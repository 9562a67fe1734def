//! The running bus tasks.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc::Sender;
use tokio::task::JoinHandle;

use super::health::SharedHealth;
use super::poll_queue::PollQueue;
use super::{Bus, BusSettings};
use crate::lock;
use crate::model::{DeviceHealth, Sample};

/// If all buses polled at the same moment, an alarm would wait behind every one of their replies.
/// So a large site's buses start in up to five groups, spread over the usual shortest interval.
const BUSES_A_WAVE: usize = 20;
const WAVES: usize = 5;
const WAVE_SPACING: Duration = Duration::from_millis(20);

pub struct Buses {
    samples: Sender<Sample>,
    poll_queue: Arc<PollQueue>,
    running: Vec<(BusSettings, SharedHealth, JoinHandle<()>)>,
}

/// The bus without the devices that no channel uses.
fn polled(bus: &BusSettings) -> BusSettings {
    BusSettings {
        devices: bus.devices.iter().filter(|device| !device.points.is_empty()).cloned().collect(),
        ..bus.clone()
    }
}

impl Buses {
    pub fn new(samples: Sender<Sample>) -> Self {
        let poll_queue = Arc::new(PollQueue::default());
        let own = poll_queue.clone();
        tokio::spawn(async move { own.run().await });
        Self { samples, poll_queue, running: Vec::new() }
    }

    /// Their counters stay, for the last report of health.
    pub fn halt(&self) {
        self.running.iter().for_each(|running| running.2.abort());
    }

    /// Stops every bus that is not in `wanted` exactly as it runs.
    pub fn keep_only(&mut self, wanted: &[BusSettings]) {
        self.running.retain(|(settings, _, task)| {
            let keep = wanted.contains(settings);
            if !keep {
                task.abort();
            }
            keep
        });
    }

    /// Starts those that are not running. Tasks run in order, so a stopped bus has let go of its
    /// port before its successor opens it.
    pub fn start(&mut self, wanted: &[BusSettings]) {
        for (index, settings) in wanted.iter().enumerate() {
            if self.running.iter().all(|running| running.0.name != settings.name) {
                let bus = Bus::new(&polled(settings))
                    .behind(self.poll_queue.clone())
                    .starting_after(WAVE_SPACING * (index / BUSES_A_WAVE % WAVES) as u32);
                self.running.push((
                    settings.clone(),
                    bus.health(),
                    tokio::spawn(bus.run(self.samples.clone())),
                ));
            }
        }
    }

    /// How many polls have been made, and how many skipped.
    pub fn totals(&self) -> (u64, u64) {
        let add = |sum: (u64, u64), device: &DeviceHealth| {
            (sum.0 + device.polls, sum.1 + device.overruns)
        };
        self.running.iter().fold((0, 0), |sum, running| lock(&running.1).iter().fold(sum, add))
    }

    pub fn health(&self) -> Vec<DeviceHealth> {
        self.running.iter().flat_map(|running| lock(&running.1).clone()).collect()
    }
}
