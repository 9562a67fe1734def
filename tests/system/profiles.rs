//! Instruments, each read from a stand-in that follows its manual.

use serde_json::Value;

use crate::support::daemon::Site;
use crate::support::device::{Device, Port, Wiring};
use crate::support::plain::plain;
use crate::support::{assert_has, assert_near, peroxd};

fn site(port: &Port, profile: &str, more: &str) -> Site {
    Site::new(&format!(
        "[bus.b]\n{}\n[device.d]\nbus = 'b'\nprofile = '{profile}'\n{more}",
        port.keys
    ))
}

fn points(site: &Site) -> Value {
    site.run("read --json").json()["devices"][0]["points"].take()
}

#[test]
fn each_further_modbus_profile_reads_its_map() {
    // The EE160 manual's own frame holds 23.29, low word first.
    const FLOAT: &[u16] = &[0x51F0, 0x41BA];
    for (profile, point, address, words, value) in [
        ("epluse-ee160", "temperature", 0x19, FLOAT, 23.29),
        ("epluse-ee160", "rh", 0x1B, FLOAT, 23.29),
        ("epluse-ee212", "dew_point", 0x1F, FLOAT, 23.29),
        ("epluse-ee212", "frost_point", 0x29, FLOAT, 23.29),
        ("epluse-ee072", "temperature", 0x3EA, FLOAT, 23.29),
        ("epluse-ee072", "rh", 0x3FC, FLOAT, 23.29),
        ("epluse-ee072", "dew_point", 0x450, FLOAT, 23.29),
        ("moxa-e1260", "rtd5", 1541, &[0xFFF1], -1.5),
        ("moxa-e1262", "tc7", 2078, FLOAT, 23.29),
    ] {
        let device = Device::default();
        device.set(address, words);
        assert_near(
            &points(&site(&device.attach(Wiring::Tcp), profile, ""))[point]["value"],
            value,
            1e-4,
        );
    }
}

#[test]
fn a_unit_that_the_instrument_does_not_fix_is_asked_for() {
    let port = Device::default().attach(Wiring::Tcp);
    let told = site(&port, "epluse-ee160", "[channel.c]\ndevice = 'd'").run("check").fails_with(78);
    assert_has(&told, "d.temperature has no unit");
}

/// Answers each `request` with `reply`.
fn text_instrument(request: &'static [u8], reply: &'static [u8]) -> Port {
    let mut port = Port::terminal(move |line| {
        loop {
            let mut asked = vec![0; request.len()];
            line.read_exact(&mut asked).ok().filter(|()| asked == request)?;
            line.write_all(reply).ok()?;
        }
    });
    port.keys += "\nprotocol = 'text'";
    port
}

#[test]
fn a_gauge_with_no_line_end_and_a_hygroclip_are_read() {
    let port = text_instrument(b"@253PR1?;FF", b"@253ACK1.23E-2;FF");
    assert_eq!(
        points(&site(&port, "mks-910", "point.pressure.unit = 'Torr'"))["pressure"]["value"],
        0.0123
    );
    assert_eq!(
        points(&site(&port, "mks-902b", "pattern = 'ACK(?<pressure>.*);FF'"))["pressure"]["value"],
        0.0123
    );

    let port = text_instrument(
        b"{F00RDD}\r",
        b"{F00rdd 001; 4.45;%RH;000;=;68.00;\xB0F;000;=;nc;---.-;\xB0C;000; ;001;V1.7-1;\r",
    );
    let read = site(&port, "rotronic-hc2", "[channel.c]\ndevice = 'd'").run("read --json").json();
    assert_eq!(read["channels"][0]["values"]["rh_pct"], 4.45);
    assert_near(&read["channels"][0]["values"]["temperature_c"], 20.0, 1e-4);
}

#[test]
fn a_locked_barometer_and_an_unreliable_humidity_are_faults_and_a_wet_one_alarms() {
    let device = Device::default();
    device.set_float(0x2A, 990.5);
    device.set(0x201, &[0x20]);
    let port = device.attach(Wiring::Tcp);
    assert_has(
        points(&site(&port, "vaisala-indigo520", ""))["pressure"]["fault"].as_str().unwrap(),
        "locked",
    );

    [(0, 100.0), (2, 20.0)]
        .into_iter()
        .for_each(|(address, value)| device.set_float(address, value));
    device.set(0x200, &[1, 1]);
    device.set(0x207, &[2, 0, 0]);
    let site = site(&port, "vaisala-hmp", "interval = '50ms'\n[channel.c]\ndevice = 'd'");
    let _daemon = site.start();
    assert_eq!(site.fault("rh", "unreliable")["values"]["temperature_c"], 20.0);
    device.set(0x207, &[8]);
    site.fault("rh", "over range");
    site.alarm("saturation", true);
}

