//! Writing CSV that a spreadsheet opens safely.

use std::borrow::Cow;

/// Text that a spreadsheet would run as a formula gets a leading apostrophe. Numbers stay numbers.
pub fn inert(cell: &str) -> Cow<'_, str> {
    let runs =
        cell.starts_with(['\t', '\r']) || cell.trim_start().starts_with(['=', '+', '-', '@']);
    if runs && !cell.parse::<f64>().is_ok_and(f64::is_finite) {
        format!("'{cell}").into()
    } else {
        cell.into()
    }
}

/// Keeps the I/O error, so that a closed pipe is known for one.
pub fn csv_error(error: csv::Error) -> anyhow::Error {
    match error.kind() {
        csv::ErrorKind::Io(cause) => std::io::Error::new(cause.kind(), cause.to_string()).into(),
        _ => error.into(),
    }
}
