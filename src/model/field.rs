//! The fields that a reading can have, each with its name, label and unit.
//!
//! MQTT, InfluxDB, HTTP, CSV, alarm rules and `calc` all use these names. `FieldSet` is a set of
//! fields, and `Values` holds a number for each one.

use super::{Keyword, keywords};

/// When a channel publishes a field that it can derive.
enum Published {
    Always,
    /// Only if the channel's `publish` lists it.
    OnRequest,
}

macro_rules! fields {
    ($($variant:ident = $name:literal, $label:literal, $unit:literal, $published:ident;)+) => {
        keywords! {
            /// Stored readings refer to fields by position, so add new ones only at the end.
            Field { $($variant = $name,)+ }
        }

        impl Field {
            const fn published(self) -> Published {
                match self { $(Self::$variant => Published::$published,)+ }
            }

            pub fn label(self) -> &'static str {
                match self { $(Self::$variant => $label,)+ }
            }

            /// Returns the field's JSON key, with a comma before it and a colon after it.
            pub fn json_key(self) -> &'static str {
                match self { $(Self::$variant => concat!(",\"", $name, "\":"),)+ }
            }

            pub fn unit(self) -> &'static str {
                match self { $(Self::$variant => $unit,)+ }
            }
        }
    };
}

fields! {
    Temperature = "temperature_c", "Temperature", "°C", Always;
    Pressure = "pressure_hpa", "Pressure, absolute", "hPa", Always;
    Rh = "rh_pct", "Relative humidity", "%RH", Always;
    Rs = "rs_pct", "Relative saturation", "%RS", Always;
    ColdestRs = "coldest_rs_pct", "Relative saturation, coldest place", "%RS", Always;
    DewMargin = "dew_margin_k", "Dew margin", "K", Always;
    H2oPpm = "h2o_ppm", "Water by volume", "ppm", Always;
    H2oGrams = "h2o_g_m3", "Absolute humidity", "g/m³", Always;
    H2o2Ppm = "h2o2_ppm", "H₂O₂ by volume", "ppm", Always;
    H2o2Milligrams = "h2o2_mg_m3", "Absolute H₂O₂", "mg/m³", Always;
    MixtureDewPoint = "mixture_dew_point_c", "Mixture dew point", "°C", Always;
    Condensate = "condensate_wt_pct", "H₂O₂ in the first condensate", "wt%", Always;
    H2o2MaxPpm = "h2o2_max_ppm", "H₂O₂ at saturation", "ppm", Always;
    DewPoint = "dew_point_c", "Dew point", "°C", Always;
    FrostPoint = "frost_point_c", "Frost point", "°C", Always;
    Coldest = "coldest_c", "Coldest place", "°C", Always;
    ProbeRs = "probe_rs_pct", "The probe's own RS", "%RS", Always;
    RsUncertainty = "rs_uncertainty_pct", "Uncertainty of RS, ±", "%RS", Always;
    TimeToSaturation = "time_to_saturation_s", "Time to saturation", "s", Always;
    Dose = "dose_ppm_min", "Dose", "ppm·min", Always;
    H2o2PpmMass = "h2o2_ppm_mass", "H₂O₂ by mass", "ppm", OnRequest;
    H2oPpmDry = "h2o_ppm_dry", "Water by volume, dry basis", "ppm", OnRequest;
    H2oPpmMass = "h2o_ppm_mass", "Water by mass", "ppm", OnRequest;
    H2oPpmMassDry = "h2o_ppm_mass_dry", "Water by mass, dry basis", "ppm", OnRequest;
    RhIce = "rh_ice_pct", "Relative humidity over ice", "%RH", OnRequest;
    MixingRatio = "mixing_ratio_g_kg", "Mixing ratio", "g/kg", OnRequest;
    Enthalpy = "enthalpy_kj_kg", "Enthalpy", "kJ/kg", OnRequest;
    WetBulb = "wet_bulb_c", "Wet bulb", "°C", OnRequest;
    Pw = "pw_pa", "Water pressure, Pw", "Pa", OnRequest;
    Ph = "ph_pa", "H₂O₂ pressure, Ph", "Pa", OnRequest;
    Pws = "pws_pa", "Water saturation pressure, Pws", "Pa", OnRequest;
    Phs = "phs_pa", "H₂O₂ saturation pressure, Phs", "Pa", OnRequest;
    Pms = "pms_pa", "Mixture saturation pressure, Pms", "Pa", OnRequest;
    H2o2Mean15min = "h2o2_15min_ppm", "H₂O₂, 15-minute mean", "ppm", OnRequest;
    H2o2Mean8h = "h2o2_8h_ppm", "H₂O₂, 8-hour mean", "ppm", OnRequest;
}

/// A set of fields, one bit each.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct FieldSet(pub u64);

impl FieldSet {
    /// This does not compile with more than the 64 fields that the store's format has room for.
    pub const ALL: Self = Self(u64::MAX >> (64 - Field::ALL.len()));
    /// The fields that a channel publishes by default.
    pub const USUAL: Self = {
        let mut bits = 0;
        let mut index = 0;
        while index < Field::ALL.len() {
            if matches!(Field::ALL[index].published(), Published::Always) {
                bits |= 1 << index;
            }
            index += 1;
        }
        Self(bits)
    };

    pub const MEANS: Self = Self::of(&[Field::H2o2Mean15min, Field::H2o2Mean8h]);

    pub const fn of(fields: &[Field]) -> Self {
        let mut bits = 0;
        let mut index = 0;
        while index < fields.len() {
            bits |= 1 << fields[index] as u32;
            index += 1;
        }
        Self(bits)
    }

    pub fn contains(self, field: Field) -> bool {
        self.0 & 1 << field as u32 != 0
    }

    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn intersection(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub fn iter(self) -> impl Iterator<Item = Field> {
        let mut left = self.0;
        std::iter::from_fn(move || {
            let next = Field::ALL.get(left.trailing_zeros() as usize)?;
            left &= left - 1;
            Some(*next)
        })
    }
}

/// A value for each field, to seven digits, so that a replay from the store equals the live reading.
///
/// NaN stands for a value that cannot be had. An infinity stands for one that is known to lie
/// beyond any limit, such as the dew margin of bone-dry gas: it is never published, but unlike
/// missing data it may clear an alarm.
#[derive(Debug, Clone, Copy)]
pub struct Values([f32; Field::ALL.len()]);

impl Default for Values {
    fn default() -> Self {
        Self([f32::NAN; Field::ALL.len()])
    }
}

impl PartialEq for Values {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter())
    }
}

impl Values {
    pub fn set(&mut self, field: Field, value: f64) {
        // Adding zero turns −0 into 0.
        self.0[field as usize] = value as f32 + 0.0;
    }

    /// The value, if it is one to publish.
    pub fn get(&self, field: Field) -> Option<f32> {
        self.bound(field).filter(|value| value.is_finite())
    }

    /// The value, infinities included.
    pub fn bound(&self, field: Field) -> Option<f32> {
        Some(self.0[field as usize]).filter(|value| !value.is_nan())
    }

    /// Returns the fields that have a value to publish.
    pub fn present(&self) -> FieldSet {
        FieldSet(self.0.iter().rfold(0, |all, value| all << 1 | u64::from(value.is_finite())))
    }

    pub fn iter(&self) -> impl Iterator<Item = (Field, f32)> + '_ {
        self.present().iter().map(|field| (field, self.0[field as usize]))
    }

    pub fn only(mut self, fields: FieldSet) -> Self {
        for field in FieldSet::ALL.without(fields).iter() {
            self.0[field as usize] = f32::NAN;
        }
        self
    }
}
