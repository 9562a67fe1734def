//! Polls one Modbus device, so that a register which fails costs only its own points.
//!
//! A poll makes a list of reads, each of which serves several points. When a read fails, it may be
//! one bad register, or the whole unit may be dead. Any exception but "busy" shows that the unit lives.
//! After silence, another register is read as a liveness check. If the unit lives, the failed read is
//! halved, and halved again, until the bad register is read by itself. That read then rests: polls
//! leave it out, and it is retried between polls now and then.
//!
//! | A read | When it fails | When it works |
//! |---|---|---|
//! | of several spans | is replaced by its halves | gives its points their words |
//! | of one span | fails its points; from the second time in a row it rests | the same |
//! | resting | rests for twice as long, up to a cap | returns to the polls |
//!
//! | The unit | Next request | If that is answered | If not |
//! |---|---|---|---|
//! | answering | the next read | goes on | becomes suspect |
//! | suspect | a liveness check | is answering, and the read has failed | becomes silent after two checks |
//! | silent | one liveness check for each poll | is answering | the poll fails |
//!
//! Once all the halves work, the original list of reads is tried again.

use std::time::Duration;

use tokio::time::Instant;

use super::master::Master;
use super::read_plan::{self, ReadBlock};
use super::request::Station;
use super::settings::UnitSettings;
use crate::acquire::schedule::{LONGEST_TURN, rest_after};
use crate::acquire::{DeviceSettings, Failure, Point, Span};
use crate::model::{ErrorKind, Fault, PointValue, Value, stale_timeout};

/// A failure may have been temporary, so the reads are merged again at once after their first split.
/// If the merged read fails again, the device dislikes it, and the next try waits this long.
const REMERGE_AFTER: Duration = Duration::from_secs(300);
/// An exception costs the bus little, so a read that fails quickly rests no longer than this.
const LONGEST_CHEAP_REST: Duration = Duration::from_secs(2);
/// The cap for a read that fails slowly, which then takes a fortieth of the bus. `rest_after` has a
/// cap of its own, of 20 s.
const MAX_REST_PER_COST: u32 = 40;
/// The first check may have hit a second bad register.
const MAX_LIVENESS_CHECKS: u32 = 2;
/// Finding a bad register takes a few timeouts, which must not make the poll's other values too old.
const EXTRA_TIMEOUTS: u32 = 6;
const BUSY: Failure = Failure::Exception(0x06);
const NO_SUCH_ADDRESS: Failure = Failure::Exception(0x02);

#[derive(Clone)]
struct Read {
    block: ReadBlock,
    /// In a row.
    failures: u32,
    rests_until: Option<Instant>,
}

/// The latest result for one span: a point's registers, or a status register.
struct SpanResult {
    words: Result<[u16; 4], Failure>,
    read_at: Instant,
    /// It has been read since the unit was last silent.
    has_answered: bool,
}

/// A read that met silence, or "busy" twice, while the unit has yet to show that it lives.
#[derive(Clone)]
struct SilentRead {
    failure: Failure,
    cost: Duration,
}

/// How far the present poll has got.
#[derive(Default)]
struct PollState {
    next_read: usize,
    /// The unit has answered something in this poll.
    has_answered: bool,
    /// Set while the unit is suspect. It is of the read at `next_read`.
    silent_read: Option<SilentRead>,
    liveness_checks: u32,
    was_busy: Option<Span>,
    has_paused: bool,
}

pub struct Poller {
    device: DeviceSettings,
    station: Station,
    /// Each point's registers, and then every status register. A block's members are positions here.
    spans: Vec<Span>,
    results: Vec<SpanResult>,
    merged_reads: Vec<Read>,
    /// `merged_reads`, with those that have failed split up.
    reads: Vec<Read>,
    remerge_at: Option<Instant>,
    /// The reads have been merged again after a split, and have not all worked since.
    was_remerged: bool,
    poll: PollState,
    is_silent: bool,
    /// The position of the span that the next liveness check reads.
    liveness_span: usize,
    fails_fast: bool,
    /// No resting read is retried before then.
    retry_at: Instant,
}

