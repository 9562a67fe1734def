//! Builds a read request, and checks whether a message has the unit, function and length of its reply.
//!
//! A message is a frame without its header and checksum: the unit id, the function and the data.

use super::settings::{ReplyQuirks, UnitSettings};
use crate::acquire::{DataTable, Span};
use crate::model::ErrorKind;

const EXCEPTION: u8 = 0x80;
const IDENTIFY: u8 = 0x2B;

/// A unit, and how its replies look.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Station {
    pub unit_id: u8,
    pub quirks: ReplyQuirks,
}

impl Station {
    pub fn of(unit: &UnitSettings) -> Self {
        Self { unit_id: unit.unit_id, quirks: unit.quirks }
    }

    pub fn plain(unit_id: u8) -> Self {
        Self { unit_id, quirks: ReplyQuirks::default() }
    }

    /// The unit id that its replies carry.
    pub fn reply_id(self) -> u8 {
        self.quirks.unit_id.unwrap_or(self.unit_id)
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Request {
    pub station: Station,
    /// The function and its arguments; identification leaves the last byte unused.
    pdu: [u8; 5],
}

impl Request {
    pub fn new(station: Station, bytes: &[u8]) -> Self {
        let mut pdu = [0; 5];
        pdu.iter_mut().zip(bytes).for_each(|(own, byte)| *own = *byte);
        Self { station, pdu }
    }

    pub fn read(station: Station, Span { table, address, count }: Span) -> Self {
        let function = match table {
            DataTable::Coil => 1,
            DataTable::Discrete => 2,
            DataTable::Holding => 3,
            DataTable::Input => 4,
        };
        let [address_high, address_low] = address.to_be_bytes();
        let [count_high, count_low] = count.to_be_bytes();
        Self { station, pdu: [function, address_high, address_low, count_high, count_low] }
    }

    /// Asks for one device identification object: MEI type 14, and read code 4.
    pub fn identify(station: Station, object: u8) -> Self {
        Self::new(station, &[IDENTIFY, 0x0E, 0x04, object])
    }

    fn function(&self) -> u8 {
        self.pdu[0]
    }

    pub fn pdu(&self) -> &[u8] {
        &self.pdu[..if self.function() == IDENTIFY { 4 } else { 5 }]
    }

    /// How many bytes of data its reply carries; `None` for device identification.
    pub fn data_length(&self) -> Option<usize> {
        let count = usize::from(u16::from_be_bytes([self.pdu[3], self.pdu[4]]));
        match self.function() {
            1 | 2 => Some(count.div_ceil(8)),
            3 | 4 => Some(count * 2),
            _ => None,
        }
    }

    /// Whether the reply to `other`, from the same unit, would pass for the reply to this.
    pub fn is_mistakable_for(&self, other: &Self) -> bool {
        let quirks = self.station.quirks;
        let any_length = quirks.long || quirks.padded;
        self.function() == other.function()
            && (any_length || self.data_length() == other.data_length())
    }

    /// Whether these bytes start as its reply would, if it is no exception.
    pub fn is_begun_by(&self, bytes: &[u8]) -> bool {
        bytes.starts_with(&[self.station.reply_id(), self.function()])
    }

    /// Whether an intact message could be its reply.
    pub fn check(&self, message: &[u8]) -> Result<(), ErrorKind> {
        let [unit, function, _, ..] = *message else { return Err(ErrorKind::ShortReply) };
        if unit != self.station.reply_id() {
            return Err(ErrorKind::WrongUnit);
        }
        if function & !EXCEPTION != self.function() {
            return Err(ErrorKind::Malformed);
        }
        if is_exception(message) {
            return Ok(());
        }
        let claimed = claimed_length(message).ok_or(ErrorKind::ShortReply)?;
        let due = self.data_length().map_or(claimed, |data| 3 + data);
        if message.len() < claimed || claimed < due {
            return Err(ErrorKind::ShortReply);
        }
        let quirks = self.station.quirks;
        let pad = usize::from(self.station.quirks.padded);
        let fits = (quirks.long || claimed <= due + pad) && message.len() <= claimed + pad;
        if fits { Ok(()) } else { Err(ErrorKind::Malformed) }
    }

    /// The function and data of a message that passed [`Self::check`], with nothing to spare.
    pub fn trim(&self, mut message: Vec<u8>) -> Vec<u8> {
        if let Some(data) = self.data_length().filter(|_| !is_exception(&message)) {
            message[2] = data as u8;
        }
        message.truncate(claimed_length(&message).unwrap_or(message.len()));
        message.remove(0);
        message
    }
}

pub fn is_exception(message: &[u8]) -> bool {
    message.get(1).is_some_and(|function| function & EXCEPTION != 0)
}

/// The length that a reply to a read claims for itself, once that can be told.
pub fn claimed_length(message: &[u8]) -> Option<usize> {
    match *message.get(1)? {
        0x81..=0x84 | 0xAB => Some(3),
        1..=4 => Some(3 + usize::from(*message.get(2)?)),
        IDENTIFY => (0..*message.get(7)?)
            .try_fold(8, |at: usize, _| Some(at + 2 + usize::from(*message.get(at + 1)?))),
        _ => None,
    }
}
