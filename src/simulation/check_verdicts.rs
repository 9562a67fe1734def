//! Checks the verdict of each simulated cycle against the truth. It knows only what docs/cycles.md
//! states.
//!
//! Polls do not see all of the truth, so near a limit either verdict is right. Only two cases are
//! violations:
//!
//! - A cycle passes although a limit is *surely* broken. That means that a delivered value breaks
//!   it, or that the truth breaks it for longer than polls and allowed gaps could hide.
//! - A cycle that no fault touched is `incomplete`, or does not pass although every limit is
//!   *surely* met. That means that the limits are met wherever the polls fell.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use super::chamber::{
    ABORT, Chamber, DWELL, Limit, Quantity, Recipe, Requirement, TIME_STEP, TrueCycle,
};
use super::faults::{Episode, EpisodeKind};
use super::gateway::{DeliveredValue, GatewayHistory, ReportedCycle};
use super::site::PointRole;
use super::truth::saturation;
use super::world::World;
use super::{CheckResult, Millis, check_probes, ensure};
use crate::model::Verdict;

type TimeRange = Range<Millis>;

/// A value may take this long from the sensor to the engine, on top of the poll interval.
const DELIVERY_TIME: Millis = 700;

struct VerdictChecker<'a> {
    world: &'a World,
    polled: Vec<&'a DeliveredValue>,
    chamber: &'a Chamber,
    /// A cache of RS by ppm, gas temperature and surface temperature.
    saturations: RefCell<HashMap<[u64; 3], f64>>,
}

/// For how long the engine's view can differ from the truth.
#[derive(Clone, Copy)]
struct PollingError {
    /// The truth can differ from the last polled value for this long, with no gap on record.
    blind: Millis,
    /// The recipe's allowed gaps can hide this much more. It is 0 if there was no fault.
    max_gap: Millis,
    is_fault_free: bool,
}

fn widened(times: &TimeRange, by: Millis) -> TimeRange {
    times.start.saturating_sub(by)..times.end + by
}

fn narrowed(times: &TimeRange, by: Millis) -> TimeRange {
    times.start + by..times.end.saturating_sub(by)
}

fn overlap(a: &TimeRange, b: &TimeRange) -> bool {
    a.start < b.end && b.start < a.end
}

fn time_steps(times: &TimeRange) -> impl Iterator<Item = Millis> + use<> {
    (times.start.next_multiple_of(TIME_STEP)..times.end).step_by(TIME_STEP as usize)
}

/// The unbroken parts of `times` in which `holds` is true.
fn stretches(times: &TimeRange, holds: impl Fn(Millis) -> bool) -> Vec<TimeRange> {
    let mut all: Vec<TimeRange> = Vec::new();
    for time in time_steps(times).filter(|&time| holds(time)) {
        match all.last_mut() {
            Some(last) if last.end == time => last.end += TIME_STEP,
            _ => all.push(time..time + TIME_STEP),
        }
    }
    all
}

fn longest(times: &TimeRange, holds: impl Fn(Millis) -> bool) -> Millis {
    stretches(times, holds).iter().map(|it| it.end - it.start).max().unwrap_or(0)
}

