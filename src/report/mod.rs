//! One cycle as one printable HTML file that needs nothing else.

pub mod chart;
mod course;
mod outcome;
mod text;

use maud::{DOCTYPE, Markup, PreEscaped, html};

use self::chart::Layout;
use crate::model::{Cycle, Field, LimitKind, Measurand, Name, Phase, Severity, WallTime};
use crate::store::{Error, History, Reader, Recorded};

const MOST_EVENTS: u32 = 500;
/// Each takes a pass through the store.
const MOST_CHARTED: usize = 8;
const WIDTH: u32 = 720;

/// `None` if no finished cycle has this id.
pub fn render(reader: &Reader, id: u64, now: WallTime) -> Result<Option<String>, Error> {
    let Some(recorded) = reader.cycle(id)? else { return Ok(None) };
    let (cycle, names) = (&recorded.cycle, reader.names());
    let (gateway, channels) = (names.at_event(recorded.seq), cycle.channel_names());
    let read = |name: &Name| Ok((name.clone(), reader.cycle_history(&recorded, name, WIDTH / 2)?));
    let histories =
        charted(cycle, &channels).into_iter().map(read).collect::<Result<Vec<_>, Error>>()?;
    let events = reader.alarm_events(&recorded, MOST_EVENTS)?;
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
                (outcome::summary(cycle, gateway))
                (course::clock_steps(&recorded.steps))
                @if recorded.is_time_suspect { p.incomplete { "The clock was unset, or had been put back, when this cycle started. Its dates are in doubt; its durations are not." } }
                (outcome::checks(cycle))
                (outcome::notes(cycle))
                (outcome::recipe(cycle))
                (outcome::probes(cycle))
                h2 { "Readings" }
                @for (name, history) in &histories { (charts(&recorded, name, history)) }
                @if histories.len() < channels.len() { p.note { "Only " (MOST_CHARTED) " channels are charted, those that decided a check first." } }
                (course::phases(cycle))
                (course::alarms(cycle, &events))
                (course::gaps(cycle))
                @if cycle.unlisted > 0 || events.len() == MOST_EVENTS as usize {
                    p.note { "These lists are cut short; " code { "peroxd export --events" } " has every event." }
                }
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

fn charted<'a>(cycle: &Cycle, channels: &[&'a Name]) -> Vec<&'a Name> {
    let worst_check = |name: &Name| {
        let own = cycle.checks.iter().filter(|check| check.channel.as_ref() == Some(name));
        own.map(|check| check.verdict).max()
    };
    let mut channels = channels.to_vec();
    channels.sort_by_key(|name| std::cmp::Reverse(worst_check(name)));
    channels.truncate(MOST_CHARTED);
    channels
}

/// On the charts' time line, which runs on through a step of the clock.
fn charted_phases(Recorded { cycle, steps, .. }: &Recorded) -> Vec<Phase> {
    let (mut phases, mut start) = (cycle.phases.clone(), cycle.start);
    for phase in phases.iter_mut().filter(|_| !steps.is_empty()) {
        let Some(seconds) = phase.duration_s else { break };
        (phase.start, start) = (start, WallTime(start.0 + (seconds * 1e3) as i64));
    }
    phases
}

fn charts(recorded: &Recorded, channel: &Name, history: &History) -> Markup {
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
    let layout = |height| Layout { width: WIDTH, height, zone_minutes: 0 };
    let has_mixture = [Field::Rs, Field::H2o2Ppm].iter().all(|&it| !history.runs(it).is_empty());
    let trend =
        chart::trend(history, Field::H2o2Ppm, &limits, &charted_phases(recorded), layout(400));
    let drawn = [trend]
        .into_iter()
        .chain(has_mixture.then(|| chart::saturation(history, None, layout(250))));
    html! {
        @if *channel != cycle.channel { h3 { (text::place(cycle, channel)) } }
        @if history.readings == 0 {
            p { "The store no longer holds this cycle's readings. The figures above were recorded when it ended." }
        } @else {
            // plotters escapes the text that it draws.
            @for chart in drawn { figure { @match chart { Ok(svg) => (PreEscaped(svg)), Err(error) => { "The chart failed: " (error) } } } }
            p.note {
                @if history.is_trace { "Drawn from the trace that was kept of its " (history.readings) " readings." }
                @else { (history.readings) " readings are in the store for this cycle." }
                " Dashed lines are thresholds and limits."
            }
        }
    }
}
