//! Finds a finished cycle's place in the record, its alarm events and its charts' histories.
//!
//! The clock can step during a cycle. So the events and readings of a cycle are found by their
//! numbers where those are known, and not by their times alone.

use std::ops::Range;

use rusqlite::params;

use super::cycle_trace::Trace;
use super::history::History;
use super::reader::{Reader, StoredEvent};
use super::readings::{ANY_NUMBER, Selection};
use crate::model::{ChainLink, Cycle, EventKind, Name, WallTime};
use crate::store::Error;
use crate::store::format::{attachment, chain};

/// A cycle's start time is earlier than its `cycle_start` event. So the search for its readings
/// starts this many before the event, which is more than are stored in that time.
pub const LEAD_IN_READINGS: u64 = 2000;
/// Different devices' readings are stored a little out of order. Only a larger step back in time
/// counts as a step of the clock.
const MIN_STEP_BACK_MS: i64 = 700;
const READINGS_PER_PAGE: usize = 4096;

/// A finished cycle, and where it lies in the record.
pub struct RecordedCycle {
    pub cycle: Cycle,
    /// The number of its `cycle_end` event.
    pub seq: u64,
    /// The hash of that event, which a signature names.
    pub hash: [u8; 32],
    /// The number of its `cycle_start` event, unless that has been deleted.
    pub(super) start_seq: Option<u64>,
    pub readings: Selection,
    /// The clock's steps while it ran: when, and by how many seconds.
    pub steps: Vec<(WallTime, f64)>,
    /// The clock was in doubt when the cycle started.
    pub is_time_suspect: bool,
    /// The clock was stepped forward by this many seconds after it, and had been behind until then.
    pub later_step: Option<f64>,
    /// Events of its time have been deleted at the size cap.
    pub has_pruned_events: bool,
}

impl Reader {
    /// Returns the first `cycle_end` event after the event with this number.
    pub(in crate::store) fn next_cycle_end(
        &self,
        after: u64,
    ) -> Result<Option<StoredEvent>, Error> {
        let clause = "seq = (SELECT min(+seq) FROM events WHERE kind = 'cycle_end' AND +seq > ?)";
        Ok(self.events(clause, [after as i64])?.pop())
    }

    /// Works out which events and readings belong to the cycle whose `cycle_end` event is `end`.
    pub(in crate::store) fn locate_cycle(
        &self,
        end: ChainLink,
        cycle: Cycle,
    ) -> Result<RecordedCycle, Error> {
        let ChainLink { seq, hash } = end;
        // The start is a few events before the end, so `+kind` makes SQLite go back from there.
        let start =
            "+kind = 'cycle_start' AND seq < ? AND body ->> 'id' = ? ORDER BY seq DESC LIMIT 1";
        let start = self.events(start, params![seq as i64, cycle.id as i64])?.pop();
        let is_time_suspect = start.as_ref().is_some_and(|start| start.event.time_suspect);
        let mut numbers = match (start.as_ref().map(|start| &start.event.body), cycle.last_reading)
        {
            (Some(EventKind::CycleStart { after_reading: Some(first), .. }), Some(last)) => {
                first.saturating_sub(LEAD_IN_READINGS)..last + 1
            }
            _ => ANY_NUMBER,
        };
        let start_seq = start.map(|start| start.seq);
        let steps = "kind = 'clock_step' AND +seq > ? AND +seq < ? ORDER BY +seq LIMIT 100";
        let step = |StoredEvent { event, .. }| {
            if let EventKind::ClockStep { seconds, .. } = event.body {
                Some((event.time, seconds))
            } else {
                None
            }
        };
        let steps = self.events(steps, [start_seq.unwrap_or(seq) as i64, seq as i64])?;
        let steps: Vec<_> = steps.into_iter().filter_map(step).collect();
        if is_time_suspect && steps.is_empty() && numbers != ANY_NUMBER {
            numbers.start = self.after_last_step_back(numbers.clone())?;
        }
        let by_duration = WallTime(cycle.start.0 + (cycle.duration_s * 1e3) as i64);
        let end =
            cycle.end.filter(|&end| steps.is_empty() && end >= cycle.start).unwrap_or(by_duration);
        let readings = Selection { times: cycle.start..WallTime(end.0 + 1), numbers };
        let later_step = self.step_after(seq, &readings.numbers);
        let has_pruned_events =
            start_seq.unwrap_or(0) < chain::anchors(&self.connection)?.events.seq;
        Ok(RecordedCycle {
            cycle,
            seq,
            hash,
            start_seq,
            readings,
            steps,
            is_time_suspect,
            later_step,
            has_pruned_events,
        })
    }

