//! Any broker gets all that it would take, and what it will not is said.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::delivery::{assert_all_arrive, numbered_probe, published_numbers};
use crate::formats::old_store;
use crate::support::daemon::Site;
use crate::support::device::{Device, Port};
use crate::support::mqtt::{Broker, Message};
use crate::support::odd_broker::{Habits, No, OddBroker};
use crate::support::{assert_has, side_by_side, wait_for, wait_until};

/// Polled ten times a second, at 500 ppm, with a cycle that ends at once.
pub fn slow_probe() -> (Device, Port, String) {
    let (device, port, config) = numbered_probe();
    (
        device,
        port,
        config.replace("20ms", "100ms") + "cycle = { end_delay = '0s', min_peak_ppm = 100 }\n",
    )
}

#[track_caller]
pub fn message(site: &Site, rule: &str) -> String {
    site.alarm(rule, true)["message"].as_str().unwrap().into()
}

pub fn output(site: &Site) -> Value {
    site.status()["health"]["outputs"][0].take()
}

fn mosquitto(options: &str) -> Broker {
    let mut broker = Broker::stopped();
    broker.start(options);
    broker
}

#[test]
fn with_nothing_but_url_readings_alarms_and_the_will_arrive_through_three_real_brokers() {
    for (broker, is_legacy) in
        [(Broker::running(), false), (Broker::nats(), true), (Broker::aedes("/none"), true)]
    {
        let (_, _port, config) = numbered_probe();
        let (site, subscriber) = (Site::new(&(config + &broker.config())), broker.subscribe());
        assert_eq!(site.run("check --connect").ok().contains("speaks only MQTT 3.1.1"), is_legacy);
        let daemon = site.start();
        subscriber.wait("/alarm/near_saturation", |alarm| alarm["active"] == true);
        assert_all_arrive(&site, || published_numbers(&subscriber.messages()));
        assert_eq!(site.run("status").ok().contains("speaks only MQTT 3.1.1"), is_legacy);
        assert_eq!(subscriber.on("/status").pop(), Some(json!({"state": "online"})));
        drop(daemon);
        wait_until("the will", || {
            subscriber.on("/status").pop() == Some(json!({"state": "offline"}))
        });
    }
}

#[test]
fn a_topic_that_is_hung_up_on_is_named_and_held_back_while_the_rest_flow() {
    let ((_, _port, config), broker) = (numbered_probe(), Broker::aedes("/health"));
    let (site, subscriber) = (Site::new(&(config + &broker.config())), broker.subscribe());
    assert_has(&site.run("check --connect").fails_with(1), "hangs up on peroxd/gw/health");
    let daemon = site.start();
    assert_has(&message(&site, "mqtt_refused"), "refuses peroxd/gw/health (it hangs up");
    assert_all_arrive(&site, || published_numbers(&subscriber.messages()));
    site.wait_for_delivery();
    assert!(!daemon.output().contains("client id"));
    assert_eq!(site.alarm("mqtt_limited", false)["state"], "normal");
}

#[test]
fn an_event_over_the_brokers_limit_goes_shortened_and_in_its_place() {
    side_by_side(["", "version = '3.1.1'"], |version| {
        let ((device, _port, config), broker) = (slow_probe(), mosquitto("max_packet_size 1024"));
        let (site, subscriber) =
            (Site::new(&(config + &broker.config() + version)), broker.subscribe());
        let _daemon = site.start();
        site.wait_for_readings(5);
        device.set_float(0, 0.0);
        let end = subscriber.wait("/event", |event| event["type"] == "cycle_end");
        assert_eq!(
            [&end["shortened"], &end["verdict"]],
            [&json!(true), &site.event("cycle_end")["verdict"]]
        );
        assert_has(&message(&site, "mqtt_limited"), "go shortened");
        let last = subscriber.wait("/event", |event| event["rule"] == "mqtt_limited")["seq"]
            .as_u64()
            .unwrap();
        let numbers = || {
            subscriber
                .on("/event")
                .iter()
                .filter_map(|it| it["seq"].as_u64())
                .collect::<BTreeSet<_>>()
        };
        wait_until("every event", || (1..=last).all(|seq| numbers().contains(&seq)));
    });
}

