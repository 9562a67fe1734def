//! The running Modbus server has each value, bit and code where the released map says.

use serde_json::Value;

use super::isolator::{ABORT, DOOR, Isolator, NO_VALUE, PHASE, RECIPE, WINDOW};
use super::outputs::ramp;
use super::register_map::BLOCKS;
use super::released;
use crate::plc::{float, read_registers};
use crate::record::{set_clock, with_fake_clock};
use crate::support::daemon::Site;
use crate::support::influx::Influx;
use crate::support::mqtt::Broker;
use crate::support::{free_port, wait_for_port, wait_until};

/// A client that knows only the released list.
struct Plc {
    list: String,
    port: u16,
}

impl Plc {
    fn new() -> Self {
        Self { list: released(2, "registers.txt"), port: free_port() }
    }

    fn config(&self) -> String {
        format!("{BLOCKS}listen = '127.0.0.1:{}'\n", self.port)
    }

    /// The rest of the list's line that starts so.
    fn find(&self, start: &str) -> Option<&str> {
        self.list.lines().find_map(|line| line.strip_prefix(start)?.strip_prefix(' '))
    }

    fn number_of(&self, tag: &str, meaning: &str) -> Option<u16> {
        self.find(&format!("{tag} has {meaning} as")).map(|number| number.parse().unwrap())
    }

    fn scale(&self, tag: &str) -> f64 {
        self.find(&format!("{tag} scale")).unwrap().parse().unwrap()
    }

    /// NaN is a missing value.
    fn read(&self, tag: &str) -> f64 {
        let address = self.find(&format!("{tag} address")).expect(tag).parse().unwrap();
        let words = read_registers(self.port, address, 2);
        let raw = match self.find(&format!("{tag} type")).unwrap().trim_matches('"') {
            "f32" => float(&words).into(),
            "u32" => f64::from(words[0]) * 65_536.0 + f64::from(words[1]),
            "i16" if words[0] == 0x8000 => f64::NAN,
            "i16" => (words[0] as i16).into(),
            _ => words[0].into(),
        };
        raw * self.scale(tag)
    }

    #[track_caller]
    fn expect(&self, tag: &str, value: u16) {
        wait_until(&format!("{tag} to be {value}"), || self.read(tag) == f64::from(value));
    }

    #[track_caller]
    fn expect_code(&self, tag: &str, meaning: &str) {
        self.expect(tag, self.number_of(tag, meaning).unwrap());
    }

    /// Waits until `rule` is active, and the word has the bits of just those alarms that are.
    #[track_caller]
    fn expect_alarm(&self, site: &Site, tag: &str, rule: &str) {
        let channel = tag.split('_').next().unwrap();
        let bit = |rule: &str| self.number_of(tag, rule).or(self.number_of(tag, "any other"));
        wait_until(&format!("the bit of {rule} in {tag}"), || {
            let alarms = site.status()["alarms"].take();
            let active: Vec<_> = (alarms.as_array().unwrap().iter())
                .filter(|it| it["channel"] == channel && it["active"] == true)
                .map(|it| it["rule"].as_str().unwrap())
                .collect();
            let word = active.iter().filter_map(|it| bit(it)).fold(0, |all, it| all | 1 << it);
            active.contains(&rule) && self.read(tag) == f64::from(word)
        });
    }

    /// Waits until a register lies between what `status` says just before and just after.
    #[track_caller]
    fn expect_figure(&self, tag: &str, figure: impl Fn() -> Value) {
        let step = if tag.ends_with("_i16") { self.scale(tag) } else { 0.001 };
        wait_until(&format!("{tag} to be as in the status"), || {
            let before = figure().as_f64();
            let value = self.read(tag);
            before.zip(figure().as_f64()).is_some_and(|(before, after)| {
                (before.min(after) - step..=before.max(after) + step).contains(&value)
            })
        });
    }
}

/// The causes come one at a time, so that no two bits can change places unnoticed.
#[test]
fn the_gateways_alarms_have_their_released_bits() {
    let plc = Plc::new();
    let isolator = Isolator::new(&plc.config());
    let site = &isolator.site;
    std::fs::create_dir(site.path("data")).unwrap();
    site.write("data/peroxd.db", "This is no store.".repeat(100));
    set_clock(site, "+0");
    let daemon = site.start_as(with_fake_clock(&mut site.unprivileged(), site));
    wait_for_port(plc.port);
    let expect = |rule| plc.expect_alarm(site, "gateway_alarms", rule);
    let reload = |outputs: &str| {
        site.reload(&daemon, &format!("{}{}{outputs}", isolator.config, plc.config()));
    };
    plc.expect("gateway_map_version", 1);
    assert_eq!(plc.read("gateway_test_float") as f32, 123.45);
    let beat = plc.read("gateway_heartbeat");
    wait_until("another beat", || plc.read("gateway_heartbeat") > beat);
    assert_eq!(read_registers(plc.port, 0, 120).len(), 120, "no block has shrunk");
    expect("store_damaged");

    let mut broker = Broker::stopped();
    let mut influx = Influx::stopped();
    let mut outputs = String::new();
    for (table, rule) in [
        (broker.config(), "mqtt_unreachable"),
        (influx.config(), "influxdb_unreachable"),
        ("[sparkplug]\ngroup = 'plant'\n".into(), "sparkplug_fault"),
    ] {
        outputs += &format!("{table}max_outage = '1s'\n");
        reload(&outputs);
        expect(rule);
    }
    influx.start("");
    expect("influxdb_refused");
    broker.start("allow_anonymous false");
    expect("mqtt_refused");

    let mut limited = Broker::stopped();
    limited.start("retain_available false");
    reload(&limited.config());
    expect("mqtt_limited");
    influx.query("CREATE DATABASE edge");
    influx.write("peroxd,channel=other rh_pct=\"text\"");
    reload(&influx.config());
    expect("influxdb_rejected");
    set_clock(site, "@2020-01-01 00:00:00");
    expect("clock_unset");
    daemon.fill_disk(Some(0));
    expect("store_fault");
}

