//! `peroxd check`.

use anyhow::Result;
use rustix::fs::{Access, access};
use serde::Serialize;
use serde_json::json;

use super::poll_once;
use super::print::{room, say, say_json};
use super::{ConfigFile, fail_unless};
use crate::config::{self, Config, Secrets};
use crate::core::brief;
use crate::daemon::socket;
use crate::engine::{ChamberSettings, Marking};
use crate::model::{Field, Health, Quality, Reading, RecipeLimit, Secret, ServiceHealth, Timed};
use crate::output::plc;
use crate::output::{influx, mqtt, sparkplug};
use crate::store::{self, Reader};

const UNTRIED: &str = "cannot be tried, since only the service gets its systemd credential; set CREDENTIALS_DIRECTORY to a directory that has a file of that name";

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    file: ConfigFile,
    /// Also poll each device once, publish one harmless MQTT message of each kind, and write what
    /// was polled to InfluxDB
    #[arg(long)]
    connect: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Finding {
    subject: String,
    ok: bool,
    detail: String,
}

impl Finding {
    fn new(subject: String, outcome: Result<String, String>) -> Self {
        Self { subject, ok: outcome.is_ok(), detail: outcome.unwrap_or_else(|problem| problem) }
    }
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let loaded = config::load(&arguments.file.config, Secrets::Check);
    if let (Err(mistakes), true) = (&loaded, arguments.json) {
        say_json(&json!({"ok": false, "mistakes": mistakes.0}))?;
    }
    let mut config = loaded?;
    let findings = if arguments.connect { try_everything(&mut config).await } else { Vec::new() };
    let ok = findings.iter().all(|finding| finding.ok);
    let days_held = config.limits.days_held(config.readings_a_second(), None);
    if arguments.json {
        say_json(
            &json!({"ok": ok, "days_held": days_held, "config_hash": config.engine.config_hash, "warnings": config.warnings, "notes": config.hints, "findings": findings}),
        )?;
        return fail_unless(ok);
    }
    say(format_args!("{} is valid.", arguments.file.config.display()))?;
    for channel in &config.engine.channels {
        let inputs: Vec<_> = channel.bindings.iter().map(|binding| &*binding.name).collect();
        let rules: Vec<_> = channel.rules.iter().map(|rule| &*rule.name).collect();
        say(format_args!(
            "channel {}: from {}; alarms {}",
            channel.name,
            inputs.join(", "),
            if rules.is_empty() { "none".into() } else { rules.join(", ") }
        ))?;
    }
    config.engine.chambers.iter().filter_map(describe).try_for_each(say)?;
    if let Some(days) = days_held {
        say(format_args!("store: {}", room(days, config.limits.retention_days())))?;
    }
    config.warnings.iter().try_for_each(|warning| say(format_args!("warning: {warning}")))?;
    config.hints.iter().try_for_each(|hint| say(format_args!("note: {hint}")))?;
    for Finding { subject, ok, detail } in &findings {
        say(format_args!("{} {subject}: {detail}", if *ok { "ok    " } else { "FAILED" }))?;
    }
    fail_unless(ok)
}

/// A chamber and its limits as they were understood. `None` for a lone channel without limits.
fn describe(ChamberSettings { cycles, .. }: &ChamberSettings) -> Option<String> {
    let channels: Vec<_> = cycles.places.iter().map(|place| &*place.name).collect();
    let marking = match &cycles.marking {
        Marking::Ppm(marks) => format!("from {} ppm down to {}", marks.start_ppm, marks.end_ppm),
        Marking::Point { source, .. } => format!("marked by {source}"),
    };
    let mut lines =
        vec![format!("chamber {}: {}; cycles {marking}", cycles.name, channels.join(", "))];
    let coded = cycles.recipes.by_code.iter().map(|(code, it)| (format!(", code {code}"), it));
    let usual = cycles.recipes.by_code.is_empty().then_some((String::new(), &cycles.recipes.usual));
    for (code, recipe) in coded.chain(usual) {
        lines.extend(recipe.name.as_ref().map(|name| format!("  recipe {name}{code}")));
        let line = |it: &RecipeLimit| {
            format!("    {}: {}, at {}", it.name, it.demand(), it.channels.join(", "))
        };
        lines.extend(recipe.limits.iter().map(line));
    }
    (lines.len() > 1 || channels != [&*cycles.name]).then(|| lines.join("\n"))
}

