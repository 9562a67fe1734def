//! Writes each finished cycle's PDF into a folder, and writes it again after each signature.
//!
//! The output follows the events, and remembers the last one whose report is in the folder. So it catches
//! up after an outage. It never makes the folder, which may be a share that is not mounted. A folder that
//! hangs holds up one thread of its own, and nothing else.

use std::any::Any;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::{CheckInput, CheckResult, Output, OutputContext, OutputSettings};
use crate::model::{Condition, EventKind, GatewayFault, Health, Name, ReportFormat, ServiceHealth};
use crate::report::issue::{ReportError, WantedReport, issue};
use crate::store::Scope;
use crate::{lock, worker};

const NAME: &str = "report_dir";
/// The number of the last event that has been dealt with.
const SAVED_KEY: &str = "report_dir/written";
const LOOK_EVERY: Duration = Duration::from_secs(1);
/// While there is nothing to write, the folder is looked at after this many looks for work.
const LOOKS_PER_FOLDER_CHECK: u32 = 10;
const HANGS_AFTER: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    pub directory: PathBuf,
    /// It goes into the files' names, so that several gateways can share a folder.
    pub gateway: Name,
}

#[async_trait(?Send)]
impl OutputSettings for Settings {
    fn name(&self) -> Name {
        NAME.into()
    }

    fn scope(&self) -> Option<Scope> {
        None
    }

    fn start(&self, context: &OutputContext) -> Arc<dyn Output> {
        Arc::new(ReportFolder {
            settings: self.clone(),
            context: context.clone(),
            condition: Mutex::default(),
            closed: Notify::new(),
        })
    }

    async fn check(&self, _: &CheckInput<'_>) -> CheckResult {
        let directory = self.directory.clone();
        let tried = timeout(
            HANGS_AFTER,
            worker::on_own_thread(NAME, move || tempfile::tempfile_in(directory).map(drop)),
        )
        .await;
        let outcome =
            tried.unwrap_or_else(|_| Err(io::Error::other("it does not answer"))).flatten();
        let subject = format!("{NAME} {}", self.directory.display());
        CheckResult::new(
            subject,
            outcome.map(|()| "it can be written".into()).map_err(|error| error.to_string()),
        )
    }
}

struct ReportFolder {
    settings: Settings,
    context: OutputContext,
    condition: Mutex<Condition>,
    closed: Notify,
}

#[async_trait]
impl Output for ReportFolder {
    async fn run(self: Arc<Self>) {
        tokio::select! {
            () = self.follow_events() => {}
            () = self.closed.notified() => {}
        }
    }

    fn close(&self) {
        self.closed.notify_one();
    }

    fn accept(&self, settings: &dyn Any) -> bool {
        settings.downcast_ref() == Some(&self.settings)
    }

    fn conditions(&self) -> Vec<(GatewayFault, Condition)> {
        vec![(GatewayFault::ReportDirFault, lock(&self.condition).clone())]
    }

    fn add_health(&self, health: &mut Health) {
        let problem = if let Condition::Present(problem) = lock(&self.condition).clone() {
            Some(problem)
        } else {
            None
        };
        let state = format!("writes reports into {}", self.settings.directory.display());
        health.services.push(ServiceHealth {
            name: NAME.into(),
            up: problem.is_none(),
            state,
            problem,
            figures: Default::default(),
        });
    }
}

impl ReportFolder {
    async fn follow_events(&self) {
        let OutputContext { control, saved } = &self.context;
        let mut written = match saved.get(SAVED_KEY).and_then(|text| text.parse().ok()) {
            Some(written) => written,
            None => {
                // A new folder does not get the cycles of the past.
                control.store.flush().await;
                let newest = control.store.heads().events.seq;
                saved.set(SAVED_KEY, newest.to_string());
                newest
            }
        };
        for look in 0.. {
            let has_problem = matches!(*lock(&self.condition), Condition::Present(_));
            let outcome = self
                .catch_up(&mut written, has_problem || look % LOOKS_PER_FOLDER_CHECK == 0)
                .await;
            self.set_condition(outcome.err());
            sleep(LOOK_EVERY).await;
        }
    }

