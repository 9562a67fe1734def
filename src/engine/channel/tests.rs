//! Tests of how a channel treats missing, doubtful and impossible inputs, and of the alarms that
//! follow.
//!
//! Expected figures come from the H₂O₂ note's equations, solved by tests/science/bisection.rs.

use crate::engine::test_rig::{Rig, assert_near};
use crate::model::{Action, Caveat, Condition, EventKind, Field, GatewayFault, Quality, Verdict};

const NAN: f64 = f64::NAN;
const WITH_OWN_RS: &str = "rs = 'plc.rs'\n";

fn quality(rig: &Rig) -> Quality {
    rig.reading.as_ref().unwrap().quality
}

fn verdict(rig: &Rig) -> Option<Verdict> {
    rig.events.iter().find_map(|event| {
        if let EventKind::CycleEnd(cycle) = &event.body { cycle.verdict } else { None }
    })
}

#[test]
fn what_happens_between_two_polls_of_the_probe_is_judged_and_leaves_a_reading() {
    let mut rig = Rig::new(
        "surfaces = ['plc.window']\nextra.door = 'plc.phase'\ncycle = { min_dew_margin_k = 1, end_delay = '0s' }
         [alarm.door]\nquantity = 'door'\nabove = 1",
    );
    let plc = |rig: &mut Rig, window, door| rig.send("plc", &[("window", window), ("phase", door)]);
    for ppm in [0.0, 400.0] {
        plc(&mut rig, 23.0, 0.0);
        rig.poll(23.0, 35.0, ppm);
    }
    let polled = rig.reading.clone().unwrap();
    plc(&mut rig, 22.0, 0.0);
    assert_eq!(rig.reading.as_ref(), Some(&polled), "no alarm has changed");
    plc(&mut rig, 10.0, 1.0);
    assert!(rig.alarm("saturation").active && rig.alarm("door").active);
    assert_eq!((rig.value(Field::Coldest), rig.value(Field::H2o2Ppm)), (Some(10.0), Some(400.0)));
    assert!(rig.reading.as_ref().unwrap().time > polled.time);
    plc(&mut rig, 23.0, 0.0);
    assert_eq!(rig.changes("saturation"), ["raised", "cleared"]);
    rig.poll(23.0, 35.0, 0.0);
    assert_eq!(verdict(&rig), Some(Verdict::Fail));
}

#[test]
fn whatever_proves_saturation_raises_it() {
    // °C, %RH, ppm, the probe's own RS, and the window.
    for [celsius, rh, ppm, own, window] in [
        [NAN, 100.0, 400.0, NAN, NAN],
        [23.0, 111.0, 400.0, NAN, NAN],
        [23.0, NAN, 400.0, 100.0, NAN],
        [NAN, NAN, NAN, 100.0, NAN],
        [23.0, 35.0, 65_535.0, NAN, NAN],
        [23.0, 35.0, 1e9, NAN, NAN],
        // At 10 °C, 35 %RH beside 600 ppm is saturated, and warmer gas at that RH holds more.
        [NAN, 35.0, 600.0, NAN, 10.0],
        // 59 %RS at 23 °C is at least 59 × 2811 / 1228 at 10 °C.
        [23.0, NAN, NAN, 59.0, 10.0],
    ] {
        let mut rig = Rig::new(&format!("{WITH_OWN_RS}surfaces = ['plc.window']"));
        rig.send("plc", &[("rs", own), ("window", window)]);
        rig.poll(celsius, rh, ppm);
        assert!(rig.alarm("saturation").active, "{celsius} {rh} {ppm} {own} {window}");
        assert_eq!(quality(&rig), Quality::Bad);
    }
}

#[test]
fn the_probes_own_rs_raises_the_built_in_alarms_and_its_absence_clears_none() {
    let mut rig = Rig::new(&format!(
        "{WITH_OWN_RS}pressure = '850 hPa'\n[alarm.mine]\nquantity = 'coldest_rs_pct'\nabove = 95"
    ));
    for (own, active) in [(100.6, true), (NAN, true), (88.0, false)] {
        rig.send("plc", &[("rs", own)]);
        rig.poll(20.0, 42.0, 560.0);
        assert_near(rig.value(Field::Rs), 88.5, 0.1);
        assert_eq!((rig.alarm("saturation").active, rig.alarm("mine").active), (active, false));
    }
}

