//! Reads each `[channel.NAME]`: which points it takes, and which fields it derives and publishes.
//!
//! The result is a `PartialChannel`. `chamber.rs` later reads the keys of its cycles, and
//! `alarm.rs` finds its alarm rules. The keys of its inputs are read in `channel_inputs.rs`.

use std::collections::BTreeMap;
use std::time::Duration;

use super::alarm_owner::AlarmOwner;
use super::bus::Devices;
use super::channel_inputs::{
    UnboundInput, UnboundSource, check_constants, read_extras, read_inputs, read_surfaces,
    read_tolerances,
};
use super::table::{self, Table, not_among};
use super::{Secrets, warnings};
use crate::acquire::modbus::IdentityLocations;
use crate::core::{Formula, Gas, WaterModel};
use crate::engine::{
    Basis, Binding, ChannelSettings, Derivation, Input, InputSource, ProbeFault, Quantity, Role,
    Rule,
};
use crate::model::{Field, FieldSet, GATEWAY_CHANNEL, Keyword, Measurand, Name};

const MAX_CHANNELS: usize = 5000;
const MAX_READINGS_PER_SECOND: f64 = 20_000.0;
const MAX_LABEL_CHARS: usize = 200;

/// A channel before its cycles and its alarm rules are known.
pub struct PartialChannel<'a> {
    pub name: Name,
    /// `None` if the channel has an error, which is already recorded.
    pub settings: Option<ChannelSettings>,
    pub own_cycles: Option<OwnCycles<'a>>,
}

/// `[channel.NAME.cycle]`, of which only `enabled` has been read.
pub struct OwnCycles<'a> {
    pub table: Table<'a>,
    pub is_enabled: bool,
}

impl PartialChannel<'_> {
    /// Adds the alarm rules. `limited` lists what recipes have limits on at this channel. A field
    /// that a rule or a limit watches is derived even if it is not published.
    pub fn finish(self, rules: Vec<Rule>, limited: &[Measurand]) -> Option<ChannelSettings> {
        let mut settings = ChannelSettings { rules, ..self.settings? };
        let alarmed = settings.rules.iter().filter_map(|rule| {
            if let Quantity::Field(field) = rule.quantity { Some(field) } else { None }
        });
        let limited = limited
            .iter()
            .filter_map(|it| if let Measurand::Field(field) = it { Some(*field) } else { None });
        let watched: Vec<_> = alarmed.chain(limited).collect();
        settings.derivation.wanted = settings.published.union(FieldSet::of(&watched));
        Some(settings)
    }
}

/// `chambers` gives the chamber of each channel that is in one.
pub fn read_all<'a>(
    root: &mut Table<'a>,
    devices: &mut Devices,
    chambers: &BTreeMap<&Name, &Name>,
) -> (Vec<PartialChannel<'a>>, Vec<AlarmOwner>) {
    let tables = root.named("channel", MAX_CHANNELS);
    // A config with no channel is refused, because a truncated file must not pass for a site
    // without alarms. Commands that skip secrets accept it, since `peroxd read` is useful before
    // any channel exists.
    if tables.is_empty()
        && root.context.secrets != Secrets::Skip
        && root.context.errors.borrow().is_empty()
    {
        root.refuse(
            "channel",
            "there is none, so nothing would be measured; add [channel.NAME] with device = \"…\"",
        );
    }
    let partial = |(name, mut table): (Name, Table<'a>)| {
        let mut own_cycles = None;
        let chamber = chambers.get(&name).copied();
        let (settings, quantities) =
            read(&name, &mut table, devices, chamber, &mut own_cycles).unzip();
        let alarm_owner = AlarmOwner {
            name: name.clone(),
            quantities: quantities.unwrap_or_default(),
            rules: settings.as_ref().map(|_| Vec::new()),
            has_tolerances: settings
                .as_ref()
                .is_some_and(|it| !it.derivation.tolerances.is_empty()),
        };
        (PartialChannel { name, settings, own_cycles }, alarm_owner)
    };
    let (partial_channels, alarm_owners): (Vec<_>, _) = tables.into_iter().map(partial).unzip();
    let rate: f64 = partial_channels
        .iter()
        .flat_map(|partial| &partial.settings)
        .map(|channel| 1.0 / channel.interval.as_secs_f64())
        .sum();
    if rate > MAX_READINGS_PER_SECOND {
        root.refuse("channel", format!("the channels add up to {rate:.0} readings a second; the limit is {MAX_READINGS_PER_SECOND}"));
    }
    (partial_channels, alarm_owners)
}

