//! Ending an output's task, and putting another in its place.

use std::time::Duration;

use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout_at};

/// How long an output that a reload replaces gets to collect its acknowledgements.
const HANDOVER: Duration = Duration::from_secs(2);

pub async fn end(task: Option<JoinHandle<()>>, deadline: Instant) {
    if let Some(mut task) = task
        && timeout_at(deadline, &mut task).await.is_err()
    {
        task.abort();
    }
}

/// Runs `next`, if any, once `old` has ended.
pub fn hand_over(
    old: Option<JoinHandle<()>>,
    next: Option<impl Future<Output = ()> + Send + 'static>,
) -> JoinHandle<()> {
    tokio::spawn(async move {
        end(old, Instant::now() + HANDOVER).await;
        if let Some(next) = next {
            next.await;
        }
    })
}
