//! Works out what a probe's clipping limit may hide.
//!
//! With a limit of 5 ppm, the probe reports anything less as 0. So a reading of 0 proves only that
//! each field lies between its published value and the value that it has at 5 ppm.

use super::{Basis, Derivation, Input, Inputs, Slot};
use crate::core::unit::{Measure, Unit};
use crate::core::{Formula, Gas, WaterModel};
use crate::model::{Field, FieldSet, Values};

/// Returns the fields as they would be with `ppm` of H₂O₂, and all else as in `values`.
pub fn at_clipping_limit(values: &Values, ppm: f32) -> Values {
    let measure = |field, unit| Some(Measure { value: values.get(field)?.into(), unit });
    let mut inputs = Inputs::default();
    for input in [Input::Temperature, Input::Pressure, Input::Rh] {
        inputs.set(Slot::Input(input), measure(input.field(), input.usual_unit()));
    }
    inputs.set(Slot::Input(Input::H2o2), Some(Measure { value: ppm.into(), unit: Unit::PPM }));
    inputs.surfaces.extend(measure(Field::Coldest, Unit::CELSIUS).map(Some));
    let derivation = Derivation {
        basis: Basis {
            water: values.get(Field::Rh).map(|_| Input::Rh),
            peroxide: Some(Input::H2o2),
            has_temperature: values.get(Field::Temperature).is_some(),
            has_probe_rs: false,
        },
        model: WaterModel::new(Formula::Sonntag, Gas::AIR),
        wanted: FieldSet::USUAL,
        noisy: true,
        is_low_level_sensor: false,
        tolerances: Vec::new(),
    };
    let mut at_limit = derivation.derive_values(&inputs).values;
    // The whole window of a mean may have been clipped.
    for field in FieldSet::MEANS.iter() {
        at_limit.set(field, f64::from(values.get(field).unwrap_or(0.0) + ppm));
    }
    at_limit
}
