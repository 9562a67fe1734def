//! Makes requests over RTU or ASCII, on a serial port or through a serial server.
//!
//! Every frame that comes is accounted for, whether or not a request is waiting. This file does the
//! sending, the receiving and the timing. The state that it keeps for each unit, in `late_replies.rs`,
//! decides which frame is a request's reply.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::frame::{Frame, Framer};
use super::late_replies::{Candidate, Decision, Transaction, Unexpected, UnitState};
use super::request::{Request, Station};
use super::second_master::SecondMaster;
use super::settings::Mode;
use crate::acquire::driver::Listening;
use crate::acquire::link::{Link, Requester, retry_if_broken};
use crate::acquire::schedule::LONGEST_TURN;
use crate::acquire::{Failure, LinkSettings};
use crate::model::{Caveat, ErrorKind};

/// The longest frame, for how long a slow line may take over it.
const LONGEST_FRAME: u32 = 256;
/// A USB adapter hands over the parts of a frame up to 16 ms apart.
const PAUSE_IN_FRAME: Duration = Duration::from_millis(20);
/// After a possible repeat, the true reply is awaited for this much more than the unit's usual
/// response time. If it takes longer, the request is sent again, which is safe too.
const WAIT_AFTER_REPEAT: Duration = Duration::from_millis(10);
/// A server that closes the connection after each reply has done so by then.
const HANG_UP_WITHIN: Duration = Duration::from_millis(100);

pub struct SerialLine {
    pub link: Link,
    request_gap: Duration,
    receiver: Receiver,
    unfinished: BTreeMap<u8, Transaction>,
    has_opened: bool,
    /// The server closes the connection after each reply.
    hangs_up: bool,
}

/// Takes every byte that comes. It is kept apart from the link, so that both can be borrowed at once.
struct Receiver {
    timeout: Duration,
    framer: Framer,
    units: BTreeMap<u8, UnitState>,
    second_master: SecondMaster,
    /// Noise and damaged frames that were skipped on the way to good replies.
    errors: Vec<ErrorKind>,
    /// The unexpected frames of each of the bus's own units.
    unexpected_by_unit: BTreeMap<u8, Vec<ErrorKind>>,
}

/// The wait for one reply.
#[derive(Default)]
struct PendingReply {
    reply: Option<Vec<u8>>,
    /// The reply may be a repeat of another, with the true one still to come.
    may_be_repeat: bool,
    response_time: Duration,
    /// Without a reply, the best guess at why there is none.
    error: Option<ErrorKind>,
    /// The units of frames that nothing explains.
    unexplained_units: Vec<u8>,
}

impl SerialLine {
    pub fn new(mode: Mode, settings: &LinkSettings, stations: &[Station]) -> Self {
        let receiver = Receiver {
            timeout: settings.timeout,
            framer: Framer::new(mode, stations.iter().any(|station| station.quirks.padded)),
            units: BTreeMap::new(),
            second_master: SecondMaster::default(),
            errors: Vec::new(),
            unexpected_by_unit: stations
                .iter()
                .map(|station| (station.reply_id(), Vec::new()))
                .collect(),
        };
        Self {
            link: Link::new(settings),
            request_gap: settings.request_gap,
            receiver,
            unfinished: BTreeMap::new(),
            has_opened: false,
            hangs_up: false,
        }
    }

    /// The errors that have not been counted yet: the unit's own, and the line's.
    pub fn errors(&mut self, station: Station) -> &mut Vec<ErrorKind> {
        let Receiver { errors, unexpected_by_unit, .. } = &mut self.receiver;
        errors.extend(
            unexpected_by_unit
                .get_mut(&station.reply_id())
                .into_iter()
                .flat_map(|own| own.drain(..)),
        );
        errors
    }

    /// The reply may be used only once [`Self::close_round`] has confirmed it. If the request has to
    /// be sent again and that takes long, this returns `Unfinished`, and the next call goes on.
    pub async fn exchange(&mut self, request: &Request) -> Result<Vec<u8>, Failure> {
        let unit = request.station.reply_id();
        let started = Instant::now();
        let unfinished =
            self.unfinished.remove(&unit).filter(|transaction| transaction.request == *request);
        let mut transaction = unfinished.unwrap_or_else(|| Transaction::new(request));
        if !self.receiver.unit_state(unit).may_send(request, started) {
            return Err(Failure::NoReply(ErrorKind::Timeout));
        }
        loop {
            let candidate = self.send(request).await?;
            match self.receiver.unit_state(unit).decide(&mut transaction, candidate, Instant::now())
            {
                Decision::Accept(reply) => return Ok(reply),
                Decision::GiveUp => return Err(Failure::NoReply(ErrorKind::LateReply)),
                Decision::WaitAndSendAgain => self.listen(Instant::now() + self.link.timeout).await,
                Decision::SendAgain => {}
            }
            if started.elapsed() >= LONGEST_TURN {
                self.unfinished.insert(unit, transaction);
                return Err(Failure::Unfinished);
            }
        }
    }

