//! Describes a channel's present state to its chamber's cycle tracker.
//!
//! For each quantity that a limit watches, this gives the lowest and the highest value that it may
//! have, and whether the data are good. The values are the same worst cases that alarms use, and
//! the trust is that of the inputs.

use super::input_state::InputState;
use super::inputs::{ChannelInputs, ChannelValues};
use super::means::Means;
use super::worst_case::{AT_THE_COLDEST, worst};
use crate::core::unit::Measure;
use crate::core::{Pressure, Temperature, Vapor};
use crate::engine::cycle::{Doubt, Freshness, Hidden, ObservedRange, Poll};
use crate::engine::derive::at_clipping_limit;
use crate::engine::trust::{Trust, Worse};
use crate::engine::{ChannelSettings, Input, Role};
use crate::model::{Extremes, Field, FieldSet, Measurand, Name};

pub struct CycleInput<'a> {
    pub settings: &'a ChannelSettings,
    pub inputs: &'a ChannelInputs,
    pub computed: &'a ChannelValues,
    pub means: Option<&'a Means>,
}

impl CycleInput<'_> {
    /// Returns the worst ppm, RS and dew margin, counting all data that could raise an alarm.
    pub fn extremes(&self) -> Extremes {
        let finite = |field, worse| self.worst(field, worse).filter(|value| value.is_finite());
        Extremes {
            peak_ppm: finite(Field::H2o2Ppm, Worse::Higher),
            peak_rs_pct: finite(Field::ColdestRs, Worse::Higher),
            min_dew_margin_k: finite(Field::DewMargin, Worse::Lower),
        }
    }

    fn worst(&self, field: Field, worse: Worse) -> Option<f32> {
        worst(self.inputs, self.computed, field, worse, true)
    }

    /// Returns why this device's data are not good, or `None` if they are. Extra points do not
    /// count.
    pub fn doubt_of(&self, device: &Name) -> Option<Doubt> {
        let is_main = *device == self.settings.main_device;
        let is_its =
            |input: &&InputState| input.binding.point().map_or(is_main, |it| it.device == *device);
        let own = || self.inputs.iter().filter(|input| input.slot.is_some()).filter(is_its);
        let doubts = own().filter_map(InputState::doubt);
        doubts.reduce(
            |first, other| {
                if other.is_retroactive && !first.is_retroactive { other } else { first }
            },
        )
    }

    /// Returns what is known of one quantity after these polls.
    pub fn observed_range(&self, measurand: &Measurand, polls: &[Poll]) -> ObservedRange {
        let is_polled = |device: &Name| polls.iter().any(|poll| poll.device == *device);
        let was_polled =
            |input: &InputState| input.binding.point().is_some_and(|it| is_polled(&it.device));
        let field = match measurand {
            Measurand::Extra(name) => return self.extra(name, was_polled),
            Measurand::WarmestRs => Field::ColdestRs,
            Measurand::Field(Field::Dose) => Field::H2o2Ppm,
            Measurand::Field(field) => *field,
        };
        let needed = || self.inputs.iter().filter(|input| self.is_needed_for(input, field));
        let repeats = |input: &&InputState| matches!(input.binding.role, Role::Input(kind) if kind.field() == field && kind != Input::Rs);
        let repeated = self.inputs.iter().find(repeats).and_then(|input| input.binding.point());
        let pacing_device = repeated.map_or(&self.settings.main_device, |point| &point.device);
        let freshness = if is_polled(pacing_device) {
            Freshness::Polled
        } else if repeated.is_none() && needed().any(was_polled) {
            Freshness::Recomputed
        } else {
            Freshness::Unchanged
        };
        let is_good = needed().all(InputState::is_good);
        let is_bound = self.means.iter().flat_map(|it| it.lower_bounds()).any(|it| it == field);
        let values = &self.computed.believed.values;
        let [low, high] = match measurand {
            Measurand::WarmestRs => [self.warmest_rs(); 2],
            _ => [Worse::Lower, Worse::Higher].map(|worse| self.worst(field, worse)),
        };
        ObservedRange {
            // A mean with a gap is only a lower bound. It can break a `max`, but not a `min`.
            low: low.filter(|_| !is_bound),
            high,
            trust: Trust::of(is_good && !is_bound && values.bound(field).is_some()),
            freshness,
            interval: repeated.map_or(self.settings.interval, |point| point.interval),
            is_poll_in_doubt: !is_good,
            is_in_vacuum: ObservedRange::is_in_vacuum(measurand, values),
            is_stuck: needed().any(InputState::is_stuck),
            surface: self
                .inputs
                .coldest_surface()
                .filter(|_| AT_THE_COLDEST.contains(field) && *measurand != Measurand::WarmestRs)
                .map(|(index, _)| index),
            hidden: self.computed.clipped_under.and_then(|ppm| {
                Hidden::by_clipping(field, values, &at_clipping_limit(values, ppm), ppm)
            }),
        }
    }

    /// Whether the field is good only if this input is. Every field needs all inputs that fix the
    /// vapour state, because an impossible value cannot be detected without them.
    fn is_needed_for(&self, input: &InputState, field: Field) -> bool {
        const USE_PROBE_RS: FieldSet = FieldSet::of(&[Field::ColdestRs, Field::ProbeRs]);
        match input.binding.role {
            Role::Surface => AT_THE_COLDEST.contains(field),
            Role::Input(Input::Rs) if USE_PROBE_RS.contains(field) => true,
            _ => self.inputs.is_essential(input),
        }
    }

    fn extra(&self, name: &Name, was_polled: impl Fn(&InputState) -> bool) -> ObservedRange {
        let blank = ObservedRange {
            is_poll_in_doubt: false,
            ..ObservedRange::doubtful(None, None, self.settings.interval)
        };
        let Some(input) = self.inputs.extra(name) else { return blank };
        let value = input.reported().map(|value| value.number as f32);
        ObservedRange {
            low: value,
            high: value,
            trust: Trust::of(input.is_good()),
            freshness: if was_polled(input) { Freshness::Polled } else { Freshness::Unchanged },
            interval: input.binding.point().map_or(blank.interval, |point| point.interval),
            is_stuck: input.is_stuck(),
            ..blank
        }
    }

    /// Returns the lowest RS among the air and the surfaces.
    fn warmest_rs(&self) -> Option<f32> {
        let derived = &self.computed.believed;
        let in_air = derived.values.get(Field::Rs)?;
        let forecast_input = derived.forecast_input;
        let at_surface = |input: &InputState| {
            let value = input.usable().ok()?;
            let celsius = Measure { value: value.number, unit: value.unit? }.base();
            let vapor = Vapor::new(
                Temperature::from_celsius(celsius).ok()?,
                Pressure::from_hectopascals(Pressure::TOTAL.max).ok()?,
                Pressure::from_pascals(forecast_input?.water_pa).ok()?,
                Pressure::from_pascals(forecast_input?.peroxide_pa).ok()?,
            );
            Some(vapor.ok()?.relative_saturation().percent() as f32)
        };
        let mut surfaces = self.inputs.iter().filter(|input| input.binding.role == Role::Surface);
        surfaces.try_fold(in_air, |least, input| Some(least.min(at_surface(input)?)))
    }
}
