//! `peroxd calc solution` converts between the measures of a peroxide solution's strength, and
//! gives the vapour above it and its boiling point.

use anyhow::Result;

use super::ResultTable;
use crate::core::Species::{Peroxide, Water};
use crate::core::unit::parse_number;
use crate::core::{Error, Pressure, Solution, Temperature};
use crate::model::Field;

/// One measure of a solution's strength.
#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub struct Strength {
    /// H₂O₂ by mass, in %
    #[arg(long, allow_hyphen_values = true, value_parser = super::percent)]
    mass_percent: Option<f64>,
    /// Volumes of oxygen that one volume of solution gives off
    #[arg(long, allow_hyphen_values = true, value_parser = parse_number)]
    volume_strength: Option<f64>,
    /// H₂O₂'s share of the moles, 0 to 1
    #[arg(long, allow_hyphen_values = true, value_parser = parse_number)]
    mole_fraction: Option<f64>,
    /// Moles in a litre of solution
    #[arg(long, allow_hyphen_values = true, value_parser = parse_number)]
    molarity: Option<f64>,
    /// Moles to a kilogram of water
    #[arg(long, allow_hyphen_values = true, value_parser = parse_number)]
    molality: Option<f64>,
    /// Grams in a litre of solution
    #[arg(long, allow_hyphen_values = true, value_parser = parse_number)]
    grams_per_liter: Option<f64>,
}

impl Strength {
    pub fn solution(&self, liquid: Temperature) -> Result<Solution, Error> {
        let given = [
            self.volume_strength.map(|volumes| Solution::from_volume_strength(volumes, liquid)),
            self.mole_fraction.map(Solution::from_mole_fraction),
            self.molarity.map(|molarity| Solution::from_molarity(molarity, liquid)),
            self.molality.map(Solution::from_molality),
            self.grams_per_liter.map(|grams| Solution::from_grams_per_liter(grams, liquid)),
        ];
        // clap has made sure that exactly one is there.
        given
            .into_iter()
            .flatten()
            .next()
            .unwrap_or_else(|| Solution::from_mass_percent(self.mass_percent.unwrap_or(f64::NAN)))
    }
}

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    strength: Strength,
    /// The solution's temperature, 0 to 96 °C
    #[arg(long, short = 't', default_value = "20C", allow_hyphen_values = true, value_parser = super::temperature)]
    temperature: Temperature,
    /// The total pressure, for the boiling point and the ppm
    #[arg(long, short = 'p', default_value = "1013.25hPa", allow_hyphen_values = true, value_parser = super::pressure)]
    pressure: Pressure,
}

pub(super) fn calculate(
    &Arguments { ref strength, temperature, pressure }: &Arguments,
) -> Result<ResultTable> {
    let solution = strength.solution(temperature)?;
    let mut results = ResultTable::default();
    results.add("mass_percent", "H₂O₂ by mass", solution.mass_percent(), "%");
    results.add(
        "volume_strength",
        "Volume strength",
        solution.volume_strength(temperature)?,
        "volumes",
    );
    results.add("mole_fraction", "Mole fraction", solution.mole_fraction(), "");
    results.add("molarity_mol_l", "Molarity", solution.molarity(temperature)?, "mol/L");
    results.add("molality_mol_kg", "Molality", solution.molality(), "mol/kg");
    results.add(
        "concentration_g_l",
        "Concentration",
        solution.grams_per_liter(temperature)?,
        "g/L",
    );
    results.add("density_g_ml", "Density", solution.density(temperature)?, "g/mL");
    results.field(Field::Temperature, temperature.celsius());
    results.field(Field::Pressure, pressure.hectopascals());
    let water = solution.vapor_pressure(Water, temperature)?.pascals();
    let peroxide = solution.vapor_pressure(Peroxide, temperature)?.pascals();
    let boils = water + peroxide > pressure.pascals();
    results.add("pw_pa", "Water above it", water, "Pa");
    results.add("ph_pa", "H₂O₂ above it", peroxide, "Pa");
    results.add(
        "h2o2_ppm",
        "H₂O₂ above it",
        (!boils).then(|| peroxide / pressure.pascals() * 1e6),
        "ppm",
    );
    let pure_water =
        Solution::from_mass_percent(0.0)?.vapor_pressure(Water, temperature)?.pascals();
    results.add("rh_pct", "Humidity above it", 100.0 * water / pure_water, "%RH");
    let boiling_point = solution.boiling_point(pressure).ok();
    results.add("boiling_point_c", "Boiling point", boiling_point.map(Temperature::celsius), "°C");
    if boils {
        results.notes.push("At this temperature and pressure the solution boils.");
    }
    if boiling_point.is_none() {
        results.notes.push("At this pressure the boiling point is outside 0 to 200 °C.");
    }
    Ok(results)
}
