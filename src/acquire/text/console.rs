//! Talks with text instruments: asks those that are polled, and listens to one that streams.

use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use regex_lite::Regex;
use tokio::time::Instant;

use super::labels;
use super::lines::Lines;
use crate::acquire::link::Link;
use crate::acquire::{BusSettings, DeviceSettings, Failure};
use crate::model::{ErrorKind, Fault, PointValue};

/// A pause this long means that an instrument has finished talking.
const END_OF_REPLY: Duration = Duration::from_millis(20);
/// On a shared line, the rest of one instrument's reply would pass for the next one's.
const END_OF_SHARED_REPLY: Duration = Duration::from_millis(100);
/// For how long a slow line may take over a reply.
const USUAL_REPLY: u32 = 100;

pub struct Console {
    link: Link,
    request_gap: Duration,
    lines: Lines,
    unread: VecDeque<String>,
    /// The lines that the last values came from.
    pub transcript: Vec<String>,
}

impl Console {
    pub fn new(bus: &BusSettings) -> Self {
        Self {
            link: Link::new(bus),
            request_gap: bus.request_gap.max(if bus.devices.len() > 1 {
                END_OF_SHARED_REPLY
            } else {
                Duration::ZERO
            }),
            lines: Lines::default(),
            unread: VecDeque::new(),
            transcript: Vec::new(),
        }
    }

    /// Asks, or waits up to three intervals for a device that streams.
    pub async fn poll(
        &mut self,
        device: &DeviceSettings,
        pattern: Option<&Regex>,
    ) -> Result<Vec<PointValue>, Failure> {
        let fresh = !self.link.is_open();
        self.link.wire().await?;
        let (values, heard) =
            self.converse(device, pattern, fresh).await.map_err(|error| self.link.broke(&error))?;
        if values.iter().all(Option::is_none) {
            self.link.was_silent();
            return Err(Failure::NoReply(if heard {
                ErrorKind::Malformed
            } else {
                ErrorKind::Timeout
            }));
        }
        self.link.answered();
        Ok(values
            .into_iter()
            .map(|value| {
                value.unwrap_or(Err(Fault::new("its label is not in the instrument's reply")))
            })
            .collect())
    }

    /// The values found, and whether anything but an echo came.
    async fn converse(
        &mut self,
        device: &DeviceSettings,
        pattern: Option<&Regex>,
        fresh: bool,
    ) -> io::Result<(Vec<Option<PointValue>>, bool)> {
        let (timeout, byte_time) = (self.link.timeout, self.link.endpoint.byte_time());
        let quiet = END_OF_REPLY.max(4 * byte_time);
        let wire = self.link.wire().await.map_err(io::Error::other)?;
        let (mut input, mut deadline) = (Vec::new(), Instant::now() + 3 * device.interval);
        if fresh || device.request.is_some() {
            (self.lines, self.unread) = Default::default();
        }
        if let Some(request) = &device.request {
            // A reply to an earlier owner's request may still be on its way.
            let quiet =
                quiet.max(self.request_gap).max(if fresh { timeout } else { Duration::ZERO });
            wire.drain(quiet, quiet + timeout).await?;
            deadline = Instant::now() + timeout + byte_time * (request.len() as u32 + USUAL_REPLY);
            wire.send(request.as_bytes(), deadline).await?;
        } else if fresh {
            // A stream that is already talking is in the middle of a line.
            self.lines.broken = wire.receive(&mut input, Instant::now() + quiet).await?;
        }
        let mut values = vec![None; device.points.len()];
        let (mut heard, mut in_time) = (false, true);
        self.transcript.clear();
        while values.iter().any(Option::is_none) {
            self.unread.extend(input.drain(..).filter_map(|byte| self.lines.push(byte)));
            let Some(line) = self.unread.pop_front() else {
                if !in_time {
                    break;
                }
                // Once the instrument has answered, a label that is missing is not coming.
                let patience = if self.transcript.is_empty() {
                    deadline
                } else {
                    deadline.min(Instant::now() + timeout)
                };
                in_time = wire.receive(&mut input, patience).await?;
                continue;
            };
            if device.request.as_ref().is_some_and(|request| {
                line.trim_matches(['>', ' ']).eq_ignore_ascii_case(request.trim())
            }) {
                continue;
            }
            heard = true;
            let found = labels::parse(&line, pattern, &device.points);
            if values.iter().zip(&found).any(|(old, new)| old.is_some() && new.is_some()) {
                // A label that comes again belongs to the next record.
                self.unread.push_front(line);
                break;
            }
            if found.iter().any(Option::is_some) {
                self.transcript.push(line);
            }
            values = values.into_iter().zip(found).map(|(old, new)| old.or(new)).collect();
        }
        if device.request.is_some() && self.transcript.is_empty() {
            // Nothing says whose a line is, so the whole bus waits out a reply that may be late.
            wire.heard = Instant::now();
            wire.drain(timeout, 2 * timeout).await?;
        }
        Ok((values, heard))
    }
}
