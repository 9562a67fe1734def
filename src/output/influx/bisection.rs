//! Writes one batch of lines to InfluxDB, and finds the lines in it that the server will not take.
//!
//! The server refuses a request as a whole, and does not say reliably which lines were bad. Writing a line
//! twice is harmless, so a refused request is split and sent again, until each bad line is alone.
//!
//! A proxy, or a wrong database name, also answers 400. So no line is given up unless the server has shown
//! that it takes others, by a recent write or by a harmless test line.
//!
//! | The answer to a subset | Of several lines | Of one line |
//! |---|---|---|
//! | written | they are done | it is done |
//! | too old, or a field of the wrong type | the newest line that could have this problem is sent alone, as a sample of them all, and the other lines together | it is rejected, with all the lines that it is a sample of |
//! | any other 400, or too large | they are halved | it is rejected at the end, if the server then takes a test line and refuses the last such line again |
//! | 403 or 500, which may or may not be about a line | they are halved; after 64 such answers, deferred whole | it is deferred, and tried again later |
//! | any other failure | the search ends, and what is not done is sent again later | the same |
//!
//! If a sample does not have the problem, the lines that it stood for are halved as usual.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::Instant;

use super::client::Client;
use super::line_protocol;
use super::response::{LineProblem, WriteFailure, WriteResult, refusal};
use crate::model::WallTime;
use crate::output::delivery::RecordId;
use crate::worker::{Worker, blocking};
use crate::{clock, lock};

/// Formatting and compressing up to this many lines is too quick to need a queue.
const FEW_LINES: usize = 100;
/// A server may answer only at its next flush, so a search one request at a time would take minutes.
const SUBSETS_AT_ONCE: usize = 8;
/// A write this recent shows that the server takes lines.
const RECENT_WRITE: Duration = Duration::from_secs(3);
/// After this many answers of 403 or 500, whole subsets are deferred, so a failing server is not flooded.
const MAX_AMBIGUOUS_ANSWERS: u32 = 64;
/// No server keeps less than 10 minutes, so a newer line is not too old, whatever the answer says.
const MIN_RETENTION_MS: i64 = 600_000;

pub struct Line {
    /// `None` for a line that comes from no stored record, such as the gateway's health.
    pub record: Option<RecordId>,
    pub time: WallTime,
    pub text: String,
}

pub struct WriteEndpoint {
    pub client: Client,
    written_at: Mutex<Option<Instant>>,
}

/// Positions in the batch.
type Positions = Vec<usize>;

pub struct Rejected {
    pub positions: Positions,
    pub problem: LineProblem,
    pub server_text: String,
}

/// The server fails on these lines, and takes others.
pub struct Deferred {
    pub positions: Positions,
    pub server_text: String,
}

/// A line that is in none of these lists is still to be sent.
#[derive(Default)]
pub struct BatchOutcome {
    pub written: Positions,
    pub rejected: Vec<Rejected>,
    pub deferred: Vec<Deferred>,
    pub failure: Option<WriteFailure>,
    pub was_too_large: bool,
}

struct Subset {
    positions: Positions,
    /// For a sample: the problem, and the other lines that have it if this one has.
    represents: Option<(LineProblem, Positions)>,
}

struct Bisection {
    server: Arc<WriteEndpoint>,
    lines: Arc<[Line]>,
    subsets: Vec<Subset>,
    outcome: BatchOutcome,
    ambiguous_answers: u32,
    /// Lines that were rejected alone, for no cause that we know.
    unexplained: Vec<Rejected>,
}

impl WriteEndpoint {
    pub fn new(client: Client) -> Self {
        Self { client, written_at: Mutex::default() }
    }

    async fn post(&self, body: Vec<u8>) -> WriteResult {
        let result = self.client.post(body).await;
        if matches!(result, WriteResult::Written) {
            *lock(&self.written_at) = Some(Instant::now());
        }
        result
    }

    /// Writes a line that any working server takes.
    pub async fn write_test_line(&self) -> Result<(), WriteFailure> {
        let settings = &self.client.settings;
        let test_line = line_protocol::test_line(&settings.gateway, clock::now().wall);
        match self.post(Client::pack(settings.gzip, [test_line.as_str()].into_iter())).await {
            WriteResult::Written => Ok(()),
            WriteResult::Bad { server_text, .. } => Err(refusal(&server_text)),
            WriteResult::Ambiguous(failure) | WriteResult::Failed(failure) => Err(failure),
        }
    }

    async fn confirm_writable(&self) -> Result<(), WriteFailure> {
        let is_recent = lock(&self.written_at).is_some_and(|at| at.elapsed() < RECENT_WRITE);
        if is_recent { Ok(()) } else { self.write_test_line().await }
    }
}

/// Runs work on another thread. Large batches queue for one thread, but a few lines, such as an
/// alarm's, never wait behind them.
pub async fn off_thread<T: Send + 'static>(
    lines: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> T {
    static IN_BULK: Worker = Worker::named("influxdb");
    if lines <= FEW_LINES { blocking(work).await } else { IN_BULK.run(work).await }
}

/// If the lines `may_be_expired`, the old ones start with a sample, which may spare sending them all.
pub async fn write(
    server: Arc<WriteEndpoint>,
    lines: Arc<[Line]>,
    may_be_expired: bool,
) -> BatchOutcome {
    let all: Positions = (0..lines.len()).collect();
    let mut bisection = Bisection {
        server,
        lines,
        subsets: Vec::new(),
        outcome: BatchOutcome::default(),
        ambiguous_answers: 0,
        unexplained: Vec::new(),
    };
    if may_be_expired {
        bisection.split(all, &LineProblem::Expired)
    } else {
        bisection.push(all)
    }
    bisection.outcome.failure = bisection.run().await.err();
    bisection.outcome
}

