//! Tests of the time to saturation on noisy ramps, plateaus and steps.
//!
//! The noise is 0.03 K, 0.2 %RH and 3 ppm, one standard deviation each, at one reading a second.

use crate::engine::test_rig::{Rig, assert_near, noise};
use crate::model::{EventKind, Field};

/// At 20 °C and 42 %RH the note's example saturates here.
const SATURATES_AT: f64 = 555.75;

fn noisy(seed: u64) -> impl FnMut(&mut Rig, f64) {
    let mut noise = noise(seed);
    move |rig, ppm| rig.poll(20.0 + noise(0.03), 42.0 + noise(0.2), ppm + noise(3.0))
}

#[test]
fn a_noisy_ramp_is_noticed_within_30_s_and_foretold_within_a_quarter_at_50_s() {
    for (seed, rate) in (0..60).zip([1.0, 2.0, 4.0].into_iter().cycle()) {
        let (mut rig, mut poll) = (Rig::new(""), noisy(seed));
        (0..60).for_each(|_| poll(&mut rig, 200.0));
        let mut noticed = None;
        let last = ((SATURATES_AT - 200.0) / rate - 50.0).round();
        for second in 1..=last as u32 {
            poll(&mut rig, 200.0 + rate * f64::from(second));
            noticed = noticed.or(rig.value(Field::TimeToSaturation).map(|_| second));
        }
        assert!(
            noticed.is_some_and(|second| second <= 30),
            "seed {seed}: noticed after {noticed:?}"
        );
        assert_near(rig.value(Field::TimeToSaturation), 50.0, 12.5);
        assert!(rig.alarm("saturation_forecast").active);
    }
}

#[test]
fn a_noisy_plateau_at_80_percent_raises_nothing_in_a_day() {
    let (mut rig, mut poll) = (Rig::new(""), noisy(80));
    (0..86_400).for_each(|_| poll(&mut rig, 400.0));
    assert_near(rig.value(Field::Rs), 80.0, 2.0);
    assert!(rig.events.iter().all(|event| !matches!(event.body, EventKind::Alarm { .. })));
}

#[test]
fn a_step_is_no_trend_and_cooling_is_one() {
    let (mut rig, mut poll) = (Rig::new(""), noisy(3));
    (0..120).for_each(|second| poll(&mut rig, if second < 60 { 100.0 } else { 400.0 }));
    assert_eq!(rig.changes("saturation_forecast"), [""; 0]);

    // The example's dew point is 19.331 °C.
    let mut rig = Rig::new("surfaces = ['plc.window']\ntemperature = '20 C'");
    for second in 0..=40 {
        rig.send("plc", &[("window", 19.931 - 0.005 * f64::from(second))]);
        rig.poll(20.0, 42.0, 500.0);
    }
    assert_near(rig.value(Field::TimeToSaturation), 80.0, 1.5);
}

/// The figures in docs/alarms.md; `--nocapture` prints them.
#[test]
fn lead_time_and_false_alarms_over_seeded_cycles() {
    let mut random = fastrand::Rng::with_seed(6);
    let mut run = |seed: u64, level: f64, eased: bool| {
        let (mut rig, mut poll, rate) = (Rig::new(""), noisy(seed), 0.5 + 2.5 * random.f64());
        let ppm = |t: f64| {
            if eased { level * (1.0 - (-rate * t / level).exp()) } else { (rate * t).min(level) }
        };
        let (mut warned, mut warned_for) = (None, 0);
        for t in (-60..3000).map(f64::from) {
            poll(&mut rig, ppm(t.max(0.0)));
            let active = rig.alarm("saturation_forecast").active;
            (warned, warned_for) = (warned.or(active.then_some(t)), warned_for + u32::from(active));
            if ppm(t.max(0.0)) >= SATURATES_AT {
                return (warned.map(|at| t - at), warned_for);
            }
        }
        assert!(
            !rig.alarm("saturation_forecast").active,
            "it must clear once the ramp has levelled off"
        );
        (warned, warned_for)
    };
    for (eased, shape) in [(false, "straight"), (true, "easing")] {
        let mut leads: Vec<f64> = (0..30).filter_map(|seed| run(seed, 900.0, eased).0).collect();
        leads.sort_by(f64::total_cmp);
        println!(
            "{shape} ramps to saturation: {} of 30 foretold; lead {} s least, {} s median",
            leads.len(),
            leads[0],
            leads[leads.len() / 2]
        );
        assert!(leads.len() == 30 && (eased || leads[0] >= 90.0));
        for (level, rs) in [(200.0, 60), (400.0, 80)] {
            let lasted: Vec<u32> = (30..60)
                .map(|seed| run(seed, level, eased).1)
                .filter(|&seconds| seconds > 0)
                .collect();
            println!(
                "{shape} ramps that level off near {rs} %RS: {} of 30 warned, for at most {} s",
                lasted.len(),
                lasted.iter().max().unwrap_or(&0)
            );
        }
    }
}
