//! Draws a chamber of all the site's channels, two recipes, and the true course of its cycles.

use std::fmt::Write;
use std::ops::Range;

use fastrand::Rng;

use super::Millis;
use super::faults::Episode;
use super::site::{Role, Site, pick};
use super::truth::{Truth, saturation};

pub const DWELL: f64 = 3.0;
pub const ABORT: f64 = 9.0;
/// Every true step falls on a multiple of this.
pub const GRAIN: Millis = 100;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Quantity {
    Ppm,
    Celsius,
    ColdestRs,
    Door,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Demand {
    Throughout,
    Hold(Millis),
    AtEnd,
    Total,
    Spread,
}

#[derive(Debug, Clone)]
pub struct Limit {
    pub quantity: Quantity,
    pub demand: Demand,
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

/// One true cycle: while the marker is up, or else while any ppm is above `start_ppm`.
#[derive(Debug, Clone)]
pub struct Run {
    pub times: Range<Millis>,
    pub choice: usize,
}

#[derive(Debug)]
pub struct Chamber {
    recipes: [Recipe; 2],
    pub runs: Vec<Run>,
    /// Only without a marker.
    pub end_delay: Option<Millis>,
    /// What the probes read with no peroxide. Above `end_ppm`, only the next rise ends a cycle.
    pub zero: f64,
    pub end: Millis,
}

/// Writes the truth, a step at a time.
struct Course<'a> {
    site: &'a Site,
    steps: Vec<Vec<(Millis, f64)>>,
    now: Millis,
}

impl Course<'_> {
    fn set(&mut self, role: Role, mut value: impl FnMut() -> f64) {
        for point in (0..self.steps.len()).filter(|&point| self.site.points[point].role == role) {
            self.steps[point].push((self.now, value()));
        }
    }

    /// One point, at some moment of `times`, is at `value` for a while.
    fn upset(
        &mut self,
        role: Role,
        value: f64,
        times: &Range<Millis>,
        length: Millis,
        random: &mut Rng,
    ) {
        let points = (0..self.steps.len()).filter(|&point| self.site.points[point].role == role);
        let Some(point) = random.choice(points.collect::<Vec<_>>()) else { return };
        let from = random.u64(times.clone()) / GRAIN * GRAIN;
        let (until, steps) = ((from + length).min(times.end), &mut self.steps[point]);
        let after = steps.iter().rfind(|step| step.0 <= until).unwrap().1;
        steps.retain(|step| !(from..=until).contains(&step.0));
        steps.extend([(from, value), (until, after)]);
        steps.sort_by_key(|step| step.0);
    }

    fn finish(self) -> Truth {
        let (site, mut truth) = (self.site, Truth(self.steps));
        for channel in &site.channels {
            let Some(own) = channel.point(site, Role::OwnRs) else { continue };
            let inputs = [Role::Temperature, Role::Rh, Role::H2o2]
                .map(|it| channel.point(site, it).unwrap());
            let mut times: Vec<_> =
                inputs.iter().flat_map(|&it| truth.changes(it, &(0..=self.now))).collect();
            times.sort();
            let step = |time| {
                let [celsius, rh, ppm] = inputs.map(|point| truth.at(point, time));
                (time, saturation(celsius, rh, ppm, celsius))
            };
            truth.0[own] = times.into_iter().map(step).collect();
        }
        truth
    }
}

impl Chamber {
    pub fn draw(site: &Site, episodes: &[Episode], random: &mut Rng) -> (Self, Truth) {
        // Long enough for every device to be polled a few times.
        let beat = (3 * site.slowest() + 1500).next_multiple_of(GRAIN);
        let is_marked = site.point_with(Role::Phase).is_some();
        let zero = if is_marked { 0.0 } else { pick(random, &[0.0, 0.0, 0.0, 12.0]) };
        let mut course = Course { site, steps: vec![Vec::new(); site.points.len()], now: 0 };
        for (role, value) in
            [(Role::Temperature, 23.0), (Role::Rh, 30.0), (Role::H2o2, zero), (Role::Window, 26.0)]
        {
            course.set(role, || value);
        }
        [Role::Door, Role::Tag, Role::Phase].into_iter().for_each(|role| course.set(role, || 0.0));
        let mut runs = vec![run(&mut course, beat, zero, random)];
        // Now and then a cycle waits until every fault has been got over.
        if random.u8(..4) == 0 {
            let calm = episodes.iter().map(|episode| episode.recovered_at(site)).max();
            course.now = course.now.max(calm.unwrap_or(0).next_multiple_of(GRAIN));
            runs.push(run(&mut course, beat, zero, random));
        } else if random.bool() {
            runs.push(run(&mut course, beat, zero, random));
        }
        course.now += beat;
        course.set(Role::H2o2, || 0.0);
        course.now += 3 * beat;
        let recipes = [(); 2].map(|()| Recipe::draw(site, beat, is_marked, zero, random));
        let end_delay = (!is_marked).then_some(beat / 3);
        (Self { recipes, runs, end_delay, zero, end: course.now }, course.finish())
    }

