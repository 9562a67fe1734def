//! A `History` is one channel's readings over a range of time, thinned for a chart.
//!
//! The range is cut into slices of equal length. Each slice keeps the least and the greatest value
//! of each field, so every peak survives. For example, a day in 100 slices gives at most 200 points
//! for a field. The history also notes where readings were missing or bad.
//!
//! Readings and summary nodes are added in time order. `downsampling.rs` fetches them from the
//! store.

use std::ops::{Range, RangeInclusive};

use serde_json::{Value, json};

use crate::model::{Field, FieldSet, Keyword, Quality, Reading, Values, WallTime, exact_json};
use crate::store::format::summary::{SummaryNode, is_gap};

pub type DataPoint = (WallTime, f32);

/// One field's least and greatest value in one slice of time.
#[derive(Clone, Copy)]
struct SliceExtremes {
    least: DataPoint,
    most: DataPoint,
    /// Data was missing since the slice before.
    after_gap: bool,
}

struct Series {
    field: Field,
    slices: Vec<Option<SliceExtremes>>,
    /// The field has been missing since its last point, so its next point starts a new run.
    has_pending_gap: bool,
}

pub struct History {
    pub times: Range<WallTime>,
    /// How many readings it stands for.
    pub readings: u64,
    /// It comes from a cycle's trace, and not from readings.
    pub is_trace: bool,
    series: Vec<Series>,
    /// For each slice, the values of the reading that was nearest saturation. The saturation chart
    /// draws them.
    pub trail: Vec<Option<Values>>,
    /// Where the channel had no readings, or only bad ones. Gaps that touch the same slice are
    /// merged.
    pub gaps: Vec<Range<WallTime>>,
    /// Where a surface was missing or in doubt, so that the coldest place may have been colder.
    pub partial: Vec<RangeInclusive<WallTime>>,
    /// The last reading lacked a surface.
    is_partial: bool,
    interval: IntervalEstimator,
    /// The time of the last reading that was not bad.
    last_usable: Option<WallTime>,
    /// There has been a gap or a bad reading since `last_usable`.
    is_interrupted: bool,
}

/// Estimates the channel's interval from its readings. The config cannot say it, because the config
/// may have changed since.
#[derive(Default)]
struct IntervalEstimator {
    last: Option<WallTime>,
    usual_ms: Option<i64>,
    followed_gap: bool,
}

impl IntervalEstimator {
    /// Takes the next reading's time, and returns whether a gap came before it.
    fn follows_gap(&mut self, time: WallTime) -> bool {
        let Some(step) = self.last.replace(time).map(|last| (time.0 - last.0).abs()) else {
            return false;
        };
        let after_gap = self.usual_ms.is_some_and(|usual| is_gap(step, usual));
        // A long step changes the estimate only if it is the second in a row, which means a new
        // interval. The estimate falls by at most a quarter at a time, so that jitter does not pull
        // it down.
        if !after_gap || self.followed_gap {
            self.usual_ms =
                Some(step.max(self.usual_ms.map_or(0, |usual| usual.saturating_mul(3) / 4)));
        }
        self.followed_gap = after_gap;
        after_gap
    }
}

impl History {
    pub fn new(times: Range<WallTime>, fields: FieldSet, slices: u32) -> Self {
        Self {
            series: fields
                .iter()
                .map(|field| Series { field, slices: Vec::new(), has_pending_gap: false })
                .collect(),
            trail: vec![None; slices as usize],
            times,
            readings: 0,
            is_trace: false,
            gaps: Vec::new(),
            partial: Vec::new(),
            is_partial: false,
            interval: IntervalEstimator::default(),
            last_usable: None,
            is_interrupted: false,
        }
    }

    /// The time of the last reading that was added.
    pub(super) fn last_time(&self) -> Option<WallTime> {
        self.interval.last
    }

