//! Notices floats whose words or bytes are the wrong way round, and suggests the right order.

use super::{ByteOrder, DataType, Point, Register};
use crate::core::unit::{Dimension, Measure};
use crate::model::Keyword;

/// Another order in which all of a device's floats look usual, if some do not as they are.
pub fn better_order<'a>(read: impl Iterator<Item = (&'a Point, &'a [u16])>) -> Option<ByteOrder> {
    let floats: Vec<_> = read
        .filter_map(|(point, words)| Some((point, point.register()?, words)))
        .filter(|(_, register, _)| matches!(register.data_type, DataType::F32 | DataType::F64))
        .filter(|&(point, register, words)| !is_marker(point, register, words))
        .collect();
    let all_usual = |order: Option<ByteOrder>| {
        floats.iter().all(|&(point, register, words)| {
            looks_usual(
                point,
                Register { order: order.unwrap_or(register.order), ..register },
                words,
            )
        })
    };
    if all_usual(None) {
        return None;
    }
    ByteOrder::ALL.iter().copied().find(|&order| all_usual(Some(order)))
}

/// "No value" says nothing about the order. A NaN has a blank half, whichever way round it is.
fn is_marker(point: &Point, register: Register, words: &[u16]) -> bool {
    let number = |&order: &ByteOrder| Register { order, ..register }.number(words);
    let has_blank = words.iter().any(|&word| word == 0 || word == 0xFFFF);
    point.invalid.iter().any(|&marker| marker as f32 == register.number(words) as f32)
        || (has_blank && !ByteOrder::ALL.iter().map(number).all(f64::is_finite))
}

/// Whether these words, in this order, give a value such as instruments usually give.
fn looks_usual(point: &Point, register: Register, words: &[u16]) -> bool {
    let Ok(value) = point.decode(register, words).map(|value| value.number) else { return false };
    let usual = match point.unit.map(|unit| (unit.dimension(), Measure { value, unit }.base())) {
        Some((Dimension::Temperature, celsius)) => (-110.0..=1400.0).contains(&celsius),
        Some((Dimension::Percent, percent)) => (-10.0..=1000.0).contains(&percent),
        Some((Dimension::Ppm, ppm)) => (-100.0..=1e6).contains(&ppm),
        Some((Dimension::Current, milliamps)) => (0.0..=25.0).contains(&milliamps),
        Some((Dimension::Pressure, pascals)) => (0.0..=1e8).contains(&pascals),
        _ => value.abs() <= 1e7,
    };
    let raw = register.number(words);
    usual && (raw == 0.0 || raw.abs() >= 1e-5)
}
