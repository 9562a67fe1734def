//! Keeps one unit's late, repeated and unasked replies from being taken for the awaited one.
//!
//! RTU and ASCII replies do not say what they answer, so there are three guards:
//!
//! - **Owed replies.** A request that got no data may still be answered. A unit answers in order,
//!   so while it owes n replies that look like the next one's, that request is made n + 1 times.
//! - **Repeats.** A reply that is new to its request, and the very copy of another's, is passed
//!   over. If no other follows, the request is made again.
//! - **Surplus.** If a stranger was taken for a reply, the true one is left over. So the values of
//!   a round of requests wait while the line is listened to, and a frame too many voids them.
//!
//! Nothing here reads a clock or a wire. `docs/replies.md` states what can still get through.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use super::request::{Request, is_exception};
use crate::acquire::driver::Listening;

const MAX_ASKS: usize = 8;
const MAX_REMEMBERED: usize = 32;
/// In timeouts: how long a frame is known for a repeat, or for a reply that was given up.
const MEMORY: u32 = 10;
/// A unit that owes this many replies of one look is not asked for another: it may have a queue.
const MAX_OWED: usize = 4;
/// In timeouts: how long a unit must have been silent for its replies to be given up.
const LATEST_REPLY: u32 = 6;
/// A value that dithers keeps to a few replies.
const REPLIES_FAMILIAR: usize = 4;
/// For how long a unit that has repeated a reply is expected to do it again.
const HABIT_LASTS: Duration = Duration::from_secs(60);
const ROUNDS_TIMED: usize = 8;
const ROUNDS_IN_DOUBT: u8 = 3;
/// An idle line costs nothing to listen to, and a busy computer delays frames by about this.
const IDLE_LISTENING: Duration = Duration::from_millis(50);
/// While the unit's pace is not known.
const FIRST_LISTENING: Duration = Duration::from_millis(200);

#[derive(Debug, Clone)]
struct Exchange {
    request: Request,
    reply: Vec<u8>,
}

#[derive(Debug)]
struct Frame {
    at: Instant,
    request: Option<Request>,
    message: Vec<u8>,
}

#[derive(Debug)]
struct Owed {
    request: Request,
    /// When it is given up.
    until: Instant,
    debt: Debt,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Debt {
    Missed,
    /// The request has promptly had an exception. Few units send data after one.
    AfterException,
    /// A repeat of a request, to a unit that is keeping its pace.
    Spare,
}

/// A request's last few different replies, newest first, from rounds that stood.
#[derive(Debug)]
struct Confirmed {
    request: Request,
    replies: VecDeque<Vec<u8>>,
}

/// The answers to one request that is made until one can be taken.
#[derive(Debug)]
pub struct Asking {
    pub request: Request,
    rivals: usize,
    /// The earlier answers.
    answers: Vec<Vec<u8>>,
    /// The unit has kept to its usual answer time.
    is_prompt: bool,
    has_waited: bool,
}

impl Asking {
    pub fn new(request: &Request) -> Self {
        Self {
            request: *request,
            rivals: 0,
            answers: Vec::new(),
            is_prompt: true,
            has_waited: false,
        }
    }
}

/// One answer.
#[derive(Debug)]
pub struct Answer {
    pub message: Vec<u8>,
    pub turnaround: Duration,
    pub may_be_repeat: bool,
}

#[derive(Debug)]
pub enum Next {
    Take(Vec<u8>),
    AskAgain,
    /// Two equal answers may be one stranger sent twice, so let any more copies pass first.
    WaitAndAskAgain,
    GiveUp,
}

/// What a frame was that nobody awaited.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Surplus {
    /// Or so it seems: another master's reply can look the same.
    Late,
    /// The copy of one that has just come.
    Repeat,
    Unasked,
}

/// What one unit has been asked, and has said.
#[derive(Debug)]
pub struct Account {
    timeout: Duration,
    owed: VecDeque<Owed>,
    /// Of the round under way.
    open: Vec<Exchange>,
    /// Why the round is void, if it is.
    shifted: Option<Surplus>,
    confirmed: Vec<Confirmed>,
    /// Every frame, with the request that it seemed to answer.
    recent: VecDeque<Frame>,
    repeated_at: Option<Instant>,
    /// The slowest answer of each of the last rounds, and of this one.
    paces: VecDeque<Duration>,
    pace: Duration,
    answered: Option<Instant>,
    /// The slowest answer of the last round in which nothing came late, and so could seem prompt.
    true_pace: Option<Duration>,
    /// Until when the unit counts as one that lags, having been seen to.
    lags_until: Option<Instant>,
    has_missed: bool,
    rounds_in_doubt: u8,
}

