//! Reads the inputs from each row of a logger's file, and derives RS and the other fields from
//! them.
//!
//! This is the second pass over the file. It uses the same derivation as the daemon. A bad cell is
//! a fault of its own row only. Reading stops if the headings change, or if a number's decimal mark
//! is unknown.

use std::collections::BTreeMap;

use anyhow::{Result, bail};

use super::columns::{ColumnMap, ValueSource, input_kind, is_reinterpreted};
use super::number::{DecimalMark, Unreadable};
use super::questions::{Questions, quoted};
use super::table::LoggerRow;
use crate::core::unit::{Measure, Unit};
use crate::engine::{Derivation, Derived, Input, Inputs, Role, Slot};
use crate::model::Values;
use crate::text_file::encoding::to_half_width;

pub struct RowReader {
    pub columns: ColumnMap,
    pub derivation: Derivation,
    inputs: Inputs,
}

pub enum RowContent {
    /// The derived values. Cells that could not be read are listed in `refused`.
    Measurement(Derived),
    /// The row has the wrong number of cells, and this is the message that says so.
    Malformed(String),
    /// A row such as `Max` or `Average`, which is not a measurement.
    Summary,
}

/// How one cross-checked column compares with the derived values.
#[derive(Default)]
struct Disagreements {
    /// The number of rows that disagree, less the number that agree.
    balance: i64,
    /// A description of the first disagreement.
    first: Option<String>,
}

impl RowReader {
    pub fn new(columns: ColumnMap, derivation: Derivation) -> Self {
        Self { columns, derivation, inputs: Inputs::default() }
    }

    pub fn read(&mut self, row: &LoggerRow) -> Result<RowContent> {
        if self.columns.is_changed_heading_row(row) {
            bail!("the headings change here; convert each part of the file by itself");
        } else if row.is_summary() {
            return Ok(RowContent::Summary);
        }
        let width = self.columns.headings.len();
        let count = row.cells.len();
        let mut faults = Vec::new();
        if count > width {
            // Its cells may have shifted, as when decimal commas are left unquoted.
            let rest = row.cells[width..].join(" | ");
            return Ok(RowContent::Malformed(format!(
                "the row has {count} cells for {width} headings; the rest are: {rest}"
            )));
        } else if count < width && !self.columns.may_have_short_rows {
            return Ok(RowContent::Malformed(format!(
                "the row has {count} cells for {width} headings, so they may have shifted"
            )));
        }
        for (slot, source) in &self.columns.sources {
            let role =
                if let Slot::Input(input) = *slot { Role::Input(input) } else { Role::Surface };
            let measure = match *source {
                ValueSource::Constant(measure) => Ok(measure),
                ValueSource::Column { index, unit } => read_cell(
                    &row.measure(index, self.columns.units_follow[index]),
                    input_kind(role),
                    unit,
                    self.columns.marks,
                )?,
            };
            self.inputs.set(*slot, measure.as_ref().ok().copied());
            if let Err(reason) = measure {
                faults.push((*slot, reason));
            }
        }
        let mut derived = self.derivation.derive(&self.inputs);
        derived.refused.splice(..0, faults);
        Ok(RowContent::Measurement(derived))
    }

    /// Returns a lower bound on RS for the row that was read last, which gave `derived`.
    pub fn min_saturation(&self, derived: &Derived) -> Option<f64> {
        self.derivation.min_saturation(&self.inputs, derived)
    }

    /// Runs the cross-checks on one row. Gives each checked column's index, and any disagreement.
    pub fn compare(
        &self,
        row: &LoggerRow,
        values: &Values,
    ) -> impl Iterator<Item = (usize, Result<(), String>)> {
        self.columns.cross_checks.iter().filter_map(|check| {
            let logged =
                read_cell(row.cell(check.index), check.input, check.unit, self.columns.marks);
            Some((check.index, check.compare(logged.ok()?.ok()?, values)?))
        })
    }

    /// Asks about each cross-checked column that disagrees in most rows of the sample.
    pub fn cross_check_sample(&mut self, sample: &[LoggerRow]) -> Questions {
        let mut by_column = BTreeMap::<usize, Disagreements>::new();
        for row in sample {
            let Ok(RowContent::Measurement(derived)) = self.read(row) else { continue };
            for (index, outcome) in self.compare(row, &derived.values) {
                let Disagreements { balance, first } = by_column.entry(index).or_default();
                match outcome {
                    Ok(()) => *balance -= 1,
                    Err(text) => {
                        *balance += 1;
                        first.get_or_insert_with(|| format!("On line {} {text}", row.line));
                    }
                }
            }
        }
        let mut questions = Questions::default();
        for (index, Disagreements { balance, first }) in by_column {
            if balance <= 0 {
                continue;
            }
            let heading = quoted(&self.columns.headings[index]);
            let first = first.unwrap_or_default();
            let text = format!(
                "why does {heading} disagree with most rows? {first}. Name the right columns and units, or --ignore '#{}' if it is from another place",
                index + 1
            );
            questions.ask(text, "--ignore", "COLUMN");
        }
        questions
    }
}

/// The outer error stops the reading of the file. The inner error is a fault of this row only.
fn read_cell(
    cell: &str,
    input: Input,
    unit: Unit,
    marks: DecimalMark,
) -> Result<Result<Measure, String>> {
    let cell = &*to_half_width(cell);
    let not_a_number = || format!("`{cell:.40}` is not a number");
    Ok(match marks.read(cell) {
        _ if cell.is_empty() => Err("empty".into()),
        Ok((value, "")) => Ok(Measure { value, unit }),
        Ok((value, own)) => input.check_spelling(cell).and_then(|()| {
            let written = Unit::parse(own).map_err(|_| not_a_number())?;
            Ok(Measure {
                value,
                unit: if is_reinterpreted(written, unit) { unit } else { written },
            })
        }),
        Err(Unreadable::NotANumber) => Err(not_a_number()),
        Err(Unreadable::Ambiguous) => {
            bail!(
                "`{cell:.40}` could have a decimal mark or a thousands separator; say which with --decimal point or --decimal comma"
            )
        }
    })
}
