//! Judges a cycle from the store again, by its own recipe or by another.
//!
//! The stored readings are replayed through the cycle tracker. They do not show all that the daemon
//! saw, because samples between readings are not stored. So the cycle's record supplies the phases,
//! the gaps, any abort, and the extremes.
//!
//! The replay must not improve on the record. If the cycle failed a limit when it ran, `judge`
//! fails that limit too.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use anyhow::{Result, bail};

use super::chamber_settings::{ObservedChannel, chamber_settings};
use crate::engine::{
    DetectedPhase, MAX_LIST_LEN, Marking, Replay, Unpublished, extremes_of, widen,
};
use crate::model::{
    Cycle, Extremes, Field, FieldSet, Gap, Keyword, LimitCheck, Name, Phase, Reading, Recipe,
    RecipeLimit, Verdict, WallTime, stale_timeout,
};

/// Slewing moves wall time away from monotonic time by less than this plus a thousandth of the
/// cycle. A larger difference means that the clock was set.
const MIN_CLOCK_STEP_S: f64 = 1.0;

/// Something in the cycle's record that the replay is told when its time comes.
enum RecordedChange<'a> {
    /// A phase starts. The record's phases are numbered from 1.
    Phase(i64),
    Gap(&'a Gap),
    /// The ppm falls below `start_ppm` for the last time.
    Tail,
}

/// Visits those of a cycle's readings that lie in a range of time, in order.
pub type ReadingSource<'a> = &'a dyn Fn(Range<WallTime>, &mut dyn FnMut(Reading)) -> Result<()>;

/// A finished cycle whose readings are at hand.
pub struct StoredCycle<'a> {
    record: &'a Cycle,
    source: ReadingSource<'a>,
    channels: Vec<ObservedChannel>,
}

impl<'a> StoredCycle<'a> {
    pub fn new(record: &'a Cycle, source: ReadingSource<'a>) -> Result<Self> {
        let end = record.end.unwrap_or(record.start);
        let drift = ((end.0 - record.start.0) as f64 / 1e3 - record.duration_s).abs();
        if drift > MIN_CLOCK_STEP_S + record.duration_s / 1e3 {
            let id = record.id;
            bail!("the clock was set during cycle {id}, so its readings cannot be put in order");
        }
        let channels = observe_channels(record, source, record.start..WallTime(end.0 + 1))?;
        Ok(Self { record, source, channels })
    }

    pub fn judge(&self, recipe: &Recipe) -> Result<Cycle> {
        let mut cycle = self.replay(recipe, &|_| ())?;
        allow_for_unstored_samples(&mut cycle, self.record, &[]);
        Ok(cycle)
    }

    /// The longest interval of its channels.
    pub(super) fn interval(&self) -> Duration {
        self.channels.iter().map(ObservedChannel::interval).max().unwrap_or_default()
    }

    /// Returns what the stored readings alone give, after `adjust` has changed each.
    pub(super) fn replay(&self, recipe: &Recipe, adjust: &dyn Fn(&mut Reading)) -> Result<Cycle> {
        let record = self.record;
        let id = record.id;
        let end = record.end.unwrap_or(record.start);
        let phases =
            (1..).zip(record.phases.iter().map(|phase| Name::from(&*phase.name))).collect();
        let marking = Marking::Point {
            source: "the record".into(),
            interval: Replay::MARKER_INTERVAL,
            phases,
        };
        let settings =
            chamber_settings(&record.channel, &self.channels, marking, recipe, |limit| {
                limit_channels_in_cycle(limit, record)
            })?;
        // The replay starts early, so that each channel has a value when the cycle starts.
        let origin = WallTime(record.start.0 - stale_timeout(self.interval()).as_millis() as i64);
        let mut replay = StoredReplay::new(Replay::new(settings, origin), record, origin);
        (self.source)(origin..WallTime(end.0 + 1), &mut |reading| replay.take(reading, adjust))?;
        let Some(cycle) = replay.finish(end).pop() else {
            bail!("cycle {id} has no phases on record")
        };
        Ok(Cycle { id, label: record.label.clone(), marker: record.marker.clone(), ..cycle })
    }
}

