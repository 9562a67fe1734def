//! Tests of raising, clearing and suppressing alarms, and of the state machine against ISA-18.2.

use proptest::prelude::*;

use crate::engine::test_rig::{Rig, assert_near};
use crate::model::{Action, AlarmState, Field, Keyword};

#[test]
fn an_alarm_rises_at_its_limit_and_clears_only_past_its_deadband() {
    let mut rig = Rig::new("");
    for (rs, active) in [(89.9, false), (90.0, true), (88.1, true), (87.9, false), (89.9, false)] {
        rig.humid(rs);
        assert_eq!(rig.alarm("near_saturation").active, active, "at {rs}");
    }
}

#[test]
fn missing_data_neither_clears_an_alarm_nor_delays_one() {
    let mut rig = Rig::new("[alarm.near_saturation]\non_delay = '3s'\noff_delay = '2s'");
    for (rs, active) in [
        (95.0, false),
        (f64::NAN, false),
        (f64::NAN, false),
        (95.0, true),
        (50.0, true),
        (f64::NAN, true),
        (50.0, true),
    ] {
        rig.humid(rs);
        assert_eq!(rig.alarm("near_saturation").active, active);
    }
    rig.wait(100);
    assert!(rig.alarm("near_saturation").active, "silence is no evidence");
}

#[test]
fn a_dead_surface_sensor_cannot_clear_an_alarm_and_does_not_blind_the_air() {
    let mut rig = Rig::new("surfaces = ['plc.window']");
    rig.send("plc", &[("window", 12.0)]);
    rig.humid(57.0);
    // 0.57 × 2339.25 Pa, over 1402.8 Pa at 12 °C.
    assert_near(rig.value(Field::ColdestRs), 95.05, 0.02);
    (0..5).for_each(|_| rig.humid(57.0));
    assert_near(rig.value(Field::ColdestRs), 57.0, 1e-4);
    assert!(rig.alarm("near_saturation").active && rig.alarm("input_fault").active);
    assert_eq!(rig.reading.as_ref().unwrap().quality, crate::model::Quality::Uncertain);
    rig.humid(101.0);
    assert!(rig.alarm("saturation").active);
}

#[test]
fn silence_is_a_fault_after_three_intervals_and_a_purge_after_ten_minutes() {
    let mut rig = Rig::new("");
    rig.humid(40.0);
    rig.wait(2);
    assert!(!rig.alarm("input_fault").active);
    rig.wait(1);
    assert!(rig.alarm("input_fault").active);
    rig.humid(40.0);
    rig.wait(1);
    (0..598).for_each(|_| rig.humid(f64::INFINITY));
    assert!(!rig.alarm("input_fault").active && rig.value(Field::Rs).is_none());
    rig.wait(1);
    assert_eq!(rig.alarm("input_fault").message.unwrap().split("; ").next(), Some("rh: gone"));
}

#[test]
fn gas_too_dry_to_have_a_dew_margin_clears_a_margin_alarm() {
    let mut rig = Rig::new("[alarm.tight]\nquantity = 'dew_margin_k'\nbelow = 2");
    rig.humid(95.0);
    rig.humid(0.0);
    assert_eq!(
        (rig.value(Field::DewMargin), rig.changes("tight")),
        (None, vec!["raised".into(), "cleared".into()])
    );
}

#[test]
fn a_rule_can_alarm_on_the_value_plus_its_uncertainty() {
    let mut rig = Rig::new("tolerance.rh = '3%'\n[alarm.near_saturation]\nadd_uncertainty = true");
    rig.humid(86.9);
    assert!(!rig.alarm("near_saturation").active);
    rig.humid(87.1);
    assert!(rig.alarm("near_saturation").active);
}

#[test]
fn saturation_suppresses_its_lesser_alarms_without_hiding_them() {
    let mut rig = Rig::new("");
    rig.humid(101.0);
    let lesser = rig.alarm("near_saturation");
    assert!(lesser.active && lesser.suppressed && lesser.state == AlarmState::Unacknowledged);
    rig.act(Action::Shelve, "saturation").unwrap();
    assert!(!rig.alarm("near_saturation").suppressed, "a shelved alarm has nobody's attention");
    assert_eq!(rig.changes("near_saturation"), ["raised", "unsuppressed"]);
}

#[test]
fn a_reload_keeps_alarms_and_closes_the_record_of_a_removed_one() {
    let mut rig = Rig::new("[alarm.wet]\nquantity = 'rh_pct'\nabove = 50");
    rig.humid(95.0);
    rig.act(Action::Ack, "near_saturation").unwrap();
    rig.reload("label = 'changed'");
    rig.humid(95.0);
    assert_eq!(rig.changes("near_saturation"), ["raised", "acknowledged"]);
    assert_eq!(rig.changes("wet"), ["raised", "removed"]);
    assert!(!rig.saved.contains_key("alarm/c/wet"));
}

