//! Tests of each kind of limit, on a chamber with two channels and a PLC's marker.

use crate::engine::test_rig::{Rig, assert_near};
use crate::model::Verdict::{Fail, Incomplete, Pass};
use crate::model::{AlarmState, Cycle, LimitCheck, LimitProgress, ProgressState, Verdict};

const NONE: f64 = f64::NAN;

/// Seconds, the PLC's phase, and the ppm at `c` and at `corner`.
type Stretch = (u32, f64, f64, f64);

const IDLE: Stretch = (2, 0.0, 0.0, 0.0);

fn chamber(keys: &str, recipe: &str) -> String {
    format!(
        "extra.door = 'plc.rs'
        [channel.corner]\ndevice = 'second'
        [chamber.room]\nchannels = ['c', 'corner']\npoint = 'plc.phase'\nabort = [9]
        phases = {{ 1 = 'dry', 2 = 'injection', 3 = 'dwell', 4 = 'aeration' }}\n{keys}
        [recipe.standard]\n{recipe}"
    )
}

fn rig(recipe: &str) -> Rig {
    Rig::new(&chamber("recipe = 'standard'", recipe))
}

fn play_with(rig: &mut Rig, stretches: &[Stretch], more: &[(&str, f64)]) {
    for &(seconds, phase, inlet, corner) in stretches {
        for _ in 0..seconds {
            rig.wait(1);
            rig.send("plc", &[more, &[("phase", phase), ("rs", 0.0)]].concat());
            for (device, ppm) in [("probe", inlet), ("second", corner)] {
                rig.send(device, &[("temperature", 23.0), ("rh", 30.0), ("h2o2", ppm)]);
            }
        }
    }
}

fn play(rig: &mut Rig, stretches: &[Stretch]) {
    play_with(rig, stretches, &[]);
}

/// The check of one limit on the ppm, after these stretches between two idle ones.
fn judged(limit: &str, stretches: &[Stretch]) -> LimitCheck {
    let mut rig = rig(&format!("max_gap = '10s'\nlimit.it = {{ quantity = 'h2o2_ppm', {limit} }}"));
    play(&mut rig, &[&[IDLE], stretches, &[IDLE]].concat());
    rig.finished().checks.remove(0)
}

fn verdict_and_text(check: &LimitCheck) -> (Verdict, &str) {
    (check.verdict, &check.text)
}

fn progress(rig: &Rig) -> Vec<LimitProgress> {
    rig.engine.chambers(rig.now).remove(0).cycle.unwrap().progress
}

#[test]
fn a_hold_is_unbroken_and_at_all_channels_at_once() {
    let hold = "min = 400, for = '10s'";
    let up = |seconds| (seconds, 3.0, 400.0, 400.0);
    assert_eq!(verdict_and_text(&judged(hold, &[up(11)])), (Pass, "held 10 of 10 s at c"));
    assert_eq!(judged(hold, &[up(10)]).verdict, Fail);
    let dipped = judged(hold, &[up(8), (1, 3.0, 400.0, 399.0), up(7)]);
    assert_eq!(
        (verdict_and_text(&dipped), dipped.value),
        ((Fail, "held 7 of 10 s at corner"), Some(7.0))
    );
    let by_turns = [(8, 3.0, 500.0, 0.0), up(5), (8, 3.0, 0.0, 500.0)];
    assert_eq!(judged(hold, &by_turns).verdict, Fail);
    assert_eq!(judged(hold, &[up(5), (1, 3.0, 400.0, NONE), up(5)]).verdict, Pass);
    // An allowed gap is still no evidence.
    assert_eq!(judged(hold, &[up(5), (2, 3.0, 400.0, NONE), up(5)]).verdict, Incomplete);
    assert_eq!(judged(hold, &[up(5), (2, NONE, 400.0, 400.0), up(5)]).verdict, Incomplete);
    assert_eq!(judged(hold, &[up(2), (2, 3.0, 400.0, NONE), up(2)]).verdict, Fail);
    let across = [(20, 2.0, 500.0, 500.0), up(10), (20, 4.0, 500.0, 500.0)];
    assert_eq!(judged(&format!("{hold}, phase = 'dwell'"), &across).verdict, Fail);
}

