//! Stores of each released format, their migration, and backups.

use serde_json::{Value, json};

use crate::delivery::numbered_probe;
use crate::support::daemon::Site;
use crate::support::device::Port;
use crate::support::format_1::{self, Record};
use crate::support::{
    Process, assert_has, assert_near, json_lines, peroxd, repository, wait_until,
};

/// Runs the daemon on a copy of the sample, which must keep all that was published as it was written.
fn carry_on(sample: &str, channel: &str) -> Site {
    let site = Site::new(&format!(
        "[channel.{channel}]\ntemperature = '20 C'\nrh = 'd.rh'\nh2o2 = '0 ppm'\n[bus.b]\nprotocol = 'modbus-rtu'\nport = 'absent'\n[device.d]\nbus = 'b'\npoint.rh.address = 0"
    ));
    let file =
        |name: &str| std::fs::read(repository(&format!("tests/data/{sample}/{name}"))).unwrap();
    std::fs::create_dir(site.path("data")).unwrap();
    site.write("data/peroxd.db", file("peroxd.db"));
    let mut daemon = site.start();
    let alarm = site.alarm("near_saturation", true);
    assert_eq!(alarm["state"], "acknowledged");
    // The second sample's probe has up to 2 ppm of noise.
    assert_near(&alarm["value"], 92.34, if sample == "store-1" { 0.005 } else { 0.3 });
    daemon.terminate();

    let published = json_lines(&String::from_utf8(file("published.jsonl")).unwrap());
    let stored: Vec<Value> = [site.stored_readings(), site.stored_events()].concat();
    let (health, records) = published.split_last().unwrap();
    for record in records {
        assert!(stored.contains(record), "{record}");
    }
    assert_has(
        &site.run(&format!("verify --head {}", health["head"].as_str().unwrap())).ok(),
        "The outside head matches",
    );
    site
}

/// tests/data/README.md says how each sample was made. Every later release must pass these unchanged.
#[test]
fn the_sample_store_of_format_1_opens_whole_and_carries_on() {
    let site = carry_on("store-1", "isolator");
    assert_eq!(site.run("cycles --json").json()[0]["verdict"], json!("pass"));
    assert_has(
        &peroxd(&format!("report 1 --data-dir {}", site.path("data/peroxd.db").display())).ok(),
        "serial number A1",
    );
}

#[test]
fn the_sample_store_of_format_2_opens_whole_and_carries_on() {
    let site = carry_on("store-2", "inlet");
    assert_eq!([site.count("packs"), site.count("events WHERE kind = 'cycle_trace'")], [1, 1]);
    let report = site.run("report 1").ok();
    for part in
        ["PASS", "L42", "approved by quality1, before a later note", "a surface was missing"]
    {
        assert_has(&report, part);
    }
    let reloaded =
        site.stored_events().into_iter().find(|it| it["type"] == "config_changed").unwrap();
    assert_has(
        &site.run(&format!("export --config-at {}", reloaded["time"].as_str().unwrap())).ok(),
        "above = 88",
    );
}

#[test]
fn the_pruned_sample_store_of_format_2_opens_whole_and_carries_on() {
    let site = carry_on("store-2-pruned", "inlet");
    let verified = site.run("verify --json").json();
    assert_eq!([&verified["pruned_events"], &verified["pruned_readings"]], [10, 1001]);
    assert_eq!(site.count("kept"), 8);
    assert_eq!(site.count("kept JOIN events USING (seq) WHERE kind = 'cycle_end'"), 1);
    // The alarm's state has outlived the event that set it.
    assert_eq!(site.count("events WHERE body ->> 'change' = 'acknowledged'"), 0);

    let cycles = site.run("cycles --json").json();
    let first = cycles.as_array().unwrap().last().unwrap();
    assert_eq!([&first["id"], &first["verdict"]], [&json!(1), &json!("pass")]);
    let report = site.run("report 1").ok();
    for part in ["PASS", "L42", "approved by quality1", "serial number A1", "<svg"] {
        assert_has(&report, part);
    }
    let started = first["start"].as_str().unwrap();
    assert_has(&site.run(&format!("export --config-at {started}")).ok(), "[recipe.standard]");
    assert_eq!(site.count("events WHERE kind IN ('store_replaced', 'store_mended')"), 0);
}

