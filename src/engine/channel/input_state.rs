//! Keeps the latest value of one input, and decides whether that value can be used.
//!
//! A value passes three levels of checks:
//!
//! - `reported` is the number that came. It may raise an alarm even if it is not believed.
//! - `believed` leaves out a stuck point, and a point that has given too many implausible values.
//! - `usable` also leaves out a value that the derivation has refused.
//!
//! A usable value is good if it has no caveat, such as a warning from the device or a check that
//! its probe has failed. A value that is older than the stale timeout is dropped.

use std::borrow::Cow;
use std::time::Duration;

use crate::core::unit::Measure;
use crate::engine::cycle::Doubt;
use crate::engine::{Binding, Input, InputSource, Role, Slot};
use crate::model::{Caveat, Fault, FaultKind, PointValue, Value, format_duration, stale_timeout};

/// How long a probe may hold its values for a purge before that is a fault.
const MAX_PURGE_HOLD: Duration = Duration::from_secs(600);
/// A point is no longer believed after two implausible values with fewer than this many plausible
/// ones between them. It is believed again after this many in a row. One is not enough, because
/// registers that are read in the wrong word order often give a plausible number.
const PLAUSIBLE_IN_A_ROW: u32 = 10;

#[derive(Debug, Clone)]
pub struct InputState {
    pub binding: Binding,
    /// Where the derivation takes this input. An extra point or a PLC's point has no slot.
    pub slot: Option<Slot>,
    history: InputHistory,
    /// Why the last derivation would not take the value.
    refused: Option<String>,
    /// What the checks on the probe have found. `probe_checks.rs` sets it.
    probe_caveat: Option<Caveat>,
}

/// What a point has given so far. It survives a reload.
#[derive(Debug, Clone)]
struct InputHistory {
    latest: PointValue,
    received_at: Duration,
    /// `latest` has not yet been counted as plausible or implausible.
    is_new: bool,
    /// The number of plausible values in a row, up to `PLAUSIBLE_IN_A_ROW`.
    plausible_count: u32,
    /// Why the point is not believed.
    distrust: Option<String>,
    /// The last number, and the time since which it has not changed.
    unchanged: Option<(f64, Duration)>,
    has_changed: bool,
    usable_at: Duration,
    usable_or_held_at: Duration,
}

impl InputState {
    pub fn new(binding: &Binding, slot: Option<Slot>, now: Duration) -> Self {
        let latest = match binding.source {
            InputSource::Constant(Measure { value, unit }) => {
                Ok(Value { number: value, unit: Some(unit), caveat: None })
            }
            InputSource::Point(_) => Err(Fault::new("no value yet")),
        };
        let history = InputHistory {
            latest,
            received_at: now,
            is_new: false,
            plausible_count: PLAUSIBLE_IN_A_ROW,
            distrust: None,
            unchanged: None,
            has_changed: false,
            usable_at: now,
            usable_or_held_at: now,
        };
        Self { binding: binding.clone(), slot, history, refused: None, probe_caveat: None }
    }

    /// Whether both take the same point in the same way, so that one's values stand for the other.
    pub fn is_measured_like(&self, other: &Self) -> bool {
        let both = self.binding.point().zip(other.binding.point());
        both.is_some_and(|(a, b)| {
            (&a.device, &a.point, &a.method) == (&b.device, &b.point, &b.method)
        })
    }

    pub fn inherit(&mut self, old: &Self) {
        self.history = old.history.clone();
        self.refused = old.refused.clone();
    }

    pub fn update(&mut self, value: &PointValue, now: Duration) {
        let history = &mut self.history;
        history.latest = value.clone();
        history.received_at = now;
        history.is_new = true;
        if let Ok(Value { number, .. }) = *value
            && history.unchanged.is_none_or(|(last, _)| last != number)
        {
            history.has_changed = history.unchanged.replace((number, now)).is_some();
        }
    }

    /// Prepares for a derivation: drops a stale value, and forgets the last derivation's refusal.
    pub fn expire(&mut self, now: Duration) {
        if self.history.latest.is_ok() && self.is_stale(now) {
            self.history.latest = Err(Fault::new("stale: nothing new for three intervals"));
        }
        let lacks_unit = self.slot.is_some()
            && self.history.latest.as_ref().is_ok_and(|value| value.unit.is_none());
        self.refused =
            lacks_unit.then(|| "the instrument names no unit; set `unit` on the point".into());
    }

    pub fn refuse(&mut self, reason: &str) {
        self.refused = Some(format!("implausible: {reason}; `peroxd read` shows the raw values"));
    }

    /// Counts a new value as plausible or implausible. The derivation must have checked it first.
    pub fn count_plausibility(&mut self) {
        if !std::mem::take(&mut self.history.is_new) {
            return;
        }
        let implausible = match &self.history.latest {
            Ok(_) => self.refused.as_deref(),
            Err(fault) if fault.kind == FaultKind::Implausible => Some(&*fault.reason),
            Err(_) => return,
        };
        if let Some(reason) = implausible {
            if std::mem::take(&mut self.history.plausible_count) < PLAUSIBLE_IN_A_ROW {
                self.history.distrust = Some(format!(
                    "not believed until {PLAUSIBLE_IN_A_ROW} in a row are plausible, after {reason}"
                ));
            }
        } else {
            self.history.plausible_count =
                (self.history.plausible_count + 1).min(PLAUSIBLE_IN_A_ROW);
            self.history.distrust.take_if(|_| self.history.plausible_count == PLAUSIBLE_IN_A_ROW);
        }
    }

