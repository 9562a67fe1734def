//! What marks a cycle, and what it must meet.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::model::{Field, keywords};

#[derive(Debug, Clone, PartialEq)]
pub struct CycleSettings {
    pub start_ppm: f32,
    pub end_ppm: f32,
    pub end_delay: Duration,
    /// A PLC's point marks the cycle instead: 0 is idle, and any other value is a phase.
    pub from_point: bool,
    pub phase_names: BTreeMap<i64, String>,
    pub thresholds: Vec<(Field, f32)>,
    pub limits: Vec<(CycleLimit, f64)>,
    /// How much missing data a cycle may have and still pass.
    pub max_gap: Duration,
}

impl Default for CycleSettings {
    fn default() -> Self {
        Self {
            start_ppm: 20.0,
            end_ppm: 10.0,
            end_delay: Duration::from_secs(30),
            from_point: false,
            phase_names: BTreeMap::new(),
            thresholds: vec![
                (Field::H2o2Ppm, 100.0),
                (Field::ColdestRs, 90.0),
                (Field::ColdestRs, 100.0),
            ],
            limits: Vec::new(),
            max_gap: Duration::ZERO,
        }
    }
}

keywords! {
    CycleLimit {
        MinDose = "min_dose_ppm_min",
        MaxDose = "max_dose_ppm_min",
        MinPeakPpm = "min_peak_ppm",
        MaxPeakPpm = "max_peak_ppm",
        MinPeakRs = "min_peak_rs_pct",
        MaxPeakRs = "max_peak_rs_pct",
        MinDewMargin = "min_dew_margin_k",
    }
}
