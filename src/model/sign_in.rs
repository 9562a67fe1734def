//! What the record says of a sign-in, a wrong password or a sign-out.

use serde::{Deserialize, Serialize};

use super::Name;

#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
pub struct SignInDetail {
    /// A name that is no operator's is left out, because it may be a password.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub operator: Option<Name>,
    /// Absent in an event that only gives a count.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<String>,
    /// What the password was for, or why the session ended.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// How many earlier ones came too fast for events of their own.
    #[serde(default, skip_serializing_if = "super::is_zero")]
    pub unlisted: u64,
}

impl SignInDetail {
    /// "anna signed in from 192.0.2.1 (on the page)".
    pub fn summary(&self, verb: &str) -> String {
        let Some(address) = &self.address else {
            return format!("{} more {verb}, too fast to be listed", self.unlisted);
        };
        let name = self.operator.as_deref().unwrap_or("an unknown name");
        let reason = self.reason.as_ref().map(|reason| format!(" ({reason})")).unwrap_or_default();
        format!("{name} {verb} from {address}{reason}")
    }
}
