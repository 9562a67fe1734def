//! Shares `max_store` among the store's files, and decides when records must be deleted to make
//! room.
//!
//! The write-ahead log gets a sixteenth of the cap, up to 4 MiB, and four times that is set aside
//! for it. The reserve file gets up to 1 MiB. So with a cap of 1024 MiB, the main file may take
//! 1007 MiB. This file also gives free pages back to the disk.

use rusqlite::Connection;

use crate::store::format::chain::get_u64;
use crate::store::format::schema::PAGE_BYTES;
use crate::store::recovery::reserve;
use crate::store::{Error, Limits};

/// The most that one transaction deletes, so that commits never wait long.
pub const MAX_STEP_BYTES: u64 = 8 << 20;
const MIN_FREE_BYTES_TO_SHRINK: u64 = 512 << 10;

/// The share of the cap that the write-ahead log gets before it is folded into the file.
fn log_bytes(limits: Limits) -> u64 {
    (limits.max_bytes / 16).min(4 << 20)
}

/// Returns how many bytes the main file may take. The rest of the cap is for the reserve file, the
/// log's index, and the log, which can overshoot its share by a commit.
pub fn file_bytes(limits: Limits) -> u64 {
    limits.max_bytes - 4 * log_bytes(limits) - reserve::size_for(limits)
}

/// Returns how many bytes one round of deleting aims to free.
pub fn step_bytes(limits: Limits) -> u64 {
    (limits.max_bytes / 20).min(MAX_STEP_BYTES)
}

/// Tells SQLite to keep the write-ahead log within its share.
pub fn limit_log(connection: &Connection, limits: Limits) -> Result<(), Error> {
    let bytes = log_bytes(limits);
    let pages = log_bytes(limits) / PAGE_BYTES;
    Ok(connection.execute_batch(&format!(
        "PRAGMA journal_size_limit = {bytes}; PRAGMA wal_autocheckpoint = {pages};"
    ))?)
}

/// The main file's size, and how much of that is in use.
pub struct FileUsage {
    pub size: u64,
    used: u64,
}

/// Why something must be deleted.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum PruneReason {
    /// It is time to look for expired readings.
    Retention,
    /// The main file uses more than its share of `max_store`.
    Cap,
    /// The disk is nearly full. Deleting needs room in the log too, so it cannot wait until the
    /// disk is quite full.
    Disk,
}

/// Gives some free pages back to the disk, if the file is over its share of the cap, or
/// has many more than the next batches will take up.
pub fn shrink(connection: &Connection, limits: Limits) -> Result<FileUsage, Error> {
    let pages = |pragma| connection.prepare_cached(pragma)?.query_row([], |row| get_u64(row, 0));
    let all = pages("PRAGMA page_count")?;
    let free = pages("PRAGMA freelist_count")?;
    let has_many_free = free * PAGE_BYTES > (all * PAGE_BYTES / 8).max(MIN_FREE_BYTES_TO_SHRINK);
    if has_many_free || (all * PAGE_BYTES > file_bytes(limits) && free > 0) {
        let mut vacuum = connection
            .prepare(&format!("PRAGMA incremental_vacuum({})", log_bytes(limits) / PAGE_BYTES))?;
        vacuum.query_map([], |_| Ok(()))?.try_for_each(|step| step)?;
    }
    Ok(FileUsage { size: all * PAGE_BYTES, used: all.saturating_sub(free) * PAGE_BYTES })
}

impl FileUsage {
    /// Returns why records must be deleted for size, if they must. A nearly full disk deletes only
    /// readings that have been delivered, so it is no reason without an output. The cap has some
    /// slack while packing is still catching up.
    pub fn prune_reason(
        &self,
        limits: Limits,
        disk_free: u64,
        has_outputs: bool,
        has_packing_left: bool,
    ) -> Option<PruneReason> {
        let is_disk_nearly_full = disk_free < 4 * log_bytes(limits)
            && self.size - self.used < step_bytes(limits) / 2
            && self.used > 2 * step_bytes(limits);
        if self.used > file_bytes(limits) + u64::from(has_packing_left) * log_bytes(limits) {
            Some(PruneReason::Cap)
        } else {
            (is_disk_nearly_full && has_outputs).then_some(PruneReason::Disk)
        }
    }
}
