//! `judge --probe` and `cycle_retention`, on the built binary.

use serde_json::{Value, json};

use crate::probes::{Bench, HOLD, day};
use crate::support::daemon::Site;
use crate::support::device::{Device, Wiring};
use crate::support::{assert_has, wait_for, wait_until};

const CANNOT: &str = "cannot be judged again";

fn impact(site: &Site, flags: &str) -> Vec<Value> {
    let outcome = site.run(&format!("judge --json --probe {flags}"));
    serde_json::from_str(&outcome.stdout).unwrap_or_else(|_| panic!("{}", outcome.stderr))
}

fn verdicts(site: &Site, flags: &str) -> Value {
    impact(site, flags).iter().map(|it| it["verdict"].clone()).collect()
}

fn cycle_for_lot(bench: &Bench, lot: &str, ppm: f32) {
    bench.site.run(&format!("note c --lot {lot}")).ok();
    bench.cycle(ppm);
}

#[test]
fn a_certificate_lists_the_lots_whose_verdicts_would_change() {
    let bench = Bench::with_probe("K123", &day(-100));
    let site = &bench.site;
    let _daemon = bench.start("", HOLD);
    // A probe that reads 6 % high shows 424 ppm at the limit of 400.
    for (lot, ppm) in [("L1", 423.0), ("L2", 425.0), ("L3", 390.0)] {
        cycle_for_lot(&bench, lot, ppm);
    }
    bench.swap("K200", &day(-1));
    cycle_for_lot(&bench, "L4", 410.0);
    site.run("note c --cycle 1 --lot L1b").ok();
    let before = site.run("cycles --json").ok();

    site.run(&format!(
        "probe calibrate K123 --date {} --certificate C-4411 --reads h2o2=+6%",
        day(0)
    ))
    .ok();
    let brief = |it: &Value| json!([it["id"], it["lots"], it["recorded_verdict"], it["verdict"]]);
    assert_eq!(
        impact(site, "k123").iter().map(brief).collect::<Value>(),
        json!([
            [1, ["L1", "L1b"], "pass", "fail"],
            [2, ["L2"], "pass", "pass"],
            [3, ["L3"], "fail", "fail"]
        ])
    );
    assert_has(&site.run("judge --probe K123").fails_with(1), "1 of 3 would change; lots: L1, L1b");
    // 390 / 0.97 is 402.
    assert_eq!(verdicts(site, "K123 --reads h2o2=-3%"), json!(["pass", "pass", "pass"]));
    let second = impact(site, "K123")[1]["start"].take();
    assert_eq!(verdicts(site, &format!("K123 --to {}", second.as_str().unwrap())), json!(["fail"]));
    assert_eq!(
        verdicts(site, &format!("K123 --from {}", second.as_str().unwrap())),
        json!(["pass", "fail"])
    );
    site.run("judge --probe K200").ok();
    assert_eq!(site.run("cycles --json").ok(), before);

    assert_has(&site.run("judge --probe K124").fails_with(1), "no probe K124");
    assert_has(&site.run("judge --probe K123 --reads h202=+6%").fails_with(2), "neither an input");
    assert_has(&site.run("judge --probe K123 --reads h2o2=6%").fails_with(2), "write +");
    // The probe works out its ppm from its RS, so an error in the one says that the other has one.
    assert_eq!(verdicts(site, "K123 --reads rs=+5%"), json!([CANNOT, CANNOT, CANNOT]));
}

#[test]
fn findings_reach_the_derived_fields_and_go_by_what_the_probe_itself_read() {
    let bench = Bench::with_probe("K1", &day(-100));
    let limit = "limit.dry = { quantity = 'coldest_rs_pct', max = 92 }";
    let _daemon = bench.start("point.h2o2.calibration = [[0, 0], [400, 440]]", limit);
    assert_eq!(bench.cycle(400.0)["verdict"], "pass");
    // The H₂O₂ note's example: 20 °C, 42 %RH and 500 ppm give 92.34 %RS.
    let judged = impact(&bench.site, "K1 --reads h2o2=-20%").remove(0);
    assert_eq!(judged["verdict"], "fail");
    assert_has(judged["reason"].as_str().unwrap(), "92.3");
    assert_eq!(verdicts(&bench.site, "K1 --reads h2o2=-18%"), json!(["pass"]));
    assert_eq!(verdicts(&bench.site, "K1 --reads rh=-15%RH"), json!(["fail"]));
    assert_eq!(verdicts(&bench.site, "K1 --reads temperature=+3K"), json!(["fail"]));
}

