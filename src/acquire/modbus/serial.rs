//! RTU and ASCII, on a port or through a serial server. Every frame that comes is accounted for.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::frame::{Framer, Heard};
use super::late_replies::{Account, Answer, Asking, Next, Surplus};
use super::request::{Request, Station};
use super::second_master::SecondMaster;
use super::settings::Mode;
use crate::acquire::driver::Listening;
use crate::acquire::link::{Link, Requester, retry_if_broken};
use crate::acquire::schedule::LONGEST_TURN;
use crate::acquire::{Failure, LinkSettings};
use crate::model::{Caveat, ErrorKind};

/// The longest frame, for how long a slow line may take over it.
const LONGEST_FRAME: u32 = 256;
/// A USB adapter hands over the parts of a frame up to 16 ms apart.
const PAUSE_IN_FRAME: Duration = Duration::from_millis(20);
/// Beyond its usual pace. If the true reply takes longer, asking again is safe too.
const AFTER_A_REPEAT: Duration = Duration::from_millis(10);
const HANG_UP_WITHIN: Duration = Duration::from_millis(100);

pub struct SerialLine {
    pub link: Link,
    request_gap: Duration,
    ear: Ear,
    unfinished: BTreeMap<u8, Asking>,
    has_opened: bool,
    /// The server closes the connection after each reply.
    hangs_up: bool,
}

/// All that listens, apart from the link so that both can be borrowed.
struct Ear {
    timeout: Duration,
    framer: Framer,
    accounts: BTreeMap<u8, Account>,
    second_master: SecondMaster,
    /// What was passed over on the way to good replies.
    flaws: Vec<ErrorKind>,
    /// Frames too many, for each of the bus's own units.
    surpluses: BTreeMap<u8, Vec<ErrorKind>>,
}

/// The wait for one reply.
#[derive(Default)]
struct Wait {
    reply: Option<Vec<u8>>,
    /// The reply may be a repeat of another, with the true one still to come.
    questionable: bool,
    turnaround: Duration,
    /// Without a reply, the best guess at why there is none.
    flaw: Option<ErrorKind>,
    /// The units of frames that nothing explains.
    strays: Vec<u8>,
}

impl SerialLine {
    pub fn new(mode: Mode, settings: &LinkSettings, stations: &[Station]) -> Self {
        let ear = Ear {
            timeout: settings.timeout,
            framer: Framer::new(mode, stations.iter().any(|station| station.quirks.padded)),
            accounts: BTreeMap::new(),
            second_master: SecondMaster::default(),
            flaws: Vec::new(),
            surpluses: stations.iter().map(|station| (station.reply_id(), Vec::new())).collect(),
        };
        Self {
            link: Link::new(settings),
            request_gap: settings.request_gap,
            ear,
            unfinished: BTreeMap::new(),
            has_opened: false,
            hangs_up: false,
        }
    }

    /// The unit's own, and the line's.
    pub fn flaws(&mut self, station: Station) -> &mut Vec<ErrorKind> {
        let Ear { flaws, surpluses, .. } = &mut self.ear;
        flaws.extend(
            surpluses.get_mut(&station.reply_id()).into_iter().flat_map(|own| own.drain(..)),
        );
        flaws
    }

    /// The reply stands only once [`Self::close_round`] has said so. If the request has to be made
    /// again and that is taking long, this stops short; the next call with it goes on.
    pub async fn exchange(&mut self, request: &Request) -> Result<Vec<u8>, Failure> {
        let (unit, started) = (request.station.reply_id(), Instant::now());
        let unfinished = self.unfinished.remove(&unit).filter(|asking| asking.request == *request);
        let mut asking = unfinished.unwrap_or_else(|| Asking::new(request));
        if !self.ear.account(unit).may_ask(request, started) {
            return Err(Failure::NoReply(ErrorKind::Timeout));
        }
        loop {
            let answer = self.ask(request).await?;
            match self.ear.account(unit).weigh(&mut asking, answer, Instant::now()) {
                Next::Take(reply) => return Ok(reply),
                Next::GiveUp => return Err(Failure::NoReply(ErrorKind::LateReply)),
                Next::WaitAndAskAgain => self.listen(Instant::now() + self.link.timeout).await,
                Next::AskAgain => {}
            }
            if started.elapsed() >= LONGEST_TURN {
                self.unfinished.insert(unit, asking);
                return Err(Failure::Unfinished);
            }
        }
    }

