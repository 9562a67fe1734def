//! What a probe says about itself: its identity, and those of its settings that bear on its values.

use serde::{Deserialize, Serialize};

use crate::model::Name;

/// Each member is `None` if the probe has not told it.
#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
pub struct ProbeInfo {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub product: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub serial_number: Option<String>,
    /// As the probe spells it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub calibration_date: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub vitality_pct: Option<f32>,
    /// Each H₂O₂ value takes this share of the newest measurement. 1 is no filter.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub filter_factor: Option<f32>,
    /// The probe reports less H₂O₂ than this as 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub clipping_ppm: Option<f32>,
    /// The probe works with a temperature that it was given, and not with its own sensor's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub uses_given_temperature: Option<bool>,
    /// The pressure that the probe assumes when it calculates ppm. A PLC may write it all the time,
    /// so it is not recorded.
    #[serde(skip)]
    pub pressure_hpa: Option<f32>,
}

impl ProbeInfo {
    /// One line for people; empty if the probe said nothing. It leaves out settings that are off.
    pub fn summary(&self) -> String {
        let parts = [
            self.product.clone(),
            self.serial_number.as_ref().map(|serial| format!("serial number {serial}")),
            self.calibration_date.as_ref().map(|date| format!("calibrated {date}")),
            self.vitality_pct.map(|vitality| format!("vitality {vitality:.0} %")),
            self.filter_factor.filter(|&it| it < 1.0).map(|it| format!("filter factor {it}")),
            self.clipping_ppm.filter(|&it| it > 0.0).map(|it| format!("clipping limit {it} ppm")),
            self.uses_given_temperature.filter(|&it| it).map(|_| "uses a given temperature".into()),
        ];
        parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
    }

    /// Fills in what this lacks from what the same probe has told before.
    pub fn or(self, earlier: &Self) -> Self {
        Self {
            product: self.product.or(earlier.product.clone()),
            serial_number: self.serial_number.or(earlier.serial_number.clone()),
            calibration_date: self.calibration_date.or(earlier.calibration_date.clone()),
            vitality_pct: self.vitality_pct.or(earlier.vitality_pct),
            filter_factor: self.filter_factor.or(earlier.filter_factor),
            clipping_ppm: self.clipping_ppm.or(earlier.clipping_ppm),
            uses_given_temperature: self.uses_given_temperature.or(earlier.uses_given_temperature),
            pressure_hpa: self.pressure_hpa,
        }
    }

    /// Whether the probe has told nothing that is recorded.
    pub fn is_empty(&self) -> bool {
        *self == Self { pressure_hpa: self.pressure_hpa, ..Self::default() }
    }
}

/// All that the probe at a device has told since the device last came online.
#[derive(Debug, Clone, PartialEq, Default)]
pub struct ProbeAnswers {
    pub device: Name,
    pub info: ProbeInfo,
    /// Every question has been put at least once, though not every one may have been answered.
    pub is_all_asked: bool,
    /// The probe has told or refused each of its settings. One that is `None` does not exist.
    pub has_told_settings: bool,
}
