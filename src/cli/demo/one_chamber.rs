//! The config of the usual demo: one isolator with three probes.

use std::net::SocketAddr;

use super::Arguments;
use crate::config::toml_string;
use crate::demo_plant::{CORNER_UNIT, EXHAUST_UNIT, PLC_UNIT, PROBE_UNIT};

pub fn config_text(arguments: &Arguments, probe: SocketAddr, page: SocketAddr) -> String {
    // Delays and limits are those of a real cycle, shortened as the simulation is.
    let speed = arguments.pace.speed;
    let scaled = |seconds: f64, least: f64| {
        format!("\"{:.0}ms\"", (seconds / speed).clamp(least, 3600.0) * 1000.0)
    };
    format!(
        r#"[gateway]
name = "demo"
data_dir = "data"

[web]
listen = "{page}"

[operator.demo]
password_file = "password.txt"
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
    )
}
