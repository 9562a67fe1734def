//! Alarm rules, including the built-in ones, and the comparison of one value with a rule's limit.
//!
//! Take a rule for 90 or above, with a deadband of 2. A value of 90 raises the alarm, and 88
//! changes nothing. A value of 87.9 clears the alarm, but only if it comes from good data. The
//! delays are applied in `state.rs`.

use std::time::Duration;

use crate::engine::trust::{RatedValue, Trust, Worse};
use crate::model::{Condition, Field, GatewayFault, Keyword, Name, Severity, keywords};

/// Whether this is one of the built-in rules that are suppressed while a recipe intends
/// condensation.
pub fn is_about_saturation(rule: &str) -> bool {
    matches!(rule, "saturation" | "near_saturation" | "saturation_forecast")
}

#[derive(Debug, Clone, PartialEq)]
pub struct Rule {
    pub name: Name,
    pub quantity: Quantity,
    /// `None` for a condition that is only true or false, such as an input fault.
    pub limit: Option<Limit>,
    pub deadband: f32,
    pub on_delay: Duration,
    pub off_delay: Duration,
    pub severity: Severity,
    pub latch: bool,
    /// Judge the value moved towards the limit by `rs_uncertainty_pct`.
    pub add_uncertainty: bool,
    pub suppressed_by: Option<Name>,
    /// Judge the higher of our RS and the probe's own.
    pub uses_probe_rs: bool,
    /// An alarm whose cause returns within this time is slower to clear. If the cause was gone for
    /// 20 s, it must next be gone for 40 s. The wait is never longer than this window.
    pub chatter_window: Duration,
    /// The site's own advice. It replaces that of a built-in rule.
    pub advice: Option<Name>,
    /// The config has a table for this rule. For a check on a probe, the site has thus asked for it.
    pub is_configured: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Quantity {
    Field(Field),
    Extra(Name),
    /// How far the probe's own RS is from ours.
    ProbeDrift,
    /// How far the pressure that the probe assumes is from the channel's, in percent.
    ProbePressure,
    Vitality,
    InputFault,
    Probe(ProbeFault),
    /// The chamber's running cycle has lost a limit.
    CycleCannotPass,
    /// Its recipe requires a lot, and it has none.
    LotMissing,
    Gateway(GatewayFault),
}

keywords! {
    /// What the checks on a channel's probes can find, each with the name of its built-in rule.
    ProbeFault {
        CalibrationExpired = "calibration_expired",
        CalibrationDue = "calibration_due",
        /// A check that the site has asked for cannot be made.
        Unverified = "probe_unverified",
        CorrectionMismatch = "correction_mismatch",
        /// A setting inside the probe falsifies a value, or hides an alarm.
        Settings = "probe_settings",
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Limit {
    /// At or above.
    Above(f32),
    /// At or below.
    Below(f32),
}

impl Limit {
    pub fn value(self) -> f32 {
        let (Self::Above(value) | Self::Below(value)) = self;
        value
    }
}

/// How a value compares with a rule's limit.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub enum Comparison {
    Beyond,
    /// The value neither raises nor clears the alarm.
    InDeadband,
    Clear,
    /// There is no value, or it is not good enough to clear the alarm.
    #[default]
    Unknown,
}

/// What the latest data say about one rule.
#[derive(Debug, Clone, PartialEq, Default)]
pub struct Evidence {
    pub comparison: Comparison,
    pub value: Option<f32>,
    pub message: Option<String>,
    /// The surface at which the value was taken, if it was not the air.
    pub place: Option<Name>,
}

impl From<&Condition> for Evidence {
    fn from(condition: &Condition) -> Self {
        let (comparison, message) = match condition {
            Condition::Unknown => (Comparison::Unknown, None),
            Condition::Absent => (Comparison::Clear, None),
            Condition::Present(message) => (Comparison::Beyond, Some(message.clone())),
        };
        Self { comparison, value: None, message, place: None }
    }
}

impl Rule {
    pub fn new(name: &str, quantity: Quantity, limit: Option<Limit>, severity: Severity) -> Self {
        Self {
            name: name.into(),
            quantity,
            limit,
            deadband: 0.0,
            on_delay: Duration::ZERO,
            off_delay: Duration::ZERO,
            severity,
            latch: false,
            add_uncertainty: false,
            suppressed_by: None,
            uses_probe_rs: false,
            chatter_window: Duration::ZERO,
            advice: None,
            is_configured: false,
        }
    }

    /// The rules that exist without being configured. `probe_drift` has no limit, and so is off,
    /// until a config gives it one.
    pub fn built_in() -> Vec<Self> {
        let saturation = Quantity::Field(Field::ColdestRs);
        let seconds = Duration::from_secs;
        let lesser = Some(Name::from("saturation"));
        let of_probe = |fault: ProbeFault, severity| {
            Self::new(fault.name(), Quantity::Probe(fault), None, severity)
        };
        vec![
            Self {
                deadband: 2.0,
                uses_probe_rs: true,
                ..Self::new(
                    "saturation",
                    saturation.clone(),
                    Some(Limit::Above(100.0)),
                    Severity::Critical,
                )
            },
            Self {
                deadband: 2.0,
                uses_probe_rs: true,
                suppressed_by: lesser.clone(),
                ..Self::new(
                    "near_saturation",
                    saturation,
                    Some(Limit::Above(90.0)),
                    Severity::Warning,
                )
            },
            Self {
                deadband: 30.0,
                off_delay: seconds(5),
                suppressed_by: lesser,
                ..Self::new(
                    "saturation_forecast",
                    Quantity::Field(Field::TimeToSaturation),
                    Some(Limit::Below(120.0)),
                    Severity::Info,
                )
            },
            Self {
                chatter_window: seconds(30),
                ..Self::new("input_fault", Quantity::InputFault, None, Severity::Warning)
            },
            Self {
                deadband: 2.0,
                ..Self::new(
                    "low_vitality",
                    Quantity::Vitality,
                    Some(Limit::Below(40.0)),
                    Severity::Warning,
                )
            },
            of_probe(ProbeFault::CalibrationExpired, Severity::Warning),
            Self {
                on_delay: seconds(60),
                ..Self::new("probe_drift", Quantity::ProbeDrift, None, Severity::Warning)
            },
            // The weather moves a barometer by about 3 %.
            Self {
                deadband: 0.5,
                ..Self::new(
                    "probe_pressure",
                    Quantity::ProbePressure,
                    Some(Limit::Above(3.0)),
                    Severity::Warning,
                )
            },
            Self::new("cycle_cannot_pass", Quantity::CycleCannotPass, None, Severity::Warning),
            // A warning would take the PLC's permissive away from a probe that is still sound.
            of_probe(ProbeFault::CalibrationDue, Severity::Info),
            // A reply that was lost is asked for again within this time.
            Self { on_delay: seconds(3), ..of_probe(ProbeFault::Unverified, Severity::Warning) },
            of_probe(ProbeFault::CorrectionMismatch, Severity::Warning),
            of_probe(ProbeFault::Settings, Severity::Warning),
            Self::new("lot_missing", Quantity::LotMissing, None, Severity::Warning),
        ]
    }

    pub fn for_gateway(fault: GatewayFault) -> Self {
        use GatewayFault::{InfluxRejected, StoreDamaged, StoreFault, StoreFull};
        let severity = if matches!(fault, StoreFault | StoreFull | StoreDamaged) {
            Severity::Critical
        } else {
            Severity::Warning
        };
        // A loss is over in a moment, but someone must still see that it happened.
        let latch = matches!(fault, StoreFull | StoreDamaged | InfluxRejected);
        // Only a person can end this one, so it cannot chatter.
        let is_steady = fault == GatewayFault::ConfigUnexplained;
        let off_delay = Duration::from_secs(if is_steady { 0 } else { 10 });
        let chatter_window = Duration::from_secs(if is_steady { 0 } else { 900 });
        Self {
            latch,
            off_delay,
            chatter_window,
            ..Self::new(fault.name(), Quantity::Gateway(fault), None, severity)
        }
    }

    /// Whether this compares what a probe says with the channel's own values. While it has its cause,
    /// the probe's H₂O₂ is in doubt.
    pub fn is_comparison(&self) -> bool {
        matches!(self.quantity, Quantity::ProbePressure | Quantity::ProbeDrift)
    }

    pub fn worse(&self) -> Worse {
        if matches!(self.limit, Some(Limit::Below(_))) { Worse::Lower } else { Worse::Higher }
    }

    /// Compares a value with the limit.
    pub fn evaluate(&self, figure: Option<RatedValue>, uncertainty: Option<f32>) -> Evidence {
        let (Some(RatedValue { value, trust }), Some(limit)) = (figure, self.limit) else {
            return Evidence::default();
        };
        let margin = uncertainty.filter(|_| self.add_uncertainty);
        let may_clear = trust == Trust::Good && (margin.is_some() || !self.add_uncertainty);
        let (value, excess) = match (limit, margin.unwrap_or(0.0)) {
            (Limit::Above(limit), margin) => (value + margin, value + margin - limit),
            (Limit::Below(limit), margin) => (value - margin, limit - (value - margin)),
        };
        let comparison = if excess >= 0.0 {
            Comparison::Beyond
        } else if excess >= -self.deadband {
            Comparison::InDeadband
        } else if may_clear {
            Comparison::Clear
        } else {
            Comparison::Unknown
        };
        Evidence { comparison, value: value.is_finite().then_some(value), ..Evidence::default() }
    }
}
