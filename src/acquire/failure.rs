//! The ways in which a request can fail, each with its message and with advice for the technician.

use crate::model::ErrorKind;

/// Why a request gave nothing.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Failure {
    /// The link cannot be opened.
    #[error("{0}")]
    Link(String),
    /// It was open, and broke. The request may have been the cause.
    #[error("{0}")]
    Broken(String),
    #[error("{}", describe(*.0))]
    NoReply(ErrorKind),
    #[error("exception {:02X} ({})", .0, exception_name(*.0))]
    Exception(u8),
    #[error("a second master is asking on this line, and its replies cannot be told from ours")]
    SecondMaster,
    #[error("out of date, as trouble with other registers held up its poll")]
    Outdated,
    /// It has paused to let other units in, and goes on when it is made again.
    #[error("the request has not been finished")]
    Unfinished,
}

impl Failure {
    pub fn kind(&self) -> ErrorKind {
        match self {
            Self::Link(_) | Self::Broken(_) => ErrorKind::Link,
            Self::NoReply(kind) => *kind,
            Self::Outdated | Self::Unfinished => ErrorKind::LateReply,
            Self::SecondMaster => ErrorKind::UnaskedReply,
            Self::Exception(0x0A | 0x0B) => ErrorKind::Gateway,
            Self::Exception(_) => ErrorKind::Exception,
        }
    }

    /// What a technician should check.
    pub fn advice(&self) -> &'static str {
        match self.kind() {
            ErrorKind::Link => "Nothing can be read until the port or host opens.",
            ErrorKind::Timeout => {
                "Check the probe's power, the A and B wires, unit_id, baud and framing; `peroxd scan` finds the last three."
            }
            ErrorKind::Checksum | ErrorKind::Noise | ErrorKind::ShortReply => {
                "Check baud and framing, the line's termination, and that no two devices share a unit_id."
            }
            ErrorKind::WrongUnit | ErrorKind::Gateway => {
                "Check unit_id, and the line behind the gateway. If replies always carry another id, set reply_unit_id."
            }
            ErrorKind::WrongTransaction | ErrorKind::LateReply => {
                "The device may be slower than the bus's timeout; lengthen it."
            }
            ErrorKind::UnaskedReply => {
                "Check that peroxd is the only master, and the serial server's only client, and that no two devices share a unit_id."
            }
            ErrorKind::Malformed => {
                "Check the protocol (a serial server may need modbus-rtu), or a text instrument's labels; `peroxd read --frames` shows what came. Replies that are too long need padded_replies or long_replies."
            }
            ErrorKind::Exception => "Check the addresses, which count from 0, and the table.",
        }
    }

    /// The device itself answered, and said no.
    pub fn is_refusal(&self) -> bool {
        self.kind() == ErrorKind::Exception
    }
}

pub fn describe(kind: ErrorKind) -> &'static str {
    match kind {
        ErrorKind::Link => "the link failed",
        ErrorKind::Timeout => "timeout: no reply",
        ErrorKind::Checksum => "bad CRC or checksum",
        ErrorKind::ShortReply => "short reply",
        ErrorKind::WrongUnit => "reply from the wrong unit",
        ErrorKind::WrongTransaction => "reply with the wrong transaction id",
        ErrorKind::Malformed => "malformed reply",
        ErrorKind::Noise => "noise on the line",
        ErrorKind::LateReply => "late reply, discarded",
        ErrorKind::UnaskedReply => {
            "a reply came that was not asked for: a repeat, or a second master's"
        }
        ErrorKind::Exception => "the device answered with an exception",
        ErrorKind::Gateway => "the gateway cannot reach the unit",
    }
}

fn exception_name(code: u8) -> &'static str {
    match code {
        0x01 => "illegal function",
        0x02 => "illegal data address",
        0x03 => "illegal data value",
        0x04 => "device failure",
        0x06 => "device busy",
        0x0A => "gateway path unavailable",
        0x0B => "the unit behind the gateway did not answer",
        _ => "see the device's manual",
    }
}
