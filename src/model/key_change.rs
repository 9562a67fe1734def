//! One change to the config, as a `config_changed` event lists it, and in words.

use serde::{Deserialize, Serialize};
use serde_json::Value;

const NEW_SECRET: &str = "(new contents)";
const ADDED: &str = "added";
const REMOVED: &str = "removed";

/// `old` or `new` is null if the key was absent.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct KeyChange {
    pub key: String,
    pub old: Value,
    pub new: Value,
}

impl KeyChange {
    /// Says that the secret or the certificate which this key names has new contents, and no more.
    pub fn of_secret(key: &str) -> Self {
        Self { key: key.into(), old: "(earlier contents)".into(), new: NEW_SECRET.into() }
    }

    /// Says that an operator's account as a whole has come or gone.
    pub fn of_account(name: &str, is_added: bool) -> Self {
        let (old, new) = if is_added { (Value::Null, ADDED) } else { ("present".into(), REMOVED) };
        Self { key: format!("operator.{name}"), old, new: new.into() }
    }

    pub fn is_of_account(&self) -> bool {
        self.key.starts_with("operator.")
    }

    /// "recipe standard: limit.hold.min was changed from 400 to 380".
    pub fn words(&self) -> String {
        let subject = match self.key.splitn(3, '.').collect::<Vec<_>>()[..] {
            ["operator", name] => {
                return format!("operator {name} was {}", self.new.as_str().unwrap_or("changed"));
            }
            ["profile", ..] => self.key.clone(),
            [table, name, key] => format!("{table} {name}: {key}"),
            [table, key] => format!("{table}: {key}"),
            _ => self.key.clone(),
        };
        match (&self.old, &self.new) {
            (_, new) if new == NEW_SECRET => format!("{subject} has new contents"),
            (Value::Null, new) => format!("{subject} was set to {new}"),
            (old, Value::Null) => format!("{subject} was removed; it was {old}"),
            (old, new) => format!("{subject} was changed from {old} to {new}"),
        }
    }
}
