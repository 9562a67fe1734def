//! The settings of a chamber's cycles: where they are measured, what starts and ends them, and
//! which recipes they must meet.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::DetectedPhase;
use crate::model::{Keyword, Name, Recipe};

#[derive(Debug, Clone, PartialEq)]
pub struct CycleSettings {
    pub name: Name,
    pub label: String,
    pub places: Vec<PlaceSettings>,
    pub marking: Marking,
    pub recipes: Recipes,
    /// How the inputs are measured. The engine fills this in; see `engine/methods.rs`.
    pub methods: BTreeMap<String, String>,
}

impl CycleSettings {
    pub fn new(
        name: &Name,
        label: &str,
        places: Vec<PlaceSettings>,
        marking: Marking,
        recipes: Recipes,
    ) -> Self {
        let methods = BTreeMap::new();
        Self { name: name.clone(), label: label.into(), places, marking, recipes, methods }
    }

    /// Returns settings for a lone channel of which only the name is known. It is polled once a
    /// second.
    pub fn of_one(name: &Name, label: &str) -> Self {
        let place = PlaceSettings {
            name: name.clone(),
            label: label.into(),
            has_peroxide: true,
            is_auxiliary: false,
            devices: vec![(name.clone(), Duration::from_secs(1))],
            inputs: Vec::new(),
            surfaces: Vec::new(),
        };
        Self::new(name, label, vec![place], Marking::Ppm(PpmMarks::default()), Recipes::default())
    }

    /// Describes in words each setting that must not change while a cycle runs. These texts are
    /// saved with the cycle and compared later, so their wording is part of the store's format.
    pub(super) fn required_config(&self) -> BTreeSet<String> {
        let marking = match &self.marking {
            Marking::Ppm(PpmMarks { start_ppm, end_ppm, end_delay }) => {
                format!("start_ppm {start_ppm}, end_ppm {end_ppm}, end_delay {end_delay:?}")
            }
            Marking::Point { source, .. } => format!("the marker {source}"),
        };
        let inputs = self
            .places
            .iter()
            .flat_map(|place| place.inputs.iter().map(|input| format!("{}'s {input}", place.name)));
        inputs.chain([marking]).collect()
    }
}

/// One of a chamber's channels.
#[derive(Debug, Clone, PartialEq)]
pub struct PlaceSettings {
    pub name: Name,
    pub label: String,
    pub has_peroxide: bool,
    /// This is a low-level sensor beside full probes. It is over its range for much of a good
    /// cycle, so its gaps count only where a limit needs it.
    pub is_auxiliary: bool,
    /// The devices that its fields come from, with their intervals. The first is the main device.
    pub devices: Vec<(Name, Duration)>,
    /// Each input and its source, in words.
    pub inputs: Vec<String>,
    /// What people call each of its surfaces.
    pub surfaces: Vec<Name>,
}

impl PlaceSettings {
    pub fn interval(&self) -> Duration {
        self.devices[0].1
    }
}

/// What starts and ends a cycle.
#[derive(Debug, Clone, PartialEq)]
pub enum Marking {
    Ppm(PpmMarks),
    /// A PLC's marker. 0 is idle, and any other value is a phase.
    Point {
        source: String,
        interval: Duration,
        phases: BTreeMap<i64, Name>,
    },
}

impl Marking {
    pub fn can_have_phase(&self, phase: &str) -> bool {
        let Self::Point { phases, .. } = self else {
            return DetectedPhase::from_name(phase).is_some();
        };
        let code = phase.strip_prefix("phase ").and_then(|code| code.parse().ok());
        phases.values().any(|name| **name == *phase)
            || code.is_some_and(|code| code != 0 && !phases.contains_key(&code))
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct PpmMarks {
    pub start_ppm: f32,
    pub end_ppm: f32,
    pub end_delay: Duration,
}

impl Default for PpmMarks {
    fn default() -> Self {
        Self { start_ppm: 20.0, end_ppm: 10.0, end_delay: Duration::from_secs(30) }
    }
}

#[derive(Debug, Clone, PartialEq, Default)]
pub struct Recipes {
    /// The recipe of every cycle. Where a PLC chooses, it is used only if the choice is not known.
    pub usual: Recipe,
    pub by_code: BTreeMap<i64, Recipe>,
}

impl Recipes {
    pub fn iter(&self) -> impl Iterator<Item = &Recipe> {
        [&self.usual].into_iter().chain(self.by_code.values())
    }

    /// Whether a cycle can fail, or be incomplete.
    pub fn demand_anything(&self) -> bool {
        self.usual.demands_anything() || !self.by_code.is_empty()
    }
}
