//! Starts and stops the task of each bus, and collects the devices' health.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc::Sender;
use tokio::task::JoinHandle;
use tracing::Instrument;

use super::health::SharedHealth;
use super::poll_queue::PollQueue;
use super::{Bus, BusSettings};
use crate::lock;
use crate::model::{BusMessage, DeviceHealth};

/// If all buses polled at the same moment, an alarm would wait behind every one of their replies.
/// So a large site's buses start in up to five groups, spread over 100 ms.
const BUSES_PER_GROUP: usize = 20;
const GROUPS: usize = 5;
const GROUP_SPACING: Duration = Duration::from_millis(20);

pub struct Buses {
    messages: Sender<BusMessage>,
    queue: Arc<PollQueue>,
    running: Vec<RunningBus>,
}

struct RunningBus {
    settings: BusSettings,
    health: SharedHealth,
    task: JoinHandle<()>,
}

/// Of all devices together.
#[derive(Debug, Clone, Copy, Default)]
pub struct PollCounts {
    pub made: u64,
    pub skipped: u64,
}

/// The bus without the devices that no channel uses.
fn without_unused(bus: &BusSettings) -> BusSettings {
    let mut bus = bus.clone();
    bus.devices.retain(|device| !device.points.is_empty());
    bus
}

impl Buses {
    pub fn new(messages: Sender<BusMessage>) -> Self {
        let queue = Arc::new(PollQueue::default());
        let own = queue.clone();
        tokio::spawn(async move { own.run().await });
        Self { messages, queue, running: Vec::new() }
    }

    /// Stops polling. The counters stay, for the last report of health.
    pub fn halt(&self) {
        for bus in &self.running {
            bus.task.abort();
        }
    }

    /// Stops every bus that is not in `wanted` exactly as it runs.
    pub fn keep_only(&mut self, wanted: &[BusSettings]) {
        for bus in self.running.extract_if(.., |bus| !wanted.contains(&bus.settings)) {
            bus.task.abort();
        }
    }

    /// Starts those that are not running. Tasks run in order, so a stopped bus has let go of its
    /// port before its successor opens it.
    pub fn start(&mut self, wanted: &[BusSettings]) {
        for (index, settings) in wanted.iter().enumerate() {
            if self.running.iter().any(|bus| bus.settings.name == settings.name) {
                continue;
            }
            let delay = GROUP_SPACING * (index / BUSES_PER_GROUP % GROUPS) as u32;
            let bus = Bus::new(&without_unused(settings)).starting_after(delay);
            let health = bus.health();
            let span = tracing::debug_span!("bus", name = %settings.name);
            let task =
                tokio::spawn(bus.run(self.messages.clone(), self.queue.clone()).instrument(span));
            self.running.push(RunningBus { settings: settings.clone(), health, task });
        }
    }

    pub fn poll_counts(&self) -> PollCounts {
        let mut counts = PollCounts::default();
        for bus in &self.running {
            for device in lock(&bus.health).iter() {
                counts.made += device.polls;
                counts.skipped += device.overruns;
            }
        }
        counts
    }

    pub fn health(&self) -> Vec<DeviceHealth> {
        self.running.iter().flat_map(|bus| lock(&bus.health).clone()).collect()
    }
}
