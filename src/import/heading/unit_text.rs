//! Finds the unit in the text of a column heading.
//!
//! Loggers write it in many ways: `T (°C)`, `T [°C]`, `T / °C`, `Temp in K`, `temperature_c` or
//! `AirTempC`. This file also notices a scale factor, as in `H2O2 (x10 ppm)`.

use super::vocabulary::{NAMES, OTHER_UNITS, Words};
use crate::core::unit::Unit;

const MAX_UNIT_BYTES: usize = 24;

/// Whether this is a unit that no input has, such as `rpm`.
pub fn is_other_unit(text: &str) -> bool {
    let plain = text
        .to_lowercase()
        .replace([' ', '^'], "")
        .replace('³', "3")
        .replace('²', "2")
        .replace('μ', "µ");
    OTHER_UNITS.split_whitespace().any(|unit| unit == plain)
}

/// `bar` and `psi` count too, although the user must say whether they are absolute or gauge.
fn is_unit(text: &str) -> bool {
    text.len() <= MAX_UNIT_BYTES
        && (Unit::parse(text).is_ok() || ["bar", "psi"].contains(&&*text.to_lowercase()))
}

/// Returns the name, the unit as it is written, and any remark after the unit. For example, `Temp,
/// °F (S/N: 123)` has all three.
pub fn split(text: &str) -> (&str, Option<&str>, &str) {
    let is_name = |text: &str| {
        NAMES.iter().any(|(_, names)| names.split(' ').any(|it| it == Words::of(text).joined))
    };
    if let Some((name, unit)) = split_at_unit(text) {
        return (name, Some(unit), "");
    }
    let inner = text.match_indices(['(', '[']).find_map(|(open, _)| {
        let (unit, remark) = text[open + 1..].split_once([')', ']'])?;
        is_unit(unit).then_some((&text[..open], Some(unit), remark))
    });
    let remarked = || {
        let (start, remark) = text.rsplit_once(['(', '['])?;
        split_at_unit(start.trim_end()).map(|(name, unit)| (name, Some(unit), remark))
    };
    // `%RH` and `°C` are whole headings.
    let alone =
        || (is_unit(text) && text.len() > 1 && !is_name(text)).then_some((text, Some(text), ""));
    // "Td (H2O+H2O2)" is a name as a whole.
    let bracketed = || {
        let (name, unit) = text.strip_suffix([')', ']'])?.split_once(['(', '['])?;
        (!is_name(text) || is_name(name) && Words::of(unit).joined.is_empty()).then_some((
            name,
            Some(unit.trim()),
            "",
        ))
    };
    inner.or_else(remarked).or_else(alone).or_else(bracketed).unwrap_or((text, None, ""))
}

/// Splits the text before the longest unit that it ends with.
fn split_at_unit(text: &str) -> Option<(&str, &str)> {
    let mut last = ' ';
    text.char_indices().find_map(|(at, character)| {
        let before = std::mem::replace(&mut last, character);
        let (name, rest) = text.split_at(at);
        let starts_word = (before.is_lowercase() && character.is_uppercase() && at > 3)
            || rest.eq_ignore_ascii_case("ppm");
        if at == 0
            || !(starts_word || " _/,-%°℃℉([\n\u{a0}".contains(character))
            || name.contains(['(', '[']) && character == '/'
        {
            return None;
        }
        let rest = rest.trim_start_matches([' ', '_', '/', ',', '-', '\n', '\u{a0}']);
        let rest = rest.strip_prefix("in ").unwrap_or(rest);
        let unit = rest
            .strip_prefix(['(', '['])
            .and_then(|it| it.strip_suffix([')', ']']))
            .unwrap_or(rest)
            .trim();
        is_unit(unit).then_some((name, unit))
    })
}

/// Whether the heading names a factor. `name` is the part of `text` before the unit.
pub fn is_scaled(text: &str, name: &str) -> bool {
    let is_factor = |part: &str| {
        part.contains('1')
            && part.chars().all(|c| "01.,^-x×*e23 ".contains(c))
            && part.trim() != "1"
    };
    let before_unit =
        name.rsplit_once(['(', '[']).is_some_and(|(_, bracketed)| is_factor(bracketed));
    let lower = text.to_lowercase();
    before_unit
        || ["x10", "x 10", "×10", "*10", "x0.1", "‰", "tenths"]
            .iter()
            .any(|sign| lower.contains(sign))
}
