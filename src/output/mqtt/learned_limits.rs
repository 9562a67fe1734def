//! Limits that a broker has not announced, but has shown by refusing messages or by hanging up:
//! a packet size, no retained messages, or no QoS 1.
//!
//! Such a limit is only a guess. It may have been a coincidence, or someone may lift it. So it is
//! forgotten after 20 s, and if it is learned again, after twice as long each time.

use std::time::Duration;

use tokio::time::Instant;

use crate::output::mqtt_client::packet::{PublishFlags, ServerLimits};

/// No broker's limit is below this many bytes.
const HARMLESS_SIZE: usize = 200;
/// Long enough for the messages that were stuck to get through.
const FIRST_TRUST: Duration = Duration::from_secs(20);
/// Learning a limit again costs a few connections, so that happens at most this often in the end.
const LONGEST_TRUST: Duration = Duration::from_secs(300);

pub struct LearnedLimits {
    /// The flags that have not been refused.
    pub allowed: PublishFlags,
    max_packet: Option<usize>,
    largest_accepted: usize,
    /// The broker has accepted a retained message, so retaining is not what it refuses.
    pub has_retained: bool,
    forget_at: Option<Instant>,
    trusted_for: Duration,
}

impl LearnedLimits {
    pub fn new() -> Self {
        Self {
            allowed: ServerLimits::default().best,
            max_packet: None,
            largest_accepted: HARMLESS_SIZE,
            has_retained: false,
            forget_at: None,
            trusted_for: FIRST_TRUST / 2,
        }
    }

    /// Narrows the limits that the broker has announced.
    pub fn apply_to(&self, limits: &mut ServerLimits) {
        limits.best.is_retained &= self.allowed.is_retained;
        limits.best.is_qos_1 &= self.allowed.is_qos_1;
        limits.largest_packet = limits.largest_packet.min(self.max_packet.unwrap_or(usize::MAX));
    }

    pub fn largest_accepted(&self) -> usize {
        self.largest_accepted
    }

    pub fn note_accepted(&mut self, size: usize) {
        self.largest_accepted = self.largest_accepted.max(size);
    }

    /// The limit lies between the largest packet that was accepted and this one, so the middle is tried.
    pub fn note_too_large(&mut self, size: usize) {
        if self.largest_accepted >= size {
            // The limit has been lowered.
            self.largest_accepted = HARMLESS_SIZE.min(size / 2);
        }
        let limit = self.largest_accepted.midpoint(size);
        let limit = self.max_packet.map_or(limit, |known| known.min(limit));
        tracing::debug!("a packet of {size} bytes is too large, so the limit is taken as {limit}");
        self.max_packet = Some(limit);
    }

    pub fn forget(&mut self) {
        self.allowed = ServerLimits::default().best;
        self.max_packet = None;
    }

    /// For each tick. Forgets the limits if that is due, or if `at_once`. Returns whether it has.
    pub fn expire(&mut self, at_once: bool, now: Instant) -> bool {
        if self.allowed == ServerLimits::default().best && self.max_packet.is_none() {
            self.forget_at = None;
            return false;
        } else if self.forget_at.is_none() {
            self.trusted_for = (2 * self.trusted_for).min(LONGEST_TRUST);
        }
        let is_due = at_once || now >= *self.forget_at.get_or_insert(now + self.trusted_for);
        if is_due {
            tracing::debug!(
                "the broker's learned limits are forgotten, to see whether they still hold"
            );
            self.forget();
            self.forget_at = None;
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn max_packet(learned: &LearnedLimits) -> usize {
        let mut limits = ServerLimits { largest_packet: 9999, ..ServerLimits::default() };
        learned.apply_to(&mut limits);
        limits.largest_packet
    }

    #[test]
    fn the_size_limit_is_halfway_between_what_was_accepted_and_what_was_not() {
        let mut learned = LearnedLimits::new();
        learned.note_accepted(600);
        learned.note_too_large(2000);
        assert_eq!(max_packet(&learned), 1300);
        learned.note_too_large(1300);
        assert_eq!(max_packet(&learned), 950);
        learned.note_too_large(600);
        assert_eq!(max_packet(&learned), 400, "a size that had been accepted");
    }

    #[test]
    fn a_limit_is_trusted_for_twice_as_long_each_time() {
        let (mut learned, mut now) = (LearnedLimits::new(), Instant::now());
        for seconds in [20, 40, 80, 160, 300, 300] {
            learned.note_too_large(2000);
            assert!(!learned.expire(false, now));
            now += Duration::from_secs(seconds);
            assert!(!learned.expire(false, now - Duration::from_millis(1)));
            assert!(learned.expire(false, now));
            assert_eq!(max_packet(&learned), 9999);
        }
    }
}
