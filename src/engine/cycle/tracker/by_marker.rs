//! Cycles that a PLC marks.

use super::{LastId, Tracker, UNDER_WAY, announce};
use crate::engine::Effects;
use crate::engine::cycle::coverage::Cover;
use crate::engine::cycle::gaps::WHOLE_CHAMBER;
use crate::engine::cycle::observation::Signal;
use crate::engine::cycle::timeline::{Millis, Moment, duration};
use crate::model::as_gap;

/// What a PLC's point has said.
pub struct Marker {
    pub cover: Cover,
    /// Its last value, and when that poll was due.
    pub last: Option<(i64, Millis)>,
}

impl Marker {
    pub fn new(cover: Cover) -> Self {
        Self { cover, last: None }
    }
}

impl Tracker {
    /// Takes a poll of the PLC's marker.
    pub fn mark(&mut self, signal: &Signal, ids: &mut LastId, effects: &mut Effects) {
        let (now, events_before) = (self.moment(signal.at, signal.due), effects.events.len());
        let now = Moment { due: now.nominal(signal.interval), ..now };
        let Some(marker) = &mut self.marker else { return };
        let lapse = marker.cover.take(now.due, signal.interval, signal.doubt.as_ref());
        let gap = lapse.and_then(|lapse| lapse.as_gap(signal.interval));
        let before = marker
            .last
            .filter(|last| as_gap(duration(now.due - last.1), signal.interval).is_none());
        marker.last = signal.code.map(|code| (code, now.due)).or(marker.last);
        if let Some(running) = &mut self.running {
            running.advance(now);
            gap.iter().for_each(|gap| running.add_marker_gap(gap));
            if before.is_none() && signal.code.is_some_and(|code| running.is_earlier_code(code)) {
                let reason = "the marker went back during a gap, so another cycle may have begun";
                running.add_unknown_gap(WHOLE_CHAMBER, now.wall, reason);
            }
            if before.is_none() && signal.code == Some(0) {
                running.add_unknown_gap(
                    WHOLE_CHAMBER,
                    now.wall,
                    "the cycle ended, or was aborted, during a gap",
                );
            }
            if let Some(doubt) = signal.doubt.as_ref().filter(|doubt| doubt.reaches_back) {
                running.add_unknown_gap(WHOLE_CHAMBER, now.wall, &doubt.reason);
            }
        }
        match signal.code {
            None => {}
            Some(0) => self.finish(now, signal.at, effects),
            Some(code) => {
                let mut running = self.running.take().unwrap_or_else(|| {
                    let mut running = self.start(now, signal.at, ids, effects);
                    if before.is_none() {
                        running.add_unknown_gap(WHOLE_CHAMBER, now.wall, UNDER_WAY);
                    }
                    running
                });
                if let Some(phase) =
                    running.take_code(code, signal.doubt.is_none(), before.is_none(), now)
                {
                    announce(&running.cycle, phase, signal.at, effects);
                }
                self.running = Some(running);
            }
        }
        self.save_if_due(effects.events.len() > events_before, effects);
    }
}
