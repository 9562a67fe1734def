//! Asks a probe about itself: its serial number, its calibration date, its settings and the like.
//!
//! Each of these is a question of one request, with a schedule of its own. So one lost reply costs
//! only its own answer, and only until the question is put again.
//!
//! | A question that | Is put again, if the bus has time to spare, after | And in any case after |
//! |---|---|---|
//! | has not been put since the device came online | | the next good poll |
//! | was answered | 5 s if it can falsify values, else a minute | a minute |
//! | was missed, and an answer is expected | 0.5 s, doubling up to 30 s | the same |
//! | was refused, and no answer is expected | a minute | a minute |
//! | met silence, and no answer is expected | 0.5 s, doubling up to a minute | 0.5 s for the first retry; then a minute for a register, and never for an object |
//!
//! An answer is expected if the device has ever given one, or if the site's checks need it. An
//! answer is dropped when the device goes offline, and after three misses in a row.

use std::time::Duration;

use tokio::time::Instant;

use super::master::Master;
use super::request::Station;
use super::settings::IdentityLocations;
use crate::acquire::schedule::LONGEST_TURN;
use crate::acquire::{Failure, Point};
use crate::core::Pressure;
use crate::model::{Name, ProbeAnswers, ProbeInfo, keywords};

/// A swap without an outage, or a changed setting, is noticed within this time.
const WATCH_EVERY: Duration = Duration::from_secs(5);
/// This is too rare to cost even a full bus much.
const ASK_EVERY: Duration = Duration::from_secs(60);
const FIRST_RETRY: Duration = Duration::from_millis(500);
const LONGEST_RETRY: Duration = Duration::from_secs(30);
/// One or two misses may be noise on the line.
const MISSES_TO_FORGET: u32 = 3;
/// No probe is swapped in less time, so other answers belong to a serial number that is this fresh.
const SERIAL_NUMBER_LASTS: Duration = Duration::from_secs(1);

keywords! {
    /// In the order in which a probe is first asked. Those that trust depends on come first.
    Subject {
        SerialNumber = "serial_number",
        CalibrationDate = "calibration_date",
        GivenTemperatureInUse = "given_temperature_in_use",
        Pressure = "pressure",
        PressureInUse = "pressure_in_use",
        Clipping = "clipping_limit",
        FilterFactor = "filter_factor",
        Vitality = "vitality",
        Product = "product",
    }
}

impl Subject {
    fn is_setting(self) -> bool {
        !matches!(self, Self::SerialNumber | Self::CalibrationDate | Self::Vitality | Self::Product)
    }

    /// Whether a wrong answer would name the wrong probe, or hide an old calibration.
    fn is_identity(self) -> bool {
        matches!(self, Self::SerialNumber | Self::CalibrationDate)
    }
}

enum Location {
    /// A device identification object.
    Object(u8),
    Register(Box<Point>),
}

#[derive(Debug, Clone, PartialEq)]
enum Answer {
    Text(String),
    Number(f32),
}

/// Why a question got no answer.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Miss {
    /// The probe has said that it has no such value.
    Refused,
    /// The reply was lost or garbled, or the probe could not answer just then.
    Lost,
}

#[derive(Debug, Clone, Default)]
struct QuestionState {
    answer: Option<Answer>,
    /// The last answer that the device gave, even before an outage.
    last_answer: Option<Answer>,
    /// How many misses there were in a row, and the last one.
    misses: Option<(u32, Miss)>,
    /// When it was last put, unless the device has been offline since.
    asked_at: Option<Instant>,
    /// How long that took.
    cost: Duration,
}

struct Question {
    subject: Subject,
    location: Location,
    state: QuestionState,
}

/// The questions to one unit, and its answers.
pub struct Identifier {
    device: Name,
    station: Station,
    /// The site's checks need the serial number and the calibration date.
    is_checked: bool,
    questions: Vec<Question>,
    /// When the open round began, and each question's state before it.
    before_round: Option<(Instant, Vec<QuestionState>)>,
    /// A person is waiting, so one round puts every question.
    is_waited_for: bool,
}

impl Identifier {
    pub fn new(device: Name, station: Station, at: &IdentityLocations, is_checked: bool) -> Self {
        let object = |id: Option<u8>| id.map(Location::Object);
        let register = |point: &Option<Point>| point.clone().map(Box::new).map(Location::Register);
        let all = [
            (Subject::SerialNumber, object(at.serial_number)),
            (Subject::CalibrationDate, object(at.calibration_date)),
            (Subject::GivenTemperatureInUse, register(&at.given_temperature_in_use)),
            (Subject::Pressure, register(&at.pressure)),
            (Subject::PressureInUse, register(&at.pressure_in_use)),
            (Subject::Clipping, register(&at.clipping_limit)),
            (Subject::FilterFactor, register(&at.filter_factor)),
            (Subject::Vitality, register(&at.vitality)),
            (Subject::Product, object(at.product)),
        ];
        let question = |(subject, location): (Subject, Option<Location>)| {
            Some(Question { subject, location: location?, state: QuestionState::default() })
        };
        let questions = all.into_iter().filter_map(question).collect();
        Self { device, station, is_checked, questions, before_round: None, is_waited_for: false }
    }

