//! Finds cycles, keeps their totals, and judges them.

mod phase;
mod running;
mod settings;
#[cfg(test)]
mod tests;
mod tracker;
mod verdict;

pub use running::Extremes;
pub use settings::{CycleLimit, CycleSettings};
pub use tracker::{CycleTracker, LastId, Observation, retire};
