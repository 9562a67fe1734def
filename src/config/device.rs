//! Reads one `[device.NAME]`: its interval, its points and the keys of its bus's protocol.
//!
//! A profile has the same keys as a device. `bus.rs` has already filled in those that the device
//! leaves out, so this reader sees both as one table.

use std::time::Duration;

use super::DAY;
use super::link::LineKeys;
use super::point::PointDefaults;
use super::protocols::{Protocol, modbus, text};
use super::table::{self, Table};
use crate::acquire::modbus::{IdentityLocations, UnitSettings};
use crate::acquire::text::InstrumentSettings;
use crate::acquire::{DeviceSettings, FlagMeaning, Point};
use crate::engine::{ProbeLimits, fingerprint};
use crate::model::Name;

pub struct Device {
    pub settings: DeviceSettings,
    pub keys: ProtocolKeys,
    pub limits: ProbeLimits,
    pub suggested: LineKeys,
    /// The port or the host of its bus. It is filled in once the bus has been read.
    pub endpoint: String,
    /// The indexes of the points that are used, in the order that they have in this device's
    /// samples.
    pub used: Vec<usize>,
}

/// The keys that belong to the protocol of the device's bus.
pub enum ProtocolKeys {
    Modbus(Box<UnitSettings>),
    Text(InstrumentSettings),
}

impl Device {
    pub fn as_modbus(&self) -> Option<&UnitSettings> {
        if let ProtocolKeys::Modbus(unit) = &self.keys { Some(unit) } else { None }
    }

    pub fn as_text(&self) -> Option<&InstrumentSettings> {
        if let ProtocolKeys::Text(instrument) = &self.keys { Some(instrument) } else { None }
    }

    /// Where the device reports facts about itself, such as its serial number. Only Modbus devices
    /// do.
    pub fn identity(&self) -> Option<&IdentityLocations> {
        self.as_modbus().map(|unit| &unit.identity)
    }

    /// Says where the instrument is connected. With another connection it may be another probe.
    pub fn connection(&self) -> String {
        let endpoint = &self.endpoint;
        match &self.keys {
            ProtocolKeys::Modbus(unit) => format!("unit {} on {endpoint}", unit.unit_id),
            ProtocolKeys::Text(InstrumentSettings { request: None, .. }) => endpoint.clone(),
            ProtocolKeys::Text(InstrumentSettings { request: Some(request), .. }) => {
                format!("{} on {endpoint}", request.trim())
            }
        }
    }

    /// Returns a fingerprint of all that bears on the values of one of the device's points.
    pub fn method_of(&self, point: &Point) -> String {
        let replies = self.as_modbus().map(|unit| (unit.quirks, &unit.identity));
        let interval = self.settings.interval;
        fingerprint(&(point, self.connection(), interval, replies, self.as_text(), &self.limits))
    }

    pub fn reports_calibration(&self) -> bool {
        let checks = self.settings.points.iter().flat_map(|point| &point.status);
        let mut flags = checks.flat_map(|check| &check.flags);
        self.limits.calibration_interval.is_some()
            || flags.any(|flag| flag.meaning == FlagMeaning::CalibrationExpired)
    }
}

/// Reads a device's keys, including those that came from its profile.
pub fn read_device(name: Name, table: &mut Table<'_>, protocol: Protocol) -> Device {
    let is_text = protocol == Protocol::Text;
    // These keys only describe a profile. They are read so that they are not reported as unknown.
    table.text("description");
    table.text("source");
    table.list("products", 100, table::text);
    if table.flag("text").is_some_and(|text| text != is_text) {
        table.refuse("profile", format!("this profile is not for a {protocol} bus"));
        table.ignore_remaining_keys();
    }
    let defaults = PointDefaults::read(table, is_text);
    let interval = table.duration("interval", Duration::from_millis(10)..=DAY);
    let points = defaults.read_points(table);
    let mut limits = ProbeLimits::default();
    let keys = match protocol {
        Protocol::Text => ProtocolKeys::Text(text::read_instrument(table, &points)),
        Protocol::ModbusRtu | Protocol::ModbusTcp | Protocol::ModbusAscii => {
            let mut unit = modbus::read_unit(table, protocol, &defaults);
            limits.calibration_interval = read_calibration_interval(table, &unit.identity);
            unit.needs_identity = limits != ProbeLimits::default();
            ProtocolKeys::Modbus(Box::new(unit))
        }
    };
    if points.is_empty() && !table.has_errors() {
        table.refuse(
            "",
            format!(
                "has no points; add profile = \"vaisala-hpp272\", or a [device.{name}.point] table"
            ),
        );
    }
    let interval = interval.unwrap_or(Duration::from_secs(1));
    let settings = DeviceSettings { name, interval, points };
    Device {
        settings,
        keys,
        limits,
        suggested: LineKeys::read(table),
        endpoint: String::new(),
        used: Vec::new(),
    }
}

fn read_calibration_interval(
    table: &mut Table<'_>,
    identity: &IdentityLocations,
) -> Option<Duration> {
    let interval = table.duration("calibration_interval", DAY..=36_500 * DAY);
    if interval.is_some() && identity.calibration_date.is_none() {
        table.refuse(
            "calibration_interval",
            "this device does not tell its calibration date; remove the key",
        );
    }
    interval
}