/// Also counts each kind of cycle in `results`, so that the test can show that all kinds occur.
pub fn check(
    world: &World,
    history: &GatewayHistory,
    results: &mut BTreeMap<String, u64>,
) -> CheckResult {
    let chamber = world.chamber.as_ref().unwrap();
    let checker = VerdictChecker {
        world,
        polled: history.polled.iter().collect(),
        chamber,
        saturations: RefCell::default(),
    };
    for reported in &history.cycles {
        let Some(verdict) = reported.cycle.as_ref().and_then(|cycle| cycle.verdict) else {
            continue;
        };
        let times = reported.from..reported.until;
        let touched = if checker.is_fault_free(&times) { "fault-free" } else { "with faults" };
        *results.entry(format!("{verdict} {touched}")).or_default() += 1;
        let reason = checker.reason_not_to_pass(reported);
        ensure!(
            verdict != Verdict::Pass || reason.is_none(),
            "the pass at {times:?} is unearned: {reason:?}"
        );
        *results.entry("surely unsound".into()).or_default() += u64::from(reason.is_some());
        let is_doubted = check_probes::reason_to_doubt(world, &times, 0).is_some();
        *results.entry("on a doubtful probe".into()).or_default() += u64::from(is_doubted);
    }
    for true_cycle in
        chamber.true_cycles.iter().filter(|true_cycle| checker.is_fault_free(&true_cycle.times))
    {
        let mut own = history.cycles.iter().filter(|it| {
            overlap(&(it.from..it.until), &narrowed(&true_cycle.times, checker.lag()))
        });
        let first = own.next();
        let second = own.next();
        ensure!(
            first.is_some() && second.is_none(),
            "the run at {:?} is not one cycle",
            true_cycle.times
        );
        let cycle = first.unwrap().cycle.as_ref().unwrap();
        let recipe = chamber.recipe(first.unwrap().config_version, true_cycle.choice);
        let is_sound = checker.is_surely_sound(true_cycle, recipe);
        *results.entry("surely sound and fault-free".into()).or_default() += u64::from(is_sound);
        let is_swap_before = |it: &Episode| it.kind.is_swap() && it.until < true_cycle.times.start;
        let follows_swap = is_sound && world.episodes.iter().any(is_swap_before);
        *results.entry("surely sound after a swap".into()).or_default() += u64::from(follows_swap);
        let wrong = cycle.verdict == Some(Verdict::Incomplete)
            || (is_sound && cycle.verdict != Some(Verdict::Pass));
        // The reported cycle can last longer than the true one, so a later fault can still reach
        // it.
        let is_reached = !checker.is_fault_free(&(first.unwrap().from..first.unwrap().until));
        ensure!(
            !wrong || is_reached,
            "the fault-free run at {:?} has {:?}",
            true_cycle.times,
            cycle.reason()
        );
    }
    Ok(())
}

/// Says why the first recipe surely must not pass at `times` in an export. An export has a row for each
/// poll of a probe, but not for each of a PLC.
pub fn reason_not_to_pass_export(
    world: &World,
    history: &GatewayHistory,
    times: &TimeRange,
) -> Option<String> {
    let chamber = world.chamber.as_ref().unwrap();
    let is_in_export =
        |it: &&DeliveredValue| world.site.units[world.site.points[it.point].unit].is_probe;
    let polled = history.polled.iter().filter(is_in_export).collect();
    let checker = VerdictChecker { world, polled, chamber, saturations: RefCell::default() };
    let recipe = chamber.recipe(0, 0);
    let polling_error = checker.polling_error(times, recipe);
    let had_wild_value = |limit: &Limit| {
        let is_wild = |value| limit.max.is_some_and(|max| value > max);
        let mut points = limit.channels.iter().map(|&it| checker.point(it, PointRole::H2o2));
        (limit.quantity, limit.requirement) == (Quantity::Ppm, Requirement::Throughout)
            && points.any(|point| {
                checker
                    .delivered(point, is_wild)
                    .iter()
                    .any(|it| narrowed(times, checker.lag()).contains(it))
            })
    };
    let broken = recipe.limits.iter().find(|limit| {
        had_wild_value(limit) || checker.is_surely_broken(limit, times, polling_error)
    });
    let doubt =
        || check_probes::reason_to_doubt(world, times, polling_error.blind + polling_error.max_gap);
    broken.map(|limit| format!("{limit:?}")).or_else(doubt)
}

