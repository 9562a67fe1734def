//! Reads where a channel's inputs come from, and its surfaces, `extra` points and
//! tolerances.
//!
//! An input is a point, as in `rh = "probe.rh"`, or a constant, as in `pressure = "950 hPa"`. With
//! `device = "probe"`, each point of that device that is named after an input supplies that input.
//! A key on the channel takes priority over such a point. The pressure defaults to 1013.25 hPa.
//!
//! From the inputs on offer the reader chooses a `Basis`: those that the vapour state is derived
//! from.

use std::collections::BTreeMap;

use super::bus::Devices;
use super::check_name;
use super::document::TomlValue;
use super::table::{self, Table};
use crate::core::unit::{Dimension, Measure, Unit};
use crate::engine::{Basis, Derivation, Input, Inputs, Role, Slot, Tolerance};
use crate::model::{Field, Keyword, Name, Reading};

const MAX_EXTRAS: usize = 200;
const MAX_SURFACES: usize = 64;
const MAX_SURFACE_LABEL_CHARS: usize = 64;

/// An input, a surface or an extra point, before its point is marked to be polled.
pub struct UnboundInput {
    pub name: Name,
    pub label: Option<Name>,
    pub role: Role,
    pub source: UnboundSource,
}

/// The source of an input as it is written, before its point is marked to be polled.
#[derive(Clone)]
pub enum UnboundSource {
    Constant(Measure),
    /// A device, and one of its points.
    Point(Name, Name),
    /// A point of a device that has an error of its own.
    Unknown,
}

/// Returns the inputs that the basis uses, and the basis. The basis is `None` after an error.
pub fn read_inputs(
    table: &mut Table<'_>,
    devices: &Devices,
) -> (BTreeMap<Input, UnboundSource>, Option<Basis>) {
    let device = table.parsed("device", |name| devices.get(name)).flatten();
    let mut unsure = table.has("device") && device.is_none();
    let mut inputs = BTreeMap::new();
    for &input in Input::ALL {
        match table
            .value(input.name(), |value| resolve(&value_text(value, input)?, Some(input), devices))
        {
            Some(given) => drop(inputs.insert(input, given)),
            None => unsure |= table.has(input.name()),
        }
    }
    let explicit: Vec<Input> = inputs.keys().copied().collect();
    let water_given = Input::WATER.iter().any(|water| explicit.contains(water));
    if let Some(device) = device {
        for point in &device.settings.points {
            let input = Input::from_name(&point.name)
                .filter(|input| !(water_given && Input::WATER.contains(input)));
            if let Some(input) = input {
                inputs.entry(input).or_insert_with(|| {
                    UnboundSource::Point(device.settings.name.clone(), point.name.clone())
                });
            }
        }
    }
    inputs
        .entry(Input::Pressure)
        .or_insert(UnboundSource::Constant(Measure { value: 1013.25, unit: Unit::HECTOPASCAL }));
    let offered: Vec<Input> = inputs.keys().copied().collect();
    let peroxide_unit = match inputs.get(&Input::H2o2) {
        Some(UnboundSource::Point(device, point)) => devices
            .find(&format!("{device}.{point}"))
            .ok()
            .flatten()
            .and_then(|(_, point)| point.unit),
        _ => None,
    };
    let is_mass = peroxide_unit.is_some_and(|unit| unit.dimension() == Dimension::Concentration);
    let basis =
        (!unsure).then(|| table.check("", choose_basis(&offered, &explicit, is_mass))).flatten();
    inputs.retain(|&input, given| {
        let used = basis.is_some_and(|basis| basis.uses(input));
        match (used, explicit.contains(&input), &*given) {
            (false, true, _) if basis.is_some() => table
                .warn(input.name(), "is not used: the other inputs already fix the vapour state"),
            (true, false, UnboundSource::Point(device, point)) => drop(
                table.check("device", resolve(&format!("{device}.{point}"), Some(input), devices)),
            ),
            _ => {}
        }
        used
    });
    (inputs, basis)
}

/// H₂O₂ and a temperature without a humidity usually mean that an input was forgotten, and the
/// channel would have no saturation alarms. So that is accepted only for a low-level sensor that
/// gives a mass, which needs the temperature to become ppm, and only if the channel sets `h2o2`.
fn choose_basis(offered: &[Input], explicit: &[Input], is_mass: bool) -> Result<Basis, String> {
    let choose = || Basis::choose(offered, |input| format!("`{input}`"));
    match Basis::low_level(offered) {
        None => choose(),
        Some(basis) if is_mass && !basis.has_temperature => {
            Err("a mass in a volume gives ppm only with the gas temperature; add `temperature`"
                .into())
        }
        Some(basis) if !basis.has_temperature => Ok(basis),
        Some(basis) if is_mass && explicit.contains(&Input::H2o2) => Ok(basis),
        Some(_) => choose().map_err(|reason| {
            format!("{reason}. For a low-level sensor, write only h2o2 = \"device.point\"")
        }),
    }
}

