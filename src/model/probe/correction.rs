//! The two-point correction that a point's `calibration` key gives, and the probe that it is for.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::model::Name;

/// Two pairs, each of a value as it was read and as it truly was. Both rise together.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Correction(pub [[f64; 2]; 2]);

impl Correction {
    pub fn apply(self, read: f64) -> f64 {
        let [[read_low, true_low], [read_high, true_high]] = self.0;
        true_low + (read - read_low) * (true_high - true_low) / (read_high - read_low)
    }

    /// Returns the value as it was read.
    pub fn undo(self, corrected: f64) -> f64 {
        Self(self.0.map(|[read, truth]| [truth, read])).apply(corrected)
    }
}

impl fmt::Display for Correction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [[read_low, true_low], [read_high, true_high]] = self.0;
        write!(f, "{read_low} is taken as {true_low}, and {read_high} as {true_high}")
    }
}

/// Says which probe a correction belongs to.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct OwnedCorrection {
    pub point: Name,
    pub calibration: Correction,
    pub serial_number: String,
}
