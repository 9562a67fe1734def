//! The command line. `main` parses the arguments, runs one command and chooses the exit status.
//!
//! Each command has a file of its own name, which declares its flags, calls the library and prints
//! the result. `peroxd run` has none, and `peroxd audit` is in `report.rs`. The doc comments on
//! clap's structs and fields are the `--help` text.
//!
//! The other files are shared:
//!
//! - `input_flags.rs` has the flags for a vapour's inputs, such as `--rh`.
//! - `import_flags.rs` has the flags for reading a logger's file.
//! - `poll_once.rs` polls the devices once, without a daemon.
//! - `print.rs` prints lines, tables and progress, and `logging.rs` writes the log.
//!
//! The exit status is 78 for an error in the config, 2 for wrong usage and 1 for any other failure.

mod alarm;
mod backup;
mod calc;
mod check;
mod convert;
mod cycles;
mod demo;
mod export;
mod import_flags;
mod input_flags;
mod judge;
mod judge_probe;
mod logging;
mod manual;
mod note;
mod password;
mod poll_once;
mod print;
mod probe;
mod read;
mod registers;
mod reload;
mod report;
mod restore;
mod scan;
mod simulate;
mod status;
mod time_flags;
mod verify;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{Args, Parser, Subcommand};

use crate::config::{self, Config, ConfigErrors, Secrets};
use crate::model::Zone;
use crate::model::usage_error::{UsageError, usage};
use crate::store::{self, Reader};

/// From sysexits.h.
const EXIT_CONFIG: u8 = 78;
const EXIT_USAGE: u8 = 2;

/// Watches hydrogen peroxide vapour for saturation, and feeds MQTT and InfluxDB
#[derive(Parser)]
#[command(name = "peroxd", version, after_help = "Start with `peroxd demo`.")]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// How much to log: error, warn, info, debug, or trace for every frame
    #[arg(long, global = true, value_name = "LEVEL", env = "PEROXD_LOG", display_order = 900)]
    log: Option<tracing::Level>,
}

#[derive(Subcommand)]
enum Command {
    /// Run the daemon
    Run(ConfigFlag),
    /// Have the daemon read its config again, and fail if that is refused
    Reload(reload::Arguments),
    /// Run the daemon against a simulated isolator, with no set-up
    Demo(demo::Arguments),
    /// Offer the simulated isolator's probe to other Modbus clients
    Simulate(simulate::Arguments),
    /// Validate the config, and optionally try every device and output
    Check(check::Arguments),
    /// Poll once, and show raw, decoded and derived values
    Read(read::Arguments),
    /// Find Modbus devices on one port or host, and print a config for them
    Scan(scan::Arguments),
    /// Print the Modbus server's register map
    Registers(registers::Arguments),
    /// Show the running daemon's channels, alarms, links and backlog
    Status(status::Arguments),
    /// List alarms, or act on them
    Alarm(alarm::Arguments),
    /// Find recorded cycles, by lot, date, verdict and more
    Cycles(cycles::Arguments),
    /// Put a lot, a load or a comment on a cycle's record
    Note(note::Arguments),
    /// List the probes, declare one, or enter a calibration certificate
    Probe(probe::Arguments),
    /// Try a recipe on a stored cycle, or on loggers' files
    Judge(Box<judge::Arguments>),
    /// Write one cycle's report as self-contained HTML, or as PDF/A
    Report(report::Arguments),
    /// Write the audit trail of a period as a document, in HTML or PDF/A
    Audit(report::AuditArguments),
    /// Write stored readings or events as CSV or JSON Lines
    Export(export::Arguments),
    /// Check that no stored record is altered or missing, or that a report is one that was issued
    Verify(verify::Arguments),
    /// Make a verified copy of the store, also while the daemon runs
    Backup(backup::Arguments),
    /// Set a gateway up from a backup alone, with the daemon stopped
    Restore(restore::Arguments),
    /// Hash an operator's password, from the terminal or standard input
    Password,
    /// Work out vapours, solutions, injections and acid references
    Calc(Box<calc::Arguments>),
    /// Append the derived fields to a logger's CSV file
    Convert(Box<convert::Arguments>),
    /// Write the man pages and shell completions into a directory
    Manual(manual::Arguments),
}

#[derive(Args)]
struct ConfigFlag {
    /// The config file
    #[arg(short, long, value_name = "FILE", default_value = config::DEFAULT_PATH, global = true)]
    config: PathBuf,
}

impl ConfigFlag {
    fn load(&self, secrets: Secrets) -> Result<Config> {
        Ok(config::load(&self.config, secrets)?)
    }
}

/// Which daemon, or which store, a command is about.
#[derive(Args)]
struct DataDirFlags {
    #[command(flatten)]
    file: ConfigFlag,
    /// The data directory, instead of the one in the config. Commands that read the store also
    /// take a store file here, such as a copy or one that was set aside
    #[arg(long, value_name = "DIR", global = true)]
    data_dir: Option<PathBuf>,
}

impl DataDirFlags {
    fn directory(&self) -> Result<PathBuf> {
        self.data_dir.clone().map_or_else(|| Ok(self.file.load(Secrets::Skip)?.data_dir), Ok)
    }

