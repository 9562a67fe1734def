//! Works out the alarms' states and the last cycle's id from the events, and repairs the saved
//! state to match. The events are the record, and the saved state is only a cache of them.
//!
//! A `Checkpoint` sums up all earlier events: it has the last cycle's id, and every alarm that is
//! not normal. Events that mark a break in the record carry one, in their field `standing`. So the
//! events need to be read back only as far as the newest checkpoint.

use std::collections::BTreeMap;

use rusqlite::Connection;
use serde::Deserialize;
use serde_json::json;

use crate::model::{AlarmState, AlarmStatus, Change, Checkpoint, Cycle, EventKind, Timed};
use crate::store::format::chain::{self, EventRow};
use crate::store::{Error, SavedState};

/// The engine saves its state under this key prefix and the next three keys.
const ALARM_PREFIX: &str = "alarm/";
pub const LAST_CYCLE_KEY: &str = "last_cycle";
pub const CYCLE_PREFIX: &str = "cycle/";
pub const NOTES_PREFIX: &str = "notes/";

/// The cause of a `data_loss` event. Stored events are compared with this text, so it must not
/// change.
pub const QUEUE_WAS_FULL: &str = "the store could not be written, and its queue was full";

type TimedStatus = Timed<AlarmStatus>;

pub fn key_of(status: &AlarmStatus) -> String {
    format!("{ALARM_PREFIX}{}/{}", status.channel, status.rule)
}

pub fn starting_with<'a>(
    saved: &'a SavedState,
    prefix: &'a str,
) -> impl Iterator<Item = (&'a String, &'a String)> {
    saved.range(prefix.to_owned()..).take_while(move |(key, _)| key.starts_with(prefix))
}

fn status_in(json: &str) -> Option<TimedStatus> {
    #[derive(Deserialize)]
    struct SavedAlarmRow {
        status: TimedStatus,
    }
    serde_json::from_str::<SavedAlarmRow>(json).ok().map(|row| row.status)
}

pub fn last_cycle(saved: &SavedState) -> u64 {
    saved.get(LAST_CYCLE_KEY).and_then(|json| json.parse().ok()).unwrap_or(0)
}

/// Returns the records so far of the cycles that are running.
pub fn running_cycles(saved: &SavedState) -> Vec<Cycle> {
    #[derive(Deserialize)]
    struct SavedCycleRow {
        cycle: Cycle,
    }
    let rows =
        starting_with(saved, CYCLE_PREFIX).filter_map(|(_, json)| serde_json::from_str(json).ok());
    rows.map(|SavedCycleRow { cycle }| cycle).collect()
}

