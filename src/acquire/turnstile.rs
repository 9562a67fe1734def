//! Lets only a few polls start before every other task has had its turn.
//!
//! The scheduler gives each task one turn a round, and an output can send only a window's worth in
//! its turn. With hundreds of buses on a processor that cannot keep up, rounds would grow until
//! little was delivered. Here buses queue instead. The poll that has been due longest goes first, so
//! devices are polled alike however many share their bus.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;

use crate::lock;

/// Mosquitto lets 20 messages be on their way, and its answers to them may take two rounds.
const POLLS_A_ROUND: usize = 8;
/// Short rounds cost more a poll, but the broker waits less for its next messages.
const POLLS_A_SHORT_ROUND: usize = 3;

#[derive(Default)]
pub struct Turnstile {
    queue: Mutex<Queue>,
    emptied: Notify,
    pub keeps_rounds_short: AtomicBool,
}

#[derive(Default)]
struct Queue {
    /// Left in this round. Nobody waits while there are any.
    places: usize,
    /// By when each was due, and then by ticket.
    waiting: BTreeMap<(Instant, u64), oneshot::Sender<()>>,
    tickets: u64,
}

impl Turnstile {
    pub async fn pass(&self, due: Instant) {
        if let Some(called) = self.join_queue(due) {
            // It is dropped only with the turnstile.
            let _ = called.await;
        }
    }

    /// `None` if there is no need to wait.
    fn join_queue(&self, due: Instant) -> Option<oneshot::Receiver<()>> {
        let Queue { places, waiting, tickets } = &mut *lock(&self.queue);
        if *places > 0 {
            *places -= 1;
            if *places == 0 {
                self.emptied.notify_one();
            }
            return None;
        }
        let (call, called) = oneshot::channel();
        *tickets += 1;
        waiting.insert((due, *tickets), call);
        Some(called)
    }

    /// Runs for ever.
    pub async fn turn(&self) {
        loop {
            if self.start_round() > 0 {
                self.emptied.notified().await;
            }
            // This comes back once all that is ready has run, and the sockets have been looked at.
            tokio::task::yield_now().await;
        }
    }

    /// Returns how many places are left.
    fn start_round(&self) -> usize {
        let Queue { places, waiting, .. } = &mut *lock(&self.queue);
        let is_short = self.keeps_rounds_short.load(Relaxed);
        *places = if is_short { POLLS_A_SHORT_ROUND } else { POLLS_A_ROUND };
        while *places > 0
            && let Some((_, call)) = waiting.pop_first()
        {
            // A bus that has been stopped takes no place.
            *places -= usize::from(call.send(()).is_ok());
        }
        *places
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::time::Duration;

    use tokio::task::{JoinHandle, yield_now};

    use super::*;

    type Polls = Arc<Mutex<Vec<(usize, usize)>>>;

    /// Buses of these sizes, whose devices are due again as soon as they are polled. Time goes by polls.
    fn crowd(sizes: &[usize]) -> (Polls, Vec<JoinHandle<()>>) {
        let (turnstile, polls) = (Arc::new(Turnstile::default()), Polls::default());
        let start = Instant::now();
        let bus = |(bus, &size): (usize, &usize)| {
            let (turnstile, polls, mut due) = (turnstile.clone(), polls.clone(), vec![start; size]);
            tokio::spawn(async move {
                for device in (0..size).cycle() {
                    turnstile.pass(due[device]).await;
                    lock(&polls).push((bus, device));
                    due[device] = start + Duration::from_millis(lock(&polls).len() as u64);
                    yield_now().await;
                }
            })
        };
        let buses = sizes.iter().enumerate().map(bus).collect();
        tokio::spawn(async move { turnstile.turn().await });
        (polls, buses)
    }

    #[tokio::test]
    async fn a_few_pass_at_a_time_and_each_device_as_often_whatever_its_bus() {
        let sizes = [vec![1; 100], vec![10; 60], vec![25; 4]].concat();
        let ((polls, _buses), mut seen) = (crowd(&sizes), 0);
        while seen < 20 * 800 {
            yield_now().await;
            let before = std::mem::replace(&mut seen, lock(&polls).len());
            assert!(seen - before <= 2 * POLLS_A_ROUND, "{before} to {seen} in one round");
        }
        let mut turns = BTreeMap::<_, u32>::new();
        lock(&polls).iter().for_each(|&device| *turns.entry(device).or_default() += 1);
        assert!(turns.len() == 800 && turns.values().all(|it| (19..=21).contains(it)), "{turns:?}");
    }

    #[tokio::test]
    async fn buses_that_are_stopped_hold_up_no_other() {
        let (polls, buses) = crowd(&[1; 40]);
        while lock(&polls).len() < 100 {
            yield_now().await;
        }
        buses[1..].iter().for_each(JoinHandle::abort);
        lock(&polls).clear();
        for _ in 0..100 {
            yield_now().await;
        }
        assert!(lock(&polls).len() > 20 && lock(&polls).iter().all(|poll| poll.0 == 0));
    }
}
