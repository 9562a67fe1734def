//! A channel's inputs together: what can be derived from them, and whether they are at fault.

use std::borrow::Cow;
use std::time::Duration;

use super::input_state::Feed;
use crate::core::unit::Measure;
use crate::engine::derive::Derived;
use crate::engine::probes::Probes;
use crate::engine::{Basis, Binding, Derivation, Input, Inputs, Role, Slot};
use crate::model::{Caveat, Condition, Name, Quality, Sample, Stamp, Value};

/// How long good values must come before they clear an `input_fault` from before a start or a
/// reload, in intervals and its bounds. What showed the fault has been forgotten, and may need this.
const PROOF_INTERVALS: u32 = 10;
const SHORTEST_PROOF: Duration = Duration::from_secs(5);
const LONGEST_PROOF: Duration = Duration::from_secs(30);

/// What the inputs give a reading, apart from its derived values.
pub struct Assessment {
    pub quality: Quality,
    pub extras: Vec<(Name, f64)>,
    pub faults: Vec<(Name, Cow<'static, str>)>,
}

/// The derivation of what is believed, and what the rest would add if it were true.
pub struct Outcome {
    pub believed: Derived,
    pub claimed: Option<Box<Derived>>,
    /// What RS at the coldest place is at least, by any route.
    pub least_rs: Option<f32>,
}

pub struct Feeds {
    feeds: Vec<Feed>,
    basis: Basis,
    inputs: Inputs,
    /// When all that RS needs was last there at once, or held.
    together_at: Duration,
    unproven_until: Duration,
}

impl Feeds {
    pub fn new(bindings: &[Binding], basis: Basis, now: Duration) -> Self {
        let mut surfaces = 0..;
        let feed = |binding: &Binding| {
            let slot = match binding.role {
                Role::Input(input) => Some(Slot::Input(input)),
                Role::Surface => surfaces.next().map(Slot::Surface),
                Role::Extra | Role::Signal => None,
            };
            Feed::new(binding, slot, now)
        };
        let feeds = bindings.iter().map(feed).collect();
        Self { feeds, basis, inputs: Inputs::default(), together_at: now, unproven_until: now }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Feed> {
        self.feeds.iter()
    }

    pub fn input(&self, input: Input) -> Option<&Feed> {
        self.iter().find(|feed| feed.binding.role == Role::Input(input))
    }

    pub fn extra(&self, name: &Name) -> Option<&Feed> {
        self.iter().find(|feed| feed.binding.role == Role::Extra && feed.binding.name == *name)
    }

    pub fn inherit(&mut self, old: &Self) {
        let mut is_all_old = true;
        for feed in &mut self.feeds {
            let Some(point) = feed.binding.point() else { continue };
            let same = |other: &&Feed| {
                other
                    .binding
                    .point()
                    .is_some_and(|other| other.device == point.device && other.point == point.point)
            };
            match old.feeds.iter().find(same) {
                Some(earlier) => feed.inherit(earlier),
                None => is_all_old = false,
            }
        }
        if is_all_old {
            self.together_at = old.together_at;
        }
    }

    pub fn demand_proof(&mut self, now: Duration) {
        let slowest = self.iter().filter_map(|feed| Some(feed.binding.point()?.interval)).max();
        self.unproven_until = now
            + (PROOF_INTERVALS * slowest.unwrap_or_default()).clamp(SHORTEST_PROOF, LONGEST_PROOF);
    }

    pub fn take(&mut self, sample: &Sample, now: Duration) {
        for feed in &mut self.feeds {
            let point = feed.binding.point().filter(|point| point.device == sample.device);
            if let Some(said) = point.and_then(|point| sample.points.get(point.index)) {
                feed.take(said, now);
            }
        }
    }

    /// Every number goes through the derivation, which is how a doubted point wins back its credit.
    pub fn derive(&mut self, derivation: &Derivation, now: Duration) -> Outcome {
        self.feeds.iter_mut().for_each(|feed| feed.age(now));
        let claimed = self.derive_from(derivation, Feed::claimed);
        let least_rs = derivation.least_saturation(&self.inputs, &claimed).map(|rs| rs as f32);
        self.feeds.iter_mut().for_each(Feed::settle);
        let is_doubted = |feed: &Feed| feed.slot.is_some() && feed.claimed() != feed.believed();
        let outcome = if self.iter().any(is_doubted) {
            let believed = self.derive_from(derivation, Feed::believed);
            Outcome { believed, claimed: Some(Box::new(claimed)), least_rs }
        } else {
            Outcome { believed: claimed, claimed: None, least_rs }
        };
        self.feeds.iter_mut().for_each(Feed::note_state);
        if self.behind_rs().all(|feed| (feed.is_usable() || feed.is_held()) && !feed.is_stale(now))
        {
            self.together_at = now;
        }
        outcome
    }

    fn derive_from(
        &mut self,
        derivation: &Derivation,
        value: fn(&Feed) -> Option<Value>,
    ) -> Derived {
        for feed in &self.feeds {
            let Some(slot) = feed.slot else { continue };
            let measure = |value: Value| Some(Measure { value: value.number, unit: value.unit? });
            self.inputs.set(slot, value(feed).and_then(measure));
        }
        let derived = derivation.derive(&self.inputs);
        for (slot, reason) in &derived.refused {
            self.feeds
                .iter_mut()
                .filter(|feed| feed.slot == Some(*slot))
                .for_each(|feed| feed.refuse(reason));
        }
        derived
    }

    /// Whether the vapour state depends on it.
    pub fn is_essential(&self, feed: &Feed) -> bool {
        matches!(feed.binding.role, Role::Input(input) if self.basis.rests_on(input))
    }

    /// Those that RS at the coldest place needs.
    pub fn behind_rs(&self) -> impl Iterator<Item = &Feed> {
        self.iter().filter(|feed| self.is_essential(feed) || feed.binding.role == Role::Surface)
    }

    pub fn assess(&self) -> Assessment {
        let mut all = Assessment { quality: Quality::Good, extras: Vec::new(), faults: Vec::new() };
        for feed in &self.feeds {
            let Binding { name, role, .. } = &feed.binding;
            match feed.usable() {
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
                        if self.is_essential(feed) { Quality::Bad } else { Quality::Uncertain };
                    all.quality = all.quality.max(quality);
                    all.faults.push((name.clone(), reason));
                }
            }
        }
        all
    }

