//! `peroxd scan`. It only ever reads, and only from the one port or host that it is given.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail};
use serde_json::json;

use super::output::{Progress, note, say, say_json, toml_string};
use super::usage;
use crate::acquire::{
    self, Bus, BusSettings, ByteOrder, DataType, DeviceSettings, Endpoint, Failure, Framing,
    Identity, Modbus, Protocol, Register, Span, Table,
};
use crate::config::{self, Secrets, profile};
use crate::model::{Keyword, ProbeInfo, format_duration, parse_duration};

const BAUDS: [u32; 6] = [19_200, 9600, 38_400, 115_200, 57_600, 4800];
/// Vaisala's default, everyone else's, and an Indigo's probes.
const LIKELY_UNITS: [u8; 5] = [240, 1, 241, 242, 2];
/// A Vaisala probe holds −12345 here, and −123.45 in the next two.
const TEST_REGISTERS: Span = Span { table: Table::Holding, address: 0x1F00, count: 3 };
/// This many units in a row with the same answers are one device that ignores the unit id.
const SAME_DEVICE: usize = 6;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("line").required(true).args(["port", "host"]))]
pub struct Arguments {
    /// A serial port, such as /dev/ttyUSB0
    #[arg(long, value_name = "PATH")]
    port: Option<PathBuf>,
    /// A Modbus TCP device or a serial server, as name:port
    #[arg(long, conflicts_with_all = ["baud", "framing"])]
    host: Option<String>,
    /// [default: modbus-rtu on a port, modbus-tcp on a host]
    #[arg(long, value_parser = ["modbus-rtu", "modbus-tcp", "modbus-ascii"])]
    protocol: Option<String>,
    /// The unit ids to try, such as 1-10,240 [default: 1-247]
    #[arg(long, value_delimiter = ',', value_parser = parse_units)]
    units: Vec<std::ops::RangeInclusive<u8>>,
    /// The baud rates to try [default: six usual ones]
    #[arg(long, value_delimiter = ',', value_parser = clap::value_parser!(u32).range(50..=4_000_000))]
    baud: Vec<u32>,
    /// The framings to try, such as 8N2,8E1 [default: the usual ones]
    #[arg(long, value_delimiter = ',')]
    framing: Vec<Framing>,
    /// How long to wait for each unit; an Indigo transmitter needs 3s
    #[arg(long, default_value = "100ms", value_parser = parse_duration)]
    timeout: Duration,
    /// If the likely units are silent, try every unit at every setting, not only at the first
    #[arg(long)]
    thorough: bool,
    /// Print JSON instead of a config
    #[arg(long)]
    json: bool,
}

fn parse_units(text: &str) -> Result<std::ops::RangeInclusive<u8>, String> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let range =
        first.trim().parse().ok().zip(last.trim().parse().ok()).map(|(first, last)| first..=last);
    range
        .filter(|range| !range.is_empty() && *range.start() > 0)
        .ok_or("write unit ids from 1 to 255, such as 1-10,240".into())
}

#[derive(Debug, Clone, PartialEq, serde::Serialize)]
struct Found {
    probe: ProbeInfo,
    /// As the test registers show it.
    order: Option<ByteOrder>,
    profile: Option<&'static str>,
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let buses = candidates(&arguments)?;
    let mut units: Vec<u8> = if arguments.units.is_empty() {
        (1..=247).collect()
    } else {
        arguments.units.iter().cloned().flatten().collect()
    };
    units.sort_by_key(|unit| {
        (LIKELY_UNITS.iter().position(|likely| likely == unit).unwrap_or(usize::MAX), *unit)
    });
    units.dedup();
    let mut progress = Progress::new();
    let mut order: Vec<&BusSettings> =
        buses.iter().take(if arguments.thorough { usize::MAX } else { 1 }).collect();
    for bus in buses.iter().filter(|_| buses.len() > 1) {
        if !sweep(bus, &units[..units.len().min(LIKELY_UNITS.len())], true, &mut progress)
            .await?
            .is_empty()
        {
            order = vec![bus];
            break;
        }
    }
    for bus in order {
        let mut found = sweep(bus, &units, false, &mut progress).await?;
        for (unit, device) in &mut found {
            device.profile = choose_profile(bus, *unit, device).await?;
        }
        progress.clear();
        if found.is_empty() {
            continue;
        }
        let text = config_text(bus, &found);
        if !arguments.json {
            return say(text.trim_end());
        }
        let units: Vec<_> = found.iter().map(|(unit, found)| json!({"unit_id": unit, "probe": found.probe, "order": found.order, "profile": found.profile})).collect();
        return say_json(
            &json!({"line": bus.endpoint.to_string(), "units": units, "config": text}),
        );
    }
    drop(progress);
    bail!(
        "no unit answered. Check the power and the A and B wires; then try a longer --timeout, another --protocol, or --thorough"
    )
}

