//! Profiles, kinds of point, and text instruments.

use std::io::{BufRead, BufReader};

use serde_json::json;

use crate::end_to_end::pymodbus;
use crate::support::daemon::Site;
use crate::support::device::{Device, Port, Stream, Wiring};
use crate::support::plain::plain;
use crate::support::{assert_has, assert_near, free_port, ms};

#[test]
fn a_purge_or_a_failed_sensor_never_passes_as_a_live_value_or_clears_an_alarm() {
    let device = Device::probe(500.0);
    let port = device.attach(Wiring::Serial);
    let site = Site::new(&port.probe_config("50ms"));
    let _daemon = site.start();
    site.alarm("near_saturation", true);
    for (address, status, reason) in [
        (0x210, 32, "purge"),
        (0x210, 128 | 32, "sensor failure"),
        (0x210, 256, "not ready"),
        (0x210, 2, "unreliable"),
        (0x200, 2, "an error"),
    ] {
        device.set(0x210, &[0]);
        device.set(address, &[status]);
        let reading = site.fault("h2o2", reason);
        assert!(
            reading["quality"] == "bad"
                && reading["values"]["h2o2_ppm"].is_null()
                && reading["values"]["rs_pct"].is_null()
        );
    }
    assert!(
        site.stored_events()
            .iter()
            .all(|event| event["rule"] != "near_saturation" || event["change"] == "raised")
    );
    device.set(0x200, &[8]);
    site.good_reading();
    device.set(0x210, &[64]);
    assert_eq!(site.fault("h2o2", "calibration expired")["quality"], "uncertain");
    site.alarm("calibration_expired", true);
}

#[test]
fn a_probes_identity_is_recorded_and_a_swap_low_vitality_and_an_old_calibration_are_noticed() {
    let (number, identify) = (free_port(), |device: &Device, serial, date| {
        [(4, "HPP272"), (0x80, serial), (0x81, date)].map(|(id, text)| device.set_object(id, text))
    });
    let (first, second) = (Device::probe(0.0), Device::probe(0.0));
    identify(&first, "A1", "2099-01-01");
    identify(&second, "B2", "2020-01-01");
    second.set_float(0x222, 39.0);
    let port = first.attach_at(Wiring::RtuOverTcp, number);
    let site = Site::new(
        &port
            .probe_config("50ms")
            .replace("point.n.address = 100", "calibration_interval = '365d'"),
    );
    let _daemon = site.start();
    assert_eq!(
        site.event("probe")["probe"],
        json!({"product": "HPP272", "serial_number": "A1", "calibration_date": "2099-01-01", "vitality_pct": 95.0})
    );
    assert_has(&site.run("status").ok(), "serial number A1");
    site.alarm("low_vitality", false);
    drop(port);
    site.fault("h2o2", "cannot connect");
    let _port = second.attach_at(Wiring::RtuOverTcp, number);
    let swap = site.event("probe_swap");
    assert_eq!(
        (&swap["previous"]["serial_number"], &swap["probe"]["serial_number"]),
        (&json!("A1"), &json!("B2"))
    );
    site.alarm("low_vitality", true);
    site.alarm("calibration_expired", true);
}

#[test]
fn the_drift_check_is_off_until_it_is_given_a_limit() {
    let device = Device::probe(500.0);
    let port = device.attach(Wiring::Tcp);
    let site = Site::new(&port.probe_config("50ms"));
    assert!(!site.run("check").ok().contains("probe_drift"));
    site.configure(
        &(port.probe_config("50ms") + "[alarm.probe_drift]\nabove = 3\non_delay = '200ms'"),
    );
    let _daemon = site.start();
    assert_near(&site.alarm("probe_drift", true)["value"], 92.34, 0.01);
    device.set_float(2, 91.0);
    site.alarm("probe_drift", false);
}

