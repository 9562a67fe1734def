//! A site with its truth and its faults, and what its sensors say.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use fastrand::Rng;
use tokio::time::{Duration, Instant};

use super::Millis;
use super::chamber::Chamber;
use super::faults::{self, Episode, Kind, Place};
use super::site::{Role, Site, pick};
use super::truth::Truth;

/// A status is read a moment before its values, so a purge that has just begun cannot be known.
const PURGE_NOTICE: Millis = 2500;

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
    /// If the channels are one chamber, which runs cycles.
    pub chamber: Option<Chamber>,
    random: RefCell<Rng>,
    /// Each point's values that may be published, and when they were read.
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
            // With more faults, hardly any cycle would pass.
            let episodes = faults::draw(&site, 4, &mut random);
            let (chamber, truth) = Chamber::draw(&site, &episodes, &mut random);
            (truth, episodes, Some(chamber))
        } else {
            (Truth::draw(&site, &mut random), faults::draw(&site, 14, &mut random), None)
        };
        Self {
            truth,
            episodes,
            chamber,
            random: random.into(),
            served: vec![Vec::new(); site.points.len()].into(),
            injected: RefCell::default(),
            site,
        }
    }

    pub fn config(&self, edition: usize) -> String {
        let chamber = self.chamber.as_ref().map(|chamber| chamber.config(&self.site, edition));
        self.site.config(edition) + &chamber.unwrap_or_default()
    }

    pub fn below(&self, bound: u64) -> u64 {
        self.random.borrow_mut().u64(..bound)
    }

    pub fn pick<T: Copy>(&self, choices: &[T]) -> T {
        pick(&mut self.random.borrow_mut(), choices)
    }

    pub fn count(&self, kind: Kind) {
        let name = format!("{kind:?}");
        *self.injected.borrow_mut().entry(name.split('(').next().unwrap().into()).or_default() += 1;
    }

    /// The first fault of these kinds that strikes there now.
    pub fn strike(&self, place: Place, is_wanted: impl Fn(Kind) -> bool) -> Option<&Episode> {
        let now = elapsed();
        let mut present = self.episodes.iter().filter(|episode| {
            episode.place == place
                && (episode.from..episode.until).contains(&now)
                && is_wanted(episode.kind)
        });
        present
            .find(|episode| self.random.borrow_mut().f64() < episode.share)
            .inspect(|episode| self.count(episode.kind))
    }

    pub fn strikes(&self, place: Place, kind: Kind) -> bool {
        self.strike(place, |other| other == kind).is_some()
    }

    pub fn latency(&self, unit: usize) -> Millis {
        let usual = self.site.units[unit].latency;
        usual - usual / 5 + self.below(2 * (usual / 5) + 1)
    }

    /// What the sensor says now; NaN if it has nothing.
    pub fn sense(&self, index: usize) -> f32 {
        let (point, now, place) = (&self.site.points[index], elapsed(), Place::Point(index));
        let purge = self.strike(Place::Unit(point.unit), |kind| kind == Kind::Purge);
        let frozen = purge.or_else(|| self.strike(place, |kind| kind == Kind::FrozenSensor));
        // The last digits tell whose value it is.
        let noise = if point.is_noisy && frozen.is_none() { 1 + self.below(900) } else { 0 };
        let truth = self.truth.at(index, frozen.map_or(now, |episode| episode.from));
        let value = match (point.role, point.is_float) {
            (Role::Door | Role::Phase | Role::Choice, _) => truth,
            (Role::Tag, false) => truth + (noise % 50) as f64,
            (_, false) => truth + (index as u64 + noise % 3 * 30) as f64 / 100.0,
            (Role::Tag | Role::H2o2 | Role::OwnRs, true) => {
                truth + index as f64 / 100.0 + noise as f64 / 1e3
            }
            (_, true) => truth + index as f64 / 100.0 + noise as f64 / 1e5,
        } as f32;
        if self.strikes(place, Kind::DeadSensor) {
            return f32::NAN;
        }
        if self.strikes(place, Kind::WetSensor) {
            return 111.0 + self.below(10) as f32;
        }
        if self.strikes(place, Kind::WildSensor) {
            return self.pick(&[65_535.0, -9999.0, 1e25, -3e30]);
        }
        if purge.is_none_or(|episode| now < episode.from + PURGE_NOTICE) {
            self.served.borrow_mut()[index].push((now, value));
        }
        value
    }
}
