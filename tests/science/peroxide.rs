use peroxd::core::Species::{Peroxide, Water};
use peroxd::core::{
    Error, Gas, Ppm, Pressure, RelativeHumidity, RelativeSaturation, Temperature, Vapor,
};
use proptest::prelude::*;

use crate::{assert_near, assert_within_percent, bisection, celsius, pascals, seeded, vectors};

fn vapor(t: f64, rh: f64, ppm: f64, total: Pressure) -> Vapor {
    let water = RelativeHumidity::from_percent(rh).unwrap().partial_pressure(celsius(t)).unwrap();
    Vapor::new(celsius(t), total, water, Ppm::new(ppm).unwrap().partial_pressure(total)).unwrap()
}

/// Any state in range: each vapour from a trace to its own saturation.
fn any_vapor() -> impl Strategy<Value = Vapor> {
    (-60.0..190.0, -3.0..0.0, -6.0..-0.001).prop_map(|(t, water, peroxide): (f64, f64, f64)| {
        let dry = vapor(t, 0.0, 0.0, pascals(2e6));
        let part = |species, exponent| {
            pascals(dry.saturation_pressure(species).pascals() * 10f64.powf(exponent))
        };
        Vapor::new(celsius(t), dry.pressure(), part(Water, water), part(Peroxide, peroxide))
            .unwrap()
    })
}

#[test]
fn the_notes_worked_example_holds_as_corrected() {
    let example = vapor(20.0, 42.0, 500.0, Pressure::STANDARD);
    assert_near(example.saturation_pressure(Water).pascals(), 2339.25, 0.005);
    assert_near(example.saturation_pressure(Peroxide).pascals(), 181.30, 0.01);
    assert_near(example.partial_pressure(Water).pascals(), 982.48, 0.01);
    assert_near(example.partial_pressure(Peroxide).pascals(), 50.66, 0.005);
    assert_near(example.mixture_saturation_pressure().pascals(), 1063.9, 0.2);
    assert_near(example.relative_saturation().percent(), 92.34, 0.01);
    assert_near(example.ppm_by_mass(Peroxide, Gas::AIR).get(), 587.0, 0.5);
    assert_near(example.concentration(Peroxide).milligrams_per_cubic_meter(), 707.0, 0.05);
    assert_near(example.concentration(Water).grams_per_cubic_meter(), 7.3, 0.05);
    assert_near(example.max_peroxide().unwrap().get(), 555.8, 0.05);
    let dew = example.dew_point().unwrap();
    assert_near(dew.temperature().celsius(), 19.33, 0.01);
    assert_near(dew.condensate().mass_percent(), 58.7, 0.05);

    let printed =
        Vapor::new(celsius(20.0), Pressure::STANDARD, pascals(982.26), Pressure::ZERO).unwrap();
    assert_near(printed.ppm(Water).get(), 9694.0, 0.5);
}

#[test]
fn every_row_of_the_grid_agrees() {
    let rows = vectors("h2o2-grid.csv");
    assert_eq!(rows.len(), 250);
    for row in rows {
        let total = pascals(row["pressure_hpa"] * 100.0);
        let v = vapor(row["temperature_c"], row["rh_pct"], row["h2o2_ppm"], total);
        let dew = v.dew_point().unwrap();
        assert_near(dew.temperature().celsius(), row["mixture_dew_point_c"], 0.001);
        for (got, column) in [
            (v.relative_saturation().percent(), "rs_pct"),
            (v.concentration(Peroxide).milligrams_per_cubic_meter(), "h2o2_mg_m3"),
            (v.concentration(Water).grams_per_cubic_meter(), "h2o_g_m3"),
            (v.ppm(Water).get(), "h2o_ppm"),
            (dew.condensate().mass_percent(), "condensate_wt_pct"),
        ] {
            assert_within_percent(got, row[column], 0.01);
        }
        match row.get("h2o2_max_ppm") {
            Some(&expected) => {
                assert_within_percent(v.max_peroxide().unwrap().get(), expected, 0.01)
            }
            None => assert_eq!(v.max_peroxide(), None),
        }
    }
}

#[test]
fn peroxide_saturated_on_its_own_gives_the_cap_even_without_water() {
    let dry = vapor(20.0, 0.0, 2000.0, Pressure::STANDARD);
    assert_eq!(dry.relative_saturation(), RelativeSaturation::MAX);
    let dew = dry.dew_point().unwrap();
    assert!(dew.temperature().celsius() > 20.0);
    assert_near(dew.condensate().mass_percent(), 100.0, 1e-9);
}

#[test]
fn gas_too_dry_for_the_equations_has_no_dew_point() {
    assert_eq!(vapor(20.0, 0.0, 0.0, Pressure::STANDARD).dew_point(), None);
    assert_eq!(vapor(20.0, 1e-7, 0.0, Pressure::STANDARD).dew_point(), None);
}

