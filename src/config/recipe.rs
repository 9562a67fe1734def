//! Reads each `[recipe.NAME]` with its limits, and binds it to the channels of a chamber.
//!
//! A chamber or a `[channel.NAME.cycle]` can have the same keys itself. Binding merges those with
//! the named recipe's, and it is an error if they conflict. A limit without `channels` is bound to
//! every channel of the chamber that measures its quantity.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::member::ChamberMember;
use super::table::{self, KeyLocation, Table, not_among};
use super::{DAY, check_name};
use crate::model::{
    Condensation, Field, Keyword, LimitKind, Measurand, Name, Recipe, RecipeLimit, keywords,
};

const MAX_RECIPES: usize = 1000;
const MAX_LIMITS: usize = 100;
/// A cycle has checks with these names besides its limits, so no limit may use them.
const RESERVED: [&str; 4] = ["abort", "max_duration", "max_gap", "recipe"];

/// The limits that can be written as a single key. `min_` or `max_` says which bound the key sets.
const SHORTHAND_LIMITS: [(&str, Measurand, LimitKind); 7] = [
    ("min_dose_ppm_min", Measurand::Field(Field::H2o2Ppm), LimitKind::Total),
    ("max_dose_ppm_min", Measurand::Field(Field::H2o2Ppm), LimitKind::Total),
    ("min_peak_ppm", Measurand::Field(Field::H2o2Ppm), LimitKind::Peak),
    ("max_peak_ppm", Measurand::Field(Field::H2o2Ppm), LimitKind::Throughout),
    ("min_peak_rs_pct", Measurand::WarmestRs, LimitKind::Peak),
    ("max_peak_rs_pct", Measurand::Field(Field::ColdestRs), LimitKind::Throughout),
    ("min_dew_margin_k", Measurand::Field(Field::DewMargin), LimitKind::Throughout),
];

keywords! {
    Edge {
        Start = "start",
        End = "end",
    }
}

/// A recipe as it is written, before it is bound to the channels of a chamber.
pub struct UnboundRecipe<'a> {
    limits: Vec<UnboundLimit<'a>>,
    max_gap: Option<Duration>,
    max_gap_in: Option<BTreeMap<Name, f64>>,
    max_duration: Option<Duration>,
    condensation: Option<Condensation>,
    require_lot: Option<bool>,
    thresholds: [Option<Vec<f64>>; 2],
    pub location: KeyLocation<'a>,
}

struct UnboundLimit<'a> {
    limit: RecipeLimit,
    location: KeyLocation<'a>,
    /// The channels that this limit has been bound to, in all chambers. `None` until it is first
    /// bound.
    matched_channels: RefCell<Option<BTreeSet<Name>>>,
}

pub fn read_all<'a>(root: &mut Table<'a>) -> BTreeMap<Name, UnboundRecipe<'a>> {
    let tables = root.named("recipe", MAX_RECIPES).into_iter();
    tables.map(|(name, mut table)| (name, UnboundRecipe::read(&mut table))).collect()
}

