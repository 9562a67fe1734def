//! How the page, the control socket and MQTT reach the running engine.

use std::time::Duration;

use tokio::sync::{mpsc, oneshot};

use crate::model::{Command, Snapshot};
use crate::store::Store;

const STOPPING: &str = "peroxd is stopping";
/// A slow disk delays an operator's answer by no more than this.
const COMMIT_PATIENCE: Duration = Duration::from_secs(2);

pub enum Request {
    Snapshot(oneshot::Sender<Snapshot>),
    Command { command: Command, via: String, outcome: oneshot::Sender<Result<usize, String>> },
}

#[derive(Clone)]
pub struct Control {
    requests: mpsc::Sender<Request>,
    pub store: Store,
}

impl Control {
    pub fn new(store: Store) -> (Self, mpsc::Receiver<Request>) {
        let (requests, receiver) = mpsc::channel(64);
        (Self { requests, store }, receiver)
    }

    async fn ask<T>(
        &self,
        request: impl FnOnce(oneshot::Sender<T>) -> Request,
    ) -> Result<T, String> {
        let (reply, answer) = oneshot::channel();
        self.requests.send(request(reply)).await.map_err(|_| STOPPING)?;
        Ok(answer.await.map_err(|_| STOPPING)?)
    }

    pub async fn snapshot(&self) -> Result<Snapshot, String> {
        self.ask(Request::Snapshot).await
    }

    /// Returns how many alarms changed, without waiting for the disk.
    pub async fn command(&self, command: Command, via: String) -> Result<usize, String> {
        self.ask(|outcome| Request::Command { command, via, outcome }).await?
    }

    /// The same, but waits until the action will outlive a crash. If the disk takes too long the
    /// action stands all the same, and `store_fault` says that nothing is being recorded.
    pub async fn recorded_command(&self, command: Command, via: String) -> Result<usize, String> {
        let changed = self.command(command, via).await?;
        let _ = tokio::time::timeout(COMMIT_PATIENCE, self.store.flush()).await;
        Ok(changed)
    }
}
