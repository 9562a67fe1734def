//! Follows one chamber: starts and ends its cycles, and passes data to the one that is running.
//!
//! Each channel calls `observe` after every sample. The tracker looks for gaps in that channel's
//! data, and gives the values to the running cycle. It saves the cycle often, so that a restart can
//! resume it.
//!
//! - `by_ppm.rs` starts and ends cycles by the ppm, in a chamber that has no marker.
//! - `by_marker.rs` starts and ends them by a PLC's marker.
//! - `recipe_choice.rs` reads which recipe the PLC has chosen.

mod by_marker;
mod by_ppm;
mod recipe_choice;

use std::time::Duration;

use serde::{Deserialize, Serialize};

use self::by_marker::Marker;
use self::by_ppm::places_without_ppm;
use self::recipe_choice::RecipeChoice;
use super::coverage::Coverage;
use super::figures::extremes_of;
use super::gaps::WHOLE_CHAMBER;
use super::observation::Observation;
use super::place::Place;
use super::running::RunningCycle;
use super::timeline::{Millis, Moment, millis};
use super::{CycleSettings, Marking, verdict};
use crate::engine::saved::Persistent;
use crate::engine::trust::Trust;
use crate::engine::{Effects, Save, Saved};
use crate::model::{
    Condensation, Cycle, CycleAlarm, EventKind, Field, Measurand, Phase, Stamp, Timed, Verdict,
};

/// A crash loses up to this much of the totals, which then counts as part of the gap. A broken
/// limit is saved at once.
const SAVE_EVERY: Millis = 10_000;
/// The wait is this short once there is a new extreme to save.
const SAVE_EXTREMES_EVERY: Millis = 500;
const UNDER_WAY: &str = "the cycle was already under way";

/// The id of the latest cycle. Cycles are numbered across the gateway, so its key has no name.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct LastId {
    pub id: u64,
}

impl Persistent for LastId {
    const PREFIX: &'static str = "last_cycle";
}

pub struct Tracker {
    settings: CycleSettings,
    boot_id: String,
    /// Add this to monotonic time to get the time on the time line.
    offset: Millis,
    places: Vec<Place>,
    marker: Option<Marker>,
    /// The recipe point's last good value, or why it has none.
    choice: Result<RecipeChoice, String>,
    /// The recipe code that the running cycle started with, until the next good poll confirms it.
    unconfirmed_choice: Option<i64>,
    /// The last reading at which the chamber was idle or in a cycle's tail. The next cycle starts
    /// there.
    idle_at: Option<Moment>,
    pub(super) running: Option<RunningCycle>,
    saved_at: Millis,
    /// How many limits were broken at the last save.
    saved_breaches: usize,
    has_new_extreme: bool,
}

impl Tracker {
    /// Resumes the cycle that an earlier run saved.
    pub fn new(settings: CycleSettings, saved: &mut Saved, boot_id: &str, now: Stamp) -> Self {
        let mut running: Option<RunningCycle> = saved.take(&settings.name);
        if let Some(running) = &mut running {
            running.resume(&settings, now, boot_id);
        }
        let present = running.as_ref().map_or(millis(now.mono), |running| running.latest);
        let mut tracker = Self {
            settings: settings.clone(),
            boot_id: boot_id.into(),
            offset: present - millis(now.mono),
            places: Vec::new(),
            marker: None,
            choice: Err("no value yet".into()),
            unconfirmed_choice: None,
            idle_at: None,
            saved_at: present,
            saved_breaches: 0,
            has_new_extreme: false,
            running,
        };
        // Coverage starts just before now, so that a gap until the first good value overlaps the
        // gap of the restart.
        let is_resumed = tracker.running.is_some();
        tracker.apply_settings(settings, present, |interval| match is_resumed {
            true => Coverage::after_restart(present - 1, interval),
            false => Coverage::new(present, interval),
        });
        tracker
    }

    /// Takes new settings. A running cycle keeps its recipe.
    pub fn reconfigure(&mut self, settings: CycleSettings, now: Stamp) {
        let present = self.moment(now, now.mono).at;
        self.apply_settings(settings, present, |interval| Coverage::new(present, interval));
    }

    /// Rebuilds the places and the marker. `coverage` makes the coverage of a new source from its
    /// interval.
    fn apply_settings(
        &mut self,
        settings: CycleSettings,
        now: Millis,
        coverage: impl Fn(Duration) -> Coverage,
    ) {
        let mut before = std::mem::take(&mut self.places);
        let own = self.running.as_ref().map(|running| &running.recipe);
        let limits = || settings.recipes.iter().chain(own).flat_map(|recipe| &recipe.limits);
        for place in &settings.places {
            let mut new = Place::new(place.clone(), &coverage);
            for old in before.extract_if(.., |old| old.settings.name == place.name) {
                new.inherit(old);
            }
            let here = limits().filter(|limit| limit.channels.contains(&place.name));
            new.watch_only(&here.map(|limit| &limit.quantity).collect::<Vec<_>>(), now);
            self.places.push(new);
        }
        self.marker = match (&settings.marking, &self.settings.marking, self.marker.take()) {
            (Marking::Ppm(_), ..) => None,
            (Marking::Point { source, .. }, Marking::Point { source: old, .. }, Some(marker))
                if source == old =>
            {
                Some(marker)
            }
            (Marking::Point { interval, .. }, ..) => Some(Marker::new(coverage(*interval))),
        };
        self.settings = settings;
    }