    fn set_condition(&self, problem: Option<String>) {
        let directory = self.settings.directory.display();
        let message = |problem| {
            format!(
                "cannot write reports into {directory}: {problem}. They are written once that is mended"
            )
        };
        *lock(&self.condition) =
            problem.map_or(Condition::Absent, |problem| Condition::Present(message(problem)));
    }

    async fn catch_up(&self, written: &mut u64, check_folder: bool) -> Result<(), String> {
        let OutputContext { control, saved } = &self.context;
        if check_folder {
            self.in_folder(|directory| directory.read_dir().map(drop)).await?;
        }
        while *written < control.store.heads().events.seq {
            let newest = control.store.heads().events.seq;
            let store = control.store.clone();
            let after = *written;
            let next =
                worker::blocking(move || store.read(|reader| reader.next_reportable_event(after)))
                    .await;
            let Some(stored) = next.map_err(|error| error.to_string())? else {
                *written = newest;
                break;
            };
            let gateway = &self.settings.gateway;
            match stored.event.body {
                EventKind::CycleEnd(cycle) => {
                    self.write(cycle.id, format!("cycle-{}-{gateway}", cycle.id)).await
                }
                EventKind::CycleSigned { id, .. } => {
                    self.write(id, format!("cycle-{id}-{gateway}-signed-{}", stored.seq)).await
                }
                _ => Ok(()),
            }?;
            *written = stored.seq;
            saved.set(SAVED_KEY, written.to_string());
        }
        Ok(())
    }

    async fn write(&self, id: u64, stem: String) -> Result<(), String> {
        let control = &self.context.control;
        // The draft is made first, so that no report is issued for a folder that cannot take it.
        let draft = self
            .in_folder(|directory| {
                tempfile::Builder::new().prefix(".unfinished-").tempfile_in(directory)
            })
            .await?;
        let zone = control.zone.borrow().clone();
        let report =
            issue(&control.store, WantedReport::Cycle(id), ReportFormat::Pdf, zone, NAME).await;
        self.in_folder(move |directory| {
            let mut draft = draft;
            let bytes = match report {
                Ok(report) if report.is_controlled => report.bytes,
                Ok(_) => return Err(io::Error::other("the store cannot be written")),
                // The cycle's record has been deleted at the size cap, which is on record itself.
                Err(ReportError::NotFound(_)) => return Ok(()),
                Err(error) => return Err(io::Error::other(error)),
            };
            draft.write_all(&bytes)?;
            // Some shares have no permissions to set.
            let _ = draft.as_file().set_permissions(PermissionsExt::from_mode(0o644));
            draft.as_file().sync_all()?;
            draft
                .persist(path_for(directory, &stem, &bytes))
                .map(drop)
                .map_err(|failure| failure.error)
        })
        .await
    }

    /// Waits for as long as the work takes, but raises the alarm if that is too long.
    async fn in_folder<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
    ) -> Result<T, String> {
        let directory = self.settings.directory.clone();
        let mut work = std::pin::pin!(worker::on_own_thread(NAME, move || work(&directory)));
        let outcome = match timeout(HANGS_AFTER, &mut work).await {
            Ok(outcome) => outcome,
            Err(_) => {
                self.set_condition(Some("it does not answer".into()));
                work.await
            }
        };
        outcome.flatten().map_err(|error| error.to_string())
    }
}

/// Returns the first name that no other report has. After a restore, event numbers come again, and the
/// lost gateway's files may be all that is left of them.
fn path_for(directory: &Path, stem: &str, report: &[u8]) -> PathBuf {
    let mut path = directory.join(format!("{stem}.pdf"));
    let mut count = 1;
    while path.exists() && !std::fs::read(&path).is_ok_and(|present| present == report) {
        count += 1;
        path = directory.join(format!("{stem}-{count}.pdf"));
    }
    path
}
