//! The handle through which the page, the control socket and the outputs reach the running engine.
//!
//! They can look at its state, act on alarms, write notes, enter probes and sign. Each request goes to
//! the daemon's loop through a channel, so the engine needs no lock. Every route passes through here, so
//! this is where `require_reason` is enforced on them.

use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;
use tokio::sync::{Mutex, Semaphore, mpsc, oneshot, watch};

use crate::engine::Engine;
use crate::model::{
    Action, AlarmCommand, AuditSignature, EventKind, Meaning, Name, NoteCommand, Operation,
    ProbeCommand, ProbeListing, Signature, Snapshot, Stamp, Verdict, WallTime, Zone,
};
use crate::store::{self, Reader, RecordedCycle, Store};
use crate::worker::Worker;

const MAX_SIGNATURES: usize = 100;
const NOTHING_CAN_BE_SIGNED: &str = "the store cannot be written, so nothing can be signed now";
const STOPPING: &str = "peroxd is stopping";
/// A slow disk delays an operator's answer by no more than this.
const DISK_TIMEOUT: Duration = Duration::from_secs(2);

/// The engine at one moment.
pub struct EngineView<'a> {
    pub engine: &'a Engine,
    /// Counts the engine's ticks, and wraps.
    pub ticks: u16,
    pub now: Stamp,
}

