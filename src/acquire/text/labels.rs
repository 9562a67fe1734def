//! Finds each point's value in a line of text, by its label, as in `RH= 40.1`, or by a regular expression.

use regex_lite::Regex;

use crate::acquire::{Location, Point};
use crate::core::unit::{Measure, Unit, parse_number, split_number};
use crate::model::{Fault, FaultKind, PointValue, Value};

/// The value that `line` has for each point, where it has one.
pub fn parse(line: &str, pattern: Option<&Regex>, points: &[Point]) -> Vec<Option<PointValue>> {
    let line = line.trim_matches(|c: char| c == '>' || c.is_whitespace() || c.is_control());
    let captures = pattern.map(|pattern| pattern.captures(line));
    let held = if pattern.is_none() { held_state(line) } else { None };
    let value = |point: &Point| {
        let Location::Label(label) = &point.location else { return None };
        let text = match &captures {
            Some(captures) => captures.as_ref()?.name(label)?.as_str(),
            None => labelled(line, label)?,
        };
        Some(held.map_or_else(
            || read_value(text, point),
            |reason| Err(Fault::of(FaultKind::Held, reason)),
        ))
    };
    points.iter().map(value).collect()
}

/// Vaisala's state letter, as in `H 0 RH= 40.1 %RH`.
fn held_state(line: &str) -> Option<&'static str> {
    // Noise around the letter must not turn a held value into a live one.
    let mut words = line.split(|c: char| !c.is_ascii_graphic()).filter(|word| !word.is_empty());
    let letter = words.next()?;
    let next = words.next()?;
    match letter {
        _ if next.starts_with('=') => None,
        "H" => Some("held during a purge"),
        "X" => Some("held while the sensor heats"),
        "S" => Some("held while the sensor cools"),
        _ => None,
    }
}

/// What stands between `label=` and the next label.
fn labelled<'a>(line: &'a str, label: &str) -> Option<&'a str> {
    let separator = |c: char| c.is_whitespace() || c == ';' || c == ',';
    let mut parts = line.split('=').peekable();
    while let Some(before) = parts.next() {
        if before.trim_end().rsplit(separator).next() == Some(label) {
            let after = parts.next()?.trim();
            let own = if parts.peek().is_some() {
                after.rsplit_once(separator).map_or("", |split| split.0)
            } else {
                after
            };
            return Some(own.trim_end_matches(separator));
        }
    }
    None
}

fn read_value(text: &str, point: &Point) -> PointValue {
    if text.contains('*') {
        return Err(Fault::new("the instrument has no value (stars)"));
    }
    let unreadable = || {
        Fault::new(format!(
            "unreadable value `{}`",
            text.chars().take(20).flat_map(char::escape_debug).collect::<String>()
        ))
    };
    let (number, rest) = split_number(text);
    let raw = parse_number(number).map_err(|_| unreadable())?;
    let named = named_unit(
        rest.trim_start_matches(';'),
        text.len() > number.len() + rest.len(),
        point.unit,
    )
    .ok_or_else(unreadable)?;
    // The point's calibration and range are in its own unit, if it has one.
    let (raw, unit) = match (named, point.unit) {
        (Some(unit), Some(own)) if unit.dimension() == own.dimension() && unit != own => {
            (own.express(Measure { value: raw, unit }.base()), Some(own))
        }
        _ => (raw, named.or(point.unit)),
    };
    let in_unit = |fault: Fault| Fault {
        over_range: fault.over_range.map(|value| Value { unit, ..value }),
        ..fault
    };
    Ok(Value { number: point.condition(raw).map_err(in_unit)?, unit, caveat: None })
}

