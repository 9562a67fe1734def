//! How much solution a closed chamber takes before its gas saturates, with no losses.

use super::activity::Isotherm;
use super::constants::GAS_CONSTANT;
use super::{
    Error, Pressure, Range, RelativeSaturation, Solution, Species, Temperature, Vapor, solve, water,
};

/// A sealed chamber and the gas in it before injection.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Chamber {
    cubic_meters: f64,
    start: Vapor,
    coldest: Temperature,
}

/// What a [`Chamber`] takes, and the gas that results.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Injection {
    grams: f64,
    vapor: Vapor,
}

impl Injection {
    /// The mass of solution.
    pub fn grams(&self) -> f64 {
        self.grams
    }

    /// The gas afterwards. Its total pressure has risen by the vapour added.
    pub fn vapor(&self) -> &Vapor {
        &self.vapor
    }
}

impl Chamber {
    /// A chamber of 1 mL to a million m³, whose walls are at the gas temperature.
    pub fn new(cubic_meters: f64, start: Vapor) -> Result<Self, Error> {
        let cubic_meters = Range::new("volume", 1e-6, 1e6, "m³").check(cubic_meters)?;
        Ok(Self { cubic_meters, start, coldest: start.temperature() })
    }

    /// The same chamber with a surface, which saturates first if it is colder than the gas.
    pub fn with_surface(self, surface: Temperature) -> Result<Self, Error> {
        let celsius = water::TEMPERATURE.named("surface temperature").check(surface.0)?;
        Ok(Self { coldest: Temperature(celsius.min(self.coldest.0)), ..self })
    }

    /// Vaporizes `solution` until the coldest place reaches `target`, at most 100 %RS.
    pub fn fill(&self, solution: Solution, target: RelativeSaturation) -> Result<Injection, Error> {
        let start = self.start.relative_saturation_at(self.coldest)?.0;
        if start > 100.0 + 1e-9 {
            return Err(Error::Inconsistent("the chamber is saturated before any injection"));
        }
        Range::new("target RS", (start - 1e-9).max(0.01), 100.0, "%").check(target.0)?;
        let (x, cold) = (solution.mole_fraction(), Isotherm::at(self.coldest.0));
        let after = |added: f64| {
            let before = |species| self.start.partial_pressure(species).0;
            (before(Species::Water) + (1.0 - x) * added, before(Species::Peroxide) + x * added)
        };
        let excess = |added: f64| {
            let (water, peroxide) = after(added);
            // Past pure peroxide's saturation the limit stays 0; the last term keeps this rising.
            water - target.0 / 100.0 * cold.water_limit(peroxide)
                + (peroxide - cold.pure_peroxide()).max(0.0)
        };
        let most = 2.0 * (cold.pure_water() + cold.pure_peroxide());
        let added = solve::root((0.0, most), most * 1e-13, excess).unwrap_or(0.0);
        let ((water, peroxide), temperature) = (after(added), self.start.temperature());
        let total = Pressure(self.start.pressure().0 + added);
        let moles = added * self.cubic_meters / (GAS_CONSTANT * temperature.kelvin());
        Ok(Injection {
            grams: moles / solution.moles_per_gram(),
            vapor: Vapor::new(temperature, total, Pressure(water), Pressure(peroxide))?,
        })
    }
}
