//! The config of `peroxd demo --plant`: five chambers, each with eight probes, a PLC and two recipes.

use std::net::SocketAddr;
use std::path::PathBuf;

use crate::demo_plant::{PLANT_PLACES, PLC_UNIT, PROBE_UNIT};

pub const CHAMBERS: usize = LABELS.len();
pub const REPORT_DIR: &str = "reports";
const LABELS: [&str; 5] = [
    "Filling isolator",
    "Sterility test isolator",
    "Material airlock",
    "Transfer hatch",
    "Compounding isolator",
];

pub struct Plant {
    /// The config's file.
    pub path: PathBuf,
    pub page: SocketAddr,
    /// The simulator of each chamber.
    pub buses: Vec<SocketAddr>,
    /// The tables of the outputs that the flags ask for.
    pub outputs: String,
}

/// What changes in the config over the plant's history.
#[derive(Clone, Copy)]
pub struct Edition {
    pub interval_s: u64,
    /// Times and doses are shortened as the simulation is.
    pub speed: f64,
    pub hold_ppm: u32,
    /// The operator who runs the cycles.
    pub shift: &'static str,
}

impl Edition {
    pub const FIRST: Self = Self { interval_s: 20, speed: 1.0, hold_ppm: 520, shift: "day_shift" };
    pub const EASED: Self = Self { hold_ppm: 500, ..Self::FIRST };
    pub const NEW_SHIFT: Self = Self { shift: "early_shift", ..Self::EASED };

    pub fn live(speed: f64) -> Self {
        Self { interval_s: 1, speed, ..Self::NEW_SHIFT }
    }
}

pub fn chamber_name(index: usize) -> String {
    format!("chamber{}", index + 1)
}

/// The name of a probe's device, and of its channel.
pub fn place_name(chamber: usize, place: usize) -> String {
    format!("{}_{}", chamber_name(chamber), PLANT_PLACES[place].0.to_lowercase())
}

impl Plant {
    pub fn config_text(&self, edition: Edition) -> String {
        let Edition { speed, hold_ppm, shift, .. } = edition;
        let dosed = (0..CHAMBERS).flat_map(|chamber| {
            ["corner", "door"].map(|place| format!("{}_{place}", chamber_name(chamber)))
        });
        let exhausts = (0..CHAMBERS).map(|chamber| format!("{}_exhaust", chamber_name(chamber)));
        let mut text = format!(
            r#"[gateway]
name = "demo"
data_dir = "data"
cycle_retention = "2y"
report_dir = "{REPORT_DIR}"
require_reason = true

[web]
listen = "{page}"

[operator.demo]
password_file = "password.txt"
role = "reviewer"

[operator.{shift}]
password_file = "password.txt"

[alarm.saturation_forecast]
enabled = false

[recipe.standard]
max_gap = "10s"
condensation = "intended"
limit.dry = {{ quantity = "rh_pct", max = 30, phase = "dry", at = "end" }}
limit.hold = {{ quantity = "h2o2_ppm", min = {hold_ppm}, for = "{hold_ms:.0}ms", phase = "dwell" }}
limit.aired = {{ quantity = "h2o2_ppm", max = 25, at = "end", channels = {exhausts:?} }}

[recipe.full_load]
max_gap = "10s"
limit.dose = {{ quantity = "h2o2_ppm", min_total = {dose:.0}, phase = "dwell", channels = {dosed:?} }}
limit.warm = {{ quantity = "temperature_c", min = 20, max = 35 }}
"#,
            page = self.page,
            hold_ms = 125_000.0 / speed,
            dose = 1900.0 / speed,
            dosed = dosed.collect::<Vec<_>>(),
            exhausts = exhausts.collect::<Vec<_>>(),
        );
        text.extend((0..CHAMBERS).map(|index| self.chamber_tables(index, edition)));
        text + &self.outputs
    }

    fn chamber_tables(&self, index: usize, Edition { interval_s, .. }: Edition) -> String {
        let name = chamber_name(index);
        let channels: Vec<_> =
            (0..PLANT_PLACES.len()).map(|place| place_name(index, place)).collect();
        let mut text = format!(
            r#"
[chamber.{name}]
label = "{label}"
channels = {channels:?}
point = "{name}_plc.phase"
phases = {{ 1 = "dry", 2 = "injection", 3 = "dwell", 4 = "aeration" }}
recipe_point = "{name}_plc.recipe"
recipes = {{ 1 = "standard", 2 = "full_load" }}

[bus.{name}]
protocol = "modbus-tcp"
host = "{host}"

[device.{name}_plc]
bus = "{name}"
unit_id = {PLC_UNIT}
interval = "{interval_s}s"
point.window = {{ address = 100, type = "i16", scale = 0.1, unit = "degC" }}
point.phase = {{ address = 101 }}
point.hatch = {{ address = 102, type = "i16", scale = 0.1, unit = "degC" }}
point.recipe = {{ address = 103 }}
"#,
            label = LABELS[index],
            host = self.buses[index],
        );
        for ((channel, (label, _)), unit) in channels.iter().zip(PLANT_PLACES).zip(PROBE_UNIT..) {
            text += &format!(
                r#"
[device.{channel}]
bus = "{name}"
unit_id = {unit}
profile = "vaisala-hpp272"
interval = "{interval_s}s"

[channel.{channel}]
label = "{label}"
device = "{channel}"
"#
            );
            match label {
                "Inlet" => text += &format!("surfaces = [\"{name}_plc.window\"]\n"),
                "Door" => text += &format!("surfaces = [\"{name}_plc.hatch\"]\n"),
                _ => {}
            }
        }
        text
    }
}
