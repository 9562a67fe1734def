//! Summarizes one channel's readings for charts: each field's least and greatest value, and where
//! data are missing.
//!
//! A summary is a list of nodes. On level 1, a node covers up to 64 readings. On each higher level,
//! a node combines four nodes of the level below. So a chart of a long range reads a few nodes, and
//! still shows every peak and every gap.
//!
//! `verify` works the summaries out again and compares their bytes. So all the logic in this file
//! is part of the store's format.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::compression::to_bytes;
use super::segment::Segment;
use crate::model::{Field, Keyword, Name, Quality, Reading, WallTime};

const READINGS_PER_NODE: usize = 64;
/// How many nodes, and how many summaries, make one on the next level.
pub const FAN_IN: usize = 4;

/// Whether this step between two readings is a gap. It is if it lasts three usual intervals, and at
/// least a second.
pub fn is_gap(step_ms: i64, usual_ms: i64) -> bool {
    step_ms >= usual_ms.saturating_mul(3).max(1000)
}

/// The summary of a run of readings. `first` is the earliest reading's time. Every other time in a
/// node is an offset from that, in milliseconds.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SummaryNode {
    pub first: i64,
    /// The offset of the latest reading.
    pub span: i64,
    pub count: u64,
    /// The usual interval between readings, at the end of the run.
    pub usual_ms: i64,
    /// The extremes of each field that has a value, sorted by field.
    #[serde(rename = "reaches")]
    pub fields: Vec<FieldExtremes>,
    /// `None` if every reading is bad.
    pub usable: Option<UsableSpan>,
    /// The offsets of the first and the last reading that lacked a surface temperature.
    pub partial: Option<(i64, i64)>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct FieldExtremes {
    /// An index in `Field::ALL`.
    pub field: u8,
    /// The offset and the value of the minimum.
    pub least: (i64, f32),
    /// The offset and the value of the maximum.
    pub most: (i64, f32),
    /// Some value came after a gap, or after a reading without this field.
    pub is_broken: bool,
    /// The last reading has no value for this field.
    pub ends_missing: bool,
    /// The field's value in the usable reading that is nearest saturation.
    pub at_worst: Option<f32>,
}

/// The offsets of a node's first and last usable reading. A reading is usable unless its quality is
/// bad.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct UsableSpan {
    pub first: i64,
    pub last: i64,
    /// From the start of the first gap between those two readings to the end of the last gap.
    pub gap: Option<(i64, i64)>,
}

impl SummaryNode {
    pub fn of(reading: &Reading, usual_ms: i64) -> Self {
        let is_usable = reading.quality != Quality::Bad;
        let of_value = |(field, value): (Field, f32)| FieldExtremes {
            field: field as u8,
            least: (0, value),
            most: (0, value),
            is_broken: false,
            ends_missing: false,
            at_worst: is_usable.then_some(value),
        };
        let fields = reading.values.iter().map(of_value).collect();
        let first = reading.time.0;
        let usable = is_usable.then_some(UsableSpan { first: 0, last: 0, gap: None });
        let partial = reading.lacks_surface().then_some((0, 0));
        Self { first, span: 0, count: 1, usual_ms, fields, usable, partial }
    }

    pub fn times(&self) -> std::ops::RangeInclusive<WallTime> {
        WallTime(self.first)..=WallTime(self.first.saturating_add(self.span))
    }

    fn worst_rs(&self) -> Option<f32> {
        self.fields.iter().find(|extremes| extremes.field == Field::ColdestRs as u8)?.at_worst
    }

    /// Makes the offsets count from `first`.
    fn rebase(&mut self, first: i64) {
        let shift = std::mem::replace(&mut self.first, first) - first;
        self.span += shift;
        self.partial = self.partial.map(|(from, until)| (from + shift, until + shift));
        for extremes in &mut self.fields {
            for (offset, _) in [&mut extremes.least, &mut extremes.most] {
                *offset += shift;
            }
        }
        if let Some(UsableSpan { first, last, gap }) = &mut self.usable {
            *first += shift;
            *last += shift;
            *gap = gap.map(|(from, until)| (from + shift, until + shift));
        }
    }

    /// Adds the readings that come next.
    fn append(&mut self, mut next: Self) {
        let has_gap = is_gap((next.first - self.first - self.span).abs(), self.usual_ms);
        let is_worse = next.usable.is_some() && next.worst_rs() >= self.worst_rs();
        let ends_bad = self.usable.is_some_and(|it| it.last < self.span);
        let starts_bad = next.usable.is_some_and(|it| it.first > 0);
        let first = self.first.min(next.first);
        if self.first != first {
            self.rebase(first);
        }
        next.rebase(first);
        self.partial = enclosing_span([self.partial, next.partial]);
        self.usable = match (self.usable, next.usable) {
            (Some(own), Some(other)) => {
                let is_broken = (has_gap || ends_bad || starts_bad) && own.last < other.first;
                let gaps = [own.gap, is_broken.then_some((own.last, other.first)), other.gap];
                let gap = enclosing_span(gaps);
                Some(UsableSpan {
                    first: own.first.min(other.first),
                    last: own.last.max(other.last),
                    gap,
                })
            }
            (own, other) => own.or(other),
        };
        let mut others = next.fields.into_iter().peekable();
        let mut new_fields = Vec::new();
        let new_field = |extremes: FieldExtremes| FieldExtremes {
            is_broken: true,
            at_worst: extremes.at_worst.filter(|_| is_worse),
            ..extremes
        };
        for own in &mut self.fields {
            new_fields.extend(
                std::iter::from_fn(|| others.next_if(|it| it.field < own.field)).map(new_field),
            );
            let other = others.next_if(|other| other.field == own.field);
            if let Some(other) = other {
                let value = |(_, value): (i64, f32)| value;
                if value(other.least) < value(own.least) {
                    own.least = other.least;
                }
                if value(other.most) >= value(own.most) {
                    own.most = other.most;
                }
                own.is_broken |= own.ends_missing || has_gap || other.is_broken;
            }
            own.ends_missing = other.is_none_or(|other| other.ends_missing);
            if is_worse {
                own.at_worst = other.and_then(|other| other.at_worst);
            }
        }
        new_fields.extend(others.map(new_field));
        if !new_fields.is_empty() {
            self.fields.append(&mut new_fields);
            self.fields.sort_by_key(|extremes| extremes.field);
        }
        self.span = self.span.max(next.span);
        self.count += next.count;
        self.usual_ms = next.usual_ms;
    }
}

