//! Water and peroxide vapour together: the whole of Vaisala's H₂O₂ note, B212206EN-A.

use super::activity::{self, Isotherm};
use super::{
    Concentration, Error, Gas, Ppm, Pressure, Range, RelativeHumidity, RelativeSaturation,
    Solution, Species, Temperature, solve, water,
};

const DEW_POINT: Range = water::TEMPERATURE.named("mixture dew point");
/// Three instruments' errors add up, so pure vapour may appear to exceed the total a little.
const OVERFILL: f64 = 1.05;
/// Slack for a round trip through rounding.
const ROUNDING: f64 = 1.0 + 1e-6;

/// An ideal gas that holds water and peroxide vapour.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Vapor {
    temperature: Temperature,
    total: Pressure,
    water: Pressure,
    peroxide: Pressure,
    isotherm: Isotherm,
}

/// Where cooling first makes liquid.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct MixtureDewPoint {
    temperature: Temperature,
    condensate: Solution,
}

impl MixtureDewPoint {
    /// The dew point. Below 0 °C it is over supercooled liquid, which is an extrapolation.
    pub fn temperature(self) -> Temperature {
        self.temperature
    }

    /// The first liquid to form.
    pub fn condensate(self) -> Solution {
        self.condensate
    }
}

impl Vapor {
    /// From the two partial pressures; −100 to 200 °C, and 1 Pa to 20 MPa in total.
    pub fn new(
        temperature: Temperature,
        total: Pressure,
        water: Pressure,
        peroxide: Pressure,
    ) -> Result<Self, Error> {
        let isotherm = isotherm(temperature, water::TEMPERATURE)?;
        check_fits(Pressure(water.0 + peroxide.0), total.as_total()?)?;
        Ok(Self { temperature, total, water, peroxide, isotherm })
    }

    /// From the peroxide's partial pressure and the relative saturation.
    pub fn from_peroxide_and_saturation(
        temperature: Temperature,
        total: Pressure,
        peroxide: Pressure,
        saturation: RelativeSaturation,
    ) -> Result<Self, Error> {
        let limit = isotherm(temperature, water::TEMPERATURE)?.water_limit(peroxide.0);
        if limit <= 0.0 {
            return Err(Error::NotUnique(
                "the peroxide alone is saturated, so RS says nothing about the water",
            ));
        }
        Self::new(temperature, total, Pressure(limit * uncapped(saturation)?), peroxide)
    }

    /// From the water's partial pressure and the relative saturation.
    pub fn from_water_and_saturation(
        temperature: Temperature,
        total: Pressure,
        water: Pressure,
        saturation: RelativeSaturation,
    ) -> Result<Self, Error> {
        let at = isotherm(temperature, water::TEMPERATURE)?;
        if water.0 <= 0.0 {
            return Err(Error::NotUnique("without water, RS says nothing about the peroxide"));
        }
        let limit = water.0 / uncapped(saturation)?;
        if limit > at.pure_water() * ROUNDING {
            return Err(Error::Inconsistent("RS is below RH, which peroxide cannot cause"));
        }
        Self::new(temperature, total, water, Pressure(at.peroxide_limit(limit)))
    }

    /// From the peroxide's partial pressure and the mixture dew point (equation 18).
    pub fn from_peroxide_and_dew_point(
        temperature: Temperature,
        total: Pressure,
        peroxide: Pressure,
        dew_point: Temperature,
    ) -> Result<Self, Error> {
        let at = isotherm(dew_point, DEW_POINT)?;
        if peroxide.0 > at.pure_peroxide() * ROUNDING {
            return Err(Error::Inconsistent(
                "the peroxide alone condenses above this mixture dew point",
            ));
        }
        Self::new(temperature, total, Pressure(at.water_limit(peroxide.0)), peroxide)
    }

    /// From the water's partial pressure and the mixture dew point (equation 19).
    pub fn from_water_and_dew_point(
        temperature: Temperature,
        total: Pressure,
        water: Pressure,
        dew_point: Temperature,
    ) -> Result<Self, Error> {
        let at = isotherm(dew_point, DEW_POINT)?;
        if water.0 > at.pure_water() * ROUNDING {
            return Err(Error::Inconsistent(
                "the water alone condenses above this mixture dew point",
            ));
        }
        Self::new(temperature, total, water, Pressure(at.peroxide_limit(water.0)))
    }

