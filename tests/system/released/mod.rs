//! What outside programs rely on, as each release had it. A new name passes; a lost or retyped
//! one fails. The lists are in tests/data, and are never edited.

mod commands;
mod config;
mod library;
mod outputs;

use std::collections::BTreeSet;

use serde_json::Value;

use crate::support::repository;

/// Names with their types, one to a line.
#[derive(Default)]
struct Names(BTreeSet<String>);

impl Names {
    fn add(&mut self, name: impl Into<String>) {
        self.0.insert(name.into());
    }

    /// Every key in `json`, however deep.
    fn add_json(&mut self, path: &str, json: &Value) {
        match json {
            Value::Object(entries) => entries
                .iter()
                .for_each(|(key, value)| self.add_json(&format!("{path} {key}"), value)),
            Value::Array(items) => {
                items.iter().for_each(|item| self.add_json(&format!("{path}[]"), item))
            }
            Value::Number(number) if number.is_f64() => self.add(format!("{path}: float")),
            Value::Number(_) => self.add(format!("{path}: integer")),
            Value::String(_) => self.add(format!("{path}: string")),
            Value::Bool(_) => self.add(format!("{path}: boolean")),
            Value::Null => self.add(format!("{path}: null")),
        }
    }

    /// What the release's list has, and these lack.
    fn lost(&self, list: &str) -> Vec<String> {
        let released =
            std::fs::read_to_string(repository(&format!("tests/data/release-1/{list}"))).unwrap();
        assert!(!released.is_empty());
        released.lines().filter(|name| !self.0.contains(*name)).map(String::from).collect()
    }

    #[track_caller]
    fn assert_keeps(&self, list: &str) {
        let lost = self.lost(list);
        assert!(lost.is_empty(), "lost or retyped, from {list}:\n{}", lost.join("\n"));
    }
}
