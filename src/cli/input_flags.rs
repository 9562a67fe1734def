//! The flags that give a vapour's inputs, such as `--rh`, and choose how its fields are derived.
//!
//! In `calc vapor` an input's flag takes a value. In `convert` and `judge` it can also name a
//! column.

use anyhow::Result;

use super::usage;
use crate::core::{Formula, Gas, WaterModel};
use crate::engine::{Basis, Derivation, Input, Tolerance};
use crate::import::ColumnOptions;
use crate::model::{FieldSet, Keyword};

#[derive(clap::Args)]
#[command(next_help_heading = "Inputs")]
pub struct InputFlags {
    /// The gas temperature, such as 20C or 68F
    #[arg(long, short = 't', allow_hyphen_values = true, value_name = "VALUE")]
    temperature: Option<String>,
    /// The total pressure, such as 950hPa, 7barg or 5Torr [default: 1013.25hPa]
    #[arg(long, short = 'p', allow_hyphen_values = true, value_name = "VALUE")]
    pressure: Option<String>,
    /// H₂O₂, such as 500ppm, 707mg/m3, 6mg/L or 50Pa
    #[arg(long, allow_hyphen_values = true, value_name = "VALUE")]
    h2o2: Option<String>,
    /// Relative humidity, in %
    #[arg(long, allow_hyphen_values = true, value_name = "VALUE")]
    rh: Option<String>,
    /// Water, such as 9700ppm, 7.3g/m3 or 982Pa
    #[arg(long, allow_hyphen_values = true, value_name = "VALUE")]
    h2o: Option<String>,
    /// The dew point of the water alone
    #[arg(long, allow_hyphen_values = true, value_name = "VALUE")]
    dew_point: Option<String>,
    /// The frost point
    #[arg(long, allow_hyphen_values = true, value_name = "VALUE")]
    frost_point: Option<String>,
    /// A psychrometer's wet bulb
    #[arg(long, allow_hyphen_values = true, value_name = "VALUE")]
    wet_bulb: Option<String>,
    /// Relative saturation, in %
    #[arg(long, allow_hyphen_values = true, value_name = "VALUE")]
    rs: Option<String>,
    /// The dew point of water and H₂O₂ together
    #[arg(long, allow_hyphen_values = true, value_name = "VALUE")]
    mixture_dew_point: Option<String>,
    /// A surface's temperature; may be repeated
    #[arg(long = "surface", allow_hyphen_values = true, value_name = "VALUE")]
    pub surfaces: Vec<String>,

    /// An input's tolerance, such as rh=2, temperature=0.2K, surfaces=0.3K or h2o2=10ppm+5%; may be repeated
    #[arg(long = "tolerance", value_name = "INPUT=SIZE", value_parser = parse_tolerance, help_heading = "Method")]
    tolerances: Vec<Tolerance>,
    /// Water's saturation pressure, without H₂O₂. Magnus takes a dew point below 0 °C over ice
    #[arg(long, value_parser = ["sonntag", "magnus"], default_value = "sonntag", help_heading = "Method")]
    formula: String,
    /// Leave out the enhancement factor
    #[arg(long, help_heading = "Method")]
    ideal_gas: bool,
    /// The carrier gas: air, nitrogen, oxygen, argon, co2, hydrogen, or a molar mass in g/mol
    #[arg(long, default_value = "air", value_parser = Gas::parse, help_heading = "Method")]
    gas: Gas,
}

fn parse_tolerance(text: &str) -> Result<Tolerance, String> {
    let (name, size) = text.split_once('=').ok_or("write INPUT=SIZE, such as rh=2")?;
    match name.trim().replace('-', "_").as_str() {
        "surface" | "surfaces" => Tolerance::parse(None, size),
        name => Tolerance::parse(
            Some(Input::from_name(name).ok_or(format!("`{name}` is not an input"))?),
            size,
        ),
    }
}

impl InputFlags {
    pub fn get(&self, input: Input) -> Option<&str> {
        match input {
            Input::Temperature => &self.temperature,
            Input::Pressure => &self.pressure,
            Input::H2o2 => &self.h2o2,
            Input::Rh => &self.rh,
            Input::H2o => &self.h2o,
            Input::DewPoint => &self.dew_point,
            Input::FrostPoint => &self.frost_point,
            Input::WetBulb => &self.wet_bulb,
            Input::Rs => &self.rs,
            Input::MixtureDewPoint => &self.mixture_dew_point,
        }
        .as_deref()
    }

    pub fn column_options(&self) -> ColumnOptions {
        let given = |&input: &Input| Some((input, self.get(input)?.to_owned()));
        ColumnOptions {
            inputs: Input::ALL.iter().filter_map(given).collect(),
            surfaces: self.surfaces.clone(),
            ..ColumnOptions::default()
        }
    }

    /// Builds the derivation. A flag that would have no effect is refused, because the user expects
    /// it to have one.
    pub fn derivation(
        &self,
        basis: Basis,
        has_surfaces: bool,
        wanted: FieldSet,
        noisy: bool,
    ) -> Result<Derivation> {
        let formula = match (self.formula.as_str(), self.ideal_gas) {
            ("magnus", _) if basis.peroxide.is_some() => {
                return Err(usage(
                    "--formula magnus is for water alone; the H₂O₂ model is built on Sonntag",
                ));
            }
            ("magnus", _) => Formula::Magnus,
            (_, true) => Formula::SonntagIdeal,
            (_, false) => Formula::Sonntag,
        };
        if let Some(&input) =
            Input::ALL.iter().find(|&&input| self.get(input).is_some() && !basis.uses(input))
        {
            return Err(usage(format!(
                "the other inputs already fix the vapour state; leave out {}",
                input.flag()
            )));
        }
        for (index, tolerance) in self.tolerances.iter().enumerate() {
            let name = tolerance.input.map_or("surfaces", Input::name);
            if !tolerance.input.map_or(has_surfaces, |input| basis.depends_on(input)) {
                return Err(usage(format!(
                    "RS does not depend on {name} here; leave out its tolerance"
                )));
            }
            if self.tolerances[..index].iter().any(|earlier| earlier.input == tolerance.input) {
                return Err(usage(format!("{name} has two tolerances; give one")));
            }
        }
        Ok(Derivation {
            basis,
            model: WaterModel::new(formula, self.gas),
            wanted,
            noisy,
            is_low_level_sensor: false,
            tolerances: self.tolerances.clone(),
        })
    }
}
