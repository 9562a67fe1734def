//! `peroxd status` shows the running daemon's channels, chambers, alarms, devices, outputs and
//! store.

use anyhow::Result;
use serde_json::Value;

use super::print::{
    describe_store_capacity, format_number, print_json, print_line, table, table_with_headings,
};
use super::{DataDirFlags, alarm};
use crate::daemon::control_socket;
use crate::model::{AlarmState, ChamberStatus, Cycle, Health, LimitProgress, format_duration};
use crate::store::Heads;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    target: DataDirFlags,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let status = control_socket::ask_for_status(&arguments.target.directory()?)?;
    if arguments.json {
        return print_json(&status);
    }
    let Health { version, uptime_s, config_hash, devices, outputs, services, store, .. } =
        serde_json::from_value(status["health"].clone())?;
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    let uptime = format_duration(std::time::Duration::from_secs(uptime_s));
    let mut parts = vec![format!(
        "{}: peroxd {version}, up {uptime}, config {config_hash:.12}",
        text(&status["gateway"])
    )];

    let channels = status["channels"].as_array().into_iter().flatten().map(|channel| {
        let value =
            |field: &str, decimals| format_number(channel["values"][field].as_f64(), decimals);
        let faults = channel["faults"]
            .as_object()
            .into_iter()
            .flatten()
            .map(|(input, reason)| format!("{input}: {}", text(reason)));
        let quality =
            if channel["stale"] == true { "STALE".into() } else { text(&channel["quality"]) };
        let name = text(&channel["channel"]);
        let faults = faults.collect::<Vec<_>>().join("; ");
        [
            name,
            value("coldest_rs_pct", 1),
            value("dew_margin_k", 1),
            value("h2o2_ppm", if channel["low_level"] == true { 2 } else { 0 }),
            value("rh_pct", 1),
            value("temperature_c", 1),
            value("frost_point_c", 1),
            quality,
            faults,
        ]
    });
    parts.push(table_with_headings(
        ["channel", "%RS coldest", "margin K", "ppm", "%RH", "°C", "frost °C", "quality", ""],
        channels,
        &[1, 2, 3, 4, 5, 6],
    ));

    // A daemon of 0.1.0 has none.
    let chambers: Option<Vec<ChamberStatus>> = serde_json::from_value(status["chambers"].clone())?;
    parts.extend(chambers.iter().flatten().map(describe));

    let mut alarms = alarm::parse(&status)?;
    alarms.retain(|alarm| alarm.body.state != AlarmState::Normal);
    parts.push(alarm::text(&alarms, &status));

    let devices = devices.into_iter().map(|device| {
        let errors: Vec<_> =
            device.errors.iter().map(|(kind, count)| format!("{kind} {count}")).collect();
        let state = if device.online {
            "answering".into()
        } else {
            device.problem.unwrap_or("not heard yet".into())
        };
        let probe = device.probe.map(|probe| probe.summary()).unwrap_or_default();
        let errors = if errors.is_empty() { "none".into() } else { errors.join(", ") };
        [
            device.name.to_string(),
            device.bus.to_string(),
            device.polls.to_string(),
            device.overruns.to_string(),
            errors,
            state,
            probe,
        ]
    });
    parts.push(table_with_headings(
        ["device", "bus", "polls", "overruns", "errors", "state", ""],
        devices,
        &[2, 3],
    ));

    if !outputs.is_empty() {
        let rows = outputs.into_iter().map(|output| {
            let note = output.note.map(|note| format!("; {note}")).unwrap_or_default();
            let usual =
                if output.connected { format!("connected{note}") } else { "connecting".into() };
            let state = output.problem.unwrap_or(usual);
            [
                output.name,
                output.backlog_readings.to_string(),
                output.backlog_events.to_string(),
                output.rejected.to_string(),
                state,
            ]
        });
        parts.push(table_with_headings(
            ["output", "backlog: readings", "events", "rejected", "state"],
            rows,
            &[1, 2, 3],
        ));
    }
    for service in services {
        let figures: Vec<_> = service
            .figures
            .iter()
            .map(|(name, value)| {
                format!("{value} {}", name.trim_end_matches("_total").replace('_', " "))
            })
            .collect();
        parts.push(format!(
            "{}: {}; {}",
            service.name,
            service.problem.unwrap_or(service.state),
            figures.join(", ")
        ));
    }
    let capacity = store
        .days_held
        .zip(store.retention_days)
        .map(|(held, kept)| describe_store_capacity(held, kept));
    parts.push(format!(
        "store: {:.1} MiB, {} records dropped, {}{}\nhead: {}",
        store.bytes as f64 / f64::from(1 << 20),
        store.dropped,
        store.problem.as_deref().unwrap_or("writing"),
        capacity.map(|capacity| format!("; {capacity}")).unwrap_or_default(),
        Heads { events: store.events_head, readings: store.readings_head }
    ));
    print_line(parts.join("\n\n"))
}

fn describe(chamber: &ChamberStatus) -> String {
    let mut lines = vec![match &chamber.cycle {
        Some(cycle) => {
            let recipe = cycle.recipe.as_ref().and_then(|recipe| recipe.name.as_ref());
            let recipe = recipe.map(|name| format!(", recipe {name}")).unwrap_or_default();
            let phase = cycle.phases.last().map_or("", |phase| &phase.name);
            format!("{}: cycle {}{recipe}, in {phase}", chamber.name, cycle.id)
        }
        None => format!("{}: no cycle is running", chamber.name),
    }];
    let row = |limit: &LimitProgress| {
        [format!("  {}", limit.name), limit.state.to_string(), limit.text.clone()]
    };
    let progress = table(chamber.cycle.iter().flat_map(|cycle| &cycle.progress).map(row), &[]);
    lines.extend(progress.lines().map(String::from));
    let notes = chamber.cycle.as_ref().map_or(&chamber.notes[..], Cycle::notes);
    lines.extend(notes.iter().map(|note| format!("  note: {}", note.body.summary())));
    if let Some(last) = &chamber.last {
        let reason = last.reason.as_ref().map(|reason| format!(" ({reason})")).unwrap_or_default();
        lines.push(format!("  cycle {}: {}{reason}", last.id, last.result));
    }
    lines.iter().map(|line| line.replace(char::is_control, " ")).collect::<Vec<_>>().join("\n")
}
