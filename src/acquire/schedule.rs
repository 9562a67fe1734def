//! When a device is next polled: at its interval without drift, and more rarely while it is dead.

use std::time::Duration;

use tokio::time::Instant;

use crate::model::MIN_SPACING;

/// A dead unit is tried at least this often, so that it is back within 30 s of its return.
const LONGEST_REST: Duration = Duration::from_secs(20);
/// Where trying costs no other unit anything.
const LONGEST_REST_ALONE: Duration = Duration::from_secs(2);

/// A unit in trouble lets the others in after this, once its present request has ended.
pub const LONGEST_TURN: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub struct Schedule {
    interval: Duration,
    /// Always a whole number of intervals from the start, so polls never drift.
    pub due: Instant,
    pub failures: u32,
    start: Instant,
    /// When the latest poll was due, since the start.
    pub slot: Duration,
    /// A poll that is due waits until then, without losing its slot.
    pub ready: Instant,
}

impl Schedule {
    pub fn new(interval: Duration, start: Instant) -> Self {
        let slot = Duration::ZERO;
        let ready = start + MIN_SPACING;
        Self { interval, due: start, failures: 0, start, slot, ready }
    }

    pub fn start_at(&self) -> Instant {
        self.due.max(self.ready)
    }

    /// A poll was stamped at `now`.
    pub fn finished(&mut self, now: Instant) {
        self.ready = now + MIN_SPACING;
    }

    /// Takes the slot that `now` lies in. Returns how many went by unused: they are never made up.
    pub fn begin(&mut self, now: Instant) -> u32 {
        let missed = (now.duration_since(self.due).as_nanos() / self.interval.as_nanos()) as u32;
        self.slot = self.due + self.interval * missed - self.start;
        self.due += self.interval * (missed + 1);
        missed
    }

    /// Gives up the slots before `time`.
    fn not_before(&mut self, time: Instant) {
        if time > self.due {
            self.begin(time);
        }
    }

    /// One failure may be a glitch. From the second, the unit rests for several times what the
    /// attempt cost, which leaves the bus to the others.
    pub fn failed(&mut self, now: Instant, cost: Duration, alone: bool) {
        self.failures = self.failures.saturating_add(1);
        if self.failures > 1 {
            let rest = rest_after(self.failures, cost, self.interval);
            let longest = if alone { LONGEST_REST_ALONE } else { LONGEST_REST };
            self.not_before(now + rest.min(longest).saturating_sub(self.interval));
        }
    }
}

/// After the second failure, twelve times what the attempt cost, so that a dead unit takes under a
/// tenth of the bus. It doubles with each further failure.
pub fn rest_after(failures: u32, cost: Duration, interval: Duration) -> Duration {
    ((12 * cost).max(interval) * (1 << failures.saturating_sub(2).min(10))).min(LONGEST_REST)
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn ms(millis: u64) -> Duration {
        Duration::from_millis(millis)
    }

    #[test]
    fn late_polls_cause_no_drift_and_missed_ones_are_counted() {
        let start = Instant::now();
        let mut schedule = Schedule::new(ms(100), start);
        assert_eq!(schedule.begin(start + ms(30)), 0);
        assert_eq!(schedule.due, start + ms(100));
        assert_eq!(schedule.begin(start + ms(450)), 3);
        assert_eq!((schedule.slot, schedule.due), (ms(400), start + ms(500)));
    }

    #[test]
    fn two_polls_never_share_a_millisecond() {
        let start = Instant::now();
        let mut schedule = Schedule::new(ms(100), start);
        schedule.begin(start);
        schedule.finished(start + ms(130));
        assert_eq!(schedule.start_at(), start + ms(131));
    }

    #[test]
    fn a_dead_unit_takes_under_a_tenth_of_the_bus_and_is_tried_within_30_seconds() {
        for timeout in [ms(50), ms(500), ms(1000)] {
            let start = Instant::now();
            let (mut schedule, mut now, mut spent) =
                (Schedule::new(ms(100), start), start, Duration::ZERO);
            while now < start + ms(120_000) {
                assert!(schedule.due.duration_since(now) + 3 * timeout < ms(30_000));
                now = now.max(schedule.due);
                schedule.begin(now);
                (now, spent) = (now + timeout, spent + timeout);
                schedule.failed(now, timeout, false);
            }
            assert!(spent < (now - start) / 10, "{timeout:?}: {spent:?}");
        }
    }
}
