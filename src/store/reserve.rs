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

use super::files::with_suffix;
use super::{Heads, Limits, saved};
use crate::model::{Event, Standing};

const NAME: &str = "reserve";
/// Starts the name of an empty file that tells a loss, where not even the reserve can be written.
const TOMBSTONE: &str = "lost-";
const FRAME: usize = 12;

pub fn size_for(limits: Limits) -> u64 {
    (limits.max_bytes / 16).min(1 << 20)
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Memo {
    pub serial: u64,
    pub heads: Heads,
    pub standing: Standing,
    pub spill: Option<Spill>,
}

/// What a run could not commit.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Spill {
    pub events: Vec<Event>,
    pub saves: BTreeMap<String, Option<String>>,
    /// Readings and events.
    pub lost: (u64, u64),
}

impl Memo {
    /// Gives up the less needed half of the spill. False once there is nothing left to give.
    fn lighten(&mut self) -> bool {
        let Some(spill) =
            self.spill.as_mut().filter(|it| !it.events.is_empty() || !it.saves.is_empty())
        else {
            return self
                .standing
                .alarms
                .pop()
                .map(|_| self.standing.alarms.truncate(self.standing.alarms.len() / 2))
                .is_some();
        };
        let is_spared = |event: &Event| event.body.name().starts_with("cycle_");
        let (before, others) =
            (spill.events.len(), spill.events.iter().filter(|it| !is_spared(it)).count());
        if others > 0 {
            let mut room = others / 2;
            spill.events.retain(|event| {
                is_spared(event) || room.checked_sub(1).map(|left| room = left).is_some()
            });
        } else if spill.saves.is_empty() {
            spill.events.truncate(before / 2);
        } else {
            spill.saves.clear();
        }
        spill.lost.1 += (before - spill.events.len()) as u64;
        true
    }
}

pub struct Reserve {
    path: PathBuf,
    serial: u64,
}

impl Reserve {
    /// Also returns what an earlier run left.
    pub fn beside(store: &Path) -> (Self, Option<Memo>) {
        let mut reserve = Self { path: store.with_file_name(NAME), serial: 0 };
        let memo = reserve.read();
        (reserve, memo)
    }

    pub fn exists(&self) -> bool {
        self.path.exists()
    }

    pub fn read(&mut self) -> Option<Memo> {
        let is_small = self.path.metadata().is_ok_and(|it| it.len() <= 16 << 20);
        let bytes = if is_small { fs::read(&self.path).unwrap_or_default() } else { Vec::new() };
        let half = |half: &[u8]| {
            let (sum, rest) = half.split_first_chunk::<8>()?;
            let (length, rest) = rest.split_first_chunk::<4>()?;
            let json = rest
                .get(..u32::from_le_bytes(*length) as usize)
                .filter(|it| saved::checksum(&[it]) == *sum)?;
            serde_json::from_slice::<Memo>(json).ok()
        };
        let (first, second) = bytes.split_at(bytes.len() / 2);
        let mut memo = [first, second].into_iter().filter_map(half).max_by_key(|memo| memo.serial);
        self.serial = memo.as_ref().map_or(self.serial, |memo| memo.serial);
        for (_, lost) in self.tombstones() {
            let spill = memo.get_or_insert_default().spill.get_or_insert_default();
            spill.lost = (
                spill.lost.0.max(lost.0),
                spill.lost.1.max(lost.1.saturating_sub(spill.events.len() as u64)),
            );
        }
        memo
    }

    fn tombstones(&self) -> Vec<(PathBuf, (u64, u64))> {
        let told = |path: PathBuf| {
            let (readings, events) =
                path.file_name()?.to_str()?.strip_prefix(TOMBSTONE)?.split_once('-')?;
            let lost = (readings.parse().ok()?, events.parse().ok()?);
            Some((path, lost))
        };
        let entries = fs::read_dir(self.path.with_file_name(".")).into_iter().flatten().flatten();
        entries.filter_map(|entry| told(entry.path())).collect()
    }

    pub fn leave_tombstone(&self, (readings, events): (u64, u64)) -> io::Result<()> {
        File::create(self.path.with_file_name(format!("{TOMBSTONE}{readings}-{events}"))).map(drop)
    }

    /// Their counts are on record.
    pub fn remove_tombstones(&self) {
        self.tombstones().into_iter().for_each(|(path, _)| drop(fs::remove_file(path)));
    }

    /// An ordinary memo may lag behind the store, and so need not be `durable`.
    pub fn write(&mut self, mut memo: Memo, size: u64, durable: bool) -> io::Result<()> {
        let present = OpenOptions::new()
            .write(true)
            .open(&self.path)
            .and_then(|it| Ok((it.metadata()?.len(), it)));
        let draft = with_suffix(&self.path, ".new");
        let made =
            if present.as_ref().is_ok_and(|it| it.0 == size) { None } else { make(&draft, size) };
        let is_new = made.is_some();
        let (size, file) = made.map_or(present, |file| Ok((size, file)))?;
        memo.serial = self.serial + 1;
        let json = loop {
            let json = serde_json::to_vec(&memo)?;
            if (FRAME + json.len()) as u64 <= size / 2 {
                break json;
            } else if !memo.lighten() {
                return Err(io::ErrorKind::FileTooLarge.into());
            }
        };
        let framed =
            [&saved::checksum(&[&json])[..], &(json.len() as u32).to_le_bytes(), &json].concat();
        file.write_all_at(&framed, memo.serial % 2 * (size / 2))?;
        if durable {
            file.sync_data()?;
        }
        if is_new {
            fs::rename(draft, &self.path)?;
        }
        self.serial = memo.serial;
        Ok(())
    }
}

fn make(path: &Path, size: u64) -> Option<File> {
    let fill = |mut file: File| {
        (0..size)
            .step_by(4096)
            .try_for_each(|at| file.write_all(&[0; 4096][..4096.min(size - at) as usize]))
            .map(|()| file)
    };
    File::create(path).and_then(fill).inspect_err(|_| drop(fs::remove_file(path))).ok()
}
