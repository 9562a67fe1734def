//! Reads the files that data loggers write, for `peroxd convert` and `peroxd judge`.
//!
//! Loggers share no format, so this module works out what each column holds. It never uses a guess
//! in silence. Every numeric column is used, or is known not to matter, or becomes a question to
//! the user.
//!
//! A file is read twice. The first pass learns about the columns, and the second reads the values:
//!
//! 1. `table/` turns a CSV file or a workbook into headings and rows of text.
//! 2. `heading/` reads one heading, such as `Chamber RH (%)`, for its quantity and its unit.
//! 3. `columns/` makes the first pass, and decides which column gives which input.
//! 4. `row_reader.rs` makes the second pass. It derives RS and the other fields from each row.
//! 5. `converter.rs` writes the output of `convert`.
//!
//! The other files serve those steps:
//!
//! - `flags.rs` reads the user's flags that name a column or give a constant.
//! - `questions.rs` collects the questions, so that the user gets all of them at once.
//! - `number.rs` reads numbers that have decimal commas or thousands separators.
//! - `time.rs` reads the time of each row, which only `judge` needs.
//! - `cross_check.rs` compares a logger's own dew point, RS or water with the derived value.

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
pub use flags::ColumnOptions;
pub use questions::Questions;
pub use row_reader::{RowContent, RowReader};
pub use table::{LoggerFile, LoggerRow, LoggerTable};
pub use time::{TimeOptions, TimeReader, column_named};
