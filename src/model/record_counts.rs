//! A number of readings and a number of events, such as those that are queued, owed or lost.

use serde::{Deserialize, Serialize};

/// A number of readings and a number of events. It is serialized as `[readings, events]`, which
/// is the form that the reserve file has.
#[derive(Debug, Clone, Copy, PartialEq, Default, Serialize, Deserialize)]
#[serde(from = "(u64, u64)", into = "(u64, u64)")]
pub struct RecordCounts {
    pub readings: u64,
    pub events: u64,
}

impl RecordCounts {
    pub fn total(self) -> u64 {
        self.readings + self.events
    }

    pub fn is_zero(self) -> bool {
        self == Self::default()
    }
}

impl From<(u64, u64)> for RecordCounts {
    fn from((readings, events): (u64, u64)) -> Self {
        Self { readings, events }
    }
}

impl From<RecordCounts> for (u64, u64) {
    fn from(counts: RecordCounts) -> Self {
        (counts.readings, counts.events)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_json_is_a_pair_with_readings_first() {
        let counts = RecordCounts { readings: 7, events: 2 };
        assert_eq!(serde_json::to_string(&counts).unwrap(), "[7,2]");
        assert_eq!(serde_json::from_str::<RecordCounts>("[7,2]").unwrap(), counts);
    }
}
