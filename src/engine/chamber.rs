//! One chamber: its PLC's points, its own alarms, and the tracker that follows its cycles.
//!
//! The tracker judges a cycle. The chamber adds the rest of the cycle's record: the alarms that
//! rose, the notes, the probes in use and the config's hash. It also publishes the cycle's
//! progress, and raises `cycle_cannot_pass` and `lot_missing`.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::alarm::{Annunciator, Quantity, Rule, is_about_saturation};
use super::channel::Channel;
use super::channel::input_state::InputState;
use super::cycle::{MAX_LIST_LEN, PlcPoll, Tracker};
use super::saved::Persistent;
use super::{Binding, ChamberSettings, Effects, EngineContext, Save, Saved};
use crate::model::{
    AlarmStatus, ChamberStatus, Change, Condition, Cycle, CycleAlarm, Event, EventKind, LastCycle,
    Name, Note, ProgressState, Renumbering, Sample, Stamp, Timed, WallTime,
};

/// How often a running cycle is checked for whether it can still pass.
const REVIEW_EVERY: Duration = Duration::from_millis(250);
/// How often a running cycle's progress is published.
const PUBLISH_EVERY: Duration = Duration::from_secs(1);

/// The notes that wait for a chamber's next cycle.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct PendingNotes {
    pub list: Vec<Timed<Note>>,
}

impl Persistent for PendingNotes {
    const PREFIX: &'static str = "notes/";
}

pub struct Chamber {
    settings: ChamberSettings,
    pub tracker: Tracker,
    pub alarms: Annunciator,
    pub notes: PendingNotes,
    /// The engine's indices of the chamber's channels, in the order of its places.
    pub members: Vec<usize>,
    marker: Option<InputState>,
    choice: Option<InputState>,
    /// The id of the cycle for which `list_alarms_at_start` has run.
    listed_for: Option<u64>,
    last: Option<LastCycle>,
    review_at: Duration,
    publish_at: Duration,
}

impl Chamber {
    /// `old` is the chamber of this name before a reload.
    pub fn new(
        settings: ChamberSettings,
        old: Option<Self>,
        saved: &mut Saved,
        context: &EngineContext,
        now: Stamp,
    ) -> Self {
        let input = |binding: &Option<Binding>, earlier: Option<&InputState>| {
            let mut input = InputState::new(binding.as_ref()?, None, now.mono);
            if let Some(earlier) = earlier.filter(|it| it.is_measured_like(&input)) {
                input.inherit(earlier);
            }
            Some(input)
        };
        let marker = input(&settings.marker, old.as_ref().and_then(|old| old.marker.as_ref()));
        let choice = input(&settings.choice, old.as_ref().and_then(|old| old.choice.as_ref()));
        let mut alarms =
            Annunciator::new(settings.cycles.name.clone(), &settings.rules, saved, now);
        let last = old.as_ref().and_then(|old| old.last.clone());
        let notes = saved.take(&settings.cycles.name).unwrap_or_default();
        let mut tracker = match old {
            Some(mut old) => {
                alarms.inherit(&old.alarms);
                old.tracker.reconfigure(settings.cycles.clone(), now);
                old.tracker
            }
            None => Tracker::new(settings.cycles.clone(), saved, &context.boot_id, now),
        };
        tracker.check_config(&context.config_hash);
        let listed_for = tracker.running_id();
        let members = Vec::new();
        let review_at = now.mono;
        let publish_at = now.mono;
        Self {
            settings,
            tracker,
            alarms,
            notes,
            members,
            marker,
            choice,
            listed_for,
            last,
            review_at,
            publish_at,
        }
    }

    pub fn name(&self) -> &Name {
        &self.settings.cycles.name
    }

    pub fn channels(&self) -> impl Iterator<Item = &Name> {
        self.settings.cycles.places.iter().map(|place| &place.name)
    }

    /// Leaves the alarm states and the notes in `saved`, for the chamber that replaces this one in
    /// a reload.
    pub fn save_into(&self, saved: &mut Saved) {
        self.alarms.save_into(saved);
        if !self.notes.list.is_empty() {
            saved.apply(Save::of(self.name(), &self.notes));
        }
    }

