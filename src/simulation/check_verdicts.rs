//! Holds each verdict against the true history. It knows only what docs/cycles.md states.
//!
//! No poll sees all of the truth. So a pass is unearned if a limit is *surely* broken: by a value
//! that was delivered, or for longer than polls and allowed gaps could hide. And a cycle must pass
//! if no fault touched it and every limit is *surely* met, wherever the polls fell.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use super::chamber::{ABORT, Chamber, DWELL, Demand, GRAIN, Limit, Quantity, Recipe, Run};
use super::faults::{Episode, Kind};
use super::gateway::{History, Recorded};
use super::site::Role;
use super::truth::saturation;
use super::world::World;
use super::{Millis, Outcome, demand};
use crate::model::Verdict;

type Times = Range<Millis>;

/// From a sensor's being read until the engine has its value, beside an interval.
const DELIVERY: Millis = 700;

struct Judge<'a> {
    world: &'a World,
    history: &'a History,
    chamber: &'a Chamber,
    saturations: RefCell<HashMap<[u64; 3], f64>>,
}

/// How far off the polls can be.
#[derive(Clone, Copy)]
struct Sight {
    /// The longest that the truth can differ from the last value, with no gap on record.
    blind: Millis,
    max_gap: Millis,
    is_fault_free: bool,
}

fn widened(times: &Times, by: Millis) -> Times {
    times.start.saturating_sub(by)..times.end + by
}

fn narrowed(times: &Times, by: Millis) -> Times {
    times.start + by..times.end.saturating_sub(by)
}

fn overlap(a: &Times, b: &Times) -> bool {
    a.start < b.end && b.start < a.end
}

fn grains(times: &Times) -> impl Iterator<Item = Millis> + use<> {
    (times.start.next_multiple_of(GRAIN)..times.end).step_by(GRAIN as usize)
}

/// The unbroken stretches in which `holds` is so.
fn stretches(times: &Times, holds: impl Fn(Millis) -> bool) -> Vec<Times> {
    let mut all: Vec<Times> = Vec::new();
    for time in grains(times).filter(|&time| holds(time)) {
        match all.last_mut() {
            Some(last) if last.end == time => last.end += GRAIN,
            _ => all.push(time..time + GRAIN),
        }
    }
    all
}

fn longest(times: &Times, holds: impl Fn(Millis) -> bool) -> Millis {
    stretches(times, holds).iter().map(|it| it.end - it.start).max().unwrap_or(0)
}

/// Counts each kind of cycle in `tally`.
pub fn check(world: &World, history: &History, tally: &mut BTreeMap<String, u64>) -> Outcome {
    let chamber = world.chamber.as_ref().unwrap();
    let judge = Judge { world, history, chamber, saturations: RefCell::default() };
    for recorded in &history.cycles {
        let Some(verdict) = recorded.cycle.as_ref().and_then(|cycle| cycle.verdict) else {
            continue;
        };
        let times = recorded.from..recorded.until;
        let touched = if judge.is_fault_free(&times) { "fault-free" } else { "with faults" };
        *tally.entry(format!("{verdict} {touched}")).or_default() += 1;
        let flaw = judge.flaw(recorded);
        demand!(
            verdict != Verdict::Pass || flaw.is_none(),
            "the pass at {times:?} is unearned: {flaw:?}"
        );
        *tally.entry("surely unsound".into()).or_default() += u64::from(flaw.is_some());
    }
    for run in chamber.runs.iter().filter(|run| judge.is_fault_free(&run.times)) {
        let mut own = history
            .cycles
            .iter()
            .filter(|it| overlap(&(it.from..it.until), &narrowed(&run.times, judge.lag())));
        let (first, second) = (own.next(), own.next());
        demand!(first.is_some() && second.is_none(), "the run at {:?} is not one cycle", run.times);
        let (cycle, recipe) = (
            first.unwrap().cycle.as_ref().unwrap(),
            chamber.recipe(first.unwrap().edition, run.choice),
        );
        let is_sound = judge.is_surely_sound(run, recipe);
        *tally.entry("surely sound and fault-free".into()).or_default() += u64::from(is_sound);
        let wrong = cycle.verdict == Some(Verdict::Incomplete)
            || (is_sound && cycle.verdict != Some(Verdict::Pass));
        // In a tail, a later fault can still reach the cycle.
        let is_reached = !judge.is_fault_free(&(first.unwrap().from..first.unwrap().until));
        demand!(
            !wrong || is_reached,
            "the fault-free run at {:?} has {:?}",
            run.times,
            cycle.reason()
        );
    }
    Ok(())
}

