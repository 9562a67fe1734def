//! What has been learnt of a broker, across connections: the topics that it refuses, and its untold limits.
//!
//! Some brokers refuse by hanging up. All that was unanswered then is suspect, and goes on trial,
//! one topic at a time, while the rest flow. A topic that is hung up on twice is tried unretained or
//! shortened, if that could be the cause, and is otherwise held back.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use tokio::time::Instant;

use super::message::{Message, Sent, Topic, Trial};
use crate::output::broker::packet::{Manner, Terms};
use crate::output::broker::reasons::{self, Kind, Reason};

const SECOND: Duration = Duration::from_secs(1);
const FIRST_WAIT: Duration = Duration::from_secs(2);
const LONGEST_WAIT: Duration = Duration::from_secs(32);
/// A try that ends in a hang-up costs the connection, so these are rarer.
const FIRST_RISK: Duration = Duration::from_secs(10);
const RAREST_RISK: Duration = Duration::from_secs(300);
/// A limit that the broker has not told may be mended, or may have been a coincidence.
const FIRST_TRUST: Duration = Duration::from_secs(20);
/// With this many held back, the next suspect is given one trial only.
const MANY_HELD: u32 = 3;
/// Seconds in which a topic has had messages dropped or throttled, and none taken.
const MAX_MISSES: u8 = 5;
/// No broker's limit is below this.
const HARMLESS_SIZE: usize = 200;
const HANGS_UP: &str = "(it hangs up on it); check the broker's ACL for this user, and that it allows each character of `prefix`; then reload";

enum Hold {
    Suspect {
        strikes: u8,
        next: Trial,
    },
    /// It is offered again at `until`.
    Refused {
        why: String,
        until: Instant,
        wait: Duration,
    },
    HungUpOn {
        why: String,
        until: Instant,
    },
}

pub enum Admission {
    Free,
    OnTrial(Trial),
    NotNow,
}

pub struct Holds {
    topics: BTreeMap<Topic, Hold>,
    misses: HashMap<Topic, (u8, Instant)>,
    proven: HashSet<Topic>,
    largest_taken: usize,
    has_retained: bool,
    /// What the broker has shown to be beyond it.
    best: Manner,
    size_limit: Option<usize>,
    /// When those two are put to the test again, and how long they had been trusted.
    doubt: (Option<Instant>, Duration),
    is_trying: bool,
    /// Before this, no suspect is tried that has never been taken, but for an alarm.
    trials_resume: Instant,
    /// When a topic that was hung up on may next be risked, and the wait for that.
    risk: (Instant, Duration),
}

impl Holds {
    pub fn new(now: Instant) -> Self {
        Self {
            topics: BTreeMap::new(),
            misses: HashMap::new(),
            proven: HashSet::new(),
            largest_taken: HARMLESS_SIZE,
            has_retained: false,
            best: Terms::default().best,
            size_limit: None,
            doubt: (None, FIRST_TRUST / 2),
            is_trying: false,
            trials_resume: now,
            risk: (now, FIRST_RISK / 2),
        }
    }

    pub fn narrow(&self, terms: &mut Terms) {
        terms.best.is_retained &= self.best.is_retained;
        terms.best.is_acknowledged &= self.best.is_acknowledged;
        terms.largest_packet = terms.largest_packet.min(self.size_limit.unwrap_or(usize::MAX));
    }

    /// Forgets untold limits now and then, or at once if `is_asked`. Returns whether it has.
    pub fn doubt_limits(&mut self, is_asked: bool, now: Instant) -> bool {
        let (usual, (until, trust)) = ((Terms::default().best, None), &mut self.doubt);
        if (self.best, self.size_limit) == usual {
            *until = None;
            return false;
        } else if until.is_none() {
            *trust = (2 * *trust).min(RAREST_RISK);
        }
        let is_due = is_asked || now >= *until.get_or_insert(now + *trust);
        if is_due {
            ((self.best, self.size_limit), *until) = (usual, None);
        }
        is_due
    }

    pub fn largest_taken(&self) -> usize {
        self.largest_taken
    }

    pub fn is_held(&self, topic: &Topic) -> bool {
        self.topics.get(topic).is_some_and(|hold| !matches!(hold, Hold::Suspect { .. }))
    }

