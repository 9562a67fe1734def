//! Encodes a batch of readings as one blob, in postcard's stable wire format. A blob can be decoded
//! without any other.
//!
//! The blob starts with a list of texts. Then each reading has a `ReadingHeader`, its values as
//! little-endian `f32`, and a `ReadingTrailer`. The names of channels, extras and inputs, and the
//! reasons of faults, are stored as indexes into the list of texts.
//!
//! A pack rebuilds its batches with a `BatchEncoder` to check their hashes. So the encoder must
//! give the same bytes for ever.

use std::borrow::Borrow;
use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use crate::model::{Field, FieldSet, Keyword, Name, Quality, Reading, Values, WallTime};
use crate::store::Error;

/// Bounds the memory that reading one row takes.
const MAX_READINGS: usize = 1000;
/// No reading lies further than this from its batch's `first_ms`, whatever the clock does.
pub const MAX_SPAN_MS: i64 = 60_000;
const SUSPECT_TIME: u8 = 0x80;
/// This flag says that `coldest_rs_pct` is left out because it equals `rs_pct`. That is so whenever
/// no surface is colder than the air.
const AIR_IS_COLDEST: u8 = 0x40;
/// The bits of the flags that hold the quality.
const QUALITY: u8 = 0x0F;

/// What comes before a reading's values.
#[derive(Serialize, Deserialize)]
struct ReadingHeader {
    channel: usize,
    after_first_ms: i64,
    /// The quality's index in `Quality::ALL`, with the bits [`SUSPECT_TIME`] and
    /// [`AIR_IS_COLDEST`].
    flags: u8,
    /// A `FieldSet`, which says whose values follow.
    fields: u64,
    value_count: usize,
}

/// What comes after a reading's values: each extra's name and value, and each fault's input and
/// reason.
#[derive(Serialize, Deserialize)]
struct ReadingTrailer {
    extras: Vec<(usize, f64)>,
    faults: Vec<(usize, usize)>,
}

/// Takes readings one at a time, so that they need not all be held at once.
#[derive(Debug, Clone, Default)]
pub struct BatchEncoder {
    first: Option<WallTime>,
    indexes: HashMap<Box<str>, usize>,
    texts: Vec<u8>,
    records: Vec<u8>,
    count: usize,
}

impl BatchEncoder {
    /// Returns the text's index in the list of texts, and adds the text if it is new.
    fn index_of(&mut self, text: &str) -> usize {
        self.indexes.get(text).copied().unwrap_or_else(|| {
            append(&text, &mut self.texts);
            self.indexes.insert(text.into(), self.indexes.len());
            self.indexes.len() - 1
        })
    }

    /// Adds the reading. Returns false and adds nothing if the batch is full, or if the reading's
    /// time is too far from the first.
    pub fn push(&mut self, reading: &Reading) -> bool {
        let after_first_ms = reading.time.0 - self.first.get_or_insert(reading.time).0;
        if self.count == MAX_READINGS || after_first_ms.abs() > MAX_SPAN_MS {
            return false;
        }
        let mut flags = reading.quality as u8 | if reading.time_suspect { SUSPECT_TIME } else { 0 };
        let mut fields = 0;
        let mut values = [[0; 4]; Field::ALL.len()];
        let mut value_count = 0;
        for (field, value) in reading.values.iter() {
            if field == Field::ColdestRs && reading.values.get(Field::Rs) == Some(value) {
                flags |= AIR_IS_COLDEST;
                continue;
            }
            fields |= FieldSet::of(&[field]).0;
            values[value_count] = value.to_le_bytes();
            value_count += 1;
        }
        let channel = self.index_of(&reading.channel);
        append(
            &ReadingHeader { channel, after_first_ms, flags, fields, value_count },
            &mut self.records,
        );
        self.records.extend_from_slice(values[..value_count].as_flattened());
        let mut trailer = ReadingTrailer { extras: Vec::new(), faults: Vec::new() };
        for (name, value) in &reading.extras {
            trailer.extras.push((self.index_of(name), *value));
        }
        for (input, reason) in &reading.faults {
            trailer.faults.push((self.index_of(input), self.index_of(reason)));
        }
        append(&trailer, &mut self.records);
        self.count += 1;
        true
    }

