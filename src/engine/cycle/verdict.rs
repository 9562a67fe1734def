//! Holds a finished cycle against its limits.

use super::{CycleLimit, Extremes};
use crate::model::{Cycle, LimitCheck, Verdict};

/// `complete` is whether its gaps are within what is allowed.
pub fn give(cycle: &mut Cycle, worst: Extremes, limits: &[(CycleLimit, f64)], complete: bool) {
    cycle.checks =
        limits.iter().map(|&(kind, limit)| check(cycle, worst, kind, limit, complete)).collect();
    cycle.verdict = cycle.checks.iter().map(|check| check.verdict).max();
}

/// A gap can hide more of anything. So an excess that was seen fails even with gaps, while a
/// shortfall with gaps is only incomplete.
fn check(
    cycle: &Cycle,
    worst: Extremes,
    kind: CycleLimit,
    limit: f64,
    complete: bool,
) -> LimitCheck {
    use CycleLimit::*;
    let value = match kind {
        MinDose | MaxDose => Some(cycle.dose_ppm_min),
        MinPeakPpm => cycle.peak_ppm.map(f64::from),
        MinPeakRs => cycle.peak_rs_pct.map(f64::from),
        MaxPeakPpm => worst.ppm.map(f64::from),
        MaxPeakRs => worst.rs_pct.map(f64::from),
        MinDewMargin => worst.dew_margin_k.map(f64::from),
    };
    let broken = value.map(|value| {
        if matches!(kind, MaxDose | MaxPeakPpm | MaxPeakRs) { value > limit } else { value < limit }
    });
    let verdict = match (broken, complete) {
        (Some(true), true) => Verdict::Fail,
        (Some(true), false) if !matches!(kind, MinDose | MinPeakPpm | MinPeakRs) => Verdict::Fail,
        (Some(false), true) => Verdict::Pass,
        _ => Verdict::Incomplete,
    };
    LimitCheck { name: kind.to_string(), limit, value, verdict }
}
