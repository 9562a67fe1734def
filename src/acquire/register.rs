//! Where a number lies among a device's Modbus registers, and how to read it: its data type, byte
//! order and bit.

use crate::model::keywords;

keywords! {
    DataTable {
        Holding = "holding",
        Input = "input",
        Coil = "coil",
        Discrete = "discrete",
    }
}

impl DataTable {
    pub fn holds_bits(self) -> bool {
        matches!(self, Self::Coil | Self::Discrete)
    }
}

/// Adjacent registers or bits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span {
    pub table: DataTable,
    pub address: u16,
    pub count: u16,
}

impl std::fmt::Display for Span {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} {} to {}", self.table, self.address, self.end() - 1)
    }
}

impl Span {
    pub fn end(self) -> u32 {
        u32::from(self.address) + u32::from(self.count)
    }
}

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
        /// A decimal digit in each four bits.
        Bcd16 = "bcd16",
        Bcd32 = "bcd32",
        /// The top bit is the sign, and the rest the magnitude.
        Sm16 = "sm16",
        Sm32 = "sm32",
    }
}

impl DataType {
    pub fn words(self) -> u16 {
        match self {
            Self::U16 | Self::I16 | Self::Bool | Self::Bcd16 | Self::Sm16 => 1,
            Self::U32 | Self::I32 | Self::F32 | Self::Bcd32 | Self::Sm32 => 2,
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
    pub(super) fn bits(self, words: &[u16]) -> u64 {
        let push = |bits: u64, word: &u16| {
            let swapped = matches!(self.order, ByteOrder::Badc | ByteOrder::Dcba);
            bits << 16 | u64::from(if swapped { word.swap_bytes() } else { *word })
        };
        match self.order {
            ByteOrder::Abcd | ByteOrder::Badc => words.iter().fold(0, push),
            ByteOrder::Cdab | ByteOrder::Dcba => words.iter().rev().fold(0, push),
        }
    }

    /// The number in these words, before any scaling. NaN for BCD with a digit above 9.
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
            DataType::Bcd16 | DataType::Bcd32 => {
                format!("{bits:x}").parse::<u32>().map_or(f64::NAN, f64::from)
            }
            DataType::Sm16 | DataType::Sm32 => {
                let sign = 1 << (16 * self.data_type.words() - 1);
                let magnitude = (bits & !sign) as i64;
                (if bits & sign == 0 { magnitude } else { -magnitude }) as f64
            }
        }
    }
}