#[test]
fn a_band_holds_in_its_phase_at_every_channel_and_a_value_on_it_passes() {
    let band = "min = 400.1, max = 600.3, phase = 'dwell'";
    let around = |dwell| judged(band, &[(3, 2.0, 100.0, 100.0), dwell, (3, 4.0, 700.0, 0.0)]);
    assert_eq!(around((3, 3.0, 600.3, 400.1)).verdict, Pass);
    let low = around((3, 3.0, 500.0, 400.09));
    assert_eq!(
        verdict_and_text(&low),
        (Fail, "400 ppm at corner in dwell; at least 400.1 allowed")
    );
    assert_eq!((low.limit, low.value), (400.1, Some(400.09)));
    assert_eq!(around((3, 3.0, 500.0, NONE)).verdict, Incomplete);
    assert_eq!(
        verdict_and_text(&around((3, 2.0, 500.0, 500.0))),
        (Fail, "the phase dwell never came")
    );
    let listed = judged(&format!("{band}, channels = 'c'"), &[(3, 3.0, 500.0, 0.0)]);
    assert_eq!(listed.verdict, Pass);
}

#[test]
fn a_start_or_an_end_is_judged_on_the_values_that_stand_then() {
    let cycle = |last| [(3, 3.0, 500.0, 500.0), (3, 4.0, 5.0, 5.0), last];
    assert_eq!(judged("max = 1, at = 'end'", &cycle((1, 4.0, 1.0, 0.5))).verdict, Pass);
    let late = judged("max = 1, at = 'end'", &cycle((1, 4.0, 1.0, 1.2)));
    assert_eq!(verdict_and_text(&late), (Fail, "1.20 ppm at corner at the end; at most 1 allowed"));
    assert_eq!(judged("max = 9, at = 'end'", &cycle((5, 4.0, 1.0, NONE))).verdict, Incomplete);
    let stretches = cycle((1, 4.0, 0.0, 0.0));
    for (limit, verdict) in [
        ("min = 400, at = 'end', phase = 'dwell'", Pass),
        ("min = 400, at = 'start', phase = 'dwell'", Fail),
        ("max = 0, at = 'start'", Pass),
    ] {
        assert_eq!(judged(limit, &stretches).verdict, verdict, "{limit}");
    }
}

#[test]
fn a_total_is_summed_over_every_visit_to_its_phase() {
    let at = |seconds, phase| (seconds, phase, 600.0, 300.0);
    let pulses = [at(5, 1.0), at(6, 3.0), at(5, 2.0), at(6, 3.0), at(5, 4.0)];
    let least = judged("min_total = 60, phase = 'dwell'", &pulses);
    assert_eq!(verdict_and_text(&least), (Pass, "60 of 60 ppm·min at corner in dwell"));
    assert_eq!(judged("min_total = 61, phase = 'dwell'", &pulses).verdict, Fail);
    let most = judged("min_total = 1, max_total = 119, phase = 'dwell'", &pulses);
    assert_eq!((most.verdict, most.value, most.channel.as_deref()), (Fail, Some(120.0), Some("c")));
}

#[test]
fn a_spread_is_between_channels_and_not_between_their_polls() {
    let ramp: Vec<Stretch> =
        (0..5).map(|step| (1, 2.0, 200.0 * f64::from(step), 200.0 * f64::from(step))).collect();
    assert_eq!(judged("max_spread = 50", &ramp).verdict, Pass);
    let uneven = judged(
        "max_spread = 50",
        &[(3, 3.0, 500.0, 450.0), (1, 3.0, 500.0, 449.0), (3, 3.0, 500.0, 500.0)],
    );
    assert_eq!(
        verdict_and_text(&uneven),
        (Fail, "51.0 ppm from corner up to c; at most 50 allowed")
    );
}

