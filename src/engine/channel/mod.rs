//! One channel: gathers its inputs, makes its readings, and feeds its alarms and cycles.

mod evidence;
mod feeds;

use std::sync::Arc;
use std::time::Duration;

use self::evidence::Facts;
use self::feeds::{Assessment, Feeds};
use super::alarm::{Annunciator, Quantity, Rule};
use super::cycle::{CycleTracker, Observation};
use super::derive::{Derived, Forecast};
use super::settings::patience;
use super::{ChannelSettings, Context, Effects, Inputs, Saved};
use crate::model::{ChannelStatus, Field, Name, Reading, Sample, Stamp, Values};

const LONGEST_WITHOUT_TICK: Duration = Duration::from_millis(150);
/// How long the first reading waits for the other devices' first polls.
const FIRST_WAIT: Duration = Duration::from_millis(500);

pub struct Channel {
    settings: ChannelSettings,
    devices: Vec<Name>,
    feeds: Feeds,
    inputs: Inputs,
    forecast: Forecast,
    cycle: Option<CycleTracker>,
    pub alarms: Annunciator,
    latest: Option<(Arc<Reading>, Duration)>,
    /// The devices that have not been polled yet, and the first poll, while it waits for them.
    unheard: Vec<Name>,
    waiting: Option<Stamp>,
    ticked: Duration,
}

impl Channel {
    pub fn new(settings: ChannelSettings, saved: &mut Saved, now: Stamp) -> Self {
        Self {
            devices: settings.devices().into_iter().collect(),
            feeds: Feeds::new(&settings.bindings, now.mono),
            inputs: Inputs::default(),
            forecast: Forecast::new(settings.forecast_window, settings.interval),
            cycle: settings.cycle.clone().map(|cycle| CycleTracker::new(&settings, cycle, saved)),
            alarms: Annunciator::new(settings.name.clone(), &settings.rules, saved, now),
            latest: None,
            unheard: settings.devices().into_iter().collect(),
            waiting: None,
            ticked: Duration::ZERO,
            settings,
        }
    }

    /// Carries on from the channel that a reload has replaced, so that no reading is the worse for it.
    pub fn inherit(&mut self, mut old: Self) {
        self.feeds.inherit(&old.feeds);
        self.unheard.retain(|device| !old.devices.contains(device));
        if let Some((cycle, earlier)) = self.cycle.as_mut().zip(old.cycle.take()) {
            cycle.inherit(&earlier);
        }
        self.alarms.inherit(&old.alarms);
    }

    pub fn settings(&self) -> &ChannelSettings {
        &self.settings
    }

    pub fn save_cycle(&self, effects: &mut Effects) {
        self.cycle.iter().for_each(|cycle| cycle.save(effects));
    }

    pub fn save_into(&self, saved: &mut Saved) {
        self.alarms.save_into(saved);
        if let Some(save) = self.cycle.as_ref().and_then(CycleTracker::saved) {
            saved.apply(save);
        }
    }

    pub fn sample(&mut self, sample: &Sample, context: &mut Context, effects: &mut Effects) {
        let is_main = sample.device == self.settings.main_device;
        if let Some(first) = self.waiting.take_if(|_| is_main) {
            self.read(first, context, effects);
        }
        self.unheard.retain(|device| *device != sample.device);
        self.feeds.take(sample);
        if is_main {
            self.waiting = Some(sample.at);
        }
        // Which device is polled first is chance, and must not make the first reading a bad one.
        if let Some(at) = self.waiting.take_if(|_| self.unheard.is_empty() || self.latest.is_some())
        {
            self.read(at, context, effects);
        }
        self.feeds.note_usable();
        // Done now, the tick finds the channel in the processor's cache.
        self.tick(sample.at, context, effects);
    }

    pub fn needs_tick(&self, now: Stamp) -> bool {
        now.mono >= self.ticked + LONGEST_WITHOUT_TICK
    }

