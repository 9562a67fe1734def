//! `peroxd demo` runs the real daemon against the simulated isolator, over real Modbus TCP.
//!
//! It writes a config into a temporary directory, and prints readings and events as they come.

use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::net::TcpListener;

use super::logging::Printer;
use super::print::{format_number, print_stderr};
use super::simulate::SpeedFlag;
use super::usage;
use crate::config::{self, Secrets, toml_string};
use crate::demo_plant::{CORNER_UNIT, EXHAUST_UNIT, PLC_UNIT, PROBE_UNIT, Simulator};
use crate::engine::Effects;
use crate::model::{Change, EventKind, Field, Reading, WallTime};
use crate::output::influx;

const HEADINGS: &str =
    "time (UTC)      °C     %RH     ppm   %RS air   %RS window   margin K   saturates in";
const ROWS_PER_HEADING: u32 = 20;

#[derive(clap::Args)]
pub struct Arguments {
    /// Also publish to this broker, such as mqtt://127.0.0.1:1883
    #[arg(long, value_name = "URL")]
    mqtt: Option<String>,
    /// Also write to this InfluxDB, such as http://127.0.0.1:8086
    #[arg(long, value_name = "URL")]
    influxdb: Option<String>,
    /// The InfluxDB 1.x database, which the demo creates
    #[arg(long, default_value = "peroxd", conflicts_with = "bucket")]
    database: String,
    /// The bucket, for InfluxDB 2.x and 3
    #[arg(long, requires = "influxdb")]
    bucket: Option<String>,
    /// The bucket's organization
    #[arg(long, requires = "bucket")]
    org: Option<String>,
    /// A file that holds the bucket's token
    #[arg(long, value_name = "FILE", requires = "bucket")]
    token_file: Option<PathBuf>,
    /// Also be a Sparkplug B edge node on this broker, in the group `peroxd`
    #[arg(long, value_name = "URL")]
    sparkplug: Option<String>,
    /// Also serve Modbus TCP on this address: the probes at 100, 200 and 300, and the chamber at 1000
    #[arg(long, value_name = "ADDRESS")]
    modbus_server: Option<SocketAddr>,
    /// Where to serve the page [default: 127.0.0.1:9272, or a free port]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<SocketAddr>,
    /// The label of the chamber, and of its first channel
    #[arg(long)]
    label: Option<String>,
    #[command(flatten)]
    pace: SpeedFlag,
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let page = match arguments.listen {
        Some(address) => std::net::TcpListener::bind(address)
            .with_context(|| format!("cannot listen on {address}"))?,
        None => std::net::TcpListener::bind("127.0.0.1:9272")
            .or_else(|_| std::net::TcpListener::bind("127.0.0.1:0"))?,
    }
    .local_addr()?;
    let directory = tempfile::Builder::new()
        .prefix("peroxd-demo-")
        .tempdir()
        .context("cannot make a temporary directory")?;
    let password = password()?;
    let secret = directory.path().join("password");
    std::fs::write(&secret, &password)?;
    std::fs::set_permissions(secret, PermissionsExt::from_mode(0o600))?;
    let path = directory.path().join("peroxd.toml");
    let text = config_text(&arguments, listener.local_addr()?, page)?;
    std::fs::write(&path, &text)?;
    // Any error comes from the flags. Its file and line are cut off, because the user never wrote
    // that file.
    let config = config::parse(&path, text.as_bytes(), Secrets::Need).map_err(|errors| {
        usage(
            errors
                .0
                .iter()
                .filter_map(|line| Some(line.split_once(": ")?.1))
                .collect::<Vec<_>>()
                .join("\n"),
        )
    })?;
    if let Some(settings) = &config.influx {
        let created =
            tokio::time::timeout(Duration::from_secs(2), influx::create_database(settings)).await;
        if let Err(error) = created.unwrap_or(Err("no answer".into())) {
            print_stderr(format_args!("cannot create the database: {error}"));
        }
    }
    let printer = Printer::new(std::io::stdout());
    printer.print(format!(
        "A simulated isolator with a cold window, at {} times real speed: dry, inject, dwell, aerate.\n\
         Watch %RS reach 100 at the inlet while %RH stays far below it. The first cycle passes;\n\
         in the second, the load shadows the corner probe. Ctrl-C stops.\n\n\
         The page:      http://{page}/#demo={password}\n\
         Other commands: peroxd status --config {}\n",
        arguments.pace.speed,
        path.display()
    ));
    let mut console = Console { printer: printer.clone(), shown: WallTime::default(), rows: 0 };
    let simulator = Simulator::chamber(arguments.pace.speed)?.serve_tcp(listener);
    let outcome = tokio::select! {
        stopped = crate::daemon::run(config, Some(path), Some(Box::new(move |effects| console.show(effects)))) => stopped,
        failed = simulator => failed.context("the simulator failed"),
    };
    printer.flush();
    outcome
}

fn password() -> Result<String> {
    let mut bytes = [0; 8];
    std::io::Read::read_exact(&mut std::fs::File::open("/dev/urandom")?, &mut bytes)?;
    Ok(hex::encode(bytes))
}

