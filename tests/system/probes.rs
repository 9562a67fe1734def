//! Which probe is measuring, and whether it can be trusted, on the built binary.

use serde_json::{Value, json};

use crate::plc::read_registers;
use crate::support::daemon::Site;
use crate::support::device::{Device, Port, Wiring, now};
use crate::support::{
    Process, assert_has, assert_near, free_port, wait_for, wait_for_port, wait_until,
};

pub const HOLD: &str = "limit.hold = { quantity = 'h2o2_ppm', min = 400, for = '300ms' }\n";
const YEARLY: &str = "calibration_interval = '1y'\n";

pub fn day(days_from_now: i64) -> String {
    (jiff::Timestamp::now() + jiff::SignedDuration::from_hours(24 * days_from_now))
        .strftime("%F")
        .to_string()
}

/// One HPP272 at 20 °C and 42 %RH, as the channel `c`, which has cycles of its own.
pub struct Bench {
    pub device: Device,
    port: Port,
    listen: u16,
    pub site: Site,
}

impl Bench {
    pub fn new() -> Self {
        let device = Device::probe(0.0);
        Self { port: device.attach(Wiring::Tcp), device, listen: free_port(), site: Site::new("") }
    }

    pub fn with_probe(serial_number: &str, date: &str) -> Self {
        let bench = Self::new();
        bench.device.set_object(0x80, serial_number);
        bench.device.set_object(0x81, date);
        bench
    }

    /// `device` continues the device's table, and `cycle` that of the channel's cycles.
    pub fn config(&self, device: &str, cycle: &str) -> String {
        format!(
            "[modbus_server]\nlisten = '127.0.0.1:{}'\nchannels.c = 100
            [bus.b]\n{}\n[device.probe]\nbus = 'b'\nprofile = 'vaisala-hpp272'\ninterval = '50ms'\n{device}
            [channel.c]\ndevice = 'probe'\n[channel.c.cycle]\nend_delay = '0s'\nmax_gap = '1min'\n{cycle}",
            self.listen, self.port.keys
        )
    }

    pub fn start(&self, device: &str, cycle: &str) -> Process {
        self.site.configure(&self.config(device, cycle));
        let daemon = self.site.start();
        self.site.wait_for_readings(5);
        daemon
    }

    /// Takes the probe away until the daemon has missed it, and plugs in another.
    fn unplug_for(&self, serial_number: &str, date: &str) {
        self.device.misbehave(|asked, _| now(asked.exception(11)));
        self.site.reading("the outage", |reading| reading["quality"] == "bad");
        self.device.set_object(0x80, serial_number);
        self.device.set_object(0x81, date);
    }

    pub fn swap(&self, serial_number: &str, date: &str) {
        self.unplug_for(serial_number, date);
        self.device.behave();
        wait_until("the swap", || {
            self.site.event("probe_swap")["probe"]["serial_number"] == serial_number
        });
    }

    fn gas(&self, ppm: f32) {
        self.device.set_float(0, ppm);
        wait_until("the cycle", || self.site.status()["chambers"][0]["cycle"].is_object());
        self.site.wait_for_readings(20);
    }

    fn end(&self) -> Value {
        let id = self.site.status()["chambers"][0]["cycle"]["id"].take();
        self.device.set_float(0, 0.0);
        wait_for("the record", || {
            self.site.run("cycles --json").json().get(0).cloned().filter(|it| it["id"] == id)
        })
    }

    pub fn cycle(&self, ppm: f32) -> Value {
        self.site.wait_for_readings(3);
        self.gas(ppm);
        self.end()
    }

    fn permissive(&self) -> u16 {
        wait_for_port(self.listen);
        read_registers(self.listen, 100, 1)[0]
    }

    fn message(&self, rule: &str) -> String {
        self.site.alarm(rule, true)["message"].as_str().unwrap().into()
    }
}

