//! Follows which cycles were under way as the pruning of events goes from older events to newer ones,
//! and says which events their reports need.

use rusqlite::{Connection, OptionalExtension};

use crate::model::{EventKind, Name};
use crate::store::Error;
use crate::store::format::chain::{EventRow, get_u64};

/// An alarm that chatters must not push other cycles' records out of the store. So a cycle keeps only
/// this many alarm events, and then only what people did, up to as many as a report lists.
const MAX_AUTOMATIC_EVENTS: u64 = 100;
const MAX_EVENTS: u64 = 500;

struct CycleUnderWay {
    /// The number of its `cycle_end` event.
    end_seq: u64,
    /// Its chamber and its channels. `None` while it is running, which stands for all.
    places: Option<Vec<Name>>,
    spared: u64,
}

pub struct CyclesUnderWay<'a> {
    connection: &'a Connection,
    running: &'a [u64],
    cycles: Vec<CycleUnderWay>,
}

impl<'a> CyclesUnderWay<'a> {
    /// Begins after the event with this number. `running` are the ids of the cycles that are running now.
    pub fn at(connection: &'a Connection, seq: u64, running: &'a [u64]) -> Result<Self, Error> {
        let sql = "SELECT id, seq FROM cycle_index WHERE key = 'cycle_start' AND seq <= ?1
                   AND id NOT IN (SELECT id FROM cycle_index WHERE key = 'cycle_end' AND seq <= ?1)";
        let mut all = Self { connection, running, cycles: Vec::new() };
        for row in connection
            .prepare(sql)?
            .query_map([seq as i64], |row| Ok((get_u64(row, 0)?, get_u64(row, 1)?)))?
        {
            let (id, start_seq) = row?;
            all.add(id, start_seq)?;
        }
        Ok(all)
    }

    fn add(&mut self, id: u64, start_seq: u64) -> Result<(), Error> {
        let sql = "SELECT * FROM events WHERE seq = (SELECT max(seq) FROM cycle_index WHERE key = 'cycle_end' AND id = ?)";
        let end = self
            .connection
            .prepare_cached(sql)?
            .query_row([id as i64], EventRow::read)
            .optional()?;
        let (end_seq, places) =
            match end.as_ref().map(EventRow::event).transpose()?.map(|it| it.body).zip(end) {
                Some((EventKind::CycleEnd(cycle), row)) => {
                    (row.seq, Some(cycle.channels.into_keys().chain([cycle.channel]).collect()))
                }
                _ if self.running.contains(&id) => (u64::MAX, None),
                _ => return Ok(()),
            };
        let sql = "SELECT count(*) FROM kept JOIN events USING (seq) WHERE kept.seq > ? AND +kind = 'alarm'";
        let spared = self
            .connection
            .prepare_cached(sql)?
            .query_row([start_seq as i64], |row| get_u64(row, 0))?;
        self.cycles.push(CycleUnderWay { end_seq, places, spared });
        Ok(())
    }

    /// Takes the next event. Returns whether it is an alarm or a clock step that a report needs.
    pub fn pass(&mut self, row: &EventRow) -> Result<bool, Error> {
        self.cycles.retain(|cycle| cycle.end_seq > row.seq);
        let is_of_note = matches!(&*row.kind, "cycle_start" | "clock_step")
            || (row.kind == "alarm" && !self.cycles.is_empty());
        let (channel, limit) = match is_of_note
            .then(|| row.event())
            .transpose()?
            .map(|event| event.body)
        {
            Some(EventKind::CycleStart { id, .. }) => return self.add(id, row.seq).map(|()| false),
            Some(EventKind::Alarm { status, by: Some(_), .. }) => {
                (Some(status.channel), MAX_EVENTS)
            }
            Some(EventKind::Alarm { status, .. }) => (Some(status.channel), MAX_AUTOMATIC_EVENTS),
            Some(EventKind::ClockStep { suspect_readings: Some(_), .. }) => return Ok(true),
            Some(EventKind::ClockStep { .. }) => (None, MAX_EVENTS),
            _ => return Ok(false),
        };
        let needs_it = |cycle: &&mut CycleUnderWay| {
            cycle.spared < limit
                && cycle
                    .places
                    .as_ref()
                    .zip(channel.as_ref())
                    .is_none_or(|(places, it)| places.contains(it))
        };
        Ok(self.cycles.iter_mut().find(needs_it).map(|cycle| cycle.spared += 1).is_some())
    }
}
