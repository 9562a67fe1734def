//! Helpers that the unit tests of several modules share: a proptest config, and a sample reading.

use proptest::test_runner::{Config, RngSeed};

use crate::model::{Field, Quality, Reading, Values, WallTime};

/// A proptest config with a fixed seed, so that every run tries the same cases.
pub fn seeded() -> Config {
    Config { rng_seed: RngSeed::Fixed(272), failure_persistence: None, ..Config::default() }
}

/// A good reading with only an RS.
pub fn reading(channel: &str, millis: i64, rs: f64) -> Reading {
    let mut values = Values::default();
    values.set(Field::Rs, rs);
    Reading {
        time: WallTime(millis),
        time_suspect: false,
        channel: channel.into(),
        quality: Quality::Good,
        values,
        extras: Vec::new(),
        faults: Vec::new(),
    }
}