    pub fn listening(&mut self, station: Station) -> Option<Listening> {
        self.ear.account(station.reply_id()).listening(2 * self.link.endpoint.byte_time())
    }

    /// Takes in whatever comes until then.
    pub async fn listen(&mut self, until: Instant) {
        self.listen_while_open(until).await;
        sleep_until(until).await;
    }

    /// Whether the values of the unit's requests since the last call stand, and how well.
    pub async fn close_round(&mut self, station: Station) -> Result<Option<Caveat>, Failure> {
        let unit = station.reply_id();
        self.ear.hear_idly(&[]);
        if self.link.is_open()
            && self.await_quiet(Duration::ZERO).await.is_ok()
            && self.ear.framer.may_be_receiving(unit)
        {
            // A link that fails here fails the next request too.
            let _ = self.await_quiet(PAUSE_IN_FRAME.max(self.link.endpoint.frame_gap())).await;
        }
        let stands = self.ear.account(unit).close_round();
        let contested = self.ear.second_master.is_present(Instant::now());
        if contested && self.ear.second_master.has_asked(unit) {
            Err(Failure::SecondMaster)
        } else if stands {
            Ok(contested.then_some(Caveat::SecondMaster))
        } else {
            Err(Failure::NoReply(ErrorKind::UnaskedReply))
        }
    }

    async fn listen_while_open(&mut self, until: Instant) {
        let mut bytes = Vec::new();
        while let Some(wire) = self.link.open_wire() {
            let in_time =
                wire.receive(&mut bytes, until).await.map_err(|error| self.link.broke(&error));
            self.ear.hear_idly(&bytes);
            bytes.clear();
            if in_time != Ok(true) {
                break;
            }
        }
    }

    async fn await_quiet(&mut self, quiet: Duration) -> Result<(), Failure> {
        let limit = quiet + self.link.timeout + self.link.endpoint.byte_time() * LONGEST_FRAME;
        // What came on the heels of the last reply.
        self.ear.hear_idly(&[]);
        let wire = self.link.wire().await?;
        let drained = wire.drain(quiet, limit, |bytes| self.ear.hear_idly(bytes)).await;
        drained.map_err(|error| self.link.broke(&error))
    }

    /// A server that hangs up after each reply is given time to do so, or the request would be lost.
    async fn ask(&mut self, request: &Request) -> Result<Answer, Failure> {
        if self.hangs_up && self.link.replies() > 0 {
            self.listen_while_open(Instant::now() + HANG_UP_WITHIN).await;
            self.hangs_up = !self.link.is_open();
        }
        retry_if_broken(self, request).await
    }

    async fn converse(&mut self, request: &Request, wait: &mut Wait) -> io::Result<()> {
        let (timeout, byte_time) = (self.link.timeout, self.link.endpoint.byte_time());
        let wire = self.link.wire().await.map_err(io::Error::other)?;
        let frame = self.ear.framer.encode(request);
        let sent = Instant::now() + byte_time * frame.len() as u32;
        let (mut start_by, mut received, mut bytes) = (sent + timeout, 0, Vec::new());
        wire.send(frame, start_by).await?;
        loop {
            // The timeout is for the reply to start; each byte that comes buys its own time.
            let deadline = start_by + byte_time * received.min(3 * LONGEST_FRAME);
            let in_time = wire.receive(&mut bytes, deadline).await?;
            received += bytes.len() as u32;
            let is_new = self.ear.hear(&bytes, request, wait);
            bytes.clear();
            if is_new {
                let (account, now) = (self.ear.account(request.station.reply_id()), Instant::now());
                let length = wait.reply.as_ref().map_or(0, Vec::len) as u32 + 2;
                wait.turnaround = now.saturating_duration_since(sent + byte_time * length);
                account.note_pace(wait.turnaround, now.max(sent));
                if !wait.questionable {
                    return Ok(());
                }
                (start_by, received) = (
                    (now.max(sent) + account.answer_time() + AFTER_A_REPEAT)
                        .min(sent + 2 * timeout),
                    0,
                );
            }
            if !in_time {
                return Ok(());
            }
        }
    }
}

impl Requester<Request> for SerialLine {
    type Reply = Answer;

