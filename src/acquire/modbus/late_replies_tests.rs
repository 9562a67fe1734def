//! Each row of the table in `late_replies.rs`, with the times that docs/replies.md states.

use std::time::Duration;

use tokio::time::Instant;

use super::late_replies::Decision::{self, *};
use super::late_replies::{Candidate, Transaction, Unexpected, UnitState};
use super::request::{Request, Station};

const TIMEOUT_MS: u64 = 500;
const RESPONSE_MS: u64 = 10;

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn read(address: u8, count: u8) -> Request {
    Request::new(Station::plain(1), &[3, 0, address, 0, count])
}

/// The reply to a read of one register.
fn reply(value: u8) -> Vec<u8> {
    vec![1, 3, 2, 0, value]
}

/// A unit, and a clock that the test drives.
struct Line {
    unit: UnitState,
    now: Instant,
}

impl Line {
    fn new() -> Self {
        Self { unit: UnitState::new(ms(TIMEOUT_MS)), now: Instant::now() }
    }

    /// One whose addresses 0 and 1 have held 10 and 11 in an earlier round.
    fn after_a_good_round() -> Self {
        let mut line = Self::new();
        line.ask(read(0, 1), &[reply(10)]);
        line.ask(read(1, 1), &[reply(11)]);
        assert!(line.unit.close_round());
        line.now += ms(1000);
        line
    }

    fn time_out(&mut self, request: Request) {
        self.now += ms(TIMEOUT_MS);
        self.unit.note_no_response(&request, self.now);
    }

    /// Sends the request once for each of these responses.
    fn ask(&mut self, request: Request, responses: &[Vec<u8>]) -> Vec<Decision> {
        let mut transaction = Transaction::new(&request);
        let respond = |message: &Vec<u8>| {
            let response_time = ms(RESPONSE_MS);
            self.now += response_time;
            let may_be_repeat = self.unit.note_candidate(&request, message, self.now);
            self.unit.note_response_time(response_time, self.now);
            let candidate = Candidate { message: message.clone(), response_time, may_be_repeat };
            self.unit.decide(&mut transaction, candidate, self.now)
        };
        responses.iter().map(respond).collect()
    }

    fn unexpected(&mut self, message: &[u8]) -> Unexpected {
        self.unit.note_unexpected(message, self.now)
    }

    /// The least and the ideal listening time, in ms.
    fn listening(&self) -> [u128; 2] {
        let listening = self.unit.listening(Duration::ZERO).unwrap();
        [listening.at_least, listening.ideally].map(|until| (until - self.now).as_millis())
    }
}

#[test]
fn with_nothing_outstanding_the_first_response_is_accepted() {
    assert_eq!(Line::new().ask(read(0, 1), &[reply(10)]), [Accept(reply(10))]);
}

#[test]
fn each_alike_outstanding_request_costs_one_response() {
    let mut line = Line::new();
    line.time_out(read(0, 1));
    line.time_out(read(1, 1));
    let decisions = line.ask(read(2, 1), &[reply(10), reply(11), reply(12)]);
    assert_eq!(decisions, [SendAgain, SendAgain, Accept(reply(12))]);
}

#[test]
fn the_extra_sends_are_outstanding_in_turn_if_their_responses_differed() {
    for (first, next_needs) in [(10, 2), (11, 1)] {
        let mut line = Line::new();
        line.time_out(read(0, 1));
        line.ask(read(1, 1), &[reply(first), reply(11)]);
        let decisions = line.ask(read(2, 1), &vec![reply(12); next_needs]);
        assert_eq!(decisions.iter().position(|it| *it == Accept(reply(12))), Some(next_needs - 1));
    }
}

#[test]
fn an_outstanding_request_of_another_length_costs_nothing() {
    let mut line = Line::new();
    line.time_out(read(0, 2));
    assert_eq!(line.ask(read(2, 1), &[reply(12)]), [Accept(reply(12))]);
}

#[test]
fn a_request_stays_outstanding_after_its_exception() {
    let (mut line, acknowledge) = (Line::new(), vec![1, 0x83, 5]);
    assert_eq!(line.ask(read(0, 1), std::slice::from_ref(&acknowledge)), [Accept(acknowledge)]);
    assert_eq!(line.ask(read(1, 1), &[reply(10), reply(11)]), [SendAgain, Accept(reply(11))]);
}

#[test]
fn a_request_is_outstanding_until_six_timeouts_of_silence_or_its_late_reply() {
    for (silence, decision) in
        [(6 * TIMEOUT_MS - 20, SendAgain), (6 * TIMEOUT_MS, Accept(reply(11)))]
    {
        let mut line = Line::new();
        line.time_out(read(0, 1));
        line.now += ms(silence);
        assert_eq!(line.ask(read(1, 1), &[reply(11)]), [decision]);
    }
    let mut line = Line::new();
    line.time_out(read(0, 1));
    assert_eq!(line.unexpected(&reply(10)), Unexpected::Late);
    assert_eq!(line.ask(read(1, 1), &[reply(11)]), [Accept(reply(11))]);
}

