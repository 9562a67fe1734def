//! Positions in the store's two hash chains, one of events and one of readings.
//!
//! Events carry these when records are deleted on purpose. `verify` uses them to tell such a
//! deletion from damage.

use serde::{Deserialize, Serialize};

/// A position in a hash chain: a record's number, and the hash of everything up to it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
pub struct ChainLink {
    pub seq: u64,
    #[serde(with = "hex::serde")]
    pub hash: [u8; 32],
}

/// Where each chain resumes after what was deleted on purpose.
#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
pub struct Anchors {
    /// The last event deleted.
    pub events: ChainLink,
    pub readings: Vec<Hole>,
    /// The events up to that one that were not deleted. `seq` is their count, and `hash` is the
    /// hash of their hashes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kept: Option<ChainLink>,
    /// The archives of cycles are deleted up to that of the event with this number.
    #[serde(default, skip_serializing_if = "super::is_zero")]
    pub archives: u64,
}

/// The readings after `after`, up to and including `through`, are deleted.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Hole {
    pub after: u64,
    pub through: ChainLink,
}

/// The readings from `first` up to and including `last`.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct ReadingNumbers {
    pub first: u64,
    pub last: u64,
}
