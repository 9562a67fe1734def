use peroxd::core::{Formula, Gas, HumidGas, Pressure, WaterModel};
use proptest::prelude::*;

use crate::{assert_near, assert_within_percent, celsius, pascals, seeded, vectors};

const SEA_LEVEL: Pressure = Pressure::STANDARD;

fn model(formula: Formula) -> WaterModel {
    WaterModel::new(formula, Gas::AIR)
}

fn humid(formula: Formula, t: f64, rh: f64, total: Pressure) -> HumidGas {
    let water = model(formula).over_water(celsius(t), total).unwrap().pascals() * rh / 100.0;
    HumidGas::new(model(formula), total, pascals(water)).unwrap()
}

fn enhancement(t: f64, total: f64) -> f64 {
    let over = |formula| model(formula).over_water(celsius(t), pascals(total)).unwrap().pascals();
    over(Formula::Sonntag) / over(Formula::SonntagIdeal)
}

#[test]
fn the_notes_examples_with_the_enhancement_factor_hold() {
    assert_near(enhancement(20.0, 1e6), 1.0307, 0.0001);
    let gas = humid(Formula::Sonntag, 20.0, 10.0, SEA_LEVEL);
    assert_near(gas.partial_pressure().pascals(), 234.9, 0.05);
    assert_near(gas.dew_point().unwrap().celsius(), -12.540, 0.001);
    assert_near(gas.frost_point().unwrap().celsius(), -11.18, 0.005);
}

#[test]
fn the_notes_examples_in_an_ideal_gas_hold() {
    let ideal = |t, rh| humid(Formula::SonntagIdeal, t, rh, SEA_LEVEL);
    assert_near(ideal(20.0, 100.0).partial_pressure().pascals(), 2339.25, 0.005);
    assert_near(ideal(80.0, 100.0).partial_pressure().pascals(), 47415.54, 0.05);
    assert_near(ideal(20.0, 10.0).wet_bulb(celsius(20.0)).unwrap().celsius(), 7.8, 0.05);
    assert_near(
        ideal(20.0, 80.0).concentration(celsius(20.0)).unwrap().grams_per_cubic_meter(),
        13.8,
        0.05,
    );
    // The note takes water as 18.0154 g/mol here, and as 18.0146 in its table.
    let printed =
        HumidGas::new(model(Formula::SonntagIdeal), SEA_LEVEL, pascals(23703.69)).unwrap();
    assert_near(printed.mixing_ratio().unwrap(), 189.93, 0.01);
    // Equation 10 by hand at 190 g/kg: 80.48 + 0.19 × 2648.2; 0.07 g/kg less takes off 0.19.
    assert_near(printed.enthalpy(celsius(80.0)).unwrap(), 583.64 - 0.19, 0.03);
}

#[test]
fn the_four_ppm_follow_their_definitions() {
    let gas = HumidGas::new(WaterModel::default(), pascals(100_000.0), pascals(20_000.0)).unwrap();
    assert_near(gas.ppm().get(), 200_000.0, 1e-6);
    assert_near(gas.ppm_dry().unwrap().get(), 250_000.0, 1e-6);
    assert_near(gas.ppm_by_mass().get(), 124_388.7, 0.1);
    assert_near(gas.ppm_by_mass_dry().unwrap().get(), 155_485.9, 0.1);
}

#[test]
fn other_carrier_gases_follow_the_note() {
    let gas = |mass| Gas::from_molar_mass(mass).unwrap();
    let air =
        [(gas(28.013), 0.7808), (gas(31.999), 0.2095), (gas(39.948), 0.0093), (gas(44.01), 0.0004)];
    assert_near(Gas::mixture(&air).unwrap().molar_mass(), 28.965, 0.001);
    // With Pw = p / 2 the mixing ratio is the note's B, 8938.0 g/kg for hydrogen.
    let hydrogen =
        HumidGas::new(WaterModel::new(Formula::Sonntag, gas(2.0156)), pascals(2e3), pascals(1e3))
            .unwrap();
    assert_near(hydrogen.mixing_ratio().unwrap(), 8938.0, 0.5);
    assert_eq!(hydrogen.enthalpy(celsius(20.0)), None);
}

