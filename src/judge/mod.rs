//! Tries a recipe on past data, for `peroxd judge`.
//!
//! The readings are replayed through the daemon's own cycle tracker, so the same code checks the
//! limits as in a live cycle. Nothing is recorded.
//!
//! - `stored_cycle.rs` replays a cycle from the store.
//! - `logger_files.rs` replays data loggers' files, and finds the cycles in them.
//! - `export_faults.rs` says what the faults in peroxd's own export may hide.
//! - `chamber_settings.rs` works out the tracker's settings from the readings, for both.

mod chamber_settings;
mod export_faults;
mod logger_files;
mod stored_cycle;

pub use self::logger_files::{CycleBounds, LoggedChannels, judge_logger_files};
pub use self::stored_cycle::judge_stored;
