//! Checks one set of inputs, and calculates the fields that follow from them.
//!
//! Temperatures and the pressure are checked first. The basis then selects one of three cases: a
//! mixture of water and H₂O₂, water only, or H₂O₂ only. An input that is out of range is refused
//! with a reason. A value a little below zero is taken as an instrument's noise: it is published as
//! measured, and the calculation uses 0.

use super::forecast::ForecastInput;
use super::{Derivation, Derived, Input, Inputs, Slot};
use crate::core::Species::{self, Peroxide, Water};
use crate::core::unit::{Dimension, Measure};
use crate::core::{
    Concentration, Error, Formula, HumidGas, Ppm, Pressure, Range, RelativeHumidity,
    RelativeSaturation, Temperature, Vapor, WaterModel,
};
use crate::model::{Field, FieldSet};

/// How far below zero an instrument at zero may read: in percent, ppm and pascals.
pub(super) const ZERO_NOISE_PERCENT: f64 = 2.0;
const ZERO_NOISE_PPM: f64 = 50.0;
const ZERO_NOISE_PASCALS: f64 = 5.0;
/// A low-level sensor is allowed this share of that noise, which is 1 ppm.
const LOW_LEVEL_NOISE_SHARE: f64 = 0.02;
/// Without peroxide, noise puts RS either side of RH, and one dew point either side of the other.
const DEW_POINT_NOISE_KELVIN: f64 = 0.3;
const GAS_TEMPERATURE: Range = Range::new("temperature", -100.0, 200.0, "°C");

impl Derivation {
    pub(super) fn derive_values(&self, inputs: &Inputs) -> Derived {
        let mut calculation = Calculation {
            derivation: self,
            inputs,
            out: Derived::default(),
            air: None,
            total: None,
            coldest: None,
        };
        calculation.set_conditions();
        match (self.basis.water, self.basis.peroxide) {
            (Some(water), Some(peroxide)) => calculation.mixture(water, peroxide),
            (Some(water), None) => calculation.water_only(water),
            (None, _) => calculation.peroxide_only(),
        };
        // An input that the others contradict is not repeated as a value. RS is what alarms need.
        for (slot, _) in &calculation.out.refused {
            if let Slot::Input(input) = *slot
                && input != Input::Rs
            {
                calculation.out.values.set(input.field(), f64::NAN);
            }
        }
        calculation.out
    }

    /// Returns the model for water. A mixture has no enhancement factor, as in the H₂O₂ note.
    fn water_model(&self) -> WaterModel {
        match self.basis.peroxide {
            Some(_) => WaterModel::new(Formula::SonntagIdeal, self.model.gas),
            None => self.model,
        }
    }
}

/// A vapour input that has passed its checks.
#[derive(Clone, Copy)]
enum CheckedInput {
    Partial(Pressure),
    Saturation(RelativeSaturation),
    DewPoint(Temperature),
}

/// One derivation in progress.
struct Calculation<'a> {
    derivation: &'a Derivation,
    inputs: &'a Inputs,
    out: Derived,
    air: Option<Temperature>,
    total: Option<Pressure>,
    coldest: Option<Temperature>,
}

