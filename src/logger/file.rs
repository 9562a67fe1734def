//! Rows of text out of a CSV file as people save it, in bounded memory.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::Path;
use std::rc::Rc;

use anyhow::{Result, bail};
use encoding_rs::Encoding;
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::encoding;

/// The headings must lie within this, and the decimal mark is judged from it.
const SAMPLE_BYTES: u64 = 256 << 10;
const LONGEST_ROW: u64 = 1 << 20;

/// Trimmed cells, without the empty ones at the end. Blank rows are never returned.
#[derive(Debug, Clone)]
pub struct Row {
    pub line: u64,
    pub cells: Vec<String>,
}

impl Row {
    pub fn cell(&self, index: usize) -> &str {
        self.cells.get(index).map_or("", String::as_str)
    }
}

/// Counts what is read, and stops at a limit that its owner can move.
struct Metered<R> {
    inner: R,
    count: Rc<Cell<u64>>,
    limit: Rc<Cell<u64>>,
}

impl<R: Read> Read for Metered<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.count.get() > self.limit.get() {
            return Err(io::Error::other(
                "a row is longer than 1 MiB; is a quote left open, or is this not a CSV file?",
            ));
        }
        self.inner.read(buffer).inspect(|&length| self.count.set(self.count.get() + length as u64))
    }
}

/// Rows from bytes in UTF-8 or Windows-1252.
pub struct Rows<R> {
    reader: csv::Reader<R>,
    record: csv::ByteRecord,
    lines_before: u64,
    /// Some text was not UTF-8.
    guessed: bool,
}

impl<R: Read> Rows<R> {
    fn new(bytes: R, delimiter: u8, lines_before: u64) -> Self {
        let reader = csv::ReaderBuilder::new()
            .delimiter(delimiter)
            .has_headers(false)
            .flexible(true)
            .from_reader(bytes);
        Self { reader, record: csv::ByteRecord::new(), lines_before, guessed: false }
    }

    pub fn next_row(&mut self) -> Result<Option<Row>> {
        while self.reader.read_byte_record(&mut self.record)? {
            self.guessed |= std::str::from_utf8(self.record.as_slice()).is_err();
            let clean = |cell| {
                encoding::narrow(cell)
                    .trim_matches(|c: char| {
                        c.is_whitespace() || "\u{feff}\u{200b}\u{1a}\0".contains(c)
                    })
                    .replace("\r\n", "\n")
            };
            let mut cells: Vec<String> = self.record.iter().map(clean).collect();
            cells.truncate(
                cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1),
            );
            if !cells.is_empty() {
                return Ok(Some(Row {
                    line: self.lines_before + self.record.position().map_or(0, csv::Position::line),
                    cells,
                }));
            }
        }
        Ok(None)
    }
}

pub struct LoggerFile {
    sample: Vec<u8>,
    rest: Option<Box<dyn Read>>,
    rows: Option<Rows<Box<dyn Read>>>,
    delimiter: u8,
    width: usize,
    size: Option<u64>,
    count: Rc<Cell<u64>>,
    limit: Rc<Cell<u64>>,
}

impl LoggerFile {
    pub fn open(path: &Path, told: Option<&'static Encoding>) -> Result<Self> {
        let (raw, size): (Box<dyn Read>, _) = match path.to_str() {
            Some("-") => (Box::new(io::stdin()), None),
            _ => {
                (Box::new(File::open(path)?), Some(path.metadata()?.len()).filter(|&size| size > 0))
            }
        };
        let (count, limit) = (Rc::default(), Rc::new(Cell::new(u64::MAX)));
        let mut raw = Metered { inner: raw, count: Rc::clone(&count), limit: limit.clone() };
        let mut start = Vec::new();
        raw.by_ref().take(200).read_to_end(&mut start)?;
        if start.starts_with(b"PK\x03\x04") || start.starts_with(b"\xD0\xCF\x11\xE0") {
            bail!("it is a workbook or an archive; save the sheet as CSV");
        }
        let wide = told.or(encoding::unmarked_utf16(&start));
        let mut rest = DecodeReaderBytesBuilder::new()
            .encoding(wide)
            .utf8_passthru(true)
            .strip_bom(true)
            .build(Cursor::new(start).chain(raw));
        let mut sample = Vec::new();
        rest.by_ref().take(SAMPLE_BYTES).read_to_end(&mut sample)?;
        Ok(Self {
            sample,
            rest: Some(Box::new(rest)),
            rows: None,
            delimiter: b',',
            width: 0,
            size,
            count,
            limit,
        })
    }

    /// Where each of the first lines starts. A title is skipped by lines, since it need not be valid CSV.
    pub fn line_starts(&self) -> impl Iterator<Item = usize> + '_ {
        let ends_line = |index: usize| {
            self.sample[index] == b'\n'
                || (self.sample[index] == b'\r' && self.sample.get(index + 1) != Some(&b'\n'))
        };
        [0].into_iter().chain(
            (0..self.sample.len()).filter(move |&index| ends_line(index)).map(|index| index + 1),
        )
    }

    /// The rows of the sample from `start` on. The last may be cut short.
    pub fn preview(&self, start: usize, delimiter: u8) -> impl Iterator<Item = Row> + '_ {
        let whole = self.sample.len() < SAMPLE_BYTES as usize;
        let end = self
            .sample
            .iter()
            .rposition(|byte| b"\r\n".contains(byte))
            .filter(|_| !whole)
            .unwrap_or(self.sample.len());
        let mut rows = Rows::new(&self.sample[start.min(end)..end], delimiter, 0);
        std::iter::from_fn(move || rows.next_row().ok().flatten())
    }

    /// Starts reading in earnest at `start`, after `heading_rows` rows of `width` headings.
    pub fn begin(
        &mut self,
        start: usize,
        delimiter: u8,
        heading_rows: usize,
        width: usize,
    ) -> Result<()> {
        let lines_before = self.line_starts().take_while(|&line| line < start).count() as u64;
        let sample = Cursor::new(self.sample.split_off(start));
        let bytes = self.rest.take().map_or_else(
            || Box::new(io::empty()) as Box<dyn Read>,
            |rest| Box::new(sample.chain(rest)),
        );
        (self.rows, self.delimiter) = (Some(Rows::new(bytes, delimiter, lines_before)), delimiter);
        (0..heading_rows).try_for_each(|_| self.next_row().map(drop))?;
        self.width = width;
        Ok(())
    }

    pub fn guessed_encoding(&self) -> bool {
        self.rows.as_ref().map_or_else(
            || std::str::from_utf8(&self.sample).is_err_and(|error| error.error_len().is_some()),
            |rows| rows.guessed,
        )
    }

    pub fn delimiter(&self) -> u8 {
        self.delimiter
    }

    pub fn share_read(&self) -> Option<f64> {
        self.size.map(|size| self.count.get() as f64 / size as f64)
    }

    pub fn next_row(&mut self) -> Result<Option<Row>> {
        self.limit.set(self.count.get() + LONGEST_ROW);
        let Some(row) = self.rows.as_mut().map(Rows::next_row).transpose()?.flatten() else {
            return Ok(None);
        };
        // A quote that is never closed swallows the rows after it without any error.
        let is_a_row = |line: &str| {
            self.width > 1
                && line.matches(char::from(self.delimiter)).count() >= self.width - 1
                && line.contains(|c: char| c.is_ascii_digit())
        };
        if row.cells.iter().any(|cell| cell.split(['\n', '\r']).skip(1).any(is_a_row)) {
            bail!(
                "line {}: a quote is left open, which joins the next rows to this one; close or remove it",
                row.line
            );
        }
        Ok(Some(row))
    }
}