#[test]
fn four_unanswered_requests_block_only_alike_ones_until_the_first_expires() {
    let mut line = Line::new();
    for _ in 0..4 {
        assert!(line.unit.may_send(&read(1, 1), line.now));
        line.time_out(read(0, 1));
    }
    assert!(!line.unit.may_send(&read(1, 1), line.now));
    assert!(line.unit.may_send(&read(1, 2), line.now));
    assert!(line.unit.may_send(&read(1, 1), line.now + ms(3 * TIMEOUT_MS)));
}

#[test]
fn from_a_lagging_unit_even_equal_responses_leave_a_send_outstanding() {
    for is_lagging in [false, true] {
        let mut line = Line::new();
        if is_lagging {
            line.time_out(read(5, 2));
            assert_eq!(line.unexpected(&[1, 3, 4, 0, 0, 0, 0]), Unexpected::Late);
        }
        line.time_out(read(0, 1));
        assert_eq!(line.ask(read(0, 1), &[reply(10), reply(10)]), [SendAgain, Accept(reply(10))]);
        assert_eq!(line.ask(read(1, 1), &[reply(11)]) == [SendAgain], is_lagging);
    }
}

#[test]
fn the_copy_of_another_requests_reply_is_accepted_only_if_it_comes_again() {
    for second in [10, 11] {
        let mut line = Line::after_a_good_round();
        let decisions = line.ask(read(1, 1), &[reply(10), reply(second)]);
        assert_eq!(decisions, [SendAgain, Accept(reply(second))]);
    }
}

#[test]
fn from_a_repeating_unit_two_equal_new_responses_need_a_third_for_a_minute() {
    for (later, second) in [(0, WaitAndSendAgain), (60_000, Accept(reply(10)))] {
        let mut line = Line::after_a_good_round();
        line.ask(read(0, 1), &[reply(10)]);
        assert_eq!(line.unexpected(&reply(10)), Unexpected::Repeat);
        assert!(line.unit.close_round(), "a plain repeat voids nothing");
        line.now += ms(later);
        assert_eq!(line.ask(read(1, 1), &[reply(10), reply(10)]), [SendAgain, second]);
    }
}

#[test]
fn responses_that_never_settle_are_given_up_at_the_eighth() {
    let mut line = Line::after_a_good_round();
    let by_turns: Vec<_> = (0..8).map(|n| reply(10 + n % 2)).collect();
    let mut decisions = line.ask(read(2, 1), &by_turns);
    assert_eq!(decisions.pop(), Some(GiveUp));
    assert!(decisions.iter().all(|it| *it == SendAgain));
}

#[test]
fn a_wait_at_the_eighth_response_only_puts_off_giving_up() {
    let mut line = Line::after_a_good_round();
    line.ask(read(0, 1), &[reply(10)]);
    assert_eq!(line.unexpected(&reply(10)), Unexpected::Repeat);
    let decisions = line.ask(read(2, 1), &[10, 11, 10, 11, 10, 11, 10, 10, 11].map(reply));
    assert_eq!(decisions[7..], [WaitAndSendAgain, GiveUp]);
}

#[test]
fn a_frame_too_many_voids_the_round_only_if_it_could_be_a_true_reply() {
    for (frame, is_void) in [(reply(99), true), (vec![1, 3, 4, 0, 0, 0, 99], false)] {
        let mut line = Line::after_a_good_round();
        line.ask(read(0, 1), &[reply(10)]);
        assert_eq!(line.unexpected(&frame), Unexpected::Unasked);
        assert_eq!(line.unit.close_round(), !is_void);
        line.ask(read(0, 1), &[reply(10)]);
        assert!(line.unit.close_round(), "the next round is valid again");
    }
}

#[test]
fn listening_is_long_at_first_and_for_three_rounds_in_doubt() {
    let mut line = Line::new();
    assert!(line.unit.listening(Duration::ZERO).is_none());
    let round = |line: &mut Line, has_stray: bool| {
        line.ask(read(0, 1), &[reply(10)]);
        let times = line.listening();
        if has_stray {
            line.unexpected(&reply(99));
        }
        line.unit.close_round();
        times
    };
    let times = [false, true, false, false, false, false].map(|it| round(&mut line, it));
    assert_eq!(times, [[200, 200], [15, 50], [500, 500], [500, 500], [500, 500], [15, 50]]);
}
