//! Tries a recipe on past data, for `peroxd judge`.
//!
//! The readings are replayed through the daemon's own cycle tracker, so the same code checks the
//! limits as in a live cycle. Nothing is recorded.
//!
//! - `stored_cycle.rs` replays a cycle from the store.
//! - `impact.rs` finds the cycles that a probe measured, and judges them as if it had read true.
//! - `true_readings.rs` works out what such a cycle's readings would have been.
//! - `logger_files.rs` replays data loggers' files, and finds the cycles in them.
//! - `export_faults.rs` says what the faults in peroxd's own export may hide.
//! - `chamber_settings.rs` works out the tracker's settings from the readings, for both.

mod chamber_settings;
mod export_faults;
mod impact;
mod logger_files;
mod stored_cycle;
mod true_readings;

pub use self::impact::{ProbeUse, judge_with_findings, late_declared_uses, probe_uses};
pub use self::logger_files::{CycleBounds, LoggedChannels, judge_logger_files};
pub use self::stored_cycle::StoredCycle;
