//! All that depends on where a cycle's phases begin.
//!
//! A phase that is told from the ppm shows only after it has begun. So beside the ledger there is
//! a fork for each phase that may have begun, which takes over if it has.

use serde::{Deserialize, Serialize};

use super::DetectedPhase;
use super::gaps::Gaps;
use super::limit_state::LimitState;
use super::timeline::{Millis, Moment};
use crate::model::{Figures, Keyword, Name, RecipeLimit};

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Branch {
    /// In the order of the recipe's limits.
    #[serde(rename = "gauges")]
    pub limit_states: Vec<LimitState>,
    pub gaps: Gaps,
    pub phase: PhaseFigures,
    /// The phase before, until its figures are on the cycle's list.
    pub ended: Option<PhaseFigures>,
}

/// One phase's figures, in the order of the cycle's channels.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct PhaseFigures {
    pub began: Millis,
    pub figures: Vec<Figures>,
}

impl Branch {
    pub fn enter(&mut self, phase: &str, limits: &[RecipeLimit], now: Moment) {
        for (limit_state, limit) in self.limit_states.iter_mut().zip(limits) {
            match limit.phase.as_deref().map(|own| own == phase) {
                Some(true) if !limit_state.applies() => limit_state.enter(limit, now),
                Some(false) if limit_state.applies() => limit_state.leave(limit, now),
                _ => {}
            }
        }
        let figures = vec![Figures::default(); self.phase.figures.len()];
        self.ended =
            Some(std::mem::replace(&mut self.phase, PhaseFigures { began: now.at, figures }));
    }

    /// The gauges that apply at a channel, each with that channel's place in it.
    pub fn limits_at<'a>(
        &'a mut self,
        channel: &'a Name,
        limits: &'a [RecipeLimit],
    ) -> impl Iterator<Item = (&'a mut LimitState, &'a RecipeLimit, usize)> {
        self.limit_states.iter_mut().zip(limits).filter_map(move |(limit_state, limit)| {
            Some((limit_state, limit, limit.channels.iter().position(|name| name == channel)?))
        })
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct PhaseBranches {
    pub main: Branch,
    forks: Vec<(DetectedPhase, Branch)>,
}

impl PhaseBranches {
    pub fn new(limits: &[RecipeLimit], channels: usize, began: Millis) -> Self {
        let phase = PhaseFigures { began, figures: vec![Figures::default(); channels] };
        let limit_states = limits.iter().map(LimitState::new).collect();
        Self { main: Branch { limit_states, phase, ..Branch::default() }, forks: Vec::new() }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Branch> {
        [&self.main].into_iter().chain(self.forks.iter().map(|(_, fork)| fork))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Branch> {
        [&mut self.main].into_iter().chain(self.forks.iter_mut().map(|(_, fork)| fork))
    }

    /// If that phase comes, it will have begun `now`.
    pub fn fork(&mut self, phase: DetectedPhase, limits: &[RecipeLimit], now: Moment) {
        let mut fork = self.main.clone();
        fork.enter(phase.name(), limits, now);
        self.forks.retain(|(other, _)| *other != phase);
        self.forks.push((phase, fork));
    }

    /// The phase has come.
    pub fn take_fork(&mut self, phase: DetectedPhase, limits: &[RecipeLimit], now: Moment) {
        match self.forks.drain(..).find(|(other, _)| *other == phase) {
            Some((_, fork)) => self.main = fork,
            None => self.main.enter(phase.name(), limits, now),
        }
    }

    pub fn drop_forks(&mut self) {
        self.forks.clear();
    }
}
