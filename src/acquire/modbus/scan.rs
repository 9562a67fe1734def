//! The search behind `peroxd scan`: finds the Modbus units on one port or host, and a profile for each.

use super::master::Master;
use super::request::Station;
use super::settings::{Mode, Settings, UnitSettings};
use crate::acquire::{
    Bus, BusSettings, ByteOrder, DataTable, DataType, DeviceSettings, Endpoint, Failure,
    LinkSettings, Location, ProtocolSettings, Register, Span, better_order,
};
use crate::model::{Keyword, ProbeInfo};

/// Vaisala's default, everyone else's, and an Indigo's probes.
const LIKELY_UNITS: [u8; 5] = [240, 1, 241, 242, 2];
/// A Vaisala probe holds −12345 here, and −123.45 in the next two.
const TEST_REGISTERS: Span = Span { table: DataTable::Holding, address: 0x1F00, count: 3 };
/// This many units in a row with the same answers are one device that ignores the unit id.
const SAME_DEVICE: usize = 6;

/// A built-in Modbus profile, and how `scan` knows its instrument.
pub struct Recognizable {
    pub name: &'static str,
    pub products: Vec<String>,
    pub device: DeviceSettings,
    pub unit: UnitSettings,
}

#[derive(Debug, Clone, PartialEq, Default, serde::Serialize)]
pub struct FoundUnit {
    pub unit_id: u8,
    pub probe: ProbeInfo,
    /// As the test registers show it, or else the values if they look swapped.
    pub order: Option<ByteOrder>,
    pub profile: Option<&'static str>,
}

/// What a scan reports as it goes.
pub enum ScanProgress<'a> {
    Asking { line: &'a Endpoint, unit_id: u8, number: usize, of: usize },
    Answered { line: &'a Endpoint, found: &'a FoundUnit },
    IgnoresUnitId,
}

