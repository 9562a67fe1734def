//! Water vapour alone: the whole of Vaisala's humidity note, and the Magnus alternative.

use super::vapor::check_fits;
use super::water::{self, ICE_LIMIT, Surface};
use super::{
    Concentration, Error, Formula, Gas, Ppm, Pressure, Range, RelativeHumidity, RelativeSaturation,
    Species, Temperature, solve,
};

/// Per kelvin (equation 15).
const PSYCHROMETER: f64 = 0.000_662;

/// A saturation formula and a carrier gas. The default is Sonntag, enhanced, in air.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct WaterModel {
    pub(crate) formula: Formula,
    pub(crate) gas: Gas,
}

impl Default for WaterModel {
    fn default() -> Self {
        Self::new(Formula::Sonntag, Gas::AIR)
    }
}

impl WaterModel {
    /// The enhancement factor applies only to [`Formula::Sonntag`] in air or nitrogen.
    pub fn new(formula: Formula, gas: Gas) -> Self {
        Self { formula, gas }
    }

    /// Pws: the saturation pressure over water (equations 1 to 3).
    pub fn over_water(self, temperature: Temperature, total: Pressure) -> Result<Pressure, Error> {
        let celsius = self.formula.range().check(temperature.0)?;
        Ok(Pressure(self.saturation(Surface::Water, celsius, total.as_total()?)))
    }

    /// Pis: the saturation pressure over ice, up to 0.01 °C.
    pub fn over_ice(self, temperature: Temperature, total: Pressure) -> Result<Pressure, Error> {
        let celsius =
            Range::new("temperature of ice", -100.0, ICE_LIMIT, "°C").check(temperature.0)?;
        Ok(Pressure(self.saturation(Surface::Ice, celsius, total.as_total()?)))
    }

    /// The water pressure that has this dew point (equation 6).
    pub fn at_dew_point(self, dew_point: Temperature, total: Pressure) -> Result<Pressure, Error> {
        self.formula.range().named("dew point").check(dew_point.0)?;
        if self.formula == Formula::Magnus {
            self.at_frost_point(dew_point, total)
        } else {
            self.over_water(dew_point, total)
        }
    }

    /// The water pressure that has this frost point (equation 7), or dew point from 0 °C up.
    pub fn at_frost_point(
        self,
        frost_point: Temperature,
        total: Pressure,
    ) -> Result<Pressure, Error> {
        if self.formula.range().named("frost point").check(frost_point.0)? < 0.0 {
            self.over_ice(frost_point, total)
        } else {
            self.over_water(frost_point, total)
        }
    }

    /// The water pressure that a psychrometer shows (equation 15).
    pub fn at_wet_bulb(
        self,
        wet_bulb: Temperature,
        dry_bulb: Temperature,
        total: Pressure,
    ) -> Result<Pressure, Error> {
        let range = self.formula.range();
        let dry = range.check(dry_bulb.0)?;
        let wet = Range::new("wet bulb", range.min, dry, "°C").check(wet_bulb.0)?;
        let pascals = self.psychrometer(wet, dry, total.as_total()?);
        if pascals < -1e-6 {
            return Err(Error::Inconsistent("the wet bulb is lower than dry gas would make it"));
        }
        Ok(Pressure(pascals.max(0.0)))
    }

    fn psychrometer(self, wet: f64, dry: f64, total: Pressure) -> f64 {
        self.saturation(Surface::Water, wet, total) - total.0 * PSYCHROMETER * (dry - wet)
    }

    fn saturation(self, surface: Surface, celsius: f64, total: Pressure) -> f64 {
        if self.formula == Formula::Magnus {
            return water::magnus(surface, celsius);
        }
        let pure = water::sonntag(surface, celsius);
        if self.formula == Formula::Sonntag && self.gas.enhanced {
            pure * water::enhancement(surface, celsius, pure, total.0)
        } else {
            pure
        }
    }
}

/// A gas that holds water vapour. What depends on the gas temperature takes it as an argument,
/// because a dew point transmitter in a dried-air line reports none.
///
/// ```
/// use peroxd::core::{HumidGas, Pressure, Temperature, WaterModel};
///
/// let (model, line) = (WaterModel::default(), Pressure::from_hectopascals(8013.25)?);
/// let water = model.at_frost_point(Temperature::from_celsius(-40.0)?, line)?;
/// let expanded = HumidGas::new(model, line, water)?.at_pressure(Pressure::STANDARD)?;
/// assert_eq!(expanded.frost_point().map(|t| t.celsius().round()), Some(-57.0));
/// # Ok::<(), peroxd::core::Error>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct HumidGas {
    model: WaterModel,
    total: Pressure,
    water: Pressure,
}

impl HumidGas {
    /// From the water's partial pressure, in a total of 1 Pa to 20 MPa.
    pub fn new(model: WaterModel, total: Pressure, water: Pressure) -> Result<Self, Error> {
        check_fits(water, total.as_total()?)?;
        Ok(Self { model, total, water })
    }

