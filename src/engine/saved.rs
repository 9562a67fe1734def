//! The engine's state that survives a restart.
//!
//! Each piece of state is JSON under a key such as `alarm/isolator/saturation`. The store keeps the
//! keys and the text without interpreting them. The names of a `Persistent` type's fields, and of
//! all that it contains, are therefore part of the store's format.

use std::collections::BTreeMap;

use serde::Serialize;
use serde::de::DeserializeOwned;

/// A type of saved state. One value is saved for each name, such as a channel's.
pub trait Persistent: Serialize + DeserializeOwned {
    /// The start of this type's keys. It is part of the store's format.
    const PREFIX: &'static str;

    fn key(name: &str) -> String {
        format!("{}{name}", Self::PREFIX)
    }
}

/// The state that an earlier run left, as JSON by key. A reload also passes state on in one.
#[derive(Debug, Default)]
pub struct Saved(pub BTreeMap<String, String>);

impl Saved {
    /// Removes a value and returns it. JSON that cannot be read counts as absent.
    pub fn take<T: Persistent>(&mut self, name: &str) -> Option<T> {
        serde_json::from_str(&self.0.remove(&T::key(name))?).ok()
    }

    /// Returns the names of the values of this type that have not been taken.
    pub fn names<T: Persistent>(&self) -> Vec<String> {
        self.0.keys().filter_map(|key| key.strip_prefix(T::PREFIX)).map(String::from).collect()
    }

    pub fn apply(&mut self, Save { key, json }: Save) {
        match json {
            Some(json) => self.0.insert(key, json),
            None => self.0.remove(&key),
        };
    }
}

/// One change to what is saved.
#[derive(Debug)]
pub struct Save {
    pub key: String,
    /// `None` deletes the key.
    pub json: Option<String>,
}

impl Save {
    pub fn of<T: Persistent>(name: &str, state: &T) -> Self {
        Self { key: T::key(name), json: serde_json::to_string(state).ok() }
    }

    pub fn forget<T: Persistent>(name: &str) -> Self {
        Self { key: T::key(name), json: None }
    }
}
