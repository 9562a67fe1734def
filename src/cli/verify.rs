//! `peroxd verify` checks the store's hash chains, to show that no record is altered or missing.
//!
//! With a file, it also looks that file up among the reports that were issued.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::json;

use super::print::{ProgressLine, print_json, print_line};
use super::{DataDirFlags, fail_unless};
use crate::model::ReportSubject;
use crate::report::issue::sha256;
use crate::store::{self, Heads, Reader, Verified, VerifyDepth};

#[derive(clap::Args)]
pub struct Arguments {
    /// A cycle's report or an audit trail, to check against the record
    #[arg(value_name = "FILE", conflicts_with = "head")]
    report: Option<PathBuf>,
    #[command(flatten)]
    target: DataDirFlags,
    /// A head kept outside the gateway: from the MQTT topic `health`, from peroxd_health, or from
    /// a report. Without one, a store that was rewritten whole would pass
    #[arg(long)]
    head: Option<Heads>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let read = |path: &PathBuf| {
        std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))
    };
    let report = arguments.report.as_ref().map(read).transpose()?;
    let outcome = arguments.target.open().and_then(|reader| {
        let mut progress = ProgressLine::new();
        let show = |share| progress.show_percent("checking", share);
        Ok((store::verify(&reader, arguments.head, VerifyDepth::Whole, show)?, reader))
    });
    let (mut verified, reader) = match outcome.map_err(anyhow::Error::downcast) {
        Ok(verified) => verified,
        Err(Ok(store::Error::Damaged(finding))) => {
            if arguments.json {
                print_json(&json!({"intact": false, "finding": finding}))
            } else {
                print_line(format_args!("NOT INTACT: {finding}"))
            }?;
            return fail_unless(false);
        }
        Err(other) => return Err(other.map_or_else(|error| error, Into::into)),
    };
    if let Some((path, bytes)) = arguments.report.as_ref().zip(report) {
        return check_report(path, &bytes, &reader, &verified, arguments.json);
    }
    // A cycle's record names the hash of its readings, so its report's head is proven without them.
    let own_head = arguments.head.filter(|_| verified.unchecked == ["readings"]);
    let expired_cycle = own_head.map(|head| reader.cycle_with_head(head)).transpose()?.flatten();
    if expired_cycle.is_some() {
        verified.unchecked.clear();
    }
    let is_proven = verified.unchecked.is_empty();
    if arguments.json {
        let mut json = json!(verified);
        json["intact"] = is_proven.into();
        if let Some(id) = expired_cycle {
            json["cycle_with_expired_readings"] = id.into();
        }
        print_json(&json)?;
        return fail_unless(is_proven);
    }
    let events = verified.events;
    let readings = verified.readings;
    if is_proven {
        print_line(format_args!("Intact: {events} events and {readings} readings."))?;
    } else {
        print_line(format_args!(
            "NOT PROVEN: the outside head lies among {} that this store does not hold, so it proves nothing about those. \
             The {events} events and {readings} readings that it holds agree with each other; try a later head, or the store that had it.",
            verified.unchecked.join(" and ")
        ))?;
    }
    if verified.pruned_events + verified.pruned_readings > 0 {
        print_line(format_args!(
            "Deleted or set aside, as the record says: {} events and {} readings.",
            verified.pruned_events, verified.pruned_readings
        ))?;
    }
    for store in &verified.replaced {
        print_line(format_args!("Replaced store: {}", store.replace(char::is_control, " ")))?;
    }
    for hole in &verified.restored {
        print_line(format_args!("Restored from a backup: {hole}."))?;
    }
    print_line(format_args!("Head: {}", verified.head))?;
    match arguments.head {
        None => print_line(
            "To rule out a rewritten store, pass --head with a head that was published earlier.",
        ),
        Some(_) if let Some(id) = expired_cycle => print_line(format_args!(
            "The outside head matches, and proves the record of cycle {id}. Its readings have expired."
        )),
        Some(_) if is_proven => print_line("The outside head matches."),
        Some(_) => fail_unless(false),
    }
}

fn check_report(
    path: &Path,
    bytes: &[u8],
    reader: &Reader,
    verified: &Verified,
    json: bool,
) -> Result<()> {
    let found = reader.report_with_hash(&sha256(bytes))?;
    let later = match &found {
        Some((seq, report)) if let ReportSubject::Cycle { id, .. } = report.subject => {
            reader.reviews_after(id, *seq)?
        }
        _ => 0,
    };
    if json {
        let report = found.as_ref().map(|(_, report)| report);
        print_json(
            &json!({"intact": true, "issued": found.is_some(), "report": report, "later_notes_and_signatures": later}),
        )?;
        return fail_unless(found.is_some());
    }
    let Some((seq, report)) = found else {
        print_line(format_args!(
            "NOT ISSUED: this record has no report with the contents of {}. The file has been altered, or is an uncontrolled copy, or comes from another gateway.",
            path.display()
        ))?;
        if !verified.replaced.is_empty() || !verified.restored.is_empty() {
            print_line(
                "This store has replaced another, or was restored from a backup. The file may be from the part that is missing.",
            )?;
        }
        return fail_unless(false);
    };
    print_line(format_args!(
        "Issued: {} is {}, as made at {} (event {seq}). The record is intact.",
        path.display(),
        report.subject.words(),
        report.made
    ))?;
    if later > 0 {
        print_line(format_args!(
            "The cycle has had {later} more notes or signatures since, which this file does not show."
        ))?;
    }
    Ok(())
}
