//! Decides what the writer puts in the reserve file after each round.
//!
//! While commits succeed, it notes the heads and a checkpoint whenever there are new events. While
//! they fail, it also spills the waiting events and saved state, so that a restart does not lose
//! them. `recovery/reserve.rs` describes the file.

use std::time::{Duration, Instant};

use super::Writer;
use crate::model::RecordCounts;
use crate::store::format::config_record::RecordedConfig;
use crate::store::recovery::checkpoint;
use crate::store::recovery::reserve::{self, ReserveRecord, Spill};

/// How often a spill is rewritten while no new event comes. Then only its count of lost readings
/// grows.
const SPILL_INTERVAL: Duration = Duration::from_secs(5);

/// What was last written to the reserve.
#[derive(Default)]
pub struct LastReserveWrite {
    at: Option<Instant>,
    events_head: u64,
    last_cycle: Option<String>,
    /// How many of this run's events were spilled. It is `None` if the reserve holds no spill of
    /// this run.
    spilled: Option<usize>,
}

impl LastReserveWrite {
    /// Whether this run has not yet tried to write the reserve.
    pub fn is_before_first(&self) -> bool {
        self.at.is_none()
    }
}

impl Writer {
    pub(super) fn update_reserve(&mut self, is_closing: bool) {
        let state = self.store.state();
        let lost = RecordCounts {
            readings: state.uncommitted.readings + state.overflow.readings,
            events: state.overflow.events,
        };
        let size = reserve::size_for(state.limits);
        let is_committed = state.rounds.started == state.rounds.committed;
        drop(state);
        // Only the holder of the directory's lock may write there.
        match self.directory {
            Some(_) if is_committed => self.write_position(size, is_closing),
            Some(_) => self.spill(size, lost, is_closing),
            None => {}
        }
    }

    fn has_waited(&self, time: Duration) -> bool {
        self.last_reserve_write.at.is_none_or(|at| at.elapsed() >= time)
    }

    /// Notes how far the store has got, and so removes any spill.
    fn write_position(&mut self, size: u64, is_closing: bool) {
        let heads = self.ledger.heads;
        let last_cycle = self.saved.get(checkpoint::LAST_CYCLE_KEY).cloned();
        let had_spill = self.last_reserve_write.spilled.is_some();
        let has_new_events = heads.events.seq != self.last_reserve_write.events_head;
        if !(has_new_events
            || is_closing
            || had_spill
            || last_cycle != self.last_reserve_write.last_cycle)
        {
            return;
        }
        if self.last_reserve_write.events_head == 0 || had_spill {
            self.reserve.remove_loss_markers();
        }
        let record = ReserveRecord {
            heads,
            checkpoint: checkpoint::from_saved_state(&self.saved),
            ..ReserveRecord::default()
        };
        // A failure is not reported. The store works without the reserve, and reports its own
        // faults.
        let is_written = self.reserve.write(record, size, had_spill).is_ok();
        let spilled = self.last_reserve_write.spilled.filter(|_| !is_written);
        self.last_reserve_write = LastReserveWrite {
            at: Some(Instant::now()),
            events_head: heads.events.seq,
            last_cycle,
            spilled,
        };
    }

    fn spill(&mut self, size: u64, lost: RecordCounts, is_closing: bool) {
        if !is_closing
            && self.last_reserve_write.spilled == Some(self.pending.events.len())
            && !self.has_waited(SPILL_INTERVAL)
        {
            return;
        }
        self.reserve.set_aside_if_unreadable();
        let mut spill: Spill = self
            .reserve_at_start
            .as_ref()
            .and_then(|record| record.spill.clone())
            .unwrap_or_default();
        spill.events.extend(self.pending.events.iter().cloned());
        spill.saves.extend(self.pending.saves.clone());
        let is_new = |config: &&RecordedConfig| {
            spill.configs.iter().all(|it| it.reference != config.reference)
        };
        let configs: Vec<_> = self.pending.configs.iter().filter(is_new).cloned().collect();
        spill.configs.extend(configs);
        let assumed = self.assumed_state.as_ref().map(checkpoint::last_cycle);
        spill.assumed_last_cycle = spill.assumed_last_cycle.or(assumed);
        spill.lost.readings += lost.readings;
        spill.lost.events += lost.events;
        let all = spill.all_counted_as_lost();
        let heads = self
            .reserve_at_start
            .as_ref()
            .map(|record| record.heads)
            .filter(|it| it.events.seq > self.ledger.heads.events.seq);
        let heads = heads.unwrap_or(self.ledger.heads);
        let checkpoint = checkpoint::from_saved_state(&self.present_state());
        let record = ReserveRecord { serial: 0, heads, checkpoint, spill: Some(spill) };
        self.last_reserve_write.at = Some(Instant::now());
        self.last_reserve_write.spilled = Some(self.pending.events.len());
        if self.reserve.write(record, size, true).is_ok() {
            return;
        }
        let is_counted = self.reserve.leave_loss_marker(all).is_ok();
        if is_closing {
            let RecordCounts { readings, events } = all;
            let counted = if is_counted { "" } else { ", and not even that can be recorded" };
            tracing::error!("{readings} readings and {events} events are lost{counted}");
        }
    }
}
