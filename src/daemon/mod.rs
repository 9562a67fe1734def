//! `peroxd run`: wires the buses, the engine, the store and the outputs together, and runs them until a
//! signal stops it. SIGHUP reloads the config.
//!
//! One loop feeds the engine with samples, ticks and requests, and hands on what it produces. Nothing in
//! that loop waits for a disk or a network.
//!
//! | File | What |
//! |---|---|
//! | `reload.rs` | reading the config again |
//! | `config_audit.rs`, `secret_changes.rs` | who changed the config and why; secrets with new contents |
//! | `clock_watch.rs` | noticing steps of the clock |
//! | `control_socket.rs` | the commands' way to the running daemon |
//! | `outputs.rs` | starting and replacing the outputs |
//! | `overload.rs`, `systemd.rs` | noticing a processor that is too slow; notifying systemd |

mod clock_watch;
mod config_audit;
pub mod control_socket;
mod outputs;
mod overload;
pub mod reload;
mod secret_changes;
mod systemd;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, timeout};

use self::clock_watch::ClockWatch;
pub use self::config_audit::ConfigAudit;
use self::outputs::Outputs;
use self::overload::{LoadTotals, OverloadDetector};
use self::reload::{ReloadOutcome, ReloadRequest, Reloader};
use self::systemd::Systemd;
use crate::acquire::Buses;
use crate::clock;
use crate::config::Config;
use crate::control::{Control, EngineRequest, EngineView};
use crate::engine::{Effects, Engine, Save, Saved};
use crate::model::{
    BusMessage, Change, Condition, Event, EventKind, GatewayFault, Health, Keyword, Operation,
    Severity, Snapshot, Stamp, StoreHealth, Timed,
};
use crate::output::{OutputContext, SavedValues};
use crate::store::{self, Store};
use crate::web::WebServer;

const TICK: Duration = Duration::from_millis(100);
const HEALTH_EVERY: Duration = Duration::from_secs(10);
/// A device counts as lost only after a second or more, so this is often enough.
const TICKS_PER_DEVICE_WATCH: u16 = 4;
const MESSAGE_QUEUE: usize = 1024;
pub const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Sees each step's readings and events. It must not block.
pub type Observer = Box<dyn FnMut(&Effects)>;

struct Daemon {
    config: Config,
    config_audit: ConfigAudit,
    engine: Engine,
    effects: Effects,
    store: Store,
    control: Control,
    buses: Buses,
    outputs: Outputs,
    web: Option<WebServer>,
    observer: Option<Observer>,
    systemd: Systemd,
    overload: OverloadDetector,
    readings: u64,
    ticks: u16,
    clock_watch: ClockWatch,
    health_due: Duration,
}

