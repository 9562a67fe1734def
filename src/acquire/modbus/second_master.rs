//! Detects a second Modbus master on an RTU or ASCII line, from frames that keep coming unasked.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::time::Instant;

/// This many frames, each within [`RECURS_WITHIN`] of the last, are no accident.
const FRAMES: u32 = 3;
const RECURS_WITHIN: Duration = Duration::from_secs(60);
/// It has gone after three of its longest pauses, within these bounds.
const SHORTEST_ABSENCE: Duration = Duration::from_secs(10);
const LONGEST_ABSENCE: Duration = Duration::from_secs(120);

#[derive(Debug, Default)]
pub struct SecondMaster {
    frames: u32,
    last: Option<Instant>,
    longest_pause: Duration,
    units: BTreeSet<u8>,
}

impl SecondMaster {
    pub fn note(&mut self, unit: u8, now: Instant) {
        match self.last.map(|last| now - last) {
            Some(pause) if pause <= RECURS_WITHIN || self.is_present(now) => {
                self.longest_pause = self.longest_pause.max(pause)
            }
            _ => *self = Self::default(),
        }
        self.frames = self.frames.saturating_add(1);
        self.last = Some(now);
        self.units.insert(unit);
    }

    /// A frame that has another explanation proves nothing, but nor does it show that the master has gone.
    pub fn note_doubtful(&mut self, unit: u8, now: Instant) {
        if self.is_present(now) && self.has_asked(unit) {
            self.last = Some(now);
        }
    }

    pub fn is_present(&self, now: Instant) -> bool {
        let absence = (3 * self.longest_pause).clamp(SHORTEST_ABSENCE, LONGEST_ABSENCE);
        self.frames >= FRAMES && self.last.is_some_and(|last| now < last + absence)
    }

    pub fn has_asked(&self, unit: u8) -> bool {
        self.units.contains(&unit)
    }
}
