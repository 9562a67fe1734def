//! Text files as people save them and open them: character encodings, and CSV for spreadsheets.

pub mod encoding;
pub mod spreadsheet;
