//! The two vapours, with their molar masses (both Vaisala notes, chapter 10).

/// A vapour.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Species {
    /// H₂O.
    Water,
    /// H₂O₂.
    Peroxide,
}

impl Species {
    /// In g/mol.
    pub const fn molar_mass(self) -> f64 {
        match self {
            Self::Water => 18.0146,
            Self::Peroxide => 34.0136,
        }
    }
}
