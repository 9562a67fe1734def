//! Starts and ends cycles by a PLC's marker.
//!
//! The marker is a point whose value is 0 while the chamber is idle. Any other value is the code of
//! a phase. A gap in the marker is a gap for the whole chamber. If the cycle starts or ends during
//! such a gap, or the code goes down during it, the gap is of unknown length and the cycle cannot
//! pass.

use super::{LastId, Tracker, UNDER_WAY, record_phase};
use crate::engine::Effects;
use crate::engine::cycle::coverage::Coverage;
use crate::engine::cycle::gaps::WHOLE_CHAMBER;
use crate::engine::cycle::observation::PlcPoll;
use crate::engine::cycle::timeline::{Millis, Moment, duration};
use crate::model::as_gap;

/// What the tracker remembers of the marker's polls.
pub struct Marker {
    pub coverage: Coverage,
    /// When the last poll that gave a value was due.
    last_value_at: Option<Millis>,
}

impl Marker {
    pub fn new(coverage: Coverage) -> Self {
        Self { coverage, last_value_at: None }
    }
}

impl Tracker {
    /// Takes a poll of the PLC's marker.
    pub fn take_marker(&mut self, poll: &PlcPoll, last_id: &mut LastId, effects: &mut Effects) {
        let now = self.moment(poll.at, poll.due);
        let events_before = effects.events.len();
        let now = Moment { due: now.nominal(poll.interval), ..now };
        let Some(marker) = &mut self.marker else { return };
        let dropout = marker.coverage.take(now.due, poll.interval, poll.doubt.as_ref());
        let gap = dropout.and_then(|dropout| dropout.as_gap(poll.interval));
        let follows_gap = marker
            .last_value_at
            .is_none_or(|last| as_gap(duration(now.due - last), poll.interval).is_some());
        if poll.code.is_some() {
            marker.last_value_at = Some(now.due);
        }
        if let Some(running) = &mut self.running {
            running.advance(now);
            if let Some(gap) = &gap {
                running.add_marker_gap(gap);
            }
            if follows_gap && poll.code.is_some_and(|code| running.is_earlier_code(code)) {
                let reason = "the marker went back during a gap, so another cycle may have begun";
                running.add_unknown_gap(WHOLE_CHAMBER, now.wall, reason);
            }
            if follows_gap && poll.code == Some(0) {
                running.add_unknown_gap(
                    WHOLE_CHAMBER,
                    now.wall,
                    "the cycle ended, or was aborted, during a gap",
                );
            }
            if let Some(doubt) = poll.doubt.as_ref().filter(|doubt| doubt.is_retroactive) {
                running.add_unknown_gap(WHOLE_CHAMBER, now.wall, &doubt.reason);
            }
        }
        match poll.code {
            None => {}
            Some(0) => self.finish(now, poll.at, effects),
            Some(code) => {
                let mut running = self.running.take().unwrap_or_else(|| {
                    let mut running = self.start(now, poll.at, last_id, effects);
                    if follows_gap {
                        running.add_unknown_gap(WHOLE_CHAMBER, now.wall, UNDER_WAY);
                    }
                    running
                });
                if let Some(phase) = running.take_code(code, poll.doubt.is_none(), follows_gap, now)
                {
                    record_phase(&running.cycle, phase, poll.at, effects);
                }
                self.running = Some(running);
            }
        }
        self.save_if_due(effects.events.len() > events_before, effects);
    }
}
