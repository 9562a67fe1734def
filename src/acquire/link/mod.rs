//! Keeps a bus's serial port or TCP connection open, and reconnects with a back-off when it fails.

#[cfg(test)]
pub mod memory;
mod port;
mod retry;
mod settings;
mod wire;

use std::io;
use std::time::Duration;

pub use retry::{Requester, retry_if_broken};
pub use settings::{Endpoint, Framing, LinkSettings};
use tokio::time::{Instant, sleep};

use self::wire::Wire;
use super::Failure;
use crate::net::backoff::Backoff;

/// A peer that has gone away without a word looks like this many silent polls in a row.
const SILENCES_BEFORE_REOPENING: u32 = 3;

/// Keeps a wire open: a failed request is not a failed link, but several silences in a row are.
pub struct Link {
    pub endpoint: Endpoint,
    pub timeout: Duration,
    connect_delay: Duration,
    wire: Option<Wire>,
    /// Why it is closed, and until when.
    down: Option<(String, Instant)>,
    backoff: Backoff,
    /// Good replies on this connection.
    replies: u32,
    silences: u32,
}

impl Link {
    pub fn new(settings: &LinkSettings) -> Self {
        Self {
            endpoint: settings.endpoint.clone(),
            timeout: settings.timeout,
            connect_delay: settings.connect_delay,
            wire: None,
            down: None,
            backoff: Backoff::default(),
            replies: 0,
            silences: 0,
        }
    }

    pub fn is_open(&self) -> bool {
        self.wire.is_some()
    }

    /// Fails at once while backing off, so that polls keep their schedule.
    pub async fn wire(&mut self) -> Result<&mut Wire, Failure> {
        if let Some((reason, _)) = self.down.as_ref().filter(|down| Instant::now() < down.1) {
            return Err(Failure::Link(reason.clone()));
        }
        if self.wire.is_none() {
            let wire = Wire::open(&self.endpoint, self.timeout)
                .await
                .map_err(|reason| self.back_off(reason))?;
            if !self.connect_delay.is_zero() {
                sleep(self.connect_delay).await;
            }
            tracing::debug!("opened {}", self.endpoint);
            self.wire = Some(wire);
            self.down = None;
        }
        self.wire.as_mut().ok_or(Failure::Link(String::new()))
    }

    pub fn open_wire(&mut self) -> Option<&mut Wire> {
        self.wire.as_mut()
    }

    /// How many good replies the present connection has carried.
    pub fn replies(&self) -> u32 {
        self.replies
    }

    pub fn answered(&mut self) {
        self.silences = 0;
        self.replies = self.replies.saturating_add(self.is_open().into());
        self.backoff.reset();
    }

    pub fn was_silent(&mut self) {
        self.silences += 1;
        if self.silences >= SILENCES_BEFORE_REOPENING {
            tracing::debug!("{} is reopened, after {} silent polls", self.endpoint, self.silences);
            self.close();
        }
    }

    fn close(&mut self) {
        self.wire = None;
        self.replies = 0;
        self.silences = 0;
    }

    /// Servers close idle connections, and some close on a request that they dislike. Neither is a
    /// reason to keep the next request waiting.
    pub fn broke(&mut self, error: &io::Error) -> Failure {
        self.close();
        Failure::Broken(format!("lost {}: {error}", self.endpoint))
    }

    fn back_off(&mut self, reason: String) -> Failure {
        let delay = self.backoff.next_delay();
        tracing::debug!("{reason}; the next try is in {delay:.1?}");
        self.down = Some((reason.clone(), Instant::now() + delay));
        Failure::Link(reason)
    }
}
