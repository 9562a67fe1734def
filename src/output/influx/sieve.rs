//! Writes some lines, and finds those among them that the server will not take.
//!
//! Writing a line twice is harmless, so a refused request is cut up and sent again, several parts
//! at a time. Where the answer names a cause, one line is tried as a witness for all that share it.
//! A proxy, or a wrong name, also answers 400, so nothing is given up unless the server takes other lines.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::Instant;

use super::answer::{Answer, Failure, Flaw, refusal};
use super::client::Client;
use super::line;
use crate::model::WallTime;
use crate::output::outbox::Item;
use crate::worker::{Worker, blocking};
use crate::{clock, lock};

const FEW_LINES: usize = 100;
const PARTS_AT_ONCE: usize = 8;
/// A write this recent shows that the server takes lines.
const PROOF_LASTS: Duration = Duration::from_secs(3);
/// A server that fails this often is not cut up for any further.
const MAX_DOUBTS: u32 = 64;
/// No server keeps less, so a newer line is not too old, whatever it is told.
const MIN_RETENTION_MS: i64 = 600_000;

pub struct Line {
    /// `None` for what is not on record, such as the health.
    pub item: Option<Item>,
    pub time: WallTime,
    pub text: String,
}

pub struct Server {
    pub client: Client,
    written_at: Mutex<Option<Instant>>,
}

/// Places among the lines.
type Places = Vec<usize>;

pub struct Rejected {
    pub places: Places,
    pub flaw: Flaw,
    pub said: String,
}

/// Lines that it does not name are still to be sent.
#[derive(Default)]
pub struct Outcome {
    pub written: Places,
    pub rejected: Vec<Rejected>,
    /// The server fails on these, and takes others.
    pub deferred: Vec<(Places, String)>,
    pub failure: Option<Failure>,
    pub was_too_large: bool,
}

struct Part {
    places: Places,
    /// For a witness: the flaw, and the other lines that have it if this one has.
    stands_for: Option<(Flaw, Places)>,
}

struct Sieve {
    server: Arc<Server>,
    lines: Arc<[Line]>,
    parts: Vec<Part>,
    outcome: Outcome,
    doubts: u32,
    /// Lines that were rejected alone, for no cause that we know.
    unexplained: Vec<Rejected>,
}

impl Server {
    pub fn new(client: Client) -> Self {
        Self { client, written_at: Mutex::default() }
    }

    async fn post(&self, body: Vec<u8>) -> Answer {
        let answer = self.client.post(body).await;
        if matches!(answer, Answer::Written) {
            *lock(&self.written_at) = Some(Instant::now());
        }
        answer
    }

    /// Writes a line that any working server takes.
    pub async fn prove(&self) -> Result<(), Failure> {
        let settings = &self.client.settings;
        let canary = line::canary(&settings.gateway, clock::now().wall);
        match self.post(Client::pack(settings.gzip, [canary.as_str()].into_iter())).await {
            Answer::Written => Ok(()),
            Answer::Bad { said, .. } => Err(refusal(&said)),
            Answer::Doubtful(failure) | Answer::Failed(failure) => Err(failure),
        }
    }

    async fn prove_unless_recent(&self) -> Result<(), Failure> {
        let is_recent = lock(&self.written_at).is_some_and(|at| at.elapsed() < PROOF_LASTS);
        if is_recent { Ok(()) } else { self.prove().await }
    }
}

/// A few lines, as alarms make, never wait for many.
pub async fn work_on<T: Send + 'static>(
    lines: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> T {
    static IN_BULK: Worker = Worker::named("influxdb");
    if lines <= FEW_LINES { blocking(work).await } else { IN_BULK.run(work).await }
}

/// If the lines `may_be_expired`, the newest is tried first, which spares sending the rest.
pub async fn write(server: Arc<Server>, lines: Arc<[Line]>, may_be_expired: bool) -> Outcome {
    let all: Places = (0..lines.len()).collect();
    let mut sieve = Sieve {
        server,
        lines,
        parts: Vec::new(),
        outcome: Outcome::default(),
        doubts: 0,
        unexplained: Vec::new(),
    };
    if may_be_expired {
        sieve.narrow(all, &Flaw::Expired)
    } else {
        sieve.push(all)
    }
    sieve.outcome.failure = sieve.run().await.err();
    sieve.outcome
}

impl Sieve {
    fn push(&mut self, places: Places) {
        self.parts.extend((!places.is_empty()).then_some(Part { places, stands_for: None }));
    }

