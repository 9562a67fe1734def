//! The time line on which a tracker measures cycles.
//!
//! It counts milliseconds of monotonic time, so a step of the wall clock changes no dose or
//! duration. Unlike the process's monotonic time, it runs on through a restart while a cycle is
//! running.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::model::WallTime;

/// A time on the time line, or a length of time.
pub type Millis = i64;

pub fn millis(duration: Duration) -> Millis {
    (duration.as_micros() as Millis + 500) / 1000
}

pub fn from_seconds(seconds: f64) -> Millis {
    (seconds * 1e3).round() as Millis
}

pub fn seconds(millis: Millis) -> f64 {
    millis as f64 / 1e3
}

pub fn duration(millis: Millis) -> Duration {
    Duration::from_millis(millis.max(0) as u64)
}

/// The time of one poll.
#[derive(Debug, Clone, Copy, PartialEq, Default, Serialize, Deserialize)]
pub struct Moment {
    /// When the poll was made.
    pub at: Millis,
    /// When the poll was due.
    pub due: Millis,
    pub wall: WallTime,
}

impl Moment {
    /// Converts another time on the time line to wall time.
    pub fn wall_at(self, time: Millis) -> WallTime {
        WallTime(self.wall.0 + time - self.at)
    }

    /// Returns `due`, but no earlier than one interval before `at`. A very late poll says nothing
    /// about the time at which it was due.
    pub fn nominal(self, interval: Duration) -> Millis {
        self.due.max(self.at - millis(interval))
    }
}
