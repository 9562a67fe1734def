//! The chain is the record: whatever befalls the store, nothing changes or vanishes in silence.

use rusqlite::types::Value as Cell;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::delivery::{numbered_probe, published_numbers, stored_numbers};
use crate::record::{set_clock, with_fake_clock};
use crate::support::daemon::Site;
use crate::support::device::{Device, Port, Wiring, now};
use crate::support::mqtt::Broker;
use crate::support::{assert_has, get, wait_for, wait_until};

/// A cycle passes at 100 ppm; at 600 it fails, and `saturation` latches.
const CYCLES: &str = "cycle = { end_delay = '0s', max_gap = '1min', max_peak_ppm = 300 }\n[alarm.saturation]\nlatch = true\n";

pub fn idle_probe() -> (Device, Port, String) {
    let device = Device::probe(0.0);
    let port = device.attach(Wiring::Tcp);
    let config = port.probe_config("20ms") + "extra.n = 'probe.n'\n" + CYCLES;
    device.set(100, &[0]);
    (device, port, config)
}

fn chamber(site: &Site) -> Value {
    site.status()["chambers"][0].take()
}

/// Returns the cycle's id.
pub fn cycle(site: &Site, device: &Device, ppm: f32, meanwhile: impl FnOnce()) -> u64 {
    site.wait_for_readings(3);
    device.set_float(0, ppm);
    wait_until("a cycle", || chamber(site)["cycle"].is_object());
    site.wait_for_readings(10);
    meanwhile();
    device.set_float(0, 0.0);
    wait_until("its end", || chamber(site)["cycle"].is_null());
    chamber(site)["last"]["id"].as_u64().unwrap()
}

/// Oldest first.
pub fn verdicts(site: &Site) -> Vec<(u64, String)> {
    let cycles = site.run("cycles --json").json();
    let each = |it: &Value| (it["id"].as_u64().unwrap(), it["verdict"].as_str().unwrap().into());
    cycles.as_array().unwrap().iter().rev().map(each).collect()
}

fn head(site: &Site) -> String {
    site.run("verify --json").json()["head"].as_str().unwrap().into()
}

/// A stopped site whose cycle 1 has failed, with `saturation` latched.
fn after_a_failed_cycle() -> (Device, Port, Site) {
    let (device, port, config) = idle_probe();
    let site = Site::new(&config);
    let mut daemon = site.start();
    cycle(&site, &device, 600.0, || ());
    daemon.terminate();
    (device, port, site)
}

#[track_caller]
fn assert_carries_on(site: &Site, device: &Device) {
    assert_eq!(site.alarm("saturation", true)["state"], "latched");
    assert_eq!(cycle(site, device, 100.0, || ()), 2);
}

#[test]
fn a_store_that_is_unreadable_at_the_start_costs_no_id_and_no_alarm_state() {
    for unreadable in [&["data/peroxd.db"][..], &["data/peroxd.db", "data/reserve"]] {
        let (device, _port, site) = after_a_failed_cycle();
        unreadable.iter().for_each(|name| site.set_mode(name, 0));
        let mut daemon = site.start_as(&mut site.unprivileged());
        site.alarm("store_fault", true);
        cycle(&site, &device, 100.0, || ());
        unreadable.iter().for_each(|name| site.set_mode(name, 0o600));
        wait_until("the second cycle's record", || verdicts(&site).len() == 2);
        assert_eq!(verdicts(&site), [(1, "fail".into()), (2, "pass".into())]);
        assert_eq!(site.alarm("saturation", true)["state"], "latched");
        daemon.terminate();
        site.run("verify").ok();
    }
}

