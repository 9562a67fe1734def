//! The [`Output`] trait, and [`OutputSettings`], from which an output is started.
//!
//! The daemon knows outputs only through these two traits. To add one, give it a folder here and a
//! reader in `config/`, and list it in `Config::outputs`.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use super::SavedValues;
use crate::control::Control;
use crate::engine::{self, Engine};
use crate::model::{
    AlarmStatus, Condition, Cycle, DeviceHealth, GatewayFault, Health, Name, Reading, Timed,
};
use crate::store::{Heads, Scope};

/// One output's part of the config.
#[async_trait(?Send)]
pub trait OutputSettings: Any {
    /// Unique in a config. The store keeps the output's progress under it, so it must never change.
    fn name(&self) -> Name;

    /// Which stored records the output delivers; `None` if it gives only live values.
    fn scope(&self) -> Option<Scope>;

    /// Must not touch the network: that is for [`Output::run`].
    fn start(&self, context: &OutputContext) -> Arc<dyn Output>;

    /// Tries the server for `peroxd check --connect`, without alarming anyone.
    async fn check(&self, site: &CheckInput<'_>) -> CheckResult;
}

/// A running output. Only `run` may wait: the other methods are called from the engine's loop, and
/// must return at once. Nothing that an output does can slow the polling or another output.
///
/// Events are not passed in. An output reads them from the store, through an `Outbox`, once they
/// are committed.
#[async_trait]
pub trait Output: Send + Sync {
    /// The output's own task. It ends after [`Self::close`].
    async fn run(self: Arc<Self>);

    /// Asks `run` to send what it has in hand, and to end.
    fn close(&self);

    /// Takes the settings from a reload, if it can carry on with them. If not, it is closed and replaced.
    fn accept(&self, settings: &dyn Any) -> bool;

    /// What it knows of each of its own alarms.
    fn conditions(&self) -> Vec<(GatewayFault, Condition)>;

    /// Adds its entry to the daemon's health.
    fn add_health(&self, health: &mut Health);

    /// Called at the start and after each reload, with the channels, chambers and alarms that there are.
    fn site_changed(&self, _settings: &engine::Settings, _engine: &Engine) {}

    /// `seq` is the reading's number in the store, if it has one yet. `now` is monotonic time.
    fn reading(&self, _seq: Option<u64>, _reading: &Arc<Reading>, _now: Duration) {}

    /// Called at once, before the change is on record.
    fn alarm_changed(&self, _alarm: &Timed<AlarmStatus>) {}

    /// The latest of a chamber's cycles that have limits, running or ended.
    fn cycle_changed(&self, _cycle: &Timed<Cycle>) {}

    /// Called every 10 s.
    fn health_changed(&self, _health: &Timed<&Health>, _heads: Heads) {}

    /// Called a few times a second. The list is costly on a large site, so it is made only on demand.
    fn watch_devices(&self, _devices: &dyn Fn() -> Vec<DeviceHealth>, _now: Duration) {}
}

/// What every output may use.
#[derive(Clone)]
pub struct OutputContext {
    /// Reaches the engine and the store.
    pub control: Control,
    pub saved: SavedValues,
}

/// What `check --connect` knows of the site.
pub struct CheckInput<'a> {
    pub settings: &'a engine::Settings,
    /// One for each channel, just polled.
    pub readings: &'a [Reading],
    /// Of a daemon that runs on this data directory, if one does.
    pub running: Option<&'a Health>,
    pub heads: Heads,
}

pub struct CheckResult {
    /// The output and its server.
    pub subject: String,
    /// What worked, or what is wrong.
    pub outcome: Result<String, String>,
    pub warnings: Vec<String>,
}

impl CheckResult {
    pub fn new(subject: String, outcome: Result<String, String>) -> Self {
        Self { subject, outcome, warnings: Vec::new() }
    }

    pub(super) fn without_credential(subject: String) -> Self {
        let problem = "cannot be tried, since only the service gets its systemd credential; set CREDENTIALS_DIRECTORY to a directory that has a file of that name";
        Self::new(subject, Err(problem.into()))
    }
}

impl CheckInput<'_> {
    pub(super) fn is_config_in_force(&self) -> bool {
        self.running.is_some_and(|health| health.config_hash == self.settings.config_hash)
    }

    /// A running daemon holds the port or the name that a check would need, so its word is taken instead.
    /// It has the same service if it runs this config, or if its state mentions `address`.
    pub(super) fn ask_daemon(
        &self,
        service: &str,
        address: &str,
    ) -> Option<Result<String, String>> {
        let mut services = self.running?.services.iter().filter(|it| it.name == service);
        let service =
            services.find(|it| it.state.contains(address) || self.is_config_in_force())?;
        let said =
            format!("the running daemon's: {}", service.problem.as_ref().unwrap_or(&service.state));
        Some(if service.up && service.problem.is_none() { Ok(said) } else { Err(said) })
    }
}
