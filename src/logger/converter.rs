//! A logger's rows, through the daemon's own derivation, one at a time.
//!
//! The output is always plain CSV: UTF-8, commas, decimal points, and the headings first.

use std::io::Write;

use anyhow::{Result, bail};

use super::columns::{Columns, Origin};
use super::file::Row;
use super::number::{Marks, Unreadable};
use crate::core::unit::{Measure, Unit};
use crate::encoding::half_width;
use crate::engine::{Derivation, Inputs, Slot};
use crate::model::{Field, Keyword, Values};
use crate::spreadsheet::{csv_error, inert};

/// Loggers end a table with such rows. Their cells come from different moments, so they have no RS.
const SUMMARIES: [&str; 10] =
    ["total", "sum", "min", "max", "minimum", "maximum", "avg", "average", "mean", "std dev"];

pub struct Converter<W: Write> {
    columns: Columns,
    derivation: Derivation,
    /// Those to append.
    fields: Vec<Field>,
    marks: Marks,
    inputs: Inputs,
    out: csv::Writer<W>,
}

impl<W: Write> Converter<W> {
    /// Starts the output with its headings.
    pub fn start(columns: Columns, derivation: Derivation, marks: Marks, out: W) -> Result<Self> {
        let fields = columns.fields(&derivation).intersection(derivation.wanted);
        let fields = fields.iter().filter(|&field| !columns.already_has(field)).collect();
        let out = csv::Writer::from_writer(out);
        let mut converter =
            Self { columns, derivation, fields, marks, inputs: Inputs::default(), out };
        converter.write_headings()?;
        Ok(converter)
    }

    pub fn finish(mut self) -> Result<()> {
        Ok(self.out.flush()?)
    }

    fn write_headings(&mut self) -> Result<()> {
        let own = &self.columns.headings;
        // A logger's own rs_pct keeps its column, and ours must not be taken for it.
        let free = |name: &str| {
            if own.iter().any(|heading| heading.eq_ignore_ascii_case(name)) {
                format!("derived_{name}")
            } else {
                name.into()
            }
        };
        let added = self.fields.iter().map(|field| field.name()).chain(["faults"]).map(free);
        self.out
            .write_record(own.iter().map(|heading| inert(heading).into_owned()).chain(added))
            .map_err(csv_error)
    }

    /// Returns whether the row is free of faults.
    pub fn write_row(&mut self, row: &Row) -> Result<bool> {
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
        let mut derived = self.derivation.derive(&self.inputs);
        faults.append(&mut derived.refused);
        let essential = |slot: Slot| matches!(slot, Slot::Input(input) if self.derivation.basis.rests_on(input));
        let mut usable = !faults.iter().any(|fault| essential(fault.0));
        let mut summary = faults
            .iter()
            .map(|(slot, reason)| format!("{}: {reason}", slot.name()))
            .collect::<Vec<_>>()
            .join("; ");
        if row.cells.len() > width {
            // Its cells may have shifted, as when decimal commas are left unquoted.
            summary = format!(
                "the row has {} cells for {width} headings; the rest are: {}",
                row.cells.len(),
                row.cells[width..].join(" | ")
            );
            usable = false;
        }
        if SUMMARIES
            .iter()
            .any(|word| row.cell(0).trim_end_matches([':', '.']).eq_ignore_ascii_case(word))
        {
            (summary, usable) = ("a summary of other rows, not a measurement".into(), false);
        }
        if !usable {
            derived.values = Values::default();
        }
        for index in 0..width {
            let cell = row.cell(index);
            let is_input = self.columns.is_input(index);
            self.out
                .write_field(&*inert(self.marks.rewrite(cell, is_input).as_deref().unwrap_or(cell)))
                .map_err(csv_error)?;
        }
        let mut buffer = ryu::Buffer::new();
        for &field in &self.fields {
            self.out
                .write_field(
                    derived.values.get(field).map_or("", |value| buffer.format_finite(value)),
                )
                .map_err(csv_error)?;
        }
        self.out.write_record([&*inert(&summary)]).map_err(csv_error)?;
        Ok(summary.is_empty())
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