#[test]
fn an_extra_point_is_judged_and_missed_only_where_a_limit_needs_it() {
    for (phase, door, verdict) in [(3.0, 1.0, Fail), (3.0, NONE, Incomplete), (1.0, NONE, Pass)] {
        let mut rig = rig("limit.shut = { quantity = 'door', max = 0, phase = 'dwell' }");
        play(&mut rig, &[IDLE, (2, phase, 0.0, 0.0)]);
        play_with(&mut rig, &[(4, phase, 0.0, 0.0)], &[("rs", door)]);
        play(&mut rig, &[(2, phase, 0.0, 0.0), (3, 3.0, 0.0, 0.0), IDLE]);
        assert_eq!(rig.finished().verdict, Some(verdict), "{phase} {door}");
    }
}

#[test]
fn one_poll_of_an_abort_code_fails_and_so_does_too_long_a_cycle() {
    for (middle, seconds, expected) in
        [(3.0, 4, vec![Pass]), (3.0, 5, vec![Fail]), (9.0, 4, vec![Pass, Fail])]
    {
        let mut rig = rig("max_duration = '10s'");
        play(
            &mut rig,
            &[IDLE, (5, 3.0, 0.0, 0.0), (1, middle, 0.0, 0.0), (seconds, 3.0, 0.0, 0.0), IDLE],
        );
        let checks = rig.finished().checks;
        assert_eq!(checks.iter().map(|check| check.verdict).collect::<Vec<_>>(), expected);
    }
}

#[test]
fn the_plc_chooses_the_recipe_at_the_start_and_an_unknown_choice_cannot_pass() {
    let keys = "recipe_point = 'plc.recipe'\nrecipes = { 1 = 'standard', 2 = 'light' }";
    let site = chamber(keys, "min_peak_ppm = 400\n[recipe.light]\nmin_peak_ppm = 100");
    for (codes, name, verdict) in [
        ([1.0, 1.0, 2.0], Some("standard"), Fail),
        ([2.0, 2.0, 1.0], Some("light"), Pass),
        ([2.0, 1.0, 1.0], Some("light"), Incomplete),
        ([7.0, 7.0, 7.0], None, Incomplete),
        ([NONE, 2.0, 2.0], None, Incomplete),
    ] {
        let mut rig = Rig::new(&site);
        let up = (1, 3.0, 200.0, 200.0);
        for (code, stretches) in codes.into_iter().zip([&[IDLE, up][..], &[up], &[up, IDLE]]) {
            play_with(&mut rig, stretches, &[("recipe", code)]);
        }
        let cycle = rig.finished();
        assert_eq!(
            (cycle.recipe.unwrap().name.as_deref(), cycle.verdict),
            (name, Some(verdict)),
            "{codes:?}"
        );
    }
}

#[test]
fn a_marker_that_goes_back_in_an_allowed_gap_may_be_another_cycle() {
    let stretches =
        |after| [(3, 3.0, 500.0, 500.0), (4, NONE, 500.0, 500.0), (3, after, 500.0, 500.0)];
    assert_eq!(judged("max = 900", &stretches(4.0)).verdict, Pass);
    assert_eq!(judged("max = 900", &stretches(1.0)).verdict, Incomplete);
}

#[test]
fn progress_shows_and_the_warning_rises_once_the_cycle_cannot_pass() {
    let hold = "limit.hold = { quantity = 'h2o2_ppm', min = 400, for = '30min', phase = 'dwell' }";
    let cases: [(Stretch, &str); 3] = [
        ((2, 4.0, 0.0, 0.0), "in its last phase"),
        ((1200, 3.0, 500.0, 0.0), "too little time"),
        ((6, 3.0, 500.0, NONE), "missing at corner"),
    ];
    for (spoiler, cause) in cases {
        let mut rig = rig(&format!("max_duration = '1h'\n{hold}"));
        play(&mut rig, &[IDLE, (60, 3.0, 500.0, 0.0), (721, 3.0, 500.0, 500.0)]);
        let hold = progress(&rig).remove(0);
        assert_eq!(
            (hold.state, &*hold.text),
            (ProgressState::Pending, "held 12 of 30 min at corner in dwell")
        );
        assert_eq!(rig.changes("cycle_cannot_pass"), [""; 0]);
        play(&mut rig, &[spoiler]);
        let alarm = rig.alarm("cycle_cannot_pass");
        assert!(alarm.active && alarm.detail().contains(cause), "{alarm:?}");
        play(&mut rig, &[IDLE]);
        assert_eq!(rig.changes("cycle_cannot_pass"), ["raised", "cleared"]);
        assert_ne!(rig.finished().verdict, Some(Pass));
    }
}

