//! Gives the outputs the records that they have yet to deliver, and notes what their servers
//! acknowledge.
//!
//! The records usually come from the store. After a damaged store has been set aside, its
//! undelivered records are read from the old file, as far as they are intact. Those that cannot be
//! read are counted once in a `data_loss` event, and the outputs skip them.

use std::ops::Range;

use rangemap::RangeSet;

use super::format::chain::{self, Heads};
use super::format::ledger::SetAsideStore;
use super::query::reader::{Reader, StoredEvent};
use super::{DeliveryProgress, Error, Store, writer};
use crate::model::{EventKind, Reading, RecordCounts, WallTime};

type NumberedReadings = Vec<(u64, Reading)>;

impl Store {
    /// Looks at an output's progress, beside the committed heads.
    pub fn progress<T>(&self, output: &str, look: impl FnOnce(&DeliveryProgress, Heads) -> T) -> T {
        let state = self.state();
        let heads = state.heads.unwrap_or_default();
        look(state.progress.get(output).unwrap_or(&DeliveryProgress::default()), heads)
    }

    /// Notes that the server has acknowledged these readings.
    pub fn delivered_readings(&self, output: &str, numbers: Range<u64>) {
        self.advance(output, |progress| progress.add_readings(numbers));
    }

    /// Notes that the server has acknowledged these events. The progress moves only if every
    /// earlier event has been delivered, or is absent from the store.
    pub fn delivered_events(&self, output: &str, numbers: Range<u64>) {
        let absent = self.state().absent_events.get(&(numbers.start - 1)).map(|run| run.start);
        self.advance(output, |progress| {
            if absent.unwrap_or(numbers.start) <= progress.events + 1 {
                progress.events = progress.events.max(numbers.end - 1);
            }
        });
    }

    fn advance(&self, output: &str, change: impl FnOnce(&mut DeliveryProgress)) {
        let mut state = self.state();
        let Some(progress) = state.progress.get_mut(output) else { return };
        change(progress);
        if state.due.is_none() {
            let delay = writer::PROGRESS_DELAY.max(state.limits.commit_interval);
            self.commit_within(&mut state, delay);
        }
    }

    /// Finds the first set-aside store that passes `holds`. The reader is `None` if its file cannot
    /// be opened.
    fn open_set_aside(
        &self,
        holds: impl Fn(&SetAsideStore) -> bool,
    ) -> Option<(SetAsideStore, Option<Reader>)> {
        let old_store = self.state().set_aside.iter().find(|old_store| holds(old_store))?.clone();
        let reader = Reader::salvage(&self.path().with_file_name(&old_store.file_name)).ok();
        Some((old_store, reader))
    }

    fn count_damaged(&self, old_store: &SetAsideStore, lost: RecordCounts) {
        if !lost.is_zero() {
            self.state().dropped += lost.total();
            self.record(EventKind::loss(
                &format!("they were undelivered, and cannot be read from {}", old_store.file_name),
                lost,
            ));
        }
    }

    /// Returns the first `limit` readings among `numbers`, and the number to go on from.
    pub fn backlog_readings(
        &self,
        numbers: Range<u64>,
        limit: usize,
    ) -> Result<(NumberedReadings, u64), Error> {
        let Some((old_store, reader)) =
            self.open_set_aside(|old_store| numbers.start <= old_store.readings)
        else {
            return self.read(|reader| reader.readings_numbered(numbers.clone(), limit));
        };
        let numbers = numbers.start..numbers.end.min(old_store.readings + 1);
        let mut readings = reader
            .map(|reader| intact_readings(&reader, numbers.clone(), limit + 1))
            .unwrap_or_default();
        let end = readings.get(limit).map_or(numbers.end, |(seq, _)| *seq);
        readings.truncate(limit);
        let found: RangeSet<u64> = readings.iter().map(|&(seq, _)| seq..seq + 1).collect();
        let mut lost = 0;
        for gap in found.gaps(&(numbers.start..end)) {
            let mut state = self.state();
            let uncounted = state.damaged_readings.gaps(&gap).map(|run| run.end - run.start);
            lost += uncounted.sum::<u64>();
            state.damaged_readings.insert(gap.clone());
            let outputs: Vec<_> = state.progress.keys().cloned().collect();
            drop(state);
            for output in outputs {
                self.delivered_readings(&output, gap.clone());
            }
        }
        self.count_damaged(&old_store, RecordCounts { readings: lost, events: 0 });
        Ok((readings, end))
    }

    /// Returns the first `limit` events after `seq`. It notes the numbers that are absent, so that
    /// the progress can pass over them.
    pub fn backlog_events(&self, seq: u64, limit: u32) -> Result<Vec<StoredEvent>, Error> {
        let mut after = seq;
        let mut events = Vec::new();
        while events.is_empty()
            && let Some((old_store, reader)) =
                self.open_set_aside(|old_store| after < old_store.events)
        {
            let (pruned, until) = match &reader {
                Some(reader) => {
                    let pruned = chain::anchors(&reader.connection).unwrap_or_default().events.seq;
                    (pruned, old_store.events.min(after.max(pruned) + u64::from(limit)))
                }
                None => (0, old_store.events),
            };
            let read = |reader: &Reader| {
                let spared = reader
                    .events("seq > ? AND seq <= ? ORDER BY seq", [after as i64, pruned as i64]);
                let each = (after.max(pruned) + 1..=until)
                    .flat_map(|seq| reader.events("seq = ?", [seq as i64]).unwrap_or_default());
                spared.unwrap_or_default().into_iter().chain(each).collect()
            };
            events = reader.as_ref().map(read).unwrap_or_default();
            let counted = self.state().damaged_events.max(after).max(pruned);
            let intact = events.iter().filter(|event| event.seq > counted).count() as u64;
            self.state().damaged_events = counted.max(until);
            let lost = until.saturating_sub(counted) - intact;
            self.count_damaged(&old_store, RecordCounts { readings: 0, events: lost });
            after = until;
        }
        if events.is_empty() {
            events = self
                .read(|reader| reader.events_after(after, WallTime::MIN..WallTime::MAX, limit))?;
        }
        let mut state = self.state();
        let mut next = seq + 1;
        for event in &events {
            if event.seq > next {
                state.absent_events.insert(next..event.seq);
            }
            next = event.seq + 1;
        }
        Ok(events)
    }
}

/// Reads from a damaged file, and skips the readings that cannot be read or that fail their check.
fn intact_readings(reader: &Reader, numbers: Range<u64>, limit: usize) -> NumberedReadings {
    let mut readings = Vec::new();
    let mut next = numbers.start;
    while readings.len() < limit && next < numbers.end {
        next = match reader.next_numbered(next..numbers.end, limit, true, &mut readings) {
            Ok(after) => after.unwrap_or(numbers.end).max(next + 1),
            Err(_) => first_readable(reader, next..numbers.end),
        };
    }
    readings
}

/// Searches for the next readable number. The first of `numbers` is known to be unreadable.
fn first_readable(reader: &Reader, numbers: Range<u64>) -> u64 {
    let is_readable =
        |seq: u64| reader.next_numbered(seq..seq + 1, 0, true, &mut Vec::new()).is_ok();
    let mut bad = numbers.start;
    let mut step = 1;
    while bad + step < numbers.end && !is_readable(bad + step) {
        // The step grows slowly, so that the search does not jump over an intact stretch between
        // two damaged ones.
        bad += step;
        step += step.div_ceil(8);
    }
    let mut good = numbers.end.min(bad + step);
    while good - bad > 1 {
        let middle = bad.midpoint(good);
        if is_readable(middle) { good = middle } else { bad = middle }
    }
    good
}
