//! Reads the number in a cell, whichever decimal mark and thousands separator the file uses.
//!
//! Most cells can be read in only one way: `20,5`, `1.013,25` and `1'013.25` all show their decimal
//! mark. But `1,013` could be 1.013 or 1013. Such a cell is read only if the user or the file's
//! other cells have shown the mark.

use crate::core::unit::{may_be_grouped, split_number};

/// A longer cell is not read as a number.
const MAX_CELL_BYTES: usize = 100;
/// Spaces of every width, and apostrophes, only ever group digits.
const GROUP_SEPARATORS: [char; 6] = [' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’'];

/// A file's decimal mark, which is `.` or `,`, and how it is known.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum DecimalMark {
    /// The user gave it with `--decimal`. It applies to every cell.
    FromFlag(char),
    /// The file showed it. It applies only to cells that do not show a mark of their own.
    FromCells(char),
    Unknown,
}

#[derive(Debug, PartialEq)]
pub enum Unreadable {
    NotANumber,
    /// The cell is one such as `1,013`, and the decimal mark is unknown.
    Ambiguous,
}

pub fn starts_with_number(cell: &str) -> bool {
    split_number(cell).0.contains(|c: char| c.is_ascii_digit())
}

/// Returns the number that the cell starts with, and the text after it. Spaces and apostrophes
/// between groups of digits are removed.
fn leading_number(cell: &str) -> (String, &str) {
    let mut number = String::new();
    let mut rest = cell;
    if cell.len() > MAX_CELL_BYTES {
        return (number, rest);
    }
    loop {
        let (part, tail) = split_number(rest);
        number += &part.replace(['−', '–'], "-");
        let next = tail.trim_start_matches(GROUP_SEPARATORS);
        let is_group = next.bytes().take_while(u8::is_ascii_digit).count() == 3
            && !number.is_empty()
            && !number.contains(['.', ',']);
        if !is_group {
            return (number, tail);
        }
        rest = next;
    }
}

/// The decimal mark that this number proves, if any.
fn proven_mark(number: &str) -> Option<char> {
    let last = number.chars().rfind(|c| ".,".contains(*c))?;
    match number.matches(last).count() {
        1 => (!may_be_grouped(number, last)).then_some(last),
        _ => Some(other_mark(last)),
    }
}

fn other_mark(mark: char) -> char {
    if mark == ',' { '.' } else { ',' }
}

fn parse_with(number: &str, mark: char) -> Option<f64> {
    let (whole, fraction) =
        number.split_once(mark).map_or((number, None), |(whole, fraction)| (whole, Some(fraction)));
    let mut groups = whole.split(other_mark(mark));
    let first = groups.next()?.trim_start_matches(['+', '-']);
    let well_grouped = groups.all(|group| group.len() == 3 && (1..=3).contains(&first.len()));
    let plain =
        whole.replace(other_mark(mark), "") + fraction.map_or("", |_| ".") + fraction.unwrap_or("");
    plain.parse().ok().filter(|value: &f64| well_grouped && value.is_finite())
}

impl DecimalMark {
    pub fn is_comma(self) -> bool {
        matches!(self, Self::FromFlag(',') | Self::FromCells(','))
    }

    /// The cell's decimal mark, if the cell can be read in only one way.
    pub fn proven_by(cell: &str) -> Option<char> {
        let number = leading_number(cell).0;
        proven_mark(&number).filter(|&mark| parse_with(&number, mark).is_some())
    }

    /// Returns the cell's number, and the text after it.
    pub fn read(self, cell: &str) -> Result<(f64, &str), Unreadable> {
        // Spreadsheets keep a number as text with a leading apostrophe.
        let (number, rest) = leading_number(cell.strip_prefix('\'').unwrap_or(cell));
        let mark = match (self, proven_mark(&number)) {
            (Self::FromFlag(mark), _) | (_, Some(mark)) | (Self::FromCells(mark), None) => mark,
            (Self::Unknown, None) if number.contains(['.', ',']) => {
                return Err(Unreadable::Ambiguous);
            }
            (Self::Unknown, None) => '.',
        };
        parse_with(&number, mark).map(|value| (value, rest)).ok_or(Unreadable::NotANumber)
    }

    /// Rewrites a number for plain CSV, or returns `None` to keep the cell as it is. In a column
    /// that is not an input, only a decimal comma is changed, because `1.234` there could be a
    /// version or a batch.
    pub fn rewrite(self, cell: &str, is_input: bool) -> Option<String> {
        let comma = self.is_comma();
        let plain = |c: char| {
            c.is_ascii_digit() || "-+eE".contains(c) || (c == '.' && !(comma && is_input))
        };
        if cell.chars().all(plain) || !(is_input || (comma && cell.matches(',').count() == 1)) {
            return None;
        }
        let (value, _) = self.read(cell).ok().filter(|(_, rest)| rest.is_empty())?;
        // Keep the digits as they were written, trailing zeros too.
        let number = leading_number(cell.trim_start_matches('\'')).0;
        let spellings =
            [',', '.'].map(|mark| number.replace(other_mark(mark), "").replace(mark, "."));
        spellings.into_iter().find(|spelling| spelling.parse() == Ok(value))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_files_other_cells_settle_what_one_cell_cannot() {
        assert_eq!(
            ["20,5", "20.5", "20", "1.013"].map(DecimalMark::proven_by),
            [Some(','), Some('.'), None, None]
        );
        assert_eq!(DecimalMark::FromCells(',').read("1.013"), Ok((1013.0, "")));
        assert_eq!(DecimalMark::FromCells('.').read("1.013"), Ok((1.013, "")));
        assert_eq!(DecimalMark::Unknown.read("1.013"), Err(Unreadable::Ambiguous));
        for cell in ["1 013,25", "1.013,25", "1,013.25", "1'013.25", "1013.25", "1.01325E+03"] {
            assert_eq!(DecimalMark::Unknown.read(cell), Ok((1013.25, "")), "{cell}");
        }
        assert_eq!(DecimalMark::Unknown.read("−12,5 °C"), Ok((-12.5, "°C")));
        for cell in ["NaN", "15.01.2026", "2026-01-15", "1,2,3", "-"] {
            assert_eq!(
                DecimalMark::FromCells('.').read(cell),
                Err(Unreadable::NotANumber),
                "{cell}"
            );
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn any_cell_reads_as_a_finite_number_or_not_at_all(cell in "[0-9.,eE+−' \u{a0}%a-]{0,12}") {
            for marks in [DecimalMark::FromFlag(','), DecimalMark::FromCells('.'), DecimalMark::Unknown] {
                let value = marks.read(&cell).map(|read| read.0);
                prop_assert!(value.iter().all(|value| value.is_finite()));
                prop_assert!(marks.rewrite(&cell, true).is_none_or(|plain| plain.parse().ok() == value.ok()));
            }
        }
    }
}
