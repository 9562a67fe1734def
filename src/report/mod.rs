//! One cycle as one printable HTML file that needs nothing else.

pub mod chart;

use std::time::Duration;

use maud::{DOCTYPE, Markup, PreEscaped, html};

use self::chart::Layout;
use crate::model::{
    Cycle, EventKind, Field, Keyword, Severity, Verdict, WallTime, format_duration,
};
use crate::store::{Error, History, Reader, StoredEvent};

const MOST_EVENTS: u32 = 500;
const WIDTH: u32 = 720;

/// `None` if no finished cycle has this id.
pub fn render(
    reader: &Reader,
    gateway: &str,
    id: u64,
    now: WallTime,
) -> Result<Option<String>, Error> {
    let Some(cycle) = reader.cycle(id)? else { return Ok(None) };
    let end = cycle.end.unwrap_or(cycle.start);
    // A clock step during the cycle can put its end before its start.
    let times = cycle.start.min(end)..WallTime(cycle.start.max(end).0 + 1);
    let history = History::read(
        reader,
        &cycle.channel,
        times.clone(),
        chart::trend_fields(Field::H2o2Ppm),
        WIDTH / 2,
    )?;
    let events = reader.alarm_events(&cycle.channel, times, MOST_EVENTS)?;
    let head = reader.heads()?;
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                link rel="icon" href="data:,";
                title { "Cycle " (id) ", " (cycle.label) }
                style { (PreEscaped(include_str!("report.css"))) }
            }
            body {
                h1 { "Cycle " (id) ": " (cycle.label) }
                (summary(&cycle, gateway))
                (charts(&cycle, &history))
                (details(&cycle, &events))
                h2 { "Traceability" }
                table.facts {
                    @for (device, probe) in &cycle.probes { tr { th { "Probe " (device) } td { (probe.summary()) } } }
                    @if cycle.probes.is_empty() { tr { th { "Probe" } td { "It did not tell its identity." } } }
                    @for hash in &cycle.config_hashes { tr { th { "Config, SHA-256" } td.hash { (hash) } } }
                    tr { th { "Head of the record" } td.hash { (head) } }
                    tr { th { "Report made" } td { (now) ", by peroxd " (env!("CARGO_PKG_VERSION")) } }
                }
                p.note {
                    "All times are UTC. " code { "peroxd verify --head" } " checks the record against the head above. "
                    "This report states what was measured; it does not say that a load is sterile or a room is safe to enter."
                }
                div.signatures { span { "Reviewed by" } span { "Date" } span { "Signature" } }
            }
        }
    };
    Ok(Some(page.into_string()))
}

fn seconds(seconds: f64) -> String {
    if seconds > 0.0 {
        format_duration(Duration::try_from_secs_f64(seconds).unwrap_or_default())
    } else {
        "0s".into()
    }
}

fn figure(value: Option<impl Into<f64>>, decimals: usize, unit: &str) -> String {
    value.map_or("not measured".into(), |value| format!("{:.decimals$} {unit}", value.into()))
}

/// `min_dose_ppm_min` as "Dose, at least (ppm·min)".
fn limit_label(key: &str) -> String {
    let (bound, quantity) = key.split_once('_').unwrap_or_default();
    let (name, unit) = match quantity {
        "dose_ppm_min" => ("Dose", "ppm·min"),
        "peak_ppm" => ("Peak H₂O₂", "ppm"),
        "peak_rs_pct" => ("Peak RS", "%RS"),
        "dew_margin_k" => ("Dew margin", "K"),
        _ => return key.into(),
    };
    format!("{name}, at {} ({unit})", if bound == "min" { "least" } else { "most" })
}

