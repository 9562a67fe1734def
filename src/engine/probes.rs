//! Keeps track of which probe is on each device.
//!
//! A probe reports its serial number, its calibration date and its sensor's vitality. A change in
//! these becomes an event, and another serial number is a swap. This module also says when a
//! probe's calibration is overdue.

use std::collections::BTreeMap;

use super::saved::Persistent;
use super::{Effects, ProbeLimits, Save, Saved};
use crate::model::{EventKind, Name, ProbeInfo, Stamp, WallTime};

impl Persistent for ProbeInfo {
    const PREFIX: &'static str = "probe/";
}

#[derive(Debug, Default)]
pub struct Probes {
    pub limits: BTreeMap<Name, ProbeLimits>,
    /// What the latest event says about each device's probe.
    recorded: BTreeMap<Name, ProbeInfo>,
    /// What each device's probe last reported in this run.
    present: BTreeMap<Name, ProbeInfo>,
}

impl Probes {
    pub fn restore(saved: &mut Saved) -> Self {
        let devices = saved.names::<ProbeInfo>();
        let restore = |device: String| Some((Name::from(&*device), saved.take(&device)?));
        Self { recorded: devices.into_iter().filter_map(restore).collect(), ..Self::default() }
    }

    /// Returns the probe's identity, unless it has reported nothing but its pressure.
    pub fn get(&self, device: &str) -> Option<&ProbeInfo> {
        self.present.get(device).filter(|probe| !probe.is_empty())
    }

    /// Returns the pressure that the probe assumes when it calculates ppm.
    pub fn assumed_hpa(&self, device: &str) -> Option<f32> {
        self.present.get(device)?.pressure_hpa
    }

    pub fn observe(
        &mut self,
        device: &Name,
        received: &ProbeInfo,
        at: Stamp,
        effects: &mut Effects,
    ) {
        let previous = self.recorded.get(device).cloned().unwrap_or_default();
        let swapped = received.serial_number.is_some()
            && previous.serial_number.is_some()
            && received.serial_number != previous.serial_number;
        // A detail that the probe did not report this time keeps its earlier value.
        let known = if swapped { ProbeInfo::default() } else { previous.clone() };
        let probe = ProbeInfo {
            product: received.product.clone().or(known.product),
            serial_number: received.serial_number.clone().or(known.serial_number),
            calibration_date: received.calibration_date.clone().or(known.calibration_date),
            vitality_pct: received.vitality_pct.or(known.vitality_pct),
            filter_factor: received.filter_factor.or(known.filter_factor),
            clipping_ppm: received.clipping_ppm.or(known.clipping_ppm),
            uses_given_temperature: received
                .uses_given_temperature
                .or(known.uses_given_temperature),
            pressure_hpa: None,
        };
        let assumed = self.assumed_hpa(device).filter(|_| !swapped);
        self.present.insert(
            device.clone(),
            ProbeInfo { pressure_hpa: received.pressure_hpa.or(assumed), ..probe.clone() },
        );
        let aged = match (probe.vitality_pct, previous.vitality_pct) {
            (Some(now), Some(before)) => (now - before).abs() >= 1.0,
            (now, before) => now != before,
        };
        if !aged && probe == (ProbeInfo { vitality_pct: probe.vitality_pct, ..previous.clone() }) {
            return;
        }
        effects.saves.push(Save::of(device, &probe));
        self.recorded.insert(device.clone(), probe.clone());
        let device = device.clone();
        effects.event(
            at,
            if swapped {
                EventKind::ProbeSwap { device, probe, previous }
            } else {
                EventKind::Probe { device, probe }
            },
        );
    }

    /// Whether the site's calibration interval has run out; `None` while that is not known.
    pub fn is_overdue(&self, device: &str, now: Stamp) -> Option<bool> {
        let Some(interval) = self.limits.get(device).and_then(|limits| limits.calibration_interval)
        else {
            return Some(false);
        };
        let date: WallTime = self.get(device)?.calibration_date.as_ref()?.parse().ok()?;
        (!now.suspect).then(|| now.wall > date.plus(interval))
    }
}
