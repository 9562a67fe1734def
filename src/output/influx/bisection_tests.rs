//! Each row of the table in `bisection.rs`, against a small HTTP server that answers by a rule.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use axum::http::StatusCode;
use tokio::net::TcpListener;

use super::bisection::{self, BatchOutcome, Line, WriteEndpoint};
use super::client::Client;
use super::response::{LineProblem, Remedy};
use super::{Settings, Target};
use crate::clock;
use crate::model::WallTime;

const TAKEN: (u16, &str) = (204, "");
const HOUR_MS: i64 = 3_600_000;

pub(super) fn settings(url: &str) -> Settings {
    Settings {
        url: url.parse().unwrap(),
        target: Target::Database { name: "edge".into(), retention_policy: None, login: None },
        tls: None,
        gzip: false,
        gateway: "gw".into(),
        max_outage: Duration::from_secs(120),
    }
}

/// 64 lines, one an hour up to now, each with the field that `field` gives for its position.
fn lines(field: impl Fn(usize) -> &'static str) -> Arc<[Line]> {
    let now = clock::now().wall.0;
    let line = |position: usize| {
        let time = WallTime(now - (63 - position as i64) * HOUR_MS);
        let text =
            format!("peroxd,channel=c {}=1,n={position} {}000000\n", field(position), time.0);
        Line { record: None, time, text }
    };
    (0..64).map(line).collect()
}

/// Returns the outcome, and how many requests it took.
async fn write(
    lines: Arc<[Line]>,
    may_be_expired: bool,
    answer: impl Fn(&str) -> (u16, &'static str) + Send + Sync + 'static,
) -> (BatchOutcome, usize) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let (requests, answer) = (Arc::new(AtomicUsize::new(0)), Arc::new(answer));
    let counter = requests.clone();
    let handle = move |body: String| async move {
        counter.fetch_add(1, Relaxed);
        let (status, text) = answer(&body);
        (StatusCode::from_u16(status).unwrap(), text)
    };
    let server = axum::serve(listener, axum::Router::new().fallback(handle));
    tokio::spawn(server.into_future());
    let endpoint = Arc::new(WriteEndpoint::new(Client::new(settings(&url)).unwrap()));
    (bisection::write(endpoint, lines, may_be_expired).await, requests.load(Relaxed))
}

fn sorted(positions: impl IntoIterator<Item = usize>) -> Vec<usize> {
    let mut all = Vec::from_iter(positions);
    all.sort_unstable();
    all
}

fn rejected(outcome: &BatchOutcome) -> Vec<usize> {
    sorted(outcome.rejected.iter().flat_map(|it| it.positions.clone()))
}

#[track_caller]
fn assert_all_written_but(outcome: &BatchOutcome, others: &[usize]) {
    assert_eq!(sorted(outcome.written.clone()), sorted((0..64).filter(|it| !others.contains(it))));
    assert!(outcome.failure.is_none());
}

fn with_bad(bad: &'static [usize]) -> Arc<[Line]> {
    lines(|position| if bad.contains(&position) { "bad" } else { "rs" })
}

#[tokio::test]
async fn a_batch_that_is_taken_costs_one_request() {
    let (outcome, requests) = write(with_bad(&[]), false, |_| TAKEN).await;
    assert_all_written_but(&outcome, &[]);
    assert_eq!(requests, 1);
}

#[tokio::test]
async fn bad_lines_are_found_by_halving_and_only_they_are_rejected() {
    let answer = |body: &str| if body.contains("bad") { (400, "cannot parse") } else { TAKEN };
    let (outcome, requests) = write(with_bad(&[5, 40]), false, answer).await;
    assert_all_written_but(&outcome, &[5, 40]);
    assert_eq!(rejected(&outcome), [5, 40]);
    assert!(requests < 40, "{requests}");
}

#[tokio::test]
async fn one_sample_rejects_all_lines_with_a_field_in_conflict() {
    let conflict = (400, r#"field type conflict: input field "bad" is type float"#);
    let every_other = lines(|position| ["rs", "bad"][position % 2]);
    let answer = move |body: &str| if body.contains("bad") { conflict } else { TAKEN };
    let (outcome, requests) = write(every_other, false, answer).await;
    let odd = sorted((1..64).step_by(2));
    assert_all_written_but(&outcome, &odd);
    assert_eq!(
        (rejected(&outcome), &outcome.rejected[0].problem),
        (odd, &LineProblem::Conflict("bad".into()))
    );
    assert_eq!(requests, 4, "the batch, a test line, the sample and the rest");
}

#[tokio::test]
async fn expired_lines_are_rejected_in_bulk_up_to_the_newest_that_is_refused() {
    for may_be_expired in [false, true] {
        let old = lines(|position| if position < 20 { "old" } else { "rs" });
        let answer = |body: &str| {
            if body.contains("old") { (400, "beyond retention policy") } else { TAKEN }
        };
        let (outcome, requests) = write(old, may_be_expired, answer).await;
        assert_all_written_but(&outcome, &sorted(0..20));
        assert_eq!(rejected(&outcome), sorted(0..20));
        // Halving down to each of the 20 would take 39 requests at least.
        assert!(requests < 30, "{requests}");
    }
}

#[tokio::test]
async fn nothing_is_rejected_by_a_server_that_takes_no_line_at_all() {
    let (outcome, requests) = write(with_bad(&[]), false, |_| (400, "no such page")).await;
    assert!(outcome.rejected.is_empty() && outcome.written.is_empty());
    assert_eq!((outcome.failure.unwrap().remedy, requests), (Remedy::NeedsPerson, 2));
}

#[tokio::test]
async fn a_line_that_is_refused_only_for_a_moment_is_left_to_be_sent_again() {
    let is_refusing = AtomicUsize::new(1);
    let answer = move |body: &str| {
        let is_refused =
            body.contains("bad") && (body.lines().count() > 1 || is_refusing.swap(0, Relaxed) == 1);
        if is_refused { (400, "not now") } else { TAKEN }
    };
    let (outcome, _) = write(with_bad(&[9]), false, answer).await;
    assert_all_written_but(&outcome, &[9]);
    assert!(outcome.rejected.is_empty());
}

#[tokio::test]
async fn a_line_on_which_the_server_fails_is_deferred_and_not_rejected() {
    let answer = |body: &str| if body.contains("bad") { (500, "internal error") } else { TAKEN };
    let (outcome, _) = write(with_bad(&[9]), false, answer).await;
    assert_all_written_but(&outcome, &[9]);
    assert!(outcome.rejected.is_empty());
    assert_eq!(sorted(outcome.deferred.iter().flat_map(|it| it.positions.clone())), [9]);
}

#[tokio::test]
async fn a_request_that_is_too_large_is_halved_and_loses_nothing() {
    let answer = |body: &str| if body.lines().count() > 16 { (413, "") } else { TAKEN };
    let (outcome, _) = write(with_bad(&[]), false, answer).await;
    assert_all_written_but(&outcome, &[]);
    assert!(outcome.was_too_large && outcome.rejected.is_empty());
}

#[tokio::test]
async fn a_failure_of_the_whole_server_ends_the_search_at_once() {
    let (outcome, requests) = write(with_bad(&[]), false, |_| (502, "")).await;
    assert_eq!((outcome.failure.unwrap().remedy, requests), (Remedy::Retry, 1));
    assert!(outcome.written.is_empty() && outcome.rejected.is_empty());
}
