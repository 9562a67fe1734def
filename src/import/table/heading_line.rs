//! Finds the line that has the headings, and what separates the cells.

use anyhow::{Context, Result, bail};

use super::csv_rows::{Row, Rows, Separator};
use super::file::LoggerFile;
use super::pivot::Plan;
use crate::import::heading::{self, Holds};
use crate::import::number::starts_with_number;

const MAX_TITLE_LINES: usize = 200;
/// For the message that the title is too long.
const MAX_LINES_SEARCHED: usize = 2000;
/// A row is judged by its start.
const MAX_CELLS_JUDGED: usize = 100;
const MAX_BYTES_JUDGED: usize = 64 << 10;
const SEPARATORS: [Separator; 6] = {
    use Separator::{Byte, Spaces};
    [Byte(b','), Byte(b';'), Byte(b'\t'), Byte(b'|'), Spaces(2), Spaces(1)]
};

#[derive(Clone, Copy)]
pub struct Layout {
    /// Counted from 0.
    pub line: usize,
    pub separator: Separator,
}

/// The better is the greater.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    is_long: bool,
    /// Headings that name an input.
    known: usize,
    has_no_numbers: bool,
    /// The row after it is as wide, and has numbers.
    heads_numbers: bool,
    width: usize,
}

/// `is_named` tells the headings that the user's flags name.
pub fn find(file: &LoggerFile, is_named: impl Fn(&str) -> bool) -> Result<Layout> {
    let rank = |start: usize, separator| {
        let bytes = &file.sample[start..file.sample.len().min(start + MAX_BYTES_JUDGED)];
        let mut rows = Rows::new(bytes, separator, 0);
        let mut next = || rows.next_row().ok().flatten();
        // A blank line is not the start of the row after it.
        let row = next().filter(|row| row.line == 1)?;
        let is_data = |it: &Row| {
            it.cells.len() == row.cells.len()
                && it.cells.iter().any(|cell| starts_with_number(cell))
        };
        let heads_numbers =
            row.cells.len() > 1 && std::iter::from_fn(next).take(3).any(|it| is_data(&it));
        // Any sentence has spaces.
        if matches!(separator, Separator::Spaces(_)) && !heads_numbers {
            return None;
        }
        let judged = &row.cells[..row.cells.len().min(MAX_CELLS_JUDGED)];
        let is_known = |cell: &&String| {
            let is_text = cell.contains(char::is_alphabetic) && !is_measure(cell);
            is_text && (is_named(cell) || heading::parse(cell).is_sure())
        };
        let known = judged.iter().filter(is_known).count();
        Some(Rank {
            is_long: known == 0 && Plan::find(judged).is_some(),
            known,
            has_no_numbers: !judged.iter().any(|cell| starts_with_number(cell)),
            heads_numbers,
            width: row.cells.len(),
        })
    };
    let best_of = |lines: std::ops::Range<usize>| {
        let starts = file.line_starts().enumerate().take(lines.end).skip(lines.start);
        let ranked = starts.flat_map(|(line, start)| {
            let own = |separator: &Separator| {
                Some((rank(start, *separator)?, Layout { line, separator: *separator }))
            };
            let (marked, spaced) = SEPARATORS.split_at(4);
            let marked: Vec<_> = marked.iter().filter_map(own).collect();
            let is_split = marked
                .iter()
                .any(|it| it.0.heads_numbers && (it.0.known > 0 || it.0.has_no_numbers));
            marked.into_iter().chain(spaced.iter().filter(|_| !is_split).find_map(own))
        });
        ranked.reduce(|best, next| if next.0 > best.0 { next } else { best })
    };
    let (best, layout) = best_of(0..MAX_TITLE_LINES + 1).context("the file is empty")?;
    if !best.heads_numbers
        && let Some((_, later)) = best_of(MAX_TITLE_LINES + 1..MAX_LINES_SEARCHED)
            .filter(|it| it.0 > best && it.0.heads_numbers && it.0.has_no_numbers)
    {
        bail!(
            "the headings seem to be on line {}, but a title may have at most {MAX_TITLE_LINES} lines; delete some",
            later.line + 1
        );
    }
    if best.known == 0 && !best.has_no_numbers && !best.is_long && !names_anything(file, layout)? {
        bail!("there is no row of headings; add one, such as `T (°C),RH (%),H2O2 (ppm)`");
    }
    Ok(layout)
}

/// Such as `42 %RH`.
fn is_measure(cell: &str) -> bool {
    crate::core::unit::Measure::parse(cell, None).is_ok()
}

fn names_anything(file: &LoggerFile, Layout { line, separator }: Layout) -> Result<bool> {
    let cells = file.rows(line, separator)?.next_row()?.map(|row| row.cells).unwrap_or_default();
    Ok(cells
        .iter()
        .any(|cell| !is_measure(cell) && matches!(heading::parse(cell).holds, Holds::Perhaps(_))))
}
