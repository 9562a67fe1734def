//! Decides, for one unit on an RTU or ASCII line, which frame is the reply to which request.
//!
//! These replies do not say what they answer. They show only a unit, a function and a length. So a
//! late reply to a read of 2 registers passes for the reply to any other read of 2 registers, and
//! would put a value into the wrong point. There are three guards against that:
//!
//! 1. **Outstanding requests.** A request that got no data may still be answered, and a unit answers
//!    in order. While n outstanding requests have replies that look like the next one's, the next
//!    request is sent n + 1 times, and only the last response is accepted.
//! 2. **Repeats.** Some units and gateways send a reply twice. A response that this request has never
//!    had, and that equals another request's reply, is accepted only if asking again gives the same.
//! 3. **Unexpected frames.** If a wrong frame was accepted, the true reply is left over. So the replies
//!    of a round of requests, such as a poll, are only provisional. The caller listens to the line
//!    for a while, and a frame that could be such a leftover voids the whole round.
//!
//! | The unit's state | Entered when | Left when | Effect |
//! |---|---|---|---|
//! | a request is outstanding | it times out or gets an exception; or it was sent again, and the responses differed | its reply comes late, a later request gets data, or the unit is silent for 6 timeouts | guard 1 |
//! | blocked | 4 requests with alike replies are unanswered | one of them is no longer outstanding | no such request is sent |
//! | lagging | a reply comes late, or slowly while an alike request is outstanding | 6 timeouts pass without that | even a prompt response may be an old one |
//! | repeating | a frame comes twice | 60 s pass without that | two equal, new responses need a third |
//! | round void | an unexpected frame could be a true reply of this round | the round is closed | its values are dropped |
//! | in doubt | a round is voided, or a frame has no explanation | 3 more rounds have had a reply | a round listens for a whole timeout |
//!
//! Nothing here reads a clock or a wire; `serial.rs` does, and calls this. `docs/replies.md` states
//! what can still get through.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use super::request::{Request, is_exception};
use crate::acquire::driver::Listening;

/// A request is given up after this many responses, so that one unit cannot keep the bus.
const MAX_SENDS: usize = 8;
/// Bounds the lists of outstanding requests and of recent frames, however long a line babbles.
const MAX_REMEMBERED: usize = 32;
/// For this many timeouts, a frame is still recognized as a repeat, or as a reply that was given up.
const MEMORY_TIMEOUTS: u32 = 10;
/// A unit with this many alike requests unanswered may have a queue, which another would lengthen.
const MAX_UNANSWERED: usize = 4;
/// After this many timeouts of silence, an outstanding request is given up. A longer wait would be
/// safer, but would delay the recovery of every unit that has been dead.
const EXPIRY_TIMEOUTS: u32 = 6;
/// A value that dithers in its last digit keeps to a few different replies.
const KNOWN_REPLIES: usize = 4;
/// A unit that has repeated a reply is expected to do it again for this long.
const REPEATING_FOR: Duration = Duration::from_secs(60);
/// The listening time follows the slowest response of this many rounds, so one fast round does not shorten it.
const ROUNDS_TIMED: usize = 8;
/// The cause of a wrong frame tends to last, so this many rounds listen for longer after one.
const ROUNDS_IN_DOUBT: u8 = 3;
/// A busy computer delays frames by about this much. So an idle line is listened to for this long,
/// and a response within it never counts as slow.
const IDLE_LISTENING: Duration = Duration::from_millis(50);
/// For the first round, while the unit's response time is not known.
const FIRST_LISTENING: Duration = Duration::from_millis(200);

/// One request, which is sent again and again until a response can be accepted.
#[derive(Debug)]
pub struct Transaction {
    pub request: Request,
    /// How many of the first responses may belong to outstanding requests.
    to_discard: usize,
    earlier_responses: Vec<Vec<u8>>,
    /// Each response has come in the unit's usual time.
    is_prompt: bool,
    has_waited: bool,
}

impl Transaction {
    pub fn new(request: &Request) -> Self {
        Self {
            request: *request,
            to_discard: 0,
            earlier_responses: Vec::new(),
            is_prompt: true,
            has_waited: false,
        }
    }
}

/// A frame that came after a request, and has the right unit, function and length to be its reply.
#[derive(Debug)]
pub struct Candidate {
    pub message: Vec<u8>,
    /// From the end of the request to the start of this frame.
    pub response_time: Duration,
    /// As [`UnitState::note_candidate`] has said.
    pub may_be_repeat: bool,
}

