//! `scan`, `read`, `check --connect` and `simulate`.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::support::daemon::Site;
use crate::support::device::{Device, Wiring, now};
use crate::support::influx::Influx;
use crate::support::mqtt::Broker;
use crate::support::{PEROXD, Process, assert_has, assert_near, peroxd, run};

fn simulate(arguments: &str) -> (Process, String) {
    let simulator = Process::start(Command::new(PEROXD).arg("simulate").args(arguments.split(' ')));
    let place = simulator.word_after(" on ");
    (simulator, place)
}

#[test]
fn scans_config_runs_unedited_on_a_pseudo_terminal_and_mbpoll_agrees_with_read() {
    let (_simulator, terminal) = simulate("--pty --steady");
    let config =
        peroxd(&format!("scan --port {terminal} --units 1-5,238-242 --timeout 300ms")).ok();
    for part in [
        "unit_id = 240",
        "profile = \"vaisala-hpp272\"",
        "serial number SIM00001",
        "# Unit 1 answers, but no profile",
    ] {
        assert_has(&config, part);
    }
    let site = Site::new("");
    site.write("peroxd.toml", &config);
    let points = site.run("read --json").json()["devices"][0]["points"].take();
    let polled = run(Command::new("mbpoll")
        .args("-m rtu -b 19200 -P none -s 2 -a 240 -t 4:float -0 -r 0 -c 4 -1".split(' '))
        .arg(&terminal))
    .ok();
    let values: Vec<f64> =
        polled.lines().filter_map(|line| line.split_once("]:")?.1.trim().parse().ok()).collect();
    assert_eq!(values.len(), 4, "{polled}");
    for (point, value) in ["h2o2", "rs", "temperature", "rh"].into_iter().zip(values) {
        assert_near(&points[point]["value"], value, 1e-4);
    }

    let daemon = Process::start(site.command("run").env("STATE_DIRECTORY", site.path("data")));
    daemon.wait_for_output("near_saturation raised 92.34");
    for command in [
        format!("read --config {}", site.path("peroxd.toml").display()),
        format!("scan --port {terminal}"),
    ] {
        assert_has(&peroxd(&command).fails_with(1), "is busy");
    }
}

#[test]
fn scan_covers_every_unit_of_a_host_and_only_ever_reads() {
    let (_simulator, address) = simulate("--listen 127.0.0.1:0");
    let units =
        peroxd(&format!("scan --host {address} --timeout 2s --json")).json()["units"].take();
    assert_eq!(
        units
            .as_array()
            .unwrap()
            .iter()
            .map(|unit| unit["unit_id"].as_u64().unwrap())
            .collect::<Vec<_>>(),
        [240, 1]
    );

    // A probe that cannot name itself is known by its test registers and its map.
    let device = Device::probe(0.0);
    device.set(0x1F00, &[-12_345i16 as u16]);
    device.set_float(0x1F01, -123.45);
    let port = device.attach(Wiring::Tcp);
    let config = peroxd(&format!("scan --host 127.0.0.1:{} --timeout 2s", port.number)).ok();
    assert_eq!(config.matches("profile = \"vaisala-hpp272\"").count(), 1, "{config}");
    assert!(device.asked().iter().all(|asked| [3, 0x2B].contains(&asked.function)));
}

#[test]
fn scan_finds_the_line_settings() {
    let device = Device::probe(0.0);
    device.set_object(4, "HMP110");
    let port = device.attach(Wiring::Serial);
    // A pseudo-terminal carries bytes at any speed, so the device looks at the setting itself.
    let line = rustix::fs::open(
        &port.path,
        rustix::fs::OFlags::NOCTTY | rustix::fs::OFlags::CLOEXEC,
        rustix::fs::Mode::empty(),
    )
    .unwrap();
    device.misbehave(move |asked, reply| {
        match (asked.unit, rustix::termios::tcgetattr(&line).unwrap().output_speed()) {
            (240, 38_400) => now(reply),
            _ => Vec::new(),
        }
    });
    let config =
        peroxd(&format!("scan --port {} --units 240,7 --timeout 300ms", port.path.display())).ok();
    assert_has(&config, "baud = 38400");
    assert_has(&config, "profile = \"vaisala-hmp60\"");
    assert_has(&peroxd("scan --port /nonexistent/tty").fails_with(1), "does not exist");
}

#[test]
fn check_connect_tries_everything_and_says_what_to_fix() {
    let (device, broker, influx) = (Device::probe(500.0), Broker::running(), Influx::running());
    let port = device.attach(Wiring::Serial);
    let site = Site::new(&(port.probe_config("1s") + &broker.config() + &influx.config()));
    assert_eq!(site.run("check --connect").ok().matches("\nok ").count(), 5);
    device.misbehave(|_, _| Vec::new());
    drop(broker);
    influx.query("DROP DATABASE edge");
    let told = site.run("check --connect").fails_with(1);
    for part in ["Check the probe's power", "FAILED mqtt", "check that the database"] {
        assert_has(&told, part);
    }
}

#[test]
fn a_port_that_may_not_be_opened_names_the_group_to_join() {
    let port = Device::probe(0.0).attach(Wiring::Serial);
    let site = Site::new(&port.probe_config("1s"));
    std::fs::set_permissions(&port.path, PermissionsExt::from_mode(0o000)).unwrap();
    // Root may open anything, so it runs a copy that another user can reach.
    std::fs::set_permissions(site.path(""), PermissionsExt::from_mode(0o755)).unwrap();
    run(Command::new("cp").arg(PEROXD).arg(site.path("peroxd"))).ok();
    let mut command = Command::new(site.path("peroxd"));
    if rustix::process::geteuid().is_root() {
        command.uid(65_534).gid(65_534);
    }
    assert_has(
        &run(command.args(["check", "--connect", "--config"]).arg(site.path("peroxd.toml")))
            .fails_with(1),
        "usually dialout",
    );
}

#[test]
fn read_takes_one_device_or_channel_of_a_site_with_several() {
    let port = Device::probe(500.0).attach(Wiring::Tcp);
    let second =
        "[device.other]\nbus = 'b'\nprofile = 'vaisala-hpp272'\n[channel.d]\ndevice = 'other'\n";
    for chamber in ["", "[chamber.both]\nchannels = ['c', 'd']\n"] {
        let site = Site::new(&(port.probe_config("1s") + second + chamber));
        for name in ["other", "d"] {
            let channels = site.run(&format!("read {name} --json")).json()["channels"].take();
            assert_eq!(channels.as_array().unwrap().len(), 1);
            assert_eq!(channels[0]["channel"], "d");
            assert_near(&channels[0]["values"]["rs_pct"], 92.34, 0.01);
        }
    }
}
