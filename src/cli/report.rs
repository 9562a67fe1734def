//! `peroxd report` writes one cycle's report as HTML or PDF/A.

use std::io::{IsTerminal, Write};
use std::path::PathBuf;

use anyhow::Context;

use super::DataDirFlags;
use super::print::print_stderr;
use crate::report::{self, Format};

#[derive(clap::Args)]
pub struct Arguments {
    /// The cycle, as `peroxd cycles` lists it
    id: u64,
    #[command(flatten)]
    target: DataDirFlags,
    /// The file to write, as PDF/A if it ends in .pdf [default: standard output, or cycle-ID.html if that is a terminal]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Write PDF/A, whatever the file's name
    #[arg(long)]
    pdf: bool,
}

pub fn run(Arguments { id, target, output, pdf }: &Arguments) -> anyhow::Result<()> {
    let ending = output.as_ref().and_then(|path| path.extension());
    let is_pdf = *pdf || ending.is_some_and(|ending| ending.eq_ignore_ascii_case("pdf"));
    let (format, ending) = if is_pdf { (Format::Pdf, "pdf") } else { (Format::Html, "html") };
    let reader = target.open()?;
    let report = report::compose(&reader, *id, &target.zone(&reader)?, crate::clock::now().wall)?;
    let report = report.with_context(|| {
        format!("no finished cycle has the id {id}; `peroxd cycles` lists them")
    })?;
    let bytes = report.write(format).map_err(anyhow::Error::msg)?;
    let mut out = std::io::stdout();
    let Some(path) =
        output.clone().or(out.is_terminal().then(|| format!("cycle-{id}.{ending}").into()))
    else {
        return Ok(out.write_all(&bytes).and_then(|()| out.flush())?);
    };
    std::fs::write(&path, bytes).with_context(|| format!("cannot write {}", path.display()))?;
    print_stderr(format_args!("wrote {}", path.display()));
    Ok(())
}
