//! What a cycle's charts need, kept for when its readings have gone.

use std::time::Duration;

use rusqlite::Connection;
use serde::{Deserialize, Serialize};

use super::history::History;
use super::reader::Reader;
use crate::model::{
    ChainLink, EventKind, Field, FieldSet, Keyword, Name, Stamp, Timed, Values, WallTime,
};
use crate::store::Error;
use crate::store::format::attachment::Attachment;
use crate::store::format::chain::Ledger;
use crate::store::format::segment::to_bytes;

const SLICES: u32 = 180;
const MAX_CHANNELS: usize = 64;
/// Those that the saturation chart draws from.
const TRAIL: FieldSet = FieldSet::of(&[
    Field::Temperature,
    Field::Pressure,
    Field::Rh,
    Field::ColdestRs,
    Field::H2o2Ppm,
    Field::Coldest,
]);

/// One channel's. A cycle's attachment is a list of these, in postcard's format. Times are in
/// milliseconds after `start`.
#[derive(Serialize, Deserialize)]
pub struct Trace {
    channel: Name,
    start: i64,
    length: i64,
    readings: u64,
    /// For each of the fields.
    runs: Vec<Vec<Vec<(i64, f32)>>>,
    gaps: Vec<(i64, i64)>,
    partial: Vec<(i64, i64)>,
    /// For each slice.
    trail: Vec<Vec<(u8, f32)>>,
}

impl Trace {
    pub const FIELDS: FieldSet =
        FieldSet::of(&[Field::Rh, Field::Rs, Field::ColdestRs, Field::H2o2Ppm]);

    fn of(channel: &Name, history: &History) -> Self {
        let start = history.times.start.0;
        let run = |dots: Vec<(WallTime, f32)>| {
            dots.into_iter().map(|dot| (dot.0.0 - start, dot.1)).collect()
        };
        let values = |values: &Option<Values>| {
            values
                .unwrap_or_default()
                .only(TRAIL)
                .iter()
                .map(|(field, value)| (field as u8, value))
                .collect()
        };
        Self {
            channel: channel.clone(),
            start,
            length: history.times.end.0 - start,
            readings: history.readings,
            runs: Self::FIELDS
                .iter()
                .map(|field| history.runs(field).into_iter().map(run).collect())
                .collect(),
            gaps: history.gaps.iter().map(|gap| (gap.start.0 - start, gap.end.0 - start)).collect(),
            partial: history
                .partial
                .iter()
                .map(|it| (it.start().0 - start, it.end().0 - start))
                .collect(),
            trail: history.trail.iter().map(values).collect(),
        }
    }

    pub fn history(attachment: &[u8], channel: &Name) -> Option<History> {
        let all: Vec<Self> = postcard::from_bytes(attachment).ok()?;
        let trace = all.into_iter().find(|trace| trace.channel == *channel)?;
        let at = |offset: i64| WallTime(trace.start + offset);
        let mut history = History::new(at(0)..at(trace.length), Self::FIELDS, SLICES);
        for (series, runs) in trace.runs.iter().enumerate().take(Self::FIELDS.iter().count()) {
            for run in runs {
                history.put_run(series, run.iter().map(|dot| (at(dot.0), dot.1)));
            }
        }
        for (slice, own) in history.trail.iter_mut().zip(&trace.trail) {
            for &(field, value) in own {
                slice
                    .get_or_insert_default()
                    .set(*Field::ALL.get(usize::from(field))?, value.into());
            }
        }
        history.gaps = trace.gaps.iter().map(|gap| at(gap.0)..at(gap.1)).collect();
        history.partial = trace.partial.iter().map(|span| at(span.0)..=at(span.1)).collect();
        (history.readings, history.is_trace) = (trace.readings, true);
        Some(history)
    }
}

/// A trace that is not in the store yet.
#[derive(Debug)]
pub struct Traced {
    /// Of the cycle's end.
    seq: u64,
    /// `None` if the cycle has no readings left.
    record: Option<(EventKind, Attachment)>,
}

/// Of the oldest cycle without one, if that ended at least `age` ago.
pub fn make_next(reader: &Reader, age: Duration, now: WallTime) -> Result<Option<Traced>, Error> {
    let traced = Ledger::load(&reader.connection)?.unwrap_or_default().traced;
    let clause = "seq = (SELECT min(+seq) FROM events WHERE kind = 'cycle_end' AND +seq > ?)";
    let Some(stored) = reader.events(clause, [traced as i64])?.pop() else { return Ok(None) };
    let is_due = u128::from(now.0.abs_diff(stored.event.time.0)) >= age.as_millis();
    let (EventKind::CycleEnd(cycle), true) = (stored.event.body, is_due) else { return Ok(None) };
    let recorded = reader.place(ChainLink { seq: stored.seq, hash: stored.hash }, *cycle)?;
    let trace = |name| Ok(Trace::of(name, &reader.history_of_readings(&recorded, name, SLICES)?));
    let names = recorded.cycle.channel_names().into_iter().take(MAX_CHANNELS);
    let traces = names.map(trace).collect::<Result<Vec<_>, Error>>()?;
    let record = traces.iter().any(|trace| trace.readings > 0).then(|| {
        let attachment = Attachment::new(&to_bytes(&traces));
        let (id, channel) = (recorded.cycle.id, recorded.cycle.channel.clone());
        (EventKind::CycleTrace { id, channel, trace: attachment.hash.clone() }, attachment)
    });
    Ok(Some(Traced { seq: stored.seq, record }))
}

impl Traced {
    pub fn insert(
        &self,
        connection: &Connection,
        ledger: &mut Ledger,
        now: Stamp,
    ) -> Result<(), Error> {
        // The store may have been replaced since.
        let is_there =
            connection.prepare("SELECT 1 FROM events WHERE seq = ?")?.exists([self.seq as i64])?;
        if let Some((event, attachment)) =
            self.record.as_ref().filter(|_| is_there && self.seq > ledger.traced)
        {
            attachment.insert(connection, ledger)?;
            ledger.append_event(connection, &Timed::new(now, event.clone()))?;
        }
        ledger.traced = ledger.traced.max(self.seq);
        Ok(())
    }
}

/// Whether a cycle that started before `time` still awaits its trace.
pub fn is_awaited(connection: &Connection, ledger: &Ledger, time: WallTime) -> Result<bool, Error> {
    let sql = "SELECT 1 FROM events WHERE kind = 'cycle_end' AND +seq > ? AND body ->> 'start' < ?";
    Ok(connection.prepare_cached(sql)?.exists((ledger.traced as i64, time.to_string()))?)
}
