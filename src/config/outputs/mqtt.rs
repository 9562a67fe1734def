//! Reads `[mqtt]`: the broker, the topic prefix, whether commands are taken, and the backfill rate.

use super::broker::{is_forbidden_in_topic, read_broker};
use crate::config::table::Table;
use crate::model::Name;
use crate::output::mqtt;

pub fn read(mut table: Table<'_>, gateway: &Name) -> Option<mqtt::Settings> {
    let broker = read_broker(&mut table, None);
    let prefix = table.parsed("prefix", |prefix| {
        let bad = prefix.len() > 200
            || prefix.starts_with('$')
            || prefix.contains(is_forbidden_in_topic)
            || prefix.split('/').any(str::is_empty);
        if bad {
            Err("must be topic levels such as \"site/peroxd\": no +, #, leading $ or empty level"
                .into())
        } else {
            Ok(prefix.to_owned())
        }
    });
    let commands = table.flag("commands");
    let backfill_rate = table.integer("backfill_rate", 1..=1_000_000);
    Some(mqtt::Settings {
        broker: broker?,
        prefix: prefix.unwrap_or("peroxd".into()),
        gateway: gateway.clone(),
        commands: commands.unwrap_or(false),
        backfill_rate: backfill_rate.unwrap_or(5000),
    })
}
