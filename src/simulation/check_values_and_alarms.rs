//! Checks the values and alarms of one simulated run against the truth.
//!
//! The checker knows nothing of how the gateway works. It uses only the times that docs/alarms.md
//! and docs/replies.md state. The message of a violation starts with the number of its invariant:
//!
//! 1. Every published value is one that its own point gave.
//! 2. Inputs that prove saturation raise `saturation`. Inputs that are lost raise `input_fault`.
//! 3. No alarm clears while its cause stands.
//! 4. A fault in one point, unit or bus does not cost another its values.
//! 5. After the faults, every reading is good again within the stated time.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::faults::{CALM_FROM, Episode, EpisodeKind};
use super::gateway::{DeliveredValue, GatewayHistory};
use super::site::{Channel, PointRole};
use super::truth::saturation;
use super::world::World;
use super::{CheckResult, Millis, ensure};
use crate::model::{AlarmStatus, Field, Reading, Timed};

/// The sensors are a little off, so only this %RS or more is surely saturated.
const SATURATED: f64 = 103.0;
const CHECK_INTERVAL: usize = 500;

struct ValueAndAlarmChecker<'a> {
    world: &'a World,
    history: &'a GatewayHistory,
}

pub fn check(world: &World, history: &GatewayHistory) -> CheckResult {
    let checker = ValueAndAlarmChecker { world, history };
    checker.each_value_is_its_points_own()?;
    for channel in &world.site.channels {
        checker.what_is_read_raises_saturation(channel)?;
        checker.what_is_not_read_raises_input_fault(channel)?;
        checker.no_alarm_clears_while_its_cause_stands(channel)?;
        checker.a_fault_costs_no_other_point(channel)?;
    }
    checker.recovers_after_the_faults()
}