#[test]
fn a_probe_that_is_swapped_in_is_unknown_until_it_answers() {
    let bench = Bench::with_probe("OLD", &day(-10));
    let _daemon = bench.start(YEARLY, HOLD);
    assert_eq!(bench.cycle(450.0)["verdict"], "pass");
    assert_eq!(bench.permissive(), 1);

    bench.unplug_for("NEW", "2020-01-01");
    bench
        .device
        .misbehave(|asked, reply| if asked.function == 0x2B { Vec::new() } else { now(reply) });
    assert_has(&bench.message("probe_unverified"), "has not said which probe it is");
    let cycle = bench.cycle(450.0);
    assert_eq!(cycle["verdict"], "incomplete");
    assert!(!cycle["probes"].to_string().contains("OLD"), "{cycle}");
    assert_eq!(bench.permissive(), 0);

    bench.device.behave();
    assert_has(&bench.message("calibration_expired"), "NEW");
    assert_eq!(bench.site.event("probe_swap")["previous"]["serial_number"], "OLD");
    assert_eq!(bench.permissive(), 0);
}

#[test]
fn a_probe_without_a_date_earns_nothing_until_its_certificate_is_entered() {
    let bench = Bench::with_probe("K1", "");
    let _daemon = bench.start(YEARLY, HOLD);
    assert_has(&bench.message("probe_unverified"), "peroxd probe calibrate K1");
    assert_eq!(bench.cycle(450.0)["verdict"], "incomplete");
    bench.site.run(&format!("probe calibrate K1 --date {} --certificate C-1", day(-350))).ok();
    assert_has(&bench.message("calibration_due"), &day(15));
    assert_eq!(bench.cycle(450.0)["verdict"], "pass");

    bench.swap("K2", "20200101");
    assert_has(&bench.message("calibration_expired"), "K2");
    bench.swap("K3", &day(-3).replace('-', ""));
    bench.site.good_reading();
}

#[test]
fn a_probe_that_cannot_answer_is_declared_by_hand_and_stays_so_over_a_restart() {
    let bench = Bench::new();
    let daemon = bench.start(YEARLY, HOLD);
    assert_has(&bench.message("probe_unverified"), "peroxd probe install probe --serial");
    assert_eq!(bench.cycle(450.0)["verdict"], "incomplete");
    assert_has(&bench.site.run("probe install prob --serial K9").fails_with(1), "not a device");
    bench.site.run("probe install probe --serial K9 --operator anna").ok();
    bench
        .site
        .run(&format!("probe calibrate k9 --date {} --certificate C-4411 --operator ben", day(-5)))
        .ok();
    bench.site.good_reading();
    drop(daemon);

    let _daemon = bench.start(YEARLY, HOLD);
    assert_eq!(bench.cycle(450.0)["verdict"], "pass");
    let report = bench.site.run("report 2").ok();
    for part in ["K9", "declared by “anna”", "C-4411"] {
        assert_has(&report, part);
    }
    let listed = bench.site.run("probe list --json").json()[0].take();
    assert_eq!([&listed["device"], &listed["due"]], [&json!("probe"), &json!(day(360))]);
    assert_eq!(listed["calibrations"][0]["operator"], "ben");
}

#[test]
fn a_correction_stays_with_its_own_probe_and_is_in_the_report() {
    let bench = Bench::with_probe("K1", &day(-10));
    let _daemon = bench.start("point.h2o2.calibration = [[0, 0], [470, 500]]", HOLD);
    // 380 × 500 / 470 is 404.3.
    let own = bench.cycle(380.0);
    assert_eq!(own["verdict"], "pass");
    assert_near(&own["peak_ppm"], 404.255, 0.001);
    assert_has(&bench.site.run("report 1").ok(), "470 as 500; it belongs to probe K1");

    bench.swap("K2", &day(-10));
    assert_has(&bench.message("correction_mismatch"), "belongs to probe K1, but K2 is there");
    let foreign = bench.cycle(380.0);
    assert_ne!(foreign["verdict"], "pass");
    assert_near(&foreign["peak_ppm"], 380.0, 0.001);
    assert_has(&bench.site.run("report 2").ok(), "not applied");
}