    fn push_halves(&mut self, mut places: Places) {
        let second = places.split_off(places.len() / 2);
        self.push(second);
        self.push(places);
    }

    fn post(&self, places: Places) -> impl Future<Output = Answer> + use<> {
        let (server, lines) = (self.server.clone(), self.lines.clone());
        async move {
            let (gzip, count) = (server.client.settings.gzip, places.len());
            let pack = move || Client::pack(gzip, places.iter().map(|&it| lines[it].text.as_str()));
            server.post(work_on(count, pack).await).await
        }
    }

    async fn run(&mut self) -> Result<(), Failure> {
        let mut posts = JoinSet::new();
        loop {
            while posts.len() < PARTS_AT_ONCE
                && let Some(part) = self.parts.pop()
            {
                let answer = self.post(part.places.clone());
                posts.spawn(async move { (answer.await, part) });
            }
            match posts.join_next().await {
                Some(Ok((answer, part))) => self.take(answer, part).await?,
                _ => return self.confirm_unexplained().await,
            }
        }
    }

    async fn take(
        &mut self,
        answer: Answer,
        Part { places, stands_for }: Part,
    ) -> Result<(), Failure> {
        let (shared_flaw, mut others) = stands_for.unwrap_or((Flaw::Unexplained, Vec::new()));
        match answer {
            Answer::Written => self.outcome.written.extend(places),
            Answer::Failed(failure) => return Err(failure),
            Answer::Doubtful(failure) => {
                if self.doubts == 0 {
                    self.server.prove().await
                } else {
                    self.server.prove_unless_recent().await
                }?;
                self.doubts += 1;
                if places.len() == 1 || self.doubts > MAX_DOUBTS {
                    self.outcome.deferred.push((places, failure.text));
                } else {
                    self.narrow(places, &Flaw::Unexplained);
                }
            }
            Answer::Bad { flaw, said } => {
                self.server.prove_unless_recent().await?;
                self.outcome.was_too_large |=
                    flaw == Flaw::TooLarge && places.len() == self.lines.len();
                match flaw {
                    _ if places.len() > 1 => self.narrow(places, &flaw),
                    Flaw::Unexplained | Flaw::TooLarge => {
                        self.unexplained.push(Rejected { places, flaw, said })
                    }
                    _ => {
                        let like_it = if flaw == shared_flaw {
                            std::mem::take(&mut others)
                        } else {
                            Vec::new()
                        };
                        self.outcome.rejected.push(Rejected {
                            places: [like_it, places].concat(),
                            flaw,
                            said,
                        });
                    }
                }
            }
        }
        self.push_halves(others);
        Ok(())
    }

    /// Cuts up lines of which some have this flaw.
    fn narrow(&mut self, mut places: Places, flaw: &Flaw) {
        let (lines, old) = (self.lines.clone(), WallTime(clock::now().wall.0 - MIN_RETENTION_MS));
        let measurement = |place: usize| lines[place].text.split(',').next();
        let (mut flawed, rest): (Places, Places) = match flaw {
            Flaw::Expired => places.iter().partition(|&&it| lines[it].time < old),
            Flaw::Conflict(field) => {
                let first = places.iter().find(|&&it| line::has_field(&lines[it].text, field));
                let table = first.and_then(|&it| measurement(it));
                places.iter().partition(|&&it| {
                    measurement(it) == table && line::has_field(&lines[it].text, field)
                })
            }
            Flaw::TooLarge | Flaw::Unexplained => Default::default(),
        };
        flawed.sort_by_key(|&it| lines[it].time);
        let Some(witness) = flawed.pop() else {
            // A server's limits are often by series, and this soon parts the good ones from the bad.
            places.sort_by_key(|&it| lines[it].text.split(' ').next());
            return self.push_halves(places);
        };
        self.parts.push(Part { places: vec![witness], stands_for: Some((flaw.clone(), flawed)) });
        self.push(rest);
    }

    /// The server may have been refusing everything for a moment. So it must take a line, and then refuse one of these again.
    async fn confirm_unexplained(&mut self) -> Result<(), Failure> {
        let Some(last) = self.unexplained.last() else { return Ok(()) };
        self.server.prove().await?;
        match self.post(last.places.clone()).await {
            Answer::Bad { .. } => {
                self.server.prove().await?;
                self.outcome.rejected.append(&mut self.unexplained);
            }
            Answer::Failed(failure) => return Err(failure),
            Answer::Written | Answer::Doubtful(_) => {}
        }
        Ok(())
    }
}
