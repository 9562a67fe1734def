//! `Reader` is a read-only connection to a store. This file opens one, and reads events through it.
//!
//! A query checks each event, batch or part that it returns against its hash or checksum. No query
//! holds a snapshot for long, because SQLite cannot reuse the write-ahead log meanwhile.

use std::cell::{Cell, OnceCell};
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rusqlite::{Connection, OptionalExtension, Params, params};

use super::suspect_times::LateStep;
use crate::model::{Event, WallTime};
use crate::store::format::chain::{self, EventRow, Heads};
use crate::store::format::ledger::Ledger;
use crate::store::format::pack::{PackContents, PackRow};
use crate::store::format::schema;
use crate::store::{Error, GATEWAY_KEY};

pub struct Reader {
    pub(in crate::store) connection: Connection,
    deadline: Cell<Option<Instant>>,
    pub(super) open_packs: OpenPacks,
    pub(super) late_steps: OnceCell<Vec<LateStep>>,
}

/// A cache of the decoded packs that a backlog is partway through. An output reads a pack in many
/// small loads.
pub(in crate::store) type OpenPacks = Arc<Mutex<Vec<(PackRow, PackContents)>>>;

#[derive(Debug, Clone, PartialEq, serde::Serialize)]
pub struct StoredEvent {
    pub seq: u64,
    #[serde(flatten)]
    pub event: Event,
    #[serde(with = "hex::serde")]
    pub hash: [u8; 32],
}

impl StoredEvent {
    /// Returns the event's JSON, in the form that MQTT and `export` share.
    pub fn json(&self, gateway: &str) -> String {
        #[derive(serde::Serialize)]
        struct WithGateway<'a> {
            gateway: &'a str,
            #[serde(flatten)]
            event: &'a StoredEvent,
        }
        serde_json::to_string(&WithGateway { gateway, event: self }).unwrap_or_default()
    }
}

impl Reader {
    pub fn open(path: &Path) -> Result<Self, Error> {
        schema::open_for_reading(path).map(Self::from_connection)
    }

    fn from_connection(connection: Connection) -> Self {
        Self {
            connection,
            deadline: Cell::new(None),
            open_packs: OpenPacks::default(),
            late_steps: OnceCell::new(),
        }
    }

    pub(in crate::store) fn with_open_packs(self, open_packs: &OpenPacks) -> Self {
        Self { open_packs: open_packs.clone(), ..self }
    }

    /// Makes scans fail with `Error::TooLong` once this much time has passed.
    pub fn set_time_limit(&self, time_limit: Duration) {
        self.deadline.set(Some(Instant::now() + time_limit));
    }

    /// Opens a damaged file that has been set aside.
    pub(in crate::store) fn salvage(path: &Path) -> Result<Self, Error> {
        schema::open_for_salvage(path).map(Self::from_connection)
    }

    pub(super) fn check_deadline(&self) -> Result<(), Error> {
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
        limit: u32,
    ) -> Result<Vec<StoredEvent>, Error> {
        self.events(
            "seq > ? AND +time_ms >= ? AND +time_ms < ? ORDER BY seq LIMIT ?",
            params![seq as i64, times.start.0, times.end.0, limit],
        )
    }

    /// Returns the events that the SQL `clause` selects, each checked against its hash.
    pub(in crate::store) fn events(
        &self,
        clause: &str,
        arguments: impl Params,
    ) -> Result<Vec<StoredEvent>, Error> {
        let _snapshot = self.connection.unchecked_transaction()?;
        self.events_in_snapshot(clause, arguments)
    }

    /// Like `events`, for a caller that may hold a snapshot already.
    pub(super) fn events_in_snapshot(
        &self,
        clause: &str,
        arguments: impl Params,
    ) -> Result<Vec<StoredEvent>, Error> {
        let mut statement =
            self.connection.prepare(&format!("SELECT * FROM events WHERE {clause}"))?;
        let check = |row: rusqlite::Result<EventRow>| {
            let row = row?;
            Ok(StoredEvent {
                seq: row.seq,
                event: chain::verified_event(&self.connection, &row)?,
                hash: row.hash,
            })
        };
        statement.query_map(arguments, EventRow::read)?.map(check).collect()
    }
}
