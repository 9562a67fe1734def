//! One poll of one Modbus device. A read that fails costs only its own points.
//!
//! - After a silence, one other register is asked for, to tell a bad read from a dead unit.
//! - A bad read is halved until the bad register stands alone.
//! - From its second failure in a row a read rests, and is tried again between polls.

use std::time::Duration;

use tokio::time::Instant;

use super::master::Master;
use super::read_plan::{self, Block};
use super::request::Station;
use super::settings::UnitSettings;
use crate::acquire::schedule::{LONGEST_TURN, rest_after};
use crate::acquire::{DeviceSettings, Failure, Point, Span};
use crate::model::{ErrorKind, Fault, PointValue, Value, stale_timeout};

/// The failure may have been passing, so a plan that was split is tried whole again: at once the
/// first time, and then after this.
const REMERGE_AFTER: Duration = Duration::from_secs(300);
/// A refusal costs the bus little, so it need not rest for long.
const LONGEST_CHEAP_REST: Duration = Duration::from_secs(2);
const BUSY: Failure = Failure::Exception(0x06);
const NO_SUCH_ADDRESS: Failure = Failure::Exception(0x02);

#[derive(Clone)]
struct Read {
    block: Block,
    failures: u32,
    rests_until: Option<Instant>,
}

/// A point's registers, or a status register.
struct Wanted {
    words: Result<[u16; 4], Failure>,
    read_at: Instant,
    has_answered: bool,
}

/// Where a poll has got to.
#[derive(Default)]
struct Progress {
    next: usize,
    has_answered: bool,
    /// The read at `next` failed so, and cost this much; the unit has yet to show that it lives.
    silence: Option<(Failure, Duration)>,
    witnesses_asked: u32,
    was_busy: Option<Span>,
    was_held_up: bool,
}

pub struct Poller {
    device: DeviceSettings,
    station: Station,
    /// Each point's registers, then every status register.
    spans: Vec<Span>,
    wanted: Vec<Wanted>,
    whole_plan: Vec<Read>,
    reads: Vec<Read>,
    remerge_at: Option<Instant>,
    /// The whole plan has failed, and has not worked since.
    was_split: bool,
    progress: Progress,
    /// The unit has stopped answering.
    is_silent: bool,
    /// The span that is next asked for as a sign of life.
    witness: usize,
    fails_fast: bool,
    retry_at: Instant,
}

impl Poller {
    pub fn new(device: &DeviceSettings, unit: &UnitSettings) -> Self {
        let checks = device.points.iter().flat_map(|point| &point.status);
        let mut statuses: Vec<Span> = checks.map(|check| check.span()).collect();
        statuses.sort_unstable();
        statuses.dedup();
        let registers = device.points.iter().filter_map(Point::register);
        let spans: Vec<Span> = registers.map(|register| register.span).chain(statuses).collect();
        let mut blocks =
            read_plan::plan(&spans, (0..spans.len()).collect(), unit.max_registers, unit.max_gap);
        // Status first: a purge that ends between two requests then costs a good value, rather
        // than letting a frozen one through.
        blocks.sort_by_key(|block| is_only_values(block, device));
        let reads: Vec<Read> = blocks
            .into_iter()
            .map(|block| Read { block, failures: 0, rests_until: None })
            .collect();
        let unread = |_| Wanted {
            words: Err(Failure::NoReply(ErrorKind::Timeout)),
            read_at: Instant::now(),
            has_answered: false,
        };
        Self {
            device: device.clone(),
            station: Station::of(unit),
            wanted: spans.iter().map(unread).collect(),
            spans,
            whole_plan: reads.clone(),
            reads,
            remerge_at: None,
            was_split: false,
            progress: Progress::default(),
            is_silent: false,
            witness: 0,
            fails_fast: false,
            retry_at: Instant::now(),
        }
    }

    /// For a person who is waiting: a unit that falls silent is given up sooner, and fails as a whole.
    pub fn fail_fast(&mut self) {
        self.fails_fast = true;
    }

    /// Goes on with a poll. It stops short, with `None`, whenever trouble has taken time, so that
    /// other units get a turn. It fails if the unit gave nothing at all.
    pub async fn poll(
        &mut self,
        master: &mut Master,
        errors: &mut Vec<ErrorKind>,
    ) -> Option<Result<(), Failure>> {
        let Some(outcome) = self.go_on(master, errors).await else {
            self.progress.was_held_up = true;
            return None;
        };
        if self.progress.was_held_up {
            self.expire(stale_timeout(self.device.interval) + 6 * master.timeout);
        }
        self.progress = Progress::default();
        self.replan();
        Some(outcome)
    }

    /// A poll's values all bear the time of its end.
    fn expire(&mut self, oldest: Duration) {
        let is_old =
            |wanted: &&mut Wanted| wanted.words.is_ok() && wanted.read_at.elapsed() > oldest;
        self.wanted
            .iter_mut()
            .filter(is_old)
            .for_each(|wanted| wanted.words = Err(Failure::Outdated));
    }

