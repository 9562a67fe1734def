//! Running as a service: signals, systemd, the command line and self-monitoring.

use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::delivery::numbered_probe;
use crate::support::daemon::Site;
use crate::support::device::Port;
use crate::support::influx::Influx;
use crate::support::mqtt::Broker;
use crate::support::{
    PEROXD, assert_has, assert_near, free_port, get, peroxd, repository, run, wait_for,
};

#[test]
fn readiness_the_watchdog_a_reload_and_the_stop_reach_the_notify_socket() {
    let (_, _port, config) = numbered_probe();
    let site = Site::new(&config);
    let socket = UnixDatagram::bind(site.path("notify")).unwrap();
    let (tell, told) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        let mut buffer = [0; 500];
        while socket.recv(&mut buffer).is_ok_and(|length| {
            tell.send(String::from_utf8_lossy(&buffer[..length]).into_owned()).is_ok()
        }) {}
    });
    let next = |skipped: &str| {
        wait_for("a notification", || told.try_iter().find(|message| !message.starts_with(skipped)))
    };
    // WATCHDOG_PID must be the daemon's own, as systemd makes it.
    let mut command = Command::new("sh");
    command
        .args(["-c", "WATCHDOG_PID=$$ exec \"$@\"", "sh", PEROXD])
        .args(site.command("run").get_args());
    let mut daemon = site
        .start_as(command.env("NOTIFY_SOCKET", site.path("notify")).env("WATCHDOG_USEC", "600000"));
    assert_has(&next("nothing"), "READY=1");
    (0..3).for_each(|_| assert_has(&next("nothing"), "WATCHDOG=1"));
    for (text, status) in [("[bus", "was refused"), (&*config, "1 channels")] {
        site.reload(&daemon, text);
        assert_has(&next("WATCHDOG"), "RELOADING=1\nMONOTONIC_USEC=");
        let ready = next("WATCHDOG");
        assert!(ready.starts_with("READY=1") && ready.contains(status), "{ready}");
    }
    assert!(daemon.terminate().success());
    assert_has(&next("WATCHDOG"), "STOPPING=1");
    assert_has(site.event("config_refused")["reason"].as_str().unwrap(), "peroxd.toml:5");
    let digest = run(Command::new("sha256sum").arg(site.path("peroxd.toml"))).ok();
    assert_eq!(site.event("config_changed")["config_hash"], digest[..64]);
}

#[test]
fn the_unit_passes_systemds_own_checks() {
    let site = Site::new("");
    let unit = std::fs::read_to_string(repository("systemd/peroxd.service")).unwrap();
    // The check wants the program and its man page installed.
    site.write("peroxd.service", unit.replace("/usr/bin/peroxd", PEROXD));
    let analyze = |arguments: &str| {
        run(Command::new("systemd-analyze")
            .args(arguments.split(' '))
            .arg(site.path("peroxd.service")))
    };
    assert_eq!(analyze("verify --man=no --recursive-errors=no").fails_with(0), "");
    assert_has(&analyze("security --offline=true --threshold=20").ok(), "Overall exposure level");
}

#[test]
fn sigterm_flushes_and_exits_0_within_5_s_even_when_both_servers_hang() {
    let (device, _port, config) = numbered_probe();
    let hang = Port::listen(free_port(), drop);
    let site = Site::new(&format!(
        "{config}[mqtt]\nurl = 'mqtt://127.0.0.1:{0}'\n[influxdb]\nurl = 'http://127.0.0.1:{0}'\ndatabase = 'd'",
        hang.number
    ));
    let mut daemon = site.start();
    site.wait_for_readings(70);
    let asked = Instant::now();
    assert!(daemon.terminate().success() && asked.elapsed() < Duration::from_secs(5));
    assert!(
        site.stored_readings().len() + 1
            >= device.asked().iter().filter(|asked| asked.address == 100).count()
    );
    assert_eq!(site.stored_events().pop().unwrap()["type"], "stop");
}

#[test]
fn a_bad_config_exits_with_78_and_bad_arguments_with_2() {
    let site = Site::new("retension = '1d'");
    for command in ["run", "check", "read", "status"] {
        assert_has(
            &site.run(command).fails_with(78),
            "peroxd.toml:5: gateway.retension: `retension` is not a key here; did you mean `retention`?",
        );
    }
    assert_has(
        &peroxd("check --config /nonexistent.toml").fails_with(78),
        "cannot read /nonexistent.toml",
    );
    assert_has(&Site::new("").run("run").fails_with(78), "nothing would be measured");
    peroxd("run --bogus").fails_with(2);
    assert_has(&peroxd("demo --mqtt localhost").fails_with(2), "mqtt://");
    assert_has(&Site::new("").run("status").fails_with(1), "peroxd is not running");
}

#[test]
fn an_operator_works_a_latching_alarm_from_the_command_line() {
    let (device, _port, config) = numbered_probe();
    let site = Site::new(&(config + "[alarm.near_saturation]\nlatch = true"));
    let _daemon = site.start();
    site.alarm("near_saturation", true);
    let state = || site.run("alarm list c near_saturation --json").json()[0]["state"].take();
    assert_has(&site.run("alarm reset c near_saturation").fails_with(1), "while its cause lasts");
    assert_has(&site.run("alarm ack c typo").fails_with(1), "no alarm has that channel and rule");
    for (action, expected) in [
        ("ack", "acknowledged"),
        ("shelve", "shelved"),
        ("unshelve", "unacknowledged"),
        ("disable", "out_of_service"),
        ("enable", "unacknowledged"),
    ] {
        site.run(&format!("alarm {action} c near_saturation --operator night -m checked")).ok();
        assert_eq!(state(), expected);
    }
    let event = site.event("alarm");
    assert_eq!((&event["operator"], &event["comment"]), (&json!("night"), &json!("checked")));
    device.set_float(0, 100.0);
    wait_for("the latch", || Some(state()).filter(|state| state == "latched"));
    site.run("alarm reset c near_saturation").ok();
    assert_eq!(state(), "normal");
}

