//! Draws a simulated chamber: its true cycles, and two recipes to judge them by.
//!
//! The chamber has all the site's channels, and runs one or two cycles. A PLC marks them if the
//! site has a phase point, and otherwise the engine must find them from the ppm. Some cycles have
//! an excursion in the dwell, such as a dip in the ppm, an open door or an abort.
//!
//! The types for limits and recipes are separate from the product's on purpose, so that the checker
//! shares no logic with the code under test.

use std::fmt::Write;
use std::ops::Range;

use fastrand::Rng;

use super::Millis;
use super::faults::Episode;
use super::site::{PointRole, Site, pick};
use super::truth::{Truth, saturation};

/// The PLC's phase codes for the dwell and for an abort.
pub const DWELL: f64 = 3.0;
pub const ABORT: f64 = 9.0;
/// The true values change only at multiples of this time.
pub const TIME_STEP: Millis = 100;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Quantity {
    Ppm,
    Celsius,
    ColdestRs,
    Door,
}

/// How a limit applies its minimum and its maximum.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Requirement {
    Throughout,
    Hold(Millis),
    AtEnd,
    Total,
    Spread,
}

#[derive(Debug, Clone)]
pub struct Limit {
    pub quantity: Quantity,
    pub requirement: Requirement,
    pub min: Option<f64>,
    pub max: Option<f64>,
    pub only_in_dwell: bool,
    pub channels: Vec<usize>,
}

#[derive(Debug, Clone)]
pub struct Recipe {
    pub limits: Vec<Limit>,
    pub max_gap: Millis,
    pub max_duration: Option<Millis>,
}

/// A cycle as it really ran. It lasts while the PLC's phase is not idle, or without a PLC, while
/// any ppm is above `start_ppm`.
#[derive(Debug, Clone)]
pub struct TrueCycle {
    pub times: Range<Millis>,
    /// The number of the recipe that the PLC chose.
    pub choice: usize,
}

#[derive(Debug)]
pub struct Chamber {
    recipes: [Recipe; 2],
    pub true_cycles: Vec<TrueCycle>,
    /// The chamber's `end_delay`. It is `None` if a PLC marks the cycles.
    pub end_delay: Option<Millis>,
    /// What the probes read with no peroxide. If it is above `end_ppm`, only the next rise ends a
    /// cycle.
    pub zero: f64,
    pub end: Millis,
}

/// Builds the true values in order of time. `set` changes them from `now` on.
struct TruthBuilder<'a> {
    site: &'a Site,
    steps: Vec<Vec<(Millis, f64)>>,
    now: Millis,
}

impl TruthBuilder<'_> {
    fn set(&mut self, role: PointRole, mut value: impl FnMut() -> f64) {
        for point in (0..self.steps.len()).filter(|&point| self.site.points[point].role == role) {
            self.steps[point].push((self.now, value()));
        }
    }

    /// Holds one point of this role at `value` for up to `length`, from a random moment of `times`.
    fn add_excursion(
        &mut self,
        role: PointRole,
        value: f64,
        times: &Range<Millis>,
        length: Millis,
        random: &mut Rng,
    ) {
        let points = (0..self.steps.len()).filter(|&point| self.site.points[point].role == role);
        let Some(point) = random.choice(points.collect::<Vec<_>>()) else { return };
        let from = random.u64(times.clone()) / TIME_STEP * TIME_STEP;
        let until = (from + length).min(times.end);
        let steps = &mut self.steps[point];
        let after = steps.iter().rfind(|(time, _)| *time <= until).unwrap().1;
        steps.retain(|(time, _)| !(from..=until).contains(time));
        steps.extend([(from, value), (until, after)]);
        steps.sort_by_key(|&(time, _)| time);
    }

    /// Calculates each probe's own RS from its other values.
    fn finish(self) -> Truth {
        let site = self.site;
        let mut truth = Truth { steps: self.steps };
        for channel in &site.channels {
            let Some(own) = channel.point(site, PointRole::OwnRs) else { continue };
            let inputs = [PointRole::Temperature, PointRole::Rh, PointRole::H2o2]
                .map(|it| channel.point(site, it).unwrap());
            let mut times: Vec<_> =
                inputs.iter().flat_map(|&it| truth.changes(it, &(0..=self.now))).collect();
            times.sort();
            let step = |time| {
                let [celsius, rh, ppm] = inputs.map(|point| truth.at(point, time));
                (time, saturation(celsius, rh, ppm, celsius))
            };
            truth.steps[own] = times.into_iter().map(step).collect();
        }
        truth
    }
}