    async fn go_on(
        &mut self,
        master: &mut Master,
        errors: &mut Vec<ErrorKind>,
    ) -> Option<Result<(), Failure>> {
        let turn = Instant::now();
        if self.is_silent && self.spans.len() > 1 {
            if let Err(failure) = self.ask_witness(master).await? {
                return Some(Err(failure));
            }
        } else if let Some((failure, cost)) = self.progress.silence.clone() {
            if self.ask_witness(master).await?.is_err() {
                // The witness may be the bad register itself.
                let tries_again = self.progress.witnesses_asked < 2 && !self.fails_fast;
                return (!tries_again).then(|| self.give_up(failure, cost, errors));
            }
            errors.push(failure.kind());
            self.fail(failure, cost);
        }
        while let Some(read) = self.reads.get(self.progress.next) {
            if read.rests_until.is_some() {
                self.progress.next += 1;
                continue;
            }
            let started = Instant::now();
            match master.read_in_turns(self.station, read.block.span).await? {
                Ok(words) => self.take(&words),
                // It means "ask again".
                Err(BUSY)
                    if self.progress.was_busy.replace(read.block.span) != Some(read.block.span) =>
                {
                    errors.push(ErrorKind::Exception)
                }
                Err(failure) if is_of_the_read(&failure) => {
                    errors.push(failure.kind());
                    self.progress.has_answered = true;
                    self.fail(failure, started.elapsed());
                    if turn.elapsed() >= LONGEST_TURN {
                        return None;
                    }
                }
                Err(failure) if self.spans.len() == 1 => return Some(Err(failure)),
                Err(failure) => {
                    self.choose_witness(None);
                    (self.progress.silence, self.progress.witnesses_asked) =
                        (Some((failure, started.elapsed())), 0);
                    return None;
                }
            }
        }
        Some(Ok(()))
    }

    /// For choice, one that worked last time and is no part of the read that has failed.
    fn choose_witness(&mut self, not: Option<usize>) {
        let failed = &self.reads[self.progress.next].block;
        let unfitness = |&member: &usize| {
            let is_part = failed.members.contains(&member);
            (
                self.spans[member] == failed.span,
                Some(member) == not,
                self.is_resting(member),
                is_part,
                self.wanted[member].words.is_err(),
            )
        };
        let in_turn = (0..self.spans.len()).map(|step| (self.witness + step) % self.spans.len());
        self.witness = in_turn.min_by_key(unfitness).unwrap_or(0);
    }

    fn is_resting(&self, member: usize) -> bool {
        self.wanted[member].words.is_err()
            && self
                .reads
                .iter()
                .any(|read| read.rests_until.is_some() && read.block.members.contains(&member))
    }

    async fn ask_witness(&mut self, master: &mut Master) -> Option<Result<(), Failure>> {
        let outcome = master.read_in_turns(self.station, self.spans[self.witness]).await?;
        self.progress.witnesses_asked += 1;
        Some(match outcome {
            Err(failure) if !is_of_the_read(&failure) && self.progress.silence.is_some() => {
                self.choose_witness(Some(self.witness));
                Err(failure)
            }
            Err(failure) if !is_of_the_read(&failure) => {
                let mut others =
                    (1..self.spans.len()).map(|step| (self.witness + step) % self.spans.len());
                self.witness =
                    others.find(|&member| !self.is_resting(member)).unwrap_or(self.witness);
                Err(failure)
            }
            _ => {
                (self.is_silent, self.progress.has_answered, self.progress.silence) =
                    (false, true, None);
                Ok(())
            }
        })
    }

    /// The unit has gone quiet. If it was answering, the read may have silenced it, so that counts.
    fn give_up(
        &mut self,
        failure: Failure,
        cost: Duration,
        errors: &mut Vec<ErrorKind>,
    ) -> Result<(), Failure> {
        self.is_silent = true;
        if !self.progress.has_answered || self.fails_fast {
            // It may come back with other firmware.
            self.wanted.iter_mut().for_each(|wanted| wanted.has_answered = false);
            return Err(failure);
        }
        errors.push(failure.kind());
        self.fail(failure.clone(), cost);
        for read in
            self.reads[self.progress.next..].iter().filter(|read| read.rests_until.is_none())
        {
            read.block
                .members
                .iter()
                .for_each(|&member| self.wanted[member].words = Err(failure.clone()));
        }
        Ok(())
    }

    fn take(&mut self, words: &[u16]) {
        let read = &mut self.reads[self.progress.next];
        for &member in &read.block.members {
            let span = self.spans[member];
            let (start, count) =
                (usize::from(span.address - read.block.span.address), usize::from(span.count));
            let mut own = [0; 4];
            own[..count].copy_from_slice(&words[start..start + count]);
            (self.wanted[member].words, self.wanted[member].read_at) = (Ok(own), Instant::now());
        }
        (read.failures, self.progress.has_answered) = (0, true);
        self.progress.next += 1;
    }

