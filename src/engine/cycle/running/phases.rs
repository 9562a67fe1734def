//! The phases of a running cycle.

use std::time::Duration;

use super::{Running, list};
use crate::engine::cycle::phase_branches::Stage;
use crate::engine::cycle::phase_detector::PhaseFinder;
use crate::engine::cycle::timeline::{Millis, Moment, seconds};
use crate::engine::cycle::{Shape, figures};
use crate::model::{Keyword, Phase, WallTime, stale_timeout};

impl Running {
    /// Takes a marker's code other than 0, and returns the phase that it starts.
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
            let last = self.phase_names.iter().rfind(|it| !self.recipe.abort.contains(it.0));
            self.in_last_phase = last.is_some_and(|last| **last.1 == *name);
            self.ledgers.drop_forks();
            let gauges = self.ledgers.main.gauges.iter_mut().zip(&self.recipe.limits);
            gauges
                .filter(|_| ends_gap)
                .for_each(|(gauge, limit)| gauge.cross_unseen(limit, &name, now));
            self.ledgers.main.enter(&name, &self.recipe.limits, now);
            self.list_phase(name, now.wall)
        });
        let entered = phase.is_some();
        for (gauge, limit) in self.ledgers.main.gauges.iter_mut().zip(&self.recipe.limits) {
            if is_good || entered {
                gauge.confirm(limit, now);
            }
        }
        phase
    }

    /// The marker's, or else the shape's, counted from 1.
    pub fn phase_code(&self) -> i64 {
        self.plc_phase.unwrap_or(1 + self.finder.map_or(0, |finder| finder.shape as i64))
    }

    /// Whether the PLC has gone back, as it would for another cycle.
    pub fn is_earlier_code(&self, code: i64) -> bool {
        code != 0 && self.plc_phase.is_some_and(|before| code < before)
    }

    /// The first phase of a cycle that has no marker.
    pub fn begin_injection(&mut self) -> Phase {
        self.ledgers.main.enter(Shape::Injection.name(), &self.recipe.limits, self.start);
        self.list_phase(Shape::Injection.to_string(), self.start.wall)
    }

    /// Takes the chamber's highest ppm, and returns the phase that its shape now shows.
    pub fn take_shape(&mut self, ppm: f32, now: Moment, interval: Duration) -> Option<Phase> {
        let (elapsed, start) = (seconds(now.at - self.start.at), self.start.wall);
        let is_first = self.finder.is_none();
        let finder = self.finder.get_or_insert_with(|| PhaseFinder::new(ppm, 0.0, start));
        let found =
            finder.observe(ppm, elapsed, now.wall, 2.0 * stale_timeout(interval).as_secs_f64());
        let beginning = finder.beginning_now(if is_first { 0.0 } else { elapsed }, now.wall);
        let phase = found.map(|(shape, start)| {
            self.ledgers.take_fork(shape, &self.recipe.limits, now);
            self.in_last_phase = shape == Shape::Aeration;
            self.list_phase(shape.to_string(), start)
        });
        beginning.for_each(|shape| self.ledgers.fork(shape, &self.recipe.limits, now));
        phase
    }

    fn list_phase(&mut self, name: String, start: WallTime) -> Phase {
        if let Some(ended) = self.ledgers.main.ended.take() {
            self.describe_last_phase(&ended, self.ledgers.main.phase.began);
        }
        let phase = Phase { name, start, ..Phase::default() };
        self.is_past_list = !list(&mut self.cycle.phases, phase.clone(), &mut self.cycle.unlisted);
        phase
    }

    pub fn describe_last_phase(&mut self, stage: &Stage, until: Millis) {
        if let Some(phase) = self.cycle.phases.last_mut().filter(|_| !self.is_past_list) {
            phase.duration_s = Some(seconds((until - stage.began).max(0)));
            phase.figures = figures::combine(&self.tallies, stage.figures.iter().copied());
        }
    }
}