impl<'a> UnboundRecipe<'a> {
    pub fn read(table: &mut Table<'a>) -> Self {
        let mut limits = Vec::new();
        for (key, quantity, kind) in SHORTHAND_LIMITS {
            let Some(bound) = table.number(key) else { continue };
            let (min, max) =
                if key.starts_with("min") { (Some(bound), None) } else { (None, Some(bound)) };
            let name = key.into();
            let channels = Vec::new();
            let limit =
                RecipeLimit { name, quantity, kind, min, max, for_s: None, phase: None, channels };
            limits.push(UnboundLimit {
                limit,
                location: table.location(key),
                matched_channels: None.into(),
            });
        }
        for least in &limits {
            let most = least.limit.name.replacen("min_", "max_", 1);
            let is_below = |it: &UnboundLimit<'_>| {
                it.limit.max.zip(least.limit.min).is_some_and(|(max, min)| max < min)
            };
            if limits.iter().any(|it| *it.limit.name == *most && is_below(it)) {
                least
                    .location
                    .refuse(format!("is above {most}, so no cycle could pass; swap them"));
            }
        }
        for (name, mut limit) in table.named("limit", MAX_LIMITS) {
            if RESERVED.contains(&&*name) || SHORTHAND_LIMITS.iter().any(|short| *short.0 == *name)
            {
                limit.refuse("", "this name is kept for another check; choose another");
            }
            let each = read_limit(name, &mut limit).into_iter();
            limits.extend(each.map(|it| UnboundLimit {
                limit: it,
                location: limit.location(""),
                matched_channels: None.into(),
            }));
        }
        Self {
            limits,
            max_gap: table.duration("max_gap", Duration::ZERO..=DAY),
            max_gap_in: table.table("max_gap_in").map(read_phase_allowances),
            max_duration: table.duration("max_duration", Duration::from_millis(100)..=365 * DAY),
            condensation: table.keyword("condensation"),
            require_lot: table.flag("require_lot"),
            thresholds: ["ppm_thresholds", "rs_thresholds"]
                .map(|key| table.list(key, 10, table::number)),
            location: table.location(""),
        }
    }

    /// The recipe with its limits as they are written, which is how `peroxd judge` takes it.
    pub fn without_chamber(&self, name: &Name) -> Recipe {
        let limits = self.limits.iter().map(|written| written.limit.clone()).collect();
        Recipe { name: Some(name.clone()), limits, ..self.merged(self) }
    }

    /// Merges everything except the limits from these keys and those of `recipe`.
    fn merged(&self, recipe: &Self) -> Recipe {
        fn either<T: Clone + PartialEq>(
            location: &KeyLocation<'_>,
            key: &str,
            own: &Option<T>,
            other: &Option<T>,
        ) -> Option<T> {
            if own.is_some() && other.is_some() && own != other {
                location.refuse(format!("sets {key}, and its recipe sets another; remove one"));
            }
            own.clone().or(other.clone())
        }
        let defaults = Recipe::default();
        let location = &self.location;
        let mut thresholds = Vec::new();
        let kinds = [("ppm_thresholds", Field::H2o2Ppm), ("rs_thresholds", Field::ColdestRs)];
        for (index, (key, field)) in kinds.into_iter().enumerate() {
            match either(location, key, &self.thresholds[index], &recipe.thresholds[index]) {
                Some(levels) => thresholds.extend(levels.iter().map(|&it| (field, it as f32))),
                None => thresholds.extend(defaults.thresholds.iter().filter(|it| it.0 == field)),
            }
        }
        let seconds = |duration: Duration| duration.as_secs_f64();
        Recipe {
            max_gap_s: either(location, "max_gap", &self.max_gap, &recipe.max_gap)
                .map_or(0.0, seconds),
            max_gap_in_s: either(location, "max_gap_in", &self.max_gap_in, &recipe.max_gap_in)
                .unwrap_or_default(),
            max_duration_s: either(
                location,
                "max_duration",
                &self.max_duration,
                &recipe.max_duration,
            )
            .map(seconds),
            condensation: either(
                location,
                "condensation",
                &self.condensation,
                &recipe.condensation,
            )
            .unwrap_or(defaults.condensation),
            require_lot: either(location, "require_lot", &self.require_lot, &recipe.require_lot)
                .unwrap_or(false),
            thresholds,
            ..defaults
        }
    }

    /// Merges a chamber's own keys (`self`) with a named recipe, and binds the limits to `members`.
    /// Also returns where each limit is written.
    pub fn bind(
        &self,
        recipe: Option<(&Name, &Self)>,
        chamber: &str,
        members: &[ChamberMember<'_>],
    ) -> (Recipe, Vec<KeyLocation<'a>>) {
        let named = recipe.iter().flat_map(|(_, recipe)| &recipe.limits);
        for own in &self.limits {
            if named.clone().any(|other| other.limit.name == own.limit.name) {
                own.location.refuse("the recipe has this limit too; remove one");
            }
        }
        let bound = self
            .limits
            .iter()
            .chain(named)
            .filter_map(|it| Some((it.bind(chamber, members)?, it.location.clone())));
        let (limits, locations) = bound.unzip();
        let name = recipe.map(|(name, _)| name.clone());
        (
            Recipe { name, limits, ..self.merged(recipe.map_or(self, |(_, recipe)| recipe)) },
            locations,
        )
    }

    pub fn is_unused(&self) -> bool {
        !self.limits.is_empty()
            && self.limits.iter().all(|it| it.matched_channels.borrow().is_none())
    }

    /// Refuses a limit that lists a channel which it was never bound to. Chambers may share a
    /// recipe, so call this only after all of them have been bound.
    pub fn refuse_unmatched_channels(&self) {
        for UnboundLimit { limit, location, matched_channels } in &self.limits {
            let Some(matched_channels) = &*matched_channels.borrow() else { continue };
            if let Some(name) = limit.channels.iter().find(|name| !matched_channels.contains(*name))
            {
                location.refuse(format!("channel `{name}` is in no chamber that has this limit; remove it, or add it to the chamber"));
            }
        }
    }
}