/// What to do after a [`Candidate`].
#[derive(Debug, PartialEq)]
pub enum Decision {
    /// Use this reply, unless the round is voided later.
    Accept(Vec<u8>),
    SendAgain,
    /// Two equal responses may be one wrong frame sent twice, so let any more copies pass first.
    WaitAndSendAgain,
    GiveUp,
}

/// The likeliest explanation of a frame that nobody was waiting for.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Unexpected {
    /// It answers an earlier request. Another master's reply can look the same.
    Late,
    /// It is the copy of a frame that has just come.
    Repeat,
    Unasked,
}

/// A request whose data may still come.
#[derive(Debug)]
struct Outstanding {
    request: Request,
    /// When it is given up.
    expires: Instant,
    kind: OutstandingKind,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum OutstandingKind {
    Unanswered,
    /// It has promptly had an exception. Few units send data after one.
    AfterException,
    /// It was one of the extra sends of a transaction, to a unit that is answering promptly.
    ExtraSend,
}

#[derive(Debug, Clone)]
struct Accepted {
    request: Request,
    reply: Vec<u8>,
}

#[derive(Debug)]
struct RecentFrame {
    at: Instant,
    /// The request that it seemed to answer, if any.
    request: Option<Request>,
    message: Vec<u8>,
}

/// A request's last few different replies, newest first, from rounds that were not void.
#[derive(Debug)]
struct KnownReplies {
    request: Request,
    replies: VecDeque<Vec<u8>>,
}

/// What one unit has been asked, and what it has sent.
#[derive(Debug)]
pub struct UnitState {
    timeout: Duration,
    /// Oldest first. Those that have expired stay for a while, so that their replies are recognized.
    outstanding: VecDeque<Outstanding>,
    known: Vec<KnownReplies>,
    recent: VecDeque<RecentFrame>,
    round: OpenRound,
    /// The slowest response of each of the last rounds, newest first.
    response_times: VecDeque<Duration>,
    /// That of the last round in which nothing came late. A late reply can seem very prompt.
    usual_response_time: Option<Duration>,
    lagging_until: Option<Instant>,
    repeated_at: Option<Instant>,
    rounds_in_doubt: u8,
}

/// The requests since the last [`UnitState::close_round`].
#[derive(Debug, Default)]
struct OpenRound {
    accepted: Vec<Accepted>,
    voided_by: Option<Unexpected>,
    slowest_response: Duration,
    last_response_at: Option<Instant>,
    /// A request has timed out, or a reply has come late.
    has_missed: bool,
}

impl UnitState {
    /// `timeout` is the bus's.
    pub fn new(timeout: Duration) -> Self {
        Self {
            timeout,
            outstanding: VecDeque::new(),
            known: Vec::new(),
            recent: VecDeque::new(),
            round: OpenRound::default(),
            response_times: VecDeque::new(),
            usual_response_time: None,
            lagging_until: None,
            repeated_at: None,
            rounds_in_doubt: 0,
        }
    }

    /// False while the unit is blocked for requests like this one.
    pub fn may_send(&self, request: &Request, now: Instant) -> bool {
        let alike = self.outstanding_like(request, now);
        alike.filter(|it| it.kind == OutstandingKind::Unanswered).count() < MAX_UNANSWERED
    }

    /// The request has had no response in time.
    pub fn note_no_response(&mut self, request: &Request, now: Instant) {
        self.round.has_missed = true;
        if self.is_lagging(now) {
            self.note_lag(now);
        }
        self.add_outstanding(*request, self.expiry(now), OutstandingKind::Unanswered);
    }

    /// Notes a frame that could be the reply to `request`. Returns whether it may be a repeat.
    pub fn note_candidate(&mut self, request: &Request, message: &[u8], now: Instant) -> bool {
        let may_be_repeat = !self.is_known_reply(request, message)
            && self.seen_for(message, now).any(|other| other != Some(*request));
        self.note_frame(RecentFrame {
            at: now,
            request: Some(*request),
            message: message.to_vec(),
        });
        may_be_repeat
    }

    pub fn note_response_time(&mut self, response_time: Duration, at: Instant) {
        self.round.slowest_response = self.round.slowest_response.max(response_time);
        self.round.last_response_at = Some(at);
    }

