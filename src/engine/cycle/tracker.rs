//! Finds where a channel's cycles start and end, and feeds the one that is running.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::phase::Shape;
use super::running::{Extremes, Running};
use super::{CycleSettings, verdict};
use crate::engine::alarm::Annunciator;
use crate::engine::saved::Kept;
use crate::engine::{ChannelSettings, Context, Effects, Save, Saved};
use crate::model::{
    Change, Cycle, CycleAlarm, EventKind, Field, Name, Phase, Stamp, TimeAbove, Values, Verdict,
    patience,
};

/// What a crash loses of the totals becomes part of its gap. A new extreme could decide the verdict,
/// so that is saved as often as readings are committed.
const SAVE_EVERY: Duration = Duration::from_secs(10);
const SAVE_EXTREMES_EVERY: Duration = Duration::from_millis(500);

pub struct Observation<'a> {
    pub at: Stamp,
    pub values: &'a Values,
    pub worst: Extremes,
    /// Every input and surface was measured.
    pub whole: bool,
    pub phase: Option<f64>,
    pub devices: &'a [Name],
    pub alarms: &'a Annunciator,
}

/// Cycles are numbered across the gateway, so it is saved under no name.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct LastId(u64);

impl Kept for LastId {
    const PREFIX: &'static str = "last_cycle";
}

impl LastId {
    fn next(&mut self, effects: &mut Effects) -> u64 {
        self.0 += 1;
        effects.saves.push(Save::of("", self));
        self.0
    }
}

pub struct CycleTracker {
    channel: Name,
    label: String,
    settings: CycleSettings,
    patience: Duration,
    running: Option<Running>,
    /// The last reading of this run, and the last that had a ppm.
    seen: Option<Duration>,
    measured: Option<(Stamp, Values)>,
    idle_at: Option<Stamp>,
    low_since: Option<Duration>,
    saved_at: Duration,
    saved_extremes: Extremes,
}

impl CycleTracker {
    pub fn new(channel: &ChannelSettings, settings: CycleSettings, saved: &mut Saved) -> Self {
        Self {
            running: saved.take(&channel.name),
            channel: channel.name.clone(),
            label: channel.label.clone(),
            settings,
            patience: patience(channel.interval),
            seen: None,
            measured: None,
            idle_at: None,
            low_since: None,
            saved_at: Duration::ZERO,
            saved_extremes: Extremes::default(),
        }
    }

    pub fn inherit(&mut self, old: &Self) {
        (self.seen, self.measured, self.idle_at, self.low_since) =
            (old.seen, old.measured, old.idle_at, old.low_since);
    }

    pub fn saved(&self) -> Option<Save> {
        self.running.as_ref().map(|running| Save::of(&self.channel, running))
    }

    pub fn save(&self, effects: &mut Effects) {
        effects.saves.extend(self.saved());
    }

    pub fn running(&self) -> Option<&Cycle> {
        self.running.as_ref().map(|running| &running.cycle)
    }

    /// Takes one reading, and returns the dose so far if a cycle is running.
    pub fn observe(
        &mut self,
        seen: &Observation<'_>,
        context: &mut Context,
        effects: &mut Effects,
    ) -> Option<f64> {
        let (at, ppm) = (seen.at, seen.values.get(Field::H2o2Ppm));
        let events_before = effects.events.len();
        let active = match self.settings.from_point {
            true => seen.phase.map(|phase| phase != 0.0),
            false if self.running.is_some() => ppm.map(|ppm| ppm > self.settings.end_ppm),
            false => ppm.map(|ppm| ppm >= self.settings.start_ppm),
        };
        if self.running.is_none() && active == Some(true) {
            self.start(seen, context, effects);
        }
        let dose = self.accumulate(seen, active.is_some(), context, effects);
        self.seen = Some(at.mono);
        if ppm.is_some() {
            self.measured = Some((at, *seen.values));
        }
        if active == Some(false) {
            self.idle_at = Some(at);
            let delay =
                if self.settings.from_point { Duration::ZERO } else { self.settings.end_delay };
            if at.mono >= *self.low_since.get_or_insert(at.mono) + delay {
                self.finish(at, effects);
            }
        } else {
            self.low_since = None;
        }
        self.save_if_due(at, effects.events.len() > events_before, effects);
        dose
    }

    /// Takes the values between two readings, and returns the dose so far if a cycle is running.
    pub fn glance(
        &mut self,
        values: &Values,
        worst: Extremes,
        at: Stamp,
        effects: &mut Effects,
    ) -> Option<f64> {
        self.running.as_mut()?.note_extremes(values, worst);
        self.save_if_due(at, false, effects);
        self.running().map(|cycle| cycle.dose_ppm_min)
    }

    fn save_if_due(&mut self, at: Stamp, had_event: bool, effects: &mut Effects) {
        let Some(running) = &self.running else { return };
        let wait =
            if running.worst == self.saved_extremes { SAVE_EVERY } else { SAVE_EXTREMES_EVERY };
        if at.mono >= self.saved_at + wait || had_event {
            (self.saved_at, self.saved_extremes) = (at.mono, running.worst);
            self.save(effects);
        }
    }