#[test]
fn impossible_input_is_refused_by_name_and_range() {
    let message = RelativeHumidity::from_percent(150.0).unwrap_err().to_string();
    assert_eq!(message, "relative humidity 150 % is outside its range of 0 to 110 %");
    for bad in [f64::NAN, f64::INFINITY, -300.0] {
        assert!(Temperature::from_celsius(bad).is_err());
        assert!(Pressure::from_pascals(bad).is_err());
        assert!(Ppm::new(bad).is_err());
    }
    let overfull = Vapor::new(celsius(50.0), pascals(500.0), pascals(600.0), pascals(100.0));
    assert!(overfull.unwrap_err().to_string().contains("total pressure"));
}

#[test]
fn saturation_with_dew_point_is_refused_near_saturation_and_solved_away_from_it() {
    let solve = |v: Vapor| {
        let dew = v.dew_point().unwrap().temperature();
        Vapor::from_saturation_and_dew_point(
            v.temperature(),
            v.pressure(),
            v.relative_saturation(),
            dew,
        )
    };
    assert!(matches!(
        solve(vapor(20.0, 42.0, 550.0, Pressure::STANDARD)),
        Err(Error::NotUnique(_))
    ));
    let solved = solve(vapor(23.0, 30.0, 400.0, Pressure::STANDARD)).unwrap();
    assert_near(solved.ppm(Peroxide).get(), 400.0, 0.01);
    assert_near(
        solve(vapor(23.0, 30.0, 0.0, Pressure::STANDARD)).unwrap().ppm(Peroxide).get(),
        0.0,
        0.01,
    );
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn the_solvers_agree_with_bisection_over_the_whole_range(v in any_vapor()) {
        let (water, peroxide) = (v.partial_pressure(Water).pascals(), v.partial_pressure(Peroxide).pascals());
        let limit = bisection::mixture_saturation(v.temperature().celsius(), peroxide, 50);
        assert_within_percent(v.mixture_saturation_pressure().pascals(), limit, 1e-4);
        let expected = bisection::dew_point(water, peroxide, (-150.0, 250.0), 40);
        match v.dew_point() {
            Some(dew) => assert_near(dew.temperature().celsius(), expected, 1e-5),
            None => prop_assert!(!(-100.0..200.0).contains(&expected)),
        }
    }

    #[test]
    fn without_peroxide_saturation_is_humidity(t in -60.0..99.0, rh in 0.0..100.0) {
        assert_near(vapor(t, rh, 0.0, Pressure::STANDARD).relative_saturation().percent(), rh, 1e-9);
    }

    #[test]
    fn saturation_is_100_at_the_dew_point_and_at_the_most_peroxide(v in any_vapor()) {
        if let Some(dew) = v.dew_point() {
            assert_near(v.relative_saturation_at(dew.temperature()).unwrap().percent(), 100.0, 0.01);
        }
        let most = v.max_peroxide().unwrap().partial_pressure(v.pressure());
        let full = Vapor::new(v.temperature(), v.pressure(), v.partial_pressure(Water), most).unwrap();
        assert_near(full.relative_saturation().percent(), 100.0, 0.01);
    }

    #[test]
    fn saturation_rises_with_peroxide_and_with_cooling(v in any_vapor(), more in 1.01..3.0, cooling in 0.01..30.0) {
        let rose = |after: RelativeSaturation| after > v.relative_saturation() || after == RelativeSaturation::MAX;
        let peroxide = pascals(v.partial_pressure(Peroxide).pascals() * more);
        let richer = Vapor::new(v.temperature(), pascals(1e7), v.partial_pressure(Water), peroxide).unwrap();
        prop_assert!(rose(richer.relative_saturation()));
        prop_assert!(rose(v.relative_saturation_at(celsius(v.temperature().celsius() - cooling)).unwrap()));
    }

    #[test]
    fn any_two_measures_give_back_the_state(v in any_vapor()) {
        let (t, p, rs) = (v.temperature(), v.pressure(), v.relative_saturation());
        let (water, peroxide) = (v.partial_pressure(Water), v.partial_pressure(Peroxide));
        let mut found = Vec::new();
        if rs < RelativeSaturation::MAX {
            found.push(Vapor::from_peroxide_and_saturation(t, p, peroxide, rs));
            found.push(Vapor::from_water_and_saturation(t, p, water, rs));
        }
        if let Some(dew) = v.dew_point().map(|dew| dew.temperature()) {
            found.push(Vapor::from_peroxide_and_dew_point(t, p, peroxide, dew));
            found.push(Vapor::from_water_and_dew_point(t, p, water, dew));
            match Vapor::from_saturation_and_dew_point(t, p, rs, dew) {
                Err(Error::NotUnique(_)) => {}
                other => found.push(other),
            }
        }
        for again in found {
            for species in [Water, Peroxide] {
                let tolerance = v.saturation_pressure(species).pascals() * 1e-4;
                assert_near(again.unwrap().partial_pressure(species).pascals(), v.partial_pressure(species).pascals(), tolerance);
            }
        }
    }
}
