//! A cycle under way. All of it outlives a restart.

mod phases;
mod resume;

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::coverage::Lapse;
use super::end_detector::Descent;
use super::figures::{Step, Tally, widen};
use super::gaps::WHOLE_CHAMBER;
use super::observation::Sight;
use super::phase_branches::Ledgers;
use super::phase_detector::PhaseFinder;
use super::place::{Blindness, Place, Source};
use super::timeline::{Millis, Moment};
use super::{CycleSettings, LONGEST_LIST, Marking};
use crate::engine::saved::Kept;
use crate::model::{
    Condensation, Cycle, CycleAlarm, Extremes, Field, Measurand, Name, Recipe, TimeAbove, WallTime,
};

/// Format 1 kept only `cycle`, `finder`, `plc_phase`, `seen` and `boot_id` of these.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Running {
    /// Its lists. The rest is filled in when it is looked at.
    pub cycle: Cycle,
    pub recipe: Recipe,
    /// Why it is not known to be the recipe that the PLC chose.
    pub recipe_doubt: Option<String>,
    pub start: Moment,
    pub latest: Millis,
    /// The wall time at `latest`.
    pub seen: WallTime,
    pub tallies: Vec<Tally>,
    pub ledgers: Ledgers,
    pub descent: Descent,
    pub aborted: Option<(i64, WallTime)>,
    /// No other phase is expected after this one.
    pub in_last_phase: bool,
    finder: Option<PhaseFinder>,
    plc_phase: Option<i64>,
    phase_names: BTreeMap<i64, Name>,
    /// Phases beyond the list's bound have begun.
    is_past_list: bool,
    foundations: BTreeSet<String>,
    boot_id: String,
}

impl Kept for Running {
    const PREFIX: &'static str = "cycle/";
}