    fn start(&mut self, seen: &Observation<'_>, context: &mut Context, effects: &mut Effects) {
        // The cycle starts at the last idle reading, so that its first rise counts towards the dose.
        let before = self.idle_at.filter(|idle| seen.at.mono < idle.mono + self.patience);
        let start = before.unwrap_or(seen.at);
        self.seen = Some(start.mono);
        self.measured = self.measured.filter(|_| before.is_some());
        let (id, channel) = (context.last_cycle_id.next(effects), self.channel.clone());
        effects.event(
            seen.at,
            EventKind::CycleStart { id, channel: channel.clone(), start: start.wall },
        );
        let time_above =
            |&(quantity, threshold): &(Field, f32)| TimeAbove { quantity, threshold, seconds: 0.0 };
        let standing = seen.alarms.statuses().filter(|alarm| alarm.body.active);
        let cycle = Cycle {
            id,
            channel,
            label: self.label.clone(),
            start: start.wall,
            time_above: self.settings.thresholds.iter().map(time_above).collect(),
            alarms: standing
                .map(|alarm| CycleAlarm {
                    time: start.wall,
                    rule: alarm.body.rule,
                    severity: alarm.body.severity,
                })
                .collect(),
            put_aside: seen
                .alarms
                .statuses()
                .filter(|alarm| alarm.body.state.is_put_aside())
                .map(|alarm| (alarm.body.rule, alarm.body.state))
                .collect(),
            ..Cycle::default()
        };
        let ppm = seen.values.get(Field::H2o2Ppm).unwrap_or(0.0);
        let mut running = Running::new(cycle, ppm, &context.boot_id);
        if before.is_none() {
            running.add_unknown_gap(start.wall, 0.0, "the cycle was already under way");
        }
        if !self.settings.from_point {
            let injection = Phase { name: Shape::Injection.to_string(), start: start.wall };
            running.add_phase(injection, seen.at, effects);
        }
        self.running = Some(running);
    }

    fn accumulate(
        &mut self,
        seen: &Observation<'_>,
        marked: bool,
        context: &Context,
        effects: &mut Effects,
    ) -> Option<f64> {
        let (at, running) = (seen.at, self.running.as_mut()?);
        match self.seen {
            Some(before) => {
                running.advance(at, at.mono.saturating_sub(before));
                if seen.whole && marked {
                    running.close_gap(at.wall, self.patience);
                }
            }
            None => running.resume(at, &context.boot_id),
        }
        if let Some((before, earlier)) = &self.measured
            && at.mono < before.mono + self.patience
        {
            running.add_exposure(earlier, seen.values, at.mono.saturating_sub(before.mono));
        }
        running.note_extremes(seen.values, seen.worst);
        running.note_equipment(seen.devices, context);
        let phase = if self.settings.from_point {
            seen.phase.and_then(|code| running.marked_phase(code, &self.settings, at.wall))
        } else {
            let ppm = seen.values.get(Field::H2o2Ppm);
            ppm.and_then(|ppm| running.found_phase(ppm, at.wall, self.patience))
        };
        if let Some(phase) = phase {
            running.add_phase(phase, at, effects);
        }
        Some(running.cycle.dose_ppm_min)
    }

    /// Lists the alarms raised by the events from `first` on.
    pub fn note_alarms(&mut self, effects: &mut Effects, first: usize) {
        for event in &effects.events[first..] {
            if let (EventKind::Alarm { change: Change::Raised, status, .. }, Some(running)) =
                (&event.body, &mut self.running)
            {
                let alarm = CycleAlarm {
                    time: event.time,
                    rule: status.rule.clone(),
                    severity: status.severity,
                };
                running.add_alarm(alarm);
            }
        }
        if effects.events.len() > first {
            self.save(effects);
        }
    }

    fn finish(&mut self, at: Stamp, effects: &mut Effects) {
        let Some(mut running) = self.running.take() else { return };
        running.close_gap(at.wall, self.patience);
        let complete = running.is_complete(self.settings.max_gap);
        let mut cycle = running.cycle;
        cycle.end = Some(at.wall);
        verdict::give(&mut cycle, running.worst, &self.settings.limits, complete);
        effects.saves.push(Save::forget::<Running>(&self.channel));
        effects.event(at, EventKind::CycleEnd(Box::new(cycle)));
    }
}

/// Closes saved cycles whose channel is gone, so that none stays open for ever.
pub fn retire(saved: &mut Saved, now: Stamp, effects: &mut Effects) {
    for channel in saved.names::<Running>() {
        effects.saves.push(Save::forget::<Running>(&channel));
        if let Some(mut running) = saved.take::<Running>(&channel) {
            running.add_unknown_gap(running.seen, 0.0, "the channel or its cycles left the config");
            let cycle = Cycle {
                end: Some(running.seen),
                verdict: Some(Verdict::Incomplete),
                ..running.cycle
            };
            effects.event(now, EventKind::CycleEnd(Box::new(cycle)));
        }
    }
}
