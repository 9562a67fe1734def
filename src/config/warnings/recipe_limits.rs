//! Warns of a recipe's limit that can never pass, or can never fail.
//!
//! Each limit is compared with the values that its channels can have, with the recipe's other
//! limits, and with the ppm at which cycles start and end. For example, a hold at 400 ppm or more
//! can never pass beside `max_peak_ppm = 300`.
//!
//! It also warns of a minimum in ppm at a channel that may be in a vacuum, where ppm does not
//! count.

use std::ops::RangeInclusive;

use super::value_ranges::{ANY, possible_values};
use crate::config::member::ChamberMember;
use crate::config::table::KeyLocation;
use crate::core::unit::Dimension;
use crate::engine::{Input, InputSource, MIN_PRESSURE_HPA, Marking, PpmMarks, Role};
use crate::model::{Condensation, Field, LimitKind, Measurand, Recipe, RecipeLimit};

const PPM: Measurand = Measurand::Field(Field::H2o2Ppm);
const USE_MASS: &str = "set the limit on h2o2_mg_m3";

/// One limit of a recipe, with the chamber that it is bound to.
struct BoundLimit<'a> {
    limit: &'a RecipeLimit,
    recipe: &'a Recipe,
    marking: &'a Marking,
    /// All channels of the chamber.
    members: &'a [ChamberMember<'a>],
    /// The channels that the limit applies to.
    own: Vec<&'a ChamberMember<'a>>,
}

