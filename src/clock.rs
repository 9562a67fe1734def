//! The one place that reads the time.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::model::{Stamp, WallTime, Zone};

/// 2026-01-01. peroxd did not exist before, so an earlier clock has not been set.
const EARLIEST: WallTime = WallTime(1_767_225_600_000);
/// A clock further behind the record than this is more likely put right than repeating itself.
const MAX_STEP_BACK_MS: i64 = 25 * 3600 * 1000;

static STARTED: LazyLock<Instant> = LazyLock::new(Instant::now);
static REPEAT_DETECTOR: RepeatDetector = RepeatDetector::new();

struct RepeatDetector {
    /// The latest wall time on record.
    latest: AtomicI64,
    /// What that was when the clock was last found behind it.
    repeated: AtomicI64,
}

impl RepeatDetector {
    const fn new() -> Self {
        Self { latest: AtomicI64::new(0), repeated: AtomicI64::new(i64::MIN) }
    }

    /// Reads the wall clock, and tells whether that time may be on record already.
    fn read(&self, clock: impl FnOnce() -> i64) -> (WallTime, bool) {
        // In this order, so that another thread's later look is not taken for a step back.
        let latest = self.latest.load(Relaxed);
        let wall = clock();
        let is_behind = (1..MAX_STEP_BACK_MS).contains(&(latest - wall));
        match is_behind {
            true => self.repeated.store(latest, Relaxed),
            false => self.latest.store(wall, Relaxed),
        }
        (WallTime(wall), is_behind || wall == self.repeated.load(Relaxed))
    }
}

pub fn monotonic() -> Duration {
    STARTED.elapsed()
}

pub fn now() -> Stamp {
    #[cfg(test)]
    if let Some(now) = simulated::now() {
        return now;
    }
    let (wall, repeats) = REPEAT_DETECTOR.read(|| jiff::Timestamp::now().as_millisecond());
    Stamp { wall, mono: monotonic(), suspect: repeats || is_unset(wall) }
}

pub fn is_unset(wall: WallTime) -> bool {
    wall < EARLIEST
}

/// Tells the clock of a time that an earlier run recorded.
pub fn has_recorded(wall: WallTime) {
    REPEAT_DETECTOR.latest.fetch_max(wall.0, Relaxed);
}

pub fn zone(name: &str) -> Result<Zone, String> {
    let found = jiff::tz::TimeZone::get(name).ok().filter(|zone| !zone.is_unknown());
    let name = name.escape_debug();
    found.map(|zone| Zone(Some(zone))).ok_or(format!(
        "`{name}` is not a time zone on this machine; write one such as \"Europe/Berlin\", and install tzdata"
    ))
}

/// Differs after each start of the machine; empty where the kernel does not tell.
pub fn boot_id() -> String {
    std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default().trim().into()
}

/// For the simulation: this thread's clocks follow tokio's, which is paused.
#[cfg(test)]
pub mod simulated {
    use std::cell::Cell;

    use tokio::time::Instant;

    use super::{EARLIEST, Stamp, WallTime};

    thread_local! {
        static WALL: Cell<Option<(Instant, WallTime)>> = const { Cell::new(None) };
        static STARTED: Cell<Option<Instant>> = const { Cell::new(None) };
    }

    pub fn start_world() {
        WALL.set(Some((Instant::now(), WallTime(EARLIEST.0 + 86_400_000))));
    }

    pub fn start_process() {
        STARTED.set(Some(Instant::now()));
    }

    pub fn step(millis: i64) {
        WALL.set(WALL.get().map(|(since, wall)| (since, WallTime(wall.0 + millis))));
    }

    pub(super) fn now() -> Option<Stamp> {
        let (since, wall) = WALL.get()?;
        Some(Stamp {
            wall: wall.plus(since.elapsed()),
            mono: STARTED.get()?.elapsed(),
            suspect: false,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_repeats_up_to_and_including_the_latest_on_record() {
        let detector = RepeatDetector::new();
        let repeats = [1000, 1000, 700, 1000, 1001].map(|wall| detector.read(|| wall).1);
        assert_eq!(repeats, [false, false, true, true, false]);
    }

    #[test]
    fn a_look_that_another_thread_overtakes_is_no_step_back() {
        let detector = RepeatDetector::new();
        assert!(!detector.read(|| detector.read(|| 1001).0.0 - 1).1);
    }
}
