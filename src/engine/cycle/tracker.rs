//! Finds a channel's cycles and keeps their running totals.
//!
//! Durations and the dose use monotonic time. Only the gap across a restart is taken from the wall.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::phase::{PhaseFinder, Shape};
use super::{CycleSettings, verdict};
use crate::engine::alarm::Annunciator;
use crate::engine::saved::Kept;
use crate::engine::settings::patience;
use crate::engine::{ChannelSettings, Context, Effects, Save, Saved};
use crate::model::{
    Change, Cycle, CycleAlarm, EventKind, Field, Gap, Name, Phase, Stamp, TimeAbove, Values,
    Verdict, WallTime,
};

/// The most phases, alarms or gaps that one cycle lists.
const LONGEST_LIST: usize = 100;
/// What a crash loses of the totals becomes part of its gap. A new extreme could decide the verdict,
/// so that is saved as often as readings are committed.
const SAVE_EVERY: Duration = Duration::from_secs(10);
const SAVE_EXTREMES_EVERY: Duration = Duration::from_millis(500);

pub struct Observation<'a> {
    pub at: Stamp,
    pub values: &'a Values,
    /// Every input and surface was measured.
    pub whole: bool,
    pub phase: Option<f64>,
    pub devices: &'a [Name],
    pub alarms: &'a Annunciator,
}

/// A cycle under way. All of it outlives a restart.
#[derive(Debug, Clone, Serialize, Deserialize)]
struct Running {
    cycle: Cycle,
    finder: PhaseFinder,
    plc_phase: Option<i64>,
    /// The last reading.
    seen: WallTime,
    /// The last that was whole: seconds into the cycle, and wall time.
    whole: (f64, WallTime),
    /// The start was not seen, or the clock cannot say how long a restart took.
    unknown_gap: bool,
    boot_id: String,
}

impl Kept for Running {
    const PREFIX: &'static str = "cycle/";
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
    saved_extremes: [Option<f32>; 3],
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
            saved_extremes: [None; 3],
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
        if let Some(cycle) = self.running() {
            let extremes = [cycle.peak_ppm, cycle.peak_rs_pct, cycle.min_dew_margin_k];
            let wait =
                if extremes == self.saved_extremes { SAVE_EVERY } else { SAVE_EXTREMES_EVERY };
            if at.mono >= self.saved_at + wait || effects.events.len() > events_before {
                (self.saved_at, self.saved_extremes) = (at.mono, extremes);
                self.save(effects);
            }
        }
        dose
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
        let finder =
            PhaseFinder::new(seen.values.get(Field::H2o2Ppm).unwrap_or(0.0), 0.0, start.wall);
        let mut running = Running {
            cycle,
            finder,
            plc_phase: None,
            seen: start.wall,
            whole: (0.0, start.wall),
            unknown_gap: before.is_none(),
            boot_id: context.boot_id.clone(),
        };
        if running.unknown_gap {
            running.add_gap(start.wall, 0.0, "the cycle was already under way");
        }
        if !self.settings.from_point {
            running.add_phase(Shape::Injection.to_string(), start.wall, seen.at, effects);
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
        let (at, values, running) = (seen.at, seen.values, self.running.as_mut()?);
        let resumed = self.seen.is_none();
        let step =
            self.seen.map_or(at.wall.since(running.seen), |before| at.mono.saturating_sub(before));
        // Without a battery, a gateway's clock resumes from wherever it last was.
        let rebooted = resumed
            && std::mem::replace(&mut running.boot_id, context.boot_id.clone()) != context.boot_id;
        let unmeasured = resumed && (rebooted || at.suspect || at.wall <= running.seen);
        running.unknown_gap |= unmeasured;
        running.seen = at.wall;
        running.cycle.duration_s += step.as_secs_f64();
        let elapsed = running.cycle.duration_s;
        let (whole_at, whole_time) = running.whole;
        if resumed {
            let reason = if unmeasured {
                "the gateway was restarted, and its clock cannot be trusted for how long"
            } else {
                "peroxd was restarted"
            };
            running.add_gap(whole_time, elapsed - whole_at, reason);
            running.whole = (elapsed, at.wall);
        } else if seen.whole && marked {
            if elapsed - whole_at >= self.patience.as_secs_f64() {
                running.add_gap(whole_time, elapsed - whole_at, "an input was missing");
            }
            running.whole = (elapsed, at.wall);
        }
        let cycle = &mut running.cycle;
        if let Some((before, earlier)) =
            self.measured.filter(|(before, _)| at.mono < before.mono + self.patience)
        {
            let seconds = at.mono.saturating_sub(before.mono).as_secs_f64();
            let ends =
                |field| Some((f64::from(earlier.get(field)?), f64::from(values.get(field)?)));
            if let Some((from, to)) = ends(Field::H2o2Ppm) {
                cycle.dose_ppm_min += (from.max(0.0) + to.max(0.0)) / 2.0 * seconds / 60.0;
                for above in &mut cycle.time_above {
                    above.seconds += seconds
                        * ends(above.quantity)
                            .map_or(0.0, |ends| share_above(ends, above.threshold.into()));
                }
            }
        }
        let extreme = |so_far: Option<f32>, field, pick: fn(f32, f32) -> f32| {
            so_far.into_iter().chain(values.get(field)).reduce(pick)
        };
        cycle.peak_ppm = extreme(cycle.peak_ppm, Field::H2o2Ppm, f32::max);
        cycle.peak_rs_pct = extreme(cycle.peak_rs_pct, Field::ColdestRs, f32::max);
        cycle.min_dew_margin_k = extreme(cycle.min_dew_margin_k, Field::DewMargin, f32::min);
        if cycle.config_hashes.last() != Some(&context.config_hash)
            && cycle.config_hashes.len() < LONGEST_LIST
        {
            cycle.config_hashes.push(context.config_hash.clone());
        }
        for (device, probe) in
            seen.devices.iter().filter_map(|device| Some((device, context.probes.get(device)?)))
        {
            let swapped = cycle
                .probes
                .get(device)
                .is_some_and(|first| first.serial_number != probe.serial_number);
            let key =
                if swapped { format!("{device} (replacement)").into() } else { device.clone() };
            cycle.probes.entry(key).or_insert_with(|| probe.clone());
        }
        let phase = if self.settings.from_point {
            let code = seen
                .phase
                .map(|phase| phase.round() as i64)
                .filter(|&code| code != 0 && running.plc_phase != Some(code));
            running.plc_phase = code.or(running.plc_phase);
            code.map(|code| {
                (
                    self.settings
                        .phase_names
                        .get(&code)
                        .cloned()
                        .unwrap_or_else(|| format!("phase {code}")),
                    at.wall,
                )
            })
        } else {
            let wait = 2.0 * self.patience.as_secs_f64();
            let found = values
                .get(Field::H2o2Ppm)
                .and_then(|ppm| running.finder.observe(ppm, elapsed, at.wall, wait));
            found.map(|(shape, start)| (shape.to_string(), start))
        };
        if let Some((name, start)) = phase {
            running.add_phase(name, start, at, effects);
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
                list(&mut running.cycle.alarms, alarm, &mut running.cycle.unlisted);
            }
        }
        if effects.events.len() > first {
            self.save(effects);
        }
    }

    fn finish(&mut self, at: Stamp, effects: &mut Effects) {
        let Some(mut running) = self.running.take() else { return };
        let (whole_at, whole_time) = running.whole;
        let missing = running.cycle.duration_s - whole_at;
        if missing >= self.patience.as_secs_f64() {
            running.add_gap(whole_time, missing, "an input was missing");
        }
        let complete =
            !running.unknown_gap && running.cycle.gap_s <= self.settings.max_gap.as_secs_f64();
        let mut cycle = running.cycle;
        cycle.end = Some(at.wall);
        verdict::give(&mut cycle, &self.settings.limits, complete);
        effects.saves.push(Save::forget::<Running>(&self.channel));
        effects.event(at, EventKind::CycleEnd(Box::new(cycle)));
    }
}

