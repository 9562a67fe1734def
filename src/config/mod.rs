//! Reads the TOML config into the settings types that the other modules own.
//!
//! The reader does not stop at an error. It records the error with its file, line and key, and goes
//! on, so that the user sees all errors at once. A setting that is legal but probably wrong gets a
//! warning instead. This file reads `[gateway]`, and `read_config` calls the other readers in
//! order.
//!
//! Tools for all readers:
//!
//! - `document.rs` parses TOML into a tree with line numbers, and explains syntax errors.
//! - `table.rs` reads typed values from a table, and reports unknown keys.
//! - `secret.rs` reads passwords, tokens and certificates.
//!
//! The readers:
//!
//! - `bus.rs`, `link.rs`, `device.rs` and `point.rs` read what is polled, and how.
//! - `profile.rs` loads instrument profiles, and `protocols/` reads each protocol's own keys.
//! - `channel.rs` and `channel_inputs.rs` read channels.
//! - `chamber.rs` and `recipe.rs` read chambers and their limits, and share `member.rs`.
//! - `alarm.rs` reads alarm rules, and gives them to the owners of `alarm_owner.rs`.
//! - `outputs/` has a reader for each output, and `web.rs` reads the web server and its operators.
//!
//! `warnings/` finds suspicious settings. `generate.rs` writes config text for `peroxd scan`.

mod alarm;
mod alarm_owner;
mod bus;
mod chamber;
mod channel;
mod channel_inputs;
mod device;
mod document;
mod generate;
mod link;
mod member;
mod outputs;
mod point;
pub mod profile;
mod protocols;
mod recipe;
mod secret;
mod table;
#[cfg(test)]
mod tests;
mod warnings;
mod web;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub use document::last_file_opened;
pub use generate::{config_from_scan, toml_string};
pub use link::parse_host;
pub use secret::Secrets;
use sha2::{Digest, Sha256};

use self::document::{FilePosition, TomlNode};
use self::table::Table;
use crate::acquire::{BusSettings, Point};
use crate::core::unit::{parse_number, split_number};
use crate::engine::{ChamberSettings, ChannelSettings, Quantity};
use crate::model::{
    ConfigFile, Measurand, Name, Recipe, Secret, Zone, is_valid_name, spell_duration,
};
use crate::output::{OutputSettings, influx, mqtt, report_dir, sparkplug};
use crate::store::Subscription;
use crate::{engine, store};

pub const DEFAULT_PATH: &str = "/etc/peroxd/peroxd.toml";
const DAY: Duration = Duration::from_secs(86_400);
const MAX_ERRORS_SHOWN: usize = 50;

#[derive(Debug, Clone, PartialEq)]
pub struct Config {
    pub gateway: Name,
    pub data_dir: PathBuf,
    pub zone: Zone,
    pub limits: store::Limits,
    pub require_reason: bool,
    /// Each device has only the points that a channel uses.
    pub buses: Vec<BusSettings>,
    /// The points that no channel uses, by device. Only a single poll, as by `peroxd read`, reads
    /// them.
    pub spare_points: BTreeMap<Name, Vec<Point>>,
    pub engine: engine::Settings,
    pub mqtt: Option<mqtt::Settings>,
    pub influx: Option<influx::Settings>,
    pub sparkplug: Option<sparkplug::Settings>,
    pub modbus_server: Option<crate::output::plc::Settings>,
    pub report_dir: Option<report_dir::Settings>,
    pub web: Option<crate::web::Settings>,
    /// The recipes as they are written, for `peroxd judge`. Here a limit with no channels applies
    /// to all channels.
    pub recipes: BTreeMap<Name, Recipe>,
    pub warnings: Vec<String>,
    /// The text of the config and then of its profiles, to be stored in the record.
    pub files: Vec<ConfigFile>,
    /// The contents of each secret and certificate, by its dotted key.
    pub secret_contents: BTreeMap<String, Secret>,
    /// Warnings that most sites can ignore. Only `peroxd check` shows them, as notes.
    pub minor_warnings: Vec<String>,
}

impl Config {
    pub fn readings_a_second(&self) -> f64 {
        readings_a_second(&self.engine.channels)
    }

