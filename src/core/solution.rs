//! Liquid peroxide: Drefahl's measures of strength, Easton's densities, and the vapour above it.

use super::activity::Isotherm;
use super::{Error, Pressure, Range, Species, Temperature, solve, water};

/// g/mol, as Drefahl has it. Only this reproduces that note's Table 1.
const PEROXIDE: f64 = 34.016;
/// g/mol, on the same atomic weights.
const WATER: f64 = 18.016;
/// mL/mol of oxygen at 0 °C and one atmosphere.
const MOLAR_VOLUME: f64 = 22_414.0;
const DENSITY_TEMPERATURE: Range = Range::new("temperature of the solution", 0.0, 96.0, "°C");
/// °C, and the cubic in the mass fraction that gives g/mL (Drefahl's Table 2).
const EASTON: [(f64, [f64; 4]); 5] = [
    (0.0, [0.9998, 0.399_39, 0.017_58, 0.054_70]),
    (10.0, [0.9997, 0.367_90, 0.062_08, 0.029_54]),
    (25.0, [0.9970, 0.346_72, 0.069_95, 0.028_85]),
    (50.0, [0.9880, 0.313_82, 0.094_02, 0.019_10]),
    (96.0, [0.9612, 0.276_52, 0.119_56, 0.0]),
];

/// Hydrogen peroxide in water. Measures by volume take the liquid's temperature, 0 to 96 °C.
///
/// ```
/// use peroxd::core::{Solution, Temperature};
///
/// let volumes = Solution::from_mass_percent(35.0)?.volume_strength(Temperature::from_celsius(20.0)?)?;
/// assert!((volumes - 130.44).abs() < 0.01);
/// # Ok::<(), peroxd::core::Error>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub struct Solution {
    mass_fraction: f64,
}

impl Solution {
    const PURE: Self = Self { mass_fraction: 1.0 };

    /// From percent by mass, 0 to 100.
    pub fn from_mass_percent(percent: f64) -> Result<Self, Error> {
        let percent = Range::new("mass percent", 0.0, 100.0, "%").check(percent)?;
        Ok(Self { mass_fraction: percent / 100.0 })
    }

    /// From the mole fraction of peroxide, 0 to 1.
    pub fn from_mole_fraction(fraction: f64) -> Result<Self, Error> {
        Range::new("mole fraction", 0.0, 1.0, "mol/mol")
            .check(fraction)
            .map(Self::with_mole_fraction)
    }

    pub(super) fn with_mole_fraction(x: f64) -> Self {
        Self { mass_fraction: x * PEROXIDE / (x * PEROXIDE + (1.0 - x) * WATER) }
    }

    /// From moles in a kilogram of water.
    pub fn from_molality(molality: f64) -> Result<Self, Error> {
        let grams = Range::new("molality", 0.0, 1e6, "mol/kg").check(molality)? * PEROXIDE;
        Ok(Self { mass_fraction: grams / (grams + 1000.0) })
    }

    /// From moles in a litre of solution.
    pub fn from_molarity(molarity: f64, temperature: Temperature) -> Result<Self, Error> {
        Self::from_volumetric(("molarity", "mol/L"), molarity, |s| s.molarity(temperature))
    }

    /// From grams in a litre of solution.
    pub fn from_grams_per_liter(grams: f64, temperature: Temperature) -> Result<Self, Error> {
        Self::from_volumetric(("concentration", "g/L"), grams, |s| s.grams_per_liter(temperature))
    }

    /// From the volumes of oxygen that one volume of solution gives off (equation 9).
    pub fn from_volume_strength(volumes: f64, temperature: Temperature) -> Result<Self, Error> {
        Self::from_volumetric(("volume strength", "volumes"), volumes, |s| {
            s.volume_strength(temperature)
        })
    }

    fn from_volumetric(
        (quantity, unit): (&'static str, &'static str),
        value: f64,
        measure: impl Fn(Self) -> Result<f64, Error>,
    ) -> Result<Self, Error> {
        Range::new(quantity, 0.0, measure(Self::PURE)?, unit).check(value)?;
        solve::invert((0.0, 1.0), value, |mass_fraction| {
            measure(Self { mass_fraction }).unwrap_or(f64::NAN)
        })
        .map(|mass_fraction| Self { mass_fraction })
        .ok_or(Error::Inconsistent("no solution has this strength"))
    }

    /// Percent by mass (equation 12).
    pub fn mass_percent(self) -> f64 {
        self.mass_fraction * 100.0
    }

    /// The mole fraction of peroxide (equation 13).
    pub fn mole_fraction(self) -> f64 {
        self.mass_fraction / PEROXIDE / self.moles_per_gram()
    }

    pub(crate) fn moles_per_gram(self) -> f64 {
        self.mass_fraction / PEROXIDE + (1.0 - self.mass_fraction) / WATER
    }

    /// Moles in a kilogram of water (equation 15); `None` for pure peroxide.
    pub fn molality(self) -> Option<f64> {
        let w = self.mass_fraction;
        (w < 1.0).then(|| 1000.0 * w / (PEROXIDE * (1.0 - w)))
    }

    /// In g/mL (equations 16 and 17).
    pub fn density(self, temperature: Temperature) -> Result<f64, Error> {
        let celsius = DENSITY_TEMPERATURE.check(temperature.0)?;
        let upper = EASTON.partition_point(|&(t, _)| t < celsius).max(1);
        let [(cold, below), (warm, above)] = [EASTON[upper - 1], EASTON[upper]]
            .map(|(t, c)| (t, water::cubic(c, self.mass_fraction)));
        Ok(below + (above - below) * (celsius - cold) / (warm - cold))
    }

    /// Grams of peroxide in a litre of solution.
    pub fn grams_per_liter(self, temperature: Temperature) -> Result<f64, Error> {
        Ok(1000.0 * self.density(temperature)? * self.mass_fraction)
    }

    /// Moles in a litre of solution (equation 14).
    pub fn molarity(self, temperature: Temperature) -> Result<f64, Error> {
        Ok(self.grams_per_liter(temperature)? / PEROXIDE)
    }

    /// Volumes of oxygen, at 0 °C and one atmosphere, from one volume of solution (equation 8).
    pub fn volume_strength(self, temperature: Temperature) -> Result<f64, Error> {
        Ok(self.molarity(temperature)? / 1000.0 / 2.0 * MOLAR_VOLUME)
    }

    /// The partial pressure above the liquid (H₂O₂ note, equations 8 and 9), −100 to 200 °C.
    pub fn vapor_pressure(
        self,
        species: Species,
        temperature: Temperature,
    ) -> Result<Pressure, Error> {
        let at = Isotherm::at(water::TEMPERATURE.check(temperature.0)?);
        Ok(Pressure(match species {
            Species::Water => at.water_over(self.mole_fraction()),
            Species::Peroxide => at.peroxide_over(self.mole_fraction()),
        }))
    }

    /// The temperature at which the vapour reaches `total`, if that is within 0 to 200 °C.
    pub fn boiling_point(self, total: Pressure) -> Result<Temperature, Error> {
        let x = self.mole_fraction();
        let vapor = |celsius| {
            let at = Isotherm::at(celsius);
            (at.water_over(x) + at.peroxide_over(x)) / 100.0
        };
        let (low, high) = (0.0, water::TEMPERATURE.max);
        let wanted = Range::new("pressure for a boiling point", vapor(low), vapor(high), "hPa")
            .check(total.hectopascals())?;
        solve::invert((low, high), wanted.ln(), |celsius| vapor(celsius).ln())
            .map(Temperature)
            .ok_or(Error::Inconsistent("the solution does not boil at this pressure"))
    }
}