impl Account {
    pub fn new(timeout: Duration) -> Self {
        Self {
            timeout,
            owed: VecDeque::new(),
            open: Vec::new(),
            shifted: None,
            confirmed: Vec::new(),
            recent: VecDeque::new(),
            repeated_at: None,
            paces: VecDeque::new(),
            pace: Duration::ZERO,
            answered: None,
            true_pace: None,
            lags_until: None,
            has_missed: false,
            rounds_in_doubt: 0,
        }
    }

    pub fn weigh(&mut self, asking: &mut Asking, answer: Answer, now: Instant) -> Next {
        let (request, message) = (asking.request, answer.message);
        let usual = self.true_pace.map_or(self.timeout / 4, |pace| pace * 3 / 2);
        let is_slow = answer.turnaround > usual.max(IDLE_LISTENING);
        if is_slow && self.rivals(&request, now).next().is_some() {
            self.note_lag(now);
        }
        // From a queue of late replies, one can come at any moment after the request.
        asking.is_prompt &= !is_slow && !self.lags(now);
        if is_exception(&message) {
            // Data may follow all the same, as it does after "acknowledge".
            let debt = if asking.is_prompt { Debt::AfterException } else { Debt::Missed };
            self.owed.retain(|owed| {
                owed.debt != Debt::AfterException || !owed.request.is_mistakable_for(&request)
            });
            remember(
                &mut self.owed,
                Owed { request, until: now + LATEST_REPLY * self.timeout, debt },
            );
            return self.accept(request, message);
        }
        if asking.answers.is_empty() {
            asking.rivals = self.rivals(&request, now).count();
        }
        let agrees = asking.answers.last() == Some(&message);
        let may_be_doubled =
            agrees && self.repeats_itself(now) && !self.is_familiar(&request, &message);
        let next = if may_be_doubled && !std::mem::replace(&mut asking.has_waited, true) {
            Next::WaitAndAskAgain
        } else if asking.answers.len() >= asking.rivals && (agrees || !answer.may_be_repeat) {
            self.catch_up(asking, &message, now);
            return self.accept(request, message);
        } else if asking.answers.len() + 1 == MAX_ASKS {
            Next::GiveUp
        } else {
            Next::AskAgain
        };
        asking.answers.push(message);
        next
    }

    /// The replies that may come before the one to `request`, and pass for it.
    fn rivals(&self, request: &Request, now: Instant) -> impl Iterator<Item = &Owed> {
        self.owed
            .iter()
            .filter(move |owed| now < owed.until && request.is_mistakable_for(&owed.request))
    }

    pub fn may_ask(&self, request: &Request, now: Instant) -> bool {
        self.rivals(request, now).filter(|owed| owed.debt == Debt::Missed).count() < MAX_OWED
    }

    /// While frames keep coming, the unit may be working through a queue.
    fn note_frame(&mut self, frame: Frame) {
        let is_waiting = |owed: &&mut Owed| owed.debt == Debt::Missed && frame.at < owed.until;
        for owed in self.owed.iter_mut().filter(is_waiting) {
            owed.until = frame.at + LATEST_REPLY * self.timeout;
        }
        remember(&mut self.recent, frame);
    }

    /// The request has had no answer.
    pub fn owe(&mut self, request: &Request, now: Instant) {
        self.has_missed = true;
        if self.lags(now) {
            self.note_lag(now);
        }
        let until = now + LATEST_REPLY * self.timeout;
        remember(&mut self.owed, Owed { request: *request, until, debt: Debt::Missed });
    }

    fn note_lag(&mut self, now: Instant) {
        self.lags_until = Some(now + LATEST_REPLY * self.timeout);
    }

    fn lags(&self, now: Instant) -> bool {
        self.lags_until.is_some_and(|until| now < until)
    }

