//! What a channel's present state says about each of its rules.

use super::feeds::Assessment;
use crate::engine::alarm::{Evidence, Limit, Quantity, Rule};
use crate::engine::derive::Derived;
use crate::model::{Condition, Field, FieldSet};

/// Fields taken at the coldest place, which a dead sensor can make look better than they are.
const AT_THE_COLDEST: FieldSet = FieldSet::of(&[
    Field::ColdestRs,
    Field::DewMargin,
    Field::Coldest,
    Field::TimeToSaturation,
    Field::RsUncertainty,
]);

pub struct Facts<'a> {
    pub derived: &'a Derived,
    pub assessment: &'a Assessment,
    pub vitality: Option<f32>,
    pub calibration: Condition,
    pub between_cycles: bool,
}

impl Facts<'_> {
    /// `None` for a rule that a reading has no bearing on.
    pub fn evidence_for(&self, rule: &Rule) -> Option<Evidence> {
        let values = &self.derived.values;
        let weigh =
            |value, may_clear| rule.weigh(value, values.get(Field::RsUncertainty), may_clear);
        Some(match &rule.quantity {
            Quantity::Vitality => weigh(self.vitality, true),
            Quantity::CalibrationExpired => (&self.calibration).into(),
            Quantity::Field(Field::Dose) if self.between_cycles => (&Condition::Absent).into(),
            Quantity::Field(Field::ColdestRs)
                if values.get(Field::ColdestRs).is_none()
                    && matches!(rule.limit, Some(Limit::Above(_))) =>
            {
                weigh(self.derived.least_rs.map(|rs| rs as f32), false)
            }
            Quantity::Field(field) => weigh(
                values.bound(*field),
                self.assessment.whole || !AT_THE_COLDEST.contains(*field),
            ),
            Quantity::Extra(name) => {
                let extra = self.assessment.extras.iter().find(|(own, _)| own == name);
                weigh(extra.map(|&(_, value)| value as f32), true)
            }
            Quantity::ProbeDrift => {
                let both = values.get(Field::ProbeRs).zip(values.get(Field::Rs));
                weigh(both.map(|(own, ours)| (own - ours).abs()), true)
            }
            Quantity::InputFault | Quantity::Gateway(_) => return None,
        })
    }
}
