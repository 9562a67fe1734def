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
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::task::JoinSet;

use crate::control::{Control, OperatorCommand};
use crate::model::exact_json;

const NAME: &str = "control.sock";
const LONGEST_REQUEST: u64 = 16 << 10;
const MAX_CLIENTS: usize = 16;
const TIMEOUT: Duration = Duration::from_secs(10);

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

pub async fn serve(directory: PathBuf, control: Control) {
    let listener =
        crate::net::backoff::until_it_works("open the control socket", || bind(&directory)).await;
    let mut clients = JoinSet::new();
    loop {
        while clients.try_join_next().is_some() {}
        match listener.accept().await {
            Ok((stream, _)) if clients.len() < MAX_CLIENTS => drop(
                clients.spawn(tokio::time::timeout(TIMEOUT, converse(stream, control.clone()))),
            ),
            Ok(_) => {}
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
}

/// A request is a command, or `null` for the status.
async fn converse(mut stream: UnixStream, control: Control) -> io::Result<()> {
    let user = stream.peer_cred()?.uid();
    let mut line = String::new();
    BufReader::new((&mut stream).take(LONGEST_REQUEST)).read_line(&mut line).await?;
    let via = format!("cli, uid {user}");
    let answer = match OperatorCommand::parse(line.as_bytes()) {
        _ if line.trim() == "null" => control.view(|it| as_line(Ok(it.json()))).await,
        _ if let Ok(command) = serde_json::from_str(&line) => {
            control.recorded(control.probe(command, via)).await.map(|it| done(exact_json(&it)))
        }
        Ok(OperatorCommand::Alarm(it)) => {
            control.recorded(control.command(it, via)).await.map(done)
        }
        Ok(OperatorCommand::Note(it)) => control.recorded(control.note(it, via)).await.map(done),
        Err(error) => Err(format!("the request is too long, or not understood: {error}")),
    };
    stream.write_all(answer.unwrap_or_else(|refusal| as_line(Err(refusal))).as_bytes()).await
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
pub fn ask(directory: &Path, command: &impl serde::Serialize) -> anyhow::Result<Value> {
    let connected = address(directory)
        .and_then(|(_directory, path)| std::os::unix::net::UnixStream::connect(path));
    let mut stream = connected.map_err(|error| match error.kind() {
        io::ErrorKind::PermissionDenied => anyhow!(
            "no permission to use {}; use sudo, or join the peroxd group",
            directory.join(NAME).display()
        ),
        _ => anyhow!("peroxd is not running on {} ({error})", directory.display()),
    })?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    let mut line = String::new();
    stream
        .write_all(format!("{}\n", serde_json::json!(command)).as_bytes())
        .and_then(|()| io::BufReader::new(stream).read_line(&mut line))
        .context("peroxd does not answer")?;
    serde_json::from_str::<Result<Value, String>>(&line)
        .context("peroxd does not answer")?
        .map_err(|refusal| anyhow!(refusal))
}