fn value_text(value: TomlValue, input: Input) -> Result<String, String> {
    table::text(value).map_err(|_| {
        format!(
            "write \"device.point\", or a constant with its unit in quotes, such as \"20 {}\"",
            input.usual_unit()
        )
    })
}

/// Reads `device.point`. If the text is for an `input`, it may also be a constant.
fn resolve(text: &str, input: Option<Input>, devices: &Devices) -> Result<UnboundSource, String> {
    if let Some(input) = input.filter(|_| !text.starts_with(|c: char| c.is_ascii_alphabetic())) {
        let measure = Measure::parse(text, input.implied_unit())?;
        return input.check_unit(measure.unit).map(|()| UnboundSource::Constant(measure));
    }
    let Some((device, point)) = devices.find(text)? else { return Ok(UnboundSource::Unknown) };
    match (input, point.unit.or(input.and_then(Input::implied_unit))) {
        (Some(input), Some(unit)) => {
            input.check_unit(unit).map_err(|error| format!("{text}: {error}"))?
        }
        (Some(input), None) if device.as_text().is_none() => {
            return Err(format!(
                "{text} has no unit; add one to the point, such as unit = \"{}\"",
                input.usual_unit()
            ));
        }
        _ => {}
    }
    Ok(UnboundSource::Point(device.settings.name.clone(), point.name.clone()))
}

/// Reads `surfaces`, which is a list of points and constants, or a table that gives each a label.
pub fn read_surfaces(channel: &mut Table<'_>, devices: &Devices) -> Vec<UnboundInput> {
    let read = |value, label: Option<&str>| {
        let text = value_text(value, Input::Temperature)?;
        let source = resolve(&text, Some(Input::Temperature), devices)?;
        let label = label.map(Name::from);
        Ok(UnboundInput { name: text.into(), label, role: Role::Surface, source })
    };
    if !channel.has_table("surfaces") {
        return channel.list("surfaces", MAX_SURFACES, |it| read(it, None)).unwrap_or_default();
    }
    let mut table = channel.table_or_empty("surfaces");
    let labels = table.keys(MAX_SURFACES);
    let labelled = |label: String| {
        table.value(&label, |value| match label.trim().chars().count() {
            1..=MAX_SURFACE_LABEL_CHARS => read(value, Some(label.trim())),
            _ => Err(format!("a label has 1 to {MAX_SURFACE_LABEL_CHARS} characters")),
        })
    };
    labels.into_iter().filter_map(labelled).collect()
}

pub fn read_extras(channel: &mut Table<'_>, devices: &Devices) -> Vec<UnboundInput> {
    let mut table = channel.table_or_empty("extra");
    let names = table.keys(MAX_EXTRAS);
    let extra = |name: String| {
        let source = table
            .parsed(&name, |text| check_name(&name).and_then(|_| resolve(text, None, devices)))?;
        if Field::from_name(&name).is_some()
            || Input::from_name(&name).is_some()
            || Reading::RESERVED.contains(&&*name)
        {
            table.refuse(&name, "a reading already uses this name; choose another");
        }
        Some(UnboundInput { name: name.into(), label: None, role: Role::Extra, source })
    };
    names.into_iter().filter_map(extra).collect()
}

pub fn read_tolerances(
    channel: &mut Table<'_>,
    basis: Option<Basis>,
    has_surfaces: bool,
) -> Vec<Tolerance> {
    let mut table = channel.table_or_empty("tolerance");
    let read = |input: Option<Input>| {
        let key = input.map_or("surfaces", Input::name);
        let applies =
            input.map_or(has_surfaces, |input| basis.is_none_or(|basis| basis.depends_on(input)));
        table.parsed(key, |text| {
            if applies {
                Tolerance::parse(input, text)
            } else {
                Err("RS does not depend on this here; remove it".into())
            }
        })
    };
    Input::ALL.iter().copied().map(Some).chain([None]).filter_map(read).collect()
}

/// Refuses a constant that is out of range, which would otherwise put a fault on every reading.
pub fn check_constants(table: &Table<'_>, derivation: &Derivation, sources: &[UnboundInput]) {
    let mut inputs = Inputs::default();
    for UnboundInput { role, source, .. } in sources {
        match (role, source) {
            (Role::Input(input), UnboundSource::Constant(measure)) => {
                inputs.set(Slot::Input(*input), Some(*measure))
            }
            (Role::Surface, UnboundSource::Constant(measure)) => {
                inputs.surfaces.push(Some(*measure))
            }
            _ => {}
        }
    }
    for (slot, reason) in derivation.derive(&inputs).refused {
        table.refuse(if let Slot::Input(input) = slot { input.name() } else { "surfaces" }, reason);
    }
}
