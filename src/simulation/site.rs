//! Draws a simulated site, and writes the gateway's config for it.
//!
//! A site has one or two buses, each with up to three units. A unit is a probe or a PLC. Each probe
//! is one channel, which may also have the window and the door of a PLC. The parts refer to each
//! other by their indexes in `Site`.

use std::fmt::Write;

use fastrand::Rng;

use super::Millis;
use super::faults::FaultTarget;
use super::probes::{CORRECTED_GAIN, Probes};

pub const STATUS_ADDRESS: u16 = 0x200;
pub const VITALITY_ADDRESS: u16 = 0x222;
pub const GIVEN_TEMPERATURE_ADDRESS: u16 = 0x505;
pub const CLIPPING_ADDRESS: u16 = 0x30C;
pub const SERIAL_NUMBER_OBJECT: u8 = 0x80;
pub const DATE_OBJECT: u8 = 0x81;
pub const PURGING: u16 = 32;
pub const NO_VALUE: u16 = 0x8000;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Wiring {
    Rtu,
    RtuOverTcp,
    Ascii,
    Tcp,
    PolledText,
    StreamedText,
}

impl Wiring {
    pub fn is_text(self) -> bool {
        matches!(self, Self::PolledText | Self::StreamedText)
    }

    /// Whether the gateway connects over TCP. Otherwise it opens a serial port.
    pub fn is_socket(self) -> bool {
        matches!(self, Self::RtuOverTcp | Self::Tcp | Self::StreamedText)
    }
}

pub struct Bus {
    pub wiring: Wiring,
    pub baud: u64,
    pub timeout: Millis,
}

impl Bus {
    /// How long these bytes take on the wire, at 11 bits each.
    pub fn time_for(&self, bytes: usize) -> Millis {
        if self.wiring == Wiring::Tcp { 0 } else { (bytes as u64 * 11_000).div_ceil(self.baud) }
    }
}

pub struct BusUnit {
    pub bus: usize,
    pub id: u8,
    pub is_probe: bool,
    pub interval: Millis,
    /// The unit answers after this time, give or take a fifth.
    pub latency: Millis,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum PointRole {
    Temperature,
    Rh,
    H2o2,
    /// The RS that the probe itself calculates.
    OwnRs,
    Window,
    Door,
    /// Any other extra point.
    Tag,
    /// The phase code that marks the cycles.
    Phase,
    /// The number of the recipe that the PLC has chosen.
    Choice,
}

pub struct Point {
    pub unit: usize,
    pub role: PointRole,
    pub name: &'static str,
    pub address: u16,
    /// If this is false, the point is one register. A window is then in hundredths of a degree.
    pub is_float: bool,
    /// The value differs at each read. Steady values take other paths through the guards of the
    /// bus.
    pub is_noisy: bool,
    pub stuck_after: Option<Millis>,
}

/// Channel `c{n}` is on probe unit `n`.
pub struct Channel {
    pub probe: usize,
    pub points: Vec<usize>,
}

impl Channel {
    pub fn point(&self, site: &Site, role: PointRole) -> Option<usize> {
        self.points.iter().copied().find(|&point| site.points[point].role == role)
    }
}

#[derive(Default)]
pub struct Site {
    pub buses: Vec<Bus>,
    pub units: Vec<BusUnit>,
    pub points: Vec<Point>,
    pub channels: Vec<Channel>,
}

/// Says what the reloads so far have changed.
#[derive(Debug, Clone, Copy, Default)]
pub struct ConfigVersion {
    pub reloads: usize,
    /// How many of them changed the way of measuring.
    pub remeasurings: usize,
}

pub fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

impl Site {
    pub fn draw(random: &mut Rng, has_chamber: bool) -> Self {
        use Wiring::*;
        let mut site = Self::default();
        for bus in 0..random.usize(1..=2) {
            let wiring = pick(
                random,
                &[Rtu, Rtu, RtuOverTcp, RtuOverTcp, Ascii, Tcp, Tcp, PolledText, StreamedText],
            );
            let baud = pick(random, &[19_200, 38_400, 115_200]);
            let timeout = pick(random, &[150, 300, 500]);
            site.buses.push(Bus { wiring, baud, timeout });
            for id in 1..=if wiring == StreamedText { 1 } else { random.u8(1..=3) } {
                let is_probe = site.units.is_empty() || wiring.is_text() || random.bool();
                site.add_unit(random, bus, id, is_probe);
                if has_chamber {
                    site.fit_for_chamber(random);
                }
            }
            site.slow_down_to_fit_bus(bus);
        }
        for probe in (0..site.units.len()).filter(|&unit| site.units[unit].is_probe) {
            let plcs: Vec<_> =
                (0..site.units.len()).filter(|&unit| !site.units[unit].is_probe).collect();
            let plc = random.choice(plcs);
            let points = (0..site.points.len())
                .filter(|&point| [Some(probe), plc].contains(&Some(site.points[point].unit)));
            site.channels.push(Channel { probe, points: points.collect() });
        }
        site
    }

