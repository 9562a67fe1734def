//! An MQTT message on its way to the broker, and its kind, which decides its priority and whether it is retained.

use std::sync::Arc;

use bytes::Bytes;
use tokio::time::Instant;

use crate::output::delivery::RecordId;

pub type Topic = Arc<str>;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum MessageKind {
    Status,
    Subscription,
    /// An alarm's state that has changed, or is not normal.
    Alarm,
    /// Any other retained topic, such as the health or an alarm that is normal.
    Retained,
    Event(u64),
    Live(Option<u64>),
    Backfill(u64),
    Reply,
}

impl MessageKind {
    pub fn is_retained(self) -> bool {
        matches!(self, Self::Status | Self::Alarm | Self::Retained)
    }

    pub fn is_urgent(self) -> bool {
        matches!(self, Self::Status | Self::Alarm | Self::Subscription)
    }

    pub fn record(self) -> Option<RecordId> {
        match self {
            Self::Event(seq) => Some(RecordId::Event(seq)),
            Self::Live(seq) => Some(RecordId::Reading(seq)),
            Self::Backfill(seq) => Some(RecordId::Reading(Some(seq))),
            _ => None,
        }
    }
}

#[derive(Debug, Clone)]
pub struct Message {
    pub kind: MessageKind,
    pub topic: Topic,
    pub payload: Bytes,
}

impl Message {
    /// Whether it clears a topic that has left the config.
    pub fn clears(&self) -> bool {
        self.kind.is_retained() && self.payload.is_empty()
    }
}

/// How a message is sent when its topic is suspect. See `blocked_topics.rs`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Trial {
    AsItIs,
    Unretained,
    /// In place of a packet of this size.
    Shortened(usize),
}

pub struct SentMessage {
    pub message: Message,
    pub at: Instant,
    /// Of the packet.
    pub size: usize,
    pub trial: Option<Trial>,
}
