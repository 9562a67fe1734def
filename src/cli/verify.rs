//! `peroxd verify` checks the store's hash chains, to show that no record is altered or missing.

use serde_json::json;

use super::print::{ProgressLine, print_json, print_line};
use super::{DataDirFlags, fail_unless};
use crate::store::{self, Heads, VerifyDepth};

#[derive(clap::Args)]
pub struct Arguments {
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

pub fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let outcome = arguments.target.open().and_then(|reader| {
        let mut progress = ProgressLine::new();
        let show = |share| progress.show_percent("checking", share);
        Ok(store::verify(&reader, arguments.head, VerifyDepth::Whole, show)?)
    });
    let verified = match outcome.map_err(anyhow::Error::downcast) {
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
    let is_proven = verified.unchecked.is_empty();
    if arguments.json {
        let mut json = json!(verified);
        json["intact"] = is_proven.into();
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
    print_line(format_args!("Head: {}", verified.head))?;
    match arguments.head {
        None => print_line(
            "To rule out a rewritten store, pass --head with a head that was published earlier.",
        ),
        Some(_) if is_proven => print_line("The outside head matches."),
        Some(_) => fail_unless(false),
    }
}
