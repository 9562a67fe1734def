//! A report that the daemon has given out, as it is on record.

use serde::{Deserialize, Serialize};

use super::{Name, WallTime, keywords};

keywords! {
    ReportFormat {
        Html = "html",
        Pdf = "pdf",
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct IssuedReport {
    #[serde(flatten)]
    pub subject: ReportSubject,
    pub format: ReportFormat,
    /// The hash of the file.
    pub sha256: String,
    /// The time that the report itself gives for its making.
    pub made: WallTime,
    /// `web`, `report_dir`, or `cli` with the user id.
    pub via: String,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum ReportSubject {
    Cycle { id: u64, channel: Name },
    Audit { from: WallTime, to: WallTime },
}

impl ReportSubject {
    pub fn words(&self) -> String {
        match self {
            Self::Cycle { id, channel } => format!("the report of cycle {id} on {channel}"),
            Self::Audit { from, to } => format!("the audit trail from {from} to {to}"),
        }
    }
}
