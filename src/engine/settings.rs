//! What the engine is told to do.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::{CycleSettings, Derivation, Input, Rule};
use crate::core::unit::{Measure, Unit};
use crate::model::{FieldSet, Name};

#[derive(Debug, Clone, PartialEq, Default)]
pub struct Settings {
    pub channels: Vec<ChannelSettings>,
    pub probes: BTreeMap<Name, ProbeLimits>,
    pub config_hash: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct ProbeLimits {
    /// How long a calibration holds, for a probe that tells its date.
    pub calibration_interval: Option<Duration>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct ChannelSettings {
    pub name: Name,
    pub label: String,
    pub derivation: Derivation,
    pub bindings: Vec<Binding>,
    /// Each of this device's polls gives one reading.
    pub main_device: Name,
    pub interval: Duration,
    pub published: FieldSet,
    pub rules: Vec<Rule>,
    pub forecast_window: Duration,
    pub cycle: Option<CycleSettings>,
}

impl ChannelSettings {
    pub fn devices(&self) -> BTreeSet<Name> {
        self.bindings.iter().filter_map(|binding| Some(binding.point()?.device.clone())).collect()
    }
}

/// One thing that a channel takes in.
#[derive(Debug, Clone, PartialEq)]
pub struct Binding {
    /// Its key under `faults`.
    pub name: Name,
    pub role: Role,
    pub source: Source,
}

impl Binding {
    pub fn point(&self) -> Option<&PointRef> {
        match &self.source {
            Source::Point(point) => Some(point),
            Source::Constant(_) => None,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Role {
    Input(Input),
    Surface,
    Extra,
    CyclePhase,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Source {
    Constant(Measure),
    Point(PointRef),
}

#[derive(Debug, Clone, PartialEq)]
pub struct PointRef {
    pub device: Name,
    pub point: Name,
    /// Its place in the device's samples.
    pub index: usize,
    pub interval: Duration,
    pub stuck_after: Option<Duration>,
    pub unit: Option<Unit>,
    /// The greatest value that its `range` or its `loop` allows.
    pub top: Option<f64>,
}
