//! Small values that outputs keep across a reload and a restart, such as MQTT's client id.

use std::sync::{Arc, Mutex};

use crate::lock;
use crate::store::{SavedState, Store};

/// Text by key. A key starts with its output's name, as in `mqtt/retained`, and is part of the
/// store's format.
#[derive(Clone)]
pub struct SavedValues {
    values: Arc<Mutex<SavedState>>,
    store: Store,
}

impl SavedValues {
    /// `values` are what the store held at the start.
    pub fn new(values: SavedState, store: Store) -> Self {
        Self { values: Arc::new(Mutex::new(values)), store }
    }

    pub fn get(&self, key: &str) -> Option<String> {
        lock(&self.values).get(key).cloned()
    }

    /// Does not wait for the disk.
    pub fn set(&self, key: &str, value: String) {
        lock(&self.values).insert(key.into(), value.clone());
        self.store.add_events([], [(key.to_owned(), Some(value))]);
    }
}
