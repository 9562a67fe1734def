//! What the second release gives out about a chamber: topics, InfluxDB's fields, routes, metrics and commands.

use serde_json::{Value, json};

use super::gather::{add_answer, add_commands, add_measurements, add_metrics, add_topics};
use super::isolator::{DOOR, Isolator, NO_VALUE, PHASE, WINDOW};
use super::{Names, released};
use crate::support::daemon::Site;
use crate::support::device::now;
use crate::support::influx::Influx;
use crate::support::mqtt::Broker;
use crate::support::{free_port, get, http};

/// quality1:a long password
const CREDENTIAL: &str = "Basic cXVhbGl0eTE6YSBsb25nIHBhc3N3b3Jk";
const EVENTS: &str =
    "/api/events?type=alarm,cycle_end&channel=inlet,room&last=1h&before=100000&limit=1000";

/// One cycle fails, and is noted and signed. The lists are taken while a second one runs.
#[test]
fn every_released_name_of_a_chamber_remains() {
    let broker = Broker::running();
    let scada = Broker::running();
    let influx = Influx::running();
    let outputs = format!(
        "{}commands = true\n{}[modbus_server]\nlisten = '127.0.0.1:{}'
        [sparkplug]\nurl = 'mqtt://127.0.0.1:{}'\ngroup = 'plant'
        [operator.quality1]\nrole = 'reviewer'\nfull_name = 'A Reviewer'\npassword_hash = '{}'\n",
        broker.config(),
        influx.config(),
        free_port(),
        scada.port,
        released(2, "password-hash.txt").trim()
    );
    let isolator = Isolator::new(&outputs);
    let site = &isolator.site;
    let subscriber = broker.subscribe();
    let daemon = site.start();

    let mut names = Names::default();
    names.add_json("note", &site.run("note room --lot L42 --load trays -m why --json").json());
    names.add_json("status", &site.status());
    isolator.dwell();
    site.wait_for_delivery();
    note_by_every_route(&mut names, site, &broker);
    subscriber.wait("/command/result", |result| result["ok"] == true);
    subscriber.wait("/command/result", |result| result["ok"] == false);
    spoil_the_cycle(&mut names, &isolator);
    assert_eq!(isolator.end()["verdict"], "fail");
    subscriber.wait("/room/cycle", |cycle| cycle["verdict"] == "fail");
    review(&mut names, site);
    site.reload(&daemon, &format!("{}low_vitality.below = 50\n{outputs}", isolator.config));

    isolator.plc.set(DOOR, &[0]);
    isolator.dwell();
    isolator.lone.set_float(0, 300.0);
    isolator.running("lone", |cycle| cycle["progress"][0]["state"] == "met");
    isolator.inlet.set_float(0, 500.0);
    site.alarm("near_saturation", true);
    site.alarm("saturation", false);
    subscriber.wait("/health", |_| true);
    influx.wait("SELECT * FROM peroxd_chamber");
    let latecomer = broker.subscribe();
    names.assert_comes_to_keep(2, "chamber.txt", |names| {
        add_routes(names, site);
        add_commands(names, site);
        names.add_json("alarm list --all", &site.run("alarm list --all --json").json());
        add_topics(names, &subscriber);
        for message in latecomer.messages().iter().filter(|message| message.retained) {
            names.add(format!("topic {} is retained", message.topic));
        }
        add_measurements(names, &influx);
    });

    drop((broker, scada));
    isolator.corner.misbehave(|asked, _| now(asked.exception(0x0B)));
    Names::default().assert_comes_to_keep(2, "outage.txt", |names| {
        add_answer(names, site, "/api/health");
        names.add_json("status health", &site.status()["health"]);
    });
}

fn add_post(names: &mut Names, site: &Site, route: &str, body: Value) {
    let post = http().post(site.url(route)).header("Authorization", CREDENTIAL);
    let mut answer = post.send_json(body).unwrap();
    let path = format!("POST {route} {}", answer.status().as_u16());
    names.add_json(&path, &answer.body_mut().read_json().unwrap());
}

