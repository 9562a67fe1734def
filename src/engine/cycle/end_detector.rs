//! Detects the end of a cycle from the ppm, in a chamber that has no marker.
//!
//! A cycle ends once all places have been at or below `end_ppm` for `end_delay`.
//!
//! A probe whose zero lies above `end_ppm` would never end its cycle. So after `end_delay` below
//! `start_ppm`, a cycle is in its tail. There it earns no more, and a new rise starts the next
//! cycle. With the default marks of 20 and 10 ppm, such a rise must reach 20 ppm and be at least
//! 5 ppm above that place's lowest value.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::PpmMarks;

use super::place::Place;
use super::timeline::{Millis, Moment, millis};

use crate::model::{Name, WallTime};

/// Follows the fall of a running cycle's ppm.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct EndDetector {
    /// The time since which all places have been below `start_ppm`.
    below_start: Option<Millis>,
    /// The time since which all places have been at or below `end_ppm`.
    below_end: Option<Millis>,
    /// Each place's least ppm since all were below `start_ppm`.
    troughs: BTreeMap<Name, f32>,
    pub tail_start: Option<WallTime>,
}

impl EndDetector {
    /// Whether the ppm has come down, so that the cycle is only waiting to end.
    pub fn is_down(&self) -> bool {
        self.below_end.is_some() || self.tail_start.is_some()
    }

    /// Whether this reading starts the next cycle. Noise on a slow fall through `start_ppm` does
    /// not.
    pub fn is_new_rise(&self, marks: PpmMarks, place: &Place, ppm: f32, now: Moment) -> bool {
        let before = now.due - millis(place.settings.interval());
        let has_waited = |since| before >= since + millis(marks.end_delay);
        let rise = ((marks.start_ppm - marks.end_ppm) / 2.0).min(marks.start_ppm / 4.0);
        (self.tail_start.is_some() || self.below_start.is_some_and(has_waited))
            && ppm >= marks.start_ppm
            && self.troughs.get(&place.settings.name).is_some_and(|trough| ppm >= trough + rise)
    }

    /// Takes a reading's ppm, and the chamber's highest. Returns whether the cycle has ended.
    pub fn follow(
        &mut self,
        marks: PpmMarks,
        place: &Name,
        ppm: f32,
        highest: f32,
        now: Moment,
    ) -> bool {
        let has_waited = |since: Millis| now.due >= since + millis(marks.end_delay);
        if highest < marks.start_ppm || self.tail_start.is_some() {
            let trough = self.troughs.entry(place.clone()).or_insert(ppm);
            *trough = trough.min(ppm);
            if has_waited(*self.below_start.get_or_insert(now.due)) {
                self.tail_start.get_or_insert(now.wall);
            }
        } else if self.below_start.is_some() {
            *self = Self::default();
        }
        self.below_end = self.below_end.or(Some(now.due)).filter(|_| highest <= marks.end_ppm);
        self.below_end.is_some_and(has_waited)
    }
}
