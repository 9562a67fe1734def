//! Each row of the table in `blocked_topics.rs`.

use std::time::Duration;

use tokio::time::Instant;

use super::blocked_topics::Admission::{self, *};
use super::blocked_topics::BlockedTopics;
use super::message::Trial::*;
use super::message::{Message, MessageKind, SentMessage};
use crate::output::mqtt_client::packet::ServerLimits;
use crate::output::mqtt_client::reason_codes::{self, Reason};

const SMALL: usize = 100;

fn message(topic: &str, kind: MessageKind, size: usize) -> Message {
    Message { kind, topic: topic.into(), payload: vec![0; size].into() }
}

fn reading(topic: &str) -> Message {
    message(topic, MessageKind::Live(None), SMALL)
}

struct Rig {
    topics: BlockedTopics,
    now: Instant,
}

impl Rig {
    fn new() -> Self {
        let now = Instant::now();
        Self { topics: BlockedTopics::new(now), now }
    }

    fn admit(&self, message: &Message) -> Admission {
        self.topics.admit(message, self.now)
    }

    fn send(&mut self, message: &Message) -> SentMessage {
        let trial = match self.admit(message) {
            Free => None,
            OnTrial(trial) => Some(trial),
            NotNow => panic!("{} may not go", message.topic),
        };
        let size = if matches!(trial, Some(Shortened(_))) { SMALL } else { message.payload.len() };
        let sent = SentMessage { message: message.clone(), at: self.now, size, trial };
        self.topics.note_sent(&sent);
        sent
    }

    fn accept(&mut self, message: &Message) {
        let sent = self.send(message);
        self.topics.note_settled(&sent);
        self.topics.note_accepted(&sent, self.now);
    }

    fn hang_up_with(&mut self, messages: &[&Message], code: Option<u8>) {
        let in_flight: Vec<_> = messages.iter().map(|message| self.send(message)).collect();
        self.topics.note_connection_ended();
        let reason = code.map(|code| Reason { code, detail: None });
        self.topics.note_hang_up(&in_flight, reason.as_ref(), self.now);
    }

    fn hang_up(&mut self, messages: &[&Message]) {
        self.hang_up_with(messages, None);
    }

    /// Lets time pass until the message may go, and returns how many seconds that took.
    fn wait_for(&mut self, message: &Message) -> u64 {
        let start = self.now;
        while self.admit(message) == NotNow {
            self.now += Duration::from_secs(1);
        }
        (self.now - start).as_secs()
    }

    fn limits(&self) -> ServerLimits {
        let mut limits = ServerLimits::default();
        self.topics.limits.apply_to(&mut limits);
        limits
    }
}

#[test]
fn a_hang_up_makes_suspects_of_what_was_in_flight_and_they_are_tried_one_at_a_time() {
    let (mut rig, [a, b, c]) = (Rig::new(), ["a", "b", "c"].map(reading));
    rig.hang_up(&[&a, &b]);
    assert_eq!([&a, &b, &c].map(|it| rig.admit(it)), [OnTrial(AsItIs), OnTrial(AsItIs), Free]);
    let trial = rig.send(&a);
    assert_eq!([&a, &b, &c].map(|it| rig.admit(it)), [NotNow, NotNow, Free]);
    rig.topics.note_settled(&trial);
    assert!(rig.topics.note_accepted(&trial, rig.now));
    assert_eq!([&a, &b].map(|it| rig.admit(it)), [Free, OnTrial(AsItIs)]);
    assert_eq!(rig.topics.problem(), None);
}

#[test]
fn two_failed_trials_block_a_topic_and_its_retries_grow_rare() {
    let (mut rig, a) = (Rig::new(), reading("a"));
    for _ in 0..3 {
        assert_eq!(rig.topics.problem(), None);
        rig.hang_up(&[&a]);
    }
    assert!(rig.topics.problem().unwrap().starts_with("the broker refuses a (it hangs up on it)"));
    for seconds in [10, 20, 40, 80, 160, 300, 300] {
        assert_eq!(rig.wait_for(&a), seconds);
        rig.hang_up(&[&a]);
    }
    rig.topics.retry_all(rig.now);
    rig.accept(&a);
    assert_eq!((rig.admit(&a), rig.topics.problem()), (Free, None));
}