    pub(super) fn overlaps(&self, times: &RangeInclusive<WallTime>) -> bool {
        *times.start() < self.times.end && self.times.start <= *times.end()
    }

    /// Whether a summary's node lies within the range, and is no longer than a slice.
    pub(super) fn can_use(&self, node: &SummaryNode) -> bool {
        self.times.contains(node.times().start())
            && self.times.contains(node.times().end())
            && node.span <= (self.times.end.0 - self.times.start.0) / self.trail.len() as i64
    }

    /// Adds all the readings that a summary's node stands for.
    pub(super) fn add_node(&mut self, node: &SummaryNode) {
        let at = |offset: i64| WallTime(node.first + offset.clamp(0, node.span));
        let after_gap = self.interval.follows_gap(at(0));
        self.interval = IntervalEstimator {
            last: Some(at(node.span)),
            usual_ms: Some(node.usual_ms),
            followed_gap: false,
        };
        self.is_interrupted |= after_gap
            || (self.readings == 0 && is_gap(node.first - self.times.start.0, node.usual_ms));
        self.readings += node.count;
        for index in 0..self.series.len() {
            let field = self.series[index].field as u8;
            let extremes = node.fields.iter().find(|extremes| extremes.field == field);
            if let Some(extremes) = extremes {
                self.series[index].has_pending_gap |= after_gap || extremes.is_broken;
                let mut points = [extremes.least, extremes.most];
                points.sort_by_key(|&(offset, _)| offset);
                for (offset, value) in points {
                    self.add_point(index, (at(offset), value));
                }
            }
            self.series[index].has_pending_gap =
                extremes.is_none_or(|extremes| extremes.ends_missing);
        }
        self.is_partial &= node.partial.is_some_and(|(from, _)| from == 0);
        if let Some((from, until)) = node.partial {
            self.note_partial(at(from)..=at(until));
            self.is_partial = until == node.span;
        }
        self.is_interrupted |= node.usable.is_none_or(|usable| usable.first > 0);
        let Some(usable) = node.usable else { return };
        self.close_gap(at(usable.first));
        if let Some((from, until)) = usable.gap {
            self.last_usable = Some(at(from));
            self.is_interrupted = true;
            self.close_gap(at(until));
        }
        self.last_usable = Some(at(usable.last));
        self.is_interrupted = usable.last < node.span;
        let mut values = Values::default();
        for extremes in &node.fields {
            if let Some((&field, value)) =
                Field::ALL.get(usize::from(extremes.field)).zip(extremes.at_worst)
            {
                values.set(field, value.into());
            }
        }
        self.update_trail(at(usable.first), &values);
    }

    /// Adds points that follow a gap, and have no gap between them.
    pub(super) fn add_run(&mut self, series: usize, points: impl Iterator<Item = DataPoint>) {
        self.series[series].has_pending_gap = true;
        for point in points {
            self.add_point(series, point);
        }
    }

    fn add_point(&mut self, series: usize, point: DataPoint) {
        let (time, value) = point;
        let slice = self.slice_of(time);
        let series = &mut self.series[series];
        series.slices.resize(self.trail.len(), None);
        let extremes = series.slices[slice].get_or_insert(SliceExtremes {
            least: point,
            most: point,
            after_gap: false,
        });
        extremes.after_gap |= std::mem::take(&mut series.has_pending_gap);
        let (_, least) = extremes.least;
        let (_, most) = extremes.most;
        if value < least {
            extremes.least = point;
        } else if value >= most {
            extremes.most = point;
        }
    }

    fn update_trail(&mut self, time: WallTime, values: &Values) {
        let slice = self.slice_of(time);
        if self.trail[slice]
            .is_none_or(|kept| kept.get(Field::ColdestRs) <= values.get(Field::ColdestRs))
        {
            self.trail[slice] = Some(*values);
        }
    }