impl Running {
    fn add_gap(&mut self, start: WallTime, seconds: f64, reason: &str) {
        self.cycle.gap_s += seconds;
        list(
            &mut self.cycle.gaps,
            Gap { start, seconds, reason: reason.into() },
            &mut self.cycle.unlisted,
        );
    }

    fn add_phase(&mut self, name: String, start: WallTime, at: Stamp, effects: &mut Effects) {
        let (id, channel) = (self.cycle.id, self.cycle.channel.clone());
        effects.event(at, EventKind::CyclePhase { id, channel, phase: name.clone(), start });
        list(&mut self.cycle.phases, Phase { name, start }, &mut self.cycle.unlisted);
    }
}

fn list<T>(items: &mut Vec<T>, item: T, unlisted: &mut u32) {
    if items.len() < LONGEST_LIST {
        items.push(item);
    } else {
        *unlisted += 1;
    }
}

/// The share of a straight line that lies at or above `threshold`.
fn share_above((from, to): (f64, f64), threshold: f64) -> f64 {
    let (low, high) = (from.min(to), from.max(to));
    if low >= threshold {
        1.0
    } else if high <= threshold {
        0.0
    } else {
        (high - threshold) / (high - low)
    }
}

/// Closes saved cycles whose channel is gone, so that none stays open for ever.
pub fn retire(saved: &mut Saved, now: Stamp, effects: &mut Effects) {
    for channel in saved.names::<Running>() {
        effects.saves.push(Save::forget::<Running>(&channel));
        if let Some(mut running) = saved.take::<Running>(&channel) {
            running.add_gap(running.seen, 0.0, "the channel or its cycles left the config");
            let cycle = Cycle {
                end: Some(running.seen),
                verdict: Some(Verdict::Incomplete),
                ..running.cycle
            };
            effects.event(now, EventKind::CycleEnd(Box::new(cycle)));
        }
    }
}
