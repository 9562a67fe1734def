//! `peroxd scan` finds Modbus devices on one serial port or host, and prints a config for them.
//!
//! It only ever reads, and only from the port or host that it is given.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail};
use serde_json::json;

use super::print::{ProgressLine, print_json, print_line, print_stderr};
use super::usage;
use crate::acquire::modbus::Mode;
use crate::acquire::modbus::scan::{Scan, ScanProgress};
use crate::acquire::{Endpoint, Framing, LinkSettings};
use crate::config::{self, profile};
use crate::model::{Keyword, parse_duration};

const BAUDS: [u32; 6] = [19_200, 9600, 38_400, 115_200, 57_600, 4800];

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

pub async fn run(arguments: Arguments) -> Result<()> {
    let units = if arguments.units.is_empty() {
        (1..=247).collect()
    } else {
        arguments.units.iter().cloned().flatten().collect()
    };
    let usual = if arguments.host.is_some() { Mode::Tcp } else { Mode::Rtu };
    let mode = arguments.protocol.as_deref().and_then(Mode::from_name).unwrap_or(usual);
    let scan = Scan {
        mode,
        links: candidates(&arguments, mode)?,
        units,
        thorough: arguments.thorough,
        profiles: profile::recognizable()?,
    };
    let mut progress = ProgressLine::new();
    let outcome = scan.run(&mut |step| show(step, &mut progress)).await;
    drop(progress);
    let Some((link, found)) = outcome? else {
        bail!(
            "no unit answered. Check the power and the A and B wires; then try a longer --timeout, another --protocol, or --thorough"
        )
    };
    let text = config::config_from_scan(mode, &link, &found);
    if arguments.json {
        print_json(&json!({"line": link.endpoint.to_string(), "units": found, "config": text}))
    } else {
        print_line(text.trim_end())
    }
}

fn show(step: ScanProgress<'_>, progress: &mut ProgressLine) {
    match step {
        ScanProgress::Asking { line, unit_id, number, of } => {
            progress.show(|| format!("{line}: unit {unit_id} ({number} of {of})"))
        }
        ScanProgress::Answered { line, found } => {
            progress.clear();
            print_stderr(format_args!(
                "unit {} answers on {line}  {}",
                found.unit_id,
                found.probe.summary()
            ));
        }
        ScanProgress::IgnoresUnitId => print_stderr(
            "it seems to answer to every unit id; if these are separate devices, name them with --units, five at a time",
        ),
    }
}

/// Every line setting to try, likeliest first.
fn candidates(arguments: &Arguments, mode: Mode) -> Result<Vec<LinkSettings>> {
    let mut endpoints = Vec::new();
    if let Some(host) = &arguments.host {
        endpoints.push(Endpoint::Tcp(config::parse_host(host, mode == Mode::Tcp).map_err(usage)?));
    } else if mode == Mode::Tcp {
        return Err(usage("modbus-tcp needs --host"));
    }
    let data_bits = if mode == Mode::Ascii { 7 } else { 8 };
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
    let link = |endpoint| LinkSettings {
        endpoint,
        timeout: arguments.timeout.clamp(Duration::from_millis(1), Duration::from_secs(60)),
        connect_delay: Duration::ZERO,
        request_gap: Duration::ZERO,
    };
    Ok(endpoints.into_iter().map(link).collect())
}