    pub fn tick(&mut self, now: Stamp, context: &mut Context, effects: &mut Effects) {
        self.ticked = now.mono;
        if let Some(first) = self.waiting.take_if(|first| now.mono >= first.mono + FIRST_WAIT) {
            self.read(first, context, effects);
        }
        let first_new = effects.events.len();
        let condition = self.feeds.input_condition(now.mono);
        self.alarms.judge(now, effects, |rule| {
            (rule.quantity == Quantity::InputFault).then(|| (&condition).into())
        });
        self.alarms.tick(now, effects);
        if let Some(cycle) = &mut self.cycle {
            cycle.note_alarms(effects, first_new);
        }
    }

    fn read(&mut self, at: Stamp, context: &mut Context, effects: &mut Effects) {
        let mut derived = self.derive(at.mono);
        let assessment = self.feeds.assess(self.settings.derivation.basis);
        self.foretell(&mut derived, at.mono);
        self.track_cycle(&mut derived.values, &assessment, at, context, effects);
        self.judge(&derived, &assessment, at, context, effects);
        let reading = Arc::new(Reading {
            time: at.wall,
            time_suspect: at.suspect,
            channel: self.settings.name.clone(),
            quality: assessment.quality,
            values: derived.values.only(self.settings.published),
            extras: assessment.extras,
            faults: assessment.faults,
        });
        self.latest = Some((reading.clone(), at.mono));
        effects.readings.push(reading);
    }

    fn derive(&mut self, now: Duration) -> Derived {
        self.feeds.gather(now, &mut self.inputs);
        let derived = self.settings.derivation.derive(&self.inputs);
        self.feeds.refuse(&derived.refused);
        derived
    }

    fn foretell(&mut self, derived: &mut Derived, now: Duration) {
        if let Some((course, rs)) = derived.course.zip(derived.values.get(Field::ColdestRs))
            && let Some(seconds) = self.forecast.observe(now, course, rs)
        {
            derived.values.set(Field::TimeToSaturation, seconds);
        }
    }

    fn track_cycle(
        &mut self,
        values: &mut Values,
        assessment: &Assessment,
        at: Stamp,
        context: &mut Context,
        effects: &mut Effects,
    ) {
        let Some(cycle) = &mut self.cycle else { return };
        let observation = Observation {
            at,
            values,
            whole: assessment.whole,
            phase: assessment.phase,
            devices: &self.devices,
            alarms: &self.alarms,
        };
        if let Some(dose) = cycle.observe(&observation, context, effects) {
            values.set(Field::Dose, dose);
        }
    }

    fn judge(
        &mut self,
        derived: &Derived,
        assessment: &Assessment,
        at: Stamp,
        context: &Context,
        effects: &mut Effects,
    ) {
        let vitalities =
            self.devices.iter().filter_map(|device| context.probes.get(device)?.vitality_pct);
        let facts = Facts {
            derived,
            assessment,
            vitality: vitalities.reduce(f32::min),
            calibration: self.feeds.calibration(at, &context.probes),
            between_cycles: self.cycle.as_ref().and_then(CycleTracker::running).is_none(),
        };
        let first_new = effects.events.len();
        self.alarms.judge(at, effects, |rule| facts.evidence_for(rule));
        if let Some(cycle) = &mut self.cycle {
            cycle.note_alarms(effects, first_new);
        }
    }

    pub fn status(&self, now: Stamp) -> ChannelStatus {
        let settings = &self.settings;
        let limit = |rule: &Rule| match rule.quantity {
            Quantity::Field(field) => Some((field, rule.limit?.value(), rule.severity)),
            _ => None,
        };
        ChannelStatus {
            name: settings.name.clone(),
            label: settings.label.clone(),
            has_peroxide: settings.derivation.basis.peroxide.is_some(),
            reading: self.latest.as_ref().map(|latest| latest.0.clone()),
            stale: self
                .latest
                .as_ref()
                .is_none_or(|latest| now.mono >= latest.1 + patience(settings.interval)),
            limits: settings.rules.iter().filter_map(limit).collect(),
            cycle: self.cycle.as_ref().and_then(CycleTracker::running).cloned(),
        }
    }
}
