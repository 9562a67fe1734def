//! Finding cycles by lot, date, verdict, recipe, probe and place.

use serde_json::{Value, json};

use crate::store_integrity::{cycle, idle_probe};
use crate::support::daemon::Site;
use crate::support::plant::Plant;
use crate::support::{assert_has, get, http, json_lines, wait_until};

fn ids(cycles: &Value) -> Vec<u64> {
    cycles.as_array().unwrap().iter().map(|it| it["id"].as_u64().unwrap()).collect()
}

/// The history has 31 rounds, a day apart, of one cycle in each of five chambers. Round r, from 0, has the ids
/// 5r + 1 to 5r + 5. Its lots are L(1000 + 2r) in chambers 1, 3 and 5, and the next in the others.
#[test]
fn on_the_plant_each_filter_gives_the_same_cycles_by_command_and_by_api() {
    let plant = Plant::with_history(155);
    let find = |filters: &[(&str, &str)]| {
        let flags: String =
            filters.iter().map(|(key, value)| format!(" --{key} {value}")).collect();
        let query: String = filters.iter().map(|(key, value)| format!("{key}={value}&")).collect();
        let listed = ids(&plant.run(format!("cycles --json{flags}").trim_end()).json());
        let (status, answer) = get(&plant.url(&format!("/api/cycles?{query}")));
        assert_eq!(status, 200, "{answer}");
        assert_eq!(ids(&serde_json::from_str(&answer).unwrap()), listed, "{query}");
        listed
    };
    assert_eq!(find(&[("lot", "L1004")]), [15, 13, 11]);
    assert_eq!(find(&[("lot", "l1005"), ("channel", "chamber4")]), [14]);
    assert_eq!(find(&[("lot", "L100")]), [0; 0]);
    assert_eq!(find(&[("from", "2099-01-01")]), [0; 0]);
    assert_eq!(find(&[("channel", "chamber2_door"), ("limit", "2")]), [152, 147]);
    assert_eq!(find(&[("before", "4")]), [3, 2, 1]);
    // Chamber 2 has its load packed too close in its 13th and 26th cycles.
    assert_eq!(find(&[("verdict", "fail"), ("chamber", "chamber2")]), [127, 62]);
    // Each chamber's 3rd cycle, and each 4th after it, has the other recipe.
    assert_eq!(
        find(&[("recipe", "full_load"), ("chamber", "chamber1"), ("before", "50")]),
        [31, 11]
    );
    // The inlet's probe in chamber 1 was swapped before the last round.
    assert_eq!(find(&[("probe", "SIM00101")]), [151]);
    assert_eq!(
        find(&[("probe", "OLD00101")]),
        Vec::from_iter((0..30).rev().map(|round| 5 * round + 1))
    );
    let unsigned = Vec::from_iter((146..=155).rev().chain([111, 74, 37]));
    assert_eq!(find(&[("unsigned", "")]), unsigned);
    let hours_ago =
        |hours| (jiff::Timestamp::now() - jiff::SignedDuration::from_hours(hours)).to_string();
    assert_eq!(
        find(&[("from", &hours_ago(60)), ("to", &hours_ago(36))]),
        [150, 149, 148, 147, 146]
    );

    assert_has(&plant.run("cycles").stderr, "cut short; add --before 56");
    let cut = http().get(plant.url("/api/cycles?limit=150")).call().unwrap();
    assert_eq!(cut.headers()["link"], "<?limit=150&before=6>; rel=\"next\"");
    let rest = http().get(plant.url("/api/cycles?limit=150&before=6")).call().unwrap();
    assert!(!rest.headers().contains_key("link"));
    let csv = plant.run("cycles --csv").ok();
    assert_eq!((csv.lines().count(), &csv), (156, &get(&plant.url("/api/cycles?csv")).1));
    assert_eq!(get(&plant.url("/api/cycles?verdict=good")).0, 400);

    let channels = |arguments: &str| {
        let rows = json_lines(&plant.run(arguments).ok());
        std::collections::BTreeSet::from_iter(
            rows.iter().filter_map(|it| Some(it["channel"].as_str()?.to_owned())),
        )
    };
    let probes = channels("export --json --from 2d --channel chamber3");
    assert!(
        probes.len() == 8 && probes.iter().all(|name| name.starts_with("chamber3_")),
        "{probes:?}"
    );
    let of_events = channels("export --events --json --channel chamber3");
    assert!(of_events.contains("chamber3") && of_events.contains("chamber3_inlet"));
    assert!(of_events.iter().all(|name| name.starts_with("chamber3")));
    assert_has(
        &get(&plant.url("/api/events?channel=chamber3&type=alarm&last=3d")).1,
        "chamber3_inlet",
    );
    plant.run("verify").ok();
}

#[test]
fn a_cycle_is_found_by_each_of_its_lots_until_one_is_corrected_or_withdrawn() {
    let (device, _port, config) = idle_probe();
    let site = Site::new(&config.replace("max_gap =", "require_lot = true, max_gap ="));
    let mut daemon = site.start();
    let found = |lot: &str| ids(&site.run(&format!("cycles --json --lot {lot}")).json());
    for note in ["--lot L100", "--lot L999", "--withdraw L999"] {
        site.run(&format!("note c {note}")).ok();
    }
    // A waiting lot outlives a restart.
    daemon.terminate();
    let _daemon = site.start();
    cycle(&site, &device, 100.0, || drop(site.run("note c --lot L200").ok()));
    site.event("cycle_end");
    assert_eq!(["L100", "L200", "L999"].map(found), [vec![1], vec![1], vec![]]);

    assert_has(
        &site.run("note c --cycle 1 --lot L201 --replaces L20").fails_with(1),
        "it has L100, L200",
    );
    site.run("note c --cycle 1 --lot =L201 --replaces L200").ok();
    assert_eq!(["L100", "L200", "=L201"].map(found), [vec![1], vec![], vec![1]]);
    assert_eq!(site.event("cycle_note")["replaces"], "L200");
    site.run("note c --cycle 1 --withdraw L100").ok();
    assert_has(&site.run("cycles --csv").ok(), "'=L201");

    cycle(&site, &device, 100.0, || {
        site.alarm("lot_missing", true);
        site.run("note c --lot L300").ok();
        site.alarm("lot_missing", false);
    });
    wait_until("the record", || site.run("cycles --json").json()[0]["lots"] == json!(["L300"]));
}
