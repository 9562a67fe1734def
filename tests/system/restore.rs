//! A dead gateway is replaced from a backup alone.

use std::process::Command;

use serde_json::json;

use crate::store_integrity::{cycle, idle_probe, verdicts};
use crate::support::daemon::Site;
use crate::support::device::{Device, Port};
use crate::support::{Outcome, PEROXD, assert_has, run, wait_until};

/// The backup has cycle 1, and lot L2 waiting. Cycles 2 and 3 ran after it. Then all of the gateway was lost.
fn dead_gateway() -> (Device, Port, Site) {
    let (device, port, config) = idle_probe();
    let site = Site::new(&format!("{config}[operator.qa]\npassword_file = 'qa.password'"));
    site.write("qa.password", "password1");
    let daemon = site.start();
    cycle(&site, &device, 100.0, || ());
    site.event("cycle_end");
    site.run("note c --lot L2").ok();
    site.run(&format!("backup {}", site.path("backup.db").display())).ok();
    assert_eq!([(); 2].map(|()| cycle(&site, &device, 100.0, || ())), [2, 3]);
    drop(daemon);
    std::fs::remove_dir_all(site.path("data")).unwrap();
    (device, port, site)
}

fn restore(site: &Site, flags: &str) -> Outcome {
    site.run(format!("restore {} {flags}", site.path("backup.db").display()).trim_end())
}

/// Returns the id of the first cycle on the new gateway.
#[track_caller]
fn assert_hole_is_on_record(site: &Site, device: &Device) -> u64 {
    let mut daemon = site.start();
    site.alarm("store_damaged", true);
    assert_eq!(site.event("restored")["last_cycle"], 1);
    let id = cycle(site, device, 600.0, || ());
    assert!(id > 3, "{id} was given before");
    wait_until("its record", || verdicts(site) == [(1, "pass".into()), (id, "fail".into())]);
    assert_eq!(site.run("cycles --json --lot L2").json(), json!([]));
    assert_eq!(site.event("cycle_note")["replaces"], "L2");
    assert_has(&site.run("verify").ok(), "Restored from a backup");
    assert_has(&site.run("audit").ok(), "restored from a backup");
    let restored = site.event("restored");
    let hole =
        format!("--from {} --to {}", restored["backup_ends"], restored["time"]).replace('"', "");
    assert_has(&site.run(&format!("audit {hole}")).ok(), "restored from a backup");
    assert_has(&site.run(&format!("cycles {hole}")).stderr, "cycles may be missing");
    daemon.terminate();
    site.start().terminate();
    assert_eq!(site.count("events WHERE kind = 'restored'"), 1);
    id
}

#[test]
fn restore_gives_back_the_config_names_the_secrets_and_never_gives_an_id_twice() {
    let (device, _port, site) = dead_gateway();
    let config = std::fs::read_to_string(site.path("peroxd.toml")).unwrap();
    std::fs::remove_file(site.path("qa.password")).unwrap();
    site.write("peroxd.toml", include_str!("../../config/peroxd.toml"));
    assert_has(&restore(&site, "").ok(), "operator.qa.password_file: the file \"qa.password\"");
    assert_eq!(std::fs::read_to_string(site.path("peroxd.toml")).unwrap(), config);
    site.write("qa.password", "password2");
    site.run("check").ok();
    let first = assert_hole_is_on_record(&site, &device);

    assert_has(&restore(&site, "").fails_with(1), "--force");
    assert_has(&restore(&site, "--force").ok(), "before-restore-1");
    assert!(assert_hole_is_on_record(&site, &device) > first);
    run(Command::new(PEROXD)
        .args(["verify", "--data-dir"])
        .arg(site.path("data/before-restore-1")))
    .ok();
}

#[test]
fn a_backup_that_is_copied_into_place_by_hand_knows_that_it_is_one() {
    let (device, _port, site) = dead_gateway();
    std::fs::create_dir(site.path("data")).unwrap();
    std::fs::copy(site.path("backup.db"), site.path("data/peroxd.db")).unwrap();
    assert_hole_is_on_record(&site, &device);
}

#[test]
fn a_bad_backup_or_a_running_daemon_stops_a_restore_before_it_changes_anything() {
    let (_device, _port, site) = dead_gateway();
    let mut daemon = site.start();
    assert_has(&restore(&site, "--force").fails_with(1), "another peroxd is already using");
    daemon.terminate();
    let before = std::fs::read(site.path("data/peroxd.db")).unwrap();
    let whole = std::fs::read(site.path("backup.db")).unwrap();
    for bad in [&whole[..whole.len() / 2], b"", b"not a store"] {
        site.write("backup.db", bad);
        assert_has(&restore(&site, "--force").fails_with(1), "nothing was restored");
    }
    assert_eq!(std::fs::read(site.path("data/peroxd.db")).unwrap(), before);
}

#[test]
fn a_restore_names_the_lot_that_was_running_and_a_config_that_points_elsewhere() {
    let (device, _port, config) = idle_probe();
    let site = Site::new(&config);
    let daemon = site.start();
    cycle(&site, &device, 100.0, || {
        site.run("note c --lot L7").ok();
        site.run(&format!("backup {}", site.path("backup.db").display())).ok();
    });
    drop(daemon);
    let elsewhere = restore(&site, &format!("--data-dir {}", site.path("other").display()));
    assert_has(&elsewhere.ok(), "would start on another store");
    assert!(!restore(&site, "--force").ok().contains("another store"));
    site.start().terminate();
    assert_has(&site.run("cycles --lot L7").stderr, "the end is missing of cycle 1, lot L7");
}