#[test]
fn an_hmp60_tells_its_calibration_date() {
    let device = Device::default();
    [(0, 42.0), (2, 20.0)]
        .into_iter()
        .for_each(|(address, value)| device.set_float(address, value));
    device.set(0x200, &[1]);
    device.set_object(0x81, "2020-01-01");
    let port = device.attach(Wiring::Tcp);
    let site = site(
        &port,
        "vaisala-hmp60",
        "interval = '50ms'\ncalibration_interval = '365d'\n[channel.c]\ndevice = 'd'",
    );
    let _daemon = site.start();
    site.alarm("calibration_expired", true);
}

#[test]
fn scan_knows_a_model_by_its_whole_number_and_notices_swapped_words() {
    for (product, profile) in [
        ("HMP113", Some("vaisala-hmp60")),
        ("HMP1", Some("vaisala-hmp")),
        ("HMP155", None),
        ("Indigo5X0 Transmitter", Some("vaisala-indigo500")),
    ] {
        let device = Device::default();
        device.set_object(4, product);
        // 42.1 and 23.29, high word first.
        device.set(0, &[0x4228, 0x6666, 0x41BA, 0x51F0]);
        let port = device.attach(Wiring::Tcp);
        let found = peroxd(&format!(
            "scan --host 127.0.0.1:{} --units 240 --timeout 2s --json",
            port.number
        ))
        .json();
        assert_eq!(found["units"][0]["profile"].as_str(), profile, "{product}");
        assert_eq!(
            found["config"].as_str().unwrap().contains("order = \"ABCD\""),
            product.starts_with("HMP") && profile.is_some()
        );
    }
}

#[test]
fn read_names_the_order_even_where_the_swapped_value_is_no_fault() {
    let device = Device::default();
    // 23.29 low word first, which is 1.29e11 the other way round.
    device.set(0, &[0x51F0, 0x41BA]);
    let port = device.attach(Wiring::Tcp);
    let read =
        |order| plain(&port, "", order, &[("p", "address = 0, type = 'f32'")]).run("read").ok();
    assert_has(&read(""), "its floats look swapped; set order = \"CDAB\"");
    assert!(!read("order = 'CDAB'").contains("swapped"));
}

#[test]
fn bcd_and_sign_and_magnitude_are_decoded() {
    let device = Device::default();
    device.set(0, &[0x1234, 0x5678, 0x8064, 0x8001, 0x0002, 0x12A4]);
    let port = device.attach(Wiring::Tcp);
    for (keys, expected) in [
        ("type = 'bcd16', address = 0", Some(1234.0)),
        ("type = 'bcd32', address = 0, order = 'CDAB'", Some(56_781_234.0)),
        ("type = 'sm16', address = 2, scale = 0.5", Some(-50.0)),
        ("type = 'sm16', address = 4", Some(2.0)),
        ("type = 'sm32', address = 3", Some(-65_538.0)),
        ("type = 'bcd16', address = 5", None),
    ] {
        assert_eq!(
            points(&plain(&port, "", "", &[("p", keys)]))["p"]["value"].as_f64(),
            expected,
            "{keys}"
        );
    }
}

#[test]
fn a_probe_that_assumes_another_pressure_is_warned_of_and_its_own_rs_alarms() {
    let device = Device::probe(560.0);
    device.set_float(2, 100.6);
    device.set_float(0x300, 1013.25);
    let port = device.attach(Wiring::Tcp);
    let site = Site::new(&(port.probe_config("50ms") + "pressure = '850 hPa'"));
    let warning = "probe assumes 1013 hPa and the channel has 850 hPa";
    assert_has(&site.run("check --connect").ok(), warning);
    let daemon = site.start();
    assert_near(&site.alarm("saturation", true)["value"], 100.6, 1e-3);
    assert_has(site.alarm("probe_pressure", true)["message"].as_str().unwrap(), warning);
    drop(daemon);

    device.set_float(0x300, 850.0);
    for (is_on, is_warned) in [(0, true), (1, false)] {
        device.set(0x504, &[is_on]);
        assert_eq!(site.run("read").ok().contains(warning), is_warned);
    }
}

#[test]
fn swapped_words_soon_stop_giving_good_values() {
    let (device, mut random) = (Device::probe(0.0), fastrand::Rng::with_seed(3));
    device.misbehave(move |asked, reply| {
        let bits = (297.0 + 6.0 * random.f32()).to_bits();
        let words = [(bits >> 16) as u16, bits as u16, 0, 0, 0, 0x41A0, 0, 0x4228];
        crate::support::device::now(if asked.address == 0 { asked.words(&words) } else { reply })
    });
    let port = device.attach(Wiring::Tcp);
    let site = Site::new(&port.probe_config("10ms"));
    let mut daemon = site.start();
    site.wait_for_readings(180);
    site.alarm("input_fault", true);
    daemon.terminate();
    assert!(
        site.stored_readings()[10..].iter().all(|reading| reading["values"]["h2o2_ppm"].is_null())
    );
}