/// Every line setting to try, likeliest first.
fn candidates(arguments: &Arguments) -> Result<Vec<BusSettings>> {
    let usual = if arguments.host.is_some() { Protocol::ModbusTcp } else { Protocol::ModbusRtu };
    let protocol = arguments.protocol.as_deref().and_then(Protocol::from_name).unwrap_or(usual);
    let mut endpoints = Vec::new();
    if let Some(host) = &arguments.host {
        endpoints.push(Endpoint::Tcp(
            config::parse_host(host, protocol == Protocol::ModbusTcp).map_err(usage)?,
        ));
    } else if protocol == Protocol::ModbusTcp {
        return Err(usage("modbus-tcp needs --host"));
    }
    let data_bits = if protocol == Protocol::ModbusAscii { 7 } else { 8 };
    let usual_framings =
        [(data_bits, 'N', 2), (8, 'N', 1), (data_bits, 'E', 1), (data_bits, 'O', 1)]
            .map(|(data, parity, stop)| Framing::new(data, parity, stop));
    if let Some(port) = &arguments.port {
        let path = std::path::absolute(port)?;
        for &framing in
            if arguments.framing.is_empty() { &usual_framings[..] } else { &arguments.framing }
        {
            let bauds = if arguments.baud.is_empty() { &BAUDS[..] } else { &arguments.baud };
            endpoints.extend(bauds.iter().map(|&baud| Endpoint::Serial {
                path: path.clone(),
                baud,
                framing,
            }));
        }
    }
    let bus = |endpoint| BusSettings {
        name: "line".into(),
        protocol,
        endpoint,
        timeout: arguments.timeout.clamp(Duration::from_millis(1), Duration::from_secs(60)),
        connect_delay: Duration::ZERO,
        request_gap: Duration::ZERO,
        devices: Vec::new(),
    };
    Ok(endpoints.into_iter().map(bus).collect())
}

/// Asks each unit for one register. An exception is an answer too.
async fn sweep(
    bus: &BusSettings,
    units: &[u8],
    first_only: bool,
    progress: &mut Progress,
) -> Result<Vec<(u8, Found)>> {
    let (mut modbus, mut found) = (Modbus::new(bus), Vec::<(u8, Found)>::new());
    for (index, &unit) in units.iter().enumerate() {
        progress
            .show(|| format!("{}: unit {unit} ({} of {})", bus.endpoint, index + 1, units.len()));
        match modbus.read(unit, Span { table: Table::Holding, address: 0, count: 2 }).await {
            // An adapter may lack a setting, but the first must work.
            Err(Failure::Link(reason)) if reason.contains("as a serial port") && first_only => {
                break;
            }
            Err(Failure::Link(reason)) if index == 0 && !reason.starts_with("lost") => {
                bail!(reason)
            }
            Err(Failure::Link(_)) => modbus = Modbus::new(bus),
            Err(failure) if !failure.is_refusal() => {}
            _ if first_only => {
                return Ok(vec![(
                    unit,
                    Found { probe: ProbeInfo::default(), order: None, profile: None },
                )]);
            }
            _ => {
                let device = examine(&mut modbus, unit).await;
                progress.clear();
                note(format_args!(
                    "unit {unit} answers on {}  {}",
                    bus.endpoint,
                    device.probe.summary()
                ));
                found.push((unit, device));
                if index + 1 == SAME_DEVICE
                    && found.len() == SAME_DEVICE
                    && found.iter().all(|other| other.1 == found[0].1)
                    && bus.protocol == Protocol::ModbusTcp
                {
                    note(
                        "it seems to answer to every unit id; if these are separate devices, name them with --units, five at a time",
                    );
                    found.truncate(1);
                    break;
                }
            }
        }
    }
    Ok(found)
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
    let (mut probe, silence) = acquire::identify(&identity, unit, modbus).await;
    if probe.product.is_none() && silence.is_none() {
        // The product code, which every device that identifies itself has.
        probe.product = modbus.object(unit, 1).await.ok().flatten();
    }
    Found { probe, order, profile: None }
}

