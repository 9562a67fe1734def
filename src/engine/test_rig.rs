//! A test rig for the engine. A test sends it samples, moves its time on by hand, and can restart
//! or reload it.

use std::collections::BTreeMap;
use std::time::Duration;

use super::*;
use crate::config::{self, Secrets};
use crate::model::{Action, Caveat, Fault, FaultKind, Field, Value, WallTime};

/// One channel, `c`, fed by a probe once a second, and a PLC if the test binds it.
pub struct Rig {
    config: config::Config,
    pub engine: Engine,
    pub now: Stamp,
    pub saved: BTreeMap<String, String>,
    pub events: Vec<Event>,
    pub reading: Option<Arc<Reading>>,
    /// What the devices say of every value that they send.
    pub caveat: Option<Caveat>,
    /// How long after it was due each poll comes.
    pub lateness: Duration,
    /// The devices have been away, and have not been asked about their probes since.
    pub is_unidentified: bool,
    /// For the next restart.
    pub boot_id: String,
}

/// `more` continues the channel's table.
fn config(more: &str) -> config::Config {
    let probe = |name| {
        format!(
            "[device.{name}]
             bus = 'b'
             point.temperature = {{ address = 0, unit = 'C' }}
             point.rh = {{ address = 1 }}
             point.h2o2 = {{ address = 2, unit = 'ppm' }}\n"
        )
    };
    let probes = ["probe", "second", "third"].map(probe).concat();
    let text = format!(
        "bus.b = {{ protocol = 'modbus-tcp', host = 'h' }}
         {probes}
         [device.plc]
         bus = 'b'
         point.window = {{ address = 0, unit = 'C' }}
         point.phase = {{ address = 1 }}
         point.rs = {{ address = 2 }}
         point.recipe = {{ address = 3 }}
         point.vacuum = {{ address = 4, unit = 'Torr' }}
         point.mass = {{ address = 5, unit = 'mg/L' }}
         [channel.c]
         device = 'probe'
         {more}"
    );
    config::parse("rig".as_ref(), text.as_bytes(), Secrets::Skip).unwrap()
}

impl Rig {
    pub fn new(more: &str) -> Self {
        let (config, now) =
            (config(more), Stamp { wall: WallTime(1_800_000_000_000), ..Stamp::default() });
        let mut effects = Effects::default();
        let engine =
            Engine::new(&config.engine, Saved::default(), String::new(), now, &mut effects);
        let mut rig = Self {
            config,
            engine,
            now,
            saved: BTreeMap::new(),
            events: Vec::new(),
            reading: None,
            caveat: None,
            lateness: Duration::ZERO,
            is_unidentified: false,
            boot_id: String::new(),
        };
        rig.step(|_, _, own| *own = effects);
        rig
    }

    pub fn step<T>(&mut self, step: impl FnOnce(&mut Engine, Stamp, &mut Effects) -> T) -> T {
        let mut effects = Effects::default();
        let result = step(&mut self.engine, self.now, &mut effects);
        for Save { key, json } in effects.saves {
            self.saved.remove(&key);
            self.saved.extend(json.map(|json| (key, json)));
        }
        self.events.extend(effects.events);
        self.reading = effects.readings.pop().or(self.reading.take());
        result
    }

    pub fn wait(&mut self, seconds: u64) {
        for _ in 0..seconds {
            self.now.mono += Duration::from_secs(1);
            self.now.wall.0 += 1000;
            self.step(Engine::tick);
        }
    }

    /// NaN is a fault, and infinity a value held for a purge. Points not named are faults.
    pub fn send(&mut self, device: &str, values: &[(&str, f64)]) {
        let settings =
            self.config.buses[0].devices.iter().find(|settings| &*settings.name == device).unwrap();
        let value = |point: &crate::acquire::Point| match values
            .iter()
            .find(|value| value.0 == &*point.name)
            .map_or(f64::NAN, |value| value.1)
        {
            number if number.is_finite() => {
                Ok(Value { number, unit: point.unit, caveat: self.caveat })
            }
            number => Err(Fault::of(
                if number.is_nan() { FaultKind::Missing } else { FaultKind::Held },
                "gone",
            )),
        };
        let sample = Sample {
            is_unidentified: self.is_unidentified,
            device: device.into(),
            at: Stamp {
                wall: self.now.wall.plus(self.lateness),
                mono: self.now.mono + self.lateness,
                ..self.now
            },
            due: self.now.mono,
            points: settings.points.iter().map(value).collect(),
        };
        self.step(|engine, _, effects| engine.sample(&sample, effects));
    }

