//! The store under crashes, damage, bad disks and a wandering clock.

use std::process::Command;

use serde_json::{Value, json};

use crate::delivery::{
    assert_all_arrive, numbered_probe, numbers, published_numbers, stored_numbers,
};
use crate::support::daemon::Site;
use crate::support::influx::Influx;
use crate::support::mqtt::Broker;
use crate::support::{Process, assert_has, get, run, wait_for, wait_until};

/// Sets only the wall clock, from the site's file `clock`.
pub fn with_fake_clock<'a>(command: &'a mut Command, site: &Site) -> &'a mut Command {
    let library =
        run(Command::new("faketime").args(["-m", "-f", "+0", "printenv", "LD_PRELOAD"])).ok();
    command
        .env("LD_PRELOAD", library.trim())
        .env("FAKETIME_TIMESTAMP_FILE", site.path("clock"))
        .envs([("FAKETIME_NO_CACHE", "1"), ("FAKETIME_DONT_FAKE_MONOTONIC", "1")])
}

pub fn set_clock(site: &Site, offset: &str) {
    site.write("clock.new", offset);
    std::fs::rename(site.path("clock.new"), site.path("clock")).unwrap();
}

#[test]
fn kill_9_costs_at_most_the_last_second_of_readings_and_no_event_or_alarm_state() {
    let (device, _port, config) = numbered_probe();
    let site = Site::new(&config);
    for round in 0..5 {
        let daemon = site.start();
        site.alarm("near_saturation", true);
        site.wait_for_readings(60 + 9 * round);
        site.run(&format!("alarm shelve c saturation -m round{round}")).ok();
        site.wait_for_readings(7 * round);
        drop(daemon);
        let polls: Vec<_> =
            device.asked().into_iter().filter(|asked| asked.address == 100).collect();
        let last_stored = &polls[*stored_numbers(&site).last().unwrap() as usize - 1];
        // A commit starts within the second; how long the disk then takes is not ours to promise.
        assert!(
            polls[polls.len() - 1].at - last_stored.at < std::time::Duration::from_millis(1500)
        );
        assert_eq!(site.event("alarm")["comment"], format!("round{round}"));
        site.run("verify").ok();
    }
    let events = site.stored_events();
    assert_eq!(
        events.iter().filter(|event| event["rule"] == "near_saturation").count(),
        1,
        "neither a false clear nor a second raise"
    );
    assert_eq!(events.iter().filter(|event| event["type"] == "start").count(), 5);
}

#[test]
fn a_damaged_store_is_set_aside_whole_and_the_daemon_starts_with_an_alarm() {
    let damages: [fn(&mut Vec<u8>); 4] = [
        |bytes| bytes.truncate(bytes.len() / 2),
        Vec::clear,
        |bytes| bytes[..100].fill(0xA5),
        // One bit of one value: 42.0 as a little-endian f32.
        |bytes| {
            let place = bytes.windows(4).rposition(|window| window == 42f32.to_le_bytes()).unwrap();
            bytes[place + 2] ^= 1;
        },
    ];
    for damage in damages {
        let (_, _port, config) = numbered_probe();
        let site = Site::new(&config);
        let mut daemon = site.start();
        site.wait_for_readings(100);
        daemon.terminate();
        let mut bytes = std::fs::read(site.path("data/peroxd.db")).unwrap();
        damage(&mut bytes);
        site.write("data/peroxd.db", &bytes);
        site.run("verify").fails_with(1);
        let mut daemon = site.start();
        assert_has(site.alarm("store_damaged", true)["message"].as_str().unwrap(), "damaged-1.db");
        assert!(site.path("data/damaged-1.db").metadata().unwrap().len() >= bytes.len() as u64);
        site.alarm("near_saturation", true);
        site.wait_for_readings(5);
        daemon.terminate();
        assert!(site.run("verify --json").json()["readings"].as_u64() > Some(0));
    }
}

#[test]
fn on_a_full_or_stalled_disk_alarms_and_live_data_go_on_and_nothing_is_lost() {
    for stalled in [false, true] {
        let ((device, _port, config), broker) = (numbered_probe(), Broker::running());
        let (site, subscriber) = (Site::new(&(config + &broker.config())), broker.subscribe());
        let mut daemon = site.start_as(&mut site.wrapped(&["sh"], "trap '' XFSZ; exec"));
        let blocker = rusqlite::Connection::open(site.path("data/peroxd.db")).unwrap();
        if stalled {
            blocker.execute_batch("BEGIN IMMEDIATE").unwrap();
        } else {
            daemon.fill_disk(Some(0));
        }
        subscriber.wait("/channel/gateway/alarm/store_fault", |alarm| alarm["active"] == true);
        assert_eq!(get(&site.url("/healthz")).0, 503);
        device.set_float(0, 600.0);
        subscriber.wait("/alarm/saturation", |alarm| alarm["active"] == true);
        subscriber.wait("/reading", |reading| reading["values"]["h2o2_ppm"] == 600.0);
        daemon.fill_disk(None);
        drop(blocker);
        site.alarm("store_fault", false);
        subscriber.wait("/event", |event| event["rule"] == "saturation");
        daemon.terminate();
        let stored = stored_numbers(&site);
        assert_eq!(stored.last().copied(), Some(stored.len() as u64));
    }
}

