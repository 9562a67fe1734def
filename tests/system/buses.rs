//! Keeping a bus connected and on schedule, over real sockets and pseudo-terminals.

use std::process::Command;
use std::time::{Duration, Instant};

use rustix::process::setpriority_process;
use rustix::thread::{CpuSet, sched_getcpu, sched_setaffinity};

use crate::support::daemon::Site;
use crate::support::device::{Asked, Wiring, now};
use crate::support::plain::{TWO, assert_never_wrong, plain, plain_config, two_registers};
use crate::support::{Process, assert_has, free_port, ms, wait_for, wait_until};

fn units(count: u8, interval: &str) -> String {
    let unit = |n| {
        format!(
            "[device.d{n}]\nbus = 'b'\nunit_id = {n}\ninterval = '{interval}'\npoint.a.address = 10\n[channel.c{n}]\ntemperature = '20 C'\nrh = '40 %'\nextra.a = 'd{n}.a'\n"
        )
    };
    (1..=count).map(unit).collect()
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
        let site = Site::new(&format!("[bus.b]\n{}\n{}", port.keys, units(3, "200ms")));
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
fn devices_skip_alike_wherever_they_stand_in_the_config() {
    let device = two_registers();
    device.misbehave(|_, reply| vec![(ms(15), reply)]);
    let port = device.attach(Wiring::Tcp);
    let units = units(10, "100ms");
    let site = Site::new(&format!("[bus.b]\n{}\ntimeout = '5s'\n{units}", port.keys));
    let _daemon = site.start();
    wait_until("forty rounds", || device.asked().len() >= 400);
    let asked = device.asked();
    let polls: Vec<_> =
        (1..=10).map(|unit| asked[..400].iter().filter(|it| it.unit == unit).count()).collect();
    assert!(polls.iter().all(|polls| (38..=42).contains(polls)), "{polls:?}");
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

#[test]
fn a_daemon_that_is_kept_waiting_for_the_processor_says_that_it_is_overloaded() {
    let port = two_registers().attach(Wiring::Tcp);
    let site = Site::new(&format!("[bus.b]\n{}\n{}", port.keys, units(100, "100ms")));
    let daemon = site.start();
    site.good_reading();
    // The thread that polls gets a seventieth of a core, and mostly loses it while it sleeps.
    let (mut core, spin) = (CpuSet::new(), ["-c", "while :; do :; done"]);
    let rival = Process::start(Command::new("sh").args(spin));
    core.set(sched_getcpu());
    [&daemon, &rival].iter().for_each(|it| sched_setaffinity(Some(it.pid()), &core).unwrap());
    setpriority_process(Some(daemon.pid()), 19).unwrap();
    daemon.wait_for_output("overloaded raised");
    drop(rival);
    let is_told = |it: &serde_json::Value| it["rule"] == "overloaded" && it["change"] == "raised";
    let alarm = wait_for("its record", || site.stored_events().into_iter().find(is_told));
    assert_has(alarm["message"].as_str().unwrap(), "% were skipped");
}