impl Poller {
    pub fn new(device: &DeviceSettings, unit: &UnitSettings) -> Self {
        let checks = device.points.iter().flat_map(|point| &point.status);
        let mut statuses: Vec<Span> = checks.map(|check| check.span()).collect();
        statuses.sort_unstable();
        statuses.dedup();
        let registers = device.points.iter().filter_map(Point::register);
        let spans: Vec<_> = registers.map(|register| register.span).chain(statuses).collect();
        let blocks =
            read_plan::plan(&spans, (0..spans.len()).collect(), unit.max_registers, unit.max_gap);
        let mut reads: Vec<Read> = blocks.into_iter().map(Read::new).collect();
        put_status_first(&mut reads, device);
        let unread = |_| SpanResult {
            words: Err(Failure::NoReply(ErrorKind::Timeout)),
            read_at: Instant::now(),
            has_answered: false,
        };
        Self {
            device: device.clone(),
            station: Station::of(unit),
            results: spans.iter().map(unread).collect(),
            spans,
            reads: reads.clone(),
            merged_reads: reads,
            remerge_at: None,
            was_remerged: false,
            poll: PollState::default(),
            is_silent: false,
            liveness_span: 0,
            fails_fast: false,
            retry_at: Instant::now(),
        }
    }

    /// For a person who is waiting: a unit that falls silent gets one liveness check, and fails as a whole.
    pub fn fail_fast(&mut self) {
        self.fails_fast = true;
    }

    /// Starts a poll, or goes on with one. It fails if the unit gave nothing at all.
    /// `None` means that trouble has taken time, and the poll has paused to give other units a turn.
    pub async fn poll(
        &mut self,
        master: &mut Master,
        errors: &mut Vec<ErrorKind>,
    ) -> Option<Result<(), Failure>> {
        let Some(outcome) = self.make_reads(master, errors).await else {
            self.poll.has_paused = true;
            return None;
        };
        if self.poll.has_paused {
            self.drop_older_than(
                stale_timeout(self.device.interval) + EXTRA_TIMEOUTS * master.timeout,
            );
        }
        self.poll = PollState::default();
        self.update_plan();
        Some(outcome)
    }

    /// All of a poll's values are stamped with the time of its end, so an old one would pass for new.
    fn drop_older_than(&mut self, age: Duration) {
        for result in &mut self.results {
            if result.words.is_ok() && result.read_at.elapsed() > age {
                result.words = Err(Failure::Outdated);
            }
        }
    }

    async fn make_reads(
        &mut self,
        master: &mut Master,
        errors: &mut Vec<ErrorKind>,
    ) -> Option<Result<(), Failure>> {
        let turn = Instant::now();
        if self.is_silent && self.spans.len() > 1 {
            if let Err(failure) = self.check_liveness(master).await? {
                return Some(Err(failure));
            }
        } else if let Some(silent_read) = self.poll.silent_read.clone() {
            if self.check_liveness(master).await?.is_err() {
                let checks_again =
                    self.poll.liveness_checks < MAX_LIVENESS_CHECKS && !self.fails_fast;
                return (!checks_again).then(|| self.become_silent(silent_read, errors));
            }
            errors.push(silent_read.failure.kind());
            self.split_or_fail(silent_read.failure, silent_read.cost);
        }
        while let Some(read) = self.reads.get(self.poll.next_read) {
            if read.rests_until.is_some() {
                self.poll.next_read += 1;
                continue;
            }
            let span = read.block.span;
            let started = Instant::now();
            match master.read_or_pause(self.station, span).await? {
                Ok(words) => self.store_words(&words),
                // "Busy" means "ask again", which is done once for each read.
                Err(BUSY) if self.poll.was_busy.replace(span) != Some(span) => {
                    errors.push(ErrorKind::Exception)
                }
                Err(failure) if shows_life(&failure) => {
                    errors.push(failure.kind());
                    self.poll.has_answered = true;
                    self.split_or_fail(failure, started.elapsed());
                    if turn.elapsed() >= LONGEST_TURN {
                        return None;
                    }
                }
                // There is nothing else to read as a liveness check.
                Err(failure) if self.spans.len() == 1 => return Some(Err(failure)),
                Err(failure) => {
                    self.choose_liveness_span(None);
                    self.poll.silent_read = Some(SilentRead { failure, cost: started.elapsed() });
                    self.poll.liveness_checks = 0;
                    return None;
                }
            }
        }
        Some(Ok(()))
    }

    /// Prefers a span that worked last time, and is no part of the read that has just failed.
    fn choose_liveness_span(&mut self, avoid: Option<usize>) {
        let failed = &self.reads[self.poll.next_read].block;
        // The worst drawback comes first.
        let drawbacks = |&member: &usize| {
            (
                self.spans[member] == failed.span,
                Some(member) == avoid,
                self.is_resting(member),
                failed.members.contains(&member),
                self.results[member].words.is_err(),
            )
        };
        self.liveness_span = self.spans_in_turn().min_by_key(drawbacks).unwrap_or(0);
    }

