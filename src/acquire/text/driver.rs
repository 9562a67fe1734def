//! Text instruments as a `Driver`: it asks those that take a request, and listens to one that streams.
//!
//! A line of text does not say which instrument sent it. So on a shared line, an instrument is asked
//! twice if another has missed its reply, or if it seems to repeat another's. Its values then wait until
//! the line is quiet. If a different reply comes meanwhile, they are dropped.

use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use async_trait::async_trait;
use regex_lite::Regex;
use tokio::time::Instant;

use super::labels;
use super::lines::LineSplitter;
use super::settings::Settings;
use crate::acquire::driver::Driver;
use crate::acquire::link::{Link, Requester, retry_if_broken};
use crate::acquire::{DeviceSettings, Failure, Point};
use crate::model::{ErrorKind, Fault, PointValue};

/// A pause this long means that an instrument has finished talking.
const END_OF_REPLY: Duration = Duration::from_millis(20);
/// On a shared line, the rest of one instrument's reply would pass for the next one's.
const END_OF_SHARED_REPLY: Duration = Duration::from_millis(100);
/// For how long a slow line may take over a reply.
const USUAL_REPLY: u32 = 100;
/// About as long as "RH= 22.8 %RH ".
const BYTES_PER_VALUE: usize = 13;
const REPLIES_REMEMBERED: usize = 8;

struct Instrument {
    interval: Duration,
    points: Vec<Point>,
    /// `None` if it streams.
    request: Option<String>,
    pattern: Option<Regex>,
    terminator: Option<String>,
    /// How long each of its last replies took.
    response_times: VecDeque<Duration>,
    /// From its last poll.
    values: Vec<PointValue>,
}

/// What one request, or one wait, gave.
pub struct TextReply {
    values: Vec<Option<PointValue>>,
    /// The lines that they came from.
    lines: Vec<String>,
    /// Anything but an echo came.
    has_text: bool,
}

pub struct TextDriver {
    link: Link,
    request_gap: Duration,
    /// The least pause before a request, whatever `request_gap` is.
    min_gap: Duration,
    instruments: Vec<Instrument>,
    lines: LineSplitter,
    unread: VecDeque<String>,
    /// When a byte last came that was not noise.
    last_text_at: Instant,
    /// A request has gone unanswered, so its reply may yet come.
    is_reply_outstanding: bool,
    /// The last replies, and whose they were.
    recent: VecDeque<(usize, Vec<String>)>,
}

impl TextDriver {
    pub fn new(settings: &Settings, devices: &[DeviceSettings]) -> Self {
        let instrument = |device: &DeviceSettings| {
            let own = &settings.instruments[&device.name];
            Instrument {
                interval: device.interval,
                points: device.points.clone(),
                request: own.request.clone(),
                pattern: own.pattern.as_ref().and_then(|pattern| Regex::new(pattern).ok()),
                terminator: own.terminator.clone(),
                response_times: VecDeque::new(),
                values: Vec::new(),
            }
        };
        let min_gap = if devices.len() > 1 { END_OF_SHARED_REPLY } else { Duration::ZERO };
        Self {
            link: Link::new(&settings.link),
            request_gap: settings.link.request_gap,
            min_gap,
            instruments: devices.iter().map(instrument).collect(),
            lines: LineSplitter::default(),
            unread: VecDeque::new(),
            last_text_at: Instant::now(),
            is_reply_outstanding: false,
            recent: VecDeque::new(),
        }
    }

    /// Asks, or waits up to three intervals for a device that streams.
    async fn read_values(&mut self, index: usize) -> Result<Vec<PointValue>, Failure> {
        let mut reply = self.ask(index).await?;
        if self.instruments.len() > 1 {
            if std::mem::take(&mut self.is_reply_outstanding) || self.repeats_another(index, &reply)
            {
                self.confirm_or_drain(index, &reply).await;
                let first = std::mem::replace(&mut reply, self.ask(index).await?);
                if reply.lines != first.lines && self.repeats_another(index, &reply) {
                    return Err(Failure::NoReply(ErrorKind::UnaskedReply));
                }
            }
            if !self.confirm_or_drain(index, &reply).await {
                // The line is quiet now, so one more try is likely to be clean.
                reply = self.ask(index).await?;
                if !self.confirm_or_drain(index, &reply).await {
                    return Err(Failure::NoReply(ErrorKind::UnaskedReply));
                }
            }
        }
        self.recent.push_front((index, reply.lines));
        self.recent.truncate(REPLIES_REMEMBERED);
        let absent = || Err(Fault::new("its label is not in the instrument's reply"));
        Ok(reply.values.into_iter().map(|value| value.unwrap_or_else(absent)).collect())
    }

