//! Decides how long to wait before a link or a server is tried again.
//!
//! The delay starts at 200 ms, and doubles after each failure up to 5 s. Each delay is shortened at
//! random by up to 30 %, so that many gateways do not all reconnect at the same moment.

use std::time::Duration;

const FIRST_DELAY: Duration = Duration::from_millis(200);
const MAX_DELAY: Duration = Duration::from_secs(5);

/// Counts failures in a row. Reset it after a good answer, and not after connecting, because a peer
/// may accept every connection and then fail.
#[derive(Debug, Default)]
pub struct Backoff {
    failures: u32,
}

impl Backoff {
    /// Counts one more failure, and returns how long to wait after it.
    pub fn next_delay(&mut self) -> Duration {
        let delay = (FIRST_DELAY * (1 << self.failures.min(10))).min(MAX_DELAY);
        self.failures = self.failures.saturating_add(1);
        delay.mul_f64(0.7 + 0.3 * fastrand::f64())
    }

    pub fn reset(&mut self) {
        self.failures = 0;
    }
}

/// Repeats `attempt` until it succeeds, and logs only its first failure. This is for things that
/// the daemon can run without in the meantime.
pub async fn until_it_works<T>(what: &str, mut attempt: impl FnMut() -> std::io::Result<T>) -> T {
    let mut backoff = Backoff::default();
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(error) if backoff.failures == 0 => {
                tracing::warn!("cannot {what}, and will keep trying: {error}")
            }
            Err(_) => {}
        }
        tokio::time::sleep(backoff.next_delay()).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_grow_to_a_cap_and_differ() {
        let mut backoff = Backoff::default();
        let delays: Vec<_> = (0..100).map(|_| backoff.next_delay()).collect();
        assert!(delays[0] <= FIRST_DELAY && delays[2] > FIRST_DELAY);
        assert!(delays[10..].iter().all(|delay| (MAX_DELAY / 2..=MAX_DELAY).contains(delay)));
        assert_ne!(delays[98], delays[99]);
    }
}
