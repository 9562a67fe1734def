//! What a tracker is told, and the time line that it keeps it on.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::engine::trust::Trust;
use crate::model::{Extremes, Field, Measurand, Name, Stamp, Values};

/// Below this, a share of the gas earns nothing: a sensor's zero offset would pass for a dose.
pub const MIN_PRESSURE_HPA: f32 = 500.0;
/// Stands for an infinity, which JSON cannot hold.
pub(super) const UNBOUNDED: f32 = 1e30;

/// One channel, after a sample of any of its devices.
pub struct Observation<'a> {
    pub at: Stamp,
    pub due: Duration,
    /// Otherwise it lies between two readings.
    pub is_reading: bool,
    /// Those since the last observation.
    pub polls: &'a [Poll],
    /// As they are published.
    pub values: &'a Values,
    /// Of all that could raise an alarm.
    pub worst: Extremes,
    pub observed_range: &'a dyn Fn(&Measurand) -> ObservedRange,
}

pub struct Poll {
    pub device: Name,
    pub due: Duration,
    /// Why what the fields need of it is less than good.
    pub doubt: Option<Doubt>,
}

#[derive(Debug, Clone)]
pub struct Doubt {
    pub reason: Name,
    /// Values before it were taken for good, and may not have been.
    pub is_retroactive: bool,
}

impl Doubt {
    pub fn new(reason: impl Into<Name>) -> Self {
        Self { reason: reason.into(), is_retroactive: false }
    }
}

/// One poll of a PLC's marker, or of its choice of recipe.
pub struct PlcPoll {
    pub at: Stamp,
    pub due: Duration,
    pub interval: Duration,
    pub code: Option<i64>,
    pub doubt: Option<Doubt>,
}

/// What is known of one quantity at one channel.
#[derive(Debug, Clone, Copy)]
pub struct ObservedRange {
    /// The least and the most that an alarm would take it for.
    pub low: Option<f32>,
    pub high: Option<f32>,
    pub trust: Trust,
    pub freshness: Freshness,
    /// Between two of its polls.
    pub interval: Duration,
    /// It is in doubt because a poll is, which tells of that by itself.
    pub is_poll_in_doubt: bool,
    /// A share of a gas that is below [`MIN_PRESSURE_HPA`].
    pub is_in_vacuum: bool,
    /// Its earlier values were taken for good, and may not have been.
    pub is_stuck: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub enum Freshness {
    /// The sample had no bearing on it.
    Unchanged,
    /// It follows from several devices, and one of the others has spoken.
    Recomputed,
    Polled,
}

impl ObservedRange {
    /// Doubtful, and between two polls: it can break a limit and no more.
    pub fn doubtful(low: Option<f32>, high: Option<f32>, interval: Duration) -> Self {
        let trust = Trust::Doubtful;
        let freshness = Freshness::Recomputed;
        Self {
            low,
            high,
            trust,
            freshness,
            interval,
            is_poll_in_doubt: true,
            is_in_vacuum: false,
            is_stuck: false,
        }
    }

    pub fn is_in_vacuum(measurand: &Measurand, values: &Values) -> bool {
        (measurand.is_peroxide_share() || *measurand == Measurand::Field(Field::Dose))
            && values.get(Field::Pressure).is_some_and(|hpa| hpa < MIN_PRESSURE_HPA)
    }

    pub(super) fn is_good(&self) -> bool {
        self.trust == Trust::Good && self.low.is_some() && self.high.is_some()
    }

    /// Both ends, if it has either.
    pub(super) fn range(&self) -> Option<ValueRange> {
        let bounded = |value: f32| value.clamp(-UNBOUNDED, UNBOUNDED);
        let low = self.low.or(self.high)?;
        let high = self.high.or(self.low)?;
        Some(ValueRange { low: bounded(low), high: bounded(high) })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct ValueRange {
    pub low: f32,
    pub high: f32,
}
