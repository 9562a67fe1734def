//! A logger's rows, through the daemon's own derivation, one at a time.

use anyhow::{Result, bail};

use super::columns::{Columns, Origin};
use super::file::Row;
use super::number::{Marks, Unreadable};
use crate::core::unit::{Measure, Unit};
use crate::encoding::half_width;
use crate::engine::{Derivation, Derived, Inputs};

/// Loggers end a table with such rows. Their cells come from different moments, so they have no RS.
const SUMMARIES: [&str; 10] =
    ["total", "sum", "min", "max", "minimum", "maximum", "avg", "average", "mean", "std dev"];

pub struct RowReader {
    pub columns: Columns,
    pub derivation: Derivation,
    pub marks: Marks,
    inputs: Inputs,
}

pub enum Content {
    /// Its faults are among the `refused`.
    Measurement(Derived),
    /// Why its cells cannot be taken for what their headings say.
    Misshapen(String),
    Summary,
}

impl RowReader {
    pub fn new(columns: Columns, derivation: Derivation, marks: Marks) -> Self {
        Self { columns, derivation, marks, inputs: Inputs::default() }
    }

    pub fn read(&mut self, row: &Row) -> Result<Content> {
        if self.columns.is_other_heading(row) {
            bail!("the headings change here; convert each part of the file by itself");
        }
        let (width, mut faults) = (self.columns.headings.len(), Vec::new());
        for (slot, origin) in &self.columns.origins {
            let measure = match *origin {
                Origin::Constant(measure) => Ok(measure),
                Origin::Column { index, unit } => {
                    read_cell(&half_width(row.cell(index)), unit, self.marks)?
                }
            };
            self.inputs.set(*slot, measure.map_err(|reason| faults.push((*slot, reason))).ok());
        }
        let first = row.cell(0).trim_end_matches([':', '.']);
        if SUMMARIES.iter().any(|word| first.eq_ignore_ascii_case(word)) {
            return Ok(Content::Summary);
        }
        if row.cells.len() > width {
            // Its cells may have shifted, as when decimal commas are left unquoted.
            return Ok(Content::Misshapen(format!(
                "the row has {} cells for {width} headings; the rest are: {}",
                row.cells.len(),
                row.cells[width..].join(" | ")
            )));
        }
        let mut derived = self.derivation.derive(&self.inputs);
        derived.refused.splice(..0, faults);
        Ok(Content::Measurement(derived))
    }
}

/// The outer error stops the conversion; the inner one faults only this row.
fn read_cell(cell: &str, unit: Unit, marks: Marks) -> Result<Result<Measure, String>> {
    let quoted = || cell.chars().take(40).collect::<String>();
    Ok(match marks.read(cell) {
        _ if cell.is_empty() => Err("empty".into()),
        Ok((value, "")) => Ok(Measure { value, unit }),
        Ok((value, own)) => Unit::parse(own)
            .map(|unit| Measure { value, unit })
            .map_err(|_| format!("`{}` is not a number", quoted())),
        Err(Unreadable::NotANumber) => Err(format!("`{}` is not a number", quoted())),
        Err(Unreadable::Ambiguous) => {
            bail!(
                "`{}` could have a decimal mark or a thousands separator; say which with --decimal point or --decimal comma",
                quoted()
            )
        }
    })
}