    fn link(&self) -> &Link {
        &self.link
    }

    async fn attempt(&mut self, request: &Request) -> Result<Answer, Failure> {
        let gap = self.request_gap.max(self.link.endpoint.frame_gap());
        // The reply to an earlier owner's request may still be on its way.
        self.link.wire().await?;
        let is_first = !std::mem::replace(&mut self.has_opened, true);
        self.await_quiet(if is_first { gap.max(self.link.timeout) } else { gap }).await?;

        let mut wait = Wait::default();
        let broken = self.converse(request, &mut wait).await.err();
        let failure = broken.map(|error| self.link.broke(&error));
        // One stray frame in place of the reply is most likely that reply, gone wrong.
        for unit in wait.strays.into_iter().skip(usize::from(wait.reply.is_none())) {
            self.ear.second_master.note(unit, Instant::now());
        }
        if let Some(reply) = wait.reply {
            self.link.answered();
            self.ear.flaws.extend(wait.flaw);
            return Ok(Answer {
                message: reply,
                turnaround: wait.turnaround,
                may_be_repeat: wait.questionable,
            });
        }
        let flaw = wait.flaw.or(self.ear.framer.leftover(request)).unwrap_or(ErrorKind::Timeout);
        let account = self.ear.account(request.station.reply_id());
        account.owe(request, Instant::now());
        if failure.is_none() {
            account.confirm();
        }
        Err(failure.unwrap_or(Failure::NoReply(flaw)))
    }

    fn note_reconnect(&mut self, replies: u32) {
        self.hangs_up = replies == 1;
    }
}

impl Ear {
    fn account(&mut self, unit: u8) -> &mut Account {
        self.accounts.entry(unit).or_insert_with(|| Account::new(self.timeout))
    }

    /// True if the bytes gave `wait` a reply. What follows that stays, to be heard as surplus.
    fn hear(&mut self, bytes: &[u8], request: &Request, wait: &mut Wait) -> bool {
        self.framer.push(bytes);
        let mut is_new = false;
        while let Some(heard) = self.framer.next(Some(request)) {
            match heard {
                Heard::Reply(message) => match request.check(&message) {
                    Ok(()) => {
                        let account = self.account(request.station.reply_id());
                        wait.questionable = account.hear(request, &message, Instant::now());
                        if let Some(passed_over) = wait.reply.replace(message) {
                            self.overhear(&passed_over);
                        }
                        if !wait.questionable {
                            return true;
                        }
                        is_new = true;
                    }
                    Err(flaw) if self.overhear(&message) == Surplus::Unasked => {
                        wait.flaw = Some(flaw);
                        wait.strays.push(message[0]);
                    }
                    Err(_) => {}
                },
                Heard::Garbage(flaw) => wait.flaw = wait.flaw.or(Some(flaw)),
                other => self.hear_unawaited(other),
            }
        }
        is_new
    }

    fn hear_idly(&mut self, bytes: &[u8]) {
        self.framer.push(bytes);
        while let Some(heard) = self.framer.next(None) {
            self.hear_unawaited(heard);
        }
    }

    fn hear_unawaited(&mut self, heard: Heard) {
        match heard {
            Heard::Reply(message) | Heard::Earlier(message) => {
                if self.overhear(&message) == Surplus::Unasked {
                    self.second_master.note(message[0], Instant::now());
                }
            }
            Heard::OtherTraffic(unit) => self.second_master.note(unit, Instant::now()),
            Heard::Garbage(flaw) => note(&mut self.flaws, flaw),
            Heard::Echo => {}
        }
    }

    fn overhear(&mut self, message: &[u8]) -> Surplus {
        let surplus = self.account(message[0]).overhear(message, Instant::now());
        if surplus == Surplus::Late {
            self.second_master.note_doubtful(message[0], Instant::now());
        }
        let flaw =
            if surplus == Surplus::Late { ErrorKind::LateReply } else { ErrorKind::UnaskedReply };
        note(self.surpluses.get_mut(&message[0]).unwrap_or(&mut self.flaws), flaw);
        surplus
    }
}

/// Once for each poll, however long the line babbles.
fn note(flaws: &mut Vec<ErrorKind>, flaw: ErrorKind) {
    if !flaws.contains(&flaw) {
        flaws.push(flaw);
    }
}
