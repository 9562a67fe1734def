//! The reserve is a small file beside the store. Its room is allocated in advance and it is written
//! in place, so it can still be written when the disk is full.
//!
//! It has two jobs:
//!
//! - It remembers how far the store had got. So the daemon notices a store that was deleted or put
//!   back to an older copy, and gives no cycle id twice.
//! - While the store cannot be written, it holds a `Spill`: the waiting events and saved state, and
//!   a count of the records that it has no room for. The next run commits them.
//!
//! The file has two halves, which are written in turn, so a torn write leaves the other half
//! intact. A half has an 8-byte checksum, a 4-byte little-endian length, and a `ReserveRecord` as
//! JSON.
//!
//! If not even the reserve can be written, the name of an empty file records the loss. For example,
//! `lost-120-3` means 120 readings and 3 events.

use std::collections::BTreeMap;
use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::checkpoint;
use crate::model::{Checkpoint, Event, RecordCounts, Renumbering};
use crate::store::format::chain::Heads;
use crate::store::format::checksum::checksum;
use crate::store::format::config_record::RecordedConfig;
use crate::store::format::schema::with_suffix;
use crate::store::{Limits, SavedState};

const RESERVE_FILE_NAME: &str = "reserve";
/// Starts the name of an empty file that records a loss.
const LOSS_MARKER_PREFIX: &str = "lost-";
/// A reserve that could not be read is kept under this name until it can be.
const UNREAD_FILE_NAME: &str = "reserve-unread";
/// The checksum and the length.
const HEADER_BYTES: usize = 12;

pub fn size_for(limits: Limits) -> u64 {
    (limits.max_bytes / 16).min(1 << 20)
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct ReserveRecord {
    /// Counts the writes. The half with the higher serial is the newer.
    pub serial: u64,
    pub heads: Heads,
    #[serde(rename = "standing")]
    pub checkpoint: Checkpoint,
    pub spill: Option<Spill>,
}

/// What a run could not commit.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Spill {
    pub events: Vec<Event>,
    pub saves: BTreeMap<String, Option<String>>,
    /// The records that are lost if the run ends now.
    pub lost: RecordCounts,
    /// The configs that its events refer to.
    pub configs: Vec<RecordedConfig>,
    /// The id that the run assumed for the last cycle. It is `Some` only if the run never read the
    /// store.
    pub assumed_last_cycle: Option<u64>,
}

impl Spill {
    /// What is lost if the spill itself cannot be written or read: its events, and its `lost`.
    pub fn all_counted_as_lost(&self) -> RecordCounts {
        RecordCounts { events: self.lost.events + self.events.len() as u64, ..self.lost }
    }

    /// Adapts the spill of a run that never read the store, and returns whether it was such a run.
    /// Its cycles get ids after the store's last one.
    pub fn reconcile(&mut self, saved: &SavedState) -> bool {
        let Some(after) = self.assumed_last_cycle.take() else { return false };
        let stored = checkpoint::from_saved_state(saved);
        let renumbering = Renumbering { after, by: stored.last_cycle.saturating_sub(after) };
        for id in self.events.iter_mut().filter_map(|it| it.body.cycle_id_mut()) {
            renumbering.apply(id);
        }
        for (key, json) in &mut self.saves {
            let Some(json) = json else { continue };
            let mut value: serde_json::Value = serde_json::from_str(json).unwrap_or_default();
            let pointer = if key == checkpoint::LAST_CYCLE_KEY {
                Some("")
            } else {
                key.starts_with(checkpoint::CYCLE_PREFIX).then_some("/cycle/id")
            };
            if let Some(cell) = pointer.and_then(|pointer| value.pointer_mut(pointer))
                && let Some(mut id) = cell.as_u64()
            {
                renumbering.apply(&mut id);
                *cell = id.into();
                *json = value.to_string();
            }
        }
        // That run assumed that every alarm was normal. So it must not overwrite an alarm that the
        // store has in another state.
        for alarm in &stored.alarms {
            self.saves.remove(&checkpoint::key_of(&alarm.body));
        }
        true
    }
}

impl ReserveRecord {
    /// Makes the record smaller, and returns false if nothing is left to remove. Calls remove, in
    /// this order: all configs but one, events that are not about cycles, the last config, the
    /// saved state, cycle events, and the checkpoint's alarms. Events and alarms go half at a time.
    fn shrink(&mut self) -> bool {
        let Some(spill) =
            self.spill.as_mut().filter(|it| !it.events.is_empty() || !it.saves.is_empty())
        else {
            let alarms = &mut self.checkpoint.alarms;
            let had_alarms = alarms.pop().is_some();
            alarms.truncate(alarms.len() / 2);
            return had_alarms;
        };
        if spill.configs.len() > 1 {
            spill.configs.remove(0);
            return true;
        }
        let is_spared = |event: &Event| event.body.name().starts_with("cycle_");
        let before = spill.events.len();
        let others = spill.events.iter().filter(|it| !is_spared(it)).count();
        if others == 0 && spill.configs.pop().is_some() {
            return true;
        } else if others > 0 {
            let mut room = others / 2;
            spill.events.retain(|event| {
                if is_spared(event) {
                    return true;
                }
                let fits = room > 0;
                room = room.saturating_sub(1);
                fits
            });
        } else if spill.saves.is_empty() {
            spill.events.truncate(before / 2);
        } else {
            spill.saves.clear();
        }
        spill.lost.events += (before - spill.events.len()) as u64;
        true
    }
}

pub struct Reserve {
    path: PathBuf,
    serial: u64,
}

impl Reserve {
    /// Returns the reserve of this store, and the record that an earlier run left in it.
    pub fn beside(store: &Path) -> (Self, Option<ReserveRecord>) {
        let mut reserve = Self { path: store.with_file_name(RESERVE_FILE_NAME), serial: 0 };
        let record = reserve.read();
        (reserve, record)
    }

