//! `peroxd cycles` finds finished cycles in the store, and lists them with their figures and results.

use std::time::Duration;

use anyhow::Result;

use super::DataDirFlags;
use super::print::{format_number, print_json, print_line, print_stderr, table_with_headings};
use super::time_flags::parse_range;
use crate::model::{Cycle, CycleFilter, EventKind, Keyword, Verdict, Zone, format_duration};
use crate::report::cycles_csv::CyclesCsv;

const USUAL_LIMIT: usize = 100;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    target: DataDirFlags,
    /// Only this chamber's, or those that this channel was part of
    #[arg(long, visible_alias = "chamber")]
    channel: Option<String>,
    /// Only those with this lot
    #[arg(long)]
    lot: Option<String>,
    /// Only those that started at this time or later, such as 2026-01-15, yesterday or 30d
    #[arg(long, value_name = "TIME")]
    from: Option<String>,
    /// Only those that started before this time
    #[arg(long, value_name = "TIME")]
    to: Option<String>,
    /// Only those with this verdict: pass, fail or incomplete
    #[arg(long, value_parser = parse_verdict)]
    verdict: Option<Verdict>,
    /// Only those with this recipe
    #[arg(long, value_name = "NAME")]
    recipe: Option<String>,
    /// Only those that this probe measured
    #[arg(long, value_name = "SERIAL")]
    probe: Option<String>,
    /// Only those that nobody has signed
    #[arg(long)]
    unsigned: bool,
    /// Only those that ended before this cycle did, which gives a list's next page
    #[arg(long, value_name = "ID")]
    before: Option<u64>,
    /// How many of the newest to list [default: 100, or all with --csv]
    #[arg(long)]
    limit: Option<usize>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print CSV
    #[arg(long, conflicts_with = "json")]
    csv: bool,
}

fn parse_verdict(text: &str) -> Result<Verdict, &'static str> {
    Verdict::from_name(&text.to_lowercase()).ok_or("write pass, fail or incomplete")
}

pub fn run(arguments: Arguments) -> Result<()> {
    let Arguments {
        target,
        channel,
        lot,
        from,
        to,
        verdict,
        recipe,
        probe,
        unsigned,
        before,
        limit,
        json,
        csv,
    } = arguments;
    let reader = target.open()?;
    let zone = target.zone(&reader)?;
    let times = Some(parse_range(from.as_deref(), to.as_deref(), &zone)?);
    let filter =
        CycleFilter { place: channel, lot, times, verdict, recipe, probe, unsigned, before };
    let mut last = None;
    let is_cut = if csv {
        let mut csv = CyclesCsv::start(std::io::stdout().lock())?;
        let mut written = Ok(());
        let is_cut = reader.cycles(&filter, limit.unwrap_or(usize::MAX), |cycle| {
            last = Some(cycle.id);
            if written.is_ok() {
                written = csv.write(&cycle);
            }
        })?;
        written.and_then(|()| csv.finish())?;
        is_cut
    } else {
        let mut cycles = Vec::new();
        let is_cut = reader.cycles(&filter, limit.unwrap_or(USUAL_LIMIT), |it| cycles.push(it))?;
        last = cycles.last().map(|cycle| cycle.id);
        if json { print_json(&cycles) } else { print_line(describe(&cycles, &zone)) }?;
        is_cut
    };
    if let Some(id) = last.filter(|_| is_cut) {
        print_stderr(format_args!("this list is cut short; add --before {id} for more"));
    }
    if last.is_none() && (filter.place.is_some() || filter.recipe.is_some()) {
        print_stderr(
            "give a chamber or a recipe by its name in the config, with the same capitals",
        );
    } else if last.is_none() && filter.lot.is_some() {
        print_stderr("`peroxd status` shows the lots of the running cycles, and those that wait");
    }
    for restore in reader.restores()? {
        if let (EventKind::Restored { backup_ends, .. }, Some(times)) =
            (&restore.body, &filter.times)
            && times.start < restore.time
            && *backup_ends < times.end
        {
            print_stderr(format_args!(
                "cycles may be missing: on {}, {}",
                zone.show(restore.time),
                restore.body.summary().replace(char::is_control, " ")
            ));
        }
    }
    Ok(())
}

fn describe(cycles: &[Cycle], zone: &Zone) -> String {
    if cycles.is_empty() {
        return "No finished cycles.".into();
    }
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
    table_with_headings(headings, cycles.iter().map(row), &[0, 4, 5, 6, 7, 8])
}