/// Adds to the config's warnings what only the devices can show.
async fn try_everything(config: &mut Config) -> Vec<Finding> {
    let polled = poll_once::poll(config, |_| true).await;
    let mut findings = Vec::new();
    for poll in &polled {
        let outcome = match &poll.failure {
            Some(failure) => Err(format!("{failure}. {}", failure.advice())),
            None => {
                Ok(poll.sample.probe.as_ref().map_or("answers".into(), |probe| probe.summary()))
            }
        };
        findings
            .push(Finding::new(format!("device {} ({})", poll.sample.device, poll.place), outcome));
    }
    let derived = poll_once::derive(config, &polled);
    config.warnings.extend(derived.warnings);
    for reading in &derived.readings {
        let shown = [Field::ColdestRs, Field::FrostPoint].into_iter().find_map(|field| {
            Some(format!("{field} {}", brief(reading.values.get(field)?.into())))
        });
        let outcome = if reading.quality == Quality::Good {
            Ok(shown.unwrap_or("good".into()))
        } else {
            Err(reading.fault_summary())
        };
        findings.push(Finding::new(format!("channel {}", reading.channel), outcome));
    }
    let running = socket::ask_for_status(&config.data_dir).ok();
    let running =
        running.and_then(|mut it| serde_json::from_value::<Health>(it["health"].take()).ok());
    findings.extend(try_services(config, running.as_ref()).await);
    if let Some(settings) = config.mqtt.clone() {
        let outcome = match is_withheld(&settings.broker) {
            true => Err(UNTRIED.into()),
            false => try_mqtt(config, &settings, &derived.readings, running).await,
        };
        findings.push(Finding::new(format!("mqtt {}", settings.broker.server()), outcome));
    }
    if let Some(settings) = &config.influx {
        let outcome = match settings.secret().is_some_and(Secret::is_withheld) {
            true => Err(UNTRIED.into()),
            false => {
                influx::try_out(settings, &derived.readings).await.map(|()| "takes a line".into())
            }
        };
        findings.push(Finding::new(format!("influxdb {}", settings.url), outcome));
    }
    let existing = config.data_dir.ancestors().find(|path| path.exists()).unwrap_or(".".as_ref());
    let writable = access(existing, Access::WRITE_OK | Access::EXEC_OK)
        .map(|()| "this user can write there".into())
        .map_err(|error| format!("this user cannot write to {} ({error}); check as the service's user, or set data_dir", existing.display()));
    findings.push(Finding::new(format!("data_dir {}", config.data_dir.display()), writable));
    findings
}

fn is_withheld(broker: &mqtt::Broker) -> bool {
    broker.login.as_ref().is_some_and(|login| login.1.is_withheld())
}

/// A running daemon has their port and their name, and so speaks for them.
async fn try_services(config: &Config, running: Option<&Health>) -> Vec<Finding> {
    let of_daemon = |name: &str, place: &str| {
        let is_same = |it: &&ServiceHealth| {
            it.name == name
                && (it.state.contains(place)
                    || running.is_some_and(|it| it.config_hash == config.engine.config_hash))
        };
        let service = running?.services.iter().find(is_same)?.clone();
        let said =
            format!("the running daemon's: {}", service.problem.as_ref().unwrap_or(&service.state));
        Some(if service.up && service.problem.is_none() { Ok(said) } else { Err(said) })
    };
    let mut findings = Vec::new();
    if let Some(settings) = &config.modbus_server {
        let outcome = match of_daemon("modbus_server", &format!(":{}", settings.listen.port())) {
            Some(outcome) => outcome,
            None => plc::listen(settings.listen).await.map(|_| "can listen there".into()),
        };
        findings.push(Finding::new(format!("modbus_server {}", settings.listen), outcome));
    }
    if let Some(settings) = &config.sparkplug {
        let place = format!(
            "{}/{} is online at {}",
            settings.group,
            settings.node,
            settings.broker.server()
        );
        let is_in_force = running.is_some_and(|it| it.config_hash == config.engine.config_hash);
        let outcome = match of_daemon("sparkplug", &place) {
            Some(outcome) if is_in_force => outcome,
            _ if is_withheld(&settings.broker) => Err(UNTRIED.into()),
            own => sparkplug::try_out(settings, own.is_some()).await,
        };
        findings.push(Finding::new(format!("sparkplug {}", settings.broker.server()), outcome));
    }
    findings
}

async fn try_mqtt(
    config: &mut Config,
    settings: &mqtt::Settings,
    readings: &[Reading],
    running: Option<Health>,
) -> Result<String, String> {
    let stored = Reader::open(&config.data_dir.join(store::FILE_NAME)).and_then(|it| it.heads());
    let chambers = config.engine.chambers.iter().map(|chamber| &*chamber.cycles.name);
    let (is_running, health) = (running.is_some(), running.unwrap_or_default());
    let specimens = mqtt::Specimens {
        is_running,
        health: Timed::new(crate::clock::now(), &health),
        heads: stored.unwrap_or_default(),
        readings,
        places: config
            .engine
            .channels
            .iter()
            .map(|channel| &*channel.name)
            .chain(chambers)
            .collect(),
    };
    let losses = mqtt::try_out(settings, &specimens).await?;
    config.warnings.extend(losses.iter().map(|loss| format!("mqtt: {loss}")));
    Ok("takes a message of each kind".into())
}
