//! What goes wrong on a bus, over real sockets and pseudo-terminals.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::support::daemon::Site;
use crate::support::device::{Asked, Device, EVERY_WIRING, Port, Wiring, now};
use crate::support::{assert_has, free_port, ms, wait_for, wait_until};

/// A device `d` with these points, all published as they are. `bus` and `device` add keys.
pub fn plain(port: &Port, bus: &str, device: &str, points: &[(&str, &str)]) -> Site {
    Site::new(&plain_config(&port.keys, bus, device, points))
}

fn plain_config(keys: &str, bus: &str, device: &str, points: &[(&str, &str)]) -> String {
    let each = |line: fn(&(&str, &str)) -> String| points.iter().map(line).collect::<String>();
    let timeout = if bus.contains("timeout") { "" } else { "timeout = '300ms'" };
    format!(
        "[bus.b]\n{keys}\n{timeout}\n{bus}\n[device.d]\nbus = 'b'\ninterval = '50ms'\n{device}\n{}[channel.c]\ntemperature = '20 C'\nrh = '40 %'\n{}",
        each(|(name, keys)| format!("point.{name} = {{ {keys} }}\n")),
        each(|(name, _)| format!("extra.{name} = 'd.{name}'\n")),
    )
}

const TWO: [(&str, &str); 2] = [("a", "address = 10"), ("b", "address = 20")];

fn two_registers() -> Device {
    let device = Device::default();
    device.set(10, &[111]);
    device.set(20, &[222]);
    device
}

