//! Looks for Modbus units on one port or host, and recognizes them.

use super::modbus::{Modbus, identify};
use super::{
    Bus, BusSettings, ByteOrder, DataTable, DataType, DeviceSettings, Endpoint, Failure, Identity,
    Protocol, Register, Span,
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
}

#[derive(Debug, Clone, PartialEq, Default, serde::Serialize)]
pub struct Found {
    pub unit_id: u8,
    pub probe: ProbeInfo,
    /// As the test registers show it.
    pub order: Option<ByteOrder>,
    pub profile: Option<&'static str>,
}

/// What a search tells as it goes.
pub enum Step<'a> {
    Asking { line: &'a Endpoint, unit_id: u8, number: usize, of: usize },
    Answered { line: &'a Endpoint, found: &'a Found },
    IgnoresUnitId,
}

type Tell<'a> = &'a mut dyn FnMut(Step<'_>);

pub struct Search {
    /// Every line setting to try, likeliest first.
    pub buses: Vec<BusSettings>,
    pub units: Vec<u8>,
    /// If the likely units are silent, try every unit at every setting, not only at the first.
    pub thorough: bool,
    pub profiles: Vec<Recognizable>,
}

impl Search {
    /// The first setting at which any unit answers, and all that do.
    pub async fn run(
        mut self,
        tell: Tell<'_>,
    ) -> Result<Option<(BusSettings, Vec<Found>)>, Failure> {
        let likelihood = |unit: &u8| LIKELY_UNITS.iter().position(|likely| likely == unit);
        self.units.sort_by_key(|unit| (likelihood(unit).unwrap_or(usize::MAX), *unit));
        self.units.dedup();
        for bus in self.worth_sweeping(tell).await? {
            let mut found = sweep(bus, &self.units, false, tell).await?;
            for unit in &mut found {
                unit.profile = choose_profile(bus, unit, &self.profiles).await;
            }
            if !found.is_empty() {
                return Ok(Some((bus.clone(), found)));
            }
        }
        Ok(None)
    }

    async fn worth_sweeping(&self, tell: Tell<'_>) -> Result<&[BusSettings], Failure> {
        if self.buses.len() > 1 {
            let likely = &self.units[..self.units.len().min(LIKELY_UNITS.len())];
            for bus in &self.buses {
                if !sweep(bus, likely, true, tell).await?.is_empty() {
                    return Ok(std::slice::from_ref(bus));
                }
            }
        }
        Ok(if self.thorough { &self.buses } else { &self.buses[..1] })
    }
}

/// Asks each unit for one register. An exception is an answer too.
async fn sweep(
    bus: &BusSettings,
    units: &[u8],
    first_only: bool,
    tell: Tell<'_>,
) -> Result<Vec<Found>, Failure> {
    let (mut modbus, mut all) = (Modbus::new(bus), Vec::new());
    for (index, &unit_id) in units.iter().enumerate() {
        tell(Step::Asking { line: &bus.endpoint, unit_id, number: index + 1, of: units.len() });
        match modbus.read(unit_id, Span { table: DataTable::Holding, address: 0, count: 2 }).await {
            // An adapter may lack a setting, but the first must work.
            Err(Failure::Link(reason)) if reason.contains("as a serial port") && first_only => {
                break;
            }
            Err(Failure::Link(reason)) if index == 0 && !reason.starts_with("lost") => {
                return Err(Failure::Link(reason));
            }
            Err(Failure::Link(_)) => modbus = Modbus::new(bus),
            Err(failure) if !failure.is_refusal() => {}
            _ if first_only => return Ok(vec![Found { unit_id, ..Found::default() }]),
            _ => {
                let found = examine(&mut modbus, unit_id).await;
                tell(Step::Answered { line: &bus.endpoint, found: &found });
                all.push(found);
                if bus.protocol == Protocol::ModbusTcp
                    && index + 1 == SAME_DEVICE
                    && are_one_device(&all)
                {
                    tell(Step::IgnoresUnitId);
                    all.truncate(1);
                    break;
                }
            }
        }
    }
    Ok(all)
}

fn are_one_device(found: &[Found]) -> bool {
    found.len() == SAME_DEVICE
        && found.iter().all(|other| other.probe == found[0].probe && other.order == found[0].order)
}

async fn examine(modbus: &mut Modbus, unit: u8) -> Found {
    let words =
        modbus.read(unit, TEST_REGISTERS).await.ok().filter(|words| words[0] as i16 == -12_345);
    let order = words.and_then(|words| {
        let register =
            |order| Register { span: TEST_REGISTERS, data_type: DataType::F32, order, bit: None };
        ByteOrder::ALL
            .iter()
            .copied()
            .find(|&order| (register(order).number(&words[1..]) + 123.45).abs() < 0.001)
    });
    let identity = Identity {
        product: Some(4),
        serial_number: Some(0x80),
        calibration_date: Some(0x81),
        vitality: None,
    };
    let (mut probe, silence) = identify(&identity, unit, modbus).await;
    if probe.product.is_none() && silence.is_none() {
        // The product code, which every device that identifies itself has.
        probe.product = modbus.object(unit, 1).await.ok().flatten();
    }
    Found { unit_id: unit, probe, order, profile: None }
}

/// By the product's name; else, for a probe with the test registers, the first map that reads well.
async fn choose_profile(
    bus: &BusSettings,
    found: &Found,
    profiles: &[Recognizable],
) -> Option<&'static str> {
    let product =
        found.probe.product.as_deref().unwrap_or_default().to_uppercase().replace(' ', "");
    let matches = profiles
        .iter()
        .flat_map(|profile| profile.products.iter().map(|name| (name, profile.name)));
    if let Some((_, name)) = matches
        .filter(|entry| product.contains(&entry.0.to_uppercase()))
        .max_by_key(|entry| entry.0.len())
    {
        return Some(name);
    }
    for profile in profiles.iter().filter(|profile| {
        found.order.is_some() && profile.device.points.iter().all(|point| !point.status.is_empty())
    }) {
        let devices = vec![DeviceSettings { unit_id: found.unit_id, ..profile.device.clone() }];
        let (sample, _) = Bus::new(&BusSettings { devices, ..bus.clone() }).poll(0).await;
        if sample.points.iter().take(4).all(Result::is_ok) {
            return Some(profile.name);
        }
    }
    None
}
