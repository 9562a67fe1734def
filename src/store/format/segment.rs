//! A segment holds one channel's readings of one pack, by column, and compresses them without loss.
//!
//! Each value is predicted by `predictor.rs`, and only the residual is stored. The residual is the
//! distance from the prediction to the value, counted in floats: 1 means the next `f32` up. It is
//! zigzag encoded, so that small residuals of either sign have zeros in their high bytes.
//!
//! A body is one deflate stream. It has a `SegmentHeader` in postcard's format, and then four byte
//! planes. The first plane has the lowest byte of every residual, and the last has the highest.
//! Within a plane, each field's residuals are together, in the order of `fields`.

use std::borrow::Cow;
use std::collections::HashMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::compression::{Deflater, inflate, to_bytes};
use super::predictor::{FieldColumn, Predictor, fit, rank, unrank};
use crate::model::{Field, FieldSet, Keyword, Name, Quality, Reading, Values, WallTime};

/// These fields are usually measured. They come first, so that the derived fields are predicted
/// from them.
const MEASURED: [Field; 4] = [Field::Temperature, Field::Pressure, Field::Rh, Field::H2o2Ppm];

/// All of a reading except its time and its values. Most readings have the same shape, so each
/// shape is stored once.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct ReadingShape {
    quality: Quality,
    time_suspect: bool,
    fields: u64,
    extras: Vec<Name>,
    faults: Vec<(Name, Cow<'static, str>)>,
}

#[derive(Serialize, Deserialize)]
struct SegmentHeader {
    /// Each reading's time minus the time before it, in milliseconds. The first is counted from 0.
    steps: Vec<i64>,
    shapes: Vec<ReadingShape>,
    /// For each reading, its index in `shapes`.
    shape_of: Vec<u32>,
    /// Each column's field, as an index in `Field::ALL`.
    fields: Vec<u8>,
    /// For each field, the predictor's weight for each field before it.
    weights: Vec<Vec<f32>>,
    extras: Vec<(Name, Vec<f64>)>,
}

/// Where a reading has no value for a field, the column repeats its last value, or has 0. The
/// reading's shape says which values are real.
#[derive(Debug, Default)]
pub struct Segment {
    times: Vec<i64>,
    shapes: Vec<ReadingShape>,
    known_shapes: HashMap<ReadingShape, u32>,
    shape_of: Vec<u32>,
    columns: Vec<FieldColumn>,
    extras: Vec<(Name, Vec<f64>)>,
}

/// Grows a full column by an eighth, where `push` would double it. Columns take most of the memory
/// that packing needs.
fn push_sparingly<V>(column: &mut Vec<V>, value: V) {
    if column.len() == column.capacity() {
        column.reserve_exact(16.max(column.len() / 8));
    }
    column.push(value);
}

fn starting_at<V: Copy + Default>(row: usize, value: V) -> Vec<V> {
    let mut column = vec![V::default(); row + 1];
    column[row] = value;
    column
}

impl Segment {
    pub fn len(&self) -> usize {
        self.times.len()
    }

    pub fn time(&self, row: usize) -> WallTime {
        WallTime(self.times[row])
    }

