//! A site that publishes one device's points as they are.

use serde_json::{Value, json};

use super::Process;
use super::daemon::Site;
use super::device::{Device, Port};

/// A device `d` with these points, all published as they are. `bus` and `device` add keys.
pub fn plain(port: &Port, bus: &str, device: &str, points: &[(&str, &str)]) -> Site {
    Site::new(&plain_config(&port.keys, bus, device, points))
}

pub fn plain_config(keys: &str, bus: &str, device: &str, points: &[(&str, &str)]) -> String {
    let each = |line: fn(&(&str, &str)) -> String| points.iter().map(line).collect::<String>();
    let timeout = if bus.contains("timeout") { "" } else { "timeout = '300ms'" };
    format!(
        "[bus.b]\n{keys}\n{timeout}\n{bus}\n[device.d]\nbus = 'b'\ninterval = '50ms'\n{device}\n{}[channel.c]\ntemperature = '20 C'\nrh = '40 %'\n{}",
        each(|(name, keys)| format!("point.{name} = {{ {keys} }}\n")),
        each(|(name, _)| format!("extra.{name} = 'd.{name}'\n")),
    )
}

pub const TWO: [(&str, &str); 2] = [("a", "address = 10"), ("b", "address = 20")];

pub fn two_registers() -> Device {
    let device = Device::default();
    device.set(10, &[111]);
    device.set(20, &[222]);
    device
}

/// Stops the daemon, and checks that no reading ever had a wrong value.
pub fn assert_never_wrong(site: &Site, mut daemon: Process) -> Vec<Value> {
    assert!(daemon.terminate().success());
    let readings = site.stored_readings();
    for values in readings.iter().map(|reading| &reading["values"]) {
        assert!(
            [json!(111.0), Value::Null].contains(&values["a"])
                && [json!(222.0), Value::Null].contains(&values["b"]),
            "{values}"
        );
    }
    readings
}
