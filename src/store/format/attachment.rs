//! What is too large for an event: configs and traces. The event has its hash, which puts it in the chain.

use rusqlite::{Connection, OptionalExtension, params};
use sha2::{Digest, Sha256};

use super::chain::{EventRow, get_u64};
use super::compression::{Deflater, inflate};
use super::ledger::Ledger;
use crate::store::Error;

#[derive(Debug, Clone, serde::Serialize, serde::Deserialize)]
pub struct Attachment {
    pub hash: String,
    #[serde(with = "hex::serde")]
    body: Vec<u8>,
}

impl Attachment {
    pub fn new(contents: &Vec<u8>) -> Self {
        Self {
            hash: hex::encode(Sha256::digest(contents)),
            body: Deflater::new().deflate([contents]),
        }
    }

    /// Does nothing if it is there.
    pub fn insert(&self, connection: &Connection, ledger: &mut Ledger) -> Result<(), Error> {
        let added = connection.execute(
            "INSERT OR IGNORE INTO attachments VALUES (?, ?)",
            params![self.hash, self.body],
        )?;
        ledger.event_bytes += added as u64 * EventRow::size(self.body.len() as u64);
        Ok(())
    }
}

/// What it takes in the store; 0 if it is not there.
pub fn size(connection: &Connection, hash: &str) -> Result<u64, Error> {
    let mut statement =
        connection.prepare_cached("SELECT length(body) FROM attachments WHERE hash = ?")?;
    Ok(statement.query_row([hash], |row| get_u64(row, 0)).optional()?.map_or(0, EventRow::size))
}

pub fn load(connection: &Connection, hash: &str) -> Result<Vec<u8>, Error> {
    let mut statement = connection.prepare_cached("SELECT body FROM attachments WHERE hash = ?")?;
    let body: Option<Vec<u8>> = statement.query_row([hash], |row| row.get(0)).optional()?;
    let contents =
        body.and_then(|body| inflate(&body)).filter(|it| hex::encode(Sha256::digest(it)) == hash);
    contents.ok_or_else(|| {
        Error::Damaged(format!("the config or trace {hash:.12} is altered or missing"))
    })
}
