//! `peroxd demo` runs the real daemon against simulated isolators, over real Modbus TCP.
//!
//! It writes a config into a temporary directory, and prints readings and events as they come.
//!
//! | File | What |
//! |---|---|
//! | `one_chamber.rs` | the usual demo's config |
//! | `plant.rs`, `history.rs` | the config of `--plant`; the months before it starts |
//! | `console.rs` | what is printed while it runs |

mod console;
mod history;
mod one_chamber;
mod plant;

use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;

use self::console::Console;
use self::plant::Plant;
use super::logging::Printer;
use super::print::print_stderr;
use super::simulate::SpeedFlag;
use super::usage;
use crate::config::{self, Config, Secrets, toml_string};
use crate::demo_plant::Simulator;
use crate::output::influx;

#[derive(clap::Args)]
pub struct Arguments {
    /// Run a whole plant: five chambers of eight probes, with some months of history
    #[arg(long, conflicts_with_all = ["label", "modbus_server"])]
    plant: bool,
    /// How many cycles the plant's history has
    #[arg(long, value_name = "COUNT", default_value = "600", requires = "plant")]
    cycles: u32,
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
    let secret = directory.path().join("password.txt");
    std::fs::write(&secret, &password)?;
    std::fs::set_permissions(secret, PermissionsExt::from_mode(0o600))?;
    let path = directory.path().join("peroxd.toml");
    let speed = arguments.pace.speed;
    let outputs = output_tables(&arguments)?;
    let mut simulators = JoinSet::new();
    let (config, introduction) = if arguments.plant {
        let mut buses = Vec::new();
        for index in 0..plant::CHAMBERS {
            buses.push(serve(Simulator::plant_chamber(index, speed)?, &mut simulators).await?);
        }
        let plant = Plant { path: path.clone(), page, buses, outputs };
        std::fs::create_dir(directory.path().join(plant::REPORT_DIR))?;
        let config = write_config(&path, &plant.config_text(plant::Edition::live(speed)))?;
        // The temporary directory must go, also if the user does not wait for the history.
        let mut terminate = signal(SignalKind::terminate())?;
        tokio::select! {
            written = history::write(&plant, &config, arguments.cycles) => written?,
            _ = tokio::signal::ctrl_c() => return Ok(()),
            _ = terminate.recv() => return Ok(()),
        }
        (
            config,
            format!(
                "A simulated plant at {speed} times real speed, with its history. Each finished cycle's report goes to {}.\n\
             All its operators have the password in the page's address. Ctrl-C stops, and deletes everything.",
                directory.path().join(plant::REPORT_DIR).display()
            ),
        )
    } else {
        let bus = serve(Simulator::chamber(speed)?, &mut simulators).await?;
        (
            write_config(&path, &(one_chamber::config_text(&arguments, bus, page) + &outputs))?,
            format!(
                "A simulated isolator with a cold window, at {speed} times real speed: dry, inject, dwell, aerate.\n\
             Watch %RS reach 100 at the inlet while %RH stays far below it. The first cycle passes;\n\
             in the second, the load shadows the corner probe. Ctrl-C stops."
            ),
        )
    };
    if let Some(settings) = &config.influx {
        let created =
            tokio::time::timeout(Duration::from_secs(2), influx::create_database(settings)).await;
        if let Err(error) = created.unwrap_or(Err("no answer".into())) {
            print_stderr(format_args!("cannot create the database: {error}"));
        }
    }
    let printer = Printer::new(std::io::stdout());
    printer.print(format!(
        "{introduction}\n\n\
         The page:      http://{page}/#demo={password}\n\
         Other commands: peroxd status --config {}\n",
        path.display()
    ));
    let mut console = Console::new(printer.clone());
    let outcome = tokio::select! {
        stopped = crate::daemon::run(config, Some(path), Some(Box::new(move |effects| console.show(effects)))) => stopped,
        Some(failed) = simulators.join_next() => failed?.context("the simulator failed"),
    };
    printer.flush();
    outcome
}

/// Serves a simulator on a free port, and returns its address.
async fn serve(
    simulator: Simulator,
    tasks: &mut JoinSet<std::io::Result<()>>,
) -> Result<SocketAddr> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    tasks.spawn(simulator.serve_tcp(listener));
    Ok(address)
}

fn password() -> Result<String> {
    let mut bytes = [0; 8];
    std::io::Read::read_exact(&mut std::fs::File::open("/dev/urandom")?, &mut bytes)?;
    Ok(hex::encode(bytes))
}

/// Any error comes from the flags. Its file and line are cut off, because the user never wrote that file.
fn write_config(path: &Path, text: &str) -> Result<Config> {
    std::fs::write(path, text)?;
    config::parse(path, text.as_bytes(), Secrets::Need).map_err(|errors| {
        let causes = errors.0.iter().filter_map(|line| Some(line.split_once(": ")?.1));
        usage(causes.collect::<Vec<_>>().join("\n"))
    })
}

fn output_tables(arguments: &Arguments) -> Result<String> {
    let mut text = String::new();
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
