//! What an output's server has acknowledged.

use std::ops::Range;

use rangemap::RangeSet;
use serde::{Deserialize, Serialize};

use super::Heads;
use crate::model::keywords;

/// Past this the shortest run is forgotten, which only means that it is sent again.
const MAX_RUNS: usize = 256;

keywords! {
    Output {
        Mqtt = "mqtt",
        InfluxDb = "influxdb",
    }
}

/// Live readings overtake the backlog, so readings are kept as runs. Events go strictly in order.
#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
pub struct Progress {
    /// Acknowledged, or deleted and so beyond sending.
    pub readings: RangeSet<u64>,
    pub events: u64,
}

impl Progress {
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
        if numbers.is_empty() { Vec::new() } else { self.readings.gaps(&numbers).collect() }
    }

    /// How many committed readings and events are still to be sent.
    pub fn backlog(&self, heads: Heads) -> (u64, u64) {
        let readings =
            self.missing(1..heads.readings.seq + 1).iter().map(|run| run.end - run.start).sum();
        (readings, heads.events.seq.saturating_sub(self.events))
    }
}
