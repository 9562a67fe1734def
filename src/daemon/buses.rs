//! The running bus tasks.

use tokio::sync::mpsc::Sender;
use tokio::task::JoinHandle;

use crate::acquire::{Bus, BusSettings, SharedHealth};
use crate::lock;
use crate::model::{DeviceHealth, Sample};

pub struct Buses {
    samples: Sender<Sample>,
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
        Self { samples, running: Vec::new() }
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
        for settings in wanted {
            if self.running.iter().all(|running| running.0.name != settings.name) {
                let bus = Bus::new(&polled(settings));
                self.running.push((
                    settings.clone(),
                    bus.health(),
                    tokio::spawn(bus.run(self.samples.clone())),
                ));
            }
        }
    }

    pub fn health(&self) -> Vec<DeviceHealth> {
        self.running.iter().flat_map(|running| lock(&running.1).clone()).collect()
    }
}
