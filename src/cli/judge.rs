//! `peroxd judge` tries a recipe on a stored cycle or on loggers' files, and prints each limit's
//! result.
//!
//! It records nothing. The judging itself is in `crate::judge`, and `--probe` is in `judge_probe.rs`.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};

use super::import_flags::{ImportNeeds, LoggerFlags};
use super::judge_probe::{self, ProbeFlags};
use super::print::{print_json, print_line, print_stderr, table_with_headings};
use super::{DataDirFlags, fail_unless, usage};
use crate::config::{Config, Secrets};
use crate::engine::{CycleSettings, Marking, PpmMarks};
use crate::import::{TimeOptions, TimeReader};
use crate::judge::{CycleBounds, LoggedChannels, StoredCycle, judge_logger_files};
use crate::model::{
    Cycle, FieldSet, LimitCheck, Measurand, Name, Recipe, RecipeLimit, Verdict, Zone,
    is_valid_name, parse_duration,
};

#[derive(clap::Args)]
#[command(
    args_override_self = true,
    after_help = "Nothing is recorded. The exit status is 0 only if every cycle would pass."
)]
pub struct Arguments {
    /// A cycle's id; or loggers' files, as FILE or CHANNEL=FILE
    #[arg(required = true, value_name = "ID|FILE")]
    data: Vec<String>,
    /// A [recipe.NAME] of the config [default: the stored cycle's own]
    #[arg(long, value_name = "NAME")]
    recipe: Option<String>,
    #[command(flatten)]
    target: DataDirFlags,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    impact: ProbeFlags,
    /// The chamber whose marks, phases and abort codes apply [default: the only one with the recipe]
    #[arg(long, value_name = "NAME", help_heading = "Files")]
    chamber: Option<String>,
    /// Take the first row for the cycle's start, and the last for its end
    #[arg(long, help_heading = "Files")]
    whole: bool,
    /// The column of phases, as codes or names [default: one headed `phase`]
    #[arg(long, value_name = "COLUMN", help_heading = "Files")]
    phase: Option<String>,
    /// The column of times; give it twice for a date and a time
    #[arg(long, value_name = "COLUMN", help_heading = "Files")]
    time: Vec<String>,
    /// How the times are written, such as '%d/%m/%Y %H:%M:%S'
    #[arg(long, value_name = "FORMAT", help_heading = "Files")]
    time_format: Option<String>,
    /// The time from each row to the next, instead of a column
    #[arg(long, value_parser = parse_duration, conflicts_with_all = ["time", "time_format"], help_heading = "Files")]
    interval: Option<Duration>,
    #[command(flatten, next_help_heading = "Files")]
    reading: LoggerFlags,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    if let Some(serial_number) = &arguments.impact.probe {
        return judge_probe::run(
            serial_number,
            &arguments.impact,
            &arguments.target,
            arguments.json,
        );
    }
    let id = if let [only] = &arguments.data[..] { only.parse().ok() } else { None };
    let cycles = match id {
        Some(id) => vec![judge_stored_cycle(id, arguments)?],
        None => judge_files(arguments)?,
    };
    if arguments.json {
        print_json(&cycles)?;
    } else {
        // A logger's times are shown as they were read.
        let zone = if id.is_some() {
            arguments.target.zone(&arguments.target.open()?)?
        } else {
            Zone::default()
        };
        print_line(
            cycles.iter().map(|cycle| describe(cycle, &zone)).collect::<Vec<_>>().join("\n\n"),
        )?;
    }
    fail_unless(cycles.iter().all(|cycle| cycle.verdict == Some(Verdict::Pass)))
}

fn recipe_named(config: &Config, name: &str) -> Result<Recipe> {
    config.recipes.get(name).cloned().ok_or_else(|| {
        let known: Vec<_> = config.recipes.keys().map(|name| &**name).collect();
        let known = if known.is_empty() { "none".into() } else { known.join(", ") };
        usage(format!("the config has no [recipe.{name}]; it has {known}"))
    })
}

fn judge_stored_cycle(id: u64, arguments: &Arguments) -> Result<Cycle> {
    let reader = arguments.target.open()?;
    let recorded = reader.cycle(id)?;
    let recorded = recorded.with_context(|| {
        format!("no finished cycle has the id {id}; `peroxd cycles` lists them")
    })?;
    let record = &recorded.cycle;
    let recipe = match (&arguments.recipe, &record.recipe) {
        (Some(name), _) => recipe_named(&arguments.target.file.load(Secrets::Skip)?, name)?,
        (None, Some(own)) => own.clone(),
        (None, None) => {
            return Err(usage(format!(
                "cycle {id} has no recipe on record; name one with --recipe"
            )));
        }
    };
    let source =
        |times, visit: &mut dyn FnMut(_)| Ok(reader.cycle_readings(&recorded, times, visit)?);
    let cycle = StoredCycle::new(record, &source)?.judge(&recipe)?;
    print_stderr(format_args!(
        "on record, cycle {id} remains: {}",
        record.result().unwrap_or("no limits".into())
    ));
    Ok(cycle)
}

