//! Keeps the store within its limits.

pub mod capacity;
pub mod prune;
pub mod prune_events;
pub mod size_cap;
pub mod trace_cycles;
