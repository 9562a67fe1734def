//! Reads the files that data loggers write, and appends the derived fields to their rows.

mod columns;
mod converter;
mod file;
mod heading;
mod number;
mod rows;
mod time;

pub use columns::{Choices, find_columns};
pub use converter::Converter;
pub use file::{LoggerFile, Row};
pub use number::Marks;
pub use rows::{Content, RowReader};
pub use time::{TimeChoices, Timekeeper, column_named};
