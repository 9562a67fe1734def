//! Queues readings, events, saved state and configs for the writer. Nothing here waits for the
//! disk.
//!
//! The queue has a limit for readings and one for events. Past a limit, new records are dropped and
//! counted, and `store_full` is raised.
//!
//! The engine's side of a late open is here too. See `LateOpen` in `state.rs`.

use std::time::Duration;

use super::format::config_record::RecordedConfig;
use super::state::LateOpen;
use super::{SavedState, Store, writer};
use crate::model::{Checkpoint, Event, EventKind, Reading, Renumbering, Timed};

/// About 4 MiB: over three hours of four probes at 1 Hz.
pub const MAX_QUEUED_READINGS: u64 = 50_000;
const MAX_QUEUED_EVENTS: u64 = 20_000;

impl Store {
    /// Queues a reading, and returns its number. Returns `None` if the reading was dropped, or if
    /// the file has not been opened yet.
    pub fn add_reading(&self, reading: &Reading) -> Option<u64> {
        let mut state = self.state();
        if state.uncommitted.readings >= MAX_QUEUED_READINGS {
            state.overflow.readings += 1;
            state.count_dropped(1, "readings are being lost: the store's queue is full");
            return None;
        }
        if state.readings.len() == 0 {
            // A tenth of the interval is left for the commit itself.
            let delay = state.limits.commit_interval.mul_f64(0.9);
            self.commit_within(&mut state, delay);
        } else if state.readings.len() as u64 == MAX_QUEUED_READINGS / 2 {
            self.commit_within(&mut state, Duration::ZERO);
        }
        state.readings.push(reading);
        state.uncommitted.readings += 1;
        Some(state.heads?.readings.seq + state.uncommitted.readings)
    }

    /// A channel's readings that the writer has yet to take.
    pub fn waiting_readings(&self, channel: &str) -> Vec<Reading> {
        let queue = self.state().readings.clone();
        queue.into_readings_of(channel)
    }

    /// Queues events, and saved state that must be committed together with them.
    pub fn add_events(
        &self,
        events: impl IntoIterator<Item = Event>,
        saves: impl IntoIterator<Item = (String, Option<String>)>,
    ) {
        let mut state = self.state();
        state.pending.saves.extend(saves);
        for event in events {
            if state.uncommitted.events >= MAX_QUEUED_EVENTS {
                state.overflow.events += 1;
                state.count_dropped(1, "events are being lost: the store's queue is full");
            } else {
                state.pending.events.push(event);
                state.uncommitted.events += 1;
            }
        }
        let delay =
            if state.pending.events.is_empty() { writer::SAVE_DELAY } else { Duration::ZERO };
        self.commit_within(&mut state, delay);
    }

    /// Queues a config. Call this before queueing the event that refers to the config.
    pub fn add_config(&self, config: RecordedConfig) {
        self.state().pending.configs.push(config);
    }

    /// Queues one event, with the present time.
    pub fn record(&self, kind: EventKind) {
        self.add_events([Timed::new(crate::clock::now(), kind)], []);
    }

    /// Returns the saved state of a store that could not be read at the start, once it has been
    /// read. After `Some`, the caller must call [`Self::resume`].
    pub fn take_late_state(&self) -> Option<SavedState> {
        let late = &mut self.state().late_open;
        match std::mem::replace(late, LateOpen::StateTaken) {
            LateOpen::StateFound(saved) => Some(saved),
            other => {
                *late = other;
                None
            }
        }
    }

    /// Lets the writer commit again after [`Self::take_late_state`]. The events that are already
    /// waiting get the `renumbering`. `queue` adds the changes that the late state caused, and its
    /// events already have the right cycle ids.
    pub fn resume(&self, renumbering: Renumbering, queue: impl FnOnce()) {
        let event_count = self.state().uncommitted.events as usize;
        queue();
        let cause = "the store could not be read at the start".into();
        self.record(EventKind::StoreMended { cause, standing: Checkpoint::default() });
        self.state().late_open = LateOpen::Resumed { renumbering, event_count };
    }
}
