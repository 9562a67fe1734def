//! What to poll, and over what.

use std::time::Duration;

use super::{Endpoint, Point};
use crate::model::{Name, keywords};

keywords! {
    Protocol {
        ModbusRtu = "modbus-rtu",
        ModbusTcp = "modbus-tcp",
        ModbusAscii = "modbus-ascii",
        Text = "text",
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct BusSettings {
    pub name: Name,
    pub protocol: Protocol,
    pub endpoint: Endpoint,
    pub timeout: Duration,
    /// How long the device is deaf after a connection.
    pub connect_delay: Duration,
    /// The least pause between a reply and the next request.
    pub request_gap: Duration,
    pub devices: Vec<DeviceSettings>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct DeviceSettings {
    pub name: Name,
    pub interval: Duration,
    pub points: Vec<Point>,
    pub unit_id: u8,
    /// The most registers in one request. A point longer than this is read by itself.
    pub max_registers: u16,
    /// The most unwanted registers that a request may read across.
    pub max_gap: u16,
    pub quirks: ReplyQuirks,
    pub identity: Identity,
    /// What a text instrument is asked; `None` if it streams.
    pub request: Option<String>,
    /// A regular expression whose named groups are a text instrument's labels.
    pub pattern: Option<String>,
    /// What ends a text instrument's line, besides CR and LF.
    pub terminator: Option<String>,
}

/// How a device's replies depart from the specification.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct ReplyQuirks {
    /// They carry this unit id, whichever was asked.
    pub unit_id: Option<u8>,
    /// A byte follows the data.
    pub padded: bool,
    /// More registers follow those that were asked for.
    pub long: bool,
}

/// Where a probe tells about itself. The first three are device identification objects.
#[derive(Debug, Clone, PartialEq, Default)]
pub struct Identity {
    pub product: Option<u8>,
    pub serial_number: Option<u8>,
    pub calibration_date: Option<u8>,
    pub vitality: Option<Point>,
    /// The pressure that it works its ppm out for, and a switch that is 0 while it assumes 1013.25 hPa.
    pub pressure: Option<Point>,
    pub pressure_in_use: Option<Point>,
}
