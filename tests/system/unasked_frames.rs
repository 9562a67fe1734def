//! Frames and bytes that nobody asked for, and servers with odd habits.

use std::sync::{Arc, Mutex};

use serde_json::Value;

use crate::support::daemon::Site;
use crate::support::device::{Asked, Device, EVERY_WIRING, Port, Wiring, now};
use crate::support::plain::{TWO, assert_never_wrong, plain, two_registers};
use crate::support::{Process, assert_has, free_port, ms};

/// Three floats whose replies look alike.
const THREE: [(&str, &str); 3] = [
    ("a", "address = 0, type = 'f32', order = 'CDAB'"),
    ("b", "address = 100, type = 'f32', order = 'CDAB'"),
    ("c", "address = 200, type = 'f32', order = 'CDAB'"),
];

fn three_floats() -> Device {
    let device = Device::default();
    [(0, 1.5), (100, 2.5), (200, 3.5)]
        .into_iter()
        .for_each(|(address, value)| device.set_float(address, value));
    device
}

fn readings_with_only_their_own(site: &Site, mut daemon: Process) -> Vec<Value> {
    assert!(daemon.terminate().success());
    let readings = site.stored_readings();
    for reading in &readings {
        for (name, own) in [("a", 1.5), ("b", 2.5), ("c", 3.5)] {
            assert!(reading["values"][name].as_f64().is_none_or(|value| value == own), "{reading}");
        }
    }
    readings
}

fn good(readings: &[Value]) -> usize {
    readings.iter().filter(|reading| reading["quality"] == "good").count()
}

#[test]
fn a_repeated_reply_never_becomes_another_points_value() {
    for (wiring, every) in [(Wiring::Serial, 20), (Wiring::RtuOverTcp, 20), (Wiring::Serial, 1)] {
        let (device, mut count) = (three_floats(), 0);
        device.misbehave(move |_, reply| {
            count += 1;
            let again = (count % every == 0).then(|| (ms(10), reply.clone()));
            now(reply).into_iter().chain(again).collect()
        });
        let port = device.attach(wiring);
        let site = plain(&port, "", "", &THREE);
        let daemon = site.start();
        site.wait_for_readings(40);
        assert!(site.device(0)["errors"]["unasked_reply"].is_number());
        assert!(good(&readings_with_only_their_own(&site, daemon)) >= 30, "{wiring:?}");
    }
}

#[test]
fn a_second_master_is_named_and_nothing_is_good_until_it_has_gone() {
    // The other client's reply comes first at every seventh of our requests.
    let (device, mut count) = (three_floats(), 0);
    device.misbehave(move |asked, reply| {
        count += 1;
        let others = (count % 7 == 0).then(|| asked.words(&[count, 0x4300]));
        now(others.into_iter().chain([reply]).flatten().collect())
    });
    let port = device.attach(Wiring::RtuOverTcp);
    let site = plain(&port, "", "", &THREE);
    let daemon = site.start();
    let named = site.fault("a", "a second master is asking");
    site.wait_for_readings(10);
    assert_has(site.alarm("input_fault", true)["message"].as_str().unwrap(), "second master");
    let last = site.reading("a reading", |_| true);
    device.behave();
    site.good_reading();
    let mut readings = readings_with_only_their_own(&site, daemon);
    readings.retain(|reading| {
        (named["time"].as_str()..=last["time"].as_str()).contains(&reading["time"].as_str())
    });
    assert!(readings.len() >= 10 && good(&readings) == 0);
}

/// A probe at 1000 ppm, 35 %RH and 24 °C, which is saturated, with a door at address 900.
fn with_door(port: &Port) -> Site {
    let config = port.probe_config("100ms").replace("address = 100", "address = 900");
    Site::new(&(config.replace("[device", "timeout = '300ms'\n[device") + "extra.door = 'probe.n'"))
}

fn saturated_probe() -> Device {
    let device = Device::probe(1000.0);
    device.set_float(4, 24.0);
    device.set_float(6, 35.0);
    device.set(900, &[0]);
    device
}