    /// Puts the read's halves in its place, or else fails its points.
    fn fail(&mut self, failure: Failure, cost: Duration) {
        let index = self.progress.next;
        let read = &mut self.reads[index];
        if let Some(halves) = read_plan::split(&self.spans, &read.block) {
            let half = |block| Read { block, failures: 0, rests_until: None };
            self.reads.splice(index..=index, halves.into_iter().map(half));
            self.reads[index..].sort_by_key(|read| is_only_values(&read.block, &self.device));
            let wait = if self.was_split { REMERGE_AFTER } else { Duration::ZERO };
            self.remerge_at.get_or_insert(Instant::now() + wait);
            return;
        }
        read.block
            .members
            .iter()
            .for_each(|&member| self.wanted[member].words = Err(failure.clone()));
        read.fail(cost, self.device.interval);
        self.progress.next += 1;
    }

    fn replan(&mut self) {
        // With no other read to spare, the unit's own schedule does the resting.
        if self.reads.iter().all(|read| read.rests_until.is_some()) {
            self.reads.iter_mut().for_each(|read| read.rests_until = None);
        }
        let all_work = !self.is_silent && self.reads.iter().all(|read| read.failures == 0);
        match self.remerge_at {
            Some(at) if all_work && Instant::now() >= at => {
                (self.reads, self.remerge_at, self.was_split) =
                    (self.whole_plan.clone(), None, true);
            }
            None if all_work => self.was_split = false,
            _ => {}
        }
    }

    /// The read that has been due for another try the longest.
    fn due_for_retry(&self) -> Option<usize> {
        let now = Instant::now();
        let rests = self
            .reads
            .iter()
            .enumerate()
            .filter_map(|(index, read)| Some((read.rests_until?, index)));
        let (until, index) = rests.min()?;
        (now >= until && now >= self.retry_at && !self.is_silent).then_some(index)
    }

    pub fn wants_retry(&self) -> bool {
        self.due_for_retry().is_some()
    }

    /// Tries the reads that have rested, up to the first costly failure. The next poll makes those that work.
    pub async fn retry(&mut self, master: &mut Master, errors: &mut Vec<ErrorKind>) {
        let turn = Instant::now();
        for _ in 0..self.reads.len() {
            let Some(index) = self.due_for_retry() else { return };
            let (read, started) = (&mut self.reads[index], Instant::now());
            let Err(failure) = master.read(self.station, read.block.span).await else {
                (read.failures, read.rests_until) = (0, None);
                continue;
            };
            errors.push(failure.kind());
            read.fail(started.elapsed(), self.device.interval);
            read.block
                .members
                .iter()
                .for_each(|&member| self.wanted[member].words = Err(failure.clone()));
            if !failure.is_refusal() || turn.elapsed() >= LONGEST_TURN {
                // However many rest, together they take no more of the bus than one.
                self.retry_at = Instant::now() + rest_after(2, turn.elapsed(), Duration::ZERO);
                return;
            }
        }
    }

    /// What a poll asks for.
    pub fn requests(&self) -> impl Iterator<Item = Span> {
        self.reads.iter().map(|read| read.block.span)
    }

    /// The words that the last poll read for a point.
    pub fn raw(&self, point: usize) -> Result<&[u16], &Failure> {
        self.wanted[point].words.as_ref().map(|words| &words[..self.spans[point].count.into()])
    }

    /// What the last poll gave for each point, once it is known to stand.
    pub fn values(&mut self) -> Vec<PointValue> {
        self.wanted.iter_mut().for_each(|wanted| wanted.has_answered |= wanted.words.is_ok());
        let first_status = self.device.points.len();
        self.device
            .points
            .iter()
            .enumerate()
            .map(|(index, point)| self.value(index, point, first_status))
            .collect()
    }

    fn value(&self, index: usize, point: &Point, first_status: usize) -> PointValue {
        let decoded = || {
            let words = self.raw(index).map_err(|failure| Fault::new(failure.to_string()))?;
            point.decode(point.register().ok_or(Fault::new("the point has no address"))?, words)
        };
        let mut caveat = None;
        for check in &point.status {
            let at = self.spans[first_status..].partition_point(|span| *span < check.span());
            let status = &self.wanted[first_status + at];
            match &status.words {
                Ok(words) => caveat = caveat.max(check.judge(words[0], decoded)?),
                // One that has ever answered is not one that the firmware lacks.
                Err(failure)
                    if *failure == NO_SUCH_ADDRESS && check.optional && !status.has_answered => {}
                Err(failure) => {
                    return Err(Fault::new(format!(
                        "status register {:#06X}: {failure}",
                        check.address
                    )));
                }
            }
        }
        Ok(Value { caveat, ..decoded()? })
    }
}

impl Read {
    fn fail(&mut self, cost: Duration, interval: Duration) {
        self.failures = self.failures.saturating_add(1);
        if self.failures > 1 {
            let longest = LONGEST_CHEAP_REST.max(40 * cost);
            self.rests_until =
                Some(Instant::now() + rest_after(self.failures, cost, interval).min(longest));
        }
    }
}

/// Silence, and "busy", may be of the whole unit.
fn is_of_the_read(failure: &Failure) -> bool {
    failure.is_refusal() && *failure != BUSY
}

fn is_only_values(block: &Block, device: &DeviceSettings) -> bool {
    block.members.iter().all(|&member| member < device.points.len())
}