    fn repeats_another(&self, index: usize, reply: &TextReply) -> bool {
        self.recent.iter().any(|(whose, lines)| {
            *whose != index && reply.lines.iter().any(|line| lines.contains(line))
        })
    }

    /// Waits for the line to fall quiet. False if other values for this device came meanwhile.
    async fn confirm_or_drain(&mut self, index: usize, reply: &TextReply) -> bool {
        let instrument = &self.instruments[index];
        let timeout = self.link.timeout;
        let slowest = instrument.response_times.iter().max().copied().unwrap_or(timeout);
        let quiet = self.request_gap.max(self.min_gap).max((slowest * 3 / 2).min(timeout));
        let differs = |line: &String| {
            !reply.lines.contains(line) && parse(line, instrument).iter().any(Option::is_some)
        };
        let mut is_valid = !self.unread.drain(..).any(|line| differs(&line));
        let Some(wire) = self.link.open_wire() else { return is_valid };
        let receive = |bytes: &[u8]| {
            for line in bytes.iter().filter_map(|&byte| self.lines.push(byte)) {
                is_valid &= !differs(&line);
            }
        };
        if let Err(error) = wire.drain(quiet, quiet + 2 * timeout, receive).await {
            self.link.broke(&error);
        }
        is_valid
    }

    /// Fails unless some value came.
    async fn ask(&mut self, index: usize) -> Result<TextReply, Failure> {
        retry_if_broken(self, &index).await
    }

    async fn send_and_receive(&mut self, index: usize, is_new_link: bool) -> io::Result<TextReply> {
        let timeout = self.link.timeout;
        let byte_time = self.link.endpoint.byte_time();
        let quiet = END_OF_REPLY.max(4 * byte_time);
        let wire = self.link.wire().await.map_err(io::Error::other)?;
        if is_new_link || self.instruments[index].request.is_some() {
            self.lines = LineSplitter::ending_in(self.instruments[index].terminator.as_deref());
            self.unread.clear();
        }
        let Some(request) = self.instruments[index].request.clone() else {
            let mut input = Vec::new();
            if is_new_link {
                // A stream that is already talking is in the middle of a line.
                self.lines.broken = wire
                    .receive(&mut input, Instant::now() + quiet.max(END_OF_SHARED_REPLY))
                    .await?;
            }
            return self
                .collect(index, input, Instant::now() + 3 * self.instruments[index].interval)
                .await;
        };
        // A reply to a request from before a restart or a reload may still be on its way.
        let is_first = is_new_link && self.recent.is_empty();
        let quiet = quiet.max(self.request_gap).max(self.min_gap).max(if is_first {
            timeout
        } else {
            Duration::ZERO
        });
        let mut is_in_line = false;
        wire.drain(quiet, quiet + timeout, |bytes| {
            is_in_line = bytes.last().is_some_and(|&byte| !b"\r\n>".contains(&byte))
        })
        .await?;
        if is_in_line {
            // Its end would pass for the reply, without the start that may say it is held.
            wire.drain(END_OF_SHARED_REPLY, END_OF_SHARED_REPLY + timeout, |_| {}).await?;
        }
        let asked = Instant::now();
        let deadline = asked + timeout + byte_time * (request.len() as u32 + USUAL_REPLY);
        wire.send(request.as_bytes(), deadline).await?;
        let reply = self.collect(index, Vec::new(), deadline).await?;
        if reply.lines.is_empty() {
            self.wait_out_late_reply().await?;
        } else {
            let response_times = &mut self.instruments[index].response_times;
            response_times.push_front(asked.elapsed());
            response_times.truncate(REPLIES_REMEMBERED);
        }
        Ok(reply)
    }

    async fn wait_out_late_reply(&mut self) -> io::Result<()> {
        let timeout = self.link.timeout;
        let wire = self.link.wire().await.map_err(io::Error::other)?;
        wire.last_byte_at = Instant::now();
        wire.drain(timeout, 2 * timeout, |_| {}).await
    }

