//! Who changed the config and why, and reloads that cannot be taken.

use std::process::Command;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::access::sign_in;
use crate::security::certificates;
use crate::store_integrity::{cycle, idle_probe};
use crate::support::daemon::Site;
use crate::support::mqtt::Broker;
use crate::support::{assert_has, free_port, get, http, run, wait_until};

fn changed_keys(site: &Site) -> Vec<String> {
    let changes = site.event("config_changed")["changes"].take();
    changes.as_array().unwrap().iter().map(|it| it["key"].as_str().unwrap().into()).collect()
}

#[test]
fn with_require_reason_a_change_needs_one_and_a_restart_cannot_get_round_it() {
    let (device, _port, probe) = idle_probe();
    let config = |peak: &str| format!("require_reason = true\n{}", probe.replace("= 300", peak));
    let site = Site::new(&config("= 300"));
    let mut daemon = site.start();
    site.run("reload").ok();
    site.configure(&config("= 350"));
    assert_has(&site.run("reload").fails_with(1), "needs a reason");
    daemon.signal(Signal::HUP);
    wait_until("both refusals", || site.count("events WHERE kind = 'config_refused'") == 2);
    site.configure(&probe);
    assert_has(&site.run("reload").fails_with(1), "needs a reason");

    site.configure(&config("= 350"));
    site.run("reload --operator anna -m CC-17").ok();
    let event = site.event("config_changed");
    assert_eq!([&event["operator"], &event["comment"]], ["anna", "CC-17"]);
    assert_eq!(
        event["changes"],
        json!([{"key": "channel.c.cycle.max_peak_ppm", "old": 300, "new": 350}])
    );
    assert_has(&site.run("export --events").ok(), "config_changed,,,,anna,CC-17,");
    cycle(&site, &device, 100.0, || ());
    site.event("cycle_end");
    let report = site.run("report 1").ok();
    for part in ["from 300 to 350", "anna", "CC-17"] {
        assert_has(&report, part);
    }

    daemon.terminate();
    site.configure(&config("= 400"));
    site.start().terminate();
    let _daemon = site.start();
    site.alarm("config_unexplained", true);
    site.good_reading();
    site.configure(&(config("= 400") + "[alarm.near_saturation]\nabove = 85"));
    site.run("reload -m unrelated").ok();
    assert!(site.event("config_changed")["explains"].is_null());
    site.run("reload -m CC-18").ok();
    site.alarm("config_unexplained", false);
    assert_eq!(site.event("config_changed")["explains"], true);
}

#[test]
fn with_require_reason_no_route_puts_an_alarm_aside_or_approves_a_failure_without_one() {
    let ((device, _port, probe), broker) = (idle_probe(), Broker::running());
    let site = Site::new(&format!(
        "require_reason = true\n{probe}[operator.qa]\nrole = 'reviewer'\npassword_file = 'p'\n{}commands = true",
        broker.config()
    ));
    site.write("p", "password1");
    let (_daemon, subscriber) = (site.start(), broker.subscribe());
    cycle(&site, &device, 600.0, || drop(site.run("note c --lot L1").ok()));
    site.event("cycle_end");
    let session = sign_in(&site, "qa", "password1");
    let post = |path: &str, body: &Value| {
        http()
            .post(site.url(path))
            .header("Cookie", &session[8..])
            .send_json(body)
            .unwrap()
            .status()
    };

    let shelve = json!({"action": "shelve", "channel": "c", "rule": "saturation", "duration": "1h", "comment": " "});
    assert_eq!(post("/api/alarms", &shelve), 409);
    assert_has(&site.run("alarm disable c saturation").fails_with(1), "needs a reason");
    site.wait_for_delivery();
    let disable = json!({"id": "m-7", "action": "disable", "channel": "c", "rule": "saturation", "operator": "mes"});
    broker.publish("peroxd/gw/command", &disable.to_string(), false);
    let result = subscriber.wait("/command/result", |_| true);
    assert_eq!([&result["id"], &result["ok"]], [&json!("m-7"), &json!(false)]);
    assert_eq!(site.alarm("saturation", true)["state"], "latched");
    site.run("alarm disable c saturation -m wet").ok();

    let mut signing = json!({"cycle": 1, "meaning": "approved", "password": "password1"});
    assert_eq!(post("/api/signatures", &signing), 409);
    signing["comment"] = "deviation 12".into();
    assert_eq!(post("/api/signatures", &signing), 200);
    assert_eq!(post("/api/notes", &json!({"chamber": "c", "cycle": 1, "lot": "L2"})), 409);
    assert_has(&site.run("note c --cycle 1 --withdraw L1").fails_with(1), "needs a reason");
    site.run("note c --cycle 1 --lot L2 --replaces L1 -m typo").ok();
}

