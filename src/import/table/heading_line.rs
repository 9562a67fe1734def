//! Finds the line that has the headings, and the separator between the cells.
//!
//! A file may start with a title of up to 200 lines. Each of the first lines is split with each
//! possible separator, and is given a `HeadingRank`. The highest rank wins, and the earlier line
//! wins a tie.

use anyhow::{Context, Result, bail};

use super::csv_rows::{CsvRows, LoggerRow, Separator};
use super::file::LoggerFile;
use super::pivot::PivotPlan;
use crate::import::heading::{self, Meaning};
use crate::import::number::starts_with_number;

const MAX_TITLE_LINES: usize = 200;
/// The search goes on to this line only to tell the user that the title is too long.
const MAX_LINES_SEARCHED: usize = 2000;
/// Only the start of a very wide row is ranked.
const MAX_CELLS_RANKED: usize = 100;
const MAX_BYTES_RANKED: usize = 64 << 10;
const SEPARATORS: [Separator; 6] = {
    use Separator::{Byte, Spaces};
    [Byte(b','), Byte(b';'), Byte(b'\t'), Byte(b'|'), Spaces(2), Spaces(1)]
};

#[derive(Clone, Copy)]
pub struct HeadingLine {
    /// Counted from 0.
    pub line: usize,
    pub separator: Separator,
}

/// How much a line looks like the headings. The fields are compared in this order, and the greater
/// rank is the better.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct HeadingRank {
    /// The line heads a file that has a separate row for each field.
    needs_pivot: bool,
    /// How many cells certainly name an input, or are named by a flag.
    known: usize,
    has_no_numbers: bool,
    /// One of the next three rows is as wide as this one, and has a number.
    has_data_below: bool,
    width: usize,
}

struct RankedLine {
    rank: HeadingRank,
    line: HeadingLine,
}

/// `is_named` says whether one of the user's flags names a heading.
pub fn find(file: &LoggerFile, is_named: impl Fn(&str) -> bool) -> Result<HeadingLine> {
    let rank = |start: usize, separator| {
        let bytes = &file.sample[start..file.sample.len().min(start + MAX_BYTES_RANKED)];
        let mut rows = CsvRows::new(bytes, separator, 0);
        let mut next = || rows.next_row().ok().flatten();
        // The reader skips blank lines, and a blank line must not get the rank of the next row.
        let row = next().filter(|row| row.line == 1)?;
        let is_data = |it: &LoggerRow| {
            it.cells.len() == row.cells.len()
                && it.cells.iter().any(|cell| starts_with_number(cell))
        };
        let has_data_below =
            row.cells.len() > 1 && std::iter::from_fn(next).take(3).any(|it| is_data(&it));
        // A title has spaces too, so spaces count as a separator only with data below.
        if matches!(separator, Separator::Spaces(_)) && !has_data_below {
            return None;
        }
        let cells = &row.cells[..row.cells.len().min(MAX_CELLS_RANKED)];
        let is_known = |cell: &&String| {
            let is_text = cell.contains(char::is_alphabetic) && !is_measure(cell);
            is_text && (is_named(cell) || heading::parse(cell).is_certain())
        };
        let known = cells.iter().filter(is_known).count();
        Some(HeadingRank {
            needs_pivot: known == 0 && PivotPlan::find(cells).is_some(),
            known,
            has_no_numbers: !cells.iter().any(|cell| starts_with_number(cell)),
            has_data_below,
            width: row.cells.len(),
        })
    };
    let best_of = |lines: std::ops::Range<usize>| {
        let starts = file.line_starts().enumerate().take(lines.end).skip(lines.start);
        let ranked = starts.flat_map(|(line, start)| {
            let own = |separator: &Separator| {
                Some(RankedLine {
                    rank: rank(start, *separator)?,
                    line: HeadingLine { line, separator: *separator },
                })
            };
            let (delimited, spaced) = SEPARATORS.split_at(4);
            let delimited: Vec<_> = delimited.iter().filter_map(own).collect();
            let is_split = delimited
                .iter()
                .any(|it| it.rank.has_data_below && (it.rank.known > 0 || it.rank.has_no_numbers));
            delimited.into_iter().chain(spaced.iter().filter(|_| !is_split).find_map(own))
        });
        ranked.reduce(|best, next| if next.rank > best.rank { next } else { best })
    };
    let RankedLine { rank: best, line: found } =
        best_of(0..MAX_TITLE_LINES + 1).context("the file is empty")?;
    if !best.has_data_below
        && let Some(RankedLine { line: later, .. }) =
            best_of(MAX_TITLE_LINES + 1..MAX_LINES_SEARCHED)
                .filter(|it| it.rank > best && it.rank.has_data_below && it.rank.has_no_numbers)
    {
        bail!(
            "the headings seem to be on line {}, but a title may have at most {MAX_TITLE_LINES} lines; delete some",
            later.line + 1
        );
    }
    if best.known == 0
        && !best.has_no_numbers
        && !best.needs_pivot
        && !names_a_possible_input(file, found)?
    {
        bail!("there is no row of headings; add one, such as `T (°C),RH (%),H2O2 (ppm)`");
    }
    Ok(found)
}

/// Whether the cell is a value with a unit, such as `42 %RH`, and so is no heading.
fn is_measure(cell: &str) -> bool {
    crate::core::unit::Measure::parse(cell, None).is_ok()
}

fn names_a_possible_input(
    file: &LoggerFile,
    HeadingLine { line, separator }: HeadingLine,
) -> Result<bool> {
    let cells = file.rows(line, separator)?.next_row()?.map(|row| row.cells).unwrap_or_default();
    Ok(cells.iter().any(|cell| {
        !is_measure(cell) && matches!(heading::parse(cell).meaning, Meaning::Possible(_))
    }))
}
