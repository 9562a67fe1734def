//! Reads and writes the tables `state` and `ledger`, which are outside the hash chains.
//!
//! Each row has a checksum of its key and value, because one flipped digit could silence an alarm
//! or skip a delivery. The ledger also has a sum over all rows of `state`, which reveals a deleted
//! row.

use std::collections::BTreeMap;

use rusqlite::{Connection, OptionalExtension, Row, params};

use super::checksum::checksum;
use crate::store::{Error, SavedState};

const LEDGER_KEY: &str = "ledger";
const ALL_STATE: &str = "SELECT key, value, checksum FROM state";

fn sum_of(key: &str, value: &str) -> [u8; 8] {
    checksum(&[key.as_bytes(), value.as_bytes()])
}

fn columns(row: &Row<'_>) -> rusqlite::Result<(String, String, [u8; 8])> {
    Ok((row.get(0)?, row.get(1)?, row.get(2)?))
}

fn checked((key, value, sum): (String, String, [u8; 8])) -> Result<(String, String), Error> {
    if sum_of(&key, &value) == sum {
        Ok((key, value))
    } else {
        Err(Error::Damaged(format!("its saved `{}` was altered", key.escape_debug())))
    }
}

pub fn load_ledger(connection: &Connection) -> Result<Option<String>, Error> {
    let row = connection
        .query_row("SELECT ?, value, checksum FROM ledger", [LEDGER_KEY], columns)
        .optional()?;
    row.map(|row| checked(row).map(|(_, value)| value)).transpose()
}

pub fn save_ledger(connection: &Connection, json: &str) -> Result<(), Error> {
    let sql =
        "INSERT INTO ledger VALUES (1, ?1, ?2) ON CONFLICT DO UPDATE SET value = ?1, checksum = ?2";
    Ok(connection
        .prepare_cached(sql)?
        .execute(params![json, sum_of(LEDGER_KEY, json)])
        .map(drop)?)
}

/// Returns the rows that pass their checksums, and the keys of those that do not.
pub fn load_state(connection: &Connection) -> Result<(SavedState, Vec<String>), Error> {
    let mut whole = SavedState::new();
    let mut altered = Vec::new();
    for row in connection.prepare(ALL_STATE)?.query_map([], |row| Ok(columns(row)))? {
        let row = row?.unwrap_or_default();
        let key = row.0.clone();
        match checked(row) {
            Ok((key, value)) => drop(whole.insert(key, value)),
            Err(_) => altered.push(key),
        }
    }
    Ok((whole, altered))
}

/// A row's term in [`sum_of_all`]. The same exclusive or adds a row to the sum and removes it.
pub fn row_sum(key: &str, value: &str) -> u64 {
    u64::from_le_bytes(sum_of(key, value))
}

/// The checksum of the whole saved state, which the ledger keeps.
pub fn sum_of_all(saved: &SavedState) -> u64 {
    saved.iter().fold(0, |sum, (key, value)| sum ^ row_sum(key, value))
}

pub fn apply(saved: &mut SavedState, saves: BTreeMap<String, Option<String>>) {
    for (key, value) in saves {
        match value {
            Some(value) => saved.insert(key, value),
            None => saved.remove(&key),
        };
    }
}

/// Returns the rows of a damaged file that can still be read and pass their checksums.
pub fn salvage_state(connection: &Connection) -> SavedState {
    let Ok(mut statement) = connection.prepare(ALL_STATE) else { return BTreeMap::new() };
    let rows = statement.query_map([], columns).into_iter().flatten();
    rows.map_while(Result::ok).filter_map(|row| checked(row).ok()).collect()
}

/// `None` deletes the key.
pub fn save_state(connection: &Connection, key: &str, value: Option<&str>) -> Result<(), Error> {
    let upsert =
        "INSERT INTO state VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET value = ?2, checksum = ?3";
    match value {
        Some(value) => {
            connection.prepare_cached(upsert)?.execute(params![key, value, sum_of(key, value)])
        }
        None => connection.prepare_cached("DELETE FROM state WHERE key = ?")?.execute([key]),
    }?;
    Ok(())
}

pub fn rewrite_all(connection: &Connection, saved: &SavedState) -> Result<(), Error> {
    connection.execute("DELETE FROM state", [])?;
    saved.iter().try_for_each(|(key, value)| save_state(connection, key, Some(value)))
}