    /// The time zone of the config. With `--data-dir`, it is the zone in the store's record.
    fn zone(&self, reader: &Reader) -> Result<Zone> {
        match (&self.data_dir, reader.time_zone()) {
            (None, _) => Ok(self.file.load(Secrets::Skip)?.zone),
            (_, name) => Ok(zone_or_utc(name.as_deref())),
        }
    }

    fn open(&self) -> Result<Reader> {
        let path = self.directory()?;
        Ok(Reader::open(&if path.is_file() { path } else { path.join(store::FILE_NAME) })?)
    }
}

/// Falls back to UTC, so that a record can be read on a machine that does not know its time zone.
fn zone_or_utc(name: Option<&str>) -> Zone {
    name.map_or(Ok(Zone::default()), crate::clock::zone).unwrap_or_else(|problem| {
        print::print_stderr(format_args!("times are UTC, since {problem}"));
        Zone::default()
    })
}

/// Who does something that goes on record.
#[derive(Args)]
struct AuthorFlags {
    /// Goes into the record
    #[arg(short = 'm', long)]
    comment: Option<String>,
    /// Whose action this is [default: the login name]. The user id is recorded beside it
    #[arg(long, value_name = "NAME")]
    operator: Option<String>,
}

impl AuthorFlags {
    fn name(&self) -> String {
        let login = |name| std::env::var(name).ok().filter(|login| !login.is_empty());
        let known =
            self.operator.clone().or(["SUDO_USER", "USER", "LOGNAME"].into_iter().find_map(login));
        known.unwrap_or_else(|| format!("uid {}", rustix::process::getuid().as_raw()))
    }
}

/// The command failed, and has already printed why.
#[derive(Debug, thiserror::Error)]
#[error("failed")]
struct AlreadyReported;

fn fail_unless(is_ok: bool) -> Result<()> {
    if is_ok { Ok(()) } else { Err(AlreadyReported.into()) }
}

fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    // Blocking threads serve a few queries and name look-ups; more would only take memory.
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(16)
        .build()
        .context("cannot start")?;
    let outcome = runtime.block_on(work);
    // A name look-up or a query that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

/// Runs the `peroxd` command. Not part of the library's interface.
pub fn main() -> ExitCode {
    // A task that dies takes the process with it, for systemd to restart.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    let Cli { command, log } = Cli::parse();
    let shows_frames = log.is_none() && matches!(&command, Command::Read(read) if read.frames);
    let level = log.unwrap_or(match &command {
        Command::Run(_) => tracing::Level::INFO,
        Command::Demo(_) => tracing::Level::WARN,
        Command::Read(read) if read.frames => tracing::Level::INFO,
        _ => tracing::Level::ERROR,
    });
    let log = logging::start(level, shows_frames);
    let outcome = match command {
        Command::Run(file) => file
            .load(Secrets::Need)
            .and_then(|config| block_on(crate::daemon::run(config, Some(file.config), None))),
        Command::Reload(arguments) => reload::run(arguments),
        Command::Demo(arguments) => block_on(demo::run(arguments)),
        Command::Simulate(arguments) => block_on(simulate::run(arguments)),
        Command::Check(arguments) => block_on(check::run(arguments)),
        Command::Read(arguments) => block_on(read::run(arguments)),
        Command::Scan(arguments) => block_on(scan::run(arguments)),
        Command::Registers(arguments) => registers::run(&arguments),
        Command::Status(arguments) => status::run(&arguments),
        Command::Alarm(arguments) => alarm::run(arguments),
        Command::Cycles(arguments) => cycles::run(arguments),
        Command::Note(arguments) => note::run(arguments),
        Command::Probe(arguments) => probe::run(arguments),
        Command::Judge(arguments) => judge::run(&arguments),
        Command::Report(arguments) => report::run(&arguments),
        Command::Audit(arguments) => report::run_audit(&arguments),
        Command::Export(arguments) => export::run(&arguments),
        Command::Verify(arguments) => verify::run(&arguments),
        Command::Backup(arguments) => backup::run(&arguments),
        Command::Restore(arguments) => restore::run(&arguments),
        Command::Password => password::run(),
        Command::Calc(arguments) => calc::run(*arguments),
        Command::Convert(arguments) => convert::run(&arguments),
        Command::Manual(arguments) => manual::run(&arguments),
    };
    log.flush();
    outcome.map_or_else(|error| exit_with(&error), |()| ExitCode::SUCCESS)
}

fn exit_with(error: &anyhow::Error) -> ExitCode {
    if error
        .downcast_ref::<std::io::Error>()
        .is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    if error.is::<ConfigErrors>() {
        print::print_stderr(error);
        return EXIT_CONFIG.into();
    }
    if !error.is::<AlreadyReported>() {
        print::print_stderr(format_args!("peroxd: {error:#}"));
    }
    if error.is::<UsageError>() || error.is::<crate::core::Error>() {
        EXIT_USAGE.into()
    } else {
        ExitCode::FAILURE
    }
}
