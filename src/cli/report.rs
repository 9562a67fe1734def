//! `peroxd report`.

use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::Context;

use super::Target;
use super::output::{note, say};

#[derive(clap::Args)]
pub struct Arguments {
    /// The cycle, as `peroxd cycles` lists it
    id: u64,
    #[command(flatten)]
    target: Target,
    /// The file to write [default: standard output, or cycle-ID.html if that is a terminal]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

pub fn run(Arguments { id, target, output }: &Arguments) -> anyhow::Result<()> {
    let html = crate::report::render(&target.open()?, *id, crate::clock::now().wall)?;
    let html = html.with_context(|| {
        format!("no finished cycle has the id {id}; `peroxd cycles` lists them")
    })?;
    let Some(path) = output
        .clone()
        .or(std::io::stdout().is_terminal().then(|| format!("cycle-{id}.html").into()))
    else {
        return say(html);
    };
    std::fs::write(&path, html).with_context(|| format!("cannot write {}", path.display()))?;
    note(format_args!("wrote {}", path.display()));
    Ok(())
}
