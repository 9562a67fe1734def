//! Topics and payloads, InfluxDB's tags and fields, routes, metrics, and the commands that read a daemon.

use serde_json::json;

use super::Names;
use super::gather::{add_answer, add_commands, add_measurements, add_metrics, add_topics};
use crate::record::{set_clock, with_fake_clock};
use crate::support::daemon::Site;
use crate::support::device::{Device, Wiring, now};
use crate::support::influx::Influx;
use crate::support::mqtt::Broker;
use crate::support::{get, http, wait_until};

const CHANNELS: &str = "
surfaces = ['19.9 C']
tolerance.rh = '2%'
extra.n = 'probe.n'
forecast_window = '1s'
publish = ['h2o2_ppm_mass', 'h2o_ppm_dry', 'h2o_ppm_mass', 'h2o_ppm_mass_dry', 'mixing_ratio_g_kg',
           'enthalpy_kj_kg', 'wet_bulb_c', 'pw_pa', 'ph_pa', 'pws_pa', 'phs_pa', 'pms_pa']
cycle = { end_delay = '0s', min_peak_ppm = 100 }
[channel.dry]
temperature = '-5 C'
rh = 'probe.rh'
publish = ['rh_ice_pct']
[operator.shift]
password_file = 'password'
";
/// shift:password
const CREDENTIAL: &str = "Basic c2hpZnQ6cGFzc3dvcmQ=";

/// A cycle that ramps, alarms, loses its input and is acted on, under a clock that is then unset.
#[test]
fn every_released_topic_field_route_and_metric_remains() {
    let (device, mut broker, influx) = (Device::probe(0.0), Broker::stopped(), Influx::running());
    device.set(100, &[7]);
    for (id, text) in [(4, "HPP272"), (0x80, "A1"), (0x81, "2026-01-01")] {
        device.set_object(id, text);
    }
    let port = device.attach(Wiring::Tcp);
    let outputs = format!("{}commands = true\n{}", broker.config(), influx.config());
    let site = Site::new(&(port.probe_config("50ms") + CHANNELS + &outputs));
    site.write("password", "password");
    set_clock(&site, "+0");

    // What is stored before the broker is there goes as backfill.
    let mut daemon = site.start();
    site.good_reading();
    assert!(daemon.terminate().success());
    broker.start("");
    let subscriber = broker.subscribe();
    let _daemon = site.start_as(with_fake_clock(&mut site.command("run"), &site));
    site.good_reading();

    let mut names = Names::default();
    ramp_until_foretold(&device, &site);
    device.set_float(0, 500.0);
    site.alarm("near_saturation", true);
    device.set(0x210, &[128]);
    site.alarm("input_fault", true);
    act_by_every_route(&mut names, &site, &broker);
    add_routes(&mut names, &site);
    device.set(0x210, &[0]);
    site.good_reading();
    add_routes(&mut names, &site);
    device.set_float(0, 0.0);
    site.event("cycle_end");
    site.wait_for_readings(100);
    add_routes(&mut names, &site);
    assert_eq!(get(&site.url("/report/1")).0, 200);
    add_commands(&mut names, &site);
    set_clock(&site, "@2020-01-01 00:00:00");
    site.alarm("clock_unset", true);

    subscriber.wait("/event", |event| event["rule"] == "clock_unset");
    subscriber.wait("/reading", |reading| reading["time_suspect"] == true);
    subscriber.wait("/health", |_| true);
    add_topics(&mut names, &subscriber);
    influx.wait("SELECT * FROM peroxd WHERE time_suspect = true");
    influx.wait("SELECT * FROM peroxd_alarm WHERE rule = 'clock_unset'");
    influx.wait("SELECT head FROM peroxd_health");
    add_measurements(&mut names, &influx);
    names.assert_keeps(1, "daemon.txt");
}

/// The ppm rises steadily, until the device is told to behave.
pub fn ramp(device: &Device) {
    let started = std::time::Instant::now();
    device.misbehave(move |asked, reply| {
        let ppm = 30.0 + 5.0 * started.elapsed().as_secs_f32();
        let float = |value: f32| [value.to_bits() as u16, (value.to_bits() >> 16) as u16];
        let words = [ppm, 0.0, 20.0, 42.0].map(float);
        now(if asked.address == 0 { asked.words(&words.concat()) } else { reply })
    });
}

fn ramp_until_foretold(device: &Device, site: &Site) {
    ramp(device);
    site.reading("a forecast", |reading| reading["values"]["time_to_saturation_s"].is_number());
    device.behave();
}

fn act_by_every_route(names: &mut Names, site: &Site, broker: &Broker) {
    let shelve = json!({"action": "shelve", "channel": "c", "rule": "input_fault", "operator": "scada", "duration": "30min", "comment": "why"});
    for command in [shelve.to_string(), "{}".into()] {
        broker.publish("peroxd/gw/command", &command, false);
    }
    wait_until("the shelf", || site.alarm("input_fault", true)["state"] == "shelved");
    let post = http().post(site.url("/api/alarms")).header("Authorization", CREDENTIAL);
    let answer = post.send_json(json!({"action": "ack"})).unwrap().body_mut().read_json().unwrap();
    names.add_json("POST /api/alarms", &answer);
    names.add_json("alarm ack", &site.run("alarm ack --json").json());
    names.add_json("alarm list", &site.run("alarm list --json").json());
}

fn add_routes(names: &mut Names, site: &Site) {
    for route in [
        "/api/channels",
        "/api/alarms",
        "/api/cycles?channel=c&limit=5",
        "/api/health",
        "/api/history?channel=c&last=1h&fields=h2o2_ppm&points=4000",
        "/api/history?channel=c&from=2026-01-01&to=2100-01-01&fields=rs_pct",
        "/api/history?channel=absent",
    ] {
        add_answer(names, site, route);
    }
    for route in ["/", "/healthz"] {
        names.add(format!("GET {route} {}", get(&site.url(route)).0));
    }
    add_metrics(names, site);
}
