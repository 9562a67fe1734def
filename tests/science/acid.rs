use peroxd::core::Acid;
use proptest::prelude::*;

use crate::{assert_near, assert_within_percent, celsius, seeded, vectors};

fn acid(percent: f64) -> Acid {
    Acid::from_mass_percent(percent).unwrap()
}

fn torr(percent: f64, t: f64) -> [f64; 3] {
    let over = acid(percent).vapor_pressures(celsius(t)).unwrap();
    [over.water.torr(), over.sulfuric_acid.torr(), over.sulfur_trioxide.torr()]
}

#[test]
fn every_sampled_row_of_the_reports_table_agrees() {
    let rows = vectors("acid-pressures.csv");
    assert_eq!(rows.len(), 231);
    for row in rows {
        let got = torr(row["wt_pct"], row["temperature_c"]);
        for (got, column) in got.into_iter().zip(["water_mmhg", "h2so4_mmhg", "so3_mmhg"]) {
            assert_within_percent(got, row[column], 0.1);
        }
    }
}

#[test]
fn the_azeotrope_and_the_corrected_row_hold() {
    for (got, printed) in torr(98.48, 326.0).into_iter().zip([233.1, 338.1, 188.8]) {
        assert_within_percent(got, printed, 0.2);
    }
    assert_near(torr(90.0, 300.0)[0], 1764.0, 1.0);
}

#[test]
fn humidity_comes_from_the_water_activity() {
    assert_near(acid(50.0).relative_humidity(celsius(25.0)).unwrap().percent(), 35.08, 0.005);
    assert_eq!(acid(50.0).uncertainty(celsius(25.0)).unwrap().water, 4.0);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn stronger_acid_gives_off_less_water(percent in 10.0..99.9, t in -50.0..400.0) {
        prop_assert!(torr(percent + 0.1, t)[0] < torr(percent, t)[0]);
    }

    #[test]
    fn the_strength_for_a_humidity_round_trips(percent in 10.0..100.0, t in -50.0..100.0) {
        let humidity = acid(percent).relative_humidity(celsius(t)).unwrap();
        prop_assert!(humidity.percent() < 100.0);
        // 98.48 and 98.5 are one row.
        assert_near(Acid::for_humidity(humidity, celsius(t)).unwrap().mass_percent(), percent, 0.021);
    }
}