    pub fn has_questions(&self) -> bool {
        !self.questions.is_empty()
    }

    pub fn ask_all_at_once(&mut self) {
        self.is_waited_for = true;
    }

    /// Drops every answer, because the device may now have another probe.
    pub fn forget(&mut self) {
        for question in &mut self.questions {
            question.forget();
        }
    }

    /// Whether a question is due, on a bus that has `spare` time before its next poll.
    pub fn is_due(&self, spare: Duration) -> bool {
        self.next_due(spare, None).is_some()
    }

    /// Returns the due question that was put longest ago. It skips those that were put since
    /// `round_start`.
    fn next_due(&self, spare: Duration, round_start: Option<Instant>) -> Option<usize> {
        let is_due = |&index: &usize| {
            let question = &self.questions[index];
            let Some(asked_at) = question.state.asked_at else { return true };
            let (wanted, needed) = question.waits(self.is_checked);
            // A reply may take longer than the last one did.
            let fits = 2 * question.state.cost < spare;
            let waited = asked_at.elapsed();
            !self.is_waited_for
                && round_start.is_none_or(|start| asked_at < start)
                && (waited >= needed || (waited >= wanted && fits))
        };
        let due = (0..self.questions.len()).filter(is_due);
        due.min_by_key(|&index| self.questions[index].state.asked_at)
    }

    /// Makes one round of questions. It is short, so that it holds up no poll for long.
    pub async fn ask(&mut self, master: &mut Master, spare: Duration) {
        let start = Instant::now();
        let states = self.questions.iter().map(|question| question.state.clone());
        self.before_round = Some((start, states.collect()));
        let has_old_serial_number = self.questions.first().is_some_and(|it| {
            let is_old = it.state.asked_at.is_some_and(|at| at.elapsed() >= SERIAL_NUMBER_LASTS);
            it.subject == Subject::SerialNumber && it.state.answer.is_some() && is_old
        });
        if has_old_serial_number && self.put(0, master).await == Err(Miss::Lost) {
            return;
        }
        let mut next = self.next_due(spare, Some(start));
        while let Some(index) = next {
            let is_lost = self.put(index, master).await == Err(Miss::Lost);
            next = self.next_due(spare.saturating_sub(start.elapsed()), Some(start));
            let is_urgent = next.is_some_and(|next| self.questions[next].subject.is_identity());
            let is_over = is_lost || (start.elapsed() >= LONGEST_TURN && !is_urgent);
            if is_over && !self.is_waited_for {
                return;
            }
        }
    }

    async fn put(&mut self, index: usize, master: &mut Master) -> Result<(), Miss> {
        let asked_at = Instant::now();
        let question = &self.questions[index];
        let subject = question.subject;
        let mut outcome = question.request(self.station, master).await;
        // Modbus TCP has no checksum, so an identity that is new must be told twice.
        if subject.is_identity()
            && let Ok(answer) = &outcome
            && question.state.last_answer.as_ref() != Some(answer)
            && question.request(self.station, master).await != outcome
        {
            outcome = Err(Miss::Lost);
        }
        let is_object = matches!(question.location, Location::Object(_));
        let is_swap = subject == Subject::SerialNumber
            && outcome.as_ref().is_ok_and(|new| question.state.answer.as_ref() != Some(new));
        if is_swap {
            // What was told before may have come from another probe.
            self.forget();
        }
        let cost = asked_at.elapsed();
        self.questions[index].state.note(&outcome, asked_at, cost);
        let Err(miss) = outcome else { return Ok(()) };
        let cause = if miss == Miss::Lost { "no usable reply came" } else { "it has none" };
        tracing::debug!("device {} has not told its {subject}: {cause}", self.device);
        if is_object && miss == Miss::Lost {
            // A device that ignores one object ignores them all, and each try costs a timeout.
            for other in &mut self.questions[index + 1..] {
                if matches!(other.location, Location::Object(_)) && other.state.answer.is_none() {
                    other.state.note(&outcome, asked_at, cost);
                }
            }
        }
        Err(miss)
    }

    /// Ends the round. If its replies cannot be trusted after all, each of its questions is a miss.
    pub fn close_round(&mut self, is_confirmed: bool) {
        let Some((start, before)) = self.before_round.take().filter(|_| !is_confirmed) else {
            return;
        };
        for (question, before) in self.questions.iter_mut().zip(before) {
            let void = std::mem::replace(&mut question.state, before);
            if let Some(asked_at) = void.asked_at.filter(|&at| at >= start) {
                question.state.note(&Err(Miss::Lost), asked_at, void.cost);
            }
        }
    }

