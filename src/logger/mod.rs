//! Reads the files that data loggers write, and appends the derived fields to their rows.

mod columns;
mod converter;
mod file;
mod heading;
mod number;

pub use columns::{Choices, find_columns};
pub use converter::Converter;
pub use file::LoggerFile;
pub use number::Marks;
