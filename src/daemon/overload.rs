//! Decides when to raise `overloaded`: polls are being skipped because the processor is too slow.
//!
//! A slow bus skips polls too, but leaves the processor idle. So the alarm needs both, in two windows in a
//! row: at least 2 % of the polls skipped, and the polling thread busy for 70 % of the time.

use std::time::Duration;

use crate::model::Condition;

const WINDOW: Duration = Duration::from_secs(3);
/// Even on a late bus some of the time is the devices'.
const BUSY_SHARE: f64 = 0.7;
const SKIPPED_SHARE: f64 = 0.02;

/// Since the start.
#[derive(Clone, Copy, Default)]
pub struct LoadTotals {
    pub time: Duration,
    /// How long the polling thread has run, and how long it has waited for a processor.
    pub ran: Duration,
    pub waited: Duration,
    pub polls: u64,
    pub skipped: u64,
}

/// For how long this thread has run, and for how long it has waited for a processor.
pub fn thread_times() -> (Duration, Duration) {
    let text = std::fs::read_to_string("/proc/thread-self/schedstat").unwrap_or_default();
    let mut times = text.split(' ').map_while(|nanos| nanos.parse().ok()).map(Duration::from_nanos);
    // Not every kernel keeps count. Tokio misses the wait between being woken and running.
    let by_tokio = || tokio::runtime::Handle::current().metrics().worker_total_busy_duration(0);
    let ran = times.next().filter(|ran| !ran.is_zero()).unwrap_or_else(by_tokio);
    (ran, times.next().unwrap_or_default())
}

#[derive(Default)]
pub struct OverloadDetector {
    last: LoadTotals,
    /// One bad window may be a start, a reload or a pause.
    was_overloaded: bool,
    pub condition: Condition,
}

impl OverloadDetector {
    pub fn is_due(&self, now: Duration) -> bool {
        now >= self.last.time + WINDOW
    }

    pub fn update(&mut self, now: LoadTotals) {
        let last = std::mem::replace(&mut self.last, now);
        // A reload starts a changed bus's counts again.
        let polls = now.polls.saturating_sub(last.polls);
        let skipped = now.skipped.saturating_sub(last.skipped);
        let length = now.time - last.time;
        let share = skipped as f64 / (polls + skipped).max(1) as f64;
        let ran = now.ran.saturating_sub(last.ran);
        let waited = now.waited.saturating_sub(last.waited);
        let busy = ran + waited;
        let is_overloaded = share >= SKIPPED_SHARE && busy >= length.mul_f64(BUSY_SHARE);
        self.condition = match (
            is_overloaded,
            std::mem::replace(&mut self.was_overloaded, is_overloaded),
        ) {
            (false, _) => Condition::Absent,
            (true, false) => Condition::Unknown,
            (true, true) => Condition::Present(format!(
                "the processor carried only {:.0} polls a second, so {:.0} % were skipped; lengthen `interval`, or move probes to another gateway",
                polls as f64 / length.as_secs_f64(),
                100.0 * share
            )),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_lasting_skips_on_a_busy_thread_are_an_overload() {
        for (busy_ms, skipped, is_raised) in
            [(2900, 3000, true), (300, 3000, false), (2900, 10, false)]
        {
            let mut load = OverloadDetector::default();
            for step in 1..=2 {
                let (time, busy) = (WINDOW * step, Duration::from_millis(busy_ms) * step);
                load.update(LoadTotals {
                    time,
                    ran: busy / 2,
                    waited: busy / 2,
                    polls: 3000 * u64::from(step),
                    skipped: skipped * u64::from(step),
                });
                let cause = load.condition.clone().cause();
                assert_eq!(cause.is_some(), is_raised && step == 2);
                assert!(cause.is_none_or(|text| text.contains("1000 polls a second, so 50 %")));
            }
        }
    }
}
