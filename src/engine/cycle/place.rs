//! What a tracker remembers of one channel, in a cycle or not.

use super::PlaceSettings;
use super::coverage::{Cover, Lapse};
use super::figures::{Level, Step, widen};
use super::observation::{Doubt, News, Observation, Poll, Sight};
use super::timeline::{Millis, Moment, duration};
use crate::engine::trust::Worse;
use crate::model::{Extremes, Field, Measurand, Name, as_gap};

pub struct Place {
    pub settings: PlaceSettings,
    /// In the order of its devices.
    covers: Vec<Cover>,
    /// The latest lapse with a failed poll in it, and those that it overlaps.
    failing: Option<Lapse>,
    pub watches: Vec<Watch>,
    /// The last reading that had a ppm.
    pub level: Option<Level>,
    /// Since the chamber's last idle reading, at which a cycle would start: as published, and at worst.
    pub lead_in: (Extremes, Extremes),
}

/// A quantity that some recipe has a limit on.
pub struct Watch {
    pub measurand: Measurand,
    cover: Cover,
    pub last_good: Option<(Moment, Sight)>,
    pub latest: Option<(Moment, Sight)>,
    pub lead_in: Option<(Moment, Sight)>,
}

/// A gap at a place.
pub struct Blindness {
    pub lapse: Lapse,
    pub reason: Name,
    pub source: Source,
}

pub enum Source {
    MainDevice,
    OtherDevice,
    Watch(Measurand),
}

impl Place {
    pub fn new(settings: PlaceSettings, cover: impl Fn(std::time::Duration) -> Cover) -> Self {
        Self {
            covers: settings.devices.iter().map(|device| cover(device.1)).collect(),
            failing: None,
            watches: Vec::new(),
            level: None,
            lead_in: Default::default(),
            settings,
        }
    }

    /// A reload makes no gap.
    pub fn inherit(&mut self, old: Self) {
        for ((device, _), cover) in self.settings.devices.iter().zip(&mut self.covers) {
            if let Some(index) = old.settings.devices.iter().position(|old| old.0 == *device) {
                *cover = old.covers[index].clone();
            }
        }
        (self.failing, self.watches, self.level, self.lead_in) =
            (old.failing, old.watches, old.level, old.lead_in);
    }

    pub fn watch_only(&mut self, wanted: &[&Measurand], now: Millis) {
        self.watches.retain(|watch| wanted.contains(&&watch.measurand));
        for &measurand in wanted {
            if self.watches.iter().all(|watch| watch.measurand != *measurand) {
                self.watches.push(Watch {
                    measurand: measurand.clone(),
                    cover: Cover::new(now, self.settings.interval()),
                    last_good: None,
                    latest: None,
                    lead_in: None,
                });
            }
        }
    }

    /// Returns the gap that the poll ends.
    pub fn take_poll(&mut self, poll: &Poll, due: Millis) -> Option<Blindness> {
        let index = self.settings.devices.iter().position(|device| device.0 == poll.device)?;
        let (interval, own) = (self.settings.interval(), self.settings.devices[index].1);
        let lapse = self.covers[index].take(due, own, poll.doubt.as_ref())?;
        let mut gap = lapse.as_gap(interval);
        if lapse.doubt.is_some() {
            let joined = self.failing.as_ref().and_then(|before| before.joined(&lapse, interval));
            gap = gap.or_else(|| joined.as_ref()?.as_gap(interval));
            self.failing = joined.or(Some(lapse));
        }
        Some(self.at_device(index, gap?))
    }

    fn at_device(&self, index: usize, lapse: Lapse) -> Blindness {
        let source = if index == 0 { Source::MainDevice } else { Source::OtherDevice };
        Blindness { reason: lapse.reason(&self.settings.devices[index].0), lapse, source }
    }

    /// Looks at each watched quantity, and returns the gaps that this ends.
    pub fn take_sights(&mut self, seen: &Observation<'_>, now: Moment) -> Vec<Blindness> {
        let mut gaps = Vec::new();
        for watch in &mut self.watches {
            let sight = (seen.sight)(&watch.measurand);
            if watch.latest.replace((now, sight)).is_none() {
                watch.cover.interval = sight.interval;
            }
            if sight.news != News::Polled {
                continue;
            }
            if sight.is_good() {
                watch.last_good = watch.latest;
            }
            let is_told = sight.is_explained && !self.settings.is_auxiliary;
            let doubt = (!sight.is_good() && !is_told).then(|| {
                let of_poll = seen.polls.iter().find_map(|poll| poll.doubt.clone());
                let own = || Doubt::new(format!("no good value of {}", watch.measurand));
                of_poll.filter(|_| sight.is_explained).unwrap_or_else(own)
            });
            let lapse = watch.cover.take(now.due, sight.interval, doubt.as_ref());
            gaps.extend(lapse.and_then(|lapse| watch.blindness(&lapse)));
        }
        gaps
    }

    /// The gaps that have not ended. `now` says how far each source, by its interval, has been heard out.
    pub fn open_gaps(&self, now: impl Fn(&Cover) -> Millis) -> Vec<Blindness> {
        let devices = self.covers.iter().enumerate().filter_map(|(index, cover)| {
            Some(self.at_device(index, cover.until(now(cover))?.as_gap(self.settings.interval())?))
        });
        let watches = self.watches.iter();
        let watches = watches.filter_map(|it| it.blindness(&it.cover.until(now(&it.cover))?));
        devices.chain(watches).collect()
    }

    /// Returns the step from the last reading with a ppm, unless a gap lies between them.
    pub fn take_level(&mut self, seen: &Observation<'_>, now: Moment) -> Option<Step> {
        let ppm = seen.values.get(Field::H2o2Ppm).filter(|_| seen.is_reading)?;
        let to = Level { time: now, ppm, rs_pct: seen.values.get(Field::ColdestRs) };
        let from = self.present_level(now.due);
        self.level = Some(to);
        Some(Step { from: from?, to })
    }

    /// The last reading with a ppm, unless that is a gap ago.
    pub fn present_level(&self, due: Millis) -> Option<Level> {
        let is_recent = |level: &Level| {
            as_gap(duration(due - level.time.due), self.settings.interval()).is_none()
        };
        self.level.filter(is_recent)
    }

    /// Keeps what would count against a cycle that turns out to have started.
    pub fn note_lead_in(&mut self, published: Extremes, worst: Extremes) {
        widen(&mut self.lead_in.0, published);
        widen(&mut self.lead_in.1, worst);
        for watch in &mut self.watches {
            let Some((now, new)) = watch.latest.filter(|it| it.1.news != News::None) else {
                continue;
            };
            let old = watch.lead_in.map_or(new, |old| old.1);
            let low = Worse::Lower.worst([old.low, new.low]);
            let high = Worse::Higher.worst([old.high, new.high]);
            watch.lead_in = Some((now, Sight::glimpse(low, high, new.interval)));
        }
    }

    pub fn forget_lead_in(&mut self) {
        self.lead_in = Default::default();
        self.watches.iter_mut().for_each(|watch| watch.lead_in = None);
    }
}

impl Watch {
    fn blindness(&self, lapse: &Lapse) -> Option<Blindness> {
        let lapse = lapse.as_gap(self.cover.interval)?;
        let own = || format!("no value of {}", self.measurand).into();
        let reason = lapse.doubt.clone().unwrap_or_else(own);
        Some(Blindness { lapse, reason, source: Source::Watch(self.measurand.clone()) })
    }
}