    /// Applies guards 1 and 2 to the latest response of a transaction.
    pub fn decide(
        &mut self,
        transaction: &mut Transaction,
        candidate: Candidate,
        now: Instant,
    ) -> Decision {
        let request = transaction.request;
        let Candidate { message, response_time, may_be_repeat } = candidate;
        let usual = self.usual_response_time.map_or(self.timeout / 4, |time| time * 3 / 2);
        let is_slow = response_time > usual.max(IDLE_LISTENING);
        if is_slow && self.outstanding_like(&request, now).next().is_some() {
            self.note_lag(now);
        }
        // From a queue of late replies, one can come at any moment after the request.
        transaction.is_prompt &= !is_slow && !self.is_lagging(now);
        if is_exception(&message) {
            self.note_exception(transaction, now);
            return self.accept(request, message);
        }
        let responses = transaction.earlier_responses.len();
        if responses == 0 {
            transaction.to_discard = self.outstanding_like(&request, now).count();
        }
        let agrees = transaction.earlier_responses.last() == Some(&message);
        let may_be_doubled =
            agrees && self.is_repeating(now) && !self.is_known_reply(&request, &message);
        let decision = if may_be_doubled && !std::mem::replace(&mut transaction.has_waited, true) {
            Decision::WaitAndSendAgain
        } else if responses >= transaction.to_discard && (agrees || !may_be_repeat) {
            self.settle_outstanding(transaction, &message, now);
            return self.accept(request, message);
        } else if responses + 1 >= MAX_SENDS {
            Decision::GiveUp
        } else {
            Decision::SendAgain
        };
        tracing::debug!(
            "unit {}: response {} is not used, since {}",
            request.station.unit_id,
            responses + 1,
            if responses < transaction.to_discard {
                "it may answer an earlier request"
            } else {
                "it may be a repeat"
            },
        );
        transaction.earlier_responses.push(message);
        decision
    }

    fn accept(&mut self, request: Request, reply: Vec<u8>) -> Decision {
        self.round.accepted.push(Accepted { request, reply: reply.clone() });
        Decision::Accept(reply)
    }

    /// Data may follow an exception, as it does after "acknowledge". So the request stays outstanding.
    fn note_exception(&mut self, transaction: &Transaction, now: Instant) {
        let request = transaction.request;
        self.outstanding.retain(|it| {
            it.kind != OutstandingKind::AfterException || !it.request.is_mistakable_for(&request)
        });
        let kind = match transaction.is_prompt {
            true => OutstandingKind::AfterException,
            false => OutstandingKind::Unanswered,
        };
        self.add_outstanding(request, self.expiry(now), kind);
    }

    /// The unit has answered this transaction, so it has dealt with all requests before it. But if a
    /// discarded response did belong to one of those, one of the transaction's sends is still unanswered.
    fn settle_outstanding(&mut self, transaction: &Transaction, reply: &[u8], now: Instant) {
        let request = transaction.request;
        // A response equal to the accepted one was this transaction's own, since another request's
        // reply would have differed. But from a slow unit it may be a late reply to this same request.
        let equal_may_be_late = !transaction.is_prompt
            && self.outstanding_like(&request, now).any(|it| it.request == request);
        let earlier = transaction.earlier_responses.iter();
        let unanswered = earlier.filter(|it| equal_may_be_late || **it != reply).count();
        let (kind, expires) = if transaction.is_prompt {
            // A prompt unit soon answers them. A value that changes at every read makes each transaction
            // leave new ones behind. They expire no later than those that they replace, or every
            // request would be sent twice for ever.
            let replaced = self.outstanding_like(&request, now).map(|it| it.expires).max();
            let soon = now + self.timeout;
            (OutstandingKind::ExtraSend, replaced.map_or(soon, |it| it.min(soon)))
        } else {
            (OutstandingKind::Unanswered, self.expiry(now))
        };
        // If this reply is itself a repeat, it shows no progress with other kinds of request.
        let is_repeating = self.is_repeating(now);
        for older in &mut self.outstanding {
            if !is_repeating || request.is_mistakable_for(&older.request) {
                older.expires = older.expires.min(now);
            }
        }
        for _ in 0..unanswered {
            self.add_outstanding(request, expires, kind);
        }
    }

