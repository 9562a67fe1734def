//! Warns of a retention below one day. The user may have written `6m`, which is minutes, for
//! months.

use std::time::Duration;

use crate::config::DAY;
use crate::config::table::Table;
use crate::core::brief;
use crate::model::spell_duration;

pub fn check(table: &Table<'_>, retention: Duration) {
    if retention < DAY {
        let words = spell_duration(retention);
        let minutes = retention.as_secs_f64() / 60.0;
        let advice = if (1.0..=120.0).contains(&minutes) {
            format!("; `m` is minutes, and months are \"{}mo\"", brief(minutes))
        } else {
            String::new()
        };
        table.warn("retention", format!("readings are deleted after only {words}{advice}"));
    }
}
