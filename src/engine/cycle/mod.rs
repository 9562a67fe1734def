//! Finds a chamber's cycles, keeps their figures, and judges them.
//!
//! - The [`Tracker`] follows the chamber's [`place`]s and its marker, and starts and ends cycles.
//! - A [`running`] cycle has a copy of its recipe, and a [`limit_state`] for each limit.
//! - Every sample can break a limit. Only good ones can meet one.
//! - Each source of samples has a [`coverage`], whose lapses become the cycle's [`gaps`]. They are
//!   measured between the times at which polls were due, so jitter decides nothing.
//! - A [`finding`] says how a gauge stands, and becomes a check or the progress on show.

mod coverage;
mod end_detector;
mod figures;
mod gaps;
mod limit_result;
mod limit_state;
mod observation;
mod phase_branches;
mod phase_detector;
mod place;
#[cfg(test)]
mod recipe_tests;
mod replay;
mod running;
mod settings;
#[cfg(test)]
mod tests;
mod timeline;
mod tracker;
mod verdict;
#[cfg(test)]
mod verdict_tests;

pub use observation::{
    Doubt, Freshness, MIN_PRESSURE_HPA, Observation, ObservedRange, PlcPoll, Poll,
};
pub use phase_detector::DetectedPhase;
pub use replay::Replay;
pub use settings::{CycleSettings, Marking, PlaceSettings, PpmMarks, Recipes};
pub use tracker::{LastId, Tracker, close_orphaned};

/// The most phases, alarms or gaps that one cycle lists.
pub const LONGEST_LIST: usize = 100;
