//! Reads each `[alarm.NAME]`, and gives every channel and chamber its alarm rules.
//!
//! Each owner starts with the built-in rules whose quantity it has, except `probe_drift`, which
//! needs a limit from the config. A table with a built-in rule's name changes only the keys that it
//! gives. A table with any other name adds a rule. A table applies to the owners in its `channels`,
//! or else to all that have its quantity.

use std::time::Duration;

use super::alarm_owner::AlarmOwner;
use super::channel::PartialChannel;
use super::table::{self, Table, not_among};
use super::{DAY, warnings};
use crate::engine::{Limit, ProbeFault, Quantity, Rule};
use crate::model::{Field, Keyword, Name, Severity};

const MAX_ADVICE_CHARS: usize = 300;
const MAX_RULES: usize = 1000;
/// The built-in rules count too.
const MAX_RULES_PER_CHANNEL: usize = 120;

/// `owners` starts with one owner for each of `channels`, in the same order. The chambers follow.
pub fn read_all(root: &mut Table<'_>, owners: &mut [AlarmOwner], channels: &[PartialChannel<'_>]) {
    let built_in = Rule::built_in();
    let tables = root.named("alarm", MAX_RULES);
    for owner in owners.iter_mut() {
        let rules = built_in.iter().filter(|rule| {
            owner.quantities.contains(&rule.quantity) && rule.quantity != Quantity::ProbeDrift
        });
        if let Some(own) = &mut owner.rules {
            own.extend(rules.cloned());
        }
    }
    for (name, mut table) in tables {
        let enabled = table.flag("enabled").unwrap_or(true);
        let listed = table.list("channels", usize::MAX, |value| {
            let text = table::text(value)?;
            owners.iter().position(|owner| *owner.name == *text).ok_or_else(|| {
                not_among(&text, "a channel", owners.iter().map(|owner| &*owner.name))
            })
        });
        if listed.as_ref().is_some_and(Vec::is_empty) {
            table.refuse("channels", "is empty; name a channel, or remove the key for all of them");
        }
        let rule = read_rule(&name, &mut table, &built_in, owners, enabled);
        if !table.has_errors() {
            apply(&rule, enabled, listed.as_deref(), &table, owners);
            let applies = |&index: &usize| {
                let is_listed = listed.as_ref().is_none_or(|listed| listed.contains(&index));
                is_listed && owners[index].quantities.contains(&rule.quantity)
            };
            if enabled {
                let own = (0..channels.len()).filter(applies);
                warnings::alarm_rules::check(
                    &table,
                    &rule,
                    own.filter_map(|index| channels[index].settings.as_ref()),
                );
            }
        }
    }
}

fn read_rule(
    name: &Name,
    table: &mut Table<'_>,
    built_in: &[Rule],
    owners: &[AlarmOwner],
    enabled: bool,
) -> Rule {
    // A site's config may have rules of its own under names that a later release has built in, and
    // must keep working. A table that gives `quantity` is such a rule.
    let is_own = |rule: &Rule| {
        let is_newer = match rule.quantity {
            Quantity::Probe(fault) => fault != ProbeFault::CalibrationExpired,
            Quantity::ProbePressure | Quantity::CycleCannotPass | Quantity::LotMissing => true,
            _ => false,
        };
        is_newer && table.has("quantity")
    };
    let base = built_in.iter().find(|rule| rule.name == *name && !is_own(rule));
    let not_built_in =
        |text: &str| not_among(text, "a built-in rule", built_in.iter().map(|rule| &*rule.name));
    let mut rule = base.cloned().unwrap_or_else(|| {
        Rule::new(name, Quantity::Field(Field::ColdestRs), None, Severity::Warning)
    });
    if matches!(rule.quantity, Quantity::Field(_)) {
        if base.is_none() && !table.has("quantity") {
            let suggestion = not_built_in(name);
            table.refuse(
                "quantity",
                format!(
                    "missing; add quantity = \"dew_margin_k\", or another field. ({suggestion})"
                ),
            );
        }
        rule.quantity =
            table.parsed("quantity", |text| find_quantity(text, owners)).unwrap_or(rule.quantity);
        rule.add_uncertainty = table.flag("add_uncertainty").unwrap_or(false);
        if rule.add_uncertainty
            && !matches!(rule.quantity, Quantity::Field(Field::Rs | Field::ColdestRs))
        {
            table.refuse("add_uncertainty", "applies only to rs_pct and coldest_rs_pct; remove it");
        }
    }
    if !matches!(
        rule.quantity,
        Quantity::InputFault
            | Quantity::Probe(_)
            | Quantity::CycleCannotPass
            | Quantity::LotMissing
    ) {
        let mut limit = |key| table.value(key, |value| table::number(value).and_then(to_f32));
        match (limit("above").map(Limit::Above), limit("below").map(Limit::Below)) {
            (Some(_), Some(_)) => {
                table.refuse("below", "a rule has one limit; write a second rule for the other")
            }
            (above, below) => rule.limit = above.or(below).or(rule.limit),
        }
        if rule.limit.is_none() && enabled && !table.has("above") && !table.has("below") {
            table.refuse("", "has no limit; add above = NUMBER or below = NUMBER");
        }
        let deadband = table.value("deadband", |value| match table::number(value)? {
            ..0.0 => Err("cannot be negative".into()),
            deadband => to_f32(deadband),
        });
        rule.deadband = deadband.unwrap_or(rule.deadband);
    }
    rule.is_configured = true;
    rule.on_delay = table.duration("on_delay", Duration::ZERO..=DAY).unwrap_or(rule.on_delay);
    rule.off_delay = table.duration("off_delay", Duration::ZERO..=DAY).unwrap_or(rule.off_delay);
    rule.severity = table.keyword("severity").unwrap_or(rule.severity);
    rule.advice = table.parsed("advice", |text| match text.chars().count() {
        1..=MAX_ADVICE_CHARS => Ok(text.into()),
        _ => Err(format!("write what to do, in 1 to {MAX_ADVICE_CHARS} characters")),
    });
    rule.latch = table.flag("latch").unwrap_or(rule.latch);
    // Only a built-in rule can suppress, and only a site's own rule can set `suppressed_by`. So two
    // rules can never suppress each other.
    if base.is_none() {
        rule.suppressed_by = table.parsed("suppressed_by", |text| {
            built_in
                .iter()
                .find(|other| *other.name == *text)
                .map(|other| other.name.clone())
                .ok_or_else(|| not_built_in(text))
        });
    }
    rule
}