#[test]
fn an_untold_limit_costs_no_record_and_is_forgotten_once_it_is_mended() {
    let ((_, _port, config), broker) = (
        slow_probe(),
        OddBroker::new(
            Habits { poison: Some(("\"values\"", No::Code(0x95))), ..Habits::default() },
            1,
        ),
    );
    let site = Site::new(&(config + &broker.config()));
    let _daemon = site.start();
    assert_has(&message(&site, "mqtt_refused"), "raise that limit");
    broker.books().habits.poison = None;
    assert_all_arrive(&site, || published_numbers(&broker.books().taken));
    assert_eq!(output(&site)["rejected"], 0);
}

#[test]
fn a_broker_without_retain_or_qos_1_gets_what_it_allows_with_a_warning() {
    side_by_side(
        [("retain_available false", "retains nothing"), ("max_qos 0", "only QoS 0")],
        |(option, warning)| {
            let ((_, _port, config), broker) = (numbered_probe(), mosquitto(option));
            let (site, subscriber) = (Site::new(&(config + &broker.config())), broker.subscribe());
            assert_has(&site.run("check --connect").ok(), warning);
            let _daemon = site.start();
            subscriber.wait("/alarm/near_saturation", |alarm| alarm["active"] == true);
            assert_all_arrive(&site, || published_numbers(&subscriber.messages()));
            assert_has(&message(&site, "mqtt_limited"), warning);
            site.wait_for_delivery();
        },
    );
}

#[test]
fn check_fails_on_any_topic_that_the_daemon_needs_and_leaves_nothing_retained() {
    let topics = [
        "status",
        "health",
        "event",
        "channel/c/alarm/#",
        "channel/c/reading",
        "channel/c/backfill",
        "check",
    ];
    let cases = topics.map(|it| (it, "")).into_iter().chain([("event", "version = '3.1.1'")]);
    side_by_side(cases, |(denied, version)| {
        let ((_, _port, config), mut broker) = (numbered_probe(), Broker::stopped());
        let acl = broker.file("acl", format!("topic readwrite #\ntopic deny peroxd/gw/{denied}\n"));
        broker.start(&format!("acl_file {}", acl.display()));
        let outcome = Site::new(&(config + &broker.config() + version)).run("check --connect");
        match denied {
            "check" => drop(outcome.ok()),
            _ => assert_has(
                &outcome.fails_with(1),
                &format!("peroxd/gw/{}", denied.trim_end_matches('#')),
            ),
        }
        assert!(broker.subscribe().messages().iter().all(|message| !message.retained));
    });
}

#[test]
fn early_acknowledgements_count_and_nothing_is_sent_twice() {
    let ((_, _port, config), broker) =
        (numbered_probe(), OddBroker::new(Habits { reorders: true, ..Habits::default() }, 1));
    let site = Site::new(&(config.clone() + &Broker::stopped().config()));
    let daemon = site.start();
    ["shelve", "unshelve"]
        .repeat(10)
        .iter()
        .for_each(|it| drop(site.run(&format!("alarm {it} c saturation")).ok()));
    site.reload(&daemon, &(config + &broker.config()));
    site.wait_for_delivery();
    let numbers: Vec<_> =
        broker.on("/event").iter().map(|it| it["seq"].as_u64().unwrap()).collect();
    assert!(
        numbers.len() > 20 && numbers.iter().copied().eq(1..=numbers.len() as u64),
        "{numbers:?}"
    );
    assert_eq!(broker.books().connections, 1);
}

/// Raises `saturation`, and returns how much of the backlog overtook its state.
fn overtaken(site: &Site, device: &Device, broker: &OddBroker) -> usize {
    device.set_float(0, 600.0);
    site.alarm("saturation", true);
    let before = broker.books().taken.len();
    let is_it =
        |it: &Message| it.topic.ends_with("/c/alarm/saturation") && it.payload["active"] == true;
    let place = wait_for("the alarm's state", || broker.books().taken.iter().position(is_it));
    broker.books().taken[before.min(place)..place]
        .iter()
        .filter(|it| it.topic.ends_with("/backfill"))
        .count()
}

