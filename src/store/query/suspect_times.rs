//! Marks readings as `time_suspect` if a later step of the clock has shown their times to be too early.

use std::ops::Range;

use super::reader::Reader;
use crate::model::{EventKind, Reading, ReadingNumbers};

/// The readings that one step has put in doubt.
pub(super) struct LateStep {
    readings: ReadingNumbers,
    /// The number of the step's event.
    seq: u64,
    seconds: f64,
}

impl Reader {
    /// A damaged event is left for the queries of events to report.
    fn late_steps(&self) -> &[LateStep] {
        self.late_steps.get_or_init(|| {
            let steps = self
                .events_in_snapshot("kind = 'clock_step' AND instr(body, 'suspect_readings')", []);
            let steps = steps.unwrap_or_default().into_iter().filter_map(|stored| {
                match stored.event.body {
                    EventKind::ClockStep { seconds, suspect_readings } => {
                        Some(LateStep { readings: suspect_readings?, seq: stored.seq, seconds })
                    }
                    _ => None,
                }
            });
            steps.collect()
        })
    }

    pub(super) fn marked(&self, number: u64, mut reading: Reading) -> Reading {
        reading.time_suspect |= self
            .late_steps()
            .iter()
            .any(|it| (it.readings.first..=it.readings.last).contains(&number));
        reading
    }

    /// Returns by how many seconds the clock was stepped after the event `seq`, if that has put the last
    /// of these readings in doubt.
    pub(super) fn step_after(&self, seq: u64, numbers: &Range<u64>) -> Option<f64> {
        let has_last = |it: &&LateStep| {
            (it.readings.first..=it.readings.last).contains(&numbers.end.saturating_sub(1))
        };
        self.late_steps().iter().filter(|it| it.seq > seq).find(has_last).map(|it| it.seconds)
    }
}
