//! One channel: gathers its inputs, makes its readings, and feeds its alarms and cycles.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use super::alarm::{Annunciator, Evidence, Limit, Quantity, Rule};
use super::cycle::{CycleTracker, Observation};
use super::derive::Forecast;
use super::settings::patience;
use super::{Binding, ChannelSettings, Context, Effects, Inputs, Role, Saved, Slot, Source};
use crate::core::unit::Measure;
use crate::model::{
    Caveat, ChannelStatus, Condition, Fault, Field, FieldSet, Name, PointValue, Quality, Reading,
    Sample, Stamp, Value, Values,
};

/// How long a probe may hold its values for a purge before that is a fault.
const LONGEST_HOLD: Duration = Duration::from_secs(600);
const LONGEST_WITHOUT_TICK: Duration = Duration::from_millis(150);
/// How long the first reading waits for the other devices' first polls.
const FIRST_WAIT: Duration = Duration::from_millis(500);
/// Fields taken at the coldest place, which a dead sensor can make look better than they are.
const AT_THE_COLDEST: FieldSet = FieldSet::of(&[
    Field::ColdestRs,
    Field::DewMargin,
    Field::Coldest,
    Field::TimeToSaturation,
    Field::RsUncertainty,
]);

/// The latest from one binding.
#[derive(Debug)]
struct Feed {
    slot: Option<Slot>,
    value: PointValue,
    heard: Duration,
    /// Why the last derivation would not take the value.
    refused: Option<String>,
    usable_at: Duration,
}

pub struct Channel {
    settings: ChannelSettings,
    devices: Vec<Name>,
    feeds: Vec<Feed>,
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
        let mut surfaces = 0..;
        let feed = |binding: &Binding| Feed {
            slot: match binding.role {
                Role::Input(input) => Some(Slot::Input(input)),
                Role::Surface => surfaces.next().map(Slot::Surface),
                Role::Extra | Role::CyclePhase => None,
            },
            value: match binding.source {
                Source::Constant(Measure { value, unit }) => {
                    Ok(Value { number: value, unit: Some(unit), caveat: None })
                }
                Source::Point(_) => Err(Fault::new("no value yet")),
            },
            heard: now.mono,
            refused: None,
            usable_at: now.mono,
        };
        Self {
            devices: settings.devices().into_iter().collect(),
            feeds: settings.bindings.iter().map(feed).collect(),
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
        for (binding, feed) in self.settings.bindings.iter().zip(&mut self.feeds) {
            let same = |other: &Binding| {
                other
                    .point()
                    .zip(binding.point())
                    .is_some_and(|(a, b)| (&a.device, &a.point) == (&b.device, &b.point))
            };
            if let Some(earlier) =
                old.settings.bindings.iter().position(same).map(|index| &old.feeds[index])
            {
                (feed.value, feed.heard, feed.usable_at) =
                    (earlier.value.clone(), earlier.heard, earlier.usable_at);
            }
        }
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
        for (binding, feed) in self.settings.bindings.iter().zip(&mut self.feeds) {
            if let Some(value) = binding
                .point()
                .filter(|point| point.device == sample.device)
                .and_then(|point| sample.points.get(point.index))
            {
                (feed.value, feed.heard) = (value.clone(), sample.at.mono);
            }
        }
        if is_main {
            self.waiting = Some(sample.at);
        }
        // Which device is polled first is chance, and must not make the first reading a bad one.
        if let Some(at) = self.waiting.take_if(|_| self.unheard.is_empty() || self.latest.is_some())
        {
            self.read(at, context, effects);
        }
        for feed in
            self.feeds.iter_mut().filter(|feed| feed.value.is_ok() && feed.refused.is_none())
        {
            feed.usable_at = feed.heard;
        }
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
        let condition = self.input_condition(now.mono);
        self.alarms.judge(now, effects, |rule| {
            (rule.quantity == Quantity::InputFault).then(|| (&condition).into())
        });
        self.alarms.tick(now, effects);
        if let Some(cycle) = &mut self.cycle {
            cycle.note_alarms(effects, first_new);
        }
    }