    pub fn times(&self) -> impl Iterator<Item = WallTime> + '_ {
        self.times.iter().copied().map(WallTime)
    }

    /// Whether these readings differ only in their times and values.
    pub fn are_alike(&self, rows: Range<usize>) -> bool {
        self.shape_of[rows].windows(2).all(|pair| pair[0] == pair[1])
    }

    pub fn column(&self, field: Field) -> Option<&[f32]> {
        self.columns.iter().find(|column| column.field == field).map(|column| &column.values[..])
    }

    pub fn make_room(&mut self, rows: usize) {
        let more = rows.saturating_sub(self.len());
        self.times.reserve_exact(more);
        self.shape_of.reserve_exact(more);
        for column in &mut self.columns {
            column.values.reserve_exact(more);
        }
    }

    pub fn push(&mut self, reading: Reading) {
        let row = self.len();
        push_sparingly(&mut self.times, reading.time.0);
        let mut fields = FieldSet::default();
        for FieldColumn { field, values: column } in &mut self.columns {
            let value = reading.values.get(*field).or(column.last().copied());
            push_sparingly(column, value.unwrap_or_default());
            fields = fields.union(FieldSet::of(&[*field]));
        }
        let present = reading.values.present();
        for field in present.without(fields).iter() {
            let values = starting_at(row, reading.values.get(field).unwrap_or(0.0));
            self.columns.push(FieldColumn { field, values });
        }
        for (_, column) in &mut self.extras {
            push_sparingly(column, column.last().copied().unwrap_or_default());
        }
        for (name, value) in &reading.extras {
            match self.extras.iter_mut().find(|(known, _)| known == name) {
                Some((_, column)) => column[row] = *value,
                None => self.extras.push((name.clone(), starting_at(row, *value))),
            }
        }
        let shape = ReadingShape {
            quality: reading.quality,
            time_suspect: reading.time_suspect,
            fields: present.0,
            extras: reading.extras.into_iter().map(|(name, _)| name).collect(),
            faults: reading.faults,
        };
        let same =
            self.shape_of.last().copied().filter(|&last| self.shapes[last as usize] == shape);
        let index = same.unwrap_or_else(|| {
            *self.known_shapes.entry(shape).or_insert_with_key(|shape| {
                self.shapes.push(shape.clone());
                self.shapes.len() as u32 - 1
            })
        });
        push_sparingly(&mut self.shape_of, index);
    }

    /// Whether the two segments are equal bit for bit.
    pub fn is_same(&self, other: &Self) -> bool {
        let is_same = |(own, other): (&FieldColumn, &FieldColumn)| {
            own.field == other.field
                && own.values.len() == other.values.len()
                && own.values.iter().zip(&other.values).all(|(a, b)| a.to_bits() == b.to_bits())
        };
        (&self.times, &self.shapes, &self.shape_of, self.columns.len())
            == (&other.times, &other.shapes, &other.shape_of, other.columns.len())
            && self.columns.iter().zip(&other.columns).all(is_same)
            && to_bytes(&self.extras) == to_bytes(&other.extras)
    }

    pub fn reading(&self, row: usize, channel: &Name) -> Reading {
        let shape = &self.shapes[self.shape_of[row] as usize];
        let mut values = Values::default();
        for column in self.columns.iter().filter(|it| FieldSet(shape.fields).contains(it.field)) {
            values.set(column.field, column.values[row].into());
        }
        let extra = |name: &Name| {
            let (_, column) = self.extras.iter().find(|(known, _)| known == name)?;
            Some((name.clone(), column[row]))
        };
        Reading {
            time: WallTime(self.times[row]),
            time_suspect: shape.time_suspect,
            channel: channel.clone(),
            quality: shape.quality,
            values,
            extras: shape.extras.iter().filter_map(extra).collect(),
            faults: shape.faults.clone(),
        }
    }

    pub fn encode(&mut self, deflater: &mut Deflater) -> Vec<u8> {
        self.columns.sort_by_key(|column| (!MEASURED.contains(&column.field), column.field));
        let rows = self.len();
        let weights = fit(&self.columns, self.len());
        let mut planes = [(); 4].map(|()| vec![0; rows * self.columns.len()]);
        let mut predictor = Predictor::new(&weights);
        for row in 0..rows {
            let present = FieldSet(self.shapes[self.shape_of[row] as usize].fields);
            for (index, FieldColumn { field, values: column }) in self.columns.iter().enumerate() {
                if present.contains(*field) {
                    let residual = rank(column[row]).wrapping_sub(rank(predictor.predict(index)));
                    let zigzag = (residual << 1) ^ (residual >> 31);
                    for (plane, byte) in planes.iter_mut().zip(zigzag.to_le_bytes()) {
                        plane[index * rows + row] = byte;
                    }
                }
                predictor.update(index, column[row]);
            }
        }
        let before = [0].into_iter().chain(self.times.iter().copied());
        let header = SegmentHeader {
            steps: self
                .times
                .iter()
                .zip(before)
                .map(|(time, last)| time.wrapping_sub(last))
                .collect(),
            shapes: self.shapes.clone(),
            shape_of: self.shape_of.clone(),
            fields: self.columns.iter().map(|column| column.field as u8).collect(),
            weights,
            extras: self.extras.clone(),
        };
        deflater.deflate([&to_bytes(&header)].into_iter().chain(&planes))
    }

    pub fn decode(body: &[u8]) -> Option<Self> {
        let bytes = inflate(body)?;
        let (header, planes) = postcard::take_from_bytes::<SegmentHeader>(&bytes).ok()?;
        let rows = header.steps.len();
        let width = header.fields.len();
        let is_whole = planes.len() == 4 * rows * width
            && header.shape_of.len() == rows
            && header.weights.iter().map(Vec::len).eq(0..width)
            && header.extras.iter().all(|(_, column)| column.len() == rows);
        let column = |&field: &u8| {
            Some(FieldColumn {
                field: *Field::ALL.get(usize::from(field))?,
                values: Vec::with_capacity(rows),
            })
        };
        let mut columns: Vec<_> =
            header.fields.iter().map(column).collect::<Option<_>>().filter(|_| is_whole)?;
        let mut predictor = Predictor::new(&header.weights);
        for (row, &shape) in header.shape_of.iter().enumerate() {
            let present = FieldSet(header.shapes.get(shape as usize)?.fields);
            for (index, FieldColumn { field, values: column }) in columns.iter_mut().enumerate() {
                let mut value = predictor.last[index];
                if present.contains(*field) {
                    let byte = |plane: usize| planes[(plane * width + index) * rows + row];
                    let zigzag = u32::from_le_bytes([0, 1, 2, 3].map(byte));
                    let residual = (zigzag >> 1) as i32 ^ -((zigzag & 1) as i32);
                    value = unrank(rank(predictor.predict(index)).wrapping_add(residual));
                }
                predictor.update(index, value);
                column.push(value);
            }
        }
        let times = header.steps.iter().scan(0i64, |time, step| {
            *time = time.wrapping_add(*step);
            Some(*time)
        });
        let SegmentHeader { shapes, shape_of, extras, .. } = header;
        Some(Self { times: times.collect(), shapes, shape_of, columns, extras, ..Self::default() })
    }
}
