//! Replaces a damaged store with a new file. The old file is renamed to `damaged-N.db`.
//!
//! The new file starts with a `store_replaced` event. Both chains, the saved state and the outputs'
//! progress go on from where they stood. If an output has yet to deliver some of the old file's
//! records, the ledger remembers that file, and `backlog.rs` reads them from it.

use super::{CommitContents, Writer};
use crate::clock;
use crate::model::{Anchors, EventKind, GatewayFault, Hole, RecordCounts, Timed};
use crate::store::Error;
use crate::store::delivery_progress::{DeliveryProgress, Subscription};
use crate::store::format::chain::Heads;
use crate::store::format::ledger::{Ledger, SetAsideStore};
use crate::store::format::{saved_state, schema};
use crate::store::recovery::checkpoint;

/// The ledger names at most this many earlier stores.
const MAX_REPLACED: usize = 100;

impl Writer {
    /// Runs `step`. If the file is damaged, sets it aside, starts another, and runs it on that.
    pub(super) fn replace_if_damaged(
        &mut self,
        step: impl Fn(&mut Self) -> Result<(), Error>,
    ) -> Result<(), Error> {
        if self.replace_cause.is_none() {
            match step(self) {
                Err(Error::Damaged(cause)) => self.replace_cause = Some(cause),
                other => return other,
            }
        }
        self.replace().and_then(|()| step(self))
    }

    /// Builds the new file, and puts it in the place of the old one.
    fn replace(&mut self) -> Result<(), Error> {
        let mut cause = self.replace_cause.clone().unwrap_or_default();
        self.connection = None;
        let kept = self.directory()?.next_damaged_name();
        let knows_progress = self.first_opened.is_some() || self.salvage();
        if !knows_progress {
            cause += "; its ledger is lost too, so undelivered records go uncounted";
        }
        let Heads { events, readings } = self.ledger.heads;
        let holes =
            Vec::from_iter((readings.seq > 0).then_some(Hole { after: 0, through: readings }));
        let anchors = Anchors { events, readings: holes, ..Anchors::default() };
        let undelivered = if knows_progress { self.undelivered() } else { RecordCounts::default() };
        let file_name = kept.file_name().unwrap_or_default().to_string_lossy().into();
        let old_store = (!undelivered.is_zero() && self.store.path().exists())
            .then_some(SetAsideStore { file_name, events: events.seq, readings: readings.seq });
        let lost = if old_store.is_some() { RecordCounts::default() } else { undelivered };
        let kept_as =
            if self.store.path().exists() { kept.display().to_string() } else { "nothing".into() };
        let state = self.saved.clone();
        let mut ledger = Ledger {
            event_bytes: 0,
            format: schema::VERSION,
            state_sum: Some(saved_state::sum_of_all(&state)),
            ..self.ledger.clone()
        };
        if let Some(old_store) = old_store {
            ledger.rescues.push(old_store);
        }
        let in_force = self.pending.configs.last().cloned();
        let config = in_force.as_ref().map(|it| it.reference.clone());
        let earlier = ledger.replaced.clone();
        let standing = Some(checkpoint::from_saved_state(&state));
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
            saved_state::rewrite_all(connection, &state)?;
            ledger.save(connection)
        })?;
        directory.install(&kept)?;
        self.state_sum = ledger.state_sum;
        self.store.state().set_aside.clone_from(&ledger.rescues);
        self.ledger = ledger;
        self.file = None;
        self.replace_cause = None;
        if self.first_opened.is_none() {
            self.queue_recovered(Vec::new());
        }
        self.publish_ledger(&anchors, CommitContents::default());
        let mut state = self.store.state();
        state.dropped += lost.total();
        state.damage = None;
        state.report_loss(GatewayFault::StoreDamaged, &replaced.summary());
        Ok(())
    }

    /// The largest backlog of readings and the largest of events, which may be of different outputs.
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
        let backlogs = state.outputs.iter().map(backlog);
        backlogs.fold(RecordCounts::default(), |largest, it| RecordCounts {
            readings: largest.readings.max(it.readings),
            events: largest.events.max(it.events),
        })
    }
}
