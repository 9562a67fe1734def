//! Verifies a store by walking both hash chains from start to end.
//!
//! It checks the schema, the events with their attachments and archives, the packs and their summaries, the
//! batches, the saved state, and SQLite's own indexes, in that order. It skips what the anchors say
//! was deleted on purpose.
//!
//! Someone who rewrites the store can recompute its hashes. So the caller may give an outside head,
//! which is a head that was published earlier. The chains must then pass through it.

use std::collections::BTreeSet;

use rusqlite::Connection;
use serde::Serialize;

use super::checkpoint::StateFromEvents;
use crate::model::{ChainLink, EventKind, Hole};
use crate::store::Error;
use crate::store::format::archive::ArchiveRow;
use crate::store::format::chain::{self, BatchRow, EventRow, Heads};
use crate::store::format::ledger::Ledger;
use crate::store::format::pack::{self, PackContents, PackRow};
use crate::store::format::part::{self, PartRow, READINGS_LEVEL};
use crate::store::format::{attachment, cycle_index, saved_state, schema};
use crate::store::query::reader::Reader;

#[derive(Debug, Default, PartialEq, Serialize)]
pub struct Verified {
    pub events: u64,
    pub readings: u64,
    pub pruned_events: u64,
    pub pruned_readings: u64,
    pub head: String,
    /// The chains whose outside head could not be checked, because its record has been pruned or is
    /// in a store that was set aside.
    pub unchecked: Vec<&'static str>,
    /// Each store that was set aside before this one, and why the last was.
    pub replaced: Vec<String>,
    /// The hole that each restore from a backup has left.
    pub restored: Vec<String>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum VerifyDepth {
    /// Checks packed readings and their summaries only by their checksums, which finds any damage.
    /// It leaves out the saved state and the index of cycles.
    Checksums,
    /// Also unpacks the readings and recomputes their hashes, which finds a forgery too.
    Whole,
}

/// Fails with the first record that is altered or missing. `outside` is a head published earlier.
/// `progress` is told the share of the readings that is done.
pub fn verify(
    reader: &Reader,
    outside: Option<Heads>,
    depth: VerifyDepth,
    mut progress: impl FnMut(f64),
) -> Result<Verified, Error> {
    let connection = &reader.connection;
    let _snapshot = connection.unchecked_transaction()?;
    schema::check(connection)?;
    let heads = reader.heads()?;
    let anchors = chain::anchors(connection)?;
    let mut verified = Verified {
        pruned_events: anchors.events.seq,
        head: heads.to_string(),
        ..Verified::default()
    };

    let spared = anchors.kept.map_or(0, |kept| kept.seq);
    let mut attached = BTreeSet::new();
    let mut archives = 0;
    if chain::spared_digest(connection)? != anchors.kept {
        return Err(Error::Damaged(format!(
            "events up to {} that were spared are altered or missing",
            anchors.events.seq
        )));
    }
    verified.pruned_events = verified.pruned_events.saturating_sub(spared);
    let mut walk = ChainWalk::new("events", outside.map(|heads| heads.events));
    walk.skip(anchors.events)?;
    for row in
        connection.prepare("SELECT * FROM events ORDER BY seq")?.query_map([], EventRow::read)?
    {
        let row = row.map_err(|error| walk.unreadable(error))?;
        if verified.events < spared {
            chain::verified_event(connection, &row)?;
            // An event that was spared still proves a head that names it.
            walk.jumped &=
                outside.is_none_or(|it| it.events != ChainLink { seq: row.seq, hash: row.hash });
        } else {
            walk.expect(row.seq.wrapping_sub(1))?;
            if row.digest(&walk.at.hash) != row.hash {
                return Err(row.altered());
            }
            walk.reach(ChainLink { seq: row.seq, hash: row.hash })?;
        }
        let event = row.has_attachment().then(|| row.event()).transpose()?;
        if let Some(hash) = event.as_ref().and_then(|event| event.body.attachment())
            && attached.insert(hash.to_owned())
        {
            attachment::load(connection, hash)?;
        }
        if row.kind == "cycle_archive" && row.seq > anchors.archives {
            ArchiveRow::load(connection, row.seq)?;
            archives += 1;
        }
        verified.events += 1;
        if row.kind == "restored"
            && let EventKind::Restored { backup_ends, .. } = row.event()?.body
        {
            verified
                .restored
                .push(format!("the record from {backup_ends} to {} is missing", row.time));
        }
        if row.kind == "store_replaced"
            && let EventKind::StoreReplaced { cause, kept_as, earlier, anchors, .. } =
                row.event()?.body
        {
            verified.replaced = earlier;
            verified.replaced.push(format!("{kept_as}, replaced at {}: {cause}", row.time));
            for name in verified.replaced.iter_mut().filter(|it| it.starts_with("nothing")) {
                name.replace_range(..7, "one that is gone");
            }
            // The outside head's record is in an earlier store. A matching link proves only that
            // this store follows that one.
            walk.jumped |=
                outside.is_some_and(|it| (1..=anchors.events.seq).contains(&it.events.seq));
        }
    }
    verified.unchecked.extend(walk.finish(heads.events)?);
    if count_rows(connection, "archives")? != archives {
        return Err(Error::Damaged("archives of cycles were inserted".into()));
    }

    let mut walk = ChainWalk::new("readings", outside.map(|heads| heads.readings));
    walk.holes = anchors.readings.iter().rev().copied().collect();
    let stored = anchors
        .readings
        .iter()
        .fold(heads.readings.seq, |left, hole| left.saturating_sub(size(hole)));
    let mut parts = 0;
    for row in
        connection.prepare("SELECT * FROM packs ORDER BY number")?.query_map([], PackRow::read)?
    {
        verified.pruned_readings += walk.skip_holes()?;
        let row = row.map_err(|error| walk.unreadable(error))?;
        parts += check_pack(connection, &row, &mut walk, depth)?;
        verified.readings += row.through.seq - row.after;
        progress(verified.readings as f64 / stored as f64);
    }
    if count_rows(connection, "parts")? != parts {
        return Err(Error::Damaged("packed readings or summaries were inserted".into()));
    }
    for row in connection
        .prepare("SELECT * FROM batches ORDER BY last_seq")?
        .query_map([], BatchRow::read)?
    {
        verified.pruned_readings += walk.skip_holes()?;
        let row = row.map_err(|error| walk.unreadable(error))?;
        walk.expect(row.after)?;
        if row.digest(&walk.at.hash) != row.hash {
            return Err(row.altered());
        }
        walk.reach(ChainLink { seq: row.last, hash: row.hash })?;
        verified.readings += row.last - row.after;
        progress(verified.readings as f64 / stored as f64);
    }
    verified.pruned_readings += walk.skip_holes()?;
    verified.unchecked.extend(walk.finish(heads.readings)?);

    if depth == VerifyDepth::Whole {
        check_state(connection)?;
        cycle_index::check(connection)?;
    }
    // The chains say nothing of the indexes, which could hide a row from a query.
    match connection.query_row("PRAGMA integrity_check(1)", [], |row| row.get::<_, String>(0))? {
        verdict if verdict == "ok" => Ok(verified),
        verdict => Err(Error::Damaged(verdict.replace('\n', " "))),
    }
}

fn count_rows(connection: &Connection, table: &str) -> Result<u64, Error> {
    Ok(connection
        .query_row(&format!("SELECT count(*) FROM {table}"), [], |row| chain::get_u64(row, 0))?)
}

fn check_state(connection: &Connection) -> Result<(), Error> {
    let (mut saved, altered) = saved_state::load_state(connection)?;
    let sum = Ledger::load(connection)?.and_then(|ledger| ledger.state_sum);
    let finding = if let Some(key) = altered.first() {
        format!("its saved `{}` was altered", key.escape_debug())
    } else if sum.is_some_and(|sum| sum != saved_state::sum_of_all(&saved)) {
        "some of its saved state was deleted or altered".into()
    } else if let Some(key) =
        StateFromEvents::read(connection, u64::MAX)?.repair(&mut saved).first()
    {
        format!("its saved `{key}` disagrees with its events")
    } else {
        return Ok(());
    };
    Err(Error::Damaged(finding))
}

fn size(hole: &Hole) -> u64 {
    hole.through.seq.saturating_sub(hole.after)
}

/// Checks a pack, and the higher summaries that end with it. Returns how many parts it checked.
fn check_pack(
    connection: &Connection,
    row: &PackRow,
    walk: &mut ChainWalk,
    depth: VerifyDepth,
) -> Result<u64, Error> {
    walk.expect(row.after)?;
    row.check()?;
    let segments = PartRow::load_all(connection, row.part_key(READINGS_LEVEL))?;
    let summaries = PartRow::load_all(connection, row.part_key(1))?;
    let wrong_summaries = || {
        Error::Damaged(format!(
            "the summaries of readings up to {} are altered or missing",
            row.through.seq
        ))
    };
    // The stored size includes every part, so a wrong size reveals a deleted part.
    if pack::size(row, segments.iter().chain(&summaries)) != row.bytes {
        return Err(row.altered());
    }
    if depth == VerifyDepth::Whole {
        let contents = PackContents::of(row, &segments)?;
        contents.rebuild(row, walk.at.hash, |link| walk.reach(link))?;
        if contents.summaries() != summaries || segments.len() + 1 != summaries.len() {
            return Err(wrong_summaries());
        }
    } else {
        walk.reach(row.through)?;
    }
    let mut count = segments.len() + summaries.len();
    for key in part::ending_with(row.number) {
        let stored = PartRow::load_all(connection, key)?;
        if depth == VerifyDepth::Whole
            && part::from_children(connection, key)?.unwrap_or_default() != stored
        {
            return Err(wrong_summaries());
        }
        count += stored.len();
    }
    Ok(count as u64)
}

/// The progress of the check along one chain.
struct ChainWalk {
    name: &'static str,
    /// The last link that has been checked.
    at: ChainLink,
    /// The outside head, until the walk has reached it.
    outside: Option<ChainLink>,
    /// The outside head was among deleted records, so it could not be checked.
    jumped: bool,
    /// The holes that are still ahead, last first.
    holes: Vec<Hole>,
}

impl ChainWalk {
    fn new(name: &'static str, outside: Option<ChainLink>) -> Self {
        Self {
            name,
            at: ChainLink::default(),
            outside: outside.filter(|link| link.seq > 0),
            jumped: false,
            holes: Vec::new(),
        }
    }

