//! Works out what a cycle's stored readings would have been, had one probe read true.
//!
//! A reading repeats its inputs as fields. Each input from the probe is taken back to what the probe
//! itself read, by undoing the config's correction. A finding then gives the truth, and all fields are
//! derived again by the channel's own derivation.
//!
//! A reading has only the coldest of its places' temperatures. So where a finding moves one of several
//! temperatures, the true coldest is known only to lie in a range. `Surfaces` picks an end of that range.

use std::ops::Range;

use anyhow::{Context, Result, anyhow, bail};

use super::impact::ProbeUse;
use crate::core::unit::{Dimension, Measure, Unit};
use crate::engine::{Binding, ChannelSettings, Input, InputSource, Inputs, Role, Settings, Slot};
use crate::model::{
    Correction, Cycle, Field, FieldSet, Finding, Keyword, Measurand, Reading, WallTime,
};

/// A probe works out each input of a group from the same sensor, so an error in one is an error in all.
const GROUPS: [&[Input]; 2] = [&Input::WATER, &[Input::H2o2, Input::Rs, Input::MixtureDewPoint]];

#[derive(Clone, Copy, PartialEq)]
pub enum Surfaces {
    Coldest,
    Warmest,
}

/// The error of one input, for a time.
struct InputError<'a> {
    binding: &'a Binding,
    times: Range<WallTime>,
    finding: &'a Finding,
    /// The point's own unit, which its correction is in.
    unit: Option<Unit>,
    correction: Option<Correction>,
}

/// A channel that has an input with an error.
struct AffectedChannel<'a> {
    settings: &'a ChannelSettings,
    errors: Vec<InputError<'a>>,
}

pub struct TrueReadings<'a> {
    channels: Vec<AffectedChannel<'a>>,
}

impl<'a> TrueReadings<'a> {
    /// Fails if the stored readings cannot show what the findings do to this cycle.
    pub fn new(
        record: &Cycle,
        settings: &'a Settings,
        uses: &[ProbeUse<'_>],
        findings: &'a [Finding],
    ) -> Result<Self> {
        let mut channels = Vec::new();
        for name in record.channel_names() {
            let own = settings.channels.iter().find(|channel| channel.name == *name);
            let own = own.with_context(|| format!("channel {name} joined it by a reload"))?;
            let mut errors = Vec::new();
            for (binding, probe_use) in
                own.bindings.iter().flat_map(|it| uses.iter().map(move |probe_use| (it, probe_use)))
            {
                errors.extend(input_error(own, binding, probe_use, findings)?);
            }
            if !errors.is_empty() {
                let channel = AffectedChannel { settings: own, errors };
                channel.check_is_enough_stored(record)?;
                channels.push(channel);
            }
        }
        Ok(Self { channels })
    }

    /// Whether the two choices of `Surfaces` can give different readings.
    pub fn depends_on_surfaces(&self) -> bool {
        self.channels.iter().any(|it| it.surfaces().next().is_some() && it.has_temperature_error())
    }

    pub fn adjust(&self, reading: &mut Reading, surfaces: Surfaces) {
        if let Some(channel) = self.channels.iter().find(|it| it.settings.name == reading.channel) {
            channel.adjust(reading, surfaces);
        }
    }
}

/// Returns the error that a finding gives this input, if the input came from the probe.
fn input_error<'a>(
    channel: &ChannelSettings,
    binding: &'a Binding,
    probe_use: &ProbeUse<'_>,
    findings: &'a [Finding],
) -> Result<Option<InputError<'a>>> {
    let Some(point) = binding.point().filter(|point| point.device == *probe_use.device) else {
        return Ok(None);
    };
    let input = match binding.role {
        Role::Input(input) => Some(input),
        Role::Surface => Some(Input::Temperature),
        Role::Extra | Role::Signal => point
            .unit
            .filter(|unit| unit.dimension() == Dimension::Temperature)
            .map(|_| Input::Temperature),
    };
    let named = |name: &str| findings.iter().find(|finding| *finding.quantity == *name);
    let Some(finding) = named(&point.point).or_else(|| named(input?.name())) else {
        let essential = input.filter(|&input| channel.derivation.basis.depends_on(input));
        let group =
            GROUPS.into_iter().find(|group| essential.is_some_and(|input| group.contains(&input)));
        if let Some(other) = group.into_iter().flatten().find_map(|input| named(input.name())) {
            bail!(
                "it took {} from the probe, and `{other}` does not give the error of that",
                binding.name
            );
        }
        return Ok(None);
    };
    let unit = point.unit.or(input.and_then(Input::implied_unit));
    finding.check_unit(unit).map_err(|error| anyhow!(error))?;
    // Formats 1 and 2 do not list corrections. Every correction was applied then.
    let listed = probe_use
        .probe
        .and_then(|probe| probe.corrections.iter().find(|it| it.point == point.point));
    let correction = listed.map_or(point.correction, |it| it.applied.then_some(it.calibration));
    Ok(Some(InputError { binding, times: probe_use.times.clone(), finding, unit, correction }))
}

impl InputError<'_> {
    /// Takes a value as it was published, in the point's own unit.
    fn truth(&self, published: f64) -> f64 {
        self.finding.truth(self.correction.map_or(published, |it| it.undo(published)), self.unit)
    }
}