impl Judge<'_> {
    /// With no fault, no value is older than this.
    fn lag(&self) -> Millis {
        self.world.site.slowest() + DELIVERY
    }

    fn episodes_in(&self, times: &Times) -> impl Iterator<Item = &Episode> {
        let times = widened(times, 3 * self.lag() + self.chamber.end_delay.unwrap_or(0));
        let touches =
            move |it: &&Episode| overlap(&(it.from..it.recovered_at(&self.world.site)), &times);
        self.world.episodes.iter().filter(|it| it.kind != Kind::ClockStep).filter(touches)
    }

    fn is_fault_free(&self, times: &Times) -> bool {
        self.episodes_in(times).next().is_none()
    }

    fn sight(&self, times: &Times, recipe: &Recipe) -> Sight {
        let (site, is_fault_free) = (&self.world.site, self.is_fault_free(times));
        // A frozen sensor is believed until `stuck_after`.
        let is_frozen = self.episodes_in(times).any(|it| it.kind == Kind::FrozenSensor);
        let frozen = site.points.iter().filter_map(|it| it.stuck_after).max().filter(|_| is_frozen);
        let blind = match is_fault_free {
            true => self.lag(),
            false => (3 * site.slowest()).max(1000) + DELIVERY + frozen.unwrap_or(0),
        };
        Sight { blind, max_gap: if is_fault_free { 0 } else { recipe.max_gap }, is_fault_free }
    }

    fn point(&self, channel: usize, role: Role) -> Option<usize> {
        self.world.site.channels[channel].point(&self.world.site, role)
    }

    fn value(&self, quantity: Quantity, channel: usize, time: Millis) -> f64 {
        let at = |role| self.point(channel, role).map(|point| self.world.truth.at(point, time));
        let (ppm, celsius) = (at(Role::H2o2).unwrap(), at(Role::Temperature).unwrap());
        match quantity {
            Quantity::Ppm => ppm,
            Quantity::Celsius => celsius,
            Quantity::Door => at(Role::Door).unwrap(),
            Quantity::ColdestRs => {
                let place = at(Role::Window).unwrap_or(celsius).min(celsius);
                let mut known = self.saturations.borrow_mut();
                let rs = || saturation(celsius, at(Role::Rh).unwrap(), ppm, place);
                *known.entry([ppm, celsius, place].map(f64::to_bits)).or_insert_with(rs)
            }
        }
    }

    fn is_outside(&self, limit: &Limit, channel: usize, time: Millis) -> bool {
        !within(limit, self.value(limit.quantity, channel, time))
    }

    fn spread(&self, limit: &Limit, times: &Times) -> f64 {
        let values = || {
            grains(times).flat_map(|time| {
                limit.channels.iter().map(move |&it| self.value(limit.quantity, it, time))
            })
        };
        values().fold(f64::MIN, f64::max) - values().fold(f64::MAX, f64::min)
    }

    /// The true total at one channel, and how far values that are `blind` late could move it.
    fn total(&self, channel: usize, scopes: &[Times], blind: Millis) -> (f64, f64) {
        let ppm = |time| self.value(Quantity::Ppm, channel, time);
        let total: f64 = scopes.iter().flat_map(grains).map(|time| ppm(time) * GRAIN as f64).sum();
        let steps = |times: &Times| {
            let times = widened(times, blind);
            let inside: f64 =
                grains(&times).map(|time| (ppm(time + GRAIN) - ppm(time)).abs()).sum();
            inside
                + ppm(times.start)
                + ppm(times.end)
                + (times.end - times.start) as f64 / blind as f64
        };
        (total / 60e3, scopes.iter().map(steps).sum::<f64>() * blind as f64 / 60e3)
    }

    fn marker(&self, time: Millis) -> Option<f64> {
        Some(self.world.truth.at(self.world.site.point_with(Role::Phase)?, time))
    }

    fn scopes(&self, limit: &Limit, times: &Times) -> Vec<Times> {
        stretches(times, |time| !limit.only_in_dwell || self.marker(time) == Some(DWELL))
    }

    /// When the bus delivered a value of this point that passes `test`.
    fn delivered(&self, point: Option<usize>, test: impl Fn(f64) -> bool) -> Vec<Millis> {
        let own = self.history.polled.iter().filter(|polled| Some(polled.point) == point);
        own.filter(|polled| polled.value.as_ref().is_ok_and(|&it| test(it)))
            .map(|it| it.time)
            .collect()
    }

    fn delivered_outside(&self, limit: &Limit, sight: Sight) -> Vec<Millis> {
        let at = |channel: &usize| match limit.quantity {
            Quantity::Ppm => self.delivered(self.point(*channel, Role::H2o2), |it| {
                (0.0..1e3).contains(&it) && !within(limit, it)
            }),
            Quantity::Celsius => self
                .delivered(self.point(*channel, Role::Temperature), |it| (0.0..20.0).contains(&it)),
            Quantity::Door => self.delivered(self.point(*channel, Role::Door), |it| it > 0.0),
            // It proves saturation only together with the probe's values.
            Quantity::ColdestRs => self.delivered(self.point(*channel, Role::Window), |it| {
                it < 4.0 && sight.is_fault_free
            }),
        };
        limit.channels.iter().flat_map(at).collect()
    }

    /// Why this cycle surely may not pass.
    fn flaw(&self, recorded: &Recorded) -> Option<String> {
        let times = recorded.from..recorded.until;
        let runs: Vec<_> =
            self.chamber.runs.iter().filter(|run| overlap(&run.times, &times)).collect();
        let choice = self
            .world
            .site
            .point_with(Role::Choice)
            .map_or(0.0, |it| self.world.truth.at(it, times.start));
        let recipe = self.chamber.recipe(recorded.edition, choice as usize);
        let sight = self.sight(&times, recipe);
        let hidden = sight.blind + sight.max_gap;
        let is_whole = |run: &&Run| {
            let (seen, run) = (widened(&times, sight.blind), &run.times);
            seen.start <= run.start && run.end <= seen.end
        };
        let runs: Vec<_> = runs
            .into_iter()
            .filter(|run| overlap(&narrowed(&run.times, sight.blind), &times))
            .collect();
        let pause = |pair: &[&Run]| pair[1].times.start - pair[0].times.end;
        let marker = self.world.site.point_with(Role::Phase);
        let reasons = [
            (!runs.iter().all(is_whole), "it is only a part of a run"),
            (
                runs.windows(2)
                    .any(|pair| pause(pair) > hidden + 2 * self.chamber.end_delay.unwrap_or(0)),
                "it joins two runs",
            ),
            (
                recipe
                    .max_duration
                    .is_some_and(|most| times.end - times.start > most + 2 * sight.blind),
                "it is too long",
            ),
            (longest(&times, |time| self.marker(time) == Some(ABORT)) > hidden, "the PLC aborted"),
            (
                self.delivered(marker, |code| code == ABORT).iter().any(|it| times.contains(it)),
                "an abort was read",
            ),
            (self.missing(&times) > recipe.max_gap, "too much is missing"),
        ];
        let general = reasons.into_iter().find(|reason| reason.0).map(|reason| reason.1.into());
        let broken =
            || recipe.limits.iter().find(|limit| self.is_surely_broken(limit, &times, sight));
        general.or_else(|| broken().map(|limit| format!("{limit:?}")))
    }

    /// The least that the gaps add up to.
    fn missing(&self, times: &Times) -> Millis {
        let site = &self.world.site;
        let is_needed = |&point: &usize| match site.points[point].role {
            Role::Door | Role::Tag | Role::Choice => false,
            role => {
                role == Role::Phase || site.channels.iter().any(|it| it.points.contains(&point))
            }
        };
        let missing_at = |point: usize| {
            let mut heard = self.delivered(Some(point), |value| (-50.0..1e3).contains(&value));
            heard.retain(|time| times.contains(time));
            heard.insert(0, times.start);
            heard.push(times.end);
            let interval = site.units[site.points[point].unit].interval;
            let lateness = interval + 10 * site.bus_of(point).timeout;
            let lapses = heard.windows(2).map(|pair| (pair[1] - pair[0]).saturating_sub(lateness));
            lapses.filter(|&lapse| lapse >= (3 * interval).max(1000)).sum()
        };
        let restarts = self
            .world
            .episodes
            .iter()
            .filter(|it| it.kind == Kind::Restart && times.contains(&it.from));
        let away = restarts.map(|it| (it.until - it.from).max(1)).max().unwrap_or(0);
        (0..site.points.len()).filter(is_needed).map(missing_at).fold(away, Millis::max)
    }

    fn is_surely_broken(&self, limit: &Limit, times: &Times, sight: Sight) -> bool {
        let (Sight { blind, max_gap, .. }, scopes) = (sight, self.scopes(limit, times));
        let (hidden, channels) = (blind + max_gap, || limit.channels.iter().copied());
        let sure = |scope: &Times| narrowed(scope, if limit.only_in_dwell { hidden } else { 1 });
        let delivered = self.delivered_outside(limit, sight);
        match limit.demand {
            Demand::Throughout => scopes.iter().map(sure).any(|scope| {
                delivered.iter().any(|time| scope.contains(time))
                    || channels()
                        .any(|it| longest(&scope, |time| self.is_outside(limit, it, time)) > hidden)
            }),
            Demand::Spread => scopes.iter().map(sure).any(|scope| {
                longest(&scope, |time| !within(limit, self.spread(limit, &(time..time + GRAIN))))
                    > hidden + blind
            }),
            Demand::AtEnd => {
                let last = times.end.saturating_sub(2 * blind)..times.end + GRAIN;
                channels().any(|it| grains(&last).all(|time| self.is_outside(limit, it, time)))
            }
            Demand::Total => channels().any(|channel| {
                let (total, doubt) = self.total(channel, &scopes, blind);
                let unseen = 601.0 * max_gap as f64 / 60e3;
                limit.min.is_some_and(|min| total + doubt < min)
                    || limit.max.is_some_and(|max| total - doubt - unseen > max)
            }),
            // No allowed gap excuses a dip.
            Demand::Hold(length) => {
                let all = widened(times, blind);
                let dips = channels()
                    .flat_map(|it| stretches(&all, |time| self.is_outside(limit, it, time)));
                let dips: Vec<_> = dips
                    .filter(|dip| dip.end - dip.start > blind || dip.start <= all.start + GRAIN)
                    .collect();
                let is_in_scope =
                    |time| scopes.iter().any(|scope| widened(scope, self.lag()).contains(&time));
                let may_hold = |time: Millis| {
                    is_in_scope(time)
                        && dips.iter().all(|dip| !dip.contains(&time))
                        && delivered.iter().all(|read| !(time..time + GRAIN).contains(read))
                };
                longest(&all, may_hold) + blind < length
            }
        }
    }

    fn is_surely_sound(&self, run: &Run, recipe: &Recipe) -> bool {
        let times = run.times.start..run.times.end + self.chamber.end_delay.unwrap_or(0);
        let all = widened(&times, 2 * self.lag());
        recipe.max_duration.is_none_or(|most| all.end - all.start <= most)
            && grains(&all).all(|time| self.marker(time) != Some(ABORT))
            && recipe.limits.iter().all(|limit| self.is_surely_met(limit, run, &times))
    }

    fn is_surely_met(&self, limit: &Limit, run: &Run, times: &Times) -> bool {
        let (lag, scopes) = (self.lag(), self.scopes(limit, times));
        let holds = |time| limit.channels.iter().all(|&it| !self.is_outside(limit, it, time));
        let around = || scopes.iter().flat_map(|scope| grains(&widened(scope, 2 * lag)));
        match limit.demand {
            Demand::Throughout => around().all(holds),
            Demand::Spread => {
                around().all(|time| within(limit, self.spread(limit, &(time..time + GRAIN))))
                    && (limit.only_in_dwell || limit.channels.len() == 1)
            }
            Demand::AtEnd if self.chamber.end_delay.is_some() => {
                grains(&(run.times.end..times.end + lag)).all(holds)
            }
            Demand::AtEnd => grains(&widened(&(times.end..times.end), lag)).all(holds),
            Demand::Hold(length) => {
                scopes.iter().any(|scope| longest(scope, holds) >= length + 2 * lag)
            }
            Demand::Total => limit.channels.iter().all(|&channel| {
                let (total, doubt) = self.total(channel, &scopes, lag);
                // A false zero adds to a greatest total until the next rise.
                within(limit, total - doubt)
                    && within(limit, total + doubt)
                    && (self.chamber.zero == 0.0 || limit.max.is_none())
            }),
        }
    }
}

fn within(limit: &Limit, value: f64) -> bool {
    limit.min.is_none_or(|min| value >= min) && limit.max.is_none_or(|max| value <= max)
}