    /// Each reload swaps the two recipes' contents.
    pub fn recipe(&self, edition: usize, choice: usize) -> &Recipe {
        &self.recipes[(edition + choice) % 2]
    }

    pub fn config(&self, site: &Site, edition: usize) -> String {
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
        text += &match (source(Role::Phase), self.end_delay) {
            (Some(point), _) => {
                format!("point = '{point}'\nphases.{DWELL} = 'dwell'\nabort = [{ABORT}]\n")
            }
            (None, delay) => format!("end_delay = '{}ms'\n", delay.unwrap()),
        };
        text += &source(Role::Choice).map_or("recipe = 'r0'\n".into(), |point| {
            format!("recipe_point = '{point}'\nrecipes = {{ 0 = 'r0', 1 = 'r1' }}\n")
        });
        for choice in 0..2 {
            let Recipe { limits, max_gap, max_duration } = self.recipe(edition, choice);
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

fn run(course: &mut Course<'_>, beat: Millis, zero: f64, random: &mut Rng) -> Run {
    let is_marked = course.site.point_with(Role::Phase).is_some();
    let choice = usize::from(course.site.point_with(Role::Choice).is_some() && random.bool());
    course.set(Role::Choice, || choice as f64);
    course.now += 2 * beat + random.u64(..10) * GRAIN;
    let start = course.now;
    course.set(Role::Phase, || 2.0);
    course.set(Role::H2o2, || pick(random, &[600.0, 600.0, 600.0, 600.0, 520.0, 450.0, 350.0]));
    course.now += beat;
    course.set(Role::Phase, || DWELL);
    let dwell = course.now..course.now + random.u64(3..8) * beat;
    course.now = dwell.end;
    course.set(Role::Phase, || 4.0);
    course.now += beat;
    course.set(Role::H2o2, || zero.max(pick(random, &[0.0, 0.0, 0.0, 0.0, 0.0, 5.0])));
    let times = start..course.now + if is_marked { beat } else { 0 };
    course.now += beat;
    course.set(Role::Phase, || 0.0);
    course.now += beat;
    course.set(Role::H2o2, || zero);
    for (role, value) in [
        (Role::H2o2, 100.0),
        (Role::Temperature, 19.0),
        (Role::Window, 3.0),
        (Role::Door, 1.0),
        (Role::Phase, ABORT),
    ] {
        if random.u8(..8) == 0 {
            let length = pick(random, &[GRAIN, 3 * GRAIN, beat / 2 / GRAIN * GRAIN, 4 * beat]);
            course.upset(role, value, &dwell, length, random);
        }
    }
    Run { times, choice }
}

impl Recipe {
    fn draw(site: &Site, beat: Millis, is_marked: bool, zero: f64, random: &mut Rng) -> Self {
        use {Demand::*, Quantity::*};
        let dose = |beats: f64| Some((600.0 * beats * beat as f64 / 60e3).round());
        let kinds = [
            (Ppm, Hold(pick(random, &[1, 2, 4, 9]) * beat), Some(400.0), None),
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
            for (quantity, demand, min, max) in kinds {
                let has_it = |&it: &usize| {
                    quantity != Door || site.channels[it].point(site, Role::Door).is_some()
                };
                let channels: Vec<_> = (0..site.channels.len())
                    .filter(has_it)
                    .filter(|_| random.u8(..5) > 0)
                    .collect();
                let needs_dwell = quantity == Ppm && matches!(demand, Throughout | Spread);
                let only_in_dwell = is_marked && demand != AtEnd && (needs_dwell || random.bool());
                if !channels.is_empty() && random.u8(..3) == 0 {
                    limits.push(Limit { quantity, demand, min, max, only_in_dwell, channels });
                }
            }
        }
        let max_duration =
            pick(random, &[None, None, Some(7 * beat), Some(15 * beat)]).filter(|_| zero == 0.0);
        Self { limits, max_gap: pick(random, &[0, 0, 3000, 10_000, 60_000]), max_duration }
    }
}

impl Limit {
    fn keys(&self) -> String {
        let quantity = match self.quantity {
            Quantity::Ppm => "h2o2_ppm",
            Quantity::Celsius => "temperature_c",
            Quantity::ColdestRs => "coldest_rs_pct",
            Quantity::Door => "door",
        };
        let (suffix, more) = match self.demand {
            Demand::Throughout => ("", None),
            Demand::Hold(length) => ("", Some(format!("for = '{length}ms'"))),
            Demand::AtEnd => ("", Some("at = 'end'".into())),
            Demand::Total => ("_total", None),
            Demand::Spread => ("_spread", None),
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
