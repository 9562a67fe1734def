//! A probe as a cycle's record has it, under the name of its device.
//!
//! A probe that replaces another in mid-cycle is under `DEVICE (replacement)`, and the next under
//! `DEVICE (replacement 2)`.

use serde::{Deserialize, Serialize};

use super::{Correction, Day, ProbeInfo};
use crate::model::{Cycle, Name, Operation, WallTime};

/// A cycle lists this many probes for one device.
const MAX_PROBES_AT_DEVICE: usize = 20;

#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
pub struct CycleProbe {
    /// It has no serial number if the probe could not be identified. Its settings are the worst
    /// that it had during the cycle.
    #[serde(flatten)]
    pub info: ProbeInfo,
    /// Since when the device has had this probe without an outage. Formats 1 and 2 lack it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub since: Option<WallTime>,
    /// Who gave the serial number, if the probe did not.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub declared_by: Option<Operation>,
    /// The newest certificate that had been entered, and its date.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub certificate: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub certificate_date: Option<Day>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub due: Option<Day>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub corrections: Vec<CycleCorrection>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct CycleCorrection {
    pub point: Name,
    pub calibration: Correction,
    /// The probe that it belongs to, if that is known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub serial_number: Option<String>,
    /// False if it belongs to another probe.
    pub applied: bool,
}

impl CycleProbe {
    /// Adds what has been learned of the same probe since.
    fn merge(&mut self, later: Self) {
        fn keep<T>(own: &mut Option<T>, later: Option<T>) {
            *own = own.take().or(later);
        }
        let Self { info, since: _, declared_by, certificate, certificate_date, due, corrections } =
            later;
        let own = &mut self.info;
        keep(&mut own.product, info.product);
        keep(&mut own.calibration_date, info.calibration_date);
        keep(&mut own.vitality_pct, info.vitality_pct);
        own.filter_factor =
            own.filter_factor.into_iter().chain(info.filter_factor).reduce(f32::min);
        own.clipping_ppm = own.clipping_ppm.into_iter().chain(info.clipping_ppm).reduce(f32::max);
        own.uses_given_temperature = own.uses_given_temperature.max(info.uses_given_temperature);
        keep(&mut self.declared_by, declared_by);
        keep(&mut self.certificate, certificate);
        keep(&mut self.certificate_date, certificate_date);
        keep(&mut self.due, due);
        for correction in corrections {
            if !self.corrections.contains(&correction) {
                self.corrections.push(correction);
            }
        }
    }
}

fn key(device: &str, number: usize) -> Name {
    match number {
        0 => device.into(),
        1 => format!("{device} (replacement)").into(),
        _ => format!("{device} (replacement {number})").into(),
    }
}

impl Cycle {
    /// The devices that have a probe on this record.
    pub fn probed_devices(&self) -> impl Iterator<Item = &Name> {
        self.probes.keys().filter(|key| !key.contains(' '))
    }

    /// The probes that one device had, in order of time.
    pub fn probes_at<'a>(&'a self, device: &'a str) -> impl Iterator<Item = &'a CycleProbe> {
        (0..).map_while(|number| self.probes.get(&key(device, number)))
    }

    /// Puts the probe that a device has now on the record.
    pub fn note_probe(&mut self, device: &str, probe: CycleProbe) {
        let mut count = self.probes_at(device).count();
        // A probe that has at last told its serial number is no replacement for itself.
        let was_unnamed =
            |last: &CycleProbe| last.info.serial_number.is_none() && last.since == probe.since;
        if probe.info.serial_number.is_some()
            && self.probes_at(device).last().is_some_and(was_unnamed)
        {
            count -= 1;
            self.probes.remove(&key(device, count));
        }
        match count.checked_sub(1).and_then(|last| self.probes.get_mut(&key(device, last))) {
            Some(last) if last.info.serial_number == probe.info.serial_number => last.merge(probe),
            _ if count < MAX_PROBES_AT_DEVICE => {
                drop(self.probes.insert(key(device, count), probe))
            }
            _ => {}
        }
    }
}
