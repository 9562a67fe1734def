//! The record of one exposure.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{AlarmState, Field, Name, ProbeInfo, Severity, WallTime, keywords};

#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
pub struct Cycle {
    pub id: u64,
    pub channel: Name,
    pub label: String,
    pub start: WallTime,
    /// Absent while the cycle runs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub end: Option<WallTime>,
    pub duration_s: f64,
    pub dose_ppm_min: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub peak_ppm: Option<f32>,
    /// At the coldest place.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub peak_rs_pct: Option<f32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_dew_margin_k: Option<f32>,
    pub time_above: Vec<TimeAbove>,
    pub phases: Vec<Phase>,
    pub alarms: Vec<CycleAlarm>,
    /// Alarms that were already shelved or out of service at the start, and so alerted nobody.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub put_aside: BTreeMap<Name, AlarmState>,
    pub gaps: Vec<Gap>,
    /// All gaps together, even those beyond the list's bound.
    pub gap_s: f64,
    /// Phases, alarms and gaps beyond the lists' bound. The events hold every phase and alarm.
    pub unlisted: u32,
    pub checks: Vec<LimitCheck>,
    /// Absent without acceptance limits.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub verdict: Option<Verdict>,
    /// By device.
    pub probes: BTreeMap<Name, ProbeInfo>,
    /// Every config in force during the cycle.
    pub config_hashes: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TimeAbove {
    pub quantity: Field,
    pub threshold: f32,
    pub seconds: f64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Phase {
    pub name: String,
    pub start: WallTime,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct CycleAlarm {
    pub time: WallTime,
    pub rule: Name,
    pub severity: Severity,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Gap {
    pub start: WallTime,
    pub seconds: f64,
    pub reason: String,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct LimitCheck {
    /// The config key.
    pub name: String,
    pub limit: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<f64>,
    pub verdict: Verdict,
}

keywords! {
    /// The worst of a cycle's checks is its verdict.
    Verdict {
        Pass = "pass",
        Incomplete = "incomplete",
        Fail = "fail",
    }
}
