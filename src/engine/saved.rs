//! What must outlive the process. The store keeps it as JSON by key; nothing else knows that.

use std::collections::BTreeMap;

use serde::Serialize;
use serde::de::DeserializeOwned;

/// A kind of state, of which there is one for each name.
pub trait Persistent: Serialize + DeserializeOwned {
    /// Starts its keys, and so is part of the store's format.
    const PREFIX: &'static str;

    fn key(name: &str) -> String {
        format!("{}{name}", Self::PREFIX)
    }
}

/// What an earlier run, or the config before a reload, left behind.
#[derive(Debug, Default)]
pub struct Saved(pub BTreeMap<String, String>);

impl Saved {
    pub fn take<T: Persistent>(&mut self, name: &str) -> Option<T> {
        serde_json::from_str(&self.0.remove(&T::key(name))?).ok()
    }

    /// The names of this kind that nobody has taken.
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