    fn add_unit(&mut self, random: &mut Rng, bus: usize, id: u8, is_probe: bool) {
        use PointRole::*;
        let is_text = self.buses[bus].wiring.is_text();
        let interval =
            pick(random, if is_probe { &[200, 500, 1000, 4000] } else { &[100, 250, 1000, 2000] });
        let mut roles = match is_probe {
            true => vec![(Temperature, "temperature"), (Rh, "rh"), (H2o2, "h2o2")],
            false => vec![(Window, "window"), (Door, "door")],
        };
        if is_probe && !is_text && random.bool() {
            roles.push((OwnRs, "rs"));
        }
        if !is_text && random.bool() {
            roles.push((Tag, if is_probe { "tag" } else { "count" }));
        }
        random.shuffle(&mut roles);
        // Points at distant addresses are read separately, and their replies look alike.
        let spread = random.u8(..3);
        let noise = random.u8(..3);
        let mut address = 0;
        for (role, name) in roles {
            let is_float = role != Door && (!matches!(role, Window | Tag) || random.bool());
            let is_noisy = role != Door && random.u8(..2) < noise;
            let stuck_after =
                (is_noisy && is_float && random.bool()).then_some(3 * interval.max(1000));
            self.points.push(Point {
                unit: self.units.len(),
                role,
                name,
                address,
                is_float,
                is_noisy,
                stuck_after,
            });
            address += if random.u8(..2) < spread { 50 } else { 1 + u16::from(is_float) };
        }
        self.units.push(BusUnit {
            bus,
            id,
            is_probe,
            interval,
            latency: pick(random, &[1, 5, 20, 40]),
        });
    }

    /// Shortens the last unit's interval, so that a cycle can be short. It may also give that unit
    /// the points that mark the cycles.
    fn fit_for_chamber(&mut self, random: &mut Rng) {
        let unit = self.units.len() - 1;
        self.units[unit].interval = self.units[unit].interval.min(pick(random, &[500, 500, 1000]));
        let is_text = self.buses[self.units[unit].bus].wiring.is_text();
        if is_text || self.point_with(PointRole::Phase).is_some() || random.bool() {
            return;
        }
        let signals = [(PointRole::Phase, "phase", 400), (PointRole::Choice, "choice", 401)];
        for &(role, name, address) in &signals[..random.usize(1..=2)] {
            self.points.push(Point {
                unit,
                role,
                name,
                address,
                is_float: false,
                is_noisy: false,
                stuck_after: None,
            });
        }
    }

    pub fn point_with(&self, role: PointRole) -> Option<usize> {
        self.points.iter().position(|point| point.role == role)
    }

    /// The longest poll interval of any unit.
    pub fn slowest(&self) -> Millis {
        self.units.iter().map(|unit| unit.interval).max().unwrap()
    }

    /// Lengthens the intervals until the bus has time for them.
    fn slow_down_to_fit_bus(&mut self, index: usize) {
        let bus = &self.buses[index];
        let request = match bus.wiring {
            Wiring::PolledText => 30 + bus.time_for(15),
            wiring => 4 + bus.time_for(if wiring == Wiring::Ascii { 36 } else { 17 }),
        };
        let units = self.units.iter().filter(|unit| unit.bus == index).count() as u64;
        for (number, unit) in
            self.units.iter_mut().enumerate().filter(|(_, unit)| unit.bus == index)
        {
            let requests =
                2 + self.points.iter().filter(|point| point.unit == number).count() as u64;
            unit.interval = unit.interval.max(units * requests * (request + unit.latency) * 5 / 4);
        }
        for point in &mut self.points {
            point.stuck_after =
                point.stuck_after.map(|after| after.max(3 * self.units[point.unit].interval));
        }
    }

    pub fn points_of(&self, unit: usize) -> impl Iterator<Item = usize> + '_ {
        (0..self.points.len()).filter(move |&point| self.points[point].unit == unit)
    }

    pub fn bus_of(&self, point: usize) -> &Bus {
        &self.buses[self.units[self.points[point].unit].bus]
    }

    pub fn wiring_of(&self, unit: usize) -> Wiring {
        self.buses[self.units[unit].bus].wiring
    }

    /// Whether the target is the gateway, or anything on this unit's bus.
    pub fn is_on_bus_of(&self, target: FaultTarget, unit: usize) -> bool {
        self.units[unit].bus
            == match target {
                FaultTarget::Point(point) => self.units[self.points[point].unit].bus,
                FaultTarget::Unit(other) => self.units[other].bus,
                FaultTarget::Bus(bus) => bus,
                FaultTarget::Gateway => return true,
            }
    }

    /// A unit that is silent for this long has surely been found to be offline.
    pub fn outage_time(&self, unit: usize) -> Millis {
        2 * self.units[unit].interval + 6 * self.buses[self.units[unit].bus].timeout + 1000
    }

