//! The retained topics: their present payloads, and which the broker has yet to get.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

pub const KEY: &str = "mqtt/retained";

pub type Topic = Arc<str>;

/// A payload is looked up as it is sent, so the broker always ends with the latest.
#[derive(Debug, Default)]
pub struct Retained {
    /// An empty payload clears a topic that has left the config.
    payloads: BTreeMap<Topic, Box<[u8]>>,
    /// Changes go before everything else.
    changed: VecDeque<Topic>,
    announcing: VecDeque<Topic>,
}

impl Retained {
    /// Starts with every topic of the last run due to be cleared.
    pub fn new(saved: Option<&str>) -> Self {
        let topics: Vec<Topic> =
            saved.and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default();
        Self {
            payloads: topics.into_iter().map(|topic| (topic, Box::default())).collect(),
            ..Self::default()
        }
    }

    pub fn saved(&self) -> String {
        serde_json::to_string(&self.payloads.keys().collect::<Vec<_>>()).unwrap_or_default()
    }

    /// Every topic but these and the `spared` is cleared.
    pub fn replace(
        &mut self,
        payloads: impl Iterator<Item = (String, Box<[u8]>)>,
        spared: &BTreeSet<String>,
    ) {
        let mut gone: BTreeSet<Topic> =
            self.payloads.keys().filter(|topic| !spared.contains(&***topic)).cloned().collect();
        for (topic, payload) in payloads {
            gone.remove(topic.as_str());
            self.set(topic.into(), payload);
        }
        gone.into_iter().for_each(|topic| self.set(topic, Box::default()));
    }

    fn set(&mut self, topic: Topic, payload: Box<[u8]>) {
        if self.payloads.get(&topic) != Some(&payload) {
            self.payloads.insert(topic.clone(), payload);
            self.announce(topic);
        }
    }

    /// A change that can wait for the alarms. Returns whether the topic is new.
    pub fn update(&mut self, topic: &str, payload: Box<[u8]>) -> bool {
        let topic = Topic::from(topic);
        let is_new = self.payloads.insert(topic.clone(), payload).is_none();
        if !self.announcing.contains(&topic) {
            self.announce(topic);
        }
        is_new
    }

    pub fn change(&mut self, topic: &str, payload: Box<[u8]>) {
        let topic = Topic::from(topic);
        self.payloads.insert(topic.clone(), payload);
        if !self.changed.contains(&topic) {
            self.changed.push_back(topic);
        }
    }

    pub fn announce(&mut self, topic: Topic) {
        if self.announcing.len() >= self.payloads.len() {
            self.announce_all();
        } else {
            self.announcing.push_back(topic);
        }
    }

    pub fn announce_all(&mut self) {
        self.announcing =
            self.payloads.keys().filter(|topic| !self.changed.contains(topic)).cloned().collect();
    }

    /// The next change; failing that, and if `any`, the next announcement.
    pub fn next(&mut self, any: bool) -> Option<(Topic, Vec<u8>)> {
        loop {
            let topic =
                self.changed.pop_front().or_else(|| self.announcing.pop_front_if(|_| any))?;
            if let Some(payload) = self.payloads.get(&topic) {
                return Some((topic, payload.to_vec()));
            }
        }
    }

    /// Forgets a topic that the broker has cleared. True if it was the last of those.
    pub fn cleared(&mut self, topic: &str) -> bool {
        if self.payloads.get(topic).is_some_and(|payload| payload.is_empty()) {
            self.payloads.remove(topic);
        }
        self.payloads.values().all(|payload| !payload.is_empty())
    }
}