impl ValueAndAlarmChecker<'_> {
    fn each_value_is_its_points_own(&self) -> CheckResult {
        let served = self.world.served.borrow();
        for channel in &self.world.site.channels {
            let mut last = None;
            for (time, reading) in self.readings(channel) {
                ensure!(
                    last.replace(reading.time) != Some(reading.time)
                        || self.has_fault(&[0], &(0..=*time), EpisodeKind::ClockStep),
                    "1: two readings share a time at {time}"
                );
                for &point in &channel.points {
                    let Some(value) = self.published(reading, point) else { continue };
                    // Without a temperature, the engine cannot know that this wild ppm is
                    // impossible.
                    if value == 65_535.0 && reading.values.get(Field::Temperature).is_none() {
                        continue;
                    }
                    let oldest = time.saturating_sub(self.alarm_time(channel));
                    let until = served[point].partition_point(|(read_at, _)| read_at <= time);
                    let mut recent = served[point][..until]
                        .iter()
                        .rev()
                        .take_while(|(read_at, _)| *read_at >= oldest);
                    let is_own = recent.any(|(_, own)| (own - value).abs() <= 1e-6 * value.abs());
                    ensure!(is_own, "1: at {time}, {} is published as {value}", self.name(point));
                }
            }
        }
        Ok(())
    }

    fn what_is_read_raises_saturation(&self, channel: &Channel) -> CheckResult {
        let mut latest = vec![None; self.world.site.points.len()];
        let own =
            self.history.polled.iter().filter(|polled| channel.points.contains(&polled.point));
        for together in own.collect::<Vec<_>>().chunk_by(|a, b| a.time == b.time) {
            let time = together[0].time;
            together.iter().for_each(|polled| latest[polled.point] = Some(*polled));
            if self.is_active(channel, "saturation", time) {
                continue;
            }
            let read = |role| {
                let polled = latest[self.point(channel, role)?]?;
                let is_fresh = time < polled.time + self.stale_timeout(polled.point)
                    && !self.was_down(polled.time..=time);
                polled.value.clone().ok().filter(|&value| {
                    is_fresh
                        && value > 0.0
                        && (value < 200.0 || matches!(role, PointRole::H2o2 | PointRole::OwnRs))
                })
            };
            let air = read(PointRole::Temperature);
            let window = read(PointRole::Window);
            let rh = read(PointRole::Rh).unwrap_or(0.0);
            let ppm = read(PointRole::H2o2).unwrap_or(0.0);
            let coldest = air.into_iter().chain(window).reduce(f64::min);
            let by_both = coldest.map(|place| saturation(air.unwrap_or(place), rh, ppm, place));
            let proven = [by_both, Some(rh), read(PointRole::OwnRs)]
                .into_iter()
                .flatten()
                .fold(0.0, f64::max);
            ensure!(
                proven < SATURATED,
                "2: at {time}, c{} has read {proven:.0} %RS, with no alarm",
                channel.probe
            );
        }
        Ok(())
    }

    fn what_is_not_read_raises_input_fault(&self, channel: &Channel) -> CheckResult {
        for time in (self.alarm_time(channel)..self.history.end).step_by(CHECK_INTERVAL) {
            let times = time - self.alarm_time(channel)..=time;
            if self.is_active(channel, "input_fault", time) || self.was_down(times.clone()) {
                continue;
            }
            let cause = self.standing_fault(&channel.points, &times);
            ensure!(
                cause.is_none(),
                "2: at {time}, c{} has no input_fault for {cause:?}",
                channel.probe
            );
            let is_missed = !self.is_active(channel, "saturation", time)
                && self.is_surely_saturated(channel, &times);
            ensure!(
                !is_missed,
                "2: at {time}, c{} is saturated, with no alarm at all",
                channel.probe
            );
        }
        Ok(())
    }

    fn no_alarm_clears_while_its_cause_stands(&self, channel: &Channel) -> CheckResult {
        let own = self
            .history
            .alarms
            .iter()
            .filter(|(_, alarm)| alarm.body.channel[1..].parse() == Ok(channel.probe));
        let is_in_order = own
            .filter(|(_, alarm)| &*alarm.body.rule == "input_fault")
            .is_sorted_by_key(|(_, alarm)| alarm.time);
        ensure!(
            is_in_order || self.has_fault(&[0], &(0..=self.history.end), EpisodeKind::ClockStep),
            "3: an alarm's times are out of order"
        );
        let role = |point: &usize| self.world.site.points[*point].role;
        let (doors, others): (Vec<usize>, Vec<usize>) =
            channel.points.iter().partition(|point| role(point) == PointRole::Door);
        let behind_rs: Vec<usize> =
            others.into_iter().filter(|point| role(point) != PointRole::Tag).collect();
        for (time, Timed { body: alarm, .. }) in &self.history.alarms {
            let was_active = || self.is_active(channel, &alarm.rule, time.saturating_sub(1));
            if alarm.active || *alarm.channel != *format!("c{}", channel.probe) || !was_active() {
                continue;
            }
            let times = time.saturating_sub(self.alarm_time(channel))..=*time;
            let stands = match &*alarm.rule {
                "saturation" => {
                    self.is_surely_saturated(channel, &times)
                        || self
                            .standing_fault(&behind_rs, &times)
                            .is_some_and(|kind| kind != EpisodeKind::SecondMaster)
                }
                "input_fault" => self.standing_fault(&channel.points, &times).is_some(),
                "door_open" => self.true_values(doors[0], &times).all(|value| value == 1.0),
                _ => false,
            };
            ensure!(!stands, "3: at {time}, {} clears on c{}", alarm.rule, channel.probe);
        }
        Ok(())
    }

    fn a_fault_costs_no_other_point(&self, channel: &Channel) -> CheckResult {
        for &point in &channel.points {
            for polled in self.history.polled.iter().filter(|polled| polled.point == point) {
                let is_spared =
                    polled.value.is_ok() || self.is_touched(point, polled.time..=polled.time);
                ensure!(
                    is_spared,
                    "4: at {}, {} has {:?}",
                    polled.time,
                    self.name(point),
                    polled.value
                );
            }
            // A window is in a reading only while it is the coldest place, so its polls are used.
            let mut times: Vec<Millis> = match self.world.site.points[point].role {
                PointRole::Window => self
                    .history
                    .polled
                    .iter()
                    .filter(|polled| polled.point == point)
                    .map(|polled| polled.time)
                    .collect(),
                _ => self
                    .readings(channel)
                    .filter(|(_, reading)| self.published(reading, point).is_some())
                    .map(|&(time, _)| time)
                    .collect(),
            };
            times.insert(0, 0);
            times.push(self.history.end);
            let h2o2 = self.point(channel, PointRole::H2o2).unwrap();
            for pair in times.windows(2).filter(|pair| pair[1] - pair[0] > self.alarm_time(channel))
            {
                let is_excused = [point, h2o2]
                    .into_iter()
                    .any(|point| self.is_touched(point, pair[0]..=pair[1]));
                ensure!(
                    is_excused,
                    "4: {} has no value from {} to {}",
                    self.name(point),
                    pair[0],
                    pair[1]
                );
            }
        }
        Ok(())
    }

    fn recovers_after_the_faults(&self) -> CheckResult {
        let recovered =
            self.world.episodes.iter().map(|episode| episode.recovered_at(&self.world.site));
        // An input_fault that has come and gone waits up to 30 s to clear.
        let due = recovered.fold(CALM_FROM + 5000, Millis::max) + 30_000;
        ensure!(
            self.history.healthy_from.is_some_and(|from| from <= due),
            "5: well from {:?}, not {due}",
            self.history.healthy_from
        );
        Ok(())
    }

    fn stale_timeout(&self, point: usize) -> Millis {
        let site = &self.world.site;
        (3 * site.units[site.points[point].unit].interval).max(1000)
    }

    /// An alarm must follow its cause within this time, and no published value may be older.
    fn alarm_time(&self, channel: &Channel) -> Millis {
        let time =
            |&point: &usize| self.stale_timeout(point) + 10 * self.world.site.bus_of(point).timeout;
        channel.points.iter().map(time).max().unwrap()
    }

    /// Whether a fault could affect the point during `times`. That includes a fault of its unit or
    /// its bus, and the time to recover from it.
    fn is_touched(&self, point: usize, times: RangeInclusive<Millis>) -> bool {
        let site = &self.world.site;
        let is_text = site.bus_of(point).wiring.is_text();
        self.world.episodes.iter().any(|episode| {
            let reaches = match episode.kind {
                EpisodeKind::ClockStep | EpisodeKind::HangUpAfterEach => false,
                EpisodeKind::Padded if !is_text => false,
                // A line of text does not name its sender, so one out of turn affects the whole
                // bus.
                EpisodeKind::Late
                | EpisodeKind::Overtaken
                | EpisodeKind::Repeated
                | EpisodeKind::Unasked => episode.reaches(site, point),
                _ => episode.covers(site, point),
            };
            reaches
                && episode.from <= *times.end()
                && *times.start() <= episode.recovered_at(&self.world.site)
        })
    }

    /// Finds a fault that has made one of the points unusable for all of `times`.
    fn standing_fault(
        &self,
        points: &[usize],
        times: &RangeInclusive<Millis>,
    ) -> Option<EpisodeKind> {
        use EpisodeKind::*;
        let site = &self.world.site;
        let stands = |episode: &Episode, point: usize| {
            let detection_time = match episode.kind {
                SilentRegister | RefusedRegister(_) | RegisterHangsUp | Off | Lost | Exception
                | Unplugged => 0,
                // A second master's frames can be mistaken for late replies of a failing unit.
                SecondMaster if !self.is_failing_beside(episode) => 0,
                DeadSensor | WetSensor | WildSensor if !self.has_fault(&[point], times, Purge) => 0,
                // `stuck_after` counts from when the frozen value is first read.
                FrozenSensor if self.is_read_since(point, episode.from, *times.start()) => {
                    site.points[point].stuck_after.unwrap_or(0) + self.stale_timeout(point)
                }
                _ => return false,
            };
            episode.share == 1.0
                && episode.covers(site, point)
                && episode.from + detection_time <= *times.start()
                && *times.end() < episode.until
        };
        let found = self
            .world
            .episodes
            .iter()
            .find(|episode| points.iter().any(|&point| stands(episode, point)));
        found.map(|episode| episode.kind).filter(|_| !self.has_fault(points, times, Purge))
    }

    /// Whether the point was read from `from` to `until` with no failure and no other fault.
    fn is_read_since(&self, point: usize, from: Millis, until: Millis) -> bool {
        let is_lost = |polled: &DeliveredValue| {
            polled.point == point && (from..=until).contains(&polled.time) && polled.value.is_err()
        };
        let is_interrupted = |episode: &Episode| {
            episode.kind != EpisodeKind::FrozenSensor
                && episode.covers(&self.world.site, point)
                && episode.from <= until
                && from <= episode.until
        };
        !self.history.polled.iter().any(is_lost) && !self.world.episodes.iter().any(is_interrupted)
    }

    /// Whether the episode's bus also has a unit that sends exceptions or repeats, at any time.
    fn is_failing_beside(&self, episode: &Episode) -> bool {
        let site = &self.world.site;
        self.world.episodes.iter().any(|other| {
            let shares_bus = (0..site.points.len())
                .any(|point| episode.covers(site, point) && other.covers(site, point));
            shares_bus
                && matches!(
                    other.kind,
                    EpisodeKind::Exception
                        | EpisodeKind::RefusedRegister(_)
                        | EpisodeKind::Repeated
                )
        })
    }

    /// Whether a fault of this kind covers one of the points at some moment of `times`. A fault of
    /// the gateway covers every point, so callers pass point 0 for those.
    fn has_fault(
        &self,
        points: &[usize],
        times: &RangeInclusive<Millis>,
        kind: EpisodeKind,
    ) -> bool {
        self.world.episodes.iter().any(|episode| {
            let overlaps = episode.from <= *times.end() && *times.start() <= episode.until;
            episode.kind == kind
                && overlaps
                && points.iter().any(|&point| episode.covers(&self.world.site, point))
        })
    }

    fn was_down(&self, times: RangeInclusive<Millis>) -> bool {
        self.has_fault(&[0], &times, EpisodeKind::Restart)
    }

    /// Whether the channel is saturated for all of `times`, even with the lowest RH and ppm and the
    /// warmest window of that time. It is false if a purge or a frozen sensor holds a value still.
    fn is_surely_saturated(&self, channel: &Channel, times: &RangeInclusive<Millis>) -> bool {
        if [EpisodeKind::Purge, EpisodeKind::FrozenSensor]
            .into_iter()
            .any(|kind| self.has_fault(&channel.points, times, kind))
        {
            return false;
        }
        let truth = &self.world.truth;
        let [air, rh, ppm] = [PointRole::Temperature, PointRole::Rh, PointRole::H2o2]
            .map(|role| self.point(channel, role).unwrap());
        let window = self
            .point(channel, PointRole::Window)
            .map(|window| self.true_values(window, times).fold(f64::MIN, f64::max));
        let moments = truth.changes(air, times);
        // Points are read one by one, so a step can fall between them.
        let least =
            |point| moments.iter().map(|&time| truth.at(point, time)).fold(f64::MAX, f64::min);
        moments.iter().all(|&time| {
            let celsius = truth.at(air, time);
            saturation(
                celsius,
                least(rh),
                least(ppm),
                window.map_or(celsius, |window| window.min(celsius)),
            ) >= SATURATED
        })
    }

    /// Each true value that the point has during `times`.
    fn true_values(
        &self,
        point: usize,
        times: &RangeInclusive<Millis>,
    ) -> impl Iterator<Item = f64> {
        self.world
            .truth
            .changes(point, times)
            .into_iter()
            .map(move |time| self.world.truth.at(point, time))
    }

    fn is_active(&self, channel: &Channel, rule: &str, time: Millis) -> bool {
        let is_it = |alarm: &AlarmStatus| {
            *alarm.rule == *rule && alarm.channel[1..].parse() == Ok(channel.probe)
        };
        self.history
            .alarms
            .iter()
            .rfind(|(at, alarm)| *at <= time && is_it(&alarm.body))
            .is_some_and(|(_, alarm)| alarm.body.active)
    }

    fn readings(&self, channel: &Channel) -> impl Iterator<Item = &(Millis, Arc<Reading>)> {
        self.history
            .readings
            .iter()
            .filter(|(_, reading)| reading.channel[1..].parse() == Ok(channel.probe))
    }

    /// The value that a reading gives for this point, if it gives one.
    fn published(&self, reading: &Reading, point: usize) -> Option<f32> {
        let point = &self.world.site.points[point];
        let values = &reading.values;
        match point.role {
            PointRole::Temperature => values.get(Field::Temperature),
            PointRole::Rh => values.get(Field::Rh),
            PointRole::H2o2 => values.get(Field::H2o2Ppm),
            PointRole::OwnRs => values.get(Field::ProbeRs),
            PointRole::Window => values
                .get(Field::Coldest)
                .filter(|&coldest| Some(coldest) != values.get(Field::Temperature)),
            PointRole::Door | PointRole::Tag | PointRole::Phase | PointRole::Choice => reading
                .extras
                .iter()
                .find(|(name, _)| **name == *point.name)
                .map(|&(_, value)| value as f32),
        }
    }

    fn point(&self, channel: &Channel, role: PointRole) -> Option<usize> {
        channel.point(&self.world.site, role)
    }

    fn name(&self, point: usize) -> String {
        let point = &self.world.site.points[point];
        format!("u{}.{}", point.unit, point.name)
    }
}
