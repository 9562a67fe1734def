//! One channel: it gathers its inputs, makes its readings, and passes them to its alarms and its
//! chamber.
//!
//! A channel's inputs may come from several devices. Each poll of the main device makes a reading.
//! A poll of another device is judged too, but it makes a reading only if an alarm changes.
//!
//! - `input_state.rs` keeps one input's latest value, and decides if it is stale, stuck or
//!   implausible.
//! - `probe_checks.rs` puts an input in doubt if its probe does not pass the site's checks.
//! - `inputs.rs` derives the fields from all inputs, and decides the quality and `input_fault`.
//! - `worst_case.rs` finds the worst value that a field may have when doubtful data are included.
//! - `alarm_input.rs` gives each alarm rule its value.
//! - `cycle_input.rs` gives the chamber's cycle its values.
//! - `means.rs` keeps the 15-minute and 8-hour means of H₂O₂.

mod alarm_input;
mod cycle_input;
pub mod input_state;
mod inputs;
pub mod means;
mod probe_checks;
#[cfg(test)]
mod tests;
mod worst_case;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use self::alarm_input::AlarmInput;
use self::cycle_input::CycleInput;
use self::input_state::InputState;
use self::inputs::{Assessment, ChannelInputs, ChannelValues};
use self::means::Means;
use self::probe_checks::ProbeConditions;
use self::worst_case::exposure;
use super::alarm::{Annunciator, Quantity, Rule};
use super::cycle::{Observation, Poll, Tracker};
use super::derive::Forecast;
use super::{ChannelSettings, Effects, EngineContext, Saved};
use crate::model::{
    ChannelStatus, Condition, Event, EventKind, Field, Keyword, MIN_SPACING, Name, Quality,
    Reading, Sample, Stamp, Values, stale_timeout,
};

/// How long the first reading waits for the other devices' first polls.
const FIRST_READING_WAIT: Duration = Duration::from_millis(500);

/// The tracker of a channel's chamber, and the channel's index among that chamber's places.
pub struct ChamberLink<'a> {
    pub tracker: &'a mut Tracker,
    pub place: usize,
}

/// Everything outside a channel that one sample or tick of it may use and change.
pub struct StepContext<'a> {
    pub chamber: Option<ChamberLink<'a>>,
    pub context: &'a mut EngineContext,
    pub effects: &'a mut Effects,
}

/// The last reading that a channel has published.
struct LatestReading {
    reading: Arc<Reading>,
    /// Its monotonic time.
    at: Duration,
}

/// A poll of the main device that has not been made into a reading yet.
struct PendingPoll {
    at: Stamp,
    due: Duration,
}

pub struct Channel {
    settings: ChannelSettings,
    devices: Vec<Name>,
    inputs: ChannelInputs,
    forecast: Forecast,
    means: Option<Means>,
    /// The polls that have not been passed to the chamber yet.
    polls: Vec<Poll>,
    pub alarms: Annunciator,
    latest: Option<LatestReading>,
    /// The devices that have not been polled yet.
    unpolled: Vec<Name>,
    /// The main device's first poll, while it waits for the devices in `unpolled`.
    pending: Option<PendingPoll>,
    has_read: bool,
    /// The devices whose last poll came before their probe had been asked about itself.
    unidentified: Vec<Name>,
    probe_conditions: ProbeConditions,
    /// When each device's last poll was due.
    last_due: BTreeMap<Name, Duration>,
    /// The latest monotonic time seen. A sample that a bus has held back has an earlier stamp.
    latest_time: Duration,
}

impl Channel {
    pub fn new(settings: ChannelSettings, saved: &mut Saved, now: Stamp) -> Self {
        Self {
            devices: settings.devices().into_iter().collect(),
            inputs: ChannelInputs::new(&settings.bindings, settings.derivation.basis, now.mono),
            forecast: Forecast::new(settings.forecast_window, settings.interval),
            means: Means::new(&settings.name, settings.derivation.wanted, saved, now),
            polls: Vec::new(),
            alarms: Annunciator::new(settings.name.clone(), &settings.rules, saved, now),
            latest: None,
            unpolled: settings.devices().into_iter().collect(),
            pending: None,
            has_read: false,
            unidentified: Vec::new(),
            probe_conditions: ProbeConditions::default(),
            last_due: BTreeMap::new(),
            latest_time: now.mono,
            settings,
        }
    }

