//! When to offer again what the broker's ACL has refused.

use std::time::Duration;

use tokio::time::Instant;

const RETRY: Duration = Duration::from_secs(2);
const LONGEST_QUIET: Duration = Duration::from_secs(64);

pub struct Refusals {
    /// The alarm stands until then.
    alarm_until: Instant,
    /// When retained messages and events are offered again, and whether events wait for that.
    others: Option<(Instant, bool)>,
    /// When a reading was last refused.
    reading: Option<Instant>,
    /// Refused readings are passed over until none has been refused for this long. Going back
    /// sooner would send again and again those of other channels that lie between them.
    quiet: Duration,
    backfill_taken: Instant,
    backfill_refused: Instant,
}

impl Refusals {
    pub fn new(now: Instant) -> Self {
        // The first acknowledgements show whether an alarm from an earlier connection still holds.
        Self {
            alarm_until: now + RETRY / 4,
            others: None,
            reading: None,
            quiet: RETRY,
            backfill_taken: now,
            backfill_refused: now,
        }
    }

    pub fn reading_refused(&mut self, now: Instant, backfill: bool) {
        self.reading = Some(now);
        if backfill {
            self.backfill_refused = now;
        }
    }

    pub fn backfill_taken(&mut self, sent: Instant) {
        self.backfill_taken = sent;
    }

    /// The backlog crawls while none of it is taken.
    pub fn backfill_not_before(&self) -> Instant {
        if self.backfill_refused > self.backfill_taken + RETRY {
            self.backfill_refused + RETRY / 2
        } else {
            self.backfill_taken
        }
    }

    pub fn other_refused(&mut self, now: Instant, is_event: bool) {
        self.others.get_or_insert((now + RETRY, false)).1 |= is_event;
    }

    /// Events go strictly in order, so none follows a refused one.
    pub fn holds_events(&self) -> bool {
        self.others.is_some_and(|others| others.1)
    }

    pub fn retry_others(&mut self, now: Instant) -> bool {
        self.others
            .take_if(|others| now >= others.0)
            .inspect(|_| self.alarm_until = now + RETRY)
            .is_some()
    }

    pub fn retry_readings(&mut self, now: Instant) -> bool {
        let due = self.reading.take_if(|last| now >= *last + self.quiet).is_some();
        if due {
            (self.alarm_until, self.quiet) = (now + RETRY, (2 * self.quiet).min(LONGEST_QUIET));
        }
        due
    }

    /// Everything has been offered again, and nothing refused.
    pub fn are_over(&mut self, now: Instant) -> bool {
        let over = self.others.is_none() && self.reading.is_none() && now >= self.alarm_until;
        if over {
            self.quiet = RETRY;
        }
        over
    }
}