    /// The unit has given the request its data, so it has dealt with all before. But each earlier
    /// answer may have been an owed one, which leaves a repeat of the request unanswered.
    fn catch_up(&mut self, asking: &Asking, reply: &[u8], now: Instant) {
        let request = asking.request;
        // Another request's reply would have differed. A late one to this request need not.
        let may_hide =
            !asking.is_prompt && self.rivals(&request, now).any(|owed| owed.request == request);
        let unanswered =
            asking.answers.iter().filter(|answer| may_hide || **answer != reply).count();
        // A unit that keeps its pace soon makes up for them. Values that change at every read
        // always differ, which must not prolong this for ever.
        let soon = self
            .rivals(&request, now)
            .map(|owed| owed.until)
            .max()
            .map_or(now + self.timeout, |until| until.min(now + self.timeout));
        let (debt, until) = match asking.is_prompt {
            true => (Debt::Spare, soon),
            false => (Debt::Missed, now + LATEST_REPLY * self.timeout),
        };
        // A repeat of an earlier answer shows no progress with other requests.
        let may_be_repeat = self.repeats_itself(now);
        let is_settled =
            |owed: &&mut Owed| !may_be_repeat || request.is_mistakable_for(&owed.request);
        self.owed.iter_mut().filter(is_settled).for_each(|owed| owed.until = owed.until.min(now));
        for _ in 0..unanswered {
            remember(&mut self.owed, Owed { request, until, debt });
        }
    }

    /// Takes `reply` for the request's own, until the round ends.
    fn accept(&mut self, request: Request, reply: Vec<u8>) -> Next {
        self.open.push(Exchange { request, reply: reply.clone() });
        Next::Take(reply)
    }

    /// Notes a frame that passes for the reply to `request`, and says whether it may be a repeat.
    pub fn hear(&mut self, request: &Request, message: &[u8], now: Instant) -> bool {
        let may_be_repeat = !self.is_familiar(request, message)
            && self.askers(message, now).any(|asker| asker != Some(*request));
        self.note_frame(Frame { at: now, request: Some(*request), message: message.to_vec() });
        may_be_repeat
    }

    fn repeats_itself(&self, now: Instant) -> bool {
        self.repeated_at.is_some_and(|at| now < at + HABIT_LASTS)
    }

    /// A reply has come at `at`, after the unit had thought for `turnaround`.
    pub fn note_pace(&mut self, turnaround: Duration, at: Instant) {
        (self.pace, self.answered) = (self.pace.max(turnaround), Some(at));
    }

    /// Takes a frame that nobody awaited, and gives its likeliest cause.
    pub fn overhear(&mut self, message: &[u8], now: Instant) -> Surplus {
        let memory = MEMORY * self.timeout;
        self.owed.retain(|owed| now < owed.until + memory);
        let displaced = self.displaced_by(message, now);
        if displaced.is_some()
            && self.open.iter().any(|open| open.reply == message)
            && !is_exception(message)
        {
            // If it was a repeat after all, the next round must be able to stand.
            self.repeated_at = Some(now);
        }
        // Another master's reply can be the same each time, and pass for ours once.
        let was_unasked = self.owners(message).next().is_none()
            && self.askers(message, now).any(|asker| asker.is_none());
        if displaced.is_none() && !was_unasked && self.askers(message, now).next().is_some() {
            let is_fresh =
                |frame: &Frame| frame.message == message && now <= frame.at + self.timeout * 3 / 2;
            if !self.recent.iter().any(is_fresh) {
                return Surplus::Late;
            }
            self.repeated_at = Some(now);
            return Surplus::Repeat;
        }
        let answered = self.owed.iter().position(|owed| owed.request.check(message).is_ok());
        let answered = answered.filter(|_| !was_unasked);
        if answered.is_some() {
            self.has_missed = true;
            self.note_lag(now);
        }
        let (cause, request) = match answered {
            // Data may still follow an exception.
            Some(index) if is_exception(message) => (Surplus::Late, Some(self.owed[index].request)),
            Some(index) => (Surplus::Late, self.owed.remove(index).map(|owed| owed.request)),
            // This may be the true reply, and what took its place a repeat.
            None if displaced.is_some() && self.repeats_itself(now) => (Surplus::Late, displaced),
            None => (Surplus::Unasked, None),
        };
        self.note_frame(Frame { at: now, request, message: message.to_vec() });
        self.shifted = self.shifted.or(displaced.map(|_| cause));
        if displaced.is_some() || cause == Surplus::Unasked {
            // The round under way, if any, is not one of them.
            self.rounds_in_doubt = ROUNDS_IN_DOUBT + u8::from(self.answered.is_some());
        }
        cause
    }

