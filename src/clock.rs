//! Reads the wall clock and the monotonic clock, and looks up time zones.
//!
//! `now` marks a time as suspect in two cases. One is a clock that is not set, which shows as a
//! date before 2026. The other is a clock that has stepped back over times that may already be on
//! record. For example, after a step from 12:00 back to 11:50, times are suspect until 12:00 has
//! passed again.
//!
//! In the seeded tests, `simulated` replaces the clocks that `now` reads.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::model::{MAX_STEP_BACK, Stamp, WallTime, Zone};

static STARTED: LazyLock<Instant> = LazyLock::new(Instant::now);
static REPEAT_DETECTOR: RepeatDetector = RepeatDetector::new();

/// Notices when the wall clock repeats times after a step back.
struct RepeatDetector {
    /// The latest wall time that was read or is on record, in milliseconds.
    latest: AtomicI64,
    /// The value of `latest` when the clock was last behind it. That millisecond is a repeat too.
    repeated: AtomicI64,
}

impl RepeatDetector {
    const fn new() -> Self {
        Self { latest: AtomicI64::new(0), repeated: AtomicI64::new(i64::MIN) }
    }

    /// Reads the wall clock, and tells whether that time may be on record already.
    fn read(&self, clock: impl FnOnce() -> i64) -> (WallTime, bool) {
        // `latest` is loaded before the clock is read. Otherwise another thread could store a later
        // time in between, which would look like a step back.
        let latest = self.latest.load(Relaxed);
        let wall = clock();
        let is_behind = (1..MAX_STEP_BACK.as_millis() as i64).contains(&(latest - wall));
        match is_behind {
            true => self.repeated.store(latest, Relaxed),
            false => self.latest.store(wall, Relaxed),
        }
        (WallTime(wall), is_behind || wall == self.repeated.load(Relaxed))
    }
}

/// The time since this process first read the clock. Setting the wall clock does not affect it.
pub fn monotonic() -> Duration {
    STARTED.elapsed()
}

pub fn now() -> Stamp {
    #[cfg(test)]
    if let Some(now) = simulated::now() {
        return now;
    }
    let (wall, repeats) = REPEAT_DETECTOR.read(|| jiff::Timestamp::now().as_millisecond());
    Stamp { wall, mono: monotonic(), suspect: repeats || wall.is_unset() }
}

/// Notes a time that an earlier run recorded, so that a step back across a restart is noticed too.
pub fn note_recorded_time(wall: WallTime) {
    REPEAT_DETECTOR.latest.fetch_max(wall.0, Relaxed);
}

/// Looks up a time zone such as `Europe/Berlin` in this machine's database.
pub fn zone(name: &str) -> Result<Zone, String> {
    let found = jiff::tz::TimeZone::get(name).ok().filter(|zone| !zone.is_unknown());
    let name = name.escape_debug();
    found.map(|zone| Zone(Some(zone))).ok_or(format!(
        "`{name}` is not a time zone on this machine; write one such as \"Europe/Berlin\", and install tzdata"
    ))
}

/// An id that changes each time the machine starts. It is empty if the kernel does not give one.
pub fn boot_id() -> String {
    std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default().trim().into()
}

/// Clocks for the seeded tests. On the calling thread they follow tokio's paused clock.
#[cfg(test)]
pub mod simulated {
    use std::cell::{Cell, RefCell};

    use tokio::time::Instant;

    use super::{RepeatDetector, Stamp, WallTime};

    /// The wall time at which a world begins.
    pub const START: WallTime = WallTime(WallTime::EARLIEST.0 + 86_400_000);

    thread_local! {
        static DETECTOR: RefCell<RepeatDetector> = const { RefCell::new(RepeatDetector::new()) };
        static WALL: Cell<Option<(Instant, WallTime)>> = const { Cell::new(None) };
        static STARTED: Cell<Option<Instant>> = const { Cell::new(None) };
    }

    /// Starts the wall clock.
    pub fn start_world() {
        WALL.set(Some((Instant::now(), START)));
        DETECTOR.set(RepeatDetector::new());
    }

    /// Starts the monotonic clock from zero, as a restart of the daemon does.
    pub fn start_process() {
        STARTED.set(Some(Instant::now()));
    }

    /// Steps the wall clock, forward or back.
    pub fn step(millis: i64) {
        WALL.set(WALL.get().map(|(since, wall)| (since, WallTime(wall.0 + millis))));
    }

    pub(super) fn now() -> Option<Stamp> {
        let (since, wall) = WALL.get()?;
        let (wall, repeats) = DETECTOR.with_borrow(|it| it.read(|| wall.plus(since.elapsed()).0));
        Some(Stamp { wall, mono: STARTED.get()?.elapsed(), suspect: repeats || wall.is_unset() })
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
