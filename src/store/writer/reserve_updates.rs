//! When the writer writes to the reserve.

use std::time::{Duration, Instant};

use super::Writer;
use crate::store::counts::RecordCounts;
use crate::store::format::config_record::RecordedConfig;
use crate::store::recovery::checkpoint;
use crate::store::recovery::reserve::{self, Memo, Spill};

/// While no event comes, only the count of readings grows.
const SPILL_EVERY: Duration = Duration::from_secs(5);

/// What the reserve was last told.
#[derive(Default)]
pub struct Notes {
    at: Option<Instant>,
    events_head: u64,
    last_cycle: Option<String>,
    /// How many events it holds.
    spilled: Option<usize>,
}

impl Notes {
    pub fn is_untouched(&self) -> bool {
        self.at.is_none()
    }
}

impl Writer {
    pub(super) fn keep_reserve(&mut self, is_closing: bool) {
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
            Some(_) if is_committed => self.note(size, is_closing),
            Some(_) => self.spill(size, lost, is_closing),
            None => {}
        }
    }

    fn has_waited(&self, time: Duration) -> bool {
        self.notes.at.is_none_or(|at| at.elapsed() >= time)
    }

    fn note(&mut self, size: u64, is_closing: bool) {
        let heads = self.ledger.heads;
        let last_cycle = self.saved.get(checkpoint::LAST_CYCLE).cloned();
        let had_spill = self.notes.spilled.is_some();
        let has_news = heads.events.seq != self.notes.events_head;
        if !(has_news || is_closing || had_spill || last_cycle != self.notes.last_cycle) {
            return;
        }
        if self.notes.events_head == 0 || had_spill {
            self.reserve.remove_tombstones();
        }
        let memo = Memo { heads, standing: checkpoint::of_saved(&self.saved), ..Memo::default() };
        // Without the reserve the store still works, and its own faults are told.
        let is_written = self.reserve.write(memo, size, had_spill).is_ok();
        let spilled = self.notes.spilled.filter(|_| !is_written);
        self.notes =
            Notes { at: Some(Instant::now()), events_head: heads.events.seq, last_cycle, spilled };
    }

    fn spill(&mut self, size: u64, lost: RecordCounts, is_closing: bool) {
        if !is_closing
            && self.notes.spilled == Some(self.work.events.len())
            && !self.has_waited(SPILL_EVERY)
        {
            return;
        }
        self.reserve.set_aside_if_unreadable();
        let mut spill: Spill =
            self.memo.as_ref().and_then(|memo| memo.spill.clone()).unwrap_or_default();
        spill.events.extend(self.work.events.iter().cloned());
        spill.saves.extend(self.work.saves.clone());
        let is_new = |config: &&RecordedConfig| {
            spill.configs.iter().all(|it| it.reference != config.reference)
        };
        let configs: Vec<_> = self.work.configs.iter().filter(is_new).cloned().collect();
        spill.configs.extend(configs);
        let assumed = self.assumed.as_ref().map(checkpoint::last_cycle);
        spill.assumed_last_cycle = spill.assumed_last_cycle.or(assumed);
        spill.lost.readings += lost.readings;
        spill.lost.events += lost.events;
        let all = spill.all_counted_as_lost();
        let heads = self
            .memo
            .as_ref()
            .map(|memo| memo.heads)
            .filter(|it| it.events.seq > self.ledger.heads.events.seq);
        let heads = heads.unwrap_or(self.ledger.heads);
        let standing = checkpoint::of_saved(&self.present_state());
        let memo = Memo { serial: 0, heads, standing, spill: Some(spill) };
        self.notes.at = Some(Instant::now());
        self.notes.spilled = Some(self.work.events.len());
        if self.reserve.write(memo, size, true).is_ok() {
            return;
        }
        let is_counted = self.reserve.leave_tombstone(all).is_ok();
        if is_closing {
            let RecordCounts { readings, events } = all;
            let counted = if is_counted { "" } else { ", and not even that can be recorded" };
            tracing::error!("{readings} readings and {events} events are lost{counted}");
        }
    }
}