#[test]
fn each_modbus_profile_reads_its_map_and_heeds_its_status() {
    // The profile, its floats, its statuses when well, one that is not, and a point that must show both.
    type Case<'a> = (&'a str, &'a [(u16, f32)], &'a [(u16, u16)], (u16, u16), (&'a str, f64));
    let cases: [Case; 6] = [
        (
            "vaisala-hpp271",
            &[(0, 500.0), (0x0E, 9696.0)],
            &[(0x200, 0), (0x210, 0), (0x217, 0)],
            (0x217, 32),
            ("h2o", 9696.0),
        ),
        (
            "vaisala-hmp",
            &[(0, 42.0), (2, 20.0)],
            &[(0x200, 1), (0x201, 1)],
            (0x201, 0),
            ("rh", 42.0),
        ),
        (
            "vaisala-dmp",
            &[(8, -40.0)],
            &[(0x200, 1), (0x201, 1)],
            (0x200, 0),
            ("frost_point", -40.0),
        ),
        (
            "vaisala-hmp110",
            &[(0, 42.0), (2, 20.0)],
            &[(0x200, 1)],
            (0x200, 0),
            ("temperature", 20.0),
        ),
        ("vaisala-indigo520", &[(0x2A, 990.5)], &[], (0x2B, 0x7FC0), ("pressure", 990.5)),
        ("moxa-e1240", &[(10, 12.0)], &[(61, 0)], (61, 1), ("ai1", 12.0)),
    ];
    for (profile, floats, well, unwell, (point, value)) in cases {
        let device = Device::default();
        floats.iter().for_each(|&(address, value)| device.set_float(address, value));
        well.iter().for_each(|&(address, word)| device.set(address, &[word]));
        let port = device.attach(Wiring::Tcp);
        let site = Site::new(&format!(
            "[bus.b]\n{}\n[device.d]\nbus = 'b'\nprofile = '{profile}'",
            port.keys
        ));
        let read = || site.run("read --json").json()["devices"][0]["points"][point].take();
        assert_eq!(read()["value"], value, "{profile}");
        device.set(unwell.0, &[unwell.1]);
        assert!(read()["fault"].is_string(), "{profile}");
    }
}

#[test]
fn every_type_and_byte_order_decodes_as_pythons_struct_packs_it() {
    let device = Device::default();
    // -123456789 as i32, and -2.5 as f64; then the same i32 in the other three orders.
    device.set(
        0,
        &[
            0xF8A4, 0x32EB, 0xC004, 0, 0, 0, 0x32EB, 0xF8A4, 0xA4F8, 0xEB32, 0xEB32, 0xA4F8,
            0xFFFF, 0xFFFF, 0xFFFF, 0xFFFE,
        ],
    );
    let cases = [
        ("type = 'i32', address = 0", -123_456_789.0),
        ("type = 'i32', address = 6, order = 'CDAB'", -123_456_789.0),
        ("type = 'i32', address = 8, order = 'BADC'", -123_456_789.0),
        ("type = 'i32', address = 10, order = 'DCBA'", -123_456_789.0),
        ("type = 'u32', address = 0", 4_171_510_507.0),
        ("type = 'f64', address = 2", -2.5),
        ("type = 'i64', address = 12", -2.0),
        ("type = 'u64', address = 2, order = 'CDAB'", 49_156.0),
        ("type = 'i16', address = 0, scale = 0.5, offset = 2", -940.0),
        ("address = 1, bit = 1", 1.0),
        ("address = 1, bit = 2", 0.0),
        ("address = 1, calibration = [[13025, 0], [13045, 100]]", 50.0),
    ];
    let port = device.attach(Wiring::Tcp);
    for (keys, expected) in cases {
        assert_eq!(
            plain(&port, "", "", &[("p", keys)]).run("read --json").json()["channels"][0]["values"]
                ["p"],
            expected,
            "{keys}"
        );
    }
}

#[test]
fn coils_discrete_inputs_and_loop_currents_come_from_pymodbus_and_rules_can_use_them() {
    let site = Site::new("");
    let (_server, bus) = pymodbus("tcp", &site);
    site.configure(&format!(
        "[bus.b]\n{bus}\n[device.io]\nbus = 'b'\nunit_id = 240\ninterval = '100ms'\nprofile = 'waveshare-ai8ch'
         [device.io.point]
         ch1 = {{ loop = [0, 1000], unit = 'ppm' }}
         ch2 = {{ loop = [0, 100] }}
         door = {{ table = 'coil', address = 9 }}
         fan = {{ table = 'coil', address = 8 }}
         lock = {{ table = 'discrete', address = 3 }}
         [channel.c]\nh2o2 = 'io.ch1'\ntemperature = '20 C'\nrh = '42 %'
         extra = {{ door = 'io.door', fan = 'io.fan', lock = 'io.lock', broken = 'io.ch2' }}
         [alarm.door_open]\nquantity = 'door'\nabove = 1"
    ));
    let _daemon = site.start();
    let values = site.fault("broken", "3.60 mA: the transmitter signals a fault")["values"].take();
    assert_near(&values["rs_pct"], 92.34, 0.005);
    assert_eq!(
        ["door", "fan", "lock"].map(|name| values[name].as_f64()),
        [1.0, 0.0, 1.0].map(Some)
    );
    site.alarm("door_open", true);
}

#[test]
fn only_namurs_measuring_range_is_a_measurement() {
    let device = Device::default();
    let port = device.attach(Wiring::Tcp);
    let site = plain(&port, "", "", &[("p", "address = 0, scale = 0.001, loop = [0, 1600]")]);
    for (microamps, expected) in [
        (0, None),
        (1200, None),
        (3400, None),
        (3700, None),
        (3800, Some(-20.0)),
        (20_500, Some(1650.0)),
        (21_000, None),
    ] {
        device.set(0, &[microamps]);
        assert_eq!(
            site.run("read --json").json()["channels"][0]["values"]["p"].as_f64().map(f64::round),
            expected,
            "{microamps} µA"
        );
    }
}

#[test]
fn a_users_own_profile_is_read_beside_the_config_and_its_mistakes_name_its_file() {
    let port = Device::probe(0.0).attach(Wiring::Tcp);
    let site = Site::new(&format!(
        "[bus.b]\n{}\n[device.d]\nbus = 'b'\nprofile = 'mine.toml'\n[channel.c]\ndevice = 'd'",
        port.keys
    ));
    site.write("mine.toml", "order = 'CDAB'\n[point]\ntemperature = { address = 4, type = 'f32', unit = 'degC' }\nrh = { address = 6, type = 'f32' }");
    assert_near(&site.run("read --json").json()["channels"][0]["values"]["rs_pct"], 42.0, 1e-4);
    site.write("mine.toml", "\n[point]\nrh = { address = 6, type = 'float' }");
    assert_has(
        &site.run("check").fails_with(78),
        "mine.toml:3: device.d.point.rh.type: `float` is not known",
    );
}

/// Instruments on a shared line, with echo and a prompt. Address 3 answers after a 300 ms timeout.
fn shared_line(stream: &mut dyn Stream) -> Option<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let mut request = Vec::new();
        stream.read_until(b'\r', &mut request).ok().filter(|&length| length > 0)?;
        let (pause, reply) = match &request[..] {
            b"SEND 1\r" => (0, "RH= 16.03%RH\r\nT= 74.66'F"),
            b"SEND 2\r" => (0, "Tdf=****** 'C H2O=****** ppm"),
            b"SEND 3\r" => (500, "N 0 RH= 99.9 %RH T= 24.0 'C"),
            b"SEND 4\r" => (0, "N 0 RH= 40.1 %RH T= 24.0 'C"),
            _ => (0, "+0021,5;OK"),
        };
        stream.get_mut().write_all(&[&request, &b"\n"[..]].concat()).ok()?;
        std::thread::sleep(ms(pause));
        stream.get_mut().write_all(format!("{reply}\r\n>").as_bytes()).ok()?;
    }
}

