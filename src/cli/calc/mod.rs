//! `peroxd calc` calculates properties of vapours and solutions from values on the command line.
//!
//! Each subcommand has a file whose `calculate` returns a `ResultTable`. This file prints that as a
//! table or as JSON.

mod acid;
mod plan;
mod solution;
mod vapor;

use anyhow::Result;

use super::print::{print_json, print_line, table};
use crate::core::unit::{Measure, Unit};
use crate::core::{Pressure, Temperature, brief};
use crate::model::Field;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(subcommand)]
    subject: CalcSubcommand,
    /// Print one flat JSON object
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum CalcSubcommand {
    /// Every measure of a vapour, from any inputs that fix it
    #[command(visible_alias = "vapour")]
    Vapor(Box<vapor::Arguments>),
    /// Every measure of a peroxide solution, the vapour above it, and its boiling point
    Solution(solution::Arguments),
    /// How much solution a chamber takes before it saturates
    Plan(plan::Arguments),
    /// The vapour and humidity over sulfuric acid, or the acid for a wanted humidity
    Acid(acid::Arguments),
}

pub fn run(arguments: Arguments) -> Result<()> {
    let results = match arguments.subject {
        CalcSubcommand::Vapor(arguments) => vapor::calculate(&arguments),
        CalcSubcommand::Solution(arguments) => solution::calculate(&arguments),
        CalcSubcommand::Plan(arguments) => plan::calculate(&arguments),
        CalcSubcommand::Acid(arguments) => acid::calculate(&arguments),
    }?;
    if arguments.json {
        // Seven digits, as in a reading.
        let rounded = |value: f64| format!("{value:.6e}").parse::<f64>().unwrap_or(value);
        return print_json(
            &results
                .rows
                .iter()
                .map(|row| (row.key.clone(), rounded(row.value)))
                .collect::<serde_json::Value>(),
        );
    }
    print_line(table(
        results.rows.into_iter().map(|row| [row.label, brief(row.value), row.unit.into(), row.key]),
        &[1],
    ))?;
    results.notes.iter().try_for_each(|note| print_line(format_args!("\n{note}")))
}

struct ResultRow {
    key: String,
    label: String,
    value: f64,
    unit: &'static str,
}

/// A calculation's results.
#[derive(Default)]
struct ResultTable {
    rows: Vec<ResultRow>,
    notes: Vec<&'static str>,
}

impl ResultTable {
    /// Adds a row, unless the value is missing or not finite.
    fn add(&mut self, key: &str, label: &str, value: impl Into<Option<f64>>, unit: &'static str) {
        if let Some(value) = value.into().filter(|value| value.is_finite()) {
            // Adding zero turns -0.0 into 0.0.
            self.rows.push(ResultRow {
                key: key.into(),
                label: label.into(),
                value: value + 0.0,
                unit,
            });
        }
    }

    fn field(&mut self, field: Field, value: impl Into<Option<f64>>) {
        self.add(&field.to_string(), field.label(), value, field.unit());
    }
}

/// Parses a value into its base unit. A number without a unit is in `usual`. Any other unit must
/// have the same dimension.
fn measure(text: &str, usual: Unit) -> Result<f64, String> {
    let measure = Measure::parse(text, Some(usual))?;
    if measure.unit.dimension() == usual.dimension() {
        Ok(measure.base())
    } else {
        Err(format!("expected a unit such as {usual}, not {}", measure.unit))
    }
}

fn temperature(text: &str) -> Result<Temperature, String> {
    Temperature::from_celsius(measure(text, Unit::CELSIUS)?).map_err(|error| error.to_string())
}

fn pressure(text: &str) -> Result<Pressure, String> {
    Pressure::TOTAL
        .check(measure(text, Unit::HECTOPASCAL)? / 100.0)
        .and_then(Pressure::from_hectopascals)
        .map_err(|error| error.to_string())
}

fn percent(text: &str) -> Result<f64, String> {
    measure(text, Unit::PERCENT)
}
