//! What outside programs rely on, as each release had it. A new name passes; a lost or retyped
//! one fails. The lists are in tests/data, and are never edited.

mod chambers;
mod commands;
mod config;
mod files;
mod gather;
mod isolator;
mod library;
mod modbus_server;
mod outputs;
mod register_map;
mod sparkplug;

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Instant;

use serde_json::Value;

use crate::support::{TIMEOUT, repository, wait_until};

/// The first release is 0.1.0, and the second 0.2.0.
fn released(release: u8, file: &str) -> String {
    std::fs::read_to_string(repository(&format!("tests/data/release-{release}/{file}"))).unwrap()
}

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

    fn add_columns(&mut self, command: &str, csv: &str) {
        for heading in csv.lines().take(1).flat_map(|headings| headings.split(',')) {
            self.add(format!("{command} column {heading}"));
        }
    }

    /// What the release's list has, and these lack.
    fn lost(&self, release: u8, list: &str) -> Vec<String> {
        let released = released(release, list);
        assert!(!released.is_empty());
        released.lines().filter(|name| !self.0.contains(*name)).map(String::from).collect()
    }

    #[track_caller]
    fn assert_keeps(&self, release: u8, list: &str) {
        // The next release's lists are made from these files.
        if let Some(directory) = std::env::var_os("NAMES_SEEN") {
            let seen: String = self.0.iter().map(|name| format!("{name}\n")).collect();
            std::fs::write(Path::new(&directory).join(list), seen).unwrap();
        }
        let lost = self.lost(release, list);
        assert!(
            lost.is_empty(),
            "lost or retyped, from release-{release}/{list}:\n{}",
            lost.join("\n")
        );
    }

    /// Gathers names again and again, since some are still on their way.
    #[track_caller]
    fn assert_comes_to_keep(&mut self, release: u8, list: &str, gather: impl Fn(&mut Self)) {
        let started = Instant::now();
        // It gives up before `wait_until` does, so that the failure names what is lost.
        wait_until(list, || {
            gather(self);
            self.lost(release, list).is_empty() || started.elapsed() > TIMEOUT / 2
        });
        self.assert_keeps(release, list);
    }
}