    pub fn listening(&mut self, station: Station) -> Option<Listening> {
        self.receiver.unit_state(station.reply_id()).listening(2 * self.link.endpoint.byte_time())
    }

    /// Takes in whatever comes until then.
    pub async fn listen(&mut self, until: Instant) {
        self.listen_while_open(until).await;
        sleep_until(until).await;
    }

    /// Fails if the replies that the unit has given since the last call cannot be trusted.
    pub async fn close_round(&mut self, station: Station) -> Result<Option<Caveat>, Failure> {
        let unit = station.reply_id();
        self.receiver.receive_unawaited(&[]);
        if self.link.is_open()
            && self.await_quiet(Duration::ZERO).await.is_ok()
            && self.receiver.framer.may_be_receiving(unit)
        {
            // A link that fails here fails the next request too.
            let _ = self.await_quiet(PAUSE_IN_FRAME.max(self.link.endpoint.frame_gap())).await;
        }
        let is_valid = self.receiver.unit_state(unit).close_round();
        let has_second_master = self.receiver.second_master.is_present(Instant::now());
        if has_second_master && self.receiver.second_master.has_asked(unit) {
            Err(Failure::SecondMaster)
        } else if is_valid {
            Ok(has_second_master.then_some(Caveat::SecondMaster))
        } else {
            Err(Failure::NoReply(ErrorKind::UnaskedReply))
        }
    }

    async fn listen_while_open(&mut self, until: Instant) {
        let mut bytes = Vec::new();
        while let Some(wire) = self.link.open_wire() {
            let in_time =
                wire.receive(&mut bytes, until).await.map_err(|error| self.link.broke(&error));
            self.receiver.receive_unawaited(&bytes);
            bytes.clear();
            if in_time != Ok(true) {
                break;
            }
        }
    }

    async fn await_quiet(&mut self, quiet: Duration) -> Result<(), Failure> {
        let limit = quiet + self.link.timeout + self.link.endpoint.byte_time() * LONGEST_FRAME;
        // Frames that came right behind the last reply are still in the framer.
        self.receiver.receive_unawaited(&[]);
        let wire = self.link.wire().await?;
        let drained =
            wire.drain(quiet, limit, |bytes| self.receiver.receive_unawaited(bytes)).await;
        drained.map_err(|error| self.link.broke(&error))
    }

    /// A server that hangs up after each reply is given time to do so, or the request would be lost.
    async fn send(&mut self, request: &Request) -> Result<Candidate, Failure> {
        if self.hangs_up && self.link.replies() > 0 {
            self.listen_while_open(Instant::now() + HANG_UP_WITHIN).await;
            self.hangs_up = !self.link.is_open();
        }
        retry_if_broken(self, request).await
    }

    async fn send_and_receive(
        &mut self,
        request: &Request,
        pending: &mut PendingReply,
    ) -> io::Result<()> {
        let timeout = self.link.timeout;
        let byte_time = self.link.endpoint.byte_time();
        let wire = self.link.wire().await.map_err(io::Error::other)?;
        let frame = self.receiver.framer.encode(request);
        let sent = Instant::now() + byte_time * frame.len() as u32;
        let mut start_by = sent + timeout;
        let mut received = 0;
        let mut bytes = Vec::new();
        wire.send(frame, start_by).await?;
        loop {
            // The timeout is for the reply to start; each byte that comes buys its own time.
            let deadline = start_by + byte_time * received.min(3 * LONGEST_FRAME);
            let in_time = wire.receive(&mut bytes, deadline).await?;
            received += bytes.len() as u32;
            let is_new = self.receiver.receive_awaited(&bytes, request, pending);
            bytes.clear();
            if is_new {
                let unit_state = self.receiver.unit_state(request.station.reply_id());
                let now = Instant::now();
                let length = pending.reply.as_ref().map_or(0, Vec::len) as u32 + 2;
                pending.response_time = now.saturating_duration_since(sent + byte_time * length);
                unit_state.note_response_time(pending.response_time, now.max(sent));
                if !pending.may_be_repeat {
                    return Ok(());
                }
                start_by = (now.max(sent) + unit_state.true_reply_within() + WAIT_AFTER_REPEAT)
                    .min(sent + 2 * timeout);
                received = 0;
            }
            if !in_time {
                return Ok(());
            }
        }
    }
}

