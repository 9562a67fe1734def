//! The rows of the two hash chains, and the ledger that holds their heads.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use rusqlite::{Connection, OptionalExtension, Row, params};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::saved_state;
use crate::model::{Anchors, ChainLink, Event, EventKind, Name, Stamp, Timed, WallTime};
use crate::store::Error;
use crate::store::delivery_progress::DeliveryProgress;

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

/// The one row that every commit rewrites.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Ledger {
    pub heads: Heads,
    /// Seconds that daemons have run on this store. No clock step changes it.
    pub age_s: u64,
    pub latest: WallTime,
    pub event_bytes: u64,
    pub progress: BTreeMap<Name, DeliveryProgress>,
    /// Of the whole saved state. Absent in format 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub state_sum: Option<u64>,
    /// The last `cycle_end` whose trace has been seen to.
    #[serde(default)]
    pub traced: u64,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub rescues: Vec<Rescue>,
    /// What the stores before this one were kept as.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub replaced: Vec<String>,
}

/// A store that was set aside with records that an output still awaits.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Rescue {
    pub file_name: String,
    /// The numbers of its last event and its last reading.
    pub events: u64,
    pub readings: u64,
}

impl Ledger {
    /// `None` until the first commit.
    pub fn load(connection: &Connection) -> Result<Option<Self>, Error> {
        saved_state::load_ledger(connection)?
            .map(|json| serde_json::from_str(&json))
            .transpose()
            .map_err(|error| Error::Damaged(format!("its ledger is unreadable: {error}")))
    }

    /// From the chains. What the outputs have is not known, so they get all again.
    pub fn rebuild(connection: &Connection) -> Result<Self, Error> {
        let newest = |sql: &str| {
            let read = |row: &Row<'_>| {
                Ok((ChainLink { seq: number(row, 0)?, hash: row.get(1)? }, number(row, 2)?))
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
        let ends = anchors(connection)?.readings.into_iter().map(|hole| hole.through);
        let readings =
            ends.fold(readings, |newest, link| if link.seq > newest.seq { link } else { newest });
        let sql = "SELECT coalesce(sum(size + ?), 0) FROM (SELECT octet_length(body) AS size FROM events UNION ALL SELECT length(body) FROM attachments)";
        let event_bytes =
            connection.query_row(sql, [EventRow::size(0) as i64], |row| number(row, 0))?;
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
        (readings, events): (u64, u64),
        now: Stamp,
    ) -> Result<(), Error> {
        if readings + events == 0 {
            return Ok(());
        }
        self.append_event(connection, &Timed::new(now, EventKind::loss(cause, (readings, events))))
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

/// SHA-256 of the previous hash, the numbers as 64-bit little-endian, and the parts.
fn digest(previous: &[u8; 32], numbers: &[i64], parts: &[&[u8]]) -> [u8; 32] {
    let mut hasher = Sha256::new_with_prefix(previous);
    numbers.iter().for_each(|number| hasher.update(number.to_le_bytes()));
    parts.iter().for_each(|part| hasher.update(part));
    hasher.finalize().into()
}

pub fn number(row: &Row<'_>, column: usize) -> rusqlite::Result<u64> {
    row.get::<_, i64>(column).map(|value| value as u64)
}

/// The readings numbered after `after`, up to and including `last`.
pub struct BatchRow {
    pub last: u64,
    pub after: u64,
    pub first: WallTime,
    pub age_s: u64,
    pub hash: [u8; 32],
    pub body: Vec<u8>,
}

impl BatchRow {
    pub fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self {
            last: number(row, 0)?,
            after: number(row, 1)?,
            first: WallTime(row.get(2)?),
            age_s: number(row, 3)?,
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
            seq: number(row, 0)?,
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

    /// Whether its kind can have one.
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

/// What has been deleted on purpose, as the newest event that deleted anything tells it.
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

/// The event, if it follows from the hash before it.
pub fn checked(connection: &Connection, row: &EventRow) -> Result<Event, Error> {
    let sql = "SELECT previous FROM kept WHERE seq = ?1 + 1 UNION ALL SELECT hash FROM events WHERE seq = ?1";
    let previous =
        hash_at(connection, sql, row.seq.wrapping_sub(1), |anchors| vec![anchors.events])?;
    if previous.is_some_and(|previous| row.digest(&previous) == row.hash) {
        row.event()
    } else {
        Err(row.altered())
    }
}

/// A chain's hash at `seq`: from its row, or from the record of that row's deletion.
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