    /// Checks the running cycle against the settings, after a restart or a reload.
    pub fn check_config(&mut self, config_hash: &str) {
        if let Some(running) = &mut self.running {
            running.check_config(&self.settings, config_hash);
        }
    }

    pub(super) fn moment(&self, at: Stamp, due: Duration) -> Moment {
        Moment { at: millis(at.mono) + self.offset, due: millis(due) + self.offset, wall: at.wall }
    }

    /// Returns the running cycle's record, for adding to its lists.
    pub fn cycle_mut(&mut self) -> Option<&mut Cycle> {
        self.running.as_mut().map(|running| &mut running.cycle)
    }

    pub fn running_id(&self) -> Option<u64> {
        self.running.as_ref().map(|running| running.cycle.id)
    }

    /// Returns the running cycle's phase as a number, or 0 while the chamber is idle.
    pub fn phase_code(&self) -> i64 {
        self.running.as_ref().map_or(0, RunningCycle::phase_code)
    }

    pub fn intends_condensation(&self) -> bool {
        self.running.as_ref().is_some_and(|it| it.recipe.condensation == Condensation::Intended)
    }

    /// Whether a cycle is running that will get a verdict.
    pub fn is_judging(&self) -> bool {
        self.running
            .as_ref()
            .is_some_and(|it| it.recipe.demands_anything() || it.recipe_doubt.is_some())
    }

    pub fn add_alarm(&mut self, alarm: CycleAlarm) {
        if let Some(running) = &mut self.running {
            running.add_alarm(alarm);
        }
    }

    /// Returns the running cycle's record so far, with its progress.
    pub fn snapshot(&self, now: Stamp) -> Option<Cycle> {
        let mut running = self.running.clone()?;
        let now = self.moment(now, now.mono);
        running.advance(now);
        // A poll that is a little late is not yet missing.
        self.add_open_gaps(&mut running, |coverage| now.at - millis(coverage.interval));
        Some(verdict::snapshot(running))
    }

    /// Adds the gaps that have not ended yet. `now` gives the time up to which each source is
    /// checked.
    fn add_open_gaps(&self, running: &mut RunningCycle, now: impl Fn(&Coverage) -> Millis + Copy) {
        for place in &self.places {
            for gap in &place.open_gaps(now) {
                running.add_place_gap(place, gap);
            }
        }
        if let Some(Marker { coverage, .. }) = &self.marker
            && let Some(gap) =
                coverage.until(now(coverage)).and_then(|it| it.as_gap(coverage.interval))
        {
            running.add_marker_gap(&gap);
        }
    }

    pub fn save(&mut self, effects: &mut Effects) {
        let Some(mut running) = self.running.clone() else { return };
        let now = running.latest;
        self.saved_at = now;
        self.saved_breaches = running.breaches();
        self.has_new_extreme = false;
        self.add_open_gaps(&mut running, |_| now);
        effects.saves.push(Save::of(&self.settings.name, &running));
    }

    fn save_if_due(&mut self, had_event: bool, effects: &mut Effects) {
        let Some(running) = &self.running else { return };
        let wait = if self.has_new_extreme { SAVE_EXTREMES_EVERY } else { SAVE_EVERY };
        let breaches = running.breaches();
        if had_event || breaches > self.saved_breaches || running.latest >= self.saved_at + wait {
            self.save(effects);
        }
    }

    /// Takes the state of the channel at place `index`. Returns its dose so far if a cycle is
    /// running.
    pub fn observe(
        &mut self,
        index: usize,
        observation: &Observation<'_>,
        last_id: &mut LastId,
        effects: &mut Effects,
    ) -> Option<f64> {
        let now = self.moment(observation.at, observation.due);
        let events_before = effects.events.len();
        self.take_polls(index, observation, now);
        let by_ppm = match self.settings.marking {
            Marking::Ppm(marks) if observation.is_reading => {
                observation.values.get(Field::H2o2Ppm).zip(Some(marks))
            }
            _ => None,
        };
        if let Some((ppm, marks)) = by_ppm {
            self.start_on_rise(index, ppm, marks, (observation.at, now), last_id, effects);
        }
        self.take_values(index, observation, now);
        let dose =
            self.running.as_ref().and_then(|it| it.dose_at(&self.places[index].settings.name));
        if let Some((ppm, marks)) = by_ppm {
            self.follow_ppm(index, ppm, marks, (observation.at, now), effects);
        }
        self.save_if_due(effects.events.len() > events_before, effects);
        dose
    }

