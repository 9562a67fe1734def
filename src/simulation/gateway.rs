//! Runs the real buses and engine in a simulated world, and records all that they give.
//!
//! This takes the place of the daemon's loop. It has no store and no outputs. It also injects the
//! faults of the gateway itself: a reload, a crash with a restart, and a clock that steps or is
//! unset. And it plays the technician who enters certificates and declares probes.

use std::sync::Arc;

use tokio::sync::mpsc;
use tokio::time::sleep_until;

use super::Millis;
use super::faults::{CALM_FROM, EpisodeKind, FaultTarget};
use super::probes::{CORRECTED_GAIN, Identification};
use super::site::{ConfigVersion, PointRole};
use super::world::{World, elapsed, instant};
use crate::acquire::Buses;
use crate::clock;
use crate::config::{self, Config, Secrets};
use crate::engine::{Effects, Engine, Saved};
use crate::model::{
    AlarmStatus, BusMessage, Cycle, EventKind, ProbeCommand, Quality, Reading, Sample, Timed,
};

const TICK: Millis = 100;
/// A run without a chamber ends once the gateway has been healthy for this long after the faults,
/// or else at `MAX_RUN_TIME`.
const HEALTHY_FOR: Millis = 5000;
const MAX_RUN_TIME: Millis = CALM_FROM + 240_000;

/// A value or a fault that a bus delivered to the engine.
pub struct DeliveredValue {
    pub time: Millis,
    pub point: usize,
    pub value: Result<f64, String>,
}

/// A cycle as the engine reported it.
pub struct ReportedCycle {
    /// When its start was announced, and when it ended.
    pub from: Millis,
    pub until: Millis,
    /// The version of the config when the cycle started.
    pub config_version: usize,
    /// This is `None` until the cycle ends.
    pub cycle: Option<Cycle>,
}

/// All that the gateway gave in one run, for the checkers.
#[derive(Default)]
pub struct GatewayHistory {
    pub polled: Vec<DeliveredValue>,
    pub readings: Vec<(Millis, Arc<Reading>)>,
    pub alarms: Vec<(Millis, Timed<AlarmStatus>)>,
    /// These are checked only if the site is a chamber.
    pub cycles: Vec<ReportedCycle>,
    /// Since this time, every reading has been good and no alarm has been active.
    pub healthy_from: Option<Millis>,
    pub end: Millis,
}

struct Gateway<'a> {
    world: &'a World,
    config_version: ConfigVersion,
    config: Config,
    engine: Engine,
    buses: Buses,
    samples: mpsc::Receiver<BusMessage>,
    effects: Effects,
    saved: Saved,
    history: GatewayHistory,
}

pub fn load(world: &World, config_version: ConfigVersion) -> Config {
    config::parse("site".as_ref(), world.config(config_version).as_bytes(), Secrets::Skip).unwrap()
}

enum Action {
    Command(ProbeCommand),
    Reload,
    Remeasure,
    Restart { until: Millis },
    StepClock(i64),
}

/// Returns all that is done to the gateway, with the first action at the end.
fn planned_actions(world: &World) -> Vec<(Millis, Action)> {
    let mut actions = Vec::new();
    let operator = || "technician".to_owned();
    for own in world.probes.units.iter().filter(|it| it.identification == Identification::Declared)
    {
        for stay in &own.stays {
            let serial_number = || stay.probe.serial_number.clone();
            if let Some(day) = stay.probe.date.day {
                let certificate = ProbeCommand::Calibrate {
                    serial_number: serial_number(),
                    date: day.parse().unwrap(),
                    certificate: "C-1".into(),
                    due: None,
                    reads: Vec::new(),
                    operator: operator(),
                    comment: None,
                };
                actions.push((0, Action::Command(certificate)));
            }
            let device = format!("u{}", own.unit);
            let install = ProbeCommand::Install {
                device,
                serial_number: serial_number(),
                since: None,
                operator: operator(),
                comment: None,
            };
            actions.push((stay.times.start, Action::Command(install)));
        }
    }
    for fault in world
        .episodes
        .iter()
        .filter(|it| it.target == FaultTarget::Gateway || it.kind == EpisodeKind::QuickSwap)
    {
        world.count(fault.kind);
        let since_1970 = clock::simulated::START.0;
        let action = match fault.kind {
            EpisodeKind::Reload => Action::Reload,
            EpisodeKind::Remeasure => Action::Remeasure,
            EpisodeKind::Restart => Action::Restart { until: fault.until },
            EpisodeKind::ClockStep => {
                Action::StepClock(world.pick(&[-3_600_000, -1500, 1500, 86_400_000]))
            }
            EpisodeKind::UnsetClock => {
                actions.push((fault.until, Action::StepClock(since_1970)));
                Action::StepClock(-since_1970)
            }
            _ => continue,
        };
        actions.push((fault.from, action));
    }
    actions.sort_by_key(|&(time, _)| time);
    actions.reverse();
    actions
}

pub async fn run(world: &World) -> GatewayHistory {
    let mut actions = planned_actions(world);
    clock::simulated::start_world();
    let mut gateway = Gateway::start(
        world,
        ConfigVersion::default(),
        Saved::default(),
        GatewayHistory::default(),
    );
    let mut tick_at = 0;
    let end = |history: &GatewayHistory| match &world.chamber {
        Some(chamber) => chamber.end,
        None => {
            history.healthy_from.map_or(MAX_RUN_TIME, |from| MAX_RUN_TIME.min(from + HEALTHY_FOR))
        }
    };
    while tick_at < end(&gateway.history) {
        while let Some((_, action)) = actions.pop_if(|(time, _)| elapsed() >= *time) {
            gateway = gateway.act(action).await;
        }
        let wake = actions.last().map_or(tick_at, |&(time, _)| time.min(tick_at));
        tokio::select! {
            biased;
            Some(sample) = gateway.samples.recv() => gateway.take(&sample),
            () = sleep_until(instant(wake)) => {}
        }
        if elapsed() >= tick_at {
            tick_at = elapsed() + TICK;
            gateway.tick();
        }
    }
    gateway.buses.halt();
    GatewayHistory { end: elapsed(), ..gateway.history }
}

