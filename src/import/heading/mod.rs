//! Reads one column heading: which quantity it names, in which unit, and measured where.
//!
//! For example, `Chamber RH (%)` is certainly the relative humidity, in percent, inside the
//! chamber. `Battery (%)` is irrelevant. The column's values play no part here.
//!
//! - `unit_text.rs` splits the text into a name and a unit.
//! - `meaning.rs` has the rules that decide the quantity from the words and the unit.
//! - `vocabulary.rs` has the lists of words, in several languages.

mod meaning;
mod unit_text;
pub mod vocabulary;

pub use self::meaning::Meaning;
use self::meaning::{certain, is_other_gas, meaning_with_unit, meaning_without_unit};
use self::unit_text::{is_other_unit, is_scaled, split};
use self::vocabulary::*;
use crate::core::unit::{Dimension, Unit};
use crate::engine::{Input, Role};
use crate::model::{Field, Keyword};

/// Of a longer heading, only the two ends are read.
const MAX_HEADING_BYTES: usize = 240;

#[derive(Debug, Clone, PartialEq)]
pub struct Heading {
    pub meaning: Meaning,
    /// This is `None` if the heading names no unit, and an error if the unit is not known.
    pub unit: Option<Result<Unit, String>>,
    pub location: NamedLocation,
    /// The heading suggests that the site uses peroxide, even if the column is not an input.
    pub names_peroxide: bool,
    /// The heading names a factor, as in `x10 ppm`.
    pub is_scaled: bool,
    /// The heading says that a pressure is the absolute one at the probe, so a low value is a
    /// vacuum.
    pub is_absolute: bool,
}

/// Where a heading says that its sensor is. Columns are preferred in this order.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd, Eq, Ord)]
pub enum NamedLocation {
    Inside,
    Unstated,
    /// Outside the chamber, with the word that says so, such as `room`.
    Elsewhere(&'static str),
}

impl Heading {
    pub fn is_certain(&self) -> bool {
        matches!(self.meaning, Meaning::Certain(_))
    }

    pub fn known_unit(&self) -> Option<Unit> {
        self.unit.clone()?.ok()
    }
}

/// Reads `T (°C)`, `Temperature [°F]`, `RH %`, `H2O2 / ppm` or `temperature_c`.
pub fn parse(text: &str) -> Heading {
    parse_with_cell_unit(text, None)
}

/// `in_cells` is the text after the numbers in the column, such as the `°C` of `20.5 °C`. It is
/// taken as the unit if the heading names none.
pub fn parse_with_cell_unit(text: &str, in_cells: Option<&str>) -> Heading {
    let text = crate::text_file::encoding::to_half_width(&shortened(text)).into_owned();
    let (name, own_unit, remark) = split(&text);
    let written = own_unit.or(in_cells);
    let bare = Words::of(name);
    let mut unit = written.map(Unit::parse);
    let known = unit.clone().and_then(Result::ok);
    // Brackets that hold no unit may name the place or the quantity, so their words count too.
    let words = Words::of(&if known.is_some() { format!("{name} {remark}") } else { text.clone() });
    let says = |mark: &str| {
        [own_unit, in_cells].iter().flatten().any(|it| it.to_uppercase().contains(mark))
    };
    let lower = text.to_lowercase();
    let field = Field::from_name(&lower);
    let exact = NAMES
        .iter()
        .find(|(_, names)| names.split(' ').any(|it| it == bare.joined))
        .map(|&(input, _)| input);
    let mut meaning = match (exact, known) {
        _ if lower.starts_with("derived_") || ["#", "№"].contains(&name.trim()) => {
            Meaning::Irrelevant
        }
        _ if field == Some(Field::Coldest) => Meaning::Certain(Role::Surface),
        (None, _) if field.is_some() => Meaning::Irrelevant,
        (Some(input), Some(unit)) if remark.is_empty() && input.check_unit(unit).is_ok() => {
            certain(input)
        }
        (_, Some(unit)) => meaning_with_unit(&words, unit.dimension(), says("RH") || says("RS")),
        _ if written.is_some_and(is_other_unit) => Meaning::Irrelevant,
        (Some(input), None) if own_unit.is_none() => certain(input),
        (_, None) => meaning_without_unit(&words, exact),
    };
    if matches!(
        meaning,
        Meaning::Certain(Role::Input(Input::Rh)) | Meaning::Possible(Role::Input(Input::Rh))
    ) && says("RS")
    {
        meaning = certain(Input::Rs);
    }
    if let Some(gauge) =
        known.and_then(Unit::gauge).filter(|_| words.has(GAUGE) && !words.has("vacuum pirani"))
    {
        unit = Some(Ok(gauge));
    }
    let is_amount =
        known.is_some_and(|it| matches!(it.dimension(), Dimension::Ppm | Dimension::Concentration));
    // The concentration of a gas that is not named could be that of peroxide.
    let is_of_a_gas = (is_amount || words.has(CONCENTRATION))
        && field.is_none()
        && !is_other_gas(&words)
        && !words.has(WATER)
        && !words.has(HUMIDITY);
    Heading {
        meaning,
        unit,
        location: match words.find(ELSEWHERE) {
            Some(word) => NamedLocation::Elsewhere(word),
            None if words.has(INSIDE) => NamedLocation::Inside,
            None => NamedLocation::Unstated,
        },
        names_peroxide: Words::name_peroxide(&text) || is_of_a_gas,
        is_scaled: is_scaled(&text, name),
        is_absolute: field.is_some() || Words::of(&text).has("abs absolute absolut* station"),
    }
}

fn shortened(text: &str) -> String {
    if text.len() <= MAX_HEADING_BYTES {
        return text.into();
    }
    let start = text.floor_char_boundary(MAX_HEADING_BYTES / 2);
    let end = text.ceil_char_boundary(text.len() - MAX_HEADING_BYTES / 2);
    format!("{} {}", &text[..start], &text[end..])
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
            let Heading { meaning, unit: found, .. } = parse(text);
            assert_eq!(
                (meaning, found),
                (Meaning::Certain(Role::Input(input)), Some(Unit::parse(unit))),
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
            assert_eq!(parse(text).meaning, Meaning::Irrelevant, "{text}");
        }
    }
}