#[test]
fn addressed_text_instruments_share_a_line_and_a_late_one_is_not_taken_for_the_next() {
    for port in [Port::terminal(shared_line), Port::socket(free_port(), shared_line)] {
        let device = |n, kind| {
            format!(
                "[device.d{n}]\nbus = 'b'\nprofile = 'vaisala-text-{kind}'\nrequest = \"SEND {n}\\r\"\n[channel.c{n}]\ndevice = 'd{n}'\n"
            )
        };
        let other = "[device.e]\nbus = 'b'\nrequest = \"?\\r\"\npattern = '^(?<t>[-+0-9,]+);OK$'\npoint.t.unit = 'degC'";
        let devices = [
            device(1, "humidity"),
            device(2, "dewpoint"),
            device(3, "humidity"),
            device(4, "humidity"),
        ]
        .concat();
        let site = Site::new(&format!(
            "[bus.b]\nprotocol = 'text'\ntimeout = '300ms'\n{}\n{devices}{other}",
            port.keys
        ));
        let read: serde_json::Value =
            serde_json::from_str(&site.run("read --json").fails_with(1)).unwrap();
        let channels = &read["channels"];
        assert_near(&channels[0]["values"]["temperature_c"], 23.7, 1e-4);
        assert_eq!(channels[0]["values"]["rh_pct"], 16.03);
        assert_has(channels[1]["faults"]["frost_point"].as_str().unwrap(), "stars");
        assert_eq!(
            (&channels[2]["faults"]["rh"], &channels[3]["values"]["rh_pct"]),
            (&json!("timeout: no reply"), &json!(40.1))
        );
        assert_eq!(read["devices"][4]["points"]["t"]["value"], 21.5);
    }
}