fn note_by_every_route(names: &mut Names, site: &Site, broker: &Broker) {
    let note = json!({"action": "note", "chamber": "room", "cycle": 1, "lot": "L43", "load": "trays", "comment": "why", "operator": "mes"});
    for command in [note.to_string(), json!({"action": "note"}).to_string()] {
        broker.publish("peroxd/gw/command", &command, false);
    }
    add_post(names, site, "/api/notes", note);
    add_post(names, site, "/api/notes", json!({"channel": "absent", "lot": "L43"}));
    names.add_json("note", &site.run("note room -m why --json").json());
}

/// It gets a critical alarm, a lost limit, a missing surface, a gap and a second phase.
fn spoil_the_cycle(names: &mut Names, isolator: &Isolator) {
    let site = &isolator.site;
    isolator.inlet.set_float(0, 600.0);
    site.alarm("saturation", true);
    isolator.plc.set(DOOR, &[1]);
    site.alarm("door_open", true);
    site.alarm("cycle_cannot_pass", true);
    let shelve = json!({"action": "shelve", "channel": "inlet", "rule": "door_open", "duration": "1h", "comment": "why"});
    add_post(names, site, "/api/alarms", shelve);

    isolator.plc.set(WINDOW, &[NO_VALUE]);
    isolator.corner.set(0x210, &[128]);
    isolator.lone.set(0x200, &[4]);
    isolator.fault("inlet", "plc.window");
    isolator.fault("corner", "h2o2");
    // A gap is at least a second, and the site makes 50 readings in that time.
    site.wait_for_readings(100);
    names.add_json("status", &site.status());
    let read = site.run("read --json").fails_with(1);
    names.add_json("read", &serde_json::from_str(&read).unwrap());
    isolator.plc.set(WINDOW, &[199]);
    isolator.corner.set(0x210, &[0]);
    isolator.lone.set(0x200, &[0]);
    isolator.settle();

    isolator.plc.set(PHASE, &[2]);
    isolator.running("room", |cycle| cycle["phases"][1]["dose_ppm_min"].as_f64() > Some(0.0));
    names.add_json("status", &site.status());
    isolator.inlet.set_float(0, 0.0);
    isolator.corner.set_float(0, 0.0);
}

fn review(names: &mut Names, site: &Site) {
    site.run("note room --cycle 1 -m recounted").ok();
    let signing = json!({"cycle": 1, "meaning": "rejected", "password": "a long password", "comment": "why", "notes": 5});
    add_post(names, site, "/api/signatures", signing);
    site.event("cycle_signed");
    names.add_json("judge ID", &serde_json::from_str(&site.run("judge 1 --json").stdout).unwrap());
    for route in ["/report/1", "/report/1.pdf"] {
        let answer = http().get(site.url(route)).call().unwrap();
        let kind = answer.headers()["content-type"].to_str().unwrap();
        names.add(format!("GET {route} {} {kind}", answer.status().as_u16()));
    }
}

fn add_routes(names: &mut Names, site: &Site) {
    for route in [
        "/api/channels",
        "/api/alarms",
        "/api/cycles",
        "/api/health",
        "/api/history?channel=inlet&fields=coldest_rs_pct,h2o2_ppm",
        "/api/history?channel=corner&fields=h2o2_ppm",
        EVENTS,
        "/api/events?severity=critical&text=saturation&from=2026-01-01&to=2100-01-01",
        "/api/alarms/frequent?channel=inlet&last=1h&limit=5",
        "/api/alarms/frequent?from=2026-01-01&to=2100-01-01",
    ] {
        add_answer(names, site, route);
    }
    names.add(format!("GET /healthz {}", get(&site.url("/healthz")).0));
    add_metrics(names, site);
}
