//! Finds the topics that a broker refuses, and blocks them so that all others can go on.
//!
//! An MQTT 5 broker can refuse a message with a code. Other brokers drop it, or hang up. After a
//! hang-up, any message that was unacknowledged may have been the cause, so each of their topics is
//! suspect. A suspect topic gets a trial: one message of it is sent while no other suspect's is.
//! If the broker hangs up on that alone, it is the cause. This knowledge outlasts a connection.
//!
//! | A topic | Its messages | Acknowledged | Refused, or dropped in five different seconds | Hung up on |
//! |---|---|---|---|---|
//! | free | go | stays free | is refused | is suspect |
//! | suspect | go as trials | is free | is refused | gets the next trial; after the last, is hung up on |
//! | refused | go after 2 s, and then up to 32 s apart; an alarm's go at once | is free | stays refused | is suspect |
//! | hung up on | go as trials after 10 s, and then up to 5 min apart; several such topics share those tries | is free | is refused | stays so |
//!
//! "Refused" and "hung up on" are the two blocked states, which raise the alarm `mqtt_refused`.
//!
//! The trials are: the message as it is, twice; then unretained, if retaining could be the cause;
//! then shortened, if its size could be. If one of the last two is acknowledged, the topic was not
//! the cause, and `learned_limits.rs` notes what was.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use tokio::time::Instant;

use super::learned_limits::LearnedLimits;
use super::message::{Message, SentMessage, Topic, Trial};
use crate::output::mqtt_client::reason_codes::{self, Reason, ReasonKind};

const SECOND: Duration = Duration::from_secs(1);
/// Trying a refused topic costs only one message, so a mended ACL can be noticed soon.
const FIRST_RETRY: Duration = Duration::from_secs(2);
const LONGEST_RETRY: Duration = Duration::from_secs(32);
/// Trying a topic that is hung up on costs the connection, and so is much rarer.
const FIRST_RISKY_RETRY: Duration = Duration::from_secs(10);
const LONGEST_RISKY_RETRY: Duration = Duration::from_secs(300);
/// A connection can drop by chance, so one hang-up on a message proves nothing.
const HANG_UPS_TO_BELIEVE: u8 = 2;
/// With this many hung up on, the ACL plainly denies topics. A suspect that has never been accepted
/// then gets only one trial, since a site may have hundreds.
const MANY_BLOCKED: u32 = 3;
/// A quota drops any topic's messages now and then. A topic that has had messages dropped in this
/// many different seconds, and none accepted, is denied.
const MAX_SECONDS_MISSED: u8 = 5;
/// Up to this many such seconds, the cause is more likely the rate than the topic.
const SECONDS_BLAMED_ON_RATE: u8 = 2;
const HANGS_UP: &str = "(it hangs up on it); check the broker's ACL for this user, and that it allows each character of `prefix`; then reload";

/// A topic without one is free.
enum TopicState {
    Suspect { hang_ups: u8, next_trial: Trial },
    Refused { why: String, retry_at: Instant, wait: Duration },
    HungUpOn { why: String, retry_at: Instant },
}

/// Whether a message may be sent now.
#[derive(Debug, PartialEq)]
pub enum Admission {
    Free,
    OnTrial(Trial),
    NotNow,
}

/// Since a topic's last accepted message.
struct Misses {
    seconds: u8,
    counted_at: Instant,
}

pub struct BlockedTopics {
    pub limits: LearnedLimits,
    topics: BTreeMap<Topic, TopicState>,
    misses: HashMap<Topic, Misses>,
    ever_accepted: HashSet<Topic>,
    is_trial_in_flight: bool,
    /// Trials that keep failing are spaced out, so that the other topics get some use of each
    /// connection. Alarms, and topics that have been accepted before, do not wait for this.
    next_trial_at: Instant,
    /// Shared by all topics that are hung up on.
    next_risky_retry_at: Instant,
    /// The last wait between two such retries. Each failed one doubles it.
    risky_wait: Duration,
}

impl BlockedTopics {
    pub fn new(now: Instant) -> Self {
        Self {
            limits: LearnedLimits::new(),
            topics: BTreeMap::new(),
            misses: HashMap::new(),
            ever_accepted: HashSet::new(),
            is_trial_in_flight: false,
            next_trial_at: now,
            next_risky_retry_at: now,
            risky_wait: FIRST_RISKY_RETRY / 2,
        }
    }

    pub fn is_blocked(&self, topic: &Topic) -> bool {
        self.topics.get(topic).is_some_and(|state| !matches!(state, TopicState::Suspect { .. }))
    }

    pub fn is_suspect(&self, topic: &Topic) -> bool {
        matches!(self.topics.get(topic), Some(TopicState::Suspect { .. }))
    }

    pub fn was_ever_accepted(&self, topic: &Topic) -> bool {
        self.ever_accepted.contains(topic)
    }

