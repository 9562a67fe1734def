//! The [`Driver`] trait: what a bus needs from a protocol.
//!
//! The bus decides when each device is polled, counts its errors, rests a dead one, and stamps the
//! samples. The driver only talks to the devices. A simple protocol implements the first three
//! methods, and leaves the rest as they are.
//!
//! For each poll, the bus calls `poll` until it has an outcome, waits for `listening` if there is
//! any, and calls `close_round`. If both have succeeded, it takes the `values`.

use std::time::Duration;

use async_trait::async_trait;
use tokio::time::{Instant, sleep_until};

use super::Failure;
use crate::model::{Caveat, ErrorKind, PointValue, ProbeAnswers};

/// Until when the values of a round of requests must wait before the round is closed.
#[derive(Debug, Clone, Copy)]
pub struct Listening {
    /// This is enough if the device is due for its next poll.
    pub at_least: Instant,
    /// An idle bus waits until then.
    pub ideally: Instant,
}

/// Reads the devices of one bus, and never writes to them. `device` is always a position in the
/// list of devices that the driver was made for.
#[async_trait]
pub trait Driver: Send {
    /// The port, host or URL, for messages.
    fn endpoint(&self) -> String;

    /// Polls a device, and fails if it gave nothing at all. Errors that cost only some of its
    /// points, or none, are added to `errors`.
    ///
    /// `None` means that the poll has paused to let other devices use the bus. The next call for
    /// this device goes on with it.
    async fn poll(
        &mut self,
        device: usize,
        errors: &mut Vec<ErrorKind>,
    ) -> Option<Result<(), Failure>>;

    /// What the last poll gave for each of the device's points, in their order.
    fn values(&mut self, device: usize) -> Vec<PointValue>;

    /// How the device is addressed at the endpoint, such as "unit 240", for messages.
    fn address(&self, _device: usize) -> Option<String> {
        None
    }

    /// The least time for which one poll keeps the bus busy.
    fn wire_time(&self, _device: usize) -> Duration {
        Duration::ZERO
    }

    /// Whether the bus's only device sends values unasked. `poll` then waits for the next ones.
    fn streams(&self) -> bool {
        false
    }

    /// Whether the replies of these two devices look alike, so that their rounds must not overlap.
    fn has_alike_replies(&self, _device: usize, _other: usize) -> bool {
        false
    }

    /// How long the requests just made must wait for a frame that would void them, if at all.
    fn listening(&mut self, _device: usize) -> Option<Listening> {
        None
    }

    /// Passes the time in which no device is due.
    async fn idle_until(&mut self, until: Instant) {
        sleep_until(until).await;
    }

    /// Ends a round of requests. It fails if their replies cannot be trusted after all.
    async fn close_round(&mut self, _device: usize) -> Result<Option<Caveat>, Failure> {
        Ok(None)
    }

    /// Whether the device can be asked about itself.
    fn can_identify(&self, _device: usize) -> bool {
        false
    }

    /// Whether it is due to be asked, on a bus that has `spare` time before its next poll.
    fn wants_to_identify(&self, _device: usize, _spare: Duration) -> bool {
        false
    }

    /// Asks the device for its serial number, its settings and the like, in a round of its own.
    async fn identify(&mut self, _device: usize, _spare: Duration) {}

    /// What the device has told since it was last offline. Call it once the round is closed.
    fn answers(&self, _device: usize) -> ProbeAnswers {
        ProbeAnswers::default()
    }

    /// Learns that the device has stopped answering. It may come back as another instrument.
    fn note_offline(&mut self, _device: usize) {}

    /// Whether points that polls leave out, because they kept failing, are due for another try.
    fn wants_retry(&self, _device: usize) -> bool {
        false
    }

    /// Tries those points again, between two polls.
    async fn retry(&mut self, _device: usize, _errors: &mut Vec<ErrorKind>) {}

    /// Learns that a person is waiting, so that a silent device should be given up soon.
    fn fail_fast(&mut self) {}

    /// The registers that the last poll read for a point, for `peroxd read`.
    fn raw_words(&self, _device: usize, _point: usize) -> Option<&[u16]> {
        None
    }

    /// The text that the last poll took its values from, for `peroxd read`.
    fn raw_lines(&self) -> &[String] {
        &[]
    }
}