#[test]
fn under_a_quota_the_backlog_slows_itself_and_leaves_room() {
    side_by_side([No::Code(0x97), No::Silence], |no| {
        let broker = OddBroker::new(Habits { rate: Some((100, no)), ..Habits::default() }, 1);
        let (device, _port, config) = slow_probe();
        let site = Site::new(&(config + &broker.config()));
        old_store(&site, 20_000);
        let _daemon = site.start();
        wait_until("the backlog to settle", || broker.on("/backfill").len() > 200);
        let (live, refusals) = (broker.on("/reading").len(), broker.books().refusals);
        assert!(overtaken(&site, &device, &broker) <= 16);
        wait_until("more of the backlog", || broker.on("/backfill").len() > 400);
        let arrived = published_numbers(
            &broker
                .books()
                .taken
                .iter()
                .filter(|it| it.topic.ends_with("/reading"))
                .cloned()
                .collect::<Vec<_>>(),
        );
        assert!(
            arrived[live..].windows(2).all(|pair| pair[1] == pair[0] + 1),
            "{no:?} {arrived:?}"
        );
        assert_eq!(broker.books().refusals, refusals, "{no:?}");
        assert_eq!(site.alarm("mqtt_refused", false)["state"], "normal");
    });
}

#[test]
fn a_quota_below_the_live_traffic_is_an_alarm_that_still_gets_through() {
    let broker =
        OddBroker::new(Habits { rate: Some((30, No::Code(0x97))), ..Habits::default() }, 1);
    let (_, _port, config) = numbered_probe();
    let site = Site::new(&(config + &broker.config()));
    let _daemon = site.start();
    let told = |it: &Value| {
        it["message"].as_str().is_some_and(|text| text.contains("quota") && !text.contains("ACL"))
    };
    wait_until("the alarm at the broker", || broker.on("/alarm/mqtt_refused").iter().any(told));
}

#[test]
fn an_outage_that_lasts_is_an_alarm_for_each_output() {
    let ((_, _port, config), mut broker) = (numbered_probe(), Broker::stopped());
    let influx = crate::support::influx::Influx::stopped().config();
    let site = Site::new(&format!(
        "{config}{}max_outage = '2s'\n{influx}max_outage = '2s'",
        broker.config()
    ));
    let _daemon = site.start();
    assert_has(&message(&site, "mqtt_unreachable"), "Connection refused");
    assert_has(&message(&site, "influxdb_unreachable"), "Connection refused");
    broker.start("");
    site.alarm("mqtt_unreachable", false);
}

fn draw(random: &mut fastrand::Rng) -> Habits {
    let mut sometimes = |one_in: u8| random.u8(..one_in) == 0;
    let [
        is_legacy,
        is_small,
        is_narrow,
        is_slow,
        has_denial,
        has_poison,
        is_flaky,
        is_qos_0,
        no_retain,
        reorders,
        refuses_wills,
    ] = [3, 3, 3, 3, 2, 4, 3, 6, 5, 2, 6].map(&mut sometimes);
    let only_qos_0 = is_qos_0 && !is_legacy;
    // 3.1.1 has no codes, and at QoS 0 only an end to the connection shows.
    let mut no = |code| match (is_legacy, only_qos_0) {
        (true, _) => [No::HangUp, No::Silence][random.usize(..2)],
        (_, true) => [No::HangUp, No::Disconnect(code)][random.usize(..2)],
        _ => [No::HangUp, No::Silence, No::Disconnect(code), No::Code(code)][random.usize(..4)],
    };
    let (denial, throttle) = (no(0x87), Some(no(0x97)).filter(|&it| it != No::HangUp));
    let topic =
        ["/health", "/event", "/c/reading", "/old/backfill", "/alarm/low_vitality", "/cycle"]
            [random.usize(..6)];
    Habits {
        legacy: is_legacy.then(|| [No::Code(1), No::HangUp][random.usize(..2)]),
        max_packet: (is_small && !is_legacy).then(|| random.u32(400..1200)),
        untold_max_packet: (is_small && is_legacy).then(|| random.usize(700..1200)),
        receive_maximum: (is_narrow && !is_legacy).then(|| random.u16(1..12)),
        keep_alive: (is_narrow && !is_legacy).then_some(2),
        no_retain: no_retain && !is_legacy,
        denied: has_denial.then_some((topic, denial)),
        poison: (has_poison && !is_legacy && !only_qos_0)
            .then_some(("\"temperature_c\":7.0", No::Code(0x99))),
        rate: throttle.filter(|_| is_slow).map(|no| (random.usize(100..200), no)),
        hang_ups: if is_flaky { 0.005 } else { 0.0 },
        only_qos_0,
        reorders,
        refuses_wills,
        ..Habits::default()
    }
}

