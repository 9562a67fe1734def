//! How points become requests, and registers become values.

use crate::support::assert_has;
use crate::support::device::{Device, Wiring};
use crate::support::plain::{TWO, plain, two_registers};

#[test]
fn a_hole_is_not_read_across_and_a_refused_block_is_split() {
    for (setting, requests) in
        [("", vec![(74, 1), (76, 2)]), ("max_gap = 5", vec![(74, 4), (74, 1), (76, 2)])]
    {
        let device = Device::default();
        device.set(74, &[1]);
        device.set(76, &[2, 3]);
        let port = device.attach(Wiring::Serial);
        let values = plain(
            &port,
            "",
            setting,
            &[("a", "address = 74"), ("b", "address = 76"), ("c", "address = 77")],
        )
        .run("read --json")
        .json()["channels"][0]["values"]
            .take();
        assert_eq!(["a", "b", "c"].map(|name| values[name].as_f64()), [1.0, 2.0, 3.0].map(Some));
        assert_eq!(
            device.asked().iter().map(|asked| (asked.address, asked.count)).collect::<Vec<_>>(),
            requests
        );
    }
}

#[test]
fn a_point_that_is_refused_for_a_while_is_the_only_bad_one_and_recovers() {
    let device = Device::default();
    device.set(10, &[111]);
    let port = device.attach(Wiring::Tcp);
    let site = plain(&port, "", "", &[TWO[0], ("b", "address = 11")]);
    let _daemon = site.start();
    assert_eq!(site.fault("b", "exception 02")["values"]["a"], 111.0);
    device.set(11, &[222]);
    assert_eq!(site.good_reading()["values"]["b"], 222.0);
}

#[test]
fn seventy_adjacent_floats_take_two_requests_with_none_split() {
    let device = Device::default();
    let points: Vec<_> = (0..70u16)
        .map(|n| (format!("p{n}"), format!("address = {}, type = 'f32', order = 'CDAB'", 2 * n)))
        .collect();
    (0..70u16).for_each(|n| device.set_float(2 * n, f32::from(n) + 0.125));
    let port = device.attach(Wiring::Serial);
    let read = plain(
        &port,
        "",
        "",
        &points.iter().map(|(name, keys)| (&**name, &**keys)).collect::<Vec<_>>(),
    )
    .run("read --json")
    .json();
    assert!(
        (0..70).all(|n| read["channels"][0]["values"][format!("p{n}")] == f64::from(n) + 0.125)
    );
    assert_eq!(
        device.asked().iter().map(|asked| (asked.address, asked.count)).collect::<Vec<_>>(),
        [(0, 124), (124, 16)]
    );
}

#[test]
fn a_wrong_word_order_or_address_is_a_fault_with_a_hint_and_read_shows_every_order() {
    let port = Device::probe(500.0).attach(Wiring::Tcp);
    let shown = plain(
        &port,
        "",
        "",
        &[
            ("swapped", "address = 0, type = 'f32'"),
            ("shifted", "address = 5, type = 'f32', order = 'CDAB'"),
        ],
    )
    .run("read")
    .ok();
    for part in [
        "0000 43FA",
        "order = \"CDAB\" would give 500",
        "*ABCD 2.43854e-41; CDAB 500; BADC 8.9777e-41; DCBA -2.53124e35",
    ] {
        assert_has(&shown, part);
    }
    assert!(
        shown.lines().any(|line| line.starts_with("shifted")
            && line.contains("FAULT")
            && line.contains("check the address (0-based)")),
        "{shown}"
    );
}

#[test]
fn markers_and_what_is_not_finite_spoil_only_their_own_point() {
    let device = Device::default();
    device.set(0, &[0x8000, 0x7FC0, 0, 0x7F80, 0, 0xFF38]);
    let port = device.attach(Wiring::Tcp);
    let points = [
        ("marked", "address = 0, type = 'i16', scale = 0.1, invalid = 0x8000"),
        ("signed", "address = 0, type = 'i16', scale = 0.1, invalid = [-32768]"),
        ("nan", "address = 1, type = 'f32'"),
        ("infinite", "address = 3, type = 'f32'"),
        ("good", "address = 5, type = 'i16', scale = 0.5, invalid = [0x8000, -100]"),
    ];
    let reading = plain(&port, "", "", &points).run("read --json").json()["channels"][0].take();
    assert_eq!(
        reading["faults"].as_object().unwrap().keys().collect::<Vec<_>>(),
        ["marked", "signed", "nan", "infinite"]
    );
    assert_eq!(reading["values"]["good"], -100.0);
}

#[test]
fn a_value_outside_its_range_is_a_fault_that_names_the_range() {
    let port = two_registers().attach(Wiring::Tcp);
    let site = plain(&port, "", "", &[("a", "address = 10, range = [-5, 100]")]);
    let _daemon = site.start();
    site.fault("a", "implausible value 111 is outside the point's `range`, -5 to 100;");
}
