//! The data that a cycle tracker is given.
//!
//! A channel gives an `Observation` after each sample. From it the tracker gets an `ObservedRange`
//! for each quantity that a limit watches. A PLC's marker and its choice of recipe each come as a
//! `PlcPoll`.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::engine::trust::Trust;
use crate::model::{Extremes, Field, Measurand, Name, Stamp, Values};

/// Below this pressure, ppm cannot meet a least value. A sensor's zero offset would pass for a dose
/// there.
pub const MIN_PRESSURE_HPA: f32 = 500.0;
/// Stands for an infinity, which JSON cannot hold.
pub(super) const UNBOUNDED: f32 = 1e30;

/// The state of one channel, after a sample of any of its devices.
pub struct Observation<'a> {
    pub at: Stamp,
    pub due: Duration,
    /// This observation makes a reading. Otherwise it lies between two readings.
    pub is_reading: bool,
    /// The polls since the last observation.
    pub polls: &'a [Poll],
    /// The values as they are published.
    pub values: &'a Values,
    /// The extremes of all data that could raise an alarm, doubtful data included.
    pub worst: Extremes,
    /// An index into the place's surfaces. It is `None` if the air is coldest.
    pub coldest_surface: Option<u8>,
    pub observed_range: &'a dyn Fn(&Measurand) -> ObservedRange,
}

/// One poll of one of a channel's devices.
pub struct Poll {
    pub device: Name,
    pub due: Duration,
    /// Why the inputs from this device are not good. Extra points do not count.
    pub doubt: Option<Doubt>,
}

/// The reason why data are not good.
#[derive(Debug, Clone)]
pub struct Doubt {
    pub reason: Name,
    /// Earlier values were taken as good but may not have been, as with a stuck sensor.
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
    /// The lowest and the highest value that it may have, doubtful data included.
    pub low: Option<f32>,
    pub high: Option<f32>,
    pub trust: Trust,
    pub freshness: Freshness,
    /// The time between two polls of the quantity.
    pub interval: Duration,
    /// The doubt comes from a device's poll, which is reported as that device's gap.
    pub is_poll_in_doubt: bool,
    /// The quantity is H₂O₂ as a share of the gas, or the dose, and the pressure is below
    /// `MIN_PRESSURE_HPA`.
    pub is_in_vacuum: bool,
    /// An input is stuck, so its earlier values may have been wrong too.
    pub is_stuck: bool,
    /// The index of the surface at which the quantity was taken, if it was not in the air.
    pub surface: Option<u8>,
    pub hidden: Option<Hidden>,
}

/// Where a quantity may truly lie, although no value shows it. This breaks no limit, but a limit
/// that it could break cannot pass.
#[derive(Debug, Clone, Copy)]
pub struct Hidden {
    pub range: ValueRange,
    pub cause: HiddenBy,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum HiddenBy {
    /// The probe reports less than this many ppm as 0.
    Clipping(f32),
    /// A value came that was not published, and an export does not have it.
    Withholding,
}

impl Hidden {
    pub const WITHHELD: Self = Self {
        range: ValueRange { low: -UNBOUNDED, high: UNBOUNDED },
        cause: HiddenBy::Withholding,
    };

    /// What a clipping limit of `ppm` hides of one field. `at_limit` has the fields at that limit.
    pub fn by_clipping(field: Field, values: &Values, at_limit: &Values, ppm: f32) -> Option<Self> {
        let (shown, other) = values.get(field).zip(at_limit.get(field))?;
        let range = ValueRange { low: shown.min(other), high: shown.max(other) };
        Some(Self { range, cause: HiddenBy::Clipping(ppm) })
    }
}

/// What the latest sample did to a quantity.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub enum Freshness {
    /// The sample did not affect it.
    Unchanged,
    /// It depends on several devices, and one that does not set its pace was polled.
    Recomputed,
    /// The device that sets its pace was polled.
    Polled,
}

impl ObservedRange {
    /// Makes a doubtful range between two polls. It can break a limit, but cannot help to meet one.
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
            surface: None,
            hidden: None,
        }
    }

    pub fn is_in_vacuum(measurand: &Measurand, values: &Values) -> bool {
        (measurand.is_peroxide_share() || *measurand == Measurand::Field(Field::Dose))
            && values.get(Field::Pressure).is_some_and(|hpa| hpa < MIN_PRESSURE_HPA)
    }

    pub(super) fn is_good(&self) -> bool {
        self.trust == Trust::Good && self.low.is_some() && self.high.is_some()
    }

    /// Returns both ends as finite numbers. A missing end takes the other's value.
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
