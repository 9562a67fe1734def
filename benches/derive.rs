//! A full H₂O₂ derivation against the note's nested 20-step bisection, over the test grid.

#[path = "../tests/science/bisection.rs"]
mod bisection;

use std::hint::black_box;
use std::time::Instant;

use peroxd::core::Species::{Peroxide, Water};
use peroxd::core::{Error, Ppm, Pressure, RelativeHumidity, Temperature, Vapor};

/// °C, %RH, ppm and hPa.
type Row = [f64; 4];

fn state([celsius, rh, ppm, hectopascals]: Row) -> Result<Vapor, Error> {
    let (air, total) =
        (Temperature::from_celsius(celsius)?, Pressure::from_hectopascals(hectopascals)?);
    Vapor::new(
        air,
        total,
        RelativeHumidity::from_percent(rh)?.partial_pressure(air)?,
        Ppm::new(ppm)?.partial_pressure(total),
    )
}

/// Every figure that a channel publishes.
fn ours(row: Row) {
    let vapor = state(row).unwrap();
    let amounts =
        [Water, Peroxide].map(|species| (vapor.ppm(species), vapor.concentration(species)));
    black_box((vapor.relative_saturation(), vapor.dew_point(), vapor.max_peroxide(), amounts));
}

/// Only RS and the dew point.
fn the_notes(row: Row) {
    let [water, peroxide] = state(row)
        .map(|vapor| [Water, Peroxide].map(|species| vapor.partial_pressure(species).pascals()))
        .unwrap();
    black_box((
        water / bisection::mixture_saturation(row[0], peroxide, 20),
        bisection::dew_point(water, peroxide, (-50.0, 100.0), 20),
    ));
}

fn main() {
    let parse = |line: &str| {
        std::array::from_fn(|column| line.split(',').nth(column).unwrap().parse().unwrap())
    };
    let rows: Vec<Row> =
        include_str!("../tests/data/h2o2-grid.csv").lines().skip(1).map(parse).collect();
    let nanoseconds = |derive: fn(Row)| {
        let round = |_| {
            let started = Instant::now();
            rows.iter().for_each(|&row| derive(black_box(row)));
            started.elapsed().as_nanos() as f64 / rows.len() as f64
        };
        (0..200).map(round).fold(f64::INFINITY, f64::min)
    };
    let (fast, slow) = (nanoseconds(ours), nanoseconds(the_notes));
    println!(
        "derivation: {fast:.0} ns; nested bisection: {slow:.0} ns; {:.1} times faster",
        slow / fast
    );
}
