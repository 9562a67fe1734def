//! Probe in; alarm, MQTT and InfluxDB out.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::daemon::Site;
use crate::support::device::{Device, Wiring, now};
use crate::support::influx::Influx;
use crate::support::mqtt::Broker;
use crate::support::{
    Process, assert_has, assert_near, free_port, get, json_lines, repository, wait_for,
    wait_for_port, wait_until,
};

/// pymodbus, and the keys of a bus that reaches it.
pub fn pymodbus(mode: &str, site: &Site) -> (Vec<Process>, String) {
    // Debian's own Python, since that is the one that has Debian's pymodbus.
    let server = |place: String| {
        Process::start(
            Command::new("/usr/bin/python3")
                .arg(repository("tests/peers/modbus_server.py"))
                .args([mode, &place]),
        )
    };
    if mode == "rtu" {
        let [near, far] = ["near", "far"].map(|end| site.path(end));
        let cable = Process::start(
            Command::new("socat")
                .args([&near, &far].map(|end| format!("pty,raw,echo=0,link={}", end.display()))),
        );
        wait_until("the pseudo-terminals", || near.exists() && far.exists());
        return (
            vec![server(far.display().to_string()), cable],
            format!("protocol = 'modbus-rtu'\nport = '{}'", near.display()),
        );
    }
    let port = free_port();
    let server = server(port.to_string());
    wait_for_port(port);
    (
        vec![server],
        format!(
            "protocol = 'modbus-{}'\nhost = '127.0.0.1:{port}'",
            mode.trim_end_matches("-over-tcp")
        ),
    )
}

fn assert_worked_example(value: impl Fn(&str) -> Value) {
    assert_near(&value("rs_pct"), 92.34, 0.005);
    assert_near(&value("mixture_dew_point_c"), 19.33, 0.005);
    assert_near(&value("h2o2_mg_m3"), 707.0, 0.05);
}

/// Runs the daemon on pymodbus until a subscriber has seen the worked example and its alarm.
fn watch(mode: &str, influx: &str) -> (Site, Vec<Process>, Value) {
    let (broker, site) = (Broker::running(), Site::new(""));
    let (mut processes, bus) = pymodbus(mode, &site);
    let probe = "[device.probe]\nbus = 'b'\nprofile = 'vaisala-hpp272'\ninterval = '200ms'\n[channel.isolator]\ndevice = 'probe'";
    site.configure(&format!("[bus.b]\n{bus}\n{probe}\n{}{influx}", broker.config()));
    site.write("token", "secret-token\n");
    let live = broker.subscribe();
    processes.push(site.start());
    let reading =
        live.wait("peroxd/gw/channel/isolator/reading", |reading| reading["quality"] == "good");
    assert_worked_example(|field| reading["values"][field].clone());
    assert_eq!(
        (&reading["gateway"], &reading["channel"], &reading["values"]["probe_rs_pct"]),
        (&json!("gw"), &json!("isolator"), &json!(77.0))
    );
    live.wait("peroxd/gw/event", |event| {
        event["rule"] == "near_saturation" && event["change"] == "raised"
    });

    let late = broker.subscribe().messages();
    let retained = |topic: &str| {
        late.iter()
            .find(|message| message.retained && message.topic == format!("peroxd/gw/{topic}"))
            .unwrap()
            .payload
            .clone()
    };
    let alarm = retained("channel/isolator/alarm/near_saturation");
    assert_near(&alarm["value"], 92.34, 0.005);
    for (key, expected) in [
        ("severity", json!("warning")),
        ("active", json!(true)),
        ("acknowledged", json!(false)),
        ("state", json!("unacknowledged")),
        ("limit", json!(90.0)),
    ] {
        assert_eq!(alarm[key], expected, "{key}");
    }
    assert_eq!(retained("channel/isolator/alarm/saturation")["active"], false);
    assert_eq!(retained("status"), json!({"state": "online"}));
    (site, processes, reading)
}

#[test]
fn pymodbus_reaches_mosquitto_and_influxdb_1_over_every_framing() {
    for mode in ["tcp", "rtu", "rtu-over-tcp", "ascii-over-tcp"] {
        let influx = Influx::running();
        let (_site, _processes, reading) =
            watch(mode, &format!("{}gzip = {}", influx.config(), mode == "rtu"));
        let row = influx.wait(&format!(
            "SELECT * FROM peroxd WHERE time = '{}' AND gateway = 'gw' AND channel = 'isolator'",
            reading["time"].as_str().unwrap()
        ));
        assert_worked_example(|field| row[field].clone());
        assert_eq!(row["quality"], "good");
        influx.wait("SELECT * FROM peroxd_alarm WHERE rule = 'near_saturation' AND active = true");
    }
}

#[test]
fn pymodbus_reaches_victoria_metrics_through_the_2_x_api() {
    // The path prefix takes the route that does not go through influxdb2.
    for (mode, prefix) in [("tcp", ""), ("rtu", ""), ("tcp", "/influx")] {
        let (port, directory) = (free_port(), tempfile::TempDir::new().unwrap());
        let flags = [
            format!("-httpListenAddr=127.0.0.1:{port}"),
            format!("-storageDataPath={}", directory.path().display()),
        ];
        let _server = Process::start(Command::new("victoria-metrics").args(flags));
        wait_for_port(port);
        let url = format!("http://127.0.0.1:{port}");
        let _running = watch(
            mode,
            &format!(
                "[influxdb]\nurl = '{url}{prefix}'\norg = 'o'\nbucket = 'b'\ntoken_file = 'token'\ngzip = {}",
                mode == "rtu"
            ),
        );
        assert_worked_example(|field| {
            wait_for(field, || {
                get(&format!("{url}/internal/force_flush"));
                Some(
                    json_lines(&get(&format!("{url}/api/v1/export?match=peroxd_{field}")).1)
                        .first()?["values"][0]
                        .clone(),
                )
            })
        });
    }
}

#[test]
fn the_hpp272_manuals_own_frame_is_465_66_ppm() {
    let device = Device::probe(0.0);
    device.misbehave(|asked, reply| match asked.bytes[..] {
        [0xF0, 0x03, 0x00, 0x00, 0x00, 0x02, 0xD1, 0x2A] => {
            now(vec![0xF0, 0x03, 0x04, 0xD4, 0x7A, 0x43, 0xE8, 0x33, 0xAB])
        }
        _ => now(reply),
    });
    let port = device.attach(Wiring::Serial);
    let site =
        Site::new(&port.probe_config("1s").replace("point.n.address = 100", "max_registers = 2"));
    assert_near(
        &site.run("read --json").json()["channels"][0]["values"]["h2o2_ppm"],
        465.66,
        0.005,
    );
    let frames = site.run("read --frames").stderr;
    assert_has(&frames, "> F0 03 00 00 00 02 D1 2A");
    assert_has(&frames, "< F0 03 04 D4 7A 43 E8 33 AB");
}

#[test]
fn the_example_subscriber_prints_an_alarm() {
    let (broker, port) = (Broker::running(), Device::probe(500.0).attach(Wiring::Tcp));
    let site = Site::new(&(port.probe_config("100ms") + &broker.config()));
    let _daemon = site.start();
    let arguments = ["127.0.0.1".to_owned(), broker.port.to_string()];
    let subscriber = Process::start(
        Command::new("/usr/bin/python3")
            .arg("-u")
            .arg(repository("docs/alarm_subscriber.py"))
            .args(arguments),
    );
    subscriber.wait_for_output("warning gw c near_saturation unacknowledged");
}
