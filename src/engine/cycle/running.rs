//! A cycle under way. All of it outlives a restart.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::cover::{Lapse, RESTARTED};
use super::figures::{self, Step, Tally, widen};
use super::gaps::WHOLE_CHAMBER;
use super::ledger::{Ledgers, Stage};
use super::marking::Descent;
use super::observation::{Millis, Moment, Sight, from_seconds, millis, seconds};
use super::phase::PhaseFinder;
use super::place::{Blindness, Place, Source};
use super::{CycleSettings, LONGEST_LIST, Marking, Shape};
use crate::engine::saved::Kept;
use crate::model::{
    Condensation, Cycle, CycleAlarm, Extremes, Field, Keyword, Measurand, Name, Phase, Recipe,
    Stamp, TimeAbove, WallTime, stale_timeout,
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

    /// Carries on after a restart. The time away is a gap, however short.
    pub fn resume(&mut self, settings: &CycleSettings, now: Stamp, boot_id: &str) {
        self.upgrade(Some(settings));
        // Without a battery, a gateway's clock resumes from wherever it last was.
        let rebooted = std::mem::replace(&mut self.boot_id, boot_id.into()) != boot_id;
        if rebooted || now.suspect || now.wall <= self.seen {
            let reason = "the gateway was restarted, and its clock cannot be trusted for how long";
            self.add_unknown_gap(WHOLE_CHAMBER, self.seen, reason);
        }
        let left = self.now();
        let at = left.at + millis(now.wall.since(left.wall)).max(1);
        self.add_gap(WHOLE_CHAMBER, left.at, at, &RESTARTED.into());
        self.advance(Moment { at, due: at, wall: now.wall });
        self.interrupt_all();
    }

    /// Does nothing unless the cycle was saved in format 1. `settings` are its chamber's, if that remains.
    pub fn upgrade(&mut self, settings: Option<&CycleSettings>) {
        if self.foundations.is_empty() {
            let alone = CycleSettings::of_one(&self.cycle.channel, &self.cycle.label);
            *self = std::mem::take(self).upgraded(settings.unwrap_or(&alone));
        }
    }

    /// Format 1 kept neither the limits nor what was earned, so such a cycle can fail but not pass.
    fn upgraded(self, settings: &CycleSettings) -> Self {
        let old = self.cycle;
        let (start, latest) =
            (Moment { at: 0, due: 0, wall: old.start }, from_seconds(old.duration_s));
        let mut new =
            Self::new(old.id, settings, settings.recipes.usual.clone(), start, &self.boot_id);
        new.begin(&[]);
        (new.latest, new.seen, new.finder, new.plc_phase) =
            (latest, self.seen, self.finder, self.plc_phase);
        if let Some(phase) = old.phases.last() {
            let now = new.now();
            new.ledgers.main.enter(&phase.name, &new.recipe.limits, now);
            (new.ledgers.main.ended, new.is_past_list) = (None, true);
        }
        if let Some(tally) = new.tallies.iter_mut().find(|tally| tally.name == old.channel) {
            tally.own.figures.dose_ppm_min = Some(old.dose_ppm_min);
            tally.own.time_above.clone_from(&old.time_above);
        }
        let Cycle { peak_ppm, peak_rs_pct, min_dew_margin_k, .. } = old;
        let extremes = Extremes { peak_ppm, peak_rs_pct, min_dew_margin_k };
        new.take_extremes(&old.channel, extremes, extremes);
        new.hold_against(&old.channel, extremes);
        new.add_unknown_gap(WHOLE_CHAMBER, self.seen, "peroxd was upgraded in mid-cycle");
        new.cycle =
            Cycle { recipe: new.cycle.recipe, critical_alarms: old.count_critical_alarms(), ..old };
        new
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

    /// What the cycle started on must stay, or the rest of it would be judged on something else.
    pub fn mind_config(&mut self, settings: &CycleSettings) {
        let present = settings.foundations();
        if let Some(gone) = self.foundations.difference(&present).next() {
            let reason = format!("the config changed in mid-cycle, and no longer has {gone}");
            self.add_unknown_gap(WHOLE_CHAMBER, self.seen, &reason);
            self.foundations = present;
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

    /// Takes a marker's code other than 0, and returns the phase that it starts.
    pub fn take_code(
        &mut self,
        code: i64,
        is_good: bool,
        ends_gap: bool,
        now: Moment,
    ) -> Option<Phase> {
        if self.recipe.abort.contains(&code) {
            self.aborted.get_or_insert((code, now.wall));
        }
        let phase = (self.plc_phase.replace(code) != Some(code)).then(|| {
            let unnamed = || format!("phase {code}");
            let name = self.phase_names.get(&code).map_or_else(unnamed, |name| name.to_string());
            let last = self.phase_names.iter().rfind(|it| !self.recipe.abort.contains(it.0));
            self.in_last_phase = last.is_some_and(|last| **last.1 == *name);
            self.ledgers.drop_forks();
            let gauges = self.ledgers.main.gauges.iter_mut().zip(&self.recipe.limits);
            gauges
                .filter(|_| ends_gap)
                .for_each(|(gauge, limit)| gauge.cross_unseen(limit, &name, now));
            self.ledgers.main.enter(&name, &self.recipe.limits, now);
            self.list_phase(name, now.wall)
        });
        let entered = phase.is_some();
        for (gauge, limit) in self.ledgers.main.gauges.iter_mut().zip(&self.recipe.limits) {
            if is_good || entered {
                gauge.confirm(limit, now);
            }
        }
        phase
    }

    /// The marker's, or else the shape's, counted from 1.
    pub fn phase_code(&self) -> i64 {
        self.plc_phase.unwrap_or(1 + self.finder.map_or(0, |finder| finder.shape as i64))
    }

    /// Whether the PLC has gone back, as it would for another cycle.
    pub fn is_earlier_code(&self, code: i64) -> bool {
        code != 0 && self.plc_phase.is_some_and(|before| code < before)
    }

    /// The first phase of a cycle that has no marker.
    pub fn begin_injection(&mut self) -> Phase {
        self.ledgers.main.enter(Shape::Injection.name(), &self.recipe.limits, self.start);
        self.list_phase(Shape::Injection.to_string(), self.start.wall)
    }

    /// Takes the chamber's highest ppm, and returns the phase that its shape now shows.
    pub fn take_shape(&mut self, ppm: f32, now: Moment, interval: Duration) -> Option<Phase> {
        let (elapsed, start) = (seconds(now.at - self.start.at), self.start.wall);
        let is_first = self.finder.is_none();
        let finder = self.finder.get_or_insert_with(|| PhaseFinder::new(ppm, 0.0, start));
        let found =
            finder.observe(ppm, elapsed, now.wall, 2.0 * stale_timeout(interval).as_secs_f64());
        let beginning = finder.beginning_now(if is_first { 0.0 } else { elapsed }, now.wall);
        let phase = found.map(|(shape, start)| {
            self.ledgers.take_fork(shape, &self.recipe.limits, now);
            self.in_last_phase = shape == Shape::Aeration;
            self.list_phase(shape.to_string(), start)
        });
        beginning.for_each(|shape| self.ledgers.fork(shape, &self.recipe.limits, now));
        phase
    }

    fn list_phase(&mut self, name: String, start: WallTime) -> Phase {
        if let Some(ended) = self.ledgers.main.ended.take() {
            self.describe_last_phase(&ended, self.ledgers.main.phase.began);
        }
        let phase = Phase { name, start, ..Phase::default() };
        self.is_past_list = !list(&mut self.cycle.phases, phase.clone(), &mut self.cycle.unlisted);
        phase
    }

    pub fn describe_last_phase(&mut self, stage: &Stage, until: Millis) {
        if let Some(phase) = self.cycle.phases.last_mut().filter(|_| !self.is_past_list) {
            phase.duration_s = Some(seconds((until - stage.began).max(0)));
            phase.figures = figures::combine(&self.tallies, stage.figures.iter().copied());
        }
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
