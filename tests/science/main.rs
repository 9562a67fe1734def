//! The public equations against their sources, independent vectors and their own invariants.

mod acid;
mod bisection;
mod liquid;
mod peroxide;
mod water;

use std::collections::HashMap;

use peroxd::core::{Pressure, Temperature};
use proptest::test_runner::{Config, RngSeed};

fn celsius(value: f64) -> Temperature {
    Temperature::from_celsius(value).unwrap()
}

fn pascals(value: f64) -> Pressure {
    Pressure::from_pascals(value).unwrap()
}

#[track_caller]
fn assert_near(got: f64, expected: f64, tolerance: f64) {
    assert!((got - expected).abs() <= tolerance, "got {got}, expected {expected} ± {tolerance}");
}

#[track_caller]
fn assert_within_percent(got: f64, expected: f64, percent: f64) {
    assert_near(got, expected, expected.abs() * percent / 100.0);
}

/// The rows of a file in tests/data. Empty cells are left out.
fn vectors(name: &str) -> Vec<HashMap<String, f64>> {
    let path = format!("{}/tests/data/{name}", env!("CARGO_MANIFEST_DIR"));
    csv::Reader::from_path(path)
        .unwrap()
        .deserialize::<HashMap<String, Option<f64>>>()
        .map(|row| {
            row.unwrap().into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
        })
        .collect()
}

fn seeded() -> Config {
    Config {
        cases: 2000,
        rng_seed: RngSeed::Fixed(272),
        failure_persistence: None,
        ..Config::default()
    }
}
