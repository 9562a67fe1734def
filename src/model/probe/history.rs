//! The history of every probe: where and when it was installed, and its calibrations.
//!
//! The history changes only by `apply`, which takes an event. So the engine and a reader of the
//! store come to the same history. The saved state keeps it too, as one row of JSON for each device
//! and each probe. Those rows' keys and names are part of the store's format.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Calibration, Correction, Day, OwnedCorrection, ProbeInfo, Validity, is_same_probe};
use crate::model::{Event, EventKind, Name, Operation, Timed, WallTime};

const DEVICE_PREFIX: &str = "probe/";
const PROBE_PREFIX: &str = "serial/";
/// Each list keeps this many of its newest entries. The events have the rest.
const MAX_ENTRIES: usize = 200;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct ProbeHistory {
    devices: BTreeMap<Name, DeviceRecord>,
    /// By serial number, in capitals.
    probes: BTreeMap<String, ProbeRecord>,
}

/// What is on record about the probe at one device.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct DeviceRecord {
    /// What it has last said about itself.
    #[serde(flatten)]
    pub told: ProbeInfo,
    /// Present from `probe install` until a probe tells its own serial number.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub declared: Option<Declaration>,
    /// Earlier corrections stay, so that an old config cannot give them to another probe.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    corrections: Vec<OwnedCorrection>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Declaration {
    pub serial_number: String,
    /// How the device was addressed then.
    pub connection: String,
    pub by: Operation,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct ProbeRecord {
    pub serial_number: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub product: Option<String>,
    pub installations: Vec<Installation>,
    /// In the order in which they came on record.
    pub calibrations: Vec<Timed<Calibration>>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Installation {
    pub device: Name,
    pub from: WallTime,
    /// When the probe was really put there, if it was declared later than that.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub in_use_since: Option<WallTime>,
    /// When the probe was found to be gone. It may have been taken out earlier.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub until: Option<WallTime>,
    /// Who declared it. Absent if the probe itself has told its serial number.
    #[serde(flatten)]
    pub by: Option<Operation>,
}

/// One probe, as `peroxd probe list` gives it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ProbeListing {
    #[serde(flatten)]
    pub record: ProbeRecord,
    /// Where it is installed now, as far as is known.
    pub device: Option<Name>,
    pub calibrated: Option<Day>,
    pub due: Option<Day>,
}

fn push_bounded<T>(list: &mut Vec<T>, entry: T) {
    list.drain(..(list.len() + 1).saturating_sub(MAX_ENTRIES));
    list.push(entry);
}

impl DeviceRecord {
    /// The probe that was last known to be here.
    pub fn serial_number(&self) -> Option<&str> {
        let declared = self.declared.as_ref().map(|it| &*it.serial_number);
        declared.or(self.told.serial_number.as_deref())
    }

    pub fn owner_of(&self, point: &str, correction: Correction) -> Option<&str> {
        let is_it = |it: &&OwnedCorrection| *it.point == *point && it.calibration == correction;
        self.corrections.iter().rfind(is_it).map(|it| &*it.serial_number)
    }
}

impl ProbeRecord {
    /// Whether the same certificate was entered again later, which mends a mistake in this entry.
    pub fn is_superseded(&self, index: usize) -> bool {
        let own = &self.calibrations[index].body;
        self.calibrations[index + 1..].iter().any(|later| later.body.is_same_certificate(own))
    }

    /// The certificates that count, in the order in which they were entered.
    pub fn certificates(&self) -> impl Iterator<Item = &Calibration> {
        let standing = (0..self.calibrations.len()).filter(|&index| !self.is_superseded(index));
        standing.map(|index| &self.calibrations[index].body).filter(|it| it.by.is_some())
    }

    pub fn newest_certificate(&self) -> Option<&Calibration> {
        self.certificates().max_by_key(|certificate| certificate.date)
    }

    /// `interval_at` gives a device's `calibration_interval`. That of the probe's last device applies.
    pub fn listing(
        &self,
        interval_at: impl Fn(&Name) -> Option<Duration>,
        now: WallTime,
    ) -> ProbeListing {
        let open = self.installations.iter().rfind(|it| it.until.is_none());
        let interval = open.or(self.installations.last()).and_then(|it| interval_at(&it.device));
        let told = self.calibrations.iter().rfind(|it| it.body.by.is_none()).map(|it| it.body.date);
        let validity = Validity::of(self.newest_certificate(), told, interval, now);
        ProbeListing {
            record: self.clone(),
            device: open.map(|it| it.device.clone()),
            calibrated: validity.map(|it| it.from),
            due: validity.and_then(|it| it.until).map(Day::of),
        }
    }
}

impl ProbeHistory {
    /// The kinds of event that `apply` takes.
    pub const EVENTS: [&str; 6] = [
        "probe",
        "probe_swap",
        "probe_installed",
        "probe_removed",
        "probe_calibrated",
        "probe_correction",
    ];

    /// Whether the saved state has any probe's history. That of formats 1 and 2 has none.
    pub fn is_in(saved: &BTreeMap<String, String>) -> bool {
        saved.keys().any(|key| key.starts_with(PROBE_PREFIX))
    }

    /// Takes the rows that the saved state has, in place of any with the same key.
    pub fn load(&mut self, saved: &BTreeMap<String, String>) {
        for (key, json) in saved {
            if let Some(device) = key.strip_prefix(DEVICE_PREFIX) {
                self.devices.extend(serde_json::from_str(json).map(|it| (device.into(), it)));
            } else if let Some(serial_number) = key.strip_prefix(PROBE_PREFIX) {
                self.probes.extend(serde_json::from_str(json).map(|it| (serial_number.into(), it)));
            }
        }
    }