#[test]
fn a_probe_set_to_another_pressure_does_not_hide_a_cold_window_either() {
    // 500 ppm at 1013.25 hPa: 92.34 %RS, and a dew point of 19.33 °C.
    let mut rig = Rig::new(&format!("{WITH_OWN_RS}pressure = '850 hPa'\nsurfaces = ['19.1 C']"));
    rig.send("plc", &[("rs", 92.34)]);
    rig.poll(20.0, 42.0, 500.0);
    assert!(rig.value(Field::ColdestRs) < Some(95.0) && rig.alarm("saturation").active);
}

#[test]
fn after_two_implausible_values_a_point_needs_ten_plausible_ones() {
    let mut rig = Rig::new("");
    for (ppm, is_good) in [(-9e9, false), (300.0, true), (-4e7, false)] {
        rig.poll(23.0, 30.0, ppm);
        assert_eq!(quality(&rig) == Quality::Good, is_good);
    }
    for count in 1..=10 {
        rig.poll(23.0, 30.0, 300.0);
        assert_eq!(rig.value(Field::H2o2Ppm).is_some(), count == 10);
    }
}

#[test]
fn an_impossible_amount_is_never_good_and_counts_against_a_cycle() {
    let mut rig = Rig::new(
        "cycle = { max_peak_ppm = 1000, end_delay = '0s' }\n[alarm.rich]\nquantity = 'h2o2_ppm'\nabove = 900",
    );
    [0.0, 30.0, 65_535.0].into_iter().for_each(|ppm| rig.poll(23.0, 30.0, ppm));
    assert_eq!((quality(&rig), rig.value(Field::H2o2Ppm)), (Quality::Bad, None));
    assert!(rig.alarm("saturation").active && rig.alarm("rich").active);
    rig.poll(23.0, 30.0, 30.0);
    assert!(rig.value(Field::Dose) < Some(2.0));
    rig.poll(23.0, 30.0, 0.0);
    assert_eq!(verdict(&rig), Some(Verdict::Fail));

    let mut rig = Rig::new("h2o = 'probe.h2o2'\nh2o2 = '0 ppm'");
    rig.poll(23.0, NAN, 65_535.0);
    assert!(quality(&rig) == Quality::Bad && rig.alarm("saturation").active);
}

#[test]
fn a_value_that_never_changes_is_a_fault_only_with_stuck_after() {
    for (keys, is_fault) in [("", false), ("stuck_after = '1h'", true)] {
        let mut rig =
            Rig::new(&format!("rh = 'probe.wet'\n[device.probe.point.wet]\naddress = 9\n{keys}"));
        let humid = |rig: &mut Rig, rh| {
            rig.wait(1);
            rig.send("probe", &[("temperature", 20.0), ("wet", rh), ("h2o2", 0.0)]);
        };
        (0..3600).for_each(|_| humid(&mut rig, 95.0));
        assert_eq!(quality(&rig), Quality::Good);
        (0..5).for_each(|_| humid(&mut rig, 95.0));
        assert_eq!(
            (quality(&rig) == Quality::Bad, rig.alarm("input_fault").active),
            (is_fault, is_fault)
        );
        rig.restart(1);
        (0..60).for_each(|_| humid(&mut rig, 95.0));
        assert_eq!(rig.alarm("input_fault").active, is_fault, "a restart mends nothing");
        humid(&mut rig, 95.1);
        assert!(quality(&rig) == Quality::Good && !rig.alarm("input_fault").active);
    }
}

#[test]
fn a_value_that_the_probe_warns_of_raises_an_alarm_and_clears_none() {
    let mut rig = Rig::new("");
    rig.caveat = Some(Caveat::DeviceWarning);
    [95.0, 40.0].into_iter().for_each(|rh| rig.humid(rh));
    assert_eq!(rig.changes("near_saturation"), ["raised"]);
    rig.caveat = None;
    rig.humid(40.0);
    assert!(!rig.alarm("near_saturation").active);
}

#[test]
fn inputs_that_fail_by_turns_are_a_fault_and_one_lost_poll_in_a_purge_is_none() {
    let mut rig = Rig::new("");
    for _ in 0..3 {
        rig.poll(24.0, NAN, 1000.0);
        rig.poll(24.0, 35.0, NAN);
    }
    assert!(rig.alarm("input_fault").active);

    let mut rig = Rig::new("");
    (0..20).for_each(|poll| rig.humid(if poll == 10 { NAN } else { f64::INFINITY }));
    assert_eq!(rig.changes("input_fault"), [""; 0]);
}

