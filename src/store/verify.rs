//! Walks both hash chains from end to end.

use serde::Serialize;

use super::chain::{self, BatchRow, EventRow};
use super::{Error, Heads, Reader, saved};
use crate::model::ChainLink;

#[derive(Debug, Default, PartialEq, Serialize)]
pub struct Verified {
    pub events: u64,
    pub readings: u64,
    pub pruned_events: u64,
    pub pruned_readings: u64,
    pub head: String,
    /// The chains whose outside head lies among what has been pruned, and so proves nothing.
    pub unchecked: Vec<&'static str>,
}

/// Fails with the first record that is altered or missing. `outside` is a head published earlier.
pub fn verify(reader: &Reader, outside: Option<Heads>) -> Result<Verified, Error> {
    let connection = &reader.connection;
    let _snapshot = connection.unchecked_transaction()?;
    let (heads, anchors) = (reader.heads()?, chain::anchors(connection)?);
    let mut verified = Verified {
        pruned_events: anchors.events.seq,
        head: heads.to_string(),
        ..Verified::default()
    };

    let mut walk = Walk::new("events", outside.map(|heads| heads.events));
    walk.skip(anchors.events)?;
    for row in
        connection.prepare("SELECT * FROM events ORDER BY seq")?.query_map([], EventRow::read)?
    {
        let row = row.map_err(|error| walk.unreadable(error))?;
        walk.expect(row.seq.wrapping_sub(1))?;
        if row.digest(&walk.at.hash) != row.hash {
            return Err(row.altered());
        }
        walk.reach(ChainLink { seq: row.seq, hash: row.hash })?;
        verified.events += 1;
    }
    verified.unchecked.extend(walk.finish(heads.events)?);

    let mut walk = Walk::new("readings", outside.map(|heads| heads.readings));
    let mut holes = anchors.readings.iter().peekable();
    let mut skip_holes = |walk: &mut Walk| {
        while let Some(hole) = holes.next_if(|hole| hole.after == walk.at.seq) {
            verified.pruned_readings += hole.through.seq.saturating_sub(hole.after);
            walk.skip(hole.through)?;
        }
        Ok::<(), Error>(())
    };
    for row in connection
        .prepare("SELECT * FROM batches ORDER BY last_seq")?
        .query_map([], BatchRow::read)?
    {
        skip_holes(&mut walk)?;
        let row = row.map_err(|error| walk.unreadable(error))?;
        walk.expect(row.after)?;
        if row.digest(&walk.at.hash) != row.hash {
            return Err(row.altered());
        }
        walk.reach(ChainLink { seq: row.last, hash: row.hash })?;
        verified.readings += row.last - row.after;
    }
    skip_holes(&mut walk)?;
    verified.unchecked.extend(walk.finish(heads.readings)?);

    saved::load_state(connection)?;
    // The chains say nothing of the indexes, which could hide a row from a query.
    match connection.query_row("PRAGMA integrity_check(1)", [], |row| row.get::<_, String>(0))? {
        verdict if verdict == "ok" => Ok(verified),
        verdict => Err(Error::Damaged(verdict.replace('\n', " "))),
    }
}

struct Walk {
    name: &'static str,
    at: ChainLink,
    /// Until the walk has met it.
    outside: Option<ChainLink>,
    /// It was passed in a jump over pruned records.
    jumped: bool,
}

impl Walk {
    fn new(name: &'static str, outside: Option<ChainLink>) -> Self {
        Self {
            name,
            at: ChainLink::default(),
            outside: outside.filter(|link| link.seq > 0),
            jumped: false,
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
        self.outside.map_or(Ok(()), |outside| self.expect(outside.seq))?;
        Ok(self.jumped.then_some(self.name))
    }
}
