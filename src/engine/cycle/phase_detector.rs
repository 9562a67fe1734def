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
    Shape {
        Injection = "injection",
        Dwell = "dwell",
        Aeration = "aeration",
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct PhaseFinder {
    pub shape: Shape,
    began: f64,
    peak: f32,
    /// The level at the last progress; in aeration, the trough.
    mark: f32,
    marked: (f64, WallTime),
    on_plateau: WallTime,
}

impl PhaseFinder {
    /// Starts an injection, `elapsed` seconds into the cycle.
    pub fn new(ppm: f32, elapsed: f64, time: WallTime) -> Self {
        Self {
            shape: Shape::Injection,
            began: elapsed,
            peak: ppm,
            mark: ppm,
            marked: (elapsed, time),
            on_plateau: time,
        }
    }

    /// The phases that, if they come, will have begun with the reading `elapsed` seconds in.
    pub fn beginning_now(
        &self,
        elapsed: f64,
        time: WallTime,
    ) -> impl Iterator<Item = Shape> + use<> {
        let (is_marked, is_aerating) = (self.marked.0 == elapsed, self.shape == Shape::Aeration);
        [
            (Shape::Injection, is_aerating && is_marked),
            (Shape::Dwell, self.shape == Shape::Injection && is_marked),
            (Shape::Aeration, !is_aerating && self.on_plateau == time),
        ]
        .into_iter()
        .filter_map(|(shape, may_begin)| may_begin.then_some(shape))
    }

    /// A new phase and its start, which lies in the past: a change shows only once it has lasted.
    pub fn observe(
        &mut self,
        ppm: f32,
        elapsed: f64,
        time: WallTime,
        least_wait: f64,
    ) -> Option<(Shape, WallTime)> {
        if self.shape == Shape::Aeration {
            if ppm <= self.mark {
                (self.mark, self.marked) = (ppm, (elapsed, time));
            } else if ppm > self.mark + NEW_PULSE * self.peak {
                let (began, start) = self.marked;
                *self = Self { began, ..Self::new(ppm, elapsed, time) };
                return Some((Shape::Injection, start));
            }
            return None;
        }
        self.peak = self.peak.max(ppm);
        if ppm >= PLATEAU * self.peak {
            self.on_plateau = time;
        }
        if ppm < FALLEN * self.peak {
            (self.shape, self.mark, self.marked) = (Shape::Aeration, ppm, (elapsed, time));
            return Some((Shape::Aeration, self.on_plateau));
        }
        if self.shape == Shape::Injection {
            let wait = ((self.marked.0 - self.began) / 4.0).max(least_wait);
            if ppm >= self.mark * PROGRESS {
                (self.mark, self.marked) = (ppm, (elapsed, time));
            } else if elapsed - self.marked.0 > wait && self.on_plateau == time {
                self.shape = Shape::Dwell;
                return Some((Shape::Dwell, self.marked.1));
            }
        }
        None
    }
}