#[test]
fn an_input_that_keeps_failing_is_one_alarm_that_names_its_present_cause() {
    let mut rig = Rig::new("");
    (0..100).for_each(|poll| rig.humid(if poll % 5 == 0 { 40.0 } else { NAN }));
    assert_eq!(rig.changes("input_fault"), ["raised", "cleared", "raised"]);
    (0..10).for_each(|_| rig.poll(NAN, 40.0, 0.0));
    assert_eq!(rig.alarm("input_fault").message.unwrap(), "temperature: gone");
}

#[test]
fn a_gateway_fault_that_comes_and_goes_is_one_standing_alarm() {
    let run = |fault: GatewayFault, period: u64| {
        let mut rig = Rig::new("");
        for second in 0..600 {
            let condition = if second % period == 0 {
                Condition::Present("why".into())
            } else {
                Condition::Absent
            };
            rig.wait(1);
            rig.step(|engine, now, effects| engine.report(fault, &condition, now, effects));
        }
        rig
    };
    assert_eq!(run(GatewayFault::StoreFault, 4).changes("store_fault"), ["raised"]);
    assert_eq!(
        run(GatewayFault::StoreFault, 60).changes("store_fault"),
        ["raised", "cleared", "raised"]
    );
    let mut rig = run(GatewayFault::InfluxRejected, 2);
    assert_eq!(rig.changes("influxdb_rejected"), ["raised"]);
    assert_eq!(rig.act_on("gateway", Action::Reset, "influxdb_rejected"), Ok(1));
    assert!(!rig.alarm("influxdb_rejected").active);
}

#[test]
fn an_alarm_says_where_in_which_unit_and_what_to_do() {
    let mut rig = Rig::new(
        "surfaces = ['plc.window']
         [alarm.warm]\nquantity = 'temperature_c'\nabove = 19\nadvice = 'Open the <vent>.'",
    );
    let words = |rig: &Rig, rule: &str| {
        let alarm = rig.engine.live_alarms(rig.now).find(|it| &*it.rule == rule).unwrap();
        format!("{} {}", alarm.words(), alarm.advice.unwrap())
    };
    rig.send("plc", &[("window", 25.0)]);
    rig.poll(20.0, 42.0, 500.0);
    assert_eq!(
        words(&rig, "near_saturation"),
        "The air is at 92.3 %RS; the limit is 90 %RS. Slow the injection, or warm the chamber."
    );
    assert_eq!(words(&rig, "warm"), "Temperature: 20 °C; the limit is 19 °C. Open the <vent>.");
    rig.send("plc", &[("window", 10.0)]);
    let saturation = words(&rig, "saturation");
    assert!(saturation.starts_with("Window is saturated, at "), "{saturation}");
    assert!(saturation.ends_with("Stop the injection, or warm the window."), "{saturation}");
    for (window, ppm) in [(NAN, 500.0), (15.0, NAN)] {
        rig.send("plc", &[("window", window)]);
        rig.poll(20.0, 42.0, ppm);
        let blind = words(&rig, "saturation");
        assert!(blind.starts_with("Inputs are missing") && blind.ends_with(&saturation), "{blind}");
    }
    assert_eq!(rig.alarm("saturation").unit.as_deref(), Some("%RS"));
    assert_eq!(rig.alarm("input_fault").advice, None);
}

#[test]
fn input_fault_names_the_surface_that_has_failed_now() {
    let mut rig = Rig::new(
        "surfaces = ['plc.wall1', 'plc.wall2']
         [device.plc.point.wall1]\naddress = 8\nunit = 'C'\n[device.plc.point.wall2]\naddress = 9\nunit = 'C'",
    );
    for (working, failed) in [("wall2", "wall1"), ("wall1", "wall2")] {
        for _ in 0..15 {
            rig.send("plc", &[(working, 25.0)]);
            rig.humid(40.0);
        }
        assert_eq!(rig.alarm("input_fault").message.unwrap(), format!("plc.{failed}: gone"));
    }
    assert_eq!(rig.changes("input_fault"), ["raised"]);
}

#[test]
fn a_surface_goes_by_its_label() {
    let mut rig = Rig::new("surfaces = { 'door seal' = 'plc.window', floor = '30 C' }");
    rig.send("plc", &[("window", 10.0)]);
    rig.poll(20.0, 42.0, 500.0);
    let alarm = rig.alarm("saturation");
    assert_eq!(alarm.place.as_deref(), Some("door seal"));
    assert!(alarm.advice.unwrap().ends_with("warm the door seal."));
    for _ in 0..4 {
        rig.send("plc", &[]);
        rig.humid(40.0);
    }
    assert_eq!(rig.alarm("input_fault").message.unwrap(), "door seal (plc.window): gone");
}
