//! Outages, refusals and rejections at the broker and the database.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::sync::atomic::Ordering::Relaxed;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::daemon::Site;
use crate::support::device::{Device, Port, Wiring};
use crate::support::influx::Influx;
use crate::support::mqtt::{Broker, Message};
use crate::support::relay::Relay;
use crate::support::{assert_has, free_port, ms, wait_for, wait_until};

/// A probe near saturation whose polls are numbered in the extra point `n`, and its config.
pub fn numbered_probe() -> (Device, Port, String) {
    let device = Device::probe(500.0);
    device.count_polls();
    let port = device.attach(Wiring::Tcp);
    let config = port.probe_config("20ms") + "extra.n = 'probe.n'\n";
    (device, port, config)
}

pub fn through(relay: &Relay) -> String {
    format!("[mqtt]\nurl = 'mqtt://127.0.0.1:{}'\n", relay.port.number)
}

pub fn numbers<'a>(values: impl IntoIterator<Item = &'a Value>) -> Vec<u64> {
    values.into_iter().filter_map(|values| values["n"].as_f64()).map(|n| n as u64).collect()
}

pub fn stored_numbers(site: &Site) -> BTreeSet<u64> {
    numbers(site.stored_readings().iter().map(|reading| &reading["values"])).into_iter().collect()
}

pub fn published_numbers(messages: &[Message]) -> Vec<u64> {
    numbers(messages.iter().map(|message| &message.payload["values"]))
}

/// Waits until all that is stored by now is among `delivered`.
#[track_caller]
pub fn assert_all_arrive(site: &Site, delivered: impl Fn() -> Vec<u64>) {
    let stored = wait_for("stored readings", || {
        Some(stored_numbers(site)).filter(|stored| !stored.is_empty())
    });
    wait_until("every stored reading", || stored.is_subset(&delivered().into_iter().collect()));
}

fn backlog(site: &Site, output: usize) -> u64 {
    site.status()["health"]["outputs"][output]["backlog_readings"].as_u64().unwrap()
}

#[test]
fn with_both_servers_absent_alarms_go_on_and_later_all_arrives_live_data_first() {
    let ((_, _port, config), broker, mut influx) =
        (numbered_probe(), Broker::running(), Influx::running());
    let relay = Relay::to(broker.port, true);
    relay.cut(true);
    influx.process = None;
    let site = Site::new(&(config + &through(&relay) + &influx.config()));
    let mut daemon = site.start();
    site.alarm("near_saturation", true);
    wait_until("a backlog", || backlog(&site, 0) > 200);
    assert_eq!(
        daemon.output().matches("delivery will be retried").count(),
        2,
        "once for each output"
    );
    daemon.terminate();
    let _daemon = site.start();
    site.wait_for_readings(5);

    // The database stays away, and must not hold up the broker.
    relay.cut(false);
    assert_all_arrive(&site, || published_numbers(&relay.acknowledged()));
    let messages = relay.acknowledged();
    let first =
        |ending: &str| messages.iter().position(|message| message.topic.ends_with(ending)).unwrap();
    assert!(
        first("/alarm/near_saturation") < first("/reading")
            && first("/reading") < first("/backfill")
    );
    assert_eq!(
        messages[first("/backfill")].payload,
        site.stored_readings()[0],
        "a replay has its original time and form"
    );
    let events: Vec<_> =
        messages.iter().filter_map(|message| message.payload["seq"].as_u64()).collect();
    assert_eq!(events, (1..=events.len() as u64).collect::<Vec<_>>());

    relay.cut(true);
    influx.start("");
    assert_all_arrive(&site, || numbers(&influx.query("SELECT n FROM peroxd")));
}

#[test]
fn a_withheld_acknowledgement_is_sent_again_with_or_without_a_broker_restart() {
    for restart in [true, false] {
        let ((_, _port, config), mut broker) = (numbered_probe(), Broker::running());
        let relay = Relay::to(broker.port, true);
        let site = Site::new(&(config + &through(&relay)));
        let _daemon = site.start();
        relay.watch.withhold.store(true, Relaxed);
        let withheld = wait_for("a reading to withhold", || relay.withheld());
        if restart {
            broker.process = None;
            broker.start("");
        }
        wait_until("the reading again", || {
            relay.acknowledged().iter().any(|message| message.payload == withheld.payload)
        });
        assert_all_arrive(&site, || published_numbers(&relay.acknowledged()));
    }
}

