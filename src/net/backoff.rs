//! The one policy for trying a link or a server again.

use std::time::Duration;

const FIRST_DELAY: Duration = Duration::from_millis(200);
const MAX_DELAY: Duration = Duration::from_secs(5);

/// Reset it on a good answer, not on a connection: a peer may accept and then fail for ever.
#[derive(Debug, Default)]
pub struct Backoff {
    failures: u32,
}

impl Backoff {
    /// Doubles up to a cap, with jitter so that a fleet does not return all at once.
    pub fn next_delay(&mut self) -> Duration {
        let delay = (FIRST_DELAY * (1 << self.failures.min(10))).min(MAX_DELAY);
        self.failures = self.failures.saturating_add(1);
        delay.mul_f64(0.7 + 0.3 * fastrand::f64())
    }

    pub fn reset(&mut self) {
        self.failures = 0;
    }
}

/// Repeats something that the daemon can do without meanwhile, and logs its first failure.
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