    /// Gives a history, from `time` on, to each probe that a device has and that has none yet.
    pub fn list_present_probes(&mut self, time: WallTime) {
        for (device, record) in self.devices.clone() {
            if record.told.serial_number.as_ref().is_some_and(|it| self.probe(it).is_none()) {
                let body = EventKind::Probe { device, probe: record.told };
                self.apply(&Timed { time, time_suspect: false, body });
            }
        }
    }

    /// Returns every row for the saved state.
    pub fn rows(&self) -> Vec<(String, String)> {
        let devices = self.devices.keys().filter_map(|device| self.device_row(device));
        devices.chain(self.probes.keys().filter_map(|it| self.probe_row(it))).collect()
    }

    fn device_row(&self, device: &str) -> Option<(String, String)> {
        Some((
            format!("{DEVICE_PREFIX}{device}"),
            serde_json::to_string(self.device(device)?).ok()?,
        ))
    }

    fn probe_row(&self, serial_number: &str) -> Option<(String, String)> {
        let key = format!("{PROBE_PREFIX}{}", serial_number.to_ascii_uppercase());
        Some((key, serde_json::to_string(self.probe(serial_number)?).ok()?))
    }

    pub fn device(&self, device: &str) -> Option<&DeviceRecord> {
        self.devices.get(device)
    }

    pub fn devices(&self) -> impl Iterator<Item = (&Name, &DeviceRecord)> {
        self.devices.iter()
    }

    pub fn probe(&self, serial_number: &str) -> Option<&ProbeRecord> {
        self.probes.get(&serial_number.to_ascii_uppercase())
    }

    pub fn probes(&self) -> impl Iterator<Item = &ProbeRecord> {
        self.probes.values()
    }

    fn probe_mut(&mut self, serial_number: &str) -> &mut ProbeRecord {
        let new = || ProbeRecord { serial_number: serial_number.into(), ..ProbeRecord::default() };
        self.probes.entry(serial_number.to_ascii_uppercase()).or_insert_with(new)
    }

    /// Takes the next event, and returns the rows of the saved state that it has changed.
    pub fn apply(&mut self, Timed { time, time_suspect, body }: &Event) -> Vec<(String, String)> {
        let timed = |body| Timed { time: *time, time_suspect: *time_suspect, body };
        let mut serial_numbers = Vec::new();
        let device = match body {
            EventKind::Probe { device, probe } | EventKind::ProbeSwap { device, probe, .. } => {
                if let Some(serial_number) = &probe.serial_number {
                    serial_numbers = self.install(device, Some(serial_number), None, *time);
                    let record = self.probe_mut(serial_number);
                    record.product = probe.product.clone().or(record.product.take());
                    let last = record.calibrations.iter().rfind(|it| it.body.by.is_none());
                    let date = probe.calibration_date.as_ref().and_then(|text| text.parse().ok());
                    if let Some(date) =
                        date.filter(|&date| last.is_none_or(|it| it.body.date != date))
                    {
                        push_bounded(
                            &mut record.calibrations,
                            timed(Calibration::told_by_probe(date)),
                        );
                    }
                }
                self.devices.entry(device.clone()).or_default().told = probe.clone();
                Some(device)
            }
            EventKind::ProbeInstalled { device, serial_number, connection, since, by } => {
                serial_numbers = self.install(device, Some(serial_number), Some(by), *time);
                let mut own = self.probe_mut(serial_number).installations.iter_mut();
                if let Some(open) = own.rfind(|it| it.device == *device).filter(|_| since.is_some())
                {
                    open.in_use_since = *since;
                }
                self.devices.entry(device.clone()).or_default().declared = Some(Declaration {
                    serial_number: serial_number.clone(),
                    connection: connection.clone(),
                    by: by.clone(),
                });
                Some(device)
            }
            EventKind::ProbeRemoved { device, .. } => {
                serial_numbers = self.install(device, None, None, *time);
                Some(device)
            }
            EventKind::ProbeCalibrated { serial_number, calibration } => {
                push_bounded(
                    &mut self.probe_mut(serial_number).calibrations,
                    timed(calibration.clone()),
                );
                serial_numbers.push(serial_number.clone());
                None
            }
            EventKind::ProbeCorrection { device, correction } => {
                let record = self.devices.entry(device.clone()).or_default();
                push_bounded(&mut record.corrections, correction.clone());
                Some(device)
            }
            _ => None,
        };
        let probes = serial_numbers.iter().filter_map(|it| self.probe_row(it));
        probes.chain(device.and_then(|device| self.device_row(device))).collect()
    }

    /// Ends the installation of the device's last probe if `new` is another, and begins that of
    /// `new`. Returns the serial numbers of both.
    fn install(
        &mut self,
        device: &Name,
        new: Option<&str>,
        by: Option<&Operation>,
        time: WallTime,
    ) -> Vec<String> {
        let record = self.devices.entry(device.clone()).or_default();
        let old = record.serial_number().map(String::from);
        record.told = ProbeInfo::default();
        record.declared = None;
        let is_open = |it: &&mut Installation| it.device == *device && it.until.is_none();
        if let Some(old) = old.as_ref().filter(|old| new.is_none_or(|new| !is_same_probe(old, new)))
        {
            for installation in self.probe_mut(old).installations.iter_mut().filter(is_open) {
                installation.until = Some(time);
            }
        }
        if let Some(installations) = new.map(|new| &mut self.probe_mut(new).installations)
            && installations.iter_mut().find(is_open).is_none()
        {
            let by = by.cloned();
            push_bounded(
                installations,
                Installation {
                    device: device.clone(),
                    from: time,
                    in_use_since: None,
                    until: None,
                    by,
                },
            );
        }
        old.into_iter().chain(new.map(String::from)).collect()
    }
}