/// Makes checks worse where samples that were not stored could count against them.
///
/// - A limit that the cycle also had when it ran takes the recorded result, if that is worse. A
///   recorded `incomplete` is not taken if the new recipe allows more gaps.
/// - Any other continuous limit with a maximum goes from `pass` to `incomplete`, if one of its
///   channels had a gap and saw worse values than it stored.
/// - The checks `recipe` and `max_duration` keep their recorded result while they are the same.
///
/// The limits that `explained` names do not take the recorded result, because the stored readings
/// account for it.
pub(super) fn allow_for_unstored_samples(cycle: &mut Cycle, record: &Cycle, explained: &[&str]) {
    let own_limits = record.recipe.iter().flat_map(|recipe| &recipe.limits).zip(&record.checks);
    let allows_no_more =
        |own: &Recipe| cycle.recipe.as_ref().is_some_and(|it| it.allows_no_more_gaps_than(own));
    let is_as_strict = record.recipe.as_ref().is_some_and(allows_no_more);
    let had_unstored = |name: &Name| {
        record.channels.get(name).is_some_and(|it| it.at_worst.is_some())
            && cycle.gaps.iter().any(|gap| gap.channel.as_ref() == Some(name))
    };
    for (limit, check) in
        cycle.recipe.iter().flat_map(|recipe| &recipe.limits).zip(&mut cycle.checks)
    {
        let is_same =
            |own: &RecipeLimit| *limit == RecipeLimit { name: limit.name.clone(), ..own.clone() };
        let recorded = own_limits.clone().find(|(own, _)| is_same(own)).map(|(_, check)| check);
        match recorded.filter(|own| is_as_strict || own.verdict != Verdict::Incomplete) {
            Some(own) if own.verdict > check.verdict && !explained.contains(&&*own.name) => {
                *check = LimitCheck { name: check.name.clone(), ..own.clone() }
            }
            None if check.verdict == Verdict::Pass
                && limit.max.is_some()
                && limit.kind.is_continuous()
                && limit.channels.iter().any(had_unstored) =>
            {
                check.verdict = Verdict::Incomplete;
                check.text += "; but values that were not stored may count against it";
            }
            _ => {}
        }
    }
    let name_of = |cycle: &Cycle| cycle.recipe.as_ref().map(|recipe| recipe.name.clone());
    for own in record.checks.iter().skip(own_limits.count()) {
        let is_same = |check: &&mut LimitCheck| check.name == own.name && check.limit == own.limit;
        let has_same_recipe = name_of(cycle) == name_of(record);
        match cycle.checks.iter_mut().rfind(is_same) {
            Some(check) if own.verdict == Verdict::Fail => *check = own.clone(),
            None if own.name == "recipe" && has_same_recipe => cycle.checks.push(own.clone()),
            _ => {}
        }
    }
    cycle.verdict = cycle.checks.iter().map(|check| check.verdict).max();
}

/// Reads the cycle's readings once, to learn each channel's interval and quantities.
fn observe_channels(
    record: &Cycle,
    source: ReadingSource<'_>,
    times: Range<WallTime>,
) -> Result<Vec<ObservedChannel>> {
    let mut channels: Vec<_> =
        record.channel_names().into_iter().cloned().map(ObservedChannel::new).collect();
    source(times, &mut |reading| {
        for channel in channels.iter_mut().filter(|it| it.name == reading.channel) {
            channel.observe(&reading);
        }
    })?;
    if channels.iter().all(|channel| channel.last_time.is_none()) {
        bail!("the store no longer holds the readings of cycle {}", record.id);
    }
    // A sensor that was dead for the whole cycle left no values. Its fields are added here, so that
    // the limits find them missing and do not skip the channel.
    for channel in channels.iter_mut().filter(|it| it.last_time.is_some()) {
        let has_dose =
            record.channels.get(&channel.name).is_none_or(|it| it.figures.dose_ppm_min.is_some());
        let has_humidity =
            channel.extras.iter().any(|name| ["rh", "temperature"].contains(&&**name));
        if has_dose && channel.fields != FieldSet::of(&[Field::Pressure]) {
            channel.fields = channel.fields.union(FieldSet::of(&[Field::H2o2Ppm]));
        }
        if has_humidity {
            let fields =
                [Field::Rh, Field::Temperature, Field::Rs, Field::ColdestRs, Field::DewMargin];
            channel.fields = channel.fields.union(FieldSet::of(&fields));
        }
    }
    Ok(channels)
}

/// A recipe that several chambers share may name channels of them all. This keeps those that the
/// cycle had, and returns `None` if the limit names no channel.
fn limit_channels_in_cycle(limit: &RecipeLimit, record: &Cycle) -> Result<Option<Vec<Name>>> {
    let names = record.channel_names();
    let own: Vec<_> = limit.channels.iter().filter(|name| names.contains(name)).cloned().collect();
    if own.is_empty() && !limit.channels.is_empty() {
        bail!(
            "limit `{}` is for {}, which cycle {} did not have",
            limit.name,
            limit.channels.join(", "),
            record.id
        );
    }
    Ok(Some(own).filter(|own| !own.is_empty()))
}

/// Feeds the tracker with the readings and the recorded changes, in order of time.
struct StoredReplay<'a> {
    replay: Replay,
    record: &'a Cycle,
    /// The changes that are still to come, with the next one at the end.
    due: Vec<(WallTime, RecordedChange<'a>)>,
    /// The number of the current phase, or 0 before the cycle.
    code: i64,
    /// A PLC marked the phases. Such a phase begins before a reading with the same time. A phase
    /// that was found from the ppm begins after that reading.
    is_marked: bool,
    /// Each channel's extremes among its readings.
    extremes: BTreeMap<Name, StoredExtremes>,
}

