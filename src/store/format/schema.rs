//! Defines the SQLite tables, migrates older formats to the present one, and opens connections.
//!
//! `PRAGMA user_version` holds the file's format. Opening a file for writing migrates it. Opening
//! it for reading changes nothing, whatever its format. A new format needs a new step in
//! `MIGRATIONS`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::{Connection, OpenFlags};

use super::cycle_index;
use crate::store::Error;

/// Step `n` turns format `n` into format `n + 1`. Never edit a step that has been released.
const MIGRATIONS: [&str; 3] = ["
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
", FORMAT_2, FORMAT_3];
/// This step and the next only add tables, so they are quick however many readings the store has.
const FORMAT_2: &str = "
    CREATE TABLE packs (
        number    INTEGER PRIMARY KEY,
        after_seq INTEGER NOT NULL,
        last_seq  INTEGER NOT NULL UNIQUE,
        first_ms  INTEGER NOT NULL,
        last_ms   INTEGER NOT NULL,
        age_s     INTEGER NOT NULL,
        bytes     INTEGER NOT NULL,
        hash      BLOB NOT NULL,
        checksum  BLOB NOT NULL,
        manifest  BLOB NOT NULL
    );
    CREATE INDEX packs_by_time ON packs (first_ms, last_ms);
    CREATE TABLE parts (
        level    INTEGER NOT NULL,
        place    INTEGER NOT NULL,
        channel  TEXT NOT NULL,
        first_ms INTEGER NOT NULL,
        last_ms  INTEGER NOT NULL,
        checksum BLOB NOT NULL,
        body     BLOB NOT NULL,
        UNIQUE (level, place, channel)
    );
    CREATE TABLE kept (seq INTEGER PRIMARY KEY, previous BLOB NOT NULL);
    CREATE TABLE attachments (hash TEXT NOT NULL UNIQUE, body BLOB NOT NULL);
";
const FORMAT_3: &str = "
    CREATE TABLE archives (
        seq       INTEGER PRIMARY KEY,
        cycle_seq INTEGER NOT NULL,
        start_seq INTEGER NOT NULL,
        end_seq   INTEGER NOT NULL,
        first_ms  INTEGER NOT NULL,
        last_ms   INTEGER NOT NULL,
        age_s     INTEGER NOT NULL,
        readings  INTEGER NOT NULL,
        body      BLOB NOT NULL
    );
    CREATE INDEX archives_by_cycle ON archives (cycle_seq);
    CREATE TABLE cycle_index (
        key   TEXT NOT NULL,
        id    INTEGER NOT NULL,
        seq   INTEGER NOT NULL,
        start TEXT,
        PRIMARY KEY (key, id, seq)
    ) WITHOUT ROWID;
";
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
    let with_index = FORMAT_3.to_owned() + &cycle_index::fill_statement();
    migrate(&mut connection, version, &[MIGRATIONS[0], MIGRATIONS[1], &with_index])?;
    Ok(connection)
}

pub fn open_for_reading(path: &Path) -> Result<Connection, Error> {
    path.metadata().map_err(|error| {
        Error::Disk(format!("cannot read the store {}: {error}", path.display()))
    })?;
    let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let open =
        |connection: Connection| prepare(&connection, path).map(|version| (connection, version));
    let (connection, version) = match open(Connection::open_with_flags(path, flags)?) {
        // On a read-only disk SQLite cannot make the log's index. With no log, it needs none.
        Err(Error::Disk(_)) if !with_suffix(path, "-wal").exists() => {
            let url =
                std::path::absolute(path).ok().and_then(|path| url::Url::from_file_path(path).ok());
            let url = url.map(|url| format!("{url}?immutable=1")).unwrap_or_default();
            open(Connection::open_with_flags(url, flags | OpenFlags::SQLITE_OPEN_URI)?)?
        }
        opened => opened?,
    };
    if version == 0 {
        return Err(Error::Damaged("the file is empty".into()));
    }
    stand_in_for_newer_tables(&connection, version)?;
    Ok(connection)
}

/// Opens a file that may be cut short, which SQLite otherwise refuses outright.
pub fn open_for_salvage(path: &Path) -> Result<Connection, Error> {
    let connection = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    connection.execute_batch(
        "PRAGMA writable_schema = ON; PRAGMA cache_size = -256; PRAGMA temp_store = MEMORY",
    )?;
    stand_in_for_newer_tables(&connection, version_of(&connection)?)?;
    Ok(connection)
}

/// Creates empty temporary tables for those that an older format lacks, so that the queries work on
/// such a file.
fn stand_in_for_newer_tables(connection: &Connection, version: u32) -> Result<(), Error> {
    for step in MIGRATIONS.iter().skip(version.max(1) as usize) {
        connection.execute_batch(&step.replace("CREATE TABLE", "CREATE TEMP TABLE"))?;
    }
    if version < 3 {
        cycle_index::stand_in(connection)?;
    }
    Ok(())
}

/// Fails if a table or an index differs from what the migrations make. It also fails on any trigger
/// or view, since those could change what a statement does.
pub fn check(connection: &Connection) -> Result<(), Error> {
    let list = |connection: &Connection| -> Result<Vec<[String; 3]>, Error> {
        let mut statement =
            connection.prepare("SELECT type, name, coalesce(sql, '') FROM main.sqlite_schema")?;
        let rows = statement.query_map([], |row| Ok([row.get(0)?, row.get(1)?, row.get(2)?]))?;
        Ok(rows.collect::<Result<_, _>>()?)
    };
    let mut model = Connection::open_in_memory()?;
    migrate(&mut model, 0, &MIGRATIONS[..version_of(connection)? as usize])?;
    let made = list(&model)?;
    let found = list(connection)?;
    let foreign = found.iter().find(|it| ["trigger", "view"].contains(&&*it[0]));
    match foreign.or(made.iter().find(|it| !found.contains(it))) {
        Some([kind, name, _]) => Err(Error::Damaged(format!(
            "the {kind} `{}` was added, altered or removed",
            name.escape_debug()
        ))),
        None => Ok(()),
    }
}

pub fn version_of(connection: &Connection) -> Result<u32, Error> {
    Ok(connection.pragma_query_value(None, "user_version", |row| row.get(0))?)
}

/// Returns the file's format, after refusing what is not ours or is newer.
fn prepare(connection: &Connection, path: &Path) -> Result<u32, Error> {
    connection.busy_timeout(Duration::from_secs(2))?;
    connection.execute_batch(
        "PRAGMA cache_size = -256; PRAGMA temp_store = MEMORY; PRAGMA trusted_schema = OFF;",
    )?;
    let version = version_of(connection)?;
    let application: i32 =
        connection.pragma_query_value(None, "application_id", |row| row.get(0))?;
    if application != if version == 0 { 0 } else { APPLICATION_ID } {
        return Err(Error::Damaged("it is not a peroxd store".into()));
    }
    if version > VERSION { Err(Error::Newer(path.into(), version)) } else { Ok(version) }
}

/// All steps share one transaction, so a power cut leaves the old format whole.
pub fn migrate(connection: &mut Connection, from: u32, steps: &[&str]) -> Result<(), Error> {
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

/// Names a file beside the store, such as its write-ahead log `peroxd.db-wal`.
pub fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}
