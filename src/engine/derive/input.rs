//! The measurements that a derivation can take, and their units.
//!
//! Several sets of measurements can fix the vapour state, such as temperature, RH and ppm of H₂O₂.
//! A `Basis` is the set that is chosen from those on offer. It decides which fields can be derived.

use crate::core::unit::{Dimension, Measure, Unit};
use crate::model::{Field, FieldSet, Keyword, keywords};

keywords! {
    Input {
        Temperature = "temperature",
        Pressure = "pressure",
        H2o2 = "h2o2",
        Rh = "rh",
        H2o = "h2o",
        DewPoint = "dew_point",
        FrostPoint = "frost_point",
        WetBulb = "wet_bulb",
        Rs = "rs",
        MixtureDewPoint = "mixture_dew_point",
    }
}

impl Input {
    /// The inputs that each give the water vapour directly, best first.
    pub const WATER: [Self; 5] =
        [Self::Rh, Self::H2o, Self::DewPoint, Self::FrostPoint, Self::WetBulb];

    /// Returns the input's flag on the command line.
    pub fn flag(self) -> String {
        format!("--{}", self.name().replace('_', "-"))
    }

    /// The unit of a bare number on the command line.
    pub fn usual_unit(self) -> Unit {
        match self {
            Self::Pressure => Unit::HECTOPASCAL,
            Self::H2o2 | Self::H2o => Unit::PPM,
            Self::Rh | Self::Rs => Unit::PERCENT,
            _ => Unit::CELSIUS,
        }
    }

    /// The unit of an instrument that names none. Only a percentage is safe to assume.
    pub fn implied_unit(self) -> Option<Unit> {
        Some(self.usual_unit()).filter(|&unit| unit == Unit::PERCENT)
    }

    pub fn check_unit(self, unit: Unit) -> Result<(), String> {
        let amount = matches!(self, Self::H2o2 | Self::H2o)
            && matches!(unit.dimension(), Dimension::Concentration | Dimension::Pressure);
        if amount || unit.dimension() == self.usual_unit().dimension() {
            Ok(())
        } else if unit.dimension() == Dimension::Current {
            Err(format!(
                "{self} cannot be in mA; give the point its transmitter's span and unit, such as loop = [0, 100], unit = \"{}\"",
                self.usual_unit()
            ))
        } else {
            Err(format!(
                "{self} cannot be in {unit}; expected a unit such as {}",
                self.usual_unit()
            ))
        }
    }

    /// %RH and %RS are one unit, but text that names one must not be taken for the other.
    pub fn check_spelling(self, text: &str) -> Result<(), String> {
        let (other, own) = match self {
            Self::Rh => ("RS", "relative humidity"),
            Self::Rs => ("RH", "relative saturation"),
            _ => return Ok(()),
        };
        let plain = text.to_ascii_uppercase().replace([' ', '.', '%'], "");
        if plain.ends_with(other) {
            Err(format!("`{text:.40}` is in %{other}, which is not the {own}"))
        } else {
            Ok(())
        }
    }

    /// The field that repeats this input.
    pub fn field(self) -> Field {
        match self {
            Self::Temperature => Field::Temperature,
            Self::Pressure => Field::Pressure,
            Self::H2o2 => Field::H2o2Ppm,
            Self::Rh => Field::Rh,
            Self::H2o => Field::H2oPpm,
            Self::DewPoint => Field::DewPoint,
            Self::FrostPoint => Field::FrostPoint,
            Self::WetBulb => Field::WetBulb,
            Self::Rs => Field::Rs,
            Self::MixtureDewPoint => Field::MixtureDewPoint,
        }
    }
}

/// An input or one of the surfaces.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Slot {
    Input(Input),
    Surface(usize),
}

impl Slot {
    pub fn name(self) -> &'static str {
        if let Self::Input(input) = self { input.name() } else { "surface" }
    }
}

/// The measurements at one moment. `None` is one that could not be had.
#[derive(Debug, Clone, Default)]
pub struct Inputs {
    measures: [Option<Measure>; Input::ALL.len()],
    pub surfaces: Vec<Option<Measure>>,
}

impl Inputs {
    pub fn get(&self, slot: Slot) -> Option<Measure> {
        match slot {
            Slot::Input(input) => self.measures[input as usize],
            Slot::Surface(index) => self.surfaces.get(index).copied().flatten(),
        }
    }

    pub fn set(&mut self, slot: Slot, measure: Option<Measure>) {
        match slot {
            Slot::Input(input) => self.measures[input as usize] = measure,
            Slot::Surface(index) => {
                self.surfaces.resize(self.surfaces.len().max(index + 1), None);
                self.surfaces[index] = measure;
            }
        }
    }
}

