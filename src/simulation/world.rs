//! One simulated world: a site, its true values and its faults, all drawn from one seed.
//!
//! The stand-in units and wires ask the world what a sensor reads, and whether a fault strikes. The
//! world records each value that it serves, so that the checker can trace every published value to
//! its point. This file also keeps the time since the run began.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use fastrand::Rng;
use tokio::time::{Duration, Instant};

use super::Millis;
use super::chamber::Chamber;
use super::faults::{self, Episode, EpisodeKind, FaultTarget};
use super::probes::{CORRECTED_GAIN, Probes};
use super::site::{ConfigVersion, PointRole, Site, pick};
use super::truth::Truth;

/// The gateway reads a probe's status a moment before its values. So values from this long after
/// the start of a purge may still be published.
const PURGE_DETECTION_TIME: Millis = 2500;

thread_local!(static BEGAN: Cell<Option<Instant>> = const { Cell::new(None) });

pub fn elapsed() -> Millis {
    BEGAN.get().map_or(0, |began| began.elapsed().as_millis() as Millis)
}

pub fn instant(time: Millis) -> Instant {
    BEGAN.get().unwrap() + Duration::from_millis(time)
}

pub struct World {
    pub site: Site,
    pub truth: Truth,
    pub episodes: Vec<Episode>,
    /// This is set if the channels are one chamber that runs cycles.
    pub chamber: Option<Chamber>,
    /// Only a chamber has any.
    pub probes: Probes,
    random: RefCell<Rng>,
    /// For each point, the values that the gateway may publish, and when they were read.
    pub served: RefCell<Vec<Vec<(Millis, f32)>>>,
    /// How often each kind of fault has struck.
    pub injected: RefCell<BTreeMap<String, u64>>,
}

impl World {
    pub fn draw(seed: u64, has_chamber: bool) -> Self {
        BEGAN.set(Some(Instant::now()));
        let mut random = Rng::with_seed(seed);
        let site = Site::draw(&mut random, has_chamber);
        let (truth, episodes, chamber) = if has_chamber {
            let episodes = faults::draw(&site, true, &mut random);
            let (chamber, truth) = Chamber::draw(&site, &episodes, &mut random);
            (truth, episodes, Some(chamber))
        } else {
            (Truth::draw(&site, &mut random), faults::draw(&site, false, &mut random), None)
        };
        Self {
            probes: if has_chamber {
                Probes::draw(&site, &episodes, &mut random)
            } else {
                Probes::default()
            },
            truth,
            episodes,
            chamber,
            random: random.into(),
            served: vec![Vec::new(); site.points.len()].into(),
            injected: RefCell::default(),
            site,
        }
    }

    pub fn config(&self, version: ConfigVersion) -> String {
        let chamber =
            self.chamber.as_ref().map(|chamber| chamber.config(&self.site, version.reloads));
        self.site.config(version, &self.probes) + &chamber.unwrap_or_default()
    }

    /// A random number below `bound`.
    pub fn below(&self, bound: u64) -> u64 {
        self.random.borrow_mut().u64(..bound)
    }

    pub fn pick<T: Copy>(&self, choices: &[T]) -> T {
        pick(&mut self.random.borrow_mut(), choices)
    }

    pub fn count(&self, kind: EpisodeKind) {
        let name = format!("{kind:?}");
        *self.injected.borrow_mut().entry(name.split('(').next().unwrap().into()).or_default() += 1;
    }

    /// Finds the first wanted fault that strikes this target now, and counts it. It draws a random
    /// number for each fault that it tries, so the order of the calls is part of what a seed
    /// replays.
    pub fn strike(
        &self,
        target: FaultTarget,
        is_wanted: impl Fn(EpisodeKind) -> bool,
    ) -> Option<&Episode> {
        let now = elapsed();
        let mut present = self.episodes.iter().filter(|episode| {
            episode.target == target
                && (episode.from..episode.until).contains(&now)
                && is_wanted(episode.kind)
        });
        let episode = present.find(|episode| self.random.borrow_mut().f64() < episode.share)?;
        self.count(episode.kind);
        Some(episode)
    }

    pub fn strikes(&self, target: FaultTarget, kind: EpisodeKind) -> bool {
        self.strike(target, |other| other == kind).is_some()
    }

    pub fn latency(&self, unit: usize) -> Millis {
        let usual = self.site.units[unit].latency;
        usual - usual / 5 + self.below(2 * (usual / 5) + 1)
    }

    /// What the sensor of this point reads now, with its faults. A dead sensor gives NaN.
    pub fn sensor_value(&self, index: usize) -> f32 {
        let point = &self.site.points[index];
        let now = elapsed();
        let target = FaultTarget::Point(index);
        let purge = self.strike(FaultTarget::Unit(point.unit), |kind| kind == EpisodeKind::Purge);
        let frozen =
            purge.or_else(|| self.strike(target, |kind| kind == EpisodeKind::FrozenSensor));
        // The point's index goes into the decimals below, so that a value in the wrong field shows.
        let noise = if point.is_noisy && frozen.is_none() { 1 + self.below(900) } else { 0 };
        let truth = self.truth.at(index, frozen.map_or(now, |episode| episode.from));
        let value = match (point.role, point.is_float) {
            (PointRole::Door | PointRole::Phase | PointRole::Choice, _) => truth,
            (PointRole::Tag, false) => truth + (noise % 50) as f64,
            (_, false) => truth + (index as u64 + noise % 3 * 30) as f64 / 100.0,
            (PointRole::Tag | PointRole::H2o2 | PointRole::OwnRs, true) => {
                truth + index as f64 / 100.0 + noise as f64 / 1e3
            }
            (_, true) => truth + index as f64 / 100.0 + noise as f64 / 1e5,
        } as f32;
        let value = match self.probes.of(point.unit).map(|it| it.at(now)) {
            Some(probe) if point.role == PointRole::H2o2 => {
                let read =
                    if probe.owns_correction { value * CORRECTED_GAIN as f32 } else { value };
                // A clipped value keeps its noise, so that it does not seem stuck.
                if read < probe.clipping_ppm { read.fract() / 10.0 } else { read }
            }
            _ => value,
        };
        if self.strikes(target, EpisodeKind::DeadSensor) {
            return f32::NAN;
        }
        if self.strikes(target, EpisodeKind::WetSensor) {
            return 111.0 + self.below(10) as f32;
        }
        if self.strikes(target, EpisodeKind::WildSensor) {
            return self.pick(&[65_535.0, -9999.0, 1e25, -3e30]);
        }
        if purge.is_none_or(|episode| now < episode.from + PURGE_DETECTION_TIME) {
            self.served.borrow_mut()[index].push((now, value));
        }
        value
    }
}
