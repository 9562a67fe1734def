//! Reads the files that data loggers write, and appends the derived fields to their rows.
//!
//! A file is read twice: once to learn what each column holds, and then row by row. Every numeric
//! column is used, or is known not to matter, or is asked about.

mod binder;
mod choices;
mod column;
mod columns;
mod converter;
mod file;
mod heading;
mod layout;
mod long;
mod number;
mod profile;
mod question;
mod rows;
mod table;
mod time;
mod vocabulary;
mod witness;
mod workbook;

pub use choices::Choices;
pub use columns::find_columns;
pub use converter::Converter;
pub use file::{LoggerFile, Row};
pub use question::Questions;
pub use rows::{Content, RowReader};
pub use table::Table;
pub use time::{TimeChoices, Timekeeper, column_named};