/// The inputs that the derivation rests on. It never falls back to others, so a channel's values
/// always mean the same.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Basis {
    /// `None` for a low-level sensor, which gives H₂O₂ alone.
    pub water: Option<Input>,
    pub peroxide: Option<Input>,
    pub has_temperature: bool,
    /// `rs` was given beside the basis, for comparison.
    pub has_probe_rs: bool,
}

impl Basis {
    /// Picks from what is offered, or says what to add. `spell` writes an input as the user would.
    pub fn choose(offered: &[Input], spell: impl Fn(Input) -> String) -> Result<Self, String> {
        let has = |input: &Input| offered.contains(input);
        let mut usable = Input::WATER.into_iter().find(has).into_iter().collect::<Vec<_>>();
        let peroxide = [Input::H2o2, Input::Rs, Input::MixtureDewPoint].into_iter().find(has);
        usable.extend(
            [Input::Rs, Input::MixtureDewPoint]
                .into_iter()
                .filter(|input| has(input) && Some(*input) != peroxide),
        );
        let Some(&water) = usable.first() else {
            let choices =
                [Input::Rh, Input::DewPoint, Input::FrostPoint, Input::H2o].map(&spell).join(", ");
            return Err(match peroxide {
                Some(Input::H2o2) => format!(
                    "H₂O₂ alone does not fix the vapour state; add one of {choices}, {} or {}",
                    spell(Input::Rs),
                    spell(Input::MixtureDewPoint)
                ),
                Some(other) => format!(
                    "{} alone does not fix the vapour state; add {} or {}",
                    spell(other),
                    spell(Input::H2o2),
                    spell(Input::Rh)
                ),
                None => format!("nothing gives the water vapour; add one of {choices}"),
            });
        };
        let has_temperature = has(&Input::Temperature);
        if !has_temperature && (peroxide.is_some() || matches!(water, Input::Rh | Input::WetBulb)) {
            let needs = spell(peroxide.unwrap_or(water));
            return Err(format!(
                "{needs} needs the gas temperature; add {}",
                spell(Input::Temperature)
            ));
        }
        let has_probe_rs = has(&Input::Rs) && water != Input::Rs && peroxide != Some(Input::Rs);
        Ok(Self { water: Some(water), peroxide, has_temperature, has_probe_rs })
    }

    /// H₂O₂ with nothing that gives the water, if that is what is offered.
    pub fn low_level(offered: &[Input]) -> Option<Self> {
        use Input::{H2o2, Pressure, Temperature};
        let is_alone = offered.iter().all(|input| matches!(input, H2o2 | Temperature | Pressure));
        (is_alone && offered.contains(&H2o2)).then(|| Self {
            water: None,
            peroxide: Some(H2o2),
            has_temperature: offered.contains(&Temperature),
            has_probe_rs: false,
        })
    }

    /// Whether the vapour state depends on this input.
    pub fn depends_on(self, input: Input) -> bool {
        matches!(input, Input::Temperature | Input::Pressure)
            || Some(input) == self.water
            || Some(input) == self.peroxide
    }

    pub fn uses(self, input: Input) -> bool {
        self.depends_on(input) || (input == Input::Rs && self.has_probe_rs)
    }

    /// The fields that the derivation can give.
    pub fn fields(self, has_surfaces: bool, has_tolerances: bool) -> FieldSet {
        use Field::*;
        if self.water.is_none() {
            let more: &[Field] =
                if self.has_temperature { &[Temperature, H2o2Milligrams] } else { &[] };
            return FieldSet::of(&[Pressure, H2o2Ppm, H2o2PpmMass, Ph]).union(FieldSet::of(more));
        }
        let has_place = self.has_temperature || has_surfaces;
        let groups: [(bool, &[Field]); 8] = [
            (true, &[Pressure, H2oPpm, H2oPpmDry, H2oPpmMass, H2oPpmMassDry, MixingRatio, Pw]),
            (self.has_temperature, &[Temperature, Rh, Rs, H2oGrams, RhIce, Enthalpy, WetBulb, Pws]),
            (has_place, &[ColdestRs, DewMargin]),
            (has_surfaces, &[Coldest]),
            (has_place && has_tolerances, &[RsUncertainty]),
            (self.has_probe_rs, &[ProbeRs]),
            (self.peroxide.is_none(), &[DewPoint, FrostPoint]),
            (
                self.peroxide.is_some(),
                &[
                    H2o2Ppm,
                    H2o2Milligrams,
                    MixtureDewPoint,
                    Condensate,
                    H2o2MaxPpm,
                    H2o2PpmMass,
                    Ph,
                    Phs,
                    Pms,
                ],
            ),
        ];
        groups
            .iter()
            .filter(|(applies, _)| *applies)
            .fold(FieldSet::default(), |all, (_, fields)| all.union(FieldSet::of(fields)))
    }
}
