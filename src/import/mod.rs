//! Reads the files that data loggers write, and appends the derived fields to their rows.
//!
//! A file is read twice: once to learn what each column holds, and then row by row. Every numeric
//! column is used, or is known not to matter, or is asked about.

mod columns;
mod converter;
mod cross_check;
mod flags;
mod heading;
mod number;
mod questions;
mod row_reader;
mod table;
mod time;

pub use columns::find_columns;
pub use converter::Converter;
pub use flags::Choices;
pub use questions::Questions;
pub use row_reader::{RowContent, RowReader};
pub use table::{LoggerFile, LoggerRow, LoggerRow as Row, LoggerTable, LoggerTable as Table};
pub use time::{TimeChoices, Timekeeper, column_named};