#[test]
fn the_sample_store_of_format_3_opens_whole_and_carries_on() {
    let site = carry_on("store-3", "c");
    assert_eq!(
        [site.count("archives"), site.count("events WHERE kind = 'store_migrated'")],
        [1, 0]
    );
    // Only its archive has the first cycle's readings, which were at 410 ppm against a hold at 400.
    assert_has(&site.run("judge --probe K123").fails_with(1), "1 of 1 would change; lots: L42");
    let listed = site.run("probe list").ok();
    for part in ["K123", "C-4411", "found h2o2=+6%", "K200", "declared by “anna”"] {
        assert_has(&listed, part);
    }
}

#[test]
fn a_kill_at_any_write_of_the_migration_from_format_2_leaves_a_whole_store() {
    let (_, _port, config) = numbered_probe();
    let sample = repository("tests/data/store-2-pruned/peroxd.db");
    let exports = |site: &Site| {
        [
            site.run("export --channel inlet").ok(),
            site.run("report 1").ok().contains("L42").to_string(),
        ]
    };
    let mut formats = std::collections::BTreeSet::new();
    for write in [1, 10, 14, 17, 20, 27, 50] {
        let site = Site::new(&config);
        std::fs::create_dir(site.path("data")).unwrap();
        site.write("data/peroxd.db", std::fs::read(&sample).unwrap());
        let before = exports(&site);
        let verify =
            format!("verify --head {}", site.run("verify --json").json()["head"].as_str().unwrap());
        kill_at_write(&site, write);
        site.run(&verify).ok();
        formats.insert(site.count("sqlite_schema WHERE name = 'archives'") + 2);
        site.start().terminate();
        site.run(&verify).ok();
        assert!(exports(&site) == before);
        assert_eq!(site.count("events WHERE kind IN ('store_migrated', 'store_replaced')"), 1);
        assert_has(&site.run("probe list").ok(), "Probe A1");
    }
    assert_eq!(formats, [2, 3].into());
}

/// strace counts each thread's calls: the first few are the migration's, and the later the writer's.
fn kill_at_write(site: &Site, write: u32) {
    let launcher = format!(
        "strace -Dfqq -o /dev/null -e trace=pwrite64 -e inject=pwrite64:signal=KILL:when={write} sh"
    );
    let mut doomed =
        Process::start(&mut site.wrapped(&launcher.split(' ').collect::<Vec<_>>(), "exec"));
    wait_until("the kill", || doomed.has_ended());
}

/// Gives the site a store of format 1 in which the channel `old` has this many readings. Returns its head.
pub fn old_store(site: &Site, readings: i64) -> String {
    let record = |n: i64| Record {
        after_first_ms: n % 10 * 100,
        fields: 1,
        values: vec![n as f32],
        ..Record::default()
    };
    let batch = |second: i64| {
        (1_780_000_000_000 + 1000 * second, (10 * second..10 * second + 10).map(record).collect())
    };
    format_1::store(site, &["old".into()], (0..readings / 10).map(batch)).unwrap()
}

#[track_caller]
pub fn assert_old_store_is_whole(site: &Site, head: &str, readings: i64) {
    site.run(&format!("verify --head {head}")).ok();
    let exported = site.run("export --channel old").ok();
    let values = exported.lines().skip(1).map(|row| row.split(',').nth(4).unwrap().parse());
    assert!(values.eq((0..readings).map(Ok::<i64, _>)));
}

#[test]
fn commands_read_format_1_as_it_is_and_so_does_backup() {
    let site = Site::new(&numbered_probe().2);
    let head = old_store(&site, 1000);
    let before = std::fs::read(site.path("data/peroxd.db")).unwrap();
    assert_old_store_is_whole(&site, &head, 1000);
    let copy = site.path("copy.db").display().to_string();
    site.run(&format!("backup {copy}")).ok();
    let copied = std::fs::read(&copy).unwrap();
    for command in ["export", "export --events", "cycles", &format!("verify --head {head}")] {
        assert_eq!(peroxd(&format!("{command} --data-dir {copy}")).ok(), site.run(command).ok());
    }
    assert_has(&site.run("report 1").ok(), "PASS");
    assert!(std::fs::read(site.path("data/peroxd.db")).unwrap() == before);
    assert!(std::fs::read(&copy).unwrap() == copied && copied[63] == 1, "user_version");
}

