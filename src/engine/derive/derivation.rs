//! From measurements to fields: the one derivation behind the daemon, `calc` and `convert`.
//!
//! An input that is missing or refused removes just the fields that depend on it.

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
    /// Fields that cost a search are worked out only if they are in here.
    pub wanted: FieldSet,
    /// The inputs come from instruments, which read a little below zero when they see nothing.
    pub noisy: bool,
    /// The H₂O₂ sensor measures a few ppm, so its noise is as small.
    pub fine_peroxide: bool,
    pub tolerances: Vec<Tolerance>,
}

#[derive(Debug, Clone, Default)]
pub struct Derived {
    pub values: Values,
    pub refused: Vec<(Slot, String)>,
    pub forecast_input: Option<ForecastInput>,
    /// Where RS at the coldest place cannot be had, what it is at least: enough to raise an alarm.
    pub min_rs: Option<f64>,
    /// What an input gave that is too high to be true. It may raise an alarm, and nothing else.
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