#[test]
fn a_register_that_gets_no_answer_costs_only_its_own_point() {
    let watch = |wiring: Wiring, trouble: &str| {
        let (device, port) = (saturated_probe(), Arc::new(Mutex::new(None::<Port>)));
        let (own_port, trouble) = (port.clone(), trouble.to_owned());
        device.misbehave(move |asked, reply| match (asked.address, &*trouble) {
            (900, "hang-up") => {
                own_port.lock().unwrap().iter().for_each(Port::hang_up);
                Vec::new()
            }
            (900, "long exception") => now(asked.frame(asked.unit, &[0x83, 2, 0])),
            (900, "miscounted exception") => {
                now(asked.frame(asked.unit, &[0x83, 2, 0])[..9].into())
            }
            (900, _) => Vec::new(),
            _ => now(reply),
        });
        let site = with_door(port.lock().unwrap().insert(device.attach(wiring)));
        let mut daemon = site.start();
        site.alarm("saturation", true);
        site.wait_for_readings(100);
        let tries = device.asked().iter().filter(|asked| asked.address == 900).count();
        assert!(tries < 33, "{wiring:?}: the door was tried {tries} times");
        device.behave();
        site.good_reading();
        daemon.terminate();
        for reading in site.stored_readings() {
            assert!(reading["values"]["rs_pct"].as_f64() > Some(100.0), "{wiring:?}: {reading}");
        }
    };
    let cases = EVERY_WIRING.map(|wiring| (wiring, "silence")).into_iter().chain([
        (Wiring::Tcp, "hang-up"),
        (Wiring::RtuOverTcp, "hang-up"),
        (Wiring::Tcp, "long exception"),
        (Wiring::Tcp, "miscounted exception"),
    ]);
    std::thread::scope(|scope| {
        cases.for_each(|(wiring, trouble)| drop(scope.spawn(move || watch(wiring, trouble))))
    });
}

fn assert_all_good(site: &Site) {
    let daemon = site.start();
    site.wait_for_readings(21);
    let readings = assert_never_wrong(site, daemon);
    assert_eq!(good(&readings), readings.len());
}

#[test]
fn greetings_padding_and_heartbeats_cost_modbus_tcp_no_reading() {
    for (greeting, after) in
        [(&b"Welcome to port 1\r\n"[..], (0, &b""[..])), (b"", (0, b"\0\0")), (b"", (20, b"\xFE"))]
    {
        let (device, mut greeted) = (two_registers(), None);
        device.misbehave(move |asked, reply| {
            let is_first = greeted.replace(asked.connected) != Some(asked.connected);
            let start = if is_first { greeting } else { b"" };
            vec![(ms(0), [start, &reply].concat()), (ms(after.0), after.1.to_vec())]
        });
        let port = device.attach(Wiring::Tcp);
        assert_all_good(&plain(&port, "timeout = '5s'", "", &TWO));
    }
}

#[test]
fn a_serial_server_that_hangs_up_after_each_reply_is_read() {
    let mut port = Port::socket(free_port(), |stream| {
        let mut request = [0; 8];
        stream.read_exact(&mut request).ok()?;
        let message = [1, 3, 2, 0, if request[3] == 10 { 111 } else { 222 }];
        let crc = crc::Crc::<u16>::new(&crc::CRC_16_MODBUS).checksum(&message);
        stream.write_all(&[&message[..], &crc.to_le_bytes()].concat()).ok()
    });
    port.keys += "\nprotocol = 'modbus-rtu'";
    assert_all_good(&plain(&port, "timeout = '1s'", "", &TWO));
}

#[test]
fn each_way_of_bending_a_reply_is_refused_until_its_setting_is_given() {
    type Bend = fn(&Asked, u8) -> Vec<u8>;
    let cases: [(&str, Bend); 4] = [
        ("reply_unit_id = 0", |asked, value| asked.frame(0, &[3, 2, 0, value])),
        ("padded_replies = true", |asked, value| asked.frame(1, &[3, 2, 0, value, 0xAA])),
        ("padded_replies = true", |asked, value| asked.frame(1, &[3, 3, 0, value, 0xAA])),
        ("long_replies = true", |asked, value| asked.words(&[value.into(), 999])),
    ];
    for (wiring, (setting, bend)) in [Wiring::Tcp, Wiring::Serial]
        .into_iter()
        .flat_map(|wiring| cases.map(|case| (wiring, case)))
    {
        let device = two_registers();
        device.misbehave(move |asked, _| {
            now(bend(asked, if asked.address == 10 { 111 } else { 222 }))
        });
        let port = device.attach(wiring);
        plain(&port, "", "", &TWO).run("read").fails_with(1);
        let values =
            plain(&port, "", setting, &TWO).run("read --json").json()["channels"][0]["values"]
                .take();
        assert_eq!([&values["a"], &values["b"]], [111.0, 222.0], "{wiring:?} {setting}");
    }
}
