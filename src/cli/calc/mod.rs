//! `peroxd calc`.

mod acid;
mod plan;
mod solution;
mod vapor;

use anyhow::Result;

use super::print::{say, say_json, table};
use crate::core::unit::{Measure, Unit};
use crate::core::{Pressure, Temperature, brief};
use crate::model::Field;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(subcommand)]
    subject: Subject,
    /// Print one flat JSON object
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Subject {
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
    let sheet = match arguments.subject {
        Subject::Vapor(arguments) => vapor::work_out(&arguments),
        Subject::Solution(arguments) => solution::work_out(&arguments),
        Subject::Plan(arguments) => plan::work_out(&arguments),
        Subject::Acid(arguments) => acid::work_out(&arguments),
    }?;
    if arguments.json {
        // Seven digits, as in a reading.
        let rounded = |value: f64| format!("{value:.6e}").parse::<f64>().unwrap_or(value);
        return say_json(
            &sheet
                .rows
                .iter()
                .map(|row| (row.key.clone(), rounded(row.value)))
                .collect::<serde_json::Value>(),
        );
    }
    say(table(
        sheet.rows.into_iter().map(|row| [row.label, brief(row.value), row.unit.into(), row.key]),
        &[1],
    ))?;
    sheet.notes.iter().try_for_each(|note| say(format_args!("\n{note}")))
}

struct Row {
    key: String,
    label: String,
    value: f64,
    unit: &'static str,
}

/// A calculation's results.
#[derive(Default)]
struct Sheet {
    rows: Vec<Row>,
    notes: Vec<&'static str>,
}

impl Sheet {
    /// A value that cannot be had is left out.
    fn add(&mut self, key: &str, label: &str, value: impl Into<Option<f64>>, unit: &'static str) {
        let row =
            |value: f64| Row { key: key.into(), label: label.into(), value: value + 0.0, unit };
        self.rows.extend(value.into().filter(|value| value.is_finite()).map(row));
    }

    fn field(&mut self, field: Field, value: impl Into<Option<f64>>) {
        self.add(&field.to_string(), field.label(), value, field.unit());
    }
}

/// A bare number takes `usual`; another unit must be of the same kind.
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