impl Chamber {
    pub fn draw(site: &Site, episodes: &[Episode], random: &mut Rng) -> (Self, Truth) {
        // Phases last whole periods, and a period is long enough to poll every device a few times.
        let period = (3 * site.slowest() + 1500).next_multiple_of(TIME_STEP);
        let is_marked = site.point_with(PointRole::Phase).is_some();
        let zero = if is_marked { 0.0 } else { pick(random, &[0.0, 0.0, 0.0, 12.0]) };
        let mut builder = TruthBuilder { site, steps: vec![Vec::new(); site.points.len()], now: 0 };
        for (role, value) in [
            (PointRole::Temperature, 23.0),
            (PointRole::Rh, 30.0),
            (PointRole::H2o2, zero),
            (PointRole::Window, 26.0),
        ] {
            builder.set(role, || value);
        }
        for role in [PointRole::Door, PointRole::Tag, PointRole::Phase] {
            builder.set(role, || 0.0);
        }
        let mut true_cycles = vec![draw_cycle(&mut builder, period, zero, random)];
        // In a quarter of the seeds, a second cycle waits until the gateway has recovered from
        // every fault.
        if random.u8(..4) == 0 {
            let calm = episodes.iter().map(|episode| episode.recovered_at(site)).max();
            builder.now = builder.now.max(calm.unwrap_or(0).next_multiple_of(TIME_STEP));
            true_cycles.push(draw_cycle(&mut builder, period, zero, random));
        } else if random.bool() {
            true_cycles.push(draw_cycle(&mut builder, period, zero, random));
        }
        builder.now += period;
        builder.set(PointRole::H2o2, || 0.0);
        builder.now += 3 * period;
        let recipes = [(); 2].map(|()| Recipe::draw(site, period, is_marked, zero, random));
        let end_delay = (!is_marked).then_some(period / 3);
        (Self { recipes, true_cycles, end_delay, zero, end: builder.now }, builder.finish())
    }

    /// Each reload swaps the two recipes' contents.
    pub fn recipe(&self, config_version: usize, choice: usize) -> &Recipe {
        &self.recipes[(config_version + choice) % 2]
    }

    pub fn config(&self, site: &Site, config_version: usize) -> String {
        let names = |channels: &[usize]| {
            channels.iter().map(|&it| format!("c{}", site.channels[it].probe)).collect::<Vec<_>>()
        };
        let source = |role| {
            site.point_with(role)
                .map(|it| format!("u{}.{}", site.points[it].unit, site.points[it].name))
        };
        let mut text = format!(
            "[chamber.room]\nchannels = {:?}\n",
            names(&Vec::from_iter(0..site.channels.len()))
        );
        text += &match (source(PointRole::Phase), self.end_delay) {
            (Some(point), _) => {
                format!("point = '{point}'\nphases.{DWELL} = 'dwell'\nabort = [{ABORT}]\n")
            }
            (None, delay) => format!("end_delay = '{}ms'\n", delay.unwrap()),
        };
        text += &source(PointRole::Choice).map_or("recipe = 'r0'\n".into(), |point| {
            format!("recipe_point = '{point}'\nrecipes = {{ 0 = 'r0', 1 = 'r1' }}\n")
        });
        for choice in 0..2 {
            let Recipe { limits, max_gap, max_duration } = self.recipe(config_version, choice);
            writeln!(text, "[recipe.r{choice}]\nmax_gap = '{max_gap}ms'").unwrap();
            text.extend(max_duration.map(|most| format!("max_duration = '{most}ms'\n")));
            for (number, limit) in limits.iter().enumerate() {
                writeln!(
                    text,
                    "limit.l{number} = {{ {}, channels = {:?} }}",
                    limit.keys(),
                    names(&limit.channels)
                )
                .unwrap();
            }
        }
        text
    }
}