    /// Every output that the config has. This is the one place that lists the kinds of output.
    pub fn outputs(&self) -> Vec<&dyn OutputSettings> {
        fn optional(settings: &Option<impl OutputSettings>) -> Option<&dyn OutputSettings> {
            Some(settings.as_ref()?)
        }
        let mut all = Vec::new();
        all.extend(optional(&self.modbus_server));
        all.extend(optional(&self.sparkplug));
        all.extend(optional(&self.mqtt));
        all.extend(optional(&self.influx));
        all.extend(optional(&self.report_dir));
        all
    }

    /// What the outputs need the store to keep for them.
    pub fn subscriptions(&self) -> Vec<Subscription> {
        let outputs = self.outputs().into_iter();
        outputs
            .filter_map(|it| Some(Subscription { output: it.name(), scope: it.scope()? }))
            .collect()
    }
}

fn readings_a_second(channels: &[ChannelSettings]) -> f64 {
    channels.iter().map(|channel| channel.interval.as_secs_f64().recip()).sum()
}

/// Everything that is wrong with a config, each as `file:line: key: what to do`.
#[derive(Debug, thiserror::Error)]
pub struct ConfigErrors(pub Vec<String>);

impl fmt::Display for ConfigErrors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0[..self.0.len().min(MAX_ERRORS_SHOWN)].join("\n"))?;
        match self.0.len().saturating_sub(MAX_ERRORS_SHOWN) {
            0 => Ok(()),
            more => write!(f, "\n…and {more} more"),
        }
    }
}

/// What all the tables of one config share while it is being read.
struct LoadContext {
    /// Relative paths start here.
    directory: PathBuf,
    secrets: Secrets,
    /// For a config on record: its files, which stand in for those on this machine.
    recorded: Option<Vec<ConfigFile>>,
    errors: RefCell<Vec<(FilePosition, String)>>,
    warnings: RefCell<Vec<String>>,
    minor_warnings: RefCell<Vec<String>>,
    hasher: RefCell<Sha256>,
    files: RefCell<Vec<ConfigFile>>,
    secret_contents: RefCell<BTreeMap<String, Secret>>,
}

impl LoadContext {
    fn new(directory: &Path, secrets: Secrets) -> Self {
        Self {
            directory: directory.into(),
            secrets,
            recorded: None,
            errors: RefCell::default(),
            warnings: RefCell::default(),
            minor_warnings: RefCell::default(),
            hasher: RefCell::default(),
            files: RefCell::default(),
            secret_contents: RefCell::default(),
        }
    }

    /// Keeps a file's text for the record, without secrets. A profile is kept only once, however
    /// many devices use it.
    fn record_file(&self, name: &str, text: &str) {
        let mut files = self.files.borrow_mut();
        if files.iter().all(|file| file.name != name) {
            files.push(ConfigFile { name: name.into(), text: secret::redact(text) });
        }
    }

    /// Parses a file, which then counts towards the config's hash.
    fn parse(&self, name: &str, bytes: &[u8]) -> Option<TomlNode> {
        self.hasher.borrow_mut().update(bytes);
        self.record_file(name, &crate::text_file::encoding::decode(bytes));
        document::parse(name, bytes).map_err(|errors| self.errors.borrow_mut().extend(errors)).ok()
    }

    /// Returns `value` if no error was recorded, or else all errors, sorted by file and line.
    fn finish<T>(self, value: Option<T>) -> Result<T, ConfigErrors> {
        let mut errors = self.errors.into_inner();
        errors.sort_by(|a, b| a.0.cmp(&b.0));
        errors.dedup();
        let lines: Vec<String> =
            errors.iter().map(|(position, text)| format!("{position}: {text}")).collect();
        value.filter(|_| lines.is_empty()).ok_or(ConfigErrors(lines))
    }
}

pub fn load(path: &Path, secrets: Secrets) -> Result<Config, ConfigErrors> {
    parse(path, &read_file(path)?, secrets)
}

fn read_file(path: &Path) -> Result<Vec<u8>, ConfigErrors> {
    document::read(path).map_err(|reason| {
        ConfigErrors(vec![format!("{reason}; name the config with --config FILE")])
    })
}

/// Reads a config from `bytes`. Messages name `path` as the file, and relative paths start in its
/// directory.
pub fn parse(path: &Path, bytes: &[u8], secrets: Secrets) -> Result<Config, ConfigErrors> {
    let context = LoadContext::new(path.parent().unwrap_or(Path::new("")), secrets);
    let config = context
        .parse(&path.display().to_string(), bytes)
        .map(|root| read_config(Table::root(root, &context), &context));
    context.finish(config)
}