#[test]
fn new_contents_of_a_secret_and_a_removed_operator_are_on_record_without_the_secret() {
    let (_device, _port, probe) = idle_probe();
    let operator = |name: &str| format!("[operator.{name}]\npassword_file = '{name}'\n");
    let site = Site::new("");
    let configure = |operators: &str| {
        site.configure(&format!("{probe}{operators}"));
        let rest = std::fs::read_to_string(site.path("peroxd.toml")).unwrap();
        site.write(
            "peroxd.toml",
            format!("web.cert_file = 'server.pem'\nweb.key_file = 'server.key'\n{rest}"),
        );
    };
    configure(&(operator("day") + &operator("night")));
    certificates(&site);
    site.write("day", "first secret");
    site.write("night", "other secret");
    let mut daemon = site.start();

    site.write("day", "second secret");
    site.run("reload").ok();
    assert_eq!(changed_keys(&site), ["operator.day.password_file"]);
    daemon.terminate();
    certificates(&site);
    let _daemon = site.start();
    wait_until("the certificate's change", || {
        changed_keys(&site) == ["web.cert_file", "web.key_file"]
    });
    configure(&operator("day"));
    site.run("reload").ok();
    assert_has(&site.run("audit").ok(), "operator night was removed");
    let events = site.run("export --events --json").ok();
    assert!(!events.contains(" secret") && !events.contains("PRIVATE"));
}

#[test]
fn a_reload_that_hangs_or_would_lose_the_page_is_refused_and_the_next_is_taken() {
    let (_device, _port, probe) = idle_probe();
    let site = Site::new(&probe);
    let _daemon = site.start();
    run(Command::new("mkfifo").arg(site.path("pipe"))).ok();
    site.configure(&format!("{probe}[operator.day]\npassword_file = 'pipe'"));
    assert_has(&site.run("reload").fails_with(1), "named pipe");

    let taken = std::net::TcpListener::bind(("127.0.0.1", free_port())).unwrap();
    site.write(
        "peroxd.toml",
        format!(
            "web.listen = '{}'\n[gateway]\ndata_dir = 'data'\n{probe}",
            taken.local_addr().unwrap()
        ),
    );
    assert_has(&site.run("reload").fails_with(1), "cannot serve the page");
    assert_eq!(get(&site.url("/")).0, 200);
    site.configure(&probe.replace("= 300", "= 301"));
    site.run("reload").ok();
    assert_eq!(changed_keys(&site), ["channel.c.cycle.max_peak_ppm"]);
}

#[test]
fn a_page_whose_port_is_taken_at_the_start_is_an_alarm_until_it_is_free() {
    let (_device, _port, probe) = idle_probe();
    let site = Site::new(&probe);
    let taken = std::net::TcpListener::bind(("127.0.0.1", site.web_port)).unwrap();
    let _daemon = site.start();
    site.alarm("web_fault", true);
    drop(taken);
    site.alarm("web_fault", false);
    assert_eq!(get(&site.url("/")).0, 200);
}
