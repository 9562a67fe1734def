//! A technician's request to declare a probe, or to enter its certificate.

use serde::{Deserialize, Serialize};

use super::{Calibration, Day, Finding};
use crate::model::{Operation, Stamp, WallTime};

const MAX_LABEL_CHARS: usize = 100;
const MAX_FINDINGS: usize = 20;

/// Only the control socket carries it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "action", deny_unknown_fields)]
pub enum ProbeCommand {
    #[serde(rename = "probe_install")]
    Install {
        device: String,
        serial_number: String,
        since: Option<WallTime>,
        operator: String,
        comment: Option<String>,
    },
    #[serde(rename = "probe_calibrate")]
    Calibrate {
        serial_number: String,
        date: Day,
        certificate: String,
        due: Option<Day>,
        reads: Vec<Finding>,
        operator: String,
        comment: Option<String>,
    },
}

fn check_label<'a>(what: &str, text: &'a str) -> Result<&'a str, String> {
    let text = text.trim();
    if (1..=MAX_LABEL_CHARS).contains(&text.chars().count()) && !text.contains(char::is_control) {
        return Ok(text);
    }
    Err(format!("{what} has 1 to {MAX_LABEL_CHARS} characters, on one line"))
}

/// Returns the serial number without the space around it.
pub fn check_serial_number(text: &str) -> Result<&str, String> {
    check_label("a serial number", text)
}

impl Calibration {
    /// Checks a certificate that is being entered.
    pub fn entered(
        date: Day,
        certificate: &str,
        due: Option<Day>,
        reads: &[Finding],
        by: Operation,
        now: Stamp,
    ) -> Result<Self, String> {
        let certificate = Some(check_label("a certificate's name", certificate)?.into());
        if date.is_after(now.wall) {
            let today = Day::of(now.wall);
            return Err(format!(
                "{date} is in the future; the gateway's clock says that today is {today}"
            ));
        } else if let Some(due) = due.filter(|&due| due <= date) {
            return Err(format!(
                "the next calibration cannot be due on {due}, which is not after {date}"
            ));
        } else if reads.len() > MAX_FINDINGS {
            return Err(format!("a certificate takes {MAX_FINDINGS} findings"));
        }
        Ok(Self { date, certificate, due, reads: reads.into(), by: Some(by) })
    }
}
