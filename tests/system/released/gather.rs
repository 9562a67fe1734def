//! Takes the names from what a running daemon gives out.

use serde_json::Value;

use super::Names;
use crate::support::daemon::Site;
use crate::support::influx::Influx;
use crate::support::mqtt::Subscriber;
use crate::support::{get, json_lines};

pub fn add_answer(names: &mut Names, site: &Site, route: &str) {
    let (status, body) = get(&site.url(route));
    names.add_json(&format!("GET {route} {status}"), &serde_json::from_str(&body).unwrap());
}

pub fn add_metrics(names: &mut Names, site: &Site) {
    for line in get(&site.url("/metrics")).1.lines() {
        if let Some(kind) = line.strip_prefix("# TYPE ") {
            names.add(format!("metric {kind}"));
        } else if let Some((metric, labels)) = line.split_once('{') {
            for label in labels.split(['}', ',']).filter(|label| label.contains('=')) {
                names.add(format!("metric {metric} {label}"));
            }
        }
    }
}

pub fn add_commands(names: &mut Names, site: &Site) {
    for command in ["status", "cycles", "verify", "read", "check --connect"] {
        names.add_json(command, &site.run(&format!("{command} --json")).json());
    }
    for command in ["export", "export --events"] {
        for record in json_lines(&site.run(&format!("{command} --json")).ok()) {
            names.add_json(command, &record);
        }
        names.add_columns(command, &site.run(command).ok());
    }
}

pub fn add_topics(names: &mut Names, subscriber: &Subscriber) {
    for message in subscriber.messages() {
        let kind = message.payload["type"].as_str().map(|kind| format!(" ({kind})"));
        names.add(format!("topic {}", message.topic));
        names.add_json(
            &format!("topic {}{}", message.topic, kind.unwrap_or_default()),
            &message.payload,
        );
    }
}

pub fn add_measurements(names: &mut Names, influx: &Influx) {
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    for row in influx.query("SHOW MEASUREMENTS") {
        let measurement = text(&row["name"]);
        for row in influx.query(&format!("SHOW TAG KEYS FROM {measurement}")) {
            names.add(format!("influxdb {measurement} tag {}", text(&row["tagKey"])));
        }
        for row in influx.query(&format!("SHOW FIELD KEYS FROM {measurement}")) {
            let (key, kind) = (text(&row["fieldKey"]), text(&row["fieldType"]));
            names.add(format!("influxdb {measurement} field {key}: {kind}"));
        }
    }
}
