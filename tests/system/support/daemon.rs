//! A site's directory, and the daemon running on it.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use super::{Outcome, PEROXD, Process, free_port, json_lines, run, wait_for, wait_until};

pub struct Site {
    directory: TempDir,
    pub web_port: u16,
}

impl Site {
    /// `config` continues the `[gateway]` table of a gateway named `gw`.
    pub fn new(config: &str) -> Self {
        let site = Self { directory: TempDir::new().unwrap(), web_port: free_port() };
        site.configure(config);
        site
    }

    pub fn configure(&self, config: &str) {
        self.write(
            "peroxd.toml",
            format!(
                "web.listen = '127.0.0.1:{}'\n[gateway]\nname = 'gw'\ndata_dir = 'data'\n{config}",
                self.web_port
            ),
        );
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), contents).unwrap();
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.web_port)
    }

    /// `arguments` are split at spaces.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(PEROXD);
        command.args(arguments.split(' ')).arg("--config").arg(self.path("peroxd.toml"));
        command
    }

    pub fn run(&self, arguments: &str) -> Outcome {
        run(&mut self.command(arguments))
    }

    pub fn start(&self) -> Process {
        self.start_as(&mut self.command("run"))
    }

    pub fn start_as(&self, command: &mut Command) -> Process {
        let daemon = Process::start(command);
        daemon.wait_for_output("started with config");
        wait_until("the control socket", || self.run("status").code == Some(0));
        daemon
    }

    pub fn reload(&self, daemon: &Process, config: &str) {
        let answers = || daemon.output().matches("reload").count();
        let before = answers();
        self.configure(config);
        daemon.signal(Signal::HUP);
        wait_until("the reload", || answers() > before);
    }

    /// For looking into the store, and for tampering with it.
    pub fn database(&self) -> rusqlite::Connection {
        rusqlite::Connection::open(self.path("data/peroxd.db")).unwrap()
    }

    pub fn count(&self, rows: &str) -> i64 {
        let sql = format!("SELECT count(*) FROM {rows}");
        self.database().query_row(&sql, [], |row| row.get(0)).unwrap()
    }

    /// The daemon under a shell prefix, which ends in `exec`.
    pub fn wrapped(&self, launcher: &[&str], script: &str) -> Command {
        let (daemon, mut command) = (self.command("run"), Command::new(launcher[0]));
        command
            .args(&launcher[1..])
            .args(["-c", &format!("{script} \"$@\""), "sh"])
            .arg(daemon.get_program())
            .args(daemon.get_args());
        command
    }

    /// A daemon that files' modes bind even under root, and that outlives [`Process::fill_disk`].
    pub fn unprivileged(&self) -> Command {
        self.wrapped(&["unshare", "--user", "sh"], "trap '' XFSZ; exec")
    }

    pub fn set_mode(&self, name: &str, mode: u32) {
        std::fs::set_permissions(self.path(name), Permissions::from_mode(mode)).unwrap();
    }

    pub fn status(&self) -> Value {
        self.run("status --json").json()
    }

    /// Waits until the first channel's present reading passes `test`.
    #[track_caller]
    pub fn reading(&self, what: &str, test: impl Fn(&Value) -> bool) -> Value {
        wait_for(what, || Some(self.status()["channels"][0].take()).filter(&test))
    }

    #[track_caller]
    pub fn good_reading(&self) -> Value {
        self.reading("a good reading", |reading| reading["quality"] == "good")
    }

    #[track_caller]
    pub fn fault(&self, input: &str, reason: &str) -> Value {
        self.reading(&format!("{input}: {reason}"), |reading| {
            reading["faults"][input].as_str().is_some_and(|said| said.contains(reason))
        })
    }

    #[track_caller]
    pub fn alarm(&self, rule: &str, active: bool) -> Value {
        let find = || {
            self.status()["alarms"]
                .as_array()?
                .iter()
                .find(|alarm| alarm["rule"] == rule && alarm["active"] == active)
                .cloned()
        };
        wait_for(&format!("{rule} to be active: {active}"), find)
    }

    pub fn device(&self, index: usize) -> Value {
        self.status()["health"]["devices"][index].take()
    }

    /// Waits until the daemon has made this many more readings.
    pub fn wait_for_readings(&self, more: u64) {
        let count = || self.status()["health"]["readings"].as_u64().unwrap();
        let target = count() + more;
        wait_until("more readings", || count() >= target);
    }

    /// Waits until every output has all that is stored now.
    pub fn wait_for_delivery(&self) {
        let drained = |output: &Value| {
            output["connected"] == true
                && output["backlog_readings"] == 0
                && output["backlog_events"] == 0
        };
        wait_until("the backlog to drain", || {
            self.status()["health"]["outputs"].as_array().unwrap().iter().all(drained)
        });
    }

    pub fn stored_readings(&self) -> Vec<Value> {
        json_lines(&self.run("export --json").ok())
    }

    pub fn stored_events(&self) -> Vec<Value> {
        json_lines(&self.run("export --events --json").ok())
    }

    #[track_caller]
    pub fn event(&self, kind: &str) -> Value {
        wait_for(kind, || self.stored_events().into_iter().rfind(|event| event["type"] == kind))
    }
}
