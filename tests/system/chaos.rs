//! Random kills, restarts, cuts, bad disks and dead gateways, from a store of format 1 on, with every poll numbered.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use crate::delivery::{numbered_probe, numbers, published_numbers, stored_numbers, through};
use crate::formats::{assert_old_store_is_whole, old_store};
use crate::support::daemon::Site;
use crate::support::influx::Influx;
use crate::support::mqtt::Broker;
use crate::support::relay::Relay;
use crate::support::{Process, ms, wait_until};

const OLD_READINGS: i64 = 20_000;

fn setting(name: &str, usual: u64) -> u64 {
    std::env::var(name).map_or(usual, |text| text.parse().unwrap())
}

/// Replaces the site's backup, if the store can be read just now.
fn back_up(site: &Site) {
    if site.run(&format!("backup {}", site.path("new.db").display())).code == Some(0) {
        std::fs::rename(site.path("new.db"), site.path("backup.db")).unwrap();
    }
}

/// Loses the whole data directory, and restores the backup. Returns the events that the lost store had.
fn lose_and_restore(site: &Site) -> Vec<Value> {
    site.set_mode("data/peroxd.db", 0o600);
    let events = site.stored_events();
    std::fs::remove_dir_all(site.path("data")).unwrap();
    site.run(&format!("restore {}", site.path("backup.db").display())).ok();
    events
}

