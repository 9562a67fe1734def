//! Starts and ends cycles by the ppm, in a chamber that has no marker.
//!
//! A cycle starts when any place reaches `start_ppm`. Its start is dated back to the last idle
//! reading before that. The `EndDetector` says when it has ended. If the start was not seen, or a
//! probe had no ppm then, the cycle gets a gap of unknown length and cannot pass.

use super::{LastId, Tracker, UNDER_WAY, record_phase};
use crate::engine::Effects;
use crate::engine::cycle::PpmMarks;
use crate::engine::cycle::gaps::WHOLE_CHAMBER;
use crate::engine::cycle::place::Place;
use crate::engine::cycle::timeline::{Moment, from_seconds};
use crate::engine::trust::Worse;
use crate::model::{Name, Stamp};

impl Tracker {
    /// Starts a cycle if this reading is a rise. A cycle that is in its tail is ended first.
    pub(super) fn start_on_rise(
        &mut self,
        index: usize,
        ppm: f32,
        marks: PpmMarks,
        (at, now): (Stamp, Moment),
        last_id: &mut LastId,
        effects: &mut Effects,
    ) {
        match &self.running {
            Some(running)
                if running.end_detector.is_new_rise(marks, &self.places[index], ppm, now) =>
            {
                let end = self
                    .idle_at
                    .filter(|idle| idle.at >= running.start.at)
                    .unwrap_or(running.now());
                self.finish(end, at, effects);
            }
            None if ppm >= marks.start_ppm => {}
            _ => return,
        }
        // The cycle starts at the last idle reading, so that its first rise counts towards the dose.
        let idle = self.idle_at.filter(|_| self.places[index].recent_ppm(now.due).is_some());
        let mut running = self.start(idle.unwrap_or(now), at, last_id, effects);
        let injection = running.begin_injection();
        record_phase(&running.cycle, injection, at, effects);
        if idle.is_none() {
            running.add_unknown_gap(WHOLE_CHAMBER, now.wall, UNDER_WAY);
        } else {
            for name in places_without_ppm(&self.places, now) {
                running.add_unknown_gap(name, now.wall, "it had no ppm when the cycle started");
            }
        }
        for place in &self.places {
            running.take_extremes(
                &place.settings.name,
                place.lead_in.published,
                place.lead_in.worst,
                None,
            );
            for watched in &place.watched {
                if let Some((time, observed)) = watched.lead_in {
                    running.take_observed(&place.settings.name, &watched.measurand, observed, time);
                }
            }
        }
        self.running = Some(running);
    }

    /// Updates the running cycle's phase, and ends the cycle if the ppm has come down.
    pub(super) fn follow_ppm(
        &mut self,
        index: usize,
        ppm: f32,
        marks: PpmMarks,
        (at, now): (Stamp, Moment),
        effects: &mut Effects,
    ) {
        let highest = highest_ppm(&self.places, now).unwrap_or(ppm);
        if let Some(running) = &mut self.running {
            let place = &self.places[index].settings;
            if let Some(phase) = running.detect_phase(highest, now, place.interval()) {
                record_phase(&running.cycle, phase, at, effects);
            }
            let is_down = running.end_detector.follow(marks, &place.name, ppm, highest, now);
            let is_too_long = |most| now.due - running.start.due > from_seconds(most);
            if running.end_detector.tail_start.is_none() && !is_down {
                return;
            }
            if is_down
                || (highest < marks.start_ppm
                    && running.recipe.max_duration_s.is_some_and(is_too_long))
            {
                self.finish(now, at, effects);
            }
        }
        self.idle_at = Some(now);
        for place in &mut self.places {
            place.forget_lead_in();
        }
    }
}

/// Returns the highest recent ppm among the places.
fn highest_ppm(places: &[Place], now: Moment) -> Option<f32> {
    Worse::Higher.worst(places.iter().map(|place| Some(place.recent_ppm(now.due)?.ppm)))
}

/// Returns the full H₂O₂ probes that have no recent ppm. A cycle could start or go on unseen there.
pub(super) fn places_without_ppm(places: &[Place], now: Moment) -> impl Iterator<Item = &Name> {
    let counts = |place: &&Place| place.settings.has_peroxide && !place.settings.is_auxiliary;
    let blind = places.iter().filter(counts).filter(move |it| it.recent_ppm(now.due).is_none());
    blind.map(|place| &place.settings.name)
}
