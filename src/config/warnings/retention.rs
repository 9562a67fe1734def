//! Warns of a retention that is shorter than the user may think. `6m` is minutes, and not months.

use std::time::Duration;

use crate::config::DAY;
use crate::config::table::Table;
use crate::core::brief;
use crate::model::spell_duration;
use crate::store::Limits;

pub fn check(table: &Table<'_>, Limits { retention, cycle_retention, .. }: Limits) {
    if retention < DAY {
        let words = spell_duration(retention);
        table.warn(
            "retention",
            format!("readings are deleted after only {words}{}", advice(retention)),
        );
    }
    if let Some(own) = cycle_retention.filter(|&own| own < retention) {
        let words = spell_duration(own);
        let warning = format!(
            "{words} is less than `retention`, which keeps every reading for longer{}",
            advice(own)
        );
        table.warn("cycle_retention", warning);
    }
}

fn advice(duration: Duration) -> String {
    let minutes = duration.as_secs_f64() / 60.0;
    if (1.0..=120.0).contains(&minutes) {
        format!("; `m` is minutes, and months are \"{}mo\"", brief(minutes))
    } else {
        String::new()
    }
}
