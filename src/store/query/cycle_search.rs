//! Finds finished cycles by a filter, each with the notes and signatures that came after its end.
//!
//! The index of cycles narrows the search by lot, date and signature. A search for text in the stored
//! JSON narrows it further. Only the cycles that are left are parsed and tested in full.

use std::ops::ControlFlow;

use rusqlite::{OptionalExtension, named_params};
use serde_json::json;

use super::cycles::RecordedCycle;
use super::reader::{Reader, StoredEvent};
use crate::model::{ChainLink, Cycle, CycleFilter, EventKind, Timed, WallTime};
use crate::store::Error;
use crate::store::format::chain::get_u64;

/// This bounds the memory that a search takes.
const CYCLES_PER_PAGE: usize = 100;

impl Reader {
    /// Visits up to `limit` of the cycles that match, newest first. Returns whether there are more.
    pub fn cycles(
        &self,
        filter: &CycleFilter,
        limit: usize,
        mut visit: impl FnMut(Cycle),
    ) -> Result<bool, Error> {
        let mut count = 0;
        self.search(filter, |_, cycle| {
            count += 1;
            if count > limit {
                return Ok(ControlFlow::Break(()));
            }
            visit(cycle);
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(count > limit)
    }

    /// Returns each finished cycle that `is_wanted`, oldest first.
    pub fn find_cycles(
        &self,
        mut is_wanted: impl FnMut(&Cycle) -> bool,
    ) -> Result<Vec<RecordedCycle>, Error> {
        let mut found = Vec::new();
        self.search(&CycleFilter::default(), |end, cycle| {
            if is_wanted(&cycle) {
                found.push(self.locate_cycle(end, cycle)?);
            }
            Ok(ControlFlow::Continue(()))
        })?;
        found.reverse();
        Ok(found)
    }

    pub fn cycle(&self, id: u64) -> Result<Option<RecordedCycle>, Error> {
        self.end_of(id)?.map_or(Ok(None), |seq| self.cycle_ended_by(seq))
    }

    /// Returns the cycle whose `cycle_end` event has this number.
    pub fn cycle_ended_by(&self, seq: u64) -> Result<Option<RecordedCycle>, Error> {
        self.load(&[seq], &[])?.pop().map(|(end, cycle)| self.locate_cycle(end, cycle)).transpose()
    }

    /// Returns the number of a cycle's `cycle_end` event.
    fn end_of(&self, id: u64) -> Result<Option<u64>, Error> {
        let sql =
            "SELECT seq FROM cycle_index WHERE key = 'cycle_end' AND id = ? ORDER BY seq DESC";
        Ok(self.connection.query_row(sql, [id as i64], |row| get_u64(row, 0)).optional()?)
    }

    fn search(
        &self,
        filter: &CycleFilter,
        mut visit: impl FnMut(ChainLink, Cycle) -> Result<ControlFlow<()>, Error>,
    ) -> Result<(), Error> {
        let names = [&filter.place, &filter.recipe, &filter.probe].into_iter().flatten();
        let verdict = filter.verdict.map(|verdict| format!("\"verdict\":{}", json!(verdict)));
        let texts: Vec<_> =
            names.map(|name| json!(name.trim()).to_string()).chain(verdict).collect();
        for page in self.candidates(filter)?.chunks(CYCLES_PER_PAGE) {
            self.check_deadline()?;
            for (end, cycle) in self.load(page, &texts)? {
                if filter.matches(&cycle) && visit(end, cycle)?.is_break() {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// Returns the numbers of the `cycle_end` events that the index allows, newest first.
    fn candidates(&self, filter: &CycleFilter) -> Result<Vec<u64>, Error> {
        // A cycle that has not ended has no place in the order, so its id is used.
        let before_seq = filter.before.map(|id| self.end_of(id)).transpose()?.flatten();
        let before_id = filter.before.filter(|_| before_seq.is_none());
        let of_lot = match filter.lot {
            Some(_) => "id IN (SELECT id FROM cycle_index WHERE key = 'lot:' || lower(:lot))",
            None => ":lot IS NULL",
        };
        // Release 0.2.0 could give an id twice. Only the full test can tell which of the two is signed.
        let sql = format!(
            "SELECT seq FROM cycle_index WHERE key = 'cycle_end' AND {of_lot} AND seq < :before_seq AND id < :before_id
             AND (:from IS NULL OR start >= :from) AND (:to IS NULL OR start < :to)
             AND NOT (:unsigned AND id IN (SELECT id FROM cycle_index WHERE key = 'cycle_signed')
                 AND id NOT IN (SELECT id FROM cycle_index WHERE key = 'cycle_end' GROUP BY id HAVING count(*) > 1))
             ORDER BY seq DESC"
        );
        let bound =
            |number: Option<u64>| number.map_or(i64::MAX, |it| it.min(i64::MAX as u64) as i64);
        let text = |time: Option<WallTime>| {
            time.filter(|it| ![WallTime::MIN, WallTime::MAX].contains(it)).map(|it| it.to_string())
        };
        let arguments = named_params! {
            ":lot": filter.lot.as_deref().map(str::trim),
            ":before_seq": bound(before_seq),
            ":before_id": bound(before_id),
            ":from": text(filter.times.as_ref().map(|times| times.start)),
            ":to": text(filter.times.as_ref().map(|times| times.end)),
            ":unsigned": filter.unsigned,
        };
        let mut statement = self.connection.prepare(&sql)?;
        Ok(statement.query_map(arguments, |row| get_u64(row, 0))?.collect::<Result<_, _>>()?)
    }

    /// Reads the cycles that these events end, newest first. It skips those whose JSON lacks one of `texts`.
    fn load(&self, ends: &[u64], texts: &[String]) -> Result<Vec<(ChainLink, Cycle)>, Error> {
        let clause = "seq IN (SELECT value FROM json_each(?1)) AND NOT EXISTS (SELECT 1 FROM json_each(?2) WHERE NOT instr(lower(body), lower(value))) ORDER BY seq DESC";
        let mut cycles = Vec::new();
        for StoredEvent { seq, event, hash } in
            self.events(clause, [json!(ends).to_string(), json!(texts).to_string()])?
        {
            if let EventKind::CycleEnd(mut cycle) = event.body {
                cycle.update_lots();
                cycles.push((ChainLink { seq, hash }, *cycle));
            }
        }
        let ids = json!(cycles.iter().map(|(_, cycle)| cycle.id).collect::<Vec<_>>());
        let later = "seq IN (SELECT seq FROM cycle_index WHERE key IN ('cycle_note', 'cycle_signed') AND id IN (SELECT value FROM json_each(?))) ORDER BY seq";
        for StoredEvent { seq, event, .. } in self.events(later, [ids.to_string()])? {
            let Timed { time, time_suspect, body } = event;
            match body {
                EventKind::CycleNote { id, note, .. } if note.later => {
                    let own = cycles
                        .iter_mut()
                        .find(|(end, cycle)| Some(cycle.id) == id && end.seq < seq);
                    if let Some((_, cycle)) = own {
                        cycle.add_notes([Timed { time, time_suspect, body: note }]);
                    }
                }
                EventKind::CycleSigned { signature, .. } => {
                    let own = cycles.iter_mut().find(|(end, _)| end.hash == signature.cycle_hash);
                    if let Some((_, cycle)) = own {
                        cycle.signatures.push(Timed { time, time_suspect, body: signature });
                    }
                }
                _ => {}
            }
        }
        Ok(cycles)
    }
}
