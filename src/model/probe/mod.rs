//! A probe is an instrument with a serial number. It is installed at a device for a time.
//!
//! - `info.rs` is what a probe says about itself, and `day.rs` reads its calibration date.
//! - `calibration.rs` is a certificate, and works out when the next calibration is due.
//! - `finding.rs` is an error that a calibration has found, such as `h2o2=+6%`.
//! - `correction.rs` is the two-point correction of a point.
//! - `history.rs` sums up the events about probes.
//! - `command.rs` is a request to declare a probe, or to enter its certificate.
//! - `in_cycle.rs` is a probe as a cycle's record has it.

mod calibration;
mod command;
mod correction;
mod day;
mod finding;
mod history;
mod in_cycle;
mod info;

pub use calibration::{Calibration, Validity};
pub use command::{ProbeCommand, check_serial_number};
pub use correction::{Correction, OwnedCorrection};
pub use day::Day;
pub use finding::Finding;
pub use history::{DeviceRecord, Installation, ProbeHistory, ProbeListing, ProbeRecord};
pub use in_cycle::{CycleCorrection, CycleProbe};
pub use info::{ProbeAnswers, ProbeInfo};

/// People type a serial number in either case.
pub fn is_same_probe(serial_number: &str, other: &str) -> bool {
    serial_number.eq_ignore_ascii_case(other)
}
