//! The gas that carries the vapours, with its molar mass (both Vaisala notes, chapter 10).

use super::{Error, Ppm, Range, Species};

/// The dry gas that carries the vapour.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Gas {
    molar_mass: f64,
    /// Hardy fitted the enhancement factor for air; the note allows it for nitrogen too.
    pub(super) enhanced: bool,
}

impl Gas {
    /// Dry air.
    pub const AIR: Self = Self { molar_mass: 28.965, enhanced: true };
    /// Nitrogen.
    pub const NITROGEN: Self = Self { molar_mass: 28.013, enhanced: true };

    /// Any other gas, 1 to 300 g/mol. It is taken as ideal.
    pub fn from_molar_mass(grams_per_mole: f64) -> Result<Self, Error> {
        let molar_mass = Range::new("molar mass", 1.0, 300.0, "g/mol").check(grams_per_mole)?;
        Ok(Self { molar_mass, enhanced: false })
    }

    /// A mixture, from each gas and its share by volume. The shares must add up to 1 ± 0.001.
    pub fn mixture(parts: &[(Self, f64)]) -> Result<Self, Error> {
        let (mut mass, mut total) = (0.0, 0.0);
        for &(gas, share) in parts {
            mass += gas.molar_mass * Range::new("share", 0.0, 1.0, "mol/mol").check(share)?;
            total += share;
        }
        Range::new("sum of the shares", 0.999, 1.001, "mol/mol").check(total)?;
        Self::from_molar_mass(mass / total)
    }

    /// Reads the name of a gas that the notes list, or a molar mass in g/mol.
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let molar_mass = match text.to_lowercase().as_str() {
            "air" => return Ok(Self::AIR),
            "nitrogen" | "n2" => return Ok(Self::NITROGEN),
            "oxygen" | "o2" => 31.999,
            "argon" | "ar" => 39.948,
            "co2" => 44.01,
            "hydrogen" | "h2" => 2.0156,
            other => super::unit::parse_number(other.trim_end_matches("g/mol")).map_err(|error| {
                format!("{error}; write air, nitrogen, oxygen, argon, co2, hydrogen, or a molar mass in g/mol")
            })?,
        };
        Self::from_molar_mass(molar_mass).map_err(|error| error.to_string())
    }

    /// In g/mol.
    pub fn molar_mass(self) -> f64 {
        self.molar_mass
    }

    /// A share by volume as a share by mass (H₂O₂ note, equation 2).
    pub(crate) fn by_mass(self, species: Species, by_volume: Ppm) -> Ppm {
        Ppm(by_volume.0 * species.molar_mass() / self.molar_mass)
    }
}
