//! Reads the column `faults` of a file from `peroxd export`.
//!
//! The daemon counts values against a limit that it does not publish, such as 65535 ppm. An export
//! has only the reason. So each reason is sorted here by what the daemon may have known. A reason
//! that is not recognized counts as the worst case, which is a withheld value.

use crate::acquire::describe_error;
use crate::engine::Unpublished;
use crate::model::{Caveat, ErrorKind, Keyword, Reading};

/// The starts of the reasons which say that no number came, or that it is there as a lower bound.
const NOTHING_WITHHELD: [&str; 14] = [
    "a lower bound",
    "no value yet",
    "stale:",
    "held ",
    "out of date",
    "exception ",
    "status register ",
    "cannot connect",
    "cannot open",
    "lost ",
    "a second master",
    "the device has no value",
    "the device marks the value invalid",
    "the instrument has no value",
];

/// Adds the row's faults to the reading, and says what they hide.
pub fn add(summary: &str, reading: &mut Reading, unpublished: &mut Unpublished) {
    let faults = Reading::parse_faults(summary);
    for (key, reason) in &faults {
        let mut caveats = Caveat::OF_PROBES.into_iter().chain([Caveat::DeviceWarning]);
        let caveat = caveats.find(|it| it.reason() == reason);
        let is_absent = NOTHING_WITHHELD.iter().any(|start| reason.starts_with(start))
            || ErrorKind::ALL.iter().any(|&kind| describe_error(kind) == reason);
        if caveat.is_none() && !is_absent {
            unpublished.withheld.push(key.clone());
        }
        if caveat.is_some_and(Caveat::is_retroactive) || reason.starts_with("stuck:") {
            unpublished.retroactive.push(key.clone());
        }
    }
    // These say more than the cells that are merely empty.
    reading.faults.splice(..0, faults);
}