    /// The probe at a device has been asked everything, and has told `info`.
    pub fn answer(&mut self, device: &str, info: ProbeInfo) {
        self.is_unidentified = false;
        let answers = ProbeAnswers {
            device: device.into(),
            info,
            is_all_asked: true,
            has_told_settings: true,
        };
        self.step(|engine, now, effects| engine.take_answers(&answers, now, effects));
    }

    /// A second passes, and the probe is polled.
    pub fn poll(&mut self, celsius: f64, rh: f64, ppm: f64) {
        self.wait(1);
        self.send("probe", &[("temperature", celsius), ("rh", rh), ("h2o2", ppm)]);
    }

    /// Without peroxide, RS is this.
    pub fn humid(&mut self, rh: f64) {
        self.poll(20.0, rh, 0.0);
    }

    /// A crash, `seconds` of downtime, and a start from what was saved.
    pub fn restart(&mut self, seconds: i64) {
        self.now = Stamp { wall: WallTime(self.now.wall.0 + seconds * 1000), ..Stamp::default() };
        let (settings, saved) = (self.config.engine.clone(), Saved(self.saved.clone()));
        let boot_id = self.boot_id.clone();
        self.step(|engine, now, effects| {
            *engine = Engine::new(&settings, saved, boot_id, now, effects)
        });
    }

    pub fn restart_with(&mut self, more: &str, seconds: i64) {
        self.config = config(more);
        self.restart(seconds);
    }

    pub fn reload(&mut self, more: &str) {
        self.config = config(more);
        let settings = self.config.engine.clone();
        self.step(|engine, now, effects| engine.reconfigure(&settings, now, effects));
    }

    pub fn act(&mut self, action: Action, rule: &str) -> Result<usize, String> {
        self.act_on("c", action, rule)
    }

    pub fn act_on(&mut self, channel: &str, action: Action, rule: &str) -> Result<usize, String> {
        let text = |text: &str| Some(text.to_owned());
        let command = AlarmCommand {
            action,
            channel: text(channel),
            rule: text(rule),
            operator: text("tester"),
            comment: None,
            duration: text("5s"),
        };
        self.step(|engine, now, effects| engine.command(&command, "test", now, effects))
    }

    pub fn alarm(&self, rule: &str) -> AlarmStatus {
        self.engine.alarms().find(|alarm| &*alarm.body.rule == rule).unwrap().body
    }

    pub fn value(&self, field: Field) -> Option<f64> {
        self.reading.as_ref()?.values.get(field).map(f64::from)
    }

    pub fn cycles(&self) -> Vec<Cycle> {
        let ended = |event: &Event| match &event.body {
            EventKind::CycleEnd(cycle) => Some((**cycle).clone()),
            _ => None,
        };
        self.events.iter().filter_map(ended).collect()
    }

    /// The only one that has ended.
    #[track_caller]
    pub fn finished(&self) -> Cycle {
        let mut cycles = self.cycles();
        assert_eq!(cycles.len(), 1, "{cycles:?}");
        cycles.remove(0)
    }

    pub fn changes(&self, rule: &str) -> Vec<String> {
        let change = |event: &Event| match &event.body {
            EventKind::Alarm { change, status, .. } if &*status.rule == rule => {
                Some(change.to_string())
            }
            _ => None,
        };
        self.events.iter().filter_map(change).collect()
    }
}

/// Seeded normal noise, by Box and Muller.
pub fn noise(seed: u64) -> impl FnMut(f64) -> f64 {
    let mut random = fastrand::Rng::with_seed(seed);
    move |sigma| {
        sigma
            * (-2.0 * (1.0 - random.f64()).ln()).sqrt()
            * (std::f64::consts::TAU * random.f64()).cos()
    }
}

#[track_caller]
pub fn assert_near(got: Option<f64>, expected: f64, tolerance: f64) {
    assert!(
        got.is_some_and(|got| (got - expected).abs() <= tolerance),
        "got {got:?}, expected {expected} ± {tolerance}"
    );
}