#[test]
fn an_acl_that_denies_our_topics_is_an_alarm_and_the_data_is_kept() {
    let ((_, _port, config), mut broker) = (numbered_probe(), Broker::stopped());
    // The will needs the status topic.
    let acl = broker.file("acl", "topic readwrite peroxd/gw/status\n");
    broker.start(&format!("acl_file {}", acl.display()));
    let relay = Relay::to(broker.port, true);
    let site = Site::new(&(config + &through(&relay)));
    let _daemon = site.start();
    assert_has(site.alarm("mqtt_refused", true)["message"].as_str().unwrap(), "ACL");
    wait_until("a backlog", || backlog(&site, 0) > 50);
    broker.file("acl", "topic readwrite #\n");
    broker.process.as_ref().unwrap().signal(Signal::HUP);
    site.alarm("mqtt_refused", false);
    assert_all_arrive(&site, || published_numbers(&relay.acknowledged()));
    assert_eq!(broker.subscribe().on("/alarm/near_saturation")[0]["active"], true);
    site.wait_for_delivery();
}

#[test]
fn gateways_of_one_name_get_distinct_client_ids_and_a_forced_clash_gets_a_hint() {
    let ((_, _port, config), broker) = (numbered_probe(), Broker::running());
    let pair = |more: &str| {
        [(); 2]
            .map(|()| Site::new(&(config.clone() + &broker.config() + more)))
            .map(|site| (site.start(), site))
    };
    for (daemon, site) in &pair("") {
        site.wait_for_readings(50);
        site.wait_for_delivery();
        assert!(!daemon.output().contains("retried"));
    }
    let clashing = pair("client_id = 'same'");
    wait_until("the hint", || {
        clashing
            .iter()
            .any(|entry| entry.0.output().contains("another client use the client id `same`"))
    });
}

#[test]
fn mqtt_3_1_1_works_and_a_crash_leaves_the_last_will() {
    let ((_, _port, config), broker) = (numbered_probe(), Broker::running());
    let (site, subscriber) = (
        Site::new(&(config + &broker.config() + "version = '3.1.1'\nprefix = 'site/a'")),
        broker.subscribe(),
    );
    let daemon = site.start();
    subscriber.wait("site/a/gw/channel/c/reading", |reading| reading["quality"] == "good");
    drop(daemon);
    subscriber.wait("site/a/gw/status", |status| *status == json!({"state": "offline"}));
}

#[test]
fn the_retained_alarm_of_a_removed_rule_or_channel_is_cleared_by_a_reload_or_a_restart() {
    let ((_, _port, config), broker) = (numbered_probe(), Broker::running());
    let (rule, channel) =
        ("[alarm.wet]\nquantity = 'rh_pct'\nabove = 5\n", "[channel.other]\ndevice = 'probe'\n");
    let site = Site::new(&format!("{config}{rule}{channel}{}", broker.config()));
    let retained = |part: &str| {
        broker
            .subscribe()
            .messages()
            .iter()
            .any(|message| message.retained && message.topic.contains(part))
    };
    let mut daemon = site.start();
    wait_until("both to be retained", || retained("c/alarm/wet") && retained("other/alarm"));
    site.reload(&daemon, &format!("{config}{channel}{}", broker.config()));
    wait_until("the rule to be cleared", || !retained("alarm/wet"));
    daemon.terminate();
    site.configure(&(config + &broker.config()));
    let _daemon = site.start();
    wait_until("the channel to be cleared", || !retained("other/alarm"));
    assert!(retained("c/alarm/near_saturation"));
}

#[test]
fn an_event_of_over_10_kib_is_published_in_both_versions() {
    for version in ["5", "3.1.1"] {
        let ((_, _port, config), broker) = (numbered_probe(), Broker::running());
        let (site, subscriber) = (
            Site::new(&format!("{config}{}version = '{version}'", broker.config())),
            broker.subscribe(),
        );
        let daemon = site.start();
        site.reload(
            &daemon,
            &(0..50).map(|n| format!("{}{n} = 1\n", "k".repeat(200))).collect::<String>(),
        );
        subscriber.wait("/event", |event| {
            event["reason"].as_str().is_some_and(|reason| reason.len() > 10_240)
        });
    }
}