/// `OUTPUT_SEEDS=0..300` is the long form.
pub fn seeds() -> std::ops::Range<u64> {
    let text = std::env::var("OUTPUT_SEEDS").unwrap_or("0..12".into());
    text.split_once("..").map(|(from, to)| from.parse().unwrap()..to.parse().unwrap()).unwrap()
}

#[test]
fn whatever_a_broker_would_take_arrives_and_the_rest_is_counted_and_alarmed() {
    side_by_side(seeds(), |seed| {
        let habits = draw(&mut fastrand::Rng::with_seed(seed));
        let ((device, _port, config), broker) =
            (slow_probe(), OddBroker::new(habits.clone(), seed));
        let (site, case) = (
            Site::new(&(config + &broker.config() + "backfill_rate = 200")),
            format!("seed {seed}: {habits:?}"),
        );
        old_store(&site, 400);
        let _daemon = site.start();
        wait_until(&case, || !broker.on("/alarm/saturation").is_empty());
        assert!(overtaken(&site, &device, &broker) <= 32, "{case}");
        device.set_float(0, 0.0);
        wait_until("the cycle's end", || {
            site.stored_events().iter().any(|it| it["type"] == "cycle_end" && it["channel"] == "c")
        });

        let is_denied = |topic: &str| habits.denied.is_some_and(|it| topic.contains(it.0));
        let is_poison =
            |record: &Value| habits.poison.is_some_and(|it| record.to_string().contains(it.0));
        let key =
            |record: &Value| format!("{} {} {}", record["channel"], record["time"], record["seq"]);
        let first = site.event("store_migrated")["seq"].as_u64();
        let (mut owed, mut withheld) = (BTreeSet::new(), 0);
        for record in [site.stored_readings(), site.stored_events()].concat() {
            let topic = record["seq"]
                .as_u64()
                .map_or(format!("/{}/backfill", record["channel"].as_str().unwrap_or("")), |_| {
                    "/event".into()
                });
            // The sample store's own records were delivered when it was made.
            if topic == "/isolator/backfill"
                || (topic == "/event" && record["seq"].as_u64() < first)
            {
                continue;
            } else if is_denied(&topic) || is_poison(&record) {
                withheld += 1;
            } else {
                owed.insert(key(&record));
            }
        }
        // Chance hang-ups may be taken for a quota, so delivery can be slow. It must not stop.
        while !owed.is_empty() {
            let before = owed.len();
            wait_until(&case, || {
                broker.books().taken.iter().for_each(|it| _ = owed.remove(&key(&it.payload)));
                owed.len() < before
            });
        }
        let latest = || broker.on("/c/alarm/saturation").pop().unwrap();
        wait_until(&case, || latest()["active"] == false);

        let (health, raised) = (output(&site), |rule| {
            site.status()["alarms"]
                .as_array()
                .unwrap()
                .iter()
                .find(|it| it["rule"] == rule && it["active"] == true)
                .map(|it| it["message"].to_string())
        });
        assert!(
            health["backlog_readings"].as_u64().unwrap()
                + health["backlog_events"].as_u64().unwrap()
                >= withheld,
            "{case}"
        );
        if let Some(part) = habits.denied.map(|it| it.0).or(habits.poison.map(|_| "/old/backfill"))
        {
            wait_until(&case, || raised("mqtt_refused").is_some_and(|text| text.contains(part)));
        }
        let was_shortened = broker.books().taken.iter().any(|it| it.payload["shortened"] == true);
        if was_shortened || habits.no_retain || habits.only_qos_0 || habits.refuses_wills {
            wait_until(&case, || raised("mqtt_limited").is_some());
        }
        assert_eq!(broker.books().breaches, [""; 0], "{case}");
    });
}
