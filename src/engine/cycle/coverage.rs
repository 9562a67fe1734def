//! Detects gaps in the data from one source, such as a device, a watched quantity or the marker.
//!
//! A `Coverage` remembers the source's last good poll. The time from there to the next good poll is
//! a `Dropout` if a poll between them was missed or doubtful. A dropout is a gap if it reaches the
//! stale timeout. With a poll every second, one lost poll is a dropout of 2 s and no gap. Two lost
//! polls are a gap of 3 s.

use std::time::Duration;

use super::observation::Doubt;
use super::timeline::{Millis, duration, millis};
use crate::model::{Name, stale_timeout};

pub const RESTARTED: &str = "peroxd was restarted";

#[derive(Debug, Clone)]
pub struct Coverage {
    /// When the last good poll was due.
    good_at: Millis,
    /// The source's interval at that poll.
    pub interval: Duration,
    /// The reason for the first doubtful poll since then.
    doubt: Option<Name>,
    is_restarted: bool,
}

/// The time from one good poll to the next, with a missed poll, a doubtful poll or a restart
/// between them.
#[derive(Debug, Clone)]
pub struct Dropout {
    pub from: Millis,
    pub until: Millis,
    interval: Duration,
    pub doubt: Option<Name>,
    is_restart: bool,
}

impl Coverage {
    pub fn new(from: Millis, interval: Duration) -> Self {
        Self { good_at: from, interval, doubt: None, is_restarted: false }
    }

    /// However soon the first good value comes, the time until then is a gap.
    pub fn after_restart(from: Millis, interval: Duration) -> Self {
        Self { is_restarted: true, ..Self::new(from, interval) }
    }

    /// Takes a poll. Returns the dropout that it ends, if the poll is good.
    pub fn take(
        &mut self,
        due: Millis,
        interval: Duration,
        doubt: Option<&Doubt>,
    ) -> Option<Dropout> {
        if let Some(doubt) = doubt {
            self.doubt.get_or_insert_with(|| doubt.reason.clone());
            return None;
        }
        let dropout = self.until(due);
        *self = Self::new(due, interval);
        dropout
    }

    /// Returns the dropout from the last good poll until `now`, if there is one.
    pub fn until(&self, now: Millis) -> Option<Dropout> {
        let from = self.good_at;
        let interval = self.interval;
        let is_restart = self.is_restarted;
        let dropout = Dropout { from, until: now, interval, doubt: self.doubt.clone(), is_restart };
        (now > from && (is_restart || dropout.doubt.is_some() || dropout.intervals() > 1))
            .then_some(dropout)
    }

    pub fn is_overdue(&self, now: Millis) -> bool {
        self.until(now).and_then(|dropout| dropout.as_gap(self.interval)).is_some()
    }
}

impl Dropout {
    fn intervals(&self) -> u32 {
        duration(self.until - self.from).div_duration_f64(self.interval).round() as u32
    }

    /// Returns the dropout rounded to whole intervals, if it is a gap.
    ///
    /// `reading_interval` is that of the channel's readings. One failed poll of a slow device can
    /// leave many fast readings in doubt, so a failure is also measured against that interval.
    pub fn as_gap(&self, reading_interval: Duration) -> Option<Self> {
        if self.is_restart {
            return Some(self.clone());
        }
        let length = self.interval * self.intervals();
        let is_gap = length >= stale_timeout(self.interval)
            || (self.doubt.is_some() && length >= stale_timeout(reading_interval));
        is_gap.then(|| Self { until: self.from + millis(length), ..self.clone() })
    }

    /// Joins two dropouts that overlap. Devices that fail by turns leave a channel without a whole
    /// reading, although each one soon comes back.
    pub fn joined(&self, later: &Self, reading_interval: Duration) -> Option<Self> {
        (later.from < self.until && self.from < later.until).then(|| Self {
            from: self.from.min(later.from),
            until: self.until.max(later.until),
            interval: reading_interval,
            ..self.clone()
        })
    }

    /// Whether a restart is the only cause, and the source itself did not fail.
    pub fn is_only_restart(&self) -> bool {
        self.is_restart && self.doubt.is_none()
    }

    pub fn reason(&self, source: &str) -> Name {
        match &self.doubt {
            Some(doubt) => doubt.clone(),
            None if self.is_restart => RESTARTED.into(),
            None => format!("nothing came from {source}").into(),
        }
    }
}
