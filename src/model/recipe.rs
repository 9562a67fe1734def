//! A recipe: the limits that a cycle must meet.
//!
//! Each cycle keeps its own copy, so a later change to the config does not affect it. The limits
//! are judged in `engine/cycle/`.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Field, Keyword, Name, format_duration, keywords};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Recipe {
    /// Absent for limits that stand in the chamber's own table.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<Name>,
    pub limits: Vec<RecipeLimit>,
    /// How much missing data a cycle may have and still pass.
    pub max_gap_s: f64,
    /// Phases whose gaps count against an allowance of their own, and not against `max_gap_s`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub max_gap_in_s: BTreeMap<Name, f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_duration_s: Option<f64>,
    /// The marker's codes that fail the cycle.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub abort: Vec<i64>,
    pub condensation: Condensation,
    #[serde(default, skip_serializing_if = "super::is_false")]
    pub require_lot: bool,
    /// The levels above which time is counted. They are recorded in the cycle's `time_above`, and
    /// not here.
    #[serde(skip)]
    pub thresholds: Vec<(Field, f32)>,
}

impl Default for Recipe {
    fn default() -> Self {
        Self {
            name: None,
            limits: Vec::new(),
            max_gap_s: 0.0,
            max_gap_in_s: BTreeMap::new(),
            max_duration_s: None,
            abort: Vec::new(),
            condensation: Condensation::Avoid,
            require_lot: false,
            thresholds: vec![
                (Field::H2o2Ppm, 100.0),
                (Field::ColdestRs, 90.0),
                (Field::ColdestRs, 100.0),
            ],
        }
    }
}

impl Recipe {
    /// Whether this recipe allows no gap that `other` does not.
    pub fn allows_no_more_gaps_than(&self, other: &Self) -> bool {
        let is_within = |(phase, own): (&Name, &f64)| other.max_gap_in_s.get(phase) >= Some(own);
        self.max_gap_s <= other.max_gap_s && self.max_gap_in_s.iter().all(is_within)
    }

    /// Whether a cycle can fail it.
    pub fn demands_anything(&self) -> bool {
        !self.limits.is_empty() || self.max_duration_s.is_some() || !self.abort.is_empty()
    }
}

keywords! {
    Condensation {
        Avoid = "avoid",
        Intended = "intended",
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RecipeLimit {
    pub name: Name,
    pub quantity: Measurand,
    pub kind: LimitKind,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub for_s: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub phase: Option<Name>,
    pub channels: Vec<Name>,
}

keywords! {
    /// What `min` and `max` are compared with.
    LimitKind {
        /// Every value.
        Throughout = "throughout",
        /// The values at all channels at once, for an unbroken time of `for_s`.
        Hold = "hold",
        AtStart = "at_start",
        AtEnd = "at_end",
        /// The integral over minutes.
        Total = "total",
        /// The difference between the highest and the lowest channel.
        Spread = "spread",
        /// The greatest value.
        Peak = "peak",
    }
}

impl LimitKind {
    /// Whether it needs values all the time, and not at one moment.
    pub fn is_continuous(self) -> bool {
        !matches!(self, Self::AtStart | Self::AtEnd)
    }
}

impl RecipeLimit {
    /// The unit of `min` and `max`, with a space before it if there is one.
    pub fn unit(&self) -> String {
        match (self.quantity.unit(), self.kind) {
            ("", _) => String::new(),
            (unit, LimitKind::Total) => format!(" {unit}·min"),
            (unit, _) => format!(" {unit}"),
        }
    }

    /// For people: "h2o2_ppm at least 400 ppm for 30min unbroken, in dwell".
    pub fn demand(&self) -> String {
        let band = match (self.min, self.max) {
            (Some(min), Some(max)) => format!("{min} to {max}"),
            (Some(min), None) => format!("at least {min}"),
            (None, max) => format!("at most {}", max.unwrap_or_default()),
        };
        let quantity = &self.quantity;
        let band = band + &self.unit();
        let length = Duration::try_from_secs_f64(self.for_s.unwrap_or(0.0)).unwrap_or_default();
        let demand = match self.kind {
            LimitKind::Throughout => format!("{quantity} {band} throughout"),
            LimitKind::Hold => {
                format!("{quantity} {band} for {} unbroken", format_duration(length))
            }
            LimitKind::AtStart => format!("{quantity} {band} at the start"),
            LimitKind::AtEnd => format!("{quantity} {band} at the end"),
            kind => format!("{kind} of {quantity} {band}"),
        };
        match &self.phase {
            Some(phase) => format!("{demand}, in {phase}"),
            None => demand,
        }
    }
}

/// What a limit watches.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(from = "String", into = "String")]
pub enum Measurand {
    Field(Field),
    /// RS where it is lowest: at the warmest of the air and the surfaces.
    WarmestRs,
    Extra(Name),
}

/// No extra point can have this name.
const WARMEST_RS: &str = "rs_pct (warmest place)";

impl Measurand {
    pub fn unit(&self) -> &'static str {
        match self {
            Self::Field(field) => field.unit(),
            Self::WarmestRs => Field::Rs.unit(),
            Self::Extra(_) => "",
        }
    }

    /// Whether this is H₂O₂ as a share of the gas. In a vacuum, a large share can be almost no
    /// H₂O₂.
    pub fn is_peroxide_share(&self) -> bool {
        use Field::*;
        matches!(self, Self::Field(H2o2Ppm | H2o2PpmMass | H2o2Mean15min | H2o2Mean8h))
    }

    pub fn is_peroxide(&self) -> bool {
        self.is_peroxide_share() || matches!(self, Self::Field(Field::H2o2Milligrams | Field::Ph))
    }
}

impl fmt::Display for Measurand {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Field(field) => field.name(),
            Self::WarmestRs => WARMEST_RS,
            Self::Extra(name) => name,
        })
    }
}

impl From<String> for Measurand {
    fn from(name: String) -> Self {
        match Field::from_name(&name) {
            Some(field) => Self::Field(field),
            None if name == WARMEST_RS => Self::WarmestRs,
            None => Self::Extra(name.into()),
        }
    }
}

impl From<Measurand> for String {
    fn from(measurand: Measurand) -> Self {
        measurand.to_string()
    }
}
