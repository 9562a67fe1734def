//! Reads a device's status register, which says whether a value is live, frozen for a purge, or faulty.

use super::{DataTable, Span};
use crate::model::{Caveat, Fault, FaultKind, PointValue, keywords};

/// A register that says whether a point's value is live.
#[derive(Debug, Clone, PartialEq)]
pub struct StatusCheck {
    pub table: DataTable,
    pub address: u16,
    /// Some firmware lacks the register.
    pub optional: bool,
    pub flags: Vec<Flag>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Flag {
    pub test: StatusTest,
    pub meaning: FlagMeaning,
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
    FlagMeaning {
        Warning = "warning",
        CalibrationExpired = "calibration_expired",
        Held = "held",
        OverRange = "over_range",
        Fault = "fault",
    }
}

impl StatusCheck {
    pub fn span(&self) -> Span {
        Span { table: self.table, address: self.address, count: 1 }
    }

    /// The first flag that the word raises and that spoils the value wins, so profiles order them.
    pub fn judge(
        &self,
        word: u16,
        value: impl Fn() -> PointValue,
    ) -> Result<Option<Caveat>, Fault> {
        let mut caveat = None;
        for flag in &self.flags {
            let raised = match flag.test {
                StatusTest::AnyBit(mask) => word & mask != 0,
                StatusTest::Equals(value) => word == value,
                StatusTest::Differs(value) => word != value,
            };
            match flag.meaning {
                _ if !raised => {}
                FlagMeaning::Warning => caveat = caveat.max(Some(Caveat::DeviceWarning)),
                FlagMeaning::CalibrationExpired => caveat = Some(Caveat::CalibrationExpired),
                FlagMeaning::Held => return Err(Fault::of(FaultKind::Held, flag.text.clone())),
                FlagMeaning::Fault => return Err(Fault::new(flag.text.clone())),
                FlagMeaning::OverRange => {
                    let over_range = value().map_or_else(|fault| fault.over_range, Some);
                    return Err(Fault { over_range, ..Fault::new(flag.text.clone()) });
                }
            }
        }
        Ok(caveat)
    }
}