#[test]
fn a_trial_is_not_blamed_while_another_message_could_be_the_cause() {
    let (mut rig, a, known) = (Rig::new(), reading("a"), reading("known"));
    rig.accept(&known);
    rig.hang_up(&[&a]);
    for new in ["b", "c", "d"].map(reading) {
        rig.hang_up(&[&a, &new]);
    }
    assert!(!rig.topics.is_blocked(&a.topic));
    rig.hang_up(&[&a, &known]);
    rig.hang_up(&[&a, &known]);
    assert!(rig.topics.is_blocked(&a.topic) && rig.admit(&known) == Free);
}

#[test]
fn retaining_and_then_the_size_are_ruled_out_before_the_topic_is_blamed() {
    let large = message("a", MessageKind::Retained, 1000);
    let after = |hang_ups| {
        let mut rig = Rig::new();
        (0..hang_ups).for_each(|_| rig.hang_up(&[&large]));
        rig
    };
    let trials = [1, 2, 3, 4, 5].map(|hang_ups| after(hang_ups).admit(&large));
    assert_eq!(
        trials,
        [OnTrial(AsItIs), OnTrial(AsItIs), OnTrial(Unretained), OnTrial(Shortened(1000)), NotNow]
    );

    let [mut unretained, mut shortened] = [3, 4].map(after);
    unretained.accept(&large);
    assert!(!unretained.limits().best.is_retained && unretained.admit(&large) == Free);
    shortened.accept(&large);
    // Halfway between the 200 bytes that any broker takes, and 1000.
    assert_eq!((shortened.limits().largest_packet, shortened.admit(&large)), (600, Free));
}

#[test]
fn a_reason_for_the_hang_up_is_believed() {
    let a = reading("a");
    let after = |code, times| {
        let mut rig = Rig::new();
        (0..times).for_each(|_| rig.hang_up_with(&[&a], Some(code)));
        rig
    };
    assert!(
        after(reason_codes::NOT_AUTHORIZED, 2).topics.is_blocked(&a.topic),
        "one trial is enough"
    );
    assert!(!after(reason_codes::RETAIN, 1).limits().best.is_retained);
    assert!(!after(reason_codes::QOS, 1).limits().best.is_qos_1);
    // Server shutting down, and quota exceeded.
    assert_eq!([0x8B, 0x97].map(|code| after(code, 5).admit(&a)), [Free, Free]);
}

#[test]
fn a_refused_topic_is_retried_ever_more_rarely_but_an_alarm_at_once() {
    let (mut rig, a) = (Rig::new(), reading("a"));
    for seconds in [2, 4, 8, 16, 32, 32] {
        rig.topics.note_refused(&a.topic, "(no)".into(), rig.now);
        assert_eq!(rig.admit(&message("a", MessageKind::Alarm, SMALL)), Free);
        assert_eq!(rig.wait_for(&a), seconds);
        rig.send(&a);
    }
}

#[test]
fn one_blocked_topic_that_is_accepted_again_has_the_others_retried() {
    let (mut rig, [a, b]) = (Rig::new(), ["a", "b"].map(reading));
    rig.topics.note_refused(&a.topic, "(no)".into(), rig.now);
    rig.wait_for(&a);
    rig.topics.note_refused(&b.topic, "(no)".into(), rig.now);
    assert_eq!(rig.admit(&b), NotNow);
    rig.accept(&a);
    assert_eq!(rig.admit(&b), Free);
}

#[test]
fn dropped_messages_are_blamed_on_the_rate_at_first_and_on_the_topic_after_five_seconds() {
    let (mut rig, a) = (Rig::new(), reading("a"));
    let seconds = [(); 5].map(|()| {
        rig.now += Duration::from_secs(1);
        let blames_rate = [(); 20].map(|()| rig.topics.note_missed(&a.topic, "(dropped)", rig.now));
        (blames_rate[19], rig.topics.is_blocked(&a.topic))
    });
    assert_eq!(
        seconds,
        [(true, false), (true, false), (false, false), (false, false), (false, true)]
    );
}

#[test]
fn an_outage_clears_the_suspects_and_keeps_the_blocked() {
    let (mut rig, [a, b]) = (Rig::new(), ["a", "b"].map(reading));
    rig.hang_up(&[&a]);
    rig.topics.note_refused(&b.topic, "(no)".into(), rig.now);
    rig.topics.forget_guesses();
    assert_eq!([&a, &b].map(|it| rig.admit(it)), [Free, NotNow]);
}
