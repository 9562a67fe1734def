//! The file's layout, and how older layouts become the present one.

use std::path::Path;
use std::time::Duration;

use rusqlite::{Connection, OpenFlags};

use super::Error;

/// Step `n` turns format `n` into format `n + 1`. Never edit a step that has been released.
const MIGRATIONS: [&str; 1] = ["
    CREATE TABLE batches (
        last_seq  INTEGER PRIMARY KEY,
        after_seq INTEGER NOT NULL,
        first_ms  INTEGER NOT NULL,
        age_s     INTEGER NOT NULL,
        hash      BLOB NOT NULL,
        body      BLOB NOT NULL
    );
    CREATE INDEX batches_by_time ON batches (first_ms);
    CREATE TABLE events (
        seq     INTEGER PRIMARY KEY,
        time_ms INTEGER NOT NULL,
        kind    TEXT NOT NULL,
        hash    BLOB NOT NULL,
        body    TEXT NOT NULL
    );
    CREATE INDEX events_by_kind ON events (kind, time_ms);
    CREATE TABLE state (key TEXT PRIMARY KEY, value TEXT NOT NULL, checksum BLOB NOT NULL) WITHOUT ROWID;
    CREATE TABLE ledger (id INTEGER PRIMARY KEY CHECK (id = 1), value TEXT NOT NULL, checksum BLOB NOT NULL);
"];
pub const VERSION: u32 = MIGRATIONS.len() as u32;
/// "PRXD".
const APPLICATION_ID: i32 = 0x5052_5844;
/// Every commit rewrites a few whole pages, so small pages spare the flash.
pub const PAGE_BYTES: u64 = 1024;

pub fn open_for_writing(path: &Path) -> Result<Connection, Error> {
    let mut connection = Connection::open(path)?;
    let version = prepare(&connection, path)?;
    if connection.is_readonly("main")? {
        return Err(Error::Disk("the file is read-only".into()));
    }
    connection.execute_batch(&format!(
        "PRAGMA page_size = {PAGE_BYTES}; PRAGMA auto_vacuum = INCREMENTAL;
         PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = OFF;"
    ))?;
    migrate(&mut connection, version, &MIGRATIONS)?;
    Ok(connection)
}

pub fn open_for_reading(path: &Path) -> Result<Connection, Error> {
    path.metadata().map_err(|error| {
        Error::Disk(format!("cannot read the store {}: {error}", path.display()))
    })?;
    let connection = Connection::open_with_flags(
        path,
        OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX,
    )?;
    match prepare(&connection, path)? {
        VERSION => Ok(connection),
        older => Err(Error::Disk(format!(
            "{} has format {older}; start the daemon once to bring it up to date",
            path.display()
        ))),
    }
}

/// Opens a file that may be cut short, which SQLite otherwise refuses outright.
pub fn open_for_salvage(path: &Path) -> Result<Connection, Error> {
    let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    connection.execute_batch("PRAGMA writable_schema = ON")?;
    Ok(connection)
}

/// Returns the file's format, after refusing what is not ours or is newer.
fn prepare(connection: &Connection, path: &Path) -> Result<u32, Error> {
    connection.busy_timeout(Duration::from_secs(2))?;
    connection.execute_batch(
        "PRAGMA cache_size = -256; PRAGMA temp_store = MEMORY; PRAGMA trusted_schema = OFF;",
    )?;
    let version: u32 = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
    let application: i32 =
        connection.pragma_query_value(None, "application_id", |row| row.get(0))?;
    if application != if version == 0 { 0 } else { APPLICATION_ID } {
        return Err(Error::Damaged("it is not a peroxd store".into()));
    }
    if version > VERSION { Err(Error::Newer(path.into(), version)) } else { Ok(version) }
}

/// All steps share one transaction, so a power cut leaves the old format whole.
pub(super) fn migrate(connection: &mut Connection, from: u32, steps: &[&str]) -> Result<(), Error> {
    if from as usize == steps.len() {
        return Ok(());
    }
    let transaction = connection.transaction()?;
    for step in &steps[from as usize..] {
        transaction.execute_batch(step)?;
    }
    transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
    transaction.pragma_update(None, "user_version", steps.len() as u32)?;
    Ok(transaction.commit()?)
}