    /// Renames a reserve that exists but cannot be opened, so that a new one can be made.
    pub fn set_aside_if_unreadable(&self) {
        if File::open(&self.path).is_err_and(|error| error.kind() != io::ErrorKind::NotFound) {
            // If the rename fails, the next write fails too, and that failure is handled.
            let _ = fs::rename(&self.path, self.path.with_file_name(UNREAD_FILE_NAME));
        }
    }

    /// Returns the newest record, with the counts of any loss markers taken into its spill.
    pub fn read(&mut self) -> Option<ReserveRecord> {
        let mut record = newest_record(&self.path);
        self.serial = record.as_ref().map_or(self.serial, |record| record.serial);
        for (_, lost) in self.loss_markers().into_iter().filter(|(_, lost)| !lost.is_zero()) {
            let spill = record.get_or_insert_default().spill.get_or_insert_default();
            let lost_events = lost.events.saturating_sub(spill.events.len() as u64);
            spill.lost.readings = spill.lost.readings.max(lost.readings);
            spill.lost.events = spill.lost.events.max(lost_events);
        }
        record
    }

    /// Lists the files that record a loss. A reserve that was set aside as unreadable counts as
    /// one, once it can be read.
    fn loss_markers(&self) -> Vec<(PathBuf, RecordCounts)> {
        let parse = |path: PathBuf| {
            let (readings, events) =
                path.file_name()?.to_str()?.strip_prefix(LOSS_MARKER_PREFIX)?.split_once('-')?;
            let lost =
                RecordCounts { readings: readings.parse().ok()?, events: events.parse().ok()? };
            Some((path, lost))
        };
        let entries = fs::read_dir(self.path.with_file_name(".")).into_iter().flatten().flatten();
        let unread = self.path.with_file_name(UNREAD_FILE_NAME);
        let spill = newest_record(&unread).map(|record| record.spill.unwrap_or_default());
        let unread = spill.map(|it| (unread, it.all_counted_as_lost()));
        entries.filter_map(|entry| parse(entry.path())).chain(unread).collect()
    }

    /// Creates a loss marker, and removes the older ones, whose counts `lost` includes.
    pub fn leave_loss_marker(&self, lost: RecordCounts) -> io::Result<()> {
        let RecordCounts { readings, events } = lost;
        let path = self.path.with_file_name(format!("{LOSS_MARKER_PREFIX}{readings}-{events}"));
        let before = self.loss_markers();
        File::create(&path)?;
        let superseded = before.into_iter().filter(|(old, _)| {
            old.file_name() != path.file_name() && !old.ends_with(UNREAD_FILE_NAME)
        });
        for (old, _) in superseded {
            let _ = fs::remove_file(old);
        }
        Ok(())
    }

    /// Call this once their counts are on record in the store.
    pub fn remove_loss_markers(&self) {
        for (path, _) in self.loss_markers() {
            let _ = fs::remove_file(path);
        }
    }

    /// Writes the record to the older half, and shrinks it until it fits. `durable` syncs the file.
    /// A record without a spill may lag behind the store, so it usually needs no sync.
    pub fn write(&mut self, mut record: ReserveRecord, size: u64, durable: bool) -> io::Result<()> {
        let present = OpenOptions::new()
            .write(true)
            .open(&self.path)
            .and_then(|it| Ok((it.metadata()?.len(), it)));
        let draft = with_suffix(&self.path, ".new");
        let made = if present.as_ref().is_ok_and(|(length, _)| *length == size) {
            None
        } else {
            create_zeroed(&draft, size)
        };
        let is_new = made.is_some();
        let (size, file) = made.map_or(present, |file| Ok((size, file)))?;
        record.serial = self.serial + 1;
        let json = loop {
            let json = serde_json::to_vec(&record)?;
            if (HEADER_BYTES + json.len()) as u64 <= size / 2 {
                break json;
            } else if !record.shrink() {
                return Err(io::ErrorKind::FileTooLarge.into());
            }
        };
        let framed = [&checksum(&[&json])[..], &(json.len() as u32).to_le_bytes(), &json].concat();
        file.write_all_at(&framed, record.serial % 2 * (size / 2))?;
        if durable {
            file.sync_data()?;
        }
        if is_new {
            fs::rename(draft, &self.path)?;
        }
        self.serial = record.serial;
        Ok(())
    }
}

fn newest_record(path: &Path) -> Option<ReserveRecord> {
    let is_small = path.metadata().is_ok_and(|it| it.len() <= 16 << 20);
    let bytes = if is_small { fs::read(path).unwrap_or_default() } else { Vec::new() };
    let half = |half: &[u8]| {
        let (sum, rest) = half.split_first_chunk::<8>()?;
        let (length, rest) = rest.split_first_chunk::<4>()?;
        let json = rest
            .get(..u32::from_le_bytes(*length) as usize)
            .filter(|it| checksum(&[it]) == *sum)?;
        serde_json::from_slice::<ReserveRecord>(json).ok()
    };
    let (first, second) = bytes.split_at(bytes.len() / 2);
    [first, second].into_iter().filter_map(half).max_by_key(|record| record.serial)
}

/// Writes zeros, so that the disk really allocates the file's room.
fn create_zeroed(path: &Path, size: u64) -> Option<File> {
    let fill = |mut file: File| {
        (0..size)
            .step_by(4096)
            .try_for_each(|at| file.write_all(&[0; 4096][..4096.min(size - at) as usize]))
            .map(|()| file)
    };
    let file = File::create(path).and_then(fill).ok();
    if file.is_none() {
        let _ = fs::remove_file(path);
    }
    file
}
