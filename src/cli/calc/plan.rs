//! `peroxd calc plan` gives the amount of solution that brings a sealed chamber to a target RS.

use anyhow::Result;

use super::ResultTable;
use super::solution::Strength;
use crate::core::Species::Peroxide;
use crate::core::unit::Unit;
use crate::core::{Chamber, Pressure, RelativeHumidity, RelativeSaturation, Temperature, Vapor};
use crate::model::Field;

#[derive(clap::Args)]
pub struct Arguments {
    /// The chamber's volume, such as 2.5m3, 150L or 90ft3
    #[arg(long, allow_hyphen_values = true, value_parser = |text: &str| super::measure(text, Unit::CUBIC_METER))]
    volume: f64,
    /// The gas temperature
    #[arg(long, short = 't', allow_hyphen_values = true, value_parser = super::temperature)]
    temperature: Temperature,
    /// The relative humidity before injection, in %
    #[arg(long, allow_hyphen_values = true, value_parser = super::percent)]
    rh: f64,
    #[command(flatten)]
    strength: Strength,
    /// The total pressure before injection
    #[arg(long, short = 'p', default_value = "1013.25hPa", allow_hyphen_values = true, value_parser = super::pressure)]
    pressure: Pressure,
    /// A surface's temperature, which saturates first if it is colder; may be repeated
    #[arg(long, allow_hyphen_values = true, value_parser = super::temperature)]
    surface: Vec<Temperature>,
    /// Stop at this relative saturation, in %
    #[arg(long, default_value = "100", allow_hyphen_values = true, value_parser = super::percent)]
    target_rs: f64,
}

pub(super) fn calculate(arguments: &Arguments) -> Result<ResultTable> {
    // Solutions are measured out at room temperature, whatever the chamber's.
    let bottle = Temperature::from_celsius(20.0)?;
    let solution = arguments.strength.solution(bottle)?;
    let air = arguments.temperature;
    let start = Vapor::new(
        air,
        arguments.pressure,
        RelativeHumidity::from_percent(arguments.rh)?.partial_pressure(air)?,
        Pressure::ZERO,
    )?;
    let chamber = arguments
        .surface
        .iter()
        .try_fold(Chamber::new(arguments.volume, start)?, |chamber, &surface| {
            chamber.with_surface(surface)
        })?;
    let injection =
        chamber.fill(solution, RelativeSaturation::from_percent(arguments.target_rs)?)?;
    let vapor = injection.vapor();
    let mut results = ResultTable::default();
    results.add("volume_m3", "Chamber volume", arguments.volume, "m³");
    results.add(
        "solution_ml",
        "Solution, at 20 °C",
        injection.grams() / solution.density(bottle)?,
        "mL",
    );
    results.add("solution_g", "Solution", injection.grams(), "g");
    results.add("h2o2_g", "H₂O₂ in it", injection.grams() * solution.mass_percent() / 100.0, "g");
    results.field(Field::H2o2Ppm, vapor.ppm(Peroxide).get());
    results
        .field(Field::H2o2Milligrams, vapor.concentration(Peroxide).milligrams_per_cubic_meter());
    results.field(Field::Rh, vapor.relative_humidity().percent());
    results.field(Field::Rs, vapor.relative_saturation().percent());
    results.field(Field::MixtureDewPoint, vapor.dew_point().map(|dew| dew.temperature().celsius()));
    results.field(Field::Condensate, vapor.dew_point().map(|dew| dew.condensate().mass_percent()));
    results.field(Field::Pressure, vapor.pressure().hectopascals());
    results.notes.push("This is a sealed chamber with no losses. Walls and loads absorb and decompose H₂O₂, so a real one reaches less.");
    Ok(results)
}
