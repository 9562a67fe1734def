//! The time line of a tracker.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::model::WallTime;

/// On a tracker's time line, which is monotonic and runs on through a restart.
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

#[derive(Debug, Clone, Copy, PartialEq, Default, Serialize, Deserialize)]
pub struct Moment {
    pub at: Millis,
    /// When the poll was due.
    pub due: Millis,
    pub wall: WallTime,
}

impl Moment {
    pub fn wall_at(self, time: Millis) -> WallTime {
        WallTime(self.wall.0 + time - self.at)
    }

    /// `due`, unless the poll came so late that this would be a fiction.
    pub fn nominal(self, interval: Duration) -> Millis {
        self.due.max(self.at - millis(interval))
    }
}
