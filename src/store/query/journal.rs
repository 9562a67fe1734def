//! The queries behind the page's journal: events that pass a filter, newest first, and the alarms
//! that were raised most often.

use std::ops::Range;

use rusqlite::named_params;
use serde::Serialize;
use serde_json::json;

use super::places::PlaceMembers;
use super::reader::{Reader, StoredEvent};
use crate::model::{Severity, WallTime};
use crate::store::Error;
use crate::store::format::chain::get_u64;

/// Selects events. An empty list of types or channels selects them all.
pub struct EventFilter {
    pub times: Range<WallTime>,
    pub types: Vec<String>,
    /// Chambers or channels, each with all that belongs to it.
    pub channels: Vec<String>,
    pub severity: Option<Severity>,
    /// Only events with a lower number are selected.
    pub before: u64,
}

#[derive(Serialize)]
pub struct FrequentAlarm {
    channel: String,
    rule: String,
    severity: String,
    count: u64,
    last: WallTime,
}

const EVENTS_PER_PAGE: u32 = 250;
const OF_CHANNELS: &str =
    "(:channels = '[]' OR body ->> 'channel' IN (SELECT value FROM json_each(:channels))
      OR body ->> 'device' IN (SELECT value FROM json_each(:devices)))";

impl Reader {
    /// Passes the filter's events to `keep`, newest first, and returns the first `limit` results
    /// that are `Some`.
    pub fn journal<T>(
        &self,
        filter: &EventFilter,
        limit: usize,
        keep: impl Fn(&StoredEvent) -> Option<T>,
    ) -> Result<Vec<T>, Error> {
        let members = self.members_of(&filter.channels, &filter.times)?;
        let mut kept = Vec::new();
        let mut before = filter.before;
        while kept.len() < limit {
            self.check_deadline()?;
            let page = self.events_before(filter, &members, before)?;
            kept.extend(page.iter().filter_map(&keep).take(limit - kept.len()));
            let Some(last) = page.get(EVENTS_PER_PAGE as usize - 1) else { break };
            before = last.seq;
        }
        Ok(kept)
    }

    fn events_before(
        &self,
        filter: &EventFilter,
        members: &PlaceMembers,
        before: u64,
    ) -> Result<Vec<StoredEvent>, Error> {
        // With types, the index on kind and time finds the events, and `+seq` keeps SQLite from
        // using the primary key instead. Without types, SQLite goes back from the newest event.
        let (types, order) = match filter.types.is_empty() {
            true => (":types = '[]'", "seq"),
            false => ("kind IN (SELECT value FROM json_each(:types))", "+seq"),
        };
        let clause = format!(
            "seq IN (SELECT seq FROM events WHERE {types} AND time_ms >= :from AND time_ms < :to AND {order} < :before
                     AND {OF_CHANNELS} AND (:severity IS NULL OR body ->> 'severity' = :severity)
                     ORDER BY {order} DESC LIMIT :most) ORDER BY seq DESC"
        );
        self.events(
            &clause,
            named_params! {
                ":types": json!(filter.types).to_string(),
                ":channels": json!(members.channels).to_string(),
                ":devices": json!(members.devices).to_string(),
                ":from": filter.times.start.0,
                ":to": filter.times.end.0,
                ":before": before.min(i64::MAX as u64) as i64,
                ":severity": filter.severity.map(|severity| severity.to_string()),
                ":most": EVENTS_PER_PAGE,
            },
        )
    }

    /// The alarms that were raised most often, in the filter's times and channels.
    pub fn frequent_alarms(
        &self,
        filter: &EventFilter,
        limit: u32,
    ) -> Result<Vec<FrequentAlarm>, Error> {
        let mut statement = self.connection.prepare(&format!(
            "SELECT body ->> 'channel', body ->> 'rule', body ->> 'severity', count(*), max(time_ms) FROM events
             WHERE kind = 'alarm' AND time_ms >= :from AND time_ms < :to AND body ->> 'change' = 'raised' AND {OF_CHANNELS}
             GROUP BY 1, 2 ORDER BY 4 DESC, 5 DESC LIMIT :most"
        ))?;
        let members = self.members_of(&filter.channels, &filter.times)?;
        let arguments = named_params! {
            ":channels": json!(members.channels).to_string(),
            ":devices": "[]",
            ":from": filter.times.start.0,
            ":to": filter.times.end.0,
            ":most": limit,
        };
        let rows = statement.query_map(arguments, |row| {
            let channel = row.get(0)?;
            let rule = row.get(1)?;
            let severity = row.get(2)?;
            Ok(FrequentAlarm {
                channel,
                rule,
                severity,
                count: get_u64(row, 3)?,
                last: WallTime(row.get(4)?),
            })
        })?;
        Ok(rows.collect::<Result<_, _>>()?)
    }
}
