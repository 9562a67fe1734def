//! Tests of the derivation: worked examples, missing inputs, noise near zero and uncertainty.

use super::*;
use crate::core::WaterModel;
use crate::core::unit::Measure;
use crate::engine::test_rig::{Rig, assert_near, noise};
use crate::model::{Field, FieldSet, Keyword, Quality, Values};

fn derivation(given: &[(Input, &str)], tolerances: Vec<Tolerance>) -> (Derivation, Inputs) {
    let mut inputs = Inputs::default();
    for (input, text) in [(Input::Pressure, "1013.25hPa")].iter().chain(given) {
        inputs.set(Slot::Input(*input), Some(Measure::parse(text, None).unwrap()));
    }
    let basis = Basis::choose(&given.iter().map(|entry| entry.0).collect::<Vec<_>>(), |input| {
        input.to_string()
    })
    .unwrap();
    (
        Derivation {
            basis,
            model: WaterModel::default(),
            wanted: FieldSet::ALL,
            noisy: true,
            is_low_level_sensor: false,
            tolerances,
        },
        inputs,
    )
}

fn derive(given: &[(Input, &str)]) -> impl Fn(Field) -> Option<f64> + use<> {
    let (derivation, inputs) = derivation(given, Vec::new());
    let values: Values = derivation.derive(&inputs).values;
    move |field| values.get(field).map(f64::from)
}

#[test]
fn any_sufficient_inputs_give_the_worked_example() {
    use Input::*;
    for pair in [
        [(H2o2, "500ppm"), (Rh, "42%")],
        [(H2o2, "707mg/m3"), (H2o, "9696.4ppm")],
        [(H2o2, "50.6625Pa"), (Rs, "92.344%")],
        [(H2o2, "500ppm"), (MixtureDewPoint, "19.3309C")],
        [(Rs, "92.344%"), (Rh, "42%")],
        [(MixtureDewPoint, "19.3309C"), (H2o, "7.2615g/m3")],
    ] {
        let value = derive(&[(Temperature, "68F"), pair[0], pair[1]]);
        assert_near(value(Field::H2o2Ppm), 500.0, 0.1);
        assert_near(value(Field::Rh), 42.0, 0.01);
        assert_near(value(Field::Rs), 92.34, 0.01);
    }
}

#[test]
fn a_vacuum_sterilizer_and_a_dried_air_line_are_ordinary_channels() {
    // The grid's row at 50 °C, 8 %RH and 10⁵ ppm in 20 hPa.
    let value = derive(&[
        (Input::Temperature, "50C"),
        (Input::Pressure, "15.0012Torr"),
        (Input::H2o2, "2.53188mg/L"),
        (Input::Rh, "8%"),
    ]);
    assert_near(value(Field::H2o2Ppm), 100_000.0, 5.0);
    assert_near(value(Field::Rs), 12.0749, 0.001);
    // CoolProp's row at 8000 hPa, which agrees to 0.03 K: 0.04 ppm here.
    let value = derive(&[(Input::Pressure, "6.98675barg"), (Input::FrostPoint, "-43.522C")]);
    assert_near(value(Field::H2oPpm), 11.215, 0.04);
    assert_eq!((value(Field::Rs), value(Field::H2o2Ppm)), (None, None));
}

#[test]
fn a_missing_input_removes_just_what_depends_on_it() {
    let mut rig = Rig::new("");
    let present = |rig: &Rig| {
        rig.reading
            .as_ref()
            .unwrap()
            .values
            .iter()
            .map(|value| value.0.name())
            .collect::<Vec<_>>()
            .join(" ")
    };
    rig.poll(20.0, f64::NAN, 500.0);
    assert_eq!(present(&rig), "temperature_c pressure_hpa h2o2_ppm h2o2_mg_m3 dose_ppm_min");
    rig.poll(20.0, 42.0, f64::NAN);
    assert_eq!(present(&rig), "temperature_c pressure_hpa rh_pct h2o_ppm h2o_g_m3 dose_ppm_min");
    rig.poll(f64::NAN, 42.0, 500.0);
    assert_eq!(present(&rig), "pressure_hpa rh_pct h2o2_ppm dose_ppm_min");
    assert_eq!(rig.reading.unwrap().quality, Quality::Bad);
}

#[test]
fn a_probe_at_zero_is_published_as_it_spoke_and_one_far_below_is_a_fault() {
    let mut rig = Rig::new("");
    rig.poll(20.0, 42.0, -3.0);
    assert_eq!(
        [Field::H2o2Ppm, Field::Rs, Field::H2o2Milligrams].map(|field| rig.value(field)),
        [Some(-3.0), Some(42.0), Some(0.0)]
    );
    rig.poll(20.0, 42.0, -400.0);
    assert_eq!(rig.value(Field::Rs), None);
    assert!(
        rig.reading
            .unwrap()
            .fault_summary()
            .starts_with("h2o2: implausible: H₂O₂ -400 ppm is outside")
    );
    assert_near(
        derive(&[(Input::Temperature, "20C"), (Input::Rs, "41.8%"), (Input::Rh, "42%")])(
            Field::H2o2Ppm,
        ),
        0.0,
        0.0,
    );
}

