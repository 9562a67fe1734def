//! MQTT 5's reason codes: what each means for us, and what a person can do about it.

use std::fmt;

pub const VERSION: u8 = 0x84;
pub const CLIENT_ID: u8 = 0x85;
pub const NOT_AUTHORIZED: u8 = 0x87;
pub const RETAIN: u8 = 0x9A;
pub const QOS: u8 = 0x9B;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum ReasonKind {
    /// Of the topic, or of the login.
    Denied,
    /// Of one message, as far as can be told.
    Message,
    Size,
    Rate,
    /// It mends itself.
    Temporary,
    /// Of the connection, until someone mends it.
    Permanent,
}

/// Why a broker refuses a connection or a message.
#[derive(Debug, Clone, Default)]
pub struct Reason {
    pub code: u8,
    /// In its own words, if it has any.
    pub detail: Option<String>,
}

const SEE_LOG: &str = "the broker's log will say why";
const ACL: &str = "check the broker's ACL for this user";
const QUOTA: &str = "raise the broker's quota for this client, or poll less often";
const WAIT: &str = "this should pass";

impl Reason {
    /// From an MQTT 3.1.1 CONNACK.
    pub fn from_v311(code: u8) -> Self {
        let known = [VERSION, CLIENT_ID, 0x88, 0x86, NOT_AUTHORIZED];
        Self {
            code: known.get(usize::from(code).wrapping_sub(1)).copied().unwrap_or(code),
            detail: None,
        }
    }

    /// Its name in the specification, its kind, and advice.
    fn row(&self) -> (&'static str, ReasonKind, &'static str) {
        use ReasonKind::{Denied, Message, Permanent, Rate, Size, Temporary};
        match self.code {
            0x00 => ("normal disconnection", Temporary, WAIT),
            0x80 => ("unspecified error", Message, SEE_LOG),
            0x81 => ("malformed packet", Message, "try the other `version`"),
            0x82 => ("protocol error", Message, "try the other `version`"),
            0x83 => ("implementation specific error", Message, SEE_LOG),
            VERSION => ("unsupported protocol version", Permanent, "leave `version` out"),
            CLIENT_ID => (
                "client identifier not valid",
                Permanent,
                "set a `client_id` that the broker allows",
            ),
            0x86 => ("bad user name or password", Permanent, "check username and password"),
            NOT_AUTHORIZED => ("not authorized", Denied, ACL),
            0x88 => ("server unavailable", Temporary, WAIT),
            0x89 => ("server busy", Rate, WAIT),
            0x8A => ("banned", Permanent, "ask the broker's administrator to lift the ban"),
            0x8B => ("server shutting down", Temporary, WAIT),
            0x8C => (
                "bad authentication method",
                Permanent,
                "let this client in by password or by certificate",
            ),
            0x8D => ("keep alive timeout", Temporary, "check the network"),
            0x8E => ("session taken over", Temporary, "give each client its own `client_id`"),
            0x8F => ("topic filter invalid", Denied, "choose a `prefix` that the broker allows"),
            0x90 => ("topic name invalid", Denied, "choose a `prefix` that the broker allows"),
            0x91 => ("packet identifier in use", Message, WAIT),
            0x93 => ("receive maximum exceeded", Rate, QUOTA),
            0x94 => ("topic alias invalid", Message, SEE_LOG),
            0x95 => ("packet too large", Size, "raise the broker's limit on the size of a packet"),
            0x96 => ("message rate too high", Rate, QUOTA),
            0x97 => ("quota exceeded", Rate, QUOTA),
            0x98 => ("administrative action", Temporary, "ask the broker's administrator"),
            0x99 => (
                "payload format invalid",
                Message,
                "let the broker's validation take peroxd's JSON",
            ),
            RETAIN => ("retain not supported", Permanent, "allow retained messages at the broker"),
            QOS => ("QoS not supported", Permanent, "allow QoS 1 at the broker"),
            0x9C => ("use another server", Permanent, "put the other server in `url`"),
            0x9D => ("server moved", Permanent, "put its new address in `url`"),
            0x9E | 0xA1 | 0xA2 => ("subscription not supported", Denied, "turn `commands` off"),
            0x9F => ("connection rate exceeded", Temporary, WAIT),
            0xA0 => ("maximum connect time", Temporary, WAIT),
            _ => ("an unknown reason", Message, SEE_LOG),
        }
    }

    pub fn kind(&self) -> ReasonKind {
        self.row().1
    }

    pub fn advice(&self) -> &'static str {
        self.row().2
    }

    pub fn with_advice(&self) -> String {
        format!("({self}); {}", self.advice())
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "0x{:02X} {}", self.code, self.row().0)?;
        self.detail.iter().try_for_each(|detail| write!(f, ": {detail}"))
    }
}
