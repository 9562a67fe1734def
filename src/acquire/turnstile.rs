//! Lets only a few polls start before every other task has had its turn.
//!
//! The scheduler gives each task one turn a round, and an output can send only a window's worth in
//! its turn. With hundreds of buses on a processor that cannot keep up, rounds would grow until
//! little was delivered. Here buses queue instead, first come first served, and skip polls alike.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tokio::sync::{Notify, Semaphore};

/// Mosquitto lets 20 messages be on their way, and its answers to them may take two rounds.
const POLLS_A_ROUND: usize = 8;
/// Short rounds cost more a poll, but the broker waits less for its next messages.
const POLLS_A_SHORT_ROUND: usize = 3;

pub struct Turnstile {
    places: Semaphore,
    emptied: Notify,
    pub keeps_rounds_short: AtomicBool,
}

impl Turnstile {
    pub fn new() -> Self {
        Self {
            places: Semaphore::new(POLLS_A_ROUND),
            emptied: Notify::new(),
            keeps_rounds_short: false.into(),
        }
    }

    pub async fn pass(&self) {
        // It is never closed.
        self.places.acquire().await.into_iter().for_each(|place| place.forget());
        if self.places.available_permits() == 0 {
            self.emptied.notify_one();
        }
    }

    /// Runs for ever.
    pub async fn turn(&self) {
        loop {
            self.emptied.notified().await;
            // This comes back once all that is ready has run, and the sockets have been looked at.
            tokio::task::yield_now().await;
            let is_short = self.keeps_rounds_short.load(Relaxed);
            let round = if is_short { POLLS_A_SHORT_ROUND } else { POLLS_A_ROUND };
            self.places.add_permits(round.saturating_sub(self.places.available_permits()));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Arc, Mutex};

    use super::*;
    use crate::lock;

    #[tokio::test]
    async fn buses_pass_in_turn_and_a_few_at_a_time() {
        let (turnstile, passed) = (Arc::new(Turnstile::new()), Arc::new(Mutex::new(Vec::new())));
        for bus in 0..40 {
            let (turnstile, passed) = (turnstile.clone(), passed.clone());
            tokio::spawn(async move {
                loop {
                    turnstile.pass().await;
                    lock(&passed).push(bus);
                    tokio::task::yield_now().await;
                }
            });
        }
        tokio::spawn(async move { turnstile.turn().await });
        let mut seen = 0;
        while seen < 400 {
            tokio::task::yield_now().await;
            let before = std::mem::replace(&mut seen, lock(&passed).len());
            assert!(seen - before <= 2 * POLLS_A_ROUND, "{before} to {seen} in one round");
        }
        let turns = |bus| lock(&passed).iter().filter(|&&it| it == bus).count();
        assert!((0..40).map(turns).all(|turns| (9..=11).contains(&turns)));
    }
}
