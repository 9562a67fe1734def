//! What a column's heading says that it holds.

use super::vocabulary::*;
use crate::core::unit::{Dimension, Unit};
use crate::engine::{Input, Role};
use crate::model::{Field, Keyword};

/// Of a longer heading, only the two ends are read.
const LONGEST: usize = 240;
const LONGEST_UNIT: usize = 24;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Holds {
    Surely(Role),
    Perhaps(Role),
    /// Plainly something that has no bearing on RS.
    Other,
    Unknown,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Heading {
    pub holds: Holds,
    /// `None` if it names none.
    pub unit: Option<Result<Unit, String>>,
    pub place: Place,
    /// Whatever it holds, the site may have peroxide.
    pub names_peroxide: bool,
    /// It names a factor, as in `x10 ppm`.
    pub is_scaled: bool,
    /// It says that it is the true pressure at the probe, so that a low one is a vacuum.
    pub is_absolute: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, PartialOrd, Eq, Ord)]
pub enum Place {
    Inside,
    Unsaid,
    Elsewhere(&'static str),
}

impl Heading {
    pub fn is_sure(&self) -> bool {
        matches!(self.holds, Holds::Surely(_))
    }

    pub fn known_unit(&self) -> Option<Unit> {
        self.unit.clone()?.ok()
    }
}

/// Reads `T (°C)`, `Temperature [°F]`, `RH %`, `H2O2 / ppm` or `temperature_c`.
pub fn parse(text: &str) -> Heading {
    with_cells(text, None)
}

/// `in_cells` follows the numbers in the column. It is the unit if the heading names none.
pub fn with_cells(text: &str, in_cells: Option<&str>) -> Heading {
    let text = crate::text_file::encoding::half_width(&ends(text)).into_owned();
    let (name, own_unit, remark) = split(&text);
    let (written, bare) = (own_unit.or(in_cells), Words::of(name));
    let mut unit = written.map(Unit::parse);
    let known = unit.clone().and_then(Result::ok);
    // A bracket that holds no unit may say where, or what.
    let words = Words::of(&if known.is_some() { format!("{name} {remark}") } else { text.clone() });
    let says = |mark: &str| {
        [own_unit, in_cells].iter().flatten().any(|it| it.to_uppercase().contains(mark))
    };
    let lower = text.to_lowercase();
    let field = Field::from_name(&lower);
    let exact = NAMES
        .iter()
        .find(|entry| entry.1.split(' ').any(|it| it == bare.joined))
        .map(|entry| entry.0);
    let mut holds = match (exact, known) {
        _ if lower.starts_with("derived_") || ["#", "№"].contains(&name.trim()) => Holds::Other,
        _ if field == Some(Field::Coldest) => Holds::Surely(Role::Surface),
        (None, _) if field.is_some() => Holds::Other,
        (Some(input), Some(unit)) if remark.is_empty() && input.check_unit(unit).is_ok() => {
            surely(input)
        }
        (_, Some(unit)) => by_unit(&words, unit.dimension(), says("RH") || says("RS")),
        _ if written.is_some_and(is_other_unit) => Holds::Other,
        (Some(input), None) if own_unit.is_none() => surely(input),
        (_, None) => by_name(&words, exact),
    };
    if matches!(
        holds,
        Holds::Surely(Role::Input(Input::Rh)) | Holds::Perhaps(Role::Input(Input::Rh))
    ) && says("RS")
    {
        holds = surely(Input::Rs);
    }
    if let Some(gauge) =
        known.and_then(Unit::gauge).filter(|_| words.has(GAUGE) && !words.has("vacuum pirani"))
    {
        unit = Some(Ok(gauge));
    }
    let is_amount =
        known.is_some_and(|it| matches!(it.dimension(), Dimension::Ppm | Dimension::Concentration));
    let is_of_a_gas = (is_amount || words.has(CONCENTRATION))
        && field.is_none()
        && !is_other_gas(&words)
        && !words.has(WATER)
        && !words.has(HUMIDITY);
    Heading {
        holds,
        unit,
        place: match words.find(ELSEWHERE) {
            Some(word) => Place::Elsewhere(word),
            None if words.has(INSIDE) => Place::Inside,
            None => Place::Unsaid,
        },
        names_peroxide: Words::name_peroxide(&text) || is_of_a_gas,
        is_scaled: is_scaled(&text, name),
        is_absolute: field.is_some() || Words::of(&text).has("abs absolute absolut* station"),
    }
}

fn is_other_gas(words: &Words) -> bool {
    (words.has(OTHER_GAS) && !words.has("no")) || words.joined == "no"
}

/// `name` is what stands before the unit.
fn is_scaled(text: &str, name: &str) -> bool {
    let is_factor = |part: &str| {
        part.contains('1')
            && part.chars().all(|c| "01.,^-x×*e23 ".contains(c))
            && part.trim() != "1"
    };
    let before_unit = name.rsplit_once(['(', '[']).is_some_and(|it| is_factor(it.1));
    let lower = text.to_lowercase();
    before_unit
        || ["x10", "x 10", "×10", "*10", "x0.1", "‰", "tenths"]
            .iter()
            .any(|sign| lower.contains(sign))
}

fn ends(text: &str) -> String {
    if text.len() <= LONGEST {
        return text.into();
    }
    let (start, end) =
        (text.floor_char_boundary(LONGEST / 2), text.ceil_char_boundary(text.len() - LONGEST / 2));
    format!("{} {}", &text[..start], &text[end..])
}

fn surely(input: Input) -> Holds {
    Holds::Surely(Role::Input(input))
}

fn perhaps(input: Input) -> Holds {
    Holds::Perhaps(Role::Input(input))
}

fn is_other_unit(text: &str) -> bool {
    let plain = text
        .to_lowercase()
        .replace([' ', '^'], "")
        .replace('³', "3")
        .replace('²', "2")
        .replace('μ', "µ");
    OTHER_UNITS.split_whitespace().any(|unit| unit == plain)
}

/// "bar" is a unit too, though one that needs a question.
fn is_unit(text: &str) -> bool {
    text.len() <= LONGEST_UNIT
        && (Unit::parse(text).is_ok() || ["bar", "psi"].contains(&&*text.to_lowercase()))
}

/// The name, the unit as it is written, and a remark after it, as in `Temp, °F (S/N: 123)`.
fn split(text: &str) -> (&str, Option<&str>, &str) {
    let is_name = |text: &str| {
        NAMES.iter().any(|entry| entry.1.split(' ').any(|it| it == Words::of(text).joined))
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

/// At the longest unit that ends it.
fn split_at_unit(text: &str) -> Option<(&str, &str)> {
    let mut last = ' ';
    text.char_indices().find_map(|(at, character)| {
        let before = std::mem::replace(&mut last, character);
        let (name, rest) = text.split_at(at);
        let is_hump = (before.is_lowercase() && character.is_uppercase() && at > 3)
            || rest.eq_ignore_ascii_case("ppm");
        if at == 0
            || !(is_hump || " _/,-%°℃℉([\n\u{a0}".contains(character))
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

/// `is_marked` if the unit itself says RH or RS.
fn by_unit(words: &Words, dimension: Dimension, is_marked: bool) -> Holds {
    let has = |list| words.has(list);
    match dimension {
        _ if has(SETTING) => Holds::Other,
        Dimension::Temperature => temperature(words),
        _ if has(STATISTIC) => Holds::Other,
        Dimension::Percent if has(SATURATION) && !has(OTHER_GAS) => surely(Input::Rs),
        Dimension::Percent if has(EQUIPMENT) || has("ice") => Holds::Other,
        Dimension::Percent if has(HUMIDITY) || is_marked => surely(Input::Rh),
        Dimension::Percent if has(OTHER) || has(EXTENT) || (has(OTHER_GAS) && !has(PEROXIDE)) => {
            Holds::Other
        }
        Dimension::Percent if has(PEROXIDE) => perhaps(Input::H2o2),
        Dimension::Percent if has(WATER) => perhaps(Input::H2o),
        Dimension::Percent => perhaps(Input::Rh),
        Dimension::Ppm | Dimension::Concentration => match () {
            () if has(PEROXIDE) && (has(UNMEASURED) || has("solution liquid tank bottle")) => {
                Holds::Other
            }
            () if has(PEROXIDE) && has(EQUIPMENT) => perhaps(Input::H2o2),
            () if has(PEROXIDE) => surely(Input::H2o2),
            () if has(HUMIDITY) || has(WATER) => perhaps(Input::H2o),
            () if is_other_gas(words) => Holds::Other,
            () => perhaps(Input::H2o2),
        },
        Dimension::Pressure if has(PEROXIDE) && !has(EQUIPMENT) => perhaps(Input::H2o2),
        Dimension::Pressure => pressure(words),
        Dimension::Current if has("output signal") && !has(EQUIPMENT) => Holds::Unknown,
        Dimension::Current => by_name(words, None),
        Dimension::Volume => Holds::Other,
    }
}

fn temperature(words: &Words) -> Holds {
    let has = |list| words.has(list);
    match () {
        () if has(SURFACE) && (has(STATISTIC) || has(EQUIPMENT) || has(DEW)) => {
            Holds::Perhaps(Role::Surface)
        }
        () if has(SURFACE) => Holds::Surely(Role::Surface),
        () if has("housing flange") || has(SOLID) && has(STATISTIC) && !has(EQUIPMENT) => {
            Holds::Perhaps(Role::Surface)
        }
        () if has(STATISTIC) || has(OTHER_TEMPERATURE) || has(EQUIPMENT) => Holds::Other,
        () if has(DEW) && (has(MIXTURE) || has(PEROXIDE)) => surely(Input::MixtureDewPoint),
        () if has(FROST) => surely(Input::FrostPoint),
        () if has(DEW) => surely(Input::DewPoint),
        () if has(WET) => surely(Input::WetBulb),
        () if has(SOLID) || words.resembles(SURFACE) => Holds::Perhaps(Role::Surface),
        () if has(TEMPERATURE) && !has(WATER) => surely(Input::Temperature),
        () if ["c", "f", "degc", "degf"].contains(&&*words.joined) => surely(Input::Temperature),
        () if words.resembles(DEW) => perhaps(Input::DewPoint),
        () => perhaps(Input::Temperature),
    }
}

fn pressure(words: &Words) -> Holds {
    let has = |list| words.has(list);
    match () {
        () if has(DIFFERENCE) || has(OTHER_PRESSURE) || has(EQUIPMENT) || has(WATER) => {
            Holds::Other
        }
        () if (has(PRESSURE) || has(GAUGE)) && !has(SEA_LEVEL) && !has("supply inlet") => {
            surely(Input::Pressure)
        }
        () => perhaps(Input::Pressure),
    }
}

/// With no unit that we know.
fn by_name(words: &Words, exact: Option<Input>) -> Holds {
    let has = |list| words.has(list);
    let doubt = |holds| match holds {
        Holds::Surely(role) => Holds::Perhaps(role),
        other => other,
    };
    let likeness = [
        (PEROXIDE, Input::H2o2),
        (HUMIDITY, Input::Rh),
        (TEMPERATURE, Input::Temperature),
        (PRESSURE, Input::Pressure),
        (SATURATION, Input::Rs),
    ];
    match exact {
        _ if has(SETTING) => Holds::Other,
        _ if has(SURFACE) && !has("position state open speed flow") => temperature(words),
        _ if has(STATISTIC) => Holds::Other,
        _ if has(DEW) && !has("dp") || has(FROST) || has("wetbulb*") => temperature(words),
        _ if has(PEROXIDE)
            && (has(EQUIPMENT)
                || has(
                    "injection consumption flow weight mass valve phase step cycle lot batch",
                )) =>
        {
            Holds::Other
        }
        _ if has(PEROXIDE) => perhaps(Input::H2o2),
        _ if has(EQUIPMENT) || is_other_gas(words) => Holds::Other,
        _ if has("voltage volt current") && (has(SENSOR) || has("loop")) => Holds::Unknown,
        _ if has(SATURATION) && !has(PRESSURE) => perhaps(Input::Rs),
        _ if has(HUMIDITY) && has("abs absolute specific ratio") => perhaps(Input::H2o),
        _ if has(HUMIDITY) => surely(Input::Rh),
        Some(input) => surely(input),
        _ if has(TEMPERATURE) => doubt(temperature(words)),
        _ if has(PRESSURE) || has(GAUGE) => doubt(pressure(words)),
        _ if words.ends_in_other_unit() => Holds::Other,
        _ if (has(CONCENTRATION) || has("gas")) && !has("flow valve") => perhaps(Input::H2o2),
        _ if has(OTHER) || has(OTHER_TEMPERATURE) || has(DIFFERENCE) => Holds::Other,
        _ if has(LABEL) && !words.ends_in_number() && (!has(SENSOR) || has("id number")) => {
            Holds::Other
        }
        _ if words.resembles(SURFACE) => Holds::Perhaps(Role::Surface),
        _ => likeness
            .iter()
            .find(|it| words.resembles(it.0))
            .map_or(Holds::Unknown, |it| perhaps(it.1)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_usual_headings_are_known_with_their_units() {
        for (text, input, unit) in [
            ("T (°C)", Input::Temperature, "°C"),
            ("Temperature [°F]", Input::Temperature, "°F"),
            ("T (F)", Input::Temperature, "°F"),
            ("TEMP_F", Input::Temperature, "°F"),
            ("T°F", Input::Temperature, "°F"),
            ("Temp in K", Input::Temperature, "K"),
            ("temperature_c", Input::Temperature, "°C"),
            ("Temp, °F (LGR S/N: 123)", Input::Temperature, "°F"),
            ("Celsius(°C)", Input::Temperature, "°C"),
            ("Probe T2 (Deg C)", Input::Temperature, "°C"),
            ("Chamber RH (%)", Input::Rh, "%"),
            ("Humidity (%RS)", Input::Rs, "%"),
            ("HPV ppm", Input::H2o2, "ppm"),
            ("Temp, (*F)", Input::Temperature, "°F"),
            ("AirTempC", Input::Temperature, "°C"),
            ("Peroxyde (mg/L)", Input::H2o2, "mg/L"),
            ("Overpressure (Pa)", Input::Pressure, "Pag"),
            ("RH (%)", Input::Rh, "%"),
            ("rh_pct", Input::Rh, "%"),
            ("H₂O₂ / ppm", Input::H2o2, "ppm"),
            ("h2o2_mg_m3", Input::H2o2, "mg/m³"),
            ("Pressure (bar(g))", Input::Pressure, "barg"),
            ("mixture_dew_point_c", Input::MixtureDewPoint, "°C"),
        ] {
            let Heading { holds, unit: found, .. } = parse(text);
            assert_eq!(
                (holds, found),
                (Holds::Surely(Role::Input(input)), Some(Unit::parse(unit))),
                "{text}"
            );
        }
        for text in [
            "Time",
            "CO2 (ppm)",
            "H2O2 injection (g/min)",
            "Vaporizer Temp (°C)",
            "Δp (Pa)",
            "Heat Index (°F)",
            "PM2.5 (µg/m³)",
            "h2o2_max_ppm",
            "h2o_ppm_dry",
            "coldest_rs_pct",
            "Battery (%)",
            "t (s)",
            "Temp setpoint (°C)",
        ] {
            assert_eq!(parse(text).holds, Holds::Other, "{text}");
        }
    }
}
