//! Reads each `[chamber.NAME]`: its channels, what marks its cycles, and its recipes.
//!
//! `[channel.NAME.cycle]` has the same keys for cycles. It is read here too, as a chamber with one
//! channel.
//!
//! Chambers are read in two steps. `read_channel_lists` runs before the channels are read, because
//! a channel must know whether it is in a chamber. `read_all` runs after them.

use std::collections::BTreeMap;
use std::time::Duration;

use super::alarm_owner::AlarmOwner;
use super::bus::Devices;
use super::channel::{self, PartialChannel};
use super::document::TomlValue;
use super::member::ChamberMember;
use super::recipe::UnboundRecipe;
use super::table::{self, Table, not_among};
use super::{DAY, warnings};
use crate::engine::{
    Binding, ChamberSettings, CycleSettings, InputSource, Marking, PpmMarks, Quantity, Recipes,
    Role,
};
use crate::model::{GATEWAY_CHANNEL, Name};

const MAX_CHAMBERS: usize = 5000;
const MAX_CODES: usize = 100;

/// A chamber's table, of which only `channels` has been read.
pub struct PartialChamber<'a> {
    pub name: Name,
    pub channels: Vec<Name>,
    table: Table<'a>,
}

pub fn read_channel_lists<'a>(root: &mut Table<'a>) -> Vec<PartialChamber<'a>> {
    let list = |(name, mut table): (Name, Table<'a>)| {
        table.require("channels", "[\"inlet\", \"corner\"]");
        let channels =
            table.list("channels", usize::MAX, |value| table::text(value).map(Name::from));
        if channels.as_ref().is_some_and(Vec::is_empty) {
            table.refuse("channels", "is empty; name the chamber's channels");
        }
        PartialChamber { name, channels: channels.unwrap_or_default(), table }
    };
    root.named("chamber", MAX_CHAMBERS).into_iter().map(list).collect()
}

/// Returns the chambers without their alarm rules. Adds an alarm owner for each `[chamber.NAME]`.
pub fn read_all<'a>(
    partial_chambers: Vec<PartialChamber<'a>>,
    channels: &mut [PartialChannel<'a>],
    recipes: &BTreeMap<Name, UnboundRecipe<'a>>,
    devices: &mut Devices,
    alarm_owners: &mut Vec<AlarmOwner>,
) -> Vec<ChamberSettings> {
    let mut chambers = Vec::new();
    for (channel, alarm_owner) in channels.iter_mut().zip(&mut *alarm_owners) {
        let Some(own) = &mut channel.own_cycles else { continue };
        let keys = CycleKeys::read(&mut own.table, recipes, devices);
        let Some(settings) = channel.settings.as_mut().filter(|_| own.is_enabled) else { continue };
        let member = ChamberMember { settings, quantities: &alarm_owner.quantities };
        let chamber = keys.build(&channel.name, &settings.label, &[member], "cycle.", devices);
        settings.bindings.extend(chamber.marker.iter().chain(&chamber.choice).cloned());
        alarm_owner.quantities.extend(cycle_quantities(&chamber));
        chambers.push(chamber);
    }
    let mut taken = BTreeMap::new();
    for PartialChamber { name, channels: names, mut table } in partial_chambers {
        let label = channel::read_label(&mut table).unwrap_or_else(|| name.to_string());
        let keys = CycleKeys::read(&mut table, recipes, devices);
        if *name == *GATEWAY_CHANNEL || channels.iter().any(|channel| channel.name == name) {
            table
                .refuse("", "a channel has this name, and they would share topics; choose another");
        }
        let member = |wanted: &Name| {
            let Some(index) = channels.iter().position(|channel| channel.name == *wanted) else {
                table.refuse(
                    "channels",
                    not_among(wanted, "a channel", channels.iter().map(|it| &*it.name)),
                );
                return None;
            };
            if let Some(other) = taken.insert(wanted.clone(), name.clone()) {
                table.refuse(
                    "channels",
                    format!(
                        "`{wanted}` is already in `{other}`; a channel is in one chamber, once"
                    ),
                );
            }
            Some(ChamberMember {
                settings: channels[index].settings.as_ref()?,
                quantities: &alarm_owners[index].quantities,
            })
        };
        let members: Vec<_> = names.iter().map(member).collect();
        let members: Option<Vec<_>> = members.into_iter().collect();
        let members = members.filter(|members| !members.is_empty());
        let chamber = members.map(|members| keys.build(&name, &label, &members, "", devices));
        let has_peroxide = |it: &ChamberSettings| it.cycles.places.iter().any(|it| it.has_peroxide);
        if !table.has("point") && chamber.as_ref().is_some_and(|it| !has_peroxide(it)) {
            table.refuse(
                "channels",
                "none measures H₂O₂, so nothing marks a cycle; add one that does, or `point`",
            );
        }
        alarm_owners.push(alarm_owner(name, chamber.as_ref()));
        chambers.extend(chamber);
    }
    let lacks_limits = chambers.iter().any(|it| !it.cycles.recipes.demand_anything());
    for (name, recipe) in recipes {
        recipe.refuse_unmatched_channels();
        if recipe.is_unused() && lacks_limits {
            recipe
                .location
                .warn(format!("no cycle is judged by it; add recipe = \"{name}\" to a chamber"));
        }
    }
    chambers
}