fn enclosing_span(spans: impl IntoIterator<Item = Option<(i64, i64)>>) -> Option<(i64, i64)> {
    spans
        .into_iter()
        .flatten()
        .reduce(|(from, until), (start, end)| (from.min(start), until.max(end)))
}

/// Combines every `each` consecutive nodes into one.
pub fn merge(nodes: impl Iterator<Item = SummaryNode>, each: usize) -> Vec<SummaryNode> {
    let mut merged: Vec<SummaryNode> = Vec::new();
    for (index, node) in nodes.enumerate() {
        match merged.last_mut().filter(|_| index % each != 0) {
            Some(last) => last.append(node),
            None => merged.push(node),
        }
    }
    merged
}

/// Makes the nodes of level 1.
pub fn of_segment(segment: &Segment, channel: &Name) -> Vec<SummaryNode> {
    let times: Vec<i64> = segment.times().map(|time| time.0).collect();
    // The usual interval is the median of a node's own steps and the four before them. So a changed
    // interval soon counts as the usual one.
    let usual = |node: usize| {
        let around = &times[(node * READINGS_PER_NODE).saturating_sub(4)
            ..times.len().min((node + 1) * READINGS_PER_NODE)];
        let mut steps: Vec<i64> = around.windows(2).map(|pair| (pair[1] - pair[0]).abs()).collect();
        steps.sort_unstable();
        steps.get(steps.len().saturating_sub(1) / 2).copied().unwrap_or(0)
    };
    let node = |index: usize| {
        let rows = index * READINGS_PER_NODE..times.len().min((index + 1) * READINGS_PER_NODE);
        of_steady_rows(segment, channel, rows.clone(), usual(index))
            .or_else(|| of_any_rows(segment, channel, rows, usual(index)))
    };
    (0..times.len().div_ceil(READINGS_PER_NODE)).filter_map(node).collect()
}

/// Makes one node from these rows, a reading at a time.
pub fn of_any_rows(
    segment: &Segment,
    channel: &Name,
    rows: Range<usize>,
    usual_ms: i64,
) -> Option<SummaryNode> {
    merge(rows.map(|row| SummaryNode::of(&segment.reading(row, channel), usual_ms)), usize::MAX)
        .pop()
}

/// Gives the same node as [`of_any_rows`], far faster. Returns `None` unless the readings have the
/// same shape, and come in order without a gap.
pub fn of_steady_rows(
    segment: &Segment,
    channel: &Name,
    rows: Range<usize>,
    usual_ms: i64,
) -> Option<SummaryNode> {
    let mut steps =
        (rows.start + 1..rows.end).map(|row| segment.time(row).0 - segment.time(row - 1).0);
    if !segment.are_alike(rows.clone()) || steps.any(|step| step < 0 || is_gap(step, usual_ms)) {
        return None;
    }
    let mut node = SummaryNode::of(&segment.reading(rows.start, channel), usual_ms);
    let after = |row: usize| segment.time(row).0 - node.first;
    // The first row with the least value, and the last row with the greatest.
    let extreme_rows = |column: &[f32]| {
        rows.clone().fold((rows.start, rows.start), |(least, most), row| {
            (
                if column[row] < column[least] { row } else { least },
                if column[row] >= column[most] { row } else { most },
            )
        })
    };
    let worst = match node.worst_rs() {
        Some(_) => {
            let (_, most) = extreme_rows(segment.column(Field::ColdestRs)?);
            most
        }
        None => rows.end - 1,
    };
    for extremes in &mut node.fields {
        let column = segment.column(Field::ALL[usize::from(extremes.field)])?;
        let (least, most) = extreme_rows(column);
        extremes.least = (after(least), column[least]);
        extremes.most = (after(most), column[most]);
        extremes.at_worst = extremes.at_worst.and(Some(column[worst]));
    }
    node.span = after(rows.end - 1);
    node.count = rows.len() as u64;
    node.usable = node.usable.map(|usable| UsableSpan { last: node.span, ..usable });
    node.partial = node.partial.and(Some((0, node.span)));
    Some(node)
}

/// `lower` are the nodes of a summary's children, in order.
pub fn of_summaries(lower: Vec<SummaryNode>) -> Vec<SummaryNode> {
    merge(lower.into_iter(), FAN_IN)
}

pub fn encode(nodes: &[SummaryNode]) -> Vec<u8> {
    to_bytes(&nodes)
}

pub fn decode(body: &[u8]) -> Option<Vec<SummaryNode>> {
    let is_sane = |node: &SummaryNode| {
        (WallTime::MIN.0..WallTime::MAX.0).contains(&node.first)
            && (0..1 << 48).contains(&node.span)
    };
    postcard::from_bytes(body).ok().filter(|nodes: &Vec<SummaryNode>| nodes.iter().all(is_sane))
}
