//! Tests that bad data, gaps and reloads cannot give a cycle a pass that it has not earned.

use std::time::Duration;

use crate::engine::test_rig::{Rig, assert_near};
use crate::model::Verdict::{Fail, Incomplete, Pass};
use crate::model::{Caveat, Verdict};

const NONE: f64 = f64::NAN;

fn rig(limits: &str, more: &str) -> Rig {
    Rig::new(&format!("cycle = {{ end_delay = '2s', {limits} }}\n{more}"))
}

/// At 23 °C and 30 %RH.
fn feed(rig: &mut Rig, steps: &[(f64, u32)]) {
    for &(ppm, seconds) in steps {
        (0..seconds).for_each(|_| rig.poll(23.0, 30.0, ppm));
    }
}

fn verdict(rig: &Rig) -> Verdict {
    rig.finished().verdict.unwrap()
}

#[test]
fn an_impossible_value_earns_nothing_and_counts_against() {
    let mut rig = rig("min_dose_ppm_min = 1000, min_peak_ppm = 100, max_dose_ppm_min = 1001", "");
    feed(&mut rig, &[(0.0, 2), (30.0, 2), (65_535.0, 1), (30.0, 2), (0.0, 3)]);
    let cycle = rig.finished();
    assert_near(Some(cycle.dose_ppm_min), 30.0 * 5.0 / 60.0, 1e-6);
    assert_eq!(cycle.checks.iter().map(|check| check.verdict).collect::<Vec<_>>(), [Fail; 3]);
}

#[test]
fn a_value_that_cannot_be_checked_or_is_doubted_earns_nothing() {
    for (celsius, caveat) in [(NONE, None), (23.0, Some(Caveat::DeviceWarning))] {
        let mut rig = rig("min_dose_ppm_min = 10, min_peak_ppm = 100", "");
        feed(&mut rig, &[(0.0, 2), (30.0, 2)]);
        rig.caveat = caveat;
        rig.poll(celsius, 30.0, 1200.0);
        rig.caveat = None;
        feed(&mut rig, &[(30.0, 2), (0.0, 3)]);
        let checks = rig.finished().checks;
        assert_eq!([checks[0].verdict, checks[1].verdict], [Fail; 2]);
        assert_near(checks[0].value, 2.5, 1e-6);
    }
}

#[test]
fn what_raises_an_alarm_during_a_purge_breaks_a_limit() {
    let mut rig = rig("max_peak_rs_pct = 95, max_gap = '10s'", "surfaces = ['plc.window']");
    let purge = f64::INFINITY;
    for (window, ppm) in [(23.0, 0.0), (23.0, 100.0), (8.0, purge), (23.0, 100.0), (23.0, 0.0)] {
        for _ in 0..3 {
            rig.send("plc", &[("window", 23.0)]);
            rig.poll(23.0, 45.0, ppm);
            rig.send("plc", &[("window", window)]);
        }
    }
    let cycle = rig.finished();
    // 45 % of 28.11 hPa, over 10.73 hPa.
    assert_near(cycle.checks[0].value, 117.9, 0.2);
    assert_eq!((cycle.verdict, cycle.critical_alarms), (Some(Fail), 1));
    assert_near(cycle.channels["c"].at_worst.unwrap().peak_rs_pct.map(f64::from), 117.9, 0.2);
}

#[test]
fn a_cold_window_between_two_readings_is_seen_even_before_the_first_rise() {
    for cold_after in [1, 3] {
        let mut rig = rig("min_dew_margin_k = 1", "surfaces = ['plc.window']");
        for (index, ppm) in [0.0, 0.0, 300.0, 300.0, 300.0, 0.0, 0.0, 0.0].into_iter().enumerate() {
            rig.send("plc", &[("window", 23.0)]);
            rig.poll(23.0, 45.0, ppm);
            if index == cold_after {
                rig.send("plc", &[("window", 10.0)]);
            }
        }
        assert_eq!(verdict(&rig), Fail, "{cold_after}");
    }
}

