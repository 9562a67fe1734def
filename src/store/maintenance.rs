//! The background thread for long work. It checks the whole store once, at the start. After that it
//! packs old readings, and makes the archives and the traces of finished cycles.
//!
//! This thread only reads the file. It hands each result to the writer, one at a time, so
//! that no commit takes long. It runs at a low priority, and pauses between its steps.

use std::ops::{Range, RangeInclusive};
use std::time::{Duration, Instant};

use rusqlite::OptionalExtension;

use super::format::chain::BatchRow;
use super::format::compression::Deflater;
use super::format::pack::{NewPack, Packer};
use super::query::reader::Reader;
use super::recovery::verify::{VerifyDepth, verify};
use super::retention::{archive_cycles, days_held, trace_cycles};
use super::state::MaintenanceResult;
use super::{Error, Limits, Store};
use crate::clock;
use crate::model::ChainLink;

const POLL_INTERVAL: Duration = Duration::from_millis(500);
const RETRY_DELAY: Duration = Duration::from_secs(10);
/// How many readings a pack should have for each channel. Shorter columns compress less well.
const READINGS_PER_CHANNEL: u64 = 1024;
/// The usual bounds on the readings in a pack. They limit the number of rows, and the memory that
/// packing takes.
const PACK_READINGS: RangeInclusive<u64> = 4096..=25_600;
/// Apart from its readings, each channel takes about as much memory as this many readings.
const CHANNEL_COST_IN_READINGS: u64 = 27;
/// With fewer readings for each channel, a pack would save little room and cost much time.
const MIN_READINGS_PER_CHANNEL: u64 = 64;
/// The longest wait between the end of a cycle and its trace. The wait is shorter with a short
/// `retention`, and there is none once the store has a quarter of `max_store`.
const MAX_TRACE_DELAY: Duration = Duration::from_secs(86_400);

enum PackOutcome {
    Done(NewPack),
    /// Nothing can be packed while the last reading's number is in this range.
    Wait(Range<u64>),
}

struct Maintenance<'a> {
    store: &'a Store,
    is_checked: bool,
    /// Nothing can be packed while the last reading's number is one of these.
    too_few: Range<u64>,
    /// No cycle waited for an archive when this was the number of the last event.
    all_archived_at: u64,
    trace_at: Instant,
    deflater: Option<Deflater>,
}

pub fn run(store: &Store) {
    crate::worker::lower_priority();
    let mut maintenance = Maintenance {
        store,
        is_checked: false,
        too_few: 0..0,
        all_archived_at: 0,
        trace_at: Instant::now(),
        deflater: None,
    };
    loop {
        let started = Instant::now();
        let state = store.state();
        if state.closing {
            return;
        }
        let is_ready = state.rounds.committed > 0 && state.problem.is_none();
        let is_busy = state.maintenance_result.is_some() || state.busy_since.is_some();
        drop(state);
        std::thread::sleep(match is_ready {
            false => POLL_INTERVAL,
            true if is_busy => POLL_INTERVAL / 50,
            true => match maintenance.do_next() {
                Ok(true) => started.elapsed().min(POLL_INTERVAL) / 2,
                Ok(false) => POLL_INTERVAL,
                Err(_) => RETRY_DELAY,
            },
        });
    }
}

impl Store {
    fn queue_maintenance_result(&self, maintenance_result: MaintenanceResult) {
        let mut state = self.state();
        state.maintenance_result = Some(maintenance_result);
        self.commit_within(&mut state, Duration::ZERO);
    }
}

