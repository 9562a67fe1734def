//! A message on its way to the broker.

use std::sync::Arc;

use bytes::Bytes;
use tokio::time::Instant;

use crate::output::outbox::Item;

pub type Topic = Arc<str>;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum What {
    Status,
    Subscription,
    /// An alarm's state that has changed, or is not normal.
    Alarm,
    /// Any other that is retained.
    Announcement,
    Event(u64),
    Live(Option<u64>),
    Backfill(u64),
    Reply,
}

impl What {
    pub fn is_retained(self) -> bool {
        matches!(self, Self::Status | Self::Alarm | Self::Announcement)
    }

    pub fn is_urgent(self) -> bool {
        matches!(self, Self::Status | Self::Alarm | Self::Subscription)
    }

    pub fn item(self) -> Option<Item> {
        match self {
            Self::Event(seq) => Some(Item::Event(seq)),
            Self::Live(seq) => Some(Item::Reading(seq)),
            Self::Backfill(seq) => Some(Item::Reading(Some(seq))),
            _ => None,
        }
    }
}

#[derive(Debug, Clone)]
pub struct Message {
    pub what: What,
    pub topic: Topic,
    pub payload: Bytes,
}

impl Message {
    /// Whether it clears a topic that has left the config.
    pub fn clears(&self) -> bool {
        self.what.is_retained() && self.payload.is_empty()
    }
}

/// How a message is sent, when its topic is under suspicion.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Trial {
    AsItIs,
    Unretained,
    /// In place of a packet of this size.
    Shortened(usize),
}

pub struct Sent {
    pub message: Message,
    pub at: Instant,
    /// Of the packet.
    pub size: usize,
    pub trial: Option<Trial>,
}
