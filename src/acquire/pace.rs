//! How far polling makes way for an MQTT output that lags.
//!
//! A thread that shares its processor and never sleeps runs in long slices with long gaps, and the
//! broker's small window lies idle in each gap. Short pauses cut the slices finer, and cost the
//! thread little of its share. Deliveries earn the pauses, so a slow or silent broker gets few.

use std::time::Duration;

/// Mosquitto lets 20 messages be on their way, and its answers to them may take two rounds.
pub const POLLS_A_ROUND: usize = 8;
/// Short rounds cost more a poll, but the broker waits less for its next messages.
const POLLS_A_SHORT_ROUND: usize = 3;
const PROMPT: Duration = Duration::from_millis(50);
/// At this lag a pause follows each round, and at half of it every other round.
const LONG_LAG: Duration = Duration::from_secs(2);
const DELIVERIES_A_PAUSE: u64 = 6;

#[derive(Debug, Clone, Copy, Default)]
pub struct Traffic {
    /// For how long the oldest live reading has waited.
    pub lag: Duration,
    /// Since the output started.
    pub delivered: u64,
    /// Other programs want the same processor.
    pub has_rivals: bool,
}

#[derive(Default)]
pub struct Pace {
    traffic: Traffic,
    /// Left until the next news of the traffic.
    pauses: u64,
}

impl Pace {
    pub fn follow(&mut self, traffic: Traffic) {
        let before = std::mem::replace(&mut self.traffic, traffic);
        let earned = traffic.delivered.saturating_sub(before.delivered) / DELIVERIES_A_PAUSE;
        self.pauses = if traffic.has_rivals && traffic.lag > PROMPT { earned } else { 0 };
    }

    pub fn polls_a_round(&self) -> usize {
        if self.traffic.lag > PROMPT { POLLS_A_SHORT_ROUND } else { POLLS_A_ROUND }
    }

    /// Whether to pause after so many rounds in a row. A yes spends the pause.
    pub fn pauses_after(&mut self, rounds: u64) -> bool {
        let is_due = self.pauses > 0
            && u128::from(rounds) * self.traffic.lag.as_millis() >= LONG_LAG.as_millis();
        self.pauses -= u64::from(is_due);
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// In 120 rounds, after so many deliveries since the last news.
    fn pauses(lag_ms: u64, delivered: u64, has_rivals: bool) -> usize {
        let (mut pace, lag, mut rounds) = (Pace::default(), Duration::from_millis(lag_ms), 0);
        for delivered in [5000, 5000 + delivered] {
            pace.follow(Traffic { lag, delivered, has_rivals });
        }
        let is_paused = |_: &u32| {
            rounds += 1;
            pace.pauses_after(rounds).then(|| rounds = 0).is_some()
        };
        (0..120).filter(is_paused).count()
    }

    #[test]
    fn pauses_grow_with_the_lag() {
        assert_eq!([0, 50, 200, 1000, 3000].map(|lag| pauses(lag, 900, true)), [0, 0, 12, 60, 120]);
    }

    #[test]
    fn a_slow_broker_earns_few_pauses_and_a_silent_one_none() {
        assert_eq!([36, 0].map(|delivered| pauses(3000, delivered, true)), [6, 0]);
    }

    #[test]
    fn a_thread_with_a_core_to_itself_never_pauses() {
        assert_eq!(pauses(3000, 900, false), 0);
    }
}