pub fn read_label(table: &mut Table<'_>) -> Option<String> {
    table.parsed("label", |label| {
        if label.chars().count() <= MAX_LABEL_CHARS {
            Ok(label.to_owned())
        } else {
            Err(format!("is longer than {MAX_LABEL_CHARS} characters"))
        }
    })
}

/// Returns `[channel.NAME.cycle]` if the channel may have cycles of its own, which needs H₂O₂ and
/// no chamber. A probe has them by default. A low-level sensor has them only if that table is
/// written.
fn take_cycle_table<'a>(
    channel: &mut Table<'a>,
    basis: Option<Basis>,
    chamber: Option<&Name>,
) -> Option<OwnCycles<'a>> {
    let mut table = channel.table_or_empty("cycle");
    let reason = if basis.is_some_and(|basis| basis.peroxide.is_none()) {
        "cycles need a channel with H₂O₂; remove this table".into()
    } else if let Some(chamber) = chamber {
        if table.flag("enabled") == Some(true) {
            table.refuse("enabled", "a chamber's channels have no cycles of their own; remove it");
        }
        format!(
            "a chamber's channels have no cycles of their own; move these keys to [chamber.{chamber}]"
        )
    } else {
        let is_usual = channel.has("cycle") || basis.is_none_or(|basis| basis.water.is_some());
        let is_enabled = table.flag("enabled").unwrap_or(is_usual);
        return Some(OwnCycles { table, is_enabled });
    };
    if !table.keys(100).is_empty() {
        table.refuse("", reason);
        table.ignore_remaining_keys();
    }
    None
}

fn read<'a>(
    name: &Name,
    table: &mut Table<'a>,
    devices: &mut Devices,
    chamber: Option<&Name>,
    own_cycles: &mut Option<OwnCycles<'a>>,
) -> Option<(ChannelSettings, Vec<Quantity>)> {
    if **name == *GATEWAY_CHANNEL {
        table.refuse("", "this name is kept for the gateway's own alarms; choose another");
    }
    let label = read_label(table);
    let (inputs, basis) = read_inputs(table, devices);
    let unbound = |(input, source): (Input, UnboundSource)| UnboundInput {
        name: input.name().into(),
        label: None,
        role: Role::Input(input),
        source,
    };
    let mut sources: Vec<_> = inputs.into_iter().map(unbound).collect();
    let surfaces = read_surfaces(table, devices);
    let has_surfaces = !surfaces.is_empty();
    sources.extend(surfaces);
    sources.extend(read_extras(table, devices));
    *own_cycles = take_cycle_table(table, basis, chamber);
    let tolerances = read_tolerances(table, basis, has_surfaces);
    let formula = if table.flag("ideal_gas") == Some(true) {
        Formula::SonntagIdeal
    } else {
        Formula::Sonntag
    };
    let model = WaterModel::new(formula, table.parsed("gas", Gas::parse).unwrap_or(Gas::AIR));
    let forecast_window =
        table.duration("forecast_window", Duration::from_secs(1)..=Duration::from_secs(3600));
    let requested = table.list("publish", 100, |value| {
        let text = table::text(value)?;
        Field::from_name(&text).ok_or_else(|| {
            not_among(
                &text,
                "a field (points go in `extra`)",
                Field::ALL.iter().map(|field| field.name()),
            )
        })
    });

    let basis = basis?;
    let mut fields = basis.fields(has_surfaces, !tolerances.is_empty());
    if fields.contains(Field::ColdestRs) {
        fields = fields.union(FieldSet::of(&[Field::TimeToSaturation]));
    }
    if fields.contains(Field::H2o2Ppm) {
        fields = fields.union(FieldSet::MEANS);
    }
    if own_cycles.as_ref().map_or(chamber.is_some() && basis.peroxide.is_some(), |it| it.is_enabled)
    {
        fields = fields.union(FieldSet::of(&[Field::Dose]));
    }
    let requested = FieldSet::of(&requested.unwrap_or_default());
    if let Some(field) = requested.without(fields).iter().next() {
        table.refuse("publish", format!("this channel's inputs do not give {field}; remove it"));
    }
    if basis.water.is_none() && (has_surfaces || !tolerances.is_empty()) {
        let key = if has_surfaces { "surfaces" } else { "tolerance" };
        table.refuse(key, "H₂O₂ alone gives no RS; add `rh`, or remove this");
    }
    let mut derivation = Derivation {
        basis,
        model,
        wanted: FieldSet::USUAL,
        noisy: true,
        is_low_level_sensor: false,
        tolerances,
    };
    check_constants(table, &derivation, &sources);
    let bind = |UnboundInput { name, label, role, source }| {
        let source = match source {
            UnboundSource::Constant(measure) => InputSource::Constant(measure),
            UnboundSource::Point(device, point) => {
                let implied =
                    if let Role::Input(input) = role { input.implied_unit() } else { None };
                InputSource::Point(devices.use_point(&device, &point, implied)?)
            }
            UnboundSource::Unknown => return None,
        };
        Some(Binding { name, label, role, source })
    };
    let bindings: Vec<Binding> = sources.into_iter().map(bind).collect::<Option<_>>()?;
    let supplier =
        |input| bindings.iter().find(|binding| binding.role == Role::Input(input))?.point();
    if let Some(sensor) = supplier(Input::H2o2).filter(|_| basis.water.is_none()) {
        // A point with a range of its own has already said how far below zero it may read.
        derivation.is_low_level_sensor = sensor.top.is_none();
    }
    if basis.water.is_none() && supplier(Input::Temperature).is_some() {
        table.warn("", "nothing gives the humidity, so this channel has no saturation alarms");
    }
    let main = [Input::H2o2]
        .into_iter()
        .chain(basis.water)
        .chain(basis.peroxide)
        .find_map(supplier)
        .or(bindings.iter().find_map(Binding::point));
    let Some(main) = main.cloned() else {
        table.refuse(
            "",
            "every input is a constant, so there is nothing to poll; add device = \"…\"",
        );
        return None;
    };
    let settings = ChannelSettings {
        name: name.clone(),
        label: label.unwrap_or_else(|| name.to_string()),
        derivation,
        bindings,
        main_device: main.device,
        interval: main.interval,
        published: fields.intersection(FieldSet::USUAL).union(requested),
        rules: Vec::new(),
        forecast_window: forecast_window.unwrap_or(Duration::from_secs(30)),
    };
    let quantities = quantities(&settings, fields, devices);
    warnings::constant_inputs::check(
        table,
        &settings,
        quantities.contains(&Quantity::ProbePressure),
    );
    Some((settings, quantities))
}