#[test]
fn the_enhancement_factor_is_one_where_the_water_would_boil() {
    assert_eq!(enhancement(50.0, 500.0), 1.0);
}

#[test]
fn gas_at_its_frost_point_is_saturated_over_ice_but_not_over_water() {
    let water = WaterModel::default().at_frost_point(celsius(-20.0), SEA_LEVEL).unwrap();
    let gas = HumidGas::new(WaterModel::default(), SEA_LEVEL, water).unwrap();
    assert_near(gas.relative_humidity_over_ice(celsius(-20.0)).unwrap().percent(), 100.0, 1e-9);
    // Equation 1 by hand: 103.24 Pa over ice, 125.59 Pa over water.
    assert_near(gas.relative_humidity(celsius(-20.0)).unwrap().percent(), 82.2, 0.05);
}

#[test]
fn magnus_gives_the_articles_figures() {
    // By the article's formulas: 611.2·exp(22.46·−40 / 232.62) and 611.2·exp(17.62·20 / 263.12).
    let (magnus, line) = (model(Formula::Magnus), pascals(801_325.0));
    let water = magnus.at_dew_point(celsius(-40.0), line).unwrap();
    assert_near(water.pascals(), 12.850, 0.001);
    assert_near(HumidGas::new(magnus, line, water).unwrap().ppm().get(), 16.036, 0.001);
    assert_near(magnus.at_dew_point(celsius(20.0), line).unwrap().pascals(), 2332.6, 0.05);
}

#[test]
fn every_row_from_coolprop_agrees() {
    let rows = vectors("water-coolprop.csv");
    assert_eq!(rows.len(), 60);
    for row in rows {
        let total = pascals(row["pressure_hpa"] * 100.0);
        let gas = humid(Formula::Sonntag, row["temperature_c"], row["rh_pct"], total);
        assert_near(gas.frost_point().unwrap().celsius(), row["dew_or_frost_point_c"], 0.03);
        assert_within_percent(gas.mixing_ratio().unwrap(), row["mixing_ratio_g_kg"], 0.15);
        assert_within_percent(gas.ppm().get(), row["h2o_ppm"], 0.15);
    }
}

fn any_formula() -> impl Strategy<Value = (Formula, f64)> {
    prop_oneof![
        (Just(Formula::Sonntag), -100.0..200.0),
        (Just(Formula::SonntagIdeal), -100.0..200.0),
        (Just(Formula::Magnus), -100.0..60.0),
    ]
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn dew_and_frost_points_round_trip((formula, t) in any_formula(), share in 0.0..1.0) {
        let model = model(formula);
        let least = model.over_water(celsius(t), pascals(2e7)).unwrap().pascals().max(1.0);
        let total = pascals(least * (2e7 / least).powf(share));
        let gas = |water| HumidGas::new(model, total, water).unwrap();
        let dew = gas(model.at_dew_point(celsius(t), total).unwrap()).dew_point();
        assert_near(dew.unwrap().celsius(), t, 1e-6);
        let frost = gas(model.at_frost_point(celsius(t), total).unwrap()).frost_point();
        assert_near(frost.unwrap().celsius(), t, 1e-6);
    }

    #[test]
    fn the_wet_bulb_round_trips(t in -60.0..99.0, rh in 0.0..100.0, total in 1.1e5..2e6) {
        let gas = humid(Formula::Sonntag, t, rh, pascals(total));
        let wet = gas.wet_bulb(celsius(t)).unwrap();
        let water = WaterModel::default().at_wet_bulb(wet, celsius(t), pascals(total)).unwrap();
        assert_near(water.pascals(), gas.partial_pressure().pascals(), 1e-5);
    }
}
