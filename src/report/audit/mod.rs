//! The audit trail of a period, as a document that a reviewer reads and signs.
//!
//! It passes once through the period's events, and keeps only the rows that it will print.
//!
//! - `lists.rs` sorts the events into the document's lists, and puts each into words.
//! - `alarm_load.rs` counts the alarms, for a comparison with the figures of ISA-18.2.

mod alarm_load;
mod lists;

use self::alarm_load::AlarmLoad;
use self::lists::Lists;
use super::Edition;
use super::document::{Document, Element, Tone, heading, plain};
use crate::model::{AuditSignature, EventKind, Timed, Zone};
use crate::store::{AuditPeriod, Error, Heads, Reader};

pub(super) fn compose(
    reader: &Reader,
    period: &AuditPeriod,
    edition: &Edition,
) -> Result<Document, Error> {
    let zone = &edition.zone;
    let alarms_before = reader.alarms_before(period)?;
    let was_running = reader.was_running_before(period)?;
    let mut lists = Lists::new(zone, was_running, &alarms_before);
    if !was_running && period.record_start < period.times.start {
        lists.add_hole(
            "before the period",
            "peroxd had stopped, and was not running when the period began".into(),
        );
    }
    let mut load = AlarmLoad::new(
        period.times.start.max(period.record_start)..period.times.end,
        &alarms_before,
    );
    reader.period_events(period, |stored| {
        load.take(&stored.event);
        match stored.event.body {
            // Its signatures and its later notes may lie after the period.
            EventKind::CycleEnd(_) => reader
                .cycle_ended_by(stored.seq)?
                .into_iter()
                .for_each(|it| lists.take_cycle(&it.cycle)),
            _ => lists.take(&stored.event),
        }
        Ok(())
    })?;
    for event in reader.resumption_after(period)? {
        let text =
            format!("No event follows until {}: {}", zone.show(event.time), event.body.summary());
        lists.add_hole("after the period", text);
    }
    let names = reader.names();
    let gateway = names.at_event(period.last_event.seq);
    let from = zone.show(period.times.start);
    let to = zone.show(period.times.end);
    let mut facts = vec![
        ("Gateway".into(), plain(gateway)),
        ("From".into(), plain(&from)),
        ("Up to".into(), plain(&to)),
    ];
    facts.extend(lists.summary());
    let remark = Tone::Soft.paragraph(format!(
        "Times are in {}, each with its offset. This document states what is on record. It claims no compliance with any regulation or standard.",
        zone.name().unwrap_or("UTC")
    ));
    let sections = [
        vec![Element::Facts(facts)],
        warnings(period, zone),
        lists.into_sections(),
        load.into_section(zone),
        review(period, zone),
        edition.traceability(Vec::new(), Heads { events: period.last_event, ..Heads::default() }),
        vec![remark],
    ];
    Ok(edition.document(
        format!("Audit trail of {gateway}"),
        format!("{gateway}, audit trail from {from} to {to}"),
        sections,
    ))
}

fn warnings(period: &AuditPeriod, zone: &Zone) -> Vec<Element> {
    let pruned = "Some events of this period have been deleted for room, or are in a store that was set aside. \
                  The lists and the alarm load below may be incomplete.";
    let skipped = period.signed_until.filter(|&until| until < period.times.start);
    let skipped = skipped.map(|until| format!("The last signed period ended at {}. Nobody has signed the time from then to this period.", zone.show(until)));
    let never_signed = period.signed_from.filter(|&from| period.record_start < from);
    let never_signed = never_signed.map(|from| {
        format!(
            "The record starts at {}. Nobody has signed the time from then to {}.",
            zone.show(period.record_start),
            zone.show(from)
        )
    });
    let all = period
        .has_pruned_events
        .then(|| pruned.into())
        .into_iter()
        .chain(skipped)
        .chain(never_signed);
    all.map(|text| Tone::Doubt.paragraph(text)).collect()
}

fn review(period: &AuditPeriod, zone: &Zone) -> Vec<Element> {
    let mut elements = vec![heading("Review of this period")];
    if period.signatures.is_empty() {
        elements.push(
            Tone::Plain
                .paragraph("Nobody had signed any of this period when this document was made."),
        );
        elements.push(Element::SignatureLines(["Reviewed by", "Date", "Signature"]));
        return elements;
    }
    let row = |Timed { time, body, .. }: &Timed<AuditSignature>| {
        let covered = format!("{} to {}", zone.show(body.from), zone.show(body.to));
        [zone.show(*time), body.signer(), covered, body.by.comment.clone().unwrap_or_default()]
            .map(plain)
            .to_vec()
    };
    elements.push(Element::Table(
        vec!["Signed", "By", "For the time", "Comment"],
        period.signatures.iter().map(row).collect(),
    ));
    if period.signed_until < Some(period.times.end) {
        elements.push(Tone::Doubt.paragraph("The rest of this period is not signed."));
    }
    elements
}