fn judge_files(arguments: &Arguments) -> Result<Vec<Cycle>> {
    let name = arguments.recipe.as_deref().ok_or(usage("name a recipe with --recipe"))?;
    let config = arguments.target.file.load(Secrets::Skip)?;
    let mut recipe = recipe_named(&config, name)?;
    let chamber = chamber(&config, name, arguments)?;
    recipe.abort = chamber.map(|it| it.recipes.usual.abort.clone()).unwrap_or_default();
    let (marks, phases) = match chamber.map(|chamber| &chamber.marking) {
        Some(Marking::Ppm(marks)) => (*marks, Default::default()),
        Some(Marking::Point { phases, .. }) => (PpmMarks::default(), phases.clone()),
        None => Default::default(),
    };
    let files: Vec<_> = arguments.data.iter().map(|text| split_name(text)).collect();
    let mut log = LoggedChannels::new(phases, matches!(files[..], [(None, _)]));
    for (name, path) in files {
        let stem = || path.file_stem().unwrap_or_default().to_string_lossy().into();
        read_file(&mut log, &name.map_or_else(stem, Name::from), path, &recipe, arguments)?;
    }
    let bound =
        chamber.into_iter().flat_map(|it| it.recipes.iter()).filter(|it| it.name == recipe.name);
    log.require(&bound.flat_map(|it| &it.limits).flat_map(|it| &it.channels).collect::<Vec<_>>())?;
    let cycles = judge_logger_files(
        log,
        &recipe,
        if arguments.whole { CycleBounds::WholeFile } else { CycleBounds::Ppm(marks) },
    )?;
    if cycles.is_empty() {
        bail!(
            "no cycle starts in the data, by a phase or by reaching {} ppm; --whole takes it all for one",
            marks.start_ppm
        );
    }
    if cycles
        .iter()
        .flat_map(|cycle| &cycle.gaps)
        .any(|gap| gap.length_unknown && gap.channel.is_none())
    {
        print_stderr(
            "the data begin or end in mid-cycle; if they are one whole cycle, say so with --whole",
        );
    }
    Ok(cycles)
}

fn split_name(text: &str) -> (Option<&str>, &Path) {
    match text.split_once('=') {
        Some((name, path)) if is_valid_name(name) && !Path::new(text).exists() => {
            (Some(name), path.as_ref())
        }
        _ => (None, text.as_ref()),
    }
}

fn chamber<'a>(
    config: &'a Config,
    recipe: &str,
    arguments: &Arguments,
) -> Result<Option<&'a CycleSettings>> {
    let mut chambers = config.engine.chambers.iter().map(|chamber| &chamber.cycles);
    if let Some(name) = &arguments.chamber {
        let found = chambers.find(|chamber| *chamber.name == **name);
        return found.map(Some).ok_or(usage(format!("the config has no chamber `{name}`")));
    }
    let uses_it =
        |it: &&CycleSettings| it.recipes.iter().any(|it| it.name.as_deref() == Some(recipe));
    let users: Vec<_> = chambers.clone().filter(uses_it).collect();
    match if users.is_empty() { chambers.collect() } else { users }[..] {
        [first, ref rest @ ..] if rest.iter().all(|it| it.marking == first.marking) => {
            Ok(Some(first))
        }
        [] => Ok(None),
        _ => Err(usage(
            "the config's chambers mark their cycles differently; name one with --chamber",
        )),
    }
}

fn read_file(
    log: &mut LoggedChannels,
    name: &Name,
    path: &Path,
    recipe: &Recipe,
    arguments: &Arguments,
) -> Result<()> {
    let field = |measurand: &Measurand| {
        if let Measurand::Field(field) = measurand { Some(*field) } else { None }
    };
    let fields: Vec<_> = recipe.limits.iter().filter_map(|limit| field(&limit.quantity)).collect();
    let times = TimeOptions {
        columns: arguments.time.clone(),
        format: arguments.time_format.clone(),
        interval: arguments.interval,
    };
    let extra = |limit: &RecipeLimit| {
        if let Measurand::Extra(name) = &limit.quantity { Some(name.to_string()) } else { None }
    };
    let columns = recipe
        .limits
        .iter()
        .filter_map(extra)
        .chain(arguments.time.clone())
        .chain(arguments.phase.clone());
    let needs = ImportNeeds {
        fields: FieldSet::of(&fields),
        columns: columns.collect(),
        takes_peroxide_alone: true,
    };
    arguments.reading.read(path, needs, |table, reader, sample| {
        let clock =
            TimeReader::new(&reader.columns.headings, sample, reader.columns.marks, &times)?;
        log.read(name, table, (reader, clock), arguments.phase.as_deref(), recipe)
    })
}

fn describe(cycle: &Cycle, zone: &Zone) -> String {
    let row = |check: &LimitCheck| {
        let time = check.time.map(|time| zone.cell(time)).unwrap_or_default();
        [check.name.clone(), check.verdict.to_string(), time, check.text.clone()]
    };
    let id = cycle.id;
    let start = zone.cell(cycle.start);
    let end = zone.cell(cycle.end.unwrap_or(cycle.start));
    let result = cycle.result().unwrap_or("no limits".into());
    let checks = table_with_headings(
        ["limit", "result", "decided", ""],
        cycle.checks_in_order().map(row),
        &[],
    );
    format!("cycle {id}, {start} to {end}: {result}\n{checks}")
}