    /// The position of every span, from that of the last liveness check on.
    fn spans_in_turn(&self) -> impl Iterator<Item = usize> {
        (0..self.spans.len()).map(|step| (self.liveness_span + step) % self.spans.len())
    }

    fn is_resting(&self, member: usize) -> bool {
        let rests =
            |read: &Read| read.rests_until.is_some() && read.block.members.contains(&member);
        self.results[member].words.is_err() && self.reads.iter().any(rests)
    }

    /// Reads one span, only to see whether the unit answers. After a failure, the next check reads another.
    async fn check_liveness(&mut self, master: &mut Master) -> Option<Result<(), Failure>> {
        let outcome = master.read_or_pause(self.station, self.spans[self.liveness_span]).await?;
        self.poll.liveness_checks += 1;
        let Some(failure) = outcome.err().filter(|failure| !shows_life(failure)) else {
            self.is_silent = false;
            self.poll.has_answered = true;
            self.poll.silent_read = None;
            return Some(Ok(()));
        };
        if self.poll.silent_read.is_some() {
            self.choose_liveness_span(Some(self.liveness_span));
        } else {
            let next = self.spans_in_turn().skip(1).find(|&member| !self.is_resting(member));
            self.liveness_span = next.unwrap_or(self.liveness_span);
        }
        Some(Err(failure))
    }

    /// If the unit was answering in this poll, its earlier values stand. The read may be what has
    /// silenced it, so that read counts as failed.
    fn become_silent(
        &mut self,
        read: SilentRead,
        errors: &mut Vec<ErrorKind>,
    ) -> Result<(), Failure> {
        tracing::debug!("device {} is silent: no other register answers either", self.device.name);
        self.is_silent = true;
        if !self.poll.has_answered || self.fails_fast {
            // It may come back with other firmware.
            for result in &mut self.results {
                result.has_answered = false;
            }
            return Err(read.failure);
        }
        errors.push(read.failure.kind());
        self.split_or_fail(read.failure.clone(), read.cost);
        for index in self.poll.next_read..self.reads.len() {
            if self.reads[index].rests_until.is_none() {
                self.fail_members(index, &read.failure);
            }
        }
        Ok(())
    }

    /// Takes the reply to the present read, and moves on.
    fn store_words(&mut self, words: &[u16]) {
        let read = &mut self.reads[self.poll.next_read];
        let now = Instant::now();
        for &member in &read.block.members {
            let span = self.spans[member];
            let start = usize::from(span.address - read.block.span.address);
            let count = usize::from(span.count);
            let mut own = [0; 4];
            own[..count].copy_from_slice(&words[start..start + count]);
            self.results[member].words = Ok(own);
            self.results[member].read_at = now;
        }
        read.failures = 0;
        self.poll.has_answered = true;
        self.poll.next_read += 1;
    }

    /// Puts the halves of the present read in its place. If it cannot be split, fails it and moves on.
    fn split_or_fail(&mut self, failure: Failure, cost: Duration) {
        let index = self.poll.next_read;
        let Some(halves) = read_plan::split(&self.spans, &self.reads[index].block) else {
            self.fail_read(index, &failure, cost);
            self.poll.next_read += 1;
            return;
        };
        let span = self.reads[index].block.span;
        tracing::debug!("device {}: the read of {span} is split: {failure}", self.device.name);
        self.reads.splice(index..=index, halves.into_iter().map(Read::new));
        put_status_first(&mut self.reads[index..], &self.device);
        let wait = if self.was_remerged { REMERGE_AFTER } else { Duration::ZERO };
        self.remerge_at.get_or_insert(Instant::now() + wait);
    }

    /// One failure may be a glitch. From the second in a row, the read rests.
    fn fail_read(&mut self, index: usize, failure: &Failure, cost: Duration) {
        self.fail_members(index, failure);
        let read = &mut self.reads[index];
        read.failures = read.failures.saturating_add(1);
        if read.failures > 1 {
            let longest = LONGEST_CHEAP_REST.max(MAX_REST_PER_COST * cost);
            let rest = rest_after(read.failures, cost, self.device.interval).min(longest);
            let span = read.block.span;
            tracing::debug!(
                "device {}: the read of {span} rests for {rest:.1?}: {failure}",
                self.device.name
            );
            read.rests_until = Some(Instant::now() + rest);
        }
    }

    fn fail_members(&mut self, read: usize, failure: &Failure) {
        for &member in &self.reads[read].block.members {
            self.results[member].words = Err(failure.clone());
        }
    }

