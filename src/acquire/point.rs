//! A point is one value that a device measures. This turns its raw number into that value, or into a fault.
//!
//! It applies the markers for "no value", the scale and offset, the 4 to 20 mA loop, the two-point
//! calibration and the plausible range.

use std::time::Duration;

use super::{ByteOrder, DataType, Register, StatusCheck};
use crate::core::brief;
use crate::core::unit::Unit;
use crate::model::{Correction, Fault, FaultKind, Keyword, Name, PointValue, Value};

/// NAMUR NE 43: only this is a measurement, in mA. The slack forgives a scale factor's rounding.
const LOOP_CURRENT: std::ops::RangeInclusive<f64> = 3.8 - 1e-6..=20.5 + 1e-6;
/// No instrument reports a float outside this, other than zero; swapped words often give one.
const LIKELY_FLOAT: std::ops::RangeInclusive<f64> = 1e-20..=1e20;

#[derive(Debug, Clone, PartialEq)]
pub enum Location {
    Register(Register),
    /// In a text instrument's line.
    Label(String),
}

#[derive(Debug, Clone, PartialEq)]
pub struct Point {
    pub name: Name,
    pub location: Location,
    pub unit: Option<Unit>,
    /// Raw values, or bit patterns, that mean "no value".
    pub invalid: Vec<f64>,
    pub scale: f64,
    pub offset: f64,
    /// The values at 4 and 20 mA, for a point that is in mA once scaled.
    pub current_loop: Option<[f64; 2]>,
    /// The engine undoes it if it belongs to another probe.
    pub calibration: Option<Correction>,
    pub plausible: Option<[f64; 2]>,
    pub status: Vec<StatusCheck>,
    /// A value that has not changed for this long is a fault.
    pub stuck_after: Option<Duration>,
}

impl Point {
    pub fn register(&self) -> Option<Register> {
        if let Location::Register(register) = self.location { Some(register) } else { None }
    }

    pub fn decode(&self, register: Register, words: &[u16]) -> PointValue {
        if self.invalid.contains(&(register.bits(words) as f64)) {
            return Err(Fault::new("the device marks the value invalid"));
        }
        let number = self.plausible_number(register, words).map_err(|fault| {
            let wrong_order_possible = fault.kind == FaultKind::Implausible && words.len() > 1;
            let other = ByteOrder::ALL.iter().filter(|_| wrong_order_possible).find_map(|&order| {
                Some((order, self.plausible_number(Register { order, ..register }, words).ok()?))
            });
            match other {
                Some((order, number)) => {
                    let hint = format!("order = \"{order}\" would give {}", brief(number));
                    Fault { reason: format!("{}: {hint}", fault.reason).into(), ..fault }
                }
                None => fault,
            }
        })?;
        Ok(Value { number, unit: self.unit, caveat: None })
    }

    fn plausible_number(&self, register: Register, words: &[u16]) -> Result<f64, Fault> {
        let raw = register.number(words);
        let is_float = matches!(register.data_type, DataType::F32 | DataType::F64);
        // A marker is typed in decimal, which a 32-bit float only comes close to.
        if is_float && self.invalid.iter().any(|&marker| marker as f32 == raw as f32) {
            return Err(Fault::new("the device marks the value invalid"));
        }
        if is_float && raw.is_finite() && raw != 0.0 && !LIKELY_FLOAT.contains(&raw.abs()) {
            return Err(implausible(raw, None));
        }
        if !is_float && raw.is_nan() {
            let reason =
                format!("implausible value {:X} for BCD; check the type", register.bits(words));
            return Err(Fault::of(FaultKind::Implausible, reason));
        }
        self.condition(raw)
    }

    /// Markers, then scale, loop current, calibration and range, in that order.
    pub fn condition(&self, raw: f64) -> Result<f64, Fault> {
        if !raw.is_finite() {
            return Err(Fault::new("the device has no value (NaN or infinity)"));
        }
        if self.invalid.contains(&raw) {
            return Err(Fault::new("the device marks the value invalid"));
        }
        let scaled = raw * self.scale + self.offset;
        let number = self.calibrated(match self.current_loop {
            Some([at_4, at_20]) => at_4 + (scaled - 4.0) / 16.0 * (at_20 - at_4),
            None => scaled,
        });
        let over_range =
            |is_over: bool| is_over.then_some(Value { number, unit: self.unit, caveat: None });
        if self.current_loop.is_some() && !LOOP_CURRENT.contains(&scaled) {
            let cause = match scaled {
                ..0.5 => "the loop is open",
                ..3.61 | 21.0.. => "the transmitter signals a fault or maintenance",
                _ => "outside the measuring range",
            };
            let fault = Fault::new(format!("loop current {scaled:.2} mA: {cause}"));
            return Err(Fault { over_range: over_range((20.0..21.0).contains(&scaled)), ..fault });
        }
        let [least, most] = self.plausible.unwrap_or([f64::MIN, f64::MAX]);
        if (least..=most).contains(&number) {
            return Ok(number);
        }
        Err(Fault {
            over_range: over_range(number > most && number.is_finite()),
            ..implausible(number, self.plausible)
        })
    }

    fn calibrated(&self, number: f64) -> f64 {
        self.calibration.map_or(number, |correction| correction.apply(number))
    }
}

fn implausible(number: f64, range: Option<[f64; 2]>) -> Fault {
    let outside = |[least, most]: [f64; 2]| {
        format!(" is outside the point's `range`, {} to {}", brief(least), brief(most))
    };
    let reason = format!(
        "implausible value {}{}; check the address (0-based) and the byte order",
        brief(number),
        range.map(outside).unwrap_or_default()
    );
    Fault::of(FaultKind::Implausible, reason)
}