#[test]
fn without_a_marker_a_phase_is_judged_from_where_it_turned_out_to_begin() {
    let limits = "cycle.limit.level = { quantity = 'h2o2_ppm', min = 530, phase = 'dwell' }
        cycle.limit.hold = { quantity = 'h2o2_ppm', min = 530, for = '19min', phase = 'dwell' }";
    let mut rig = Rig::new(limits);
    for second in 0..2200 {
        let t = f64::from(second) - 10.0;
        rig.poll(30.0, 30.0, (2.0 * t).min(600.0).min(2100.0 - t).max(0.0));
    }
    let cycle = rig.finished();
    assert_eq!((cycle.verdict, rig.changes("cycle_cannot_pass").len()), (Some(Pass), 0));
    // The plateau lasts down to 90 % of its peak.
    assert_eq!(cycle.checks[0].value, Some(540.0));
    assert_near(cycle.phases[2].figures.dose_ppm_min, 540.0 * 9.0 / 2.0, 3.0);
}

#[test]
fn intended_condensation_needs_no_operator_and_any_other_shows_beside_the_pass() {
    for (condensation, result, state) in [
        ("intended", "pass", AlarmState::Normal),
        ("avoid", "pass, with a critical alarm", AlarmState::Returned),
    ] {
        let mut rig =
            rig(&format!("condensation = '{condensation}'\nmin_peak_ppm = 100\nmax_gap = '1min'"));
        play(&mut rig, &[IDLE, (3, 3.0, 1500.0, 300.0)]);
        rig.restart(1);
        play(&mut rig, &[(3, 3.0, 1500.0, 300.0)]);
        let alarm = rig.alarm("saturation");
        assert_eq!((alarm.active, alarm.suppressed), (true, condensation == "intended"));
        play(&mut rig, &[(3, 4.0, 0.0, 0.0), IDLE]);
        assert_eq!(rig.finished().result().unwrap(), result);
        assert_eq!(
            (rig.alarm("saturation").state, rig.alarm("saturation").suppressed),
            (state, false)
        );
    }
}

#[test]
fn condensation_that_outlasts_its_cycle_is_an_alarm_again() {
    let mut rig = rig("condensation = 'intended'");
    play(&mut rig, &[IDLE, (3, 3.0, 1500.0, 0.0), (1, 0.0, 1500.0, 0.0)]);
    let alarm = rig.alarm("saturation");
    assert_eq!((alarm.state, alarm.suppressed), (AlarmState::Unacknowledged, false));
}

#[test]
fn a_low_level_sensor_is_missed_only_where_a_limit_needs_it() {
    let site = "[channel.exhaust]\nh2o2 = 'third.h2o2'\n[chamber.room]\nchannels = ['c', 'exhaust']\nend_delay = '1s'
        limit.aired = { quantity = 'h2o2_ppm', max = 1, at = 'end', channels = ['exhaust'] }";
    for (last, verdict) in [(0.5, Pass), (2.0, Fail), (NONE, Incomplete)] {
        let mut rig = Rig::new(site);
        for (seconds, ppm, exhaust) in [(2, 0.0, 0.0), (10, 300.0, NONE), (4, 0.0, last)] {
            for _ in 0..seconds {
                rig.poll(23.0, 30.0, ppm);
                rig.send("third", &[("h2o2", exhaust)]);
            }
        }
        let cycle = rig.finished();
        assert_eq!((cycle.verdict, cycle.dose_ppm_min, cycle.gap_s), (Some(verdict), 50.0, 0.0));
    }
}