    /// The blob, and how many readings it has.
    pub fn finish(mut self) -> (Vec<u8>, usize) {
        let mut list = Vec::new();
        append(&self.indexes.len(), &mut list);
        list.append(&mut self.texts);
        self.records.splice(..0, list);
        (self.records, self.count)
    }
}

/// Encodes as many of the first readings as one batch takes. Returns the blob and their count.
pub fn encode(readings: impl IntoIterator<Item = impl Borrow<Reading>>) -> (Vec<u8>, usize) {
    let mut encoder = BatchEncoder::default();
    for reading in readings {
        if !encoder.push(reading.borrow()) {
            break;
        }
    }
    encoder.finish()
}

fn append(value: &impl Serialize, bytes: &mut Vec<u8>) {
    postcard::to_io(value, bytes).expect("plain data always fits a Vec");
}

/// Returns the readings of `channel`, or of all channels, each with its index in the batch.
pub fn decode(
    blob: &[u8],
    first: WallTime,
    channel: Option<&str>,
) -> Result<Vec<(u64, Reading)>, Error> {
    let mut readings = Vec::new();
    visit(blob, first, channel, |index, reading| readings.push((index, reading)))?;
    Ok(readings)
}

/// Like [`decode`], but passes the readings to `take` one at a time.
pub fn visit(
    blob: &[u8],
    first: WallTime,
    channel: Option<&str>,
    mut take: impl FnMut(u64, Reading),
) -> Result<(), Error> {
    unpack(blob, first, channel, &mut take)
        .ok_or_else(|| Error::Damaged(format!("the readings from {first} cannot be decoded")))
}

fn unpack(
    blob: &[u8],
    first: WallTime,
    channel: Option<&str>,
    take: &mut dyn FnMut(u64, Reading),
) -> Option<()> {
    let (texts, mut rest) = postcard::take_from_bytes::<Vec<&str>>(blob).ok()?;
    let mut names: Vec<Option<Name>> = vec![None; texts.len()];
    let mut name = |index: usize| {
        Some(names.get_mut(index)?.get_or_insert_with(|| texts[index].into()).clone())
    };
    for index in 0.. {
        if rest.is_empty() {
            break;
        }
        let (header, trailer): (ReadingHeader, ReadingTrailer);
        (header, rest) = postcard::take_from_bytes(rest).ok()?;
        let numbers = rest.split_off(..header.value_count.checked_mul(4)?)?.as_chunks().0;
        (trailer, rest) = postcard::take_from_bytes(rest).ok()?;
        if channel.is_some_and(|wanted| texts.get(header.channel) != Some(&wanted)) {
            continue;
        }
        let mut values = Values::default();
        for (field, bytes) in FieldSet(header.fields).iter().zip(numbers) {
            values.set(field, f32::from_le_bytes(*bytes).into());
        }
        if let Some(rs) = values.get(Field::Rs).filter(|_| header.flags & AIR_IS_COLDEST != 0) {
            values.set(Field::ColdestRs, rs.into());
        }
        let mut reading = Reading {
            time: WallTime(first.0.checked_add(header.after_first_ms)?),
            time_suspect: header.flags & SUSPECT_TIME != 0,
            channel: name(header.channel)?,
            quality: *Quality::ALL.get(usize::from(header.flags & QUALITY))?,
            values,
            extras: Vec::with_capacity(trailer.extras.len()),
            faults: Vec::with_capacity(trailer.faults.len()),
        };
        for (extra, value) in trailer.extras {
            reading.extras.push((name(extra)?, value));
        }
        for (input, reason) in trailer.faults {
            reading.faults.push((name(input)?, texts.get(reason)?.to_string().into()));
        }
        take(index, reading);
    }
    Some(())
}