    /// Merges in the notes that could not be read at the start, and corrects the cycles' ids.
    pub fn merge_saved(
        &mut self,
        saved: &mut Saved,
        renumbering: Renumbering,
        effects: &mut Effects,
    ) {
        if let Some(cycle) = self.tracker.cycle_mut() {
            renumbering.apply(&mut cycle.id);
        }
        if let Some(id) = &mut self.listed_for {
            renumbering.apply(id);
        }
        if let Some(last) = &mut self.last {
            renumbering.apply(&mut last.id);
        }
        self.tracker.save(effects);
        if let Some(earlier) = saved.take::<PendingNotes>(&self.settings.cycles.name) {
            self.notes.list.splice(..0, earlier.list);
            effects.saves.push(Save::of(self.name(), &self.notes));
        }
    }

    /// Returns the devices that the PLC's points are on.
    pub fn devices(&self) -> Vec<Name> {
        let points = self.marker.iter().chain(&self.choice).filter_map(|it| it.binding.point());
        let mut devices: Vec<_> = points.map(|point| point.device.clone()).collect();
        devices.dedup();
        devices
    }

    /// Reads the PLC's points. The choice of recipe comes first, so that a cycle which starts in
    /// this sample uses it.
    pub fn sample(&mut self, sample: &Sample, context: &mut EngineContext, effects: &mut Effects) {
        if let Some(poll) = self.choice.as_mut().and_then(|input| read_plc_point(input, sample)) {
            self.tracker.take_choice(&poll, effects);
        }
        if let Some(poll) = self.marker.as_mut().and_then(|input| read_plc_point(input, sample)) {
            self.tracker.take_marker(&poll, &mut context.last_cycle_id, effects);
        }
    }

    pub fn tick(&mut self, now: Stamp, effects: &mut Effects) {
        if now.mono < self.review_at {
            return;
        }
        self.review_at = now.mono + REVIEW_EVERY;
        let snapshot = self.tracker.is_judging().then(|| self.tracker.snapshot(now)).flatten();
        let input_fault = self.input_condition(now.mono);
        let cannot_pass = cannot_pass(snapshot.as_ref());
        let lot_missing = lot_missing(self.tracker.cycle_mut().as_deref());
        self.alarms.judge(now, effects, |rule| match rule.quantity {
            Quantity::InputFault => Some((&input_fault).into()),
            Quantity::LotMissing => Some((&lot_missing).into()),
            _ => Some((&cannot_pass).into()),
        });
        self.alarms.tick(now, effects);
        if let Some(cycle) = snapshot.filter(|_| now.mono >= self.publish_at) {
            self.publish_at = now.mono + PUBLISH_EVERY;
            effects.cycles.push(Timed::new(now, cycle));
        }
    }

    fn input_condition(&self, now: Duration) -> Condition {
        let inputs = || self.marker.iter().chain(&self.choice);
        let faults: Vec<_> =
            inputs().filter(|it| it.is_overdue(now)).map(InputState::fault_message).collect();
        if !faults.is_empty() {
            Condition::Present(faults.join("; "))
        } else if inputs().all(|input| input.is_usable() && !input.may_be_stuck()) {
            Condition::Absent
        } else {
            Condition::Unknown
        }
    }

    /// Brings the running cycle's record up to date with the events from index `first` on, and
    /// saves it. Those events come from a step of this chamber or of one of its channels.
    pub fn follow_up(
        &mut self,
        first: usize,
        channels: &mut [Channel],
        context: &EngineContext,
        now: Stamp,
        effects: &mut Effects,
    ) {
        let is_intended = self.tracker.intends_condensation();
        for &member in &self.members {
            if channels[member].alarms.intend_condensation(is_intended) {
                channels[member].alarms.tick(now, effects);
            }
        }
        let Effects { events, cycles, .. } = effects;
        for event in &events[first..] {
            if let EventKind::CycleEnd(cycle) = &event.body
                && cycle.channel == *self.name()
            {
                self.last = LastCycle::of(cycle);
                if self.last.is_none() {
                    continue;
                }
                cycles.push(Timed {
                    time: event.time,
                    time_suspect: event.time_suspect,
                    body: (**cycle).clone(),
                });
                self.publish_at = now.mono;
            }
        }
        let id = self.tracker.running_id();
        if std::mem::replace(&mut self.listed_for, id) == id {
            self.list_raised_alarms(&events[first..]);
        } else {
            self.list_alarms_at_start(channels);
        }
        if let Some(cycle) = self.tracker.cycle_mut().filter(|_| !self.notes.list.is_empty()) {
            cycle.add_notes(self.notes.list.drain(..));
            effects.saves.push(Save::forget::<PendingNotes>(self.name()));
        }
        self.record_config_and_probes(channels, context, now.wall);
        self.tracker.save(effects);
    }