    /// Reads lines until each point has its value, or no more are coming.
    async fn collect(
        &mut self,
        index: usize,
        mut input: Vec<u8>,
        deadline: Instant,
    ) -> io::Result<TextReply> {
        let timeout = self.link.timeout;
        let wire = self.link.wire().await.map_err(io::Error::other)?;
        let mut reply = TextReply {
            values: vec![None; self.instruments[index].points.len()],
            lines: Vec::new(),
            has_text: false,
        };
        let mut in_time = true;
        while reply.values.iter().any(Option::is_none) {
            self.unread.extend(input.drain(..).filter_map(|byte| self.lines.push(byte)));
            let Some(line) = self.unread.pop_front() else {
                if !in_time {
                    break;
                }
                // Once the instrument has answered, a label that is missing is not coming.
                let until = if reply.lines.is_empty() {
                    deadline
                } else {
                    deadline.min(Instant::now() + timeout)
                };
                in_time = wire.receive(&mut input, until).await?;
                // Noise can fill the pause between two records.
                let is_text = |byte: &&u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
                if let Some(&next) = input.iter().find(is_text) {
                    let before = std::mem::replace(&mut self.last_text_at, wire.last_byte_at);
                    let pause = END_OF_SHARED_REPLY.max(self.instruments[index].interval / 2);
                    if self.instruments[index].request.is_none()
                        && wire.last_byte_at >= before + pause
                    {
                        self.lines.resume(next);
                    }
                }
                continue;
            };
            let is_echo = |request: &String| {
                line.trim_matches(['>', ' ']).eq_ignore_ascii_case(request.trim())
            };
            if self.instruments[index].request.as_ref().is_some_and(is_echo) {
                continue;
            }
            reply.has_text = true;
            let found = parse(&line, &self.instruments[index]);
            if reply.values.iter().zip(&found).any(|(old, new)| old.is_some() && new.is_some()) {
                // A label that comes again belongs to the next record.
                self.unread.push_front(line);
                break;
            }
            if found.iter().any(Option::is_some) {
                reply.lines.push(line);
            }
            reply.values =
                reply.values.into_iter().zip(found).map(|(old, new)| old.or(new)).collect();
        }
        Ok(reply)
    }
}

impl Requester<usize> for TextDriver {
    type Reply = TextReply;

    fn link(&self) -> &Link {
        &self.link
    }

    async fn attempt(&mut self, &index: &usize) -> Result<TextReply, Failure> {
        let is_new_link = !self.link.is_open();
        self.link.wire().await?;
        let reply = self.send_and_receive(index, is_new_link).await;
        self.is_reply_outstanding |= !reply.as_ref().is_ok_and(|reply| !reply.lines.is_empty());
        let reply = reply.map_err(|error| self.link.broke(&error))?;
        if reply.lines.is_empty() {
            self.link.was_silent();
            return Err(Failure::NoReply(if reply.has_text {
                ErrorKind::Malformed
            } else {
                ErrorKind::Timeout
            }));
        }
        self.link.answered();
        Ok(reply)
    }
}

#[async_trait]
impl Driver for TextDriver {
    fn endpoint(&self) -> String {
        self.link.endpoint.to_string()
    }

    async fn poll(&mut self, device: usize, _: &mut Vec<ErrorKind>) -> Option<Result<(), Failure>> {
        let outcome = self.read_values(device).await;
        Some(outcome.map(|values| self.instruments[device].values = values))
    }

    fn values(&mut self, device: usize) -> Vec<PointValue> {
        std::mem::take(&mut self.instruments[device].values)
    }

    fn wire_time(&self, device: usize) -> Duration {
        let Instrument { request: Some(request), points, .. } = &self.instruments[device] else {
            return Duration::ZERO;
        };
        let bytes = request.len() + BYTES_PER_VALUE * points.len();
        self.link.endpoint.byte_time() * bytes as u32 + self.request_gap
    }

    fn streams(&self) -> bool {
        self.instruments.first().is_some_and(|instrument| instrument.request.is_none())
    }

    fn raw_lines(&self) -> &[String] {
        self.recent.front().map_or(&[], |(_, lines)| lines)
    }
}

/// A pattern may be written with the terminator, or without.
fn parse(line: &str, instrument: &Instrument) -> Vec<Option<PointValue>> {
    let bare =
        instrument.terminator.as_ref().and_then(|end| line.strip_suffix(end)).unwrap_or(line);
    let pattern = instrument.pattern.as_ref();
    let needs_all = pattern.is_some_and(|pattern| bare != line && !pattern.is_match(bare.trim()));
    labels::parse(if needs_all { line } else { bare }, pattern, &instrument.points)
}