/// `source` is the file that a reload reads.
pub async fn run(
    config: Config,
    source: Option<PathBuf>,
    observer: Option<Observer>,
) -> anyhow::Result<()> {
    let listen = |kind| signal(kind).context("cannot listen for signals");
    let mut terminate = listen(SignalKind::terminate())?;
    let mut interrupt = listen(SignalKind::interrupt())?;
    let (mut reloader, reloads) = Reloader::new(source).context("cannot listen for signals")?;
    let (store, saved) = Store::open(&config.data_dir, config.limits, config.subscriptions())?;
    let (control, mut requests) = Control::new(store.clone());
    let (sender, mut messages) = mpsc::channel(MESSAGE_QUEUE);
    let now = clock::now();
    let mut effects = Effects::default();
    let config_audit = ConfigAudit::start(&config, store.clone(), &saved, now, &mut effects);
    let mut daemon = Daemon {
        outputs: Outputs::new(OutputContext {
            control: control.clone(),
            saved: SavedValues::new(saved.clone(), store.clone()),
        }),
        engine: Engine::new(&config.engine, Saved(saved), clock::boot_id(), now, &mut effects),
        buses: Buses::new(sender),
        effects,
        store,
        control,
        web: None,
        observer,
        systemd: Systemd::new(),
        overload: OverloadDetector::default(),
        readings: 0,
        ticks: 0,
        clock_watch: ClockWatch::new(now),
        health_due: now.mono + Duration::from_millis(1500),
        config,
        config_audit,
    };
    let socket = tokio::spawn(control_socket::serve(
        daemon.config.data_dir.clone(),
        daemon.control.clone(),
        reloads,
    ));
    daemon.start_parts(true);

    let mut tick = tokio::time::interval(TICK);
    let mut batch = Vec::new();
    tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let reason = loop {
        tokio::select! {
            _ = messages.recv_many(&mut batch, MESSAGE_QUEUE) => daemon.take_messages(batch.drain(..)),
            _ = tick.tick() => {
                // A value that is waiting its turn must not be taken for silence.
                daemon.take_messages(std::iter::from_fn(|| messages.try_recv().ok()));
                daemon.tick();
            }
            Some(request) = requests.recv() => daemon.answer(request),
            (request, loaded) = reloader.next(&daemon.systemd) => daemon.reload(request, loaded, &mut messages),
            _ = terminate.recv() => break "SIGTERM",
            _ = interrupt.recv() => break "SIGINT",
        }
        daemon.dispatch();
    };
    drop(requests);
    socket.abort();
    daemon.buses.halt();
    daemon.take_messages(std::iter::from_fn(|| messages.try_recv().ok()));
    daemon.stop(reason).await;
    Ok(())
}

impl Daemon {
    /// Starts whatever the config has and is not running yet.
    fn start_parts(&mut self, restart_web: bool) {
        self.config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        self.effects.saves.push(Save {
            key: store::GATEWAY_KEY.into(),
            json: Some(self.config.gateway.to_string()),
        });
        self.buses.start(&self.config.buses);
        self.control.zone.send_replace(self.config.zone.clone());
        self.control.require_reason.send_replace(self.config.require_reason);
        self.outputs.configure(&self.config.outputs());
        for output in self.outputs.iter() {
            output.site_changed(&self.config.engine, &self.engine);
        }
        if restart_web {
            let replaced = self.web.take();
            let start = |settings| WebServer::start(settings, self.control.clone(), replaced);
            self.web = self.config.web.clone().map(start);
        }
        self.dispatch();
        self.systemd.ready(&format!(
            "{} channels on {} buses",
            self.config.engine.channels.len(),
            self.config.buses.len()
        ));
    }

    fn take_messages(&mut self, messages: impl Iterator<Item = BusMessage>) {
        messages.for_each(|message| self.engine.take(&message, &mut self.effects));
    }

    /// Hands what the engine has produced to the outputs and the store. Alarm states go first.
    fn dispatch(&mut self) {
        if let Some(observer) = &mut self.observer {
            observer(&self.effects);
        }
        let Effects { readings, alarms, cycles, events, saves } = &mut self.effects;
        for output in self.outputs.iter() {
            alarms.iter().for_each(|alarm| output.alarm_changed(alarm));
            cycles.iter().for_each(|cycle| output.cycle_changed(cycle));
        }
        alarms.clear();
        cycles.clear();
        self.readings += readings.len() as u64;
        let now = clock::monotonic();
        for reading in readings.drain(..) {
            let seq = self.store.add_reading(&reading);
            if let Some(number) = seq {
                self.clock_watch.note_reading(number, reading.time);
            }
            self.outputs.iter().for_each(|output| output.reading(seq, &reading, now));
        }
        // After the readings, so that a cycle's last is stored by its end.
        if !events.is_empty() || !saves.is_empty() {
            events.iter().filter(|_| self.observer.is_none()).for_each(log);
            self.store
                .add_events(events.drain(..), saves.drain(..).map(|save| (save.key, save.json)));
        }
    }

