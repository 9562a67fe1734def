//! Runs a tracker on past readings, for `peroxd judge`. Nothing is saved or recorded.
//!
//! Readings do not show all that the live tracker saw. The `add_recorded_*` functions add the rest from a
//! cycle's record: its gaps, its tail, an abort, and extremes that came between two readings.

use std::time::Duration;

use super::figures::{extremes_of, widen};
use super::gaps::WHOLE_CHAMBER;
use super::observation::{Doubt, Freshness, Hidden, Observation, ObservedRange, PlcPoll, Poll};
use super::timeline::from_seconds;
use super::{CycleSettings, LastId, Tracker};
use crate::engine::derive::at_clipping_limit;
use crate::engine::trust::{Trust, Worse};
use crate::engine::{Effects, Input, Saved};
use crate::model::{
    Cycle, EventKind, Extremes, Field, FieldSet, Gap, Keyword, Measurand, Name, Reading, Stamp,
    Values, WallTime, is_valid_name,
};

/// What is known about a reading, apart from what it says itself.
#[derive(Debug, Default)]
pub struct Unpublished {
    /// The values that were too high to be true.
    pub impossible: Option<Box<Values>>,
    /// A lower bound on RS at the coldest place, from whichever inputs were there.
    pub min_rs: Option<f32>,
    /// A reason to doubt the reading that its own faults do not show.
    pub doubt: Option<String>,
    /// The keys of those faults for which a value came that is not known any more.
    pub withheld: Vec<Name>,
    /// The keys of those faults that cast doubt on earlier readings too.
    pub retroactive: Vec<Name>,
}

pub struct Replay {
    tracker: Tracker,
    /// Each place's name and interval.
    places: Vec<(Name, Duration)>,
    origin: WallTime,
    last_id: LastId,
    effects: Effects,
}

impl Replay {
    /// A replayed marker is not polled at a steady rate. This interval is so long that it never has
    /// a gap.
    pub const MARKER_INTERVAL: Duration = Duration::from_secs(10 * 365 * 86_400);

    /// Times must then be given in order, and none may lie before `origin`.
    pub fn new(settings: CycleSettings, origin: WallTime) -> Self {
        let places = settings.places.iter().map(|it| (it.name.clone(), it.interval())).collect();
        let now = Stamp { wall: origin, ..Stamp::default() };
        let tracker = Tracker::new(settings, &mut Saved::default(), "", now);
        Self { tracker, places, origin, last_id: LastId::default(), effects: Effects::default() }
    }

    fn stamp(&self, time: WallTime) -> Stamp {
        Stamp { wall: time, mono: time.since(self.origin), suspect: false }
    }

    pub fn take(&mut self, reading: &Reading, unpublished: &Unpublished) {
        let Some(place) = self.places.iter().position(|(name, _)| *name == reading.channel) else {
            return;
        };
        let (_, interval) = self.places[place];
        let at = self.stamp(reading.time);
        let values = &reading.values;
        let Unpublished { impossible, min_rs, doubt, withheld, retroactive } = unpublished;
        let impossible = impossible.as_deref();
        let of_inputs = || reading.faults.iter().filter(|(key, _)| is_input(key));
        let is_retroactive = |(key, _): &&(Name, _)| retroactive.contains(key);
        let fault = of_inputs().find(is_retroactive).or(of_inputs().next());
        let reason = fault.map(|(input, reason)| format!("{input}: {reason}")).or(doubt.clone());
        let poll = Poll {
            device: reading.channel.clone(),
            due: at.mono,
            doubt: reason.map(|reason| Doubt {
                reason: reason.into(),
                is_retroactive: fault.is_some_and(|it| is_retroactive(&it)),
            }),
        };
        let clipping = reading.clipping_ppm().map(|ppm| (ppm, at_clipping_limit(values, ppm)));
        let observed = |measurand: &Measurand| {
            let has_fault = |name: &str| reading.faults.iter().any(|(key, _)| **key == *name);
            let field = match measurand {
                Measurand::Extra(name) => {
                    let extra = reading.extras.iter().find(|(key, _)| key == name);
                    let value = extra.map(|&(_, value)| value as f32);
                    let trust = Trust::of(!has_fault(name) && doubt.is_none());
                    let base = ObservedRange::doubtful(value, value, interval);
                    return ObservedRange {
                        trust,
                        freshness: Freshness::Polled,
                        is_poll_in_doubt: false,
                        is_stuck: retroactive.contains(name),
                        hidden: withheld.contains(name).then_some(Hidden::WITHHELD),
                        ..base
                    };
                }
                Measurand::WarmestRs => Field::Rs,
                Measurand::Field(Field::Dose) => Field::H2o2Ppm,
                Measurand::Field(field) => *field,
            };
            let is_sound = poll.doubt.is_none();
            let floors = match field {
                Field::ColdestRs => [values.bound(Field::ProbeRs), *min_rs],
                _ => [None; 2],
            };
            let shown = [values.bound(field), impossible.and_then(|it| it.bound(field))];
            let is_wet = field == Field::DewMargin && shown[0].is_none() && *min_rs >= Some(100.0);
            let is_bound = FieldSet::MEANS.contains(field) && has_fault(field.name());
            let clipped = || {
                let (ppm, at_limit) = clipping.as_ref()?;
                Hidden::by_clipping(field, values, at_limit, *ppm)
            };
            ObservedRange {
                low: Worse::Lower.worst(shown).filter(|_| !is_bound).or(is_wet.then_some(0.0)),
                high: Worse::Higher.worst(shown.into_iter().chain(floors)),
                trust: Trust::of(is_sound && !is_bound && shown[0].is_some()),
                freshness: Freshness::Polled,
                interval,
                is_poll_in_doubt: !is_sound,
                is_in_vacuum: ObservedRange::is_in_vacuum(measurand, values),
                is_stuck: false,
                surface: None,
                hidden: withheld
                    .iter()
                    .any(|key| bears_on(key, field, values))
                    .then_some(Hidden::WITHHELD)
                    .or_else(clipped),
            }
        };
        let mut worst = extremes_of(values);
        widen(&mut worst, impossible.map(extremes_of).unwrap_or_default());
        let polls = std::slice::from_ref(&poll);
        let observation = Observation {
            at,
            due: at.mono,
            is_reading: true,
            polls,
            values,
            worst,
            coldest_surface: None,
            observed_range: &observed,
        };
        self.tracker.observe(place, &observation, &mut self.last_id, &mut self.effects);
        self.effects.saves.clear();
    }

