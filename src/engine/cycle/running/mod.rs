//! All the state of a cycle that is running. It is saved as JSON, and survives a restart.
//!
//! The tracker passes in values and gaps. This file hands them on to each channel's totals, and to
//! the state of each limit in every branch (see `phase_branches.rs`).
//!
//! - `phases.rs` begins each phase, from the marker or from the ppm.
//! - `resume.rs` carries the cycle across a restart, a reload or an upgrade.

mod phases;
mod resume;

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::coverage::Dropout;
use super::end_detector::EndDetector;
use super::figures::{ChannelTotals, ReadingPair, widen};
use super::gaps::WHOLE_CHAMBER;
use super::observation::ObservedRange;
use super::phase_branches::PhaseBranches;
use super::phase_detector::PhaseDetector;
use super::place::{GapSource, Place, PlaceGap};
use super::timeline::{Millis, Moment};
use super::{CycleSettings, MAX_LIST_LEN, Marking};
use crate::engine::saved::Persistent;
use crate::model::{
    Condensation, Cycle, CycleAlarm, Extremes, Field, Measurand, Name, Recipe, TimeAbove, WallTime,
};

/// The store's format 1 saved only the keys `cycle`, `finder`, `plc_phase`, `seen` and `boot_id`.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RunningCycle {
    /// The record so far. Its figures, gaps and checks are filled in by `verdict.rs`, on a copy or
    /// at the end.
    pub cycle: Cycle,
    pub recipe: Recipe,
    /// Why `recipe` may not be the one that the PLC chose.
    pub recipe_doubt: Option<String>,
    pub start: Moment,
    /// The latest time that the cycle has seen.
    pub latest: Millis,
    /// The wall time at `latest`.
    #[serde(rename = "seen")]
    pub latest_wall: WallTime,
    #[serde(rename = "tallies")]
    pub channel_totals: Vec<ChannelTotals>,
    #[serde(rename = "ledgers")]
    pub branches: PhaseBranches,
    #[serde(rename = "descent")]
    pub end_detector: EndDetector,
    /// The first abort code that the marker gave, and when.
    pub aborted: Option<(i64, WallTime)>,
    /// No other phase is expected after this one.
    pub in_last_phase: bool,
    #[serde(rename = "finder")]
    phase_detector: Option<PhaseDetector>,
    plc_phase: Option<i64>,
    phase_names: BTreeMap<i64, Name>,
    /// The present phase is not on the record's list, so its figures are not recorded.
    #[serde(rename = "is_past_list")]
    is_phase_list_full: bool,
    /// The settings that must not change while the cycle runs, in words.
    #[serde(rename = "foundations")]
    required_config: BTreeSet<String>,
    /// How the inputs were measured at the start. Format 2 did not save this.
    methods: BTreeMap<String, String>,
    boot_id: String,
}

impl Persistent for RunningCycle {
    const PREFIX: &'static str = "cycle/";
}

impl RunningCycle {
    pub fn new(
        id: u64,
        settings: &CycleSettings,
        recipe: Recipe,
        start: Moment,
        boot_id: &str,
    ) -> Self {
        let time_above =
            |&(quantity, threshold): &(Field, f32)| TimeAbove { quantity, threshold, seconds: 0.0 };
        let is_worth_recording = recipe.name.is_some()
            || recipe.demands_anything()
            || recipe.require_lot
            || recipe.condensation == Condensation::Intended;
        Self {
            cycle: Cycle {
                id,
                channel: settings.name.clone(),
                label: settings.label.clone(),
                start: start.wall,
                time_above: recipe.thresholds.iter().map(time_above).collect(),
                marker: match &settings.marking {
                    Marking::Point { source, .. } => Some(source.clone()),
                    Marking::Ppm(_) => None,
                },
                notes: Some(Vec::new()),
                recipe: is_worth_recording.then(|| recipe.clone()),
                ..Cycle::default()
            },
            start,
            latest: start.at,
            latest_wall: start.wall,
            channel_totals: settings
                .places
                .iter()
                .map(|place| ChannelTotals::new(place, &recipe))
                .collect(),
            branches: PhaseBranches::new(&recipe.limits, settings.places.len(), start.at),
            phase_names: match &settings.marking {
                Marking::Point { phases, .. } => phases.clone(),
                Marking::Ppm(_) => BTreeMap::new(),
            },
            required_config: settings.required_config(),
            methods: settings.methods.clone(),
            boot_id: boot_id.into(),
            recipe,
            ..Self::default()
        }
    }

