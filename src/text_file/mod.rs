//! Helpers for text files that people save or open with other programs.
//!
//! - `encoding.rs` decodes configs and loggers' files.
//! - `spreadsheet.rs` makes the CSV that peroxd writes safe to open in a spreadsheet.

pub mod encoding;
pub mod spreadsheet;
