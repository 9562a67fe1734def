//! Finds a chamber's cycles, keeps their figures, and judges them against a recipe.
//!
//! Every sample can break a limit. Only good samples can meet one. Gaps are measured between the
//! times at which polls were due, so jitter decides nothing.
//!
//! Following a chamber:
//!
//! - `tracker/` starts and ends cycles, by the ppm or by a PLC's marker. Start reading here.
//! - `observation.rs` is what the tracker is given, and `timeline.rs` is how it counts time.
//! - `place.rs` is what the tracker remembers of each channel, even between cycles.
//! - `coverage.rs` detects gaps in the data from one source.
//! - `phase_detector.rs` and `end_detector.rs` find the phases and the end from the ppm.
//! - `settings.rs` describes the chamber, and `replay.rs` runs a tracker on past readings.
//!
//! The cycle that is running:
//!
//! - `running/` holds all of its state, which survives a restart.
//! - `limit_state/` collects what has been seen of each limit.
//! - `gaps.rs` lists its gaps, and `gap_allowance.rs` compares them with what the recipe allows.
//! - `figures.rs` sums its dose and keeps its extremes.
//! - `phase_branches.rs` keeps alternative states while the start of a phase is uncertain.
//!
//! Judging it:
//!
//! - `limit_result.rs` decides whether one limit is met, and words the reason.
//! - `verdict.rs` makes the verdict from all limits, or the progress while the cycle runs.

mod coverage;
mod end_detector;
mod figures;
mod gap_allowance;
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

pub use figures::{extremes_of, widen};
pub use observation::{
    Doubt, Freshness, Hidden, MIN_PRESSURE_HPA, Observation, ObservedRange, PlcPoll, Poll,
};
pub use phase_detector::DetectedPhase;
pub use replay::{Replay, Unpublished};
pub use settings::{CycleSettings, Marking, PlaceSettings, PpmMarks, Recipes};
pub use tracker::{LastId, Tracker, close_orphaned};

/// The most entries in each of a cycle's lists, such as its phases, alarms, gaps and notes.
pub const MAX_LIST_LEN: usize = 100;
