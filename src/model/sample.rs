//! A sample: the result of one poll of one device, which a bus passes to the engine.
//!
//! Each of the device's points has either a value or a fault. A value may carry a caveat, which
//! makes it usable but not good.

use std::borrow::Cow;
use std::time::Duration;

use super::{Name, ProbeAnswers, Stamp};
use crate::core::unit::Unit;

/// What a bus sends to the engine.
#[derive(Debug, Clone, PartialEq)]
pub enum BusMessage {
    Sample(Sample),
    /// A probe's answers about itself have changed.
    Answers(Stamp, Box<ProbeAnswers>),
}

/// One poll. A device that did not answer still gives a sample, with a fault for each point.
#[derive(Debug, Clone, PartialEq)]
pub struct Sample {
    pub device: Name,
    pub at: Stamp,
    /// When the poll was due, in monotonic time. Unlike `at`, it has no jitter.
    pub due: Duration,
    /// In the order of the device's points.
    pub points: Vec<PointValue>,
    /// The probe is new or has been away, and has yet to be asked about itself. Its earlier
    /// answers no longer count.
    pub is_unidentified: bool,
}

pub type PointValue = Result<Value, Fault>;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Value {
    pub number: f64,
    pub unit: Option<Unit>,
    pub caveat: Option<Caveat>,
}

/// Why a usable value is less than good. Of several, a reading names the last in this list.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Caveat {
    DeviceWarning,
    /// The site has asked for a check of the probe, and its answer is "cannot tell".
    ProbeUnverified,
    ProbeDrift,
    ProbePressure,
    GivenTemperature,
    CalibrationExpired,
    /// The point's correction belongs to another probe, so the value is as it was read.
    CorrectionMismatch,
    /// Another master is on the line, although it has not been heard to ask this unit.
    SecondMaster,
}

impl Caveat {
    /// Those that the checks on a probe give.
    pub const OF_PROBES: [Self; 6] = [
        Self::ProbeUnverified,
        Self::ProbeDrift,
        Self::ProbePressure,
        Self::GivenTemperature,
        Self::CalibrationExpired,
        Self::CorrectionMismatch,
    ];

    pub fn reason(self) -> &'static str {
        match self {
            Self::DeviceWarning => "the device reports a warning",
            Self::ProbeUnverified => "the probe cannot be verified",
            Self::ProbeDrift => "the probe's own RS has drifted from ours",
            Self::ProbePressure => "the probe assumes another pressure than the channel has",
            Self::GivenTemperature => "the probe uses a given temperature",
            Self::CalibrationExpired => "calibration expired",
            Self::CorrectionMismatch => "its correction belongs to another probe",
            Self::SecondMaster => "a second master is asking on this line",
        }
    }

    /// Whether the probe is unfit to measure. That may be found only some time after it began.
    pub fn is_retroactive(self) -> bool {
        matches!(self, Self::GivenTemperature | Self::CalibrationExpired | Self::CorrectionMismatch)
    }
}

/// Why there is no value to publish.
#[derive(Debug, Clone, PartialEq)]
pub struct Fault {
    pub reason: Cow<'static, str>,
    pub kind: FaultKind,
    /// The value of a sensor that is above its range, as a wet one is. It may raise an alarm.
    pub over_range: Option<Value>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum FaultKind {
    Missing,
    /// The probe has frozen the value on purpose, as in a purge, and will release it by itself.
    Held,
    /// A number came that cannot be right, which casts doubt on those around it.
    Implausible,
}

impl Fault {
    pub fn new(reason: impl Into<Cow<'static, str>>) -> Self {
        Self::of(FaultKind::Missing, reason)
    }

    pub fn of(kind: FaultKind, reason: impl Into<Cow<'static, str>>) -> Self {
        Self { reason: reason.into(), kind, over_range: None }
    }
}
