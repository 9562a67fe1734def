//! Units and numbers as people type them.

use std::fmt;

use super::constants::{PASCALS_PER_PSI, PASCALS_PER_TORR, ZERO_CELSIUS};

const ATMOSPHERE: f64 = 101_325.0;

/// What a unit measures. Each has one base unit, named here.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Dimension {
    /// °C.
    Temperature,
    /// Pa, absolute.
    Pressure,
    /// %.
    Percent,
    /// ppm by volume.
    Ppm,
    /// g/m³.
    Concentration,
    /// m³.
    Volume,
    /// mA.
    Current,
}

#[derive(Debug, PartialEq)]
struct Definition {
    /// The first is the one that we print.
    spellings: &'static [&'static str],
    dimension: Dimension,
    /// base = value × scale + offset.
    scale: f64,
    offset: f64,
}

const fn define(
    spellings: &'static [&'static str],
    dimension: Dimension,
    scale: f64,
    offset: f64,
) -> Definition {
    Definition { spellings, dimension, scale, offset }
}

#[rustfmt::skip]
static UNITS: [Definition; 32] = {
    use Dimension::{Concentration, Current, Percent, Ppm, Pressure, Temperature, Volume};
    [
        define(&["°C", "c", "celsius", "℃", "oc", "cel", "centigrade"], Temperature, 1.0, 0.0),
        define(&["hPa", "mbar", "mbara", "mb", "millibar", "mbarabs", "hpaabs"], Pressure, 100.0, 0.0),
        define(&["%", "%rh", "%rs", "rh%", "pct", "percent", "%r.h.", "%rf", "%r.f.", "%h", "%hr", "%ur", "rs%", "%sat"], Percent, 1.0, 0.0),
        define(&["ppm", "ppmv", "ml/m3", "µmol/mol", "umol/mol"], Ppm, 1.0, 0.0),
        define(&["m³", "m3"], Volume, 1.0, 0.0),
        define(&["°F", "f", "fahrenheit", "℉", "of"], Temperature, 1.0 / 1.8, -32.0 / 1.8),
        define(&["K", "kelvin"], Temperature, 1.0, -ZERO_CELSIUS),
        define(&["Pa", "paa", "paabs"], Pressure, 1.0, 0.0),
        define(&["kPa", "kpaa", "kpaabs"], Pressure, 1e3, 0.0),
        define(&["MPa"], Pressure, 1e6, 0.0),
        define(&["atm"], Pressure, ATMOSPHERE, 0.0),
        define(&["bara"], Pressure, 1e5, 0.0),
        define(&["barg"], Pressure, 1e5, ATMOSPHERE),
        define(&["psia"], Pressure, PASCALS_PER_PSI, 0.0),
        define(&["psig"], Pressure, PASCALS_PER_PSI, ATMOSPHERE),
        define(&["Torr", "mmhg"], Pressure, PASCALS_PER_TORR, 0.0),
        define(&["mTorr"], Pressure, PASCALS_PER_TORR / 1e3, 0.0),
        define(&["inHg"], Pressure, PASCALS_PER_TORR * 25.4, 0.0),
        define(&["ppb", "ppbv"], Ppm, 1e-3, 0.0),
        define(&["mg/m³", "mg/m3", "mgm3", "µg/l", "ug/l"], Concentration, 1e-3, 0.0),
        define(&["g/m³", "g/m3", "gm3"], Concentration, 1.0, 0.0),
        define(&["mg/L", "mgl"], Concentration, 1.0, 0.0),
        define(&["gr/ft³", "gr/ft3"], Concentration, 0.064_798_91 / CUBIC_FOOT, 0.0),
        define(&["L", "litre", "liter", "litres", "liters"], Volume, 1e-3, 0.0),
        define(&["mA"], Current, 1.0, 0.0),
        define(&["ft³", "ft3", "cuft"], Volume, CUBIC_FOOT, 0.0),
        define(&["Pag"], Pressure, 1.0, ATMOSPHERE),
        define(&["mbarg", "hpag"], Pressure, 100.0, ATMOSPHERE),
        define(&["kPag"], Pressure, 1e3, ATMOSPHERE),
        define(&["MPag"], Pressure, 1e6, ATMOSPHERE),
        define(&["µg/m³", "µg/m3", "ug/m3", "ugm3"], Concentration, 1e-6, 0.0),
        define(&["vol%", "%vol", "%v/v", "vol-%"], Ppm, 1e4, 0.0),
    ]
};
const CUBIC_FOOT: f64 = 0.3048 * 0.3048 * 0.3048;

/// A unit of measurement.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Unit(&'static Definition);

impl Unit {
    pub const CELSIUS: Self = Self(&UNITS[0]);
    pub const HECTOPASCAL: Self = Self(&UNITS[1]);
    pub const PERCENT: Self = Self(&UNITS[2]);
    pub const PPM: Self = Self(&UNITS[3]);
    pub const PERCENT_BY_VOLUME: Self = Self(&UNITS[31]);
    pub const CUBIC_METER: Self = Self(&UNITS[4]);