    /// For the end of a poll.
    fn update_plan(&mut self) {
        // If every read rested, polls would ask nothing. The bus then rests the whole device instead.
        if self.reads.iter().all(|read| read.rests_until.is_some()) {
            for read in &mut self.reads {
                read.rests_until = None;
            }
        }
        let all_work = !self.is_silent && self.reads.iter().all(|read| read.failures == 0);
        match self.remerge_at {
            Some(at) if all_work && Instant::now() >= at => {
                tracing::debug!(
                    "device {}: all reads work, and are merged again",
                    self.device.name
                );
                self.reads = self.merged_reads.clone();
                self.remerge_at = None;
                self.was_remerged = true;
            }
            None if all_work => self.was_remerged = false,
            _ => {}
        }
    }

    /// The resting read that has been due for another try the longest.
    fn due_for_retry(&self) -> Option<usize> {
        let reads = self.reads.iter().enumerate();
        let (until, index) =
            reads.filter_map(|(index, it)| Some((it.rests_until?, index))).min()?;
        (Instant::now() >= until.max(self.retry_at) && !self.is_silent).then_some(index)
    }

    pub fn wants_retry(&self) -> bool {
        self.due_for_retry().is_some()
    }

    /// Tries the reads that have rested, up to the first costly failure. Those that work return to the polls.
    pub async fn retry(&mut self, master: &mut Master, errors: &mut Vec<ErrorKind>) {
        let turn = Instant::now();
        for _ in 0..self.reads.len() {
            let Some(index) = self.due_for_retry() else { return };
            let read = &mut self.reads[index];
            let started = Instant::now();
            let Err(failure) = master.read(self.station, read.block.span).await else {
                read.failures = 0;
                read.rests_until = None;
                continue;
            };
            errors.push(failure.kind());
            self.fail_read(index, &failure, started.elapsed());
            if !failure.is_refusal() || turn.elapsed() >= LONGEST_TURN {
                // However many rest, together they take no more of the bus than one.
                self.retry_at = Instant::now() + rest_after(2, turn.elapsed(), Duration::ZERO);
                return;
            }
        }
    }

    /// The span of each read, resting or not.
    pub fn requests(&self) -> impl Iterator<Item = Span> {
        self.reads.iter().map(|read| read.block.span)
    }

    /// The words that the last poll read for a point.
    pub fn raw(&self, point: usize) -> Result<&[u16], &Failure> {
        self.results[point].words.as_ref().map(|words| &words[..self.spans[point].count.into()])
    }

    /// What the last poll gave for each point. Call it only once the poll's round is confirmed.
    pub fn values(&mut self) -> Vec<PointValue> {
        for result in &mut self.results {
            result.has_answered |= result.words.is_ok();
        }
        let points = self.device.points.iter().enumerate();
        points.map(|(index, point)| self.value(index, point)).collect()
    }

    fn value(&self, index: usize, point: &Point) -> PointValue {
        let decoded = || {
            let words = self.raw(index).map_err(|failure| Fault::new(failure.to_string()))?;
            point.decode(point.register().ok_or(Fault::new("the point has no address"))?, words)
        };
        let first_status = self.device.points.len();
        let mut caveat = None;
        for check in &point.status {
            let at = self.spans[first_status..].partition_point(|span| *span < check.span());
            let status = &self.results[first_status + at];
            match &status.words {
                Ok(words) => caveat = caveat.max(check.judge(words[0], decoded)?),
                // Some firmware lacks an optional register. One that has answered before is not lacking.
                Err(failure)
                    if *failure == NO_SUCH_ADDRESS && check.optional && !status.has_answered => {}
                Err(failure) => {
                    let address = check.address;
                    return Err(Fault::new(format!("status register {address:#06X}: {failure}")));
                }
            }
        }
        Ok(Value { caveat, ..decoded()? })
    }
}

impl Read {
    fn new(block: ReadBlock) -> Self {
        Self { block, failures: 0, rests_until: None }
    }
}

/// An exception shows that the unit lives and refuses this read. Silence or "busy" may be of the whole unit.
fn shows_life(failure: &Failure) -> bool {
    failure.is_refusal() && *failure != BUSY
}

/// A probe freezes its values while it heats its sensor clean, and says so in a status register. If
/// that ends between two reads, this order costs a good value, but lets no frozen one through.
fn put_status_first(reads: &mut [Read], device: &DeviceSettings) {
    reads.sort_by_key(|read| read.block.members.iter().all(|&member| member < device.points.len()));
}