    /// Applies guard 3 to a frame that nobody was waiting for, and returns its likeliest cause.
    pub fn note_unexpected(&mut self, message: &[u8], now: Instant) -> Unexpected {
        let memory = MEMORY_TIMEOUTS * self.timeout;
        self.outstanding.retain(|it| now < it.expires + memory);
        let contested = self.contested_request(message, now);
        let is_copy = self.round.accepted.iter().any(|it| it.reply == message);
        if contested.is_some() && is_copy && !is_exception(message) {
            // This voids the round. If it was only a repeat, the next round must not be voided too.
            self.repeated_at = Some(now);
        }
        // Another master's reply can be the same each time, and pass for ours once.
        let was_unasked = self.known_for(message).next().is_none()
            && self.seen_for(message, now).any(|request| request.is_none());
        if contested.is_none() && !was_unasked && self.seen_for(message, now).next().is_some() {
            return self.note_harmless_copy(message, now);
        }
        let answered = self.outstanding.iter().position(|it| it.request.check(message).is_ok());
        let answered = answered.filter(|_| !was_unasked);
        if answered.is_some() {
            self.round.has_missed = true;
            self.note_lag(now);
        }
        let (cause, request) = match answered {
            // Data may still follow an exception.
            Some(index) if is_exception(message) => {
                (Unexpected::Late, Some(self.outstanding[index].request))
            }
            Some(index) => (Unexpected::Late, self.outstanding.remove(index).map(|it| it.request)),
            // This may be the true reply, and the accepted one a repeat.
            None if contested.is_some() && self.is_repeating(now) => (Unexpected::Late, contested),
            None => (Unexpected::Unasked, None),
        };
        self.note_frame(RecentFrame { at: now, request, message: message.to_vec() });
        if contested.is_some() {
            tracing::debug!(
                "unit {}: its values are dropped, since a frame too many has come",
                message[0]
            );
            self.round.voided_by.get_or_insert(cause);
        }
        if contested.is_some() || cause == Unexpected::Unasked {
            // The round under way, if any, does not count as one of them.
            self.rounds_in_doubt =
                ROUNDS_IN_DOUBT + u8::from(self.round.last_response_at.is_some());
        }
        cause
    }

    /// For a frame that has been seen before, and cannot be a true reply of this round.
    fn note_harmless_copy(&mut self, message: &[u8], now: Instant) -> Unexpected {
        let is_fresh =
            |it: &RecentFrame| it.message == message && now <= it.at + self.timeout * 3 / 2;
        if !self.recent.iter().any(is_fresh) {
            return Unexpected::Late;
        }
        self.repeated_at = Some(now);
        Unexpected::Repeat
    }

    /// The last request of this round whose true reply `message` could be, in place of the accepted one.
    fn contested_request(&self, message: &[u8], now: Instant) -> Option<Request> {
        let copies = || self.round.accepted.iter().filter(|it| it.reply == message);
        // The copy of a reply from this round is a mere repeat, unless the other request may get
        // that very reply too. Any request may get an exception.
        let is_copy = copies().next().is_some() && !is_exception(message);
        let may_get_it_too = |request: &Request| {
            let is_new = self.known.iter().all(|it| it.request != *request);
            (is_new && !self.is_repeating(now))
                || self.is_known_reply(request, message)
                || copies().any(|copy| copy.request == *request)
        };
        let others =
            self.round.accepted.iter().filter(|it| it.reply != message).map(|it| it.request);
        others
            .rev()
            .find(|request| request.check(message).is_ok() && (!is_copy || may_get_it_too(request)))
    }

    /// If a frame was the wrong one, the true reply would begin within this time after it.
    pub fn true_reply_within(&self) -> Duration {
        let slowest =
            self.response_times.iter().fold(self.round.slowest_response, |a, &b| a.max(b));
        (slowest * 3 / 2).min(self.timeout)
    }

    /// How long to listen before closing the round; `None` if it has accepted nothing.
    /// `slack` is the time for the first bytes of a frame to arrive.
    pub fn listening(&self, slack: Duration) -> Option<Listening> {
        let from = self.round.last_response_at.filter(|_| !self.round.accepted.is_empty())? + slack;
        let minimum = if self.rounds_in_doubt > 0 {
            self.timeout
        } else if self.response_times.is_empty() {
            FIRST_LISTENING.min(self.timeout)
        } else {
            Duration::ZERO
        };
        let needed = self.true_reply_within().max(minimum);
        let when_idle = needed.max(IDLE_LISTENING.min(self.timeout));
        Some(Listening { at_least: from + needed, ideally: from + when_idle })
    }

