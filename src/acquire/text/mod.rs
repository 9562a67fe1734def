//! The driver for instruments that print lines of text, such as `RH= 40.1 %RH T= 24.0 'C`.
//!
//! `driver` asks and listens, `lines` cuts the bytes into lines, and `labels` finds the values in a line.

mod driver;
mod labels;
mod lines;
mod settings;

pub use driver::TextDriver;
pub use settings::{InstrumentSettings, Settings};
