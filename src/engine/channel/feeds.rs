//! The latest value of each of a channel's inputs, and whether it can be used.

use std::borrow::Cow;
use std::time::Duration;

use crate::core::unit::Measure;
use crate::engine::probes::Probes;
use crate::engine::settings::patience;
use crate::engine::{Basis, Binding, Inputs, Role, Slot, Source};
use crate::model::{Caveat, Condition, Fault, Name, PointValue, Quality, Sample, Stamp, Value};

/// How long a probe may hold its values for a purge before that is a fault.
const LONGEST_HOLD: Duration = Duration::from_secs(600);

/// The latest from one binding.
#[derive(Debug)]
struct Feed {
    binding: Binding,
    slot: Option<Slot>,
    value: PointValue,
    heard: Duration,
    /// Why the last derivation would not take the value.
    refused: Option<String>,
    usable_at: Duration,
}

impl Feed {
    fn usable(&self) -> Result<Value, Cow<'static, str>> {
        match (&self.value, &self.refused) {
            (Err(fault), _) => Err(fault.reason.clone()),
            (Ok(_), Some(reason)) => Err(reason.clone().into()),
            (Ok(value), None) => Ok(*value),
        }
    }

    fn is_usable(&self) -> bool {
        self.value.is_ok() && self.refused.is_none()
    }
}

/// What the inputs give a reading, apart from its derived values.
pub struct Assessment {
    pub quality: Quality,
    pub extras: Vec<(Name, f64)>,
    pub faults: Vec<(Name, Cow<'static, str>)>,
    /// Every place was measured.
    pub whole: bool,
    /// The PLC's.
    pub phase: Option<f64>,
}

pub struct Feeds(Vec<Feed>);

impl Feeds {
    pub fn new(bindings: &[Binding], now: Duration) -> Self {
        let mut surfaces = 0..;
        let feed = |binding: &Binding| Feed {
            binding: binding.clone(),
            slot: match binding.role {
                Role::Input(input) => Some(Slot::Input(input)),
                Role::Surface => surfaces.next().map(Slot::Surface),
                Role::Extra | Role::CyclePhase => None,
            },
            value: match binding.source {
                Source::Constant(Measure { value, unit }) => {
                    Ok(Value { number: value, unit: Some(unit), caveat: None })
                }
                Source::Point(_) => Err(Fault::new("no value yet")),
            },
            heard: now,
            refused: None,
            usable_at: now,
        };
        Self(bindings.iter().map(feed).collect())
    }

    pub fn inherit(&mut self, old: &Self) {
        for feed in &mut self.0 {
            let Some(point) = feed.binding.point() else { continue };
            let same = |other: &&Feed| {
                other
                    .binding
                    .point()
                    .is_some_and(|other| other.device == point.device && other.point == point.point)
            };
            if let Some(earlier) = old.0.iter().find(same) {
                (feed.value, feed.heard, feed.usable_at) =
                    (earlier.value.clone(), earlier.heard, earlier.usable_at);
            }
        }
    }

    pub fn take(&mut self, sample: &Sample) {
        for feed in &mut self.0 {
            let point = feed.binding.point().filter(|point| point.device == sample.device);
            if let Some(value) = point.and_then(|point| sample.points.get(point.index)) {
                (feed.value, feed.heard) = (value.clone(), sample.at.mono);
            }
        }
    }

    pub fn note_usable(&mut self) {
        for feed in self.0.iter_mut().filter(|feed| feed.is_usable()) {
            feed.usable_at = feed.heard;
        }
    }

    /// Hands the derivation each value that is usable now.
    pub fn gather(&mut self, now: Duration, inputs: &mut Inputs) {
        for feed in &mut self.0 {
            let point = feed.binding.point();
            if feed.value.is_ok()
                && point.is_some_and(|point| now >= feed.heard + 3 * point.interval)
            {
                feed.value = Err(Fault::new("stale: nothing new for three intervals"));
            }
            feed.refused = None;
            let Some(slot) = feed.slot else { continue };
            let measure = match feed.value {
                Ok(Value { number, unit: Some(unit), .. }) => Some(Measure { value: number, unit }),
                Ok(_) => {
                    feed.refused =
                        Some("the instrument names no unit; set `unit` on the point".into());
                    None
                }
                Err(_) => None,
            };
            inputs.set(slot, measure);
        }
    }

    /// Takes the derivation's reasons for not using some values.
    pub fn refuse(&mut self, refused: &[(Slot, String)]) {
        for (slot, reason) in refused {
            if let Some(feed) = self.0.iter_mut().find(|feed| feed.slot == Some(*slot)) {
                feed.refused =
                    Some(format!("implausible: {reason}; `peroxd read` shows the raw values"));
            }
        }
    }

    pub fn assess(&self, basis: Basis) -> Assessment {
        let mut all = Assessment {
            quality: Quality::Good,
            extras: Vec::new(),
            faults: Vec::new(),
            whole: true,
            phase: None,
        };
        for feed in &self.0 {
            let Binding { name, role, .. } = &feed.binding;
            match feed.usable() {
                Ok(value) => {
                    match role {
                        Role::Extra => all.extras.push((name.clone(), value.number)),
                        Role::CyclePhase => all.phase = Some(value.number),
                        Role::Input(_) | Role::Surface => {}
                    }
                    if let Some(caveat) = value.caveat {
                        all.quality = all.quality.max(Quality::Uncertain);
                        all.faults.push((name.clone(), caveat.reason().into()));
                    }
                }
                Err(reason) => {
                    let essential = matches!(role, Role::Input(input) if basis.rests_on(*input));
                    all.whole &= !essential && *role != Role::Surface;
                    all.quality =
                        all.quality.max(if essential { Quality::Bad } else { Quality::Uncertain });
                    all.faults.push((name.clone(), reason));
                }
            }
        }
        all
    }

    pub fn input_condition(&self, now: Duration) -> Condition {
        let (mut overdue, mut all_usable) = (Vec::new(), true);
        for feed in &self.0 {
            let Some(point) = feed.binding.point() else { continue };
            let held =
                feed.value.as_ref().is_err_and(|fault| fault.kind == crate::model::FaultKind::Held);
            let allowed =
                patience(point.interval).max(if held { LONGEST_HOLD } else { Duration::ZERO });
            all_usable &= feed.is_usable();
            if now >= feed.usable_at + allowed {
                let reason = feed.usable().err().unwrap_or("nothing new".into());
                overdue.push(format!("{}: {reason}", feed.binding.name));
            }
        }
        match (overdue.is_empty(), all_usable) {
            (false, _) => Condition::Present(overdue.join("; ")),
            (true, true) => Condition::Absent,
            (true, false) => Condition::Unknown,
        }
    }

    pub fn calibration(&self, now: Stamp, probes: &Probes) -> Condition {
        let mut condition = Condition::Absent;
        for feed in &self.0 {
            let Some(point) = feed.binding.point() else { continue };
            let flagged = feed
                .value
                .as_ref()
                .ok()
                .map(|value| value.caveat == Some(Caveat::CalibrationExpired));
            match (flagged, probes.is_overdue(&point.device, now)) {
                (Some(true), _) | (_, Some(true)) => {
                    return Condition::Present(format!("{} is due for calibration", point.device));
                }
                (Some(false), Some(false)) => {}
                _ => condition = Condition::Unknown,
            }
        }
        condition
    }
}
