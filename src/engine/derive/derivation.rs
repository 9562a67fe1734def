//! The entry point from measurements to fields. The daemon, `calc` and `convert` all use it.
//!
//! An input that is missing or refused removes only the fields that depend on it. If an instrument
//! gives an impossible amount of vapour, the fields are derived again without that input.

use super::bounds;
use super::forecast::ForecastInput;
use super::uncertainty::{self, Tolerance};
use super::{Basis, Inputs, Slot};
use crate::core::WaterModel;
use crate::model::{Field, FieldSet, Values};

#[derive(Debug, Clone, PartialEq)]
pub struct Derivation {
    pub basis: Basis,
    pub model: WaterModel,
    /// Fields that are slow to calculate are left out unless they are in this set.
    pub wanted: FieldSet,
    /// The inputs come from instruments, which read a little below zero when they see nothing.
    pub noisy: bool,
    /// The H₂O₂ sensor measures a few ppm, so its noise is as small.
    pub is_low_level_sensor: bool,
    pub tolerances: Vec<Tolerance>,
}

#[derive(Debug, Clone, Default)]
pub struct Derived {
    pub values: Values,
    /// Each input that was refused, with the reason.
    pub refused: Vec<(Slot, String)>,
    pub forecast_input: Option<ForecastInput>,
    /// A lower bound on RS at the coldest place, for when RS cannot be calculated. It may raise an
    /// alarm.
    pub min_rs: Option<f64>,
    /// The fields as they were with an input that is too high to be true. They are never published,
    /// but may raise an alarm or break a limit.
    pub impossible: Option<Box<Values>>,
}

impl Derivation {
    pub fn derive(&self, inputs: &Inputs) -> Derived {
        let mut derived = self.derive_values(inputs);
        if let Some((input, reason)) =
            bounds::impossible_input(self, &derived.values).filter(|_| self.noisy)
        {
            let mut rest = inputs.clone();
            rest.set(Slot::Input(input), None);
            let impossible = Some(Box::new(derived.values));
            derived = Derived { impossible, ..self.derive(&rest) };
            derived.refused.push((Slot::Input(input), reason));
        }
        if let Some(spread) = uncertainty::of_saturation(self, inputs, &derived.values) {
            derived.values.set(Field::RsUncertainty, spread);
        }
        derived
    }
}