#[test]
fn a_small_disk_is_kept_from_filling_and_a_read_only_one_is_an_alarm() {
    for (options, kind) in [("size=3m", "/event"), ("ro", "/alarm/store_fault")] {
        let ((_, _port, config), broker) = (numbered_probe(), Broker::running());
        let channels: String =
            (0..40).map(|n| format!("[channel.c{n}]\ndevice = 'probe'\n")).collect();
        let (site, subscriber) = (
            Site::new(&format!("max_store = '8MiB'\n{config}{channels}{}", broker.config())),
            broker.subscribe(),
        );
        // A file system that only the daemon sees.
        let mount = format!(
            "mkdir {0} && mount -t tmpfs -o {options} tmpfs {0} && exec",
            site.path("data").display()
        );
        let _daemon = Process::start(
            &mut site.wrapped(&["unshare", "--map-root-user", "--mount", "sh"], &mount),
        );
        subscriber.wait(kind, |told| {
            told["cause"] == "a nearly full disk"
                || (told["rule"] == "store_fault" && told["active"] == true)
        });
        subscriber.wait("/c/alarm/near_saturation", |alarm| alarm["active"] == true);
        assert_eq!(
            subscriber.on("/alarm/store_fault").iter().any(|alarm| alarm["active"] == true),
            options == "ro"
        );
    }
}

#[test]
fn a_sync_that_fails_or_is_slow_loses_nothing_and_doubles_nothing() {
    // strace counts each thread's calls: these are the writer's, from its first commits on.
    for fault in
        ["error=EIO:when=2", "error=EIO:when=4..6", "error=EIO:when=5..12", "delay_enter=4s:when=4"]
    {
        let (_, _port, config) = numbered_probe();
        let site = Site::new(&config);
        // The store is made first, so that opening it takes no sync of its own.
        site.start().terminate();
        let inject = format!("inject=fsync,fdatasync:{fault}");
        let launcher = [
            "strace",
            "-Dfqq",
            "-o",
            "/dev/null",
            "-e",
            "trace=fsync,fdatasync",
            "-e",
            &inject,
            "sh",
        ];
        let mut daemon = site.start_as(&mut site.wrapped(&launcher, "exec"));
        daemon.wait_for_output("store_fault cleared");
        site.wait_for_readings(60);
        assert!(daemon.terminate().success());
        let (verified, stored) = (site.run("verify --json").json(), site.stored_readings());
        assert_eq!(
            (&verified["pruned_readings"], &verified["readings"]),
            (&json!(0), &json!(stored.len())),
            "{fault}"
        );
        let all = numbers(stored.iter().map(|reading| &reading["values"]));
        // The poll under way at the first stop has a number but no reading.
        assert!(
            all.windows(2).filter(|pair| pair[1] != pair[0] + 1).count() <= 1
                && all.is_sorted_by(|a, b| a < b),
            "{fault}"
        );
    }
}

#[test]
fn a_store_that_is_deleted_in_use_or_cut_short_is_followed_by_one_that_carries_on() {
    let (_, _port, config) = numbered_probe();
    let site = Site::new(&(config + &Broker::stopped().config()));
    let mut daemon = site.start();
    site.alarm("near_saturation", true);
    site.run("alarm ack").ok();
    site.wait_for_readings(100);
    std::fs::remove_file(site.path("data/peroxd.db")).unwrap();
    assert_has(site.alarm("store_damaged", true)["message"].as_str().unwrap(), "deleted");
    site.wait_for_readings(200);
    daemon.terminate();

    let (bytes, last) = (
        std::fs::read(site.path("data/peroxd.db")).unwrap(),
        site.event("stop")["seq"].as_u64().unwrap(),
    );
    site.write("data/peroxd.db", &bytes[..bytes.len() - 1024]);
    let _daemon = site.start();
    assert_eq!(site.event("store_replaced")["seq"], last + 1);
    assert_eq!(site.alarm("near_saturation", true)["state"], "acknowledged");
}