impl Maintenance<'_> {
    /// Does one step of work, and returns whether there was any. If it meets damage, the writer
    /// replaces the store.
    fn do_next(&mut self) -> Result<bool, Error> {
        let store = self.store;
        if !std::mem::replace(&mut self.is_checked, true) {
            return store
                .read(|reader| verify(reader, None, VerifyDepth::Checksums, |_| ()))
                .map(|_| true);
        }
        let limits = store.state().limits;
        let last_event = store.heads().events.seq;
        if limits.cycle_retention.is_some() && self.all_archived_at != last_event {
            if let Some(archive) = store.read(|reader| archive_cycles::make_next(reader, limits))? {
                store.queue_maintenance_result(MaintenanceResult::Archive(archive));
                return Ok(true);
            }
            self.all_archived_at = last_event;
        }
        if !self.too_few.contains(&store.heads().readings.seq) {
            match store.read(|reader| pack(reader, limits, &mut self.deflater))? {
                PackOutcome::Done(packed) => {
                    store.queue_maintenance_result(MaintenanceResult::Pack(packed));
                    return Ok(true);
                }
                PackOutcome::Wait(numbers) => {
                    let size =
                        store.read(|reader| days_held::bytes_per_reading(&reader.connection))?;
                    let mut state = store.state();
                    self.too_few = numbers;
                    state.has_packing_left = false;
                    state.bytes_per_reading = size;
                }
            }
        }
        if Instant::now() < self.trace_at {
            return Ok(false);
        }
        let wait = if store.health().bytes > limits.max_bytes / 4 {
            Duration::ZERO
        } else {
            (limits.retention / 4).min(MAX_TRACE_DELAY)
        };
        let Some(traced) =
            store.read(|reader| trace_cycles::make_next(reader, wait, clock::now().wall))?
        else {
            self.trace_at = Instant::now() + (wait / 4).min(RETRY_DELAY);
            return Ok(false);
        };
        store.queue_maintenance_result(MaintenanceResult::Trace(traced));
        Ok(true)
    }
}

/// Packs the oldest batches, if there are enough.
fn pack(
    reader: &Reader,
    limits: Limits,
    deflater: &mut Option<Deflater>,
) -> Result<PackOutcome, Error> {
    // The size of the pack, in readings. Packs are deleted whole, so a small store gets small
    // packs.
    let wanted = |packer: &Packer| {
        let most = PACK_READINGS.end().saturating_sub(CHANNEL_COST_IN_READINGS * packer.channels());
        let usual =
            (READINGS_PER_CHANNEL * packer.channels()).min(most).max(*PACK_READINGS.start());
        usual.max(MIN_READINGS_PER_CHANNEL * packer.channels()).min(limits.max_bytes / 1024)
    };
    // Each page is read only once, so a small cache is enough.
    reader.connection.execute_batch("PRAGMA cache_size = -16")?;
    let head = reader.heads()?.readings.seq;
    let mut next = reader
        .connection
        .prepare("SELECT * FROM batches WHERE last_seq > ? ORDER BY last_seq LIMIT 1")?;
    let mut packer = Packer::default();
    let mut last_checked = None;
    let mut previous = None;
    let mut is_full = false;
    loop {
        // Each batch gets its own snapshot. This thread may be kept waiting, and the write-ahead
        // log grows for as long as a snapshot lasts.
        let snapshot = reader.connection.unchecked_transaction()?;
        let after = last_checked.map_or(0, |link: ChainLink| link.seq as i64);
        let Some(row) = next.query_row([after], BatchRow::read).optional()? else { break };
        is_full = !packer.follows(&row) || packer.readings() >= wanted(&packer);
        if is_full {
            break;
        }
        previous = previous.or(Some(reader.check_batch(&row, &mut last_checked)?));
        drop(snapshot);
        packer.add(row)?;
        packer.reserve_for(wanted(&packer));
    }
    let Some(previous) = previous.filter(|_| is_full) else {
        return Ok(PackOutcome::Wait(
            head..head + 1 + wanted(&packer).saturating_sub(packer.readings()),
        ));
    };
    Ok(packer.finish(previous, deflater.get_or_insert_with(Deflater::new)).map_or_else(
        || {
            tracing::error!("readings would not unpack as they were, so they stay unpacked; this is a fault in peroxd");
            PackOutcome::Wait(0..u64::MAX)
        },
        PackOutcome::Done,
    ))
}
