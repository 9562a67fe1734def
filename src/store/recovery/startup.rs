//! Reads the ledger and the saved state when the daemon first opens the store, and repairs them
//! from the chains if they are lost or altered.
//!
//! It also compares the store with the reserve file. If the reserve has seen more events than the
//! store has, the store is an older copy, and the missing records are counted as lost. The findings
//! are returned as events, for the writer to commit.

use rusqlite::{Connection, params};

use super::checkpoint::StateFromEvents;
use super::reserve::{ReserveRecord, Spill};
use super::restore;
use crate::clock;
use crate::model::{Checkpoint, EventKind, GatewayFault, ProbeHistory};
use crate::store::format::ledger::Ledger;
use crate::store::format::{saved_state, schema};
use crate::store::query::probes;
use crate::store::{Error, GATEWAY_KEY, SavedState};

/// A saved state that passes its checksums is compared with only this many of the newest events, so
/// that a start is quick.
const EVENTS_CHECKED_AT_START: u64 = 5000;

#[derive(Default)]
pub struct Recovered {
    pub ledger: Ledger,
    pub saved: SavedState,
    /// The events to commit before any other, each with the alarm that it raises.
    pub events: Vec<(EventKind, Option<GatewayFault>)>,
}

/// Reads and repairs in memory. `record` is what the reserve file held at the start.
pub fn read(connection: &Connection, record: Option<&ReserveRecord>) -> Result<Recovered, Error> {
    let mut problems = Vec::new();
    let ledger = match Ledger::load(connection) {
        Ok(Some(ledger)) => ledger,
        Ok(None) | Err(Error::Damaged(_)) => {
            let ledger = Ledger::rebuild(connection)?;
            if ledger.heads != Default::default() {
                problems.push("the ledger was lost or altered".to_owned());
            }
            ledger
        }
        Err(error) => return Err(error),
    };
    let (mut saved, altered) = saved_state::load_state(connection)?;
    problems.extend(
        altered.iter().take(3).map(|key| format!("the saved `{}` was altered", key.escape_debug())),
    );
    if problems.is_empty()
        && ledger.state_sum.is_some_and(|sum| sum != saved_state::sum_of_all(&saved))
    {
        problems.push("some of the saved state was deleted or altered".into());
    }
    let mut events = Vec::new();
    if ledger.format < schema::VERSION && ledger.heads != Default::default() && problems.is_empty()
    {
        let gateway_name = saved.get(GATEWAY_KEY).map_or("", String::as_str).into();
        events.push((
            EventKind::StoreMigrated { gateway_name, standing: Checkpoint::default() },
            None,
        ));
    }
    if !problems.is_empty() || !ProbeHistory::is_in(&saved) {
        for (key, row) in probes::history(connection, &saved)?.rows() {
            saved.entry(key).or_insert(row);
        }
    }
    let look_back = if problems.is_empty() { EVENTS_CHECKED_AT_START } else { u64::MAX };
    let repaired = StateFromEvents::read(connection, look_back)?.repair(&mut saved);
    problems.extend(
        repaired.iter().take(3).map(|key| format!("the saved `{key}` disagreed with them")),
    );
    if !problems.is_empty() {
        let event =
            EventKind::StoreMended { cause: problems.join("; "), standing: Checkpoint::default() };
        events.push((event, Some(GatewayFault::StoreDamaged)));
    }
    let own = saved.clone();
    let mut recovered = Recovered { ledger, saved, events };
    if let Some(record) = record {
        recovered.compare_with_reserve(record);
    }
    for event in restore::take_up_backup(connection, &own, &mut recovered.saved, clock::now().wall)?
    {
        let alarm =
            matches!(event, EventKind::Restored { .. }).then_some(GatewayFault::StoreDamaged);
        recovered.events.push((event, alarm));
    }
    Ok(recovered)
}

/// Returns the ledger and the saved state of a file that cannot be used, as far as they can be
/// read. The ledger is `None` if it is lost.
pub fn salvage(
    connection: Option<&Connection>,
    record: Option<&ReserveRecord>,
) -> (Option<Ledger>, SavedState) {
    let ledger = connection.and_then(|it| Ledger::load(it).ok().flatten());
    let mut saved = connection.map(saved_state::salvage_state).unwrap_or_default();
    if let Some(expected) =
        connection.and_then(|it| StateFromEvents::read(it, EVENTS_CHECKED_AT_START).ok())
    {
        expected.repair(&mut saved);
    }
    let reached = ledger.as_ref().map(|ledger| ledger.heads.events.seq);
    if let Some(record) = record
        .filter(|record| record.heads.events.seq > 0 && reached <= Some(record.heads.events.seq))
    {
        StateFromEvents::from(record.checkpoint.clone()).repair(&mut saved);
    }
    (ledger, saved)
}

impl Recovered {
    /// Takes from the reserve what it knows better than the store does.
    fn compare_with_reserve(&mut self, record: &ReserveRecord) {
        let known = record.heads;
        let heads = self.ledger.heads;
        // The reserve is from a run that never read the store, so it knows nothing about the store.
        if record.spill.as_ref().is_some_and(|spill| spill.assumed_last_cycle.is_some())
            && known.events.seq == 0
        {
            return;
        }
        if known.events == heads.events && record.spill.is_some() {
            StateFromEvents::from(record.checkpoint.clone()).repair(&mut self.saved);
            return;
        } else if known.events.seq <= heads.events.seq {
            StateFromEvents::only_last_cycle(record.checkpoint.last_cycle).repair(&mut self.saved);
            return;
        }
        // The store is an older copy.
        let outdated = restore::drop_outdated(&mut self.saved, clock::now().wall);
        StateFromEvents::from(record.checkpoint.clone()).repair(&mut self.saved);
        let loss = EventKind::DataLoss {
            cause: format!("the store is an older copy of one that had reached {known}"),
            readings: known.readings.seq.saturating_sub(heads.readings.seq),
            events: known.events.seq - heads.events.seq,
            standing: Some(Checkpoint::default()),
        };
        self.events.push((loss, Some(GatewayFault::StoreDamaged)));
        self.events.extend(outdated.into_iter().map(|event| (event, None)));
    }
}

/// Removes from the spill the events that are in the store after all. A commit may have succeeded
/// although it seemed to fail, or just before a crash.
pub fn drop_committed(connection: &Connection, spill: &mut Spill) -> Result<(), Error> {
    let mut statement =
        connection.prepare("SELECT count(*) FROM events WHERE kind = ? AND time_ms = ?")?;
    let mut committed = 0;
    for (index, event) in spill.events.iter().enumerate() {
        let kind = event.body.name();
        let time = event.time;
        let same = spill.events[..=index]
            .iter()
            .rev()
            .take_while(|it| it.time == time)
            .filter(|it| it.body.name() == kind);
        if statement.query_row(params![kind, time.0], |row| row.get::<_, i64>(0))?
            < same.count() as i64
        {
            break;
        }
        committed += 1;
    }
    if committed > 0 && committed == spill.events.len() {
        *spill = Spill::default();
    } else {
        spill.events.drain(..committed);
    }
    Ok(())
}
