//! The present state of each alarm, and which of them InfluxDB has yet to get.

use std::collections::{BTreeMap, BTreeSet};

use super::line_protocol;
use crate::model::{AlarmState, AlarmStatus, Name, Timed, WallTime};

/// A channel and a rule.
pub type AlarmKey = (Name, Name);

#[derive(Default)]
pub struct AlarmStates {
    alarms: BTreeMap<AlarmKey, Timed<AlarmStatus>>,
    /// One that is not among the alarms has been removed.
    owed: BTreeSet<AlarmKey>,
}

impl AlarmStates {
    pub fn replace(&mut self, alarms: impl Iterator<Item = Timed<AlarmStatus>>) {
        self.owed.extend(std::mem::take(&mut self.alarms).into_keys());
        alarms.for_each(|alarm| self.change(alarm));
    }

    pub fn change(&mut self, alarm: Timed<AlarmStatus>) {
        let key = (alarm.body.channel.clone(), alarm.body.rule.clone());
        self.owed.insert(key.clone());
        self.alarms.insert(key, alarm);
    }

    pub fn owe_all(&mut self) {
        self.owed.extend(self.alarms.keys().cloned());
    }

    pub fn owe(&mut self, keys: Vec<AlarmKey>) {
        self.owed.extend(keys);
    }

    /// Up to `batch_size` of those that are owed, the abnormal first, and their lines.
    pub fn take(
        &mut self,
        gateway: &str,
        batch_size: usize,
        now: WallTime,
    ) -> (Vec<AlarmKey>, Vec<String>) {
        let mut keys = Vec::from_iter(self.owed.iter().cloned());
        keys.sort_by_key(|key| {
            self.alarms.get(key).is_none_or(|it| it.body.state == AlarmState::Normal)
        });
        keys.truncate(batch_size);
        for key in &keys {
            self.owed.remove(key);
        }
        let lines = keys
            .iter()
            .map(|key| line_protocol::alarm_state(gateway, key, self.alarms.get(key), now))
            .collect();
        (keys, lines)
    }
}
