//! A group of readings as one blob, in postcard's stable wire format. Each blob stands alone.
//!
//! A [pack](super::pack) rebuilds its batches with [`encode`], so that must give the same bytes for ever.

use std::borrow::Borrow;
use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::Error;
use crate::model::{Field, FieldSet, Keyword, Name, Quality, Reading, Values, WallTime};

/// Bounds the memory that reading one row takes.
const MOST_READINGS: usize = 1000;
/// No reading lies further than this from its batch's `first_ms`, whatever the clock does.
pub const LONGEST_SPAN_MS: i64 = 60_000;
const SUSPECT_TIME: u8 = 0x80;
/// `coldest_rs_pct` equals `rs_pct`, as it does without a colder surface, and is left out.
const AIR_IS_COLDEST: u8 = 0x40;
const QUALITY: u8 = 0x0F;

/// The blob is a list of texts, and then one of these for each reading.
/// Channels, extras, inputs and reasons are places in that list.
#[derive(Serialize, Deserialize, Default)]
struct Packed {
    channel: usize,
    after_first_ms: i64,
    /// The quality's position, [`SUSPECT_TIME`] and [`AIR_IS_COLDEST`].
    flags: u8,
    fields: u64,
    values: Vec<f32>,
    extras: Vec<(usize, f64)>,
    faults: Vec<(usize, usize)>,
}

/// Packs as many of the first readings as one batch takes. Returns the blob and their count.
pub fn encode<'a>(readings: &'a [impl Borrow<Reading>]) -> (Vec<u8>, usize) {
    let first = readings[0].borrow().time.0;
    let (mut texts, mut places) = (Vec::new(), HashMap::new());
    let mut place = |text: &'a str| {
        *places.entry(text).or_insert_with(|| {
            texts.push(text);
            texts.len() - 1
        })
    };
    let (mut records, mut packed, mut count) = (Vec::new(), Packed::default(), 0);
    for reading in readings
        .iter()
        .map(Borrow::borrow)
        .take(MOST_READINGS)
        .take_while(|reading| (reading.time.0 - first).abs() <= LONGEST_SPAN_MS)
    {
        packed.channel = place(&reading.channel);
        packed.after_first_ms = reading.time.0 - first;
        packed.flags = reading.quality as u8 | if reading.time_suspect { SUSPECT_TIME } else { 0 };
        packed.fields = 0;
        packed.values.clear();
        for (field, value) in reading.values.iter() {
            if field == Field::ColdestRs && reading.values.get(Field::Rs) == Some(value) {
                packed.flags |= AIR_IS_COLDEST;
                continue;
            }
            packed.fields |= FieldSet::of(&[field]).0;
            packed.values.push(value);
        }
        packed.extras = reading.extras.iter().map(|(name, value)| (place(name), *value)).collect();
        packed.faults =
            reading.faults.iter().map(|(input, reason)| (place(input), place(reason))).collect();
        records = append(&packed, records);
        count += 1;
    }
    let mut blob = append(&texts, Vec::new());
    blob.extend(records);
    (blob, count)
}

fn append(value: &impl Serialize, bytes: Vec<u8>) -> Vec<u8> {
    postcard::to_extend(value, bytes).expect("plain data always fits a Vec")
}

/// The readings of `channel`, or of all, each with its place in the batch.
pub fn decode(
    blob: &[u8],
    first: WallTime,
    channel: Option<&str>,
) -> Result<Vec<(u64, Reading)>, Error> {
    unpack(blob, first, channel)
        .ok_or_else(|| Error::Damaged(format!("the readings from {first} cannot be decoded")))
}

fn unpack(blob: &[u8], first: WallTime, channel: Option<&str>) -> Option<Vec<(u64, Reading)>> {
    let (texts, mut rest) = postcard::take_from_bytes::<Vec<&str>>(blob).ok()?;
    let mut names: Vec<Option<Name>> = vec![None; texts.len()];
    let mut name = |place: usize| {
        Some(names.get_mut(place)?.get_or_insert_with(|| texts[place].into()).clone())
    };
    let mut readings = Vec::new();
    for place in 0.. {
        if rest.is_empty() {
            break;
        }
        let packed: Packed;
        (packed, rest) = postcard::take_from_bytes(rest).ok()?;
        if channel.is_some_and(|wanted| texts.get(packed.channel) != Some(&wanted)) {
            continue;
        }
        let mut values = Values::default();
        for (field, value) in FieldSet(packed.fields).iter().zip(packed.values) {
            values.set(field, value.into());
        }
        if let Some(rs) = values.get(Field::Rs).filter(|_| packed.flags & AIR_IS_COLDEST != 0) {
            values.set(Field::ColdestRs, rs.into());
        }
        let reading = Reading {
            time: WallTime(first.0.checked_add(packed.after_first_ms)?),
            time_suspect: packed.flags & SUSPECT_TIME != 0,
            channel: name(packed.channel)?,
            quality: *Quality::ALL.get(usize::from(packed.flags & QUALITY))?,
            values,
            extras: packed
                .extras
                .into_iter()
                .map(|(extra, value)| Some((name(extra)?, value)))
                .collect::<Option<_>>()?,
            faults: packed
                .faults
                .into_iter()
                .map(|(input, reason)| Some((name(input)?, texts.get(reason)?.to_string().into())))
                .collect::<Option<_>>()?,
        };
        readings.push((place, reading));
    }
    Some(readings)
}
