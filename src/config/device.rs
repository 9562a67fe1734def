//! `[device.NAME]`, whose keys a profile shares.

use std::time::Duration;

use super::DAY;
use super::point::Shared;
use super::table::{self, Table};
use crate::acquire::{
    DeviceSettings, Framing, Identity, Location, Meaning, Point, Protocol, ReplyQuirks,
};
use crate::engine::ProbeLimits;
use crate::model::Name;

const TIMEOUTS: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(1)..=Duration::from_secs(60);

/// What a bus sets, or else a profile on it suggests.
#[derive(Default, Clone, Copy)]
pub struct LineSettings {
    pub baud: Option<u32>,
    pub framing: Option<Framing>,
    pub timeout: Option<Duration>,
}

impl LineSettings {
    pub fn read(table: &mut Table<'_>) -> Self {
        Self {
            baud: table.integer("baud", 50..=4_000_000),
            framing: table.parsed("framing", str::parse),
            timeout: table.duration("timeout", TIMEOUTS),
        }
    }
}

pub struct Device {
    pub settings: DeviceSettings,
    pub limits: ProbeLimits,
    pub suggested: LineSettings,
    /// The points that channels use, in the order of this device's samples.
    pub used: Vec<usize>,
    pub is_text: bool,
}

impl Device {
    pub fn reports_calibration(&self) -> bool {
        let flags = self
            .settings
            .points
            .iter()
            .flat_map(|point| &point.status)
            .flat_map(|check| &check.flags);
        self.limits.calibration_interval.is_some()
            || flags.into_iter().any(|flag| flag.meaning == Meaning::CalibrationExpired)
    }
}

/// Reads a device's keys, its profile's among them.
pub fn read_device(name: Name, table: &mut Table<'_>, protocol: Protocol) -> Device {
    let is_text = protocol == Protocol::Text;
    // These only describe a profile.
    let _ =
        (table.text("description"), table.text("source"), table.list("products", 100, table::text));
    if table.flag("text").is_some_and(|text| text != is_text) {
        table.refuse("profile", format!("this profile is not for a {protocol} bus"));
        table.abandon();
    }
    let shared = Shared::read(table, is_text);
    let mut settings = DeviceSettings {
        name,
        interval: table
            .duration("interval", Duration::from_millis(10)..=DAY)
            .unwrap_or(Duration::from_secs(1)),
        points: shared.read_points(table),
        unit_id: 1,
        max_registers: 125,
        max_gap: 0,
        quirks: ReplyQuirks::default(),
        identity: Identity::default(),
        request: None,
        pattern: None,
        terminator: None,
    };
    let mut limits = ProbeLimits::default();
    if is_text {
        read_text_keys(table, &mut settings);
    } else {
        read_modbus_keys(table, &mut settings, protocol);
        settings.identity = read_identity(table.table_or_empty("identity"), &shared);
        limits.calibration_interval = table.duration("calibration_interval", DAY..=36_500 * DAY);
        if limits.calibration_interval.is_some() && settings.identity.calibration_date.is_none() {
            table.refuse(
                "calibration_interval",
                "this device does not tell its calibration date; remove the key",
            );
        }
    }
    if settings.points.is_empty() && !table.is_spoiled() {
        table.refuse(
            "",
            format!(
                "has no points; add profile = \"vaisala-hpp272\", or a [device.{}.point] table",
                settings.name
            ),
        );
    }
    Device { settings, limits, suggested: LineSettings::read(table), used: Vec::new(), is_text }
}

fn read_text_keys(table: &mut Table<'_>, settings: &mut DeviceSettings) {
    let terminator = table.parsed("terminator", |text| match text.trim_end_matches(['\r', '\n']) {
        end if end.len() > 16 || end.contains(['\r', '\n']) => {
            Err("must be up to 16 characters, such as \";FF\"; CR and LF always end a line".into())
        }
        end => Ok(end.to_owned()),
    });
    settings.terminator = terminator.filter(|end| !end.is_empty());
    settings.request = table.text("request").filter(|request| !request.is_empty());
    let is_open_ended = |request: &String| !request.ends_with(['\r', '\n']);
    if settings.terminator.is_none() && settings.request.as_ref().is_some_and(is_open_ended) {
        table.warn("request", "does not end in a carriage return; most instruments need \"SEND\\r\", in double quotes");
    }
    settings.pattern = table.parsed("pattern", |pattern| check_pattern(pattern, &settings.points));
}

fn read_modbus_keys(table: &mut Table<'_>, settings: &mut DeviceSettings, protocol: Protocol) {
    // Unit 0 is a broadcast on a serial line, which nothing answers.
    settings.unit_id =
        table.integer("unit_id", u8::from(protocol != Protocol::ModbusTcp)..=255).unwrap_or(1);
    settings.max_registers = table.integer("max_registers", 1..=125).unwrap_or(125);
    settings.max_gap = table.integer("max_gap", 0..=124).unwrap_or(0);
    settings.quirks = ReplyQuirks {
        unit_id: table.integer("reply_unit_id", 0..=255),
        padded: table.flag("padded_replies").unwrap_or(false),
        long: table.flag("long_replies").unwrap_or(false),
    };
}

fn read_identity(mut table: Table<'_>, shared: &Shared) -> Identity {
    let mut point = |key: &str| table.table(key).map(|point| shared.read_point(key.into(), point));
    Identity {
        vitality: point("vitality"),
        pressure: point("pressure"),
        pressure_in_use: point("pressure_in_use"),
        product: table.integer("product", 0..=255),
        serial_number: table.integer("serial_number", 0..=255),
        calibration_date: table.integer("calibration_date", 0..=255),
    }
}

fn check_pattern(pattern: &str, points: &[Point]) -> Result<String, String> {
    let compiled = regex_lite::Regex::new(pattern)
        .map_err(|error| format!("is not a regular expression: {error}"))?;
    for point in points {
        if let Location::Label(label) = &point.location
            && !compiled.capture_names().any(|name| name == Some(label))
        {
            return Err(format!("has no group for point `{}`; add (?<{label}>…)", point.name));
        }
    }
    Ok(pattern.into())
}
