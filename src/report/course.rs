//! The report's account of what happened: phases, alarms and gaps.

use maud::{Markup, html};

use super::text::{figure, seconds};
use crate::model::{
    AlarmState, Change, Cycle, CycleAlarm, EventKind, Keyword, Name, Severity, WallTime,
};
use crate::store::StoredEvent;

pub fn clock_steps(steps: &[(WallTime, f64)]) -> Markup {
    html! {
        @for (time, step) in steps {
            p.incomplete {
                "The clock stepped " @if *step < 0.0 { "back" } @else { "forward" } " by " (seconds(step.abs())) " in this cycle, to " (time)
                ". Durations and totals are not affected, and the charts run on as if it had not."
            }
        }
    }
}

pub fn phases(cycle: &Cycle) -> Markup {
    html! {
        h2 { "Phases" }
        table {
            tr { th { "Start" } th { "Phase" } th { "Duration" } th { "Least dose" } th { "Peak" } }
            @for (index, phase) in cycle.phases.iter().enumerate() {
                @let end = cycle.phases.get(index + 1).map(|next| next.start).or(cycle.end).unwrap_or(phase.start);
                @let extremes = phase.figures.extremes;
                tr {
                    td { (phase.start) } td.wraps { (phase.name) }
                    td { (seconds(phase.duration_s.unwrap_or(end.since(phase.start).as_secs_f64()))) }
                    @if phase.duration_s.is_some() {
                        td { (figure(phase.figures.dose_ppm_min, 1, "ppm·min")) }
                        td { (figure(extremes.peak_ppm, 0, "ppm")) ", " (figure(extremes.peak_rs_pct, 1, "%RS")) }
                    } @else { td {} td {} }
                }
            }
        }
        @if let Some(time) = cycle.tail_start { p.note { "From " (time) " the H₂O₂ stayed below start_ppm, and earned no more towards a least total." } }
    }
}

pub fn alarms(cycle: &Cycle, events: &[StoredEvent]) -> Markup {
    let name = |channel: Option<&Name>, rule: &Name, severity: Severity| match channel {
        Some(channel) if *channel != cycle.channel => format!("{channel}: {rule} ({severity})"),
        _ => format!("{rule} ({severity})"),
    };
    // A recipe that intends condensation marks even the alarms that are at rest.
    let changes: Vec<_> = events
        .iter()
        .filter_map(|stored| match &stored.event.body {
            EventKind::Alarm {
                change: Change::Suppressed | Change::Unsuppressed, status, ..
            } if status.state == AlarmState::Normal => None,
            EventKind::Alarm { change, status, by } => {
                Some((stored.event.time, change, status, by))
            }
            _ => None,
        })
        .collect();
    let has_no_event = |alarm: &&CycleAlarm| {
        changes.iter().all(|it| it.0 != alarm.time || it.2.rule != alarm.rule)
    };
    html! {
        h2 { "Alarms" }
        @for (rule, state) in &cycle.put_aside { p.incomplete { (rule) " was " (state.name().replace('_', " ")) " when the cycle started." } }
        @if cycle.alarms.iter().any(|alarm| alarm.intended) { p { "The recipe intends condensation, so the saturation alarms were suppressed." } }
        @if cycle.alarms.is_empty() && changes.is_empty() { p { "None." } } @else {
            table {
                tr { th { "Time" } th { "Alarm" } th { "Change" } th { "Detail" } }
                @for alarm in cycle.alarms.iter().filter(has_no_event) {
                    tr { td { (alarm.time) } td.wraps { (name(alarm.channel.as_ref(), &alarm.rule, alarm.severity)) } td { "active" } td {} }
                }
                @for (time, change, status, by) in &changes {
                    tr {
                        td { (time) } td.wraps { (name(Some(&status.channel), &status.rule, status.severity)) }
                        td { (change) @if by.is_none() && status.state.is_put_aside() { " while " (status.state.name().replace('_', " ")) } }
                        td { @match by { Some(by) => { "by " (by.operator) @if let Some(comment) = &by.comment { ": " (comment) } }, None => (status.detail()) } }
                    }
                }
            }
        }
    }
}

pub fn gaps(cycle: &Cycle) -> Markup {
    html! {
        @if !cycle.gaps.is_empty() {
            h2 { "Gaps" }
            table {
                tr { th { "Start" } th { "Length" } th { "Cause" } }
                @for gap in &cycle.gaps {
                    tr {
                        td { (gap.start) } td { @if gap.seconds > 0.0 { (seconds(gap.seconds)) } @else { "unknown" } }
                        td { @if let Some(channel) = gap.channel.as_ref().filter(|it| **it != cycle.channel) { (channel) ", " } (gap.reason) }
                    }
                }
            }
        }
    }
}