    /// Takes over the state of the channel that a reload has replaced, so that the reload costs no
    /// reading.
    pub fn inherit(&mut self, mut old: Self) {
        self.inputs.inherit(&old.inputs);
        let is_new = |input: &&InputState| !old.inputs.iter().any(|it| it.is_measured_like(input));
        let new_points = || self.inputs.iter().filter(is_new).filter_map(|it| it.binding.point());
        self.unpolled.retain(|device| new_points().any(|point| point.device == *device));
        if let Some((means, earlier)) = self.means.as_mut().zip(old.means.take()) {
            means.inherit(earlier);
        }
        self.alarms.inherit(&old.alarms);
    }

    /// Keeps an active `input_fault` from clearing at once after a start or a reload. The buses
    /// have forgotten the fault, and need time to find it again.
    pub fn delay_clearing_input_fault(&mut self, now: Stamp) {
        if self.alarms.is_active(&Quantity::InputFault) {
            self.inputs.delay_clearing(now.mono);
        }
    }

    pub fn settings(&self) -> &ChannelSettings {
        &self.settings
    }

    pub fn save(&self, effects: &mut Effects) {
        if let Some(means) = &self.means {
            means.save(effects);
        }
    }

    pub fn devices(&self) -> &[Name] {
        &self.devices
    }

    /// Every sample is judged as it comes. The main device's makes a reading; another's makes one
    /// only if it changes an alarm, so that the record shows why.
    pub fn sample(&mut self, sample: &Sample, step: &mut StepContext<'_>) {
        let is_main = sample.device == self.settings.main_device;
        if let Some(PendingPoll { at, due }) = self.pending.take_if(|_| is_main) {
            self.make_reading(at, due, step);
        }
        self.latest_time = self.latest_time.max(sample.at.mono);
        self.unpolled.retain(|device| *device != sample.device);
        self.unidentified.retain(|device| *device != sample.device);
        if step.context.probes.state(&sample.device).is_some_and(|probe| !probe.is_asked) {
            self.unidentified.push(sample.device.clone());
        }
        self.last_due.insert(sample.device.clone(), sample.due);
        self.inputs.update(sample, self.latest_time);
        if is_main {
            self.pending = Some(PendingPoll { at: sample.at, due: sample.due });
        } else {
            self.polls.push(Poll { device: sample.device.clone(), due: sample.due, doubt: None });
        }
        // Which device is polled first is chance, and must not make the first reading a bad one.
        match self.pending.take_if(|_| self.unpolled.is_empty() || self.has_read) {
            Some(PendingPoll { at, due }) => self.make_reading(at, due, step),
            None => self.judge_between_readings(sample.at, sample.due, false, step),
        }
        // A sample may raise or clear `input_fault`, which must not wait for the next tick.
        self.tick(sample.at, step);
    }

    /// Judges a device's last poll again, because more is known of its probe now.
    ///
    /// The first poll after an outage comes before the probe has said who it is. If its answer ends
    /// the doubt, that poll counts after all, and so the outage costs a cycle no more than it lasted.
    pub fn recheck(&mut self, device: &Name, now: Stamp, step: &mut StepContext<'_>) {
        let Some(&due) = self.last_due.get(device).filter(|_| self.has_read) else { return };
        self.latest_time = self.latest_time.max(now.mono);
        let caveats = |inputs: &ChannelInputs| {
            inputs.iter().map(InputState::probe_caveat).collect::<Vec<_>>()
        };
        let before = caveats(&self.inputs);
        let computed = self.evaluate(now, step);
        if caveats(&self.inputs) == before {
            self.judge_alarms(&computed, now, step, |rule| {
                matches!(rule.quantity, Quantity::Probe(_) | Quantity::Vitality)
            });
        } else if *device == self.settings.main_device {
            self.make_reading(now, due, step);
        } else {
            self.polls.push(Poll { device: device.clone(), due, doubt: None });
            self.judge_between_readings(now, due, true, step);
        }
    }

    /// Checks the probes, and derives the fields. After this, each input's trust is settled.
    fn evaluate(&mut self, at: Stamp, step: &mut StepContext<'_>) -> ChannelValues {
        let ChannelSettings { rules, derivation, .. } = &self.settings;
        self.probe_conditions =
            probe_checks::apply(&mut self.inputs, rules, &step.context.probes, at);
        let mut computed = self.inputs.derive(derivation, self.latest_time);
        let conditions = &mut self.probe_conditions;
        probe_checks::apply_clipping(
            &self.inputs,
            &mut computed,
            rules,
            &step.context.probes,
            conditions,
        );
        if rules.iter().any(Rule::is_comparison) {
            self.judge_alarms(&computed, at, step, Rule::is_comparison);
            probe_checks::apply_comparisons(&mut self.inputs, &self.alarms);
        }
        computed
    }

