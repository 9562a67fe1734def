//! What a channel's present state says about each of its rules.

use super::input_state::Feed;
use super::inputs::{Feeds, Outcome};
use super::means::Means;
use super::worst_case::{AT_THE_COLDEST, worst};
use crate::core::unit::Measure;
use crate::engine::alarm::{Evidence, Quantity, Rule, Standing};
use crate::engine::probes::Probes;
use crate::engine::trust::{Figure, Trust, Worse};
use crate::engine::{Input, Role};
use crate::model::{Condition, Field, FieldSet, Name, Stamp};

pub struct Facts<'a> {
    pub feeds: &'a Feeds,
    pub outcome: &'a Outcome,
    pub means: Option<&'a Means>,
    pub probes: &'a Probes,
    pub at: Stamp,
    pub between_cycles: bool,
}

impl Facts<'_> {
    /// `None` for a rule that the inputs' values have no bearing on.
    pub fn evidence_for(&self, rule: &Rule) -> Option<Evidence> {
        let values = &self.outcome.believed.values;
        Some(match &rule.quantity {
            Quantity::Field(Field::Dose) if self.between_cycles => (&Condition::Absent).into(),
            Quantity::Field(field) => self.weigh_field(rule, *field),
            Quantity::Extra(name) => rule.weigh(self.extra(name), None),
            Quantity::ProbeDrift => {
                let both = values.get(Field::ProbeRs).zip(values.get(Field::Rs));
                let trust = self.trust(Field::Rs);
                rule.weigh(
                    both.map(|(own, ours)| Figure { value: (own - ours).abs(), trust }),
                    None,
                )
            }
            Quantity::ProbePressure => self.weigh_pressure(rule).unwrap_or_default(),
            Quantity::Vitality => {
                let devices = self.feeds.iter().filter_map(|feed| feed.binding.point());
                let vitalities = devices.map(|point| self.probes.get(&point.device)?.vitality_pct);
                rule.weigh(Worse::Lower.worst(vitalities).map(Figure::good), None)
            }
            Quantity::CalibrationExpired => (&self.feeds.calibration(self.at, self.probes)).into(),
            Quantity::InputFault | Quantity::CycleCannotPass | Quantity::Gateway(_) => return None,
        })
    }

    fn weigh_field(&self, rule: &Rule, field: Field) -> Evidence {
        let values = &self.outcome.believed.values;
        let (ours, uncertainty) = (values.bound(field), values.get(Field::RsUncertainty));
        let heeds_probe = rule.heeds_probe && field == Field::ColdestRs;
        // The probe's own RS may be what raised the alarm.
        let lacks_probe =
            heeds_probe && self.feeds.input(Input::Rs).is_some_and(|feed| !feed.is_good());
        let trust = Trust::of(ours.is_some() && !lacks_probe && self.trust(field) == Trust::Good);
        let weigh = |value: Option<f32>| {
            let mut evidence = rule.weigh(value.map(|value| Figure { value, trust }), uncertainty);
            if AT_THE_COLDEST.contains(field) && evidence.standing != Standing::Clear {
                evidence.place = self.coldest_surface();
            }
            evidence
        };
        // The alarm shows the published value, if that is enough.
        let plain = weigh(ours);
        if plain.standing == Standing::Beyond {
            return plain;
        }
        let mut evidence = weigh(worst(self.feeds, self.outcome, field, rule.worse(), heeds_probe));
        if evidence.standing == Standing::Beyond && field == Field::ColdestRs {
            let own =
                values.get(Field::ProbeRs).is_some_and(|own| Some(own) > values.get(Field::Rs));
            let source =
                if own { "the probe's own RS" } else { "inputs that are partial or in doubt" };
            evidence.message =
                evidence.value.map(|rs| format!("at least {rs:.1} %RS, going by {source}"));
        }
        evidence
    }

    /// `None` if the air is no warmer.
    fn coldest_surface(&self) -> Option<Name> {
        let kelvin = |feed: &Feed| {
            let value = feed.usable().ok()?;
            Some(Measure { value: value.number, unit: value.unit? }.base())
        };
        let surfaces = self.feeds.iter().filter(|feed| feed.binding.role == Role::Surface);
        let surfaces = surfaces.filter_map(|feed| Some((feed, kelvin(feed)?)));
        let (coldest, own) = surfaces.min_by(|a, b| a.1.total_cmp(&b.1))?;
        let air = self.feeds.input(Input::Temperature).and_then(kelvin);
        air.is_none_or(|air| own < air).then(|| match coldest.binding.point() {
            Some(it) if it.point.len() < 3 || it.point.starts_with("temp") => it.device.clone(),
            Some(it) => it.point.clone(),
            None => "surface".into(),
        })
    }

    fn trust(&self, field: Field) -> Trust {
        let repeats = |feed: &&Feed| matches!(feed.binding.role, Role::Input(input) if input.field() == field && field != Field::Rs);
        Trust::of(if AT_THE_COLDEST.contains(field) {
            self.feeds.behind_rs().all(Feed::is_good)
        } else if FieldSet::MEANS.contains(field) {
            let is_whole = |means: &Means| means.lower_bounds().all(|bound| bound != field);
            self.means.is_some_and(is_whole)
                && self.feeds.input(Input::H2o2).is_none_or(Feed::is_good)
        } else if let Some(feed) = self.feeds.iter().find(repeats) {
            feed.is_good()
        } else {
            // A field that needs a missing input is missing itself.
            self.feeds
                .iter()
                .filter(|feed| self.feeds.is_essential(feed) && feed.is_usable())
                .all(Feed::is_good)
        })
    }

    fn extra(&self, name: &Name) -> Option<Figure> {
        let feed = self.feeds.extra(name)?;
        Some(Figure { value: feed.claimed()?.number as f32, trust: Trust::of(feed.is_good()) })
    }

    fn weigh_pressure(&self, rule: &Rule) -> Option<Evidence> {
        let device = &self.feeds.input(Input::H2o2)?.binding.point()?.device;
        let (assumed, ours) =
            (self.probes.assumed_hpa(device)?, self.outcome.believed.values.get(Field::Pressure)?);
        let figure = Figure {
            value: (assumed / ours - 1.0).abs() * 100.0,
            trust: self.trust(Field::Pressure),
        };
        let mut evidence = rule.weigh(Some(figure), None);
        if evidence.standing == Standing::Beyond {
            evidence.message = Some(format!(
                "{device} assumes {assumed:.0} hPa and the channel has {ours:.0} hPa, which falsifies RS; set both to the true pressure, and turn the probe's compensation on"
            ));
        }
        Some(evidence)
    }
}
