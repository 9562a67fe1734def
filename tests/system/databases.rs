//! Any InfluxDB gets all that it would take, and nothing that it refuses holds up the rest.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::brokers::{message, output, seeds, slow_probe};
use crate::delivery::{assert_all_arrive, numbers};
use crate::formats::old_store;
use crate::support::daemon::Site;
use crate::support::device::Device;
use crate::support::influx::Influx;
use crate::support::odd_influx::{Habits, OddInflux, millis_of};
use crate::support::{assert_has, ms, side_by_side, wait_until};

/// When the readings of [`old_store`] begin, ten to a second.
const OLD_S: i64 = 1_780_000_000;

/// Keeps a request of the backlog unanswered until an alarm's state, its event and a live reading have arrived.
fn assert_alarm_overtakes_backlog(device: &Device, server: &OddInflux) {
    wait_until("the backlog to begin", || server.books().has_backlog_waiting);
    device.set_float(0, 600.0);
    wait_until("the alarm's state", || {
        server.count("channel=c,gateway=gw,rule=saturation state=\"unack") > 0
    });
    wait_until("its event", || {
        server.count("rule=saturation,severity=critical change=\"raised") > 0
    });
    wait_until("the reading", || {
        server.count("h2o2_ppm=600.0") > 0 || server.books().habits.conflict.is_some()
    });
    server.books().takes_backlog = true;
}

#[test]
fn an_expired_backlog_is_set_aside_in_bulk_by_a_real_server() {
    let ((_, _port, config), influx) = (slow_probe(), Influx::running());
    influx.query("ALTER RETENTION POLICY autogen ON edge DURATION 1h SHARD DURATION 1h");
    let site = Site::new(&(config + &influx.config()));
    old_store(&site, 30_000);
    let _daemon = site.start();
    site.wait_for_delivery();
    assert_has(&message(&site, "influxdb_rejected"), "older than the database keeps");
    assert!(output(&site)["rejected"].as_u64() >= Some(30_000));
    assert_all_arrive(&site, || numbers(&influx.query("SELECT n FROM peroxd")));
}

#[test]
fn an_expired_run_takes_few_requests_and_ends_at_the_right_line() {
    let habits = Habits {
        distance: ms(40),
        expired_before: OLD_S + 5877,
        writes_partly: true,
        ..Habits::default()
    };
    let ((device, _port, config), server) = (slow_probe(), OddInflux::new(habits, 1));
    let site = Site::new(&(config + &server.config(false)));
    old_store(&site, 60_000);
    let _daemon = site.start();
    assert_alarm_overtakes_backlog(&device, &server);
    site.wait_for_delivery();
    let kept: BTreeSet<_> =
        server.books().kept.iter().filter(|it| it.contains("channel=old")).cloned().collect();
    assert_eq!((output(&site)["rejected"].as_u64(), kept.len()), (Some(58_770), 1230));
    assert!(server.books().requests.len() < 200);
}

#[test]
fn a_server_that_answers_once_a_second_gets_ever_larger_batches_and_alarms_beside_them() {
    let habits = Habits { flush: ms(1000), bad_every: Some(700_000), ..Habits::default() };
    let ((device, _port, config), server) = (slow_probe(), OddInflux::new(habits, 1));
    let site = Site::new(&(config + &server.config(true)));
    old_store(&site, 40_000);
    let _daemon = site.start();
    assert_alarm_overtakes_backlog(&device, &server);
    wait_until("the backlog", || {
        server.count("channel=old") >= 39_995 && output(&site)["rejected"] == 5
    });
    // The multiples of 700 s among those 4000 s.
    assert_eq!(
        (output(&site)["rejected"].as_u64(), server.count("channel=old")),
        (Some(5), 39_995)
    );
    assert!(server.books().requests.iter().any(|request| request.1 >= 4000));
}

#[test]
fn check_finds_a_field_of_another_type() {
    let ((_, _port, config), influx) = (slow_probe(), Influx::running());
    influx.write("peroxd,channel=x rs_pct=1i");
    assert_has(
        &Site::new(&(config + &influx.config())).run("check --connect").fails_with(1),
        "`rs_pct` with another type",
    );
}

#[test]
fn retry_after_is_kept_and_without_it_the_wait_grows() {
    side_by_side(
        [(false, 429, true), (true, 503, true), (true, 429, false)],
        |(has_buckets, status, is_told)| {
            let fixed = Some((status, if is_told { "retry-after: 3\r\n" } else { "" }, "later"));
            let ((_, _port, config), server) =
                (slow_probe(), OddInflux::new(Habits { fixed, ..Habits::default() }, 1));
            let site = Site::new(&(config + &server.config(has_buckets) + "max_outage = '2s'"));
            let _daemon = site.start();
            wait_until("four requests", || server.books().requests.len() >= 4);
            let times: Vec<_> = server.books().requests.iter().map(|request| request.0).collect();
            let least = if is_told { [3, 3] } else { [2, 4] }.map(Duration::from_secs);
            assert!(times[2] - times[1] >= least[0] && times[3] - times[2] >= least[1]);
            assert_has(&message(&site, "influxdb_unreachable"), &format!("HTTP {status}: later"));
        },
    );
}

