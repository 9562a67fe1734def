//! `peroxd calc acid` gives the vapour and the humidity over sulfuric acid, or the strength of acid
//! that sets a wanted humidity.

use anyhow::Result;

use super::ResultTable;
use crate::core::{Acid, RelativeHumidity, Temperature};
use crate::model::Field;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("strength").required(true).args(["mass_percent", "rh"]))]
pub struct Arguments {
    /// H₂SO₄ by mass, 10 to 100 %
    #[arg(long, allow_hyphen_values = true, value_parser = super::percent)]
    mass_percent: Option<f64>,
    /// Find the strength that sets this relative humidity, in %
    #[arg(long, allow_hyphen_values = true, value_parser = super::percent)]
    rh: Option<f64>,
    /// -50 to 400 °C
    #[arg(long, short = 't', default_value = "25C", allow_hyphen_values = true, value_parser = super::temperature)]
    temperature: Temperature,
}

pub(super) fn calculate(
    &Arguments { mass_percent, rh, temperature }: &Arguments,
) -> Result<ResultTable> {
    let acid = match rh {
        Some(rh) => Acid::for_humidity(RelativeHumidity::from_percent(rh)?, temperature)?,
        None => Acid::from_mass_percent(mass_percent.unwrap_or(f64::NAN))?,
    };
    let vapor = acid.vapor_pressures(temperature)?;
    let spread = acid.uncertainty(temperature);
    let mut results = ResultTable::default();
    let humidity = acid.relative_humidity(temperature).ok();
    results.add("mass_percent", "H₂SO₄ by mass", acid.mass_percent(), "%");
    results.field(Field::Temperature, temperature.celsius());
    results.field(Field::Rh, humidity.map(RelativeHumidity::percent));
    for (key, label, pressure, spread) in [
        ("water", "Water", vapor.water, spread.map(|spread| spread.water)),
        ("h2so4", "H₂SO₄", vapor.sulfuric_acid, spread.map(|spread| spread.sulfuric_acid)),
        ("so3", "SO₃", vapor.sulfur_trioxide, spread.map(|spread| spread.sulfur_trioxide)),
    ] {
        results.add(&format!("{key}_pa"), &format!("{label} pressure"), pressure.pascals(), "Pa");
        results.add(
            &format!("{key}_uncertainty_pct"),
            "  its stated uncertainty, ±",
            spread,
            "% of it",
        );
    }
    if humidity.is_none() {
        results.notes.push("The humidity is given only up to 100 °C.");
    }
    if spread.is_none() {
        results
            .notes
            .push("The source states no uncertainty below 0 °C, where the acid may also freeze.");
    }
    Ok(results)
}
