//! All that depends on where a cycle's phases begin.
//!
//! A phase that is told from the ppm shows only after it has begun. So beside the ledger there is
//! a fork for each phase that may have begun, which takes over if it has.

use serde::{Deserialize, Serialize};

use super::Shape;
use super::gaps::Gaps;
use super::limit_state::Gauge;
use super::timeline::{Millis, Moment};
use crate::model::{Figures, Keyword, Name, RecipeLimit};

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Ledger {
    /// In the order of the recipe's limits.
    pub gauges: Vec<Gauge>,
    pub gaps: Gaps,
    pub phase: Stage,
    /// The phase before, until its figures are on the cycle's list.
    pub ended: Option<Stage>,
}

/// One phase's figures, in the order of the cycle's channels.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Stage {
    pub began: Millis,
    pub figures: Vec<Figures>,
}

impl Ledger {
    pub fn enter(&mut self, phase: &str, limits: &[RecipeLimit], now: Moment) {
        for (gauge, limit) in self.gauges.iter_mut().zip(limits) {
            match limit.phase.as_deref().map(|own| own == phase) {
                Some(true) if !gauge.applies() => gauge.enter(limit, now),
                Some(false) if gauge.applies() => gauge.leave(limit, now),
                _ => {}
            }
        }
        let figures = vec![Figures::default(); self.phase.figures.len()];
        self.ended = Some(std::mem::replace(&mut self.phase, Stage { began: now.at, figures }));
    }

    /// The gauges that apply at a channel, each with that channel's place in it.
    pub fn at<'a>(
        &'a mut self,
        channel: &'a Name,
        limits: &'a [RecipeLimit],
    ) -> impl Iterator<Item = (&'a mut Gauge, &'a RecipeLimit, usize)> {
        self.gauges.iter_mut().zip(limits).filter_map(move |(gauge, limit)| {
            Some((gauge, limit, limit.channels.iter().position(|name| name == channel)?))
        })
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Ledgers {
    pub main: Ledger,
    forks: Vec<(Shape, Ledger)>,
}

impl Ledgers {
    pub fn new(limits: &[RecipeLimit], channels: usize, began: Millis) -> Self {
        let phase = Stage { began, figures: vec![Figures::default(); channels] };
        let gauges = limits.iter().map(Gauge::new).collect();
        Self { main: Ledger { gauges, phase, ..Ledger::default() }, forks: Vec::new() }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Ledger> {
        [&self.main].into_iter().chain(self.forks.iter().map(|fork| &fork.1))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Ledger> {
        [&mut self.main].into_iter().chain(self.forks.iter_mut().map(|fork| &mut fork.1))
    }

    /// If that phase comes, it will have begun `now`.
    pub fn fork(&mut self, shape: Shape, limits: &[RecipeLimit], now: Moment) {
        let mut fork = self.main.clone();
        fork.enter(shape.name(), limits, now);
        self.forks.retain(|old| old.0 != shape);
        self.forks.push((shape, fork));
    }

    /// The phase has come.
    pub fn take_fork(&mut self, shape: Shape, limits: &[RecipeLimit], now: Moment) {
        match self.forks.drain(..).find(|fork| fork.0 == shape) {
            Some((_, fork)) => self.main = fork,
            None => self.main.enter(shape.name(), limits, now),
        }
    }

    pub fn drop_forks(&mut self) {
        self.forks.clear();
    }
}
