//! Injection, dwell and aeration, told from the shape of the ppm alone.
//!
//! Every test is relative to the cycle's own peak and pace, so no setting depends on the chamber.

use serde::{Deserialize, Serialize};

use crate::model::{WallTime, keywords};

/// A rise of this share is progress; injection ends when progress stops.
const PROGRESS: f32 = 1.03;
/// The plateau is what stays within this share of its peak.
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
    began: f64,
    peak: f32,
    /// The level at the last progress; in aeration, the trough.
    #[serde(rename = "mark")]
    level: f32,
    #[serde(rename = "marked")]
    level_at: (f64, WallTime),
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

    /// The phases that, if they come, will have begun with the reading `elapsed` seconds in.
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

    /// A new phase and its start, which lies in the past: a change shows only once it has lasted.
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