/// Reads the channels, the chambers and the probes of a config that is on record. The first file is
/// the config, and the rest are its profiles. No file on this machine is opened.
pub fn engine_settings(files: &[ConfigFile]) -> Result<engine::Settings, ConfigErrors> {
    let ConfigFile { name, text } =
        files.first().ok_or(ConfigErrors(vec!["it has no files".into()]))?;
    let mut context =
        LoadContext::new(Path::new(name).parent().unwrap_or(Path::new("")), Secrets::Skip);
    context.recorded = Some(files.into());
    let settings = context.parse(name, text.as_bytes()).map(|root| {
        let mut root = Table::root(root, &context);
        let mut devices = bus::Devices::read(&mut root);
        let recipes = recipe::read_all(&mut root);
        let (channels, chambers) = read_site(&mut root, &recipes, &mut devices);
        root.ignore_remaining_keys();
        engine::Settings {
            channels,
            chambers,
            probes: devices.probe_settings(),
            config_hash: String::new(),
        }
    });
    context.finish(settings)
}

/// Reads only the data directory of a config, which may have errors elsewhere.
pub fn data_dir_of(path: &Path) -> Result<PathBuf, ConfigErrors> {
    data_dir_in(path, &read_file(path)?)
}

/// Like `data_dir_of`, for a config that would have these bytes.
pub fn data_dir_in(path: &Path, bytes: &[u8]) -> Result<PathBuf, ConfigErrors> {
    let context = LoadContext::new(path.parent().unwrap_or(Path::new("")), Secrets::Skip);
    let root = context.parse(&path.display().to_string(), bytes);
    match root.map(|root| read_data_dir(&mut Table::root(root, &context).table_or_empty("gateway")))
    {
        Some(directory) => Ok(directory),
        None => context.finish(None),
    }
}

fn read_data_dir(gateway: &mut Table<'_>) -> PathBuf {
    let state_directory = std::env::var("STATE_DIRECTORY")
        .ok()
        .and_then(|list| list.split(':').next().map(PathBuf::from));
    gateway.path("data_dir").or(state_directory).unwrap_or("/var/lib/peroxd".into())
}

fn read_config(mut root: Table<'_>, context: &LoadContext) -> Config {
    let mut table = root.table_or_empty("gateway");
    let gateway: Name =
        table.parsed("name", check_name).unwrap_or_else(gateway_from_host_name).into();
    let data_dir = read_data_dir(&mut table);
    let zone = table.parsed("time_zone", crate::clock::zone).unwrap_or_default();
    let limits = store::Limits {
        retention: table
            .duration("retention", Duration::from_secs(1)..=36_500 * DAY)
            .unwrap_or(90 * DAY),
        cycle_retention: table.duration("cycle_retention", Duration::from_secs(1)..=36_500 * DAY),
        max_bytes: table.parsed("max_store", parse_size).unwrap_or(1 << 30),
        commit_interval: table
            .duration("commit_interval", Duration::from_millis(100)..=Duration::from_secs(600))
            .unwrap_or(Duration::from_secs(1)),
    };
    let report_dir = table
        .path("report_dir")
        .map(|directory| report_dir::Settings { directory, gateway: gateway.clone() });
    let require_reason = table.flag("require_reason").unwrap_or(false);
    warnings::retention::check(&table, limits);
    let cap = table.has("max_store").then(|| table.location("max_store"));
    drop(table);

    let mut devices = bus::Devices::read(&mut root);
    let recipes = recipe::read_all(&mut root);
    let (channels, chambers) = read_site(&mut root, &recipes, &mut devices);
    let rate = readings_a_second(&channels);
    if let Some(cap) = cap
        && let Some(days) = limits.days_held(rate, None)
        && days < limits.retention_days().min(1.0)
    {
        cap.warn(format!(
            "holds only about {} of readings",
            spell_duration(DAY.mul_f64(days.max(0.0)))
        ));
    }
    let probes = devices.probe_settings();
    let (buses, spare_points) = devices.into_buses(context);
    let mqtt = root.table("mqtt").and_then(|table| outputs::mqtt::read(table, &gateway));
    let has_mqtt = root.has("mqtt");
    Config {
        sparkplug: root
            .table("sparkplug")
            .and_then(|table| outputs::sparkplug::read(table, &gateway, mqtt.as_ref(), has_mqtt)),
        modbus_server: root
            .table("modbus_server")
            .map(|table| outputs::plc::read(table, &channels, &chambers)),
        mqtt,
        influx: root.table("influxdb").and_then(|table| outputs::influx::read(table, &gateway)),
        web: web::read(&mut root),
        engine: engine::Settings {
            channels,
            chambers,
            probes,
            config_hash: hex::encode(context.hasher.take().finalize()),
        },
        gateway,
        data_dir,
        zone,
        limits,
        require_reason,
        report_dir,
        buses,
        spare_points,
        recipes: recipes
            .iter()
            .map(|(name, it)| (name.clone(), it.without_chamber(name)))
            .collect(),
        warnings: context.warnings.take(),
        files: context.files.take(),
        secret_contents: context.secret_contents.take(),
        minor_warnings: context.minor_warnings.take(),
    }
}

