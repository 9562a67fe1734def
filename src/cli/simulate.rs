//! `peroxd simulate` serves the simulated isolator's probe and PLC to other Modbus clients.

use std::path::PathBuf;

use anyhow::{Context, Result};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio_serial::{SerialPort, SerialStream};

use super::print::print_line;
use crate::core::unit::parse_number;
use crate::demo_plant::{PLC_UNIT, PROBE_UNIT, Simulator};

#[derive(clap::Args)]
pub struct Arguments {
    /// Serve Modbus TCP on this address
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:5020", conflicts_with_all = ["port", "pty"])]
    listen: String,
    /// Serve Modbus RTU on this serial port, at 19200 8N2
    #[arg(long, value_name = "PATH", conflicts_with = "pty")]
    port: Option<PathBuf>,
    /// Serve Modbus RTU on a new pseudo-terminal, and print its path
    #[arg(long)]
    pty: bool,
    /// Hold 20 °C, 42 %RH and 500 ppm, without noise
    #[arg(long, conflicts_with = "speed")]
    steady: bool,
    #[command(flatten)]
    pace: SpeedFlag,
}

#[derive(clap::Args)]
pub struct SpeedFlag {
    /// Simulated seconds to a real one; a cycle takes about 25 simulated minutes
    #[arg(long, default_value = "25", value_parser = parse_speed)]
    pub speed: f64,
}

fn parse_speed(text: &str) -> Result<f64, String> {
    Some(parse_number(text)?)
        .filter(|speed| (0.1..=200.0).contains(speed))
        .ok_or("must be from 0.1 to 200".into())
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let simulator = Simulator::new(Some(arguments.pace.speed).filter(|_| !arguments.steady))?;
    let mut terminate = signal(SignalKind::terminate())?;
    let announce = |protocol: &str, address: &str| {
        print_line(format_args!(
            "Modbus {protocol} on {address}\n\
             unit {PROBE_UNIT}: a probe with the vaisala-hpp272 map\n\
             unit {PLC_UNIT}: holding register 100 is a cold window in 0.1 °C, and 101 is the phase"
        ))
    };
    let serve = async {
        if arguments.pty {
            // Our own end of the terminal stays open, so that it outlasts each client.
            let (master, terminal) =
                SerialStream::pair().context("cannot make a pseudo-terminal")?;
            announce("RTU", &terminal.name().unwrap_or_default())?;
            simulator.serve_rtu(master).await?;
        } else if let Some(path) = &arguments.port {
            let builder = tokio_serial::new(path.to_string_lossy(), 19_200)
                .stop_bits(tokio_serial::StopBits::Two);
            let port = SerialStream::open(&builder)
                .with_context(|| format!("cannot open {}", path.display()))?;
            announce("RTU", &path.to_string_lossy())?;
            simulator.serve_rtu(port).await?;
        } else {
            let listener = TcpListener::bind(&arguments.listen)
                .await
                .with_context(|| format!("cannot listen on {}", arguments.listen))?;
            announce("TCP", &listener.local_addr()?.to_string())?;
            simulator.serve_tcp(listener).await?;
        }
        Ok(())
    };
    tokio::select! {
        outcome = serve => outcome,
        _ = terminate.recv() => Ok(()),
    }
}