/// `CHAOS_FAULTS=200` is the long form, and `CHAOS_SEED` picks another run.
#[test]
fn nothing_committed_is_missing_or_doubled_after_random_faults() {
    let (faults, mut random) =
        (setting("CHAOS_FAULTS", 20), fastrand::Rng::with_seed(setting("CHAOS_SEED", 272)));
    let ((device, _port, config), mut broker, mut influx) =
        (numbered_probe(), Broker::running(), Influx::running());
    let cables = [Relay::to(broker.port, true), Relay::to(influx.port, false)];
    let influx_config =
        influx.config().replace(&influx.port.to_string(), &cables[1].port.number.to_string());
    let site = Site::new(&(config + &through(&cables[0]) + &influx_config));
    // Enough to be still packing through the first faults.
    let head = old_store(&site, OLD_READINGS);
    let mut daemon = site.start_as(&mut site.unprivileged());
    let (mut cut, mut done) = ([false; 2], [0; 7]);
    let mut in_lost_stores = Vec::new();
    site.event("store_migrated");
    back_up(&site);
    let mut is_full = false;
    while done.iter().sum::<u64>() < faults {
        // The pause is the dice, not a wait for anything.
        std::thread::sleep(ms(random.u64(0..1200)));
        device.set_float(0, [0.0, 500.0, 600.0][random.usize(0..3)]);
        let is_gateway_due = done.iter().sum::<u64>() % 8 == 7;
        let target = if is_gateway_due { 6 } else { random.usize(0..6) };
        let gently = random.u8(0..4) == 0;
        if random.u8(0..12) == 0 {
            back_up(&site);
        }
        let end = |process: &mut Option<Process>| {
            process.take().map(|mut process| gently.then(|| process.terminate())).is_some()
        };
        let cable = random.usize(0..2);
        let struck = match target {
            0 | 5 | 6 => {
                assert!(!gently || daemon.terminate().success());
                drop(daemon);
                if target == 6 {
                    in_lost_stores.extend(lose_and_restore(&site));
                }
                site.set_mode("data/peroxd.db", if target == 5 { 0 } else { 0o600 });
                daemon = Process::start(&mut site.unprivileged());
                daemon.wait_for_output("started with config");
                is_full = false;
                true
            }
            1 => end(&mut broker.process) || (broker.start(""), false).1,
            2 => end(&mut influx.process) || (influx.start(""), false).1,
            4 => {
                is_full = !is_full;
                daemon.fill_disk(is_full.then(|| random.u64(..2 << 20)));
                is_full
            }
            _ => {
                cut[cable] = !cut[cable];
                cables[cable].cut(cut[cable]);
                cut[cable]
            }
        };
        done[target] += u64::from(struck);
    }
    cables.iter().for_each(|cable| cable.cut(false));
    daemon.fill_disk(None);
    site.set_mode("data/peroxd.db", 0o600);
    if broker.process.is_none() {
        broker.start("");
    }
    if influx.process.is_none() {
        influx.start("");
    }
    wait_until("the daemon", || site.run("status").code == Some(0));
    wait_until("the store", || site.status()["health"]["store"]["problem"].is_null());
    site.wait_for_delivery();
    assert!(daemon.terminate().success());

    assert_old_store_is_whole(&site, &head, OLD_READINGS);
    assert!(site.count("packs") > 0 && site.count("events WHERE kind = 'store_replaced'") == 0);
    let ids = "events WHERE kind = 'cycle_start'";
    assert_eq!(site.count(ids), site.count(&format!("(SELECT DISTINCT body ->> 'id' FROM {ids})")));
    let times: Vec<_> =
        site.stored_readings().iter().map(|reading| reading["time"].to_string()).collect();
    assert_eq!(
        times.windows(2).find(|pair| pair[0] == pair[1]),
        None,
        "InfluxDB would keep only one of these"
    );
    let (stored, events, at_broker) =
        (stored_numbers(&site), site.stored_events(), cables[0].acknowledged());
    let in_influx = numbers(&influx.query("SELECT n FROM peroxd"));
    assert_eq!(
        influx.query("SELECT count(temperature_c) FROM peroxd WHERE channel = 'old'")[0]["count"],
        OLD_READINGS
    );
    let (published, distinct) =
        (published_numbers(&at_broker), BTreeSet::from_iter(in_influx.iter().copied()));
    assert_eq!(
        stored.difference(&published.iter().copied().collect()).count(),
        0,
        "readings missing at the broker"
    );
    assert_eq!(stored.difference(&distinct).count(), 0, "readings missing in InfluxDB");
    assert_eq!(in_influx.len(), distinct.len(), "duplicates in InfluxDB");
    let first_new = site.event("store_migrated")["seq"].as_u64();
    // The sample's own events were delivered when it was made.
    let is_new = |event: &&Value| event["seq"].as_u64() >= first_new;
    assert!(events.iter().zip(1..).all(|(event, seq)| event["seq"] == seq));
    assert!(
        events.iter().filter(is_new).all(|it| at_broker.iter().any(|sent| sent.payload == *it))
    );
    // A lost store's events stay in InfluxDB, and later ones have the same numbers.
    let hashes = |events: &[Value]| Vec::from_iter(events.iter().map(|it| it["hash"].to_string()));
    let written =
        hashes(&influx.query("SELECT hash FROM peroxd_alarm, peroxd_cycle, peroxd_event"));
    let once = BTreeSet::from_iter(&written);
    assert_eq!(written.len(), once.len(), "duplicate events in InfluxDB");
    assert!(hashes(&events).iter().all(|hash| once.contains(hash)), "events missing in InfluxDB");
    let mut starts = BTreeMap::new();
    let ever_seen =
        events.iter().chain(&in_lost_stores).chain(at_broker.iter().map(|sent| &sent.payload));
    for start in ever_seen.filter(|it| it["type"] == "cycle_start") {
        let first = starts.entry(start["id"].as_u64()).or_insert(start);
        assert_eq!(*first, start, "a cycle's id was given twice");
    }
    assert!(done[6] > 0 && events.iter().any(|it| it["type"] == "restored"));
    println!(
        "{done:?} faults of the daemon, broker, database, cables, disk, file's mode and whole gateway; {} cycles; {} polls, {} committed, {} events; {} repeated at the broker",
        starts.len(),
        device.asked().iter().filter(|asked| asked.address == 100).count(),
        stored.len(),
        events.len(),
        published.len() - BTreeSet::from_iter(&published).len(),
    );
}