#[test]
fn a_run_that_never_reads_the_store_is_on_record_after_a_kill() {
    let (device, _port, site) = after_a_failed_cycle();
    ["data/peroxd.db", "data/reserve"].iter().for_each(|name| site.set_mode(name, 0));
    site.write(
        "peroxd.toml",
        std::fs::read_to_string(site.path("peroxd.toml")).unwrap() + "# blind\n",
    );
    let daemon = site.start_as(&mut site.unprivileged());
    cycle(&site, &device, 100.0, || ());
    site.run("alarm disable c low_vitality -m blind").ok();
    let has_it = |bytes: Vec<u8>| String::from_utf8_lossy(&bytes).contains(r#""comment":"blind""#);
    wait_until("the reserve", || std::fs::read(site.path("data/reserve")).is_ok_and(has_it));
    drop(daemon);
    site.set_mode("data/peroxd.db", 0o600);
    let mut daemon = site.start();
    site.alarm("store_full", true);
    assert_eq!(site.alarm("saturation", true)["state"], "latched");
    assert_eq!(site.alarm("low_vitality", false)["state"], "out_of_service");
    assert_eq!(cycle(&site, &device, 100.0, || ()), 3);
    daemon.terminate();
    assert_eq!(verdicts(&site), [(1, "fail".into()), (2, "pass".into()), (3, "pass".into())]);
    let then = site.run("cycles --json").json()[1]["start"].take();
    assert_has(
        &site.run(&format!("export --config-at {}", then.as_str().unwrap())).ok(),
        "# blind",
    );
    site.run("verify").ok();
}

#[test]
fn cycles_that_share_their_times_share_no_readings() {
    let (device, _port, config) = idle_probe();
    let site = Site::new(&config.replace("max_peak_ppm = 300", "min_peak_ppm = 300"));
    set_clock(&site, "+0");
    let mut daemon = site.start_as(with_fake_clock(&mut site.command("run"), &site));
    cycle(&site, &device, 400.0, || site.wait_for_readings(200));
    daemon.terminate();
    set_clock(&site, "-3");
    let mut daemon = site.start_as(with_fake_clock(&mut site.command("run"), &site));
    cycle(&site, &device, 100.0, || ());
    daemon.terminate();
    site.write(
        "peroxd.toml",
        std::fs::read_to_string(site.path("peroxd.toml")).unwrap()
            + "[recipe.r]\nmin_peak_ppm = 200",
    );
    assert_has(&site.run("judge 2 --recipe r").fails_with(1), "reached 100 of 200");
    assert_has(&site.run("report 2").ok(), "had been put back");
}

#[test]
fn ids_and_alarm_states_are_rebuilt_from_the_chain() {
    let forged = Sha256::digest("last_cycle0");
    let forgery = format!(
        "UPDATE state SET value = '0', checksum = x'{}' WHERE key = 'last_cycle'",
        hex::encode(&forged[..8])
    );
    let edit = "UPDATE state SET value = replace(value, 'latched', 'normal')";
    for tampering in ["DELETE FROM state", "DELETE FROM state; DELETE FROM ledger", edit, &forgery]
    {
        let (device, _port, site) = after_a_failed_cycle();
        site.database().execute_batch(tampering).unwrap();
        std::fs::remove_file(site.path("data/reserve")).unwrap();
        site.run("verify").fails_with(1);
        let mut daemon = site.start();
        site.alarm("store_damaged", true);
        assert_carries_on(&site, &device);
        daemon.terminate();
        assert_eq!(verdicts(&site), [(1, "fail".into()), (2, "pass".into())], "{tampering}");
        site.run("verify").ok();
    }
}

#[test]
fn an_edited_verdict_fails_verify_before_and_after_a_restart() {
    let (device, _port, site) = after_a_failed_cycle();
    let verify = format!("verify --head {}", head(&site));
    let edit = "UPDATE events SET body = replace(body, '\"fail\"', '\"pass\"')";
    site.database().execute_batch(edit).unwrap();
    assert_has(&site.run(&verify).fails_with(1), "was altered");
    assert_has(&site.run("report 1").fails_with(1), "was altered");
    let mut daemon = site.start();
    site.alarm("store_damaged", true);
    assert_carries_on(&site, &device);
    daemon.terminate();
    let said = site.run(&verify).fails_with(1);
    assert!(said.contains("damaged-1.db") && !said.contains("Intact"), "{said}");
}

#[test]
fn what_happens_on_a_full_disk_outlives_a_stop_or_is_counted() {
    // The reserve lies within the first limit, and the store's log beyond it.
    for (room, has_reserve) in [(Some(64 << 10), true), (Some(0), false)] {
        let (device, _port, config) = idle_probe();
        let site = Site::new(&format!("max_store = '1MiB'\n{config}"));
        let mut daemon = site.start_as(&mut site.unprivileged());
        site.event("probe");
        let blocker = site.database();
        blocker.execute_batch("BEGIN; SELECT * FROM ledger").unwrap();
        wait_until("a long log", || {
            site.run("alarm shelve c low_vitality").ok();
            site.path("data/peroxd.db-wal").metadata().unwrap().len() > 64 << 10
        });
        daemon.fill_disk(room);
        site.alarm("store_fault", true);
        cycle(&site, &device, 600.0, || ());
        daemon.terminate();
        drop(blocker);
        assert_eq!(verdicts(&site), []);

        let _daemon = site.start();
        site.alarm("store_full", true);
        let loss = site.event("data_loss");
        assert!(loss["readings"].as_u64() > Some(10));
        assert_eq!(loss["events"] == 0, has_reserve);
        if has_reserve {
            assert_eq!(verdicts(&site), [(1, "fail".into())]);
            assert_carries_on(&site, &device);
        }
    }
}

/// A stopped site whose 1 MB has overflowed with events since its cycle 1 failed.
fn crowded_site() -> (Device, Port, Site) {
    let (device, port, config) = idle_probe();
    let rules: String =
        (0..8).map(|n| format!("[alarm.r{n}]\nquantity = 'n'\nabove = 0.5\n")).collect();
    let site = Site::new(&format!("max_store = '1MB'\ncycle_retention = '1y'\n{config}{rules}"));
    let mut daemon = site.start();
    cycle(&site, &device, 600.0, || drop(site.run("alarm disable c saturation -m wet_probe").ok()));
    let mut level = 0;
    device.misbehave(move |asked, reply| {
        level ^= u16::from(asked.address == 100);
        now(if asked.address == 100 { asked.words(&[level]) } else { reply })
    });
    site.alarm("store_full", true);
    wait_until("the cycle's own events to be passed", || {
        site.count("kept JOIN events USING (seq) WHERE kind = 'cycle_end'") > 0
    });
    device.behave();
    wait_until("a pack", || site.count("packs") > 0);
    daemon.terminate();
    (device, port, site)
}

#[test]
fn cycle_records_go_last_and_losing_an_only_copy_is_an_alarm() {
    let (_, _port, site) = crowded_site();
    assert!(site.event("data_loss")["events"].as_u64() > Some(0));
    assert_eq!(verdicts(&site), [(1, "fail".into())]);
    assert_has(&site.run("export --config-at 0s").ok(), "max_store = '1MB'");
    assert_has(&site.run("report 1").ok(), "wet_probe");
    site.run("verify").ok();
}

/// All that the commands and the page show of the past.
fn views(site: &Site) -> Vec<String> {
    let commands = ["export", "export --events", "cycles --json", "export --config-at 0s"];
    let mut views = commands.map(|command| site.run(command).stdout).to_vec();
    views.push(site.run("report 1").stdout.split("Report made").next().unwrap().into());
    let first = site.stored_readings()[0]["time"].take();
    let last = site.stored_readings().last().unwrap()["time"].clone();
    let _daemon = site.start();
    let range = format!("from={}&to={}", first.as_str().unwrap(), last.as_str().unwrap());
    wait_until("the page", || std::net::TcpStream::connect(("127.0.0.1", site.web_port)).is_ok());
    views.push(get(&site.url(&format!("/api/history?channel=c&points=4&{range}"))).1);
    views.push(site.alarm("saturation", true)["state"].to_string());
    views
}

fn altered(cell: Cell, random: &mut fastrand::Rng) -> Cell {
    match cell {
        Cell::Integer(number) => Cell::Integer(number + [-1000, -1, 1, 1 << 20][random.usize(..4)]),
        Cell::Text(text) if !text.is_empty() => {
            let mut letters: Vec<char> = text.chars().collect();
            let place = random.usize(..letters.len());
            letters[place] = if letters[place] == '1' { '2' } else { '1' };
            Cell::Text(letters.into_iter().collect())
        }
        Cell::Blob(mut bytes) => {
            let place = random.usize(..bytes.len());
            bytes[place] ^= 1 << random.u8(..8);
            Cell::Blob(bytes)
        }
        _ => Cell::Text("1".into()),
    }
}

/// Edits one cell, or deletes its row. Says which, unless a constraint has refused it.
fn tamper(site: &Site, table: &str, random: &mut fastrand::Rng) -> Option<String> {
    let database = site.database();
    let key = match table {
        "state" => "key",
        "cycle_index" => "key, id, seq",
        _ => "rowid",
    };
    let offset = random.i64(0..site.count(table));
    let row = format!("WHERE ({key}) = (SELECT {key} FROM {table} LIMIT 1 OFFSET {offset})");
    if random.u8(..4) == 0 {
        let sql = format!("DELETE FROM {table} {row}");
        return database.execute(&sql, []).ok().map(|_| sql);
    }
    let mut select = database.prepare(&format!("SELECT * FROM {table} {row}")).unwrap();
    let column = random.usize(..select.column_count());
    let cell = altered(select.query_row([], |row| row.get(column)).unwrap(), random);
    let sql = format!("UPDATE {table} SET {} = ? {row}", select.column_name(column).unwrap());
    database.execute(&sql, [cell]).ok().map(|_| sql)
}

/// `TAMPERINGS=5000` is the long form.
#[test]
fn any_edit_of_any_row_fails_verify_or_changes_nothing_that_can_be_seen() {
    let (_, _port, site) = crowded_site();
    let (verify, whole) = (
        format!("verify --head {}", head(&site)),
        std::fs::read(site.path("data/peroxd.db")).unwrap(),
    );
    let restore = || {
        std::fs::remove_dir_all(site.path("data")).unwrap();
        std::fs::create_dir(site.path("data")).unwrap();
        site.write("data/peroxd.db", &whole);
    };
    let names = "SELECT group_concat(name) FROM sqlite_schema WHERE type = 'table'";
    let tables: String = site.database().query_row(names, [], |row| row.get(0)).unwrap();
    let (tables, before) = (tables.split(',').collect::<Vec<_>>(), views(&site));
    let (mut found, mut unseen) = (0, 0);
    let seeds = std::env::var("TAMPERINGS").map_or(160, |text| text.parse().unwrap());
    for seed in 0..seeds {
        let mut random = fastrand::Rng::with_seed(seed);
        restore();
        let Some(sql) = tamper(&site, tables[random.usize(..tables.len())], &mut random) else {
            continue;
        };
        let outcome = site.run(&verify);
        if outcome.code == Some(0) {
            assert!(views(&site) == before, "seed {seed}: {sql}");
            unseen += 1;
        } else {
            assert_has(&outcome.fails_with(1), "NOT ");
            found += 1;
        }
    }
    println!("{found} found, and {unseen} that changed nothing");
    assert!(found > seeds / 2);
}

#[test]
fn a_store_that_is_deleted_while_stopped_is_an_alarm_and_an_event() {
    let (device, _port, site) = after_a_failed_cycle();
    let last = site.event("stop")["seq"].as_u64().unwrap();
    std::fs::remove_file(site.path("data/peroxd.db")).unwrap();
    let _daemon = site.start();
    assert_has(site.alarm("store_damaged", true)["message"].as_str().unwrap(), "deleted");
    assert_eq!(site.event("store_replaced")["seq"], last + 1);
    assert_carries_on(&site, &device);
}

#[test]
fn a_report_has_its_own_events_and_the_name_of_its_time_whatever_the_clock_did() {
    let (device, _port, config) = idle_probe();
    let site = Site::new(&config);
    set_clock(&site, "+0");
    let mut daemon = site.start_as(with_fake_clock(&mut site.command("run"), &site));
    cycle(&site, &device, 100.0, || {
        drop(site.run("alarm shelve c probe_pressure -m earlier").ok())
    });
    set_clock(&site, "+1h");
    site.event("clock_step");
    cycle(&site, &device, 100.0, || {
        set_clock(&site, "-2");
        wait_until("the step", || site.event("clock_step")["seconds"].as_f64() < Some(0.0));
        site.run("alarm disable c low_vitality -m within").ok();
    });
    daemon.terminate();
    let renamed =
        std::fs::read_to_string(site.path("peroxd.toml")).unwrap().replace("'gw'", "'renamed'");
    site.write("peroxd.toml", renamed);
    site.start().terminate();

    let report = site.run("report 2").ok();
    assert!(report.contains("within") && !report.contains("earlier"));
    assert_has(&report, "The clock stepped back");
    assert!(report.contains("gw") && !report.contains("renamed"));
    assert_eq!(site.stored_events()[0]["gateway"], "gw");
    let changes = json!([{"key": "gateway.name", "old": "gw", "new": "renamed"}]);
    assert_eq!(site.event("config_changed")["changes"], changes);
}

#[test]
fn one_damaged_page_costs_an_output_only_what_was_on_it() {
    let ((_, _port, config), mut broker) = (numbered_probe(), Broker::stopped());
    let relay = crate::support::relay::Relay::to(broker.port, true);
    let site = Site::new(&format!(
        "commit_interval = '100ms'\n{config}{}",
        crate::delivery::through(&relay)
    ));
    let mut daemon = site.start();
    site.wait_for_readings(200);
    daemon.terminate();
    let (stored, events) = (stored_numbers(&site), site.stored_events());
    let middle = "SELECT hash FROM batches WHERE last_seq > 100";
    let hash: Vec<u8> = site.database().query_row(middle, [], |row| row.get(0)).unwrap();
    let mut bytes = std::fs::read(site.path("data/peroxd.db")).unwrap();
    for page in bytes.chunks_mut(1024).filter(|page| page.windows(32).any(|it| it == hash)) {
        page.fill(0xA5);
    }
    site.write("data/peroxd.db", bytes);
    let _daemon = site.start();
    site.alarm("store_damaged", true);
    broker.start("");
    site.wait_for_delivery();
    let arrived = relay.acknowledged();
    let missing = stored.difference(&published_numbers(&arrived).into_iter().collect()).count();
    assert!((1..30).contains(&missing), "{missing}");
    wait_until("the count", || site.status()["health"]["store"]["dropped"] == missing);
    assert!(events.iter().all(|event| arrived.iter().any(|message| message.payload == *event)));
}

#[test]
fn each_config_is_kept_with_its_changes_and_without_its_secrets() {
    let (_, _port, config) = idle_probe();
    let with = |more: &str| {
        format!("{config}[alarm.near_saturation]\n{more}\n[operator.o]\npassword_file = 'password'")
    };
    let site = Site::new(&with("above = 90 # the password is hunter2hunter2"));
    site.write("password", "hunter2hunter2");
    let mut daemon = site.start();
    let then = site.event("start")["time"].take();
    site.wait_for_readings(2);
    site.reload(&daemon, &with("above = 85\non_delay = '1s'"));
    let changes = json!([
        {"key": "alarm.near_saturation.above", "old": 90, "new": 85},
        {"key": "alarm.near_saturation.on_delay", "old": null, "new": "1s"},
    ]);
    assert_eq!(site.event("config_changed")["changes"], changes);
    daemon.terminate();
    let first = site.run(&format!("export --config-at {}", then.as_str().unwrap())).ok();
    assert!(
        first.contains("above = 90")
            && first.contains("vaisala-hpp272:")
            && !first.contains("hunter2")
    );
    assert_has(&site.run("export --config-at 0s").ok(), "above = 85");
    assert_has(&site.run("export --config-at 2020-01-01").fails_with(1), "no config is on record");
}

#[test]
fn a_cycle_keeps_its_charts_after_its_readings_have_expired() {
    let (device, _port, config) = idle_probe();
    let site = Site::new(&format!("retention = '2s'\n{config}"));
    let _daemon = site.start();
    cycle(&site, &device, 100.0, || ());
    site.event("cycle_end");
    let report = wait_for("the trace", || {
        Some(site.run("report 1").ok()).filter(|it| it.contains("Drawn from the trace"))
    });
    assert_has(&report, "<polyline");
}