#[test]
fn limits_are_fixed_and_recorded_at_the_start_whatever_reloads_and_restarts_come() {
    let limits = |dose| {
        format!("cycle = {{ end_delay = '2s', max_gap = '1min', min_dose_ppm_min = {dose} }}")
    };
    let mut rig = Rig::new(&limits(6000));
    feed(&mut rig, &[(0.0, 2), (120.0, 4)]);
    rig.reload(&limits(6));
    feed(&mut rig, &[(120.0, 4)]);
    rig.restart(1);
    feed(&mut rig, &[(120.0, 8), (0.0, 3), (120.0, 8), (0.0, 3)]);
    let told = rig.cycles().into_iter().map(|it| (it.recipe.unwrap().limits[0].min, it.verdict));
    assert_eq!(told.collect::<Vec<_>>(), [(Some(6000.0), Some(Fail)), (Some(6.0), Some(Pass))]);
}

#[test]
fn a_reload_that_takes_an_input_away_or_moves_the_marks_spoils_the_cycle() {
    let config = |surfaces, end_ppm| {
        format!(
            "surfaces = [{surfaces}]\nextra.x = 'plc.window'\ncycle = {{ end_delay = '0s', start_ppm = 50, end_ppm = {end_ppm}, min_dew_margin_k = 1, max_gap = '1h' }}"
        )
    };
    let window = "'plc.window'";
    for (surfaces, end_ppm, expected) in
        [("", 10, Incomplete), (window, 40, Incomplete), ("'plc.window', '22 C'", 10, Pass)]
    {
        let mut rig = Rig::new(&config(window, 10));
        for (index, ppm) in [0.0, 0.0, 100.0, 100.0, 100.0, 0.0].into_iter().enumerate() {
            if index == 3 {
                rig.reload(&config(surfaces, end_ppm));
            }
            rig.send("plc", &[("window", 23.0)]);
            rig.poll(23.0, 30.0, ppm);
        }
        assert_eq!(verdict(&rig), expected, "{surfaces} {end_ppm}");
    }
}

#[test]
fn a_chamber_is_judged_at_its_worst_place() {
    let site = "[channel.corner]\ndevice = 'second'\n[channel.far]\ndevice = 'third'
        [chamber.room]\nchannels = ['c', 'corner', 'far']\nend_delay = '1s'\nmin_dose_ppm_min = 30";
    for (corner, far, expected, at) in [
        (15.0, NONE, Fail, "corner"),
        (300.0, NONE, Incomplete, "far"),
        (300.0, 240.0, Pass, "far"),
    ] {
        let mut rig = Rig::new(site);
        for second in 0..16 {
            let share = f64::from((2..12).contains(&second));
            rig.poll(23.0, 30.0, 400.0 * share);
            for (device, ppm) in [("second", corner), ("third", far)] {
                rig.send(device, &[("temperature", 23.0), ("rh", 30.0), ("h2o2", ppm * share)]);
            }
        }
        let cycle = rig.finished();
        assert_eq!((&*cycle.channel, cycle.verdict), ("room", Some(expected)));
        assert_eq!(cycle.checks[0].channel.as_deref(), Some(at));
        assert_near(cycle.channels["c"].figures.dose_ppm_min, 400.0 / 6.0, 1e-3);
        if expected == Pass {
            assert_near(Some(cycle.dose_ppm_min), 40.0, 1e-3);
            assert_near(cycle.spread.get("peak_ppm").copied(), 160.0, 1e-3);
            assert_eq!((&*cycle.worst["dose_ppm_min"], &*cycle.worst["peak_ppm"]), ("far", "c"));
        }
    }
}

#[test]
fn uncertain_readings_make_a_cycle_incomplete_and_say_why() {
    for caveat in [Caveat::DeviceWarning, Caveat::CalibrationExpired, Caveat::SecondMaster] {
        let mut rig = rig("min_dose_ppm_min = 1, max_peak_ppm = 900", "");
        rig.caveat = Some(caveat);
        feed(&mut rig, &[(0.0, 2), (300.0, 10), (0.0, 3)]);
        let cycle = rig.finished();
        assert_eq!(cycle.verdict, Some(Incomplete));
        assert!(cycle.reason().unwrap().contains(caveat.reason()), "{:?}", cycle.reason());
        assert_eq!(cycle.gap_s, cycle.duration_s);
    }
}