    pub fn admit(&self, message: &Message, now: Instant) -> Admission {
        let is_urgent = message.kind.is_urgent();
        match self.topics.get(&message.topic) {
            None => Admission::Free,
            Some(TopicState::Refused { retry_at, .. }) if now >= *retry_at || is_urgent => {
                Admission::Free
            }
            Some(_) if self.is_trial_in_flight => Admission::NotNow,
            Some(TopicState::Suspect { next_trial, .. })
                if now >= self.next_trial_at
                    || is_urgent
                    || self.was_ever_accepted(&message.topic) =>
            {
                Admission::OnTrial(*next_trial)
            }
            Some(TopicState::HungUpOn { retry_at, .. })
                if now >= self.next_risky_retry_at.max(*retry_at) =>
            {
                Admission::OnTrial(Trial::AsItIs)
            }
            Some(_) => Admission::NotNow,
        }
    }

    pub fn note_sent(&mut self, sent: &SentMessage) {
        if let Some(trial) = sent.trial {
            tracing::debug!("{} is on trial: {trial:?}", sent.message.topic);
            self.is_trial_in_flight = true;
        }
        if let Some(TopicState::Refused { retry_at, wait, .. }) =
            self.topics.get_mut(&sent.message.topic)
        {
            *wait = (2 * *wait).min(LONGEST_RETRY);
            *retry_at = sent.at + *wait;
        }
    }

    /// The message is no longer in flight, and the connection has outlived it.
    pub fn note_settled(&mut self, sent: &SentMessage) {
        self.is_trial_in_flight &= sent.trial.is_none();
    }

    /// Returns whether its topic was suspect or blocked until now.
    pub fn note_accepted(&mut self, sent: &SentMessage, now: Instant) -> bool {
        let topic = &sent.message.topic;
        self.limits.note_accepted(sent.size);
        match sent.trial {
            Some(Trial::Unretained) => self.limits.allowed.is_retained = false,
            Some(Trial::Shortened(whole_size)) => self.limits.note_too_large(whole_size),
            _ => self.limits.has_retained |= sent.message.kind.is_retained(),
        }
        self.misses.remove(topic);
        self.ever_accepted.insert(topic.clone());
        if self.is_blocked(topic) {
            tracing::debug!(
                "{topic} is accepted again, so the other blocked topics are retried too"
            );
            self.retry_all(now);
        }
        self.forget(topic)
    }

    pub fn note_refused(&mut self, topic: &Topic, why: String, now: Instant) {
        if let Some(TopicState::Refused { retry_at, wait, .. }) = self.topics.get_mut(topic) {
            *retry_at = (*retry_at).max(now + *wait);
        } else {
            tracing::debug!("{topic} is blocked {why}");
            let state = TopicState::Refused { why, retry_at: now + FIRST_RETRY, wait: FIRST_RETRY };
            self.topics.insert(topic.clone(), state);
        }
    }

    /// A message was dropped or throttled. Returns whether the cause may be the rate, and not its topic.
    pub fn note_missed(&mut self, topic: &Topic, why: &str, now: Instant) -> bool {
        let misses =
            self.misses.entry(topic.clone()).or_insert(Misses { seconds: 1, counted_at: now });
        if now >= misses.counted_at + SECOND {
            misses.seconds = misses.seconds.saturating_add(1);
            misses.counted_at = now;
        }
        let seconds = misses.seconds;
        if seconds >= MAX_SECONDS_MISSED {
            self.note_refused(topic, why.into(), now);
        }
        seconds <= SECONDS_BLAMED_ON_RATE && !self.is_blocked(topic)
    }

    pub fn note_connection_ended(&mut self) {
        self.is_trial_in_flight = false;
    }

    /// The broker has hung up with these messages in flight. Returns whether that has narrowed down
    /// the cause, in which case connecting again at once is worth it.
    pub fn note_hang_up(
        &mut self,
        in_flight: &[SentMessage],
        reason: Option<&Reason>,
        now: Instant,
    ) -> bool {
        let largest = in_flight.iter().map(|sent| sent.size).max();
        let allowed = &mut self.limits.allowed;
        match (reason.map(|it| (it.code, it.kind())), largest) {
            (Some((reason_codes::RETAIN, _)), _) => {
                return std::mem::take(&mut allowed.is_retained);
            }
            (Some((reason_codes::QOS, _)), _) => {
                return std::mem::take(&mut allowed.is_qos_1);
            }
            (Some((_, ReasonKind::Size)), Some(size)) => {
                self.limits.note_too_large(size);
                return true;
            }
            (Some((_, ReasonKind::Temporary | ReasonKind::Rate | ReasonKind::Permanent)), _) => {
                return false;
            }
            _ => {}
        }
        let trial = in_flight.iter().find(|sent| sent.trial.is_some());
        // Beside a trial, a message is beyond suspicion if its topic and its size have both been accepted.
        let is_harmless = |sent: &SentMessage| {
            trial.is_some()
                && sent.size <= self.limits.largest_accepted()
                && self.was_ever_accepted(&sent.message.topic)
        };
        let others: Vec<_> =
            in_flight.iter().filter(|it| it.trial.is_none() && !is_harmless(it)).collect();
        for other in &others {
            tracing::debug!(
                "{} is suspect, since it was in flight at a hang-up",
                other.message.topic
            );
            let state = TopicState::Suspect { hang_ups: 0, next_trial: Trial::AsItIs };
            self.topics.insert(other.message.topic.clone(), state);
        }
        if let Some(trial) = trial.filter(|_| others.is_empty()) {
            self.note_failed_trial(trial, reason, now);
        }
        trial.is_some()
    }

