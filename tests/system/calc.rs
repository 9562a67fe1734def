//! `peroxd calc`.

use crate::support::{assert_has, assert_near, peroxd};

#[test]
fn each_calculation_gives_its_sources_figure_from_flags_as_people_type_them() {
    for (arguments, key, expected, tolerance) in [
        ("vapor --temperature 20C --rh 42 --h2o2 500ppm", "rs_pct", 92.34, 0.005),
        ("vapor -t 68°F --rh 42,0% --h2o2 0,707mg/L", "h2o2_ppm_mass", 587.0, 0.5),
        ("vapor -t 20 --rh 42 --rs 92,3438", "h2o2_ppm", 500.0, 0.01),
        ("vapor -t 20 --rh 10", "dew_point_c", -12.540, 0.001),
        ("vapor -t 20 --frost-point -11,18", "rh_pct", 10.0, 0.01),
        ("vapor -t 20 --rh 10 --ideal-gas", "wet_bulb_c", 7.8, 0.05),
        ("vapor -t 20 --wet-bulb 7.8 --ideal-gas", "rh_pct", 10.0, 0.3),
        ("vapor -t 20 --rh 42 --h2o2 500 --surface 19.3309", "coldest_rs_pct", 100.0, 0.01),
        ("vapor -t 20 --rh 40 --tolerance rh=2", "rs_uncertainty_pct", 2.0, 1e-3),
        ("vapor --dew-point -40 -p 7barg --formula magnus", "h2o_ppm", 16.036, 0.001),
        // 12.850 Pa × 1.01325 / 8.01325, through the article's inverse.
        (
            "vapor --dew-point -40 -p 7barg --formula magnus --at-pressure 1atm",
            "at_pressure_frost_point_c",
            -56.94,
            0.01,
        ),
        ("vapor --h2o 500000 --gas hydrogen", "mixing_ratio_g_kg", 8938.0, 0.5),
        ("vapor -t 20 --rh 80 --ideal-gas --imperial", "h2o_gr_ft3", 13.83 / 2.2883, 0.005),
        ("vapor -t 0F --rh 0 --imperial", "enthalpy_btu_lb", 0.0, 1e-4),
        ("vapor -t 20 --rh 0 --imperial", "pressure_psia", 14.696, 0.001),
        ("solution --mass-percent 35", "volume_strength", 130.44, 0.005),
        ("solution --volume-strength 196,90", "mass_percent", 50.0, 0.002),
        ("solution --mass-percent 100", "boiling_point_c", 150.2, 0.15),
        ("acid --mass-percent 50 --temperature 25C", "rh_pct", 35.08, 0.005),
        ("acid --rh 35,08", "mass_percent", 50.0, 0.002),
        ("acid --mass-percent 10 -t -50", "water_pa", 0.04501 * 133.322, 0.006),
        // Water alone: 2 m³ at 20 °C lacks 60 % of 17.29 g/m³.
        ("plan --volume 2000L -t 20 --rh 40 --mass-percent 0", "solution_g", 20.75, 0.01),
        ("plan --volume 2 -t 20 --rh 40 --mass-percent 35 --target-rs 90", "rs_pct", 90.0, 1e-4),
    ] {
        let result = peroxd(&format!("calc {arguments} --json")).json();
        assert!(
            result.as_object().unwrap().values().all(serde_json::Value::is_number),
            "{arguments}"
        );
        println!("{arguments}");
        assert_near(&result[key], expected, tolerance);
    }
}

#[test]
fn the_table_is_aligned_and_has_units() {
    let table = peroxd("calc vapor -t 20C --rh 42 --h2o2 500ppm").ok();
    assert_has(&table, "92.3438  %RS");
    let key_column = |line: &str| line.chars().count() - line.rsplit(' ').next().unwrap().len();
    assert!(
        table.lines().all(|line| key_column(line) == key_column(table.lines().next().unwrap())),
        "{table}"
    );
}

#[test]
fn bad_input_exits_with_2_and_names_the_quantity_and_its_range() {
    for (arguments, cause) in [
        ("vapor -t 20 --rh 150", "relative humidity 150 % is outside its range of 0 to 110 %"),
        ("vapor -t 20 --rh -1", "outside its range"),
        ("vapor -t 500 --rh 5", "temperature 500 °C is outside its range of -100 to 200 °C"),
        ("vapor -t NaN --rh 5", "--temperature: `NaN` is not a finite number"),
        ("vapor -t 20 --rh 42 --h2o2 -5", "H₂O₂ -5 ppm is outside"),
        ("vapor -t 20 --h2o2 500", "add one of --rh"),
        ("vapor -t 20 --rh 42 -p 7bar", "absolute or gauge"),
        ("vapor -t 20 --rh 42 -p 1,013hPa", "1013 or 1.013"),
        ("vapor -t 20 --rh 42 --rs 30", "RS is below RH"),
        ("vapor -t 20 --rs 99 --mixture-dew-point 19.9", "more than one mixture"),
        ("vapor -t 20 --rh 42 --dew-point 5", "leave out --dew-point"),
        ("vapor -t 80 --rh 90 -p 10hPa", "cannot exceed the total pressure"),
        ("solution --mass-percent 120", "0 to 100 %"),
        ("solution --mass-percent 35 -t -5", "0 to 96 °C"),
        ("acid --mass-percent 5", "10 to 100 %"),
        ("acid --rh 99", "relative humidity 99 % is outside"),
        (
            "plan --volume 2 -t 20 --rh 90 --surface 10 --mass-percent 35",
            "saturated before any injection",
        ),
    ] {
        assert_has(&peroxd(&format!("calc {arguments}")).fails_with(2), cause);
    }
}