    pub fn tick(&mut self, now: Stamp, step: &mut StepContext<'_>) {
        self.latest_time = self.latest_time.max(now.mono);
        let now = self.judged_at(now);
        if let Some(PendingPoll { at, due }) =
            self.pending.take_if(|it| now.mono >= it.at.mono + FIRST_READING_WAIT)
        {
            self.make_reading(at, due, step);
        }
        let condition = self.inputs.input_condition(now.mono);
        self.alarms.judge(now, step.effects, |rule| {
            (rule.quantity == Quantity::InputFault).then(|| (&condition).into())
        });
        self.alarms.tick(now, step.effects);
        if matches!(condition, Condition::Present(_)) {
            self.withdraw_good_reading(now, step.effects);
        }
    }

    /// Publishes a new reading if the last one is good and an input has failed since.
    fn withdraw_good_reading(&mut self, now: Stamp, effects: &mut Effects) {
        let Some(LatestReading { reading: latest, .. }) = &self.latest else { return };
        if latest.quality != Quality::Good || self.is_stale(now) {
            return;
        }
        let dose = latest.values.get(Field::Dose);
        let clipping_ppm = latest.clipping_ppm();
        let mut computed = self.inputs.derive(&self.settings.derivation, self.latest_time);
        let mut values = computed.believed.values;
        computed.clipped_under = values.get(Field::H2o2Ppm).and(clipping_ppm);
        let assessment = self.inputs.assess(&computed);
        if assessment.quality != Quality::Good {
            if let Some(dose) = dose {
                values.set(Field::Dose, dose.into());
            }
            if let Some(means) = &self.means {
                means.fill_in(&mut values);
            }
            self.publish(&values, assessment, self.after_latest(now), effects);
        }
    }

    pub fn is_stale(&self, now: Stamp) -> bool {
        let stale_timeout = stale_timeout(self.settings.interval);
        self.latest.as_ref().is_none_or(|latest| now.mono >= latest.at + stale_timeout)
    }

    fn make_reading(&mut self, at: Stamp, due: Duration, step: &mut StepContext<'_>) {
        let at = self.after_latest(at);
        let mut computed = self.evaluate(at, step);
        let assessment = self.inputs.assess(&computed);
        let derived = &mut computed.believed;
        if let Some((forecast_input, rs)) =
            derived.forecast_input.zip(derived.values.get(Field::ColdestRs))
            && let Some(seconds) = self.forecast.observe(at.mono, forecast_input, rs)
        {
            derived.values.set(Field::TimeToSaturation, seconds);
        }
        if let Some(means) = &mut self.means {
            means.observe(exposure(&self.inputs, &computed), at, self.settings.interval);
            means.fill_in(&mut computed.believed.values);
            means.save_if_due(at, step.effects);
        }
        self.polls.push(Poll { device: self.settings.main_device.clone(), due, doubt: None });
        self.update_cycle(&mut computed, at, due, step);
        self.judge_alarms(&computed, at, step, |rule| !rule.is_comparison());
        self.publish(&computed.believed.values, assessment, at, step.effects);
        self.has_read = true;
    }

    /// Judges the newest values between two readings. It makes a reading if an alarm changes, or if
    /// the trust in an input has changed.
    fn judge_between_readings(
        &mut self,
        at: Stamp,
        due: Duration,
        has_trust_changed: bool,
        step: &mut StepContext<'_>,
    ) {
        let at = self.after_latest(at);
        let events_before = step.effects.events.len();
        let mut computed = self.evaluate(at, step);
        let derived = &mut computed.believed;
        if let Some(seconds) = derived.forecast_input.and(self.forecast.remaining(at.mono)) {
            derived.values.set(Field::TimeToSaturation, seconds);
        }
        if let Some(means) = &self.means {
            means.fill_in(&mut derived.values);
        }
        self.update_cycle(&mut computed, at, due, step);
        self.judge_alarms(&computed, at, step, |rule| !rule.is_comparison());
        let is_alarm = |event: &Event| matches!(event.body, EventKind::Alarm { .. });
        let has_alarm_changed = step.effects.events[events_before..].iter().any(is_alarm);
        if (has_alarm_changed || has_trust_changed) && self.pending.is_none() {
            self.publish(
                &computed.believed.values,
                self.inputs.assess(&computed),
                at,
                step.effects,
            );
        }
    }