    pub fn parse(text: &str) -> Result<Self, String> {
        let plain: String = text
            .chars()
            .filter(|c| !c.is_whitespace() && !"°º˚*Â\u{fffd}'’()^_".contains(*c))
            .map(|c| match c {
                '³' => '3',
                'μ' => 'µ',
                other => other,
            })
            .collect();
        let plain = ["degrees", "Degrees", "degree", "deg.", "Deg.", "deg", "Deg", "DEG", "Grad"]
            .iter()
            .find_map(|degree| plain.strip_prefix(degree))
            .unwrap_or(&plain);
        let lower = plain.to_lowercase();
        if lower == "bar" || lower == "psi" {
            return Err(format!("is `{text}` absolute or gauge? Write `{lower}a` or `{lower}g`"));
        }
        UNITS
            .iter()
            .find(|unit| unit.spellings.iter().any(|spelling| spelling.eq_ignore_ascii_case(plain)))
            // Millipascals are not megapascals, megabytes are not millibars, and "of" is a word.
            .filter(|_| !["mPa", "mPag", "MB", "of"].contains(&plain))
            .map(Self)
            .ok_or_else(|| {
                format!(
                    "`{text}` is not a known unit; use one such as degC, degF, K, %, ppm, mg/m3, \
                     mg/L, hPa, kPa, bara, barg, psia or Torr"
                )
            })
    }

    pub fn dimension(self) -> Dimension {
        self.0.dimension
    }

    /// The size of one step of this unit, in the base unit.
    pub fn scale(self) -> f64 {
        self.0.scale
    }

    /// The same steps, counted from the standard atmosphere.
    pub fn gauge(self) -> Option<Self> {
        let is_it = |it: &&Definition| it.offset == ATMOSPHERE && it.scale == self.0.scale;
        UNITS.iter().find(is_it).filter(|_| self.0.dimension == Dimension::Pressure).map(Self)
    }

    pub fn express(self, base: f64) -> f64 {
        (base - self.0.offset) / self.0.scale
    }
}

impl fmt::Display for Unit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.0.spellings[0])
    }
}

/// A number with its unit, not yet checked against any range.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Measure {
    pub value: f64,
    pub unit: Unit,
}

impl Measure {
    /// Reads `20C`, `7 barg` or `-12,5 °C`. A bare number takes `default`, if there is one.
    pub fn parse(text: &str, default: Option<Unit>) -> Result<Self, String> {
        let (number, unit) = split_number(text);
        let value = parse_number(if number.is_empty() { text } else { number })?;
        let unit = match (unit, default) {
            ("", Some(default)) => default,
            ("", None) => return Err(format!("`{text}` needs a unit")),
            (unit, _) => Unit::parse(unit)?,
        };
        Ok(Self { value, unit })
    }

    /// The value in its dimension's base unit.
    pub fn base(self) -> f64 {
        self.value * self.unit.0.scale + self.unit.0.offset
    }
}

/// Splits text after its leading number, whatever that number's separators are.
pub fn split_number(text: &str) -> (&str, &str) {
    let text = text.trim();
    let mut end = 0;
    for (index, c) in text.char_indices() {
        let rest = &text[index + c.len_utf8()..];
        let exponent = matches!(c, 'e' | 'E')
            && end > 0
            && rest.trim_start_matches(['+', '-']).starts_with(|c: char| c.is_ascii_digit());
        if !(c.is_ascii_digit() || ".,+-−–".contains(c) || exponent) {
            break;
        }
        end = index + c.len_utf8();
    }
    (&text[..end], text[end..].trim())
}

/// Reads a finite number with a decimal point or a decimal comma.
pub fn parse_number(text: &str) -> Result<f64, String> {
    let text = text.trim();
    if may_be_grouped(text, ',') {
        return Err(format!(
            "`{text}` could be {} or {}; write one of those",
            text.replace(',', ""),
            text.replace(',', ".")
        ));
    }
    let plain = text.replace(['−', '–'], "-").replacen(',', ".", 1);
    match plain.parse::<f64>() {
        Ok(value) if value.is_finite() => Ok(value),
        _ => Err(format!("`{text}` is not a finite number")),
    }
}

/// Whether `mark` could be a thousands separator here, as in `1,013`.
pub fn may_be_grouped(text: &str, mark: char) -> bool {
    let digits = |part: &str| part.bytes().all(|byte| byte.is_ascii_digit());
    text.trim_start_matches(['+', '-', '−']).split_once(mark).is_some_and(|(whole, rest)| {
        (1..=3).contains(&whole.len())
            && !whole.starts_with('0')
            && rest.len() == 3
            && digits(whole)
            && digits(rest)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_are_read_as_people_type_them() {
        for (text, base) in [
            ("20degC", 20.0),
            ("20 °C", 20.0),
            ("20 'C", 20.0),
            ("68F", 20.0),
            ("68 *F", 20.0),
            ("20oC", 20.0),
            ("990 mb", 99_000.0),
            ("707 ug/L", 0.707),
            ("45 Pa(g)", 101_370.0),
            ("293.15 K", 20.0),
            ("−12,5C", -12.5),
            ("42 %RH", 42.0),
            ("1013,25 mbar", 101_325.0),
            ("7 bar(g)", 801_325.0),
            ("760 mmHg", 101_325.0),
            ("1psia", 6_894.757_293),
            ("1e3ppm", 1000.0),
            ("707 mg/m³", 0.707),
            ("1 gr/ft3", 2.288_351_9),
        ] {
            let got = Measure::parse(text, None).unwrap().base();
            assert!((got - base).abs() < 1e-6, "{text}: {got}");
        }
    }

    #[test]
    fn what_could_mean_two_things_is_refused_with_both() {
        assert!(Measure::parse("7 bar", None).unwrap_err().contains("`bara` or `barg`"));
        assert!(Measure::parse("1,013 hPa", None).unwrap_err().contains("1013 or 1.013"));
        assert_eq!(parse_number("0,350"), Ok(0.35));
        for text in ["NaN", "inf", "1e999", "", "1.2.3"] {
            assert!(Measure::parse(text, Some(Unit::PPM)).is_err(), "{text}");
        }
    }
}
