//! Reads `[sparkplug]`: the broker, and the ids of the group, the node and the primary host.
//!
//! A broker key that the table leaves out is inherited from `[mqtt]`.

use super::broker::{is_forbidden_in_topic, read_broker};
use crate::config::table::Table;
use crate::model::Name;
use crate::output::{mqtt, sparkplug};

/// `has_mqtt` is true if the config has `[mqtt]`, even with errors. If those left no `mqtt`
/// settings, this table is skipped, so that they are not reported twice.
pub fn read(
    mut table: Table<'_>,
    gateway: &Name,
    mqtt: Option<&mqtt::Settings>,
    has_mqtt: bool,
) -> Option<sparkplug::Settings> {
    if has_mqtt && mqtt.is_none() {
        table.ignore_remaining_keys();
        return None;
    }
    let inherited = mqtt.map(|it| &it.broker);
    let broker = read_broker(&mut table, inherited);
    table.require("group", "\"plant\"");
    let [group, node, primary_host] = ["group", "node", "primary_host"].map(|key| {
        table.parsed(key, |id| {
            match (1..=200).contains(&id.len())
                && !id.contains(|c| c == '/' || is_forbidden_in_topic(c))
            {
                true => Ok(id.to_owned()),
                false => Err("must be 1 to 200 bytes, without /, + or #".into()),
            }
        })
    });
    if group.as_deref() == Some("STATE") {
        table.refuse("group", "is taken by the hosts' own topic");
    }
    let broker = broker?;
    if inherited.is_some_and(|it| {
        it.server() == broker.server() && it.client_id.is_some() && it.client_id == broker.client_id
    }) {
        table.refuse("client_id", "is that of [mqtt] too, and each would throw the other out");
    }
    Some(sparkplug::Settings {
        broker,
        group: group?,
        node: node.unwrap_or(gateway.to_string()),
        primary_host,
    })
}
