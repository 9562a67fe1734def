//! Loads the config again, on SIGHUP or on a request through the control socket.
//!
//! Reloads take turns, and each one ends. The files are read on a thread of their own, and one that hangs
//! is given up. The daemon's loop then takes the new config, or refuses it.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;

use super::systemd::Systemd;
use crate::config::{self, Config, Secrets};
use crate::model::Operation;
use crate::worker;

/// The largest config that is allowed loads in a fraction of this.
const LOAD_TIMEOUT: Duration = Duration::from_secs(8);
/// For a refused config. `peroxd check` shows its errors whole.
const MAX_ERROR_CHARS: usize = 500;
const MAX_ERROR_LINES: usize = 60;

/// What `peroxd reload` sends.
#[derive(Serialize, Deserialize)]
pub struct ReloadCommand {
    pub operator: String,
    pub comment: Option<String>,
    /// The file that the person means, which must be the daemon's own.
    pub config: Option<PathBuf>,
}

#[derive(Serialize, Deserialize)]
pub enum ReloadOutcome {
    Taken {
        config_hash: String,
    },
    /// The config has errors.
    Invalid(String),
    Refused(String),
}

#[derive(Default)]
pub struct ReloadRequest {
    pub by: Option<Operation>,
    pub config: Option<PathBuf>,
    pub reply: Option<oneshot::Sender<ReloadOutcome>>,
}

type Loaded = Result<Config, ReloadOutcome>;

pub struct Reloader {
    source: Option<PathBuf>,
    hangup: Signal,
    requests: mpsc::Receiver<ReloadRequest>,
    loading: JoinSet<(ReloadRequest, Loaded)>,
}

impl Reloader {
    /// `source` is the config's file. The sender is for the control socket.
    pub fn new(source: Option<PathBuf>) -> io::Result<(Self, mpsc::Sender<ReloadRequest>)> {
        let (sender, requests) = mpsc::channel(1);
        Ok((
            Self {
                source,
                hangup: signal(SignalKind::hangup())?,
                requests,
                loading: JoinSet::new(),
            },
            sender,
        ))
    }

    /// Waits until a reload has been asked for, and its files have been read. It is safe to cancel.
    pub async fn next(&mut self, systemd: &Systemd) -> (ReloadRequest, Loaded) {
        loop {
            let request = tokio::select! {
                Some(Ok(done)) = self.loading.join_next() => return done,
                _ = self.hangup.recv(), if self.loading.is_empty() => ReloadRequest::default(),
                Some(request) = self.requests.recv(), if self.loading.is_empty() => request,
            };
            if let Some(source) = self.source.clone() {
                systemd.reloading();
                let meant = request.config.clone();
                self.loading.spawn(async move { (request, load_in_time(source, meant).await) });
            }
        }
    }
}

async fn load_in_time(source: PathBuf, meant: Option<PathBuf>) -> Loaded {
    let loading = worker::on_own_thread("reload", move || load(&source, meant.as_deref()));
    let reason = match tokio::time::timeout(LOAD_TIMEOUT, loading).await {
        Ok(Ok(loaded)) => return loaded,
        Ok(Err(error)) => format!("cannot read the config: {error}"),
        Err(_) => format!(
            "{} gave nothing in {} s; is it a named pipe, or on a share that hangs?",
            config::last_file_opened().unwrap_or_default().display(),
            LOAD_TIMEOUT.as_secs()
        ),
    };
    Err(ReloadOutcome::Refused(reason))
}

fn load(source: &Path, meant: Option<&Path>) -> Loaded {
    let own = source.canonicalize().unwrap_or(source.into());
    if let Some(meant) = meant.filter(|meant| meant.canonicalize().ok().as_ref() != Some(&own)) {
        return Err(ReloadOutcome::Refused(format!(
            "the daemon runs on {}, and not on {}",
            own.display(),
            meant.display()
        )));
    }
    config::load(source, Secrets::Need)
        .map_err(|errors| ReloadOutcome::Invalid(with_short_lines(&errors.to_string())))
}

/// Fails if a running daemon cannot go from the one config to the other.
pub fn check_step(old: &Config, new: &Config) -> Result<(), String> {
    if new.data_dir != old.data_dir {
        return Err("gateway.data_dir changes only with a restart".into());
    }
    let listen = |config: &Config| config.web.as_ref().map(|web| web.listen);
    let is_wanted = new.web.as_ref().is_some_and(|web| web.is_wanted);
    // The daemon itself holds its present port, so only another one can be tried.
    match listen(new)
        .filter(|address| is_wanted && listen(old).is_none_or(|it| it.port() != address.port()))
    {
        Some(address) => std::net::TcpListener::bind(address)
            .map(drop)
            .map_err(|error| format!("web.listen: cannot serve the page on {address}: {error}")),
        None => Ok(()),
    }
}

/// An error may quote a value of any length. On record, that could push older events out of the store.
fn with_short_lines(text: &str) -> String {
    // The key comes before the value, and the advice after it, so the middle is left out.
    let cut = |line: &str| {
        let mut chars: Vec<char> = line.chars().collect();
        if chars.len() > MAX_ERROR_CHARS {
            chars.splice(MAX_ERROR_CHARS / 2..chars.len() - MAX_ERROR_CHARS / 2, ['…']);
        }
        String::from_iter(chars)
    };
    text.lines().take(MAX_ERROR_LINES).map(cut).collect::<Vec<_>>().join("\n")
}