/// `locations` are in the order of the limits.
pub fn check(
    recipe: &Recipe,
    locations: &[KeyLocation<'_>],
    chamber: &KeyLocation<'_>,
    marking: &Marking,
    members: &[ChamberMember<'_>],
) {
    for (limit, location) in recipe.limits.iter().zip(locations) {
        let own = members.iter().filter(|it| limit.channels.contains(&it.settings.name)).collect();
        let bound = BoundLimit { limit, recipe, marking, members, own };
        if let Some(why) = bound.why_it_never_passes() {
            location.warn(format!("can never pass: {why}"));
        } else if let Some(why) = bound.why_it_never_fails() {
            location.warn(format!("can never fail: {why}"));
        }
        bound.warn_of_vacuum(location);
    }
    for phase in recipe.max_gap_in_s.keys().filter(|phase| !marking.can_have_phase(phase)) {
        chamber.warn(format!("max_gap_in names `{phase}`, but no phase is called that"));
    }
    if let (Marking::Ppm(marks), Some(most)) = (marking, recipe.max_duration_s)
        && most <= marks.end_delay.as_secs_f64()
    {
        chamber.warn("max_duration can never pass: a cycle lasts longer than end_delay");
    }
}

impl BoundLimit<'_> {
    fn min(&self) -> f64 {
        self.limit.min.unwrap_or(f64::NEG_INFINITY)
    }

    fn max(&self) -> f64 {
        self.limit.max.unwrap_or(f64::INFINITY)
    }

    /// The range of the limit's quantity at one channel.
    fn values_at(&self, member: &ChamberMember<'_>) -> RangeInclusive<f64> {
        match &self.limit.quantity {
            Measurand::Field(field) => possible_values(member.settings, *field),
            Measurand::WarmestRs => possible_values(member.settings, Field::Rs),
            Measurand::Extra(_) => ANY,
        }
    }

    /// The range of the figure that `min` and `max` are compared with, at one channel. That figure
    /// is a total, a spread, or the value itself.
    fn results_at(&self, member: &ChamberMember<'_>) -> RangeInclusive<f64> {
        let (least, most) = self.values_at(member).into_inner();
        let minutes = self.recipe.max_duration_s.map_or(f64::INFINITY, |seconds| seconds / 60.0);
        let total = |value: f64| if value == 0.0 { 0.0 } else { value * minutes };
        match self.limit.kind {
            LimitKind::Total => total(least.min(0.0))..=total(most.min(self.ceiling()).max(0.0)),
            LimitKind::Spread => 0.0..=f64::INFINITY,
            _ => least..=most,
        }
    }

    /// The limits that apply throughout the time that this one does, on the same quantity and on at
    /// least one of its channels.
    fn overlapping_limits(&self) -> impl Iterator<Item = &RecipeLimit> {
        self.recipe.limits.iter().filter(|other| {
            other.kind == LimitKind::Throughout
                && other.quantity == self.limit.quantity
                && (other.phase.is_none() || other.phase == self.limit.phase)
                && other.channels.iter().any(|name| self.limit.channels.contains(name))
        })
    }

    fn ceiling(&self) -> f64 {
        self.overlapping_limits().filter_map(|band| band.max).fold(f64::INFINITY, f64::min)
    }

    fn why_it_never_passes(&self) -> Option<String> {
        let limit = self.limit;
        let min = self.min();
        let max = self.max();
        let unit = self.limit.unit();
        if min > max {
            return Some("its least is above its most; swap them".into());
        }
        if let Some(phase) =
            limit.phase.as_deref().filter(|phase| !self.marking.can_have_phase(phase))
        {
            return Some(format!("no phase is called `{phase}`; {}", self.known_phases()));
        }
        if limit.for_s.zip(self.recipe.max_duration_s).is_some_and(|(hold, most)| hold >= most) {
            return Some("max_duration is too short for this hold".into());
        }
        for member in &self.own {
            let name = &member.settings.name;
            let (least, most) = self.results_at(member).into_inner();
            if min > most {
                return Some(format!("`{name}` gives at most {most}{unit}"));
            } else if max < least {
                return Some(format!("`{name}` gives at least {least}{unit}"));
            }
        }
        let excludes = |band: &&RecipeLimit| {
            band.max.is_some_and(|it| it < min) || band.min.is_some_and(|it| it > max)
        };
        let is_band = !matches!(limit.kind, LimitKind::Total | LimitKind::Spread);
        if let Some(band) = self.overlapping_limits().find(excludes).filter(|_| is_band) {
            return Some(format!("`{}` forbids what it demands", band.name));
        }
        let forbids_condensation = match limit.quantity {
            Measurand::Field(Field::ColdestRs) => max < 100.0,
            Measurand::Field(Field::DewMargin) => min > 0.0,
            _ => false,
        };
        let is_always = limit.kind == LimitKind::Throughout && limit.phase.is_none();
        let is_everywhere = self
            .members
            .iter()
            .all(|it| !it.has(&limit.quantity) || limit.channels.contains(&it.settings.name));
        if forbids_condensation
            && is_always
            && is_everywhere
            && self.recipe.condensation == Condensation::Intended
        {
            return Some("it forbids the condensation that the recipe intends".into());
        }
        let PpmMarks { start_ppm, end_ppm, .. } = self.marks()?;
        match limit.kind {
            LimitKind::Throughout | LimitKind::AtEnd if min > end_ppm.into() => Some(format!(
                "a cycle ends only at or below end_ppm, {end_ppm}; give the limit `for` or `phase`"
            )),
            LimitKind::AtStart if min >= start_ppm.into() => {
                Some(format!("a cycle starts below start_ppm, {start_ppm}"))
            }
            LimitKind::Throughout if is_everywhere && max < start_ppm.into() => {
                Some(format!("every cycle reaches start_ppm, {start_ppm}"))
            }
            _ => None,
        }
    }

    fn why_it_never_fails(&self) -> Option<String> {
        let limit = self.limit;
        let min = self.min();
        let max = self.max();
        if limit.kind == LimitKind::Spread && limit.channels.len() < 2 {
            return Some("one channel has no spread".into());
        }
        let is_inside = |it: &&ChamberMember<'_>| {
            let (least, most) = self.results_at(it).into_inner();
            min <= least && most <= max
        };
        // A sensor that is over its range counts against a maximum, so such a limit can still fail.
        let is_over_range = limit.quantity == PPM && max < 1e6 && limit.kind != LimitKind::Total;
        if self.own.iter().all(is_inside) && !is_over_range {
            let unless =
                if limit.kind == LimitKind::Hold { ", so only the time counts" } else { "" };
            return Some(format!("every value that {} can have meets it{unless}", limit.quantity));
        }
        let PpmMarks { start_ppm, end_ppm, .. } = self.marks()?;
        let is_alone = self.members.iter().filter(|it| it.has(&PPM)).count() == 1;
        match limit.kind {
            LimitKind::Peak if is_alone && min <= start_ppm.into() => {
                Some(format!("every cycle reaches start_ppm, {start_ppm}"))
            }
            LimitKind::AtStart if min <= 0.0 && max >= start_ppm.into() => {
                Some(format!("a cycle starts below start_ppm, {start_ppm}"))
            }
            LimitKind::AtEnd if min <= 0.0 && max >= end_ppm.into() => {
                Some(format!("a cycle ends only at or below end_ppm, {end_ppm}"))
            }
            _ => None,
        }
    }

    /// The start and end ppm, if they mark the chamber's cycles and this limit is on the ppm of the
    /// whole cycle.
    fn marks(&self) -> Option<PpmMarks> {
        let Marking::Ppm(marks) = self.marking else { return None };
        (self.limit.quantity == PPM && self.limit.phase.is_none()).then_some(*marks)
    }

    fn known_phases(&self) -> String {
        match self.marking {
            Marking::Ppm(_) => "without `point` they are injection, dwell and aeration".into(),
            Marking::Point { phases, .. } if phases.is_empty() => {
                "name the PLC's codes in `phases`".into()
            }
            Marking::Point { phases, .. } => {
                format!(
                    "`phases` has {}",
                    phases.values().map(|it| &**it).collect::<Vec<_>>().join(", ")
                )
            }
        }
    }

    /// Only a constant pressure proves a vacuum. A pressure gauge in Torr, or one beside H₂O₂ by
    /// mass, makes it likely and gets a warning. Any other gauge gets a minor warning.
    fn warn_of_vacuum(&self, location: &KeyLocation<'_>) {
        let is_share = self.limit.quantity.is_peroxide_share()
            || self.limit.quantity == Measurand::Field(Field::Dose);
        for member in self.own.iter().filter(|_| is_share && self.min() > 0.0) {
            let source = |input| {
                member
                    .settings
                    .bindings
                    .iter()
                    .find(|it| it.role == Role::Input(input))
                    .map(|it| &it.source)
            };
            let is_by_mass = matches!(source(Input::H2o2), Some(InputSource::Point(it)) if it.unit.is_some_and(|unit| unit.dimension() != Dimension::Ppm));
            let rule = format!("ppm earns nothing below {MIN_PRESSURE_HPA} hPa");
            let advice =
                format!("{rule}; if `{}` is ever in a vacuum, {USE_MASS}", member.settings.name);
            match source(Input::Pressure) {
                Some(InputSource::Constant(it)) if it.base() / 100.0 < MIN_PRESSURE_HPA.into() => {
                    return location.warn(format!("can never pass: {rule}; {USE_MASS}"));
                }
                Some(InputSource::Point(it))
                    if is_by_mass
                        || it.unit.is_some_and(|unit| unit.to_string().contains("Torr")) =>
                {
                    return location.warn(advice);
                }
                Some(InputSource::Point(_)) => return location.warn_minor(advice),
                _ => {}
            }
        }
    }
}
