//! Tests of a cycle's figures and phases, and of cycles across restarts, reloads and upgrades.

use crate::engine::test_rig::{Rig, assert_near};
use crate::model::{Action, AlarmState, Verdict};

/// Up to 600 ppm in 5 minutes, 20 minutes there, and down in 10: 16 500 ppm·min.
fn trapezium(second: u32) -> f64 {
    let t = f64::from(second) - 10.0;
    (2.0 * t).min(600.0).min(2100.0 - t).max(0.0)
}

fn run(rig: &mut Rig, seconds: std::ops::Range<u32>) {
    seconds.for_each(|second| rig.poll(30.0, 30.0, trapezium(second)));
}

#[test]
fn the_dose_phases_and_times_of_a_known_profile_are_its_own() {
    let mut rig = Rig::new("cycle.min_dose_ppm_min = 16000");
    run(&mut rig, 0..2200);
    let cycle = rig.finished();
    assert_near(Some(cycle.dose_ppm_min), 16_500.0, 16.5);
    assert_eq!(
        (cycle.peak_ppm, cycle.verdict, cycle.gaps.len()),
        (Some(600.0), Some(Verdict::Pass), 0)
    );
    // 100 ppm is passed 50 s into the rise, and 100 s before the end.
    assert_near(Some(cycle.time_above[0].seconds), 1950.0, 0.01);
    assert_eq!(
        cycle.phases.iter().map(|phase| &*phase.name).collect::<Vec<_>>(),
        ["injection", "dwell", "aeration"]
    );
    assert_near(Some(cycle.phases[1].start.since(cycle.start).as_secs_f64()), 290.0, 10.0);
}

#[test]
fn a_clock_step_changes_neither_dose_nor_duration() {
    let mut rig = Rig::new("");
    for (seconds, step) in [(0..700, -3_600_000), (700..1400, 86_400_000), (1400..2200, 0)] {
        run(&mut rig, seconds);
        rig.now.wall.0 += step;
    }
    let cycle = rig.finished();
    assert_near(Some(cycle.dose_ppm_min), 16_500.0, 16.5);
    assert!(cycle.gaps.is_empty() && (2100.0..2130.0).contains(&cycle.duration_s));
}

#[test]
fn a_cycle_outlives_a_restart_and_is_incomplete_for_it_unless_the_gap_is_allowed() {
    for (allowed, verdict) in [("0s", Verdict::Incomplete), ("2min", Verdict::Pass)] {
        let mut rig =
            Rig::new(&format!("cycle = {{ min_dose_ppm_min = 15000, max_gap = '{allowed}' }}"));
        run(&mut rig, 0..700);
        rig.step(|engine, _, effects| engine.stop(effects));
        rig.restart(59);
        run(&mut rig, 759..2200);
        let cycle = rig.finished();
        // The minute that nobody saw is not counted.
        assert_near(Some(cycle.dose_ppm_min), 15_900.0, 16.5);
        assert_eq!((cycle.id, cycle.gap_s, cycle.verdict), (1, 60.0, Some(verdict)));
    }
}

#[test]
fn an_excess_that_was_seen_fails_despite_a_gap_and_a_shortfall_does_not() {
    let mut rig = Rig::new("cycle = { min_dose_ppm_min = 99999, max_peak_ppm = 500 }");
    run(&mut rig, 0..700);
    (0..10).for_each(|_| rig.poll(30.0, 30.0, f64::NAN));
    run(&mut rig, 710..2200);
    let cycle = rig.finished();
    assert_eq!(
        cycle.checks.iter().map(|check| check.verdict).collect::<Vec<_>>(),
        [Verdict::Incomplete, Verdict::Fail, Verdict::Incomplete]
    );
    assert_eq!(
        (cycle.verdict, cycle.gap_s, &*cycle.alarms[0].rule),
        (Some(Verdict::Fail), 11.0, "input_fault")
    );
}

#[test]
fn a_cycle_whose_start_was_not_seen_cannot_pass() {
    let mut rig = Rig::new("cycle = { max_peak_ppm = 900, max_gap = '1h' }");
    run(&mut rig, 700..2200);
    assert_eq!(rig.finished().verdict, Some(Verdict::Incomplete));
}

#[test]
fn a_plc_point_marks_the_cycle_and_names_its_phases() {
    let mut rig = Rig::new("cycle = { point = 'plc.phase', phases = { 1 = 'dry', 2 = 'gas' } }");
    for phase in [0.0, 0.0, 1.0, 1.0, 2.0, 7.0, 0.0] {
        rig.send("plc", &[("phase", phase)]);
        rig.poll(30.0, 30.0, 60.0);
    }
    let cycle = rig.finished();
    assert_eq!(
        cycle.phases.iter().map(|phase| &*phase.name).collect::<Vec<_>>(),
        ["dry", "gas", "phase 7"]
    );
    // The marker is up from its third poll to its seventh, and 60 ppm gives 1 ppm·min a second.
    assert_eq!((cycle.duration_s, cycle.dose_ppm_min), (4.0, 4.0));
    let each = cycle.phases.iter().map(|phase| (phase.duration_s, phase.figures.dose_ppm_min));
    assert_eq!(each.collect::<Vec<_>>(), [2.0, 1.0, 1.0].map(|it| (Some(it), Some(it))));
}

