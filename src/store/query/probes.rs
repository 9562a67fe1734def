//! Reads the history of the probes.
//!
//! The saved state has all of it, even what came from pruned events or from a store that was set
//! aside. The events make up for rows that it lacks. Formats 1 and 2 kept no history there.

use rusqlite::{Connection, OptionalExtension};

use super::reader::Reader;
use crate::model::{ProbeHistory, WallTime};
use crate::store::format::chain::{self, EventRow};
use crate::store::format::saved_state;
use crate::store::{Error, SavedState};

impl Reader {
    pub fn probe_history(&self) -> Result<ProbeHistory, Error> {
        let _snapshot = self.connection.unchecked_transaction()?;
        let (saved, _) = saved_state::load_state(&self.connection)?;
        history(&self.connection, &saved)
    }
}

pub fn history(connection: &Connection, saved: &SavedState) -> Result<ProbeHistory, Error> {
    let sql = "SELECT * FROM events WHERE kind IN (SELECT value FROM json_each(?)) ORDER BY +seq";
    let kinds = serde_json::json!(ProbeHistory::EVENTS).to_string();
    let mut history = ProbeHistory::default();
    for row in connection.prepare(sql)?.query_map([kinds], EventRow::read)? {
        history.apply(&chain::verified_event(connection, &row?)?);
    }
    history.load(saved);
    // Formats 1 and 2 did not spare the event that brought a device's present probe. If it is gone, the
    // probe was there by the time of the oldest event that is left.
    let sql = "SELECT time_ms FROM events WHERE seq > ? ORDER BY seq LIMIT 1";
    let pruned = chain::anchors(connection)?.events.seq as i64;
    if let Some(time) = connection.query_row(sql, [pruned], |row| row.get(0)).optional()? {
        history.list_present_probes(WallTime(time));
    }
    Ok(history)
}