/// Makes a checkpoint from the saved state.
pub fn from_saved_state(saved: &SavedState) -> Checkpoint {
    // Most alarms are normal, and a text search shows that without parsing them.
    let rows = starting_with(saved, ALARM_PREFIX)
        .filter(|(_, json)| !json.contains(r#""state":"normal""#));
    Checkpoint {
        last_cycle: last_cycle(saved),
        alarms: rows.filter_map(|(_, json)| status_in(json)).collect(),
    }
}

/// The alarm states and the last cycle's id that follow from the events.
#[derive(Debug, Default)]
pub struct StateFromEvents {
    last_cycle: u64,
    /// Each alarm's newest status, by its key in the saved state. It is `None` if the alarm has
    /// been removed.
    alarms: BTreeMap<String, Option<TimedStatus>>,
    /// The events were read back to a checkpoint or to the very first, so every alarm that is not
    /// listed is normal.
    is_complete: bool,
}

impl From<Checkpoint> for StateFromEvents {
    fn from(checkpoint: Checkpoint) -> Self {
        let mut expected = Self::default();
        expected.add_checkpoint(checkpoint);
        expected
    }
}

impl StateFromEvents {
    pub fn only_last_cycle(last_cycle: u64) -> Self {
        Self { last_cycle, ..Self::default() }
    }

    /// Adds a checkpoint that is older than all the events that have been read.
    fn add_checkpoint(&mut self, Checkpoint { last_cycle, alarms }: Checkpoint) {
        self.last_cycle = self.last_cycle.max(last_cycle);
        self.is_complete = true;
        for status in alarms {
            self.alarms.entry(key_of(&status.body)).or_insert(Some(status));
        }
    }

    /// Reads back from the newest event until it finds a checkpoint, or has read `limit` events.
    pub fn read(connection: &Connection, limit: u64) -> Result<Self, Error> {
        Self::read_from(connection, i64::MAX as u64, limit)
    }

    /// Like `read`, but the alarms are as they were after the event with the number `newest`.
    pub fn read_from(connection: &Connection, newest: u64, limit: u64) -> Result<Self, Error> {
        let last = "SELECT coalesce(max(body ->> 'id'), 0) FROM events WHERE kind = 'cycle_start'";
        let mut expected = Self {
            last_cycle: connection.query_row(last, [], |row| chain::get_u64(row, 0))?,
            ..Self::default()
        };
        let mut statement =
            connection.prepare("SELECT * FROM events WHERE seq <= ? ORDER BY seq DESC")?;
        for (row, _) in statement.query_map([newest as i64], EventRow::read)?.zip(0..limit) {
            let row = row?;
            if matches!(&*row.kind, "alarm" | "data_loss" | "pruned" | "restored")
                || row.kind.starts_with("store_")
            {
                let Timed { time, time_suspect, mut body } =
                    chain::verified_event(connection, &row)?;
                if let Some(checkpoint) = body.checkpoint_mut() {
                    expected.add_checkpoint(std::mem::take(checkpoint));
                    break;
                } else if matches!(&body, EventKind::DataLoss { cause, events: 1.., .. } if cause == QUEUE_WAS_FULL)
                {
                    // Format 1 wrote no checkpoint when events were lost. The lost events may have
                    // changed any alarm, so earlier events prove nothing.
                    break;
                } else if let EventKind::Alarm { change, status, .. } = body {
                    let entry = expected.alarms.entry(key_of(&status));
                    entry.or_insert((change != Change::Removed).then_some(Timed {
                        time,
                        time_suspect,
                        body: status,
                    }));
                }
            }
            expected.is_complete = row.seq == 1 && row.kind != "store_replaced";
        }
        Ok(expected)
    }

    /// Returns the alarms that are not normal.
    pub fn into_alarms(self) -> Vec<TimedStatus> {
        self.alarms
            .into_values()
            .flatten()
            .filter(|it| it.body.state != AlarmState::Normal)
            .collect()
    }

    /// Makes the saved state agree with the events, and returns the keys that it changed.
    pub fn repair(&self, saved: &mut SavedState) -> Vec<String> {
        let mut repaired = Vec::new();
        if last_cycle(saved) < self.last_cycle {
            saved.insert(LAST_CYCLE_KEY.into(), self.last_cycle.to_string());
            repaired.push(LAST_CYCLE_KEY.into());
        }
        let normal = starting_with(saved, ALARM_PREFIX)
            .filter(|(key, _)| self.is_complete && !self.alarms.contains_key(*key));
        let normal: Vec<_> = normal.map(|(key, _)| (key.clone(), None)).collect();
        let compared_fields = |status: Option<&TimedStatus>| {
            let status = status.map(|it| &it.body).filter(|it| it.state != AlarmState::Normal)?;
            Some((status.state, status.active, status.acknowledged, status.shelved_until))
        };
        for (key, expected) in
            self.alarms.iter().chain(normal.iter().map(|(key, status)| (key, status)))
        {
            if compared_fields(saved.get(key).and_then(|json| status_in(json)).as_ref())
                == compared_fields(expected.as_ref())
            {
                continue;
            }
            repaired.push(key.clone());
            saved.remove(key);
            if let Some(status) = expected {
                let latched = status.body.state == AlarmState::Latched;
                let row = json!({"status": status, "condition": status.body.active && !latched, "latched": latched});
                saved.insert(key.clone(), row.to_string());
            }
        }
        repaired
    }
}
