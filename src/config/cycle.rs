//! `[channel.NAME.cycle]`.

use std::time::Duration;

use super::DAY;
use super::table::{self, Table};
use crate::engine::{CycleLimit, CycleSettings};
use crate::model::{Field, Keyword};

/// Cycles are on wherever there is peroxide. The caller has read `point`.
pub fn read(table: &mut Table<'_>, has_peroxide: bool) -> Option<CycleSettings> {
    if !has_peroxide {
        if table.has("point") || !table.keys(100).is_empty() {
            table.refuse("", "cycles need a channel with H₂O₂; remove this table");
            table.abandon();
        }
        return None;
    }
    let usual = CycleSettings::default();
    let start_ppm = table.number("start_ppm").map_or(usual.start_ppm, |ppm| ppm as f32);
    let end_ppm = table.number("end_ppm").map_or(start_ppm / 2.0, |ppm| ppm as f32);
    if !(0.0..start_ppm).contains(&end_ppm) {
        table.refuse("end_ppm", "must be at least 0, and below start_ppm");
    }
    let mut thresholds = Vec::new();
    for (key, field) in [("ppm_thresholds", Field::H2o2Ppm), ("rs_thresholds", Field::ColdestRs)] {
        match table.list(key, 10, table::number) {
            Some(levels) => {
                thresholds.extend(levels.into_iter().map(|level| (field, level as f32)))
            }
            None => {
                thresholds.extend(usual.thresholds.iter().filter(|threshold| threshold.0 == field))
            }
        }
    }
    let mut phases = table.table_or_empty("phases");
    let codes = phases.keys(100);
    let phase = |code: String| {
        phases.parsed(&code, |name| match code.parse() {
            Ok(code) if code != 0 && name.chars().count() <= 64 => Ok((code, name.to_owned())),
            _ => Err("write the PLC's number and a short name, as in 2 = \"injection\"; 0 is idle"
                .into()),
        })
    };
    let settings = CycleSettings {
        start_ppm,
        end_ppm,
        end_delay: table.duration("end_delay", Duration::ZERO..=DAY).unwrap_or(usual.end_delay),
        from_point: table.has("point"),
        phase_names: codes.into_iter().filter_map(phase).collect(),
        thresholds,
        limits: CycleLimit::ALL
            .iter()
            .filter_map(|&limit| Some((limit, table.number(limit.name())?)))
            .collect(),
        max_gap: table.duration("max_gap", Duration::ZERO..=DAY).unwrap_or(usual.max_gap),
    };
    for &(least, minimum) in &settings.limits {
        let most = least.name().replacen("min_", "max_", 1);
        if least.name().starts_with("min_")
            && settings.limits.iter().any(|limit| limit.0.name() == most && limit.1 < minimum)
        {
            table.refuse(
                least.name(),
                format!("is above {most}, so no cycle could pass; swap them"),
            );
        }
    }
    if !settings.from_point && !settings.phase_names.is_empty() {
        table.refuse("phases", "these name a PLC's values; add point = \"device.point\"");
    }
    table.flag("enabled").unwrap_or(true).then_some(settings)
}