#[derive(Default)]
struct StoredExtremes {
    as_stored: Extremes,
    adjusted: Extremes,
}

impl StoredExtremes {
    /// Moves the record's extremes as far as adjusting has moved those of the readings.
    fn adjust(&self, recorded: Extremes) -> Extremes {
        let moved = |figure: fn(&Extremes) -> Option<f32>| {
            let change =
                figure(&self.adjusted).zip(figure(&self.as_stored)).map(|(new, old)| new - old);
            figure(&recorded).map(|value| value + change.unwrap_or(0.0))
        };
        Extremes {
            peak_ppm: moved(|it| it.peak_ppm),
            peak_rs_pct: moved(|it| it.peak_rs_pct),
            min_dew_margin_k: moved(|it| it.min_dew_margin_k),
        }
    }
}

impl<'a> StoredReplay<'a> {
    fn new(mut replay: Replay, record: &'a Cycle, origin: WallTime) -> Self {
        replay.mark(0, origin);
        let first = record.phases.first().map(|phase| &*phase.name);
        let is_marked = record.marker.is_some() || first != Some(DetectedPhase::Injection.name());
        let start = |(code, phase): (i64, &Phase)| {
            (if code == 1 { record.start } else { phase.start }, RecordedChange::Phase(code))
        };
        let mut due: Vec<_> = (1..).zip(&record.phases).map(start).collect();
        due.extend(
            record.gaps.iter().map(|gap| (gap.start.max(record.start), RecordedChange::Gap(gap))),
        );
        if let Some(time) = record.tail_start {
            due.push((time, RecordedChange::Tail));
        }
        due.sort_by_key(|&(time, _)| time);
        due.reverse();
        Self { replay, record, due, code: 0, is_marked, extremes: BTreeMap::new() }
    }

    fn catch_up(&mut self, now: WallTime) {
        let has_come = |(time, change): &mut (WallTime, RecordedChange<'_>)| {
            *time < now
                || (*time == now && self.is_marked && matches!(change, RecordedChange::Phase(_)))
        };
        while let Some((time, change)) = self.due.pop_if(has_come) {
            match change {
                RecordedChange::Phase(code) => {
                    self.code = code;
                    self.replay.mark(code, time);
                }
                RecordedChange::Gap(gap) => self.replay.add_recorded_gap(gap),
                RecordedChange::Tail => self.replay.add_recorded_tail(time),
            }
        }
    }

    fn take(&mut self, mut reading: Reading, adjust: &dyn Fn(&mut Reading)) {
        let as_stored = extremes_of(&reading.values);
        adjust(&mut reading);
        if reading.time >= self.record.start {
            let own = self.extremes.entry(reading.channel.clone()).or_default();
            widen(&mut own.as_stored, as_stored);
            widen(&mut own.adjusted, extremes_of(&reading.values));
        }
        if self.is_marked && Some(reading.time) == self.record.end {
            return;
        }
        self.catch_up(reading.time);
        if self.code != 0 {
            self.replay.mark(self.code, reading.time);
        }
        // A reading inside a recorded gap is doubtful. But a gap starts when the last good poll was
        // due, and that poll's reading comes a little later. So the first sixth of the gap, up to 1
        // s, is left out.
        let covers = |gap: &&Gap| {
            let into = reading.time.since(gap.start).as_secs_f64();
            gap.channel.as_ref().is_none_or(|name| *name == reading.channel)
                && ((gap.seconds / 6.0).min(1.0)..gap.seconds).contains(&into)
        };
        let doubt = self.record.gaps.iter().find(covers).map(|gap| gap.reason.clone());
        self.replay.take(&reading, &Unpublished { doubt, ..Unpublished::default() });
    }

    fn finish(mut self, end: WallTime) -> Vec<Cycle> {
        let record = self.record;
        self.catch_up(WallTime::MAX);
        if record.unlisted > 0 && record.phases.len().max(record.gaps.len()) >= MAX_LIST_LEN {
            let reason = "the record's lists of phases or gaps are cut short".into();
            self.replay.add_recorded_gap(&Gap {
                start: end,
                seconds: 0.0,
                reason,
                channel: None,
                length_unknown: true,
            });
        }
        if let Some(check) = record.checks.iter().find(|check| check.name == "abort") {
            self.replay.add_recorded_abort(
                check.value.unwrap_or_default() as i64,
                check.time.unwrap_or(end),
            );
        }
        let Cycle { peak_ppm, peak_rs_pct, min_dew_margin_k, .. } = *record;
        for name in record.channel_names() {
            let own =
                record.channels.get(name).map(|it| it.at_worst.unwrap_or(it.figures.extremes));
            let own = own.unwrap_or(Extremes { peak_ppm, peak_rs_pct, min_dew_margin_k });
            let own = self.extremes.remove(name).unwrap_or_default().adjust(own);
            self.replay.add_recorded_extremes(name, own);
        }
        self.replay.mark(0, end);
        self.replay.finish(end)
    }
}