    /// Records the gaps that the observation's polls reveal.
    fn take_polls(&mut self, index: usize, observation: &Observation<'_>, now: Moment) {
        let place = &mut self.places[index];
        for poll in observation.polls {
            let gap = place.take_poll(poll, millis(poll.due) + self.offset);
            let Some(running) = &mut self.running else { continue };
            if let Some(gap) = &gap {
                running.add_place_gap(place, gap);
            }
            if let Some(doubt) = poll.doubt.as_ref().filter(|doubt| doubt.is_retroactive)
                && !place.settings.is_auxiliary
            {
                running.add_unknown_gap(&place.settings.name, now.wall, &doubt.reason);
            }
        }
    }

    /// Gives the observation's values to the place, and to the running cycle if there is one.
    fn take_values(&mut self, index: usize, observation: &Observation<'_>, now: Moment) {
        let is_marked = self.marker.as_ref().is_none_or(|marker| {
            !marker.coverage.is_overdue(now.due - millis(marker.coverage.interval))
        });
        let place = &mut self.places[index];
        let gaps = place.update_watched(observation, now);
        let pair = place.take_ppm(observation, now);
        let published = extremes_of(observation.values);
        if self.marker.is_none()
            && self.running.as_ref().is_none_or(|it| it.end_detector.tail_start.is_some())
        {
            place.note_lead_in(published, observation.worst);
        }
        let Some(running) = &mut self.running else { return };
        let name = &place.settings.name;
        running.advance(now);
        for gap in &gaps {
            running.add_place_gap(place, gap);
        }
        self.has_new_extreme |=
            running.take_extremes(name, published, observation.worst, observation.coldest_surface);
        if observation.is_reading {
            let dose =
                place.watched.iter().find(|it| it.measurand == Measurand::Field(Field::Dose));
            let observed = dose.and_then(|watched| watched.latest);
            running.take_reading(
                name,
                pair,
                is_marked && observed.is_some_and(|(_, it)| it.is_good() && !it.is_in_vacuum),
            );
        }
        for watched in &place.watched {
            let Some((_, mut observed)) = watched.latest else { continue };
            // While the marker is overdue the phase is unknown, so no value counts as good.
            if !is_marked {
                observed.trust = Trust::Doubtful;
            }
            running.take_observed(name, &watched.measurand, observed, now);
        }
    }

    fn start(
        &mut self,
        start: Moment,
        at: Stamp,
        last_id: &mut LastId,
        effects: &mut Effects,
    ) -> RunningCycle {
        last_id.id += 1;
        effects.saves.push(Save::of("", last_id));
        let due = start.due;
        self.unconfirmed_choice = self.present_choice(due).ok();
        let chosen = self.chosen_recipe(due);
        let recipe = chosen.clone().unwrap_or(&self.settings.recipes.usual).clone();
        let mut running =
            RunningCycle::new(last_id.id, &self.settings, recipe, start, &self.boot_id);
        running.recipe_doubt = chosen.err();
        running.begin(&self.places);
        let id = last_id.id;
        let channel = self.settings.name.clone();
        let recipe = running.cycle.recipe.clone().map(Box::new);
        effects.event(
            at,
            EventKind::CycleStart { id, channel, start: start.wall, recipe, after_reading: None },
        );
        running
    }

    pub(super) fn finish(&mut self, end: Moment, at: Stamp, effects: &mut Effects) {
        let Some(mut running) = self.running.take() else { return };
        self.add_open_gaps(&mut running, |_| end.due);
        if self.marker.is_none() {
            for name in places_without_ppm(&self.places, end) {
                running.add_unknown_gap(name, end.wall, "it had no ppm when the cycle ended");
            }
        }
        record_end(verdict::conclude(running, end), at, effects);
    }
}

fn record_phase(cycle: &Cycle, Phase { name, start, .. }: Phase, at: Stamp, effects: &mut Effects) {
    let id = cycle.id;
    let channel = cycle.channel.clone();
    effects.event(at, EventKind::CyclePhase { id, channel, phase: name, start });
}

fn record_end(cycle: Cycle, at: Stamp, effects: &mut Effects) {
    effects.saves.push(Save::forget::<RunningCycle>(&cycle.channel));
    effects.events.push(Timed::new(at, EventKind::CycleEnd(Box::new(cycle))));
}

/// Ends the saved cycles that no tracker has resumed, so that none stays open for ever. Their
/// verdict is `incomplete` at best.
pub fn close_orphaned(saved: &mut Saved, reason: &str, now: Stamp, effects: &mut Effects) {
    for name in saved.names::<RunningCycle>() {
        let Some(mut running) = saved.take::<RunningCycle>(&name) else {
            effects.saves.push(Save::forget::<RunningCycle>(&name));
            continue;
        };
        running.upgrade(None);
        let end = running.now();
        running.add_unknown_gap(WHOLE_CHAMBER, end.wall, reason);
        let cycle = verdict::conclude(running, end);
        record_end(
            Cycle { verdict: cycle.verdict.max(Some(Verdict::Incomplete)), ..cycle },
            now,
            effects,
        );
    }
}