    pub fn consider(&self, message: &Message, now: Instant) -> Admission {
        match self.topics.get(&message.topic) {
            None => Admission::Free,
            Some(Hold::Refused { until, .. }) if now >= *until || message.what.is_urgent() => {
                Admission::Free
            }
            Some(_) if self.is_trying => Admission::NotNow,
            Some(Hold::Suspect { next, .. })
                if now >= self.trials_resume
                    || message.what.is_urgent()
                    || self.proven.contains(&message.topic) =>
            {
                Admission::OnTrial(*next)
            }
            Some(Hold::HungUpOn { until, .. }) if now >= self.risk.0.max(*until) => {
                Admission::OnTrial(Trial::AsItIs)
            }
            Some(_) => Admission::NotNow,
        }
    }

    pub fn note_sent(&mut self, sent: &Sent) {
        self.is_trying |= sent.trial.is_some();
        if let Some(Hold::Refused { until, wait, .. }) = self.topics.get_mut(&sent.message.topic) {
            *wait = (2 * *wait).min(LONGEST_WAIT);
            *until = sent.at + *wait;
        }
    }

    /// The connection has outlived it, whatever else has become of it.
    pub fn note_answered(&mut self, sent: &Sent) {
        self.is_trying &= sent.trial.is_none();
    }

    /// Returns whether its topic is free now, and was not.
    pub fn taken(&mut self, sent: &Sent, now: Instant) -> bool {
        let topic = &sent.message.topic;
        self.largest_taken = self.largest_taken.max(sent.size);
        match sent.trial {
            Some(Trial::Unretained) => self.best.is_retained = false,
            Some(Trial::Shortened(whole)) => self.too_large(whole),
            _ => self.has_retained |= sent.message.what.is_retained(),
        }
        if !self.misses.is_empty() {
            self.misses.remove(topic);
        }
        if !self.proven.contains(topic) {
            self.proven.insert(topic.clone());
        }
        if self.is_held(topic) {
            // Someone has been at the ACL.
            self.retry_all(now);
        }
        self.topics.remove(topic).is_some()
    }

    /// Frees the topics of readings, which may never have another, and makes all others due.
    pub fn forget_readings(&mut self, topics: impl Iterator<Item = Topic>, now: Instant) {
        topics.for_each(|topic| drop(self.topics.remove(&topic)));
        self.retry_all(now);
    }

    fn retry_all(&mut self, now: Instant) {
        self.risk = (now, FIRST_RISK / 2);
        for hold in self.topics.values_mut() {
            if let Hold::Refused { until, .. } | Hold::HungUpOn { until, .. } = hold {
                *until = now;
            }
        }
    }

    /// The limit lies somewhere above the largest that was taken.
    pub fn too_large(&mut self, size: usize) {
        self.largest_taken = if self.largest_taken < size {
            self.largest_taken
        } else {
            HARMLESS_SIZE.min(size / 2)
        };
        let limit = self.largest_taken.midpoint(size);
        self.size_limit = Some(self.size_limit.map_or(limit, |known| known.min(limit)));
    }

    pub fn refused(&mut self, topic: &Topic, why: String, now: Instant) {
        match self.topics.get_mut(topic) {
            Some(Hold::Refused { until, wait, .. }) => *until = (*until).max(now + *wait),
            _ => drop(self.topics.insert(
                topic.clone(),
                Hold::Refused { why, until: now + FIRST_WAIT, wait: FIRST_WAIT },
            )),
        }
    }

    /// Returns whether it was held back or suspect.
    pub fn forget(&mut self, topic: &Topic) -> bool {
        self.topics.remove(topic).is_some()
    }

    /// Whether the broker has ever taken it.
    pub fn is_proven(&self, topic: &Topic) -> bool {
        self.proven.contains(topic)
    }

    /// A message was dropped or throttled. Returns whether that may be for the rate, and not for its topic.
    pub fn missed(&mut self, topic: &Topic, why: &str, now: Instant) -> bool {
        let (count, last) = self.misses.entry(topic.clone()).or_insert((1, now));
        if now >= *last + SECOND {
            (*count, *last) = (count.saturating_add(1), now);
        }
        let count = *count;
        if count >= MAX_MISSES {
            self.refused(topic, why.into(), now);
        }
        count <= 2 && !self.is_held(topic)
    }