fn to_f32(number: f64) -> Result<f32, String> {
    Some(number as f32)
        .filter(|narrowed| narrowed.is_finite())
        .ok_or_else(|| format!("{number:e} is too large"))
}

fn find_quantity(text: &str, owners: &[AlarmOwner]) -> Result<Quantity, String> {
    let extras = || {
        owners.iter().flat_map(|owner| &owner.quantities).filter_map(|quantity| {
            if let Quantity::Extra(name) = quantity { Some(name) } else { None }
        })
    };
    match Field::from_name(text) {
        Some(field) => Ok(Quantity::Field(field)),
        None if extras().any(|name| **name == *text) => Ok(Quantity::Extra(text.into())),
        None => Err(not_among(
            text,
            "a field or an extra point",
            Field::ALL.iter().map(|field| field.name()).chain(extras().map(|name| &**name)),
        )),
    }
}

/// Adds, replaces or removes the rule at the `listed` owners, or at all if there is no list. The
/// other owners keep a built-in rule unchanged.
fn apply(
    rule: &Rule,
    enabled: bool,
    listed: Option<&[usize]>,
    table: &Table<'_>,
    owners: &mut [AlarmOwner],
) {
    let mut applies = owners.iter().any(|owner| owner.rules.is_none());
    for (_, owner) in owners
        .iter_mut()
        .enumerate()
        .filter(|(index, _)| listed.is_none_or(|listed| listed.contains(index)))
    {
        let Some(rules) = &mut owner.rules else { continue };
        let existing = rules.iter().position(|other| other.name == rule.name);
        if !owner.quantities.contains(&rule.quantity) {
            if listed.is_some() {
                table.refuse(
                    "channels",
                    format!(
                        "channel `{}` does not have this rule's quantity; remove it from the list",
                        owner.name
                    ),
                );
            }
            continue;
        }
        applies = true;
        if enabled && rule.add_uncertainty && !owner.has_tolerances {
            table.refuse(
                "add_uncertainty",
                format!("needs the inputs' tolerances; add [channel.{}.tolerance]", owner.name),
            );
        }
        match (existing, enabled) {
            (Some(existing), true) => rules[existing] = rule.clone(),
            (Some(existing), false) => drop(rules.remove(existing)),
            (None, true) if rules.len() < MAX_RULES_PER_CHANNEL => rules.push(rule.clone()),
            (None, true) => {
                return table.refuse(
                    "",
                    format!(
                        "channel `{}` would have more than {MAX_RULES_PER_CHANNEL} rules",
                        owner.name
                    ),
                );
            }
            (None, false) => {}
        }
    }
    if !applies && enabled && listed.is_none() {
        table.refuse("quantity", "no channel has this rule's quantity, so it could never ring; remove the rule, or add the input");
    }
}