#[test]
fn the_2_x_api_gets_its_token_which_shows_nowhere_else() {
    let habits = Habits { fixed: Some((401, "", "no, t0ken")), ..Habits::default() };
    let ((_, _port, config), server) = (slow_probe(), OddInflux::new(habits, 1));
    let site = Site::new(&(config + &server.config(true) + "token_file = 'token'"));
    site.write("token", "t0ken\r\n");
    let daemon = site.start();
    assert_has(&message(&site, "influxdb_refused"), "no, [secret]");
    let head = server.books().last_head.clone();
    assert_has(&head, "POST /api/v2/write?bucket=my+bucket&org=o&precision=ns");
    assert_has(&head, "authorization: Token t0ken");
    assert!(!(daemon.output() + &site.run("export --events").ok()).contains("t0ken"));
}

#[test]
fn whatever_a_database_would_take_arrives_and_the_rest_is_counted_and_alarmed() {
    side_by_side(seeds(), |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        let [is_far, is_slow, is_flaky, is_small, expires, conflicts, has_bad, has_poison] =
            [2, 3, 3, 3, 2, 3, 3, 4].map(|one_in| random.u8(..one_in) == 0);
        let habits = Habits {
            writes_partly: random.bool(),
            distance: ms(40 * u64::from(is_far)),
            flush: ms(300 * u64::from(is_slow)),
            mishaps: if is_flaky { 0.03 } else { 0.0 },
            most_lines: is_small.then(|| random.usize(40..500)),
            expired_before: if expires { OLD_S + random.i64(0..300) } else { 0 },
            conflict: conflicts.then_some("dose_ppm_min"),
            bad_every: has_bad.then_some(47_000),
            poison: has_poison.then_some("temperature_c=2999.0"),
            fixed: None,
            is_behind_proxy: is_small && random.bool(),
        };
        let ((device, _port, config), server) =
            (slow_probe(), OddInflux::new(habits.clone(), seed));
        let (site, case) = (
            Site::new(&(config + &server.config(random.bool()))),
            format!("seed {seed}: {habits:?}"),
        );
        old_store(&site, 3000);
        let mut daemon = site.start();
        assert_alarm_overtakes_backlog(&device, &server);
        device.set_float(0, 0.0);
        wait_until("the cycle's end", || {
            site.stored_events().iter().any(|it| it["type"] == "cycle_end" && it["channel"] == "c")
        });
        site.wait_for_readings(3);

        // As much of each record's line as the stand-in looks at.
        let (mut owed, mut refused, mut poisoned) = (BTreeSet::new(), 0, 0);
        let (readings, events) = (site.stored_readings(), site.stored_events());
        for reading in &readings {
            let time = reading["time"]
                .as_str()
                .unwrap()
                .parse::<jiff::Timestamp>()
                .unwrap()
                .as_millisecond();
            let channel = reading["channel"].as_str().unwrap();
            let fields: Vec<_> = reading["values"]
                .as_object()
                .unwrap()
                .iter()
                .map(|(key, it)| format!("{key}={it}"))
                .collect();
            let line = format!("channel={channel} {} {time}000000", fields.join(","));
            if habits.poison.is_some_and(|text| line.contains(text)) {
                poisoned += 1;
            } else if habits.flaw(&line).is_some() {
                refused += 1;
            } else {
                owed.insert(format!("{channel} {time}"));
            }
        }
        let (refused_events, taken): (Vec<_>, Vec<_>) =
            events.iter().partition(|it| conflicts && it["type"] == "cycle_end");
        owed.extend(taken.iter().map(|event| event["seq"].to_string()));
        let key = |line: &String| match line.strip_prefix("peroxd,channel=") {
            Some(rest) => Some(format!("{} {}", rest.split(',').next()?, millis_of(line))),
            None => Some(line.split_once("seq=")?.1.split('i').next()?.to_owned()),
        };
        wait_until(&case, || owed.is_subset(&server.books().kept.iter().filter_map(key).collect()));
        let refused = refused + refused_events.len() as u64;
        wait_until(&case, || output(&site)["rejected"].as_u64() >= Some(refused));
        assert_eq!(output(&site)["rejected"], refused, "{case}");
        site.alarm("influxdb_rejected", refused > 0);
        if poisoned > 0 {
            assert_has(&message(&site, "influxdb_refused"), "fails on some lines: HTTP 500");
            assert!(output(&site)["backlog_readings"].as_u64() >= Some(poisoned), "{case}");
        }
        daemon.terminate();
        let losses = site.stored_events().into_iter().filter(|it| it["type"] == "data_loss");
        let recorded: u64 = losses
            .map(|it| it["readings"].as_u64().unwrap() + it["events"].as_u64().unwrap())
            .sum();
        assert_eq!(recorded, refused, "{case}");
    });
}