impl Calculation<'_> {
    fn set(&mut self, field: Field, value: impl Into<Option<f64>>) {
        // A field is set only once, so a measured value is not replaced by a calculated one.
        if let (Some(value), None) = (value.into(), self.out.values.bound(field)) {
            self.out.values.set(field, value);
        }
    }

    fn accept<T>(&mut self, slot: Slot, result: Result<T, impl ToString>) -> Option<T> {
        result.map_err(|error| self.out.refused.push((slot, error.to_string()))).ok()
    }

    fn measure(&mut self, slot: Slot) -> Option<Measure> {
        let measure = self.inputs.get(slot)?;
        let kind = if let Slot::Input(input) = slot { input } else { Input::Temperature };
        self.accept(slot, kind.check_unit(measure.unit).map(|()| measure))
    }

    fn temperature(&mut self, slot: Slot, name: &'static str) -> Option<Temperature> {
        let celsius = self.measure(slot)?.base();
        self.accept(
            slot,
            GAS_TEMPERATURE.named(name).check(celsius).and_then(Temperature::from_celsius),
        )
    }

    fn zero_if_noise(&self, value: f64, noise: f64) -> f64 {
        if self.derivation.noisy && (-noise..0.0).contains(&value) { 0.0 } else { value }
    }

    /// Checks and sets the temperatures, the pressure and the probe's own RS.
    fn set_conditions(&mut self) {
        self.air = self.temperature(Slot::Input(Input::Temperature), "temperature");
        let slot = Slot::Input(Input::Pressure);
        self.total = self.measure(slot).and_then(|measure| {
            self.accept(
                slot,
                Pressure::TOTAL.check(measure.base() / 100.0).and_then(Pressure::from_hectopascals),
            )
        });
        self.coldest = self.air;
        for index in 0..self.inputs.surfaces.len() {
            if let Some(surface) = self.temperature(Slot::Surface(index), "surface temperature") {
                self.coldest = self.coldest.filter(|&coldest| coldest < surface).or(Some(surface));
            }
        }
        self.set(Field::Temperature, self.air.map(Temperature::celsius));
        self.set(Field::Pressure, self.total.map(Pressure::hectopascals));
        if !self.inputs.surfaces.is_empty() {
            self.set(Field::Coldest, self.coldest.map(Temperature::celsius));
        }
        if self.derivation.basis.has_probe_rs {
            let measured = self.saturation().map(|(measured, _)| measured);
            self.set(Field::ProbeRs, measured);
        }
    }

    /// Checks one input, repeats it in its field, and turns it into a partial pressure if it can.
    fn checked(&mut self, input: Input) -> Option<CheckedInput> {
        let slot = Slot::Input(input);
        let model = self.derivation.water_model();
        // An ideal gas saturates alike at any pressure, so a dead barometer need not blind it.
        let total =
            self.total.or((model.formula != Formula::Sonntag).then_some(Pressure::STANDARD));
        let partial = match input {
            Input::H2o2 => return self.amount(slot, Peroxide).map(CheckedInput::Partial),
            Input::H2o => return self.amount(slot, Water).map(CheckedInput::Partial),
            Input::Rs => {
                let (measured, saturation) = self.saturation()?;
                self.set(Field::Rs, measured);
                return Some(CheckedInput::Saturation(saturation));
            }
            Input::MixtureDewPoint => {
                let dew_point = self.temperature(slot, "mixture dew point")?;
                self.set(Field::MixtureDewPoint, dew_point.celsius());
                return Some(CheckedInput::DewPoint(dew_point));
            }
            Input::Rh => {
                let measured = self.measure(slot)?.base();
                let checked = RelativeHumidity::from_percent(
                    self.zero_if_noise(measured, ZERO_NOISE_PERCENT),
                );
                let share = self.accept(slot, checked)?.percent() / 100.0;
                self.set(Field::Rh, measured);
                model
                    .over_water(self.air?, total?)
                    .and_then(|full| Pressure::from_pascals(full.pascals() * share))
            }
            Input::WetBulb => {
                model.at_wet_bulb(self.temperature(slot, "wet bulb")?, self.air?, self.total?)
            }
            Input::DewPoint => model.at_dew_point(self.water_point(input, "dew point")?, total?),
            Input::FrostPoint => {
                model.at_frost_point(self.water_point(input, "frost point")?, total?)
            }
            Input::Temperature | Input::Pressure => return None,
        };
        self.accept(slot, partial).map(CheckedInput::Partial)
    }

    /// Returns the `rs` input, both as measured and as checked.
    fn saturation(&mut self) -> Option<(f64, RelativeSaturation)> {
        let slot = Slot::Input(Input::Rs);
        let measured = self.measure(slot)?.base();
        Some((
            measured,
            self.accept(
                slot,
                RelativeSaturation::from_percent(self.zero_if_noise(measured, ZERO_NOISE_PERCENT)),
            )?,
        ))
    }

    fn water_point(&mut self, input: Input, name: &'static str) -> Option<Temperature> {
        let point = self.temperature(Slot::Input(input), name)?;
        if self.derivation.basis.peroxide.is_none() {
            self.set(input.field(), point.celsius());
        }
        Some(point)
    }

    /// A vapour given in ppm, as mass in a volume, or as a partial pressure.
    fn amount(&mut self, slot: Slot, species: Species) -> Option<Pressure> {
        let measure = self.measure(slot)?;
        let measured = measure.base();
        let (ppm_field, mass_field, per_gram) = amount_fields(species);
        let is_fine = species == Peroxide && self.derivation.is_low_level_sensor;
        let share = if is_fine { LOW_LEVEL_NOISE_SHARE } else { 1.0 };
        let noise_pascals = share * ZERO_NOISE_PASCALS;
        match measure.unit.dimension() {
            Dimension::Ppm => {
                let name = if species == Water { "water" } else { "H₂O₂" };
                let checked = Range::new(name, 0.0, 1e6, "ppm")
                    .check(self.zero_if_noise(measured, share * ZERO_NOISE_PPM));
                let ppm = self.accept(slot, checked.and_then(Ppm::new))?;
                self.set(ppm_field, measured);
                Some(ppm.partial_pressure(self.total?))
            }
            Dimension::Concentration => {
                // At room temperature a pascal of vapour is about M / 2440 g/m³.
                let noise = noise_pascals * species.molar_mass() / 2440.0;
                let mass = self.accept(
                    slot,
                    Concentration::from_grams_per_cubic_meter(self.zero_if_noise(measured, noise)),
                )?;
                self.set(mass_field, measured * per_gram);
                Some(mass.partial_pressure(species, self.air?))
            }
            _ => self
                .accept(slot, Pressure::from_pascals(self.zero_if_noise(measured, noise_pascals))),
        }
    }

    fn peroxide_only(&mut self) -> Option<()> {
        let partial = self.amount(Slot::Input(Input::H2o2), Peroxide)?;
        self.set_amounts(Peroxide, partial);
        Some(())
    }

    fn mixture(&mut self, water_input: Input, peroxide_input: Input) -> Option<()> {
        let peroxide = self.checked(peroxide_input);
        let water = self.checked(water_input);
        let vapor = peroxide.zip(water).and_then(|pair| self.solve(pair));
        let Some(vapor) = vapor.and_then(|vapor| self.accept(Slot::Input(water_input), vapor))
        else {
            for (checked, species) in [(peroxide, Peroxide), (water, Water)] {
                if let Some(checked) = checked {
                    self.derive_from_one(checked, species);
                }
            }
            return None;
        };
        let water = vapor.partial_pressure(Water);
        let peroxide = vapor.partial_pressure(Peroxide);
        self.set_amounts(Peroxide, peroxide);
        self.set_water_fields(water);
        let in_air = self.air.map(|_| vapor.relative_saturation().percent());
        self.set(Field::Rs, in_air);
        if self.air.is_some() {
            if self.total.is_some() {
                self.set(Field::H2o2MaxPpm, vapor.max_peroxide().map_or(f64::INFINITY, Ppm::get));
            }
            if self.derivation.wanted.intersection(FieldSet::of(&[Field::Phs, Field::Pms]))
                != FieldSet::default()
            {
                self.set(Field::Phs, vapor.saturation_pressure(Peroxide).pascals());
                self.set(Field::Pms, vapor.mixture_saturation_pressure().pascals());
            }
        }
        let dew = vapor.dew_point();
        let dew_celsius = dew.map_or(f64::NEG_INFINITY, |dew| dew.temperature().celsius());
        // If no dew point was found, the gas counts as too dry only if it has almost no vapour.
        if dew.is_some() || water.pascals() + peroxide.pascals() < 1.0 {
            self.set(Field::MixtureDewPoint, dew_celsius);
            self.set(Field::DewMargin, self.coldest.map(|coldest| coldest.celsius() - dew_celsius));
        }
        self.set(Field::Condensate, dew.map(|dew| dew.condensate().mass_percent()));
        let coldest = self.coldest?;
        let at_coldest = in_air.filter(|_| self.air == self.coldest);
        self.set(
            Field::ColdestRs,
            at_coldest.or_else(|| Some(vapor.relative_saturation_at(coldest).ok()?.percent())),
        );
        self.out.forecast_input = Some(ForecastInput {
            water_pa: water.pascals(),
            peroxide_pa: peroxide.pascals(),
            coldest_c: coldest.celsius(),
        });
        Some(())
    }

    /// Derives what one vapour gives when the mixture cannot be solved. The other vapour can only
    /// add to the saturation, so this may be enough for an alarm.
    fn derive_from_one(&mut self, checked: CheckedInput, species: Species) {
        let alone = |partial, at: Option<Temperature>| {
            let (water, peroxide) = if species == Water {
                (partial, Pressure::ZERO)
            } else {
                (Pressure::ZERO, partial)
            };
            let vapor = Vapor::new(
                at?,
                Pressure::from_hectopascals(Pressure::TOTAL.max).ok()?,
                water,
                peroxide,
            )
            .ok()?;
            Some(vapor.relative_saturation().percent())
        };
        let capped = |rs: &f64| *rs >= RelativeSaturation::MAX.percent();
        let least = match checked {
            CheckedInput::Partial(partial) => {
                // A partial pressure that the total cannot hold says nothing.
                if !self.out.refused.is_empty() && self.total.is_some_and(|total| partial > total) {
                    return;
                }
                if species == Water {
                    self.set_water_fields(partial).unwrap_or_default()
                } else {
                    self.set_amounts(species, partial)
                }
                self.set(Field::Rs, alone(partial, self.air).filter(capped));
                self.set(Field::ColdestRs, alone(partial, self.coldest).filter(capped));
                alone(partial, self.coldest)
            }
            CheckedInput::Saturation(rs) => {
                let air_is_coldest = self.inputs.surfaces.is_empty()
                    || (self.air.is_some() && self.air == self.coldest);
                self.set(Field::ColdestRs, air_is_coldest.then_some(rs.percent()));
                Some(rs.percent())
            }
            CheckedInput::DewPoint(dew) => {
                self.coldest.filter(|&coldest| coldest <= dew).map(|_| 100.0)
            }
        };
        self.out.min_rs = self.out.min_rs.into_iter().chain(least).reduce(f64::max);
    }

    /// `None` if the pair needs a temperature that is missing.
    fn solve(&self, pair: (CheckedInput, CheckedInput)) -> Option<Result<Vapor, Error>> {
        use CheckedInput::{DewPoint, Partial, Saturation};
        // Stand-ins let the rest be worked out; nothing that depends on one is reported.
        let t = match (self.air, pair) {
            (Some(air), _) => air,
            (None, (Saturation(_), _) | (_, Saturation(_))) => return None,
            (None, _) => Temperature::from_celsius(20.0).ok()?,
        };
        let p = self.total.or(Pressure::from_hectopascals(Pressure::TOTAL.max).ok())?;
        let solved = match pair {
            (Partial(peroxide), Partial(water)) => Vapor::new(t, p, water, peroxide),
            (Partial(peroxide), Saturation(rs)) => {
                Vapor::from_peroxide_and_saturation(t, p, peroxide, rs)
            }
            (Partial(peroxide), DewPoint(dew)) => {
                Vapor::from_peroxide_and_dew_point(t, p, peroxide, dew)
            }
            (Saturation(rs), Partial(water)) => Vapor::from_water_and_saturation(t, p, water, rs),
            (DewPoint(dew), Partial(water)) => Vapor::from_water_and_dew_point(t, p, water, dew),
            (Saturation(rs), DewPoint(dew)) => Vapor::from_saturation_and_dew_point(t, p, rs, dew),
            (Saturation(_) | DewPoint(_), _) => return None,
        };
        let (Err(Error::Inconsistent(_)), true, (given, Partial(water))) =
            (solved, self.derivation.noisy, pair)
        else {
            return Some(solved);
        };
        let plain = Vapor::new(t, p, water, Pressure::ZERO).ok().filter(|plain| match given {
            Saturation(rs) => {
                plain.relative_humidity().percent() - rs.percent() <= ZERO_NOISE_PERCENT
            }
            DewPoint(dew) => plain
                .dew_point()
                .is_some_and(|own| (own.temperature() - dew).kelvin() <= DEW_POINT_NOISE_KELVIN),
            Partial(_) => false,
        });
        Some(plain.map_or(solved, Ok))
    }

    fn water_only(&mut self, input: Input) -> Option<()> {
        let gas = match (self.checked(input), self.total) {
            (Some(CheckedInput::Partial(water)), Some(total)) => {
                self.accept(Slot::Input(input), HumidGas::new(self.derivation.model, total, water))?
            }
            _ => {
                // Without peroxide RS is RH, whatever else is missing.
                let humidity = f64::from(self.out.values.get(Field::Rh)?).max(0.0);
                self.set(Field::Rs, humidity);
                self.out.min_rs = Some(humidity);
                // The enhancement factor all but cancels between two temperatures.
                let ideal = WaterModel::new(Formula::SonntagIdeal, self.derivation.model.gas);
                let full = |at: Option<Temperature>| {
                    Some(ideal.over_water(at?, Pressure::STANDARD).ok()?.pascals())
                };
                let ratio = if self.inputs.surfaces.is_empty() {
                    1.0
                } else {
                    full(self.air)? / full(self.coldest)?
                };
                self.set(
                    Field::ColdestRs,
                    (humidity * ratio).min(RelativeSaturation::MAX.percent()),
                );
                return None;
            }
        };
        let water = gas.partial_pressure();
        self.set_water_fields(water);
        let saturation =
            |at: Option<Temperature>| Some(gas.relative_saturation(at?).ok()?.percent());
        self.set(Field::Rs, saturation(self.air));
        let too_dry = (water.pascals() < 1.0).then_some(f64::NEG_INFINITY);
        let dew = gas.dew_point().map(Temperature::celsius).or(too_dry);
        self.set(Field::DewPoint, dew);
        self.set(Field::FrostPoint, gas.frost_point().map(Temperature::celsius).or(too_dry));
        let coldest = self.coldest?;
        let at_coldest = saturation(self.coldest)?;
        self.set(Field::ColdestRs, at_coldest);
        self.set(Field::DewMargin, dew.map(|dew| coldest.celsius() - dew));
        let ideal = WaterModel::new(Formula::SonntagIdeal, self.derivation.model.gas)
            .over_water(coldest, self.total?);
        self.out.forecast_input = Some(ForecastInput {
            water_pa: ideal.ok()?.pascals() * at_coldest / 100.0,
            peroxide_pa: 0.0,
            coldest_c: coldest.celsius(),
        });
        Some(())
    }

    /// Sets the fields of one vapour that do not depend on the other.
    fn set_amounts(&mut self, species: Species, partial: Pressure) {
        let (ppm_field, mass_field, per_gram) = amount_fields(species);
        let (pressure_field, by_mass_field) = if species == Water {
            (Field::Pw, Field::H2oPpmMass)
        } else {
            (Field::Ph, Field::H2o2PpmMass)
        };
        let ppm = self.total.map(|total| Ppm::by_volume(partial, total));
        self.set(pressure_field, partial.pascals());
        self.set(ppm_field, ppm.map(Ppm::get));
        self.set(
            by_mass_field,
            ppm.map(|ppm| self.derivation.model.gas.by_mass(species, ppm).get()),
        );
        let grams =
            self.air.map(|air| Concentration::of(species, partial, air).grams_per_cubic_meter());
        self.set(mass_field, grams.map(|grams| grams * per_gram));
    }

    fn set_water_fields(&mut self, water: Pressure) -> Option<()> {
        self.set_amounts(Water, water);
        let model = self.derivation.water_model();
        let wanted = self.derivation.wanted;
        let asked_for_more = wanted.without(FieldSet::USUAL) != FieldSet::default();
        if !asked_for_more && self.out.values.get(Field::Rh).is_some() {
            return None;
        }
        let total = self.total.unwrap_or(Pressure::STANDARD);
        if let Some(full) = self.air.and_then(|air| model.over_water(air, total).ok()) {
            self.set(Field::Pws, full.pascals());
            self.set(Field::Rh, 100.0 * water.pascals() / full.pascals());
        }
        let gas = HumidGas::new(model, self.total?, water).ok()?;
        self.set(Field::H2oPpmDry, gas.ppm_dry().map(Ppm::get));
        self.set(Field::H2oPpmMassDry, gas.ppm_by_mass_dry().map(Ppm::get));
        self.set(Field::MixingRatio, gas.mixing_ratio());
        let air = self.air?;
        self.set(Field::Enthalpy, gas.enthalpy(air));
        self.set(
            Field::RhIce,
            gas.relative_humidity_over_ice(air).ok().map(RelativeHumidity::percent),
        );
        if wanted.contains(Field::WetBulb) {
            self.set(Field::WetBulb, gas.wet_bulb(air).map(Temperature::celsius));
        }
        Some(())
    }
}

/// A vapour's field in ppm, its field by mass, and that field's units in a g/m³.
fn amount_fields(species: Species) -> (Field, Field, f64) {
    if species == Water {
        (Field::H2oPpm, Field::H2oGrams, 1.0)
    } else {
        (Field::H2o2Ppm, Field::H2o2Milligrams, 1e3)
    }
}
