//! Finds readings whether they are still in the chain, or only in a cycle's archive.

use std::collections::HashMap;
use std::ops::{ControlFlow, Range};

use rusqlite::Params;

use super::cycles::RecordedCycle;
use super::reader::Reader;
use super::readings::Selection;
use crate::model::{Hole, Reading, WallTime};
use crate::store::Error;
use crate::store::format::archive::ArchiveRow;
use crate::store::format::chain::{self, get_u64};

impl Reader {
    /// Visits the readings of a cycle's channels within `times`, in order.
    pub fn cycle_readings(
        &self,
        recorded: &RecordedCycle,
        times: Range<WallTime>,
        visit: &mut dyn FnMut(Reading),
    ) -> Result<(), Error> {
        let channels = recorded.cycle.channel_names();
        let mut visit = |reading: Reading| {
            if channels.contains(&&reading.channel) && times.contains(&reading.time) {
                visit(reading);
            }
        };
        let mut numbers = recorded.readings.numbers.clone();
        for seq in self.archives_where("cycle_seq = ?", [recorded.seq as i64])? {
            let Some(archive) = self.archive(seq)? else { continue };
            self.visit_chain(&times, numbers.start..archive.numbers.start, &mut visit)?;
            archive.visit(|_, reading| visit(reading))?;
            numbers.start = archive.numbers.end;
        }
        self.visit_chain(&times, numbers, &mut visit)
    }

    fn visit_chain(
        &self,
        times: &Range<WallTime>,
        numbers: Range<u64>,
        mut visit: impl FnMut(Reading),
    ) -> Result<(), Error> {
        let mut outcome = Ok(());
        if !numbers.is_empty() {
            self.readings_in(&Selection { times: times.clone(), numbers }, None, |reading| {
                outcome = reading.map(&mut visit);
                if outcome.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            })?;
        }
        outcome
    }

    /// Like `readings_in`, but first visits those that only archives still have, cycle by cycle.
    pub fn all_readings_in(
        &self,
        times: Range<WallTime>,
        channel: Option<&str>,
        mut visit: impl FnMut(Result<Reading, Error>) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        // Damaged anchors show as errors in the readings that follow a hole.
        let holes = chain::anchors(&self.connection).unwrap_or_default().readings;
        let deleted_through = holes.last().map_or(0, |hole| hole.through.seq) as i64;
        let test = "last_ms >= ? AND first_ms < ? AND start_seq <= ?";
        // The archives of two cycles share the readings around the end of the first.
        let mut last_numbers = HashMap::new();
        let mut flow = ControlFlow::Continue(());
        for seq in self.archives_where(test, [times.start.0, times.end.0, deleted_through])? {
            let take = |number: u64, reading: Reading| {
                let has_it = |hole: &Hole| (hole.after + 1..=hole.through.seq).contains(&number);
                let is_wanted = times.contains(&reading.time)
                    && channel.is_none_or(|name| *reading.channel == *name)
                    && holes.iter().any(has_it)
                    && last_numbers.get(&reading.channel) < Some(&number);
                if is_wanted && flow.is_continue() {
                    last_numbers.insert(reading.channel.clone(), number);
                    flow = visit(Ok(self.marked(number, reading)));
                }
            };
            if let Err(error) =
                self.archive(seq).and_then(|it| it.map_or(Ok(()), |it| it.visit(take)))
            {
                flow = visit(Err(error));
            }
            if flow.is_break() {
                return Ok(());
            }
        }
        self.readings_in(&times.into(), channel, visit)
    }

    fn archives_where(&self, test: &str, arguments: impl Params) -> Result<Vec<u64>, Error> {
        let sql = format!("SELECT seq FROM archives WHERE {test} ORDER BY seq");
        let mut statement = self.connection.prepare_cached(&sql)?;
        Ok(statement.query_map(arguments, |row| get_u64(row, 0))?.collect::<Result<_, _>>()?)
    }

    fn archive(&self, seq: u64) -> Result<Option<ArchiveRow>, Error> {
        self.check_deadline()?;
        let _snapshot = self.connection.unchecked_transaction()?;
        ArchiveRow::load(&self.connection, seq)
    }
}