#[test]
fn a_channel_has_its_values_bits_and_codes_where_they_were_released() {
    let plc = Plc::new();
    let isolator = Isolator::new(&plc.config());
    let site = &isolator.site;
    let _daemon = site.start();
    wait_for_port(plc.port);
    let expect_alarm = |rule| plc.expect_alarm(site, "inlet_alarms", rule);
    let expect_field = |field: &str| {
        let value = || isolator.channel("inlet")["values"][field].take();
        plc.expect_figure(&format!("inlet_{field}"), value);
        plc.expect_figure(&format!("inlet_{field}_i16"), value);
    };
    plc.expect("inlet_ok", 1);
    plc.expect_code("inlet_quality", "good");
    ramp(&isolator.inlet);
    expect_alarm("saturation_forecast");
    expect_field("time_to_saturation_s");
    isolator.inlet.behave();

    isolator.dwell();
    isolator.inlet.set_float(0, 500.0);
    expect_alarm("near_saturation");
    plc.expect("inlet_ok", 0);
    let fields = plc
        .list
        .lines()
        .filter_map(|line| line.strip_prefix("inlet_")?.strip_suffix("_i16 type \"i16\""));
    fields.filter(|field| *field != "time_to_saturation_s").for_each(expect_field);
    isolator.inlet.set_float(0, 600.0);
    expect_alarm("saturation");
    isolator.plc.set(DOOR, &[1]);
    expect_alarm("door_open");

    isolator.plc.set(WINDOW, &[NO_VALUE]);
    plc.expect_code("inlet_quality", "uncertain");
    expect_alarm("input_fault");
    isolator.inlet.set(0x210, &[128]);
    plc.expect_code("inlet_quality", "bad");
    assert!(plc.read("inlet_h2o2_ppm").is_nan() && plc.read("inlet_h2o2_ppm_i16").is_nan());
    isolator.inlet.misbehave(|_, _| Vec::new());
    plc.expect_code("inlet_quality", "stale");
    wait_until("an old reading", || plc.read("inlet_age_s") >= 1.0);
}

#[test]
fn a_chamber_has_its_values_bits_and_codes_where_they_were_released() {
    let plc = Plc::new();
    let isolator = Isolator::new(&plc.config());
    let site = &isolator.site;
    let _daemon = site.start();
    wait_for_port(plc.port);
    let expect_end = |id, verdict| {
        isolator.end();
        plc.expect("room_chamber_last_cycle_id", id);
        plc.expect_code("room_chamber_last_verdict", verdict);
    };
    plc.expect_code("room_chamber_phase", "idle");
    plc.expect_code("room_chamber_last_verdict", "none");
    isolator.dwell();
    plc.expect("room_chamber_cycle_id", 1);
    plc.expect("room_chamber_can_pass", 1);
    let cycle = || isolator.running("room", |_| true);
    plc.expect_figure("room_chamber_dose_ppm_min", || cycle()["dose_ppm_min"].take());
    plc.expect_figure("room_chamber_hold_s", || cycle()["progress"][0]["value"].take());
    expect_end(1, "pass");

    isolator.dwell();
    isolator.plc.set(DOOR, &[1]);
    plc.expect_alarm(site, "room_chamber_alarms", "cycle_cannot_pass");
    plc.expect("room_chamber_can_pass", 0);
    isolator.plc.set(PHASE, &[ABORT]);
    plc.expect("room_chamber_phase", ABORT);
    expect_end(2, "fail");

    // No recipe has this code.
    isolator.plc.set(RECIPE, &[7]);
    site.wait_for_readings(50);
    isolator.plc.set(PHASE, &[1]);
    expect_end(3, "incomplete");
    isolator.plc.set(PHASE, &[NO_VALUE]);
    plc.expect_alarm(site, "room_chamber_alarms", "input_fault");

    ramp(&isolator.lone);
    plc.expect_code("lone_chamber_phase", "injection");
    isolator.lone.set_float(0, 300.0);
    isolator.lone.behave();
    plc.expect_code("lone_chamber_phase", "dwell");
    isolator.lone.set_float(0, 100.0);
    plc.expect_code("lone_chamber_phase", "aeration");
}