    fn read(&mut self, at: Stamp, context: &mut Context, effects: &mut Effects) {
        self.gather(at.mono);
        let mut derived = self.settings.derivation.derive(&self.inputs);
        for (slot, reason) in derived.refused.drain(..) {
            if let Some(feed) = self.feeds.iter_mut().find(|feed| feed.slot == Some(slot)) {
                feed.refused =
                    Some(format!("implausible: {reason}; `peroxd read` shows the raw values"));
            }
        }
        let (mut reading, whole, phase) = self.assess(at);
        let values = &mut derived.values;
        let course = derived.course.zip(values.get(Field::ColdestRs));
        if let Some(seconds) =
            course.and_then(|(course, rs)| self.forecast.observe(at.mono, course, rs))
        {
            values.set(Field::TimeToSaturation, seconds);
        }
        if let Some(cycle) = &mut self.cycle {
            let observation = Observation {
                at,
                values,
                whole,
                phase,
                devices: &self.devices,
                alarms: &self.alarms,
            };
            if let Some(dose) = cycle.observe(&observation, context, effects) {
                values.set(Field::Dose, dose);
            }
        }
        let first_new = effects.events.len();
        let calibration = self.calibration(at, context);
        let between_cycles = self.cycle.as_ref().and_then(CycleTracker::running).is_none();
        let floor =
            derived.least_rs.filter(|_| values.get(Field::ColdestRs).is_none()).map(|rs| rs as f32);
        let vitality = || {
            self.devices
                .iter()
                .filter_map(|device| context.probes.get(device)?.vitality_pct)
                .reduce(f32::min)
        };
        self.alarms.judge(at, effects, |rule| match rule.quantity {
            Quantity::Vitality => Some(rule.weigh(vitality(), None, true)),
            Quantity::CalibrationExpired => Some((&calibration).into()),
            Quantity::Field(Field::Dose) if between_cycles => Some((&Condition::Absent).into()),
            Quantity::Field(Field::ColdestRs)
                if floor.is_some() && matches!(rule.limit, Some(Limit::Above(_))) =>
            {
                Some(rule.weigh(floor, None, false))
            }
            _ => weigh(rule, values, &reading.extras, whole),
        });
        if let Some(cycle) = &mut self.cycle {
            cycle.note_alarms(effects, first_new);
        }
        reading.values = values.only(self.settings.published);
        let reading = Arc::new(reading);
        self.latest = Some((reading.clone(), at.mono));
        effects.readings.push(reading);
    }

    /// Hands the derivation each value that is usable now.
    fn gather(&mut self, now: Duration) {
        for (binding, feed) in self.settings.bindings.iter().zip(&mut self.feeds) {
            if feed.value.is_ok()
                && binding.point().is_some_and(|point| now >= feed.heard + 3 * point.interval)
            {
                feed.value = Err(Fault::new("stale: nothing new for three intervals"));
            }
            feed.refused = None;
            let Some(slot) = feed.slot else { continue };
            let measure = feed.value.as_ref().ok().and_then(|value| {
                feed.refused = value
                    .unit
                    .is_none()
                    .then(|| "the instrument names no unit; set `unit` on the point".into());
                Some(Measure { value: value.number, unit: value.unit? })
            });
            self.inputs.set(slot, measure);
        }
    }

