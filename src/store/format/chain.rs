//! The two hash chains: one of events, and one of batches of readings.
//!
//! Each row's hash is the SHA-256 of the previous row's hash and the row's own columns. So no row
//! can be changed or removed without changing every later hash. Each chain starts from 32 zero
//! bytes.
//!
//! When rows are deleted on purpose, a `pruned` or `store_replaced` event records the hashes from
//! which the chains resume. Those are the anchors. An event that is spared while its neighbours are
//! deleted has its previous hash in the table `kept`.

use std::fmt;
use std::str::FromStr;

use rusqlite::{Connection, OptionalExtension, Row};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::model::{Anchors, ChainLink, Event, EventKind, WallTime};
use crate::store::Error;

/// The newest link of each chain. Written as `SEQ:HASH/SEQ:HASH`, events first.
#[derive(Debug, Clone, Copy, PartialEq, Default, Serialize, Deserialize)]
pub struct Heads {
    pub events: ChainLink,
    pub readings: ChainLink,
}

impl fmt::Display for Heads {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { events, readings } = self;
        write!(
            f,
            "{}:{}/{}:{}",
            events.seq,
            hex::encode(events.hash),
            readings.seq,
            hex::encode(readings.hash)
        )
    }
}

impl FromStr for Heads {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let link = |text: &str| {
            let (seq, hash) = text.split_once(':')?;
            Some(ChainLink { seq: seq.parse().ok()?, hash: hex::FromHex::from_hex(hash).ok()? })
        };
        text.trim()
            .split_once('/')
            .and_then(|(events, readings)| {
                Some(Self { events: link(events)?, readings: link(readings)? })
            })
            .ok_or("a head is SEQ:HASH/SEQ:HASH, as published in `head`")
    }
}

/// SHA-256 of the previous hash, the numbers as 64-bit little-endian, and the parts.
pub fn digest(previous: &[u8; 32], numbers: &[i64], parts: &[&[u8]]) -> [u8; 32] {
    let mut hasher = Sha256::new_with_prefix(previous);
    for value in numbers {
        hasher.update(value.to_le_bytes());
    }
    for part in parts {
        hasher.update(part);
    }
    hasher.finalize().into()
}

/// Reads a column that holds a `u64`. SQLite has only signed integers.
pub fn get_u64(row: &Row<'_>, column: usize) -> rusqlite::Result<u64> {
    row.get::<_, i64>(column).map(|value| value as u64)
}

/// A row of the table `batches`. It has the readings numbered after `after`, up to and including
/// `last`.
pub struct BatchRow {
    pub last: u64,
    pub after: u64,
    pub first: WallTime,
    /// The ledger's `age_s` when the batch was committed.
    pub age_s: u64,
    pub hash: [u8; 32],
    pub body: Vec<u8>,
}

impl BatchRow {
    pub fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self {
            last: get_u64(row, 0)?,
            after: get_u64(row, 1)?,
            first: WallTime(row.get(2)?),
            age_s: get_u64(row, 3)?,
            hash: row.get(4)?,
            body: row.get(5)?,
        })
    }

    pub fn digest(&self, previous: &[u8; 32]) -> [u8; 32] {
        digest(
            previous,
            &[self.last as i64, self.after as i64, self.first.0, self.age_s as i64],
            &[&self.body],
        )
    }

    pub fn altered(&self) -> Error {
        Error::Damaged(format!(
            "readings {} to {} (from {}) were altered",
            self.after.wrapping_add(1),
            self.last,
            self.first
        ))
    }
}

/// A row of the table `events`. Its `body` is the event's JSON.
pub struct EventRow {
    pub seq: u64,
    pub time: WallTime,
    pub kind: String,
    pub hash: [u8; 32],
    pub body: String,
}

impl EventRow {
    pub fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self {
            seq: get_u64(row, 0)?,
            time: WallTime(row.get(1)?),
            kind: row.get(2)?,
            hash: row.get(3)?,
            body: row.get(4)?,
        })
    }

    /// About what an event takes on disk, with its index entry.
    pub fn size(body_bytes: u64) -> u64 {
        body_bytes + 120
    }

    pub fn digest(&self, previous: &[u8; 32]) -> [u8; 32] {
        digest(
            previous,
            &[self.seq as i64, self.time.0, self.kind.len() as i64],
            &[self.kind.as_bytes(), self.body.as_bytes()],
        )
    }

    /// Whether an event of this kind can refer to an attachment.
    pub fn has_attachment(&self) -> bool {
        matches!(&*self.kind, "start" | "config_changed" | "store_replaced" | "cycle_trace")
    }

    pub fn event(&self) -> Result<Event, Error> {
        serde_json::from_str(&self.body).map_err(|_| self.altered())
    }

    pub fn altered(&self) -> Error {
        Error::Damaged(format!("event {} (at {}) was altered", self.seq, self.time))
    }
}

/// Returns where the chains resume after what was deleted on purpose. The newest event that deleted
/// anything says so.
pub fn anchors(connection: &Connection) -> Result<Anchors, Error> {
    let newest = "SELECT * FROM events WHERE seq = (SELECT max(seq) FROM events WHERE kind IN ('pruned', 'store_replaced'))";
    let Some(row) = connection.prepare_cached(newest)?.query_row([], EventRow::read).optional()?
    else {
        return Ok(Anchors::default());
    };
    match row.event()?.body {
        EventKind::Pruned { anchors, .. } | EventKind::StoreReplaced { anchors, .. } => Ok(anchors),
        _ => Err(row.altered()),
    }
}

/// Returns the row's event, after checking the row's hash against the hash before it.
pub fn verified_event(connection: &Connection, row: &EventRow) -> Result<Event, Error> {
    let sql = "SELECT previous FROM kept WHERE seq = ?1 + 1 UNION ALL SELECT hash FROM events WHERE seq = ?1";
    let previous =
        hash_at(connection, sql, row.seq.wrapping_sub(1), |anchors| vec![anchors.events])?;
    if previous.is_some_and(|previous| row.digest(&previous) == row.hash) {
        row.event()
    } else {
        Err(row.altered())
    }
}

/// Returns a chain's hash at `seq`. `sql` looks for its row. If the row has been deleted, the hash
/// is looked for among the links that `ends` picks from the anchors.
pub fn hash_at(
    connection: &Connection,
    sql: &str,
    seq: u64,
    ends: fn(&Anchors) -> Vec<ChainLink>,
) -> Result<Option<[u8; 32]>, Error> {
    if seq == 0 {
        return Ok(Some([0; 32]));
    }
    match connection.prepare_cached(sql)?.query_row([seq as i64], |row| row.get(0)).optional()? {
        None => Ok(ends(&anchors(connection)?)
            .iter()
            .find(|link| link.seq == seq)
            .map(|link| link.hash)),
        found => Ok(found),
    }
}

/// Returns the number of spared events as `seq`, with the hash of all their hashes. Returns `None`
/// if there are none.
pub fn spared_digest(connection: &Connection) -> Result<Option<ChainLink>, Error> {
    let mut statement = connection
        .prepare("SELECT events.hash FROM kept LEFT JOIN events USING (seq) ORDER BY seq")?;
    let mut count = 0;
    let mut hasher = Sha256::new();
    for hash in statement.query_map([], |row| row.get::<_, Option<[u8; 32]>>(0))? {
        hasher.update(hash?.unwrap_or_default());
        count += 1;
    }
    Ok((count > 0).then(|| ChainLink { seq: count, hash: hasher.finalize().into() }))
}
