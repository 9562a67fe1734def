//! The settings of a line with text instruments, and of each instrument on it.

use std::collections::BTreeMap;

use crate::acquire::LinkSettings;
use crate::model::Name;

#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    pub link: LinkSettings,
    /// For each of the bus's devices, by its name.
    pub instruments: BTreeMap<Name, InstrumentSettings>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct InstrumentSettings {
    /// What the instrument is asked; `None` if it streams.
    pub request: Option<String>,
    /// A regular expression whose named groups are the points' labels.
    pub pattern: Option<String>,
    /// What ends its lines, besides CR and LF.
    pub terminator: Option<String>,
}