#[test]
fn a_kill_at_any_write_of_migration_or_packing_leaves_a_whole_store() {
    const READINGS: i64 = 9000;
    let (_, _port, config) = numbered_probe();
    let mut formats = std::collections::BTreeSet::new();
    for write in [1, 10, 14, 20, 27, 35, 50, 80, 130, 200] {
        let site = Site::new(&config);
        let head = old_store(&site, READINGS);
        kill_at_write(&site, write);
        assert_old_store_is_whole(&site, &head, READINGS);
        formats.insert(site.count("sqlite_schema WHERE name = 'packs'") + 1);
        let mut daemon = site.start();
        wait_until("the packs", || site.count("packs") == 2);
        daemon.terminate();
        assert_old_store_is_whole(&site, &head, READINGS);
        assert_eq!(site.count("events WHERE kind IN ('store_migrated', 'store_replaced')"), 1);
    }
    assert_eq!(formats, [1, 2].into());
}

#[test]
fn a_backup_of_a_running_store_restores_and_the_gap_is_on_record() {
    let (_, _port, config) = numbered_probe();
    let site = Site::new(&config);
    let mut daemon = site.start();
    site.event("cycle_start");
    let backup = format!("backup {} --json", site.path("copy.db").display());
    let head = site.run(&backup).json()["head"].take();
    assert_has(&site.run(&backup).fails_with(1), "it exists");
    site.run("alarm shelve c saturation -m later").ok();
    daemon.terminate();
    let lost = site.event("stop")["time"].take();

    std::fs::rename(site.path("copy.db"), site.path("data/peroxd.db")).unwrap();
    let mut daemon = site.start();
    assert_has(site.alarm("store_damaged", true)["message"].as_str().unwrap(), "older copy");
    assert_eq!(site.alarm("saturation", false)["state"], "shelved");
    daemon.terminate();
    site.run(&format!("verify --head {}", head.as_str().unwrap())).ok();
    assert_has(
        &site.run(&format!("export --config-at {}", lost.as_str().unwrap())).fails_with(1),
        "not known",
    );

    site.database().execute_batch("DELETE FROM events WHERE seq = 2").unwrap();
    assert_has(&site.run(&backup).fails_with(1), "events 2 to 2 are missing");
    assert_eq!(site.path("").read_dir().unwrap().count(), 2, "only the config and the data");
}

#[test]
fn long_commands_show_progress_on_a_terminal_and_nowhere_else() {
    let site = Site::new(&numbered_probe().2);
    old_store(&site, 1000);
    for command in ["export", "verify"] {
        let (sender, heard) = std::sync::mpsc::channel();
        let terminal = Port::terminal(move |far| {
            let mut bytes = [0; 200];
            let length = far.read(&mut bytes).ok()?;
            sender.send(String::from_utf8_lossy(&bytes[..length]).into_owned()).ok()
        });
        let stderr = std::fs::File::options().write(true).open(&terminal.path).unwrap();
        assert!(site.command(command).stderr(stderr).output().unwrap().status.success());
        assert!(heard.recv().unwrap().starts_with('\r'), "{command}");
        assert_eq!(site.run(command).stderr, "");
    }
}

#[test]
fn check_and_status_say_how_many_days_the_cap_holds() {
    let (_, _port, config) = numbered_probe();
    let site = Site::new(&config);
    // 1 GiB less 17 MiB for the log and the reserve, at 50 readings a second of 33 bytes.
    assert_has(&site.run("check").ok(), "about 7 days of readings, less than the retention of 90");
    let _daemon = site.start();
    assert_near(&site.status()["health"]["store"]["days_held"], 7.407, 0.001);
    assert_has(&site.run("status").ok(), "about 7 days");
}
