//! The settings of a Modbus bus, and of each unit on it.

use std::collections::BTreeMap;

use crate::acquire::{LinkSettings, Point};
use crate::model::{Name, keywords};

keywords! {
    /// How requests and replies are framed.
    Mode {
        Rtu = "modbus-rtu",
        Tcp = "modbus-tcp",
        Ascii = "modbus-ascii",
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    pub mode: Mode,
    pub link: LinkSettings,
    /// For each of the bus's devices, by its name.
    pub units: BTreeMap<Name, UnitSettings>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct UnitSettings {
    pub unit_id: u8,
    /// The most registers in one request. A point longer than this is read by itself.
    pub max_registers: u16,
    /// The most unwanted registers that a request may read across.
    pub max_gap: u16,
    pub quirks: ReplyQuirks,
    pub identity: IdentityLocations,
    /// The site's checks need to know the probe, so it is asked until it answers.
    pub needs_identity: bool,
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
pub struct IdentityLocations {
    pub product: Option<u8>,
    pub serial_number: Option<u8>,
    pub calibration_date: Option<u8>,
    pub vitality: Option<Point>,
    /// The pressure that the probe works its ppm out for.
    pub pressure: Option<Point>,
    /// A switch that is 0 while the probe assumes 1013.25 hPa instead.
    pub pressure_in_use: Option<Point>,
    /// A switch that is 0 while the probe works with its own sensor's temperature.
    pub given_temperature_in_use: Option<Point>,
    pub filter_factor: Option<Point>,
    /// In ppm of H₂O₂.
    pub clipping_limit: Option<Point>,
}
