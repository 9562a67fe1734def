//! Queries. Each row is checked against its hash, and no query holds a snapshot for long, which
//! would keep the write-ahead log from being reused.

use std::cell::Cell;
use std::ops::Range;
use std::path::Path;
use std::time::{Duration, Instant};

use rusqlite::{Connection, OptionalExtension, Params, params};

use super::chain::{self, EventRow, Ledger};
use super::{Error, GATEWAY_KEY, Heads, schema};
use crate::model::{Cycle, Event, EventKind, Name, Timed, WallTime};

pub struct Reader {
    pub(super) connection: Connection,
    deadline: Cell<Option<Instant>>,
}

#[derive(Debug, Clone, PartialEq, serde::Serialize)]
pub struct StoredEvent {
    pub seq: u64,
    #[serde(flatten)]
    pub event: Event,
    #[serde(with = "hex::serde")]
    pub hash: [u8; 32],
}

impl StoredEvent {
    /// The form that MQTT and `export` share.
    pub fn json(&self, gateway: &str) -> String {
        #[derive(serde::Serialize)]
        struct Json<'a> {
            gateway: &'a str,
            #[serde(flatten)]
            event: &'a StoredEvent,
        }
        serde_json::to_string(&Json { gateway, event: self }).unwrap_or_default()
    }
}

impl Reader {
    pub fn open(path: &Path) -> Result<Self, Error> {
        schema::open_for_reading(path)
            .map(|connection| Self { connection, deadline: Cell::new(None) })
    }

    /// Makes a long scan give up.
    pub fn limit_to(&self, patience: Duration) {
        self.deadline.set(Some(Instant::now() + patience));
    }

    pub(super) fn mind_deadline(&self) -> Result<(), Error> {
        let is_over = self.deadline.get().is_some_and(|deadline| Instant::now() > deadline);
        if is_over { Err(Error::TooLong) } else { Ok(()) }
    }

    /// The gateway's name at the last start or reload.
    pub fn gateway(&self) -> Result<Option<String>, Error> {
        Ok(self
            .connection
            .query_row("SELECT value FROM state WHERE key = ?", [GATEWAY_KEY], |row| row.get(0))
            .optional()?)
    }

    pub fn heads(&self) -> Result<Heads, Error> {
        Ok(Ledger::load(&self.connection)?.unwrap_or_default().heads)
    }

    /// Up to `most` of the events after `seq` whose times lie in `times`, in order.
    pub fn events_after(
        &self,
        seq: u64,
        times: Range<WallTime>,
        most: u32,
    ) -> Result<Vec<StoredEvent>, Error> {
        self.events(
            "seq > ? AND +time_ms >= ? AND +time_ms < ? ORDER BY seq LIMIT ?",
            params![seq as i64, times.start.0, times.end.0, most],
        )
    }

    /// Finished cycles, newest first, with the notes that came later.
    pub fn cycles(&self, channel: Option<&str>, most: u32) -> Result<Vec<Cycle>, Error> {
        self.cycles_where("?1 IS NULL OR body ->> 'channel' = ?1", params![channel, most])
    }

    pub fn cycle(&self, id: u64) -> Result<Option<Cycle>, Error> {
        Ok(self.cycles_where("body ->> 'id' = ?1", params![id as i64, 1])?.pop())
    }

    fn cycles_where(&self, test: &str, arguments: impl Params) -> Result<Vec<Cycle>, Error> {
        let events = self.events(&format!("seq IN (SELECT seq FROM events WHERE kind = 'cycle_end') AND ({test}) ORDER BY seq DESC LIMIT ?2"), arguments)?;
        let cycle = |stored: StoredEvent| {
            if let EventKind::CycleEnd(cycle) = stored.event.body { Some(*cycle) } else { None }
        };
        let first = events.last().map_or(i64::MAX, |stored| stored.seq as i64);
        let mut cycles: Vec<Cycle> = events.into_iter().filter_map(cycle).collect();
        let ids = serde_json::json!(cycles.iter().map(|cycle| cycle.id).collect::<Vec<_>>());
        let later = "kind = 'cycle_note' AND +seq > ? AND body ->> 'id' IN (SELECT value FROM json_each(?)) ORDER BY +seq";
        for StoredEvent { event, .. } in self.events(later, params![first, ids.to_string()])? {
            if let EventKind::CycleNote { id, note, .. } = event.body
                && let Some(cycle) = cycles.iter_mut().find(|it| Some(it.id) == id && note.later)
            {
                cycle.notes_mut().push(Timed {
                    time: event.time,
                    time_suspect: event.time_suspect,
                    body: note,
                });
            }
        }
        Ok(cycles)
    }

    /// The first `most` alarm events of these channels in `times`.
    pub fn alarm_events(
        &self,
        channels: &[&Name],
        times: Range<WallTime>,
        most: u32,
    ) -> Result<Vec<StoredEvent>, Error> {
        let clause = "kind = 'alarm' AND time_ms >= ? AND time_ms < ? AND body ->> 'channel' IN (SELECT value FROM json_each(?)) ORDER BY time_ms, seq LIMIT ?";
        self.events(
            clause,
            params![times.start.0, times.end.0, serde_json::json!(channels).to_string(), most],
        )
    }

    fn events(&self, clause: &str, arguments: impl Params) -> Result<Vec<StoredEvent>, Error> {
        let _snapshot = self.connection.unchecked_transaction()?;
        let mut statement =
            self.connection.prepare(&format!("SELECT * FROM events WHERE {clause}"))?;
        let check = |row: rusqlite::Result<EventRow>| {
            let row = row?;
            Ok(StoredEvent {
                seq: row.seq,
                event: chain::checked(&self.connection, &row)?,
                hash: row.hash,
            })
        };
        statement.query_map(arguments, EventRow::read)?.map(check).collect()
    }
}