#[test]
fn a_new_rise_after_the_tail_is_a_new_cycle_and_a_false_zero_earns_nothing() {
    for pause in [20, 600] {
        let mut rig = rig("min_dose_ppm_min = 35", "");
        feed(&mut rig, &[(12.0, 2), (120.0, 10), (12.0, pause), (120.0, 10), (0.0, 3)]);
        let cycles = rig.cycles();
        assert_eq!(cycles.iter().map(|it| it.verdict).collect::<Vec<_>>(), [Some(Fail); 2]);
        assert_eq!(cycles[0].end, Some(cycles[1].start));
        assert!(cycles[1].gaps.is_empty());
    }
}

#[test]
fn noise_on_a_slow_fall_through_start_ppm_is_no_new_cycle() {
    let mut rig = rig("min_dose_ppm_min = 15", "");
    feed(&mut rig, &[(0.0, 2), (120.0, 10), (19.5, 5), (20.5, 1), (19.0, 5), (0.0, 3)]);
    assert_eq!(verdict(&rig), Pass);
}

#[test]
fn a_least_rs_is_judged_at_the_warmest_place() {
    // With no peroxide to speak of, RS at a place goes as 1 / Pws: 20.6, 28.1 and 42.5 hPa.
    for (window, rh, expected) in [(18.0, 60.0, Fail), (18.0, 76.0, Pass), (30.0, 76.0, Fail)] {
        let mut rig = rig("min_peak_rs_pct = 75", "surfaces = ['plc.window']");
        for ppm in [0.0, 0.0, 25.0, 25.0, 0.0, 0.0, 0.0] {
            rig.send("plc", &[("window", window)]);
            rig.poll(23.0, rh, ppm);
        }
        assert_eq!(verdict(&rig), expected, "{window} {rh}");
    }
}

#[test]
fn in_a_vacuum_ppm_earns_nothing_and_mass_does() {
    let limits = "min_peak_ppm = 1000, min_dose_ppm_min = 100, limit.hold = { quantity = 'h2o2_ppm', min = 400, for = '2s' },
        limit.dose = { quantity = 'dose_ppm_min', min = 100, at = 'end' }, limit.mass = { quantity = 'h2o2_mg_m3', min_total = 0.5 }";
    let mut rig = rig(&limits.replace('\n', ""), "h2o2 = 'plc.mass'\npressure = 'plc.vacuum'");
    for torr in [[760.0; 3], [0.4; 3], [0.4; 3], [760.0; 3]].concat() {
        rig.poll(23.0, 0.0, 0.0);
        rig.send("plc", &[("mass", 0.01), ("vacuum", torr)]);
    }
    let cycle = rig.finished();
    assert!(cycle.peak_ppm > Some(13_000.0));
    let verdicts: Vec<_> = cycle.checks.iter().map(|check| check.verdict).collect();
    assert_eq!(verdicts, [Fail, Fail, Fail, Fail, Pass]);
    assert!(cycle.checks[0].text.contains("below 500 hPa"), "{}", cycle.checks[0].text);
}

#[test]
fn the_same_polls_give_the_same_verdict_whatever_the_jitter() {
    let mut random = fastrand::Rng::with_seed(1);
    let cases = [
        ("probe", 1, Pass, 0.0),
        ("probe", 2, Incomplete, 3.0),
        ("plc", 1, Pass, 0.0),
        ("plc", 2, Incomplete, 3.0),
    ];
    for (failing, faults, expected, gap_s) in cases.into_iter().cycle().take(100) {
        let hold = "limit.hold = { quantity = 'h2o2_ppm', min = 100, for = '9s' }";
        let mut rig = rig(hold, "temperature = 'plc.window'");
        for second in 0..16 {
            rig.wait(1);
            let ppm = if (2..12).contains(&second) { 300.0 } else { 0.0 };
            let mut polls = ["probe", "plc"].map(|device| (random.u64(..400), device));
            polls.sort();
            for (lateness, device) in polls {
                rig.lateness = Duration::from_millis(lateness);
                let has_failed = device == failing && (6..6 + faults).contains(&second);
                let values = [("window", 23.0), ("rh", 30.0), ("h2o2", ppm)];
                rig.send(device, if has_failed { &[] } else { &values });
            }
        }
        let cycle = rig.finished();
        assert_eq!((cycle.verdict, cycle.gap_s), (Some(expected), gap_s), "{failing} {faults}");
    }
}

