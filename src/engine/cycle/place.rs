//! What the tracker remembers of one of a chamber's channels, during cycles and between them.
//!
//! A place detects gaps in each of the channel's devices, and in each quantity that a limit
//! watches. It keeps the latest values, which a new cycle starts with.
//!
//! A cycle that the ppm marks is dated back to the last idle reading. The time since that reading
//! is the lead-in. A place keeps the lead-in's extremes, so that they count against the cycle too.

use super::PlaceSettings;
use super::coverage::{Coverage, Dropout};
use super::figures::{PpmReading, ReadingPair, widen};
use super::observation::{Doubt, Freshness, Observation, ObservedRange, Poll};
use super::timeline::{Millis, Moment, duration};
use crate::engine::trust::Worse;
use crate::model::{Extremes, Field, Measurand, Name, as_gap};

pub struct Place {
    pub settings: PlaceSettings,
    /// One for each of the place's devices, in their order.
    coverages: Vec<Coverage>,
    /// The latest dropout that had a failed poll, joined with those that it overlaps.
    failing: Option<Dropout>,
    pub watched: Vec<WatchedQuantity>,
    /// The last reading that had a ppm.
    pub last_ppm: Option<PpmReading>,
    /// Since the chamber's last idle reading, at which a cycle would start: as published, and at worst.
    pub lead_in: LeadIn,
}

/// The extremes since the chamber's last idle reading.
#[derive(Default)]
pub struct LeadIn {
    pub published: Extremes,
    /// These include doubtful data.
    pub worst: Extremes,
}

/// A quantity that some recipe has a limit on.
pub struct WatchedQuantity {
    pub measurand: Measurand,
    coverage: Coverage,
    pub last_good: Option<(Moment, ObservedRange)>,
    pub latest: Option<(Moment, ObservedRange)>,
    /// The widest range since the chamber's last idle reading.
    pub lead_in: Option<(Moment, ObservedRange)>,
}

/// A gap at a place.
pub struct PlaceGap {
    pub dropout: Dropout,
    pub reason: Name,
    pub source: GapSource,
}

/// What lacked good data.
pub enum GapSource {
    MainDevice,
    OtherDevice,
    WatchedQuantity(Measurand),
}

impl Place {
    pub fn new(
        settings: PlaceSettings,
        coverage: impl Fn(std::time::Duration) -> Coverage,
    ) -> Self {
        Self {
            coverages: settings.devices.iter().map(|&(_, interval)| coverage(interval)).collect(),
            failing: None,
            watched: Vec::new(),
            last_ppm: None,
            lead_in: LeadIn::default(),
            settings,
        }
    }

    /// Takes over the state from before a reload, so that the reload makes no gap.
    pub fn inherit(&mut self, old: Self) {
        for ((device, _), coverage) in self.settings.devices.iter().zip(&mut self.coverages) {
            if let Some(index) = old.settings.devices.iter().position(|(name, _)| name == device) {
                *coverage = old.coverages[index].clone();
            }
        }
        self.failing = old.failing;
        self.watched = old.watched;
        self.last_ppm = old.last_ppm;
        self.lead_in = old.lead_in;
    }

    pub fn watch_only(&mut self, wanted: &[&Measurand], now: Millis) {
        self.watched.retain(|watched| wanted.contains(&&watched.measurand));
        for &measurand in wanted {
            if self.watched.iter().all(|watched| watched.measurand != *measurand) {
                self.watched.push(WatchedQuantity {
                    measurand: measurand.clone(),
                    coverage: Coverage::new(now, self.settings.interval()),
                    last_good: None,
                    latest: None,
                    lead_in: None,
                });
            }
        }
    }

    /// Returns the gap that the poll ends.
    pub fn take_poll(&mut self, poll: &Poll, due: Millis) -> Option<PlaceGap> {
        let index = self.settings.devices.iter().position(|(device, _)| *device == poll.device)?;
        let interval = self.settings.interval();
        let (_, device_interval) = self.settings.devices[index];
        let dropout = self.coverages[index].take(due, device_interval, poll.doubt.as_ref())?;
        let mut gap = dropout.as_gap(interval);
        if dropout.doubt.is_some() {
            let joined = self.failing.as_ref().and_then(|before| before.joined(&dropout, interval));
            gap = gap.or_else(|| joined.as_ref()?.as_gap(interval));
            self.failing = joined.or(Some(dropout));
        }
        Some(self.at_device(index, gap?))
    }

