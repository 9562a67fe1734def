//! The retained topics, such as alarm states: the latest payload of each, and which ones the broker
//! has yet to get. A topic that has left the config is cleared with an empty payload.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use bytes::Bytes;

use super::message::{Message, MessageKind, Topic};

pub const KEY: &str = "mqtt/retained";

#[derive(Debug, Default)]
struct RetainedTopic {
    /// An empty one clears a topic that has left the config.
    payload: Bytes,
    /// An alarm that is not normal.
    is_abnormal: bool,
    is_queued: bool,
}

/// A payload is looked up as it is sent, so the broker always ends with the latest.
#[derive(Debug, Default)]
pub struct Retained {
    entries: BTreeMap<Topic, RetainedTopic>,
    /// These go before everything else.
    alarms: VecDeque<Topic>,
    announcing: VecDeque<Topic>,
}

impl Retained {
    /// Starts with every topic of the last run due to be cleared.
    pub fn new(saved: Option<&str>) -> Self {
        let topics: Vec<Topic> =
            saved.and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default();
        Self {
            entries: topics.into_iter().map(|topic| (topic, RetainedTopic::default())).collect(),
            ..Self::default()
        }
    }

    pub fn saved(&self) -> String {
        serde_json::to_string(&self.entries.keys().collect::<Vec<_>>()).unwrap_or_default()
    }

    /// Takes each alarm's topic, its payload and whether it is abnormal. Every other topic but the `spared` is cleared.
    pub fn replace(
        &mut self,
        alarms: impl Iterator<Item = (String, Bytes, bool)>,
        spared: &BTreeSet<String>,
    ) {
        let mut gone: BTreeSet<Topic> =
            self.entries.keys().filter(|topic| !spared.contains(&***topic)).cloned().collect();
        for (topic, payload, is_abnormal) in alarms {
            gone.remove(topic.as_str());
            self.set(topic.into(), payload, is_abnormal);
        }
        gone.into_iter().for_each(|topic| self.set(topic, Bytes::new(), false));
    }

    fn set(&mut self, topic: Topic, payload: Bytes, is_abnormal: bool) {
        let entry = self.entries.entry(topic.clone()).or_default();
        if entry.payload != payload {
            entry.payload = payload;
            entry.is_abnormal = is_abnormal;
            self.queue(topic, is_abnormal);
        }
    }

    /// A change that can wait for the alarms. Returns whether the topic is new.
    pub fn update(&mut self, topic: &str, payload: Bytes) -> bool {
        let is_new = !self.entries.contains_key(topic);
        self.set(topic.into(), payload, false);
        is_new
    }

    pub fn change_alarm(&mut self, topic: &str, payload: Bytes, is_abnormal: bool) {
        let topic = Topic::from(topic);
        let entry = self.entries.entry(topic.clone()).or_default();
        entry.payload = payload;
        entry.is_abnormal = is_abnormal;
        self.queue(topic, true);
    }

    pub fn queue(&mut self, topic: Topic, is_urgent: bool) {
        let Some(entry) = self.entries.get_mut(&topic) else { return };
        let was_queued = std::mem::replace(&mut entry.is_queued, true);
        if is_urgent && !(was_queued && self.alarms.contains(&topic)) {
            self.alarms.push_back(topic);
        } else if !was_queued {
            self.announcing.push_back(topic);
        }
    }

    pub fn announce_all(&mut self) {
        let all: Vec<_> =
            self.entries.iter().map(|(topic, it)| (topic.clone(), it.is_abnormal)).collect();
        all.into_iter().for_each(|(topic, is_abnormal)| self.queue(topic, is_abnormal));
    }

    pub fn is_latest(&self, message: &Message) -> bool {
        self.entries.get(&message.topic).is_none_or(|entry| entry.payload == message.payload)
    }

    /// The next of the alarms, or of the other retained topics.
    pub fn next(&mut self, kind: MessageKind) -> Option<Message> {
        let queue =
            if kind == MessageKind::Alarm { &mut self.alarms } else { &mut self.announcing };
        loop {
            let topic = queue.pop_front()?;
            if let Some(entry) = self.entries.get_mut(&topic).filter(|entry| entry.is_queued) {
                entry.is_queued = false;
                return Some(Message { kind, payload: entry.payload.clone(), topic });
            }
        }
    }

    /// Gives up clearing the topics that start so.
    pub fn stop_clearing(&mut self, start: &str) {
        self.entries.retain(|topic, entry| !(entry.payload.is_empty() && topic.starts_with(start)));
    }

    /// Forgets a topic that the broker has cleared. True if it was the last of those.
    pub fn cleared(&mut self, topic: &str) -> bool {
        if self.entries.get(topic).is_some_and(|entry| entry.payload.is_empty()) {
            self.entries.remove(topic);
        }
        self.entries.values().all(|entry| !entry.payload.is_empty())
    }
}
