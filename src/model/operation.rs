//! Says who made an action on an alarm, a note or a signature, by which route, and with what
//! comment.
//!
//! Only the web page checks an operator's password. A name from any other route is shown as typed.

use serde::{Deserialize, Serialize};

const MAX_COMMENT_CHARS: usize = 1000;
const MAX_OPERATOR_BYTES: usize = 100;

/// The author of one action.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Operation {
    pub operator: String,
    /// `cli`, `web` or `mqtt`.
    pub via: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub comment: Option<String>,
}

impl Operation {
    /// The one route on which a name is proven by a password.
    pub const WEB: &str = "web";
    /// The route of what peroxd does by itself.
    pub const DAEMON: &str = "daemon";

    /// The name, with how far it can be relied on.
    pub fn who(&self) -> String {
        let Self { operator, via, .. } = self;
        if via == Self::WEB {
            format!("{operator} (signed in)")
        } else if via == Self::DAEMON {
            operator.clone()
        } else {
            format!("“{operator}” ({via}; name as typed)")
        }
    }

    /// "by anna (signed in): the comment".
    pub fn attribution(&self) -> String {
        let comment = self.comment.as_ref().map(|comment| format!(": {comment}"));
        format!("by {}{}", self.who(), comment.unwrap_or_default())
    }

    pub fn new(operator: Option<&str>, via: &str, comment: Option<&str>) -> Result<Self, String> {
        let operator =
            operator.filter(|it| !it.trim().is_empty() && it.len() <= MAX_OPERATOR_BYTES);
        let operator = operator.ok_or(format!(
            "an action needs the operator's name, of at most {MAX_OPERATOR_BYTES} bytes"
        ))?;
        let comment = comment.filter(|comment| !comment.trim().is_empty());
        if comment.is_some_and(|comment| comment.chars().count() > MAX_COMMENT_CHARS) {
            return Err(format!("a comment may have at most {MAX_COMMENT_CHARS} characters"));
        }
        Ok(Self { operator: operator.into(), via: via.into(), comment: comment.map(String::from) })
    }
}
