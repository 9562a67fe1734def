//! A finished cycle's report, and the other output that is made from the store: charts and exports.
//!
//! `compose` builds a report once, as a `Document`. That is then written as HTML or as PDF, so the
//! two cannot differ in content.
//!
//! | File | What |
//! |---|---|
//! | `outcome.rs` | the sections on the verdict, the summary, the limits, the recipe and the probes |
//! | `timeline.rs` | the sections on clock steps, phases, alarms and gaps |
//! | `probes.rs` | each probe's identity, calibration, settings and corrections |
//! | `review.rs` | the sections on notes and signatures |
//! | `cycle_charts.rs` | the section with the cycle's charts |
//! | `document.rs`, `wording.rs`, `escape.rs` | a document's elements; the wording of figures; unprintable characters |
//! | `html.rs`, `pdf/` | writing a document in each format |
//! | `chart.rs`, `picture.rs` | drawing charts as shapes, for the report and the web server |
//! | `export.rs` | readings and events as CSV or JSON Lines, for `peroxd export` |
//! | `readings_csv.rs`, `cycles_csv.rs` | the columns and rows of readings, and of a list of cycles |

pub mod chart;
mod cycle_charts;
pub mod cycles_csv;
mod document;
mod escape;
pub mod export;
mod html;
mod outcome;
mod pdf;
mod picture;
mod probes;
pub mod readings_csv;
mod review;
mod timeline;
mod wording;

use self::document::{Document, Element, Tone, heading, plain};
use crate::model::{Cycle, WallTime, Zone};
use crate::store::{Error, Heads, Reader};

/// A report lists at most this many alarm events.
const MAX_EVENTS: u32 = 500;

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Html,
    Pdf,
}

impl Document {
    pub fn write(&self, format: Format) -> Result<Vec<u8>, String> {
        match format {
            Format::Html => Ok(html::render(self).into_bytes()),
            Format::Pdf => pdf::render(self),
        }
    }
}

/// Builds the report of a cycle. Returns `None` if no finished cycle has this id.
pub fn compose(
    reader: &Reader,
    id: u64,
    zone: &Zone,
    now: WallTime,
) -> Result<Option<Document>, Error> {
    let Some(recorded) = reader.cycle(id)? else { return Ok(None) };
    let cycle = &recorded.cycle;
    let names = reader.names();
    let gateway = names.at_event(recorded.seq);
    let events = reader.alarm_events(&recorded, MAX_EVENTS)?;
    let is_cut = cycle.unlisted > 0 || events.len() == MAX_EVENTS as usize;
    let cut = "These lists are cut short; peroxd export --events has every event.";
    let sections = [
        vec![outcome::verdict(cycle)],
        outcome::summary(cycle, gateway, zone),
        timeline::clock(&recorded, zone),
        outcome::checks(cycle, zone),
        review::notes(cycle, zone),
        outcome::recipe(cycle),
        outcome::probes(cycle),
        cycle_charts::section(reader, &recorded, zone)?,
        timeline::phases(cycle, zone),
        timeline::alarms(&recorded, &events, zone),
        timeline::gaps(cycle, zone),
        Vec::from_iter(is_cut.then(|| Tone::Soft.paragraph(cut))),
        review::signatures(&recorded, zone),
        traceability(cycle, reader.heads()?, zone, now),
    ];
    let result = cycle.result().unwrap_or("no limits".into());
    Ok(Some(Document {
        title: format!("Cycle {id}: {}", cycle.label),
        footer: format!(
            "{gateway}, {}, cycle {id}: {result}. Made {}",
            cycle.channel,
            zone.show(now)
        ),
        made: now,
        elements: sections.into_iter().flatten().collect(),
    }))
}

fn traceability(cycle: &Cycle, head: Heads, zone: &Zone, now: WallTime) -> Vec<Element> {
    let mut facts = probes::facts(cycle, zone);
    facts.extend(
        cycle.config_hashes.iter().map(|hash| ("Config, SHA-256".into(), Tone::Hash.text(hash))),
    );
    let version = env!("CARGO_PKG_VERSION");
    facts.push(("Report made".into(), plain(format!("{}, by peroxd {version}", zone.show(now)))));
    vec![
        heading("Traceability"),
        Element::Facts(facts),
        Tone::Soft.paragraph("Head of the record, which peroxd verify --head checks:"),
        Tone::Hash.paragraph(head),
        Tone::Soft.paragraph(format!(
            "Times are in {}, each with its offset; the charts keep that of the start. \
             This report states what was measured; it does not say that a load is sterile or a room is safe to enter.",
            zone.name().unwrap_or("UTC")
        )),
    ]
}
