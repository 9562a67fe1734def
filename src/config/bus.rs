//! Reads each `[bus.NAME]` and the devices on it into `Devices`.
//!
//! The readers of channels and chambers then look up points there, and mark those that they use.
//! The daemon polls only the marked points. At the end, `into_buses` warns of a device that nothing
//! uses, and of a bus that is too slow for its devices' intervals.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::time::Duration;

use super::device::{Device, read_device};
use super::protocols::Protocol;
use super::table::{Table, not_among};
use super::{LoadContext, link, profile};
use crate::acquire::modbus::{self, Mode};
use crate::acquire::{BusSettings, Endpoint, LinkSettings, Point, ProtocolSettings, text};
use crate::core::unit::Unit;
use crate::engine::{PointRef, ProbeSettings};
use crate::model::{Name, format_duration};

const MAX_BUSES: usize = 1000;
const MAX_DEVICES: usize = 5000;
const MAX_POLLS_PER_SECOND: f64 = 20_000.0;

/// A bus's table, of which only `protocol` has been read. The rest waits for the devices, whose
/// profiles may suggest the line's settings.
struct PartialBus<'a> {
    name: Name,
    protocol: Option<Protocol>,
    table: Table<'a>,
    members: Vec<Name>,
}

/// All buses and devices, while channels and chambers are being bound to their points.
pub struct Devices {
    /// Each bus, with the names of its devices. `into_buses` fills in the devices themselves.
    buses: Vec<(BusSettings, Vec<Name>)>,
    /// The bus that has each serial port.
    ports: HashMap<PathBuf, Name>,
    /// `None` stands for a device whose error is already recorded. References to it cause no
    /// further errors.
    by_name: BTreeMap<Name, Option<Device>>,
}

impl Devices {
    pub fn read(root: &mut Table<'_>) -> Self {
        let mut buses: Vec<_> = root
            .named("bus", MAX_BUSES)
            .into_iter()
            .map(|(name, mut table)| {
                table.require(
                    "protocol",
                    "\"modbus-rtu\", \"modbus-tcp\", \"modbus-ascii\" or \"text\"",
                );
                let protocol = table.keyword("protocol");
                PartialBus { name, protocol, table, members: Vec::new() }
            })
            .collect();
        let mut by_name = BTreeMap::new();
        let mut profiles = HashMap::new();
        let mut rate = 0.0;
        for (name, mut table) in root.named("device", MAX_DEVICES) {
            table.require("bus", "the name of a [bus.NAME] table");
            let bus = table.parsed("bus", |wanted| {
                buses
                    .iter()
                    .position(|bus| *bus.name == *wanted)
                    .ok_or_else(|| not_among(wanted, "a bus", buses.iter().map(|bus| &*bus.name)))
            });
            let context = table.context;
            for key in ["baud", "framing", "timeout"].into_iter().filter(|key| table.has(key)) {
                table.refuse(key, "belongs to the whole line; move it to the [bus.NAME] table");
            }
            let profile = table.parsed("profile", |name| {
                profiles
                    .entry(name.to_owned())
                    .or_insert_with(|| profile::load(name, context))
                    .clone()
            });
            let profile = profile.flatten();
            if let Some(profile) = &profile {
                table.fill_in(profile);
            }
            let known = bus
                .and_then(|bus| Some((bus, buses[bus].protocol?)))
                .filter(|_| profile.is_some() || !table.has("profile"));
            let device = known.map(|(bus, protocol)| {
                buses[bus].members.push(name.clone());
                read_device(name.clone(), &mut table, protocol)
            });
            match &device {
                Some(device) => rate += 1.0 / device.settings.interval.as_secs_f64(),
                None => table.ignore_remaining_keys(),
            }
            by_name.insert(name, device.filter(|device| !device.settings.points.is_empty()));
        }
        if rate > MAX_POLLS_PER_SECOND {
            root.refuse("device", format!("the intervals add up to {rate:.0} polls a second; the limit is {MAX_POLLS_PER_SECOND}"));
        }
        let mut all = Self { buses: Vec::new(), ports: HashMap::new(), by_name };
        for bus in buses {
            all.add_bus(bus);
        }
        all
    }

    fn add_bus(&mut self, bus: PartialBus<'_>) {
        let PartialBus { name, protocol, mut table, members } = bus;
        let devices: Vec<_> = members.iter().filter_map(|it| self.by_name[it].as_ref()).collect();
        let suggested: Vec<_> = devices.iter().map(|device| device.suggested).collect();
        let link = link::read(&mut table, protocol, &suggested);
        let (Some(link), Some(protocol)) = (link, protocol) else { return };
        if let Endpoint::Serial { path, .. } = &link.endpoint {
            let owner = self.ports.entry(path.clone()).or_insert(name.clone());
            if *owner != name {
                let problem =
                    format!("bus `{owner}` already has this port; put both buses' devices on one");
                table.refuse("port", problem);
            }
        }
        let streams = |device: &&&Device| device.as_text().is_some_and(|it| it.request.is_none());
        if let Some(streaming) = devices.iter().find(streams).filter(|_| members.len() > 1) {
            table.refuse("", format!("device `{}` streams, so it needs the line to itself; on a shared line give each device a `request`", streaming.settings.name));
        }
        let endpoint = match &link.endpoint {
            // A relative path must read the same from any working directory.
            Endpoint::Serial { path, .. } => {
                path.strip_prefix(&table.context.directory).unwrap_or(path).display().to_string()
            }
            Endpoint::Tcp(host) => host.clone(),
        };
        let protocol = protocol_settings(protocol, link, &devices);
        for name in &members {
            if let Some(Some(device)) = self.by_name.get_mut(name) {
                device.endpoint.clone_from(&endpoint);
            }
        }
        self.buses.push((BusSettings { name, devices: Vec::new(), protocol }, members));
    }