    fn list_alarm(&mut self, status: &AlarmStatus, time: WallTime) {
        // `cycle_cannot_pass` only predicts the verdict, so the record leaves it out.
        let is_cannot_pass =
            |rule: &Rule| rule.quantity == Quantity::CycleCannotPass && rule.name == status.rule;
        if status.channel == *self.name() && self.settings.rules.iter().any(is_cannot_pass) {
            return;
        }
        self.tracker.add_alarm(CycleAlarm {
            time,
            rule: status.rule.clone(),
            severity: status.severity,
            channel: Some(status.channel.clone()),
            intended: self.tracker.intends_condensation() && is_about_saturation(&status.rule),
        });
    }

    fn list_raised_alarms(&mut self, events: &[Event]) {
        for event in events {
            if let EventKind::Alarm { change: Change::Raised, status, .. } = &event.body {
                self.list_alarm(status, event.time);
            }
        }
    }

    /// Records the alarms that are already active, shelved or out of service as a cycle starts.
    fn list_alarms_at_start(&mut self, channels: &[Channel]) {
        let annunciators = self.members.iter().map(|&member| &channels[member].alarms);
        let all: Vec<_> =
            annunciators.chain([&self.alarms]).flat_map(Annunciator::statuses).collect();
        for Timed { body: status, .. } in all {
            let Some(cycle) = self.tracker.cycle_mut() else { return };
            if status.state.is_put_aside() && cycle.put_aside.len() < MAX_LIST_LEN {
                let key = match status.channel == cycle.channel {
                    true => status.rule.clone(),
                    false => format!("{}/{}", status.channel, status.rule).into(),
                };
                cycle.put_aside.insert(key, status.state);
            }
            let start = cycle.start;
            if status.active {
                self.list_alarm(&status, start);
            }
        }
    }

    /// Adds the config's hash and the probes in use to the running cycle's record.
    fn record_config_and_probes(
        &mut self,
        channels: &[Channel],
        context: &EngineContext,
        now: WallTime,
    ) {
        let Some(cycle) = self.tracker.cycle_mut() else { return };
        if cycle.config_hashes.last() != Some(&context.config_hash)
            && cycle.config_hashes.len() < MAX_LIST_LEN
        {
            cycle.config_hashes.push(context.config_hash.clone());
        }
        for device in self.members.iter().flat_map(|&member| channels[member].devices()) {
            if let Some(probe) = context.probes.state(device).and_then(|it| it.for_cycle(now)) {
                cycle.note_probe(device, probe);
            }
        }
    }

    pub fn status(&self, now: Stamp) -> ChamberStatus {
        let settings = &self.settings.cycles;
        ChamberStatus {
            name: settings.name.clone(),
            label: settings.label.clone(),
            channels: self.channels().cloned().collect(),
            notes: self.notes.list.clone(),
            has_limits: settings.recipes.demand_anything() || self.tracker.is_judging(),
            last: self.last.clone(),
            cycle: self.tracker.snapshot(now),
        }
    }
}

/// Updates a PLC's point from the sample. Returns `None` if the sample is from another device.
fn read_plc_point(input: &mut InputState, sample: &Sample) -> Option<PlcPoll> {
    let point = input.binding.point().filter(|point| point.device == sample.device)?;
    let interval = point.interval;
    let value = sample.points.get(point.index)?;
    input.update(value, sample.at.mono);
    input.count_plausibility();
    input.record_usable_time();
    let code = input.usable().ok().map(|value| value.number.round() as i64);
    Some(PlcPoll { at: sample.at, due: sample.due, interval, code, doubt: input.doubt() })
}

fn lot_missing(cycle: Option<&Cycle>) -> Condition {
    let lacks_lot =
        |it: &&Cycle| it.lots.is_empty() && it.recipe.as_ref().is_some_and(|it| it.require_lot);
    cycle.filter(lacks_lot).map_or(Condition::Absent, |it| {
        Condition::Present(format!("cycle {} runs without a lot", it.id))
    })
}

fn cannot_pass(cycle: Option<&Cycle>) -> Condition {
    let lost = cycle.and_then(|cycle| {
        let limit = cycle.progress.iter().find(|limit| limit.state == ProgressState::Lost)?;
        Some(format!("cycle {} cannot pass; {}: {}", cycle.id, limit.name, limit.text))
    });
    lost.map_or(Condition::Absent, Condition::Present)
}
