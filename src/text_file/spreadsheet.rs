//! Helpers for writing CSV that is safe to open in a spreadsheet.
//!
//! A spreadsheet runs a cell that starts with a sign such as `=` as a formula. Text from outside
//! must therefore be escaped.

use std::borrow::Cow;

/// Puts an apostrophe before text that a spreadsheet would run as a formula. A number such as `-5`
/// is left as it is.
pub fn escape_formula(cell: &str) -> Cow<'_, str> {
    let runs =
        cell.starts_with(['\t', '\r']) || cell.trim_start().starts_with(['=', '+', '-', '@']);
    if runs && !cell.parse::<f64>().is_ok_and(f64::is_finite) {
        format!("'{cell}").into()
    } else {
        cell.into()
    }
}

/// Converts a CSV error and keeps the kind of its I/O error, so that the caller can recognise a
/// closed pipe.
pub fn csv_error(error: csv::Error) -> anyhow::Error {
    match error.kind() {
        csv::ErrorKind::Io(cause) => std::io::Error::new(cause.kind(), cause.to_string()).into(),
        _ => error.into(),
    }
}
