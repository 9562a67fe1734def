//! Attachments hold what is too large for an event: configs, and the traces of cycles.
//!
//! An attachment is stored deflated, under the SHA-256 of its contents. Its event names that hash,
//! so the chain of events protects the attachment too.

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

    /// Stores the attachment, unless the store already has it.
    pub fn insert(&self, connection: &Connection, ledger: &mut Ledger) -> Result<(), Error> {
        let added = connection.execute(
            "INSERT OR IGNORE INTO attachments VALUES (?, ?)",
            params![self.hash, self.body],
        )?;
        ledger.event_bytes += added as u64 * EventRow::size(self.body.len() as u64);
        Ok(())
    }
}

/// Returns about how many bytes the attachment takes in the store, or 0 if it is not there.
pub fn size(connection: &Connection, hash: &str) -> Result<u64, Error> {
    let mut statement =
        connection.prepare_cached("SELECT length(body) FROM attachments WHERE hash = ?")?;
    Ok(statement.query_row([hash], |row| get_u64(row, 0)).optional()?.map_or(0, EventRow::size))
}

/// Returns the contents, after checking them against the hash.
pub fn load(connection: &Connection, hash: &str) -> Result<Vec<u8>, Error> {
    let mut statement = connection.prepare_cached("SELECT body FROM attachments WHERE hash = ?")?;
    let body: Option<Vec<u8>> = statement.query_row([hash], |row| row.get(0)).optional()?;
    let contents =
        body.and_then(|body| inflate(&body)).filter(|it| hex::encode(Sha256::digest(it)) == hash);
    contents.ok_or_else(|| {
        Error::Damaged(format!("the config or trace {hash:.12} is altered or missing"))
    })
}