#[test]
fn commands_are_off_unless_configured_and_a_retained_one_is_ignored() {
    let ((_, _port, config), broker) = (numbered_probe(), Broker::running());
    let ack = |who: &str| {
        json!({"action": "ack", "channel": "c", "rule": "near_saturation", "operator": who})
            .to_string()
    };
    let (site, subscriber) = (Site::new(&(config.clone() + &broker.config())), broker.subscribe());
    let daemon = site.start();
    subscriber.wait("/alarm/near_saturation", |alarm| alarm["active"] == true);
    broker.publish("peroxd/gw/command", &ack("stale"), true);
    site.reload(&daemon, &(config + &broker.config() + "commands = true"));
    daemon.wait_for_output("ignoring a retained message");
    broker.publish("peroxd/gw/command", "{not json", false);
    subscriber.wait("/command/result", |result| result["ok"] == false);
    broker.publish("peroxd/gw/command", &ack("scada"), false);
    let event = subscriber.wait("/event", |event| event["change"] == "acknowledged");
    assert_eq!((&event["operator"], &event["via"]), (&json!("scada"), &json!("mqtt")));
}

#[test]
fn a_reload_or_a_new_output_keeps_the_backlog_and_repeats_nothing_acknowledged() {
    let ((_, port, config), broker, influx) =
        (numbered_probe(), Broker::running(), Influx::running());
    let relay = Relay::to(broker.port, true);
    let site = Site::new(&(config.clone() + &through(&relay)));
    let daemon = site.start();
    assert_all_arrive(&site, || published_numbers(&relay.acknowledged()));
    // Only what is in flight at the cut may be sent twice; these were settled well before it.
    let settled: BTreeSet<u64> = published_numbers(&relay.acknowledged()).into_iter().collect();
    site.wait_for_readings(20);
    relay.cut(true);
    wait_until("a backlog", || backlog(&site, 0) > 50);
    site.reload(
        &daemon,
        &format!(
            "{config}label = 'new'\n{}backfill_rate = 999\n{}",
            through(&relay),
            influx.config()
        ),
    );
    relay.cut(false);
    assert_all_arrive(&site, || published_numbers(&relay.acknowledged()));
    assert_all_arrive(&site, || numbers(&influx.query("SELECT n FROM peroxd")));
    assert_eq!(
        published_numbers(&relay.acknowledged()).iter().filter(|n| settled.contains(n)).count(),
        settled.len()
    );
    assert_eq!(port.connections(), 1, "an untouched bus keeps its connection");
    assert_eq!(
        site.stored_events().iter().filter(|event| event["rule"] == "near_saturation").count(),
        1
    );
}

#[test]
fn a_type_conflict_or_a_point_past_retention_is_set_aside_and_the_rest_land() {
    let ((device, _port, config), influx) = (numbered_probe(), Influx::running());
    device.set(0x211, &[128]);
    let site = Site::new(&(config + &influx.config()));
    influx.query("ALTER RETENTION POLICY autogen ON edge DURATION 1h SHARD DURATION 1h");
    influx.write("peroxd,channel=x probe_rs_pct=\"text\"");
    site.write("clock", "-3h");
    let _daemon = site.start_as(crate::record::with_fake_clock(&mut site.command("run"), &site));
    let rejected =
        || std::fs::read_to_string(site.path("data/influxdb-rejected.txt")).unwrap_or_default();
    // While the clock is wrong the server takes nothing, and so nothing is given up.
    assert_has(site.alarm("influxdb_refused", true)["message"].as_str().unwrap(), "clock");
    crate::record::set_clock(&site, "+0");
    wait_until("an old point", || rejected().contains("beyond retention policy"));
    site.wait_for_readings(10);
    device.set(0x211, &[0]);
    site.wait_for_readings(5);
    device.set(0x211, &[128]);
    wait_until("a conflict", || rejected().contains("field type conflict"));
    site.alarm("influxdb_rejected", true);
    let set_aside = || {
        rejected()
            .split(",n=")
            .skip(1)
            .map(|rest| rest.split('.').next().unwrap().parse().unwrap())
            .collect::<Vec<u64>>()
    };
    assert_all_arrive(&site, || {
        [numbers(&influx.query("SELECT n FROM peroxd")), set_aside()].concat()
    });
    assert!(numbers(&influx.query("SELECT n FROM peroxd")).len() > 10);
    assert_has(site.event("data_loss")["cause"].as_str().unwrap(), "InfluxDB rejected");
}

#[test]
fn lines_that_keep_being_rejected_are_one_standing_alarm() {
    let ((_, _port, config), influx) = (numbered_probe(), Influx::running());
    influx.write("peroxd,channel=x probe_rs_pct=\"text\"");
    let site = Site::new(&(config + &influx.config()));
    let daemon = site.start();
    wait_until("five seconds of rejections", || {
        site.status()["health"]["outputs"][0]["rejected"].as_u64() > Some(250)
    });
    assert_eq!(daemon.output().matches("gateway influxdb_rejected").count(), 1);
}

