//! What a cycle's report needs to be proven and explained: its head, the reports that were issued, and
//! the last change to its recipe.

use rusqlite::params;

use super::cycles::RecordedCycle;
use super::reader::{Reader, StoredEvent};
use crate::model::{
    ChainLink, Cycle, EventKind, IssuedReport, KeyChange, Operation, Timed, WallTime,
};
use crate::store::{Error, Heads};

/// The keys of a chamber's own table that are part of its recipe, by their starts.
const RECIPE_KEYS: [&str; 7] =
    ["limit", "min_", "max_", "recipe", "abort", "condensation", "require_lot"];
const CHANGES_PER_PAGE: u32 = 50;

pub struct RecipeChange {
    pub time: WallTime,
    pub changes: Vec<KeyChange>,
    /// Who made it, and why. After a restart, this is who gave the reason later.
    pub by: Option<Timed<Operation>>,
}

/// The link of the readings at a cycle's end. It is the chain's start if the cycle does not have it.
fn last_reading_link(cycle: &Cycle) -> ChainLink {
    let hash = cycle.last_reading_hash.as_ref().and_then(|text| hex::FromHex::from_hex(text).ok());
    cycle.last_reading.zip(hash).map(|(seq, hash)| ChainLink { seq, hash }).unwrap_or_default()
}

fn is_of_recipe(key: &str, cycle: &Cycle) -> bool {
    let name = cycle.recipe.as_ref().and_then(|recipe| recipe.name.as_ref());
    let own_tables =
        [format!("chamber.{}.", cycle.channel), format!("channel.{}.cycle.", cycle.channel)];
    let own_key = own_tables.iter().find_map(|table| key.strip_prefix(table));
    name.is_some_and(|name| key.starts_with(&format!("recipe.{name}.")))
        || own_key.is_some_and(|key| RECIPE_KEYS.iter().any(|start| key.starts_with(start)))
}

impl Reader {
    /// Returns the head that a cycle's report prints. It has the newest of the cycle's own events, and
    /// the readings up to its end. So it stays the same until the cycle is noted or signed.
    pub fn report_head(&self, recorded: &RecordedCycle) -> Result<Heads, Error> {
        let clause = "seq = (SELECT max(seq) FROM cycle_index WHERE key IN ('cycle_end', 'cycle_note', 'cycle_signed') AND id = ?)";
        let newest = self.events(clause, [recorded.cycle.id as i64])?.pop();
        let events = newest.map_or(ChainLink { seq: recorded.seq, hash: recorded.hash }, |it| {
            ChainLink { seq: it.seq, hash: it.hash }
        });
        Ok(Heads { events, readings: last_reading_link(&recorded.cycle) })
    }

    /// Returns the id of the cycle whose report has printed this head, if any has.
    pub fn cycle_with_head(&self, head: Heads) -> Result<Option<u64>, Error> {
        let event = self
            .events("seq = ?", [head.events.seq as i64])?
            .pop()
            .filter(|it| it.hash == head.events.hash);
        let id = match event.map(|it| it.event.body) {
            Some(EventKind::CycleEnd(cycle)) => cycle.id,
            Some(EventKind::CycleNote { id: Some(id), .. } | EventKind::CycleSigned { id, .. }) => {
                id
            }
            _ => return Ok(None),
        };
        Ok(self.cycle(id)?.filter(|it| last_reading_link(&it.cycle) == head.readings).map(|_| id))
    }

    /// Returns the newest reports of a cycle, newest first.
    pub fn reports_of_cycle(&self, id: u64) -> Result<Vec<IssuedReport>, Error> {
        let clause = "seq IN (SELECT seq FROM cycle_index WHERE key = 'report_issued' AND id = ?) ORDER BY seq DESC LIMIT 20";
        Ok(self
            .events(clause, [id as i64])?
            .into_iter()
            .filter_map(issued)
            .map(|(_, it)| it)
            .collect())
    }

    /// Returns the report that has this hash, with the number of its event.
    pub fn report_with_hash(&self, sha256: &str) -> Result<Option<(u64, IssuedReport)>, Error> {
        let clause = "seq = (SELECT min(seq) FROM cycle_index WHERE key = 'report:' || ?)";
        Ok(self
            .events(clause, [sha256])?
            .pop()
            .and_then(issued)
            .filter(|(_, it)| it.sha256 == sha256))
    }

    /// Returns the first `cycle_end` or `cycle_signed` event after the event with this number.
    pub fn next_reportable_event(&self, after: u64) -> Result<Option<StoredEvent>, Error> {
        let clause = "seq = (SELECT min(+seq) FROM events WHERE kind IN ('cycle_end', 'cycle_signed') AND +seq > ?)";
        Ok(self.events(clause, [after as i64])?.pop())
    }

    /// Counts a cycle's notes and signatures that came after the event with this number.
    pub fn reviews_after(&self, id: u64, seq: u64) -> Result<usize, Error> {
        let clause = "seq IN (SELECT seq FROM cycle_index WHERE key IN ('cycle_note', 'cycle_signed') AND id = ? AND seq > ?)";
        Ok(self.events(clause, [id as i64, seq as i64])?.len())
    }

    /// Returns the last change to a cycle's recipe before the cycle started.
    pub fn last_recipe_change(
        &self,
        recorded: &RecordedCycle,
    ) -> Result<Option<RecipeChange>, Error> {
        let mut before = recorded.start_seq.unwrap_or(recorded.seq);
        loop {
            let clause = "seq IN (SELECT seq FROM events WHERE kind = 'config_changed' AND +seq < ? ORDER BY +seq DESC LIMIT ?) ORDER BY seq DESC";
            let page = self.events(clause, params![before as i64, CHANGES_PER_PAGE])?;
            if page.is_empty() {
                return Ok(None);
            }
            for StoredEvent { seq, event: Timed { time, time_suspect, body }, .. } in page {
                before = seq;
                let EventKind::ConfigChanged { changes: Some(mut changes), by, .. } = body else {
                    continue;
                };
                changes.retain(|change| is_of_recipe(&change.key, &recorded.cycle));
                if !changes.is_empty() {
                    let by = match by {
                        Some(body) => Some(Timed { time, time_suspect, body }),
                        None => self.later_reason(seq)?,
                    };
                    return Ok(Some(RecipeChange { time, changes, by }));
                }
            }
        }
    }

    /// Returns the reason that was given later for the change across a restart that has this number.
    fn later_reason(&self, seq: u64) -> Result<Option<Timed<Operation>>, Error> {
        let is_across_restart = self
            .connection
            .prepare("SELECT 1 FROM events WHERE seq = ? AND kind = 'start'")?
            .exists([seq as i64 - 1])?;
        let clause = "seq = (SELECT min(+seq) FROM events WHERE kind = 'config_changed' AND +seq > ? AND body ->> 'explains')";
        let Some(stored) = self.events(clause, [seq as i64])?.pop().filter(|_| is_across_restart)
        else {
            return Ok(None);
        };
        let Timed { time, time_suspect, body: EventKind::ConfigChanged { by: Some(body), .. } } =
            stored.event
        else {
            return Ok(None);
        };
        Ok(Some(Timed { time, time_suspect, body }))
    }
}

fn issued(stored: StoredEvent) -> Option<(u64, IssuedReport)> {
    if let EventKind::ReportIssued(report) = stored.event.body {
        Some((stored.seq, report))
    } else {
        None
    }
}