#[test]
fn a_note_waits_for_the_next_cycle_through_a_reload_and_a_restart() {
    let mut rig = rig("");
    let note = |rig: &mut Rig, json: &str| {
        let command = serde_json::from_str(json).unwrap();
        rig.step(|engine, now, effects| engine.note(&command, "test", None, now, effects))
    };
    assert_eq!(note(&mut rig, r#"{"chamber": "room", "lot": "L1", "operator": "a"}"#), Ok(None));
    rig.reload(&chamber("label = 'Room'", ""));
    rig.restart(1);
    play(&mut rig, &[IDLE, (2, 1.0, 0.0, 0.0)]);
    assert_eq!(
        note(&mut rig, r#"{"chamber": "room", "comment": "c", "operator": "b"}"#),
        Ok(Some(1))
    );
    for (json, cause) in [
        (r#"{"chamber": "corner", "lot": "L", "operator": "a"}"#, "a channel of room"),
        (r#"{"chamber": "room", "lot": " ", "operator": "a"}"#, "needs a lot"),
        (r#"{"chamber": "room", "lot": "L"}"#, "operator's name"),
        (r#"{"chamber": "room", "lot": "L", "operator": "a", "cycle": 2}"#, "no cycle 2"),
    ] {
        assert!(note(&mut rig, json).unwrap_err().contains(cause), "{json}");
    }
    rig.restart(1);
    play(&mut rig, &[IDLE, (2, 1.0, 0.0, 0.0), IDLE]);
    let verdict_and_text =
        |cycle: &Cycle| cycle.notes().iter().map(|note| note.body.summary()).collect();
    assert_eq!(
        rig.cycles().iter().map(verdict_and_text).collect::<Vec<Vec<_>>>(),
        [vec!["lot L1", "c"], vec![]]
    );
}

#[test]
fn an_allowed_gap_earns_nothing_towards_a_greatest_total() {
    // 500 ppm for 18 s is 150 ppm·min, of which the gap hides 58.
    let stretches = [(6, 3.0, 500.0, 0.0), (6, 3.0, NONE, 0.0), (6, 3.0, 500.0, 0.0)];
    assert_eq!(judged("max_total = 140", &stretches).verdict, Incomplete);
    assert_eq!(judged("max_total = 160", &stretches).verdict, Pass);
    assert_eq!(judged("max_total = 90", &stretches[..2]).verdict, Incomplete);
}

#[test]
fn an_edge_that_falls_in_a_gap_of_the_marker_earns_nothing() {
    let across =
        |ppm| [(3, 2.0, 9.0, 9.0), (2, NONE, ppm, 9.0), (2, NONE, 9.0, 9.0), (3, 3.0, 9.0, 9.0)];
    for (limit, ppm, expected) in [
        ("max = 10, phase = 'dwell'", 11.0, Incomplete),
        ("max = 10, phase = 'dwell'", 10.0, Pass),
        ("max = 10, phase = 'injection'", 11.0, Fail),
        ("max = 10, phase = 'dwell', at = 'start'", 11.0, Incomplete),
        ("max = 10, phase = 'injection', at = 'end'", 11.0, Incomplete),
        ("max_total = 1, phase = 'dwell'", 500.0, Incomplete),
    ] {
        assert_eq!(judged(limit, &across(ppm)).verdict, expected, "{limit}");
    }
    let unseen_end = [(5, 3.0, 500.0, 500.0), (4, NONE, 0.0, 0.0)];
    assert_eq!(judged("max = 1, at = 'end'", &unseen_end).verdict, Incomplete);

    let mut rig =
        rig("max_gap = '10s'\nlimit.aired = { quantity = 'h2o2_ppm', max = 1, at = 'end' }");
    play(&mut rig, &[IDLE, (12, 3.0, 500.0, 500.0)]);
    rig.restart(2);
    ["probe", "second"]
        .iter()
        .for_each(|it| rig.send(it, &[("temperature", 23.0), ("rh", 30.0), ("h2o2", 0.0)]));
    play(&mut rig, &[IDLE]);
    assert_eq!(rig.finished().verdict, Some(Incomplete));
}