    /// The reading without its values, whether every place was measured, and the PLC's phase.
    fn assess(&self, at: Stamp) -> (Reading, bool, Option<f64>) {
        let mut reading = Reading {
            time: at.wall,
            time_suspect: at.suspect,
            channel: self.settings.name.clone(),
            quality: Quality::Good,
            values: Values::default(),
            extras: Vec::new(),
            faults: Vec::new(),
        };
        let (mut whole, mut phase) = (true, None);
        for (binding, feed) in self.settings.bindings.iter().zip(&self.feeds) {
            let essential = matches!(binding.role, Role::Input(input) if self.settings.derivation.basis.rests_on(input));
            match feed.usable() {
                Ok(value) => {
                    match binding.role {
                        Role::Extra => reading.extras.push((binding.name.clone(), value.number)),
                        Role::CyclePhase => phase = Some(value.number),
                        Role::Input(_) | Role::Surface => {}
                    }
                    if let Some(caveat) = value.caveat {
                        reading.quality = reading.quality.max(Quality::Uncertain);
                        reading.faults.push((binding.name.clone(), caveat.reason().into()));
                    }
                }
                Err(reason) => {
                    whole &= !essential && binding.role != Role::Surface;
                    reading.quality = reading.quality.max(if essential {
                        Quality::Bad
                    } else {
                        Quality::Uncertain
                    });
                    reading.faults.push((binding.name.clone(), reason));
                }
            }
        }
        (reading, whole, phase)
    }

    fn input_condition(&self, now: Duration) -> Condition {
        let (mut overdue, mut all_usable) = (Vec::new(), true);
        for (binding, feed) in self.settings.bindings.iter().zip(&self.feeds) {
            let Some(point) = binding.point() else { continue };
            let held = feed.value.as_ref().is_err_and(|fault| fault.held);
            let allowed =
                patience(point.interval).max(if held { LONGEST_HOLD } else { Duration::ZERO });
            all_usable &= feed.value.is_ok() && feed.refused.is_none();
            if now >= feed.usable_at + allowed {
                overdue.push(format!(
                    "{}: {}",
                    binding.name,
                    feed.usable().err().unwrap_or("nothing new".into())
                ));
            }
        }
        match (overdue.is_empty(), all_usable) {
            (false, _) => Condition::Present(overdue.join("; ")),
            (true, true) => Condition::Absent,
            (true, false) => Condition::Unknown,
        }
    }

    fn calibration(&self, now: Stamp, context: &Context) -> Condition {
        let mut condition = Condition::Absent;
        for (binding, feed) in self.settings.bindings.iter().zip(&self.feeds) {
            let Some(point) = binding.point() else { continue };
            let flagged = feed
                .value
                .as_ref()
                .ok()
                .map(|value| value.caveat == Some(Caveat::CalibrationExpired));
            match (flagged, context.probes.is_overdue(&point.device, now)) {
                (Some(true), _) | (_, Some(true)) => {
                    return Condition::Present(format!("{} is due for calibration", point.device));
                }
                (Some(false), Some(false)) => {}
                _ => condition = Condition::Unknown,
            }
        }
        condition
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

impl Feed {
    fn usable(&self) -> Result<Value, Cow<'static, str>> {
        match (&self.value, &self.refused) {
            (Err(fault), _) => Err(fault.reason.clone()),
            (Ok(_), Some(reason)) => Err(reason.clone().into()),
            (Ok(value), None) => Ok(*value),
        }
    }
}

/// What a reading says about a rule on one of its values.
fn weigh(rule: &Rule, values: &Values, extras: &[(Name, f64)], whole: bool) -> Option<Evidence> {
    let (value, may_clear) = match &rule.quantity {
        Quantity::Field(field) => (values.bound(*field), whole || !AT_THE_COLDEST.contains(*field)),
        Quantity::Extra(name) => {
            (extras.iter().find(|extra| extra.0 == *name).map(|extra| extra.1 as f32), true)
        }
        Quantity::ProbeDrift => (
            values
                .get(Field::ProbeRs)
                .zip(values.get(Field::Rs))
                .map(|(own, ours)| (own - ours).abs()),
            true,
        ),
        _ => return None,
    };
    Some(rule.weigh(value, values.get(Field::RsUncertainty), may_clear))
}
