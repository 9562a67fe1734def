//! `peroxd alarm` lists the running daemon's alarms, or acknowledges, resets, shelves or disables
//! them.

use anyhow::Result;
use serde_json::{Value, json};

use super::print::{print_json, print_line, table_with_headings};
use super::{AuthorFlags, DataDirFlags};
use crate::daemon::control_socket;
use crate::model::{Action, AlarmCommand, AlarmState, AlarmStatus, Timed};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(subcommand)]
    verb: AlarmSubcommand,
    #[command(flatten)]
    target: DataDirFlags,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum AlarmSubcommand {
    /// List the alarms that are not normal
    List {
        /// Only this channel's
        channel: Option<String>,
        /// Only this rule
        rule: Option<String>,
        /// List normal ones too
        #[arg(long)]
        all: bool,
    },
    /// Acknowledge one alarm, a channel's, or all
    Ack(AlarmSelection),
    /// Release a latched alarm whose cause has gone
    Reset(AlarmSelection),
    /// Put an alarm aside for a limited time
    Shelve {
        #[command(flatten)]
        which: AlarmSelection,
        /// For how long, up to 24h
        #[arg(
            long = "for",
            visible_alias = "duration",
            value_name = "DURATION",
            default_value = "1h"
        )]
        duration: String,
    },
    /// End a shelf early
    Unshelve(AlarmSelection),
    /// Take an alarm out of service, until it is enabled
    Disable(AlarmSelection),
    /// Return an alarm to service
    Enable(AlarmSelection),
}

#[derive(clap::Args)]
struct AlarmSelection {
    /// The channel, or `gateway`
    channel: Option<String>,
    /// The rule, such as near_saturation
    rule: Option<String>,
    #[command(flatten)]
    author: AuthorFlags,
}

pub fn run(arguments: Arguments) -> Result<()> {
    let directory = arguments.target.directory()?;
    let (action, which, duration) = match arguments.verb {
        AlarmSubcommand::List { channel, rule, all } => {
            let status = control_socket::ask_for_status(&directory)?;
            let mut alarms = parse(&status)?;
            let is = |wanted: &Option<String>, name: &str| {
                wanted.as_deref().is_none_or(|wanted| wanted == name)
            };
            alarms.retain(|Timed { body, .. }| {
                is(&channel, &body.channel)
                    && is(&rule, &body.rule)
                    && (all || rule.is_some() || body.state != AlarmState::Normal)
            });
            return if arguments.json {
                print_json(&alarms)
            } else {
                print_line(text(&alarms, &status))
            };
        }
        AlarmSubcommand::Ack(which) => (Action::Ack, which, None),
        AlarmSubcommand::Reset(which) => (Action::Reset, which, None),
        AlarmSubcommand::Shelve { which, duration } => (Action::Shelve, which, Some(duration)),
        AlarmSubcommand::Unshelve(which) => (Action::Unshelve, which, None),
        AlarmSubcommand::Disable(which) => (Action::Disable, which, None),
        AlarmSubcommand::Enable(which) => (Action::Enable, which, None),
    };
    let command = AlarmCommand {
        action,
        channel: which.channel,
        rule: which.rule,
        operator: Some(which.author.name()),
        comment: which.author.comment,
        duration,
    };
    let changed = control_socket::ask(&directory, &command)?;
    if arguments.json {
        print_json(&json!({"changed": changed}))
    } else {
        print_line(format_args!("Alarms changed: {changed}"))
    }
}

pub fn parse(status: &Value) -> Result<Vec<Timed<AlarmStatus>>> {
    Ok(serde_json::from_value(status["alarms"].clone())?)
}

pub fn text(alarms: &[Timed<AlarmStatus>], status: &Value) -> String {
    let zone = super::zone_or_utc(status["time_zone"].as_str());
    let row = |Timed { time, body: alarm, .. }: &Timed<AlarmStatus>| {
        let mut state = alarm.state.to_string();
        if let Some(until) = alarm.shelved_until {
            state += &format!(" until {}", zone.cell(until));
        }
        if alarm.suppressed {
            state += ", suppressed";
        }
        let active = if alarm.active { "ACTIVE" } else { "no" };
        [
            alarm.channel.to_string(),
            alarm.rule.to_string(),
            alarm.severity.to_string(),
            active.into(),
            state,
            zone.cell(*time),
            [alarm.detail()]
                .into_iter()
                .chain(alarm.advice.clone().filter(|_| alarm.active))
                .collect::<Vec<_>>()
                .join(". "),
        ]
    };
    if alarms.is_empty() {
        "No alarms.".into()
    } else {
        table_with_headings(
            ["channel", "alarm", "severity", "active", "state", "changed", ""],
            alarms.iter().map(row),
            &[],
        )
    }
}
