//! Makes reports, and puts those that the daemon gives out on record by their hashes.
//!
//! A report is given out only once its event is committed. If the store cannot be written, an uncontrolled
//! copy is given instead. Asking again for a cycle's report gives the same file, and no new event, for as
//! long as nothing in it would change.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tokio::sync::Mutex;

use super::{Edition, audit, compose};
use crate::clock;
use crate::model::{EventKind, IssuedReport, ReportFormat, ReportSubject, WallTime, Zone};
use crate::store::{self, Reader, Store};
use crate::worker::Worker;

const READ_TIMEOUT: Duration = Duration::from_secs(100);
const COMMIT_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum WantedReport {
    Cycle(u64),
    /// By default, from the end of the last signed period until now.
    Audit {
        from: Option<WallTime>,
        to: Option<WallTime>,
    },
}

#[derive(Debug, thiserror::Error)]
pub enum ReportError {
    /// There is no such cycle, or the period is empty.
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Failed(String),
}

pub struct MadeReport {
    pub subject: ReportSubject,
    pub bytes: Vec<u8>,
    pub is_controlled: bool,
}

impl MadeReport {
    fn sha256(&self) -> String {
        sha256(&self.bytes)
    }
}

pub fn sha256(file: &[u8]) -> String {
    hex::encode(Sha256::digest(file))
}

/// The outer error is the store's, so that damage is noticed.
type Outcome<T> = Result<Result<T, ReportError>, store::Error>;

pub fn make(
    reader: &Reader,
    wanted: WantedReport,
    format: ReportFormat,
    edition: &Edition,
) -> Outcome<MadeReport> {
    let (subject, document) = match wanted {
        WantedReport::Cycle(id) => {
            let Some(recorded) = reader.cycle(id)? else {
                return Ok(Err(ReportError::NotFound(format!(
                    "no finished cycle has the id {id}"
                ))));
            };
            (
                ReportSubject::Cycle { id, channel: recorded.cycle.channel.clone() },
                compose(reader, &recorded, edition)?,
            )
        }
        WantedReport::Audit { from, to } => {
            let period = reader.audit_period(
                from,
                to.unwrap_or(WallTime::MAX).min(WallTime(edition.made.0 + 1)),
            )?;
            let std::ops::Range { start: from, end: to } = period.times;
            if from >= to {
                return Ok(Err(ReportError::NotFound(format!(
                    "the period from {from} to {to} is empty"
                ))));
            }
            (ReportSubject::Audit { from, to }, audit::compose(reader, &period, edition)?)
        }
    };
    let made = |bytes| MadeReport { subject, bytes, is_controlled: edition.is_controlled };
    Ok(document.write(format).map(made).map_err(ReportError::Failed))
}

/// Returns a cycle's last report in this format, if making it again gives the same file.
fn make_again(
    reader: &Reader,
    wanted: WantedReport,
    format: ReportFormat,
    zone: &Zone,
) -> Result<Option<MadeReport>, store::Error> {
    let WantedReport::Cycle(id) = wanted else { return Ok(None) };
    let Some(last) = reader.reports_of_cycle(id)?.into_iter().find(|it| it.format == format) else {
        return Ok(None);
    };
    let edition = Edition { zone: zone.clone(), made: last.made, is_controlled: true };
    Ok(make(reader, wanted, format, &edition)?.ok().filter(|again| again.sha256() == last.sha256))
}

/// Makes a report for the daemon to give out.
pub async fn issue(
    store: &Store,
    wanted: WantedReport,
    format: ReportFormat,
    zone: Zone,
    via: &str,
) -> Result<MadeReport, ReportError> {
    static TURN: Mutex<()> = Mutex::const_new(());
    static REPORTS: Worker = Worker::named("reports");
    let turn = TURN.lock().await;
    let in_worker = |turn, is_controlled: bool| {
        let store = store.clone();
        let edition = Edition { zone: zone.clone(), made: clock::now().wall, is_controlled };
        // The turn goes with the work, which outlasts a client that has left.
        REPORTS.run(move || {
            let outcome = store.read(|reader| {
                reader.set_time_limit(READ_TIMEOUT);
                match make_again(reader, wanted, format, &edition.zone)? {
                    Some(again) => Ok(Ok((again, None))),
                    None => Ok(make(reader, wanted, format, &edition)?
                        .map(|new| (new, Some(edition.made)))),
                }
            });
            (outcome.unwrap_or_else(|error| Err(ReportError::Failed(error.to_string()))), turn)
        })
    };
    let (outcome, turn) = in_worker(turn, store.health().problem.is_none()).await;
    let (report, made) = outcome?;
    let Some(made) = made.filter(|_| report.is_controlled) else { return Ok(report) };
    let subject = report.subject.clone();
    store.record(EventKind::ReportIssued(IssuedReport {
        subject,
        format,
        sha256: report.sha256(),
        made,
        via: via.into(),
    }));
    if tokio::time::timeout(COMMIT_TIMEOUT, store.flush()).await.is_ok() {
        return Ok(report);
    }
    in_worker(turn, false).await.0.map(|(report, _)| report)
}
