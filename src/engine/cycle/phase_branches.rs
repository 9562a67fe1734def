//! Keeps alternative states of a running cycle while the start of a phase is uncertain.
//!
//! Without a marker, a phase is detected some time after it began. For example, the dwell begins
//! when the ppm stops rising, but that shows only later. Its limits must still count from the true
//! start.
//!
//! So at each reading where a phase may have begun, the main branch is copied into a fork in which
//! it has. All branches take the same data. When the phase is detected, its fork replaces the main
//! branch. A cycle with a marker needs no forks.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

use super::gaps::Gaps;
use super::limit_state::LimitState;
use super::timeline::{Millis, Moment};
use super::{DetectedPhase, MAX_LIST_LEN};
use crate::model::{Figures, Keyword, Name, RecipeLimit};

/// All the state that depends on where the cycle's phases begin.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Branch {
    /// One for each of the recipe's limits, in their order.
    #[serde(rename = "gauges")]
    pub limit_states: Vec<LimitState>,
    pub gaps: Gaps,
    /// When each phase began. Format 2 did not save this.
    #[serde(default)]
    pub phase_starts: Vec<(Name, Millis)>,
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
    /// Begins a phase. Its limits start to apply, and those of other phases stop.
    pub fn enter(&mut self, phase: &str, limits: &[RecipeLimit], now: Moment) {
        for (limit_state, limit) in self.limit_states.iter_mut().zip(limits) {
            match limit.phase.as_deref().map(|own| own == phase) {
                Some(true) if !limit_state.applies() => limit_state.enter(limit, now),
                Some(false) if limit_state.applies() => limit_state.leave(limit, now),
                _ => {}
            }
        }
        // Once the list is full, the rest of the cycle belongs to no phase.
        match self.phase_starts.len().cmp(&MAX_LIST_LEN) {
            Ordering::Less => self.phase_starts.push((phase.into(), now.due)),
            Ordering::Equal => self.phase_starts.push((Name::default(), now.due)),
            Ordering::Greater => {}
        }
        let figures = vec![Figures::default(); self.phase.figures.len()];
        self.ended =
            Some(std::mem::replace(&mut self.phase, PhaseFigures { began: now.at, figures }));
    }

    /// Returns each limit that names this channel: its state, the limit, and the channel's index in
    /// it.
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
    /// At most one fork for each phase that may have begun.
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

    /// Makes a fork in which `phase` begins `now`. It replaces an older fork for that phase.
    pub fn fork(&mut self, phase: DetectedPhase, limits: &[RecipeLimit], now: Moment) {
        let mut fork = self.main.clone();
        fork.enter(phase.name(), limits, now);
        self.forks.retain(|(other, _)| *other != phase);
        self.forks.push((phase, fork));
    }

    /// Makes the fork for `phase` the main branch, and drops the others.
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
