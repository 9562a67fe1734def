//! Carries one Modbus frame to a unit and its reply back, so that no reply is ever taken for another.
//!
//! Over TCP the transaction id tells them apart. RTU and ASCII have none, so:
//!
//! - The line is drained before every request, and for a whole timeout after it is opened, when
//!   the reply to an earlier owner's request may still be on its way.
//! - A unit that has missed a reply is doubted. It gets no request for one more timeout. Its next
//!   reply is thrown away, because that may be the missing one. After the reply that follows, the
//!   line must fall quiet before anything else is asked.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::frame::{self, Sifted};
use crate::acquire::link::Link;
use crate::acquire::{BusSettings, Failure, Protocol};
use crate::model::ErrorKind;

/// The longest frame, for how long a slow line may take over it.
const LONGEST_FRAME: u32 = 256;

pub struct GuardedLine {
    protocol: Protocol,
    link: Link,
    request_gap: Duration,
    input: Vec<u8>,
    may_echo: bool,
    /// Units with a reply outstanding, and when each may be asked again.
    doubted: HashMap<u8, Instant>,
    /// What was passed over on the way to good replies.
    pub flaws: Vec<ErrorKind>,
}

impl GuardedLine {
    pub fn new(bus: &BusSettings) -> Self {
        Self {
            protocol: bus.protocol,
            link: Link::new(bus),
            request_gap: bus.request_gap,
            input: Vec::new(),
            may_echo: true,
            doubted: HashMap::new(),
            flaws: Vec::new(),
        }
    }

    /// When `unit` may next be asked, if not at once.
    pub fn ready_at(&self, unit: u8) -> Option<Instant> {
        self.doubted.get(&unit).copied()
    }

    pub async fn exchange(&mut self, unit: u8, request: &[u8]) -> Result<Vec<u8>, Failure> {
        let sent = frame::encode(self.protocol, request);
        let Some(ready) = self.ready_at(unit) else {
            return match self.attempt(unit, &sent).await {
                Err(Failure::Link(_))
                    if self.link.may_reopen_now() && self.ready_at(unit).is_none() =>
                {
                    self.attempt(unit, &sent).await
                }
                outcome => outcome,
            };
        };
        sleep_until(ready).await;
        self.attempt(unit, &sent).await?;
        let reply = self.attempt(unit, &sent).await?;
        self.settle(self.link.timeout).await?;
        self.doubted.remove(&unit);
        Ok(reply)
    }

    /// Discards input until the line has been quiet for this long.
    async fn settle(&mut self, quiet: Duration) -> Result<(), Failure> {
        let limit = quiet + self.link.timeout + self.link.endpoint.byte_time() * LONGEST_FRAME;
        let drained = self.link.wire().await?.drain(quiet, limit).await;
        if drained.map_err(|error| self.link.broke(&error))? {
            self.flaws.push(if self.doubted.is_empty() {
                ErrorKind::Noise
            } else {
                ErrorKind::LateReply
            });
        }
        Ok(())
    }

    async fn attempt(&mut self, unit: u8, sent: &[u8]) -> Result<Vec<u8>, Failure> {
        let (numbered, fresh) = (self.protocol == Protocol::ModbusTcp, !self.link.is_open());
        if !numbered || fresh {
            self.input.clear();
        }
        let gap = self.request_gap.max(self.link.endpoint.frame_gap());
        let heard = self.link.wire().await?.heard;
        if !numbered {
            self.settle(if fresh { gap.max(self.link.timeout) } else { gap }).await?;
        } else if !gap.is_zero() {
            sleep_until(heard + gap).await;
        }
        let scan = self.converse(sent).await;
        // A reply of the right length with a bad CRC has come, so it cannot come later.
        if !numbered
            && !scan
                .as_ref()
                .is_ok_and(|scan| scan.reply.is_some() || scan.flaw == Some(ErrorKind::Checksum))
        {
            self.doubted.insert(unit, Instant::now() + self.link.timeout);
        }
        let scan = scan.map_err(|error| self.link.broke(&error))?;
        self.may_echo = scan.echoed;
        if let Some(reply) = scan.reply {
            self.link.answered();
            let stale = |flaw| {
                if flaw == ErrorKind::WrongTransaction { ErrorKind::LateReply } else { flaw }
            };
            self.flaws.extend(scan.flaw.map(stale));
            return Ok(reply);
        }
        let flaw = scan.flaw.unwrap_or(if self.input.is_empty() || scan.echoed {
            ErrorKind::Timeout
        } else {
            ErrorKind::ShortReply
        });
        if numbered && !self.input.is_empty() {
            // Part of a frame leaves no way to find the start of the next.
            self.link.close();
        } else if !scan.spoiled {
            self.link.was_silent();
        }
        Err(Failure::NoReply(flaw))
    }

    async fn converse(&mut self, sent: &[u8]) -> io::Result<Sifted> {
        let (timeout, byte_time) = (self.link.timeout, self.link.endpoint.byte_time());
        let wire = self.link.wire().await.map_err(io::Error::other)?;
        let started = Instant::now() + timeout + byte_time * sent.len() as u32;
        wire.send(sent, started).await?;
        let (mut scan, mut received, mut in_time) = (Sifted::default(), 0, true);
        while in_time && scan.reply.is_none() && !scan.spoiled {
            // The timeout is for the reply to start; each byte that comes buys its own time.
            let (before, deadline) =
                (self.input.len(), started + byte_time * received.min(3 * LONGEST_FRAME));
            in_time = wire.receive(&mut self.input, deadline).await?;
            received += (self.input.len() - before) as u32;
            frame::scan(self.protocol, sent, &mut self.input, self.may_echo, &mut scan);
        }
        Ok(scan)
    }
}
