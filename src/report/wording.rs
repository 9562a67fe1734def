//! Formats durations, figures, limits and channels' names for the report.

use std::time::Duration;

use crate::model::{Cycle, Name, format_duration};

pub fn seconds(seconds: f64) -> String {
    if seconds > 0.0 {
        format_duration(Duration::try_from_secs_f64(seconds).unwrap_or_default())
    } else {
        "0s".into()
    }
}

pub fn figure(value: Option<impl Into<f64>>, decimals: usize, unit: &str) -> String {
    value.map_or("not measured".into(), |value| format!("{:.decimals$} {unit}", value.into()))
}

/// Turns a limit's key into words. For example, `min_dose_ppm_min` becomes "Dose, at least
/// (ppm·min)".
pub fn limit_label(key: &str) -> String {
    let (bound, quantity) = key.split_once('_').unwrap_or_default();
    let (name, unit) = match quantity {
        "dose_ppm_min" => ("Dose", "ppm·min"),
        "peak_ppm" => ("Peak H₂O₂", "ppm"),
        "peak_rs_pct" => ("Peak RS", "%RS"),
        "dew_margin_k" => ("Dew margin", "K"),
        _ => return key.into(),
    };
    format!("{name}, at {} ({unit})", if bound == "min" { "least" } else { "most" })
}

/// A channel's label, with its name where that differs.
pub fn channel_label(cycle: &Cycle, channel: &Name) -> String {
    match cycle.channels.get(channel).filter(|own| *own.label != **channel) {
        Some(own) => format!("{} ({channel})", own.label),
        None => channel.to_string(),
    }
}
