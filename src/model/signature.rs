//! A reviewer's signature on a finished cycle, or on a period of the audit trail.
//!
//! Each names the hash of the record that it covers, so it is clear what was signed.

use serde::{Deserialize, Serialize};

use super::{ChainLink, Operation, WallTime, keywords};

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
        signer(&self.by, self.full_name.as_deref())
    }
}

/// Says that a reviewer has read the audit trail from `from` up to `to`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct AuditSignature {
    #[serde(flatten)]
    pub by: Operation,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub full_name: Option<String>,
    pub from: WallTime,
    pub to: WallTime,
    /// The period's last event. The next period starts after it, whatever the clock does.
    pub last_event: ChainLink,
}

impl AuditSignature {
    pub fn signer(&self) -> String {
        signer(&self.by, self.full_name.as_deref())
    }
}

fn signer(Operation { operator, .. }: &Operation, full_name: Option<&str>) -> String {
    full_name.map_or(operator.clone(), |full| format!("{full} ({operator})"))
}
