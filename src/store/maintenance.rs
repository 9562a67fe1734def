//! The thread for long work: checking the store at the start, packing old readings, and tracing cycles.
//!
//! It only reads. What it has made goes to the writer, one bounded piece at a time.

use std::ops::{Range, RangeInclusive};
use std::time::{Duration, Instant};

use rusqlite::OptionalExtension;

use super::format::chain::BatchRow;
use super::format::compression::Deflater;
use super::format::pack::{NewPack, Packer};
use super::query::reader::Reader;
use super::recovery::verify::{Depth, verify};
use super::retention::{capacity, trace_cycles};
use super::state::MaintenanceResult;
use super::{Error, Limits, Store};
use crate::clock;
use crate::model::ChainLink;

const POLL_INTERVAL: Duration = Duration::from_millis(500);
const RETRY_DELAY: Duration = Duration::from_secs(10);
/// Shorter columns pack less well; the bounds hold down the rows, and the memory that a step takes.
const READINGS_PER_CHANNEL: u64 = 1024;
const PACK_READINGS: RangeInclusive<u64> = 4096..=25_600;
/// Beside its readings, a channel takes the memory of about so many.
const CHANNEL_COST_IN_READINGS: u64 = 27;
/// With fewer, a pack would save little room and cost much time.
const MIN_READINGS_PER_CHANNEL: u64 = 64;
/// A cycle is traced well before its readings can go, and at once in a store that is filling.
const MAX_TRACE_DELAY: Duration = Duration::from_secs(86_400);
/// Polling and alarms go first.
const NICENESS: i32 = 10;

enum PackOutcome {
    Done(NewPack),
    /// While the last reading's number is one of these.
    Wait(Range<u64>),
}

struct Maintenance<'a> {
    store: &'a Store,
    is_checked: bool,
    /// Nothing can be packed while the last reading's number is one of these.
    too_few: Range<u64>,
    trace_at: Instant,
    deflater: Option<Deflater>,
}

pub fn run(store: &Store) {
    // Without it the work is merely less polite.
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), NICENESS);
    let mut maintenance = Maintenance {
        store,
        is_checked: false,
        too_few: 0..0,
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
    /// Returns whether there was anything to do. Damage that it meets has the store replaced.
    fn do_next(&mut self) -> Result<bool, Error> {
        let store = self.store;
        if !std::mem::replace(&mut self.is_checked, true) {
            return store
                .read(|reader| verify(reader, None, Depth::Checksums, |_| ()))
                .map(|_| true);
        }
        let limits = store.state().limits;
        if !self.too_few.contains(&store.heads().readings.seq) {
            match store.read(|reader| pack(reader, limits, &mut self.deflater))? {
                PackOutcome::Done(packed) => {
                    store.queue_maintenance_result(MaintenanceResult::Pack(packed));
                    return Ok(true);
                }
                PackOutcome::Wait(numbers) => {
                    let size =
                        store.read(|reader| capacity::bytes_per_reading(&reader.connection))?;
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
    // A small store must be able to delete a small part of itself.
    let wanted = |packer: &Packer| {
        let most = PACK_READINGS.end().saturating_sub(CHANNEL_COST_IN_READINGS * packer.channels());
        let usual =
            (READINGS_PER_CHANNEL * packer.channels()).min(most).max(*PACK_READINGS.start());
        usual.max(MIN_READINGS_PER_CHANNEL * packer.channels()).min(limits.max_bytes / 1024)
    };
    // Each page is read once.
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
        // This thread may be kept waiting, and the log grows for as long as a snapshot lasts.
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
