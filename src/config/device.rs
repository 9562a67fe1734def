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
use crate::acquire::{DeviceSettings, Point};
use crate::engine::{ProbeChecks, ProbeSettings, ProbeTells, fingerprint};
use crate::model::{Name, check_serial_number};

pub struct Device {
    pub settings: DeviceSettings,
    pub keys: ProtocolKeys,
    pub checks: ProbeChecks,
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
        fingerprint(&(point, self.connection(), interval, replies, self.as_text(), &self.checks))
    }

    /// Describes the device's probe to the engine. Call it once every point in use has been marked.
    pub fn probe_settings(&self) -> ProbeSettings {
        let used = || self.used.iter().map(|&position| &self.settings.points[position]);
        let tells = |it: &IdentityLocations| ProbeTells {
            anything: *it != IdentityLocations::default(),
            serial_number: it.serial_number.is_some(),
            given_temperature: it.given_temperature_in_use.is_some(),
            clipping_limit: it.clipping_limit.is_some(),
        };
        ProbeSettings {
            checks: self.checks.clone(),
            points: used().map(|point| point.name.clone()).collect(),
            corrections: used().filter_map(|it| Some((it.name.clone(), it.calibration?))).collect(),
            connection: self.connection(),
            tells: self.identity().map(tells).unwrap_or_default(),
        }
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
    let has_corrections = points.iter().any(|point| point.calibration.is_some());
    let checks = read_checks(table, has_corrections);
    let keys = match protocol {
        Protocol::Text => ProtocolKeys::Text(text::read_instrument(table, &points)),
        Protocol::ModbusRtu | Protocol::ModbusTcp | Protocol::ModbusAscii => {
            let mut unit = modbus::read_unit(table, protocol, &defaults);
            unit.needs_identity = has_corrections || checks.calibration_interval.is_some();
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
        checks,
        suggested: LineKeys::read(table),
        endpoint: String::new(),
        used: Vec::new(),
    }
}

fn read_checks(table: &mut Table<'_>, has_corrections: bool) -> ProbeChecks {
    let calibration_serial =
        table.parsed("calibration_serial", |it| check_serial_number(it).map(String::from));
    if calibration_serial.is_some() && !has_corrections {
        table.warn(
            "calibration_serial",
            "has no effect, since none of the device's points has a `calibration`",
        );
    }
    let calibration_interval = table.duration("calibration_interval", DAY..=36_500 * DAY);
    ProbeChecks { calibration_interval, calibration_serial }
}
