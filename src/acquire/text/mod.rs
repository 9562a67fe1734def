//! Instruments that print lines of text.

mod console;
mod labels;
mod lines;

pub use console::Console;
