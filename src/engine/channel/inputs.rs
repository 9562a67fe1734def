//! All of one channel's inputs together.
//!
//! This module runs the derivation on their latest values. It also decides a reading's quality and
//! faults, and whether `input_fault` has a cause.

use std::borrow::Cow;
use std::time::Duration;

use super::input_state::InputState;
use crate::core::unit::Measure;
use crate::engine::derive::Derived;
use crate::engine::{Basis, Binding, Derivation, Input, Inputs, Role, Slot};
use crate::model::{Caveat, Condition, Name, Quality, Reading, Sample, Value};

/// After a start or a reload, an active `input_fault` cannot clear for this many intervals of the
/// slowest input, within the two bounds below. The fault may need that long to show again.
const CLEAR_DELAY_INTERVALS: u32 = 10;
const MIN_CLEAR_DELAY: Duration = Duration::from_secs(5);
const MAX_CLEAR_DELAY: Duration = Duration::from_secs(30);

/// What the inputs give a reading, apart from its derived values.
pub struct Assessment {
    pub quality: Quality,
    pub extras: Vec<(Name, f64)>,
    pub faults: Vec<(Name, Cow<'static, str>)>,
}

/// The fields that are derived from a channel's inputs at one moment.
pub struct ChannelValues {
    /// Derived from the believed inputs. These values are published.
    pub believed: Derived,
    /// Derived from all reported inputs, if some are not believed. These values can only raise an
    /// alarm or break a limit.
    pub reported: Option<Box<Derived>>,
    /// A lower bound on RS at the coldest place, from whichever inputs are there.
    pub min_rs: Option<f32>,
    /// The probe's clipping limit in ppm, if the believed ppm is under it.
    pub clipped_under: Option<f32>,
}

pub struct ChannelInputs {
    states: Vec<InputState>,
    basis: Basis,
    /// The values as the derivation takes them.
    measures: Inputs,
    /// The last time at which every input that RS needs was usable, or held for a purge.
    all_usable_at: Duration,
    may_clear_at: Duration,
}

impl ChannelInputs {
    pub fn new(bindings: &[Binding], basis: Basis, now: Duration) -> Self {
        let mut surfaces = 0..;
        let input = |binding: &Binding| {
            let slot = match binding.role {
                Role::Input(kind) => Some(Slot::Input(kind)),
                Role::Surface => surfaces.next().map(Slot::Surface),
                Role::Extra | Role::Signal => None,
            };
            InputState::new(binding, slot, now)
        };
        let states = bindings.iter().map(input).collect();
        Self { states, basis, measures: Inputs::default(), all_usable_at: now, may_clear_at: now }
    }