/// The channels and chambers, each with its alarm rules.
fn read_site<'a>(
    root: &mut Table<'a>,
    recipes: &BTreeMap<Name, recipe::UnboundRecipe<'a>>,
    devices: &mut bus::Devices,
) -> (Vec<ChannelSettings>, Vec<ChamberSettings>) {
    let partial_chambers = chamber::read_channel_lists(root);
    let members =
        partial_chambers.iter().flat_map(|it| it.channels.iter().map(|name| (name, &it.name)));
    let (mut partial_channels, mut alarm_owners) =
        channel::read_all(root, devices, &members.collect());
    let mut chambers = chamber::read_all(
        partial_chambers,
        &mut partial_channels,
        recipes,
        devices,
        &mut alarm_owners,
    );
    alarm::read_all(root, &mut alarm_owners, &partial_channels);
    let mut rules: BTreeMap<_, _> =
        alarm_owners.into_iter().filter_map(|it| Some((it.name, it.rules?))).collect();
    let mut watched: BTreeMap<Name, Vec<Measurand>> = BTreeMap::new();
    for chamber in &mut chambers {
        // A channel with its own cycles is a chamber of the same name. That chamber takes only the
        // rules about cycles, and the channel keeps the others.
        let is_own = chamber.cycles.places[0].name == chamber.cycles.name;
        let all = rules.entry(chamber.cycles.name.clone()).or_default();
        chamber.rules = all
            .extract_if(.., |it| {
                !is_own || matches!(it.quantity, Quantity::CycleCannotPass | Quantity::LotMissing)
            })
            .collect();
        for limit in chamber.cycles.recipes.iter().flat_map(|recipe| &recipe.limits) {
            for name in &limit.channels {
                watched.entry(name.clone()).or_default().push(limit.quantity.clone());
            }
        }
    }
    let finish = |partial: channel::PartialChannel<'_>| {
        let rules = rules.remove(&partial.name);
        let watched = watched.remove(&partial.name);
        partial.finish(rules?, &watched.unwrap_or_default())
    };
    (partial_channels.into_iter().filter_map(finish).collect(), chambers)
}

fn check_name(text: &str) -> Result<String, String> {
    if is_valid_name(text) {
        return Ok(text.into());
    }
    Err(format!(
        "`{}` is not a name; use up to 64 letters, digits, `_` and `-`, starting with a letter",
        text.escape_debug()
    ))
}

fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

fn gateway_from_host_name() -> String {
    let name: String = host_name()
        .replace(|c: char| !c.is_ascii_alphanumeric() && c != '_', "-")
        .chars()
        .take(59)
        .collect();
    if is_valid_name(&name) { name } else { format!("host-{name}") }
}

fn parse_size(text: &str) -> Result<u64, String> {
    let (number, unit) = split_number(text);
    let sizes = [
        ("kb", 1e3),
        ("mb", 1e6),
        ("gb", 1e9),
        ("tb", 1e12),
        ("kib", 1024.0),
        ("mib", 1_048_576.0),
        ("gib", 1_073_741_824.0),
        ("tib", 1_099_511_627_776.0),
    ];
    let size = sizes
        .iter()
        .find(|size| size.0.eq_ignore_ascii_case(unit))
        .ok_or(format!("`{text}` is not a size; write one such as \"500MiB\" or \"1GiB\""))?;
    let bytes = parse_number(number)? * size.1;
    if (1e6..=1e15).contains(&bytes) {
        Ok(bytes as u64)
    } else {
        Err(format!("`{text}` is outside 1MB to 1000TB"))
    }
}