    /// All but the topics that are held back.
    pub fn forget_hunches(&mut self) {
        (self.best, self.size_limit) = (Terms::default().best, None);
        self.topics.retain(|_, hold| !matches!(hold, Hold::Suspect { .. }));
    }

    pub fn connection_ended(&mut self) {
        self.is_trying = false;
    }

    /// Returns whether anything has been learnt from it.
    pub fn hung_up(&mut self, unanswered: &[Sent], reason: Option<&Reason>, now: Instant) -> bool {
        match (reason.map(|it| (it.code, it.kind())), unanswered.iter().map(|it| it.size).max()) {
            (Some((reasons::RETAIN, _)), _) => return std::mem::take(&mut self.best.is_retained),
            (Some((reasons::QOS, _)), _) => return std::mem::take(&mut self.best.is_acknowledged),
            (Some((_, Kind::Size)), Some(size)) => {
                self.too_large(size);
                return true;
            }
            (Some((_, Kind::Passing | Kind::Rate | Kind::Lasting)), _) => return false,
            _ => {}
        }
        let trial = unanswered.iter().find(|sent| sent.trial.is_some());
        let is_cleared = |sent: &Sent| {
            trial.is_some()
                && sent.size <= self.largest_taken
                && self.proven.contains(&sent.message.topic)
        };
        let others: Vec<_> =
            unanswered.iter().filter(|sent| sent.trial.is_none() && !is_cleared(sent)).collect();
        for other in &others {
            self.topics.insert(
                other.message.topic.clone(),
                Hold::Suspect { strikes: 0, next: Trial::AsItIs },
            );
        }
        if let Some(trial) = trial.filter(|_| others.is_empty()) {
            self.strike(trial, reason, now);
        }
        trial.is_some()
    }

    fn strike(&mut self, sent: &Sent, reason: Option<&Reason>, now: Instant) {
        let held = self.topics.values().filter(|hold| matches!(hold, Hold::HungUpOn { .. })).count()
            as u32;
        let is_told = reason.is_some_and(|reason| reason.kind() == Kind::Denied);
        let Some(hold) = self.topics.get_mut(&sent.message.topic) else { return };
        if let Hold::Suspect { strikes, next } = hold {
            *strikes += 1;
            let may_be_retain =
                sent.message.what.is_retained() && !self.has_retained && self.best.is_retained;
            let another = match *next {
                _ if is_told
                    || (held >= MANY_HELD && !self.proven.contains(&sent.message.topic)) =>
                {
                    None
                }
                Trial::AsItIs if *strikes < 2 => Some(Trial::AsItIs),
                Trial::AsItIs if may_be_retain => Some(Trial::Unretained),
                Trial::AsItIs | Trial::Unretained if sent.size > self.largest_taken => {
                    Some(Trial::Shortened(sent.size))
                }
                _ => None,
            };
            self.trials_resume = now + (held * SECOND / 10).min(FIRST_RISK);
            if let Some(another) = another {
                *next = another;
                return;
            }
            self.risk.0 = self.risk.0.max(now + FIRST_RISK);
        } else {
            self.risk.1 = (2 * self.risk.1).clamp(2 * FIRST_RISK, RAREST_RISK);
            self.risk.0 = now + self.risk.1;
        }
        // It waits for the others to have their turns.
        let until = now + self.risk.1 * held.max(1);
        *hold = Hold::HungUpOn { why: reason.map_or(HANGS_UP.into(), Reason::told), until };
    }

    /// Names the first few topics that are held back.
    pub fn problem(&self) -> Option<String> {
        let mut held = self.topics.iter().filter_map(|(topic, hold)| match hold {
            Hold::Refused { why, .. } | Hold::HungUpOn { why, .. } => Some((&**topic, why)),
            Hold::Suspect { .. } => None,
        });
        let (first, why) = held.next()?;
        let named: Vec<_> =
            [first].into_iter().chain(held.by_ref().take(2).map(|it| it.0)).collect();
        let more =
            Some(held.count()).filter(|&count| count > 0).map(|count| format!(" and {count} more"));
        Some(format!(
            "the broker refuses {}{} {why}. The data is kept, and all other topics go on",
            named.join(", "),
            more.unwrap_or_default()
        ))
    }
}