    fn slice_of(&self, time: WallTime) -> usize {
        let share =
            (time.0 - self.times.start.0) as f64 / (self.times.end.0 - self.times.start.0) as f64;
        ((share * self.trail.len() as f64) as usize).min(self.trail.len() - 1)
    }

    pub fn add(&mut self, reading: &Reading) {
        let time = reading.time;
        let after_gap = self.interval.follows_gap(reading.time);
        let usable = reading.quality != Quality::Bad;
        self.readings += 1;
        // The second reading gives the interval. Only then is it known whether a gap came before
        // the first.
        if let (2, Some(first), Some(usual)) =
            (self.readings, self.last_usable, self.interval.usual_ms)
            && self.gaps.is_empty()
            && is_gap(first.0 - self.times.start.0, usual)
        {
            self.gaps.push(self.times.start..first);
        }
        for index in 0..self.series.len() {
            let value = reading.values.get(self.series[index].field);
            self.series[index].has_pending_gap |= after_gap || value.is_none();
            if let Some(value) = value {
                self.add_point(index, (time, value));
            }
        }
        if reading.lacks_surface() {
            self.note_partial(time..=time);
        }
        self.is_partial = reading.lacks_surface();
        self.is_interrupted |= after_gap || !usable;
        if usable {
            self.close_gap(time);
            self.update_trail(time, &reading.values);
        }
    }

    fn note_partial(&mut self, span: RangeInclusive<WallTime>) {
        let is_near = |last: &RangeInclusive<WallTime>| {
            self.slice_of(*last.end()) >= self.slice_of(*span.start())
        };
        let merges = self.is_partial || self.partial.last().is_some_and(is_near);
        match self.partial.last_mut().filter(|_| merges) {
            Some(last) => *last = *last.start()..=*last.end().max(span.end()),
            None => self.partial.push(span),
        }
    }

    /// Notes a usable reading at `time`. If the readings were interrupted before it, that becomes a
    /// gap.
    fn close_gap(&mut self, time: WallTime) {
        let start = self.last_usable.replace(time).unwrap_or(self.times.start);
        if !std::mem::take(&mut self.is_interrupted) || start >= time {
            return;
        }
        let merges =
            self.gaps.last().is_some_and(|last| self.slice_of(last.end) >= self.slice_of(start));
        match self.gaps.last_mut().filter(|_| merges) {
            Some(last) => last.end = last.end.max(time),
            None => self.gaps.push(start..time),
        }
    }

    /// Notes a gap at the end of the range, if there is one. The last second does not count, since
    /// readings reach the store a second late.
    pub(super) fn finish(&mut self) {
        self.is_interrupted |= self.interval.follows_gap(
            WallTime(self.times.end.0 - 1000).max(self.interval.last.unwrap_or_default()),
        );
        self.is_interrupted |= self.readings == 0;
        self.close_gap(self.times.end);
    }

    /// Returns a field of the trail as runs of points, each in the middle of its slice. A gap ends a run.
    pub fn trail_runs(&self, field: Field) -> Vec<Vec<DataPoint>> {
        let length = self.times.end.0 - self.times.start.0;
        let middle = |slice: i64| {
            WallTime(self.times.start.0 + length * (2 * slice + 1) / (2 * self.trail.len() as i64))
        };
        let points = (0..)
            .zip(&self.trail)
            .filter_map(|(slice, values)| Some((middle(slice), values.as_ref()?.get(field)?)));
        let points: Vec<_> = points.collect();
        let is_unbroken = |a: &DataPoint, b: &DataPoint| {
            self.gaps.iter().all(|gap| gap.end <= a.0 || b.0 <= gap.start)
        };
        points.chunk_by(is_unbroken).map(<[_]>::to_vec).collect()
    }

