//! Collects the questions about a file that only the user can answer, so that all are asked at
//! once.
//!
//! Each question comes with a flag that gives its likeliest answer. The command prints those flags
//! as a command line for the user to check and run. Where the file gives no hint, the flag has a
//! placeholder in capitals, such as `UNIT`.

use std::fmt;

use crate::core::unit::Unit;
use crate::engine::{Input, Role};
use crate::model::Keyword;

const MAX_SHOWN: usize = 20;
/// The user must replace this in a suggested flag, because the file does not show the unit.
pub const UNIT_PLACEHOLDER: &str = "UNIT";

#[derive(Debug, Default, thiserror::Error)]
pub struct Questions {
    texts: Vec<String>,
    /// The likeliest answers, as command-line arguments.
    pub answers: Vec<String>,
}

impl Questions {
    pub fn ask(&mut self, text: String, flag: &str, value: &str) {
        self.texts.push(text);
        self.answers.extend([flag.into(), value.into()]);
    }

    /// Takes each column's index and its question. The suggested answer is to `--ignore` them all.
    pub fn ask_to_ignore(&mut self, columns: Vec<(usize, String)>) {
        let numbers: Vec<_> = columns.iter().map(|(index, _)| format!("#{}", index + 1)).collect();
        self.answers
            .extend(numbers.chunks(1000).flat_map(|some| ["--ignore".into(), some.join(",")]));
        self.texts.extend(columns.into_iter().map(|(_, text)| text));
    }

    pub fn is_empty(&self) -> bool {
        self.texts.is_empty()
    }
}

impl fmt::Display for Questions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a guess could give a wrong RS, so please say:")?;
        self.texts.iter().take(MAX_SHOWN).try_for_each(|text| write!(f, "\n- {text}"))?;
        match self.texts.len().saturating_sub(MAX_SHOWN) {
            0 => Ok(()),
            more => write!(f, "\n- and {more} more of the kind"),
        }
    }
}

pub fn role_in_words(role: Role) -> String {
    match role {
        Role::Input(Input::H2o2) => "the H₂O₂".into(),
        Role::Input(Input::Pressure) => "the total pressure".into(),
        Role::Input(Input::Temperature) => "the temperature of the gas".into(),
        Role::Input(input) => format!("the {}", input.name().replace('_', " ")),
        _ => "a surface that may be cold".into(),
    }
}

pub fn flag_for(role: Role) -> String {
    if let Role::Input(input) = role { input.flag() } else { "--surface".into() }
}

/// Spells a unit so that it is easy to type, such as `degC` for `°C`.
pub fn ascii_spelling(unit: Unit) -> String {
    unit.to_string().replace('°', "deg").replace('³', "3").replace('µ', "u")
}

/// Quotes a heading for a message, and shortens a long one.
pub fn quoted(heading: &str) -> String {
    let start: String = heading.chars().take(60).collect();
    format!(
        "`{}{}`",
        start.replace(char::is_control, " "),
        if start.len() < heading.len() { "…" } else { "" }
    )
}