    /// Each reload has something to change. The channels' labels and each bus's `request_gap` change at
    /// every second one, and two buses take turns.
    pub fn config(&self, version: ConfigVersion, probes: &Probes) -> String {
        let mut text = String::new();
        for (number, bus) in self.buses.iter().enumerate() {
            let protocol = match bus.wiring {
                Wiring::Rtu | Wiring::RtuOverTcp => "modbus-rtu",
                Wiring::Ascii => "modbus-ascii",
                Wiring::Tcp => "modbus-tcp",
                Wiring::PolledText | Wiring::StreamedText => "text",
            };
            let place = match bus.wiring.is_socket() {
                true => format!("host = 'bus.invalid:{}'", number + 1),
                false => format!("port = '{}'\nbaud = {}\nframing = '8N2'", number + 1, bus.baud),
            };
            let gap = (version.reloads + number) / 2 % 2;
            writeln!(text, "[bus.b{number}]\nprotocol = '{protocol}'\n{place}\ntimeout = '{}ms'\nrequest_gap = '{gap}ms'", bus.timeout).unwrap();
        }
        (0..self.units.len()).for_each(|unit| self.write_device(&mut text, unit, version, probes));
        for Channel { probe, points } in &self.channels {
            writeln!(
                text,
                "[channel.c{probe}]\ndevice = 'u{probe}'\nlabel = '{}'",
                version.reloads / 2
            )
            .unwrap();
            for Point { unit, role, name, .. } in points.iter().map(|&point| &self.points[point]) {
                match role {
                    PointRole::Window => writeln!(text, "surfaces = ['u{unit}.{name}']").unwrap(),
                    PointRole::Door | PointRole::Tag => {
                        writeln!(text, "extra.{name} = 'u{unit}.{name}'").unwrap()
                    }
                    _ => {}
                }
            }
        }
        if text.contains("extra.door") {
            text += "[alarm.door_open]\nquantity = 'door'\nabove = 1\n";
        }
        if probes.requires_settings {
            text += "[alarm.probe_settings]\n";
        }
        text
    }

    fn write_device(
        &self,
        text: &mut String,
        number: usize,
        version: ConfigVersion,
        probes: &Probes,
    ) {
        let own = probes.of(number);
        let BusUnit { bus, id, interval, is_probe, .. } = self.units[number];
        let wiring = self.buses[bus].wiring;
        writeln!(text, "[device.u{number}]\nbus = 'b{bus}'\ninterval = '{interval}ms'").unwrap();
        match wiring {
            Wiring::PolledText => writeln!(text, "request = \"SEND {id}\\r\"").unwrap(),
            Wiring::StreamedText => {}
            _ => writeln!(text, "unit_id = {id}").unwrap(),
        }
        if is_probe && !wiring.is_text() {
            writeln!(text, "status.probe = {{ address = {STATUS_ADDRESS}, flags = [{{ mask = {PURGING}, means = 'held' }}] }}").unwrap();
            writeln!(text, "identity.product = 4\nidentity.vitality = {{ address = {VITALITY_ADDRESS}, type = 'f32' }}").unwrap();
        }
        if own.is_some() && !wiring.is_text() {
            writeln!(text, "identity.serial_number = {SERIAL_NUMBER_OBJECT}\nidentity.calibration_date = {DATE_OBJECT}").unwrap();
            writeln!(
                text,
                "identity.given_temperature_in_use = {{ address = {GIVEN_TEMPERATURE_ADDRESS} }}"
            )
            .unwrap();
            writeln!(
                text,
                "identity.clipping_limit = {{ address = {CLIPPING_ADDRESS}, type = 'f32' }}"
            )
            .unwrap();
        }
        if let Some(own) = own {
            own.write_checks(text);
        }
        for point in self.points_of(number).map(|point| &self.points[point]) {
            let mut keys = match point.role {
                PointRole::Temperature | PointRole::Window => vec!["unit = 'degC'".to_owned()],
                PointRole::H2o2 => vec!["unit = 'ppm'".to_owned()],
                _ => Vec::new(),
            };
            if point.role == PointRole::H2o2 && own.is_some_and(|it| it.has_correction) {
                keys.push(format!("calibration = [[0, 0], [{}, 500]]", 500.0 * CORRECTED_GAIN));
            }
            if point.role == PointRole::H2o2 && number == 0 && version.remeasurings > 0 {
                keys.push(format!("scale = 1.00000{}", version.remeasurings));
            }
            keys.extend(point.stuck_after.map(|after| format!("stuck_after = '{after}ms'")));
            if !wiring.is_text() {
                keys.push(format!("address = {}", point.address));
                keys.push(match (point.is_float, point.role) {
                    (true, _) => "type = 'f32'".into(),
                    (false, PointRole::Window) => format!("scale = 0.01, invalid = {NO_VALUE}"),
                    (false, _) => format!("invalid = {NO_VALUE}"),
                });
            }
            writeln!(text, "point.{} = {{ {} }}", point.name, keys.join(", ")).unwrap();
        }
    }
}