#[test]
fn devices_that_fail_by_turns_make_a_gap() {
    let mut rig = rig("max_peak_ppm = 900", "surfaces = ['plc.window']");
    for second in 0..20 {
        let fails = |turn| (4..14).contains(&second) && second % 2 == turn;
        let ppm = if (2..16).contains(&second) { 300.0 } else { 0.0 };
        rig.poll(23.0, if fails(0) { NONE } else { 30.0 }, ppm);
        rig.send("plc", &[("window", if fails(1) { NONE } else { 23.0 })]);
    }
    assert_eq!((verdict(&rig), rig.finished().gap_s), (Incomplete, 11.0));
}

#[test]
fn a_broken_limit_outlives_a_crash_in_the_same_moment() {
    let mut rig = rig("max_gap = '1h', limit.warm = { quantity = 'temperature_c', max = 35 }", "");
    feed(&mut rig, &[(0.0, 2), (100.0, 3)]);
    rig.poll(36.0, 10.0, 100.0);
    rig.restart(1);
    feed(&mut rig, &[(100.0, 3), (0.0, 3)]);
    assert_eq!(verdict(&rig), Fail);
}

#[test]
fn any_change_to_how_an_input_is_measured_is_a_gap_of_unknown_length() {
    let config = |channel: &str, device: &str, point: &str| {
        format!(
            "h2o2 = 'own.ppm'\ncycle = {{ end_delay = '2s', min_peak_ppm = 400, max_gap = '1h' }}\n{channel}
             [device.own]\nbus = 'b'\n{device}\n[device.own.point.ppm]\nunit = 'ppm'\n{point}"
        )
    };
    let usual = "address = 0\n";
    let measured = "the config changed how c's h2o2 is measured in mid-cycle";
    for (changed, reason) in [
        (config("label = 'Door'", "max_gap = 4", usual), None),
        (config("", "", "address = 0\nscale = 2"), Some(measured)),
        (config("", "", "address = 0\noffset = 200"), Some(measured)),
        (config("", "", "address = 2"), Some(measured)),
        (config("", "", "address = 0\ntype = 'u32'"), Some(measured)),
        (config("", "", "address = 0\nloop = [0, 900]"), Some(measured)),
        (config("", "", "address = 0\ncalibration = [[0, 0], [250, 500]]"), Some(measured)),
        (config("", "", "address = 0\nrange = [0, 600]"), Some(measured)),
        (config("", "unit_id = 2", usual), Some(measured)),
        (config("", "interval = '1h'", usual), Some(measured)),
        (
            config("gas = 'argon'", "", usual),
            Some("the config changed how c's fields are derived in mid-cycle"),
        ),
    ] {
        for is_restart in [false, true] {
            let mut rig = Rig::new(&config("", "", usual));
            let gas = |rig: &mut Rig, ppm, seconds| {
                for _ in 0..seconds {
                    rig.poll(23.0, 30.0, NONE);
                    rig.send("own", &[("ppm", ppm)]);
                }
            };
            gas(&mut rig, 0.0, 2);
            gas(&mut rig, 250.0, 3);
            match is_restart {
                true => rig.restart_with(&changed, 1),
                false => rig.reload(&changed),
            }
            gas(&mut rig, 500.0, 3);
            gas(&mut rig, 0.0, 4);
            let cycle = rig.finished();
            let unknown = cycle.gaps.iter().find(|gap| gap.length_unknown);
            assert_eq!(unknown.map(|gap| &*gap.reason), reason, "{changed}");
            assert_eq!(cycle.verdict, Some(if reason.is_some() { Incomplete } else { Pass }));
        }
    }
}
