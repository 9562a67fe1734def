//! The alarms as they stand, and which of them the server has yet to get.

use std::collections::{BTreeMap, BTreeSet};

use super::line;
use crate::model::{AlarmState, AlarmStatus, Name, Timed, WallTime};

/// A channel and a rule.
pub type Key = (Name, Name);

#[derive(Default)]
pub struct States {
    alarms: BTreeMap<Key, Timed<AlarmStatus>>,
    /// One that is not among the alarms has been removed.
    owed: BTreeSet<Key>,
}

impl States {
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

    pub fn owe(&mut self, keys: Vec<Key>) {
        self.owed.extend(keys);
    }

    /// Up to `most` of those that are owed, the abnormal first, and their lines.
    pub fn take(&mut self, gateway: &str, most: usize, now: WallTime) -> (Vec<Key>, Vec<String>) {
        let mut keys = Vec::from_iter(self.owed.iter().cloned());
        keys.sort_by_key(|key| {
            self.alarms.get(key).is_none_or(|it| it.body.state == AlarmState::Normal)
        });
        keys.truncate(most);
        for key in &keys {
            self.owed.remove(key);
        }
        let lines = keys
            .iter()
            .map(|key| line::alarm_state(gateway, key, self.alarms.get(key), now))
            .collect();
        (keys, lines)
    }
}