impl VerdictChecker<'_> {
    /// With no fault, no value is older than this.
    fn lag(&self) -> Millis {
        self.world.site.slowest() + DELIVERY_TIME
    }

    /// The faults that could affect `times`. A step of the clock should affect no verdict.
    fn episodes_in(&self, times: &TimeRange) -> impl Iterator<Item = &Episode> {
        let times = widened(times, 3 * self.lag() + self.chamber.end_delay.unwrap_or(0));
        let touches =
            move |it: &&Episode| overlap(&(it.from..it.recovered_at(&self.world.site)), &times);
        self.world.episodes.iter().filter(|it| it.kind != EpisodeKind::ClockStep).filter(touches)
    }

    fn is_fault_free(&self, times: &TimeRange) -> bool {
        self.episodes_in(times).next().is_none()
            && check_probes::are_all_sound(self.world, &widened(times, 3 * self.lag()))
    }

    fn polling_error(&self, times: &TimeRange, recipe: &Recipe) -> PollingError {
        let site = &self.world.site;
        let is_fault_free = self.is_fault_free(times);
        // A frozen sensor is believed until `stuck_after`.
        let is_frozen = self.episodes_in(times).any(|it| it.kind == EpisodeKind::FrozenSensor);
        let frozen = site.points.iter().filter_map(|it| it.stuck_after).max().filter(|_| is_frozen);
        let blind = match is_fault_free {
            true => self.lag(),
            false => (3 * site.slowest()).max(1000) + DELIVERY_TIME + frozen.unwrap_or(0),
        };
        PollingError {
            blind,
            max_gap: if is_fault_free { 0 } else { recipe.max_gap },
            is_fault_free,
        }
    }

    fn point(&self, channel: usize, role: PointRole) -> Option<usize> {
        self.world.site.channels[channel].point(&self.world.site, role)
    }

    fn value(&self, quantity: Quantity, channel: usize, time: Millis) -> f64 {
        let at = |role| self.point(channel, role).map(|point| self.world.truth.at(point, time));
        let ppm = at(PointRole::H2o2).unwrap();
        let celsius = at(PointRole::Temperature).unwrap();
        match quantity {
            Quantity::Ppm => ppm,
            Quantity::Celsius => celsius,
            Quantity::Door => at(PointRole::Door).unwrap(),
            Quantity::ColdestRs => {
                let place = at(PointRole::Window).unwrap_or(celsius).min(celsius);
                let mut known = self.saturations.borrow_mut();
                let rs = || saturation(celsius, at(PointRole::Rh).unwrap(), ppm, place);
                *known.entry([ppm, celsius, place].map(f64::to_bits)).or_insert_with(rs)
            }
        }
    }

    fn is_outside(&self, limit: &Limit, channel: usize, time: Millis) -> bool {
        !within(limit, self.value(limit.quantity, channel, time))
    }

    fn spread(&self, limit: &Limit, times: &TimeRange) -> f64 {
        let values = || {
            time_steps(times).flat_map(|time| {
                limit.channels.iter().map(move |&it| self.value(limit.quantity, it, time))
            })
        };
        values().fold(f64::MIN, f64::max) - values().fold(f64::MAX, f64::min)
    }

    /// Returns the true dose at one channel in ppm·min, and how far it could move if the values
    /// were `blind` late.
    fn total(&self, channel: usize, scopes: &[TimeRange], blind: Millis) -> (f64, f64) {
        let ppm = |time| self.value(Quantity::Ppm, channel, time);
        let total: f64 =
            scopes.iter().flat_map(time_steps).map(|time| ppm(time) * TIME_STEP as f64).sum();
        let steps = |times: &TimeRange| {
            let times = widened(times, blind);
            let inside: f64 =
                time_steps(&times).map(|time| (ppm(time + TIME_STEP) - ppm(time)).abs()).sum();
            inside
                + ppm(times.start)
                + ppm(times.end)
                + (times.end - times.start) as f64 / blind as f64
        };
        (total / 60e3, scopes.iter().map(steps).sum::<f64>() * blind as f64 / 60e3)
    }

    /// The PLC's true phase code, if the site has one.
    fn marker(&self, time: Millis) -> Option<f64> {
        Some(self.world.truth.at(self.world.site.point_with(PointRole::Phase)?, time))
    }

    /// The parts of `times` in which the limit applies.
    fn scopes(&self, limit: &Limit, times: &TimeRange) -> Vec<TimeRange> {
        stretches(times, |time| !limit.only_in_dwell || self.marker(time) == Some(DWELL))
    }

    /// The times at which the bus delivered a value of this point that passes `test`.
    fn delivered(&self, point: Option<usize>, test: impl Fn(f64) -> bool) -> Vec<Millis> {
        let own = self.polled.iter().filter(|polled| Some(polled.point) == point);
        own.filter(|polled| polled.value.as_ref().is_ok_and(|&it| test(it)))
            .map(|it| it.time)
            .collect()
    }

    /// The times at which the bus delivered a value that breaks the limit.
    fn delivered_outside(&self, limit: &Limit, polling_error: PollingError) -> Vec<Millis> {
        let at = |channel: &usize| match limit.quantity {
            Quantity::Ppm => self.delivered(self.point(*channel, PointRole::H2o2), |it| {
                (0.0..1e3).contains(&it) && !within(limit, it)
            }),
            Quantity::Celsius => self
                .delivered(self.point(*channel, PointRole::Temperature), |it| {
                    (0.0..20.0).contains(&it)
                }),
            Quantity::Door => self.delivered(self.point(*channel, PointRole::Door), |it| it > 0.0),
            // A cold window proves saturation only if the probe's values arrived too.
            Quantity::ColdestRs => self.delivered(self.point(*channel, PointRole::Window), |it| {
                it < 4.0 && polling_error.is_fault_free
            }),
        };
        limit.channels.iter().flat_map(at).collect()
    }

    /// Says why this cycle surely must not pass, if there is such a reason.
    fn reason_not_to_pass(&self, reported: &ReportedCycle) -> Option<String> {
        let times = reported.from..reported.until;
        let true_cycles: Vec<_> = self
            .chamber
            .true_cycles
            .iter()
            .filter(|true_cycle| overlap(&true_cycle.times, &times))
            .collect();
        let choice = self
            .world
            .site
            .point_with(PointRole::Choice)
            .map_or(0.0, |it| self.world.truth.at(it, times.start));
        let recipe = self.chamber.recipe(reported.config_version, choice as usize);
        let polling_error = self.polling_error(&times, recipe);
        let hidden = polling_error.blind + polling_error.max_gap;
        let is_whole = |true_cycle: &&TrueCycle| {
            let seen = widened(&times, polling_error.blind);
            let true_cycle = &true_cycle.times;
            seen.start <= true_cycle.start && true_cycle.end <= seen.end
        };
        let true_cycles: Vec<_> = true_cycles
            .into_iter()
            .filter(|true_cycle| overlap(&narrowed(&true_cycle.times, polling_error.blind), &times))
            .collect();
        let pause = |pair: &[&TrueCycle]| pair[1].times.start - pair[0].times.end;
        let marker = self.world.site.point_with(PointRole::Phase);
        let reasons = [
            (!true_cycles.iter().all(is_whole), "it is only a part of a run"),
            (
                true_cycles
                    .windows(2)
                    .any(|pair| pause(pair) > hidden + 2 * self.chamber.end_delay.unwrap_or(0)),
                "it joins two runs",
            ),
            (
                recipe
                    .max_duration
                    .is_some_and(|max| times.end - times.start > max + 2 * polling_error.blind),
                "it is too long",
            ),
            (longest(&times, |time| self.marker(time) == Some(ABORT)) > hidden, "the PLC aborted"),
            (
                self.delivered(marker, |code| code == ABORT).iter().any(|it| times.contains(it)),
                "an abort was read",
            ),
            (self.min_missing_time(&times) > recipe.max_gap, "too much is missing"),
            (check_probes::is_remeasured(self.world, &times), "the way of measuring changed"),
        ];
        let general =
            reasons.into_iter().find(|&(applies, _)| applies).map(|(_, text)| text.into());
        let broken = || {
            recipe.limits.iter().find(|limit| self.is_surely_broken(limit, &times, polling_error))
        };
        let doubt = || check_probes::reason_to_doubt(self.world, &times, hidden);
        general.or_else(doubt).or_else(|| broken().map(|limit| format!("{limit:?}")))
    }

    /// A lower bound on the total length of the cycle's gaps.
    fn min_missing_time(&self, times: &TimeRange) -> Millis {
        let site = &self.world.site;
        let is_needed = |&point: &usize| match site.points[point].role {
            PointRole::Door | PointRole::Tag | PointRole::Choice => false,
            role => {
                role == PointRole::Phase
                    || site.channels.iter().any(|it| it.points.contains(&point))
            }
        };
        let missing_at = |point: usize| {
            let mut valid_at = self.delivered(Some(point), |value| (-50.0..1e3).contains(&value));
            valid_at.retain(|time| times.contains(time));
            valid_at.insert(0, times.start);
            valid_at.push(times.end);
            let interval = site.units[site.points[point].unit].interval;
            let lateness = interval + 10 * site.bus_of(point).timeout;
            let lapses =
                valid_at.windows(2).map(|pair| (pair[1] - pair[0]).saturating_sub(lateness));
            lapses.filter(|&lapse| lapse >= (3 * interval).max(1000)).sum()
        };
        let restarts = self
            .world
            .episodes
            .iter()
            .filter(|it| it.kind == EpisodeKind::Restart && times.contains(&it.from));
        let away = restarts.map(|it| (it.until - it.from).max(1)).max().unwrap_or(0);
        (0..site.points.len()).filter(is_needed).map(missing_at).fold(away, Millis::max)
    }

    fn is_surely_broken(
        &self,
        limit: &Limit,
        times: &TimeRange,
        polling_error: PollingError,
    ) -> bool {
        let PollingError { blind, max_gap, .. } = polling_error;
        let scopes = self.scopes(limit, times);
        let hidden = blind + max_gap;
        let channels = || limit.channels.iter().copied();
        let sure =
            |scope: &TimeRange| narrowed(scope, if limit.only_in_dwell { hidden } else { 1 });
        let delivered = self.delivered_outside(limit, polling_error);
        match limit.requirement {
            Requirement::Throughout => scopes.iter().map(sure).any(|scope| {
                delivered.iter().any(|time| scope.contains(time))
                    || channels()
                        .any(|it| longest(&scope, |time| self.is_outside(limit, it, time)) > hidden)
            }),
            Requirement::Spread => scopes.iter().map(sure).any(|scope| {
                longest(&scope, |time| {
                    !within(limit, self.spread(limit, &(time..time + TIME_STEP)))
                }) > hidden + blind
            }),
            Requirement::AtEnd => {
                let last = times.end.saturating_sub(2 * blind)..times.end + TIME_STEP;
                channels().any(|it| time_steps(&last).all(|time| self.is_outside(limit, it, time)))
            }
            Requirement::Total => channels().any(|channel| {
                let (total, doubt) = self.total(channel, &scopes, blind);
                // In an allowed gap, the ppm could have been just above the highest that is drawn.
                let unseen = 601.0 * max_gap as f64 / 60e3;
                limit.min.is_some_and(|min| total + doubt < min)
                    || limit.max.is_some_and(|max| total - doubt - unseen > max)
            }),
            // No allowed gap excuses a dip.
            Requirement::Hold(length) => {
                let all = widened(times, blind);
                let dips = channels()
                    .flat_map(|it| stretches(&all, |time| self.is_outside(limit, it, time)));
                let dips: Vec<_> = dips
                    .filter(|dip| dip.end - dip.start > blind || dip.start <= all.start + TIME_STEP)
                    .collect();
                let is_in_scope =
                    |time| scopes.iter().any(|scope| widened(scope, self.lag()).contains(&time));
                let may_hold = |time: Millis| {
                    is_in_scope(time)
                        && dips.iter().all(|dip| !dip.contains(&time))
                        && delivered.iter().all(|read| !(time..time + TIME_STEP).contains(read))
                };
                longest(&all, may_hold) + blind < length
            }
        }
    }

    fn is_surely_sound(&self, true_cycle: &TrueCycle, recipe: &Recipe) -> bool {
        let times =
            true_cycle.times.start..true_cycle.times.end + self.chamber.end_delay.unwrap_or(0);
        let all = widened(&times, 2 * self.lag());
        recipe.max_duration.is_none_or(|max| all.end - all.start <= max)
            && time_steps(&all).all(|time| self.marker(time) != Some(ABORT))
            && recipe.limits.iter().all(|limit| self.is_surely_met(limit, true_cycle, &times))
    }

    fn is_surely_met(&self, limit: &Limit, true_cycle: &TrueCycle, times: &TimeRange) -> bool {
        let lag = self.lag();
        let scopes = self.scopes(limit, times);
        let holds = |time| limit.channels.iter().all(|&it| !self.is_outside(limit, it, time));
        let around = || scopes.iter().flat_map(|scope| time_steps(&widened(scope, 2 * lag)));
        match limit.requirement {
            Requirement::Throughout => around().all(holds),
            Requirement::Spread => {
                around().all(|time| within(limit, self.spread(limit, &(time..time + TIME_STEP))))
                    && (limit.only_in_dwell || limit.channels.len() == 1)
            }
            Requirement::AtEnd if self.chamber.end_delay.is_some() => {
                time_steps(&(true_cycle.times.end..times.end + lag)).all(holds)
            }
            Requirement::AtEnd => time_steps(&widened(&(times.end..times.end), lag)).all(holds),
            Requirement::Hold(length) => {
                scopes.iter().any(|scope| longest(scope, holds) >= length + 2 * lag)
            }
            Requirement::Total => limit.channels.iter().all(|&channel| {
                let (total, doubt) = self.total(channel, &scopes, lag);
                // A probe that reads above zero between cycles adds to the dose until the next
                // rise.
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