    /// The same gas compressed or expanded, before anything condenses.
    pub fn at_pressure(self, total: Pressure) -> Result<Self, Error> {
        let water = self.ppm().partial_pressure(total);
        Ok(Self { total: total.as_total()?, water, ..self })
    }

    /// Pw.
    pub fn partial_pressure(self) -> Pressure {
        self.water
    }

    /// Relative humidity over water (equation 4).
    pub fn relative_humidity(self, temperature: Temperature) -> Result<RelativeHumidity, Error> {
        Ok(RelativeHumidity(
            100.0 * self.water.0 / self.model.over_water(temperature, self.total)?.0,
        ))
    }

    /// Relative humidity over ice (equation 5), up to 0.01 °C.
    pub fn relative_humidity_over_ice(
        self,
        temperature: Temperature,
    ) -> Result<RelativeHumidity, Error> {
        Ok(RelativeHumidity(100.0 * self.water.0 / self.model.over_ice(temperature, self.total)?.0))
    }

    /// Without peroxide this is the relative humidity, up to [`RelativeSaturation::MAX`].
    pub fn relative_saturation(
        self,
        temperature: Temperature,
    ) -> Result<RelativeSaturation, Error> {
        Ok(RelativeSaturation::of(self.water.0, self.model.over_water(temperature, self.total)?.0))
    }

    /// The dew point (chapter 4.2); `None` outside the formula's range.
    pub fn dew_point(self) -> Option<Temperature> {
        self.saturates_at(Surface::Water, self.model.formula.range().max)
    }

    /// The frost point (chapter 4.4), which is the dew point from 0 °C up.
    pub fn frost_point(self) -> Option<Temperature> {
        if self.water.0 >= self.model.saturation(Surface::Water, 0.0, self.total) {
            self.dew_point()
        } else if self.water.0 >= self.model.saturation(Surface::Ice, 0.0, self.total) {
            // The fits for water and ice do not quite meet at 0 °C.
            Some(Temperature(0.0))
        } else {
            self.saturates_at(Surface::Ice, 0.0)
        }
    }

    fn saturates_at(self, surface: Surface, highest: f64) -> Option<Temperature> {
        let range = self.model.formula.range();
        if self.water.0 <= 0.0 {
            return None;
        }
        if self.model.formula == Formula::Magnus {
            let celsius = water::magnus_dew_point(self.water.0);
            return (range.min - 1e-9..=range.max + 1e-9)
                .contains(&celsius)
                .then_some(Temperature(celsius));
        }
        let ln_saturation = |celsius| self.model.saturation(surface, celsius, self.total).ln();
        solve::invert((range.min, highest), self.water.0.ln(), ln_saturation).map(Temperature)
    }

    /// Absolute humidity (equation 8).
    pub fn concentration(self, temperature: Temperature) -> Result<Concentration, Error> {
        water::TEMPERATURE.check(temperature.0)?;
        Ok(Concentration::of(Species::Water, self.water, temperature))
    }

    /// Grams of water to a kilogram of dry gas (equation 9); `None` where there is no dry gas.
    pub fn mixing_ratio(self) -> Option<f64> {
        self.ppm_by_mass_dry().map(|ppm| ppm.0 / 1000.0)
    }

    /// Enthalpy in kJ per kg of dry air, zero at 0 °C (equation 10); `None` in any other gas.
    pub fn enthalpy(self, temperature: Temperature) -> Option<f64> {
        let t = temperature.0;
        let ratio = self.mixing_ratio().filter(|_| self.model.gas == Gas::AIR)?;
        Some(1.006 * t + ratio / 1000.0 * (1.84 * t + 2501.0))
    }

    /// Volume of water in the wet gas (equation 13).
    pub fn ppm(self) -> Ppm {
        Ppm::by_volume(self.water, self.total)
    }

    /// Mass of water in the wet gas (equation 14).
    pub fn ppm_by_mass(self) -> Ppm {
        self.model.gas.by_mass(Species::Water, self.ppm())
    }

    /// Volume of water to volume of dry gas (equation 11); `None` where there is no dry gas.
    pub fn ppm_dry(self) -> Option<Ppm> {
        (self.water < self.total)
            .then(|| Ppm::by_volume(self.water, Pressure(self.total.0 - self.water.0)))
    }

    /// Mass of water to mass of dry gas (equation 12); `None` where there is no dry gas.
    pub fn ppm_by_mass_dry(self) -> Option<Ppm> {
        self.ppm_dry().map(|ppm| self.model.gas.by_mass(Species::Water, ppm))
    }

    /// The wet bulb temperature (chapter 9.2); `None` in any gas but air, or out of range.
    pub fn wet_bulb(self, temperature: Temperature) -> Option<Temperature> {
        let range = self.model.formula.range();
        let dry = range.check(temperature.0).ok().filter(|_| self.model.gas == Gas::AIR)?;
        let shown = |wet| self.model.psychrometer(wet, dry, self.total);
        solve::invert((range.min, (dry + 5.0).min(range.max)), self.water.0, shown).map(Temperature)
    }
}
