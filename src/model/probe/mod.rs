//! A probe is an instrument with a serial number. It is installed at a device for a time.
//!
//! - `info.rs` is what a probe says about itself.

mod info;

pub use info::{ProbeAnswers, ProbeInfo};
