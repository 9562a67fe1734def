//! Copies a store, even one that a daemon is writing, for `peroxd backup`.
//!
//! The copy is of one moment. It is written under a temporary name, and gets its own name only
//! after it has been verified and synced to the disk.

use std::fs::File;
use std::path::Path;
use std::time::Duration;

use super::restore::mark_as_backup;
use super::verify::{Verified, VerifyDepth, verify};
use crate::store::Error;
use crate::store::query::reader::Reader;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(20);

/// Copies the store to `to`, which must not exist. `progress` gets the name of the present stage,
/// and the share of that stage which is done.
pub fn backup(
    reader: Reader,
    to: &Path,
    mut progress: impl FnMut(&str, f64),
) -> Result<Verified, Error> {
    let cannot_write = |cause: &dyn std::fmt::Display| {
        Error::Disk(format!("cannot write {}: {cause}", to.display()))
    };
    if to.symlink_metadata().is_ok() {
        return Err(cannot_write(&"it exists, and a backup replaces nothing"));
    }
    let to = std::path::absolute(to)?;
    let directory = to.parent().unwrap_or(Path::new("/"));
    let draft = tempfile::Builder::new().prefix("unfinished-backup-").tempfile_in(directory);
    let draft = draft.map_err(|error| cannot_write(&error.kind()))?;
    let name = draft.path().to_str().ok_or_else(|| cannot_write(&"its path is not UTF-8"))?;
    let sql = "SELECT (page_count - freelist_count) * page_size FROM pragma_page_count, pragma_freelist_count, pragma_page_size";
    let size: f64 = reader.connection.query_row(sql, [], |row| row.get(0))?;
    let copied = std::thread::scope(|scope| {
        let copying = scope.spawn(move || reader.connection.execute("VACUUM INTO ?", [name]));
        while !copying.is_finished() {
            progress("copying", draft.as_file().metadata().map_or(0, |it| it.len()) as f64 / size);
            std::thread::sleep(PROGRESS_INTERVAL);
        }
        copying.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    });
    copied.map_err(|error| match error.into() {
        Error::Disk(cause) => cannot_write(&cause),
        other => other,
    })?;
    mark_as_backup(draft.path())?;
    let checking = |share| progress("checking", share);
    let verified = verify(&Reader::open(draft.path())?, None, VerifyDepth::Whole, checking)?;
    draft.as_file().sync_all().map_err(|error| cannot_write(&error))?;
    draft.persist_noclobber(&to).map_err(|failure| cannot_write(&failure.error))?;
    File::open(directory)?.sync_all()?;
    Ok(verified)
}