    /// Gives each limit the latest values from before the start, and activates the limits that have
    /// no phase.
    pub fn begin(&mut self, places: &[Place]) {
        for place in places {
            for watched in &place.watched {
                for (time, observed) in [watched.last_good, watched.latest].into_iter().flatten() {
                    self.take_observed(&place.settings.name, &watched.measurand, observed, time);
                }
            }
        }
        for (limit_state, limit) in
            self.branches.main.limit_states.iter_mut().zip(&self.recipe.limits)
        {
            if limit.phase.is_none() {
                limit_state.enter(limit, self.start);
            }
        }
    }

    pub fn now(&self) -> Moment {
        Moment { at: self.latest, due: self.latest, wall: self.latest_wall }
    }

    pub fn advance(&mut self, now: Moment) {
        if now.at >= self.latest {
            self.latest = now.at;
            self.latest_wall = now.wall;
        }
    }

    /// Judges extremes whose time is not known. Only limits without a phase can use them.
    pub fn judge_recorded_extremes(&mut self, channel: &Name, extremes: Extremes) {
        let start = self.start;
        let limits = &self.recipe.limits;
        for branch in self.branches.iter_mut() {
            for (limit_state, limit, index) in
                branch.limits_at(channel, limits).filter(|(_, limit, _)| limit.phase.is_none())
            {
                let value = match limit.quantity {
                    Measurand::Field(Field::H2o2Ppm) if limit.max.is_some() => extremes.peak_ppm,
                    Measurand::Field(Field::ColdestRs) if limit.max.is_some() => {
                        extremes.peak_rs_pct
                    }
                    Measurand::Field(Field::DewMargin) if limit.min.is_some() => {
                        extremes.min_dew_margin_k
                    }
                    _ => None,
                };
                if let Some(value) = value {
                    limit_state.take_recorded_extreme(limit, index, value, start.wall);
                }
            }
        }
    }

    /// Adds a gap of unknown length. `owner` is a channel's name, or `WHOLE_CHAMBER`.
    pub fn add_unknown_gap(&mut self, owner: &str, time: WallTime, reason: &str) {
        for branch in self.branches.iter_mut() {
            branch.gaps.add_unknown(owner, time, reason.into());
        }
    }

    pub fn add_gap(&mut self, owner: &str, from: Millis, until: Millis, reason: &Name) {
        let from = from.max(self.start.due);
        let now = self.now();
        for branch in self.branches.iter_mut() {
            branch.gaps.add(owner, from, until, reason.clone(), now);
        }
    }

    pub fn add_marker_gap(&mut self, dropout: &Dropout) {
        self.add_gap(WHOLE_CHAMBER, dropout.from, dropout.until, &dropout.reason("the marker"));
        self.interrupt_all();
    }

    /// Tells every limit that there was a gap at all of its channels.
    pub fn interrupt_all(&mut self) {
        for limit_state in self.branches.iter_mut().flat_map(|branch| &mut branch.limit_states) {
            for index in 0..limit_state.channels.len() {
                limit_state.interrupt(index, true);
            }
        }
    }

    /// Adds a gap at one place, and interrupts the limits that it affects.
    ///
    /// A gap in a device counts for the cycle, unless the place is auxiliary. A gap in a watched
    /// quantity counts only for the time in which a limit needed that quantity.
    pub fn add_place_gap(
        &mut self,
        place: &Place,
        PlaceGap { dropout, reason, source }: &PlaceGap,
    ) {
        let name = &place.settings.name;
        let now = self.now();
        if !matches!(source, GapSource::WatchedQuantity(_))
            && !place.settings.is_auxiliary
            && self.includes(name)
        {
            let owner = if dropout.is_only_restart() { WHOLE_CHAMBER } else { name };
            self.add_gap(owner, dropout.from, dropout.until, reason);
        }
        for branch in self.branches.iter_mut() {
            let mut missed = Vec::new();
            for (limit_state, limit, index) in branch.limits_at(name, &self.recipe.limits) {
                let is_field = !matches!(limit.quantity, Measurand::Extra(_));
                match source {
                    GapSource::MainDevice if is_field => limit_state.interrupt(index, true),
                    GapSource::OtherDevice if is_field => limit_state.interrupt(index, false),
                    GapSource::WatchedQuantity(measurand) if *measurand == limit.quantity => {
                        limit_state.interrupt(index, true);
                        if let Some(period) = limit_state.period
                            && limit.kind.is_continuous()
                        {
                            missed.push(period);
                        }
                    }
                    _ => {}
                }
            }
            for period in missed {
                let until =
                    period.until.map_or(dropout.until, |until| until.due.min(dropout.until));
                branch.gaps.add(name, dropout.from.max(period.first), until, reason.clone(), now);
            }
        }
    }