    /// Returns the time at which a sample is judged. For a sample that a bus held back, that is
    /// later than its stamp.
    fn judged_at(&self, at: Stamp) -> Stamp {
        Stamp {
            wall: at.wall.plus(self.latest_time.saturating_sub(at.mono)),
            mono: self.latest_time,
            ..at
        }
    }

    /// Moves `at` later if need be, so that readings stay in order and no two share a millisecond.
    fn after_latest(&self, at: Stamp) -> Stamp {
        match &self.latest {
            Some(LatestReading { reading: latest, at: then })
                if at.mono <= *then + MIN_SPACING && at.wall <= latest.time =>
            {
                Stamp {
                    wall: latest.time.plus(MIN_SPACING),
                    mono: at.mono.max(*then),
                    suspect: at.suspect || latest.time_suspect,
                }
            }
            _ => at,
        }
    }

    /// Passes the channel's state to its chamber's tracker, and puts the dose so far into
    /// `computed`.
    fn update_cycle(
        &mut self,
        computed: &mut ChannelValues,
        at: Stamp,
        due: Duration,
        step: &mut StepContext<'_>,
    ) {
        if let Some(ChamberLink { tracker, place }) = &mut step.chamber {
            let cycle_input = CycleInput {
                settings: &self.settings,
                inputs: &self.inputs,
                computed,
                means: self.means.as_ref(),
            };
            for poll in &mut self.polls {
                poll.doubt = cycle_input.doubt_of(&poll.device);
            }
            let observation = Observation {
                at,
                due,
                is_reading: self.polls.iter().any(|poll| poll.device == self.settings.main_device),
                polls: &self.polls,
                values: &computed.believed.values,
                worst: cycle_input.extremes(),
                coldest_surface: self.inputs.coldest_surface().map(|(index, _)| index),
                observed_range: &|measurand| cycle_input.observed_range(measurand, &self.polls),
            };
            let last_id = &mut step.context.last_cycle_id;
            if let Some(dose) = tracker.observe(*place, &observation, last_id, step.effects) {
                computed.believed.values.set(Field::Dose, dose);
            }
            self.alarms.intend_condensation(tracker.intends_condensation());
        }
        self.polls.clear();
    }

    fn judge_alarms(
        &mut self,
        computed: &ChannelValues,
        at: Stamp,
        step: &mut StepContext<'_>,
        is_wanted: fn(&Rule) -> bool,
    ) {
        let running_id = step.chamber.as_ref().and_then(|chamber| chamber.tracker.running_id());
        let alarm_input = AlarmInput {
            inputs: &self.inputs,
            computed,
            means: self.means.as_ref(),
            probes: &step.context.probes,
            probe_conditions: &self.probe_conditions,
            between_cycles: running_id.is_none(),
        };
        let now = self.judged_at(at);
        self.alarms.judge(now, step.effects, |rule| {
            is_wanted(rule).then(|| alarm_input.evidence_for(rule))?
        });
    }

    fn publish(
        &mut self,
        values: &Values,
        mut assessment: Assessment,
        at: Stamp,
        effects: &mut Effects,
    ) {
        let bounds = self.means.iter().flat_map(Means::lower_bounds);
        for field in bounds.filter(|&field| self.settings.published.contains(field)) {
            let reason = "a lower bound: part of its window was not measured";
            assessment.faults.push((field.name().into(), reason.into()));
        }
        let reading = Arc::new(Reading {
            time: at.wall,
            time_suspect: at.suspect,
            channel: self.settings.name.clone(),
            quality: assessment.quality,
            values: values.only(self.settings.published),
            extras: assessment.extras,
            faults: assessment.faults,
        });
        self.latest = Some(LatestReading { reading: reading.clone(), at: at.mono });
        effects.readings.push(reading);
    }

    pub fn status(&self, chamber: Option<Name>, now: Stamp) -> ChannelStatus {
        let settings = &self.settings;
        let limit = |rule: &Rule| match rule.quantity {
            Quantity::Field(field) => Some((field, rule.limit?.value(), rule.severity)),
            _ => None,
        };
        ChannelStatus {
            name: settings.name.clone(),
            label: settings.label.clone(),
            has_peroxide: settings.derivation.basis.peroxide.is_some(),
            is_low_level: settings.derivation.basis.water.is_none(),
            reading: self.latest.as_ref().map(|latest| latest.reading.clone()),
            stale: self.is_stale(now),
            is_identified: self.unidentified.is_empty(),
            age: self.latest.as_ref().map(|latest| now.mono.saturating_sub(latest.at)),
            limits: settings.rules.iter().filter_map(limit).collect(),
            chamber,
        }
    }
}