    /// The field's points in time order, as runs without a gap.
    pub fn runs(&self, field: Field) -> Vec<Vec<DataPoint>> {
        let mut runs: Vec<Vec<DataPoint>> = Vec::new();
        for extremes in self
            .series
            .iter()
            .filter(|series| series.field == field)
            .flat_map(|series| series.slices.iter().flatten())
        {
            let mut points = vec![extremes.least, extremes.most];
            points.sort_by_key(|&(time, _)| time);
            points.dedup();
            match runs.last_mut().filter(|_| !extremes.after_gap) {
                Some(run) => run.extend(points),
                None => runs.push(points),
            }
        }
        runs
    }

    pub fn json(&self, channel: &str) -> Value {
        let mut series = serde_json::Map::new();
        let mut breaks = serde_json::Map::new();
        for Series { field, .. } in self.series.iter().filter(|series| !series.slices.is_empty()) {
            let runs = self.runs(*field);
            let starts: Vec<_> =
                runs.iter().skip(1).filter_map(|run| run.first().map(|&(time, _)| time)).collect();
            series.insert(field.name().into(), exact_json(&runs.concat()));
            breaks.insert(field.name().into(), json!(starts));
        }
        let gaps: Vec<_> = self.gaps.iter().map(|gap| [gap.start, gap.end]).collect();
        let partial: Vec<_> = self.partial.iter().map(|span| [span.start(), span.end()]).collect();
        json!({"channel": channel, "from": self.times.start, "to": self.times.end, "readings": self.readings,
               "series": series, "gaps": gaps, "breaks": breaks, "surface_missing": partial})
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::reading;

    #[test]
    fn silence_at_either_end_or_throughout_is_a_gap() {
        for (seconds, gaps) in
            [(40..60, vec![(0, 40), (59, 100)]), (0..0, vec![(0, 100)]), (0..100, vec![])]
        {
            let mut history = History::new(WallTime(0)..WallTime(100_000), FieldSet::ALL, 100);
            seconds.for_each(|second| history.add(&reading("a", second * 1000, 50.0)));
            history.finish();
            assert_eq!(
                history
                    .gaps
                    .iter()
                    .map(|gap| (gap.start.0 / 1000, gap.end.0 / 1000))
                    .collect::<Vec<_>>(),
                gaps
            );
        }
    }

    #[test]
    fn the_time_without_a_surface_is_the_same_from_readings_and_from_their_summaries() {
        let readings = Vec::from_iter((0..600).map(|second| {
            let mut reading = reading("a", second * 1000, 50.0);
            if (100..300).contains(&second) || second == 500 {
                reading.quality = Quality::Uncertain;
                reading.faults.push(("plc.window".into(), "timeout".into()));
            }
            reading
        }));
        let empty = || History::new(WallTime(0)..WallTime(600_000), FieldSet::ALL, 6);
        let (mut direct, mut summed) = (empty(), empty());
        readings.iter().for_each(|reading| direct.add(reading));
        let nodes = readings.iter().map(|reading| SummaryNode::of(reading, 1000));
        crate::store::format::summary::merge(nodes, 64)
            .iter()
            .for_each(|node| summed.add_node(node));
        let expected =
            [WallTime(100_000)..=WallTime(299_000), WallTime(500_000)..=WallTime(500_000)];
        assert_eq!([direct.partial, summed.partial], [expected.clone(), expected]);
    }

    #[test]
    fn one_second_of_peak_and_a_short_gap_survive_in_a_day() {
        let mut history =
            History::new(WallTime(0)..WallTime(86_400_000), FieldSet::of(&[Field::Rs]), 100);
        for second in (0..86_400).filter(|second| !(50_000..50_005).contains(second)) {
            history.add(&reading("a", second * 1000, if second == 12_345 { 99.0 } else { 50.0 }));
        }
        history.finish();
        let runs = history.runs(Field::Rs);
        assert_eq!(runs.len(), 2);
        assert!(runs[0].contains(&(WallTime(12_345_000), 99.0)) && runs.concat().len() <= 200);
        assert_eq!(history.gaps, [WallTime(49_999_000)..WallTime(50_005_000)]);
    }
}
