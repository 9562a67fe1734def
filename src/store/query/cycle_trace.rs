//! A trace is a cycle's chart history in 180 slices. It is stored so that the cycle's charts can be
//! drawn after its readings have been deleted.
//!
//! This file converts between a `History` and the stored form, which is part of the store's format.
//! `retention/trace_cycles.rs` makes the traces.

use serde::{Deserialize, Serialize};

use super::history::History;
use crate::model::{Field, FieldSet, Keyword, Name, Values, WallTime};

pub const SLICES: u32 = 180;
/// The fields that the saturation chart needs.
const TRAIL_FIELDS: FieldSet = FieldSet::of(&[
    Field::Temperature,
    Field::Pressure,
    Field::Rh,
    Field::ColdestRs,
    Field::H2o2Ppm,
    Field::Coldest,
]);

/// One channel's trace. A cycle's attachment is a list of these, in postcard's format. Times are
/// offsets in milliseconds after `start`.
#[derive(Serialize, Deserialize)]
pub struct Trace {
    channel: Name,
    start: i64,
    length: i64,
    pub readings: u64,
    /// For each of `FIELDS`, its runs of points. A point is an offset and a value.
    runs: Vec<Vec<Vec<(i64, f32)>>>,
    gaps: Vec<(i64, i64)>,
    partial: Vec<(i64, i64)>,
    /// For each slice, the values nearest saturation, each with its field's index in `Field::ALL`.
    trail: Vec<Vec<(u8, f32)>>,
}

impl Trace {
    pub const FIELDS: FieldSet =
        FieldSet::of(&[Field::Rh, Field::Rs, Field::ColdestRs, Field::H2o2Ppm]);

    pub fn of(channel: &Name, history: &History) -> Self {
        let start = history.times.start.0;
        let run = |points: Vec<(WallTime, f32)>| {
            points.into_iter().map(|(time, value)| (time.0 - start, value)).collect()
        };
        let values = |values: &Option<Values>| {
            values
                .unwrap_or_default()
                .only(TRAIL_FIELDS)
                .iter()
                .map(|(field, value)| (field as u8, value))
                .collect()
        };
        Self {
            channel: channel.clone(),
            start,
            length: history.times.end.0 - start,
            readings: history.readings,
            runs: Self::FIELDS
                .iter()
                .map(|field| history.runs(field).into_iter().map(run).collect())
                .collect(),
            gaps: history.gaps.iter().map(|gap| (gap.start.0 - start, gap.end.0 - start)).collect(),
            partial: history
                .partial
                .iter()
                .map(|it| (it.start().0 - start, it.end().0 - start))
                .collect(),
            trail: history.trail.iter().map(values).collect(),
        }
    }

    /// Decodes one channel's history from a cycle's attachment.
    pub fn history(attachment: &[u8], channel: &Name) -> Option<History> {
        let all: Vec<Self> = postcard::from_bytes(attachment).ok()?;
        let trace = all.into_iter().find(|trace| trace.channel == *channel)?;
        let at = |offset: i64| WallTime(trace.start + offset);
        let mut history = History::new(at(0)..at(trace.length), Self::FIELDS, SLICES);
        for (series, runs) in trace.runs.iter().enumerate().take(Self::FIELDS.iter().count()) {
            for run in runs {
                history.add_run(series, run.iter().map(|&(offset, value)| (at(offset), value)));
            }
        }
        for (slice, own) in history.trail.iter_mut().zip(&trace.trail) {
            for &(field, value) in own {
                slice
                    .get_or_insert_default()
                    .set(*Field::ALL.get(usize::from(field))?, value.into());
            }
        }
        history.gaps = trace.gaps.iter().map(|&(from, until)| at(from)..at(until)).collect();
        history.partial = trace.partial.iter().map(|&(from, until)| at(from)..=at(until)).collect();
        history.readings = trace.readings;
        history.is_trace = true;
        Some(history)
    }
}
