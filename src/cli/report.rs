//! `peroxd report` writes one cycle's report, and `peroxd audit` the audit trail of a period.
//!
//! The running daemon makes the file, and puts its hash on record. Without a daemon, the command reads
//! the store itself, and the file says that it is an uncontrolled copy.

use std::io::{IsTerminal, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};

use super::DataDirFlags;
use super::print::print_stderr;
use super::time_flags::parse_time;
use crate::daemon::control_socket::{self, ReportReply, SlowRequest};
use crate::model::ReportFormat;
use crate::report::Edition;
use crate::report::issue::{self, ReportError, WantedReport};

#[derive(clap::Args)]
pub struct Arguments {
    /// The cycle, as `peroxd cycles` lists it
    id: u64,
    #[command(flatten)]
    file: FileFlags,
}

#[derive(clap::Args)]
pub struct AuditArguments {
    /// The start, such as 2026-01-01 or 30d [default: where the last signed period ended, or else the first record]
    #[arg(long, value_name = "TIME")]
    from: Option<String>,
    /// The end, which is not included [default: now]
    #[arg(long, value_name = "TIME")]
    to: Option<String>,
    #[command(flatten)]
    file: FileFlags,
}

#[derive(clap::Args)]
struct FileFlags {
    #[command(flatten)]
    target: DataDirFlags,
    /// The file to write, as PDF/A if it ends in .pdf [default: standard output, or a file in this directory if that is a terminal]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Write PDF/A, whatever the file's name
    #[arg(long)]
    pdf: bool,
}

pub fn run(Arguments { id, file }: &Arguments) -> Result<()> {
    file.write(WantedReport::Cycle(*id), &format!("cycle-{id}"))
}

pub fn run_audit(AuditArguments { from, to, file }: &AuditArguments) -> Result<()> {
    let zone = file.target.zone(&file.target.open()?)?;
    let time = |text: &Option<String>| text.as_ref().map(|it| parse_time(it, &zone)).transpose();
    file.write(WantedReport::Audit { from: time(from)?, to: time(to)? }, "audit-trail")
}

impl FileFlags {
    fn write(&self, wanted: WantedReport, usual_name: &str) -> Result<()> {
        let ending = self.output.as_ref().and_then(|path| path.extension());
        let is_pdf = self.pdf || ending.is_some_and(|ending| ending.eq_ignore_ascii_case("pdf"));
        let format = if is_pdf { ReportFormat::Pdf } else { ReportFormat::Html };
        let bytes = self.make(wanted, format)?;
        let mut out = std::io::stdout();
        let Some(path) = self
            .output
            .clone()
            .or(out.is_terminal().then(|| format!("{usual_name}.{format}").into()))
        else {
            return Ok(out.write_all(&bytes).and_then(|()| out.flush())?);
        };
        std::fs::write(&path, bytes).with_context(|| format!("cannot write {}", path.display()))?;
        print_stderr(format_args!("wrote {}", path.display()));
        Ok(())
    }

    fn make(&self, wanted: WantedReport, format: ReportFormat) -> Result<Vec<u8>> {
        let answer = control_socket::ask_and_wait(
            &self.target.directory()?,
            &SlowRequest::Report { wanted, format },
        );
        let (bytes, why_uncontrolled) = match answer {
            Ok(answer) => {
                let ReportReply { bytes, is_controlled } = serde_json::from_value(answer)?;
                (bytes, (!is_controlled).then(|| anyhow!("the store cannot be written")))
            }
            Err(error) => (self.make_uncontrolled(wanted, format)?, Some(error)),
        };
        if let Some(why) = why_uncontrolled {
            print_stderr(format_args!("this is an uncontrolled copy: {why}"));
        }
        Ok(bytes)
    }

    fn make_uncontrolled(&self, wanted: WantedReport, format: ReportFormat) -> Result<Vec<u8>> {
        let reader = self.target.open()?;
        let edition = Edition {
            zone: self.target.zone(&reader)?,
            made: crate::clock::now().wall,
            is_controlled: false,
        };
        match (issue::make(&reader, wanted, format, &edition)?, wanted) {
            (Err(ReportError::NotFound(reason)), WantedReport::Cycle(_)) => {
                Err(anyhow!("{reason}; `peroxd cycles` lists them"))
            }
            (made, _) => Ok(made?.bytes),
        }
    }
}