#[test]
fn an_expired_probe_is_uncertain_and_clears_no_alarm() {
    let bench = Bench::with_probe("K1", "2020-01-01");
    bench.device.set_float(0, 500.0);
    let _daemon = bench.start(YEARLY, "");
    bench.site.alarm("near_saturation", true);
    bench.device.set_float(0, 0.0);
    let reading = bench.site.reading("no peroxide", |it| it["values"]["h2o2_ppm"] == 0.0);
    assert_eq!(reading["quality"], "uncertain");
    bench.site.wait_for_readings(5);
    bench.site.alarm("near_saturation", true);
}

#[test]
fn a_reload_that_changes_how_an_input_is_measured_spoils_the_cycle() {
    let bench = Bench::with_probe("K1", &day(-10));
    bench.device.set_float(8, 600.0);
    let daemon = bench.start("", HOLD);
    for change in ["point.h2o2.scale = 2", "point.h2o2.address = 8", "unit_id = 7"] {
        bench.site.wait_for_readings(5);
        bench.gas(250.0);
        bench.site.reload(&daemon, &bench.config(change, HOLD));
        bench.gas(if change.starts_with("unit") { 450.0 } else { 250.0 });
        bench.site.reload(&daemon, &bench.config("", HOLD));
        let cycle = bench.end();
        assert_eq!(cycle["verdict"], "incomplete", "{change}");
        assert!(cycle["gaps"].as_array().unwrap().iter().any(|gap| gap["length_unknown"] == true));
    }
}

#[test]
fn a_probe_that_is_set_to_a_given_temperature_raises_an_alarm() {
    let bench = Bench::with_probe("K1", &day(-10));
    bench.device.set(0x505, &[0]);
    let _daemon = bench.start("", HOLD);
    bench.site.good_reading();
    bench.device.set(0x505, &[1]);
    assert_has(&bench.message("probe_settings"), "uses a given temperature");
    assert_eq!(bench.site.fault("rh", "given temperature")["quality"], "uncertain");
    assert_eq!(bench.permissive(), 0);
    assert_eq!(bench.cycle(450.0)["verdict"], "incomplete");
}

#[test]
fn an_hpp271_that_assumes_another_pressure_raises_an_alarm() {
    let device = Device::probe(500.0);
    device.set_float(0x0E, 12_000.0);
    device.set(0x217, &[0]);
    device.set_float(0x300, 1013.25);
    device.set(0x504, &[0]);
    let port = device.attach(Wiring::Tcp);
    let site = Site::new(&format!(
        "[bus.b]\n{}\n[device.d]\nbus = 'b'\nprofile = 'vaisala-hpp271'\ninterval = '50ms'
        [channel.c]\ndevice = 'd'\ntemperature = '22 C'\npressure = '850 hPa'",
        port.keys
    ));
    let _daemon = site.start();
    site.alarm("probe_pressure", true);
    site.reading("doubt", |reading| reading["quality"] == "uncertain");
}

#[test]
fn a_filter_and_a_clipping_limit_are_on_record_and_a_clipped_zero_earns_nothing() {
    let bench = Bench::with_probe("K1", &day(-10));
    bench.device.set_float(0x30A, 0.25);
    bench.device.set_float(0x30C, 5.0);
    let _daemon = bench.start("", "limit.end = { quantity = 'h2o2_ppm', max = 1, at = 'end' }");
    let told = bench.site.event("probe")["probe"].take();
    assert_eq!([&told["filter_factor"], &told["clipping_ppm"]], [0.25, 5.0]);
    assert_eq!(bench.cycle(450.0)["verdict"], "incomplete");
    let report = bench.site.run("report 1").ok();
    assert_has(&report, "filter factor 0.25");
    assert_has(&report, "clipping limit");
    bench.site.run("judge 1").fails_with(1);
}