    /// From the relative saturation and the mixture dew point.
    ///
    /// At saturation every composition has both, so a dew point within 0.5 K of the temperature
    /// is refused, as is any pair that two compositions share.
    pub fn from_saturation_and_dew_point(
        temperature: Temperature,
        total: Pressure,
        saturation: RelativeSaturation,
        dew_point: Temperature,
    ) -> Result<Self, Error> {
        const STEPS: u32 = 200;
        const AMBIGUOUS: Error = Error::NotUnique(
            "more than one mixture has this RS and mixture dew point; give H₂O₂ or RH as well",
        );
        let (air, dew) =
            (isotherm(temperature, water::TEMPERATURE)?, isotherm(dew_point, DEW_POINT)?);
        if (temperature - dew_point).kelvin().abs() < 0.5 {
            return Err(AMBIGUOUS);
        }
        let wanted = uncapped(saturation)?;
        let miss = |x: f64| {
            RelativeSaturation::of(dew.water_over(x), air.water_limit(dew.peroxide_over(x))).0
                / 100.0
                - wanted
        };
        // Pure peroxide, at x = 1, has no water and so an RS of 0 whatever its dew point.
        let edge = |step: u32| f64::from(step) / f64::from(STEPS) * (1.0 - 1e-9);
        let water_only = (miss(0.0).abs() < wanted * (ROUNDING - 1.0)).then_some(0.0);
        let first = u32::from(water_only.is_some());
        let mut roots = water_only.into_iter().chain(
            (first..STEPS)
                .filter_map(|step| solve::root((edge(step), edge(step + 1)), 1e-12, miss)),
        );
        let x = roots
            .next()
            .ok_or(Error::Inconsistent("no mixture has this RS and this mixture dew point"))?;
        if roots.any(|other| (other - x).abs() > 1e-6) {
            return Err(AMBIGUOUS);
        }
        Self::new(temperature, total, Pressure(dew.water_over(x)), Pressure(dew.peroxide_over(x)))
    }

    /// The gas temperature.
    pub fn temperature(&self) -> Temperature {
        self.temperature
    }

    /// The total pressure.
    pub fn pressure(&self) -> Pressure {
        self.total
    }

    /// Pw or Ph.
    pub fn partial_pressure(&self, species: Species) -> Pressure {
        match species {
            Species::Water => self.water,
            Species::Peroxide => self.peroxide,
        }
    }

    /// Pws or Phs: the pressure over the pure liquid at the gas temperature (equations 5 and 6).
    pub fn saturation_pressure(&self, species: Species) -> Pressure {
        Pressure(match species {
            Species::Water => self.isotherm.pure_water(),
            Species::Peroxide => self.isotherm.pure_peroxide(),
        })
    }

    /// Pms: the water pressure that saturates the gas beside its peroxide (equation 17).
    pub fn mixture_saturation_pressure(&self) -> Pressure {
        Pressure(self.isotherm.water_limit(self.peroxide.0))
    }

    /// Parts per million by volume (equation 1).
    pub fn ppm(&self, species: Species) -> Ppm {
        Ppm::by_volume(self.partial_pressure(species), self.total)
    }

    /// Parts per million by mass (equation 2).
    pub fn ppm_by_mass(&self, species: Species, carrier: Gas) -> Ppm {
        carrier.by_mass(species, self.ppm(species))
    }

    /// Mass in a volume of gas (equation 20).
    pub fn concentration(&self, species: Species) -> Concentration {
        Concentration::of(species, self.partial_pressure(species), self.temperature)
    }

    /// Relative humidity, which is blind to the peroxide (equation 3).
    pub fn relative_humidity(&self) -> RelativeHumidity {
        RelativeHumidity(100.0 * self.water.0 / self.isotherm.pure_water())
    }

    /// Relative saturation (equation 4). It may exceed 100, up to [`RelativeSaturation::MAX`].
    pub fn relative_saturation(&self) -> RelativeSaturation {
        RelativeSaturation::of(self.water.0, self.mixture_saturation_pressure().0)
    }

    /// Relative saturation of the same vapour against a surface at another temperature.
    pub fn relative_saturation_at(
        &self,
        surface: Temperature,
    ) -> Result<RelativeSaturation, Error> {
        let at = isotherm(surface, water::TEMPERATURE)?;
        Ok(RelativeSaturation::of(self.water.0, at.water_limit(self.peroxide.0)))
    }

    /// The mixture dew point (chapter 8); `None` for gas so dry that it lies below −100 °C.
    pub fn dew_point(&self) -> Option<MixtureDewPoint> {
        let (celsius, x) = activity::dew_point(self.water.0, self.peroxide.0, self.temperature.0)?;
        Some(MixtureDewPoint {
            temperature: Temperature(celsius),
            condensate: Solution::with_mole_fraction(x),
        })
    }

    /// The peroxide, by volume, at which RS reaches 100 with the temperature and water unchanged.
    /// `None` if even pure peroxide vapour at this pressure would not condense.
    pub fn max_peroxide(&self) -> Option<Ppm> {
        let limit = Pressure(self.isotherm.peroxide_limit(self.water.0));
        (limit <= self.total).then(|| Ppm::by_volume(limit, self.total))
    }
}

fn isotherm(temperature: Temperature, range: Range) -> Result<Isotherm, Error> {
    range.check(temperature.0).map(Isotherm::at)
}

fn uncapped(saturation: RelativeSaturation) -> Result<f64, Error> {
    if saturation < RelativeSaturation::MAX {
        Ok(saturation.0 / 100.0)
    } else {
        Err(Error::NotUnique("an RS of 1000 % is the cap, which many mixtures share"))
    }
}

pub(super) fn check_fits(vapor: Pressure, total: Pressure) -> Result<(), Error> {
    if vapor.0 <= total.0 * OVERFILL {
        return Ok(());
    }
    Range::new("vapour pressure (which cannot exceed the total pressure)", 0.0, total.0, "Pa")
        .check(vapor.0)
        .map(drop)
}