    /// The broker has hung up, and only this trial can have been the cause.
    fn note_failed_trial(&mut self, sent: &SentMessage, reason: Option<&Reason>, now: Instant) {
        let topic = &sent.message.topic;
        let blocked =
            self.topics.values().filter(|it| matches!(it, TopicState::HungUpOn { .. })).count()
                as u32;
        let is_surely_denied = reason.is_some_and(|reason| reason.kind() == ReasonKind::Denied)
            || (blocked >= MANY_BLOCKED && !self.was_ever_accepted(topic));
        let Some(state) = self.topics.get_mut(topic) else { return };
        if let TopicState::Suspect { hang_ups, next_trial } = state {
            *hang_ups += 1;
            // A tenth of a second for each topic that is already known to be hung up on.
            self.next_trial_at = now + (blocked * SECOND / 10).min(FIRST_RISKY_RETRY);
            let another = trial_after(*next_trial, *hang_ups, sent, &self.limits);
            if let Some(another) = another.filter(|_| !is_surely_denied) {
                *next_trial = another;
                return;
            }
            self.next_risky_retry_at = self.next_risky_retry_at.max(now + FIRST_RISKY_RETRY);
        } else {
            self.risky_wait =
                (2 * self.risky_wait).clamp(2 * FIRST_RISKY_RETRY, LONGEST_RISKY_RETRY);
            self.next_risky_retry_at = now + self.risky_wait;
        }
        tracing::debug!("{topic} is blocked, since the broker hangs up on it");
        // The other topics that are hung up on get their retries first.
        let retry_at = now + self.risky_wait * blocked.max(1);
        *state = TopicState::HungUpOn {
            why: reason.map_or(HANGS_UP.into(), Reason::with_advice),
            retry_at,
        };
    }

    /// Frees a topic. Returns whether it was suspect or blocked.
    pub fn forget(&mut self, topic: &Topic) -> bool {
        self.topics.remove(topic).is_some()
    }

    /// Keeps only the blocked topics.
    pub fn forget_guesses(&mut self) {
        self.limits.forget();
        self.topics.retain(|_, state| !matches!(state, TopicState::Suspect { .. }));
    }

    /// Makes every blocked topic due for a retry, since someone may have changed the broker's ACL.
    pub fn retry_all(&mut self, now: Instant) {
        self.next_risky_retry_at = now;
        self.risky_wait = FIRST_RISKY_RETRY / 2;
        for state in self.topics.values_mut() {
            if let TopicState::Refused { retry_at, .. } | TopicState::HungUpOn { retry_at, .. } =
                state
            {
                *retry_at = now;
            }
        }
    }

    /// The alarm's message, which names the first three blocked topics.
    pub fn problem(&self) -> Option<String> {
        let mut blocked = self.topics.iter().filter_map(|(topic, state)| match state {
            TopicState::Refused { why, .. } | TopicState::HungUpOn { why, .. } => {
                Some((&**topic, why))
            }
            TopicState::Suspect { .. } => None,
        });
        let (first, why) = blocked.next()?;
        let named: Vec<_> =
            [first].into_iter().chain(blocked.by_ref().take(2).map(|(topic, _)| topic)).collect();
        let more = match blocked.count() {
            0 => String::new(),
            count => format!(" and {count} more"),
        };
        Some(format!(
            "the broker refuses {}{more} {why}. The data is kept, and all other topics go on",
            named.join(", ")
        ))
    }
}

/// The trial that follows one that was hung up on; `None` if only the topic is left as the cause.
fn trial_after(
    failed: Trial,
    hang_ups: u8,
    sent: &SentMessage,
    limits: &LearnedLimits,
) -> Option<Trial> {
    let may_be_retain =
        sent.message.kind.is_retained() && !limits.has_retained && limits.allowed.is_retained;
    match failed {
        Trial::AsItIs if hang_ups < HANG_UPS_TO_BELIEVE => Some(Trial::AsItIs),
        Trial::AsItIs if may_be_retain => Some(Trial::Unretained),
        Trial::AsItIs | Trial::Unretained if sent.size > limits.largest_accepted() => {
            Some(Trial::Shortened(sent.size))
        }
        _ => None,
    }
}
