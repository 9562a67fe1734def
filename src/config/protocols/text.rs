//! Reads the keys that only a text instrument has: `request`, `terminator` and `pattern`.

use crate::acquire::text::InstrumentSettings;
use crate::acquire::{Location, Point};
use crate::config::table::Table;

pub fn read_instrument(table: &mut Table<'_>, points: &[Point]) -> InstrumentSettings {
    let terminator = table.parsed("terminator", |text| match text.trim_end_matches(['\r', '\n']) {
        end if end.len() > 16 || end.contains(['\r', '\n']) => {
            Err("must be up to 16 characters, such as \";FF\"; CR and LF always end a line".into())
        }
        end => Ok(end.to_owned()),
    });
    let terminator = terminator.filter(|end| !end.is_empty());
    let request = table.text("request").filter(|request| !request.is_empty());
    let is_open_ended = |request: &String| !request.ends_with(['\r', '\n']);
    if terminator.is_none() && request.as_ref().is_some_and(is_open_ended) {
        table.warn("request", "does not end in a carriage return; most instruments need \"SEND\\r\", in double quotes");
    }
    let pattern = table.parsed("pattern", |pattern| check_pattern(pattern, points));
    InstrumentSettings { request, pattern, terminator }
}

fn check_pattern(pattern: &str, points: &[Point]) -> Result<String, String> {
    let compiled = regex_lite::Regex::new(pattern)
        .map_err(|error| format!("is not a regular expression: {error}"))?;
    for point in points {
        if let Location::Label(label) = &point.location
            && !compiled.capture_names().any(|name| name == Some(label))
        {
            return Err(format!("has no group for point `{}`; add (?<{label}>…)", point.name));
        }
    }
    Ok(pattern.into())
}
