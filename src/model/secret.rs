//! A wrapper for passwords and tokens, which keeps them out of logs, errors, pages and records.

use std::fmt;

use subtle::ConstantTimeEq;

/// Has no `Display` and no `Serialize`, and its `Debug` shows nothing.
#[derive(Clone, PartialEq)]
pub struct Secret(String);

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    /// Returns a placeholder for a secret that only the service may read. No real secret has a
    /// control character.
    pub fn withheld() -> Self {
        Self::new("\0")
    }

    pub fn is_withheld(&self) -> bool {
        *self == Self::withheld()
    }

    pub fn expose(&self) -> &str {
        &self.0
    }

    /// Takes the same time wherever the first difference is.
    pub fn matches(&self, offered: &str) -> bool {
        self.0.as_bytes().ct_eq(offered.as_bytes()).into()
    }

    /// Removes the secret from a server's answer, which may quote what it was sent.
    pub fn scrub(&self, text: &str) -> String {
        if self.0.is_empty() { text.to_owned() } else { text.replace(&self.0, "[secret]") }
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("[secret]")
    }
}