    pub fn input_condition(&self, now: Duration) -> Condition {
        let mut faults = Vec::new();
        for feed in &self.feeds {
            if feed.is_overdue(now) {
                faults.push(feed.complaint());
            } else if let Some(caveat @ Caveat::SecondMaster) =
                feed.claimed().and_then(|value| value.caveat)
            {
                faults.push(format!("{}: {}", feed.binding.name, caveat.reason()));
            }
        }
        let stale_timeout = self.behind_rs().filter_map(Feed::stale_timeout).max();
        if !faults.is_empty() {
            Condition::Present(faults.join("; "))
        } else if stale_timeout.is_some_and(|stale_timeout| now >= self.together_at + stale_timeout)
        {
            Condition::Present("the inputs fail by turns, so that RS cannot be worked out".into())
        } else if now >= self.unproven_until
            && self.iter().all(|feed| feed.is_usable() && !feed.may_be_stuck())
        {
            Condition::Absent
        } else {
            Condition::Unknown
        }
    }

    pub fn calibration(&self, now: Stamp, probes: &Probes) -> Condition {
        let mut condition = Condition::Absent;
        for feed in &self.feeds {
            let Some(point) = feed.binding.point() else { continue };
            // A second master's caveat takes the place of any other.
            let value = feed.believed().filter(|value| value.caveat != Some(Caveat::SecondMaster));
            let flagged = value.map(|value| value.caveat == Some(Caveat::CalibrationExpired));
            match (flagged, probes.is_overdue(&point.device, now)) {
                (Some(true), _) | (_, Some(true)) => {
                    return Condition::Present(format!("{} is due for calibration", point.device));
                }
                (Some(false), Some(false)) => {}
                _ => condition = Condition::Unknown,
            }
        }
        condition
    }
}
