//! A reviewer's signature on a finished cycle.
//!
//! It names the hash of the cycle's record and the number of notes, so it is clear what was signed.

use serde::{Deserialize, Serialize};

use super::{Operation, keywords};

keywords! {
    Meaning {
        Reviewed = "reviewed",
        Approved = "approved",
        Rejected = "rejected",
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Signature {
    #[serde(flatten)]
    pub by: Operation,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub full_name: Option<String>,
    pub meaning: Meaning,
    /// The hash of the cycle's `cycle_end` event.
    #[serde(with = "hex::serde")]
    pub cycle_hash: [u8; 32],
    /// How many notes the cycle had. Any beyond these are not signed.
    pub notes: usize,
}

impl Signature {
    pub fn signer(&self) -> String {
        let name = &self.by.operator;
        self.full_name.as_ref().map_or(name.clone(), |full| format!("{full} ({name})"))
    }
}