#[test]
fn credentials_that_are_revoked_for_a_while_lose_nothing() {
    let ((_, _port, config), mut influx) = (numbered_probe(), Influx::stopped());
    influx.start("auth-enabled = true");
    for statement in [
        "CREATE USER admin WITH PASSWORD 'admin-password' WITH ALL PRIVILEGES",
        "CREATE DATABASE edge",
        "CREATE USER gw WITH PASSWORD 'p'",
    ] {
        influx.query(statement);
    }
    let site =
        Site::new(&(config + &influx.config() + "username = 'gw'\npassword_env = 'PASSWORD'"));
    let _daemon = site.start_as(site.command("run").env("PASSWORD", "p"));
    assert_has(site.alarm("influxdb_refused", true)["message"].as_str().unwrap(), "HTTP 403");
    influx.query("GRANT WRITE ON edge TO gw");
    site.alarm("influxdb_refused", false);
    assert_all_arrive(&site, || numbers(&influx.query("SELECT n FROM peroxd")));
}

#[test]
fn a_database_that_takes_over_a_second_for_each_write_still_gets_the_backlog() {
    let ((_, _port, config), influx) = (numbered_probe(), Influx::running());
    let (number, server) = (free_port(), influx.port);
    let site =
        Site::new(&(config + &influx.config().replace(&server.to_string(), &number.to_string())));
    let _daemon = site.start();
    wait_until("a backlog", || backlog(&site, 0) > 250);
    let _slow = Port::socket(number, move |near| {
        let (mut far, mut bytes) =
            (std::net::TcpStream::connect(("127.0.0.1", server)).ok()?, vec![0; 1 << 20]);
        far.set_read_timeout(Some(ms(100))).ok()?;
        loop {
            let length = near.read(&mut bytes).ok().filter(|&length| length > 0)?;
            far.write_all(&bytes[..length]).ok()?;
            if let Ok(length) = far.read(&mut bytes) {
                std::thread::sleep(ms(1200));
                near.write_all(&bytes[..length]).ok()?;
            }
        }
    });
    assert_all_arrive(&site, || numbers(&influx.query("SELECT n FROM peroxd")));
}

#[test]
fn one_denied_channel_holds_up_no_other_and_a_topic_that_cannot_be_cleared_is_let_go() {
    let ((_, _port, config), mut broker) = (numbered_probe(), Broker::stopped());
    let acl = broker.file("acl", "topic readwrite #\ntopic deny peroxd/gw/channel/denied/#\n");
    let site = Site::new(&format!("{config}[channel.denied]\ndevice = 'probe'\n"));
    let daemon = site.start();
    site.wait_for_readings(600);
    broker.start(&format!("acl_file {}", acl.display()));
    let relay = Relay::to(broker.port, true);
    site.reload(
        &daemon,
        &format!("{config}[channel.denied]\ndevice = 'probe'\n{}", through(&relay)),
    );
    site.alarm("mqtt_refused", true);
    assert_all_arrive(&site, || published_numbers(&relay.acknowledged()));

    let site = Site::new(&format!(
        "{config}[channel.denied]\ndevice = 'probe'\n{}",
        Broker::stopped().config()
    ));
    let daemon = site.start();
    site.reload(&daemon, &format!("{config}{}prefix = 'other'", broker.config()));
    daemon.wait_for_output("will not let the old topic");
    site.wait_for_delivery();
    assert_eq!(site.alarm("mqtt_refused", false)["state"], "normal");
}

#[test]
fn a_new_prefix_clears_the_old_health_by_a_reload_or_a_restart() {
    let ((_, _port, config), broker) = (numbered_probe(), Broker::running());
    let under = |prefix: &str| format!("{config}{}prefix = '{prefix}'\n", broker.config());
    let is_retained = |prefix: &str| {
        let topic = format!("{prefix}/gw/health");
        broker.subscribe().messages().iter().any(|it| it.retained && it.topic == topic)
    };
    let site = Site::new(&under("first"));
    let mut daemon = site.start();
    wait_until("the first health", || is_retained("first"));
    site.reload(&daemon, &under("second"));
    wait_until("the second health alone", || is_retained("second") && !is_retained("first"));
    daemon.terminate();
    site.configure(&under("third"));
    let _daemon = site.start();
    wait_until("the third health alone", || is_retained("third") && !is_retained("second"));
}
