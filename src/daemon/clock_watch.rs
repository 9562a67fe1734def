//! Notices when the wall clock is stepped, and says which earlier readings that puts in doubt.
//!
//! A gateway without a battery boots with the date of its last shutdown, and its clock is stepped forward
//! once it reaches a time server. The readings until then are dated too early. They are already in the
//! chain, so the step's event names them, and the store marks them whenever they are read.

use std::time::Duration;

use crate::model::{EventKind, ReadingNumbers, Stamp, WallTime};

/// Slewing moves the clocks apart by far less than this in a tick.
const MIN_STEP_MS: i64 = 1000;
/// A smaller step is an ordinary correction.
const MIN_DOUBTFUL_STEP: Duration = Duration::from_secs(60);
/// A step after this long a run is more likely a machine that was suspended, whose earlier times are right.
const MAX_UNCONFIRMED_RUN: Duration = Duration::from_secs(7 * 86_400);

pub struct ClockWatch {
    last_tick: Stamp,
    /// The readings since the start, or since the last large step.
    unconfirmed: Option<ReadingNumbers>,
    /// The readings that have come since a large step, and before the tick that will notice it.
    after_step: Option<ReadingNumbers>,
}

impl ClockWatch {
    pub fn new(now: Stamp) -> Self {
        Self { last_tick: now, unconfirmed: None, after_step: None }
    }

    pub fn note_reading(&mut self, number: u64, time: WallTime) {
        let is_after_step = time > self.last_tick.wall.plus(MIN_DOUBTFUL_STEP / 2);
        let run = if is_after_step { &mut self.after_step } else { &mut self.unconfirmed };
        run.get_or_insert(ReadingNumbers { first: number, last: number }).last = number;
    }

    /// Returns an event if the clock has been stepped since the last tick.
    pub fn tick(&mut self, now: Stamp) -> Option<EventKind> {
        let before = std::mem::replace(&mut self.last_tick, now);
        let step_ms = now.wall.0 - before.wall.0 - (now.mono - before.mono).as_millis() as i64;
        let after_step = self.after_step.take();
        let is_large = step_ms >= MIN_DOUBTFUL_STEP.as_millis() as i64;
        let earlier =
            if is_large { std::mem::replace(&mut self.unconfirmed, after_step) } else { None };
        let suspect_readings = earlier.filter(|_| now.mono < MAX_UNCONFIRMED_RUN);
        (step_ms.abs() >= MIN_STEP_MS)
            .then_some(EventKind::ClockStep { seconds: step_ms as f64 / 1000.0, suspect_readings })
    }
}
