//! Tests of which probe counts as being at a device, and of the trust that follows from its checks.
//!
//! The rig's clock starts on 2027-01-15.

use crate::engine::Engine;
use crate::engine::test_rig::{Rig, assert_near};
use crate::model::Verdict::{Fail, Incomplete, Pass};
use crate::model::{
    Cycle, Field, ProbeCommand, ProbeInfo, ProbeListing, Quality, Verdict, WallTime,
};

const YEARLY: &str = "calibration_interval = '1y'\n";
const CORRECTED: &str = "point.h2o2.calibration = [[0, 0], [470, 500]]\n";
const HOLD: &str = "limit.hold = { quantity = 'h2o2_ppm', min = 400, for = '3s' }";
const DAY_MS: i64 = 86_400_000;

/// Channel `c` on an HPP272 called `hpp`. `device` continues that device's table.
fn config(limits: &str, device: &str) -> String {
    format!(
        "h2o2 = 'hpp.h2o2'\nrh = 'hpp.rh'\ntemperature = 'hpp.temperature'\ncycle = {{ end_delay = '2s', {limits} }}
         [device.hpp]\nbus = 'b'\nprofile = 'vaisala-hpp272'\n{device}"
    )
}

fn probe(serial_number: &str, date: &str) -> ProbeInfo {
    let text = |text: &str| Some(text.to_owned()).filter(|it| !it.is_empty());
    ProbeInfo {
        serial_number: text(serial_number),
        calibration_date: text(date),
        ..ProbeInfo::default()
    }
}

fn gas(rig: &mut Rig, ppm: f64, seconds: u32) {
    for _ in 0..seconds {
        rig.wait(1);
        rig.send("hpp", &[("temperature", 23.0), ("rh", 30.0), ("h2o2", ppm)]);
    }
}

/// One poll fails, the next gives `ppm`, and then the probe answers.
fn plug_in(rig: &mut Rig, info: ProbeInfo, ppm: f64) {
    rig.is_unidentified = true;
    rig.wait(1);
    rig.send("hpp", &[]);
    gas(rig, ppm, 1);
    rig.answer("hpp", info);
}

fn rig_with(limits: &str, device: &str, info: ProbeInfo) -> Rig {
    let mut rig = Rig::new(&config(limits, device));
    plug_in(&mut rig, info, 0.0);
    rig
}

fn cycle_at(rig: &mut Rig, ppm: f64) -> Cycle {
    gas(rig, 0.0, 4);
    gas(rig, ppm, 8);
    gas(rig, 0.0, 4);
    rig.cycles().pop().unwrap()
}

fn verdict(rig: &mut Rig) -> Verdict {
    cycle_at(rig, 450.0).verdict.unwrap()
}

fn quality(rig: &Rig) -> Quality {
    rig.reading.as_ref().unwrap().quality
}

fn active(rig: &Rig) -> Vec<String> {
    rig.engine.alarms().filter(|it| it.body.active).map(|it| it.body.rule.to_string()).collect()
}