fn summary(cycle: &Cycle, gateway: &str) -> Markup {
    html! {
        p.verdict.(cycle.verdict.map_or("none".into(), |verdict| verdict.to_string())) {
            @match cycle.verdict {
                Some(Verdict::Pass) => "PASS: within every acceptance limit",
                Some(Verdict::Fail) => "FAIL: outside an acceptance limit",
                Some(Verdict::Incomplete) => "INCOMPLETE: data is missing, so the limits cannot be judged",
                None => "No acceptance limits are set",
            }
        }
        div.columns {
            table.facts {
                tr { th { "Gateway" } td { (gateway) } }
                tr { th { "Channel" } td { (cycle.channel) } }
                tr { th { "Start" } td { (cycle.start) } }
                tr { th { "End" } td { (cycle.end.unwrap_or_default()) } }
                tr { th { "Duration" } td { (seconds(cycle.duration_s)) } }
                tr { th { "Data missing" } td { @if cycle.gaps.is_empty() { "none" } @else { (seconds(cycle.gap_s)) "; see Gaps" } } }
            }
            table.facts {
                tr { th { "Dose" } td { (figure(Some(cycle.dose_ppm_min), 1, "ppm·min")) } }
                tr { th { "Peak H₂O₂" } td { (figure(cycle.peak_ppm, 1, "ppm")) } }
                tr { th { "Peak RS, coldest place" } td { (figure(cycle.peak_rs_pct, 1, "%RS")) } }
                tr { th { "Least dew margin" } td { (figure(cycle.min_dew_margin_k, 2, "K")) } }
                @for above in &cycle.time_above {
                    tr { th { "At or above " (above.threshold) " " (above.quantity.unit()) } td { (seconds(above.seconds)) } }
                }
            }
        }
        @if !cycle.checks.is_empty() {
            h2 { "Acceptance limits" }
            table {
                tr { th { "Limit" } th { "Set" } th { "Measured" } th { "Result" } }
                @for check in &cycle.checks {
                    tr { td { (limit_label(&check.name)) } td { (check.limit) } td { (figure(check.value, 2, "")) } td.(check.verdict.to_string()) { (check.verdict) } }
                }
            }
        }
    }
}

fn charts(cycle: &Cycle, history: &History) -> Markup {
    let severity =
        |threshold: f32| if threshold >= 100.0 { Severity::Critical } else { Severity::Warning };
    let limits: Vec<_> = cycle
        .time_above
        .iter()
        .map(|above| {
            (
                above.quantity,
                above.threshold,
                if above.quantity == Field::ColdestRs {
                    severity(above.threshold)
                } else {
                    Severity::Info
                },
            )
        })
        .collect();
    let layout = |height| Layout { width: WIDTH, height, zone_minutes: 0 };
    let drawn = [
        chart::trend(history, Field::H2o2Ppm, &limits, &cycle.phases, layout(400)),
        chart::saturation(history, None, layout(250)),
    ];
    html! {
        h2 { "Readings" }
        @if history.readings == 0 {
            p { "The store no longer holds this cycle's readings. The figures above were recorded when it ended." }
        } @else {
            // plotters escapes the text that it draws.
            @for chart in drawn { figure { @match chart { Ok(svg) => (PreEscaped(svg)), Err(error) => { "The chart failed: " (error) } } } }
            p.note { (history.readings) " readings are in the store for this cycle. Dashed lines are thresholds." }
        }
    }
}

fn details(cycle: &Cycle, events: &[StoredEvent]) -> Markup {
    html! {
        h2 { "Phases" }
        table {
            tr { th { "Start" } th { "Phase" } th { "Duration" } }
            @for (index, phase) in cycle.phases.iter().enumerate() {
                @let end = cycle.phases.get(index + 1).map(|next| next.start).or(cycle.end).unwrap_or(phase.start);
                tr { td { (phase.start) } td { (phase.name) } td { (format_duration(end.since(phase.start))) } }
            }
        }
        h2 { "Alarms" }
        @for (rule, state) in &cycle.put_aside { p.incomplete { (rule) " was " (state.name().replace('_', " ")) " when the cycle started." } }
        @if cycle.alarms.is_empty() && events.is_empty() { p { "None." } } @else {
            table {
                tr { th { "Time" } th { "Alarm" } th { "Change" } th { "Detail" } }
                @for alarm in cycle.alarms.iter().filter(|alarm| events.iter().all(|stored| stored.event.time != alarm.time)) {
                    tr { td { (alarm.time) } td { (alarm.rule) " (" (alarm.severity) ")" } td { "active" } td {} }
                }
                @for stored in events {
                    @if let EventKind::Alarm { change, status, by } = &stored.event.body {
                        tr {
                            td { (stored.event.time) } td { (status.rule) " (" (status.severity) ")" } td { (change) @if by.is_none() && status.state.is_put_aside() { " while " (status.state.name().replace('_', " ")) } }
                            td { @match by { Some(by) => { "by " (by.operator) @if let Some(comment) = &by.comment { ": " (comment) } }, None => (status.detail()) } }
                        }
                    }
                }
            }
        }
        @if !cycle.gaps.is_empty() {
            h2 { "Gaps" }
            table {
                tr { th { "Start" } th { "Length" } th { "Cause" } }
                @for gap in &cycle.gaps { tr { td { (gap.start) } td { @if gap.seconds > 0.0 { (seconds(gap.seconds)) } @else { "unknown" } } td { (gap.reason) } } }
            }
        }
        @if cycle.unlisted > 0 || events.len() == MOST_EVENTS as usize {
            p.note { "These lists are cut short; " code { "peroxd export --events" } " has every event." }
        }
    }
}
