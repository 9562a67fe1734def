//! Compares a logger's own dew point, RS or water content with the value that peroxd derives.
//!
//! Many loggers record such a figure beside their measurements. If it disagrees with the derived
//! value, a column or a unit has probably been misread. For example, a dew point above 0 °C may
//! differ by 2 K.

use crate::core::brief;
use crate::core::unit::{Dimension, Measure, Unit};
use crate::core::{Formula, Gas, HumidGas, Pressure, WaterModel};
use crate::engine::Input;
use crate::model::{Field, Values};

/// These tolerances are well above the differences that formulas and rounding cause.
const DEW_POINT_TOLERANCE_K: f64 = 2.0;
const RS_TOLERANCE: f64 = 5.0;
const WATER_TOLERANCE_SHARE: f64 = 0.15;

/// A column that holds the logger's own figure for `input`.
#[derive(Debug, Clone, Copy)]
pub struct CrossCheck {
    pub input: Input,
    pub index: usize,
    pub unit: Unit,
}

impl CrossCheck {
    /// Returns `None` if the figures cannot be compared. If they disagree, the error states both.
    pub fn compare(&self, logged: Measure, values: &Values) -> Option<Result<(), String>> {
        let value = |field| values.get(field).map(f64::from);
        let theirs = logged.base();
        let (ours, tolerance): (Vec<f64>, _) = match (self.input, logged.unit.dimension()) {
            (Input::Rs, Dimension::Percent) => {
                // A probe's own RS stops at 100 %.
                let rs = value(Field::Rs)?;
                (vec![rs, rs.min(100.0)], RS_TOLERANCE.max(0.1 * theirs))
            }
            (Input::H2o, Dimension::Ppm) => (
                vec![value(Field::H2oPpm)?, value(Field::H2oPpmMass).unwrap_or(f64::NAN)],
                WATER_TOLERANCE_SHARE * theirs + 200.0,
            ),
            (Input::H2o, Dimension::Concentration) => {
                (vec![value(Field::H2oGrams)?], WATER_TOLERANCE_SHARE * theirs + 0.2)
            }
            (
                Input::DewPoint | Input::FrostPoint | Input::MixtureDewPoint,
                Dimension::Temperature,
            ) => {
                let water = water_dew_point(values);
                let all = [water, value(Field::FrostPoint), value(Field::MixtureDewPoint)];
                // Far below zero, 0.1 %RH moves the dew point by kelvins, so the tolerance grows.
                (
                    all.into_iter().flatten().collect(),
                    DEW_POINT_TOLERANCE_K + (-theirs / 5.0).max(0.0),
                )
            }
            _ => return None,
        };
        let shown = brief(logged.unit.express(*ours.first()?));
        Some(match ours.iter().any(|ours| (ours - theirs).abs() <= tolerance) {
            true => Ok(()),
            false => Err(format!(
                "the logger says {} {unit}, and the other columns give {shown} {unit}",
                brief(logged.value),
                unit = logged.unit
            )),
        })
    }
}

/// The dew point of the water alone, as a logger that knows nothing of peroxide calculates it.
fn water_dew_point(values: &Values) -> Option<f64> {
    let total = Pressure::from_hectopascals(values.get(Field::Pressure)?.into()).ok()?;
    let water =
        Pressure::from_pascals(total.pascals() * f64::from(values.get(Field::H2oPpm)?) / 1e6)
            .ok()?;
    let model = WaterModel::new(Formula::SonntagIdeal, Gas::AIR);
    Some(HumidGas::new(model, total, water).ok()?.dew_point()?.celsius())
}
