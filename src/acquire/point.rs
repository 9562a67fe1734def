//! From a device's words to a number that can be trusted, or the reason why not.

use super::{Span, Table};
use crate::core::brief;
use crate::core::unit::Unit;
use crate::model::{Caveat, Fault, Keyword, Name, PointValue, Value, keywords};

/// NAMUR NE 43: only this is a measurement, in mA. The slack forgives a scale factor's rounding.
const LOOP_CURRENT: std::ops::RangeInclusive<f64> = 3.8 - 1e-6..=20.5 + 1e-6;
/// No instrument reports a float outside this, other than zero; swapped words often give one.
const LIKELY_FLOAT: std::ops::RangeInclusive<f64> = 1e-20..=1e20;

keywords! {
    DataType {
        U16 = "u16",
        I16 = "i16",
        U32 = "u32",
        I32 = "i32",
        U64 = "u64",
        I64 = "i64",
        F32 = "f32",
        F64 = "f64",
        Bool = "bool",
    }
}

impl DataType {
    pub fn words(self) -> u16 {
        match self {
            Self::U16 | Self::I16 | Self::Bool => 1,
            Self::U32 | Self::I32 | Self::F32 => 2,
            Self::U64 | Self::I64 | Self::F64 => 4,
        }
    }
}

keywords! {
    /// The order on the wire of a value's bytes, A being the most significant.
    ByteOrder {
        Abcd = "ABCD",
        Cdab = "CDAB",
        Badc = "BADC",
        Dcba = "DCBA",
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Register {
    pub span: Span,
    pub data_type: DataType,
    pub order: ByteOrder,
    pub bit: Option<u8>,
}

impl Register {
    fn bits(self, words: &[u16]) -> u64 {
        let push = |bits: u64, word: &u16| {
            let swapped = matches!(self.order, ByteOrder::Badc | ByteOrder::Dcba);
            bits << 16 | u64::from(if swapped { word.swap_bytes() } else { *word })
        };
        match self.order {
            ByteOrder::Abcd | ByteOrder::Badc => words.iter().fold(0, push),
            ByteOrder::Cdab | ByteOrder::Dcba => words.iter().rev().fold(0, push),
        }
    }

    /// The number in these words, before any scaling.
    pub fn number(self, words: &[u16]) -> f64 {
        let bits = self.bits(words);
        if let Some(bit) = self.bit {
            return (bits >> bit & 1) as f64;
        }
        match self.data_type {
            DataType::Bool => f64::from(bits != 0),
            DataType::U16 | DataType::U32 | DataType::U64 => bits as f64,
            DataType::I16 => f64::from(bits as i16),
            DataType::I32 => f64::from(bits as i32),
            DataType::I64 => bits as i64 as f64,
            DataType::F32 => f32::from_bits(bits as u32).into(),
            DataType::F64 => f64::from_bits(bits),
        }
    }
}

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

/// A register that says whether a point's value is live.
#[derive(Debug, Clone, PartialEq)]
pub struct StatusCheck {
    pub table: Table,
    pub address: u16,
    /// Some firmware lacks the register.
    pub optional: bool,
    pub flags: Vec<Flag>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Flag {
    pub test: StatusTest,
    pub meaning: Meaning,
    pub text: String,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum StatusTest {
    AnyBit(u16),
    Equals(u16),
    Differs(u16),
}

keywords! {
    /// Mildest first.
    Meaning {
        Warning = "warning",
        CalibrationExpired = "calibration_expired",
        Held = "held",
        Fault = "fault",
    }
}

impl StatusCheck {
    pub fn span(&self) -> Span {
        Span { table: self.table, address: self.address, count: 1 }
    }

    /// The first flag that the word raises and that spoils the value wins, so profiles order them.
    pub fn judge(&self, word: u16) -> Result<Option<Caveat>, Fault> {
        let mut caveat = None;
        for flag in &self.flags {
            let raised = match flag.test {
                StatusTest::AnyBit(mask) => word & mask != 0,
                StatusTest::Equals(value) => word == value,
                StatusTest::Differs(value) => word != value,
            };
            match flag.meaning {
                _ if !raised => {}
                Meaning::Warning => caveat = caveat.max(Some(Caveat::DeviceWarning)),
                Meaning::CalibrationExpired => caveat = Some(Caveat::CalibrationExpired),
                Meaning::Held | Meaning::Fault => {
                    return Err(Fault {
                        reason: flag.text.clone().into(),
                        held: flag.meaning == Meaning::Held,
                    });
                }
            }
        }
        Ok(caveat)
    }
}