    pub fn answers(&self) -> ProbeAnswers {
        let answer =
            |subject| self.questions.iter().find(|it| it.subject == subject)?.state.answer.as_ref();
        let text = |subject| match answer(subject)? {
            Answer::Text(text) => Some(text.clone()),
            Answer::Number(_) => None,
        };
        let number = |subject| match answer(subject)? {
            Answer::Number(number) => Some(*number),
            Answer::Text(_) => None,
        };
        let is_told =
            |subject| self.questions.iter().all(|it| it.subject != subject || it.is_settled());
        let pressure_hpa = match number(Subject::PressureInUse) {
            Some(0.0) => Some(Pressure::STANDARD.hectopascals() as f32),
            _ => number(Subject::Pressure).filter(|_| is_told(Subject::PressureInUse)),
        };
        let mut settings = self.questions.iter().filter(|it| it.subject.is_setting());
        ProbeAnswers {
            device: self.device.clone(),
            info: ProbeInfo {
                product: text(Subject::Product),
                serial_number: text(Subject::SerialNumber),
                calibration_date: text(Subject::CalibrationDate),
                vitality_pct: number(Subject::Vitality),
                filter_factor: number(Subject::FilterFactor),
                clipping_ppm: number(Subject::Clipping),
                uses_given_temperature: number(Subject::GivenTemperatureInUse).map(|it| it != 0.0),
                pressure_hpa,
            },
            is_all_asked: self.questions.iter().all(|it| it.state.asked_at.is_some()),
            has_told_settings: settings.all(Question::is_settled),
        }
    }
}

impl Question {
    fn forget(&mut self) {
        let last_answer = self.state.last_answer.take();
        self.state = QuestionState { last_answer, ..QuestionState::default() };
    }

    /// Whether the probe has answered, or surely has no such value.
    fn is_settled(&self) -> bool {
        let is_lacking = |(count, miss)| {
            miss == Miss::Refused && (self.state.last_answer.is_none() || count >= MISSES_TO_FORGET)
        };
        self.state.answer.is_some() || self.state.misses.is_some_and(is_lacking)
    }

    /// Returns the two waits of the table at the top.
    fn waits(&self, is_checked: bool) -> (Duration, Duration) {
        let subject = self.subject;
        let Some((count, miss)) = self.state.misses else {
            let is_watched = subject.is_identity() || subject.is_setting();
            return (if is_watched { WATCH_EVERY } else { ASK_EVERY }, ASK_EVERY);
        };
        let retry = FIRST_RETRY * (1 << (count - 1).min(10));
        let is_expected = self.state.last_answer.is_some() || (is_checked && subject.is_identity());
        match (miss, &self.location) {
            _ if is_expected => (retry.min(LONGEST_RETRY), retry.min(LONGEST_RETRY)),
            (Miss::Refused, _) => (ASK_EVERY, ASK_EVERY),
            (Miss::Lost, _) if count == 1 => (retry, retry),
            (Miss::Lost, Location::Register(_)) => (retry.min(ASK_EVERY), ASK_EVERY),
            (Miss::Lost, Location::Object(_)) => (retry.min(ASK_EVERY), Duration::MAX),
        }
    }

    async fn request(&self, station: Station, master: &mut Master) -> Result<Answer, Miss> {
        // These three codes say that the request itself is wrong. Any other may pass.
        let miss = |failure| match failure {
            Failure::Exception(1..=3) => Miss::Refused,
            _ => Miss::Lost,
        };
        match &self.location {
            Location::Object(id) => match master.object(station, *id).await.map_err(miss)? {
                Some(text)
                    if self.subject.is_identity() && text.contains(char::REPLACEMENT_CHARACTER) =>
                {
                    Err(Miss::Lost)
                }
                text => text.map(Answer::Text).ok_or(Miss::Refused),
            },
            Location::Register(point) => {
                let register = point.register().ok_or(Miss::Refused)?;
                let words = master.read(station, register.span).await.map_err(miss)?;
                let value = point.decode(register, &words).map_err(|_| Miss::Refused)?;
                Ok(Answer::Number(value.number as f32))
            }
        }
    }
}

impl QuestionState {
    fn note(&mut self, outcome: &Result<Answer, Miss>, asked_at: Instant, cost: Duration) {
        self.asked_at = Some(asked_at);
        self.cost = cost;
        match outcome {
            Ok(answer) => {
                self.answer = Some(answer.clone());
                self.last_answer = Some(answer.clone());
                self.misses = None;
            }
            Err(miss) => {
                let count = self.misses.map_or(1, |(count, _)| count.saturating_add(1));
                self.misses = Some((count, *miss));
                self.answer.take_if(|_| count >= MISSES_TO_FORGET);
            }
        }
    }
}