pub enum EngineRequest {
    Snapshot(oneshot::Sender<Snapshot>),
    /// Runs in the engine's loop, and so must be quick.
    Inspect(Box<dyn FnOnce(&EngineView<'_>) + Send>),
    AlarmCommand {
        command: AlarmCommand,
        via: String,
        outcome: oneshot::Sender<Result<usize, String>>,
    },
    Note {
        command: NoteCommand,
        via: String,
        ended_in: Option<Name>,
        outcome: oneshot::Sender<Result<Option<u64>, String>>,
    },
    Probe {
        command: ProbeCommand,
        via: String,
        outcome: oneshot::Sender<Result<ProbeListing, String>>,
    },
}

/// Either kind of command, as the control socket and MQTT carry them on one route.
pub enum OperatorCommand {
    Alarm(AlarmCommand),
    Note(NoteCommand),
}

impl OperatorCommand {
    /// Also returns the command's `id`, which any answer should repeat.
    pub fn parse(json: &[u8]) -> (Option<Value>, serde_json::Result<Self>) {
        let mut command: Value = match serde_json::from_slice(json) {
            Ok(command) => command,
            Err(error) => return (None, Err(error)),
        };
        let id = command.as_object_mut().and_then(|keys| keys.remove("id"));
        match command["action"] == NoteCommand::ACTION {
            true => (id, serde_json::from_value(command).map(Self::Note)),
            false => (id, serde_json::from_value(command).map(Self::Alarm)),
        }
    }
}

#[derive(Clone)]
pub struct Control {
    requests: mpsc::Sender<EngineRequest>,
    /// Only one snapshot at a time awaits being written out.
    view_turn: Arc<Semaphore>,
    pub store: Store,
    /// Held while a finished cycle is noted or signed, so that each sees what the one before has added.
    review_turn: Arc<Mutex<()>>,
    /// These two are the config's.
    pub zone: watch::Sender<Zone>,
    pub require_reason: watch::Sender<bool>,
}

impl Control {
    pub fn new(store: Store) -> (Self, mpsc::Receiver<EngineRequest>) {
        let (requests, receiver) = mpsc::channel(64);
        let view_turn = Arc::new(Semaphore::new(1));
        let review_turn = Arc::default();
        let zone = watch::Sender::default();
        (
            Self {
                requests,
                view_turn,
                store,
                review_turn,
                zone,
                require_reason: watch::Sender::default(),
            },
            receiver,
        )
    }

    async fn ask<T>(
        &self,
        request: impl FnOnce(oneshot::Sender<T>) -> EngineRequest,
    ) -> Result<T, String> {
        let (reply, answer) = oneshot::channel();
        self.requests.send(request(reply)).await.map_err(|_| STOPPING)?;
        Ok(answer.await.map_err(|_| STOPPING)?)
    }

    pub async fn snapshot(&self) -> Result<Snapshot, String> {
        self.ask(EngineRequest::Snapshot).await
    }

    /// Writes a snapshot out on another thread, since that of a large site would hold up the polls.
    pub async fn view(
        &self,
        write: impl FnOnce(&Snapshot) -> String + Send + 'static,
    ) -> Result<String, String> {
        static VIEWS: Worker = Worker::named("views");
        // The turn goes with the work, which outlasts a client that has left.
        let turn = self.view_turn.clone().acquire_owned().await;
        let snapshot = self.snapshot().await?;
        Ok(VIEWS.run(move || (write(&snapshot), turn).0).await)
    }

    /// Looks at the engine between two of its steps. `look` must be quick.
    pub async fn inspect<T: Send + 'static>(
        &self,
        look: impl FnOnce(&EngineView<'_>) -> T + Send + 'static,
    ) -> Result<T, String> {
        self.ask(|reply| EngineRequest::Inspect(Box::new(|view| drop(reply.send(look(view))))))
            .await
    }

    /// Returns how many alarms changed, without waiting for the disk.
    pub async fn command(&self, command: AlarmCommand, via: String) -> Result<usize, String> {
        if matches!(command.action, Action::Shelve | Action::Disable) {
            self.check_reason(command.comment.as_deref(), "putting an alarm aside")?;
        }
        self.ask(|outcome| EngineRequest::AlarmCommand { command, via, outcome }).await?
    }

    /// Returns the cycle's id, or `None` for the next one.
    pub async fn note(&self, command: NoteCommand, via: String) -> Result<Option<u64>, String> {
        let Some(id) = command.cycle else {
            return self
                .ask(|outcome| EngineRequest::Note { command, via, ended_in: None, outcome })
                .await?;
        };
        let _turn = self.review_turn.lock().await;
        let ended = self.ended(id).await?.map(|recorded| recorded.cycle);
        if let Some(cycle) = &ended
            && command.note(&via)?.changes(&cycle.lots)?
            && !cycle.signatures.is_empty()
        {
            self.check_reason(command.comment.as_deref(), "changing the lot of a signed cycle")?;
        }
        let ended_in = ended.map(|cycle| cycle.channel);
        let noted = async {
            self.ask(|outcome| EngineRequest::Note { command, via, ended_in, outcome }).await?
        };
        self.recorded(noted).await
    }

    fn check_reason(&self, comment: Option<&str>, action: &str) -> Result<(), String> {
        if *self.require_reason.borrow() && comment.is_none_or(|it| it.trim().is_empty()) {
            return Err(format!(
                "require_reason is set, so {action} needs a reason in the comment"
            ));
        }
        Ok(())
    }

    /// Declares a probe or enters its certificate. That makes values count, so it needs a record.
    pub async fn probe(&self, command: ProbeCommand, via: String) -> Result<ProbeListing, String> {
        if !self.is_store_writable().await {
            return Err("the store cannot be written, so nothing can be entered now".into());
        }
        self.ask(|outcome| EngineRequest::Probe { command, via, outcome }).await?
    }

    async fn is_store_writable(&self) -> bool {
        let is_flushed = tokio::time::timeout(DISK_TIMEOUT, self.store.flush()).await.is_ok();
        is_flushed && self.store.health().problem.is_none()
    }

    async fn ended(&self, id: u64) -> Result<Option<RecordedCycle>, String> {
        self.read(move |reader| reader.cycle(id)).await
    }

    async fn read<T: Send + 'static>(
        &self,
        query: impl Fn(&Reader) -> Result<T, store::Error> + Send + 'static,
    ) -> Result<T, String> {
        let store = self.store.clone();
        let lookup = tokio::task::spawn_blocking(move || store.read(query));
        match tokio::time::timeout(DISK_TIMEOUT, lookup).await {
            Ok(Ok(found)) => found.map_err(|error| error.to_string()),
            _ => Err("the store does not answer; try again".into()),
        }
    }

    /// Unlike other actions, it is done only once it has been read back from the record.
    /// `notes_seen` is how many notes the reviewer was shown.
    pub async fn sign(
        &self,
        id: u64,
        notes_seen: Option<usize>,
        mut signature: Signature,
    ) -> Result<(), String> {
        let _turn = self.review_turn.lock().await;
        if !self.is_store_writable().await {
            return Err(NOTHING_CAN_BE_SIGNED.into());
        }
        let missing = format!("no finished cycle has the id {id}");
        let RecordedCycle { cycle, hash, .. } = self.ended(id).await?.ok_or(missing)?;
        if signature.meaning == Meaning::Approved && cycle.verdict != Some(Verdict::Pass) {
            self.check_reason(
                signature.by.comment.as_deref(),
                "approving a cycle that did not pass",
            )?;
        }
        signature.cycle_hash = hash;
        signature.notes = cycle.notes().len();
        if notes_seen.is_some_and(|seen| seen != signature.notes) {
            return Err("a note has been added meanwhile; read it, and sign again".into());
        } else if cycle.signatures.len() >= MAX_SIGNATURES {
            return Err(format!("a cycle takes {MAX_SIGNATURES} signatures"));
        }
        let channel = cycle.channel;
        let before = cycle.signatures.len();
        self.store.record(EventKind::CycleSigned { id, channel, signature: signature.clone() });
        let _ = tokio::time::timeout(DISK_TIMEOUT, self.store.flush()).await;
        let now =
            self.ended(id).await.ok().flatten().map(|it| it.cycle.signatures).unwrap_or_default();
        match now.iter().skip(before).any(|recorded| recorded.body == signature) {
            true => Ok(()),
            false => {
                Err("the signature is not on record yet; look at the report before you sign again"
                    .into())
            }
        }
    }

    /// Signs a period of the audit trail. It may overlap the periods before, but may leave no time out.
    pub async fn sign_audit(
        &self,
        from: Option<WallTime>,
        to: WallTime,
        by: Operation,
        full_name: Option<String>,
    ) -> Result<AuditSignature, String> {
        let _turn = self.review_turn.lock().await;
        if to > crate::clock::now().wall {
            return Err(format!("{to} is in the future, so that period cannot have been reviewed"));
        } else if !self.is_store_writable().await {
            return Err(NOTHING_CAN_BE_SIGNED.into());
        }
        let period = self.read(move |reader| reader.audit_period(from, to)).await?;
        let from = period.times.start;
        if let Some(until) = period.signed_until.filter(|&until| until < from) {
            return Err(format!(
                "the last signed period ended at {until}, and the next must start there"
            ));
        } else if from >= to {
            return Err(format!("the period from {from} to {to} is empty"));
        }
        let signature = AuditSignature { by, full_name, from, to, last_event: period.last_event };
        self.store.record(EventKind::AuditSigned(signature.clone()));
        match self.is_store_writable().await {
            true => Ok(signature),
            false => Err(
                "the signature is not on record yet; look at the audit trail before you sign again"
                    .into(),
            ),
        }
    }

    /// Waits until what an action has done will outlive a crash. If the disk takes too long the
    /// action stands all the same, and `store_fault` says that nothing is being recorded.
    pub async fn recorded<T>(
        &self,
        action: impl Future<Output = Result<T, String>>,
    ) -> Result<T, String> {
        let outcome = action.await?;
        let _ = tokio::time::timeout(DISK_TIMEOUT, self.store.flush()).await;
        Ok(outcome)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Limits;

    #[tokio::test]
    async fn the_engine_goes_on_answering_while_a_view_is_written() {
        let directory = tempfile::tempdir().unwrap();
        let hour = Duration::from_secs(3600);
        let limits = Limits {
            retention: hour,
            cycle_retention: None,
            max_bytes: 1 << 30,
            commit_interval: hour,
        };
        let (store, _) = Store::open(directory.path(), limits, Vec::new()).unwrap();
        let (control, mut requests) = Control::new(store);
        tokio::spawn(async move {
            while let Some(EngineRequest::Snapshot(reply)) = requests.recv().await {
                drop(reply.send(Snapshot::default()));
            }
        });
        let ((started, has_started), (go_on, may_go_on)) =
            (oneshot::channel(), std::sync::mpsc::channel());
        let view = control.view(move |_| {
            started.send(()).unwrap();
            may_go_on.recv_timeout(Duration::from_secs(30)).unwrap_or("held up").into()
        });
        let meanwhile = async {
            has_started.await.unwrap();
            control.snapshot().await.unwrap();
            go_on.send("written").unwrap();
        };
        assert_eq!(tokio::join!(view, meanwhile).0.unwrap(), "written");
    }
}
