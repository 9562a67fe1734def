//! `peroxd reload` makes the running daemon read its config again, and says whether it took it.
//!
//! The request goes through the control socket, with who asks and why. With `--pid`, a daemon that has
//! no socket, as on a full disk, gets SIGHUP instead.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use clap::Parser;
use rustix::process::{Pid, Signal, kill_process};

use super::print::{print_line, print_stderr};
use super::{AuthorFlags, Cli, Command, DataDirFlags};
use crate::config::{self, ConfigErrors, Secrets};
use crate::daemon::control_socket::{self, SlowRequest, Unreachable};
use crate::daemon::reload::{ReloadCommand, ReloadOutcome};

const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    author: AuthorFlags,
    #[command(flatten)]
    target: DataDirFlags,
    /// The daemon's process id, instead of its config
    #[arg(long, env = "MAINPID", value_parser = clap::value_parser!(i32).range(1..))]
    pid: Option<i32>,
}

pub fn run(Arguments { author, target, pid }: Arguments) -> Result<()> {
    let path = pid.map_or(Ok(target.file.config), config_of)?;
    let config = target.data_dir.is_none().then(|| std::path::absolute(&path)).transpose()?;
    let has_reason = author.comment.is_some();
    let request = SlowRequest::Reload(ReloadCommand {
        operator: author.name(),
        comment: author.comment,
        config,
    });
    let directory = target.data_dir.map_or_else(|| config::data_dir_of(&path), Ok);
    let answer =
        directory.map_err(Into::into).and_then(|it| control_socket::ask_and_wait(&it, &request));
    let outcome = match (answer, pid) {
        (Err(error), Some(pid)) if error.is::<Unreachable>() || error.is::<ConfigErrors>() => {
            if has_reason {
                print_stderr("the daemon can be reached only by a signal, which carries no reason");
            }
            return reload_by_signal(pid, &path);
        }
        (answer, _) => serde_json::from_value(answer?)?,
    };
    match outcome {
        ReloadOutcome::Taken { config_hash } => print_taken(&config_hash),
        ReloadOutcome::Invalid(errors) => {
            Err(ConfigErrors(errors.lines().map(String::from).collect()).into())
        }
        ReloadOutcome::Refused(reason) => bail!("the daemon runs on with the old config: {reason}"),
    }
}

fn print_taken(hash: &str) -> Result<()> {
    print_line(format_args!("The config is now {hash:.12}."))
}

/// Finds the config's file in the daemon's command line.
fn config_of(pid: i32) -> Result<PathBuf> {
    let process = Path::new("/proc").join(pid.to_string());
    let line = std::fs::read(process.join("cmdline"))
        .with_context(|| format!("there is no process {pid}"))?;
    let words =
        line.strip_suffix(&[0]).unwrap_or(&line).split(|&byte| byte == 0).map(OsStr::from_bytes);
    let name = std::fs::read_to_string(process.join("comm")).unwrap_or_default();
    let (Ok(Cli { command: Command::Run(file), .. }), true) =
        (Cli::try_parse_from(words), name.starts_with("peroxd"))
    else {
        bail!("process {pid} is not `peroxd run`");
    };
    Ok(match file.config.is_absolute() {
        true => file.config,
        false => process.join("cwd").read_link()?.join(file.config),
    })
}

/// Waits for the daemon to report the hash of the new config.
fn reload_by_signal(pid: i32, path: &Path) -> Result<()> {
    let signalled = Pid::from_raw(pid).map(|pid| kill_process(pid, Signal::HUP));
    signalled.transpose().with_context(|| format!("cannot signal process {pid}"))?;
    let config = config::load(path, Secrets::Check)?;
    let started = Instant::now();
    let hash = &config.engine.config_hash;
    loop {
        let status = control_socket::ask_for_status(&config.data_dir);
        if status.as_ref().is_ok_and(|status| status["health"]["config_hash"] == *hash) {
            return print_taken(hash);
        } else if started.elapsed() > TIMEOUT {
            status.context(
                "the reload cannot be confirmed; gateway.data_dir changes only with a restart",
            )?;
            bail!(
                "the daemon has not taken the config, and runs on with the old one; its log says why"
            );
        }
        std::thread::sleep(Duration::from_millis(50));
    }
}
