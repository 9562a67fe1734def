//! Writes the output of `peroxd convert`: each row of the logger's file, then its derived fields,
//! then a `faults` column.
//!
//! The output is always plain CSV, in UTF-8, with commas, decimal points, and the headings on the
//! first line. A row that cannot be used keeps its place, with empty fields and the reason.

use std::io::Write;

use anyhow::Result;

use super::questions::quoted;
use super::row_reader::{RowContent, RowReader};
use super::table::LoggerRow;
use crate::engine::Slot;
use crate::model::{Field, Keyword, Values};
use crate::text_file::spreadsheet::{csv_error, escape_formula};

/// A gas does not stay above this %RS. If most rows do, an input or a unit is probably wrong.
const MAX_PLAUSIBLE_RS: f32 = 125.0;

pub struct Converter<W: Write> {
    rows: RowReader,
    /// The fields to append to each row.
    fields: Vec<Field>,
    out: csv::Writer<W>,
    counts: RowCounts,
}

/// How many rows there were of each kind.
#[derive(Default)]
pub struct RowCounts {
    pub rows: u64,
    pub usable: u64,
    faulty: u64,
    /// The line of the first row with a fault, and the reason.
    first_fault: Option<(u64, String)>,
    far_oversaturated: u64,
}

impl RowCounts {
    /// What to tell the user when the conversion has ended.
    pub fn remarks(&self) -> impl Iterator<Item = String> {
        let Self { rows, faulty, far_oversaturated, .. } = self;
        let faults = self.first_fault.as_ref().map(|(line, reason)| {
            format!("{faulty} of {rows} rows have faults, the first on line {line} ({reason:.200}); the last column says why")
        });
        let doubt = (2 * far_oversaturated > self.usable).then(|| {
            format!("warning: in most rows the gas is above {MAX_PLAUSIBLE_RS} %RS, which does not last. Is the humidity really RS (--rs), or is a unit wrong?")
        });
        faults.into_iter().chain(doubt)
    }
}

impl<W: Write> Converter<W> {
    /// Starts the output with its headings.
    pub fn start(rows: RowReader, out: W) -> Result<Self> {
        let fields = rows.columns.fields(&rows.derivation).intersection(rows.derivation.wanted);
        let fields = fields.iter().filter(|&field| !rows.columns.already_has(field)).collect();
        let mut converter =
            Self { rows, fields, out: csv::Writer::from_writer(out), counts: RowCounts::default() };
        converter.write_headings()?;
        Ok(converter)
    }

    pub fn finish(mut self) -> Result<RowCounts> {
        self.out.flush()?;
        Ok(self.counts)
    }

    fn write_headings(&mut self) -> Result<()> {
        let own = &self.rows.columns.headings;
        // If the file already has a column such as `rs_pct`, ours becomes `derived_rs_pct`.
        let unique_name = |name: &str| {
            if own.iter().any(|heading| heading.eq_ignore_ascii_case(name)) {
                format!("derived_{name}")
            } else {
                name.into()
            }
        };
        let added = self.fields.iter().map(|field| field.name()).chain(["faults"]).map(unique_name);
        self.out
            .write_record(
                own.iter().map(|heading| escape_formula(heading).into_owned()).chain(added),
            )
            .map_err(csv_error)
    }

    pub fn write_row(&mut self, row: &LoggerRow) -> Result<()> {
        let (values, summary) = match self.rows.read(row)? {
            RowContent::Summary => (None, "a summary of other rows, not a measurement".into()),
            RowContent::Malformed(reason) => (None, reason),
            RowContent::Measurement(derived) => {
                let basis = self.rows.derivation.basis;
                let essential =
                    |slot: Slot| matches!(slot, Slot::Input(it) if basis.depends_on(it));
                let is_usable = !derived.refused.iter().any(|&(slot, _)| essential(slot));
                let faults = derived
                    .refused
                    .iter()
                    .map(|(slot, reason)| format!("{}: {reason}", slot.name()));
                let heading = |index: usize| quoted(&self.rows.columns.headings[index]);
                let disagreements =
                    self.rows.compare(row, &derived.values).filter_map(|(index, outcome)| {
                        Some(format!("{}: {}", heading(index), outcome.err()?))
                    });
                let faults = faults.chain(disagreements);
                (is_usable.then_some(derived.values), faults.collect::<Vec<_>>().join("; "))
            }
        };
        self.count(row, values.as_ref(), &summary);
        let values = values.unwrap_or_default();
        let columns = &self.rows.columns;
        for index in 0..columns.headings.len() {
            let cell = row.cell(index);
            let rewritten = columns.marks.rewrite(cell, columns.is_input(index));
            self.out
                .write_field(&*escape_formula(rewritten.as_deref().unwrap_or(cell)))
                .map_err(csv_error)?;
        }
        let mut buffer = ryu::Buffer::new();
        for &field in &self.fields {
            let text = values.get(field).map_or("", |value| buffer.format_finite(value));
            self.out.write_field(text).map_err(csv_error)?;
        }
        self.out.write_record([&*escape_formula(&summary)]).map_err(csv_error)
    }

    fn count(&mut self, row: &LoggerRow, values: Option<&Values>, faults: &str) {
        let counts = &mut self.counts;
        let rs = values.and_then(|values| values.get(Field::Rs));
        counts.rows += 1;
        counts.usable += u64::from(values.is_some());
        counts.far_oversaturated += u64::from(rs > Some(MAX_PLAUSIBLE_RS));
        if !faults.is_empty() {
            counts.faulty += 1;
            counts.first_fault.get_or_insert_with(|| (row.line, faults.into()));
        }
    }
}
