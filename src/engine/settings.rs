//! The engine's settings: its channels, its chambers and its devices' probes.
//!
//! The `config` module builds them from the config file. The settings of cycles are in
//! `cycle/settings.rs`.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::time::Duration;

use super::{CycleSettings, Derivation, Input, PlaceSettings, Rule};
use crate::core::unit::{Measure, Unit};
use crate::model::{Correction, FieldSet, Name};

#[derive(Debug, Clone, PartialEq, Default)]
pub struct Settings {
    pub channels: Vec<ChannelSettings>,
    /// A channel that has cycles of its own is listed here too, as a chamber of one with the same
    /// name.
    pub chambers: Vec<ChamberSettings>,
    pub probes: BTreeMap<Name, ProbeSettings>,
    pub config_hash: String,
}

/// What the config says about the probe at one device.
#[derive(Debug, Clone, PartialEq, Default)]
pub struct ProbeSettings {
    pub checks: ProbeChecks,
    /// The names of its points that are in use, and the corrections that some of them have.
    pub points: Vec<Name>,
    pub corrections: BTreeMap<Name, Correction>,
    /// Where the device is connected, such as "unit 240 on /dev/ttyUSB0".
    pub connection: String,
    pub tells: ProbeTells,
}

/// The keys by which a site asks for checks on a probe.
#[derive(Debug, Clone, PartialEq, Default)]
pub struct ProbeChecks {
    /// How long a calibration stays valid.
    pub calibration_interval: Option<Duration>,
    /// The probe that the device's corrections belong to.
    pub calibration_serial: Option<String>,
}

/// What a device can be asked about its probe, going by its profile.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct ProbeTells {
    pub anything: bool,
    pub serial_number: bool,
    pub given_temperature: bool,
    pub clipping_limit: bool,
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
}

#[derive(Debug, Clone, PartialEq)]
pub struct ChamberSettings {
    pub cycles: CycleSettings,
    /// The PLC's point that gives the phase.
    pub marker: Option<Binding>,
    /// The PLC's point that chooses the recipe.
    pub choice: Option<Binding>,
    pub rules: Vec<Rule>,
}

impl ChannelSettings {
    /// Describes this channel as one of a chamber's places.
    pub fn as_place(&self, is_auxiliary: bool) -> PlaceSettings {
        let mut devices = vec![(self.main_device.clone(), self.interval)];
        let mut inputs = Vec::new();
        for binding in self.bindings.iter().filter(|binding| binding.role != Role::Signal) {
            inputs.push(format!("{} = {}", binding.name, binding.source));
            if let Some(point) = binding.point().filter(|_| binding.role != Role::Extra)
                && devices.iter().all(|(device, _)| *device != point.device)
            {
                devices.push((point.device.clone(), point.interval));
            }
        }
        PlaceSettings {
            name: self.name.clone(),
            label: self.label.clone(),
            has_peroxide: self.derivation.basis.peroxide.is_some(),
            is_auxiliary,
            devices,
            inputs,
            surfaces: self
                .bindings
                .iter()
                .filter(|it| it.role == Role::Surface)
                .map(Binding::surface_name)
                .collect(),
        }
    }

    pub fn devices(&self) -> BTreeSet<Name> {
        self.bindings.iter().filter_map(|binding| Some(binding.point()?.device.clone())).collect()
    }
}

/// Connects one input of a channel or a chamber to the source of its values.
#[derive(Debug, Clone, PartialEq)]
pub struct Binding {
    /// The input's key under a reading's `faults`.
    pub name: Name,
    /// What people call a surface, if the config says.
    pub label: Option<Name>,
    pub role: Role,
    pub source: InputSource,
}

impl Binding {
    pub fn point(&self) -> Option<&PointRef> {
        match &self.source {
            InputSource::Point(point) => Some(point),
            InputSource::Constant(_) => None,
        }
    }

    /// Names a surface for the operator. A point called `t` or `temp1` says less than its device.
    pub fn surface_name(&self) -> Name {
        self.label.clone().unwrap_or_else(|| match self.point() {
            Some(it) if it.point.len() < 3 || it.point.starts_with("temp") => it.device.clone(),
            Some(it) => it.point.clone(),
            None => "surface".into(),
        })
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Role {
    /// A measurement that the derivation uses.
    Input(Input),
    /// The temperature of a surface on which vapour may condense.
    Surface,
    /// A point that is published as it is.
    Extra,
    /// A PLC's marker, or its choice of recipe.
    Signal,
}

#[derive(Debug, Clone, PartialEq)]
pub enum InputSource {
    Constant(Measure),
    Point(PointRef),
}

impl fmt::Display for InputSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Constant(Measure { value, unit }) => write!(f, "{value} {unit}"),
            Self::Point(PointRef { device, point, .. }) => write!(f, "{device}.{point}"),
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct PointRef {
    pub device: Name,
    pub point: Name,
    /// The point's position in the device's samples.
    pub index: usize,
    pub interval: Duration,
    pub stuck_after: Option<Duration>,
    pub unit: Option<Unit>,
    /// The greatest value that its `range` or its `loop` allows.
    pub top: Option<f64>,
    pub correction: Option<Correction>,
    /// A fingerprint of how the point is measured. See `methods.rs`.
    pub method: String,
}
