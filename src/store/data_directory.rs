//! Locks the data directory, and creates and swaps store files in it.
//!
//! A new store is built as `peroxd.db.new`, and renamed to `peroxd.db.next` once it is complete.
//! Then the old store, if there is one, is renamed to `damaged-N.db`, and the new one takes its
//! name. So a crash at any step leaves no half-made `peroxd.db`.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rusqlite::Connection;

use super::Error;
use super::format::schema::{self, with_suffix};

/// Tells one file from another that has taken its name.
#[derive(Clone, Copy, PartialEq)]
pub struct FileIdentity {
    device: u64,
    inode: u64,
}

/// Returns `None` if no file has this path.
pub fn identity(path: &Path) -> io::Result<Option<FileIdentity>> {
    match path.metadata() {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        found => found
            .map(|metadata| Some(FileIdentity { device: metadata.dev(), inode: metadata.ino() })),
    }
}

/// A data directory that this process alone may write.
pub struct DataDirectory {
    handle: File,
    store: PathBuf,
}

impl DataDirectory {
    /// Locks the directory that holds `store`. The lock is on the directory itself, because that
    /// works on a full or read-only disk too.
    pub fn lock(store: &Path) -> Result<Self, Error> {
        let path =
            store.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."));
        fs::create_dir_all(path)?;
        let handle = File::open(path)?;
        match handle.try_lock() {
            Err(TryLockError::WouldBlock) => Err(Error::Locked(path.into())),
            Err(TryLockError::Error(error)) => Err(error.into()),
            Ok(()) => Ok(Self { handle, store: store.into() }),
        }
    }

    pub fn was_deleted(&self) -> bool {
        self.handle.metadata().is_ok_and(|metadata| metadata.nlink() == 0)
    }

    pub fn free_bytes(&self) -> u64 {
        rustix::fs::fstatvfs(&self.handle)
            .map_or(u64::MAX, |disk| disk.f_bavail.saturating_mul(disk.f_frsize))
    }

    /// Builds the next store, and lets `fill` write its first records. [`Self::install`] puts it in
    /// place.
    pub fn prepare(
        &self,
        fill: impl FnOnce(&Connection) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let draft = with_suffix(&self.store, ".new");
        for suffix in ["", "-wal", "-shm"] {
            ignore_absence(fs::remove_file(with_suffix(&draft, suffix)))?;
        }
        let connection = schema::open_for_writing(&draft)?;
        fill(&connection)?;
        connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |_| Ok(()))?;
        connection.close().map_err(|(_, error)| error)?;
        Ok(fs::rename(draft, with_suffix(&self.store, ".next"))?)
    }

    /// Whether a prepared store is waiting. A crash between `prepare` and the end of `install`
    /// leaves one.
    pub fn has_prepared(&self) -> bool {
        with_suffix(&self.store, ".next").exists()
    }

    /// The first name that is free for a damaged store.
    pub fn next_damaged_name(&self) -> PathBuf {
        let mut names = (1..).map(|count| self.store.with_file_name(format!("damaged-{count}.db")));
        names.find(|name| !name.exists() && !with_suffix(name, "-wal").exists()).unwrap_or_default()
    }

    /// Puts the prepared store in place. Whatever was there, with its log, is renamed to `kept`.
    pub fn install(&self, kept: &Path) -> io::Result<()> {
        for suffix in ["-wal", "-shm", ""] {
            ignore_absence(fs::rename(
                with_suffix(&self.store, suffix),
                with_suffix(kept, suffix),
            ))?;
        }
        fs::rename(with_suffix(&self.store, ".next"), &self.store)?;
        // A failure is ignored here, because the sync of the first commit reports a failing disk.
        let _ = self.handle.sync_all();
        Ok(())
    }
}

fn ignore_absence(outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
