//! Runs blocking work, such as disk access and long calculations, on other threads.
//!
//! One thread polls the instruments and raises the alarms, so that thread must never wait for such
//! work. `blocking` uses tokio's pool of threads. A `Worker` is one dedicated thread, for jobs that
//! need much memory.

use std::sync::OnceLock;
use std::sync::mpsc::{SendError, Sender, channel};

use tokio::sync::oneshot;

type Job = Box<dyn FnOnce() + Send>;

/// Lets polling and alarms go before the calling thread, and before any thread that it starts.
pub fn lower_priority() {
    const NICENESS: i32 = 10;
    // The thread also works at the normal priority, so a failure is ignored.
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), NICENESS);
}

/// Runs `work` in tokio's pool. Use it for small jobs, and for jobs that must not queue behind
/// others.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        // The runtime is shutting down; a panic has already ended the process.
        Err(_) => std::future::pending().await,
    }
}

/// Runs `work` on a new thread. Use it for work that may hang for ever, and so must not take one of the
/// pool's few threads.
pub async fn on_own_thread<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> std::io::Result<T> {
    let (done, result) = oneshot::channel();
    std::thread::Builder::new().name(name.into()).spawn(move || drop(done.send(work())))?;
    result.await.map_err(std::io::Error::other)
}

/// One thread that runs jobs in turn, at a low priority. It starts with the first job.
///
/// The allocator keeps for each thread the most memory that the thread has ever used. In a pool,
/// every thread would come to hold the memory of the largest job.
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
            // If the thread cannot start, the queue closes, and each job runs in tokio's pool.
            let _ = thread.spawn(move || {
                lower_priority();
                queue.into_iter().for_each(|job| job());
            });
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
