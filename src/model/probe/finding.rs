//! An error that a calibration has found in one of a probe's values.
//!
//! `h2o2=+6%` says that the probe reads 1.06 times the truth. `temperature=-0.4K` says that it reads
//! 0.4 K too low. A humidity that is 2 points too high is `rh=+2%RH`.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::core::unit::{Dimension, Unit, parse_number, split_number};
use crate::model::{Name, is_valid_name};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Finding {
    /// The name of an input or of a point.
    pub quantity: Name,
    amount: f64,
    kind: FindingKind,
    /// The unit as it was typed.
    spelling: String,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum FindingKind {
    /// The amount is a percentage of the true value.
    Share,
    /// The amount is a difference. Without a unit, it is in the value's own.
    Offset(Option<Unit>),
}

impl Finding {
    pub fn has_unit(&self) -> bool {
        self.kind != FindingKind::Offset(None)
    }

    /// Fails unless this finding makes sense for a value in `unit`.
    pub fn check_unit(&self, unit: Option<Unit>) -> Result<(), String> {
        let dimension = unit.map(Unit::dimension);
        match self.kind {
            FindingKind::Share if dimension == Some(Dimension::Temperature) => Err(format!(
                "`{self}`: a temperature's error is a difference, such as {}=-0.4K",
                self.quantity
            )),
            FindingKind::Offset(own) if own.map(Unit::dimension) != dimension => {
                let example = unit.map_or("no unit".into(), |unit| unit.to_string());
                Err(format!("`{self}`: write the error in %, or as a difference with {example}"))
            }
            _ => Ok(()),
        }
    }

    /// Returns the true value for one that the probe has read. Both are in `unit`.
    pub fn truth(&self, read: f64, unit: Option<Unit>) -> f64 {
        let step = |unit: Option<Unit>| unit.map_or(1.0, Unit::scale);
        match self.kind {
            FindingKind::Share => read / (1.0 + self.amount / 100.0),
            FindingKind::Offset(own) => read - self.amount * step(own) / step(unit),
        }
    }
}

impl FromStr for Finding {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let refuse = |advice: &str| format!("`{:.60}`: {advice}", text.escape_debug().to_string());
        let usage = || refuse("write a finding such as h2o2=+6%, rh=+2%RH or temperature=-0.4K");
        let (quantity, error) = text.split_once('=').ok_or_else(usage)?;
        let quantity = Some(quantity.trim()).filter(|it| is_valid_name(it)).ok_or_else(usage)?;
        let (number, spelling) = split_number(error);
        let amount = parse_number(number).map_err(|_| usage())?;
        if amount > 0.0 && !number.starts_with('+') {
            return Err(refuse("write + if the probe reads high, or - if it reads low"));
        }
        let kind = match spelling {
            "%" if amount <= -100.0 => return Err(refuse("a probe cannot read 100 % low")),
            "%" => FindingKind::Share,
            "" => FindingKind::Offset(None),
            unit => FindingKind::Offset(Some(Unit::parse(unit)?)),
        };
        Ok(Self { quantity: quantity.into(), amount, kind, spelling: spelling.into() })
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}={:+}{}", self.quantity, self.amount, self.spelling)
    }
}

impl TryFrom<String> for Finding {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Finding> for String {
    fn from(finding: Finding) -> Self {
        finding.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentage_is_a_share_of_the_truth_and_a_unit_makes_a_difference() {
        let fahrenheit = Unit::parse("degF").ok();
        for (text, read, unit, truth) in [
            ("h2o2=+6%", 424.0, Some(Unit::PPM), 400.0),
            ("h2o2 = -20 %", 400.0, Some(Unit::PPM), 500.0),
            ("h2o2=+12ppm", 412.0, Some(Unit::PPM), 400.0),
            ("rh=+2%", 51.0, Some(Unit::PERCENT), 50.0),
            ("rh=+2%RH", 52.0, Some(Unit::PERCENT), 50.0),
            ("temperature=-0,4K", 19.6, Some(Unit::CELSIUS), 20.0),
            ("temperature=+1K", 69.8, fahrenheit, 68.0),
            ("flow=+3", 13.0, None, 10.0),
        ] {
            let finding: Finding = text.parse().unwrap();
            assert_eq!(finding.check_unit(unit), Ok(()), "{text}");
            assert!((finding.truth(read, unit) - truth).abs() < 1e-9, "{text}");
            assert_eq!(finding.to_string().parse(), Ok(finding));
        }
    }

    #[test]
    fn a_finding_that_could_mean_two_things_is_refused() {
        for text in ["h2o2=6%", "h2o2", "=+6%", "h2o2=-100%", "h2o2=+6 furlongs", "h2o2=high"] {
            assert!(text.parse::<Finding>().is_err(), "{text}");
        }
        for (text, unit) in
            [("t=+1%", Unit::CELSIUS), ("h2o2=+6", Unit::PPM), ("h2o2=+1K", Unit::PPM)]
        {
            assert!(text.parse::<Finding>().unwrap().check_unit(Some(unit)).is_err(), "{text}");
        }
    }
}
