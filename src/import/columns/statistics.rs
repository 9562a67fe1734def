//! What each column's cells come to, over the whole file.

use anyhow::Result;

use crate::import::number::{DecimalMark, Unreadable};
use crate::import::table::{LoggerRow, LoggerTable};
use crate::text_file::encoding::to_half_width;

/// The rows that are kept for a closer look take about this much memory.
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
    /// Some value is not one more than the last.
    has_jumps: bool,
}

impl NumberStatistics {
    fn add(&mut self, value: f64) {
        if self.count == 0 {
            (self.min, self.max) = (value, value);
        }
        self.has_jumps |= self.count > 0 && (value - self.last).abs() != 1.0;
        self.has_fractions |= value.fract() != 0.0;
        (self.min, self.max, self.last) = (self.min.min(value), self.max.max(value), value);
        (self.count, self.sum) = (self.count + 1, self.sum + value);
    }

    pub fn mean(&self) -> f64 {
        self.sum / self.count as f64
    }

    /// Flags, the rows' own numbers, or times since 1900 or 1970.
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
    /// If the decimal mark is a point, and if it is a comma.
    numbers: [NumberStatistics; 2],
    /// Some cell can only be read with a point, and some only with a comma.
    pub proves: [bool; 2],
    /// The first cell that can be read with either, and its line.
    pub ambiguous: Option<(String, u64)>,
    /// What follows the first number that anything follows.
    pub unit: Option<String>,
}

impl CellStatistics {
    pub fn numbers(&self, marks: DecimalMark) -> NumberStatistics {
        self.numbers
            [usize::from(matches!(marks, DecimalMark::FromFlag(',') | DecimalMark::FromCells(',')))]
    }

    fn add(&mut self, cell: &str, line: u64) {
        let cell = to_half_width(cell);
        // A reading beyond a sensor's range is a reading.
        let cell = cell.trim_start_matches(['<', '>', '≤', '≥', '~', ' ']);
        let (values, rest) = match DecimalMark::Unknown.read(cell) {
            Ok((value, rest)) => ([value; 2], rest),
            Err(Unreadable::NotANumber) => return,
            Err(Unreadable::Ambiguous) => {
                let (Ok(point), Ok(comma)) =
                    (DecimalMark::FromFlag('.').read(cell), DecimalMark::FromFlag(',').read(cell))
                else {
                    return;
                };
                ([point.0, comma.0], point.1)
            }
        };
        // The rest of a date, a time or a code is no unit.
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
        if values[0] != values[1] {
            self.ambiguous.get_or_insert_with(|| (cell.into(), line));
        } else if self.proves == [false; 2]
            || !cell.contains(if self.proves[0] { '.' } else { ',' })
        {
            DecimalMark::proven_by(cell)
                .into_iter()
                .for_each(|mark| self.proves[usize::from(mark == ',')] = true);
        }
        self.numbers.iter_mut().zip(values).for_each(|(numbers, value)| numbers.add(value));
    }
}

/// Reads the table to its end, and rewinds it. Also returns its first rows.
pub fn gather_statistics(
    table: &mut LoggerTable<'_>,
    mut progress: impl FnMut(Option<f64>),
) -> Result<(Vec<CellStatistics>, Vec<LoggerRow>)> {
    let (width, units_follow) = (table.headings.len(), table.units_follow());
    let (mut all_statistics, mut sample, mut count) =
        (vec![CellStatistics::default(); width], Vec::new(), 0);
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
