//! What a column's heading says that it holds.

use crate::core::unit::{Dimension, Unit};
use crate::engine::Input;
use crate::model::{Field, Keyword};

/// `None` as the input stands for a surface. Names are in lower case, letters and digits only.
const NAMES: [(Option<Input>, &[&str]); 11] = [
    (
        Some(Input::Temperature),
        &[
            "t",
            "ta",
            "temp",
            "temperature",
            "airtemp",
            "airtemperature",
            "gastemperature",
            "drybulb",
            "temperatur",
            "température",
            "temperatura",
        ],
    ),
    (
        Some(Input::Pressure),
        &[
            "p",
            "press",
            "pressure",
            "abspressure",
            "absolutepressure",
            "totalpressure",
            "barometricpressure",
            "chamberpressure",
            "linepressure",
            "druck",
            "pression",
        ],
    ),
    (
        Some(Input::H2o2),
        &[
            "h2o2",
            "h2o2concentration",
            "h2o2conc",
            "hydrogenperoxide",
            "peroxide",
            "vhp",
            "vh2o2",
            "absoluteh2o2",
        ],
    ),
    (
        Some(Input::Rh),
        &[
            "rh",
            "humidity",
            "relativehumidity",
            "relhumidity",
            "rf",
            "feuchte",
            "luftfeuchte",
            "humidité",
        ],
    ),
    (Some(Input::H2o), &["h2o", "water", "h2oconcentration", "absolutehumidity"]),
    (Some(Input::DewPoint), &["td", "dewpoint", "dewpointtemperature", "taupunkt"]),
    (Some(Input::FrostPoint), &["tf", "tdf", "frostpoint", "dewfrostpoint"]),
    (Some(Input::WetBulb), &["tw", "wetbulb", "wetbulbtemperature"]),
    (Some(Input::Rs), &["rs", "relativesaturation", "probers"]),
    (Some(Input::MixtureDewPoint), &["mixturedewpoint", "tdh2oh2o2"]),
    (None, &["coldest", "surface", "surfacetemp", "surfacetemperature"]),
];

#[derive(Debug, Clone, PartialEq)]
pub struct Heading {
    /// `Some(None)` is a surface, and `None` is nothing that we know.
    pub holds: Option<Option<Input>>,
    /// `None` if it names none.
    pub unit: Option<Result<Unit, String>>,
}

fn lookup(name: &str) -> Option<Option<Input>> {
    let plain: String =
        name.replace('₂', "2").to_lowercase().chars().filter(|c| c.is_alphanumeric()).collect();
    NAMES.iter().find(|entry| entry.1.contains(&plain.as_str())).map(|entry| entry.0)
}

/// Reads `T (°C)`, `Temperature [°F]`, `RH %`, `H2O2 / ppm` or `temperature_c`.
pub fn parse(text: &str) -> Heading {
    let text = &*crate::encoding::half_width(text);
    let mut heading = parse_exactly(text);
    // A remark may follow the unit, as in `Temp, °F (S/N: 123)`.
    if let Some((start, _)) =
        text.rsplit_once(" (").filter(|_| !matches!(heading.unit, Some(Ok(_))))
    {
        heading = Some(parse_exactly(start))
            .filter(|shorter| matches!(shorter.unit, Some(Ok(_))))
            .unwrap_or(heading);
    }
    let lower = text.replace('₂', "2").to_lowercase();
    let dimension =
        heading.unit.as_ref().and_then(|unit| unit.as_ref().ok()).map(|unit| unit.dimension());
    if heading.holds.is_none()
        && !lower.starts_with("derived_")
        && Field::from_name(&lower).is_none()
    {
        heading.holds = dimension.and_then(|dimension| suggested(&lower, dimension));
    }
    if lower.contains("%rs") && heading.holds == Some(Some(Input::Rh)) {
        heading.holds = Some(Some(Input::Rs));
    }
    // `t (s)` is the time.
    if matches!(heading.unit, Some(Err(_)))
        && lower.starts_with('t')
        && !lower[1..].starts_with(char::is_alphabetic)
    {
        heading.holds = None;
    }
    heading
}