    pub fn record_usable_time(&mut self) {
        if self.is_usable() {
            self.history.usable_at = self.history.received_at;
        }
        if self.is_usable() || self.is_held() {
            self.history.usable_or_held_at = self.history.received_at;
        }
    }

    pub fn clear_probe_caveat(&mut self) {
        self.probe_caveat = None;
    }

    pub fn add_probe_caveat(&mut self, caveat: Caveat) {
        self.probe_caveat = self.probe_caveat.max(Some(caveat));
    }

    pub fn probe_caveat(&self) -> Option<Caveat> {
        self.probe_caveat
    }

    /// Adds the probe's caveat to a value, and undoes a correction that is another probe's.
    fn checked(&self, value: Value) -> Value {
        let is_mismatch = self.probe_caveat == Some(Caveat::CorrectionMismatch);
        let foreign =
            self.binding.point().and_then(|point| point.correction).filter(|_| is_mismatch);
        let number = foreign.map_or(value.number, |correction| correction.undo(value.number));
        Value { number, caveat: value.caveat.max(self.probe_caveat), ..value }
    }

    /// Whether the device itself says that its calibration has expired, if that can be told. A second
    /// master's caveat takes the place of any other.
    pub fn is_flagged_expired(&self) -> Option<bool> {
        let caveat = self.believed().and(self.history.latest.as_ref().ok())?.caveat;
        (caveat != Some(Caveat::SecondMaster)).then_some(caveat == Some(Caveat::CalibrationExpired))
    }

    /// Returns the number that came, believed or not. That includes a vapour sensor's value above
    /// its range.
    pub fn reported(&self) -> Option<Value> {
        let is_vapour = matches!(self.binding.role, Role::Input(kind) if !matches!(kind, Input::Temperature | Input::Pressure));
        let value = match &self.history.latest {
            Ok(value) => Some(*value),
            Err(fault) => fault.over_range.filter(|_| is_vapour),
        };
        value.map(|value| self.checked(value))
    }

    pub fn believed(&self) -> Option<Value> {
        let doubted = self.history.distrust.is_some() || self.stuck_for().is_some();
        self.history.latest.as_ref().ok().filter(|_| !doubted).map(|value| self.checked(*value))
    }

    pub fn usable(&self) -> Result<Value, Cow<'static, str>> {
        let value = self.history.latest.as_ref().map_err(|fault| fault.reason.clone())?;
        if let Some(reason) = self.refused.as_ref().or(self.history.distrust.as_ref()) {
            return Err(reason.clone().into());
        }
        match self.stuck_for() {
            Some(limit) => {
                Err(format!("stuck: the same value for {}", format_duration(limit)).into())
            }
            None => Ok(self.checked(*value)),
        }
    }

    /// Returns why the value is not good, or `None` if it is.
    pub fn doubt(&self) -> Option<Doubt> {
        let (reason, is_retroactive) = match self.usable() {
            Ok(value) => (value.caveat?.reason().into(), value.caveat?.is_retroactive()),
            Err(reason) => (reason, self.is_stuck()),
        };
        Some(Doubt { reason: format!("{}: {reason}", self.binding.name).into(), is_retroactive })
    }

    /// Returns the words for `input_fault` when this input is overdue.
    pub fn fault_message(&self) -> String {
        let Binding { name, label, .. } = &self.binding;
        let reason = self.usable().err().unwrap_or("nothing new".into());
        match label {
            Some(label) => format!("{label} ({name}): {reason}"),
            None => format!("{name}: {reason}"),
        }
    }

    pub fn is_stuck(&self) -> bool {
        self.stuck_for().is_some()
    }

    pub fn is_usable(&self) -> bool {
        self.refused.is_none() && self.believed().is_some()
    }

    pub fn is_good(&self) -> bool {
        self.refused.is_none() && self.believed().is_some_and(|value| value.caveat.is_none())
    }

    /// Whether the probe has frozen the value on purpose, as in a purge.
    pub fn is_held(&self) -> bool {
        self.history.latest.as_ref().is_err_and(|fault| fault.kind == FaultKind::Held)
    }

    /// Whether the point has `stuck_after`, and has not changed since the start.
    pub fn may_be_stuck(&self) -> bool {
        !self.history.has_changed
            && self.binding.point().is_some_and(|point| point.stuck_after.is_some())
    }

    fn stuck_for(&self) -> Option<Duration> {
        let limit = self.binding.point()?.stuck_after?;
        let (_, since) = self.history.unchanged?;
        (self.history.received_at >= since + limit).then_some(limit)
    }

    pub fn stale_timeout(&self) -> Option<Duration> {
        self.binding.point().map(|point| stale_timeout(point.interval))
    }

    pub fn is_stale(&self, now: Duration) -> bool {
        self.stale_timeout()
            .is_some_and(|stale_timeout| now >= self.history.received_at + stale_timeout)
    }

    /// Whether the input has had no usable value for long enough to raise `input_fault`.
    pub fn is_overdue(&self, now: Duration) -> bool {
        self.stale_timeout().is_some_and(|stale_timeout| {
            now >= self.history.usable_or_held_at + stale_timeout
                || now >= self.history.usable_at + stale_timeout.max(MAX_PURGE_HOLD)
        })
    }
}
