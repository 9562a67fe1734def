//! Tries a recipe on past data, through the daemon's own tracker.

mod chamber_settings;
mod logger_files;
mod stored_cycle;

pub use self::logger_files::{Extent, Log, judge_log};
pub use self::stored_cycle::judge_stored;
