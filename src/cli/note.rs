//! `peroxd note` asks the running daemon to put a lot, a load or a comment on a cycle's record.

use serde_json::json;

use super::print::{print_json, print_line, print_stderr};
use super::{AuthorFlags, DataDirFlags};
use crate::daemon::control_socket;
use crate::model::NoteCommand;

#[derive(clap::Args)]
pub struct Arguments {
    /// The chamber, or a channel that has cycles of its own
    chamber: String,
    /// A lot or batch to add
    #[arg(long)]
    lot: Option<String>,
    /// The lot that --lot corrects
    #[arg(long, value_name = "LOT", requires = "lot")]
    replaces: Option<String>,
    /// A lot to take off
    #[arg(long, value_name = "LOT", conflicts_with_all = ["lot", "replaces"])]
    withdraw: Option<String>,
    /// What is in the chamber
    #[arg(long)]
    load: Option<String>,
    /// Amend this cycle [default: the running one, or else the next]
    #[arg(long, value_name = "ID")]
    cycle: Option<u64>,
    #[command(flatten)]
    author: AuthorFlags,
    #[command(flatten)]
    target: DataDirFlags,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: Arguments) -> anyhow::Result<()> {
    let Arguments { chamber, lot, replaces, withdraw, load, cycle, author, target, json } =
        arguments;
    let action = Some(NoteCommand::ACTION.into());
    let operator = Some(author.name());
    let command = NoteCommand {
        action,
        chamber,
        cycle,
        lot,
        replaces,
        withdraw,
        load,
        comment: author.comment,
        operator,
    };
    let id = control_socket::ask(&target.directory()?, &command)?;
    if command.lot.as_ref().is_some_and(|lot| lot.contains([',', ';'])) {
        print_stderr(
            "this is taken as one lot; if it is several, withdraw it and note each by itself",
        );
    }
    match id.as_u64() {
        _ if json => print_json(&json!({"cycle": id})),
        Some(id) => print_line(format_args!("Noted on cycle {id}.")),
        None => print_line(format_args!("Noted for the next cycle of {}.", command.chamber)),
    }
}
