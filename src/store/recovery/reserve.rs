//! A small file beside the store, whose room is taken in advance and written in place.
//!
//! It remembers how far the store had got, so that one which is deleted or put back to an older
//! copy is noticed, and no cycle id is given twice. While the store cannot be written, it also
//! holds the waiting events, and the count of what there is no room for.
//!
//! It has two halves that take turns, each a checksum, a length and JSON, so a torn write costs only itself.

use std::collections::BTreeMap;
use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::checkpoint;
use crate::model::{Checkpoint, Event, Renumbering};
use crate::store::counts::RecordCounts;
use crate::store::format::chain::Heads;
use crate::store::format::checksum::checksum;
use crate::store::format::config_record::RecordedConfig;
use crate::store::format::schema::with_suffix;
use crate::store::{Limits, SavedState};

const RESERVE_FILE_NAME: &str = "reserve";
/// Starts the name of an empty file that tells a loss, where not even the reserve can be written.
const LOSS_MARKER_PREFIX: &str = "lost-";
/// A reserve that could not be read is kept under this name until it can be.
const UNREAD_FILE_NAME: &str = "reserve-unread";
const HEADER_BYTES: usize = 12;

pub fn size_for(limits: Limits) -> u64 {
    (limits.max_bytes / 16).min(1 << 20)
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct ReserveRecord {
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
    /// Readings and events.
    pub lost: RecordCounts,
    /// Those that its events name.
    pub configs: Vec<RecordedConfig>,
    /// If the run never read the store: the last cycle's id, as it assumed that to be.
    pub assumed_last_cycle: Option<u64>,
}

impl Spill {
    /// What is lost if the spill itself cannot be written or read: its events, and its `lost`.
    pub fn all_counted_as_lost(&self) -> RecordCounts {
        RecordCounts { events: self.lost.events + self.events.len() as u64, ..self.lost }
    }

    /// Fits the work of a run that never read the store to what the store holds.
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
        // It took every alarm for normal, and so cannot speak for one that was not.
        for alarm in &stored.alarms {
            self.saves.remove(&checkpoint::key_of(&alarm.body));
        }
        true
    }
}

impl ReserveRecord {
    /// Gives up the less needed half of the spill. False once there is nothing left to give.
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
    /// Also returns what an earlier run left.
    pub fn beside(store: &Path) -> (Self, Option<ReserveRecord>) {
        let mut reserve = Self { path: store.with_file_name(RESERVE_FILE_NAME), serial: 0 };
        let record = reserve.read();
        (reserve, record)
    }

    /// Makes way for a new one, unless this one can be read or is not there.
    pub fn set_aside_if_unreadable(&self) {
        if File::open(&self.path).is_err_and(|error| error.kind() != io::ErrorKind::NotFound) {
            // Failing that, it cannot be written either.
            let _ = fs::rename(&self.path, self.path.with_file_name(UNREAD_FILE_NAME));
        }
    }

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

    /// It takes the place of those before it, whose counts it includes.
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

    /// Their counts are on record.
    pub fn remove_loss_markers(&self) {
        for (path, _) in self.loss_markers() {
            let _ = fs::remove_file(path);
        }
    }

    /// An ordinary memo may lag behind the store, and so need not be `durable`.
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