#[test]
fn cycle_retention_keeps_a_cycle_that_can_be_judged_again_and_a_lost_one_says_so() {
    let bench = Bench::with_probe("K1", &day(-100));
    let site = &bench.site;
    let config = |keys: &str| format!("retention = '1s'\n{keys}\n{}", bench.config("", HOLD));
    let wait_for_expiry = |cycle: &Value| {
        wait_until("the expiry", || {
            site.run("verify --json").json()["pruned_readings"].as_u64()
                > cycle["last_reading"].as_u64()
        });
    };
    site.configure(&config(""));
    let daemon = site.start();
    wait_for_expiry(&bench.cycle(410.0));
    site.reload(&daemon, &config("cycle_retention = '2y'"));
    site.wait_for_readings(3);
    // This cycle outlasts `retention`.
    bench.device.set_float(0, 410.0);
    site.wait_for_readings(80);
    let kept = bench.cycle(410.0);
    wait_for_expiry(&kept);

    assert_eq!(verdicts(site, "K1 --reads h2o2=+6%"), json!([CANNOT, "fail"]));
    assert_eq!(verdicts(site, "K1 --reads h2o2=+1%"), json!([CANNOT, "pass"]));
    site.run("judge 2").ok();
    let readings = site.stored_readings();
    // Four readings are kept from before the start.
    assert_eq!(readings[4]["time"], kept["start"]);
    assert!(readings.iter().filter(|it| it["values"]["h2o2_ppm"] == 410.0).count() >= 100);

    site.reload(&daemon, &config("cycle_retention = '2s'"));
    wait_until("the archive's expiry", || site.count("archives") == 0);
    assert_eq!(verdicts(site, "K1 --reads h2o2=+1%"), json!([CANNOT, CANNOT]));
    site.run("verify").ok();
}

#[test]
fn in_a_plant_a_probe_is_followed_from_one_chamber_to_another() {
    let probes: Vec<_> = (0..40).map(|_| Device::probe(0.0)).collect();
    let ports: Vec<_> = probes.iter().map(|it| it.attach(Wiring::Tcp)).collect();
    let mut config = format!("cycle_retention = '2y'\n[recipe.standard]\nmax_gap = '1min'\n{HOLD}");
    for (number, (probe, port)) in probes.iter().zip(&ports).enumerate() {
        probe.set_object(0x80, &format!("K{number}"));
        probe.set_object(0x81, &day(-10));
        config += &format!(
            "[bus.b{number}]\n{}\n[device.d{number}]\nbus = 'b{number}'\nprofile = 'vaisala-hpp272'\ninterval = '250ms'
            calibration_interval = '1y'\n[channel.c{number}]\ndevice = 'd{number}'\nlabel = 'Place {}'\n",
            port.keys,
            number % 8
        );
    }
    for chamber in 0..5 {
        let channels: Vec<_> = (8 * chamber..8 * chamber + 8).map(|it| format!("c{it}")).collect();
        config += &format!(
            "[chamber.room{chamber}]\nchannels = {channels:?}\nrecipe = 'standard'\nend_delay = '0s'\n"
        );
    }
    let site = Site::new(&config);
    let _daemon = site.start();
    let wait_for_probe = |serial_number: &str, device: &str| {
        let is_there = |it: &Value| it["serial_number"] == serial_number && it["device"] == device;
        wait_until("the probe", || {
            site.run("probe list --json").json().as_array().unwrap().iter().any(is_there)
        });
    };
    let run_all = |round: usize| {
        wait_until("good readings", || {
            site.status()["channels"].as_array().unwrap().iter().all(|it| it["quality"] == "good")
        });
        for chamber in 0..5 {
            site.run(&format!("note room{chamber} --lot L{round}{chamber}")).ok();
        }
        probes.iter().for_each(|probe| probe.set_float(0, 410.0));
        site.wait_for_readings(400);
        probes.iter().for_each(|probe| probe.set_float(0, 0.0));
        wait_for("the cycles", || site.run("cycles --json").json().get(5 * round - 1).cloned());
    };
    run_all(1);
    probes[3].set_object(0x80, "SPARE");
    wait_for_probe("SPARE", "d3");
    probes[20].set_object(0x80, "K3");
    wait_for_probe("K3", "d20");
    run_all(2);

    let brief =
        |it: &Value| json!([it["channel"], it["lots"], it["recorded_verdict"], it["verdict"]]);
    assert_eq!(
        impact(&site, "K3 --reads h2o2=+6%").iter().map(brief).collect::<Value>(),
        json!([["room0", ["L10"], "pass", "fail"], ["room2", ["L22"], "pass", "fail"]])
    );
}

#[test]
fn a_declaration_that_comes_late_lists_the_cycles_since_and_a_later_certificate_hides_no_finding() {
    let bench = Bench::new();
    let site = &bench.site;
    let _daemon = bench.start("", HOLD);
    bench.cycle(410.0);
    let late = bench.cycle(410.0);
    site.run(&format!(
        "probe install probe --serial K2 --since {}",
        late["start"].as_str().unwrap()
    ))
    .ok();
    assert_has(&site.run("judge --probe K2").ok(), "Nothing was judged");
    for (certificate, findings) in [("C-1", " --reads h2o2=+6%"), ("C-2", "")] {
        site.run(&format!(
            "probe calibrate K2 --date {} --certificate {certificate}{findings}",
            day(0)
        ))
        .ok();
    }
    let [listed] = &impact(site, "K2")[..] else { panic!("one cycle is expected") };
    assert_eq!(
        json!([listed["id"], listed["probe_identified"], listed["verdict"]]),
        json!([2, false, "fail"])
    );
    let mended = site.run(&format!("probe calibrate K2 --date {} --certificate c-1", day(-1)));
    assert_has(&mended.stderr, "found h2o2=+6%");
    assert_has(&site.run("judge --probe K2 --reads h2o2=+6").fails_with(2), "write the error in %");
}
