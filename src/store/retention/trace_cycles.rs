//! Makes a trace of each finished cycle, so that its charts outlast its readings.
//!
//! The maintenance thread makes the traces, oldest cycle first. The writer stores each as an
//! attachment, with a `cycle_trace` event. `query/cycle_trace.rs` has the stored form.

use std::time::Duration;

use rusqlite::Connection;

use crate::model::{ChainLink, EventKind, Stamp, Timed, WallTime};
use crate::store::Error;
use crate::store::format::attachment::Attachment;
use crate::store::format::compression::to_bytes;
use crate::store::format::ledger::Ledger;
use crate::store::query::cycle_trace::{SLICES, Trace};
use crate::store::query::reader::Reader;

const MAX_CHANNELS: usize = 64;

/// A trace that is not in the store yet.
#[derive(Debug)]
pub struct NewTrace {
    /// The number of the cycle's `cycle_end` event.
    seq: u64,
    /// `None` if the cycle has no readings left.
    record: Option<(EventKind, Attachment)>,
}

/// Makes the trace of the oldest cycle that has none, if that cycle ended at least `age` ago.
pub fn make_next(reader: &Reader, age: Duration, now: WallTime) -> Result<Option<NewTrace>, Error> {
    let traced = Ledger::load(&reader.connection)?.unwrap_or_default().traced;
    let Some(stored) = reader.next_cycle_end(traced)? else { return Ok(None) };
    let is_due = u128::from(now.0.abs_diff(stored.event.time.0)) >= age.as_millis();
    if !is_due {
        return Ok(None);
    }
    let EventKind::CycleEnd(cycle) = stored.event.body else { return Ok(None) };
    let recorded = reader.locate_cycle(ChainLink { seq: stored.seq, hash: stored.hash }, *cycle)?;
    let trace = |name| Ok(Trace::of(name, &reader.history_of_readings(&recorded, name, SLICES)?));
    let names = recorded.cycle.channel_names().into_iter().take(MAX_CHANNELS);
    let traces = names.map(trace).collect::<Result<Vec<_>, Error>>()?;
    let record = traces.iter().any(|trace| trace.readings > 0).then(|| {
        let attachment = Attachment::new(&to_bytes(&traces));
        let id = recorded.cycle.id;
        let channel = recorded.cycle.channel.clone();
        (EventKind::CycleTrace { id, channel, trace: attachment.hash.clone() }, attachment)
    });
    Ok(Some(NewTrace { seq: stored.seq, record }))
}

impl NewTrace {
    pub fn insert(
        &self,
        connection: &Connection,
        ledger: &mut Ledger,
        now: Stamp,
    ) -> Result<(), Error> {
        // The store may have been replaced since the trace was made.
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
pub fn is_pending(connection: &Connection, ledger: &Ledger, time: WallTime) -> Result<bool, Error> {
    let sql = "SELECT 1 FROM events WHERE kind = 'cycle_end' AND +seq > ? AND body ->> 'start' < ?";
    Ok(connection.prepare_cached(sql)?.exists((ledger.traced as i64, time.to_string()))?)
}
