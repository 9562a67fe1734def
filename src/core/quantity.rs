//! Checked quantities. A value of any of these types is finite and physically possible.

use std::ops::Sub;

use super::constants::{GAS_CONSTANT, PASCALS_PER_PSI, PASCALS_PER_TORR, ZERO_CELSIUS};
use super::water::{self, Surface};
use super::{Error, Range, Species};

/// A temperature, as distinct from a [`TemperatureDifference`].
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub struct Temperature(pub(super) f64);

impl Temperature {
    /// From degrees Celsius, −273.15 to 1000. Each equation has a narrower range of its own.
    pub fn from_celsius(celsius: f64) -> Result<Self, Error> {
        Range::new("temperature", -ZERO_CELSIUS, 1000.0, "°C").check(celsius).map(Self)
    }

    /// From kelvin.
    pub fn from_kelvin(kelvin: f64) -> Result<Self, Error> {
        Self::from_celsius(kelvin - ZERO_CELSIUS)
    }

    /// From degrees Fahrenheit.
    pub fn from_fahrenheit(fahrenheit: f64) -> Result<Self, Error> {
        Self::from_celsius((fahrenheit - 32.0) / 1.8)
    }

    /// In degrees Celsius.
    pub fn celsius(self) -> f64 {
        self.0
    }

    /// In kelvin.
    pub fn kelvin(self) -> f64 {
        self.0 + ZERO_CELSIUS
    }

    /// In degrees Fahrenheit.
    pub fn fahrenheit(self) -> f64 {
        self.0 * 1.8 + 32.0
    }
}

impl Sub for Temperature {
    type Output = TemperatureDifference;

    fn sub(self, other: Self) -> TemperatureDifference {
        TemperatureDifference(self.0 - other.0)
    }
}

/// One [`Temperature`] less another.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub struct TemperatureDifference(f64);

impl TemperatureDifference {
    /// In kelvin.
    pub fn kelvin(self) -> f64 {
        self.0
    }
}

/// An absolute pressure, total or partial.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub struct Pressure(pub(super) f64);

impl Pressure {
    /// One standard atmosphere, 1013.25 hPa.
    pub const STANDARD: Self = Self(101_325.0);
    /// No pressure: the partial pressure of what is absent.
    pub const ZERO: Self = Self(0.0);
    pub(crate) const TOTAL: Range = Range::new("pressure", 0.01, 200_000.0, "hPa");

    /// From pascals, 0 to 100 MPa.
    pub fn from_pascals(pascals: f64) -> Result<Self, Error> {
        Range::new("pressure", 0.0, 1e8, "Pa").check(pascals).map(Self)
    }

    /// From hectopascals, which are millibars.
    pub fn from_hectopascals(hectopascals: f64) -> Result<Self, Error> {
        Self::from_pascals(hectopascals * 100.0)
    }

    /// In pascals.
    pub fn pascals(self) -> f64 {
        self.0
    }

    /// In hectopascals.
    pub fn hectopascals(self) -> f64 {
        self.0 / 100.0
    }

    /// In torr, which is mmHg.
    pub fn torr(self) -> f64 {
        self.0 / PASCALS_PER_TORR
    }

    /// In pounds per square inch, absolute.
    pub fn psia(self) -> f64 {
        self.0 / PASCALS_PER_PSI
    }

    /// Refuses a total pressure that the gas equations do not cover.
    pub(crate) fn as_total(self) -> Result<Self, Error> {
        Self::TOTAL.check(self.hectopascals()).map(|_| self)
    }
}

/// Water's partial pressure as a share of what saturates pure water.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub struct RelativeHumidity(pub(super) f64);

impl RelativeHumidity {
    /// From percent, 0 to 110: a wet probe reads a little over 100.
    pub fn from_percent(percent: f64) -> Result<Self, Error> {
        Range::new("relative humidity", 0.0, 110.0, "%").check(percent).map(Self)
    }

    /// In percent.
    pub fn percent(self) -> f64 {
        self.0
    }

    /// Water's partial pressure in an ideal gas (H₂O₂ note, equation 3), −100 to 200 °C.
    pub fn partial_pressure(self, temperature: Temperature) -> Result<Pressure, Error> {
        let celsius = water::TEMPERATURE.check(temperature.0)?;
        Ok(Pressure(self.0 / 100.0 * water::sonntag(Surface::Water, celsius)))
    }
}

/// Water's partial pressure as a share of what saturates the mixture: condensation starts at 100.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub struct RelativeSaturation(pub(super) f64);

impl RelativeSaturation {
    /// 1000 %, the cap. It also stands for peroxide that is saturated without any water.
    pub const MAX: Self = Self(1000.0);

    /// From percent, 0 to 1000.
    pub fn from_percent(percent: f64) -> Result<Self, Error> {
        Range::new("relative saturation", 0.0, Self::MAX.0, "%").check(percent).map(Self)
    }

    /// In percent.
    pub fn percent(self) -> f64 {
        self.0
    }

    pub(super) fn of(water_pa: f64, saturation_pa: f64) -> Self {
        if saturation_pa > 0.0 {
            Self((100.0 * water_pa / saturation_pa).min(Self::MAX.0))
        } else {
            Self::MAX
        }
    }
}

/// Parts per million. Whether by volume or by mass is said where one is taken or returned.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub struct Ppm(pub(super) f64);

impl Ppm {
    /// From a number of parts, 0 to a million.
    pub fn new(parts: f64) -> Result<Self, Error> {
        Range::new("concentration", 0.0, 1e6, "ppm").check(parts).map(Self)
    }

    /// The number of parts.
    pub fn get(self) -> f64 {
        self.0
    }

    /// The partial pressure of this share by volume (H₂O₂ note, equation 1).
    pub fn partial_pressure(self, total: Pressure) -> Pressure {
        Pressure(self.0 * 1e-6 * total.0)
    }

    pub(crate) fn by_volume(partial: Pressure, total: Pressure) -> Self {
        Self(partial.0 / total.0 * 1e6)
    }
}

/// Mass of a vapour in a volume of gas.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub struct Concentration(f64);

impl Concentration {
    /// From g/m³, which is mg/L; 0 to 10 000.
    pub fn from_grams_per_cubic_meter(grams: f64) -> Result<Self, Error> {
        Range::new("concentration", 0.0, 1e4, "g/m³").check(grams).map(Self)
    }

    /// In g/m³.
    pub fn grams_per_cubic_meter(self) -> f64 {
        self.0
    }

    /// In mg/m³.
    pub fn milligrams_per_cubic_meter(self) -> f64 {
        self.0 * 1e3
    }

    /// The partial pressure of that much of `species` (H₂O₂ note, equation 20).
    pub fn partial_pressure(self, species: Species, temperature: Temperature) -> Pressure {
        Pressure(self.0 * GAS_CONSTANT * temperature.kelvin() / species.molar_mass())
    }

    pub(crate) fn of(species: Species, partial: Pressure, temperature: Temperature) -> Self {
        Self(species.molar_mass() * partial.0 / (GAS_CONSTANT * temperature.kelvin()))
    }
}
