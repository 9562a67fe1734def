//! A finished cycle's report, and what else is made from the store: the audit trail, charts and exports.
//!
//! `compose` builds a report once, as a `Document`. That is then written as HTML or as PDF, so the
//! two cannot differ in content.
//!
//! | File | What |
//! |---|---|
//! | `issue.rs` | making a report, and putting its hash on record |
//! | `audit/` | the audit trail as a document |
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

mod audit;
pub mod chart;
mod cycle_charts;
pub mod cycles_csv;
mod document;
mod escape;
pub mod export;
mod html;
pub mod issue;
mod outcome;
mod pdf;
mod picture;
mod probes;
pub mod readings_csv;
mod review;
mod timeline;
mod wording;

use self::document::{Document, Element, Text, Tone, heading, plain};
use crate::model::{Cycle, ReportFormat, WallTime, Zone};
use crate::store::{Error, Heads, Reader, RecordedCycle};

/// A report lists at most this many alarm events.
const MAX_EVENTS: u32 = 500;

/// What one copy of a document says about itself.
#[derive(Clone)]
pub struct Edition {
    pub zone: Zone,
    pub made: WallTime,
    /// The daemon puts its hash on record.
    pub is_controlled: bool,
}

impl Document {
    pub fn write(&self, format: ReportFormat) -> Result<Vec<u8>, String> {
        match format {
            ReportFormat::Html => Ok(html::render(self).into_bytes()),
            ReportFormat::Pdf => pdf::render(self),
        }
    }
}

impl Edition {
    /// Puts the sections together, with a warning at the top and on each page of an uncontrolled copy.
    fn document(
        &self,
        title: String,
        footer: String,
        sections: impl IntoIterator<Item = Vec<Element>>,
    ) -> Document {
        let warning = "UNCONTROLLED COPY. This is an uncontrolled copy: it is not on record, so peroxd verify cannot prove this file.";
        let warning = (!self.is_controlled).then(|| Tone::Doubt.paragraph(warning));
        let mark = if self.is_controlled { "" } else { "Uncontrolled copy. " };
        Document {
            title,
            footer: format!("{mark}{footer}. Made {}", self.zone.show(self.made)),
            made: self.made,
            elements: warning.into_iter().chain(sections.into_iter().flatten()).collect(),
        }
    }

    /// Says when the document was made, and how it can be checked.
    fn traceability(&self, mut facts: Vec<(String, Text)>, head: Heads) -> Vec<Element> {
        let version = env!("CARGO_PKG_VERSION");
        facts.push((
            "Report made".into(),
            plain(format!("{}, by peroxd {version}", self.zone.show(self.made))),
        ));
        let proof = self.is_controlled.then(|| {
            Tone::Soft
                .paragraph("The hash of this file is on record. peroxd verify FILE checks it.")
        });
        let head = [
            Tone::Soft.paragraph("Head of the record, which peroxd verify --head checks:"),
            Tone::Hash.paragraph(head),
        ];
        [heading("Traceability"), Element::Facts(facts)]
            .into_iter()
            .chain(proof)
            .chain(head)
            .collect()
    }
}

/// Builds the report of a cycle.
fn compose(
    reader: &Reader,
    recorded: &RecordedCycle,
    edition: &Edition,
) -> Result<Document, Error> {
    let cycle = &recorded.cycle;
    let zone = &edition.zone;
    let names = reader.names();
    let gateway = names.at_event(recorded.seq);
    let events = reader.alarm_events(recorded, MAX_EVENTS)?;
    let is_cut = cycle.unlisted > 0 || events.len() == MAX_EVENTS as usize;
    let cut = "These lists are cut short; peroxd export --events has every event.";
    let mut facts = probes::facts(cycle, zone);
    facts.extend(
        cycle.config_hashes.iter().map(|hash| ("Config, SHA-256".into(), Tone::Hash.text(hash))),
    );
    let remark = Tone::Soft.paragraph(format!(
        "Times are in {}, each with its offset; the charts keep that of the start. \
         This report states what was measured; it does not say that a load is sterile or a room is safe to enter.",
        zone.name().unwrap_or("UTC")
    ));
    let sections = [
        vec![outcome::verdict(cycle)],
        outcome::summary(cycle, gateway, zone),
        timeline::clock(recorded, zone),
        outcome::checks(cycle, zone),
        review::notes(cycle, zone),
        outcome::recipe(cycle, reader.last_recipe_change(recorded)?, zone),
        outcome::probes(cycle),
        cycle_charts::section(reader, recorded, zone)?,
        timeline::phases(cycle, zone),
        timeline::alarms(recorded, &events, zone),
        timeline::gaps(cycle, zone),
        Vec::from_iter(is_cut.then(|| Tone::Soft.paragraph(cut))),
        review::signatures(recorded, zone),
        edition.traceability(facts, reader.report_head(recorded)?),
        vec![remark],
    ];
    let Cycle { id, label, channel, .. } = cycle;
    let result = cycle.result().unwrap_or("no limits".into());
    Ok(edition.document(
        format!("Cycle {id}: {label}"),
        format!("{gateway}, {channel}, cycle {id}: {result}"),
        sections,
    ))
}
