//! A channel's readings over a range, thinned so that every peak and every gap survives.

use std::ops::{ControlFlow, Range};

use serde_json::{Value, json};

use super::{Error, Reader};
use crate::model::{Field, FieldSet, Keyword, Quality, Reading, Values, WallTime, exact_json};

pub type Dot = (WallTime, f32);

/// One field's least and greatest value in one slice of time.
#[derive(Clone, Copy)]
struct Extremes {
    least: Dot,
    most: Dot,
    /// Data was missing since the slice before.
    after_gap: bool,
}

struct Series {
    field: Field,
    slices: Vec<Option<Extremes>>,
    missed: bool,
}

pub struct History {
    pub times: Range<WallTime>,
    pub readings: u64,
    series: Vec<Series>,
    /// One whole reading for each slice: the one nearest saturation.
    pub trail: Vec<Option<Values>>,
    /// Where the channel had no reading, or only bad ones; at most one to a slice.
    pub gaps: Vec<Range<WallTime>>,
    pace: Pace,
    last_usable: Option<WallTime>,
    /// The readings since then have had a break.
    broken: bool,
}

/// Learns the channel's interval from its readings, since the config may have changed since.
#[derive(Default)]
struct Pace {
    last: Option<WallTime>,
    usual_ms: Option<i64>,
    was_late: bool,
}

impl Pace {
    fn is_late(&mut self, time: WallTime) -> bool {
        let Some(step) = self.last.replace(time).map(|last| (time.0 - last.0).abs()) else {
            return false;
        };
        let late = self.usual_ms.is_some_and(|usual| step >= (3 * usual).max(1000));
        // Twice in a row is a new interval. Otherwise the estimate falls only slowly, past jitter.
        if !late || self.was_late {
            self.usual_ms = Some(step.max(self.usual_ms.map_or(0, |usual| usual * 3 / 4)));
        }
        self.was_late = late;
        late
    }
}

impl History {
    pub fn new(times: Range<WallTime>, fields: FieldSet, slices: u32) -> Self {
        Self {
            series: fields
                .iter()
                .map(|field| Series { field, slices: Vec::new(), missed: false })
                .collect(),
            trail: vec![None; slices as usize],
            times,
            readings: 0,
            gaps: Vec::new(),
            pace: Pace::default(),
            last_usable: None,
            broken: false,
        }
    }

    pub fn read(
        reader: &Reader,
        channel: &str,
        times: Range<WallTime>,
        fields: FieldSet,
        slices: u32,
    ) -> Result<Self, Error> {
        let (mut history, mut failure) = (Self::new(times.clone(), fields, slices), None);
        reader.readings_between(times, Some(channel), |reading| {
            failure = reading.map(|reading| history.add(&reading)).err();
            if failure.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        history.finish();
        failure.map_or(Ok(history), Err)
    }

    fn slice_of(&self, time: WallTime) -> usize {
        let share =
            (time.0 - self.times.start.0) as f64 / (self.times.end.0 - self.times.start.0) as f64;
        ((share * self.trail.len() as f64) as usize).min(self.trail.len() - 1)
    }

    pub fn add(&mut self, reading: &Reading) {
        let (time, slice, late) =
            (reading.time, self.slice_of(reading.time), self.pace.is_late(reading.time));
        let (count, usable) = (self.trail.len(), reading.quality != Quality::Bad);
        self.readings += 1;
        // The second reading tells the pace, and with it whether the first was late.
        if let (2, Some(first), Some(usual)) = (self.readings, self.last_usable, self.pace.usual_ms)
            && self.gaps.is_empty()
            && first.0 - self.times.start.0 >= (3 * usual).max(1000)
        {
            self.gaps.push(self.times.start..first);
        }
        for series in &mut self.series {
            let Some(value) = reading.values.get(series.field) else {
                series.missed = true;
                continue;
            };
            series.slices.resize(count, None);
            let point = (time, value);
            let extremes = series.slices[slice].get_or_insert(Extremes {
                least: point,
                most: point,
                after_gap: false,
            });
            extremes.after_gap |= std::mem::take(&mut series.missed) || late;
            if value < extremes.least.1 {
                extremes.least = point;
            } else if value >= extremes.most.1 {
                extremes.most = point;
            }
        }
        self.broken |= late || !usable;
        if usable {
            self.close_gap(time);
            let kept = &mut self.trail[slice];
            if kept.is_none_or(|kept| {
                kept.get(Field::ColdestRs) <= reading.values.get(Field::ColdestRs)
            }) {
                *kept = Some(reading.values);
            }
        }
    }

    fn close_gap(&mut self, time: WallTime) {
        let start = self.last_usable.replace(time).unwrap_or(self.times.start);
        if !std::mem::take(&mut self.broken) || start >= time {
            return;
        }
        let merges =
            self.gaps.last().is_some_and(|last| self.slice_of(last.end) >= self.slice_of(start));
        match self.gaps.last_mut().filter(|_| merges) {
            Some(last) => last.end = last.end.max(time),
            None => self.gaps.push(start..time),
        }
    }

    /// Silence at the end of the range is a gap too. Readings reach the store a second late.
    fn finish(&mut self) {
        self.broken |= self
            .pace
            .is_late(WallTime(self.times.end.0 - 1000).max(self.pace.last.unwrap_or_default()));
        self.broken |= self.readings == 0;
        self.close_gap(self.times.end);
    }

    /// The field's points in time order, as runs without a gap.
    pub fn runs(&self, field: Field) -> Vec<Vec<Dot>> {
        let mut runs: Vec<Vec<Dot>> = Vec::new();
        for extremes in self
            .series
            .iter()
            .filter(|series| series.field == field)
            .flat_map(|series| series.slices.iter().flatten())
        {
            let mut points = vec![extremes.least, extremes.most];
            points.sort_by_key(|point| point.0);
            points.dedup();
            match runs.last_mut().filter(|_| !extremes.after_gap) {
                Some(run) => run.extend(points),
                None => runs.push(points),
            }
        }
        runs
    }

    pub fn json(&self, channel: &str) -> Value {
        let present = self.series.iter().filter(|series| !series.slices.is_empty());
        let series: serde_json::Map<_, _> = present
            .map(|series| {
                (series.field.name().into(), exact_json(&self.runs(series.field).concat()))
            })
            .collect();
        let gaps: Vec<_> = self.gaps.iter().map(|gap| [gap.start, gap.end]).collect();
        json!({"channel": channel, "from": self.times.start, "to": self.times.end, "readings": self.readings, "series": series, "gaps": gaps})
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
