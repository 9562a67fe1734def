//! Keeps the disk, and long sums, off the thread that polls and alarms.

use std::sync::OnceLock;
use std::sync::mpsc::{SendError, Sender, channel};

use tokio::sync::oneshot;

type Job = Box<dyn FnOnce() + Send>;

/// For small jobs, and those that must wait for no other.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        // The runtime is shutting down; a panic has already ended the process.
        Err(_) => std::future::pending().await,
    }
}

/// One thread for bulky jobs, started by the first. The allocator keeps for each thread the most
/// that it has ever used, so in a pool they would take that many times over.
pub struct Worker {
    name: &'static str,
    jobs: OnceLock<Sender<Job>>,
}

impl Worker {
    pub const fn named(name: &'static str) -> Self {
        Self { name, jobs: OnceLock::new() }
    }

    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        let jobs = self.jobs.get_or_init(|| {
            let (jobs, queue) = channel::<Job>();
            let thread = std::thread::Builder::new().name(self.name.into());
            // If it cannot start, the queue is closed, and the pool stands in.
            let _ = thread.spawn(move || queue.into_iter().for_each(|job| job()));
            jobs
        });
        let (done, result) = oneshot::channel();
        if let Err(SendError(job)) = jobs.send(Box::new(move || drop(done.send(work())))) {
            blocking(job).await;
        }
        result.await.expect("a job that panics ends the process")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn jobs_that_come_together_share_one_thread_which_is_not_the_callers() {
        let (worker, whose) = (Worker::named("test"), || std::thread::current().id());
        let (first, second) = tokio::join!(worker.run(whose), worker.run(whose));
        assert!(first == second && first != whose());
    }
}