impl Running {
    pub fn new(
        id: u64,
        settings: &CycleSettings,
        recipe: Recipe,
        start: Moment,
        boot_id: &str,
    ) -> Self {
        let time_above =
            |&(quantity, threshold): &(Field, f32)| TimeAbove { quantity, threshold, seconds: 0.0 };
        let is_of_note = recipe.name.is_some()
            || recipe.demands_anything()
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
                recipe: is_of_note.then(|| recipe.clone()),
                ..Cycle::default()
            },
            start,
            latest: start.at,
            seen: start.wall,
            tallies: settings.places.iter().map(|place| Tally::new(place, &recipe)).collect(),
            ledgers: Ledgers::new(&recipe.limits, settings.places.len(), start.at),
            phase_names: match &settings.marking {
                Marking::Point { phases, .. } => phases.clone(),
                Marking::Ppm(_) => BTreeMap::new(),
            },
            foundations: settings.foundations(),
            boot_id: boot_id.into(),
            recipe,
            ..Self::default()
        }
    }

    /// Gives the gauges the values that stand at the start, and then sets them going.
    pub fn begin(&mut self, places: &[Place]) {
        for place in places {
            for watch in &place.watches {
                for (time, sight) in [watch.last_good, watch.latest].into_iter().flatten() {
                    self.take_sight(&place.settings.name, &watch.measurand, sight, time);
                }
            }
        }
        for (gauge, limit) in self.ledgers.main.gauges.iter_mut().zip(&self.recipe.limits) {
            if limit.phase.is_none() {
                gauge.enter(limit, self.start);
            }
        }
    }

    pub fn now(&self) -> Moment {
        Moment { at: self.latest, due: self.latest, wall: self.seen }
    }

    pub fn advance(&mut self, now: Moment) {
        if now.at >= self.latest {
            (self.latest, self.seen) = (now.at, now.wall);
        }
    }

    /// Holds extremes, of which it is not known when they came, against the limits without a phase.
    pub fn hold_against(&mut self, channel: &Name, extremes: Extremes) {
        let (start, limits) = (self.start, &self.recipe.limits);
        for ledger in self.ledgers.iter_mut() {
            for (gauge, limit, index) in
                ledger.at(channel, limits).filter(|it| it.1.phase.is_none())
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
                value.into_iter().for_each(|value| gauge.recall(limit, index, value, start.wall));
            }
        }
    }

    pub fn add_unknown_gap(&mut self, owner: &str, time: WallTime, reason: &str) {
        for ledger in self.ledgers.iter_mut() {
            ledger.gaps.add_unknown(owner, time, reason.into());
        }
    }

    pub fn add_gap(&mut self, owner: &str, from: Millis, until: Millis, reason: &Name) {
        let (from, now) = (from.max(self.start.due), self.now());
        for ledger in self.ledgers.iter_mut() {
            ledger.gaps.add(owner, from, until, reason.clone(), now);
        }
    }

    pub fn add_marker_gap(&mut self, lapse: &Lapse) {
        self.add_gap(WHOLE_CHAMBER, lapse.from, lapse.until, &lapse.reason("the marker"));
        self.interrupt_all();
    }

    pub fn interrupt_all(&mut self) {
        for gauge in self.ledgers.iter_mut().flat_map(|ledger| &mut ledger.gauges) {
            (0..gauge.spots.len()).for_each(|index| gauge.interrupt(index, true));
        }
    }

    pub fn add_blindness(
        &mut self,
        place: &Place,
        Blindness { lapse, reason, source }: &Blindness,
    ) {
        let (name, now) = (&place.settings.name, self.now());
        if !matches!(source, Source::Watch(_))
            && !place.settings.is_auxiliary
            && self.includes(name)
        {
            let owner = if lapse.is_only_restart() { WHOLE_CHAMBER } else { name };
            self.add_gap(owner, lapse.from, lapse.until, reason);
        }
        for ledger in self.ledgers.iter_mut() {
            let mut missed = Vec::new();
            for (gauge, limit, index) in ledger.at(name, &self.recipe.limits) {
                let is_field = !matches!(limit.quantity, Measurand::Extra(_));
                match source {
                    Source::MainDevice if is_field => gauge.interrupt(index, true),
                    Source::OtherDevice if is_field => gauge.interrupt(index, false),
                    Source::Watch(measurand) if *measurand == limit.quantity => {
                        gauge.interrupt(index, true);
                        missed.extend(gauge.scope.filter(|_| limit.kind.is_continuous()));
                    }
                    _ => {}
                }
            }
            for scope in missed {
                let until = scope.until.map_or(lapse.until, |until| until.due.min(lapse.until));
                ledger.gaps.add(name, lapse.from.max(scope.first), until, reason.clone(), now);
            }
        }
    }

    /// Not so for a channel that a reload has added since the start.
    pub fn includes(&self, channel: &Name) -> bool {
        self.index_of(channel).is_some()
    }

    fn index_of(&self, channel: &Name) -> Option<usize> {
        self.tallies.iter().position(|tally| tally.name == *channel)
    }

    pub fn dose_at(&self, channel: &Name) -> Option<f64> {
        self.tallies[self.index_of(channel)?].own.figures.dose_ppm_min
    }

    /// Returns whether any is the worst so far.
    pub fn take_extremes(&mut self, channel: &Name, published: Extremes, worst: Extremes) -> bool {
        let Some(index) = self.index_of(channel) else { return false };
        for ledger in self.ledgers.iter_mut() {
            widen(&mut ledger.phase.figures[index].extremes, published);
        }
        let tally = &mut self.tallies[index];
        let before = tally.worst;
        tally.note_extremes(published, worst);
        tally.worst != before
    }

    /// Takes a reading, and the step that led to it. It `earns` if its ppm could meet a limit.
    pub fn take_step(&mut self, channel: &Name, step: Option<Step>, earns: bool) {
        let Some(index) = self.index_of(channel) else { return };
        let (tally, earns) = (&mut self.tallies[index], earns && self.descent.tail_start.is_none());
        let dose = step.map_or(0.0, |step| tally.add_step(step, self.start.at));
        if !std::mem::replace(&mut tally.last_in_doubt, !earns) && earns {
            tally.earned_dose += dose;
        }
        for ledger in self.ledgers.iter_mut().filter(|_| step.is_some()) {
            *ledger.phase.figures[index].dose_ppm_min.get_or_insert(0.0) += dose;
        }
    }

    pub fn take_sight(
        &mut self,
        channel: &Name,
        measurand: &Measurand,
        mut sight: Sight,
        now: Moment,
    ) {
        if *measurand == Measurand::Field(Field::Dose) {
            let Some(tally) = self.index_of(channel).map(|index| &self.tallies[index]) else {
                return;
            };
            sight.low = Some(tally.earned_dose as f32);
            sight.high = tally.own.figures.dose_ppm_min.map(|dose| dose as f32);
            sight.is_thin = false;
        }
        let in_tail = self.descent.tail_start.is_some();
        let mut is_needed = false;
        for ledger in self.ledgers.iter_mut() {
            for (gauge, limit, index) in ledger.at(channel, &self.recipe.limits) {
                if limit.quantity == *measurand {
                    gauge.observe(limit, index, &sight, now, in_tail);
                    is_needed |= gauge.scope.is_some();
                }
            }
        }
        if sight.is_stuck && is_needed {
            self.add_unknown_gap(channel, now.wall, &format!("{measurand} is stuck"));
        }
    }

    /// How many limits are broken for good, whichever phase it turns out to be.
    pub fn breaches(&self) -> usize {
        let gauges = self.ledgers.iter().flat_map(|it| it.gauges.iter().zip(&self.recipe.limits));
        gauges.filter(|(gauge, limit)| gauge.is_breached(limit)).count()
    }

    pub fn add_alarm(&mut self, alarm: CycleAlarm) {
        self.cycle.critical_alarms += u32::from(alarm.counts_as_critical());
        list(&mut self.cycle.alarms, alarm, &mut self.cycle.unlisted);
    }
}

/// Returns whether there was room.
fn list<T>(items: &mut Vec<T>, item: T, unlisted: &mut u32) -> bool {
    let has_room = items.len() < LONGEST_LIST;
    if has_room {
        items.push(item);
    } else {
        *unlisted += 1;
    }
    has_room
}