#[test]
fn a_restart_whose_length_the_clock_cannot_tell_is_never_an_allowed_gap() {
    for (seconds, boot_id) in [(-3600, ""), (1, "another boot")] {
        let mut rig = Rig::new("cycle = { max_peak_ppm = 900, max_gap = '1h' }");
        run(&mut rig, 0..700);
        rig.boot_id = boot_id.into();
        rig.restart(seconds);
        run(&mut rig, 700..2200);
        assert_eq!(rig.finished().verdict, Some(Verdict::Incomplete));
    }
}

#[test]
fn a_reload_leaves_a_cycle_whole_and_a_dose_alarm_ends_with_it() {
    let rules = "cycle.max_peak_ppm = 900\n[alarm.dosed]\nquantity = 'dose_ppm_min'\nabove = ";
    let mut rig = Rig::new(&format!("{rules}9000"));
    run(&mut rig, 0..700);
    rig.reload(&format!("{rules}8000"));
    run(&mut rig, 700..2200);
    assert_eq!(
        (rig.finished().verdict, rig.finished().config_hashes.len()),
        (Some(Verdict::Pass), 2)
    );
    assert_eq!(rig.changes("dosed"), ["raised", "cleared"]);
}

#[test]
fn a_crash_loses_no_peak_and_no_alarm_and_what_it_loses_of_the_dose_is_in_its_gap() {
    let mut rig = Rig::new("");
    run(&mut rig, 0..700);
    rig.poll(30.0, 99.0, 600.0);
    run(&mut rig, 701..707);
    rig.restart(3);
    run(&mut rig, 710..2200);
    let cycle = rig.finished();
    assert!(
        cycle.peak_rs_pct > Some(100.0)
            && cycle.alarms.iter().any(|alarm| &*alarm.rule == "saturation")
    );
    assert_near(Some(cycle.dose_ppm_min + 600.0 * cycle.gap_s / 60.0), 16_500.0, 16.5);
}

#[test]
fn a_cycle_records_the_alarms_that_could_alert_nobody() {
    let mut rig = Rig::new("");
    rig.act(Action::Disable, "saturation").unwrap();
    run(&mut rig, 0..2200);
    assert_eq!(rig.finished().put_aside, [("saturation".into(), AlarmState::OutOfService)].into());
}

#[test]
fn a_cycle_that_format_1_saved_carries_on_and_can_fail_but_not_pass() {
    let saved = r#"{"cycle":{"id":7,"channel":"c","label":"c","start":"2027-01-15T07:50:00.000Z","duration_s":590.0,"dose_ppm_min":4000.0,"peak_ppm":700.0,"time_above":[{"quantity":"h2o2_ppm","threshold":100.0,"seconds":500.0}],"phases":[{"name":"injection","start":"2027-01-15T07:50:00.000Z"}],"alarms":[],"gaps":[],"gap_s":0.0,"unlisted":0,"checks":[],"probes":{},"config_hashes":["old"]},"finder":{"shape":"injection","began":0.0,"peak":700.0,"mark":700.0,"marked":[580.0,"2027-01-15T07:59:40.000Z"],"on_plateau":"2027-01-15T07:59:50.000Z"},"plc_phase":null,"seen":"2027-01-15T07:59:50.000Z","whole":[590.0,"2027-01-15T07:59:50.000Z"],"unknown_gap":false,"boot_id":""}"#;
    for (limit, verdict) in [(900, Verdict::Incomplete), (650, Verdict::Fail)] {
        let mut rig = Rig::new(&format!("cycle = {{ max_peak_ppm = {limit}, max_gap = '1h' }}"));
        rig.saved.insert("cycle/c".into(), saved.into());
        rig.restart(0);
        run(&mut rig, 1510..2200);
        let cycle = rig.finished();
        assert_eq!((cycle.id, cycle.peak_ppm, cycle.verdict), (7, Some(700.0), Some(verdict)));
        // Down from 600 ppm in 10 minutes.
        assert_near(Some(cycle.dose_ppm_min), 4000.0 + 3000.0, 7.0);
        assert_eq!((cycle.gap_s, cycle.config_hashes.len()), (11.0, 2));
    }
}

#[test]
fn a_cycle_whose_channel_loses_its_cycles_ends_incomplete() {
    let mut rig = Rig::new("");
    run(&mut rig, 0..700);
    rig.reload("cycle.enabled = false");
    assert_eq!(rig.finished().verdict, Some(Verdict::Incomplete));
    assert!(!rig.saved.contains_key("cycle/c"));
}
