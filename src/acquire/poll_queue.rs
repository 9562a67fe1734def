//! Shares a busy processor fairly among the devices of all buses, and leaves time for the outputs.
//!
//! Tokio runs each ready task once in a pass, and an output can send only a few messages in its turn.
//! If hundreds of buses polled in every pass, the passes would grow long and little would be
//! delivered. So only a few polls start in each pass, and the others wait here. The poll that has
//! been due longest goes first, so a device gets the same share whatever the size of its bus.
//!
//! On a processor that keeps up, a poll waits here for microseconds at most.

use std::collections::BTreeMap;
use std::sync::Mutex;

use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;

use crate::lock;

/// Mosquitto allows 20 unacknowledged messages, and its answers to them may take two passes.
const POLLS_PER_PASS: usize = 8;

#[derive(Default)]
pub struct PollQueue {
    state: Mutex<State>,
    slots_used_up: Notify,
}

#[derive(Default)]
struct State {
    /// How many more polls may start in this pass. Nobody waits while there are any.
    free_slots: usize,
    /// Ordered by when each poll was due, and then by its ticket.
    waiting: BTreeMap<(Instant, u64), oneshot::Sender<()>>,
    last_ticket: u64,
}

impl PollQueue {
    /// Returns when a poll that was due at `due` may start.
    pub async fn wait_for_turn(&self, due: Instant) {
        if let Some(turn) = self.join(due) {
            // The sender is dropped only with the queue.
            let _ = turn.await;
        }
    }

    /// `None` if there is no need to wait.
    fn join(&self, due: Instant) -> Option<oneshot::Receiver<()>> {
        let State { free_slots, waiting, last_ticket } = &mut *lock(&self.state);
        if *free_slots > 0 {
            *free_slots -= 1;
            if *free_slots == 0 {
                self.slots_used_up.notify_one();
            }
            return None;
        }
        let (call, turn) = oneshot::channel();
        *last_ticket += 1;
        waiting.insert((due, *last_ticket), call);
        Some(turn)
    }

    /// Hands out slots for ever.
    pub async fn run(&self) {
        loop {
            if self.start_pass() > 0 {
                self.slots_used_up.notified().await;
            }
            // This returns once every ready task has run, and tokio has looked at the sockets.
            tokio::task::yield_now().await;
        }
    }

    /// Starts the polls that have waited longest. Returns how many slots are left.
    fn start_pass(&self) -> usize {
        let State { free_slots, waiting, .. } = &mut *lock(&self.state);
        *free_slots = POLLS_PER_PASS;
        while *free_slots > 0
            && let Some((_, call)) = waiting.pop_first()
        {
            // A bus that has been stopped takes no slot.
            *free_slots -= usize::from(call.send(()).is_ok());
        }
        *free_slots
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
        let (queue, polls) = (Arc::new(PollQueue::default()), Polls::default());
        let start = Instant::now();
        let bus = |(bus, &size): (usize, &usize)| {
            let (queue, polls, mut due) = (queue.clone(), polls.clone(), vec![start; size]);
            tokio::spawn(async move {
                for device in (0..size).cycle() {
                    queue.wait_for_turn(due[device]).await;
                    lock(&polls).push((bus, device));
                    due[device] = start + Duration::from_millis(lock(&polls).len() as u64);
                    yield_now().await;
                }
            })
        };
        let buses = sizes.iter().enumerate().map(bus).collect();
        tokio::spawn(async move { queue.run().await });
        (polls, buses)
    }

    #[tokio::test]
    async fn a_few_pass_at_a_time_and_each_device_as_often_whatever_its_bus() {
        let sizes = [vec![1; 100], vec![10; 60], vec![25; 4]].concat();
        let ((polls, _buses), mut seen) = (crowd(&sizes), 0);
        while seen < 20 * 800 {
            yield_now().await;
            let before = std::mem::replace(&mut seen, lock(&polls).len());
            assert!(seen - before <= 2 * POLLS_PER_PASS, "{before} to {seen} in one round");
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
