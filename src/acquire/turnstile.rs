//! Lets only a few polls start before every other task has had its turn.
//!
//! The scheduler gives each task one turn a round, and an output can send only a window's worth in
//! its turn. With hundreds of buses on a processor that cannot keep up, rounds would grow until
//! little was delivered. Here buses queue instead. The poll that has been due longest goes first, so
//! devices are polled alike however many share their bus.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::Duration;

use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;

use super::pace::{Pace, Traffic};
use crate::lock;

#[derive(Default)]
pub struct Turnstile {
    queue: Mutex<Queue>,
    emptied: Notify,
    pace: Mutex<Pace>,
    paused: Mutex<Duration>,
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
        // In a row, with polls waiting all the while.
        let mut rounds = 0;
        loop {
            if self.start_round() > 0 {
                self.emptied.notified().await;
                rounds = 0;
            }
            rounds += 1;
            // This comes back once all that is ready has run, and the sockets have been looked at.
            tokio::task::yield_now().await;
            if lock(&self.pace).pauses_after(rounds) {
                let started = Instant::now();
                // The timer rounds this up to its next millisecond.
                tokio::time::sleep(Duration::from_micros(1)).await;
                *lock(&self.paused) += started.elapsed();
                rounds = 0;
            }
        }
    }

    pub fn make_way(&self, traffic: Traffic) {
        lock(&self.pace).follow(traffic);
    }

    pub fn paused(&self) -> Duration {
        *lock(&self.paused)
    }

    /// Returns how many places are left.
    fn start_round(&self) -> usize {
        let Queue { places, waiting, .. } = &mut *lock(&self.queue);
        *places = lock(&self.pace).polls_a_round();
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

    use tokio::task::{JoinHandle, yield_now};

    use super::*;
    use crate::acquire::pace::POLLS_A_ROUND;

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

    #[tokio::test(start_paused = true)]
    async fn polls_pause_as_often_as_deliveries_have_earned_and_then_go_on() {
        let turnstile = Arc::new(Turnstile::default());
        let lag = Duration::from_secs(3);
        turnstile.make_way(Traffic { lag, delivered: 60, has_rivals: true });
        let turning = turnstile.clone();
        tokio::spawn(async move { turning.turn().await });
        let poll = |_| {
            let turnstile = turnstile.clone();
            tokio::spawn(async move { turnstile.pass(Instant::now()).await })
        };
        for poll in (0..500).map(poll).collect::<Vec<_>>() {
            poll.await.unwrap();
        }
        assert_eq!(turnstile.paused(), Duration::from_millis(10));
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
