//! The latest value of one of a channel's inputs, and whether it can be believed.

use std::borrow::Cow;
use std::time::Duration;

use crate::core::unit::Measure;
use crate::engine::cycle::Doubt;
use crate::engine::{Binding, Input, InputSource, Role, Slot};
use crate::model::{Fault, FaultKind, PointValue, Value, format_duration, stale_timeout};

/// How long a probe may hold its values for a purge before that is a fault.
const MAX_PURGE_HOLD: Duration = Duration::from_secs(600);
/// Two implausible values with fewer than this between them cost a point its credit, and this many
/// plausible ones in a row win it back. A good part of what swapped words give is plausible.
const PLAUSIBLE_IN_A_ROW: u32 = 10;

#[derive(Debug, Clone)]
pub struct InputState {
    pub binding: Binding,
    pub slot: Option<Slot>,
    history: InputHistory,
    /// Why the last derivation would not take the value.
    refused: Option<String>,
}

/// What a point has given, which outlives a reload.
#[derive(Debug, Clone)]
struct InputHistory {
    latest: PointValue,
    received_at: Duration,
    /// `latest` has not been counted as plausible or not.
    is_new: bool,
    plausible_count: u32,
    /// Why the point is not believed.
    distrust: Option<String>,
    /// The last number, and since when it has been that.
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
        Self { binding: binding.clone(), slot, history, refused: None }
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

    /// Forgets a value that has grown too old, and the last derivation's opinion.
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

    /// Counts a new value, once the derivation has had its say.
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

    /// The number that came, believed or not. A vapour's sensor that is over range gives one too.
    pub fn reported(&self) -> Option<Value> {
        let is_vapour = matches!(self.binding.role, Role::Input(kind) if !matches!(kind, Input::Temperature | Input::Pressure));
        match &self.history.latest {
            Ok(value) => Some(*value),
            Err(fault) => fault.over_range.filter(|_| is_vapour),
        }
    }

    pub fn believed(&self) -> Option<Value> {
        let doubted = self.history.distrust.is_some() || self.stuck_for().is_some();
        self.history.latest.as_ref().ok().copied().filter(|_| !doubted)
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
            None => Ok(*value),
        }
    }

    /// Why it is less than good.
    pub fn doubt(&self) -> Option<Doubt> {
        let reason = match self.usable() {
            Ok(value) => value.caveat?.reason().into(),
            Err(reason) => reason,
        };
        let reason = format!("{}: {reason}", self.binding.name).into();
        Some(Doubt { reason, is_retroactive: self.is_stuck() })
    }

    /// Why it is overdue.
    pub fn fault_message(&self) -> String {
        format!("{}: {}", self.binding.name, self.usable().err().unwrap_or("nothing new".into()))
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

    pub fn is_held(&self) -> bool {
        self.history.latest.as_ref().is_err_and(|fault| fault.kind == FaultKind::Held)
    }

    /// It is watched for sticking, and has not moved since the start.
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

    pub fn is_overdue(&self, now: Duration) -> bool {
        self.stale_timeout().is_some_and(|stale_timeout| {
            now >= self.history.usable_or_held_at + stale_timeout
                || now >= self.history.usable_at + stale_timeout.max(MAX_PURGE_HOLD)
        })
    }
}
