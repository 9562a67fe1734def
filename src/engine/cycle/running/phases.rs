//! Begins the phases of a running cycle, and lists them in its record.
//!
//! With a marker, each new code begins a phase at once. Without one, the `PhaseDetector` finds the
//! phases from the ppm, some time after they began. A new phase activates the limits that name it,
//! and closes the figures of the phase before.

use std::time::Duration;

use super::{RunningCycle, push_or_count};
use crate::engine::cycle::phase_branches::PhaseFigures;
use crate::engine::cycle::phase_detector::PhaseDetector;
use crate::engine::cycle::timeline::{Millis, Moment, seconds};
use crate::engine::cycle::{DetectedPhase, figures};
use crate::model::{Keyword, Phase, WallTime, stale_timeout};

impl RunningCycle {
    /// Takes a marker's code other than 0. Returns the phase that it begins, if the code is new.
    /// `ends_gap` says that this is the first value after a gap in the marker.
    pub fn take_code(
        &mut self,
        code: i64,
        is_good: bool,
        ends_gap: bool,
        now: Moment,
    ) -> Option<Phase> {
        if self.recipe.abort.contains(&code) {
            self.aborted.get_or_insert((code, now.wall));
        }
        let phase = (self.plc_phase.replace(code) != Some(code)).then(|| {
            let unnamed = || format!("phase {code}");
            let name = self.phase_names.get(&code).map_or_else(unnamed, |name| name.to_string());
            let last = self.phase_names.iter().rfind(|(code, _)| !self.recipe.abort.contains(code));
            self.in_last_phase = last.is_some_and(|(_, last)| **last == *name);
            self.branches.drop_forks();
            let limit_states = self.branches.main.limit_states.iter_mut().zip(&self.recipe.limits);
            if ends_gap {
                for (limit_state, limit) in limit_states {
                    limit_state.note_phase_change_in_gap(limit, &name, now);
                }
            }
            self.branches.main.enter(&name, &self.recipe.limits, now);
            self.list_phase(name, now.wall)
        });
        let entered = phase.is_some();
        for (limit_state, limit) in
            self.branches.main.limit_states.iter_mut().zip(&self.recipe.limits)
        {
            if is_good || entered {
                limit_state.confirm(limit, now);
            }
        }
        phase
    }

    /// Returns the marker's code. Without a marker, injection is 1, dwell is 2 and aeration is 3.
    pub fn phase_code(&self) -> i64 {
        self.plc_phase.unwrap_or(
            1 + self.phase_detector.map_or(0, |phase_detector| phase_detector.phase as i64),
        )
    }

    /// Whether the code is lower than the present one, as it would be in another cycle.
    pub fn is_earlier_code(&self, code: i64) -> bool {
        code != 0 && self.plc_phase.is_some_and(|before| code < before)
    }

    /// Begins the first phase of a cycle that has no marker.
    pub fn begin_injection(&mut self) -> Phase {
        self.branches.main.enter(DetectedPhase::Injection.name(), &self.recipe.limits, self.start);
        self.list_phase(DetectedPhase::Injection.to_string(), self.start.wall)
    }

    /// Takes the chamber's highest ppm. Returns a new phase if one has been detected.
    pub fn detect_phase(&mut self, ppm: f32, now: Moment, interval: Duration) -> Option<Phase> {
        let elapsed = seconds(now.at - self.start.at);
        let start = self.start.wall;
        let is_first = self.phase_detector.is_none();
        let phase_detector =
            self.phase_detector.get_or_insert_with(|| PhaseDetector::new(ppm, 0.0, start));
        let found = phase_detector.observe(
            ppm,
            elapsed,
            now.wall,
            2.0 * stale_timeout(interval).as_secs_f64(),
        );
        let beginning =
            phase_detector.beginning_now(if is_first { 0.0 } else { elapsed }, now.wall);
        let phase = found.map(|(detected, start)| {
            self.branches.take_fork(detected, &self.recipe.limits, now);
            self.in_last_phase = detected == DetectedPhase::Aeration;
            self.list_phase(detected.to_string(), start)
        });
        for detected in beginning {
            self.branches.fork(detected, &self.recipe.limits, now);
        }
        phase
    }

    fn list_phase(&mut self, name: String, start: WallTime) -> Phase {
        if let Some(ended) = self.branches.main.ended.take() {
            self.describe_last_phase(&ended, self.branches.main.phase.began);
        }
        let phase = Phase { name, start, ..Phase::default() };
        self.is_phase_list_full =
            !push_or_count(&mut self.cycle.phases, phase.clone(), &mut self.cycle.unlisted);
        phase
    }

    /// Writes the duration and the figures of the last phase on the record's list.
    pub fn describe_last_phase(&mut self, phase_figures: &PhaseFigures, until: Millis) {
        if let Some(phase) = self.cycle.phases.last_mut().filter(|_| !self.is_phase_list_full) {
            phase.duration_s = Some(seconds((until - phase_figures.began).max(0)));
            phase.figures =
                figures::combine(&self.channel_totals, phase_figures.figures.iter().copied());
        }
    }
}