    /// Whether the channel is part of this cycle. One that a reload has added since the start is
    /// not.
    pub fn includes(&self, channel: &Name) -> bool {
        self.index_of(channel).is_some()
    }

    fn index_of(&self, channel: &Name) -> Option<usize> {
        self.channel_totals.iter().position(|totals| totals.name == *channel)
    }

    pub fn dose_at(&self, channel: &Name) -> Option<f64> {
        self.channel_totals[self.index_of(channel)?].own.figures.dose_ppm_min
    }

    /// Updates a channel's extremes. Returns whether any is the worst so far.
    pub fn take_extremes(
        &mut self,
        channel: &Name,
        published: Extremes,
        worst: Extremes,
        coldest_surface: Option<u8>,
    ) -> bool {
        let Some(index) = self.index_of(channel) else { return false };
        for branch in self.branches.iter_mut() {
            widen(&mut branch.phase.figures[index].extremes, published);
        }
        let totals = &mut self.channel_totals[index];
        let before = totals.worst;
        if published.peak_rs_pct > totals.own.figures.extremes.peak_rs_pct {
            let name = |index| totals.own.surfaces.get(usize::from(index)).cloned();
            totals.own.coldest_surface = coldest_surface.and_then(name);
        }
        totals.note_extremes(published, worst);
        totals.worst != before
    }

    /// Adds the dose since the channel's previous reading. `pair` is `None` after a gap.
    ///
    /// `earns` says whether this reading is good enough to count towards a least dose. Dose is
    /// earned only between two such readings, and never in the tail.
    pub fn take_reading(&mut self, channel: &Name, pair: Option<ReadingPair>, earns: bool) {
        let Some(index) = self.index_of(channel) else { return };
        let totals = &mut self.channel_totals[index];
        let earns = earns && self.end_detector.tail_start.is_none();
        let dose = pair.map_or(0.0, |pair| totals.add_pair(pair, self.start.at));
        let was_in_doubt = std::mem::replace(&mut totals.last_in_doubt, !earns);
        if earns && !was_in_doubt {
            totals.earned_dose += dose;
        }
        if pair.is_some() {
            for branch in self.branches.iter_mut() {
                *branch.phase.figures[index].dose_ppm_min.get_or_insert(0.0) += dose;
            }
        }
    }

    /// Gives one quantity's range to each limit on it. For the dose, the range runs from the earned
    /// dose to the whole dose.
    pub fn take_observed(
        &mut self,
        channel: &Name,
        measurand: &Measurand,
        mut observed: ObservedRange,
        now: Moment,
    ) {
        if *measurand == Measurand::Field(Field::Dose) {
            let Some(totals) = self.index_of(channel).map(|index| &self.channel_totals[index])
            else {
                return;
            };
            observed.low = Some(totals.earned_dose as f32);
            observed.high = totals.own.figures.dose_ppm_min.map(|dose| dose as f32);
            observed.is_in_vacuum = false;
        }
        let in_tail = self.end_detector.tail_start.is_some();
        let mut is_needed = false;
        for branch in self.branches.iter_mut() {
            for (limit_state, limit, index) in branch.limits_at(channel, &self.recipe.limits) {
                if limit.quantity == *measurand {
                    limit_state.observe(limit, index, &observed, now, in_tail);
                    is_needed |= limit_state.period.is_some();
                }
            }
        }
        if observed.is_stuck && is_needed {
            self.add_unknown_gap(channel, now.wall, &format!("{measurand} is stuck"));
        }
    }

    /// Counts the limits that are broken for good, over all branches.
    pub fn breaches(&self) -> usize {
        let limit_states =
            self.branches.iter().flat_map(|it| it.limit_states.iter().zip(&self.recipe.limits));
        limit_states.filter(|(limit_state, limit)| limit_state.is_breached(limit)).count()
    }

    pub fn add_alarm(&mut self, alarm: CycleAlarm) {
        self.cycle.critical_alarms += u32::from(alarm.counts_as_critical());
        push_or_count(&mut self.cycle.alarms, alarm, &mut self.cycle.unlisted);
    }
}

/// Adds the item to the list, or counts it as unlisted if the list is full. Returns whether there
/// was room.
fn push_or_count<T>(items: &mut Vec<T>, item: T, unlisted: &mut u32) -> bool {
    let has_room = items.len() < MAX_LIST_LEN;
    if has_room {
        items.push(item);
    } else {
        *unlisted += 1;
    }
    has_room
}
