//! Splits the bytes of a logger's file into rows and cells.
//!
//! The separator is one byte, such as a comma, or a run of spaces. Lines may end in LF, CR or CR
//! LF. A row of more than 4 MiB is an error, so a quote that is left open cannot fill the memory.

use std::borrow::Cow;
use std::cell::Cell;
use std::io::{self, BufRead, Read};
use std::rc::Rc;

use anyhow::Result;

use crate::core::unit::Unit;
use crate::text_file::encoding;

const MAX_ROW_BYTES: u64 = 4 << 20;

/// A row that starts with one of these words sums up other rows. Its cells come from different
/// moments, so no RS can be derived from them.
const SUMMARY_LABELS: [&str; 10] =
    ["total", "sum", "min", "max", "minimum", "maximum", "avg", "average", "mean", "std dev"];

/// One row of a logger's file. Its cells are trimmed, and empty cells at the end are dropped.
#[derive(Debug, Clone)]
pub struct LoggerRow {
    /// The row's line in the file, counted from 1.
    pub line: u64,
    pub cells: Vec<String>,
}

impl LoggerRow {
    pub fn cell(&self, index: usize) -> &str {
        self.cells.get(index).map_or("", String::as_str)
    }

    pub fn is_summary(&self) -> bool {
        let first = self.cell(0).trim_end_matches([':', '.']);
        SUMMARY_LABELS.iter().any(|word| first.eq_ignore_ascii_case(word))
    }

    /// The text of a cell. If `unit_follows` and the next cell holds a unit, the two are joined, as
    /// in `20.5 °C`.
    pub fn measure(&self, index: usize, unit_follows: bool) -> Cow<'_, str> {
        match (self.cell(index), self.cell(index + 1)) {
            (cell, unit)
                if unit_follows
                    && cell.ends_with(|c: char| c.is_ascii_digit())
                    && Unit::parse(unit).is_ok() =>
            {
                format!("{cell} {unit}").into()
            }
            (cell, _) => cell.into(),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Separator {
    Byte(u8),
    /// A run of at least this many spaces.
    Spaces(usize),
}

/// Makes every line end in one `\n`. It fails when `bytes_left` runs out, and `CsvRows` renews that
/// limit for each row.
struct LineEndNormalizer<R> {
    inner: R,
    last: u8,
    bytes_left: Rc<Cell<u64>>,
}

impl<R: BufRead> Read for LineEndNormalizer<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        while filled == 0 && !buffer.is_empty() {
            let chunk = self.inner.fill_buf()?;
            if chunk.is_empty() {
                buffer[0] = b'\n';
                return Ok(usize::from(
                    !b"\r\n".contains(&std::mem::replace(&mut self.last, b'\n')),
                ));
            }
            let taken = chunk.len().min(buffer.len());
            for &byte in &chunk[..taken] {
                let is_second_half =
                    std::mem::replace(&mut self.last, byte) == b'\r' && byte == b'\n';
                buffer[filled] = if byte == b'\r' { b'\n' } else { byte };
                filled += usize::from(!is_second_half);
            }
            self.inner.consume(taken);
        }
        let left = self.bytes_left.get().checked_sub(filled as u64).ok_or_else(|| {
            io::Error::other(
                "a row is longer than 4 MiB; is a quote left open, or is this not a CSV file?",
            )
        })?;
        self.bytes_left.set(left);
        Ok(filled)
    }
}

/// Reads rows from bytes in UTF-8 or Windows-1252, and skips blank rows.
pub struct CsvRows<R> {
    reader: csv::Reader<LineEndNormalizer<R>>,
    record: csv::ByteRecord,
    separator: Separator,
    lines_before: u64,
    bytes_left: Rc<Cell<u64>>,
    /// Some row was not UTF-8.
    pub has_non_utf8: bool,
}

impl<R: BufRead> CsvRows<R> {
    pub fn new(inner: R, separator: Separator, lines_before: u64) -> Self {
        let bytes_left = Rc::<Cell<u64>>::default();
        let mut builder = csv::ReaderBuilder::new();
        match separator {
            Separator::Byte(byte) => builder.delimiter(byte),
            // Text does not contain this control byte, so each line arrives as one cell.
            Separator::Spaces(_) => builder.delimiter(0x1f).quoting(false),
        };
        let lines = LineEndNormalizer { inner, last: b'\n', bytes_left: bytes_left.clone() };
        let reader = builder.has_headers(false).flexible(true).from_reader(lines);
        Self {
            reader,
            record: csv::ByteRecord::new(),
            separator,
            lines_before,
            bytes_left,
            has_non_utf8: false,
        }
    }

    pub fn next_row(&mut self) -> Result<Option<LoggerRow>> {
        loop {
            self.bytes_left.set(MAX_ROW_BYTES);
            if !self.reader.read_byte_record(&mut self.record)? {
                return Ok(None);
            }
            self.has_non_utf8 |= std::str::from_utf8(self.record.as_slice()).is_err();
            let texts = self.record.iter().map(encoding::decode_utf8_or_1252);
            let mut cells: Vec<String> = match self.separator {
                Separator::Byte(_) => texts.map(|cell| trimmed(&cell).into()).collect(),
                Separator::Spaces(min_spaces) => {
                    texts.flat_map(|line| split_at_spaces(&line, min_spaces)).collect()
                }
            };
            cells.truncate(
                cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1),
            );
            if !cells.is_empty() {
                // A record's own position is before the blank lines that precede it.
                let own_line_breaks =
                    self.record.as_slice().iter().filter(|&&byte| byte == b'\n').count() as u64;
                let from_end = self.reader.position().line().saturating_sub(own_line_breaks + 1);
                let line = from_end.max(self.record.position().map_or(0, csv::Position::line));
                return Ok(Some(LoggerRow { line: self.lines_before + line, cells }));
            }
        }
    }
}

fn trimmed(cell: &str) -> &str {
    cell.trim_matches(|c: char| c.is_whitespace() || "\u{feff}\u{200b}\u{1a}\0".contains(c))
}

/// Splits a line at runs of spaces. A unit in brackets stays with its name, as in `Temp (C)`.
fn split_at_spaces(line: &str, min_spaces: usize) -> Vec<String> {
    let line = line.replace('\t', "  ");
    let mut cells = Vec::<String>::new();
    for cell in line.split(&"  "[..min_spaces]).map(trimmed).filter(|cell| !cell.is_empty()) {
        match cells.last_mut().filter(|last| {
            min_spaces == 1 && cell.starts_with(['(', '[']) && !last.ends_with([')', ']'])
        }) {
            Some(last) => *last += &format!(" {cell}"),
            None => cells.push(cell.trim_matches('"').into()),
        }
    }
    cells
}
