//! `peroxd check` validates the config, and shows how it was understood.
//!
//! With `--connect` it also tries every device, every output and the data directory.

use anyhow::Result;
use rustix::fs::{Access, access};
use serde::Serialize;
use serde_json::json;

use super::poll_once;
use super::print::{describe_store_capacity, print_json, print_line};
use super::{ConfigFlag, fail_unless};
use crate::config::{self, Config, Secrets};
use crate::core::brief;
use crate::daemon::control_socket;
use crate::engine::{ChamberSettings, Marking};
use crate::model::{Caveat, Field, Health, Quality, RecipeLimit};
use crate::output::CheckInput;
use crate::store::{self, Reader};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    file: ConfigFlag,
    /// Also poll each device once, publish one harmless MQTT message of each kind, and write what
    /// was polled to InfluxDB
    #[arg(long)]
    connect: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct ConnectResult {
    subject: String,
    ok: bool,
    detail: String,
}

impl ConnectResult {
    fn new(subject: String, outcome: Result<String, String>) -> Self {
        Self { subject, ok: outcome.is_ok(), detail: outcome.unwrap_or_else(|problem| problem) }
    }
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let loaded = config::load(&arguments.file.config, Secrets::Check);
    if let (Err(errors), true) = (&loaded, arguments.json) {
        print_json(&json!({"ok": false, "mistakes": errors.0}))?;
    }
    let mut config = loaded?;
    let findings =
        if arguments.connect { check_connections(&mut config).await } else { Vec::new() };
    let ok = findings.iter().all(|finding| finding.ok);
    let days_held = config.limits.days_held(config.readings_a_second(), None);
    if arguments.json {
        print_json(
            &json!({"ok": ok, "days_held": days_held, "config_hash": config.engine.config_hash, "warnings": config.warnings, "notes": config.minor_warnings, "findings": findings}),
        )?;
        return fail_unless(ok);
    }
    print_line(format_args!("{} is valid.", arguments.file.config.display()))?;
    for channel in &config.engine.channels {
        let inputs: Vec<_> = channel.bindings.iter().map(|binding| &*binding.name).collect();
        let rules: Vec<_> = channel.rules.iter().map(|rule| &*rule.name).collect();
        print_line(format_args!(
            "channel {}: from {}; alarms {}",
            channel.name,
            inputs.join(", "),
            if rules.is_empty() { "none".into() } else { rules.join(", ") }
        ))?;
    }
    config.engine.chambers.iter().filter_map(describe).try_for_each(print_line)?;
    if let Some(days) = days_held {
        print_line(format_args!(
            "store: {}",
            describe_store_capacity(days, config.limits.retention_days())
        ))?;
    }
    config
        .warnings
        .iter()
        .try_for_each(|warning| print_line(format_args!("warning: {warning}")))?;
    config
        .minor_warnings
        .iter()
        .try_for_each(|warning| print_line(format_args!("note: {warning}")))?;
    for ConnectResult { subject, ok, detail } in &findings {
        print_line(format_args!("{} {subject}: {detail}", if *ok { "ok    " } else { "FAILED" }))?;
    }
    fail_unless(ok)
}

/// A chamber and its limits as they were understood. `None` for a lone channel without limits.
fn describe(ChamberSettings { cycles, .. }: &ChamberSettings) -> Option<String> {
    let channels: Vec<_> = cycles.places.iter().map(|connection| &*connection.name).collect();
    let marking = match &cycles.marking {
        Marking::Ppm(marks) => format!("from {} ppm down to {}", marks.start_ppm, marks.end_ppm),
        Marking::Point { source, .. } => format!("marked by {source}"),
    };
    let mut lines =
        vec![format!("chamber {}: {}; cycles {marking}", cycles.name, channels.join(", "))];
    let coded = cycles.recipes.by_code.iter().map(|(code, it)| (format!(", code {code}"), it));
    let usual = cycles.recipes.by_code.is_empty().then_some((String::new(), &cycles.recipes.usual));
    for (code, recipe) in coded.chain(usual) {
        if let Some(name) = &recipe.name {
            lines.push(format!("  recipe {name}{code}"));
        }
        let line = |it: &RecipeLimit| {
            format!("    {}: {}, at {}", it.name, it.demand(), it.channels.join(", "))
        };
        lines.extend(recipe.limits.iter().map(line));
    }
    (lines.len() > 1 || channels != [&*cycles.name]).then(|| lines.join("\n"))
}

/// Tries each device, channel and output, and the data directory. Warnings that this reveals are
/// added to the config's.
async fn check_connections(config: &mut Config) -> Vec<ConnectResult> {
    let polled = poll_once::poll(config, |_| true).await;
    let mut findings = Vec::new();
    for poll in &polled {
        let outcome = match &poll.failure {
            Some(failure) => Err(format!("{failure}. {}", failure.advice())),
            None => Ok(poll.probe().map_or("answers".into(), |probe| probe.summary())),
        };
        findings.push(ConnectResult::new(
            format!("device {} ({})", poll.sample.device, poll.connection),
            outcome,
        ));
    }
    let derived = poll_once::derive(config, &polled);
    config.warnings.extend(derived.warnings);
    for reading in &derived.readings {
        let shown = [Field::ColdestRs, Field::FrostPoint].into_iter().find_map(|field| {
            Some(format!("{field} {}", brief(reading.values.get(field)?.into())))
        });
        // A failed check on a probe is among the warnings. The wiring is still right.
        let is_about_probe =
            |reason: &str| Caveat::OF_PROBES.iter().any(|it| it.reason() == reason);
        let outcome = if reading.quality == Quality::Good {
            Ok(shown.unwrap_or("good".into()))
        } else if reading.faults.iter().all(|(_, reason)| is_about_probe(reason)) {
            Ok(format!("{}; see the warnings", reading.quality))
        } else {
            Err(reading.fault_summary())
        };
        findings.push(ConnectResult::new(format!("channel {}", reading.channel), outcome));
    }
    let running = control_socket::ask_for_status(&config.data_dir).ok();
    let running =
        running.and_then(|mut it| serde_json::from_value::<Health>(it["health"].take()).ok());
    let stored = Reader::open(&config.data_dir.join(store::FILE_NAME)).and_then(|it| it.heads());
    let site = CheckInput {
        settings: &config.engine,
        readings: &derived.readings,
        running: running.as_ref(),
        heads: stored.unwrap_or_default(),
    };
    let mut warnings = Vec::new();
    for output in config.outputs() {
        let result = output.check(&site).await;
        findings.push(ConnectResult::new(result.subject, result.outcome));
        warnings.extend(result.warnings);
    }
    config.warnings.extend(warnings);
    let existing = config.data_dir.ancestors().find(|path| path.exists()).unwrap_or(".".as_ref());
    let writable = access(existing, Access::WRITE_OK | Access::EXEC_OK)
        .map(|()| "this user can write there".into())
        .map_err(|error| format!("this user cannot write to {} ({error}); check as the service's user, or set data_dir", existing.display()));
    findings.push(ConnectResult::new(format!("data_dir {}", config.data_dir.display()), writable));
    findings
}
