//! Polls the config's devices once without a daemon, for `read` and `check --connect`.
//!
//! `poll` keeps the raw registers and lines beside the decoded values. `derive` passes the samples
//! through a new engine, to get the readings that the daemon would make of them.

use std::time::Duration;

use crate::acquire::{Bus, ByteOrder, Failure, FinishedPoll, Point, better_order};
use crate::config::Config;
use crate::engine::{Effects, Engine, ProbeFault, Quantity, Saved};
use crate::model::{Field, FieldSet, Keyword, Name, ProbeAnswers, ProbeInfo, Reading, Sample};
use crate::store::{self, Reader};

pub struct RawPoint {
    pub point: Point,
    pub words: Option<Vec<u16>>,
}

/// One poll of one device.
pub struct DevicePoll {
    /// The device's address and its port or host, as text.
    pub connection: String,
    pub sample: Sample,
    /// What the probe has said about itself, if it can be asked.
    pub answers: Option<ProbeAnswers>,
    pub failure: Option<Failure>,
    pub points: Vec<RawPoint>,
    /// What a text instrument said.
    pub lines: Vec<String>,
}

impl DevicePoll {
    pub fn probe(&self) -> Option<&ProbeInfo> {
        self.answers.as_ref().map(|answers| &answers.info).filter(|info| !info.is_empty())
    }

    pub fn better_order(&self) -> Option<ByteOrder> {
        better_order(self.points.iter().filter_map(|raw| Some((&raw.point, raw.words.as_deref()?))))
    }
}

/// Polls the devices that `wanted` picks, with all their points; those that channels use come first.
pub async fn poll(config: &Config, wanted: impl Fn(&Name) -> bool) -> Vec<DevicePoll> {
    let mut all = Vec::new();
    for mut settings in config.buses.iter().cloned() {
        settings.devices.retain(|device| wanted(&device.name));
        for device in &mut settings.devices {
            device.points.extend_from_slice(&config.spare_points[&device.name]);
        }
        let mut bus = Bus::new(&settings);
        for (index, device) in settings.devices.iter().enumerate() {
            let FinishedPoll { sample, failure } = bus.poll_now(index).await;
            let words = |point| {
                bus.driver().raw_words(index, point).filter(|_| failure.is_none()).map(Vec::from)
            };
            let points = device
                .points
                .iter()
                .enumerate()
                .map(|(position, point)| RawPoint { point: point.clone(), words: words(position) })
                .collect();
            let lines =
                if failure.is_none() { bus.driver().raw_lines().to_vec() } else { Vec::new() };
            let answers = if failure.is_none() { bus.identify(index).await } else { None };
            let driver = bus.driver();
            let address = driver.address(index).map(|it| format!("{it} on ")).unwrap_or_default();
            all.push(DevicePoll {
                connection: format!("{address}{}", driver.endpoint()),
                sample,
                answers,
                failure,
                points,
                lines,
            });
        }
    }
    all
}

pub struct DerivedReadings {
    pub readings: Vec<Reading>,
    /// Warnings of settings that the polled values suggest are wrong, such as the byte order.
    pub warnings: Vec<String>,
}

/// What the daemon would make of these polls, for each channel whose devices were all polled.
pub fn derive(config: &Config, polled: &[DevicePoll]) -> DerivedReadings {
    let now = crate::clock::now();
    let mut effects = Effects::default();
    let mut settings = config.engine.clone();
    settings.channels.retain(|channel| {
        channel
            .devices()
            .iter()
            .all(|device| polled.iter().any(|poll| poll.sample.device == *device))
    });
    // The engine needs every channel of a chamber.
    let is_polled = |name: &Name| settings.channels.iter().any(|channel| channel.name == *name);
    settings.chambers.retain(|it| it.cycles.places.iter().all(|place| is_polled(&place.name)));
    // A single poll must find what the daemon would raise after a delay.
    for rule in settings.channels.iter_mut().flat_map(|channel| &mut channel.rules) {
        if matches!(rule.quantity, Quantity::Probe(_)) {
            rule.on_delay = Duration::ZERO;
        }
    }
    // The store has the declared probes and the certificates. Before the first run there is none.
    let history =
        Reader::open(&config.data_dir.join(store::FILE_NAME)).and_then(|it| it.probe_history());
    let saved = Saved(history.unwrap_or_default().rows().into_iter().collect());
    let mut engine = Engine::new(&settings, saved, String::new(), now, &mut effects);
    for poll in polled {
        if let Some(answers) = &poll.answers {
            engine.take_answers(answers, now, &mut effects);
        }
        let sample = Sample { at: now, is_unidentified: false, ..poll.sample.clone() };
        engine.sample(&sample, &mut effects);
    }
    let single = FieldSet::ALL.without(FieldSet::of(&[Field::Dose])).without(FieldSet::MEANS);
    let latest = engine.channels(now).into_iter().filter_map(|channel| channel.reading);
    let readings =
        latest.map(|reading| Reading { values: reading.values.only(single), ..(*reading).clone() });
    let mismatches = engine.alarms().map(|alarm| alarm.body).filter(|alarm| {
        alarm.active
            && (&*alarm.rule == "probe_pressure" || ProbeFault::from_name(&alarm.rule).is_some())
    });
    let warnings = polled.iter().filter_map(|poll| {
        let order = poll.better_order()?;
        Some(format!(
            "device {}: its floats look swapped; set order = \"{order}\"",
            poll.sample.device
        ))
    });
    let mismatches =
        mismatches.map(|alarm| format!("channel {}: {}", alarm.channel, alarm.detail()));
    DerivedReadings { readings: readings.collect(), warnings: warnings.chain(mismatches).collect() }
}
