//! Queries. Each row is checked against its hash, and no query holds a snapshot for long, which
//! would keep the write-ahead log from being reused.

use std::cell::Cell;
use std::ops::{ControlFlow, Range};
use std::path::Path;
use std::time::{Duration, Instant};

use rusqlite::{Connection, OptionalExtension, Params, params};

use super::chain::{self, BatchRow, EventRow, Ledger};
use super::{Error, GATEWAY_KEY, Heads, batch, schema};
use crate::model::{Anchors, ChainLink, Cycle, Event, EventKind, Name, Reading, Timed, WallTime};

/// Rows of readings to one snapshot.
const PAGE: i64 = 16;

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

    /// The gateway's name at the last start or reload.
    pub fn gateway(&self) -> Result<Option<String>, Error> {
        Ok(self
            .connection
            .query_row("SELECT value FROM state WHERE key = ?", [GATEWAY_KEY], |row| row.get(0))
            .optional()?)
    }

    /// The time of the oldest batch.
    pub fn earliest(&self) -> Result<Option<WallTime>, Error> {
        Ok(self
            .connection
            .query_row("SELECT min(first_ms) FROM batches", [], |row| row.get::<_, Option<i64>>(0))?
            .map(WallTime))
    }

    pub fn heads(&self) -> Result<Heads, Error> {
        Ledger::load(&self.connection).map(|ledger| ledger.heads)
    }

    /// Up to `most` of the first stored readings among `numbers`, and the number to go on from.
    pub fn readings_numbered(
        &self,
        numbers: Range<u64>,
        most: usize,
    ) -> Result<(Vec<(u64, Reading)>, u64), Error> {
        let _snapshot = self.connection.unchecked_transaction()?;
        let mut statement = self
            .connection
            .prepare("SELECT * FROM batches WHERE last_seq >= ? ORDER BY last_seq")?;
        let (mut readings, mut before) = (Vec::new(), None);
        for row in statement.query_map([numbers.start as i64], BatchRow::read)? {
            let row = row?;
            if row.after + 1 >= numbers.end {
                break;
            }
            let numbered = self
                .unpack(&row, None, &mut before)?
                .into_iter()
                .map(|(place, reading)| (row.after + 1 + place, reading));
            readings.extend(numbered.filter(|(seq, _)| numbers.contains(seq)));
            if let Some(&(next, _)) = readings.get(most) {
                readings.truncate(most);
                return Ok((readings, next));
            }
        }
        Ok((readings, numbers.end))
    }

    /// Visits the readings from `times.start` to before `times.end`, in the order of their batches'
    /// times. A batch that fails its check is passed as an error, for the visitor to stop or go on.
    pub fn readings_between(
        &self,
        times: Range<WallTime>,
        channel: Option<&str>,
        mut visit: impl FnMut(Result<Reading, Error>) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        let sql = "SELECT * FROM batches WHERE (first_ms, last_seq) > (?1, ?2) AND first_ms >= ?1 AND first_ms < ?3
                   ORDER BY first_ms, last_seq LIMIT ?4";
        let (mut after, mut before) = ((times.start.0 - batch::LONGEST_SPAN_MS, 0), None);
        loop {
            if self.deadline.get().is_some_and(|deadline| Instant::now() > deadline) {
                return Err(Error::TooLong);
            }
            let snapshot = self.connection.unchecked_transaction()?;
            let arguments = params![after.0, after.1, times.end.0 + batch::LONGEST_SPAN_MS, PAGE];
            let rows: Vec<BatchRow> = self
                .connection
                .prepare_cached(sql)?
                .query_map(arguments, BatchRow::read)?
                .collect::<Result<_, _>>()?;
            let Some(last) = rows.last() else { return Ok(()) };
            after = (last.first.0, last.last as i64);
            let checked: Vec<_> =
                rows.iter().map(|row| self.check(row, &mut before).map(|()| row)).collect();
            drop(snapshot);
            for row in checked {
                let flow = match row.and_then(|row| batch::decode(&row.body, row.first, channel)) {
                    Ok(readings) => readings
                        .into_iter()
                        .filter(|entry| times.contains(&entry.1.time))
                        .try_for_each(|entry| visit(Ok(entry.1))),
                    Err(error) => visit(Err(error)),
                };
                if flow.is_break() {
                    return Ok(());
                }
            }
        }
    }

    fn unpack(
        &self,
        row: &BatchRow,
        channel: Option<&str>,
        before: &mut Option<(u64, [u8; 32])>,
    ) -> Result<Vec<(u64, Reading)>, Error> {
        self.check(row, before)?;
        batch::decode(&row.body, row.first, channel)
    }

    /// `before` remembers the last row, which is usually the one that the next follows.
    fn check(&self, row: &BatchRow, before: &mut Option<(u64, [u8; 32])>) -> Result<(), Error> {
        let previous = match before.replace((row.last, row.hash)) {
            Some((seq, hash)) if seq == row.after => Some(hash),
            _ => {
                self.hash_at("SELECT hash FROM batches WHERE last_seq = ?", row.after, |anchors| {
                    anchors.readings.iter().map(|hole| hole.through).collect()
                })?
            }
        };
        if previous.is_some_and(|previous| row.digest(&previous) == row.hash) {
            Ok(())
        } else {
            Err(row.altered())
        }
    }

    /// A chain's hash at `seq`: from its row, or from the record of that row's deletion.
    fn hash_at(
        &self,
        sql: &str,
        seq: u64,
        ends: fn(&Anchors) -> Vec<ChainLink>,
    ) -> Result<Option<[u8; 32]>, Error> {
        if seq == 0 {
            return Ok(Some([0; 32]));
        }
        match self
            .connection
            .prepare_cached(sql)?
            .query_row([seq as i64], |row| row.get(0))
            .optional()?
        {
            None => Ok(ends(&chain::anchors(&self.connection)?)
                .iter()
                .find(|link| link.seq == seq)
                .map(|link| link.hash)),
            found => Ok(found),
        }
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
            let previous = self.hash_at(
                "SELECT hash FROM events WHERE seq = ?",
                row.seq.wrapping_sub(1),
                |anchors| vec![anchors.events],
            )?;
            if previous.is_none_or(|previous| row.digest(&previous) != row.hash) {
                return Err(row.altered());
            }
            Ok(StoredEvent { seq: row.seq, event: row.event()?, hash: row.hash })
        };
        statement.query_map(arguments, EventRow::read)?.map(check).collect()
    }
}