    /// Returns `Ok(None)` if the device exists but has an error of its own.
    pub fn get(&self, name: &str) -> Result<Option<&Device>, String> {
        self.by_name
            .get(name)
            .map(Option::as_ref)
            .ok_or_else(|| not_among(name, "a device", self.by_name.keys().map(|name| &**name)))
    }

    /// Finds `device.point`.
    pub fn find(&self, reference: &str) -> Result<Option<(&Device, &Point)>, String> {
        let (device, point) = reference
            .split_once('.')
            .ok_or(format!("`{reference}` is not a point; write \"device.point\""))?;
        let Some(device) = self.get(device)? else { return Ok(None) };
        let points = &device.settings.points;
        let found = points.iter().find(|candidate| *candidate.name == *point);
        let what = format!("a point of `{}`", device.settings.name);
        found
            .map(|point| Some((device, point)))
            .ok_or_else(|| not_among(point, &what, points.iter().map(|point| &*point.name)))
    }

    /// Marks a point to be polled, and returns where its value will be in the device's samples. A
    /// point without a unit gets the unit `implied`.
    pub fn use_point(
        &mut self,
        device: &str,
        point: &str,
        implied: Option<Unit>,
    ) -> Option<PointRef> {
        let device = self.by_name.get_mut(device)?.as_mut()?;
        let position =
            device.settings.points.iter().position(|candidate| *candidate.name == *point)?;
        let unit = &mut device.settings.points[position].unit;
        *unit = unit.or(implied);
        if !device.used.contains(&position) {
            device.used.push(position);
        }
        let point = &device.settings.points[position];
        let tops = [point.plausible, point.current_loop].into_iter().flatten();
        Some(PointRef {
            device: device.settings.name.clone(),
            point: point.name.clone(),
            index: device.used.iter().position(|&used| used == position)?,
            interval: device.settings.interval,
            stuck_after: point.stuck_after,
            unit: point.unit,
            top: tops.map(|[one, other]| one.max(other)).reduce(f64::min),
            correction: point.calibration,
            method: device.method_of(point),
        })
    }

    pub fn probe_settings(&self) -> BTreeMap<Name, ProbeSettings> {
        let devices = self.by_name.values().flatten();
        devices.map(|device| (device.settings.name.clone(), device.probe_settings())).collect()
    }

    /// Returns the buses with only the points that are used, and the unused points by device.
    pub fn into_buses(
        mut self,
        context: &LoadContext,
    ) -> (Vec<BusSettings>, BTreeMap<Name, Vec<Point>>) {
        let mut spare = BTreeMap::new();
        let mut warnings = context.warnings.borrow_mut();
        for (bus, members) in &mut self.buses {
            for Device { mut settings, used, .. } in
                members.iter().filter_map(|name| self.by_name.remove(name).flatten())
            {
                let mut points: Vec<_> = settings.points.drain(..).map(Some).collect();
                settings.points =
                    used.iter().filter_map(|&position| points[position].take()).collect();
                if used.is_empty() {
                    warnings.push(format!(
                        "device.{}: no channel uses it, so only `peroxd read` polls it",
                        settings.name
                    ));
                }
                spare.insert(settings.name.clone(), points.into_iter().flatten().collect());
                bus.devices.push(settings);
            }
            warnings.extend(too_slow(bus));
        }
        (self.buses.into_iter().map(|(bus, _)| bus).collect(), spare)
    }
}

fn protocol_settings(
    protocol: Protocol,
    link: LinkSettings,
    devices: &[&Device],
) -> ProtocolSettings {
    let modbus = |mode, link| {
        let unit = |it: &&Device| Some((it.settings.name.clone(), it.as_modbus()?.clone()));
        let units = devices.iter().filter_map(unit).collect();
        ProtocolSettings::Modbus(modbus::Settings { mode, link, units })
    };
    match protocol {
        Protocol::ModbusRtu => modbus(Mode::Rtu, link),
        Protocol::ModbusTcp => modbus(Mode::Tcp, link),
        Protocol::ModbusAscii => modbus(Mode::Ascii, link),
        Protocol::Text => {
            let instrument = |it: &&Device| Some((it.settings.name.clone(), it.as_text()?.clone()));
            let instruments = devices.iter().filter_map(instrument).collect();
            ProtocolSettings::Text(text::Settings { link, instruments })
        }
    }
}

/// A warning, if the bus cannot carry its devices' polls at their intervals.
fn too_slow(bus: &BusSettings) -> Option<String> {
    let driver = bus.driver();
    let times: Vec<Duration> = (0..bus.devices.len()).map(|it| driver.wire_time(it)).collect();
    let shares =
        times.iter().zip(&bus.devices).map(|(time, it)| time.div_duration_f64(it.interval));
    let load: f64 = shares.sum();
    (load > 1.0).then(|| {
        format!(
            "bus.{}: too slow for these intervals, which need {:.0} % of {}; polls will be skipped. \
             One round takes at least {}: lengthen the intervals, or raise the baud rate",
            bus.name,
            load * 100.0,
            driver.endpoint(),
            format_duration(times.iter().sum())
        )
    })
}