    /// The last of the round's requests that a frame too many could be the true reply to.
    fn displaced_by(&self, message: &[u8], now: Instant) -> Option<Request> {
        let copies = || self.open.iter().filter(|open| open.reply == message);
        // A copy from this round is a repeat, unless a request with another reply may get it
        // too. Any request may get an exception.
        let is_copy = copies().next().is_some() && !is_exception(message);
        let usually_gets = |request: &Request| {
            let is_new = self.confirmed.iter().all(|old| old.request != *request);
            (is_new && !self.repeats_itself(now))
                || self.is_familiar(request, message)
                || copies().any(|copy| copy.request == *request)
        };
        let others = self.open.iter().filter(|open| open.reply != message).map(|open| open.request);
        others
            .rev()
            .find(|request| request.check(message).is_ok() && (!is_copy || usually_gets(request)))
    }

    /// How long after a frame the true reply would have begun, were that frame a stranger.
    pub fn answer_time(&self) -> Duration {
        let slowest = self.paces.iter().fold(self.pace, |slowest, &pace| slowest.max(pace));
        (slowest * 3 / 2).min(self.timeout)
    }

    fn idle_answer_time(&self) -> Duration {
        self.answer_time().max(IDLE_LISTENING.min(self.timeout))
    }

    /// `None` if the round has nothing to wait for. `slack` is for the first bytes of a frame.
    pub fn listening(&self, slack: Duration) -> Option<Listening> {
        let from = self.answered.filter(|_| !self.open.is_empty())? + slack;
        let at_least = if self.rounds_in_doubt > 0 {
            self.timeout
        } else if self.paces.is_empty() {
            FIRST_LISTENING.min(self.timeout)
        } else {
            Duration::ZERO
        };
        let until = |time: Duration| from + time.max(at_least);
        Some(Listening {
            at_least: until(self.answer_time()),
            ideally: until(self.idle_answer_time()),
        })
    }

    /// A timeout has passed with no reply, so none is left over from the round so far.
    pub fn confirm(&mut self) {
        if self.shifted == Some(Surplus::Unasked) {
            // One of them is the stranger, and must not pass for a repeat when it comes again.
            let is_open =
                |frame: &&mut Frame| self.open.iter().any(|open| open.reply == frame.message);
            self.recent.iter_mut().filter(is_open).for_each(|frame| frame.request = None);
        }
        for exchange in self.open.drain(..).filter(|_| self.shifted.is_none()) {
            let Exchange { request, reply } = exchange;
            let Some(old) = self.confirmed.iter_mut().find(|old| old.request == request) else {
                self.confirmed.push(Confirmed { request, replies: [reply].into() });
                continue;
            };
            old.replies.retain(|earlier| *earlier != reply);
            old.replies.push_front(reply);
            old.replies.truncate(REPLIES_FAMILIAR);
        }
    }

    /// Ends the round, and says whether its values stand.
    pub fn close_round(&mut self) -> bool {
        self.confirm();
        let is_clean = !std::mem::take(&mut self.has_missed) && self.shifted.is_none();
        if self.answered.take().is_some() {
            self.true_pace = is_clean.then_some(self.pace).or(self.true_pace);
            self.paces.push_front(std::mem::take(&mut self.pace));
            self.paces.truncate(ROUNDS_TIMED);
            self.rounds_in_doubt = self.rounds_in_doubt.saturating_sub(1);
        }
        self.shifted.take().is_none()
    }

    /// The requests that this has been a true reply to.
    fn owners(&self, message: &[u8]) -> impl Iterator<Item = Request> {
        let has_had = move |old: &&Confirmed| old.replies.iter().any(|reply| reply == message);
        self.confirmed.iter().filter(has_had).map(|old| old.request)
    }

    fn is_familiar(&self, request: &Request, message: &[u8]) -> bool {
        self.owners(message).any(|owner| owner == *request)
    }

    /// For each time that this very frame is known to have come, the request that it came for.
    fn askers(&self, message: &[u8], now: Instant) -> impl Iterator<Item = Option<Request>> {
        let is_recent = move |frame: &&Frame| now < frame.at + MEMORY * self.timeout;
        let recent =
            self.recent.iter().filter(is_recent).filter(move |frame| frame.message == message);
        recent.map(|frame| frame.request).chain(self.owners(message).map(Some))
    }
}

fn remember<T>(list: &mut VecDeque<T>, item: T) {
    if list.len() == MAX_REMEMBERED {
        list.pop_front();
    }
    list.push_back(item);
}
