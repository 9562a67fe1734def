//! `peroxd reload` makes the running daemon read its config again.
//!
//! It sends SIGHUP, and then waits up to 5 s for the daemon to report the hash of the new config.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use clap::Parser;
use rustix::process::{Pid, Signal, kill_process};

use super::print::print_line;
use super::{Cli, Command};
use crate::config::{self, Secrets};
use crate::daemon::control_socket;

const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Arguments {
    /// The daemon's process id
    #[arg(long, env = "MAINPID", value_parser = clap::value_parser!(i32).range(1..))]
    pid: i32,
}

/// Uses a signal, because that reaches the daemon even when a full disk has left it without a
/// control socket.
pub fn run(&Arguments { pid }: &Arguments) -> Result<()> {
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
    let signalled = Pid::from_raw(pid).map(|pid| kill_process(pid, Signal::HUP));
    signalled.transpose().with_context(|| format!("cannot signal process {pid}"))?;
    let path = match file.config.is_absolute() {
        true => file.config,
        false => process.join("cwd").read_link()?.join(file.config),
    };
    let config = config::load(&path, Secrets::Check)?;
    let started = Instant::now();
    let hash = &config.engine.config_hash;
    loop {
        let status = control_socket::ask_for_status(&config.data_dir);
        if status.as_ref().is_ok_and(|status| status["health"]["config_hash"] == *hash) {
            return print_line(format_args!("The config is now {hash:.12}."));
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
