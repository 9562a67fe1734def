//! Writes a logger's rows again, with the derived fields after them.
//!
//! The output is always plain CSV: UTF-8, commas, decimal points, and the headings first.

use std::io::Write;

use anyhow::Result;

use super::file::Row;
use super::rows::{Content, RowReader};
use crate::engine::Slot;
use crate::model::{Field, Keyword};
use crate::spreadsheet::{csv_error, inert};

pub struct Converter<W: Write> {
    rows: RowReader,
    /// Those to append.
    fields: Vec<Field>,
    out: csv::Writer<W>,
}

impl<W: Write> Converter<W> {
    /// Starts the output with its headings.
    pub fn start(rows: RowReader, out: W) -> Result<Self> {
        let fields = rows.columns.fields(&rows.derivation).intersection(rows.derivation.wanted);
        let fields = fields.iter().filter(|&field| !rows.columns.already_has(field)).collect();
        let mut converter = Self { rows, fields, out: csv::Writer::from_writer(out) };
        converter.write_headings()?;
        Ok(converter)
    }

    pub fn finish(mut self) -> Result<()> {
        Ok(self.out.flush()?)
    }

    fn write_headings(&mut self) -> Result<()> {
        let own = &self.rows.columns.headings;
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
        let (values, summary) = match self.rows.read(row)? {
            Content::Summary => (None, "a summary of other rows, not a measurement".into()),
            Content::Misshapen(reason) => (None, reason),
            Content::Measurement(derived) => {
                let basis = self.rows.derivation.basis;
                let essential = |slot: Slot| matches!(slot, Slot::Input(it) if basis.rests_on(it));
                let is_usable = !derived.refused.iter().any(|fault| essential(fault.0));
                let faults = derived
                    .refused
                    .iter()
                    .map(|(slot, reason)| format!("{}: {reason}", slot.name()));
                (is_usable.then_some(derived.values), faults.collect::<Vec<_>>().join("; "))
            }
        };
        let (values, RowReader { columns, marks, .. }) = (values.unwrap_or_default(), &self.rows);
        for index in 0..columns.headings.len() {
            let cell = row.cell(index);
            let rewritten = marks.rewrite(cell, columns.is_input(index));
            self.out
                .write_field(&*inert(rewritten.as_deref().unwrap_or(cell)))
                .map_err(csv_error)?;
        }
        let mut buffer = ryu::Buffer::new();
        for &field in &self.fields {
            let text = values.get(field).map_or("", |value| buffer.format_finite(value));
            self.out.write_field(text).map_err(csv_error)?;
        }
        self.out.write_record([&*inert(&summary)]).map_err(csv_error)?;
        Ok(summary.is_empty())
    }
}