type Report<'a> = &'a mut dyn FnMut(ScanProgress<'_>);

pub struct Scan {
    pub mode: Mode,
    /// Every line setting to try, likeliest first.
    pub links: Vec<LinkSettings>,
    pub units: Vec<u8>,
    /// If the likely units are silent, try every unit at every setting, not only at the first.
    pub thorough: bool,
    pub profiles: Vec<Recognizable>,
}

impl Scan {
    /// The first setting at which any unit answers, and all that do.
    pub async fn run(
        mut self,
        report: Report<'_>,
    ) -> Result<Option<(LinkSettings, Vec<FoundUnit>)>, Failure> {
        let likelihood = |unit: &u8| LIKELY_UNITS.iter().position(|likely| likely == unit);
        self.units.sort_by_key(|unit| (likelihood(unit).unwrap_or(usize::MAX), *unit));
        self.units.dedup();
        for link in self.worth_sweeping(report).await? {
            let mut found = sweep(self.mode, link, &self.units, false, report).await?;
            for unit in &mut found {
                unit.profile = choose_profile(self.mode, link, unit, &self.profiles).await;
                let profile =
                    self.profiles.iter().find(|profile| Some(profile.name) == unit.profile);
                if let (Some(profile), None) = (profile, unit.order) {
                    unit.order = order_by_values(self.mode, link, unit, profile).await;
                }
            }
            if !found.is_empty() {
                return Ok(Some((link.clone(), found)));
            }
        }
        Ok(None)
    }

    async fn worth_sweeping(&self, report: Report<'_>) -> Result<&[LinkSettings], Failure> {
        if self.links.len() > 1 {
            let likely = &self.units[..self.units.len().min(LIKELY_UNITS.len())];
            for link in &self.links {
                if !sweep(self.mode, link, likely, true, report).await?.is_empty() {
                    return Ok(std::slice::from_ref(link));
                }
            }
        }
        Ok(if self.thorough { &self.links } else { &self.links[..1] })
    }
}

/// Asks each unit for one register. An exception is an answer too.
async fn sweep(
    mode: Mode,
    link: &LinkSettings,
    units: &[u8],
    first_only: bool,
    report: Report<'_>,
) -> Result<Vec<FoundUnit>, Failure> {
    let mut master = Master::new(mode, link, &[]);
    let mut all = Vec::new();
    for (index, &unit_id) in units.iter().enumerate() {
        report(ScanProgress::Asking {
            line: &link.endpoint,
            unit_id,
            number: index + 1,
            of: units.len(),
        });
        match master
            .read(Station::plain(unit_id), Span { table: DataTable::Holding, address: 0, count: 2 })
            .await
        {
            // An adapter may lack a setting, but the first must work.
            Err(Failure::Link(reason)) if reason.contains("as a serial port") && first_only => {
                break;
            }
            Err(Failure::Link(reason)) if index == 0 => {
                return Err(Failure::Link(reason));
            }
            Err(Failure::Link(_) | Failure::Broken(_)) => master = Master::new(mode, link, &[]),
            Err(failure) if !failure.is_refusal() => {}
            _ if first_only => return Ok(vec![FoundUnit { unit_id, ..FoundUnit::default() }]),
            _ => {
                let found = examine(&mut master, unit_id).await;
                report(ScanProgress::Answered { line: &link.endpoint, found: &found });
                all.push(found);
                if mode == Mode::Tcp && index + 1 == SAME_DEVICE && are_one_device(&all) {
                    report(ScanProgress::IgnoresUnitId);
                    all.truncate(1);
                    break;
                }
            }
        }
    }
    Ok(all)
}

fn are_one_device(found: &[FoundUnit]) -> bool {
    found.len() == SAME_DEVICE
        && found.iter().all(|other| other.probe == found[0].probe && other.order == found[0].order)
}

async fn examine(master: &mut Master, unit: u8) -> FoundUnit {
    let station = Station::plain(unit);
    let words =
        master.read(station, TEST_REGISTERS).await.ok().filter(|words| words[0] as i16 == -12_345);
    let order = words.and_then(|words| {
        let register =
            |order| Register { span: TEST_REGISTERS, data_type: DataType::F32, order, bit: None };
        ByteOrder::ALL
            .iter()
            .copied()
            .find(|&order| (register(order).number(&words[1..]) + 123.45).abs() < 0.001)
    });
    FoundUnit { unit_id: unit, probe: read_objects(master, station).await, order, profile: None }
}

/// Reads the identification objects where most probes have them, up to the first that meets silence.
async fn read_objects(master: &mut Master, station: Station) -> ProbeInfo {
    let mut probe = ProbeInfo::default();
    // Object 4 is the product's name. Object 1 is its code, which every device with objects has.
    for id in [0x80, 0x81, 4, 1] {
        let text = match id {
            0x80 => &mut probe.serial_number,
            0x81 => &mut probe.calibration_date,
            _ if probe.product.is_some() => break,
            _ => &mut probe.product,
        };
        match master.object(station, id).await {
            Ok(answer) => *text = answer,
            Err(failure) if failure.is_refusal() => {}
            Err(_) => break,
        }
    }
    probe
}

/// By the product's name; else, for a probe with the test registers, the first map that reads well.
async fn choose_profile(
    mode: Mode,
    link: &LinkSettings,
    found: &FoundUnit,
    profiles: &[Recognizable],
) -> Option<&'static str> {
    let product =
        found.probe.product.as_deref().unwrap_or_default().to_uppercase().replace(' ', "");
    let matches = profiles
        .iter()
        .flat_map(|profile| profile.products.iter().map(|name| (name, profile.name)));
    if let Some((_, name)) = matches
        .filter(|entry| names(&product, &entry.0.to_uppercase()))
        .max_by_key(|entry| entry.0.len())
    {
        return Some(name);
    }
    for profile in profiles.iter().filter(|profile| {
        found.order.is_some() && profile.device.points.iter().all(|point| !point.status.is_empty())
    }) {
        let sample = as_profiled(mode, link, found, profile).poll_now(0).await.sample;
        if sample.points.iter().take(4).all(Result::is_ok) {
            return Some(profile.name);
        }
    }
    None
}

/// Whether the product's name holds this model, and not just the start of a longer number.
fn names(product: &str, model: &str) -> bool {
    let is_digit = |c: char| c.is_ascii_digit();
    let goes_on = |start: usize| {
        model.ends_with(is_digit) && product[start + model.len()..].starts_with(is_digit)
    };
    product.match_indices(model).any(|(start, _)| !goes_on(start))
}

/// A bus with only this unit, read by this profile in the order that it has shown.
fn as_profiled(mode: Mode, link: &LinkSettings, found: &FoundUnit, profile: &Recognizable) -> Bus {
    let mut device = profile.device.clone();
    for point in &mut device.points {
        if let (Location::Register(register), Some(order)) = (&mut point.location, found.order) {
            register.order = order;
        }
    }
    let unit = UnitSettings { unit_id: found.unit_id, ..profile.unit.clone() };
    let units = [(device.name.clone(), unit)].into();
    let protocol = ProtocolSettings::Modbus(Settings { mode, link: link.clone(), units });
    Bus::new(&BusSettings { name: "line".into(), devices: vec![device], protocol })
}

async fn order_by_values(
    mode: Mode,
    link: &LinkSettings,
    found: &FoundUnit,
    profile: &Recognizable,
) -> Option<ByteOrder> {
    let mut bus = as_profiled(mode, link, found, profile);
    if bus.poll_now(0).await.failure.is_some() {
        return None;
    }
    let points = profile.device.points.iter().enumerate();
    better_order(
        points.filter_map(|(index, point)| Some((point, bus.driver().raw_words(0, index)?))),
    )
}