    fn at_device(&self, index: usize, dropout: Dropout) -> PlaceGap {
        let source = if index == 0 { GapSource::MainDevice } else { GapSource::OtherDevice };
        let (device, _) = &self.settings.devices[index];
        PlaceGap { reason: dropout.reason(device), dropout, source }
    }

    /// Updates each watched quantity, and returns the gaps that this ends.
    pub fn update_watched(&mut self, observation: &Observation<'_>, now: Moment) -> Vec<PlaceGap> {
        let mut gaps = Vec::new();
        for watched in &mut self.watched {
            let observed = (observation.observed_range)(&watched.measurand);
            if watched.latest.replace((now, observed)).is_none() {
                watched.coverage.interval = observed.interval;
            }
            if observed.freshness != Freshness::Polled {
                continue;
            }
            if observed.is_good() {
                watched.last_good = watched.latest;
            }
            // A doubtful poll makes a gap of its device, which must not be reported twice. The
            // devices of an auxiliary place make no gaps in the cycle.
            let is_covered_by_poll = observed.is_poll_in_doubt && !self.settings.is_auxiliary;
            let doubt = (!observed.is_good() && !is_covered_by_poll).then(|| {
                let of_poll = observation.polls.iter().find_map(|poll| poll.doubt.clone());
                let own = || Doubt::new(format!("no good value of {}", watched.measurand));
                of_poll.filter(|_| observed.is_poll_in_doubt).unwrap_or_else(own)
            });
            let dropout = watched.coverage.take(now.due, observed.interval, doubt.as_ref());
            if let Some(gap) = dropout.and_then(|dropout| watched.gap_of(&dropout)) {
                gaps.push(gap);
            }
        }
        gaps
    }

    /// Returns the gaps that have not ended yet. `now` gives the time up to which each source is
    /// checked.
    pub fn open_gaps(&self, now: impl Fn(&Coverage) -> Millis) -> Vec<PlaceGap> {
        let devices = self.coverages.iter().enumerate().filter_map(|(index, coverage)| {
            let dropout = coverage.until(now(coverage))?;
            Some(self.at_device(index, dropout.as_gap(self.settings.interval())?))
        });
        let watched = self.watched.iter();
        let watched = watched.filter_map(|it| it.gap_of(&it.coverage.until(now(&it.coverage))?));
        devices.chain(watched).collect()
    }

    /// Takes a reading's ppm. Returns it paired with the previous one, unless a gap lies between
    /// them.
    pub fn take_ppm(&mut self, observation: &Observation<'_>, now: Moment) -> Option<ReadingPair> {
        let ppm = observation.values.get(Field::H2o2Ppm).filter(|_| observation.is_reading)?;
        let to = PpmReading { time: now, ppm, rs_pct: observation.values.get(Field::ColdestRs) };
        let from = self.recent_ppm(now.due);
        self.last_ppm = Some(to);
        Some(ReadingPair { from: from?, to })
    }

    /// Returns the last reading with a ppm, unless a gap has passed since.
    pub fn recent_ppm(&self, due: Millis) -> Option<PpmReading> {
        let is_recent = |reading: &PpmReading| {
            as_gap(duration(due - reading.time.due), self.settings.interval()).is_none()
        };
        self.last_ppm.filter(is_recent)
    }

    /// Keeps what would count against a cycle that turns out to have started.
    pub fn note_lead_in(&mut self, published: Extremes, worst: Extremes) {
        widen(&mut self.lead_in.published, published);
        widen(&mut self.lead_in.worst, worst);
        for watched in &mut self.watched {
            let Some((now, new)) =
                watched.latest.filter(|(_, it)| it.freshness != Freshness::Unchanged)
            else {
                continue;
            };
            let old = watched.lead_in.map_or(new, |(_, old)| old);
            let low = Worse::Lower.worst([old.low, new.low]);
            let high = Worse::Higher.worst([old.high, new.high]);
            watched.lead_in = Some((now, ObservedRange::doubtful(low, high, new.interval)));
        }
    }

    pub fn forget_lead_in(&mut self) {
        self.lead_in = LeadIn::default();
        for watched in &mut self.watched {
            watched.lead_in = None;
        }
    }
}

impl WatchedQuantity {
    fn gap_of(&self, dropout: &Dropout) -> Option<PlaceGap> {
        let dropout = dropout.as_gap(self.coverage.interval)?;
        let own = || format!("no value of {}", self.measurand).into();
        let reason = dropout.doubt.clone().unwrap_or_else(own);
        Some(PlaceGap {
            dropout,
            reason,
            source: GapSource::WatchedQuantity(self.measurand.clone()),
        })
    }
}