#[test]
fn a_data_directory_that_cannot_be_written_at_the_start_stops_nothing() {
    let ((_, _port, config), broker) = (numbered_probe(), Broker::running());
    let (site, subscriber) = (Site::new(&(config + &broker.config())), broker.subscribe());
    // A file in the directory's place refuses root too, as a read-only disk does.
    site.write("data", "");
    let mut daemon = Process::start(&mut site.command("run"));
    subscriber.wait("/alarm/store_fault", |alarm| alarm["active"] == true);
    subscriber.wait("/alarm/near_saturation", |alarm| alarm["active"] == true);
    subscriber.wait("/reading", |reading| reading["quality"] == "good");
    std::fs::remove_file(site.path("data")).unwrap();
    subscriber
        .wait("/event", |event| event["rule"] == "store_fault" && event["change"] == "cleared");
    assert_all_arrive(&site, || published_numbers(&subscriber.messages()));
    daemon.terminate();
    assert_eq!(stored_numbers(&site).first(), Some(&1));
}

#[test]
fn at_its_cap_the_store_drops_the_oldest_undelivered_readings_with_a_count_and_an_alarm() {
    let (_, _port, config) = numbered_probe();
    let channels: String = (0..60).map(|n| format!("[channel.c{n}]\ndevice = 'probe'\n")).collect();
    let site =
        Site::new(&format!("max_store = '1MiB'\n{config}{channels}{}", Broker::stopped().config()));
    let mut daemon = site.start();
    site.alarm("store_full", true);
    assert!(
        site.event("data_loss")["readings"].as_u64() > Some(0)
            && site.status()["health"]["store"]["dropped"].as_u64() > Some(0)
    );
    daemon.terminate();
    assert!(site.path("data/peroxd.db").metadata().unwrap().len() <= 1 << 20);
    assert!(site.run("verify --json").json()["pruned_readings"].as_u64() > Some(0));
    assert_eq!(site.stored_events()[0]["type"], "start", "events outlive readings");
}

#[test]
fn retention_deletes_old_readings_and_verify_still_works_against_a_published_head() {
    let ((_, _port, config), broker) = (numbered_probe(), Broker::running());
    let (site, subscriber) =
        (Site::new(&format!("retention = '2s'\n{config}{}", broker.config())), broker.subscribe());
    let mut daemon = site.start();
    assert_eq!(site.event("pruned")["cause"], "retention");
    daemon.terminate();
    subscriber.wait("/status", |status| status["state"] == "offline");
    let head = subscriber.on("/health").pop().unwrap()["head"].take();
    assert_has(
        &site.run(&format!("verify --head {}", head.as_str().unwrap())).ok(),
        "The outside head matches",
    );
    assert!(stored_numbers(&site).first() > Some(&1));
}

#[test]
fn clock_steps_are_events_and_cause_no_stall_burst_deletion_or_overwritten_point() {
    let ((device, _port, config), influx) = (numbered_probe(), Influx::running());
    let site = Site::new(&format!(
        "retention = '1min'\n{config}[alarm.slow]\nquantity = 'rh_pct'\nabove = 1\non_delay = '1h'\n{}",
        influx.config()
    ));
    let real = jiff::Timestamp::now().as_second();
    set_clock(&site, &format!("-{}", real - 1000));
    let started = std::time::Instant::now();
    let mut daemon = site.start_as(with_fake_clock(&mut site.command("run"), &site));
    site.alarm("clock_unset", true);
    assert_eq!(site.good_reading()["time_suspect"], true);
    for (offset, step, suspect) in [
        ("+0", real - 1000, false),
        ("+400d", 400 * 86_400, false),
        ("+0", -400 * 86_400, false),
        ("-3", -3, true),
    ] {
        site.wait_for_readings(160);
        set_clock(&site, offset);
        wait_until("the step's event", || {
            (site
                .stored_events()
                .iter()
                .rfind(|event| event["type"] == "clock_step")
                .map_or(0.0, |event| event["seconds"].as_f64().unwrap())
                - step as f64)
                .abs()
                < 0.5
        });
        let marked = |reading: &Value| reading["time_suspect"] == true;
        wait_until("the readings' marks", || {
            if suspect {
                site.stored_readings().iter().rev().take(300).any(marked)
            } else {
                !marked(&site.good_reading())
            }
        });
    }
    site.alarm("clock_unset", false);
    // Retention looks every quarter of its period.
    wait_until("a round of retention", || site.status()["health"]["uptime_s"].as_u64() > Some(16));
    assert_all_arrive(&site, || {
        numbers(&influx.query("SELECT n FROM peroxd WHERE time > 0 AND time < now() + 500d"))
    });
    assert_eq!(site.alarm("slow", false)["state"], "normal");
    daemon.terminate();
    let (stored, polls) =
        (stored_numbers(&site), device.asked().iter().filter(|asked| asked.address == 100).count());
    assert!(stored.len() + 1 >= polls && polls as u128 <= started.elapsed().as_millis() / 20 + 1);
}

