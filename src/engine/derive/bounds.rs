//! Physical bounds on the vapour: what cannot be true, and what must be.
//!
//! `impossible_input` finds an input that gives more than twice the vapour pressure of the pure
//! liquid. `min_saturation` gives a lower bound on RS from whichever inputs are there, so that a
//! dead sensor does not hide saturation. For example, RS is never below RH.

use super::values::ZERO_NOISE_PERCENT;
use super::{Basis, Derivation, Derived, Input, Inputs, Slot};
use crate::core::unit::{Dimension, Measure, Unit};
use crate::core::{Pressure, RelativeSaturation, Species, Temperature, Vapor};
use crate::model::{Field, FieldSet, Values};

/// No vapour stays at this many times the pressure over its pure liquid.
const MAX_SUPERSATURATION: f64 = 2.0;
/// A low-level sensor with no thermometer is taken to be in a room.
const ROOM_CELSIUS: f64 = 25.0;

/// The input that gives more of a vapour than the gas could hold, and the reason.
pub fn impossible_input(derivation: &Derivation, values: &Values) -> Option<(Input, String)> {
    let value = |field| values.get(field).map(f64::from);
    let basis = derivation.basis;
    // An impossible amount of either vapour makes RS or RH at least 200 %. Most readings stop here.
    let is_suspect = |field| value(field) >= Some(100.0 * MAX_SUPERSATURATION);
    if basis.water.is_some() && !is_suspect(Field::Rs) && !is_suspect(Field::Rh) {
        return None;
    }
    let room = (basis.water.is_none() && !basis.has_temperature).then_some(ROOM_CELSIUS);
    let air = Temperature::from_celsius(value(Field::Temperature).or(room)?).ok()?;
    let empty = Vapor::new(air, Pressure::STANDARD, Pressure::ZERO, Pressure::ZERO).ok()?;
    let excess = |input: Input, species, field, name| {
        let times = value(field)? / empty.saturation_pressure(species).pascals();
        let reason = || {
            format!(
                "{times:.1} times the vapour pressure of pure {name} at {:.1} °C",
                air.celsius()
            )
        };
        (times > MAX_SUPERSATURATION).then(|| (input, reason()))
    };
    let peroxide =
        basis.peroxide.and_then(|input| excess(input, Species::Peroxide, Field::Ph, "H₂O₂"));
    // Compressed gas holds more than the pure liquid's pressure says, which its RH allows for.
    let water = || {
        excess(basis.water?, Species::Water, Field::Pw, "water")
            .filter(|_| value(Field::Rh) > Some(100.0 * MAX_SUPERSATURATION))
    };
    peroxide.or_else(water)
}

impl Derivation {
    /// Returns a lower bound on RS at the coldest place, from every route but the usual derivation.
    pub fn min_saturation(&self, inputs: &Inputs, derived: &Derived) -> Option<f64> {
        let measured = |input, dimension| {
            let measure = inputs.get(Slot::Input(input))?;
            (measure.unit.dimension() == dimension).then(|| measure.base())
        };
        let humidity = measured(Input::Rh, Dimension::Percent);
        let saturation = measured(Input::Rs, Dimension::Percent);
        let most = RelativeSaturation::MAX.percent();
        let overflowed =
            measured(Input::H2o2, Dimension::Ppm).filter(|&ppm| ppm > 1e6).map(|_| most);
        // RS is never below RH, whatever the temperature, and a wet sensor reads over range.
        let mut least = [derived.min_rs, humidity, saturation, overflowed]
            .into_iter()
            .flatten()
            .reduce(f64::max);
        if let Some(coldest) = derived.values.get(Field::Coldest) {
            let at_surface = self.min_at_surface(inputs, &derived.values, coldest, saturation);
            least = least.into_iter().chain(at_surface).reduce(f64::max);
        }
        least.map(|least| least.min(most))
    }

    /// Returns a lower bound on RS at the coldest surface. It is needed if RS or the air's
    /// temperature is missing, or if the probe's own RS is higher than ours.
    fn min_at_surface(
        &self,
        inputs: &Inputs,
        values: &Values,
        coldest: f32,
        saturation: Option<f64>,
    ) -> Option<f64> {
        let has = |field| values.get(field).is_some();
        let own_rs_is_higher = saturation
            .is_some_and(|own| values.get(Field::Rs).is_none_or(|ours| own > ours.into()));
        if has(Field::ColdestRs) && has(Field::Temperature) && !own_rs_is_higher {
            return None;
        }
        let mut inputs = inputs.clone();
        if !has(Field::Temperature) {
            // Gas that is warmer than the surface holds more at this RH; gas that is colder is
            // itself nearer saturation.
            inputs.set(
                Slot::Input(Input::Temperature),
                Some(Measure { value: coldest.into(), unit: Unit::CELSIUS }),
            );
        }
        let by = |water, peroxide, inputs: &Inputs| {
            let basis =
                Basis { water: Some(water), peroxide, has_temperature: true, has_probe_rs: false };
            let derived =
                Derivation { basis, wanted: FieldSet::USUAL, tolerances: Vec::new(), ..*self }
                    .derive_values(inputs);
            derived.values.get(Field::ColdestRs).map(f64::from).or(derived.min_rs)
        };
        let water = self.basis.water?;
        let peroxide = self.basis.peroxide;
        let mut routes = vec![by(water, peroxide, &inputs)];
        if let Some(rs) = saturation {
            let percent = |value| Some(Measure { value, unit: Unit::PERCENT });
            if inputs.get(Slot::Input(Input::H2o2)).is_some() {
                routes.push(by(Input::Rs, Some(Input::H2o2), &inputs));
            } else if water != Input::Rs {
                // In dry gas, a little noise between RS and RH would stand for much peroxide.
                inputs.set(Slot::Input(Input::Rs), percent(rs - ZERO_NOISE_PERCENT));
                routes.push(by(water, Some(Input::Rs), &inputs));
            }
            // Cooling raises RS least if it is all water.
            inputs.set(Slot::Input(Input::Rh), percent(rs));
            routes.push(by(Input::Rh, None, &inputs));
        }
        routes.into_iter().flatten().reduce(f64::max)
    }
}
