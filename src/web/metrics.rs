//! Writes the text of `/metrics`, in Prometheus's text format. Every label value is a name that the
//! config has checked, so none needs escaping.

use std::fmt::{Display, Write};

use crate::model::{DeviceHealth, ErrorKind, Keyword, OutputHealth, Snapshot};

/// The text of a reply, which grows by one family of metrics at a time.
struct Exposition {
    text: String,
}

impl Exposition {
    fn family<V: Display>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, V)>,
    ) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.text, "# HELP peroxd_{name} {help}\n# TYPE peroxd_{name} {kind}");
        for (labels, value) in samples {
            let labels = if labels.is_empty() { labels } else { format!("{{{labels}}}") };
            let _ = writeln!(self.text, "peroxd_{name}{labels} {value}");
        }
    }
}

pub fn render(snapshot: &Snapshot) -> String {
    let mut out = Exposition { text: String::new() };
    let health = &snapshot.health;
    for (name, help, value) in [
        ("uptime_seconds", "Time since the daemon started.", health.uptime_s),
        ("readings_total", "Readings made.", health.readings),
        ("store_bytes", "Size of the store's main file.", health.store.bytes),
        ("store_queued_readings", "Readings awaiting their commit.", health.store.queued),
        (
            "store_writable",
            "1 while commits succeed in time.",
            health.store.problem.is_none().into(),
        ),
        (
            "dropped_total",
            "Readings and events lost before they were stored or delivered.",
            health.store.dropped,
        ),
    ] {
        out.family(name, help, [(String::new(), value)]);
    }

    let device =
        |device: &DeviceHealth| format!("bus=\"{}\",device=\"{}\"", device.bus, device.name);
    let per_device = |value: fn(&DeviceHealth) -> u64| {
        health.devices.iter().map(move |each| (device(each), value(each)))
    };
    out.family(
        "device_up",
        "1 while the device answers.",
        per_device(|device| device.online.into()),
    );
    out.family("polls_total", "Polls made.", per_device(|device| device.polls));
    out.family(
        "overruns_total",
        "Polls skipped because the bus was busy.",
        per_device(|device| device.overruns),
    );
    let errors = health.devices.iter().flat_map(|each| {
        ErrorKind::ALL.iter().map(move |kind| {
            (
                format!("{},kind=\"{kind}\"", device(each)),
                each.errors.get(kind).copied().unwrap_or(0),
            )
        })
    });
    out.family("poll_errors_total", "Failed requests and discarded input, by kind.", errors);

    let per_output = |value: fn(&OutputHealth) -> u64| {
        health.outputs.iter().map(move |each| (format!("output=\"{}\"", each.name), value(each)))
    };
    out.family(
        "output_up",
        "1 while the server is reachable.",
        per_output(|output| output.connected.into()),
    );
    out.family(
        "backlog_readings",
        "Stored readings not yet acknowledged.",
        per_output(|output| output.backlog_readings),
    );
    out.family(
        "backlog_events",
        "Stored events not yet acknowledged.",
        per_output(|output| output.backlog_events),
    );
    out.family("delivered_total", "Readings acknowledged.", per_output(|output| output.delivered));
    out.family(
        "rejected_total",
        "Records that the server will never take.",
        per_output(|output| output.rejected),
    );

    for service in &health.services {
        let name = &service.name;
        out.family(
            &format!("{name}_up"),
            "1 while it gives out values.",
            [(String::new(), u8::from(service.up))],
        );
        for (figure, value) in &service.figures {
            out.family(&format!("{name}_{figure}"), "As in `status`.", [(String::new(), value)]);
        }
    }

    let alarms = snapshot.alarms.iter().map(|alarm| &alarm.body);
    let active = alarms.map(|alarm| {
        (
            format!(
                "channel=\"{}\",rule=\"{}\",severity=\"{}\"",
                alarm.channel, alarm.rule, alarm.severity
            ),
            u8::from(alarm.active),
        )
    });
    out.family("alarm_active", "1 while the alarm is active.", active);
    let fresh = snapshot
        .channels
        .iter()
        .filter(|channel| !channel.stale)
        .filter_map(|channel| channel.reading.as_ref());
    let values = fresh.flat_map(|reading| {
        reading.values.iter().map(|(field, value)| {
            (format!("channel=\"{}\",field=\"{field}\"", reading.channel), value)
        })
    });
    out.family("value", "The present reading; absent while it cannot be had.", values);
    out.text
}
