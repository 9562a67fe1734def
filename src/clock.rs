//! The one place that reads the time.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::model::{Stamp, WallTime, Zone};

/// 2026-01-01. peroxd did not exist before, so an earlier clock has not been set.
const EARLIEST: WallTime = WallTime(1_767_225_600_000);
/// A clock further behind the record than this is more likely put right than repeating itself.
const LONGEST_REPEAT_MS: i64 = 25 * 3600 * 1000;

static STARTED: LazyLock<Instant> = LazyLock::new(Instant::now);
/// The latest wall time on record.
static HIGH_WATER: AtomicI64 = AtomicI64::new(0);

pub fn monotonic() -> Duration {
    STARTED.elapsed()
}

pub fn now() -> Stamp {
    #[cfg(test)]
    if let Some(now) = simulated::now() {
        return now;
    }
    let wall = WallTime(jiff::Timestamp::now().as_millisecond());
    let behind = HIGH_WATER.load(Relaxed) - wall.0;
    let repeats = (1..LONGEST_REPEAT_MS).contains(&behind);
    if !repeats {
        HIGH_WATER.store(wall.0, Relaxed);
    }
    Stamp { wall, mono: monotonic(), suspect: repeats || is_unset(wall) }
}

pub fn is_unset(wall: WallTime) -> bool {
    wall < EARLIEST
}

/// Tells the clock of a time that an earlier run recorded.
pub fn has_recorded(wall: WallTime) {
    HIGH_WATER.fetch_max(wall.0, Relaxed);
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
