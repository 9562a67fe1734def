//! Gives each of a channel's alarm rules the value that it watches, and says whether that value is
//! good.
//!
//! A rule on a field is first tried with the published value. If that is not beyond the limit, the
//! rule is tried with the worst case, which includes doubtful data. The result is the `Evidence`
//! that drives the alarm's state.

use super::input_state::InputState;
use super::inputs::{ChannelInputs, ChannelValues};
use super::means::Means;
use super::probe_checks::ProbeConditions;
use super::worst_case::{AT_THE_COLDEST, worst};
use crate::engine::alarm::{Comparison, Evidence, Quantity, Rule};
use crate::engine::derive::at_clipping_limit;
use crate::engine::probes::Probes;
use crate::engine::trust::{RatedValue, Trust, Worse};
use crate::engine::{Input, Role};
use crate::model::{Condition, Field, FieldSet, Name};

pub struct AlarmInput<'a> {
    pub inputs: &'a ChannelInputs,
    pub computed: &'a ChannelValues,
    pub means: Option<&'a Means>,
    pub probes: &'a Probes,
    pub probe_conditions: &'a ProbeConditions,
    pub between_cycles: bool,
}

impl AlarmInput<'_> {
    /// Returns `None` for a rule that does not depend on the inputs' values.
    pub fn evidence_for(&self, rule: &Rule) -> Option<Evidence> {
        let values = &self.computed.believed.values;
        Some(match &rule.quantity {
            Quantity::Field(Field::Dose) if self.between_cycles => (&Condition::Absent).into(),
            Quantity::Field(field) => self.evaluate_field(rule, *field),
            Quantity::Extra(name) => rule.evaluate(self.extra(name), None),
            Quantity::ProbeDrift => {
                let both = values.get(Field::ProbeRs).zip(values.get(Field::Rs));
                let trust = self.trust(Field::Rs);
                rule.evaluate(
                    both.map(|(own, ours)| RatedValue { value: (own - ours).abs(), trust }),
                    None,
                )
            }
            Quantity::ProbePressure => self.evaluate_pressure(rule).unwrap_or_default(),
            Quantity::Vitality => {
                let devices = self.inputs.iter().filter_map(|input| input.binding.point());
                let vitalities =
                    devices.map(|point| self.probes.state(&point.device)?.info.vitality_pct);
                rule.evaluate(Worse::Lower.worst(vitalities).map(RatedValue::good), None)
            }
            Quantity::Probe(fault) => self.probe_conditions.get(*fault).into(),
            Quantity::InputFault
            | Quantity::CycleCannotPass
            | Quantity::LotMissing
            | Quantity::Gateway(_) => return None,
        })
    }

    fn evaluate_field(&self, rule: &Rule, field: Field) -> Evidence {
        let values = &self.computed.believed.values;
        let ours = values.bound(field);
        let uncertainty = values.get(Field::RsUncertainty);
        let uses_probe_rs = rule.uses_probe_rs && field == Field::ColdestRs;
        // The probe's own RS may have raised the alarm, so it cannot clear without that.
        let lacks_probe =
            uses_probe_rs && self.inputs.get(Input::Rs).is_some_and(|input| !input.is_good());
        let may_be_clipped = self.computed.clipped_under.is_some_and(|ppm| {
            let hidden = at_clipping_limit(values, ppm).get(field).map(RatedValue::good);
            rule.evaluate(hidden, uncertainty).comparison == Comparison::Beyond
        });
        let is_proven = ours.is_some() && !lacks_probe && !may_be_clipped;
        let trust = Trust::of(is_proven && self.trust(field) == Trust::Good);
        let evaluate = |value: Option<f32>| {
            let mut evidence =
                rule.evaluate(value.map(|value| RatedValue { value, trust }), uncertainty);
            if AT_THE_COLDEST.contains(field) && evidence.comparison != Comparison::Clear {
                evidence.place =
                    self.inputs.coldest_surface().map(|(_, it)| it.binding.surface_name());
            }
            evidence
        };
        // If the published value is beyond the limit, the alarm shows that value.
        let plain = evaluate(ours);
        if plain.comparison == Comparison::Beyond {
            return plain;
        }
        let mut evidence =
            evaluate(worst(self.inputs, self.computed, field, rule.worse(), uses_probe_rs));
        if evidence.comparison == Comparison::Beyond && field == Field::ColdestRs {
            let own =
                values.get(Field::ProbeRs).is_some_and(|own| Some(own) > values.get(Field::Rs));
            let source =
                if own { "the probe's own RS" } else { "inputs that are partial or in doubt" };
            evidence.message =
                evidence.value.map(|rs| format!("at least {rs:.1} %RS, going by {source}"));
        }
        evidence
    }

    fn trust(&self, field: Field) -> Trust {
        let repeats = |input: &&InputState| matches!(input.binding.role, Role::Input(kind) if kind.field() == field && field != Field::Rs);
        Trust::of(if AT_THE_COLDEST.contains(field) {
            self.inputs.needed_for_rs().all(InputState::is_good)
        } else if FieldSet::MEANS.contains(field) {
            let is_whole = |means: &Means| means.lower_bounds().all(|bound| bound != field);
            self.means.is_some_and(is_whole)
                && self.inputs.get(Input::H2o2).is_none_or(InputState::is_good)
        } else if let Some(input) = self.inputs.iter().find(repeats) {
            input.is_good()
        } else {
            // A field that needs a missing input is missing itself.
            self.inputs
                .iter()
                .filter(|input| self.inputs.is_essential(input) && input.is_usable())
                .all(InputState::is_good)
        })
    }

    fn extra(&self, name: &Name) -> Option<RatedValue> {
        let input = self.inputs.extra(name)?;
        Some(RatedValue {
            value: input.reported()?.number as f32,
            trust: Trust::of(input.is_good()),
        })
    }

    fn evaluate_pressure(&self, rule: &Rule) -> Option<Evidence> {
        let device = &self.inputs.get(Input::H2o2)?.binding.point()?.device;
        let probe = self.probes.state(device)?;
        let Some(assumed) = probe.info.pressure_hpa else {
            // A probe that has no such setting has replaced the one that raised the alarm.
            return (probe.has_told_settings && !rule.is_configured)
                .then(|| (&Condition::Absent).into());
        };
        let ours = self.computed.believed.values.get(Field::Pressure)?;
        let figure = RatedValue {
            value: (assumed / ours - 1.0).abs() * 100.0,
            trust: self.trust(Field::Pressure),
        };
        let mut evidence = rule.evaluate(Some(figure), None);
        if evidence.comparison == Comparison::Beyond {
            evidence.message = Some(format!(
                "{device} assumes {assumed:.0} hPa and the channel has {ours:.0} hPa, which falsifies RS; set both to the true pressure, and turn the probe's compensation on"
            ));
        }
        Some(evidence)
    }
}