impl UnboundLimit<'_> {
    fn bind(&self, chamber: &str, members: &[ChamberMember<'_>]) -> Option<RecipeLimit> {
        let RecipeLimit { quantity, channels: listed, .. } = &self.limit;
        let is_listed = |member: &&ChamberMember<'_>| listed.contains(&member.settings.name);
        if let Some(lacking) = members.iter().filter(is_listed).find(|it| !it.has(quantity)) {
            let name = &lacking.settings.name;
            self.location.refuse(format!(
                "channel `{name}` does not have {quantity}; remove it from `channels`"
            ));
            return None;
        }
        let wanted =
            members.iter().filter(|it| it.has(quantity) && (listed.is_empty() || is_listed(it)));
        let channels: Vec<Name> = wanted.map(|member| member.settings.name.clone()).collect();
        if channels.is_empty() {
            let names = members.iter().map(|member| &*member.settings.name);
            let known = members.iter().flat_map(ChamberMember::quantity_names);
            self.location.refuse(match listed.first() {
                Some(name) => not_among(name, &format!("a channel of `{chamber}`"), names),
                None => {
                    not_among(&quantity.to_string(), &format!("measured in `{chamber}`"), known)
                }
            });
            return None;
        }
        self.matched_channels.borrow_mut().get_or_insert_default().extend(channels.iter().cloned());
        Some(RecipeLimit { channels, ..self.limit.clone() })
    }
}

fn read_phase_allowances(mut table: Table<'_>) -> BTreeMap<Name, f64> {
    let phases = table.keys(MAX_LIMITS);
    let read = |phase: String| {
        let allowed = table.duration(&phase, Duration::ZERO..=DAY)?;
        Some((phase.into(), allowed.as_secs_f64()))
    };
    phases.into_iter().filter_map(read).collect()
}

/// Reads one limit's table. It gives up to three limits: one for `min` and `max`, one for the total
/// and one for the spread.
fn read_limit(name: Name, table: &mut Table<'_>) -> Vec<RecipeLimit> {
    table.require("quantity", "\"h2o2_ppm\", or another field or extra point");
    let quantity = table.parsed("quantity", |text| match Field::from_name(text) {
        Some(field) => Ok(Measurand::Field(field)),
        None => check_name(text).map(Measurand::from),
    });
    let [min, max, min_total, max_total, max_spread] =
        ["min", "max", "min_total", "max_total", "max_spread"].map(|key| table.number(key));
    let for_s =
        table.duration("for", Duration::from_millis(1)..=365 * DAY).map(|it| it.as_secs_f64());
    let edge: Option<Edge> = table.keyword("at");
    let phase = table.text("phase").map(Name::from);
    let channels = table.list("channels", usize::MAX, |value| table::text(value).map(Name::from));
    if channels.as_ref().is_some_and(Vec::is_empty) {
        table.refuse("channels", "is empty; name a channel, or remove the key for all of them");
    }
    let band = match (for_s, edge) {
        (Some(_), Some(_)) => {
            table.refuse("at", "a limit holds `for` a time or `at` a moment; write a second one");
            return Vec::new();
        }
        (Some(_), None) => LimitKind::Hold,
        (None, Some(Edge::Start)) => LimitKind::AtStart,
        (None, Some(Edge::End)) => LimitKind::AtEnd,
        (None, None) => LimitKind::Throughout,
    };
    let Some(quantity) = quantity.filter(|_| !table.has_errors()) else { return Vec::new() };
    let demands = [
        (band, min, max),
        (LimitKind::Total, min_total, max_total),
        (LimitKind::Spread, None, max_spread),
    ];
    let limit = |(kind, min, max): (LimitKind, Option<f64>, Option<f64>)| {
        min.or(max)?;
        let name = name.clone();
        let quantity = quantity.clone();
        let phase = phase.clone();
        let for_s = for_s.filter(|_| kind == band);
        let channels = channels.clone().unwrap_or_default();
        Some(RecipeLimit { name, quantity, kind, min, max, for_s, phase, channels })
    };
    let limits: Vec<_> = demands.into_iter().filter_map(limit).collect();
    if band != LimitKind::Throughout && min.or(max).is_none() {
        table.refuse(
            if edge.is_some() { "at" } else { "for" },
            "applies to `min` and `max`; add one, or remove this",
        );
    } else if limits.is_empty() {
        table.refuse("", "demands nothing; add min, max, min_total, max_total or max_spread");
    }
    limits
}
