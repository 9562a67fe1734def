//! Makes requests over Modbus TCP.
//!
//! Each reply carries the transaction id of its request. So everything else that comes is skipped:
//! late replies, a server's greeting, heartbeats and padding.

use std::io;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::frame::MAX_INPUT;
use super::request::{Request, claimed_length, is_exception};
use crate::acquire::link::{Link, Requester, retry_if_broken};
use crate::acquire::{Failure, LinkSettings};
use crate::model::ErrorKind;

/// The transaction id, the protocol (0), and the length of what follows.
const HEADER: usize = 6;
/// Fewer stray bytes than this are no attempt at a reply.
const SHORTEST_FRAME: usize = HEADER + 3;

pub struct TcpLine {
    pub link: Link,
    request_gap: Duration,
    transaction_id: u16,
    input: Vec<u8>,
    /// What was skipped on the way to good replies.
    pub errors: Vec<ErrorKind>,
}

impl TcpLine {
    pub fn new(settings: &LinkSettings) -> Self {
        Self {
            link: Link::new(settings),
            request_gap: settings.request_gap,
            // A gateway may hand over the reply to an earlier connection's request.
            transaction_id: fastrand::u16(..),
            input: Vec::new(),
            errors: Vec::new(),
        }
    }

    pub async fn exchange(&mut self, request: &Request) -> Result<Vec<u8>, Failure> {
        retry_if_broken(self, request).await
    }

    async fn send_and_receive(
        &mut self,
        request: &Request,
    ) -> io::Result<Result<Vec<u8>, ErrorKind>> {
        let deadline = Instant::now() + self.link.timeout;
        let wire = self.link.wire().await.map_err(io::Error::other)?;
        wire.send(&frame(self.transaction_id, request.station.unit_id, request.pdu()), deadline)
            .await?;
        loop {
            let in_time = wire.receive(&mut self.input, deadline).await?;
            let start = find_header(&self.input, self.transaction_id);
            if let Some(start) = start
                && let Some(message) = message_in(&self.input[start..])
            {
                if start > 0 {
                    let late = has_header(&self.input[..start]);
                    self.errors.push(if late { ErrorKind::LateReply } else { ErrorKind::Noise });
                }
                return Ok(
                    message.and_then(|message| request.check(message).map(|()| message.to_vec()))
                );
            }
            if !in_time {
                return Ok(Err(match start {
                    Some(_) => ErrorKind::ShortReply,
                    None if has_header(&self.input) => ErrorKind::WrongTransaction,
                    None if self.input.len() >= SHORTEST_FRAME => ErrorKind::Malformed,
                    None => ErrorKind::Timeout,
                }));
            }
            self.input.drain(..self.input.len().saturating_sub(MAX_INPUT));
        }
    }
}

impl Requester<Request> for TcpLine {
    type Reply = Vec<u8>;

    fn link(&self) -> &Link {
        &self.link
    }

    async fn attempt(&mut self, request: &Request) -> Result<Vec<u8>, Failure> {
        let last_byte_at = self.link.wire().await?.last_byte_at;
        if !self.request_gap.is_zero() {
            sleep_until(last_byte_at + self.request_gap).await;
        }
        // A server that ignores the transaction id tends to answer with 0.
        self.transaction_id = self.transaction_id.wrapping_add(1).max(1);
        self.input.clear();
        let outcome =
            self.send_and_receive(request).await.map_err(|error| self.link.broke(&error))?;
        if outcome.is_ok() {
            self.link.answered();
        }
        outcome.map_err(Failure::NoReply)
    }
}

fn frame(transaction_id: u16, unit: u8, pdu: &[u8]) -> Vec<u8> {
    let [high, low] = transaction_id.to_be_bytes();
    [&[high, low, 0, 0, 0, (1 + pdu.len()) as u8, unit], pdu].concat()
}

/// The transaction id and the whole length of a frame that starts so.
fn header(bytes: &[u8]) -> Option<(u16, usize)> {
    let [high, low, 0, 0, 0, length @ 2..=255, ..] = *bytes else { return None };
    Some((u16::from_be_bytes([high, low]), HEADER + usize::from(length)))
}

fn has_header(bytes: &[u8]) -> bool {
    bytes.windows(HEADER).any(|window| header(window).is_some())
}

fn find_header(bytes: &[u8], wanted: u16) -> Option<usize> {
    bytes.windows(HEADER).position(|window| {
        header(window).is_some_and(|(transaction_id, _)| transaction_id == wanted)
    })
}

/// The message of the frame that `bytes` start with, once it has all come.
fn message_in(bytes: &[u8]) -> Option<Result<&[u8], ErrorKind>> {
    // Servers get the length of an exception wrong, and nothing hangs on it.
    let end = if is_exception(&bytes[HEADER..]) { SHORTEST_FRAME } else { header(bytes)?.1 };
    let message = bytes.get(HEADER..end)?;
    // With no checksum, the start of another frame could make up for a missing end.
    let overlaps = |start: usize| {
        let Some((_, length)) = header(&bytes[start..]) else { return false };
        let other = bytes.get(start + HEADER..start + length);
        start + length > end
            && other.is_some_and(|other| claimed_length(other) == Some(other.len()))
    };
    let cut = bytes.len() > end && (HEADER..end).any(overlaps);
    Some(if cut { Err(ErrorKind::ShortReply) } else { Ok(message) })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_late_reply_does_not_complete_one_that_was_cut() {
        let (own, late) = (frame(9, 1, &[3, 4, 1, 2, 3, 4]), frame(8, 1, &[3, 2, 5, 6]));
        assert_eq!(message_in(&own[..11]), None);
        assert_eq!(message_in(&[&own[..11], &late].concat()), Some(Err(ErrorKind::ShortReply)));
        assert_eq!(message_in(&[&own[..], &late].concat()), Some(Ok(&own[HEADER..])));
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn the_reply_is_found_among_arbitrary_bytes(before: Vec<u8>, after: Vec<u8>) {
            let own = frame(0x4001, 1, &[3, 2, 5, 6]);
            let input = [&before[..], &own, &after].concat();
            prop_assert_eq!(find_header(&input, 0x4001), Some(before.len()));
            prop_assert_eq!(message_in(&input[before.len()..]), Some(Ok(&own[HEADER..])));
        }
    }
}