/// By the product's name; else, for a probe with the test registers, the first map that reads well.
async fn choose_profile(
    bus: &BusSettings,
    unit_id: u8,
    found: &Found,
) -> Result<Option<&'static str>> {
    let profiles = profile::recognizable()?;
    let product =
        found.probe.product.as_deref().unwrap_or_default().to_uppercase().replace(' ', "");
    let matches = profiles
        .iter()
        .flat_map(|profile| profile.products.iter().map(|name| (name, profile.name)));
    if let Some((_, name)) = matches
        .filter(|entry| product.contains(&entry.0.to_uppercase()))
        .max_by_key(|entry| entry.0.len())
    {
        return Ok(Some(name));
    }
    for profile in profiles.iter().filter(|profile| {
        found.order.is_some() && profile.device.points.iter().all(|point| !point.status.is_empty())
    }) {
        let devices = vec![DeviceSettings { unit_id, ..profile.device.clone() }];
        let (sample, _) = Bus::new(&BusSettings { devices, ..bus.clone() }).poll(0).await;
        if sample.points.iter().take(4).all(Result::is_ok) {
            return Ok(Some(profile.name));
        }
    }
    Ok(None)
}

fn config_text(bus: &BusSettings, found: &[(u8, Found)]) -> String {
    let mut text = format!("[bus.line]\nprotocol = \"{}\"\n", bus.protocol);
    text += &match &bus.endpoint {
        Endpoint::Serial { path, baud, framing } => format!(
            "port = {}\nbaud = {baud}\nframing = \"{framing}\"\n",
            toml_string(&path.to_string_lossy())
        ),
        Endpoint::Tcp(host) => format!("host = {}\n", toml_string(host)),
    };
    if bus.timeout > Duration::from_millis(500) {
        text += &format!("timeout = \"{}\"\n", format_duration(bus.timeout));
    }
    let commented =
        |lines: &str| lines.lines().map(|line| format!("# {line}\n")).collect::<String>();
    for (unit, Found { probe, order, profile }) in found {
        let device = format!("[device.probe{unit}]\nbus = \"line\"\nunit_id = {unit}\n");
        let Some(profile) = profile else {
            let point = "point.temperature = { address = 0, type = \"f32\", unit = \"degC\" }";
            text += &format!(
                "\n{}",
                commented(&format!(
                    "Unit {unit} answers, but no profile knows it; give it its points. {}\n{device}{point}",
                    probe.summary()
                ))
            );
            continue;
        };
        let known = if probe.product.is_some() {
            probe.summary()
        } else {
            "It did not name itself; the profile is a guess from its registers".into()
        };
        text += &format!("\n# {known}\n{device}profile = \"{profile}\"\n");
        text.extend(
            order
                .filter(|&order| order != ByteOrder::Cdab)
                .map(|order| format!("order = \"{order}\"\n")),
        );
        // Some instruments fix no vapour state by themselves; the config's own check says why.
        let channel = format!("[channel.channel{unit}]\ndevice = \"probe{unit}\"\n");
        text += &match config::parse(
            "scan".as_ref(),
            format!("{text}{channel}").as_bytes(),
            Secrets::Skip,
        ) {
            Ok(_) => format!("\n{channel}"),
            Err(mistakes) => format!(
                "\n{}",
                commented(&format!(
                    "{}\n{channel}",
                    mistakes.0[0].splitn(3, ": ").last().unwrap_or_default()
                ))
            ),
        };
    }
    text
}
