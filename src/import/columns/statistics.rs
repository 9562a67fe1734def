//! The first pass over a logger's file, which gathers statistics of each column's numbers.
//!
//! The decimal mark is not known yet, and `1,013` could be 1.013 or 1013. So each column has two
//! sets of statistics, one for each mark. Summary rows are left out, and so are rows whose cells
//! may have shifted.

use anyhow::Result;

use crate::import::number::{DecimalMark, Unreadable};
use crate::import::table::{LoggerRow, LoggerTable};
use crate::text_file::encoding::to_half_width;

/// The first rows are kept as a sample, until they take about this much memory.
const SAMPLE_BYTES: usize = 1 << 20;
const MAX_UNIT_BYTES: usize = 10;

#[derive(Debug, Clone, Copy, Default)]
pub struct NumberStatistics {
    pub count: u64,
    pub min: f64,
    pub max: f64,
    sum: f64,
    last: f64,
    has_fractions: bool,
    /// Some value does not differ from the one before it by exactly 1.
    has_jumps: bool,
}

impl NumberStatistics {
    fn add(&mut self, value: f64) {
        if self.count == 0 {
            self.min = value;
            self.max = value;
        }
        self.has_jumps |= self.count > 0 && (value - self.last).abs() != 1.0;
        self.has_fractions |= value.fract() != 0.0;
        self.min = self.min.min(value);
        self.max = self.max.max(value);
        self.last = value;
        self.count += 1;
        self.sum += value;
    }

    pub fn mean(&self) -> f64 {
        self.sum / self.count as f64
    }

    /// Whether the numbers look like flags of 0 and 1, row numbers, or times. Times are a
    /// spreadsheet's days since 1900, or seconds since 1970. `is_first` is true for the file's
    /// first column, where two consecutive numbers are enough to be taken as row numbers.
    pub fn are_flags_counters_or_times(&self, is_first: bool) -> bool {
        let is_whole = !self.has_fractions && self.min >= 0.0;
        let counts = !self.has_jumps
            && self.max - self.min + 1.0 == self.count as f64
            && (self.count >= if is_first { 2 } else { 20 } || self.min <= 1.0);
        let are_days = self.has_fractions && self.min > 40_000.0 && self.max < 60_000.0;
        (is_whole && (self.max <= 1.0 || counts)) || self.min > 1e8 || are_days
    }
}

#[derive(Debug, Clone, Default)]
pub struct CellStatistics {
    /// The numbers as they read if the decimal mark is a point.
    with_point: NumberStatistics,
    /// The numbers as they read if the decimal mark is a comma.
    with_comma: NumberStatistics,
    /// Some cell, such as `20.5`, can be read only with a decimal point.
    pub proves_point: bool,
    /// Some cell, such as `20,5`, can be read only with a decimal comma.
    pub proves_comma: bool,
    /// The first cell whose value depends on the decimal mark, and its line.
    pub ambiguous: Option<(String, u64)>,
    /// The first text that follows a number in a cell, such as the `°C` of `20.5 °C`.
    pub unit: Option<String>,
}

impl CellStatistics {
    pub fn numbers(&self, marks: DecimalMark) -> NumberStatistics {
        if marks.is_comma() { self.with_comma } else { self.with_point }
    }

    fn add(&mut self, cell: &str, line: u64) {
        let cell = to_half_width(cell);
        // A value beyond the sensor's range, such as `>2000`, still shows what the column holds.
        let cell = cell.trim_start_matches(['<', '>', '≤', '≥', '~', ' ']);
        let (with_point, with_comma, rest) = match DecimalMark::Unknown.read(cell) {
            Ok((value, rest)) => (value, value, rest),
            Err(Unreadable::NotANumber) => return,
            Err(Unreadable::Ambiguous) => {
                let (Ok((with_point, rest)), Ok((with_comma, _))) =
                    (DecimalMark::FromFlag('.').read(cell), DecimalMark::FromFlag(',').read(cell))
                else {
                    return;
                };
                (with_point, with_comma, rest)
            }
        };
        // A date, a time or a code also starts with digits, but what follows them is not a unit.
        let is_digit = |c: char| c.is_ascii_digit();
        if rest.len() > MAX_UNIT_BYTES
            || rest.trim_end_matches(['2', '3']).contains(is_digit)
            || rest.starts_with([':', '/', '|'])
        {
            return;
        }
        if !rest.is_empty() {
            self.unit.get_or_insert_with(|| rest.into());
        }
        if with_point != with_comma {
            self.ambiguous.get_or_insert_with(|| (cell.into(), line));
        } else if !(self.proves_point || self.proves_comma)
            || !cell.contains(if self.proves_point { '.' } else { ',' })
        {
            match DecimalMark::proven_by(cell) {
                Some(',') => self.proves_comma = true,
                Some(_) => self.proves_point = true,
                None => {}
            }
        }
        self.with_point.add(with_point);
        self.with_comma.add(with_comma);
    }
}

/// Reads the table to its end, and rewinds it. Returns each column's statistics, and the first
/// rows.
pub fn gather_statistics(
    table: &mut LoggerTable<'_>,
    mut progress: impl FnMut(Option<f64>),
) -> Result<(Vec<CellStatistics>, Vec<LoggerRow>)> {
    let width = table.headings.len();
    let units_follow = table.units_follow();
    let mut all_statistics = vec![CellStatistics::default(); width];
    let mut sample = Vec::new();
    let mut count = 0;
    let mut sampled = 0;
    while let Some(row) = table.next_row()? {
        let is_aligned =
            row.cells.len() == width || (row.cells.len() < width && table.may_have_short_rows());
        if is_aligned && !row.is_summary() {
            for (index, statistics) in all_statistics.iter_mut().enumerate().take(row.cells.len()) {
                statistics.add(&row.measure(index, units_follow[index]), row.line);
            }
        }
        if count % 1024 == 0 {
            progress(table.file.share_read());
        }
        if sampled < SAMPLE_BYTES {
            sampled += row.cells.iter().map(|cell| cell.len() + 48).sum::<usize>();
            sample.push(row);
        }
        count += 1;
    }
    table.rewind()?;
    Ok((all_statistics, sample))
}
