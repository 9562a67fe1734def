//! The ledger is the one row that every commit rewrites. It holds the heads of both chains, each
//! output's progress, and a few running totals, as JSON.
//!
//! Events and batches are appended through the ledger, so that its heads move with the chains. A
//! lost ledger can be rebuilt from the chains, except for the outputs' progress.

use std::collections::BTreeMap;

use rusqlite::{Connection, OptionalExtension, Row, params};
use serde::{Deserialize, Serialize};

use super::chain::{self, BatchRow, EventRow, Heads, get_u64};
use super::{cycle_index, saved_state};
use crate::model::{ChainLink, Event, EventKind, Name, RecordCounts, Stamp, Timed, WallTime};
use crate::store::Error;
use crate::store::delivery_progress::DeliveryProgress;

/// Its field names are part of the store's format.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Ledger {
    pub heads: Heads,
    /// Seconds that daemons have run on this store. No clock step changes it.
    pub age_s: u64,
    /// The time of the last committed reading that was not marked `time_suspect`.
    pub latest: WallTime,
    /// About how many bytes the events and the attachments take.
    pub event_bytes: u64,
    pub progress: BTreeMap<Name, DeliveryProgress>,
    /// The checksum of the whole saved state. Format 1 did not have it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub state_sum: Option<u64>,
    /// The number of the last `cycle_end` event whose cycle has been traced, or had no readings to
    /// trace.
    #[serde(default)]
    pub traced: u64,
    /// The number of the last `cycle_end` event whose cycle has all its archives, or had no readings
    /// to copy.
    #[serde(default)]
    pub archived: u64,
    /// The format of the peroxd that wrote this row. It is 0 for formats 1 and 2.
    #[serde(default)]
    pub format: u32,
    /// The set-aside stores from which an output has yet to deliver records.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub rescues: Vec<SetAsideStore>,
    /// The paths under which the stores before this one were kept.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub replaced: Vec<String>,
}

/// A store that was set aside with records that an output still awaits.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SetAsideStore {
    pub file_name: String,
    /// The numbers of its last event and its last reading.
    pub events: u64,
    pub readings: u64,
}

impl Ledger {
    /// Returns `None` if nothing has been committed yet.
    pub fn load(connection: &Connection) -> Result<Option<Self>, Error> {
        saved_state::load_ledger(connection)?
            .map(|json| serde_json::from_str(&json))
            .transpose()
            .map_err(|error| Error::Damaged(format!("its ledger is unreadable: {error}")))
    }

    /// Rebuilds the ledger from the chains. The outputs' progress is not known, so they get
    /// everything again.
    pub fn rebuild(connection: &Connection) -> Result<Self, Error> {
        let newest = |sql: &str| {
            let read = |row: &Row<'_>| {
                Ok((ChainLink { seq: get_u64(row, 0)?, hash: row.get(1)? }, get_u64(row, 2)?))
            };
            connection
                .query_row(&format!("{sql} ORDER BY 1 DESC LIMIT 1"), [], read)
                .optional()
                .map(Option::unwrap_or_default)
        };
        let (events, _) = newest("SELECT seq, hash, 0 FROM events")?;
        let (readings, age_s) = newest(
            "SELECT last_seq, hash, age_s FROM batches UNION ALL SELECT last_seq, hash, age_s FROM packs",
        )?;
        let ends = chain::anchors(connection)?.readings.into_iter().map(|hole| hole.through);
        let readings =
            ends.fold(readings, |newest, link| if link.seq > newest.seq { link } else { newest });
        let sql = "SELECT coalesce(sum(size + ?), 0) FROM (SELECT octet_length(body) AS size FROM events UNION ALL SELECT length(body) FROM attachments)";
        let event_bytes =
            connection.query_row(sql, [EventRow::size(0) as i64], |row| get_u64(row, 0))?;
        Ok(Self { heads: Heads { events, readings }, age_s, event_bytes, ..Self::default() })
    }

    pub fn save(&self, connection: &Connection) -> Result<(), Error> {
        let json = serde_json::to_string(self).map_err(|error| Error::Disk(error.to_string()))?;
        saved_state::save_ledger(connection, &json)
    }

    /// Puts lost readings and events on record, if there are any.
    pub fn append_loss(
        &mut self,
        connection: &Connection,
        cause: &str,
        lost: RecordCounts,
        now: Stamp,
    ) -> Result<(), Error> {
        if lost.is_zero() {
            return Ok(());
        }
        self.append_event(connection, &Timed::new(now, EventKind::loss(cause, lost)))
    }

    pub fn append_event(&mut self, connection: &Connection, event: &Event) -> Result<(), Error> {
        let body = serde_json::to_string(event).map_err(|error| Error::Disk(error.to_string()))?;
        let mut row = EventRow {
            seq: self.heads.events.seq + 1,
            time: event.time,
            kind: event.body.name().into(),
            hash: [0; 32],
            body,
        };
        row.hash = row.digest(&self.heads.events.hash);
        connection
            .prepare_cached("INSERT INTO events VALUES (?, ?, ?, ?, ?)")?
            .execute(params![row.seq as i64, row.time.0, row.kind, row.hash, row.body])?;
        if cycle_index::KINDS.contains(&&*row.kind) {
            cycle_index::add(connection, row.seq)?;
        }
        self.heads.events = ChainLink { seq: row.seq, hash: row.hash };
        self.event_bytes += EventRow::size(row.body.len() as u64);
        Ok(())
    }

    pub fn append_batch(
        &mut self,
        connection: &Connection,
        first: WallTime,
        count: u64,
        body: Vec<u8>,
    ) -> Result<(), Error> {
        let head = self.heads.readings;
        let mut row = BatchRow {
            last: head.seq + count,
            after: head.seq,
            first,
            age_s: self.age_s,
            hash: [0; 32],
            body,
        };
        row.hash = row.digest(&head.hash);
        connection.prepare_cached("INSERT INTO batches VALUES (?, ?, ?, ?, ?, ?)")?.execute(
            params![
                row.last as i64,
                row.after as i64,
                row.first.0,
                row.age_s as i64,
                row.hash,
                row.body
            ],
        )?;
        self.heads.readings = ChainLink { seq: row.last, hash: row.hash };
        Ok(())
    }
}
