//! Which records each output is owed, and which of them its server has acknowledged.
//!
//! Live readings overtake the backlog, so the acknowledged readings are a set of runs, such as 1 to
//! 500 and 900 to 950. Events are delivered strictly in order, so one number is enough for them.
//! The progress is saved in the ledger, as JSON.

use std::ops::Range;

use rangemap::RangeSet;
use serde::{Deserialize, Serialize};

use super::format::chain::Heads;
use crate::model::{Name, RecordCounts};

/// With more runs than this, the shortest is forgotten. That only means that its readings are sent
/// again.
const MAX_RUNS: usize = 256;

/// An output's claim on the store. What it has yet to deliver is not deleted by `retention`.
#[derive(Debug, Clone, PartialEq)]
pub struct Subscription {
    /// The output's progress is saved under this name, so it must never change.
    pub output: Name,
    pub scope: Scope,
}

/// Which records an output delivers.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Scope {
    /// Every reading and event, with those that were stored before the output was configured.
    Everything,
    /// No readings, and only the events since the output was added to the config. Those of an
    /// outage or a restart are still delivered.
    #[cfg_attr(not(test), expect(dead_code, reason = "no built-in output asks for it yet"))]
    NewEvents,
}

/// How far one output has delivered.
#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
pub struct DeliveryProgress {
    /// The numbers of the readings that have been acknowledged, or deleted and so cannot be sent.
    pub readings: RangeSet<u64>,
    /// The number of the last event that has been delivered.
    pub events: u64,
    /// The output has [`Scope::NewEvents`].
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub events_only: bool,
}

impl DeliveryProgress {
    /// For an output that has delivered nothing yet. The `deleted` readings are beyond sending.
    pub(super) fn starting(scope: Scope, heads: Heads, deleted: &RangeSet<u64>) -> Self {
        match scope {
            Scope::Everything => Self { readings: deleted.clone(), ..Self::default() },
            Scope::NewEvents => {
                Self { events: heads.events.seq, events_only: true, ..Self::default() }
            }
        }
    }

    pub fn add_readings(&mut self, numbers: Range<u64>) {
        if !numbers.is_empty() {
            self.readings.insert(numbers);
        }
        if self.readings.len() > MAX_RUNS
            && let Some(shortest) =
                self.readings.iter().min_by_key(|run| run.end - run.start).cloned()
        {
            self.readings.remove(shortest);
        }
    }

    /// The runs within `numbers` that are still to be sent.
    pub fn missing(&self, numbers: Range<u64>) -> Vec<Range<u64>> {
        if numbers.is_empty() || self.events_only {
            Vec::new()
        } else {
            self.readings.gaps(&numbers).collect()
        }
    }

    /// How many committed readings and events are still to be sent.
    pub fn backlog(&self, heads: Heads) -> RecordCounts {
        let readings =
            self.missing(1..heads.readings.seq + 1).iter().map(|run| run.end - run.start).sum();
        RecordCounts { readings, events: heads.events.seq.saturating_sub(self.events) }
    }
}
