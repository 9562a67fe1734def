//! A bus's serial port or TCP connection, and when to open it again.

mod endpoint;
mod port;
mod wire;

use std::io;
use std::time::Duration;

pub use endpoint::{Endpoint, Framing};
use tokio::time::{Instant, sleep};

use self::wire::Wire;
use super::{BusSettings, Failure};
use crate::backoff::Backoff;

/// A peer that has gone away without a word looks like this many silences in a row.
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
    /// This connection has carried a good reply.
    proven: bool,
    silences: u32,
}

impl Link {
    pub fn new(bus: &BusSettings) -> Self {
        Self {
            endpoint: bus.endpoint.clone(),
            timeout: bus.timeout,
            connect_delay: bus.connect_delay,
            wire: None,
            down: None,
            backoff: Backoff::default(),
            proven: false,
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
            let wire = Box::pin(Wire::open(&self.endpoint, self.timeout))
                .await
                .map_err(|reason| self.fail(reason))?;
            if !self.connect_delay.is_zero() {
                sleep(self.connect_delay).await;
            }
            (self.wire, self.down) = (Some(wire), None);
        }
        self.wire.as_mut().ok_or(Failure::Link(String::new()))
    }

    pub fn answered(&mut self) {
        (self.proven, self.silences) = (true, 0);
        self.backoff.reset();
    }

    pub fn was_silent(&mut self) {
        self.silences += 1;
        if self.silences >= SILENCES_BEFORE_REOPENING {
            self.close();
        }
    }

    pub fn close(&mut self) {
        (self.wire, self.proven, self.silences) = (None, false, 0);
    }

    pub fn broke(&mut self, error: &io::Error) -> Failure {
        self.fail(format!("lost {}: {error}", self.endpoint))
    }

    /// Whether a request that has just failed is worth repeating at once, on a new connection.
    pub fn may_reopen_now(&self) -> bool {
        self.wire.is_none() && self.down.is_none()
    }

    fn fail(&mut self, reason: String) -> Failure {
        // Servers close connections that have been idle; that is no reason to wait.
        self.down =
            (!self.proven).then(|| (reason.clone(), Instant::now() + self.backoff.next_delay()));
        self.close();
        Failure::Link(reason)
    }
}
