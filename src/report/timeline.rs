//! The report's sections on what happened during the cycle: steps of the clock, phases, alarms and
//! gaps.

use super::document::{Element, Tone, heading, plain};
use super::wording::{figure, seconds};
use crate::model::{
    AlarmState, Change, Cycle, CycleAlarm, EventKind, Gap, Keyword, Name, Phase, Severity, Zone,
};
use crate::store::{RecordedCycle, StoredEvent};

pub fn clock(recorded: &RecordedCycle, zone: &Zone) -> Vec<Element> {
    let steps = recorded.steps.iter().map(|&(time, step)| {
        let way = if step < 0.0 { "back" } else { "forward" };
        let time = zone.show(time);
        format!(
            "The clock stepped {way} by {} in this cycle, to {time}. Durations and totals are not affected, and the charts run on as if it had not.",
            seconds(step.abs())
        )
    });
    let doubt = "The clock was unset, or had been put back, when this cycle started. Its dates are in doubt; its durations are not.";
    let later = recorded.later_step.map(|step| {
        format!(
            "The clock was stepped forward by {} after this cycle, so it was probably that far behind. Its dates are in doubt; its durations are not.",
            seconds(step)
        )
    });
    let all = steps.chain(recorded.is_time_suspect.then(|| doubt.into())).chain(later);
    all.map(|text| Tone::Doubt.paragraph(text)).collect()
}

pub fn phases(cycle: &Cycle, zone: &Zone) -> Vec<Element> {
    let row = |(index, phase): (usize, &Phase)| {
        let end =
            cycle.phases.get(index + 1).map(|next| next.start).or(cycle.end).unwrap_or(phase.start);
        let duration = seconds(phase.duration_s.unwrap_or(end.since(phase.start).as_secs_f64()));
        let extremes = phase.figures.extremes;
        let figures = phase.duration_s.map(|_| {
            let peak = format!(
                "{}, {}",
                figure(extremes.peak_ppm, 0, "ppm"),
                figure(extremes.peak_rs_pct, 1, "%RS")
            );
            (figure(phase.figures.dose_ppm_min, 1, "ppm·min"), peak)
        });
        let (dose, peak) = figures.unwrap_or_default();
        [zone.show(phase.start), phase.name.clone(), duration, dose, peak].map(plain).to_vec()
    };
    let rows = cycle.phases.iter().enumerate().map(row).collect();
    let mut elements = vec![
        heading("Phases"),
        Element::Table(vec!["Start", "Phase", "Duration", "Least dose", "Peak"], rows),
    ];
    if let Some(time) = cycle.tail_start {
        elements.push(Tone::Soft.paragraph(format!(
            "From {} the H₂O₂ stayed below start_ppm, and earned no more towards a least total.",
            zone.show(time)
        )));
    }
    elements
}

pub fn alarms(recorded: &RecordedCycle, events: &[StoredEvent], zone: &Zone) -> Vec<Element> {
    let cycle = &recorded.cycle;
    let name = |channel: Option<&Name>, rule: &Name, severity: Severity| match channel {
        Some(channel) if *channel != cycle.channel => format!("{channel}: {rule} ({severity})"),
        _ => format!("{rule} ({severity})"),
    };
    // A recipe that intends condensation also suppresses alarms that are normal. Those changes are
    // left out.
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
        changes.iter().all(|(time, _, status, _)| *time != alarm.time || status.rule != alarm.rule)
    };
    let spaced = |state: AlarmState| state.name().replace('_', " ");
    let mut elements = vec![heading("Alarms")];
    for (rule, &state) in &cycle.put_aside {
        elements.push(
            Tone::Doubt.paragraph(format!("{rule} was {} when the cycle started.", spaced(state))),
        );
    }
    if cycle.alarms.iter().any(|alarm| alarm.intended) {
        elements.push(Tone::Plain.paragraph(
            "The recipe intends condensation, so the saturation alarms were suppressed.",
        ));
    }
    let already_active = cycle.alarms.iter().filter(has_no_event).map(|alarm| {
        [
            zone.show(alarm.time),
            name(alarm.channel.as_ref(), &alarm.rule, alarm.severity),
            "active".into(),
            String::new(),
        ]
    });
    let changed = changes.iter().map(|&(time, change, status, by)| {
        let (change, detail) = match by {
            Some(by) => (change.to_string(), by.attribution()),
            None if status.state.is_put_aside() => {
                (format!("{change} while {}", spaced(status.state)), status.detail())
            }
            None => (change.to_string(), status.detail()),
        };
        [
            zone.show(time),
            name(Some(&status.channel), &status.rule, status.severity),
            change,
            detail,
        ]
    });
    let rows: Vec<_> = already_active.chain(changed).map(|row| row.map(plain).to_vec()).collect();
    elements.push(match rows.is_empty() {
        true => Tone::Plain.paragraph("None."),
        false => Element::Table(vec!["Time", "Alarm", "Change", "Detail"], rows),
    });
    if recorded.has_pruned_events {
        elements.push(Tone::Soft.paragraph(
            "Events of this time have been deleted for room. This list has those that were kept with the cycle.",
        ));
    }
    elements
}

pub fn gaps(cycle: &Cycle, zone: &Zone) -> Vec<Element> {
    if cycle.gaps.is_empty() {
        return Vec::new();
    }
    let row = |gap: &Gap| {
        let length = if gap.seconds > 0.0 { seconds(gap.seconds) } else { "unknown".into() };
        let cause = match gap.channel.as_ref().filter(|it| **it != cycle.channel) {
            Some(channel) => format!("{channel}, {}", gap.reason),
            None => gap.reason.clone(),
        };
        [zone.show(gap.start), length, cause].map(plain).to_vec()
    };
    vec![
        heading("Gaps"),
        Element::Table(vec!["Start", "Length", "Cause"], cycle.gaps.iter().map(row).collect()),
    ]
}
