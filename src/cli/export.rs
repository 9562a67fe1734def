//! `peroxd export` writes stored readings or events as CSV or JSON Lines.
//!
//! With `--config-at` it prints the config that was in force at that time.

use std::cell::RefCell;
use std::io::{BufWriter, IsTerminal, Write};

use anyhow::{Context, Result, bail};

use super::DataDirFlags;
use super::print::{ProgressLine, print_json, print_line, print_stderr};
use super::time_flags::{parse_range, parse_time};
use crate::model::WallTime;
use crate::report::export::Export;
use crate::store::{ConfigInForce, Reader};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    target: DataDirFlags,
    /// The start: 2026-01-15, "2026-01-15 08:30", today, yesterday, or how long ago, such as 8h. Without an offset it is in `time_zone`, or else UTC [default: the first record]
    #[arg(long, value_name = "TIME")]
    from: Option<String>,
    /// The end, which is not included [default: the last record]
    #[arg(long, value_name = "TIME")]
    to: Option<String>,
    /// Only this channel's, or those of this chamber and its channels
    #[arg(long, visible_alias = "chamber")]
    channel: Option<String>,
    /// The audit trail, instead of the readings
    #[arg(long)]
    events: bool,
    /// The config that was in force at this time, with its profiles as comments
    #[arg(long, value_name = "TIME", conflicts_with_all = ["from", "to", "channel", "events"])]
    config_at: Option<String>,
    /// JSON Lines, in the form that MQTT carries, instead of CSV
    #[arg(long, visible_alias = "jsonl")]
    json: bool,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let reader = arguments.target.open()?;
    let zone = arguments.target.zone(&reader)?;
    if let Some(text) = &arguments.config_at {
        return print_config(&reader, parse_time(text, &zone)?, arguments.json);
    }
    let times = parse_range(arguments.from.as_deref(), arguments.to.as_deref(), &zone)?;
    if times != (WallTime::MIN..WallTime::MAX) {
        let end = |time, open, name: &str| if time == open { name.into() } else { zone.show(time) };
        print_stderr(format_args!(
            "from {} up to {} ({})",
            end(times.start, WallTime::MIN, "the first record"),
            end(times.end, WallTime::MAX, "the last record"),
            zone.name().unwrap_or("UTC; [gateway] has no time_zone")
        ));
    }
    let mut out = BufWriter::new(std::io::stdout().lock());
    // On a terminal the records themselves show how far it is.
    let progress = RefCell::new((!std::io::stdout().is_terminal()).then(ProgressLine::new));
    let export = Export {
        names: reader.names(),
        place: arguments
            .channel
            .clone()
            .map(|name| reader.members_of(&[name], &times))
            .transpose()?,
        reader,
        times,
        left_out: &|error| {
            if let Some(progress) = &*progress.borrow() {
                progress.clear();
            }
            print_stderr(format_args!("left out: {error}"));
        },
        progress: &|doing, time| {
            if let Some(progress) = &mut *progress.borrow_mut() {
                progress.show(|| format!("{doing}: at {time}"));
            }
        },
    };
    let count = match (arguments.events, arguments.json) {
        (true, true) => export.events_json(&mut out),
        (true, false) => export.events_csv(&mut out),
        (false, true) => export.readings_json(&mut out),
        (false, false) => export.readings_csv(&mut out),
    };
    progress.take();
    out.flush()?;
    if count? == 0 {
        print_stderr(if export.place.is_some() {
            "nothing is stored for that channel in that range; is its name spelled right?"
        } else {
            "nothing is stored for that range"
        });
    }
    Ok(())
}

fn print_config(reader: &Reader, time: WallTime, json: bool) -> Result<()> {
    let ConfigInForce { event, files, is_in_doubt } =
        reader.config_at(time)?.with_context(|| format!("no config is on record for {time}"))?;
    let files = files.with_context(|| {
        format!("the record has only that config's hash: {}", event.body.summary())
    })?;
    if is_in_doubt {
        bail!(
            "the config of {time} is not known, since the events of that time were lost; the last before them is of {}",
            event.time
        );
    } else if json {
        return print_json(&serde_json::json!({"since": event.time, "files": files}));
    }
    print_stderr(format_args!("in force since {}", event.time));
    let mut text = files.first().map(|config| config.text.clone()).unwrap_or_default();
    for profile in files.iter().skip(1) {
        text += &format!("\n# Profile {}:\n", profile.name.escape_debug());
        text.extend(profile.text.lines().map(|line| format!("#   {line}\n")));
    }
    print_line(text.trim_end())
}