    fn tick(&mut self) {
        let now = clock::now();
        // The readings that are waiting may be from before a step of the clock.
        self.dispatch();
        self.effects.events.extend(self.clock_watch.tick(now).map(|step| Timed::new(now, step)));
        if let Some(saved) = self.store.take_late_state() {
            self.dispatch();
            let renumbering = self.engine.merge_saved(Saved(saved), now, &mut self.effects);
            self.store.clone().resume(renumbering, || self.dispatch());
        }
        self.engine.tick(now, &mut self.effects);
        self.ticks = self.ticks.wrapping_add(1);
        if self.ticks.is_multiple_of(TICKS_PER_DEVICE_WATCH) {
            for output in self.outputs.iter() {
                output.watch_devices(&|| self.buses.health(), now.mono);
            }
        }
        if self.overload.is_due(now.mono) {
            let (ran, waited) = overload::thread_times();
            let counts = self.buses.poll_counts();
            self.overload.update(LoadTotals {
                time: now.mono,
                ran,
                waited,
                polls: counts.made,
                skipped: counts.skipped,
            });
        }
        self.report_conditions(now);
        if now.mono >= self.health_due {
            self.publish_health(now);
        }
        self.systemd.engine_is_alive(now.mono);
    }

    /// Tells the engine the state of each of the gateway's own alarms.
    fn report_conditions(&mut self, now: Stamp) {
        let clock = match now.wall.is_unset() {
            true => Condition::Present(format!(
                "the clock says {}; set it, or check time synchronization",
                now.wall
            )),
            false => Condition::Absent,
        };
        let mut all = Vec::from(self.store.conditions());
        all.extend(self.outputs.iter().flat_map(|output| output.conditions()));
        all.extend(self.web.as_ref().map(|web| (GatewayFault::WebFault, web.condition())));
        all.push((GatewayFault::ConfigUnexplained, self.config_audit.condition()));
        all.push((GatewayFault::ClockUnset, clock));
        all.push((GatewayFault::Overloaded, self.overload.condition.clone()));
        for &fault in GatewayFault::ALL {
            // An output that is not configured reports nothing, and so has no alarm.
            let reports = all.iter().filter(|(reported, _)| *reported == fault);
            let worst = reports.map(|(_, condition)| condition).max_by_key(|it| match it {
                Condition::Absent => 0,
                Condition::Unknown => 1,
                Condition::Present(_) => 2,
            });
            self.engine.report(fault, worst.unwrap_or(&Condition::Absent), now, &mut self.effects);
        }
    }

    fn publish_health(&mut self, now: Stamp) {
        self.health_due = now.mono + HEALTH_EVERY;
        let health = self.health(now);
        for output in self.outputs.iter() {
            output.health_changed(&Timed::new(now, &health), self.store.heads());
        }
    }

    fn health(&self, now: Stamp) -> Health {
        let mut devices = self.buses.health();
        devices
            .iter_mut()
            .for_each(|device| device.probe = self.engine.probe(&device.name).cloned());
        let mut health = Health {
            version: VERSION.into(),
            uptime_s: now.mono.as_secs(),
            config_hash: self.config.engine.config_hash.clone(),
            readings: self.readings,
            devices,
            outputs: Vec::new(),
            services: Vec::new(),
            store: StoreHealth {
                days_held: self.store.days_held(self.config.readings_a_second()),
                ..self.store.health()
            },
        };
        self.outputs.iter().for_each(|output| output.add_health(&mut health));
        health
    }

    /// Nobody is waiting for the answer if the asker has gone.
    fn answer(&mut self, request: EngineRequest) {
        let now = clock::now();
        match request {
            EngineRequest::Snapshot(reply) => drop(reply.send(Snapshot {
                time: now.wall,
                gateway: self.config.gateway.clone(),
                zone: self.config.zone.clone(),
                channels: self.engine.channels(now),
                chambers: self.engine.chambers(now),
                alarms: self.engine.alarms().collect(),
                live_alarms: self.engine.live_alarms(now).collect(),
                health: self.health(now),
            })),
            EngineRequest::Inspect(look) => {
                look(&EngineView { engine: &self.engine, ticks: self.ticks, now })
            }
            EngineRequest::AlarmCommand { command, via, outcome } => {
                drop(outcome.send(self.engine.command(&command, &via, now, &mut self.effects)))
            }
            EngineRequest::Probe { command, via, outcome } => drop(
                outcome.send(self.engine.probe_command(&command, &via, now, &mut self.effects)),
            ),
            EngineRequest::Note { command, via, ended_in, outcome } => drop(
                outcome.send(self.engine.note(&command, &via, ended_in, now, &mut self.effects)),
            ),
        }
    }

