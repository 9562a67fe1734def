//! Calculates the uncertainty of RS at the coldest place from the inputs' tolerances.
//!
//! Each input is moved up and down by its tolerance, and the effects on RS are added in quadrature.
//! For example, effects of 3 and 4 %RS give 5 %RS. The inputs are taken as independent, and the
//! result has the same coverage as the tolerances.

use super::{Derivation, Input, Inputs, Slot};
use crate::core::unit::{Dimension, Measure, Unit};
use crate::core::{Concentration, Species, Temperature};
use crate::model::{Field, FieldSet, Values};

/// One input's tolerance: a fixed part plus a share of the reading.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Tolerance {
    /// `None` stands for every surface.
    pub input: Option<Input>,
    fixed: Option<Measure>,
    share: f64,
}

impl Tolerance {
    /// Reads `0.2K`, `2%RH`, `5%` or `10ppm + 5%`. For `rh` and `rs`, `%` means points.
    pub fn parse(input: Option<Input>, text: &str) -> Result<Self, String> {
        let kind = input.unwrap_or(Input::Temperature);
        let mut tolerance = Self { input, fixed: None, share: 0.0 };
        for part in text.trim().trim_start_matches(['±', '+']).split('+') {
            let part = Measure::parse(part, Some(kind.usual_unit()))?;
            let relative = part.unit == Unit::PERCENT
                && matches!(kind, Input::H2o2 | Input::H2o | Input::Pressure);
            if part.value < 0.0 {
                return Err(format!("a tolerance cannot be negative: `{text}`"));
            } else if relative {
                tolerance.share += part.value / 100.0;
            } else if tolerance.fixed.replace(part).is_some() {
                return Err(format!(
                    "`{text}` has two fixed parts; write one, such as \"10ppm + 5%\""
                ));
            } else {
                kind.check_unit(part.unit)?;
            }
        }
        Ok(tolerance)
    }

    /// The tolerance in the unit of `measure`.
    fn step(self, measure: Measure, values: &Values) -> Option<f64> {
        let mut fixed = self.fixed.map_or(0.0, |fixed| fixed.value * fixed.unit.scale());
        let own = self.fixed.map_or(measure.unit, |fixed| fixed.unit).dimension();
        if own != measure.unit.dimension() {
            // Only amounts of vapour have units of several dimensions.
            let species =
                if self.input == Some(Input::H2o) { Species::Water } else { Species::Peroxide };
            let pascals_per = |dimension| match dimension {
                Dimension::Ppm => Some(f64::from(values.get(Field::Pressure)?) * 1e-4),
                Dimension::Concentration => {
                    let air =
                        Temperature::from_celsius(values.get(Field::Temperature)?.into()).ok()?;
                    Some(
                        Concentration::from_grams_per_cubic_meter(1.0)
                            .ok()?
                            .partial_pressure(species, air)
                            .pascals(),
                    )
                }
                _ => Some(1.0),
            };
            fixed *= pascals_per(own)? / pascals_per(measure.unit.dimension())?;
        }
        Some((fixed + self.share * measure.base().abs()) / measure.unit.scale())
    }
}

pub(super) fn of_saturation(
    derivation: &Derivation,
    inputs: &Inputs,
    values: &Values,
) -> Option<f64> {
    if derivation.tolerances.is_empty() {
        return None;
    }
    let centre = f64::from(values.get(Field::ColdestRs)?);
    let plain = Derivation { wanted: FieldSet::USUAL, tolerances: Vec::new(), ..*derivation };
    let mut moved = inputs.clone();
    let mut variance = 0.0;
    for tolerance in &derivation.tolerances {
        let surfaces = 0..if tolerance.input.is_none() { inputs.surfaces.len() } else { 0 };
        for slot in tolerance.input.map(Slot::Input).into_iter().chain(surfaces.map(Slot::Surface))
        {
            let Some(measure) = inputs.get(slot) else { continue };
            let step = tolerance.step(measure, values)?;
            let [up, down] = [step, -step].map(|step| {
                moved.set(slot, Some(Measure { value: measure.value + step, ..measure }));
                let derived = plain.derive_values(&moved);
                let usable = derived.refused.iter().all(|(refused, _)| *refused != slot);
                derived
                    .values
                    .get(Field::ColdestRs)
                    .filter(|_| usable)
                    .map(|rs| (f64::from(rs) - centre).abs())
            });
            moved.set(slot, Some(measure));
            // At the edge of an input's range only one side exists.
            let effect = match (up, down) {
                (Some(up), Some(down)) => (up + down) / 2.0,
                (one, other) => one.or(other)?,
            };
            variance += effect * effect;
        }
    }
    Some(variance.sqrt())
}