    /// The marker says `code` from `time` on.
    pub fn mark(&mut self, code: i64, time: WallTime) {
        let at = self.stamp(time);
        let signal = PlcPoll {
            at,
            due: at.mono,
            interval: Self::MARKER_INTERVAL,
            code: Some(code),
            doubt: None,
        };
        self.tracker.take_marker(&signal, &mut self.last_id, &mut self.effects);
        self.effects.saves.clear();
    }

    /// Adds a gap from the record. Call this when the replay reaches the gap's start.
    pub fn add_recorded_gap(&mut self, gap: &Gap) {
        let at = self.stamp(gap.start);
        let from = self.tracker.moment(at, at.mono).at;
        let Some(running) = &mut self.tracker.running else { return };
        let owner = gap.channel.as_deref().unwrap_or(WHOLE_CHAMBER);
        if gap.is_of_unknown_length() {
            running.add_unknown_gap(owner, gap.start, &gap.reason);
        }
        running.add_gap(owner, from, from + from_seconds(gap.seconds), &gap.reason.as_str().into());
        if gap.seconds > 0.0 {
            running.interrupt_all();
        }
    }

    pub fn add_recorded_tail(&mut self, start: WallTime) {
        if let Some(running) = &mut self.tracker.running {
            running.end_detector.tail_start = Some(start);
        }
    }

    pub fn add_recorded_abort(&mut self, code: i64, time: WallTime) {
        if let Some(running) = &mut self.tracker.running {
            running.aborted = Some((code, time));
        }
    }

    /// Adds extremes from the record, which may have come between two readings.
    pub fn add_recorded_extremes(&mut self, channel: &Name, extremes: Extremes) {
        if let Some(running) = &mut self.tracker.running {
            running.take_extremes(channel, Extremes::default(), extremes, None);
            running.judge_recorded_extremes(channel, extremes);
        }
    }

    /// Ends the replay, and returns each cycle that was found.
    pub fn finish(mut self, time: WallTime) -> Vec<Cycle> {
        let at = self.stamp(time);
        if let Some(running) = self.tracker.running.as_mut().filter(|it| !it.end_detector.is_down())
        {
            running.add_unknown_gap(WHOLE_CHAMBER, time, "the data end before the cycle does");
        }
        self.tracker.finish(self.tracker.moment(at, at.mono), at, &mut self.effects);
        let ended = |kind| if let EventKind::CycleEnd(cycle) = kind { Some(*cycle) } else { None };
        self.effects.events.into_iter().filter_map(|event| ended(event.body)).collect()
    }
}

/// Whether a key of `faults` belongs to an input or a surface. A surface's key, such as
/// `plc.window`, is not a valid name.
fn is_input(key: &str) -> bool {
    Input::from_name(key).is_some() || !(is_valid_name(key) || key.starts_with("cycle."))
}

/// Whether the value of the input with this key could have changed the field. A field that has been
/// published without the input is changed only by a surface, or by the probe's own RS.
fn bears_on(key: &str, field: Field, values: &Values) -> bool {
    let is_at_coldest = matches!(field, Field::ColdestRs | Field::DewMargin | Field::Coldest);
    is_input(key)
        && (is_at_coldest || values.get(field).is_none() || FieldSet::MEANS.contains(field))
}