#[derive(Debug, Clone, Copy)]
enum Stimulus {
    Value(f64),
    Act(Action),
    Crash,
}

/// ISA-18.2's state diagram, written out as plainly as it can be.
#[derive(Default)]
struct ReferenceAlarm {
    condition: bool,
    latched: bool,
    unacknowledged: bool,
    shelf_left: Option<u32>,
    out_of_service: bool,
}

impl ReferenceAlarm {
    fn bring_back(&mut self) {
        (self.shelf_left, self.out_of_service, self.unacknowledged) =
            (None, false, self.condition || self.latched);
    }

    /// Whether the step is allowed.
    fn take(&mut self, step: Stimulus, latch: bool) -> bool {
        match step {
            Stimulus::Value(rs) => {
                self.shelf_left = self.shelf_left.map(|left| left - 1);
                if self.shelf_left == Some(0) {
                    self.bring_back();
                }
                if rs >= 90.0 && !self.condition {
                    (self.condition, self.latched, self.unacknowledged) = (true, latch, true);
                }
                self.condition &= rs.is_nan() || rs >= 88.0;
            }
            Stimulus::Act(Action::Ack) if self.unacknowledged => self.unacknowledged = false,
            Stimulus::Act(Action::Reset) if self.latched && !self.condition => {
                (self.latched, self.unacknowledged) = (false, false)
            }
            Stimulus::Act(Action::Shelve) if !self.out_of_service => self.shelf_left = Some(5),
            Stimulus::Act(Action::Disable) if !self.out_of_service => {
                (self.out_of_service, self.shelf_left) = (true, None)
            }
            Stimulus::Act(Action::Unshelve) if self.shelf_left.is_some() => self.bring_back(),
            Stimulus::Act(Action::Enable) if self.out_of_service => self.bring_back(),
            Stimulus::Act(_) => return false,
            Stimulus::Crash => {}
        }
        true
    }

    fn state(&self) -> AlarmState {
        match *self {
            Self { out_of_service: true, .. } => AlarmState::OutOfService,
            Self { shelf_left: Some(_), .. } => AlarmState::Shelved,
            Self { condition: true, unacknowledged: true, .. } => AlarmState::Unacknowledged,
            Self { condition: true, .. } => AlarmState::Acknowledged,
            Self { latched: true, .. } => AlarmState::Latched,
            Self { unacknowledged: true, .. } => AlarmState::Returned,
            _ => AlarmState::Normal,
        }
    }
}

proptest! {
    #![proptest_config(crate::testing::seeded())]

    #[test]
    fn the_states_follow_a_simple_model_through_values_actions_and_crashes(
        latch: bool,
        steps in prop::collection::vec(prop_oneof![
            5 => prop::sample::select(&[50.0, 89.0, 95.0, f64::NAN][..]).prop_map(Stimulus::Value),
            3 => prop::sample::select(Action::ALL).prop_map(Stimulus::Act),
            1 => Just(Stimulus::Crash),
        ], 0..80),
    ) {
        let (mut rig, mut model) = (Rig::new(&format!("[alarm.near_saturation]\nlatch = {latch}")), ReferenceAlarm::default());
        for step in steps {
            let (allowed, events) = (model.take(step, latch), rig.changes("near_saturation").len());
            match step {
                Stimulus::Value(rs) => rig.humid(rs),
                Stimulus::Act(action) => prop_assert_eq!(rig.act(action, "near_saturation").is_ok(), allowed),
                Stimulus::Crash => rig.restart(0),
            }
            let alarm = rig.alarm("near_saturation");
            prop_assert_eq!((alarm.state, alarm.active, alarm.acknowledged), (model.state(), model.condition || model.latched, !model.unacknowledged));
            if !matches!(step, Stimulus::Value(_)) {
                let recorded = usize::from(allowed && matches!(step, Stimulus::Act(_)));
                prop_assert_eq!(rig.changes("near_saturation").len(), events + recorded);
            }
        }
    }
}

#[test]
fn what_is_known_without_one_input_still_raises_the_saturation_alarm() {
    // 3000 ppm is past the 181.3 Pa at which peroxide condenses by itself.
    for (rh, ppm, published) in [(f64::NAN, 3000.0, Some(1000.0)), (101.0, f64::NAN, None)] {
        let mut rig = Rig::new("");
        rig.poll(20.0, rh, ppm);
        assert_eq!(
            (rig.alarm("saturation").active, rig.value(Field::ColdestRs)),
            (true, published)
        );
        rig.poll(20.0, 10.0, f64::NAN);
        assert!(rig.alarm("saturation").active);
    }
}

#[test]
fn a_lesser_alarm_rings_again_when_a_reload_removes_the_one_that_suppressed_it() {
    let mut rig = Rig::new("");
    rig.humid(101.0);
    rig.reload("[alarm.saturation]\nenabled = false");
    rig.wait(1);
    assert!(!rig.alarm("near_saturation").suppressed);
}