#[test]
fn a_second_daemon_and_a_newer_format_are_refused_clearly() {
    let (_, _port, config) = numbered_probe();
    let site = Site::new(&config);
    let mut daemon = site.start();
    assert_has(&site.run("run").fails_with(1), "another peroxd is already using");
    site.good_reading();
    daemon.terminate();
    rusqlite::Connection::open(site.path("data/peroxd.db"))
        .unwrap()
        .pragma_update(None, "user_version", 99)
        .unwrap();
    let before = std::fs::read(site.path("data/peroxd.db")).unwrap();
    for command in ["run", "export", "verify"] {
        assert_has(&site.run(command).fails_with(1), "has format 99, from a newer peroxd");
    }
    assert_eq!(std::fs::read(site.path("data/peroxd.db")).unwrap(), before);
}

#[test]
fn export_gives_a_range_as_csv_while_the_daemon_runs_and_text_stays_text() {
    let (_, _port, config) = numbered_probe();
    let site = Site::new(&config);
    let _daemon = site.start();
    let stored =
        wait_for("readings", || Some(site.stored_readings()).filter(|stored| stored.len() > 20));
    let time = |index: usize| stored[index]["time"].as_str().unwrap();
    let exported =
        site.run(&format!("export --channel c --from {} --to {}", time(5), time(15))).ok();
    let rows: Vec<std::collections::HashMap<String, String>> =
        csv::Reader::from_reader(exported.as_bytes()).deserialize().map(Result::unwrap).collect();
    assert_eq!((rows.len(), &*rows[0]["time"], &*rows[0]["gateway"]), (10, time(5), "gw"));
    assert!(rows[0]["rs_pct"].starts_with("92.34"));
    run(site.command("alarm ack").args(["--operator", "@me", "-m", "=1+1\",\nx"])).ok();
    assert_has(&site.run("export --events").ok(), ",'@me,\"'=1+1\"\",\nx\",");
}

#[test]
fn a_disk_that_is_always_slow_is_one_standing_alarm() {
    let (_, _port, config) = numbered_probe();
    let site = Site::new(&config);
    site.start().terminate();
    let launcher = "strace -Dfqq -o /dev/null -e trace=fsync,fdatasync -e inject=fsync,fdatasync:delay_enter=4s:when=2+ sh";
    let daemon = site.start_as(&mut site.wrapped(&launcher.split(' ').collect::<Vec<_>>(), "exec"));
    site.alarm("store_fault", true);
    let mut heads = std::collections::BTreeSet::new();
    wait_until("three more commits", || {
        heads.insert(site.status()["health"]["store"]["readings_head"]["seq"].as_u64());
        heads.len() > 3
    });
    assert_eq!(daemon.output().matches("gateway store_fault").count(), 1);
}

#[test]
fn readings_wait_for_commit_interval_but_events_and_the_charts_do_not() {
    let (_, _port, config) = numbered_probe();
    let site = Site::new(&format!("commit_interval = '10min'\n{config}cycle.enabled = false"));
    let _daemon = site.start();
    site.alarm("near_saturation", true);
    let waiting = || site.status()["health"]["store"]["queued"].as_u64().unwrap();
    wait_until("four seconds of readings in memory", || waiting() > 200);
    let charted: Value = serde_json::from_str(&get(&site.url("/api/history?channel=c")).1).unwrap();
    assert!(charted["readings"].as_u64() > Some(200));
    site.run("alarm ack -m now").ok();
    assert_eq!(site.event("alarm")["comment"], "now");
    assert!(site.stored_readings().len() > 200);
}

#[test]
fn readings_from_before_a_large_step_forward_are_marked_also_in_the_backlog_and_the_report() {
    let ((device, _port, probe), mut broker) =
        (crate::store_integrity::idle_probe(), Broker::stopped());
    let relay = crate::support::relay::Relay::to(broker.port, true);
    let site = Site::new(&(probe + &crate::delivery::through(&relay)));
    set_clock(&site, "+0");
    let _daemon = site.start_as(with_fake_clock(&mut site.command("run"), &site));
    crate::store_integrity::cycle(&site, &device, 100.0, || ());
    site.event("cycle_end");
    set_clock(&site, "+3d");
    let step = site.event("clock_step")["time"].take();
    site.wait_for_readings(100);
    let is_marked_rightly = |reading: &serde_json::Value| {
        let is_early = reading["time"].as_str().unwrap()[..10] < step.as_str().unwrap()[..10];
        is_early == (reading["time_suspect"] == true)
    };
    let stored = site.stored_readings();
    assert!(stored[0]["time_suspect"] == true && stored.last().unwrap()["time_suspect"].is_null());
    assert_eq!(stored.iter().find(|it| !is_marked_rightly(it)), None);
    assert_has(&site.run("report 1").ok(), "Its dates are in doubt");
    broker.start("");
    wait_until("the backlog", || relay.acknowledged().iter().any(|sent| sent.payload == stored[0]));
    site.run("verify").ok();
}
