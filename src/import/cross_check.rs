//! A logger's own dew point, RS or water, which must agree with what its other columns give.

use crate::core::brief;
use crate::core::unit::{Dimension, Measure, Unit};
use crate::core::{Formula, Gas, HumidGas, Pressure, WaterModel};
use crate::engine::Input;
use crate::model::{Field, Values};

/// Well beyond what formulas and rounding make.
const MAX_KELVIN_OFF: f64 = 2.0;
const MAX_RS_OFF: f64 = 5.0;
const MAX_SHARE_OFF: f64 = 0.15;

#[derive(Debug, Clone, Copy)]
pub struct Witness {
    pub input: Input,
    pub index: usize,
    pub unit: Unit,
}

impl Witness {
    /// `None` if they cannot be compared. The error has both figures.
    pub fn compare(&self, said: Measure, values: &Values) -> Option<Result<(), String>> {
        let value = |field| values.get(field).map(f64::from);
        let theirs = said.base();
        let (ours, most): (Vec<f64>, _) = match (self.input, said.unit.dimension()) {
            (Input::Rs, Dimension::Percent) => {
                // A probe's own stops at 100.
                let rs = value(Field::Rs)?;
                (vec![rs, rs.min(100.0)], MAX_RS_OFF.max(0.1 * theirs))
            }
            (Input::H2o, Dimension::Ppm) => (
                vec![value(Field::H2oPpm)?, value(Field::H2oPpmMass).unwrap_or(f64::NAN)],
                MAX_SHARE_OFF * theirs + 200.0,
            ),
            (Input::H2o, Dimension::Concentration) => {
                (vec![value(Field::H2oGrams)?], MAX_SHARE_OFF * theirs + 0.2)
            }
            (
                Input::DewPoint | Input::FrostPoint | Input::MixtureDewPoint,
                Dimension::Temperature,
            ) => {
                let water = water_dew_point(values);
                let all = [water, value(Field::FrostPoint), value(Field::MixtureDewPoint)];
                // Far below zero, a tenth of a percent of RH is worth kelvins.
                (all.into_iter().flatten().collect(), MAX_KELVIN_OFF + (-theirs / 5.0).max(0.0))
            }
            _ => return None,
        };
        let shown = brief(said.unit.express(*ours.first()?));
        Some(match ours.iter().any(|ours| (ours - theirs).abs() <= most) {
            true => Ok(()),
            false => Err(format!(
                "the logger says {} {unit}, and the other columns give {shown} {unit}",
                brief(said.value),
                unit = said.unit
            )),
        })
    }
}

fn water_dew_point(values: &Values) -> Option<f64> {
    let total = Pressure::from_hectopascals(values.get(Field::Pressure)?.into()).ok()?;
    let water =
        Pressure::from_pascals(total.pascals() * f64::from(values.get(Field::H2oPpm)?) / 1e6)
            .ok()?;
    let model = WaterModel::new(Formula::SonntagIdeal, Gas::AIR);
    Some(HumidGas::new(model, total, water).ok()?.dew_point()?.celsius())
}
