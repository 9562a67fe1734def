//! The latest value of one of a channel's inputs, and whether it can be believed.

use std::borrow::Cow;
use std::time::Duration;

use crate::core::unit::Measure;
use crate::engine::cycle::Doubt;
use crate::engine::{Binding, Input, InputSource, Role, Slot};
use crate::model::{Fault, FaultKind, PointValue, Value, format_duration, stale_timeout};

/// How long a probe may hold its values for a purge before that is a fault.
const LONGEST_HOLD: Duration = Duration::from_secs(600);
/// Two implausible values with fewer than this between them cost a point its credit, and this many
/// plausible ones in a row win it back. A good part of what swapped words give is plausible.
const PLAUSIBLE_RUN: u32 = 10;

#[derive(Debug, Clone)]
pub struct Feed {
    pub binding: Binding,
    pub slot: Option<Slot>,
    past: Past,
    /// Why the last derivation would not take the value.
    refused: Option<String>,
}

/// What a point has given, which outlives a reload.
#[derive(Debug, Clone)]
struct Past {
    said: PointValue,
    heard: Duration,
    /// `said` has not been counted as plausible or not.
    is_new: bool,
    plausible_run: u32,
    /// Why the point is not believed.
    discredit: Option<String>,
    /// The last number, and since when it has been that.
    unchanged: Option<(f64, Duration)>,
    has_changed: bool,
    usable_at: Duration,
    usable_or_held_at: Duration,
}

impl Feed {
    pub fn new(binding: &Binding, slot: Option<Slot>, now: Duration) -> Self {
        let said = match binding.source {
            InputSource::Constant(Measure { value, unit }) => {
                Ok(Value { number: value, unit: Some(unit), caveat: None })
            }
            InputSource::Point(_) => Err(Fault::new("no value yet")),
        };
        let past = Past {
            said,
            heard: now,
            is_new: false,
            plausible_run: PLAUSIBLE_RUN,
            discredit: None,
            unchanged: None,
            has_changed: false,
            usable_at: now,
            usable_or_held_at: now,
        };
        Self { binding: binding.clone(), slot, past, refused: None }
    }

    pub fn inherit(&mut self, old: &Self) {
        (self.past, self.refused) = (old.past.clone(), old.refused.clone());
    }

    pub fn take(&mut self, said: &PointValue, now: Duration) {
        let past = &mut self.past;
        (past.said, past.heard, past.is_new) = (said.clone(), now, true);
        if let Ok(Value { number, .. }) = *said
            && past.unchanged.is_none_or(|(last, _)| last != number)
        {
            past.has_changed = past.unchanged.replace((number, now)).is_some();
        }
    }

    /// Forgets a value that has grown too old, and the last derivation's opinion.
    pub fn age(&mut self, now: Duration) {
        if self.past.said.is_ok() && self.is_stale(now) {
            self.past.said = Err(Fault::new("stale: nothing new for three intervals"));
        }
        let lacks_unit =
            self.slot.is_some() && self.past.said.as_ref().is_ok_and(|value| value.unit.is_none());
        self.refused =
            lacks_unit.then(|| "the instrument names no unit; set `unit` on the point".into());
    }

    pub fn refuse(&mut self, reason: &str) {
        self.refused = Some(format!("implausible: {reason}; `peroxd read` shows the raw values"));
    }

    /// Counts a new value, once the derivation has had its say.
    pub fn settle(&mut self) {
        if !std::mem::take(&mut self.past.is_new) {
            return;
        }
        let objection = match &self.past.said {
            Ok(_) => self.refused.as_deref(),
            Err(fault) if fault.kind == FaultKind::Implausible => Some(&*fault.reason),
            Err(_) => return,
        };
        if let Some(reason) = objection {
            if std::mem::take(&mut self.past.plausible_run) < PLAUSIBLE_RUN {
                self.past.discredit = Some(format!(
                    "not believed until {PLAUSIBLE_RUN} in a row are plausible, after {reason}"
                ));
            }
        } else {
            self.past.plausible_run = (self.past.plausible_run + 1).min(PLAUSIBLE_RUN);
            self.past.discredit.take_if(|_| self.past.plausible_run == PLAUSIBLE_RUN);
        }
    }

    pub fn note_state(&mut self) {
        if self.is_usable() {
            self.past.usable_at = self.past.heard;
        }
        if self.is_usable() || self.is_held() {
            self.past.usable_or_held_at = self.past.heard;
        }
    }

    /// The number that came, believed or not. A vapour's sensor that is over range gives one too.
    pub fn claimed(&self) -> Option<Value> {
        let is_vapour = matches!(self.binding.role, Role::Input(input) if !matches!(input, Input::Temperature | Input::Pressure));
        match &self.past.said {
            Ok(value) => Some(*value),
            Err(fault) => fault.over_range.filter(|_| is_vapour),
        }
    }

    pub fn believed(&self) -> Option<Value> {
        let doubted = self.past.discredit.is_some() || self.stuck_for().is_some();
        self.past.said.as_ref().ok().copied().filter(|_| !doubted)
    }

    pub fn usable(&self) -> Result<Value, Cow<'static, str>> {
        let value = self.past.said.as_ref().map_err(|fault| fault.reason.clone())?;
        if let Some(reason) = self.refused.as_ref().or(self.past.discredit.as_ref()) {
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
        Some(Doubt { reason, reaches_back: self.is_stuck() })
    }

    /// Why it is overdue.
    pub fn complaint(&self) -> String {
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
        self.past.said.as_ref().is_err_and(|fault| fault.kind == FaultKind::Held)
    }

    /// It is watched for sticking, and has not moved since the start.
    pub fn may_be_stuck(&self) -> bool {
        !self.past.has_changed
            && self.binding.point().is_some_and(|point| point.stuck_after.is_some())
    }

    fn stuck_for(&self) -> Option<Duration> {
        let (limit, (_, since)) = (self.binding.point()?.stuck_after?, self.past.unchanged?);
        (self.past.heard >= since + limit).then_some(limit)
    }

    pub fn stale_timeout(&self) -> Option<Duration> {
        self.binding.point().map(|point| stale_timeout(point.interval))
    }

    pub fn is_stale(&self, now: Duration) -> bool {
        self.stale_timeout().is_some_and(|stale_timeout| now >= self.past.heard + stale_timeout)
    }

    pub fn is_overdue(&self, now: Duration) -> bool {
        self.stale_timeout().is_some_and(|stale_timeout| {
            now >= self.past.usable_or_held_at + stale_timeout
                || now >= self.past.usable_at + stale_timeout.max(LONGEST_HOLD)
        })
    }
}