/// What the alarms about a chamber's cycles watch.
fn cycle_quantities(chamber: &ChamberSettings) -> impl Iterator<Item = Quantity> + use<> {
    let recipes = &chamber.cycles.recipes;
    let cannot_pass = recipes.demand_anything().then_some(Quantity::CycleCannotPass);
    cannot_pass
        .into_iter()
        .chain(recipes.iter().any(|it| it.require_lot).then_some(Quantity::LotMissing))
}

fn alarm_owner(name: Name, chamber: Option<&ChamberSettings>) -> AlarmOwner {
    let has_points = chamber.is_some_and(|it| it.marker.is_some() || it.choice.is_some());
    let of_points = has_points.then_some(Quantity::InputFault);
    AlarmOwner {
        name,
        quantities: of_points
            .into_iter()
            .chain(chamber.into_iter().flat_map(cycle_quantities))
            .collect(),
        rules: chamber.map(|_| Vec::new()),
        has_tolerances: false,
    }
}

/// The keys for cycles, which `[chamber.NAME]` and `[channel.NAME.cycle]` share.
struct CycleKeys<'a, 'r> {
    marks: PpmMarks,
    /// The device and the point that give the phase.
    marker: Option<(Name, Name)>,
    /// The device and the point that choose the recipe.
    choice: Option<(Name, Name)>,
    phases: BTreeMap<i64, Name>,
    abort: Vec<i64>,
    /// The recipe keys that are written in this table itself.
    own: UnboundRecipe<'a>,
    recipe: Option<(&'r Name, &'r UnboundRecipe<'a>)>,
    by_code: BTreeMap<i64, (&'r Name, &'r UnboundRecipe<'a>)>,
}

impl<'a, 'r> CycleKeys<'a, 'r> {
    fn read(
        table: &mut Table<'a>,
        recipes: &'r BTreeMap<Name, UnboundRecipe<'a>>,
        devices: &Devices,
    ) -> Self {
        let point = |text: &str| {
            Ok(devices
                .find(text)?
                .map(|(device, point)| (device.settings.name.clone(), point.name.clone())))
        };
        let recipe = |name: &str| {
            recipes
                .get_key_value(name)
                .ok_or_else(|| not_among(name, "a recipe", recipes.keys().map(|it| &**it)))
        };
        let keys = Self {
            marks: read_marks(table),
            marker: table.parsed("point", point).flatten(),
            choice: table.parsed("recipe_point", point).flatten(),
            phases: read_codes(table, "phases", |code, name| match code {
                Some(code) if code != 0 && name.chars().count() <= 64 => Ok((code, name.into())),
                _ => Err(
                    "write the PLC's number and a short name, as in 2 = \"injection\"; 0 is idle"
                        .into(),
                ),
            }),
            abort: table.list("abort", MAX_CODES, read_abort_code).unwrap_or_default(),
            own: UnboundRecipe::read(table),
            recipe: table.parsed("recipe", recipe),
            by_code: read_codes(table, "recipes", |code, name| {
                Ok((
                    code.ok_or("write the PLC's number and a recipe, as in 1 = \"standard\"")?,
                    recipe(name)?,
                ))
            }),
        };
        for (key, is_given) in
            [("phases", !keys.phases.is_empty()), ("abort", !keys.abort.is_empty())]
        {
            if is_given && !table.has("point") {
                table.refuse(key, "these name a PLC's values; add point = \"device.point\"");
            }
        }
        match (table.has("recipe_point"), table.has("recipe")) {
            (true, true) => {
                table.refuse("recipe", "the PLC chooses the recipe; remove this, or recipe_point")
            }
            (true, false)
                if keys.by_code.is_empty() && table.context.errors.borrow().is_empty() =>
            {
                table.refuse(
                    "recipe_point",
                    "say what its values mean, as in recipes = { 1 = \"standard\" }",
                )
            }
            (false, _) if !keys.by_code.is_empty() => table.refuse(
                "recipes",
                "these name a PLC's values; add recipe_point = \"device.point\"",
            ),
            _ => {}
        }
        keys
    }

    /// `prefix` goes before `point` and `recipe_point` where a reading's `faults` names them.
    fn build(
        self,
        name: &Name,
        label: &str,
        members: &[ChamberMember<'_>],
        prefix: &str,
        devices: &mut Devices,
    ) -> ChamberSettings {
        let mut bind = |key: &str, point: &Option<(Name, Name)>| {
            let (device, point) = point.as_ref()?;
            let source = InputSource::Point(devices.use_point(device, point, None)?);
            let name = format!("{prefix}{key}").into();
            Some(Binding { name, label: None, role: Role::Signal, source })
        };
        let marker = bind("point", &self.marker);
        let choice = bind("recipe_point", &self.choice);
        let marking = match marker.as_ref().and_then(|it| Some((&it.source, it.point()?.interval)))
        {
            Some((source, interval)) => {
                Marking::Point { source: source.to_string(), interval, phases: self.phases.clone() }
            }
            None => Marking::Ppm(self.marks),
        };
        let recipe = |named| {
            let (mut recipe, locations) = self.own.bind(named, name, members);
            recipe.abort.clone_from(&self.abort);
            warnings::recipe_limits::check(
                &recipe,
                &locations,
                &self.own.location,
                &marking,
                members,
            );
            recipe
        };
        let recipes = Recipes {
            usual: recipe(self.recipe),
            by_code: self
                .by_code
                .iter()
                .map(|(&code, &named)| (code, recipe(Some(named))))
                .collect(),
        };
        self.own.refuse_unmatched_channels();
        let is_low_level = |it: &ChamberMember<'_>| it.settings.derivation.basis.water.is_none();
        let is_probe = |it: &ChamberMember<'_>| {
            !is_low_level(it) && it.settings.derivation.basis.peroxide.is_some()
        };
        let has_probe = members.iter().any(is_probe);
        let places =
            members.iter().map(|it| it.settings.as_place(has_probe && is_low_level(it))).collect();
        let cycles = CycleSettings::new(name, label, places, marking, recipes);
        ChamberSettings { cycles, marker, choice, rules: Vec::new() }
    }
}

fn read_marks(table: &mut Table<'_>) -> PpmMarks {
    let usual = PpmMarks::default();
    let start_ppm = table.number("start_ppm").map_or(usual.start_ppm, |ppm| ppm as f32);
    let end_ppm = table.number("end_ppm").map_or(start_ppm / 2.0, |ppm| ppm as f32);
    if !(0.0..start_ppm).contains(&end_ppm) {
        table.refuse("end_ppm", "must be at least 0, and below start_ppm");
    }
    let end_delay = table.duration("end_delay", Duration::ZERO..=DAY).unwrap_or(usual.end_delay);
    PpmMarks { start_ppm, end_ppm, end_delay }
}

fn read_abort_code(value: TomlValue) -> Result<i64, String> {
    let code = Some(table::number(value)?).filter(|code| code.fract() == 0.0 && *code != 0.0);
    code.map(|code| code as i64).ok_or("write the PLC's whole numbers, as in [9]; 0 is idle".into())
}

/// A table from a PLC's numbers to names.
fn read_codes<T>(
    table: &mut Table<'_>,
    key: &str,
    read: impl Fn(Option<i64>, &str) -> Result<(i64, T), String>,
) -> BTreeMap<i64, T> {
    let mut codes = table.table_or_empty(key);
    let keys = codes.keys(MAX_CODES).into_iter();
    keys.filter_map(|code| codes.parsed(&code, |name| read(code.parse().ok(), name))).collect()
}
