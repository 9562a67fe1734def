//! The totals of a cycle under way.
//!
//! Durations and the dose use monotonic time. Only the gap across a restart is taken from the wall.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::CycleSettings;
use super::phase::PhaseFinder;
use crate::engine::saved::Kept;
use crate::engine::trust::Worse::{Higher, Lower};
use crate::engine::{Context, Effects};
use crate::model::{
    Cycle, CycleAlarm, EventKind, Field, Gap, Name, Phase, Stamp, Values, WallTime,
};

/// The most phases, alarms or gaps that one cycle lists.
const LONGEST_LIST: usize = 100;

/// Seconds into the cycle, and the wall time.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
struct Moment(f64, WallTime);

/// The greatest ppm and RS, and the least dew margin.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Extremes {
    pub ppm: Option<f32>,
    pub rs_pct: Option<f32>,
    pub dew_margin_k: Option<f32>,
}

/// A cycle under way. All of it outlives a restart.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Running {
    pub cycle: Cycle,
    /// Of all that could raise an alarm, doubtful data included. It can break a limit, but meet none.
    #[serde(default)]
    pub worst: Extremes,
    finder: PhaseFinder,
    plc_phase: Option<i64>,
    /// The last reading.
    pub seen: WallTime,
    /// The last that was whole.
    whole: Moment,
    /// The start was not seen, or the clock cannot say how long a restart took.
    unknown_gap: bool,
    boot_id: String,
}

impl Kept for Running {
    const PREFIX: &'static str = "cycle/";
}

impl Running {
    pub fn new(cycle: Cycle, ppm: f32, boot_id: &str) -> Self {
        Self {
            finder: PhaseFinder::new(ppm, 0.0, cycle.start),
            worst: Extremes::default(),
            plc_phase: None,
            seen: cycle.start,
            whole: Moment(0.0, cycle.start),
            unknown_gap: false,
            boot_id: boot_id.into(),
            cycle,
        }
    }

    pub fn advance(&mut self, to: Stamp, step: Duration) {
        self.seen = to.wall;
        self.cycle.duration_s += step.as_secs_f64();
    }

    /// The first reading after a restart.
    pub fn resume(&mut self, at: Stamp, boot_id: &str) {
        // Without a battery, a gateway's clock resumes from wherever it last was.
        let rebooted = std::mem::replace(&mut self.boot_id, boot_id.into()) != boot_id;
        let unmeasured = rebooted || at.suspect || at.wall <= self.seen;
        self.advance(at, at.wall.since(self.seen));
        let (start, seconds) = self.since_whole(at.wall);
        if unmeasured {
            let reason = "the gateway was restarted, and its clock cannot be trusted for how long";
            self.add_unknown_gap(start, seconds, reason);
        } else {
            self.add_gap(start, seconds, "peroxd was restarted");
        }
    }

    /// The time since the last whole reading is a gap, if it is long enough.
    pub fn close_gap(&mut self, now: WallTime, patience: Duration) {
        let (start, seconds) = self.since_whole(now);
        if seconds >= patience.as_secs_f64() {
            self.add_gap(start, seconds, "an input was missing");
        }
    }

    /// When the last whole reading was, and how many seconds ago. From here on it is `now`.
    fn since_whole(&mut self, now: WallTime) -> (WallTime, f64) {
        let elapsed = self.cycle.duration_s;
        let Moment(then, time) = std::mem::replace(&mut self.whole, Moment(elapsed, now));
        (time, elapsed - then)
    }

    pub fn is_complete(&self, max_gap: Duration) -> bool {
        !self.unknown_gap && self.cycle.gap_s <= max_gap.as_secs_f64()
    }

    /// The dose, and the time above each threshold, between two readings.
    pub fn add_exposure(&mut self, earlier: &Values, later: &Values, step: Duration) {
        let seconds = step.as_secs_f64();
        let ends = |field| Some((f64::from(earlier.get(field)?), f64::from(later.get(field)?)));
        let Some((from, to)) = ends(Field::H2o2Ppm) else { return };
        self.cycle.dose_ppm_min += (from.max(0.0) + to.max(0.0)) / 2.0 * seconds / 60.0;
        for above in &mut self.cycle.time_above {
            let share = ends(above.quantity).map(|ends| share_above(ends, above.threshold.into()));
            above.seconds += seconds * share.unwrap_or(0.0);
        }
    }