impl AffectedChannel<'_> {
    fn surfaces(&self) -> impl Iterator<Item = &Binding> {
        self.settings.bindings.iter().filter(|binding| binding.role == Role::Surface)
    }

    fn has_temperature_error(&self) -> bool {
        self.errors
            .iter()
            .any(|it| matches!(it.binding.role, Role::Surface | Role::Input(Input::Temperature)))
    }

    /// Returns the field that repeats an input, and that field's unit.
    fn field_of(&self, input: Input, binding: &Binding) -> Option<(Field, Unit)> {
        let dimension = binding.point()?.unit.map(Unit::dimension);
        let field = match (input, dimension) {
            (Input::Rs, _) if self.settings.derivation.basis.has_probe_rs => Field::ProbeRs,
            (Input::H2o2, Some(Dimension::Concentration)) => Field::H2o2Milligrams,
            (Input::H2o, Some(Dimension::Concentration)) => Field::H2oGrams,
            (Input::H2o2, Some(Dimension::Pressure)) => Field::Ph,
            (Input::H2o, Some(Dimension::Pressure)) => Field::Pw,
            _ => input.field(),
        };
        Some((field, Unit::parse(field.unit()).ok()?))
    }

    fn check_is_enough_stored(&self, record: &Cycle) -> Result<()> {
        let ChannelSettings { name, published, derivation, .. } = self.settings;
        for binding in &self.settings.bindings {
            let field = match binding.role {
                Role::Input(input) if derivation.basis.depends_on(input) => {
                    self.field_of(input, binding).map(|(field, _)| field)
                }
                Role::Surface => Some(Field::Coldest),
                _ => None,
            };
            // A mixture has no field for the water's own dew or frost point.
            let is_repeated = |field| derivation.basis.fields(true, false).contains(field);
            if let Some(field) = field.filter(|&it| !published.contains(it) || !is_repeated(it)) {
                bail!("the readings of {name} do not have {field}");
            }
        }
        let limits = record.recipe.iter().flat_map(|recipe| &recipe.limits);
        for limit in limits.filter(|limit| limit.channels.contains(name)) {
            let needs_more = match limit.quantity {
                Measurand::Field(field) => {
                    field == Field::TimeToSaturation || FieldSet::MEANS.contains(field)
                }
                Measurand::WarmestRs => self.surfaces().next().is_some(),
                Measurand::Extra(_) => false,
            };
            if needs_more {
                bail!(
                    "limit `{}` is on {}, which cannot be worked out again",
                    limit.name,
                    limit.quantity
                );
            }
        }
        Ok(())
    }

    fn error_of(&self, binding: &Binding, time: WallTime) -> Option<&InputError<'_>> {
        self.errors.iter().find(|it| std::ptr::eq(it.binding, binding) && it.times.contains(&time))
    }

    fn true_measure(&self, binding: &Binding, published: Measure, time: WallTime) -> Measure {
        match self.error_of(binding, time).and_then(|error| Some((error, error.unit?))) {
            Some((error, unit)) => {
                Measure { value: error.truth(unit.express(published.base())), unit }
            }
            None => published,
        }
    }

    fn adjust(&self, reading: &mut Reading, surfaces: Surfaces) {
        let time = reading.time;
        let mut inputs = Inputs::default();
        for binding in &self.settings.bindings {
            match (binding.role, &binding.source) {
                (Role::Input(input), InputSource::Constant(measure)) => {
                    inputs.set(Slot::Input(input), Some(*measure))
                }
                (Role::Input(input), InputSource::Point(_)) => {
                    let published = self.field_of(input, binding).and_then(|(field, unit)| {
                        Some(Measure { value: reading.values.get(field)?.into(), unit })
                    });
                    inputs.set(
                        Slot::Input(input),
                        published.map(|it| self.true_measure(binding, it, time)),
                    );
                }
                (Role::Extra, _) => {
                    let extra = reading.extras.iter_mut().find(|(name, _)| *name == binding.name);
                    if let Some(((_, value), error)) = extra.zip(self.error_of(binding, time)) {
                        *value = error.truth(*value);
                    }
                }
                (Role::Surface | Role::Signal, _) => {}
            }
        }
        if self.surfaces().next().is_some() {
            inputs.set(Slot::Surface(0), self.coldest_surface(reading, surfaces));
        }
        let derived = self.settings.derivation.derive(&inputs);
        // A value that is too high to be true must still break its limit.
        let values = derived.impossible.map_or(derived.values, |values| *values);
        let kept = FieldSet::MEANS.union(FieldSet::of(&[Field::Dose, Field::TimeToSaturation]));
        for field in reading.values.present().without(kept).iter() {
            reading.values.set(field, values.bound(field).map_or(f64::NAN, f64::from));
        }
    }

    /// No surface was colder than the published coldest place. If that was not the air, one of them was
    /// just that cold.
    fn coldest_surface(&self, reading: &Reading, surfaces: Surfaces) -> Option<Measure> {
        let coldest = reading.values.get(Field::Coldest)?;
        let published = Measure { value: coldest.into(), unit: Unit::CELSIUS };
        let each = self.surfaces().map(|it| self.true_measure(it, published, reading.time).base());
        let value = match surfaces {
            Surfaces::Coldest => each.reduce(f64::min),
            Surfaces::Warmest if reading.values.get(Field::Temperature) == Some(coldest) => None,
            Surfaces::Warmest => each.reduce(f64::max),
        };
        value.map(|value| Measure { value, unit: Unit::CELSIUS })
    }
}
