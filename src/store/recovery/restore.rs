//! Puts a backup into use, on a gateway that may know nothing of what happened after it.
//!
//! A backup has the empty table `backup`, so it knows that it is one, however it is put in place. The first
//! daemon that opens it records the hole, and drops that table in the same commit.
//!
//! Nobody knows how many ids the lost gateway gave. So they go on from a number that it cannot have
//! reached, which grows with the backup's age. That also holds if one backup is restored twice.

use std::path::{Path, PathBuf};

use rusqlite::{Connection, OptionalExtension};

use super::backup::backup;
use super::checkpoint::{self, CYCLE_PREFIX, LAST_CYCLE_KEY, NOTES_PREFIX};
use super::verify::{Verified, VerifyDepth, verify};
use crate::model::{Checkpoint, EventKind, ProbeHistory, Timed, WallTime, lots_of};
use crate::store::data_directory::DataDirectory;
use crate::store::query::reader::Reader;
use crate::store::{Error, FILE_NAME, SavedState};

/// No gateway starts cycles more often than this, even on a test bench.
const MILLIS_PER_ID: u64 = 100;
/// If the clock cannot tell the backup's age, it is taken for a year.
const AGE_WITHOUT_CLOCK_MS: u64 = 365 * 86_400_000;

pub fn mark_as_backup(path: &Path) -> Result<(), Error> {
    let connection = Connection::open(path)?;
    connection.execute_batch("CREATE TABLE IF NOT EXISTS backup (unused INTEGER)")?;
    Ok(connection.close().map_err(|(_, error)| error)?)
}

pub fn unmark(connection: &Connection) -> Result<(), Error> {
    Ok(connection.execute_batch("DROP TABLE IF EXISTS backup")?)
}

fn last_event_time(connection: &Connection) -> Result<WallTime, Error> {
    let sql = "SELECT time_ms FROM events ORDER BY seq DESC LIMIT 1";
    Ok(WallTime(connection.query_row(sql, [], |row| row.get(0)).optional()?.unwrap_or(0)))
}

/// If the store is a backup, makes its saved state fit for the present, and returns the events that say
/// so. `own` is the saved state as the backup has it, before the reserve has added to it.
pub fn take_up_backup(
    connection: &Connection,
    own: &SavedState,
    saved: &mut SavedState,
    now: WallTime,
) -> Result<Vec<EventKind>, Error> {
    if !connection.prepare("SELECT 1 FROM sqlite_schema WHERE name = 'backup'")?.exists([])? {
        return Ok(Vec::new());
    }
    let backup_ends = last_event_time(connection)?;
    let age_ms = u64::try_from(now.0 - backup_ends.0.max(WallTime::EARLIEST.0))
        .unwrap_or(AGE_WITHOUT_CLOCK_MS);
    let last_cycle = checkpoint::last_cycle(own);
    let skipped_through = checkpoint::last_cycle(saved).max(last_cycle + age_ms / MILLIS_PER_ID);
    saved.insert(LAST_CYCLE_KEY.into(), skipped_through.to_string());
    let unfinished = checkpoint::running_cycles(own)
        .into_iter()
        .map(|cycle| (cycle.id, lots_of(cycle.notes())))
        .collect();
    let standing = Checkpoint::default();
    let mut events = vec![EventKind::Restored {
        backup_ends,
        last_cycle,
        next_cycle: skipped_through + 1,
        unfinished,
        standing,
    }];
    events.extend(drop_outdated(saved, now));
    Ok(events)
}

/// Drops from an older copy's saved state what may have been used up since: running cycles, waiting lots
/// and declared probes. Returns the events that say so.
pub fn drop_outdated(saved: &mut SavedState, now: WallTime) -> Vec<EventKind> {
    const REASON: &str = "the store is an older copy, so this may be out of date";
    let mut events = Vec::new();
    for (key, json) in checkpoint::starting_with(saved, NOTES_PREFIX) {
        let notes: Vec<_> = serde_json::from_str(json).unwrap_or_default();
        events.extend(EventKind::withdrawals(&key[NOTES_PREFIX.len()..], &notes, REASON));
    }
    saved.retain(|key, _| !key.starts_with(CYCLE_PREFIX) && !key.starts_with(NOTES_PREFIX));
    let mut history = ProbeHistory::default();
    history.load(saved);
    let declared =
        history.devices().filter_map(|(device, it)| Some((device.clone(), it.declared.clone()?)));
    for (device, declaration) in declared.collect::<Vec<_>>() {
        let body = EventKind::ProbeRemoved {
            device,
            serial_number: declaration.serial_number,
            reason: REASON.into(),
        };
        saved.extend(history.apply(&Timed { time: now, time_suspect: false, body: body.clone() }));
        events.push(body);
    }
    events
}

pub struct Restoration {
    pub verified: Verified,
    pub backup_ends: WallTime,
    /// Where the directory's earlier files have been moved to, if it had any.
    pub set_aside: Option<PathBuf>,
}

/// Copies a backup into a data directory. A store that is there is moved aside, but only with `force` if
/// it has any cycle.
pub fn restore(
    file: &Path,
    directory: &Path,
    force: bool,
    now: WallTime,
    mut progress: impl FnMut(&str, f64),
) -> Result<Restoration, Error> {
    let reader = Reader::open(file)?;
    verify(&reader, None, VerifyDepth::Checksums, |share| progress("checking", share))?;
    let backup_ends = last_event_time(&reader.connection)?;
    if now.is_unset() || now < backup_ends {
        return Err(Error::Disk(format!(
            "this machine's clock says {now}, but the backup goes up to {backup_ends}; set the clock first"
        )));
    }
    let store = directory.join(FILE_NAME);
    let _lock = DataDirectory::lock(&store)?;
    let has_cycles = |present: Reader| {
        present
            .connection
            .prepare("SELECT 1 FROM events WHERE kind = 'cycle_start'")
            .and_then(|mut it| it.exists([]))
    };
    if !force && Reader::open(&store).is_ok_and(|present| has_cycles(present).unwrap_or(false)) {
        return Err(Error::Disk(format!(
            "{} has cycles of its own; add --force to move it aside",
            store.display()
        )));
    }
    // The copy is made first, so that a full disk leaves the directory as it was.
    let copy = tempfile::tempdir_in(directory)?;
    let verified = backup(reader, &copy.path().join(FILE_NAME), progress)?;
    let set_aside = move_aside(directory)?;
    std::fs::rename(copy.path().join(FILE_NAME), &store)?;
    std::fs::File::open(directory)?.sync_all()?;
    Ok(Restoration { verified, backup_ends, set_aside })
}

/// Moves the store and its reserve into a new folder. A reserve would speak of that other store.
fn move_aside(directory: &Path) -> Result<Option<PathBuf>, Error> {
    let names = ["-wal", "-shm", ".next", ""].map(|suffix| format!("{FILE_NAME}{suffix}"));
    let present: Vec<_> = names
        .iter()
        .map(String::as_str)
        .chain(["reserve"])
        .filter(|name| directory.join(name).exists())
        .collect();
    let mut folders = (1..).map(|count| directory.join(format!("before-restore-{count}")));
    let Some(folder) = folders.find(|it| !it.exists()).filter(|_| !present.is_empty()) else {
        return Ok(None);
    };
    std::fs::create_dir(&folder)?;
    for name in present {
        std::fs::rename(directory.join(name), folder.join(name))?;
    }
    Ok(Some(folder))
}
