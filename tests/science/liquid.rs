use peroxd::core::Species::{Peroxide, Water};
use peroxd::core::{Chamber, Pressure, RelativeHumidity, RelativeSaturation, Solution, Vapor};
use proptest::prelude::*;

use crate::{assert_near, assert_within_percent, bisection, celsius, pascals, seeded};

fn solution(percent: f64) -> Solution {
    Solution::from_mass_percent(percent).unwrap()
}

#[test]
fn drefahls_table_of_volume_strengths_holds() {
    let at_20 = [
        16.73, 34.07, 52.02, 70.61, 89.86, 109.80, 130.44, 151.82, 173.96, 196.90, 220.65, 245.26,
        270.75, 297.16, 324.53, 352.89, 382.29, 412.76,
    ];
    let at_0 = [
        16.80, 34.27, 52.40, 71.22, 90.74, 110.97, 131.94, 153.66, 176.16, 199.46, 223.60, 248.61,
        274.53, 301.39, 329.23, 358.10, 388.05, 419.12,
    ];
    for (step, (warm, cold)) in (1..).zip(at_20.into_iter().zip(at_0)) {
        let solution = solution(5.0 * f64::from(step));
        assert_near(solution.volume_strength(celsius(20.0)).unwrap(), warm, 0.006);
        // The printed 0 °C column is up to 0.04 above what its own coefficients give.
        assert_near(solution.volume_strength(celsius(0.0)).unwrap(), cold - 0.02, 0.026);
    }
}

#[test]
fn other_measures_follow_their_definitions() {
    // 35 g of peroxide is 1.02893 mol; 65 g of water is 3.60790 mol.
    assert_near(solution(35.0).mole_fraction(), 0.22190, 1e-5);
    assert_near(solution(35.0).molality().unwrap(), 15.830, 1e-3);
    assert_eq!(solution(100.0).molality(), None);
}

#[test]
fn boiling_points_match_the_literature() {
    let boils = |percent| solution(percent).boiling_point(Pressure::STANDARD).unwrap().celsius();
    assert_near(boils(0.0), 100.0, 0.05);
    assert_near(boils(50.0), 114.0, 0.7);
    assert_near(boils(100.0), 150.2, 0.15);
}

/// ECHA's registration dossier for hydrogen peroxide.
#[test]
fn the_liquid_under_26_percent_of_vapour_is_echas() {
    let boils = solution(74.0).boiling_point(Pressure::STANDARD).unwrap();
    let share = solution(74.0).vapor_pressure(Peroxide, boils).unwrap().pascals() / 1013.25;
    assert_near(share, 26.0, 0.5);
    assert_near(boils.celsius(), 130.0, 2.0);
}

/// Landolt-Börnstein's Antoine constants.
#[test]
fn pure_peroxide_has_landolts_pressure() {
    for (t, published) in [(60.0, 2344.5), (100.0, 16_180.0)] {
        let pressure = solution(100.0).vapor_pressure(Peroxide, celsius(t)).unwrap();
        assert_within_percent(pressure.pascals(), published, 0.25);
    }
}

#[test]
fn the_vapour_over_the_notes_liquid_is_the_notes_vapour() {
    // Step 1 of the iteration table, at x = 0.5.
    let water = Solution::from_mole_fraction(0.5).unwrap().vapor_pressure(Water, celsius(20.0));
    assert_near(water.unwrap().pascals(), 823.27, 0.1);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn every_measure_round_trips(percent in 0.0..99.9, t in 0.0..=96.0) {
        let (s, t) = (solution(percent), celsius(t));
        for again in [
            Solution::from_mole_fraction(s.mole_fraction()),
            Solution::from_molality(s.molality().unwrap()),
            Solution::from_molarity(s.molarity(t).unwrap(), t),
            Solution::from_grams_per_liter(s.grams_per_liter(t).unwrap(), t),
            Solution::from_volume_strength(s.volume_strength(t).unwrap(), t),
        ] {
            assert_near(again.unwrap().mass_percent(), percent, 1e-7);
        }
    }

    #[test]
    fn the_vapour_over_a_solution_condenses_to_that_solution(percent in 0.1..99.9, t in 0.0..190.0) {
        let over = |species| solution(percent).vapor_pressure(species, celsius(t)).unwrap();
        let dew = Vapor::new(celsius(20.0), pascals(2e6), over(Water), over(Peroxide)).unwrap().dew_point().unwrap();
        assert_near(dew.temperature().celsius(), t, 1e-5);
        assert_near(dew.condensate().mass_percent(), percent, 1e-3);
        let total = pascals(over(Water).pascals() + over(Peroxide).pascals());
        assert_near(solution(percent).boiling_point(total).unwrap().celsius(), t, 1e-6);
    }

    #[test]
    fn a_planned_injection_saturates_the_chamber_by_an_independent_balance(
        percent in 1.0..99.0, t in 5.0..80.0, rh in 0.0..95.0, volume in 0.01..100.0,
    ) {
        let water = RelativeHumidity::from_percent(rh).unwrap().partial_pressure(celsius(t)).unwrap();
        let start = Vapor::new(celsius(t), Pressure::STANDARD, water, Pressure::ZERO).unwrap();
        let full = RelativeSaturation::from_percent(100.0).unwrap();
        let grams = Chamber::new(volume, start).unwrap().fill(solution(percent), full).unwrap().grams();
        let per_mole = 8.3145 * (t + 273.15) / volume;
        let peroxide = grams * percent / 100.0 / 34.0136 * per_mole;
        let water = water.pascals() + grams * (1.0 - percent / 100.0) / 18.0146 * per_mole;
        assert_within_percent(water, bisection::mixture_saturation(t, peroxide, 50), 0.5);
    }
}