/// Stops the daemon, and checks that no reading ever had a wrong value.
fn assert_never_wrong(site: &Site, mut daemon: crate::support::Process) -> Vec<Value> {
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

#[test]
fn a_late_reply_never_becomes_another_points_value() {
    // Just after the timeout, and after the guard that follows it too.
    for (wiring, lateness) in
        EVERY_WIRING.into_iter().flat_map(|wiring| [(wiring, 340), (wiring, 750)])
    {
        let (device, mut count) = (two_registers(), 0);
        device.misbehave(move |_, reply| {
            count += 1;
            // The 5th request is a first read, and the 16th a second.
            vec![(ms(if count == 5 || count == 16 { lateness } else { 0 }), reply)]
        });
        let port = device.attach(wiring);
        let site = plain(&port, "", "", &TWO);
        let daemon = site.start();
        wait_until("polls after the late replies", || device.asked().len() > 30);
        site.good_reading();
        assert!(
            assert_never_wrong(&site, daemon)
                .iter()
                .any(|reading| reading["faults"]["a"] == "timeout: no reply"),
            "{wiring:?}"
        );
    }
}

#[test]
fn neither_two_late_replies_in_a_row_nor_a_reload_in_mid_request_shifts_the_values() {
    let (device, mut count) = (two_registers(), 0);
    device.misbehave(move |_, reply| {
        count += 1;
        vec![(ms([840, 450].get(usize::wrapping_sub(count, 5)).copied().unwrap_or(80)), reply)]
    });
    let port = device.attach(Wiring::Serial);
    let site = plain(&port, "", "", &TWO);
    let daemon = site.start();
    wait_until("polls after the late replies", || device.asked().len() > 15);
    // The bus is never idle, so each reload finds a request under way.
    for round in 1..=4 {
        site.reload(
            &daemon,
            &plain_config(&port.keys, &format!("request_gap = '{round}ms'"), "", &TWO),
        );
        site.wait_for_readings(2 + round % 2);
    }
    assert_never_wrong(&site, daemon);
}

#[test]
fn a_reply_that_a_serial_server_delivers_on_the_next_connection_is_discarded() {
    let (device, number) = (two_registers(), free_port());
    let (cut, to_cut) = std::sync::mpsc::channel();
    let (mut count, mut owed) = (0, None);
    device.misbehave(move |_, reply| {
        count += 1;
        if count == 6 {
            owed = Some(reply);
            return cut.send(()).map(|()| Vec::new()).unwrap();
        }
        owed.take().into_iter().chain([reply]).map(|bytes| (ms(20), bytes)).collect()
    });
    let port = device.attach_at(Wiring::RtuOverTcp, number);
    let site = plain(&port, "timeout = '1s'", "", &TWO);
    let daemon = site.start();
    to_cut.recv().unwrap();
    port.hang_up();
    wait_until("polls on the new connection", || device.asked().len() > 15);
    assert_never_wrong(&site, daemon);
}

#[test]
fn a_dead_unit_is_tried_rarely_while_the_others_keep_their_rate_and_it_returns_by_itself() {
    type Death = fn(&Asked) -> Vec<(Duration, Vec<u8>)>;
    let deaths: [(Wiring, Death); 3] = [
        (Wiring::Serial, |_| Vec::new()),
        (Wiring::Tcp, |asked| now(asked.exception(0x0A))),
        (Wiring::Tcp, |asked| vec![(ms(200), asked.exception(0x0B))]),
    ];
    let watch = |(wiring, death): (Wiring, Death)| {
        let device = two_registers();
        device
            .misbehave(move |asked, reply| if asked.unit == 2 { death(asked) } else { now(reply) });
        let port = device.attach(wiring);
        let unit = |n| {
            format!(
                "[device.d{n}]\nbus = 'b'\nunit_id = {n}\ninterval = '200ms'\npoint.a.address = 10\n[channel.c{n}]\ntemperature = '20 C'\nrh = '40 %'\nextra.a = 'd{n}.a'\n"
            )
        };
        let site = Site::new(&format!("[bus.b]\n{}\n{}{}{}", port.keys, unit(1), unit(2), unit(3)));
        let _daemon = site.start();
        // Slots are counted, not seconds, so a busy machine does not matter.
        let count = |index, key: &str| site.device(index)[key].as_f64().unwrap();
        wait_until("thirty seconds of slots", || count(0, "polls") + count(0, "overruns") >= 150.0);
        for index in [0, 2] {
            let kept = count(index, "polls") / (count(index, "polls") + count(index, "overruns"));
            println!("{wiring:?}: unit {} kept {:.1} % of its polls", index + 1, kept * 100.0);
            assert!(kept >= 0.9);
        }
        assert!(count(1, "polls") <= 10.0 && site.device(1)["online"] == false);
        site.alarm("input_fault", true);
        device.behave();
        let returned = Instant::now();
        wait_until("the unit's return", || site.device(1)["online"] == true);
        println!("{wiring:?}: read again after {:.1?}", returned.elapsed());
        assert!(returned.elapsed() < Duration::from_secs(30));
    };
    std::thread::scope(|scope| {
        deaths.into_iter().for_each(|death| drop(scope.spawn(move || watch(death))))
    });
}

#[test]
fn a_server_that_is_absent_restarts_or_goes_silent_is_connected_again() {
    let (device, number) = (two_registers(), free_port());
    let site = Site::new(&plain_config(
        &format!("protocol = 'modbus-tcp'\nhost = '127.0.0.1:{number}'"),
        "",
        "",
        &TWO,
    ));
    let daemon = site.start();
    site.fault("a", "cannot connect");
    site.wait_for_readings(10);
    assert_eq!(daemon.output().matches("is not answering").count(), 1);
    let port = device.attach_at(Wiring::Tcp, number);
    site.good_reading();
    drop(port);
    site.fault("a", "cannot connect");
    let port = device.attach_at(Wiring::Tcp, number);
    site.good_reading();

    let silent_from = Instant::now();
    device.misbehave(
        move |asked, reply| if asked.connected < silent_from { Vec::new() } else { now(reply) },
    );
    site.fault("a", "timeout");
    site.good_reading();
    assert!(port.connections() >= 2);
    assert_never_wrong(&site, daemon);
}

#[test]
fn a_server_that_closes_idle_connections_costs_no_reading() {
    let port = two_registers().attach(Wiring::Tcp);
    let site = plain(&port, "timeout = '5s'", "", &TWO);
    let daemon = site.start();
    for _ in 0..3 {
        site.wait_for_readings(2);
        port.hang_up();
    }
    site.wait_for_readings(2);
    assert!(assert_never_wrong(&site, daemon).iter().all(|reading| reading["quality"] == "good"));
}

#[test]
fn a_serial_adapter_that_is_absent_or_replugged_is_opened_afresh() {
    let device = two_registers();
    let site = Site::new(&plain_config("protocol = 'modbus-rtu'\nport = 'adapter'", "", "", &TWO));
    let daemon = site.start();
    let terminals = || {
        let descriptors =
            std::fs::read_dir(format!("/proc/{}/fd", daemon.pid().as_raw_nonzero())).unwrap();
        descriptors
            .flatten()
            .filter(|entry| {
                entry.path().read_link().is_ok_and(|target| target.starts_with("/dev/pts"))
            })
            .count()
    };
    for _ in 0..2 {
        site.fault("a", "does not exist");
        assert_eq!(terminals(), 0);
        let port = device.attach(Wiring::Serial);
        port.link_from(&site.path("adapter"));
        site.good_reading();
        assert_eq!(terminals(), 1);
        std::fs::remove_file(site.path("adapter")).unwrap();
    }
}

#[test]
fn rtu_requests_keep_three_and_a_half_characters_of_silence() {
    let device = two_registers();
    let port = device.attach(Wiring::Serial);
    plain(&port, "baud = 1200", "", &TWO).run("read").ok();
    let asked = device.asked();
    // 3.5 characters of 11 bits.
    assert!(asked[1].at - asked[0].at >= ms(32));
}

#[test]
fn an_adapter_that_echoes_gives_the_right_value() {
    type Echo = fn(&Asked, Vec<u8>) -> Vec<(Duration, Vec<u8>)>;
    let echoes: [Echo; 3] = [
        |asked, reply| now([asked.bytes.clone(), reply].concat()),
        |asked, reply| vec![(ms(0), asked.bytes.clone()), (ms(20), reply)],
        |asked, reply| {
            [asked.bytes.clone(), reply]
                .concat()
                .into_iter()
                .map(|byte| (ms(1), vec![byte]))
                .collect()
        },
    ];
    for echo in echoes {
        let device = two_registers();
        device.misbehave(echo);
        let port = device.attach(Wiring::Serial);
        let values = plain(&port, "timeout = '5s'", "", &TWO).run("read --json").json()["channels"]
            [0]["values"]
            .take();
        assert_eq!((&values["a"], &values["b"]), (&json!(111.0), &json!(222.0)));
    }
}

#[test]
fn each_kind_of_bad_reply_is_counted_and_named_and_never_a_value() {
    type Spoil = fn(&Asked) -> Vec<u8>;
    let cases: [(Wiring, &str, &str, Spoil); 9] = [
        (Wiring::Serial, "noise", "noise on the line", |_| {
            vec![0x55, 0xAA, 0x00, 0xFF, 0x13, 0x37, 0x42]
        }),
        (Wiring::Serial, "checksum", "bad CRC", |asked| {
            [&asked.words(&[999])[..5], &[0, 0]].concat()
        }),
        (Wiring::Serial, "short_reply", "short reply", |asked| asked.words(&[999])[..4].into()),
        (Wiring::Serial, "short_reply", "short reply", |asked| asked.words(&[])),
        (Wiring::Serial, "wrong_unit", "wrong unit", |asked| asked.frame(9, &[3, 2, 3, 231])),
        (Wiring::Tcp, "short_reply", "short reply", |asked| asked.words(&[])),
        (Wiring::Tcp, "wrong_unit", "wrong unit", |asked| asked.frame(9, &[3, 2, 3, 231])),
        (Wiring::Tcp, "wrong_transaction", "wrong transaction id", |asked| {
            [&[0, 0], &asked.words(&[999])[2..]].concat()
        }),
        (Wiring::Tcp, "malformed", "malformed reply", |_| {
            b"HTTP/1.1 400 Bad Request\r\n\r\n".into()
        }),
    ];
    for (wiring, kind, words, spoil) in cases {
        let device = two_registers();
        device.misbehave(move |asked, _| now(spoil(asked)));
        let port = device.attach(wiring);
        let site = plain(&port, "", "", &TWO);
        let daemon = site.start();
        wait_until(kind, || site.device(0)["errors"][kind].is_number());
        daemon.wait_for_output(words);
        device.behave();
        site.good_reading();
        assert_never_wrong(&site, daemon);
    }
}

#[test]
fn each_quirk_has_a_setting_that_cures_it() {
    type Quirk = Box<dyn FnMut(&Asked, Vec<u8>) -> Vec<(Duration, Vec<u8>)> + Send>;
    let mut last = None;
    let cases: [(&str, &str, Quirk); 3] = [
        (
            "connect_delay = '1s'",
            "",
            Box::new(
                |asked, reply| {
                    if asked.at < asked.connected + ms(500) { Vec::new() } else { now(reply) }
                },
            ),
        ),
        (
            "request_gap = '600ms'",
            "",
            Box::new(move |asked, reply| match last.replace((asked.connected, asked.at)) {
                Some((connection, at))
                    if connection == asked.connected && asked.at < at + ms(500) =>
                {
                    Vec::new()
                }
                _ => now(reply),
            }),
        ),
        (
            "",
            "max_registers = 1",
            Box::new(|asked, reply| {
                now(if asked.count > 1 { asked.words(&vec![0; asked.count.into()]) } else { reply })
            }),
        ),
    ];
    for (bus, setting, quirk) in cases {
        let device = two_registers();
        device.set(11, &[333]);
        device.misbehave(quirk);
        let port = device.attach(Wiring::Tcp);
        let read = |bus, setting| {
            plain(&port, bus, setting, &[TWO[0], TWO[1], ("c", "address = 11")])
                .run("read --json")
                .stdout
        };
        assert!(
            !read("", "").contains("333.0"),
            "{bus}{setting}: the quirk must bite without its setting"
        );
        assert_has(&read(bus, setting), "\"c\": 333.0");
    }
}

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
fn endless_text_without_a_line_end_goes_stale_in_bounded_memory_and_recovers() {
    let (script, cue) = std::sync::mpsc::channel::<()>();
    let port = Port::terminal(move |line| {
        for chunk in [&b"T= 20.0 'C\r\n"[..], &[b'7'; 1 << 16], b"T= 99.0 'C\r\nT= 21.0 'C\r\n"] {
            let mut chunk = chunk;
            while cue.try_recv().is_err() {
                line.write_all(chunk).ok()?;
                // Only the first line after the flood is its tail.
                chunk = chunk.strip_prefix(b"T= 99.0 'C\r\n").unwrap_or(chunk);
                std::thread::sleep(ms(if chunk.len() > 100 { 0 } else { 40 }));
            }
        }
        None
    });
    let site = plain(&port, "protocol = 'text'", "", &[("t", "label = 'T'")]);
    let mut daemon = site.start();
    site.good_reading();
    let before = daemon.memory("VmRSS");
    script.send(()).unwrap();
    site.alarm("input_fault", true);
    let read = || {
        std::fs::read_to_string(format!("/proc/{}/io", daemon.pid().as_raw_nonzero()))
            .unwrap()
            .split_whitespace()
            .nth(1)
            .unwrap()
            .parse::<u64>()
            .unwrap()
    };
    wait_until("16 MB of noise", || read() > 16_000_000);
    assert!(daemon.memory("VmRSS") < before + 8000);
    script.send(()).unwrap();
    assert_eq!(site.good_reading()["values"]["t"], 21.0);
    daemon.terminate();
    assert!(site.stored_readings().iter().all(|reading| reading["values"]["t"] != 99.0));
}

#[test]
fn a_bus_that_is_too_slow_is_warned_of_and_its_polls_are_skipped_not_queued() {
    let device = two_registers();
    device.misbehave(|_, reply| vec![(ms(60), reply)]);
    let port = device.attach(Wiring::Serial);
    let site = plain(&port, "baud = 2400", "", &TWO);
    assert_has(&site.run("check").ok(), "too slow for these intervals");
    let _daemon = site.start();
    wait_until("skipped polls", || site.device(0)["overruns"].as_u64() > Some(20));
    device.behave();
    let (since, before) = (Instant::now(), device.asked().len());
    let made =
        wait_for("more polls", || Some(device.asked().len() - before).filter(|&made| made > 20));
    assert!(
        made as u128 / 2 <= since.elapsed().as_millis() / 50 + 2,
        "skipped polls were made up in a burst"
    );
}
