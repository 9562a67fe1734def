//! Limits the rate of the backlog, and of all else that can wait, under a broker's quota.
//!
//! A broker that throttles does not say what it allows. So the rate is halved each time it does, and grows
//! again only after 20 s without throttling. That leaves room for alarms and live readings.

use std::time::Duration;

use tokio::time::Instant;

const SECOND: Duration = Duration::from_secs(1);
/// Messages a second. Below this, the backlog would hardly move.
const MIN_RATE: f64 = 5.0;
/// A hang-up is blamed on a quota only if this many messages have gone in one second.
const MIN_QUOTA: u32 = 50;
/// A rate that has grown back to this counts as no limit.
const FREE_RATE: f64 = 5000.0;
const QUIET: Duration = Duration::from_secs(20);
const GROWTH_A_SECOND: f64 = 1.1;
/// Throttling this often in a row at the least rate means that the live traffic alone is too much.
const OVERLOAD_CUTS: u32 = 3;
const IN_A_ROW: Duration = Duration::from_secs(8);

pub struct RateLimiter {
    backfill_rate: f64,
    /// The rate at the last cut, and when sending resumed after it.
    cut: Option<(f64, Instant)>,
    cuts_at_least_rate: u32,
    tokens: f64,
    filled_at: Instant,
    /// What the broker took in this second and the two before.
    accepted: [u32; 3],
    second_at: Instant,
}

impl RateLimiter {
    pub fn new(backfill_rate: u32, now: Instant) -> Self {
        Self {
            backfill_rate: backfill_rate.into(),
            cut: None,
            cuts_at_least_rate: 0,
            tokens: 0.0,
            filled_at: now,
            accepted: [0; 3],
            second_at: now,
        }
    }

    fn throttled_rate(&self, now: Instant) -> Option<f64> {
        let (rate, resumed) = self.cut?;
        let grown = rate
            * GROWTH_A_SECOND.powf(now.saturating_duration_since(resumed + QUIET).as_secs_f64());
        (grown < FREE_RATE.max(self.backfill_rate)).then_some(grown)
    }

    /// Whether one more may go now. Unless the broker throttles, only the backfill has a limit.
    pub fn allows(&mut self, is_backfill: bool, now: Instant) -> bool {
        let rate = match (self.throttled_rate(now), is_backfill) {
            (None, false) => return true,
            (rate, _) => {
                rate.map_or(self.backfill_rate, |rate| rate.min(self.backfill_rate.max(MIN_RATE)))
            }
        };
        let earned = rate * now.saturating_duration_since(self.filled_at).as_secs_f64();
        self.tokens = (self.tokens + earned).min(1.0 + rate / 8.0);
        self.filled_at = self.filled_at.max(now);
        self.tokens >= 1.0
    }

    /// For one that [`Self::allows`] has allowed, and that has gone.
    pub fn spend(&mut self) {
        self.tokens = (self.tokens - 1.0).max(0.0);
    }

    pub fn accepted(&mut self, now: Instant) {
        if now >= self.second_at + SECOND {
            self.accepted = [0, self.accepted[0], self.accepted[1]];
            self.second_at = now;
        }
        self.accepted[0] += 1;
    }

    /// Whether enough has gone of late for a quota to explain a hang-up.
    pub fn is_busy(&self) -> bool {
        self.accepted.iter().any(|&count| count >= MIN_QUOTA)
    }

    /// The broker has refused or dropped what went at `sent`. All that went before the last cut took hold counts as one.
    pub fn throttled(&mut self, sent: Instant, now: Instant) {
        if self.cut.is_some_and(|cut| sent < cut.1) {
            return;
        }
        let is_again = self.cut.is_some_and(|(rate, at)| rate <= MIN_RATE && now < at + IN_A_ROW);
        self.cuts_at_least_rate = if is_again { self.cuts_at_least_rate + 1 } else { 0 };
        let best = f64::from(self.accepted.into_iter().max().unwrap_or(0));
        let rate = self.throttled_rate(now).map_or(best, |rate| rate.min(best));
        tracing::debug!(
            "the broker throttles at about {rate:.0} messages a second, so that is halved"
        );
        // The pause lets the broker's own allowance fill again.
        self.cut = Some(((rate / 2.0).max(MIN_RATE), now + SECOND));
        self.tokens = 0.0;
        self.filled_at = now + SECOND;
    }

    /// What seemed dropped was only slow.
    pub fn lift(&mut self) {
        self.cut = None;
    }

    pub fn is_overloaded(&self, now: Instant) -> bool {
        self.cuts_at_least_rate >= OVERLOAD_CUTS
            && self.cut.is_some_and(|cut| now < cut.1 + IN_A_ROW)
    }
}