    fn unreadable(&self, error: rusqlite::Error) -> Error {
        match error.into() {
            Error::Damaged(_) => Error::Damaged(format!(
                "the {} after number {} are unreadable",
                self.name, self.at.seq
            )),
            other => other,
        }
    }

    /// Fails unless a row that follows number `after` is the next in the chain.
    fn expect(&self, after: u64) -> Result<(), Error> {
        let Self { name, at, .. } = self;
        match after.cmp(&at.seq) {
            std::cmp::Ordering::Equal => Ok(()),
            std::cmp::Ordering::Greater => {
                Err(Error::Damaged(format!("{name} {} to {after} are missing", at.seq + 1)))
            }
            std::cmp::Ordering::Less => {
                Err(Error::Damaged(format!("{name} after number {after} were inserted or altered")))
            }
        }
    }

    /// Skips the holes that start here, and returns how many deleted records they stand for.
    fn skip_holes(&mut self) -> Result<u64, Error> {
        let mut count = 0;
        while let Some(hole) = self.holes.pop_if(|hole| hole.after == self.at.seq) {
            count += size(&hole);
            self.skip(hole.through)?;
        }
        Ok(count)
    }

    fn skip(&mut self, link: ChainLink) -> Result<(), Error> {
        if self.outside.take_if(|outside| outside.seq < link.seq).is_some() {
            self.jumped = true;
        }
        self.reach(link)
    }

    fn reach(&mut self, link: ChainLink) -> Result<(), Error> {
        self.at = link;
        match self.outside.take_if(|outside| outside.seq <= link.seq) {
            Some(outside) if outside != link => Err(Error::Damaged(format!(
                "the {} up to number {} differ from the outside head: the store was rewritten",
                self.name, outside.seq
            ))),
            _ => Ok(()),
        }
    }

    /// Returns the chain's name if its outside head could not be checked.
    fn finish(self, head: ChainLink) -> Result<Option<&'static str>, Error> {
        self.expect(head.seq)?;
        if self.at != head {
            return Err(Error::Damaged(format!("the last of the {} were altered", self.name)));
        }
        if let Some(outside) = self.outside {
            self.expect(outside.seq)?;
        }
        Ok(self.jumped.then_some(self.name))
    }
}
