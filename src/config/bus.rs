//! `[bus.NAME]`, and the devices on each.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use super::device::{Device, LineSettings, read_device};
use super::table::{self, Table, not_among};
use super::{Context, profile};
use crate::acquire::{BusSettings, Endpoint, Framing, Point, Protocol, wire_time};
use crate::core::unit::Unit;
use crate::engine::{PointRef, ProbeLimits};
use crate::model::{Name, format_duration};

const MAX_BUSES: usize = 1000;
const MAX_DEVICES: usize = 5000;
const MAX_POLLS_A_SECOND: f64 = 20_000.0;
const PAUSES: std::ops::RangeInclusive<Duration> = Duration::ZERO..=Duration::from_secs(60);

/// Every device, as the channels are bound to them.
pub struct Devices {
    buses: Vec<(BusSettings, Vec<Name>)>,
    /// `None` is a device with a mistake already noted, about which nothing more is said.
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
                (name, table.keyword::<Protocol>("protocol"), table, Vec::<Name>::new())
            })
            .collect();
        let (mut by_name, mut profiles, mut rate) = (BTreeMap::new(), HashMap::new(), 0.0);
        for (name, mut table) in root.named("device", MAX_DEVICES) {
            table.require("bus", "the name of a [bus.NAME] table");
            let bus = table.parsed("bus", |wanted| {
                buses
                    .iter()
                    .position(|bus| *bus.0 == *wanted)
                    .ok_or_else(|| not_among(wanted, "a bus", buses.iter().map(|bus| &*bus.0)))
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
            let profile = profile.flatten().inspect(|profile| table.fill_in(profile));
            let known = bus
                .and_then(|bus| Some((bus, buses[bus].1?)))
                .filter(|_| profile.is_some() || !table.has("profile"));
            let device = known.map(|(bus, protocol)| {
                buses[bus].3.push(name.clone());
                read_device(name.clone(), &mut table, protocol)
            });
            match &device {
                Some(device) => rate += 1.0 / device.settings.interval.as_secs_f64(),
                None => table.abandon(),
            }
            by_name.insert(name, device.filter(|device| !device.settings.points.is_empty()));
        }
        if rate > MAX_POLLS_A_SECOND {
            root.refuse("device", format!("the intervals add up to {rate:.0} polls a second; the limit is {MAX_POLLS_A_SECOND}"));
        }
        let mut all = Self { buses: Vec::new(), by_name };
        for (name, protocol, table, members) in buses {
            all.add_bus(name, protocol, table, members);
        }
        all
    }

    fn add_bus(
        &mut self,
        name: Name,
        protocol: Option<Protocol>,
        mut table: Table<'_>,
        members: Vec<Name>,
    ) {
        let devices = || members.iter().filter_map(|name| self.by_name[name].as_ref());
        let own = LineSettings::read(&mut table);
        let usual = match protocol {
            Some(Protocol::ModbusAscii) => Framing::new(7, 'E', 1),
            Some(Protocol::Text) => Framing::new(8, 'N', 1),
            _ => Framing::new(8, 'N', 2),
        };
        let suggested = devices()
            .filter(|_| protocol != Some(Protocol::ModbusAscii))
            .find_map(|device| device.suggested.framing);
        let framing = own.framing.or(suggested).unwrap_or(usual);
        let baud =
            own.baud.or(devices().find_map(|device| device.suggested.baud)).unwrap_or(19_200);
        let timeout = own.timeout.or(devices().filter_map(|device| device.suggested.timeout).max());
        let port = table.value("port", |value| {
            table::text(value).map_err(|_| {
                "is a serial port's path; a TCP port goes in host = \"name:502\"".into()
            })
        });
        let host =
            table.parsed("host", |host| parse_host(host, protocol == Some(Protocol::ModbusTcp)));
        let (connect_delay, request_gap) =
            (table.duration("connect_delay", PAUSES), table.duration("request_gap", PAUSES));
        let endpoint = match (port, host) {
            (Some(_), None) if protocol == Some(Protocol::ModbusTcp) => Err((
                "port",
                "modbus-tcp needs host = \"name:502\"; on a serial port use modbus-rtu",
            )),
            (Some(path), None) => {
                Ok(Endpoint::Serial { path: table.context.directory.join(path), baud, framing })
            }
            (None, Some(host)) => Ok(Endpoint::Tcp(host)),
            (Some(_), Some(_)) => Err(("host", "give port or host, not both")),
            (None, None) if table.has("port") || table.has("host") => return,
            (None, None) => {
                Err(("", "add port = \"/dev/ttyUSB0\" for a serial line, or host = \"name:502\""))
            }
        };
        let (Ok(endpoint), Some(protocol)) =
            (endpoint.inspect_err(|(key, text)| table.refuse(key, text)), protocol)
        else {
            return;
        };
        if let Endpoint::Serial { path, .. } = &endpoint {
            if protocol == Protocol::ModbusRtu && framing.data_bits != 8 {
                table.refuse(
                    "framing",
                    "modbus-rtu needs 8 data bits; 7 are for modbus-ascii and text",
                );
            }
            if let Some((other, _)) = self.buses.iter().find(|(other, _)| matches!(&other.endpoint, Endpoint::Serial { path: taken, .. } if taken == path)) {
                table.refuse("port", format!("bus `{}` already has this port; put both buses' devices on one", other.name));
            }
        }
        if let Some(streaming) = devices()
            .find(|device| device.is_text && device.settings.request.is_none() && members.len() > 1)
        {
            table.refuse("", format!("device `{}` streams, so it needs the line to itself; on a shared line give each device a `request`", streaming.settings.name));
        }
        let bus = BusSettings {
            name,
            protocol,
            endpoint,
            timeout: timeout.unwrap_or(Duration::from_millis(500)),
            connect_delay: connect_delay.unwrap_or_default(),
            request_gap: request_gap.unwrap_or_default(),
            devices: Vec::new(),
        };
        self.buses.push((bus, members));
    }

    /// `Ok(None)` if the device has a mistake of its own.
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

    /// Has a point polled, and says where its values will be.
    pub fn claim(&mut self, device: &str, point: &str, implied: Option<Unit>) -> Option<PointRef> {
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
        })
    }

    pub fn probe_limits(&self) -> BTreeMap<Name, ProbeLimits> {
        let limits = self
            .by_name
            .values()
            .flatten()
            .map(|device| (device.settings.name.clone(), device.limits));
        limits.filter(|entry| entry.1 != ProbeLimits::default()).collect()
    }

    /// The buses with the points that are used, and by device those that are not.
    pub fn into_buses(
        mut self,
        context: &Context,
    ) -> (Vec<BusSettings>, BTreeMap<Name, Vec<Point>>) {
        let (mut spare, mut warnings) = (BTreeMap::new(), context.warnings.borrow_mut());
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
            let load: f64 = bus
                .devices
                .iter()
                .map(|device| wire_time(bus, device).as_secs_f64() / device.interval.as_secs_f64())
                .sum();
            if load > 1.0 {
                let round =
                    format_duration(bus.devices.iter().map(|device| wire_time(bus, device)).sum());
                warnings.push(format!(
                    "bus.{}: too slow for these intervals, which need {:.0} % of {}; polls will be skipped. \
                     One round takes at least {round}: lengthen the intervals, or raise the baud rate",
                    bus.name,
                    load * 100.0,
                    bus.endpoint
                ));
            }
        }
        (self.buses.into_iter().map(|entry| entry.0).collect(), spare)
    }
}

pub fn parse_host(text: &str, may_omit_port: bool) -> Result<String, String> {
    let full = if may_omit_port && (!text.contains(':') || text.ends_with(']')) {
        format!("{text}:502")
    } else {
        text.to_owned()
    };
    let valid = full.rsplit_once(':').is_some_and(|(host, port)| {
        port.parse::<u16>().is_ok_and(|port| port > 0) && url::Host::parse(host).is_ok()
    });
    if valid {
        Ok(full)
    } else {
        Err(format!("`{}` is not a host and port; write \"name:502\"", text.escape_debug()))
    }
}