impl<'a> Gateway<'a> {
    fn start(
        world: &'a World,
        config_version: ConfigVersion,
        saved: Saved,
        history: GatewayHistory,
    ) -> Self {
        clock::simulated::start_process();
        let config = load(world, config_version);
        let mut effects = Effects::default();
        let engine = Engine::new(
            &config.engine,
            Saved(saved.0.clone()),
            String::new(),
            clock::now(),
            &mut effects,
        );
        let (sender, samples) = mpsc::channel(1024);
        let mut buses = Buses::new(sender);
        buses.start(&config.buses);
        Self { world, config_version, config, engine, buses, samples, effects, saved, history }
    }

    async fn act(mut self, action: Action) -> Self {
        match action {
            Action::Command(command) => {
                self.engine
                    .probe_command(&command, "test", clock::now(), &mut self.effects)
                    .unwrap();
                self.record();
            }
            Action::Reload => self.reload(),
            Action::Remeasure => {
                self.config_version.remeasurings += 1;
                self.reload();
            }
            Action::Restart { until } => return self.restart(until).await,
            Action::StepClock(millis) => clock::simulated::step(millis),
        }
        self
    }

    /// Simulates a crash, so nothing is saved on the way out.
    async fn restart(self, at: Millis) -> Self {
        self.buses.halt();
        sleep_until(instant(at)).await;
        Self::start(self.world, self.config_version, self.saved, self.history)
    }

    fn reload(&mut self) {
        self.config_version.reloads += 1;
        let config = load(self.world, self.config_version);
        self.buses.keep_only(&config.buses);
        while let Ok(sample) = self.samples.try_recv() {
            self.take(&sample);
        }
        self.engine.reconfigure(&config.engine, clock::now(), &mut self.effects);
        self.buses.start(&config.buses);
        self.config = config;
    }

    fn take(&mut self, message: &BusMessage) {
        if let BusMessage::Sample(sample) = message {
            self.note_delivered(sample);
        }
        self.engine.take(message, &mut self.effects);
        self.record();
    }

    fn note_delivered(&mut self, sample: &Sample) {
        let site = &self.world.site;
        let unit = sample.device[1..].parse().unwrap();
        let mut devices = self.config.buses.iter().flat_map(|bus| &bus.devices);
        let device = devices.find(|device| device.name == sample.device).unwrap();
        for (settings, value) in device.points.iter().zip(&sample.points) {
            let point = site
                .points_of(unit)
                .find(|&point| *site.points[point].name == *settings.name)
                .unwrap();
            // The bus corrects every value. The engine undoes that for another probe than the owner.
            let is_foreign = self
                .world
                .probes
                .of(unit)
                .is_some_and(|it| it.has_correction && !it.at(elapsed()).owns_correction);
            let gain = if is_foreign && site.points[point].role == PointRole::H2o2 {
                CORRECTED_GAIN
            } else {
                1.0
            };
            let value = value
                .as_ref()
                .map(|value| gain * value.number)
                .map_err(|fault| fault.reason.to_string());
            tracing::debug!("{}.{}: {value:?}", sample.device, settings.name);
            self.history.polled.push(DeliveredValue { time: elapsed(), point, value });
        }
    }

    fn tick(&mut self) {
        let now = clock::now();
        self.engine.tick(now, &mut self.effects);
        self.record();
        if elapsed() < CALM_FROM || self.world.chamber.is_some() {
            return;
        }
        let channels = self.engine.channels(now);
        let mut readings =
            channels.iter().map(|channel| channel.reading.as_ref().filter(|_| !channel.stale));
        let is_healthy = readings.all(|reading| reading.is_some_and(|reading| reading.quality == Quality::Good))
            // The forecast is left out, because values that change in steps have no trend.
            && self.engine.alarms().all(|alarm| !alarm.body.active || &*alarm.body.rule == "saturation_forecast");
        self.history.healthy_from =
            self.history.healthy_from.or(Some(elapsed())).filter(|_| is_healthy);
    }

    fn record(&mut self) {
        let Effects { readings, alarms, cycles, events, saves } = &mut self.effects;
        cycles.clear();
        for event in events.drain(..) {
            tracing::info!("{}", event.body.summary());
            let now = elapsed();
            let config_version = self.config_version.reloads;
            match (event.body, self.history.cycles.last_mut()) {
                (EventKind::CycleStart { .. }, _) => self.history.cycles.push(ReportedCycle {
                    from: now,
                    until: now,
                    config_version,
                    cycle: None,
                }),
                (EventKind::CycleEnd(cycle), Some(last)) => {
                    // A cycle that is ended by the next rise has its end at the reading before that
                    // rise.
                    let early = event.time.since(cycle.end.unwrap()).as_millis() as Millis;
                    last.until = now - early.min(self.world.site.slowest());
                    last.cycle = Some(*cycle);
                }
                _ => {}
            }
        }
        self.history.readings.extend(readings.drain(..).map(|reading| (elapsed(), reading)));
        self.history.alarms.extend(alarms.drain(..).map(|alarm| (elapsed(), alarm)));
        saves.drain(..).for_each(|save| self.saved.apply(save));
    }
}
