//! Works out a chamber's settings from past readings, for a replay.
//!
//! The cycle tracker must know each channel's interval and quantities. The daemon has those from
//! its config, and here they are observed in the data. Each limit of the recipe is then given its
//! channels. A limit that needs a quantity which the data lack is an error.

use std::time::Duration;

use anyhow::{Result, bail};

use crate::engine::{CycleSettings, Marking, PlaceSettings, Recipes};
use crate::model::{Field, FieldSet, Measurand, Name, Reading, Recipe, RecipeLimit, WallTime};

/// This many steps between readings are enough to find a channel's interval.
const MAX_TIME_STEPS: usize = 10_000;

/// What the readings of one channel show about it.
pub struct ObservedChannel {
    pub name: Name,
    /// The fields that had a value in any reading.
    pub fields: FieldSet,
    /// The names of its extra points, and of any input or point that had a fault.
    pub extras: Vec<Name>,
    pub last_time: Option<WallTime>,
    /// The times from each reading to the next.
    steps: Vec<Duration>,
}

impl ObservedChannel {
    pub fn new(name: Name) -> Self {
        Self {
            name,
            fields: FieldSet::default(),
            extras: Vec::new(),
            last_time: None,
            steps: Vec::new(),
        }
    }

    pub fn observe(&mut self, reading: &Reading) {
        for (field, _) in reading.values.iter() {
            self.fields = self.fields.union(FieldSet::of(&[field]));
        }
        let with_value = reading.extras.iter().map(|(name, _)| name);
        let with_fault = reading.faults.iter().map(|(name, _)| name);
        for name in with_value.chain(with_fault) {
            if !self.extras.contains(name) {
                self.extras.push(name.clone());
            }
        }
        if let Some(last) = self.last_time
            && self.steps.len() < MAX_TIME_STEPS
        {
            self.steps.push(reading.time.since(last));
        }
        self.last_time = Some(reading.time);
    }

    /// The median time between readings, or 1 s if there were fewer than two readings.
    pub fn interval(&self) -> Duration {
        let mut steps = self.steps.clone();
        steps.sort_unstable();
        steps.get(steps.len().saturating_sub(1) / 2).copied().unwrap_or(Duration::from_secs(1))
    }

    /// Whether the channel measures this. A dead channel is taken to have every field, so that the
    /// limits find its values missing and do not skip it.
    fn has(&self, measurand: &Measurand) -> bool {
        let is_dead = self.fields.without(FieldSet::of(&[Field::Pressure])) == FieldSet::default();
        match measurand {
            Measurand::Field(Field::Dose) => is_dead || self.fields.contains(Field::H2o2Ppm),
            Measurand::Field(field) => is_dead || self.fields.contains(*field),
            Measurand::WarmestRs => is_dead || self.fields.contains(Field::Rs),
            Measurand::Extra(name) => self.extras.contains(name),
        }
    }
}

/// Makes one chamber of these channels. `choose` returns the channels that a limit applies to, or
/// `None` for all that have its quantity.
pub fn chamber_settings(
    name: &Name,
    channels: &[ObservedChannel],
    marking: Marking,
    recipe: &Recipe,
    choose: impl Fn(&RecipeLimit) -> Result<Option<Vec<Name>>>,
) -> Result<CycleSettings> {
    let with_channels = |limit: &RecipeLimit| {
        let having = channels.iter().filter(|it| it.has(&limit.quantity)).map(|it| it.name.clone());
        let having: Vec<_> = having.collect();
        let RecipeLimit { name, quantity, .. } = limit;
        let channels = choose(limit)?.unwrap_or(having.clone());
        if let Some(lacking) = channels.iter().find(|channel| !having.contains(channel)) {
            bail!("limit `{name}` needs {quantity} at {lacking}, which the data do not have");
        } else if channels.is_empty() {
            bail!("limit `{name}` needs {quantity}, which the data do not have");
        }
        Ok(RecipeLimit { channels, ..limit.clone() })
    };
    let limits = recipe.limits.iter().map(with_channels).collect::<Result<_>>()?;
    let ppm = Measurand::Field(Field::H2o2Ppm);
    let water = Measurand::Field(Field::Rh);
    let has_probe = channels.iter().any(|it| it.has(&ppm) && it.has(&water));
    let place = |it: &ObservedChannel| PlaceSettings {
        name: it.name.clone(),
        label: it.name.to_string(),
        has_peroxide: it.has(&ppm),
        is_auxiliary: has_probe && it.has(&ppm) && !it.has(&water),
        devices: vec![(it.name.clone(), it.interval().max(Duration::from_millis(1)))],
        inputs: Vec::new(),
        surfaces: Vec::new(),
    };
    let recipes = Recipes { usual: Recipe { limits, ..recipe.clone() }, ..Recipes::default() };
    let places = channels.iter().map(place).collect();
    Ok(CycleSettings::new(name, name, places, marking, recipes))
}
