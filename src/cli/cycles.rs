//! `peroxd cycles` lists the finished cycles in the store, with their figures and results.

use std::time::Duration;

use super::DataDirFlags;
use super::print::{format_number, print_json, print_line, table_with_headings};
use crate::model::{Cycle, format_duration};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    target: DataDirFlags,
    /// Only this chamber's or channel's
    #[arg(long, visible_alias = "chamber")]
    channel: Option<String>,
    /// How many of the newest to list
    #[arg(long, default_value_t = 100)]
    limit: u32,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let reader = arguments.target.open()?;
    let zone = arguments.target.zone(&reader)?;
    let cycles = reader.cycles(arguments.channel.as_deref(), arguments.limit)?;
    let row = |cycle: &Cycle| {
        [
            cycle.id.to_string(),
            cycle.channel.to_string(),
            zone.cell(cycle.start),
            format_duration(Duration::try_from_secs_f64(cycle.duration_s).unwrap_or_default()),
            format_number(Some(cycle.dose_ppm_min), 1),
            format_number(cycle.peak_ppm, 0),
            format_number(cycle.peak_rs_pct, 1),
            cycle.alarms.len().to_string(),
            cycle.gaps.len().to_string(),
            cycle.result().unwrap_or("no limits".into()),
            if cycle.lots.is_empty() { "-".into() } else { cycle.lots.join(", ") },
            cycle.signatures.last().map_or("-".into(), |it| {
                it.body.meaning.to_string() + cycle.since_signed(&it.body)
            }),
            cycle.reason().unwrap_or_default(),
        ]
    };
    let headings = [
        "id", "channel", "start", "length", "ppm·min", "peak ppm", "peak %RS", "alarms", "gaps",
        "result", "lot", "signed", "",
    ];
    match (arguments.json, cycles.is_empty()) {
        (true, _) => print_json(&cycles),
        (false, true) => print_line("No finished cycles."),
        (false, false) => {
            print_line(table_with_headings(headings, cycles.iter().map(row), &[0, 4, 5, 6, 7, 8]))
        }
    }
}
