//! A link's settings: its port or host, its baud rate and framing, and its timeouts.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

#[derive(Debug, Clone, PartialEq)]
pub struct LinkSettings {
    pub endpoint: Endpoint,
    /// How long a reply may take to start.
    pub timeout: Duration,
    /// How long the device is deaf after a connection.
    pub connect_delay: Duration,
    /// The least pause between a reply and the next request.
    pub request_gap: Duration,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Endpoint {
    Serial { path: PathBuf, baud: u32, framing: Framing },
    Tcp(String),
}

impl Endpoint {
    /// How long one byte takes on the wire; zero where that is not known.
    pub fn byte_time(&self) -> Duration {
        match self {
            Self::Serial { baud, framing, .. } => {
                let bits =
                    1 + framing.data_bits + u8::from(framing.parity != 'N') + framing.stop_bits;
                Duration::from_secs(bits.into()) / *baud
            }
            Self::Tcp(_) => Duration::ZERO,
        }
    }

    /// The silence between RTU frames: 3.5 characters, and 1.75 ms on fast lines.
    pub fn frame_gap(&self) -> Duration {
        match self {
            Self::Serial { .. } => (self.byte_time() * 7 / 2).max(Duration::from_micros(1750)),
            Self::Tcp(_) => Duration::ZERO,
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Serial { path, baud, framing } => {
                write!(f, "{} at {baud} {framing}", path.display())
            }
            Self::Tcp(host) => f.write_str(host),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Framing {
    pub data_bits: u8,
    pub parity: char,
    pub stop_bits: u8,
}

impl Framing {
    pub const fn new(data_bits: u8, parity: char, stop_bits: u8) -> Self {
        Self { data_bits, parity, stop_bits }
    }
}

impl FromStr for Framing {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match *text.to_ascii_uppercase().replace('-', "").as_bytes() {
            [data @ (b'7' | b'8'), parity @ (b'N' | b'E' | b'O'), stop @ (b'1' | b'2')] => {
                Ok(Self::new(data - b'0', parity.into(), stop - b'0'))
            }
            _ => Err(format!(
                "`{text}` is not a framing; write data bits, parity and stop bits, such as \"8N2\" or \"7E1\""
            )),
        }
    }
}

impl fmt::Display for Framing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}{}", self.data_bits, self.parity, self.stop_bits)
    }
}
