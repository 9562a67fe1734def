//! Opening the file, and replacing one that is damaged.

use rusqlite::Connection;

use super::{Share, Writer};
use crate::clock;
use crate::model::{Anchors, Checkpoint, EventKind, GatewayFault, Hole, Timed};
use crate::store::Error;
use crate::store::counts::RecordCounts;
use crate::store::data_directory::{self, Directory};
use crate::store::delivery_progress::{DeliveryProgress, Subscription};
use crate::store::format::chain::{self, Heads};
use crate::store::format::ledger::{Ledger, Rescue};
use crate::store::format::{saved_state, schema};
use crate::store::recovery::checkpoint;
use crate::store::recovery::startup::{self, Found};
use crate::store::state::Late;

/// More are not named in the record.
const MAX_REPLACED: usize = 100;

impl Writer {
    fn directory(&mut self) -> Result<&Directory, Error> {
        let kept = self.directory.take().filter(|directory| !directory.was_deleted());
        Ok(self.directory.insert(kept.map_or_else(|| Directory::lock(self.store.path()), Ok)?))
    }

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
        if self.born.is_none() && self.notes.is_untouched() {
            // It may have been as unreadable at the start as the store.
            self.memo = self.reserve.read();
        }
        if found.is_none() {
            let had_records = self.memo.as_ref().is_some_and(|memo| memo.heads.events.seq > 0);
            let directory = self.directory()?;
            if !directory.has_prepared() {
                if had_records {
                    return Err(Error::Damaged(
                        "the file was deleted while peroxd was stopped".into(),
                    ));
                }
                directory.prepare(|_| Ok(()))?;
            }
            directory.install(&directory.name_to_keep())?;
        }
        // SQLite would take a file cut to nothing for a new one. Ours never exist empty.
        if self.store.path().metadata()?.len() == 0 {
            return Err(Error::Damaged("the file is empty".into()));
        }
        let connection = schema::open_for_writing(self.store.path())?;
        schema::check(&connection)?;
        let anchors = chain::anchors(&connection)?;
        let landed = if self.born.is_none() {
            self.take_over(&connection)
        } else {
            self.take_up(&connection)
        }?;
        self.file = data_directory::identity(self.store.path())?;
        self.adopt(&anchors, landed);
        self.connection = Some(connection);
        self.limits = None;
        Ok(())
    }

    /// From an earlier run.
    fn take_over(&mut self, connection: &Connection) -> Result<Share, Error> {
        let Found { ledger, saved, events } = startup::read(connection, self.memo.as_ref())?;
        if let Some(spill) = self.memo.as_mut().and_then(|memo| memo.spill.as_mut()) {
            startup::drop_landed(connection, spill)?;
        }
        self.state_sum = ledger
            .state_sum
            .filter(|&sum| events.is_empty() && sum == saved_state::sum_of_all(&saved));
        self.ledger = ledger;
        self.saved = saved;
        self.put_first(events);
        Ok(Share::default())
    }

    /// After a failure in this run. Returns what a commit that seemed to fail has done after all.
    fn take_up(&mut self, connection: &Connection) -> Result<Share, Error> {
        // Until the first commit, the file's own may still be the one that could not be used.
        let stored = Ledger::load(connection)
            .or_else(|error| if self.state_sum.is_none() { Ok(None) } else { Err(error) });
        let Some(ledger) = stored?.filter(|ledger| ledger.heads != self.ledger.heads) else {
            return Ok(Share::default());
        };
        let attempt = self.in_doubt.iter().find(|(heads, _)| *heads == ledger.heads);
        let &(_, landed) =
            attempt.ok_or(Error::Damaged("something else has changed the file".into()))?;
        self.ledger = ledger;
        Ok(landed)
    }

    /// Queues these, and what the last run could not commit, before this run's own work.
    fn put_first(&mut self, mut events: Vec<(EventKind, Option<GatewayFault>)>) {
        let mut spill = self.memo.take().and_then(|memo| memo.spill).unwrap_or_default();
        if spill.reconcile(&self.saved) {
            let cause = "an earlier run could not read the store".into();
            events.push((EventKind::StoreMended { cause, standing: Checkpoint::default() }, None));
        }
        self.work.configs.splice(..0, std::mem::take(&mut spill.configs));
        if let Some(assumed) = self.assumed.take() {
            let mut late = self.saved.clone();
            saved_state::apply(&mut late, spill.saves.clone());
            late.retain(|key, _| key == checkpoint::LAST_CYCLE || !assumed.contains_key(key));
            self.store.state().late = Late::Found(late);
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
                state.tell(alarm, &event.summary());
            }
            spill.events.push(Timed::new(clock::now(), event));
        }
        state.uncommitted.events += spill.events.len() as u64;
        self.work.events.splice(..0, spill.events);
        spill.saves.append(&mut self.work.saves);
        self.work.saves = spill.saves;
    }

    /// Takes what can still be read. Returns whether the ledger could.
    fn salvage(&mut self) -> bool {
        let connection = schema::open_for_salvage(self.store.path()).ok();
        let (ledger, saved) = startup::salvage(connection.as_ref(), self.memo.as_ref());
        let is_found = ledger.is_some();
        let heads = self.memo.as_ref().map(|memo| memo.heads).unwrap_or_default();
        self.ledger = ledger.unwrap_or(Ledger { heads, ..Ledger::default() });
        self.saved = saved;
        is_found
    }

    /// A disk that is only full or read-only still knows which alarms were active.
    pub(super) fn start_without_store(&mut self) {
        if self.born.is_none() && !self.salvage() {
            self.assumed = Some(self.present_state());
        }
    }

    /// Runs `step`. If the file is damaged, sets it aside, starts another, and runs it on that.
    pub(super) fn or_replace(
        &mut self,
        step: impl Fn(&mut Self) -> Result<(), Error>,
    ) -> Result<(), Error> {
        if self.condemned.is_none() {
            match step(self) {
                Err(Error::Damaged(cause)) => self.condemned = Some(cause),
                other => return other,
            }
        }
        self.replace().and_then(|()| step(self))
    }

    /// Both chains, the saved state and the outputs' progress go on from where they stood.
    fn replace(&mut self) -> Result<(), Error> {
        let mut cause = self.condemned.clone().unwrap_or_default();
        self.connection = None;
        let kept = self.directory()?.name_to_keep();
        let knows_progress = self.born.is_some() || self.salvage();
        if !knows_progress {
            cause += "; its ledger is lost too, so undelivered records go uncounted";
        }
        let Heads { events, readings } = self.ledger.heads;
        let holes =
            Vec::from_iter((readings.seq > 0).then_some(Hole { after: 0, through: readings }));
        let anchors = Anchors { events, readings: holes, kept: None };
        let undelivered = if knows_progress { self.undelivered() } else { RecordCounts::default() };
        let file_name = kept.file_name().unwrap_or_default().to_string_lossy().into();
        let rescue = (!undelivered.is_zero() && self.store.path().exists()).then_some(Rescue {
            file_name,
            events: events.seq,
            readings: readings.seq,
        });
        let lost = if rescue.is_some() { RecordCounts::default() } else { undelivered };
        let kept_as =
            if self.store.path().exists() { kept.display().to_string() } else { "nothing".into() };
        let state = self.saved.clone();
        let mut ledger = Ledger {
            event_bytes: 0,
            state_sum: Some(saved_state::sum_of_all(&state)),
            ..self.ledger.clone()
        };
        if let Some(rescue) = rescue {
            ledger.rescues.push(rescue);
        }
        let in_force = self.work.configs.last().cloned();
        let config = in_force.as_ref().map(|it| it.reference.clone());
        let earlier = ledger.replaced.clone();
        let standing = Some(checkpoint::of_saved(&state));
        if earlier.len() < MAX_REPLACED {
            ledger.replaced.push(kept_as.clone());
        }
        let replaced = EventKind::StoreReplaced {
            cause,
            kept_as,
            anchors: anchors.clone(),
            earlier,
            standing,
            config,
        };
        let directory = self.directory()?;
        directory.prepare(|connection| {
            if let Some(config) = &in_force {
                config.attachment.insert(connection, &mut ledger)?;
            }
            ledger.append_event(connection, &Timed::new(clock::now(), replaced.clone()))?;
            let cause = "they were undelivered when the store was set aside";
            ledger.append_loss(connection, cause, lost, clock::now())?;
            saved_state::write_anew(connection, &state)?;
            ledger.save(connection)
        })?;
        directory.install(&kept)?;
        self.state_sum = ledger.state_sum;
        self.store.state().rescues.clone_from(&ledger.rescues);
        self.ledger = ledger;
        self.file = None;
        self.condemned = None;
        if self.born.is_none() {
            self.put_first(Vec::new());
        }
        self.adopt(&anchors, Share::default());
        let mut state = self.store.state();
        state.dropped += lost.total();
        state.damage = None;
        state.tell(GatewayFault::StoreDamaged, &replaced.summary());
        Ok(())
    }

    /// The readings and events of the output that is furthest behind.
    fn undelivered(&self) -> RecordCounts {
        let state = self.store.state();
        let progress = if state.heads.is_some() { &state.progress } else { &self.ledger.progress };
        let heads = self.ledger.heads;
        let backlog = |it: &Subscription| match progress.get(&it.output) {
            Some(progress) => progress.backlog(heads),
            None => {
                DeliveryProgress::starting(it.scope, heads, &state.deleted_readings).backlog(heads)
            }
        };
        state.outputs.iter().map(backlog).max().unwrap_or_default().into()
    }
}
