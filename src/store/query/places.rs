//! Works out what belongs to a place, from the configs on record.
//!
//! A chamber has its channels, and both have the devices that their points are on. Anything counts that
//! belonged to the place at some time in the range that is asked for.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use serde_json::Value;

use super::reader::Reader;
use crate::model::{EventKind, WallTime};
use crate::store::Error;
use crate::store::format::config_record::{self, KINDS};

#[derive(Debug, Default)]
pub struct PlaceMembers {
    /// The places themselves, and the channels of those that are chambers.
    pub channels: BTreeSet<String>,
    pub devices: BTreeSet<String>,
}

impl PlaceMembers {
    pub fn has(&self, event: &EventKind) -> bool {
        event.channel().is_some_and(|it| self.channels.contains(it))
            || event.device().is_some_and(|it| self.devices.contains(it))
    }

    /// `values` are those of one config, by their dotted keys.
    fn add(&mut self, place: &str, values: &BTreeMap<String, Value>) {
        let channels: Vec<_> =
            values.get(&format!("chamber.{place}.channels")).map(texts).unwrap_or_default();
        let of_channels = channels.iter().chain([&place]).map(|name| format!("channel.{name}."));
        for prefix in of_channels.chain([format!("chamber.{place}.")]) {
            let own =
                values.range(prefix.clone()..).take_while(|(key, _)| key.starts_with(&prefix));
            for (key, value) in own.filter(|(key, _)| !key.ends_with(".label")) {
                // A point is written as `device.point`.
                let named = texts(value)
                    .into_iter()
                    .filter(|text| key.ends_with(".device") || text.contains('.'));
                let devices = named.filter_map(|text| text.split('.').next());
                self.devices.extend(
                    devices
                        .filter(|it| values.contains_key(&format!("device.{it}.bus")))
                        .map(String::from),
                );
            }
        }
        self.channels.extend(channels.into_iter().map(String::from));
    }
}

fn texts(value: &Value) -> Vec<&str> {
    value
        .as_array()
        .map_or(std::slice::from_ref(value), Vec::as_slice)
        .iter()
        .filter_map(Value::as_str)
        .collect()
}

impl Reader {
    pub fn members_of(
        &self,
        places: &[String],
        times: &Range<WallTime>,
    ) -> Result<PlaceMembers, Error> {
        let mut members =
            PlaceMembers { channels: places.iter().cloned().collect(), ..PlaceMembers::default() };
        if places.is_empty() {
            return Ok(members);
        }
        let clause = format!(
            "seq IN (SELECT min(+seq) FROM events WHERE {KINDS} AND time_ms < ?2
                     AND +seq >= (SELECT coalesce(max(+seq), 0) FROM events WHERE {KINDS} AND time_ms <= ?1)
                     GROUP BY body ->> 'config_files')"
        );
        for stored in self.events(&clause, [times.start.0, times.end.0])? {
            let Some(config) = stored.event.body.config() else { continue };
            let files = config_record::files(&self.connection, config)?;
            let values = config_record::values(files.get(..1).unwrap_or_default());
            places.iter().for_each(|place| members.add(place, &values));
        }
        Ok(members)
    }
}
