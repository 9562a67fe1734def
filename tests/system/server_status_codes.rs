//! Every reason code of MQTT 5, and every status of InfluxDB's write APIs, with what peroxd makes of it.

use std::collections::BTreeSet;

use crate::brokers::{message, output, slow_probe};
use crate::support::daemon::Site;
use crate::support::odd_broker::{self, No, OddBroker};
use crate::support::odd_influx::{self, OddInflux};
use crate::support::{assert_has, side_by_side, wait_for, wait_until};

/// The packets that may carry a code: CONNACK, PUBACK and DISCONNECT.
const C: u8 = 1;
const P: u8 = 2;
const D: u8 = 4;
/// In a CONNACK it needs a person, and so is an alarm at once.
const LASTS: u8 = 8;

/// From sections 3.2.2.2, 3.4.2.1 and 3.14.2.1, with a part of the advice.
const REASON_CODES: [(u8, u8, &str); 36] = [
    (0x00, D, "pass"),
    (0x80, C | P | D | LASTS, "broker's log"),
    (0x81, C | D | LASTS, "`version`"),
    (0x82, C | D | LASTS, "`version`"),
    (0x83, C | P | D | LASTS, "broker's log"),
    (0x84, C | LASTS, "`version`"),
    (0x85, C | LASTS, "`client_id`"),
    (0x86, C | LASTS, "username and password"),
    (0x87, C | P | D | LASTS, "ACL"),
    (0x88, C, "pass"),
    (0x89, C | D, "pass"),
    (0x8A, C | LASTS, "ban"),
    (0x8B, D, "pass"),
    (0x8C, C | LASTS, "by password or by certificate"),
    (0x8D, D, "network"),
    (0x8E, D, "its own `client_id`"),
    (0x8F, D, "`prefix`"),
    (0x90, C | P | D | LASTS, "`prefix`"),
    (0x91, P, "pass"),
    (0x93, D, "quota"),
    (0x94, D, "broker's log"),
    (0x95, C | D | LASTS, "size of a packet"),
    (0x96, D, "quota"),
    (0x97, C | P | D, "quota"),
    (0x98, D, "administrator"),
    (0x99, C | P | D | LASTS, "validation"),
    (0x9A, C | D | LASTS, "allow retained"),
    (0x9B, C | D | LASTS, "allow QoS 1"),
    (0x9C, C | D | LASTS, "`url`"),
    (0x9D, C | D | LASTS, "`url`"),
    (0x9E, D, "`commands`"),
    (0x9F, C | D, "pass"),
    (0xA0, D, "pass"),
    (0xA1, D, "`commands`"),
    (0xA2, D, "`commands`"),
    (0xFE, C | P | D | LASTS, "broker's log"),
];

/// A status and its body, a part of the advice, and whether it is an alarm at once. None of them may cost a line.
const STATUSES: [(u16, &str, &str, bool); 26] = [
    (200, "<html>", "is `url` an InfluxDB", true),
    (301, "", "final address", true),
    (308, "", "final address", true),
    (400, "", "takes no line at all", true),
    (400, "Client sent an HTTP request to an HTTPS server.", "https://", true),
    (
        400,
        "namespace name 'my.bucket' contains invalid character",
        "a name that the server allows",
        true,
    ),
    (400, "Adding a new database would exceed limit of 5 databases", "name one that exists", true),
    (400, "gzip: invalid header", "`gzip = false`", true),
    (400, "partial write: points beyond retention policy dropped=1", "clock", true),
    (401, "unauthorized", "token", true),
    (402, "", "plan", true),
    (403, "forbidden", "right to write", true),
    (404, "bucket not found", "exists", true),
    (405, "", "is `url` an InfluxDB", true),
    (407, "", "proxy", true),
    (408, "", "overloaded", false),
    (413, "", "request's size", true),
    (415, "", "`gzip = false`", true),
    (422, "Adding a new database would exceed limit of 5 databases", "name one that exists", true),
    (429, "", "quota", false),
    (500, "timeout", "server's log", false),
    (500, "retention policy not found: week", "`retention_policy`", true),
    (502, "", "proxy", false),
    (503, "", "starting", false),
    (504, "", "proxy", false),
    (507, "", "disk", false),
];

fn problem(site: &Site) -> String {
    wait_for("the problem", || output(site)["problem"].as_str().map(String::from))
}

#[test]
fn each_reason_code_gets_its_advice_and_costs_no_record() {
    side_by_side(REASON_CODES, |(code, places, advice)| {
        let habits =
            odd_broker::Habits { connack: (places & C != 0).then_some(code), ..Default::default() };
        let ((_, _port, config), broker) = (slow_probe(), OddBroker::new(habits, 1));
        let site = Site::new(&(config + &broker.config() + "version = '5'"));
        let (daemon, name) = (site.start(), format!("0x{code:02X}"));
        if places & C != 0 {
            let said =
                if places & LASTS != 0 { message(&site, "mqtt_refused") } else { problem(&site) };
            [name.as_str(), if code == 0xFE { "" } else { "words, elsewhere" }, advice]
                .iter()
                .for_each(|part| assert_has(&said, part));
            site.alarm("mqtt_refused", places & LASTS != 0);
            broker.books().habits.connack = None;
        }
        for (_, no) in [(P, No::Code(code)), (D, No::Disconnect(code))]
            .into_iter()
            .filter(|it| places & it.0 != 0)
        {
            site.wait_for_delivery();
            broker.books().habits.next = vec![no];
            wait_until("the refusal", || broker.books().habits.next.is_empty());
        }
        if places & D != 0 {
            wait_until(&name, || {
                daemon.output().lines().any(|it| {
                    it.contains(&format!("ends the connection ({name}")) && it.contains(advice)
                })
            });
        }
        site.wait_for_readings(12);
        let key = |record: &serde_json::Value| format!("{} {}", record["time"], record["seq"]);
        let stored: BTreeSet<_> =
            [site.stored_readings(), site.stored_events()].concat().iter().map(key).collect();
        wait_until(&name, || {
            stored.is_subset(&broker.books().taken.iter().map(|it| key(&it.payload)).collect())
        });
    });
}

#[test]
fn a_refused_subscription_to_commands_is_an_alarm() {
    let ((_, _port, config), broker) = (slow_probe(), OddBroker::new(Default::default(), 1));
    let site = Site::new(&(config + &broker.config() + "commands = true"));
    assert_has(&site.run("check --connect").fails_with(1), "peroxd/gw/command");
    let _daemon = site.start();
    assert_has(&message(&site, "mqtt_refused"), "peroxd/gw/command");
    site.wait_for_delivery();
}

#[test]
fn each_status_gets_its_advice_and_costs_no_record() {
    side_by_side(STATUSES.into_iter().enumerate(), |(index, (status, text, advice, lasts))| {
        let habits = odd_influx::Habits { fixed: Some((status, "", text)), ..Default::default() };
        let ((_, _port, config), server) = (slow_probe(), OddInflux::new(habits, 1));
        let site = Site::new(&(config + &server.config(index % 2 == 0)));
        assert_has(&site.run("check --connect").fails_with(1), advice);
        let _daemon = site.start();
        let said = if lasts { message(&site, "influxdb_refused") } else { problem(&site) };
        [&format!("HTTP {status}"), text, advice].iter().for_each(|part| assert_has(&said, part));
        site.alarm("influxdb_refused", lasts);
        server.books().habits.fixed = None;
        site.wait_for_readings(12);
        let stored = site.stored_readings().len();
        site.wait_for_delivery();
        assert!(server.count("peroxd,") >= stored && output(&site)["rejected"] == 0, "{status}");
    });
}
