//! Reads from the store.

pub mod configs;
pub mod cycle_trace;
pub mod cycles;
pub mod downsampling;
pub mod history;
pub mod journal;
pub mod reader;
pub mod readings;
