//! The Unix socket in the data directory, through which commands such as `peroxd status` and `peroxd alarm`
//! reach the running daemon. A client sends one line of JSON, and gets one back.
//!
//! The file's permissions decide who may use it, and the kernel says which user did.

use std::fs::{self, File, Permissions};
use std::io::{self, BufRead, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::reload::{ReloadCommand, ReloadOutcome, ReloadRequest};
use crate::control::{Control, OperatorCommand};
use crate::model::{Operation, ReportFormat, exact_json};
use crate::report::issue::{MadeReport, WantedReport, issue};
use crate::worker;

const NAME: &str = "control.sock";
const LONGEST_REQUEST: u64 = 16 << 10;
const MAX_CLIENTS: usize = 16;
const TIMEOUT: Duration = Duration::from_secs(10);
/// For a `SlowRequest`, which may also wait for others.
const SLOW_TIMEOUT: Duration = Duration::from_secs(120);

/// The requests that can take many seconds.
#[derive(Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "snake_case")]
pub enum SlowRequest {
    Reload(ReloadCommand),
    /// The answer is a `ReportReply`.
    Report {
        wanted: WantedReport,
        format: ReportFormat,
    },
}

#[derive(Serialize, Deserialize)]
pub struct ReportReply {
    #[serde(with = "hex::serde")]
    pub bytes: Vec<u8>,
    pub is_controlled: bool,
}

/// No daemon could be reached.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Unreachable(String);

/// A socket's path may have only 107 bytes, so it is reached through its open directory.
fn address(directory: &Path) -> io::Result<(File, PathBuf)> {
    let handle = File::open(directory)?;
    let path = format!("/proc/self/fd/{}/{NAME}", handle.as_raw_fd());
    Ok((handle, path.into()))
}

pub fn remove(directory: &Path) {
    // It may never have been made.
    let _ = fs::remove_file(directory.join(NAME));
}

fn bind(directory: &Path) -> io::Result<UnixListener> {
    remove(directory);
    let (_directory, path) = address(directory)?;
    let listener = UnixListener::bind(&path)?;
    fs::set_permissions(path, Permissions::from_mode(0o660))?;
    Ok(listener)
}

pub async fn serve(directory: PathBuf, control: Control, reloads: mpsc::Sender<ReloadRequest>) {
    let listener =
        crate::net::backoff::until_it_works("open the control socket", || bind(&directory)).await;
    let mut clients = JoinSet::new();
    loop {
        while clients.try_join_next().is_some() {}
        match listener.accept().await {
            Ok((stream, _)) if clients.len() < MAX_CLIENTS => {
                drop(clients.spawn(timeout(
                    SLOW_TIMEOUT,
                    converse(stream, control.clone(), reloads.clone()),
                )))
            }
            Ok(_) => {}
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
}

/// A request is a command, or `null` for the status.
async fn converse(
    mut stream: UnixStream,
    control: Control,
    reloads: mpsc::Sender<ReloadRequest>,
) -> io::Result<()> {
    let user = stream.peer_cred()?.uid();
    let mut line = String::new();
    timeout(TIMEOUT, BufReader::new((&mut stream).take(LONGEST_REQUEST)).read_line(&mut line))
        .await??;
    let via = format!("cli, uid {user}");
    let answer = match OperatorCommand::parse(line.as_bytes()).1 {
        _ if line.trim() == "null" => control.view(|it| as_line(Ok(it.json()))).await,
        _ if let Ok(command) = serde_json::from_str(&line) => {
            control.recorded(control.probe(command, via)).await.map(|it| done(exact_json(&it)))
        }
        _ if let Ok(SlowRequest::Reload(command)) = serde_json::from_str(&line) => {
            control.recorded(reload(command, &via, reloads)).await.map(|it| done(json!(it)))
        }
        _ if let Ok(SlowRequest::Report { wanted, format }) = serde_json::from_str(&line) => {
            report(&control, wanted, format, &via).await
        }
        Ok(OperatorCommand::Alarm(it)) => {
            control.recorded(control.command(it, via)).await.map(done)
        }
        Ok(OperatorCommand::Note(it)) => control.recorded(control.note(it, via)).await.map(done),
        Err(error) => Err(format!("the request is too long, or not understood: {error}")),
    };
    stream.write_all(answer.unwrap_or_else(|refusal| as_line(Err(refusal))).as_bytes()).await
}

async fn reload(
    command: ReloadCommand,
    via: &str,
    reloads: mpsc::Sender<ReloadRequest>,
) -> Result<ReloadOutcome, String> {
    let by = Operation::new(Some(&command.operator), via, command.comment.as_deref())?;
    let (reply, outcome) = oneshot::channel();
    // If the daemon is stopping, the reply's sender is dropped.
    let _ = reloads
        .send(ReloadRequest { by: Some(by), config: command.config, reply: Some(reply) })
        .await;
    outcome.await.map_err(|_| "peroxd is stopping".into())
}

async fn report(
    control: &Control,
    wanted: WantedReport,
    format: ReportFormat,
    via: &str,
) -> Result<String, String> {
    let zone = control.zone.borrow().clone();
    let issued = issue(&control.store, wanted, format, zone, via).await;
    let MadeReport { bytes, is_controlled, .. } = issued.map_err(|error| error.to_string())?;
    // Writing out a large file is too slow for the thread that polls.
    Ok(worker::blocking(move || done(json!(ReportReply { bytes, is_controlled }))).await)
}

fn done(outcome: impl Into<Value>) -> String {
    as_line(Ok(outcome.into()))
}

fn as_line(answer: Result<Value, String>) -> String {
    serde_json::to_string(&answer).expect("a `Value` is always JSON") + "\n"
}

pub fn ask_for_status(directory: &Path) -> anyhow::Result<Value> {
    ask(directory, &())
}

/// Has the daemon that runs on `directory` carry out a command.
pub fn ask(directory: &Path, command: &impl Serialize) -> anyhow::Result<Value> {
    ask_within(TIMEOUT, directory, command)
}

pub fn ask_and_wait(directory: &Path, request: &SlowRequest) -> anyhow::Result<Value> {
    ask_within(SLOW_TIMEOUT, directory, request)
}

fn ask_within(
    time_limit: Duration,
    directory: &Path,
    command: &impl Serialize,
) -> anyhow::Result<Value> {
    let connected = address(directory)
        .and_then(|(_directory, path)| std::os::unix::net::UnixStream::connect(path));
    let mut stream = connected
        .map_err(|error| match error.kind() {
            io::ErrorKind::PermissionDenied => format!(
                "no permission to use {}; use sudo, or join the peroxd group",
                directory.join(NAME).display()
            ),
            _ => format!("peroxd is not running on {} ({error})", directory.display()),
        })
        .map_err(Unreachable)?;
    stream.set_read_timeout(Some(time_limit))?;
    let mut line = String::new();
    stream
        .write_all(format!("{}\n", serde_json::to_string(command)?).as_bytes())
        .and_then(|()| io::BufReader::new(stream).read_line(&mut line))
        .context("peroxd does not answer")?;
    serde_json::from_str::<Result<Value, String>>(&line)
        .context("peroxd does not answer")?
        .map_err(|refusal| anyhow!(refusal))
}