/// What one of the heading's words suggests, if its unit fits: `Chamber RH (%)`, `Surface 2 (°C)`.
fn suggested(lower: &str, dimension: Dimension) -> Option<Option<Input>> {
    let words: Vec<&str> = lower.split(|c: char| !c.is_alphanumeric()).collect();
    let has = |wanted: &[&str]| {
        words.iter().any(|word| {
            wanted.contains(word)
                || wanted.contains(&word.trim_end_matches(|c: char| c.is_ascii_digit()))
        })
    };
    let input = match dimension {
        _ if has(&[
            "set", "setpoint", "sp", "target", "limit", "alarm", "min", "max", "margin", "diff",
            "delta",
        ]) =>
        {
            return None;
        }
        Dimension::Temperature if has(&["surface", "window", "wall", "glass"]) => {
            return Some(None);
        }
        Dimension::Temperature if has(&["dew", "dewpoint", "frost", "wet", "td", "tdf"]) => {
            return None;
        }
        Dimension::Temperature if has(&["t", "temp", "temperature", "celsius", "fahrenheit"]) => {
            Input::Temperature
        }
        Dimension::Percent if has(&["rs", "sat", "saturation"]) => Input::Rs,
        Dimension::Percent if has(&["rh", "humidity"]) => Input::Rh,
        Dimension::Ppm | Dimension::Concentration
            if has(&["h2o2", "h202", "hpv", "vhp", "peroxide"]) =>
        {
            Input::H2o2
        }
        _ => return None,
    };
    Some(Some(input))
}

fn parse_exactly(text: &str) -> Heading {
    let bracketed = text.strip_suffix([')', ']']).and_then(|rest| rest.split_once(['(', '[']));
    let splits =
        text.char_indices().filter(|(_, c)| " _/,-%°\n\u{a0}".contains(*c)).map(|(at, _)| {
            let (name, unit) = text.split_at(at);
            let unit = unit.trim_start_matches([' ', '_', '/', ',', '-', '\n', '\u{a0}']);
            (name, unit.strip_prefix("in ").unwrap_or(unit))
        });
    // "bar" is a unit too, though one that needs a question.
    let is_unit = |unit: &str| {
        Unit::parse(unit).is_ok() || ["bar", "psi"].contains(&unit.to_lowercase().as_str())
    };
    let with_unit = |(name, unit): (&str, &str)| Heading {
        holds: lookup(name),
        unit: Some(Unit::parse(unit.trim())),
    };
    let whole = Heading { holds: lookup(text), unit: None };
    let readings: Vec<Heading> =
        splits.filter(|split| is_unit(split.1)).chain(bracketed).map(with_unit).collect();
    // "T (F)" is a temperature in °F before it is "Tf", but "Td (H2O+H2O2)" is a name as a whole.
    let known = |heading: &&Heading| {
        heading.holds.is_some()
            && (whole.holds.is_none() || heading.unit.as_ref().is_some_and(Result::is_ok))
    };
    let unknown = readings.last().filter(|_| whole.holds.is_none());
    readings.iter().find(known).or(unknown).cloned().unwrap_or(whole)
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
            ("RH (%)", Input::Rh, "%"),
            ("rh_pct", Input::Rh, "%"),
            ("H₂O₂ / ppm", Input::H2o2, "ppm"),
            ("h2o2_mg_m3", Input::H2o2, "mg/m³"),
            ("Pressure (bar(g))", Input::Pressure, "barg"),
            ("mixture_dew_point_c", Input::MixtureDewPoint, "°C"),
        ] {
            assert_eq!(
                parse(text),
                Heading { holds: Some(Some(input)), unit: Some(Unit::parse(unit)) },
                "{text}"
            );
        }
        for text in [
            "Time",
            "h2o2_max_ppm",
            "h2o_ppm_dry",
            "coldest_rs_pct",
            "Battery (%)",
            "t (s)",
            "Temp setpoint (°C)",
        ] {
            assert_eq!(parse(text).holds, None, "{text}");
        }
    }
}
