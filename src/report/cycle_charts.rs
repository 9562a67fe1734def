//! The report's section "Readings". It has a trend for each of the cycle's channels, up to eight,
//! the temperatures of those with surfaces, and a saturation chart for those that have RS and peroxide values.

use super::chart::{self, ChartOptions};
use super::document::{Element, Tone, heading};
use super::wording;
use crate::model::{Cycle, Field, LimitKind, Measurand, Name, Phase, Severity, WallTime, Zone};
use crate::store::{Error, History, Reader, RecordedCycle};

/// The charts are limited to this many channels, because each channel takes a pass through the
/// store.
const MAX_CHARTED: usize = 8;
const WIDTH: u32 = 720;

pub fn section(
    reader: &Reader,
    recorded: &RecordedCycle,
    zone: &Zone,
) -> Result<Vec<Element>, Error> {
    let channels = recorded.cycle.channel_names();
    let mut elements = vec![heading("Readings")];
    for name in charted(&recorded.cycle, &channels) {
        elements.extend(charts(
            recorded,
            name,
            &reader.cycle_history(recorded, name, WIDTH / 2)?,
            zone,
        ));
    }
    if channels.len() > MAX_CHARTED {
        elements.push(Tone::Soft.paragraph(format!(
            "Only {MAX_CHARTED} channels are charted, those that decided a check first."
        )));
    }
    Ok(elements)
}

/// Chooses the channels to chart. Those that decided a check come first, with the worst result
/// first.
fn charted<'a>(cycle: &Cycle, channels: &[&'a Name]) -> Vec<&'a Name> {
    let worst_check = |name: &Name| {
        let own = cycle.checks.iter().filter(|check| check.channel.as_ref() == Some(name));
        own.map(|check| check.verdict).max()
    };
    let mut channels = channels.to_vec();
    channels.sort_by_key(|name| std::cmp::Reverse(worst_check(name)));
    channels.truncate(MAX_CHARTED);
    channels
}

/// Returns the phases with their starts on the charts' time axis, which ignores steps of the clock.
fn charted_phases(RecordedCycle { cycle, steps, .. }: &RecordedCycle) -> Vec<Phase> {
    let mut phases = cycle.phases.clone();
    let mut start = cycle.start;
    for phase in phases.iter_mut().filter(|_| !steps.is_empty()) {
        let Some(seconds) = phase.duration_s else { break };
        phase.start = start;
        start = WallTime(start.0 + (seconds * 1e3) as i64);
    }
    phases
}

fn charts(
    recorded: &RecordedCycle,
    channel: &Name,
    history: &History,
    zone: &Zone,
) -> Vec<Element> {
    let cycle = &recorded.cycle;
    let severity =
        |threshold: f32| if threshold >= 100.0 { Severity::Critical } else { Severity::Warning };
    let mut limits: Vec<_> = cycle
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
    for limit in cycle.recipe.iter().flat_map(|recipe| &recipe.limits) {
        if let (Measurand::Field(field), LimitKind::Hold | LimitKind::Throughout | LimitKind::Peak) =
            (&limit.quantity, limit.kind)
            && limit.channels.contains(channel)
        {
            limits.extend(
                limit.min.iter().chain(&limit.max).map(|&it| (*field, it as f32, Severity::Info)),
            );
        }
    }
    let own = (*channel != cycle.channel)
        .then(|| Element::Subheading(wording::channel_label(cycle, channel)));
    let mut elements = Vec::from_iter(own);
    if history.readings == 0 {
        elements.push(Tone::Plain.paragraph("The store no longer holds this cycle's readings. The figures above were recorded when it ended."));
        return elements;
    }
    let options = |height| ChartOptions {
        width: WIDTH,
        height,
        zone_minutes: zone.offset_minutes(cycle.start),
    };
    let has_mixture = [Field::Rs, Field::H2o2Ppm].iter().all(|&it| !history.runs(it).is_empty());
    let has_surfaces = !history.trail_runs(Field::Coldest).is_empty();
    let trend =
        chart::trend(history, Field::H2o2Ppm, &limits, &charted_phases(recorded), options(300));
    for drawn in [trend]
        .into_iter()
        .chain(has_surfaces.then(|| chart::temperatures(history, &limits, options(130))))
        .chain(has_mixture.then(|| chart::saturation(history, None, options(160))))
    {
        elements.push(drawn.map_or_else(
            |error| Tone::Doubt.paragraph(format!("The chart failed: {error}")),
            Element::Picture,
        ));
    }
    let source = match history.is_trace {
        true => format!("Drawn from the trace that was kept of its {} readings.", history.readings),
        false => format!("{} readings are in the store for this cycle.", history.readings),
    };
    elements
        .push(Tone::Soft.paragraph(format!("{source} Dashed lines are thresholds and limits.")));
    elements
}
