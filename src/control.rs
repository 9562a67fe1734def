//! How the page, the control socket, MQTT and the Modbus server reach the running engine.

use std::time::Duration;

use tokio::sync::{mpsc, oneshot};

use crate::model::{Command, Name, NoteCommand, Snapshot};
use crate::store::Store;

const STOPPING: &str = "peroxd is stopping";
/// A slow disk delays an operator's answer by no more than this.
const DISK_PATIENCE: Duration = Duration::from_secs(2);

pub enum Request {
    Snapshot(oneshot::Sender<Snapshot>),
    Registers {
        first: u16,
        count: u16,
        words: oneshot::Sender<Option<Vec<u16>>>,
    },
    Command {
        command: Command,
        via: String,
        outcome: oneshot::Sender<Result<usize, String>>,
    },
    Note {
        command: NoteCommand,
        via: String,
        ended_in: Option<Name>,
        outcome: oneshot::Sender<Result<Option<u64>, String>>,
    },
}

/// Either kind of command, as the control socket and MQTT carry them on one route.
pub enum Order {
    Alarm(Command),
    Note(NoteCommand),
}

impl Order {
    pub fn parse(json: &[u8]) -> serde_json::Result<Self> {
        if serde_json::from_slice::<serde_json::Value>(json)?["action"] == NoteCommand::ACTION {
            serde_json::from_slice(json).map(Self::Note)
        } else {
            serde_json::from_slice(json).map(Self::Alarm)
        }
    }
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

    /// `None` if the map lacks any of them.
    pub async fn registers(&self, first: u16, count: u16) -> Result<Option<Vec<u16>>, String> {
        self.ask(|words| Request::Registers { first, count, words }).await
    }

    /// Returns how many alarms changed, without waiting for the disk.
    pub async fn command(&self, command: Command, via: String) -> Result<usize, String> {
        self.ask(|outcome| Request::Command { command, via, outcome }).await?
    }

    /// Returns the cycle's id, or `None` for the next one.
    pub async fn note(&self, command: NoteCommand, via: String) -> Result<Option<u64>, String> {
        let ended_in = match command.cycle {
            Some(id) => self.chamber_of_ended(id).await?,
            None => None,
        };
        self.ask(|outcome| Request::Note { command, via, ended_in, outcome }).await?
    }

    async fn chamber_of_ended(&self, id: u64) -> Result<Option<Name>, String> {
        let store = self.store.clone();
        let lookup = tokio::task::spawn_blocking(move || store.read(|reader| reader.cycle(id)));
        match tokio::time::timeout(DISK_PATIENCE, lookup).await {
            Ok(Ok(Ok(cycle))) => Ok(cycle.map(|recorded| recorded.cycle.channel)),
            Ok(Ok(Err(error))) => Err(error.to_string()),
            _ => Err("the store does not answer; try again".into()),
        }
    }

    /// Waits until what an action has done will outlive a crash. If the disk takes too long the
    /// action stands all the same, and `store_fault` says that nothing is being recorded.
    pub async fn recorded<T>(
        &self,
        action: impl Future<Output = Result<T, String>>,
    ) -> Result<T, String> {
        let outcome = action.await?;
        let _ = tokio::time::timeout(DISK_PATIENCE, self.store.flush()).await;
        Ok(outcome)
    }
}
