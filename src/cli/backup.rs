//! `peroxd backup` makes a verified copy of the store, even while the daemon runs.

use std::path::PathBuf;

use anyhow::Context;

use super::DataDirFlags;
use super::print::{ProgressLine, print_json, print_line};
use crate::store;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    target: DataDirFlags,
    /// The copy, which must not exist yet
    #[arg(value_name = "FILE")]
    copy: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let mut progress = ProgressLine::new();
    let show = move |doing: &str, share| progress.show_percent(doing, share);
    let verified = store::backup(arguments.target.open()?, &arguments.copy, show)
        .context("no backup was made")?;
    if arguments.json {
        return print_json(&verified);
    }
    print_line(format_args!(
        "{} has {} events and {} readings, and is intact.\nHead: {}",
        arguments.copy.display(),
        verified.events,
        verified.readings,
        verified.head
    ))
}