#[test]
fn the_first_reading_waits_for_the_other_devices_but_not_for_long() {
    let mut rig = Rig::new("surfaces = ['plc.window']");
    rig.humid(40.0);
    rig.send("plc", &[("window", 15.0)]);
    assert_eq!(rig.value(Field::Coldest), Some(15.0));
    let mut rig = Rig::new("surfaces = ['plc.window']");
    rig.humid(95.0);
    rig.wait(1);
    assert!(rig.alarm("near_saturation").active);
}

#[test]
fn the_uncertainty_agrees_with_monte_carlo() {
    let mut noise = noise(1);
    for (celsius, rh, ppm) in [(20.0, 42.0, 500.0), (25.0, 60.0, 100.0), (40.0, 15.0, 1400.0)] {
        let at = |t: f64, rh: f64, ppm: f64, tolerances| {
            let texts = [format!("{t}C"), format!("{rh}%"), format!("{ppm}ppm")];
            let (derivation, inputs) = derivation(
                &[
                    (Input::Temperature, &texts[0]),
                    (Input::Rh, &texts[1]),
                    (Input::H2o2, &texts[2]),
                ],
                tolerances,
            );
            derivation.derive(&inputs).values
        };
        // Each tolerance is taken as two standard deviations, and so is the result.
        let draws: Vec<f64> = (0..10_000)
            .map(|_| {
                at(
                    celsius + noise(0.1),
                    rh + noise(1.0),
                    ppm + noise(5.0 + 0.025 * ppm),
                    Vec::new(),
                )
                .get(Field::Rs)
                .unwrap()
                .into()
            })
            .collect();
        let mean = draws.iter().sum::<f64>() / 1e4;
        let spread = 2.0 * (draws.iter().map(|rs| (rs - mean).powi(2)).sum::<f64>() / 1e4).sqrt();
        let tolerances =
            [(Input::Temperature, "0.36F"), (Input::Rh, "2%"), (Input::H2o2, "1.01325Pa + 5%")];
        let ours = at(
            celsius,
            rh,
            ppm,
            tolerances.map(|(input, text)| Tolerance::parse(Some(input), text).unwrap()).into(),
        );
        assert_near(ours.get(Field::RsUncertainty).map(f64::from), spread, spread * 0.03);
    }
}

#[test]
fn a_measured_saturation_stands_where_the_mixture_cannot_be_solved() {
    for (other, rs) in
        [((Input::MixtureDewPoint, "20C"), 100.0), ((Input::H2o2, "2500ppm"), 1000.0)]
    {
        let value = derive(&[(Input::Temperature, "20C"), (Input::Rs, "100%"), other]);
        assert_eq!((value(Field::ColdestRs), value(Field::Rh)), (Some(rs), None));
    }
    let contradicted =
        derive(&[(Input::Temperature, "20C"), (Input::Rs, "90%"), (Input::Rh, "103%")]);
    assert_eq!(contradicted(Field::Rh), None);
    assert_eq!(
        derive(&[
            (Input::Temperature, "20C"),
            (Input::H2o2, "0ppm"),
            (Input::Rh, "9%"),
            (Input::Rs, "-9999%")
        ])(Field::ProbeRs),
        None
    );
}

#[test]
fn a_dead_barometer_does_not_hide_a_cold_surface_from_a_water_only_channel() {
    let (derivation, mut inputs) =
        derivation(&[(Input::Temperature, "20C"), (Input::Rh, "60%")], Vec::new());
    inputs.set(Slot::Surface(0), Measure::parse("10C", None).ok());
    inputs.set(Slot::Input(Input::Pressure), None);
    // 0.6 × 2339.25 Pa over 1228.1 Pa.
    assert_near(
        derivation.derive(&inputs).values.get(Field::ColdestRs).map(f64::from),
        114.29,
        0.02,
    );
}

/// The rig's probe, as the low-level sensor `room`.
fn room(ppm: f64) -> crate::model::Reading {
    let mut rig = Rig::new("[channel.room]\nh2o2 = 'probe.h2o2'");
    rig.poll(20.0, 40.0, ppm);
    let alarms = rig.engine.alarms().filter(|alarm| &*alarm.body.channel == "room");
    let rules: Vec<_> = alarms.map(|alarm| alarm.body.rule.to_string()).collect();
    assert_eq!(
        rules,
        ["input_fault", "calibration_expired", "calibration_due", "probe_unverified"]
    );
    (*rig.reading.unwrap()).clone()
}

#[test]
fn a_low_level_sensor_may_read_only_a_little_below_zero_and_nothing_impossible() {
    for (ppm, quality) in [
        (0.7, Quality::Good),
        (-0.3, Quality::Good),
        (-4.0, Quality::Bad),
        (32_767.0, Quality::Bad),
    ] {
        let reading = room(ppm);
        let expected = (quality == Quality::Good).then_some(ppm as f32);
        assert_eq!((reading.quality, reading.values.get(Field::H2o2Ppm)), (quality, expected));
        assert_eq!(reading.values.get(Field::Rs), None);
    }
}