    pub fn iter(&self) -> impl Iterator<Item = &InputState> {
        self.states.iter()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut InputState> {
        self.states.iter_mut()
    }

    pub fn get(&self, kind: Input) -> Option<&InputState> {
        self.iter().find(|input| input.binding.role == Role::Input(kind))
    }

    pub fn extra(&self, name: &Name) -> Option<&InputState> {
        self.iter().find(|input| input.binding.role == Role::Extra && input.binding.name == *name)
    }

    /// Returns the coldest surface, with its index among the surfaces. Returns `None` if the air is at
    /// least as cold.
    pub fn coldest_surface(&self) -> Option<(u8, &InputState)> {
        let temperature = |input: &InputState| {
            let value = input.usable().ok()?;
            Some(Measure { value: value.number, unit: value.unit? }.base())
        };
        let surfaces = (0..).zip(self.iter().filter(|input| input.binding.role == Role::Surface));
        let surfaces = surfaces.filter_map(|surface| Some((surface, temperature(surface.1)?)));
        let (coldest, own) = surfaces.min_by(|(_, a), (_, b)| a.total_cmp(b))?;
        let air = self.get(Input::Temperature).and_then(temperature);
        air.is_none_or(|air| own < air).then_some(coldest)
    }

    pub fn inherit(&mut self, old: &Self) {
        let mut is_all_old = true;
        for input in self.states.iter_mut().filter(|input| input.binding.point().is_some()) {
            match old.states.iter().find(|other| other.is_measured_like(input)) {
                Some(earlier) => input.inherit(earlier),
                None => is_all_old = false,
            }
        }
        if is_all_old {
            self.all_usable_at = old.all_usable_at;
        }
    }

    pub fn delay_clearing(&mut self, now: Duration) {
        let slowest = self.iter().filter_map(|input| Some(input.binding.point()?.interval)).max();
        self.may_clear_at = now
            + (CLEAR_DELAY_INTERVALS * slowest.unwrap_or_default())
                .clamp(MIN_CLEAR_DELAY, MAX_CLEAR_DELAY);
    }

    pub fn update(&mut self, sample: &Sample, now: Duration) {
        for input in &mut self.states {
            let point = input.binding.point().filter(|point| point.device == sample.device);
            if let Some(received) = point.and_then(|point| sample.points.get(point.index)) {
                input.update(received, now);
            }
        }
    }

    /// Derives the fields from the latest values.
    ///
    /// Values that are not believed go through the derivation too. That checks them, so that their
    /// point can be believed again.
    pub fn derive(&mut self, derivation: &Derivation, now: Duration) -> ChannelValues {
        for input in &mut self.states {
            input.expire(now);
        }
        let reported = self.derive_from(derivation, InputState::reported);
        let min_rs = derivation.min_saturation(&self.measures, &reported).map(|rs| rs as f32);
        for input in &mut self.states {
            input.count_plausibility();
        }
        let is_doubted =
            |input: &InputState| input.slot.is_some() && input.reported() != input.believed();
        let computed = if self.iter().any(is_doubted) {
            let believed = self.derive_from(derivation, InputState::believed);
            ChannelValues {
                believed,
                reported: Some(Box::new(reported)),
                min_rs,
                clipped_under: None,
            }
        } else {
            ChannelValues { believed: reported, reported: None, min_rs, clipped_under: None }
        };
        for input in &mut self.states {
            input.record_usable_time();
        }
        if self
            .needed_for_rs()
            .all(|input| (input.is_usable() || input.is_held()) && !input.is_stale(now))
        {
            self.all_usable_at = now;
        }
        computed
    }

    fn derive_from(
        &mut self,
        derivation: &Derivation,
        value: fn(&InputState) -> Option<Value>,
    ) -> Derived {
        for input in &self.states {
            let Some(slot) = input.slot else { continue };
            let measure = |value: Value| Some(Measure { value: value.number, unit: value.unit? });
            self.measures.set(slot, value(input).and_then(measure));
        }
        let derived = derivation.derive(&self.measures);
        for (slot, reason) in &derived.refused {
            for input in self.states.iter_mut().filter(|input| input.slot == Some(*slot)) {
                input.refuse(reason);
            }
        }
        derived
    }

    /// Whether the vapour state depends on this input.
    pub fn is_essential(&self, input: &InputState) -> bool {
        matches!(input.binding.role, Role::Input(kind) if self.basis.depends_on(kind))
    }

    /// Returns the inputs that RS at the coldest place needs.
    pub fn needed_for_rs(&self) -> impl Iterator<Item = &InputState> {
        self.iter().filter(|input| self.is_essential(input) || input.binding.role == Role::Surface)
    }

    pub fn assess(&self, computed: &ChannelValues) -> Assessment {
        let mut all = Assessment { quality: Quality::Good, extras: Vec::new(), faults: Vec::new() };
        for input in &self.states {
            let Binding { name, role, .. } = &input.binding;
            match input.usable() {
                Ok(value) => {
                    if *role == Role::Extra {
                        all.extras.push((name.clone(), value.number));
                    }
                    if let Some(caveat) = value.caveat {
                        all.quality = all.quality.max(Quality::Uncertain);
                        all.faults.push((name.clone(), caveat.reason().into()));
                    }
                }
                Err(reason) => {
                    let quality =
                        if self.is_essential(input) { Quality::Bad } else { Quality::Uncertain };
                    all.quality = all.quality.max(quality);
                    all.faults.push((name.clone(), reason));
                }
            }
        }
        all.faults.extend(computed.clipped_under.map(Reading::clipping_fault));
        all
    }

    /// Returns whether `input_fault` has a cause.
    pub fn input_condition(&self, now: Duration) -> Condition {
        let mut faults = Vec::new();
        for input in &self.states {
            if input.is_overdue(now) {
                faults.push(input.fault_message());
            } else if let Some(caveat @ Caveat::SecondMaster) =
                input.reported().and_then(|value| value.caveat)
            {
                faults.push(format!("{}: {}", input.binding.name, caveat.reason()));
            }
        }
        let stale_timeout = self.needed_for_rs().filter_map(InputState::stale_timeout).max();
        if !faults.is_empty() {
            Condition::Present(faults.join("; "))
        } else if stale_timeout
            .is_some_and(|stale_timeout| now >= self.all_usable_at + stale_timeout)
        {
            Condition::Present("the inputs fail by turns, so that RS cannot be worked out".into())
        } else if now >= self.may_clear_at
            && self.iter().all(|input| input.is_usable() && !input.may_be_stuck())
        {
            Condition::Absent
        } else {
            Condition::Unknown
        }
    }
}