    fn reload(
        &mut self,
        request: ReloadRequest,
        loaded: Result<Config, ReloadOutcome>,
        messages: &mut mpsc::Receiver<BusMessage>,
    ) {
        let ReloadRequest { by, reply, .. } = request;
        let accepted = loaded.and_then(|config| {
            let checks = reload::check_step(&self.config, &config)
                .and_then(|()| self.config_audit.check_reason(&config, by.as_ref()));
            checks.map(|()| config).map_err(ReloadOutcome::Refused)
        });
        let outcome = match accepted {
            Ok(config) => {
                self.take_config(config, by.clone(), messages);
                ReloadOutcome::Taken { config_hash: self.config.engine.config_hash.clone() }
            }
            Err(refusal) => refusal,
        };
        if let ReloadOutcome::Invalid(reason) | ReloadOutcome::Refused(reason) = &outcome {
            let refused = EventKind::ConfigRefused { reason: reason.clone(), by };
            self.effects.events.push(Timed::new(clock::now(), refused));
            self.systemd.ready("the last reload was refused; the old config runs on");
        }
        drop(reply.map(|reply| reply.send(outcome)));
    }

    fn take_config(
        &mut self,
        config: Config,
        by: Option<Operation>,
        messages: &mut mpsc::Receiver<BusMessage>,
    ) {
        let now = clock::now();
        // Samples list their points in the old config's order, so the old engine must have them.
        self.buses.keep_only(&config.buses);
        self.take_messages(std::iter::from_fn(|| messages.try_recv().ok()));
        self.config_audit.record_reload(&config, by, now, &mut self.effects);
        self.dispatch();
        self.engine.reconfigure(&config.engine, now, &mut self.effects);
        self.store.reconfigure(config.limits, config.subscriptions());
        let old = std::mem::replace(&mut self.config, config);
        self.start_parts(old.web != self.config.web);
    }

    /// The three waits add up to less than the promised 5 s.
    async fn stop(mut self, reason: &str) {
        self.systemd.stopping();
        self.engine.stop(&mut self.effects);
        self.effects
            .events
            .push(Timed::new(clock::now(), EventKind::Stop { reason: reason.into() }));
        self.dispatch();
        let _ = timeout(Duration::from_millis(1000), self.store.flush()).await;
        self.publish_health(clock::now());
        self.outputs.close(Duration::from_millis(2000)).await;
        let _ = timeout(Duration::from_millis(1300), self.store.close()).await;
        if let queued @ 1.. = self.store.health().queued {
            tracing::error!("{queued} readings could not be stored before stopping");
        }
        control_socket::remove(&self.config.data_dir);
    }
}

fn log(event: &Event) {
    let line = event.body.summary();
    match &event.body {
        EventKind::Alarm { status, .. } if status.suppressed => tracing::info!("{line}"),
        EventKind::Alarm { change: Change::Raised, status, .. }
            if status.severity == Severity::Critical =>
        {
            tracing::error!("{line}")
        }
        EventKind::Alarm { change: Change::Raised, status, .. }
            if status.severity == Severity::Warning =>
        {
            tracing::warn!("{line}")
        }
        EventKind::ConfigRefused { .. } => line.lines().for_each(|line| tracing::error!("{line}")),
        EventKind::ClockStep { .. } | EventKind::ProbeSwap { .. } => tracing::warn!("{line}"),
        _ => tracing::info!("{line}"),
    }
}
