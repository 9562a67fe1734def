//! From a device's words to a number that can be trusted, or the reason why not.

use super::{ByteOrder, DataType, Register, StatusCheck};
use crate::core::brief;
use crate::core::unit::Unit;
use crate::model::{Fault, Keyword, Name, PointValue, Value};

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
    /// Two pairs of a value as read and as it truly was.
    pub calibration: Option<[[f64; 2]; 2]>,
    pub plausible: Option<[f64; 2]>,
    pub status: Vec<StatusCheck>,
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
            let wrong_order_possible = fault.reason.starts_with("implausible") && words.len() > 1;
            let other = ByteOrder::ALL.iter().filter(|_| wrong_order_possible).find_map(|&order| {
                Some((order, self.plausible_number(Register { order, ..register }, words).ok()?))
            });
            match other {
                Some((order, number)) => Fault::new(format!(
                    "{}: order = \"{order}\" would give {}",
                    fault.reason,
                    brief(number)
                )),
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
            return Err(implausible(raw));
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
        let mut number = raw * self.scale + self.offset;
        if let Some([at_4, at_20]) = self.current_loop {
            if !LOOP_CURRENT.contains(&number) {
                let cause = match number {
                    ..0.5 => "the loop is open",
                    ..3.61 | 21.0.. => "the transmitter signals a fault or maintenance",
                    _ => "outside the measuring range",
                };
                return Err(Fault::new(format!("loop current {number:.2} mA: {cause}")));
            }
            number = at_4 + (number - 4.0) / 16.0 * (at_20 - at_4);
        }
        if let Some([[read_low, true_low], [read_high, true_high]]) = self.calibration {
            number =
                true_low + (number - read_low) * (true_high - true_low) / (read_high - read_low);
        }
        let [least, most] = self.plausible.unwrap_or([f64::MIN, f64::MAX]);
        if (least..=most).contains(&number) { Ok(number) } else { Err(implausible(number)) }
    }
}

fn implausible(number: f64) -> Fault {
    Fault::new(format!(
        "implausible value {}; check the address (0-based) and the byte order",
        brief(number)
    ))
}