fn command(rig: &mut Rig, json: &str) -> Result<ProbeListing, String> {
    let command: ProbeCommand =
        serde_json::from_str(&format!(r#"{{"operator": "tess", {json}}}"#)).unwrap();
    rig.step(|engine, now, effects| engine.probe_command(&command, "cli", now, effects))
}

fn install(rig: &mut Rig, device: &str, serial: &str) -> Result<ProbeListing, String> {
    command(
        rig,
        &format!(r#""action": "probe_install", "device": "{device}", "serial_number": "{serial}""#),
    )
}

fn calibrate(rig: &mut Rig, serial: &str, date: &str, more: &str) -> Result<ProbeListing, String> {
    let keys = format!(
        r#""serial_number": "{serial}", "date": "{date}", "certificate": "C-1", "reads": []"#
    );
    command(rig, &format!(r#""action": "probe_calibrate", {keys}{more}"#))
}

fn serial_numbers(cycle: &Cycle) -> Vec<Option<&str>> {
    cycle.probes_at("hpp").map(|it| it.info.serial_number.as_deref()).collect()
}

#[test]
fn a_probe_that_has_not_said_who_it_is_earns_nothing_and_is_not_named() {
    let mut rig = rig_with(HOLD, YEARLY, probe("K1", "2026-12-01"));
    assert_eq!(verdict(&mut rig), Pass);
    plug_in(&mut rig, probe("", "2026-12-01"), 0.0);
    let cycle = cycle_at(&mut rig, 450.0);
    assert_eq!((cycle.verdict, serial_numbers(&cycle)), (Some(Incomplete), vec![None]));
    assert_eq!(quality(&rig), Quality::Uncertain);
    let message = rig.alarm("probe_unverified").message.unwrap();
    assert!(message.contains("peroxd probe install hpp --serial"), "{message}");
    rig.answer("hpp", probe("K2", "2026-12-02"));
    assert_eq!((quality(&rig), active(&rig)), (Quality::Good, vec![]));
    let cycle = cycle_at(&mut rig, 450.0);
    assert_eq!((cycle.verdict, serial_numbers(&cycle)), (Some(Pass), vec![Some("K2")]));
}

#[test]
fn a_site_that_asks_for_no_check_is_not_burdened_and_names_no_wrong_probe() {
    let mut rig = rig_with(HOLD, "", probe("K1", "2020-01-01"));
    plug_in(&mut rig, probe("", ""), 0.0);
    let cycle = cycle_at(&mut rig, 450.0);
    assert_eq!((cycle.verdict, serial_numbers(&cycle)), (Some(Pass), vec![None]));
    assert_eq!((quality(&rig), active(&rig)), (Quality::Good, vec![]));
}

#[test]
fn one_lost_poll_costs_a_checked_probe_no_gap() {
    let mut rig = rig_with(HOLD, YEARLY, probe("K1", "2026-12-01"));
    gas(&mut rig, 0.0, 3);
    gas(&mut rig, 450.0, 2);
    plug_in(&mut rig, probe("K1", "2026-12-01"), 450.0);
    gas(&mut rig, 450.0, 1);
    gas(&mut rig, 0.0, 4);
    let cycle = rig.finished();
    assert_eq!((cycle.verdict, serial_numbers(&cycle)), (Some(Pass), vec![Some("K1")]));
    assert_eq!(rig.changes("probe_unverified"), [""; 0]);
}

#[test]
fn a_date_is_valid_expired_or_cannot_be_told() {
    for (date, alarm, expected) in [
        ("2026-12-01", None, Pass),
        ("20261201", None, Pass),
        // 365 days on are 2027-02-15 and 2027-02-13, which is 31 and 29 days ahead.
        ("2026-02-15", None, Pass),
        ("2026-02-13", Some("calibration_due"), Pass),
        ("20200101", Some("calibration_expired"), Incomplete),
        ("", Some("probe_unverified"), Incomplete),
        ("01/02/2026", Some("probe_unverified"), Incomplete),
        ("2099-01-01", Some("probe_unverified"), Incomplete),
    ] {
        let mut rig = rig_with(HOLD, YEARLY, probe("K1", date));
        assert_eq!(verdict(&mut rig), expected, "{date}");
        assert_eq!(active(&rig), Vec::from_iter(alarm), "{date}");
        assert_eq!(quality(&rig) == Quality::Good, expected == Pass, "{date}");
        calibrate(&mut rig, "k1", "2027-01-10", "").unwrap();
        assert_eq!((verdict(&mut rig), active(&rig)), (Pass, vec![]), "{date}, with a certificate");
    }
}

#[test]
fn a_probe_past_its_interval_raises_an_alarm_and_clears_none() {
    let mut rig = rig_with(HOLD, YEARLY, probe("K1", "2020-01-01"));
    for rh in [95.0, 40.0] {
        rig.wait(1);
        rig.send("hpp", &[("temperature", 20.0), ("rh", rh), ("h2o2", 0.0)]);
    }
    assert_eq!(rig.changes("near_saturation"), ["raised"]);
    assert_eq!(rig.reading.as_ref().unwrap().faults[0].1, "calibration expired");
}

#[test]
fn a_calibration_cannot_be_checked_on_a_clock_that_is_unset_or_may_be_past_the_day() {
    // 2020-06-01; and on a clock that has stepped back, 2 days and 12 hours before the due date.
    let due = WallTime(1_796_083_200_000 + 365 * DAY_MS);
    for (wall, is_good) in
        [(1_590_969_600_000, false), (due.0 - 2 * DAY_MS, true), (due.0 - DAY_MS / 2, false)]
    {
        let date = if wall < 1_600_000_000_000 { "2020-01-01" } else { "2026-12-01" };
        let mut rig = rig_with(HOLD, YEARLY, probe("K1", date));
        rig.now.wall = WallTime(wall);
        rig.now.suspect = true;
        gas(&mut rig, 0.0, 5);
        assert_eq!(
            (quality(&rig) == Quality::Good, rig.alarm("probe_unverified").active),
            (is_good, !is_good)
        );
    }
}

#[test]
fn a_probe_that_is_found_unfit_in_mid_cycle_spoils_it_whatever_gap_is_allowed() {
    let sound = probe("K1", "2026-12-01");
    for (later, expected) in [
        (probe("K2", "2026-11-01"), Pass),
        (probe("K2", "2020-01-01"), Incomplete),
        (ProbeInfo { uses_given_temperature: Some(true), ..sound.clone() }, Incomplete),
    ] {
        let mut rig = rig_with(&format!("{HOLD}, max_gap = '1h'"), YEARLY, sound.clone());
        gas(&mut rig, 0.0, 3);
        gas(&mut rig, 450.0, 8);
        rig.answer("hpp", later.clone());
        gas(&mut rig, 0.0, 4);
        let cycle = rig.finished();
        assert_eq!(cycle.verdict, Some(expected), "{later:?}");
        assert_eq!(serial_numbers(&cycle).last().unwrap(), &later.serial_number.as_deref());
    }
}

#[test]
fn a_declared_probe_lasts_until_another_answers_or_the_address_changes() {
    let mut rig = rig_with(HOLD, YEARLY, ProbeInfo::default());
    install(&mut rig, "hpp", " K7 ").unwrap();
    assert_eq!(verdict(&mut rig), Incomplete);
    assert!(rig.alarm("probe_unverified").message.unwrap().contains("probe calibrate K7"));
    let listing = calibrate(&mut rig, "K7", "2026-11-02", "").unwrap();
    assert_eq!(listing.due.unwrap().to_string(), "2027-11-02");
    rig.restart(1);
    plug_in(&mut rig, ProbeInfo::default(), 0.0);
    let cycle = cycle_at(&mut rig, 450.0);
    assert_eq!((cycle.verdict, serial_numbers(&cycle)), (Some(Pass), vec![Some("K7")]));
    assert_eq!(cycle.probes["hpp"].certificate.as_deref(), Some("C-1"));

    rig.reload(&config(HOLD, &format!("{YEARLY}unit_id = 242")));
    plug_in(&mut rig, ProbeInfo::default(), 0.0);
    assert_eq!(verdict(&mut rig), Incomplete);
    install(&mut rig, "hpp", "K7").unwrap();
    assert_eq!(verdict(&mut rig), Pass);
    install(&mut rig, "second", "K7").unwrap();
    assert_eq!(verdict(&mut rig), Incomplete, "it cannot be in two places");

    install(&mut rig, "hpp", "K7").unwrap();
    plug_in(&mut rig, probe("K8", "2020-01-01"), 0.0);
    assert_eq!(verdict(&mut rig), Incomplete);
    assert!(install(&mut rig, "hpp", "K7").unwrap_err().contains("says that it is probe K8"));
    assert!(install(&mut rig, "second", "k8").unwrap_err().contains("answering at device hpp"));
    assert!(install(&mut rig, "nowhere", "K7").unwrap_err().contains("not a device"));
}

#[test]
fn a_certificates_due_date_is_a_check_and_cannot_outlast_the_sites_interval() {
    let mut rig = rig_with(HOLD, "", probe("K1", ""));
    calibrate(&mut rig, "K1", "2026-01-02", r#", "due": "2027-01-02""#).unwrap();
    assert_eq!((verdict(&mut rig), active(&rig)), (Incomplete, vec!["calibration_expired".into()]));
    // The same certificate again mends the entry.
    calibrate(&mut rig, "K1", "2026-01-02", r#", "due": "2028-01-02""#).unwrap();
    assert_eq!(verdict(&mut rig), Pass);
    rig.reload(&config(HOLD, YEARLY));
    assert_eq!(verdict(&mut rig), Incomplete);
    assert!(calibrate(&mut rig, "K1", "2027-02-01", "").unwrap_err().contains("in the future"));
    assert!(calibrate(&mut rig, "K1", "2027-01-01", r#", "due": "2026-01-01""#).is_err());
}

#[test]
fn a_correction_applies_to_its_own_probe_only() {
    // The bus has already corrected each value: 380 ppm are taken as 404.26.
    let corrected = 380.0 * 500.0 / 470.0;
    let mut rig = rig_with(HOLD, CORRECTED, probe("K1", ""));
    let cycle = cycle_at(&mut rig, corrected);
    assert_eq!(cycle.verdict, Some(Pass));
    assert_eq!(cycle.probes["hpp"].corrections[0].serial_number.as_deref(), Some("K1"));

    rig.restart(1);
    plug_in(&mut rig, probe("K2", ""), corrected);
    assert_near(rig.value(Field::H2o2Ppm), 380.0, 1e-3);
    assert_eq!(
        (quality(&rig), rig.alarm("correction_mismatch").active),
        (Quality::Uncertain, true)
    );
    gas(&mut rig, 0.0, 4);
    let cycle = cycle_at(&mut rig, 600.0);
    assert_eq!(
        (cycle.verdict, cycle.probes["hpp"].corrections[0].applied),
        (Some(Incomplete), false)
    );

    rig.reload(&config(HOLD, ""));
    assert_eq!(cycle_at(&mut rig, 380.0).verdict, Some(Fail));
    rig.reload(&config(HOLD, CORRECTED));
    assert_eq!(verdict(&mut rig), Incomplete, "an old config does not give it to the new probe");
    rig.reload(&config(HOLD, &format!("{CORRECTED}calibration_serial = 'k2'")));
    assert_eq!(verdict(&mut rig), Pass);
    plug_in(&mut rig, probe("", ""), 0.0);
    assert_eq!((verdict(&mut rig), active(&rig)), (Incomplete, vec!["probe_unverified".into()]));
}

#[test]
fn a_correction_needs_no_identity_where_no_probe_has_ever_been_known() {
    let mut rig = rig_with(HOLD, CORRECTED, ProbeInfo::default());
    let cycle = cycle_at(&mut rig, 450.0);
    assert_eq!((cycle.verdict, cycle.probes["hpp"].corrections.len()), (Some(Pass), 1));
}

#[test]
fn a_given_temperature_stays_an_alarm_through_an_outage_until_it_is_turned_off() {
    let setting = |is_on| ProbeInfo { uses_given_temperature: Some(is_on), ..probe("K1", "") };
    let mut rig = rig_with(HOLD, "", setting(true));
    assert_eq!((verdict(&mut rig), active(&rig)), (Incomplete, vec!["probe_settings".into()]));
    rig.restart(1);
    rig.is_unidentified = true;
    gas(&mut rig, 0.0, 1);
    assert_eq!((quality(&rig), active(&rig)), (Quality::Uncertain, vec!["probe_settings".into()]));
    rig.answer("hpp", setting(false));
    assert_eq!((verdict(&mut rig), active(&rig)), (Pass, vec![]));
}

#[test]
fn a_wrong_pressure_makes_readings_uncertain_and_one_that_the_site_asks_for_must_be_told() {
    let assuming = |hpa| ProbeInfo { pressure_hpa: hpa, ..probe("K1", "") };
    for (table, hpa, alarm) in [
        ("", Some(850.0), Some("probe_pressure")),
        ("", None, None),
        ("[alarm.probe_pressure]\nabove = 2", None, Some("probe_unverified")),
        ("[alarm.probe_pressure]\nenabled = false", Some(850.0), None),
    ] {
        let mut rig = rig_with(HOLD, table, assuming(hpa));
        assert_eq!(verdict(&mut rig) == Pass, alarm.is_none(), "{table}");
        assert_eq!(
            (quality(&rig) == Quality::Good, active(&rig)),
            (alarm.is_none(), Vec::from_iter(alarm.map(String::from)))
        );
        rig.answer("hpp", assuming(Some(1013.25)));
        assert_eq!((quality(&rig), active(&rig)), (Quality::Good, vec![]));
    }
}

#[test]
fn no_reading_earns_a_greatest_limit_under_the_clipping_limit() {
    // 5 ppm are 7.0 mg/m³ at 23 °C. The cycle's dose is 60 ppm·min, and 11 s at 5 ppm add 0.9.
    for (limit, expected) in [
        ("quantity = 'h2o2_ppm', max = 1, at = 'end'", Incomplete),
        ("quantity = 'h2o2_ppm', max = 5, at = 'end'", Pass),
        ("quantity = 'h2o2_ppm', max = 1, at = 'start'", Incomplete),
        ("quantity = 'h2o2_mg_m3', max = 6.9, at = 'end'", Incomplete),
        ("quantity = 'h2o2_mg_m3', max = 7.1, at = 'end'", Pass),
        ("quantity = 'h2o2_ppm', max = 1, for = '1s'", Incomplete),
        ("quantity = 'h2o2_ppm', max = 1", Fail),
        ("quantity = 'h2o2_ppm', max_total = 60.5", Incomplete),
        ("quantity = 'h2o2_ppm', max_total = 62", Pass),
        ("quantity = 'dose_ppm_min', max = 60.5", Incomplete),
        ("quantity = 'h2o2_ppm', min = 400, for = '3s'", Pass),
    ] {
        let limits = format!("limit.it = {{ {limit} }}");
        let clipping = |ppm| ProbeInfo { clipping_ppm: Some(ppm), ..probe("K1", "") };
        let cycle = cycle_at(&mut rig_with(&limits, "", clipping(5.0)), 450.0);
        assert_eq!(cycle.verdict, Some(expected), "{limit}");
        assert_eq!(
            cycle.checks[0].text.contains("clipping limit of 5 ppm"),
            expected == Incomplete
        );
        assert_eq!(cycle.probes["hpp"].info.clipping_ppm, Some(5.0));
        let unclipped = verdict(&mut rig_with(&limits, "", clipping(0.0)));
        assert_eq!(unclipped, if expected == Fail { Fail } else { Pass }, "{limit}");
    }
}

#[test]
fn a_clipping_limit_above_an_alarms_limit_is_an_alarm_and_clears_nothing() {
    let clipping = ProbeInfo { clipping_ppm: Some(5.0), ..probe("K1", "") };
    let mut rig = rig_with(HOLD, "[alarm.room]\nquantity = 'h2o2_ppm'\nabove = 1", clipping);
    assert_eq!(active(&rig), ["probe_settings"]);
    gas(&mut rig, 6.0, 1);
    gas(&mut rig, 0.0, 1);
    assert_eq!((rig.changes("room"), quality(&rig)), (vec!["raised".into()], Quality::Good));
}

#[test]
fn a_history_that_is_read_late_replaces_what_this_run_has_assumed() {
    let mut rig = rig_with(HOLD, CORRECTED, probe("K1", ""));
    let saved = std::mem::take(&mut rig.saved);
    rig.restart(1);
    plug_in(&mut rig, probe("K2", ""), 0.0);
    rig.step(|engine: &mut Engine, now, effects| {
        engine.merge_saved(crate::engine::Saved(saved), now, effects)
    });
    assert_eq!(verdict(&mut rig), Incomplete);
    assert!(rig.alarm("correction_mismatch").active);
}