fn config_text(arguments: &Arguments, probe: SocketAddr, page: SocketAddr) -> Result<String> {
    // Delays and limits are those of a real cycle, shortened as the simulation is.
    let speed = arguments.pace.speed;
    let scaled = |seconds: f64, least: f64| {
        format!("\"{:.0}ms\"", (seconds / speed).clamp(least, 3600.0) * 1000.0)
    };
    let mut text = format!(
        r#"[gateway]
name = "demo"
data_dir = "data"

[web]
listen = "{page}"

[operator.demo]
password_file = "password"
role = "reviewer"

[bus.simulator]
protocol = "modbus-tcp"
host = "{probe}"

[device.probe]
bus = "simulator"
unit_id = {PROBE_UNIT}
profile = "vaisala-hpp272"
interval = "200ms"

[device.corner]
bus = "simulator"
unit_id = {CORNER_UNIT}
profile = "vaisala-hpp272"
interval = "200ms"

[device.exhaust]
bus = "simulator"
unit_id = {EXHAUST_UNIT}
profile = "vaisala-hpp272"
interval = "200ms"

[device.plc]
bus = "simulator"
unit_id = {PLC_UNIT}
interval = "200ms"
point.window = {{ address = 100, type = "i16", scale = 0.1, unit = "degC" }}
point.phase = {{ address = 101 }}

[channel.isolator]
label = {inlet}
device = "probe"
surfaces = ["plc.window"]
forecast_window = {window}

[channel.corner]
label = "Corner, behind the load"
device = "corner"

[channel.exhaust]
label = "Exhaust"
device = "exhaust"

[alarm.saturation_forecast]
channels = ["corner", "exhaust"]
enabled = false

[chamber.isolator1]
label = {label}
channels = ["isolator", "corner", "exhaust"]
recipe = "standard"
point = "plc.phase"
phases = {{ 1 = "dry", 2 = "injection", 3 = "dwell", 4 = "aeration" }}

[recipe.standard]
max_gap = "10s"

[recipe.standard.limit]
dry = {{ quantity = "rh_pct", max = 30, phase = "dry", at = "end" }}
hold = {{ quantity = "h2o2_ppm", min = 500, for = {hold}, phase = "dwell" }}
dose = {{ quantity = "h2o2_ppm", min_total = {dose} }}
warm = {{ quantity = "temperature_c", min = 20, max = 35 }}
aired = {{ quantity = "h2o2_ppm", max = 25, at = "end", channels = ["exhaust"] }}
"#,
        label = toml_string(arguments.label.as_deref().unwrap_or("Simulated isolator")),
        inlet = toml_string(arguments.label.as_deref().unwrap_or("Inlet, by the window")),
        window = scaled(30.0, 3.0),
        hold = scaled(125.0, 0.2),
        dose = (3000.0 / speed).round(),
    );
    if let Some(url) = &arguments.mqtt {
        text += &format!("\n[mqtt]\nurl = {}\n", toml_string(url));
    }
    if let Some(url) = &arguments.sparkplug {
        text += &format!("\n[sparkplug]\nurl = {}\ngroup = \"peroxd\"\n", toml_string(url));
    }
    if let Some(address) = arguments.modbus_server {
        text += &format!(
            "\n[modbus_server]\nlisten = \"{address}\"\nallow = \"any\"\n\
             channels = {{ isolator = 100, corner = 200, exhaust = 300 }}\nchambers = {{ isolator1 = 1000 }}\n"
        );
    }
    if let Some(url) = &arguments.influxdb {
        text += &format!("\n[influxdb]\nurl = {}\n", toml_string(url));
        let token = arguments.token_file.as_deref().map(std::path::absolute).transpose()?;
        let keys = [
            ("database", Some(&*arguments.database).filter(|_| arguments.bucket.is_none())),
            ("bucket", arguments.bucket.as_deref()),
            ("org", arguments.org.as_deref()),
            ("token_file", token.as_deref().and_then(Path::to_str)),
        ];
        text.extend(
            keys.into_iter()
                .filter_map(|(key, value)| Some(format!("{key} = {}\n", toml_string(value?)))),
        );
    }
    Ok(text)
}

struct Console {
    printer: Printer,
    shown: WallTime,
    rows: u32,
}

impl Console {
    fn show(&mut self, effects: &Effects) {
        let clock = |time: WallTime| time.timestamp().strftime("%H:%M:%S").to_string();
        let inlet = effects.readings.iter().rfind(|reading| &*reading.channel == "isolator");
        if let Some(reading) = inlet.filter(|it| it.time.0.abs_diff(self.shown.0) >= 950) {
            if self.rows.is_multiple_of(ROWS_PER_HEADING) {
                self.printer.print(HEADINGS.into());
            }
            self.shown = reading.time;
            self.rows += 1;
            self.printer.print(format!("{}  {}", clock(reading.time), row(reading)));
        }
        for event in &effects.events {
            let mark = match event.body {
                EventKind::Alarm { change: Change::Raised, .. } => ">>> ALARM",
                EventKind::Alarm { .. } => "<<<",
                EventKind::Start { .. } | EventKind::Probe { .. } => continue,
                _ => "---",
            };
            self.printer.print(format!(
                "{}  {mark} {}",
                clock(event.time),
                event.body.summary().replace(char::is_control, " ")
            ));
        }
    }
}

fn row(reading: &Reading) -> String {
    let columns = [
        (Field::Temperature, 8, 1),
        (Field::Rh, 8, 1),
        (Field::H2o2Ppm, 8, 0),
        (Field::Rs, 10, 1),
        (Field::ColdestRs, 13, 1),
        (Field::DewMargin, 11, 1),
    ];
    let cells = columns.map(|(field, width, decimals)| {
        format!("{:>width$}", format_number(reading.values.get(field), decimals))
    });
    let forecast = reading
        .values
        .get(Field::TimeToSaturation)
        .map(|seconds| Duration::from_secs_f32(seconds).as_secs());
    cells.concat() + &forecast.map_or(String::new(), |seconds| format!("{seconds:>13} s"))
}
