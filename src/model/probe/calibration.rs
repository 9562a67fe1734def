//! One calibration of a probe, and the rule for when the next one is due.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Day, Finding};
use crate::model::{Operation, WallTime};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Calibration {
    pub date: Day,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub certificate: Option<String>,
    /// The certificate's own date for the next calibration.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub due: Option<Day>,
    /// The errors that the probe had when it came in.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub reads: Vec<Finding>,
    /// Who entered it. Absent if the probe itself has told the date.
    #[serde(flatten)]
    pub by: Option<Operation>,
}

impl Calibration {
    pub fn told_by_probe(date: Day) -> Self {
        Self { date, certificate: None, due: None, reads: Vec::new(), by: None }
    }

    pub fn is_same_certificate(&self, other: &Self) -> bool {
        self.certificate
            .as_ref()
            .zip(other.certificate.as_ref())
            .is_some_and(|(own, other)| own.eq_ignore_ascii_case(other))
    }

    /// "2026-11-02, certificate C-4411, found h2o2=+6%".
    pub fn summary(&self) -> String {
        let reads: Vec<_> = self.reads.iter().map(Finding::to_string).collect();
        let parts = [
            Some(self.date.to_string()),
            self.certificate.as_ref().map(|certificate| format!("certificate {certificate}")),
            self.due.map(|due| format!("due {due}")),
            (!reads.is_empty()).then(|| format!("found {}", reads.join(" "))),
        ];
        parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
    }
}

/// The time for which a probe's calibration counts.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Validity {
    pub from: Day,
    /// `None` if neither the site nor the certificate sets an end.
    pub until: Option<WallTime>,
}

impl Validity {
    /// Goes by the later of the newest certificate and the date that the probe tells. It ends at the
    /// earlier of that certificate's due date and the site's interval. Returns `None` without any date.
    pub fn of(
        certificate: Option<&Calibration>,
        told: Option<Day>,
        interval: Option<Duration>,
        now: WallTime,
    ) -> Option<Self> {
        // A date in the future is wrong, and so it cannot outrank a certificate.
        let is_newer =
            |told: &Day| certificate.is_none_or(|it| *told > it.date && !told.is_after(now));
        let (from, due) = match told.filter(is_newer) {
            Some(told) => (told, None),
            None => certificate.map(|it| (it.date, it.due))?,
        };
        let ends = [due.map(Day::start), interval.map(|interval| from.start().plus(interval))];
        Some(Self { from, until: ends.into_iter().flatten().min() })
    }
}
