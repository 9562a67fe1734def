//! Which probe is on each device, and how it is ageing.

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
    /// As last put on record.
    recorded: BTreeMap<Name, ProbeInfo>,
    /// As last read in this run.
    present: BTreeMap<Name, ProbeInfo>,
}

impl Probes {
    pub fn restore(saved: &mut Saved) -> Self {
        let devices = saved.names::<ProbeInfo>();
        let restore = |device: String| Some((Name::from(&*device), saved.take(&device)?));
        Self { recorded: devices.into_iter().filter_map(restore).collect(), ..Self::default() }
    }

    pub fn get(&self, device: &str) -> Option<&ProbeInfo> {
        self.present.get(device).filter(|probe| {
            **probe != ProbeInfo { pressure_hpa: probe.pressure_hpa, ..ProbeInfo::default() }
        })
    }

    /// The pressure that the probe works its ppm out for.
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
        // One unanswered question does not make a probe anonymous.
        let known = if swapped { ProbeInfo::default() } else { previous.clone() };
        let probe = ProbeInfo {
            product: received.product.clone().or(known.product),
            serial_number: received.serial_number.clone().or(known.serial_number),
            calibration_date: received.calibration_date.clone().or(known.calibration_date),
            vitality_pct: received.vitality_pct.or(known.vitality_pct),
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

    /// Whether the site's calibration interval has run out; `None` while that cannot be told.
    pub fn is_overdue(&self, device: &str, now: Stamp) -> Option<bool> {
        let Some(interval) = self.limits.get(device).and_then(|limits| limits.calibration_interval)
        else {
            return Some(false);
        };
        let date: WallTime = self.get(device)?.calibration_date.as_ref()?.parse().ok()?;
        (!now.suspect).then(|| now.wall > date.plus(interval))
    }
}
