//! The thread for long work: checking the store at the start, and packing old readings.
//!
//! It only reads. What it has made goes to the writer, one bounded piece at a time.

use std::ops::{Range, RangeInclusive};
use std::time::{Duration, Instant};

use super::chain::BatchRow;
use super::pack::{Packed, Packer};
use super::verify::{Depth, verify};
use super::{Error, Limits, Reader, Store};

const LOOK_EVERY: Duration = Duration::from_millis(500);
const RETRY_TIME: Duration = Duration::from_secs(30);
/// Shorter columns pack less well; the bounds hold down the rows, and the memory that a step takes.
const READINGS_A_CHANNEL: u64 = 1024;
const PACK_READINGS: RangeInclusive<u64> = 4096..=32_768;
/// Polling and alarms go first.
const NICENESS: i32 = 10;

#[derive(Debug)]
pub enum Chore {
    Pack(Packed),
}

enum Packing {
    Done(Packed),
    /// While the last reading's number is one of these.
    Wait(Range<u64>),
}

pub fn run(store: &Store) {
    // Without it the work is merely less polite.
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), NICENESS);
    let (mut is_checked, mut waiting) = (false, 0..0);
    while !store.state().closing {
        let (started, (heads, limits, is_busy)) = (Instant::now(), {
            let state = store.state();
            (
                state.heads.filter(|_| state.rounds.1 > 0),
                state.limits,
                state.chore.is_some() || state.busy_since.is_some() || state.problem.is_some(),
            )
        });
        let mut pause = if is_busy { LOOK_EVERY / 10 } else { LOOK_EVERY };
        match heads.filter(|_| !is_busy) {
            Some(_) if !is_checked => {
                // Damage that it finds has the store replaced.
                drop(store.read(|reader| verify(reader, None, Depth::Checksums, |_| ())));
                (is_checked, pause) = (true, Duration::ZERO);
            }
            Some(heads) if !waiting.contains(&heads.readings.seq) => {
                match store.read(|reader| pack(reader, limits)) {
                    Ok(Packing::Done(packed)) => {
                        store.hand_in(Chore::Pack(packed));
                        pause = started.elapsed() / 2;
                    }
                    Ok(Packing::Wait(numbers)) => {
                        (waiting, store.state().has_packing_left) = (numbers, false)
                    }
                    Err(_) => pause = RETRY_TIME,
                }
            }
            _ => {}
        }
        std::thread::sleep(pause);
    }
}

/// Packs the oldest batches, if there are enough.
fn pack(reader: &Reader, limits: Limits) -> Result<Packing, Error> {
    // A small store must be able to delete a small part of itself.
    let wanted = |packer: &Packer| {
        let usual = (READINGS_A_CHANNEL * packer.channels())
            .clamp(*PACK_READINGS.start(), *PACK_READINGS.end());
        usual.min(limits.max_bytes / 1024)
    };
    let snapshot = reader.connection.unchecked_transaction()?;
    let mut statement = reader.connection.prepare("SELECT * FROM batches ORDER BY last_seq")?;
    let (mut packer, mut before, mut previous, mut is_full) =
        (Packer::default(), None, None, false);
    for row in statement.query_map([], BatchRow::read)? {
        let row = row?;
        is_full = !packer.follows(&row) || packer.readings() >= wanted(&packer);
        if is_full {
            break;
        }
        previous = previous.or(Some(reader.check(&row, &mut before)?));
        packer.add(row)?;
    }
    let head = reader.heads()?.readings.seq;
    drop(snapshot);
    let Some(previous) = previous.filter(|_| is_full) else {
        return Ok(Packing::Wait(
            head..head + 1 + wanted(&packer).saturating_sub(packer.readings()),
        ));
    };
    Ok(packer.finish(previous).map_or_else(
        || {
            tracing::error!("readings would not unpack as they were, so they stay unpacked; this is a fault in peroxd");
            Packing::Wait(0..u64::MAX)
        },
        Packing::Done,
    ))
}
