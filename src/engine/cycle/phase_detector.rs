//! Detects injection, dwell and aeration from the ppm, in a chamber that has no marker.
//!
//! - Injection lasts while the ppm keeps rising in steps of 3 %.
//! - Dwell is detected once no such step has come for a quarter of the injection's length. It is
//!   dated back to the last step.
//! - Aeration is detected once the ppm is below 70 % of its peak. It is dated back to the last
//!   reading at 90 % or more.
//! - A rise from the trough by 25 % of the peak is another injection.
//!
//! Every test is relative to the cycle's own peak and pace, so no setting depends on the chamber.

use serde::{Deserialize, Serialize};

use crate::model::{WallTime, keywords};

/// A rise by this factor is progress. Injection ends when progress stops.
const PROGRESS: f32 = 1.03;
/// The plateau is the time at or above this share of the peak.
const PLATEAU: f32 = 0.9;
/// Below this share of the peak, the fall is aeration and not a wobble.
const FALLEN: f32 = 0.7;
/// A rise from the trough by this share of the peak is another pulse.
const NEW_PULSE: f32 = 0.25;

keywords! {
    DetectedPhase {
        Injection = "injection",
        Dwell = "dwell",
        Aeration = "aeration",
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct PhaseDetector {
    #[serde(rename = "shape")]
    pub phase: DetectedPhase,
    /// When the latest injection began, in seconds since the start of the cycle.
    began: f64,
    peak: f32,
    /// The ppm at the last progress. In aeration, it is the lowest ppm so far.
    #[serde(rename = "mark")]
    level: f32,
    /// When `level` was seen, in seconds since the start of the cycle and in wall time.
    #[serde(rename = "marked")]
    level_at: (f64, WallTime),
    /// The last reading that was on the plateau.
    on_plateau: WallTime,
}

impl PhaseDetector {
    /// Starts an injection, `elapsed` seconds into the cycle.
    pub fn new(ppm: f32, elapsed: f64, time: WallTime) -> Self {
        Self {
            phase: DetectedPhase::Injection,
            began: elapsed,
            peak: ppm,
            level: ppm,
            level_at: (elapsed, time),
            on_plateau: time,
        }
    }

    /// Returns the phases that would be dated back to this reading, if they were detected later.
    pub fn beginning_now(
        &self,
        elapsed: f64,
        time: WallTime,
    ) -> impl Iterator<Item = DetectedPhase> + use<> {
        let (level_elapsed, _) = self.level_at;
        let is_new_level = level_elapsed == elapsed;
        let is_aerating = self.phase == DetectedPhase::Aeration;
        [
            (DetectedPhase::Injection, is_aerating && is_new_level),
            (DetectedPhase::Dwell, self.phase == DetectedPhase::Injection && is_new_level),
            (DetectedPhase::Aeration, !is_aerating && self.on_plateau == time),
        ]
        .into_iter()
        .filter_map(|(phase, may_begin)| may_begin.then_some(phase))
    }

    /// Takes a reading. Returns a new phase and its start, which lies in the past. A dwell is
    /// detected only after more than `min_wait` seconds without progress.
    pub fn observe(
        &mut self,
        ppm: f32,
        elapsed: f64,
        time: WallTime,
        min_wait: f64,
    ) -> Option<(DetectedPhase, WallTime)> {
        if self.phase == DetectedPhase::Aeration {
            if ppm <= self.level {
                self.level = ppm;
                self.level_at = (elapsed, time);
            } else if ppm > self.level + NEW_PULSE * self.peak {
                let (began, start) = self.level_at;
                *self = Self { began, ..Self::new(ppm, elapsed, time) };
                return Some((DetectedPhase::Injection, start));
            }
            return None;
        }
        self.peak = self.peak.max(ppm);
        if ppm >= PLATEAU * self.peak {
            self.on_plateau = time;
        }
        if ppm < FALLEN * self.peak {
            self.phase = DetectedPhase::Aeration;
            self.level = ppm;
            self.level_at = (elapsed, time);
            return Some((DetectedPhase::Aeration, self.on_plateau));
        }
        if self.phase == DetectedPhase::Injection {
            let (level_elapsed, level_time) = self.level_at;
            let wait = ((level_elapsed - self.began) / 4.0).max(min_wait);
            if ppm >= self.level * PROGRESS {
                self.level = ppm;
                self.level_at = (elapsed, time);
            } else if elapsed - level_elapsed > wait && self.on_plateau == time {
                self.phase = DetectedPhase::Dwell;
                return Some((DetectedPhase::Dwell, level_time));
            }
        }
        None
    }
}
