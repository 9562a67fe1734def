//! Presents a logger's file as one list of headings and a sequence of rows, whatever its shape.
//!
//! `LoggerTable` skips any title above the headings. If the units have a row of their own, it joins
//! them to the headings: `Temp` above `°C` becomes `Temp (°C)`. It can be rewound for a second
//! pass.
//!
//! - `file.rs` opens the file or the pipe, and decodes its text.
//! - `workbook.rs` turns a sheet of a workbook into CSV.
//! - `csv_rows.rs` splits the text into rows and cells.
//! - `heading_line.rs` finds the line that has the headings, and the separator.
//! - `pivot.rs` reshapes a file that has a separate row for each field.

mod csv_rows;
mod file;
mod heading_line;
mod pivot;
mod workbook;

use std::io::BufRead;

use anyhow::{Context, Result, bail};

use self::csv_rows::CsvRows;
pub use self::csv_rows::{LoggerRow, Separator};
pub use self::file::LoggerFile;
use self::heading_line::HeadingLine;
use self::pivot::PivotPlan;
use super::heading;
use super::heading::vocabulary::Words;
use super::number::starts_with_number;
use crate::core::unit::Unit;

pub struct LoggerTable<'a> {
    pub file: &'a LoggerFile,
    pub headings: Vec<String>,
    pub heading_line: HeadingLine,
    /// Text outside the table that may mention peroxide or a pressure: the title, the sheet's name,
    /// and the names that pivoting has dropped.
    pub context: String,
    /// The cells of the line above the headings, if that line labels the columns, as with `Room`
    /// above `Temp`.
    pub groups: Vec<String>,
    /// This is 2 if the units have a row of their own, and otherwise 1.
    heading_rows: usize,
    rows: CsvRows<Box<dyn BufRead>>,
    /// The rows of a pivoted file, which are all held in memory.
    pivoted: Option<PivotedRows>,
}

struct PivotedRows {
    rows: Vec<LoggerRow>,
    next_index: usize,
}

impl<'a> LoggerTable<'a> {
    /// `is_named` says whether an input's flag names a heading. `is_ignored` says whether
    /// `--ignore` names it.
    pub fn open(
        file: &'a LoggerFile,
        is_named: impl Fn(&str) -> bool,
        is_ignored: impl Fn(&str) -> bool,
    ) -> Result<Self> {
        let heading_line = heading_line::find(file, is_named)?;
        let mut rows = file.rows(heading_line.line, heading_line.separator)?;
        let mut headings = rows.next_row()?.context("the file is empty")?.cells;
        // Some loggers put the units in a row of their own.
        let units = rows.next_row()?.filter(|row| {
            let is_whole = matches!(heading_line.separator, Separator::Byte(_))
                || row.cells.len() == headings.len();
            let has_unit =
                row.cells.iter().any(|cell| Unit::parse(cell.trim_matches(['[', ']'])).is_ok());
            is_whole && has_unit && !row.cells.iter().any(|cell| starts_with_number(cell))
        });
        for (text, unit) in headings.iter_mut().zip(units.iter().flat_map(|row| &row.cells)) {
            if !unit.is_empty() && heading::parse(text).known_unit().is_none() {
                *text = format!("{text} ({})", unit.trim_matches(['[', ']', '(', ')']));
            }
        }
        let heading_rows = 1 + usize::from(units.is_some());
        let end = file.line_starts().nth(heading_line.line).unwrap_or(0);
        let context = crate::text_file::encoding::decode_utf8_or_1252(&file.sample[..end])
            + file.origin.as_deref().unwrap_or("");
        let above = heading_line
            .line
            .checked_sub(1)
            .map(|line| file.rows(line, heading_line.separator)?.next_row())
            .transpose()?
            .flatten();
        let is_groups = |row: &LoggerRow| {
            row.line == heading_line.line as u64
                && row.cells.len() > 1
                && (row.cell(0).is_empty() || row.cells.len() == headings.len())
        };
        let groups = above.filter(is_groups).map(|row| row.cells).unwrap_or_default();
        let mut table = Self {
            file,
            headings,
            heading_line,
            context: context.into(),
            groups,
            heading_rows,
            rows,
            pivoted: None,
        };
        table.rewind()?;
        if table.headings.len() <= 100
            && let Some(plan) = PivotPlan::find(&table.headings)
        {
            let all =
                std::iter::from_fn(|| table.next_row().transpose()).collect::<Result<Vec<_>>>()?;
            table.context += &plan.dropped_words(&all);
            table.groups.clear();
            let (headings, rows) = plan.pivot(&table.headings, all, is_ignored)?;
            table.headings = headings;
            table.pivoted = Some(PivotedRows { rows, next_index: 0 });
        }
        Ok(table)
    }

    pub fn rewind(&mut self) -> Result<()> {
        if let Some(pivoted) = &mut self.pivoted {
            pivoted.next_index = 0;
            return Ok(());
        }
        let has_non_utf8 = self.rows.has_non_utf8;
        self.rows = self.file.rows(self.heading_line.line, self.heading_line.separator)?;
        self.rows.has_non_utf8 = has_non_utf8;
        (0..self.heading_rows).try_for_each(|_| self.rows.next_row().map(drop))
    }

    /// Says for each column whether the next column holds its units, as in `Value,Unit`.
    pub fn units_follow(&self) -> Vec<bool> {
        let is_unit = |text: &String| {
            Words::of(text).has("unit units uom einheit")
                && !Words::of(text).has("id no number address")
        };
        self.headings.iter().skip(1).map(is_unit).chain([false]).collect()
    }

    pub fn is_pivoted(&self) -> bool {
        self.pivoted.is_some()
    }

    /// Whether a row with too few cells just lacks its last ones. Where spaces separate the cells,
    /// an empty cell leaves no trace, so the others may have shifted.
    pub fn may_have_short_rows(&self) -> bool {
        self.is_pivoted() || matches!(self.heading_line.separator, Separator::Byte(_))
    }

    /// Whether any row so far was not UTF-8, and so was read as Windows-1252.
    pub fn guessed_encoding(&self) -> bool {
        self.rows.has_non_utf8
    }

    pub fn next_row(&mut self) -> Result<Option<LoggerRow>> {
        if let Some(pivoted) = &mut self.pivoted {
            let row = pivoted.rows.get(pivoted.next_index).cloned();
            pivoted.next_index += 1;
            return Ok(row);
        }
        let Some(row) = self.rows.next_row()? else { return Ok(None) };
        let width = self.headings.len();
        // A quote that is never closed swallows the rows after it without any error.
        let is_a_row = |line: &str| {
            let Separator::Byte(delimiter) = self.heading_line.separator else { return false };
            width > 1
                && line.matches(char::from(delimiter)).count() >= width - 1
                && line.contains(|c: char| c.is_ascii_digit())
        };
        if row.cells.iter().any(|cell| cell.split('\n').skip(1).any(is_a_row)) {
            bail!(
                "line {}: a quote is left open, which joins the next rows to this one; close or remove it",
                row.line
            );
        }
        Ok(Some(row))
    }
}