impl Requester<Request> for SerialLine {
    type Reply = Candidate;

    fn link(&self) -> &Link {
        &self.link
    }

    async fn attempt(&mut self, request: &Request) -> Result<Candidate, Failure> {
        let gap = self.request_gap.max(self.link.endpoint.frame_gap());
        // A reply to a request from before a restart or a reload may still be on its way.
        self.link.wire().await?;
        let is_first = !std::mem::replace(&mut self.has_opened, true);
        self.await_quiet(if is_first { gap.max(self.link.timeout) } else { gap }).await?;

        let mut pending = PendingReply::default();
        let broken = self.send_and_receive(request, &mut pending).await.err();
        let failure = broken.map(|error| self.link.broke(&error));
        // One stray frame in place of the reply is most likely that reply, gone wrong.
        for unit in pending.unexplained_units.into_iter().skip(usize::from(pending.reply.is_none()))
        {
            self.receiver.second_master.note(unit, Instant::now());
        }
        if let Some(reply) = pending.reply {
            self.link.answered();
            self.receiver.errors.extend(pending.error);
            return Ok(Candidate {
                message: reply,
                response_time: pending.response_time,
                may_be_repeat: pending.may_be_repeat,
            });
        }
        let error =
            pending.error.or(self.receiver.framer.leftover(request)).unwrap_or(ErrorKind::Timeout);
        let unit_state = self.receiver.unit_state(request.station.reply_id());
        unit_state.note_no_response(request, Instant::now());
        if failure.is_none() {
            unit_state.confirm_accepted();
        }
        Err(failure.unwrap_or(Failure::NoReply(error)))
    }

    fn note_reconnect(&mut self, replies: u32) {
        self.hangs_up = replies == 1;
    }
}

impl Receiver {
    fn unit_state(&mut self, unit: u8) -> &mut UnitState {
        self.units.entry(unit).or_insert_with(|| UnitState::new(self.timeout))
    }

    /// Returns whether the bytes gave `pending` a reply. Any frame after that stays in the framer.
    fn receive_awaited(
        &mut self,
        bytes: &[u8],
        request: &Request,
        pending: &mut PendingReply,
    ) -> bool {
        self.framer.push(bytes);
        let mut is_new = false;
        while let Some(frame) = self.framer.next(Some(request)) {
            match frame {
                Frame::Reply(message) => match request.check(&message) {
                    Ok(()) => {
                        let unit_state = self.unit_state(request.station.reply_id());
                        pending.may_be_repeat =
                            unit_state.note_candidate(request, &message, Instant::now());
                        if let Some(skipped) = pending.reply.replace(message) {
                            self.note_unexpected(&skipped);
                        }
                        if !pending.may_be_repeat {
                            return true;
                        }
                        is_new = true;
                    }
                    Err(error) if self.note_unexpected(&message) == Unexpected::Unasked => {
                        pending.error = Some(error);
                        pending.unexplained_units.push(message[0]);
                    }
                    Err(_) => {}
                },
                Frame::Garbage(error) => pending.error = pending.error.or(Some(error)),
                other => self.handle_unawaited(other),
            }
        }
        is_new
    }

    fn receive_unawaited(&mut self, bytes: &[u8]) {
        self.framer.push(bytes);
        while let Some(frame) = self.framer.next(None) {
            self.handle_unawaited(frame);
        }
    }

    fn handle_unawaited(&mut self, frame: Frame) {
        match frame {
            Frame::Reply(message) | Frame::Earlier(message) => {
                if self.note_unexpected(&message) == Unexpected::Unasked {
                    self.second_master.note(message[0], Instant::now());
                }
            }
            Frame::OtherTraffic(unit) => self.second_master.note(unit, Instant::now()),
            Frame::Garbage(error) => note_once(&mut self.errors, error),
            Frame::Echo => {}
        }
    }

    fn note_unexpected(&mut self, message: &[u8]) -> Unexpected {
        let cause = self.unit_state(message[0]).note_unexpected(message, Instant::now());
        if cause == Unexpected::Late {
            self.second_master.note_doubtful(message[0], Instant::now());
        }
        let error =
            if cause == Unexpected::Late { ErrorKind::LateReply } else { ErrorKind::UnaskedReply };
        note_once(self.unexpected_by_unit.get_mut(&message[0]).unwrap_or(&mut self.errors), error);
        cause
    }
}

/// Once for each poll, however long the line babbles.
fn note_once(errors: &mut Vec<ErrorKind>, error: ErrorKind) {
    if !errors.contains(&error) {
        errors.push(error);
    }
}