#[test]
fn the_daemons_health_is_in_status_metrics_and_influxdb_and_its_readings_in_the_api() {
    let ((_, _port, config), influx) = (numbered_probe(), Influx::running());
    let site = Site::new(&(config + &Broker::stopped().config() + &influx.config()));
    let _daemon = site.start();
    let health = influx.wait("SELECT * FROM peroxd_health WHERE mqtt_backlog > 0");
    assert!(
        ["poll_errors", "overruns", "dropped"].iter().all(|field| health[field].is_u64())
            && health["head"].is_string()
    );
    assert_has(&site.run("status").ok(), "refused");
    let metrics = get(&site.url("/metrics")).1;
    for line in [
        "peroxd_output_up{output=\"mqtt\"} 0",
        "peroxd_dropped_total 0",
        "peroxd_value{channel=\"c\",field=\"h2o2_ppm\"} 500\n",
        "kind=\"timeout\"}",
    ] {
        assert_has(&metrics, line);
    }
    let api = |path: &str| serde_json::from_str::<Value>(&get(&site.url(path)).1).unwrap();
    assert_near(&api("/api/channels")[0]["values"]["rs_pct"], 92.34, 0.005);
    assert_near(&api("/api/history?channel=c&last=1h")["series"]["rs_pct"][0][1], 92.34, 0.005);
    assert_eq!(api("/api/cycles")[0]["id"], 1);
    for (path, status) in [
        ("/api/history?channel=x", 404),
        ("/api/history?channel=c&from=soon", 400),
        ("/report/9", 404),
        ("/healthz", 200),
    ] {
        assert_eq!(get(&site.url(path)).0, status, "{path}");
    }
    // The widest and the narrowest ranges that can be asked for.
    for range in ["from=0001-01-01&to=9999-01-01", "last=1ms", "from=2020-01-01&to=2020-01-02"] {
        for chart in ["trend", "saturation"] {
            assert_has(
                &get(&site.url(&format!("/chart/{chart}?channel=c&width=1&{range}"))).1,
                "<svg",
            );
        }
    }
}

#[test]
fn the_units_reload_needs_only_peroxd_and_fails_with_the_reason() {
    let (_, _port, config) = numbered_probe();
    let site = Site::new(&config);
    let daemon = site.start();
    let unit = std::fs::read_to_string(repository("systemd/peroxd.service")).unwrap();
    let line = unit.lines().find_map(|it| it.strip_prefix("ExecReload=/usr/bin/peroxd ")).unwrap();
    let reload = |pid: i32| peroxd(&line.replace("$MAINPID", &pid.to_string()));
    let pid = daemon.pid().as_raw_pid();
    site.configure(&format!("{config}lable = 'x'"));
    assert_has(&reload(pid).fails_with(78), "lable");
    daemon.wait_for_output("reload refused");
    site.configure(&format!("{config}label = 'x'"));
    assert_has(&reload(pid).ok(), "The config is now");
    site.write("peroxd.toml", format!("[gateway]\ndata_dir = 'other'\n{config}"));
    assert_has(&reload(pid).fails_with(1), "data_dir changes only with a restart");
    assert_has(&reload(std::process::id() as i32).fails_with(1), "is not `peroxd run`");
}

#[test]
fn check_says_that_it_cannot_try_a_systemd_credential() {
    let ((_, _port, config), broker) = (numbered_probe(), crate::support::mqtt::Broker::running());
    let site =
        Site::new(&(config + &broker.config() + "username = 'u'\npassword_credential = 'mqtt'"));
    let said = site.run("check --connect").fails_with(1);
    assert!(said.contains("cannot be tried") && !said.contains("check username"), "{said}");
    site.write("mqtt", "password");
    run(site.command("check --connect").env("CREDENTIALS_DIRECTORY", site.path(""))).ok();
}

#[test]
fn buses_and_both_outputs_connect_though_a_look_up_takes_6_s() {
    let ((_, _port, config), broker, influx) = (
        numbered_probe(),
        crate::support::mqtt::Broker::running(),
        crate::support::influx::Influx::running(),
    );
    let site = Site::new(
        &(config + &broker.config() + &influx.config()).replace("127.0.0.1", "localhost"),
    );
    let launcher = "strace -Dfqq -o /dev/null -P /etc/hosts -e trace=openat -e inject=openat:delay_enter=6s sh";
    let _daemon =
        site.start_as(&mut site.wrapped(&launcher.split(' ').collect::<Vec<_>>(), "exec"));
    site.good_reading();
    site.wait_for_delivery();
}

#[test]
fn a_refused_config_with_a_huge_value_makes_a_small_event() {
    let (_, _port, config) = crate::delivery::numbered_probe();
    let site = Site::new(&config);
    let daemon = site.start();
    site.reload(&daemon, &format!("max_store = '{}'\n{config}", "é".repeat(300_000)));
    site.configure(&config);
    let reason = site.event("config_refused")["reason"].as_str().unwrap().to_owned();
    assert_has(&reason, "gateway.max_store");
    assert_has(&reason, "is not a size");
    assert!(reason.chars().count() <= 501, "{}", reason.len());
}