    pub fn note_extremes(&mut self, values: &Values, now: Extremes) {
        let (cycle, worst) = (&mut self.cycle, &mut self.worst);
        cycle.peak_ppm = Higher.worst([cycle.peak_ppm, values.get(Field::H2o2Ppm)]);
        cycle.peak_rs_pct = Higher.worst([cycle.peak_rs_pct, values.get(Field::ColdestRs)]);
        cycle.min_dew_margin_k =
            Lower.worst([cycle.min_dew_margin_k, values.get(Field::DewMargin)]);
        worst.ppm = Higher.worst([worst.ppm, cycle.peak_ppm, now.ppm]);
        worst.rs_pct = Higher.worst([worst.rs_pct, cycle.peak_rs_pct, now.rs_pct]);
        worst.dew_margin_k =
            Lower.worst([worst.dew_margin_k, cycle.min_dew_margin_k, now.dew_margin_k]);
    }

    /// The config and the probes in use.
    pub fn note_equipment(&mut self, devices: &[Name], context: &Context) {
        let cycle = &mut self.cycle;
        if cycle.config_hashes.last() != Some(&context.config_hash)
            && cycle.config_hashes.len() < LONGEST_LIST
        {
            cycle.config_hashes.push(context.config_hash.clone());
        }
        for device in devices {
            let Some(probe) = context.probes.get(device) else { continue };
            let first = cycle.probes.get(device);
            let swapped = first.is_some_and(|first| first.serial_number != probe.serial_number);
            let key =
                if swapped { format!("{device} (replacement)").into() } else { device.clone() };
            cycle.probes.entry(key).or_insert_with(|| probe.clone());
        }
    }

    /// The phase that a PLC's code starts, if it is a new one.
    pub fn marked_phase(
        &mut self,
        code: f64,
        settings: &CycleSettings,
        now: WallTime,
    ) -> Option<Phase> {
        let code = code.round() as i64;
        if code == 0 || self.plc_phase.replace(code) == Some(code) {
            return None;
        }
        let name = settings.phase_names.get(&code).cloned();
        Some(Phase { name: name.unwrap_or_else(|| format!("phase {code}")), start: now })
    }

    /// The phase that the shape of the ppm now shows, if it is a new one.
    pub fn found_phase(&mut self, ppm: f32, now: WallTime, patience: Duration) -> Option<Phase> {
        let wait = 2.0 * patience.as_secs_f64();
        let (shape, start) = self.finder.observe(ppm, self.cycle.duration_s, now, wait)?;
        Some(Phase { name: shape.to_string(), start })
    }

    pub fn add_phase(&mut self, phase: Phase, at: Stamp, effects: &mut Effects) {
        let (id, channel) = (self.cycle.id, self.cycle.channel.clone());
        effects.event(
            at,
            EventKind::CyclePhase { id, channel, phase: phase.name.clone(), start: phase.start },
        );
        list(&mut self.cycle.phases, phase, &mut self.cycle.unlisted);
    }

    pub fn add_alarm(&mut self, alarm: CycleAlarm) {
        list(&mut self.cycle.alarms, alarm, &mut self.cycle.unlisted);
    }

    /// A gap that may be longer than `seconds`.
    pub fn add_unknown_gap(&mut self, start: WallTime, seconds: f64, reason: &str) {
        self.unknown_gap = true;
        self.add_gap(start, seconds, reason);
    }

    fn add_gap(&mut self, start: WallTime, seconds: f64, reason: &str) {
        self.cycle.gap_s += seconds;
        list(
            &mut self.cycle.gaps,
            Gap { start, seconds, reason: reason.into() },
            &mut self.cycle.unlisted,
        );
    }
}

fn list<T>(items: &mut Vec<T>, item: T, unlisted: &mut u32) {
    if items.len() < LONGEST_LIST {
        items.push(item);
    } else {
        *unlisted += 1;
    }
}

/// The share of a straight line that lies at or above `threshold`.
fn share_above((from, to): (f64, f64), threshold: f64) -> f64 {
    let (low, high) = (from.min(to), from.max(to));
    if low >= threshold {
        1.0
    } else if high <= threshold {
        0.0
    } else {
        (high - threshold) / (high - low)
    }
}