    /// Returns the number of the first reading after the clock last stepped back, or the first of
    /// `numbers` if it did not. Earlier readings may have the same times as the cycle's own.
    fn after_last_step_back(&self, numbers: Range<u64>) -> Result<u64, Error> {
        let mut first = numbers.start;
        let mut next = numbers.start;
        let mut last = WallTime::MIN;
        while next < numbers.end {
            let page;
            (page, next) = self.readings_numbered(next..numbers.end, READINGS_PER_PAGE)?;
            for (seq, reading) in page {
                if std::mem::replace(&mut last, reading.time).0 > reading.time.0 + MIN_STEP_BACK_MS
                {
                    first = seq;
                }
            }
        }
        Ok(first)
    }

    /// Returns the first `limit` alarm events of the cycle's chamber and channels.
    pub fn alarm_events(
        &self,
        recorded: &RecordedCycle,
        limit: u32,
    ) -> Result<Vec<StoredEvent>, Error> {
        let RecordedCycle { cycle, seq, start_seq, .. } = recorded;
        let channels = serde_json::json!([cycle.channel_names(), vec![&cycle.channel]].concat());
        let since = if start_seq.is_some() { WallTime::MIN } else { cycle.start };
        let clause = "seq > ? AND seq < ? AND +kind = 'alarm' AND +time_ms >= ?
                      AND body ->> 'channel' IN (SELECT value FROM json_each(?)) ORDER BY seq LIMIT ?";
        self.events(
            clause,
            params![
                start_seq.unwrap_or(0) as i64,
                *seq as i64,
                since.0,
                channels.to_string(),
                limit
            ],
        )
    }

    /// Returns one channel's history for the cycle's charts. It comes from the readings, or from
    /// the cycle's trace if that was made from more readings than are left.
    pub fn cycle_history(
        &self,
        recorded: &RecordedCycle,
        channel: &Name,
        slices: u32,
    ) -> Result<History, Error> {
        let history = self.history_of_readings(recorded, channel, slices)?;
        let clause =
            "kind = 'cycle_trace' AND +seq > ? AND body ->> 'id' = ? ORDER BY +seq LIMIT 1";
        let event = self.events(clause, [recorded.seq as i64, recorded.cycle.id as i64])?.pop();
        let Some(hash) = event.as_ref().and_then(|stored| stored.event.body.attachment()) else {
            return Ok(history);
        };
        let traced = Trace::history(&attachment::load(&self.connection, hash)?, channel);
        Ok(traced.filter(|traced| traced.readings > history.readings).unwrap_or(history))
    }

    /// Makes the history from the stored readings. Times after a step of the clock are shifted, as
    /// if the clock had not stepped.
    pub(in crate::store) fn history_of_readings(
        &self,
        recorded: &RecordedCycle,
        channel: &Name,
        slices: u32,
    ) -> Result<History, Error> {
        let Selection { times, numbers } = recorded.readings.clone();
        if recorded.steps.is_empty() || numbers == ANY_NUMBER {
            return History::read(self, channel, recorded.readings.clone(), Trace::FIELDS, slices);
        }
        let mut history = History::new(times, Trace::FIELDS, slices);
        let mut steps = recorded.steps.iter().map(|(_, seconds)| (seconds * 1e3) as i64).peekable();
        let mut next = numbers.start;
        let mut shift = 0;
        let mut last: Option<WallTime> = None;
        while next < numbers.end {
            self.check_deadline()?;
            let page;
            (page, next) = self.readings_numbered(next..numbers.end, READINGS_PER_PAGE)?;
            for (_, mut reading) in page {
                let jump = last.replace(reading.time).map_or(0, |last| reading.time.0 - last.0);
                shift += steps.next_if(|step| (jump - step).abs() < jump.abs()).unwrap_or(0);
                reading.time.0 -= shift;
                if reading.channel == *channel && history.times.contains(&reading.time) {
                    history.add(&reading);
                }
            }
        }
        history.finish();
        Ok(history)
    }
}
