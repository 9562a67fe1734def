//! InfluxDB 1.6.

use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use super::{Process, free_port, http, wait_for, wait_for_port};

pub struct Influx {
    pub port: u16,
    directory: TempDir,
    pub process: Option<Process>,
}

impl Influx {
    pub fn stopped() -> Self {
        Self { port: free_port(), directory: TempDir::new().unwrap(), process: None }
    }

    /// With a database named `edge`.
    pub fn running() -> Self {
        let mut influx = Self::stopped();
        influx.start("");
        influx.query("CREATE DATABASE edge");
        influx
    }

    /// `more` continues the `[http]` table.
    pub fn start(&mut self, more: &str) {
        let (root, path) =
            (self.directory.path().display(), self.directory.path().join("influxdb.conf"));
        let config = format!(
            "reporting-enabled = false\nbind-address = '127.0.0.1:{}'\n[meta]\ndir = '{root}/meta'\n[data]\ndir = '{root}/data'\nwal-dir = '{root}/wal'\n\
             query-log-enabled = false\n[monitor]\nstore-enabled = false\n[http]\nlog-enabled = false\nbind-address = '127.0.0.1:{}'\n{more}",
            free_port(),
            self.port
        );
        std::fs::write(&path, config).unwrap();
        self.process =
            Some(Process::start(Command::new("influxd").args(["run", "-config"]).arg(path)));
        wait_for_port(self.port);
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    pub fn config(&self) -> String {
        format!("[influxdb]\nurl = '{}'\ndatabase = 'edge'\n", self.url())
    }

    pub fn write(&self, lines: &str) {
        assert_eq!(
            http().post(format!("{}/write?db=edge", self.url())).send(lines).unwrap().status(),
            204
        );
    }

    /// Every row of every series, as an object of its columns and tags. Times are in ms.
    #[track_caller]
    pub fn query(&self, query: &str) -> Vec<Value> {
        let request =
            http().post(format!("{}/query?db=edge&epoch=ms&u=admin&p=admin-password", self.url()));
        let answer: Value = request
            .send_form([("q", query)])
            .unwrap()
            .body_mut()
            .with_config()
            .limit(1 << 30)
            .read_json()
            .unwrap();
        assert!(
            answer["error"].is_null() && answer["results"][0]["error"].is_null(),
            "{query}: {answer}"
        );
        let list = |value: &Value| value.as_array().cloned().unwrap_or_default();
        let mut rows = Vec::new();
        for series in list(&answer["results"][0]["series"]) {
            let columns = list(&series["columns"]);
            for values in list(&series["values"]) {
                let mut row = series["tags"].as_object().cloned().unwrap_or_default();
                row.extend(
                    columns.iter().map(|name| name.as_str().unwrap().to_owned()).zip(list(&values)),
                );
                rows.push(row.into());
            }
        }
        rows
    }

    #[track_caller]
    pub fn wait(&self, query: &str) -> Value {
        wait_for(query, || self.query(query).pop())
    }
}