    /// Makes the replies accepted so far final, unless the round is void. The caller has listened long
    /// enough, or a whole timeout has passed in silence, so no true reply can be left over.
    pub fn confirm_accepted(&mut self) {
        let accepted = std::mem::take(&mut self.round.accepted);
        if self.round.voided_by == Some(Unexpected::Unasked) {
            // One of them is another master's, and must not pass for a repeat when it comes again.
            for frame in &mut self.recent {
                if accepted.iter().any(|it| it.reply == frame.message) {
                    frame.request = None;
                }
            }
        }
        if self.round.voided_by.is_some() {
            return;
        }
        for Accepted { request, reply } in accepted {
            let Some(known) = self.known.iter_mut().find(|it| it.request == request) else {
                self.known.push(KnownReplies { request, replies: [reply].into() });
                continue;
            };
            known.replies.retain(|earlier| *earlier != reply);
            known.replies.push_front(reply);
            known.replies.truncate(KNOWN_REPLIES);
        }
    }

    /// Ends the round. Returns whether its values may be used.
    pub fn close_round(&mut self) -> bool {
        self.confirm_accepted();
        let round = std::mem::take(&mut self.round);
        if round.last_response_at.is_some() {
            if !round.has_missed && round.voided_by.is_none() {
                self.usual_response_time = Some(round.slowest_response);
            }
            self.response_times.push_front(round.slowest_response);
            self.response_times.truncate(ROUNDS_TIMED);
            self.rounds_in_doubt = self.rounds_in_doubt.saturating_sub(1);
        }
        round.voided_by.is_none()
    }

    /// The outstanding requests whose replies may come before the one to `request`, and pass for it.
    fn outstanding_like(
        &self,
        request: &Request,
        now: Instant,
    ) -> impl Iterator<Item = &Outstanding> {
        self.outstanding
            .iter()
            .filter(move |it| now < it.expires && request.is_mistakable_for(&it.request))
    }

    fn add_outstanding(&mut self, request: Request, expires: Instant, kind: OutstandingKind) {
        push_bounded(&mut self.outstanding, Outstanding { request, expires, kind });
    }

    fn expiry(&self, now: Instant) -> Instant {
        now + EXPIRY_TIMEOUTS * self.timeout
    }

    /// While frames keep coming, the unit may be working through a queue, so no request is given up.
    fn note_frame(&mut self, frame: RecentFrame) {
        let expires = self.expiry(frame.at);
        for waiting in &mut self.outstanding {
            if waiting.kind == OutstandingKind::Unanswered && frame.at < waiting.expires {
                waiting.expires = expires;
            }
        }
        push_bounded(&mut self.recent, frame);
    }

    fn note_lag(&mut self, now: Instant) {
        self.lagging_until = Some(self.expiry(now));
    }

    fn is_lagging(&self, now: Instant) -> bool {
        self.lagging_until.is_some_and(|until| now < until)
    }

    fn is_repeating(&self, now: Instant) -> bool {
        self.repeated_at.is_some_and(|at| now < at + REPEATING_FOR)
    }

    /// The requests that have had `message` as a confirmed reply.
    fn known_for(&self, message: &[u8]) -> impl Iterator<Item = Request> {
        let has_had = move |it: &&KnownReplies| it.replies.iter().any(|reply| reply == message);
        self.known.iter().filter(has_had).map(|it| it.request)
    }

    fn is_known_reply(&self, request: &Request, message: &[u8]) -> bool {
        self.known_for(message).any(|known| known == *request)
    }

    /// For each time that this very frame is known to have come, the request that it came for.
    fn seen_for(&self, message: &[u8], now: Instant) -> impl Iterator<Item = Option<Request>> {
        let is_recent = move |it: &&RecentFrame| now < it.at + MEMORY_TIMEOUTS * self.timeout;
        let recent = self.recent.iter().filter(is_recent).filter(move |it| it.message == message);
        recent.map(|it| it.request).chain(self.known_for(message).map(Some))
    }
}

fn push_bounded<T>(list: &mut VecDeque<T>, item: T) {
    if list.len() == MAX_REMEMBERED {
        list.pop_front();
    }
    list.push_back(item);
}