/// The unit in what follows a number; `None` if that could be noise, or a unit that we would misread.
fn named_unit(rest: &str, after_space: bool, own: Option<Unit>) -> Option<Option<Unit>> {
    let mut words = rest.split_whitespace();
    let Some(first) = words.next() else { return Some(None) };
    // A digit that noise has turned into a letter leaves a shorter number, and then the real unit.
    let alone = words
        .all(|word| Unit::parse(word).is_err() && !word.starts_with(|c: char| c.is_ascii_digit()));
    match (
        Unit::parse(rest).or_else(|_| {
            Unit::parse(first).and_then(|unit| if alone { Ok(unit) } else { Err(String::new()) })
        }),
        own,
    ) {
        (Ok(unit), _) => Some(Some(unit)),
        // The point says whether `bar` or `psi` is absolute or gauge.
        (Err(_), Some(own)) => {
            (alone && first.len() == 3 && own.to_string().starts_with(&first.to_lowercase()))
                .then_some(None)
        }
        // An extra point may be in a unit that we do not know.
        (Err(_), None) => {
            (alone && after_space && first.chars().all(|c| c.is_ascii_alphabetic() || c == '/'))
                .then_some(None)
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::acquire::text::lines::{LONGEST_LINE, LineSplitter};

    fn point(label: &str) -> Point {
        Point {
            name: "p".into(),
            location: Location::Label(label.into()),
            unit: None,
            invalid: Vec::new(),
            scale: 1.0,
            offset: 0.0,
            current_loop: None,
            calibration: None,
            plausible: None,
            status: Vec::new(),
            stuck_after: None,
        }
    }

    fn shown(line: &str, label: &str) -> String {
        match parse(line, None, &[point(label)]).remove(0) {
            Some(Ok(value)) => format!("{} {}", value.number, value.unit.unwrap()),
            Some(Err(fault)) => fault.reason.into(),
            None => "absent".into(),
        }
    }

    #[test]
    fn the_vendors_sample_lines_parse() {
        for (line, values) in [
            (
                "T= 22.6 'C RH= 22.8 %RH Td= 0.3 'C",
                &[("T", "22.6 °C"), ("RH", "22.8 %"), ("Td", "0.3 °C"), ("Tdf", "absent")][..],
            ),
            (">RH= 16.03%RH T= 74.66'F", &[("RH", "16.03 %"), ("T", "74.66 °F"), ("H", "absent")]),
            ("N 0 RH= 40.1 %RH T= 24.0 'C", &[("RH", "40.1 %"), ("T", "24 °C")]),
            ("H 0 RH= 40.1 %RH T= 24.0 'C", &[("RH", "held during a purge")]),
            (
                "Tdf= -9.80 'C Tdfatm= -9.80 'C H2O= 2618 ppm",
                &[("Tdf", "-9.8 °C"), ("Tdfatm", "-9.8 °C"), ("H2O", "2618 ppm")],
            ),
            (
                "Tdf=****** 'C H2O=****** ppm",
                &[
                    ("Tdf", "the instrument has no value (stars)"),
                    ("H2O", "the instrument has no value (stars)"),
                ],
            ),
            ("pressure = 1013.02 hPa", &[("pressure", "1013.02 hPa")]),
            (
                "T= 2#.6 'C RH= 4 2.8 %RH",
                &[("T", "unreadable value `2#.6 \\'C`"), ("RH", "unreadable value `4 2.8 %RH`")],
            ),
        ] {
            for (label, expected) in values {
                assert_eq!(shown(line, label), *expected, "{label} in {line}");
            }
        }
    }

    #[test]
    fn a_unit_that_is_not_the_points_is_converted_or_refused_and_never_ignored() {
        for (text, unit, expected) in [
            ("68 deg F", "C", Some(20.0)),
            ("20.0 'C OK", "C", Some(20.0)),
            ("7 bar", "barg", Some(7.0)),
            ("14.7 psi", "hPa", None),
            ("0.05 vol%", "ppm", Some(500.0)),
            ("0.05 mol/L", "ppm", None),
            ("50p ppm", "ppm", None),
            ("2F 'C", "C", None),
            ("1,200 ppm", "ppm", None),
        ] {
            let value = read_value(text, &Point { unit: Unit::parse(unit).ok(), ..point("x") });
            assert_eq!(value.ok().map(|value| value.number.round()), expected, "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn arbitrary_bytes_give_no_panic_and_no_growth(
            bytes in prop::collection::vec(prop_oneof![any::<u8>(), prop::sample::select(&b"T= 1.,-e*'C"[..])], 0..3000),
        ) {
            let (mut lines, pattern) = (LineSplitter::default(), Regex::new("^(?<T>.*)=").unwrap());
            for byte in bytes {
                if let Some(line) = lines.push(byte) {
                    let values = [None, Some(&pattern)].into_iter().flat_map(|pattern| parse(&line, pattern, &[point("T")]));
                    prop_assert!(values.flatten().flatten().all(|value| value.number.is_finite()));
                }
                prop_assert!(lines.partial.len() <= LONGEST_LINE);
            }
        }
    }
}
