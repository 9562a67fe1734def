//! Opens the store's file for the writer, and creates the file if there is none.
//!
//! The first time in a run, it recovers the ledger and the saved state, and queues what the last
//! run left in the reserve. After a disk error, it opens the file again, and finds out whether a
//! commit that seemed to fail has succeeded after all.

use rusqlite::Connection;

use super::{CommitContents, Writer};
use crate::clock;
use crate::model::{Checkpoint, EventKind, GatewayFault, Timed};
use crate::store::Error;
use crate::store::data_directory::{self, DataDirectory};
use crate::store::format::ledger::Ledger;
use crate::store::format::{chain, saved_state, schema};
use crate::store::recovery::checkpoint;
use crate::store::recovery::startup::{self, Recovered};
use crate::store::state::LateOpen;

impl Writer {
    /// Returns the locked data directory. It takes the lock if it has none, or if the directory has
    /// been deleted.
    pub(super) fn directory(&mut self) -> Result<&DataDirectory, Error> {
        let kept = self.directory.take().filter(|directory| !directory.was_deleted());
        Ok(self.directory.insert(kept.map_or_else(|| DataDirectory::lock(self.store.path()), Ok)?))
    }

    /// Makes sure that the connection is open, and that the file is still the same one.
    pub(super) fn open(&mut self) -> Result<(), Error> {
        // SQLite would go on writing to a file that has been deleted.
        let found = data_directory::identity(self.store.path())?;
        if self.file.is_some() && found != self.file {
            return Err(Error::Damaged("the file was deleted or replaced while in use".into()));
        }
        if self.connection.is_some() {
            return Ok(());
        }
        self.directory()?;
        if self.first_opened.is_none() && self.last_reserve_write.is_before_first() {
            // The reserve is read again, because it may have been unreadable at the start, as the
            // store was.
            self.reserve_at_start = self.reserve.read();
        }
        if found.is_none() {
            let had_records =
                self.reserve_at_start.as_ref().is_some_and(|record| record.heads.events.seq > 0);
            let directory = self.directory()?;
            if !directory.has_prepared() {
                if had_records {
                    return Err(Error::Damaged(
                        "the file was deleted while peroxd was stopped".into(),
                    ));
                }
                directory.prepare(|_| Ok(()))?;
            }
            directory.install(&directory.next_damaged_name())?;
        }
        // SQLite would take a file cut to nothing for a new one. Ours never exist empty.
        if self.store.path().metadata()?.len() == 0 {
            return Err(Error::Damaged("the file is empty".into()));
        }
        let connection = schema::open_for_writing(self.store.path())?;
        schema::check(&connection)?;
        let anchors = chain::anchors(&connection)?;
        let committed = if self.first_opened.is_none() {
            self.recover_at_start(&connection)
        } else {
            self.reopen(&connection)
        }?;
        self.file = data_directory::identity(self.store.path())?;
        self.publish_ledger(&anchors, committed);
        self.connection = Some(connection);
        self.applied_limits = None;
        Ok(())
    }

    /// Takes over the ledger and the saved state that an earlier run left.
    fn recover_at_start(&mut self, connection: &Connection) -> Result<CommitContents, Error> {
        let Recovered { ledger, saved, events } =
            startup::read(connection, self.reserve_at_start.as_ref())?;
        if let Some(spill) = self.reserve_at_start.as_mut().and_then(|record| record.spill.as_mut())
        {
            startup::drop_committed(connection, spill)?;
        }
        self.state_sum = ledger
            .state_sum
            .filter(|&sum| events.is_empty() && sum == saved_state::sum_of_all(&saved));
        self.ledger = ledger;
        self.saved = saved;
        self.queue_recovered(events);
        Ok(CommitContents::default())
    }

    /// Reads the ledger again after a failure in this run. Returns the contents of a commit that
    /// seemed to fail, but is in the file.
    fn reopen(&mut self, connection: &Connection) -> Result<CommitContents, Error> {
        // Until this run's first commit, the file may still have the unusable ledger that was
        // rebuilt at the start.
        let stored = Ledger::load(connection)
            .or_else(|error| if self.state_sum.is_none() { Ok(None) } else { Err(error) });
        let Some(ledger) = stored?.filter(|ledger| ledger.heads != self.ledger.heads) else {
            return Ok(CommitContents::default());
        };
        let attempt = self.in_doubt.iter().find(|(heads, _)| *heads == ledger.heads);
        let &(_, committed) =
            attempt.ok_or(Error::Damaged("something else has changed the file".into()))?;
        self.ledger = ledger;
        Ok(committed)
    }

    /// Queues what the last run could not commit, and then `events`, ahead of this run's own
    /// records.
    pub(super) fn queue_recovered(&mut self, mut events: Vec<(EventKind, Option<GatewayFault>)>) {
        let mut spill =
            self.reserve_at_start.take().and_then(|record| record.spill).unwrap_or_default();
        if spill.reconcile(&self.saved) {
            let cause = "an earlier run could not read the store".into();
            events.push((EventKind::StoreMended { cause, standing: Checkpoint::default() }, None));
        }
        self.pending.configs.splice(..0, std::mem::take(&mut spill.configs));
        if let Some(assumed_state) = self.assumed_state.take() {
            let mut late = self.saved.clone();
            saved_state::apply(&mut late, spill.saves.clone());
            late.retain(|key, _| {
                key == checkpoint::LAST_CYCLE_KEY || !assumed_state.contains_key(key)
            });
            self.store.state().late_open = LateOpen::StateFound(late);
        }
        let lost = spill.lost;
        if !lost.is_zero() {
            let cause = "the store could not be written before peroxd stopped".into();
            let loss = EventKind::DataLoss {
                cause,
                readings: lost.readings,
                events: lost.events,
                standing: Some(Checkpoint::default()),
            };
            events.push((loss, Some(GatewayFault::StoreFull)));
        }
        let mut state = self.store.state();
        state.dropped += lost.total();
        for (event, alarm) in events {
            if let Some(alarm) = alarm {
                state.report_loss(alarm, &event.summary());
            }
            spill.events.push(Timed::new(clock::now(), event));
        }
        state.uncommitted.events += spill.events.len() as u64;
        self.pending.events.splice(..0, spill.events);
        spill.saves.append(&mut self.pending.saves);
        self.pending.saves = spill.saves;
    }

    /// Takes the ledger and the saved state from a file that cannot be used, as far as they can be
    /// read. Returns whether the ledger could be read.
    pub(super) fn salvage(&mut self) -> bool {
        let connection = schema::open_for_salvage(self.store.path()).ok();
        let (ledger, saved) = startup::salvage(connection.as_ref(), self.reserve_at_start.as_ref());
        let is_found = ledger.is_some();
        let heads = self.reserve_at_start.as_ref().map(|record| record.heads).unwrap_or_default();
        self.ledger = ledger.unwrap_or(Ledger { heads, ..Ledger::default() });
        self.saved = saved;
        is_found
    }

    /// Gets a saved state for the engine when the file cannot be opened for writing. On a disk that
    /// is only full or read-only, the file still says which alarms were active.
    pub(super) fn start_without_store(&mut self) {
        if self.first_opened.is_none() && !self.salvage() {
            self.assumed_state = Some(self.present_state());
        }
    }
}
