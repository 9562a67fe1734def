//! Each row of the tables in `mod.rs`, on simulated time. The requests' outcomes are made up, and none is sent.

use tempfile::TempDir;
use tokio::time::advance;

use super::super::bisection_tests::settings;
use super::super::client::Client;
use super::*;
use crate::store::{Limits, Store};

const SECOND: Duration = Duration::from_secs(1);
const LANES: [Lane; 3] = [Lane::Urgent, Lane::Live, Lane::Backlog];

struct Rig {
    lanes: Lanes,
    _directory: TempDir,
}

impl Rig {
    fn starting() -> Self {
        let directory = TempDir::new().unwrap();
        let limits = Limits {
            retention: 3600 * SECOND,
            cycle_retention: None,
            max_bytes: 1 << 30,
            commit_interval: SECOND,
        };
        let (store, _) = Store::open(directory.path(), limits, Vec::new()).unwrap();
        let settings = settings("http://127.0.0.1:1");
        let endpoint = WriteEndpoint::new(Client::new(settings.clone()).unwrap());
        Self {
            lanes: Lanes::new(Arc::new(Influx::new(settings, &store)), endpoint),
            _directory: directory,
        }
    }

    fn working() -> Self {
        let mut rig = Self::starting();
        rig.finish(written(Lane::Live, 1));
        rig
    }

    fn finish(&mut self, finished: Finished) {
        self.lanes.counts[finished.lane as usize] += 1;
        self.lanes.finish(finished);
    }

    fn open(&self) -> [bool; 3] {
        LANES.map(|lane| self.lanes.is_open(lane, Instant::now()))
    }

    /// For how many whole seconds each lane must wait.
    fn waits(&self) -> [u64; 3] {
        self.lanes.next_at.map(|at| at.saturating_duration_since(Instant::now()).as_secs())
    }

    fn refusal(&self) -> Option<String> {
        self.lanes.influx.outbox.conditions().refused.cause()
    }

    /// A full batch of the backlog, which takes this long. Returns the next one's size.
    async fn write_backlog(&mut self, took: Duration) -> usize {
        let finished = written(Lane::Backlog, self.lanes.batch_size);
        advance(took).await;
        self.finish(finished);
        self.lanes.batch_size
    }
}

fn written(lane: Lane, lines: usize) -> Finished {
    Finished {
        lane,
        states: Vec::new(),
        lines: Some(lines),
        has_readings: true,
        started: Instant::now(),
        failure: None,
        was_too_large: false,
        was_all_expired: false,
        was_written: true,
    }
}

fn failed(lane: Lane, lines: usize, remedy: Remedy) -> Finished {
    let failure = Some(WriteFailure { text: "no".into(), remedy });
    Finished { failure, was_written: false, ..written(lane, lines) }
}

#[tokio::test(start_paused = true)]
async fn a_full_lane_holds_up_no_other() {
    let mut rig = Rig::working();
    for (counts, open) in [
        ([3, 3, 0], [true; 3]),
        ([0, 4, 1], [true, false, false]),
        ([4, 0, 0], [false, true, true]),
    ] {
        rig.lanes.counts = counts;
        assert_eq!(rig.open(), open);
    }
}

#[tokio::test(start_paused = true)]
async fn until_a_write_has_worked_only_one_request_is_out_beside_the_backlogs() {
    let mut rig = Rig::starting();
    for (counts, open) in
        [([0, 0, 0], [true; 3]), ([1, 0, 0], [false; 3]), ([0, 0, 1], [true, true, false])]
    {
        rig.lanes.counts = counts;
        assert_eq!(rig.open(), open);
    }
}

#[tokio::test(start_paused = true)]
async fn the_wait_that_a_server_asks_for_is_kept_and_the_backlog_waits_longer() {
    for (asked, waits) in [(10, [10, 10, 20]), (100, [100, 100, 130])] {
        let mut rig = Rig::working();
        rig.finish(failed(Lane::Live, 1, Remedy::SlowDown(Some(asked * SECOND))));
        assert_eq!(rig.waits(), waits);
    }
}

#[tokio::test(start_paused = true)]
async fn an_unstated_wait_doubles_but_not_for_requests_that_failed_together() {
    let mut rig = Rig::working();
    for wait in [1, 2, 4, 8, 16, 30, 30] {
        let together = [(); 3].map(|()| failed(Lane::Live, 1, Remedy::SlowDown(None)));
        advance(TICK).await;
        together.into_iter().for_each(|finished| rig.finish(finished));
        assert_eq!(rig.waits()[Lane::Live as usize], wait);
        advance(60 * SECOND).await;
    }
}

#[tokio::test(start_paused = true)]
async fn only_a_write_that_started_after_the_failure_ends_it() {
    let mut rig = Rig::working();
    let earlier = written(Lane::Live, 1);
    advance(TICK).await;
    rig.finish(failed(Lane::Live, 1, Remedy::NeedsPerson));
    rig.finish(earlier);
    assert!(rig.lanes.is_failing && rig.refusal().is_some());
    rig.finish(written(Lane::Live, 1));
    assert!(!rig.lanes.is_failing && rig.refusal().is_none());
}

#[tokio::test(start_paused = true)]
async fn batches_grow_only_while_the_server_is_slow_to_answer_and_shrink_if_it_is_too_slow() {
    let mut rig = Rig::working();
    assert_eq!(rig.write_backlog(Duration::from_millis(50)).await, 1000);
    for size in [2000, 4000, 8000, 10_000, 10_000] {
        assert_eq!(rig.write_backlog(2 * SECOND).await, size);
    }
    assert_eq!(rig.write_backlog(9 * SECOND).await, 5000);
}

#[tokio::test(start_paused = true)]
async fn failures_halve_the_batch_and_it_recovers_but_never_to_a_size_that_was_too_large() {
    let mut rig = Rig::working();
    for size in [500, 250, 125, 62, 31, 15, 10, 10] {
        rig.finish(failed(Lane::Backlog, rig.lanes.batch_size, Remedy::Retry));
        assert_eq!(rig.lanes.batch_size, size);
    }
    rig.finish(Finished { was_too_large: true, ..written(Lane::Backlog, 100) });
    for size in [20, 40, 50, 50] {
        assert_eq!(rig.write_backlog(TICK).await, size);
    }
}

#[tokio::test(start_paused = true)]
async fn a_backlog_that_fails_alone_for_max_outage_is_an_alarm() {
    let mut rig = Rig::working();
    for is_raised in [false, false, true] {
        rig.finish(failed(Lane::Backlog, 10, Remedy::Retry));
        rig.finish(written(Lane::Live, 1));
        assert_eq!(rig.refusal().is_some_and(|text| text.contains("not the backlog")), is_raised);
        advance(61 * SECOND).await;
    }
    rig.finish(written(Lane::Backlog, 10));
    assert_eq!(rig.refusal(), None);
}
