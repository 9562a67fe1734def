//! What a channel's present state tells a cycle. It is the evidence that its alarms have.

use super::input_state::Feed;
use super::inputs::{Feeds, Outcome};
use super::means::Means;
use super::worst_case::{AT_THE_COLDEST, worst};
use crate::core::unit::Measure;
use crate::core::{Pressure, Temperature, Vapor};
use crate::engine::alarm::{Annunciator, Quantity};
use crate::engine::cycle::{Doubt, News, Poll, Sight};
use crate::engine::probes::Probes;
use crate::engine::trust::{Trust, Worse};
use crate::engine::{ChannelSettings, Input, Role};
use crate::model::{Extremes, Field, FieldSet, Measurand, Name, Stamp};

pub struct Testimony<'a> {
    pub settings: &'a ChannelSettings,
    pub feeds: &'a Feeds,
    pub outcome: &'a Outcome,
    pub means: Option<&'a Means>,
    pub alarms: &'a Annunciator,
    pub probes: &'a Probes,
    pub at: Stamp,
}

impl Testimony<'_> {
    /// The worst that could raise an alarm.
    pub fn extremes(&self) -> Extremes {
        let finite = |field, worse| self.worst(field, worse).filter(|value| value.is_finite());
        Extremes {
            peak_ppm: finite(Field::H2o2Ppm, Worse::Higher),
            peak_rs_pct: finite(Field::ColdestRs, Worse::Higher),
            min_dew_margin_k: finite(Field::DewMargin, Worse::Lower),
        }
    }

    fn worst(&self, field: Field, worse: Worse) -> Option<f32> {
        worst(self.feeds, self.outcome, field, worse, true)
    }

    /// Why what the fields need of this device is less than good.
    pub fn doubt_of(&self, device: &Name) -> Option<Doubt> {
        let is_main = *device == self.settings.main_device;
        let is_its = |feed: &&Feed| feed.binding.point().map_or(is_main, |it| it.device == *device);
        let own = || self.feeds.iter().filter(|feed| feed.slot.is_some()).filter(is_its);
        let stuck = own().filter(|feed| feed.is_stuck());
        if let Some(doubt) = stuck.chain(own()).find_map(Feed::doubt) {
            return Some(doubt);
        }
        if self.is_overdue(device) {
            return Some(Doubt::new(format!("{device} is due for calibration")));
        }
        self.discredit().filter(|_| is_main).map(Doubt::new)
    }

    fn is_overdue(&self, device: &str) -> bool {
        self.probes.is_overdue(device, self.at) == Some(true)
    }

    /// An alarm that says the probe's values are false.
    fn discredit(&self) -> Option<&'static str> {
        let causes = [
            (Quantity::ProbePressure, "the probe assumes another pressure than the channel has"),
            (Quantity::ProbeDrift, "the probe's own RS has drifted from ours"),
        ];
        causes.into_iter().find(|cause| self.alarms.has_cause(&cause.0)).map(|cause| cause.1)
    }

    fn is_sound(&self, feed: &Feed) -> bool {
        feed.is_good() && feed.binding.point().is_none_or(|point| !self.is_overdue(&point.device))
    }

    pub fn sight(&self, measurand: &Measurand, polls: &[Poll]) -> Sight {
        let is_polled = |device: &Name| polls.iter().any(|poll| poll.device == *device);
        let has_spoken = |feed: &Feed| feed.binding.point().is_some_and(|it| is_polled(&it.device));
        let field = match measurand {
            Measurand::Extra(name) => return self.extra(name, has_spoken),
            Measurand::WarmestRs => Field::ColdestRs,
            Measurand::Field(Field::Dose) => Field::H2o2Ppm,
            Measurand::Field(field) => *field,
        };
        let behind = || self.feeds.iter().filter(|feed| self.bears_on(feed, field));
        let repeats = |feed: &&Feed| matches!(feed.binding.role, Role::Input(input) if input.field() == field && input != Input::Rs);
        let repeated = self.feeds.iter().find(repeats).and_then(|feed| feed.binding.point());
        let pacer = repeated.map_or(&self.settings.main_device, |point| &point.device);
        let news = if is_polled(pacer) {
            News::Polled
        } else if repeated.is_none() && behind().any(has_spoken) {
            News::Changed
        } else {
            News::None
        };
        let is_sound = behind().all(|feed| self.is_sound(feed)) && self.discredit().is_none();
        let is_bound = self.means.iter().flat_map(|it| it.lower_bounds()).any(|it| it == field);
        let values = &self.outcome.believed.values;
        let [low, high] = match measurand {
            Measurand::WarmestRs => [self.warmest_rs(); 2],
            _ => [Worse::Lower, Worse::Higher].map(|worse| self.worst(field, worse)),
        };
        Sight {
            // A lower bound may break a greatest value, but says nothing against a least.
            low: low.filter(|_| !is_bound),
            high,
            trust: Trust::of(is_sound && !is_bound && values.bound(field).is_some()),
            news,
            interval: repeated.map_or(self.settings.interval, |point| point.interval),
            is_explained: !is_sound,
            is_thin: Sight::is_thin(measurand, values),
            is_stuck: behind().any(Feed::is_stuck),
        }
    }

    /// Every field needs all that fixes the vapour state: without that, none can be called impossible.
    fn bears_on(&self, feed: &Feed, field: Field) -> bool {
        const HEEDS_PROBE: FieldSet = FieldSet::of(&[Field::ColdestRs, Field::ProbeRs]);
        match feed.binding.role {
            Role::Surface => AT_THE_COLDEST.contains(field),
            Role::Input(Input::Rs) if HEEDS_PROBE.contains(field) => true,
            _ => self.feeds.is_essential(feed),
        }
    }

    fn extra(&self, name: &Name, has_spoken: impl Fn(&Feed) -> bool) -> Sight {
        let blank =
            Sight { is_explained: false, ..Sight::glimpse(None, None, self.settings.interval) };
        let Some(feed) = self.feeds.extra(name) else { return blank };
        let value = feed.claimed().map(|value| value.number as f32);
        Sight {
            low: value,
            high: value,
            trust: Trust::of(self.is_sound(feed)),
            news: if has_spoken(feed) { News::Polled } else { News::None },
            interval: feed.binding.point().map_or(blank.interval, |point| point.interval),
            is_stuck: feed.is_stuck(),
            ..blank
        }
    }

    fn warmest_rs(&self) -> Option<f32> {
        let derived = &self.outcome.believed;
        let (in_air, course) = (derived.values.get(Field::Rs)?, derived.course);
        let at_surface = |feed: &Feed| {
            let value = feed.usable().ok()?;
            let celsius = Measure { value: value.number, unit: value.unit? }.base();
            let vapor = Vapor::new(
                Temperature::from_celsius(celsius).ok()?,
                Pressure::from_hectopascals(Pressure::TOTAL.max).ok()?,
                Pressure::from_pascals(course?.water_pa).ok()?,
                Pressure::from_pascals(course?.peroxide_pa).ok()?,
            );
            Some(vapor.ok()?.relative_saturation().percent() as f32)
        };
        let mut surfaces = self.feeds.iter().filter(|feed| feed.binding.role == Role::Surface);
        surfaces.try_fold(in_air, |least, feed| Some(least.min(at_surface(feed)?)))
    }
}
