//! Late, echoed and damaged replies, over real sockets and pseudo-terminals.

use std::time::Duration;

use serde_json::json;

use crate::support::device::{Asked, EVERY_WIRING, Port, Wiring, now};
use crate::support::plain::{TWO, assert_never_wrong, plain, plain_config, two_registers};
use crate::support::{free_port, ms, wait_until};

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