/// Everything that an alarm rule can watch at this channel.
fn quantities(channel: &ChannelSettings, fields: FieldSet, devices: &Devices) -> Vec<Quantity> {
    let names = channel.devices();
    let used = || names.iter().filter_map(|name| devices.get(name).ok().flatten());
    let extras = channel
        .bindings
        .iter()
        .filter(|binding| binding.role == Role::Extra)
        .map(|binding| Quantity::Extra(binding.name.clone()));
    let peroxide = channel.bindings.iter().find(|binding| binding.role == Role::Input(Input::H2o2));
    let probe = peroxide.and_then(|binding| devices.get(&binding.point()?.device).ok()?);
    let has_corrections =
        channel.bindings.iter().filter_map(Binding::point).any(|it| it.correction.is_some());
    let has_settings = |it: &IdentityLocations| {
        it.given_temperature_in_use.is_some() || it.clipping_limit.is_some()
    };
    let special = [
        (
            probe.and_then(|probe| probe.identity()).is_some_and(|it| it.pressure.is_some()),
            Quantity::ProbePressure,
        ),
        (true, Quantity::InputFault),
        (fields.contains(Field::ProbeRs), Quantity::ProbeDrift),
        (used().filter_map(|it| it.identity()).any(|it| it.vitality.is_some()), Quantity::Vitality),
        // A certificate with a due date may be entered for any probe.
        (true, Quantity::Probe(ProbeFault::CalibrationExpired)),
        (true, Quantity::Probe(ProbeFault::CalibrationDue)),
        (true, Quantity::Probe(ProbeFault::Unverified)),
        (has_corrections, Quantity::Probe(ProbeFault::CorrectionMismatch)),
        (
            used().filter_map(|it| it.identity()).any(has_settings),
            Quantity::Probe(ProbeFault::Settings),
        ),
    ];
    fields
        .iter()
        .map(Quantity::Field)
        .chain(extras)
        .chain(special.into_iter().filter_map(|(has, quantity)| has.then_some(quantity)))
        .collect()
}
