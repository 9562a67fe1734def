//! Lets only a few polls start before every other task has had its turn.
//!
//! The scheduler gives each task one turn a round, and an output can send only a window's worth in
//! its turn. With hundreds of buses on a processor that cannot keep up, rounds would grow until
//! little was delivered. Here buses queue instead, first come first served, and skip polls alike.

use tokio::sync::{Notify, Semaphore};

/// Mosquitto lets 20 messages be on their way, and its answers to them may take two rounds.
const POLLS_A_ROUND: usize = 8;

pub struct Turnstile {
    places: Semaphore,
    emptied: Notify,
}

impl Turnstile {
    pub fn new() -> Self {
        Self { places: Semaphore::new(POLLS_A_ROUND), emptied: Notify::new() }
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
            self.places
                .add_permits(POLLS_A_ROUND - self.places.available_permits().min(POLLS_A_ROUND));
        }
    }
}
