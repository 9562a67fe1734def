//! Keeps the store within its limits.

pub mod capacity;
pub mod prune;
pub mod prune_events;