impl Bisection {
    fn push(&mut self, positions: Positions) {
        if !positions.is_empty() {
            self.subsets.push(Subset { positions, represents: None });
        }
    }

    fn push_halves(&mut self, mut positions: Positions) {
        let second = positions.split_off(positions.len() / 2);
        self.push(second);
        self.push(positions);
    }

    fn post(&self, positions: Positions) -> impl Future<Output = WriteResult> + use<> {
        let server = self.server.clone();
        let lines = self.lines.clone();
        async move {
            let gzip = server.client.settings.gzip;
            let count = positions.len();
            let pack =
                move || Client::pack(gzip, positions.iter().map(|&it| lines[it].text.as_str()));
            server.post(off_thread(count, pack).await).await
        }
    }

    async fn run(&mut self) -> Result<(), WriteFailure> {
        let mut posts = JoinSet::new();
        loop {
            while posts.len() < SUBSETS_AT_ONCE
                && let Some(subset) = self.subsets.pop()
            {
                let result = self.post(subset.positions.clone());
                posts.spawn(async move { (result.await, subset) });
            }
            match posts.join_next().await {
                Some(Ok((result, subset))) => self.take(result, subset).await?,
                _ => return self.confirm_unexplained().await,
            }
        }
    }

    async fn take(
        &mut self,
        result: WriteResult,
        Subset { positions, represents }: Subset,
    ) -> Result<(), WriteFailure> {
        let (shared_problem, mut others) =
            represents.unwrap_or((LineProblem::Unexplained, Vec::new()));
        match result {
            WriteResult::Written => self.outcome.written.extend(positions),
            WriteResult::Failed(failure) => return Err(failure),
            WriteResult::Ambiguous(failure) => {
                if self.ambiguous_answers == 0 {
                    self.server.write_test_line().await
                } else {
                    self.server.confirm_writable().await
                }?;
                self.ambiguous_answers += 1;
                if positions.len() == 1 || self.ambiguous_answers > MAX_AMBIGUOUS_ANSWERS {
                    self.outcome.deferred.push(Deferred { positions, server_text: failure.text });
                } else {
                    self.split(positions, &LineProblem::Unexplained);
                }
            }
            WriteResult::Bad { problem, server_text } => {
                tracing::debug!(
                    "{} of {} lines are refused: {server_text}",
                    positions.len(),
                    self.lines.len()
                );
                self.server.confirm_writable().await?;
                self.outcome.was_too_large |=
                    problem == LineProblem::TooLarge && positions.len() == self.lines.len();
                match problem {
                    _ if positions.len() > 1 => self.split(positions, &problem),
                    LineProblem::Unexplained | LineProblem::TooLarge => {
                        self.unexplained.push(Rejected { positions, problem, server_text })
                    }
                    _ => {
                        let like_it = if problem == shared_problem {
                            std::mem::take(&mut others)
                        } else {
                            Vec::new()
                        };
                        self.outcome.rejected.push(Rejected {
                            positions: [like_it, positions].concat(),
                            problem,
                            server_text,
                        });
                    }
                }
            }
        }
        self.push_halves(others);
        Ok(())
    }

    /// Queues the next subsets for lines of which some have this problem.
    fn split(&mut self, mut positions: Positions, problem: &LineProblem) {
        let lines = self.lines.clone();
        let old = WallTime(clock::now().wall.0 - MIN_RETENTION_MS);
        let measurement = |position: usize| lines[position].text.split(',').next();
        let (mut affected, rest): (Positions, Positions) = match problem {
            LineProblem::Expired => positions.iter().partition(|&&it| lines[it].time < old),
            LineProblem::Conflict(field) => {
                let first =
                    positions.iter().find(|&&it| line_protocol::has_field(&lines[it].text, field));
                let table = first.and_then(|&it| measurement(it));
                positions.iter().partition(|&&it| {
                    measurement(it) == table && line_protocol::has_field(&lines[it].text, field)
                })
            }
            LineProblem::TooLarge | LineProblem::Unexplained => Default::default(),
        };
        affected.sort_by_key(|&it| lines[it].time);
        let Some(sample) = affected.pop() else {
            // A server's limits are often by series, and sorting by series soon separates the good from the bad.
            positions.sort_by_key(|&it| lines[it].text.split(' ').next());
            return self.push_halves(positions);
        };
        self.subsets.push(Subset {
            positions: vec![sample],
            represents: Some((problem.clone(), affected)),
        });
        self.push(rest);
    }

    /// The server may have been refusing everything for a moment. So it must take a line, and then refuse one of these again.
    async fn confirm_unexplained(&mut self) -> Result<(), WriteFailure> {
        let Some(last) = self.unexplained.last() else { return Ok(()) };
        self.server.write_test_line().await?;
        match self.post(last.positions.clone()).await {
            WriteResult::Bad { .. } => {
                self.server.write_test_line().await?;
                self.outcome.rejected.append(&mut self.unexplained);
            }
            WriteResult::Failed(failure) => return Err(failure),
            WriteResult::Written | WriteResult::Ambiguous(_) => {}
        }
        Ok(())
    }
}