fn draw_cycle(
    builder: &mut TruthBuilder<'_>,
    period: Millis,
    zero: f64,
    random: &mut Rng,
) -> TrueCycle {
    let is_marked = builder.site.point_with(PointRole::Phase).is_some();
    let choice = usize::from(builder.site.point_with(PointRole::Choice).is_some() && random.bool());
    builder.set(PointRole::Choice, || choice as f64);
    builder.now += 2 * period + random.u64(..10) * TIME_STEP;
    let start = builder.now;
    builder.set(PointRole::Phase, || 2.0);
    builder
        .set(PointRole::H2o2, || pick(random, &[600.0, 600.0, 600.0, 600.0, 520.0, 450.0, 350.0]));
    builder.now += period;
    builder.set(PointRole::Phase, || DWELL);
    let dwell = builder.now..builder.now + random.u64(3..8) * period;
    builder.now = dwell.end;
    builder.set(PointRole::Phase, || 4.0);
    builder.now += period;
    builder.set(PointRole::H2o2, || zero.max(pick(random, &[0.0, 0.0, 0.0, 0.0, 0.0, 5.0])));
    let times = start..builder.now + if is_marked { period } else { 0 };
    builder.now += period;
    builder.set(PointRole::Phase, || 0.0);
    builder.now += period;
    builder.set(PointRole::H2o2, || zero);
    for (role, value) in [
        (PointRole::H2o2, 100.0),
        (PointRole::Temperature, 19.0),
        (PointRole::Window, 3.0),
        (PointRole::Door, 1.0),
        (PointRole::Phase, ABORT),
    ] {
        if random.u8(..8) == 0 {
            let length = pick(
                random,
                &[TIME_STEP, 3 * TIME_STEP, period / 2 / TIME_STEP * TIME_STEP, 4 * period],
            );
            builder.add_excursion(role, value, &dwell, length, random);
        }
    }
    TrueCycle { times, choice }
}

impl Recipe {
    fn draw(site: &Site, period: Millis, is_marked: bool, zero: f64, random: &mut Rng) -> Self {
        use {Quantity::*, Requirement::*};
        let dose = |periods: f64| Some((600.0 * periods * period as f64 / 60e3).round());
        let kinds = [
            (Ppm, Hold(pick(random, &[1, 2, 4, 9]) * period), Some(400.0), None),
            (Ppm, Total, dose(pick(random, &[1.0, 3.0, 6.0, 16.0])), None),
            (Ppm, Total, None, dose(pick(random, &[2.0, 14.0]))),
            (Ppm, AtEnd, None, Some(2.0)),
            (
                Ppm,
                Throughout,
                is_marked.then_some(400.0),
                Some(pick(random, &[550.0, 900.0, 900.0])),
            ),
            (Celsius, Throughout, Some(20.0), Some(35.0)),
            (ColdestRs, Throughout, None, Some(95.0)),
            (Door, Throughout, None, Some(0.0)),
            (Ppm, Spread, None, Some(110.0)),
        ];
        let mut limits = Vec::new();
        while limits.is_empty() {
            for (quantity, requirement, min, max) in kinds {
                let has_it = |&it: &usize| {
                    quantity != Door || site.channels[it].point(site, PointRole::Door).is_some()
                };
                let channels: Vec<_> = (0..site.channels.len())
                    .filter(has_it)
                    .filter(|_| random.u8(..5) > 0)
                    .collect();
                let needs_dwell = quantity == Ppm && matches!(requirement, Throughout | Spread);
                let only_in_dwell =
                    is_marked && requirement != AtEnd && (needs_dwell || random.bool());
                if !channels.is_empty() && random.u8(..3) == 0 {
                    limits.push(Limit { quantity, requirement, min, max, only_in_dwell, channels });
                }
            }
        }
        let max_duration = pick(random, &[None, None, Some(7 * period), Some(15 * period)])
            .filter(|_| zero == 0.0);
        Self { limits, max_gap: pick(random, &[0, 0, 3000, 10_000, 60_000]), max_duration }
    }
}

impl Limit {
    /// The limit's keys, as they are written in the config.
    fn keys(&self) -> String {
        let quantity = match self.quantity {
            Quantity::Ppm => "h2o2_ppm",
            Quantity::Celsius => "temperature_c",
            Quantity::ColdestRs => "coldest_rs_pct",
            Quantity::Door => "door",
        };
        let (suffix, more) = match self.requirement {
            Requirement::Throughout => ("", None),
            Requirement::Hold(length) => ("", Some(format!("for = '{length}ms'"))),
            Requirement::AtEnd => ("", Some("at = 'end'".into())),
            Requirement::Total => ("_total", None),
            Requirement::Spread => ("_spread", None),
        };
        let keys = [
            Some(format!("quantity = '{quantity}'")),
            self.min.map(|min| format!("min{suffix} = {min}")),
            self.max.map(|max| format!("max{suffix} = {max}")),
            self.only_in_dwell.then(|| "phase = 'dwell'".into()),
            more,
        ];
        keys.into_iter().flatten().collect::<Vec<_>>().join(", ")
    }
}
