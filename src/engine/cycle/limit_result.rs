//! Decides from a limit's state whether the limit is met.
//!
//! The result names the value, the channel and the time that decided it. It also has the words that
//! people see, such as "held 12 of 30 min at corner". `verdict.rs` turns the result into a check at
//! the end of the cycle, or into progress while the cycle runs.

use super::figures::ChannelTotals;
use super::gap_allowance::GapAllowance;
use super::gaps::{Gaps, WHOLE_CHAMBER};
use super::limit_state::{ChannelState, HiddenValue, LimitState, LocatedValue};
use super::observation::{HiddenBy, MIN_PRESSURE_HPA, UNBOUNDED};
use super::timeline::{Millis, Moment, from_seconds, seconds};
use crate::model::{Field, LimitKind, Measurand, Name, RecipeLimit, WallTime};

pub struct LimitResult {
    pub name: String,
    pub status: LimitStatus,
    pub limit: f64,
    pub value: Option<f64>,
    pub channel: Name,
    pub time: WallTime,
    pub text: String,
}

/// The variants are ordered from best to worst.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub enum LimitStatus {
    Met,
    /// The limit is not met, but data that are missing or still to come might meet it.
    Unproven,
    /// The limit is not met, and missing data do not explain that.
    Short,
    /// The data that would decide the limit were missed, and cannot come any more.
    Missed,
    /// The limit is broken, whatever data follow.
    Broken,
}

/// What the evaluation of a limit needs to know about the whole cycle.
pub struct CycleSituation<'a> {
    pub now: Moment,
    pub gaps: &'a Gaps,
    pub allowance: GapAllowance<'a>,
    pub channels: &'a [ChannelTotals],
    pub is_over: bool,
}

struct Evaluator<'a> {
    limit: &'a RecipeLimit,
    limit_state: &'a LimitState,
    situation: &'a CycleSituation<'a>,
}

pub fn evaluate(
    limit: &RecipeLimit,
    limit_state: &LimitState,
    situation: &CycleSituation<'_>,
) -> LimitResult {
    let evaluator = Evaluator { limit, limit_state, situation };
    let mut result = match limit.kind {
        _ if limit_state.period.is_none() => return evaluator.phase_never_came(),
        LimitKind::Throughout => evaluator.band(),
        LimitKind::AtStart | LimitKind::AtEnd => evaluator.moment(),
        LimitKind::Hold => evaluator.hold(),
        LimitKind::Total => evaluator.total(),
        LimitKind::Peak => evaluator.peak(),
        LimitKind::Spread => evaluator.spread(),
    };
    let unseen = limit_state.channels.iter().position(|state| !state.is_seen);
    if let Some(index) = unseen.filter(|_| limit.kind.is_continuous())
        && matches!(result.status, LimitStatus::Met | LimitStatus::Unproven)
    {
        let text = format!("no good value at {}{}", limit.channels[index], evaluator.in_phase());
        result =
            LimitResult { value: None, ..evaluator.result_at(index, LimitStatus::Unproven, text) };
    }
    if let Some((time, why)) =
        evaluator.hidden_breach().filter(|_| result.status == LimitStatus::Met)
    {
        result = LimitResult {
            status: LimitStatus::Missed,
            time,
            text: format!("{}; but {why}", result.text),
            ..result
        };
    }
    if result.status != LimitStatus::Met && limit_state.saw_vacuum {
        result.text += &format!("; ppm earns nothing below {MIN_PRESSURE_HPA} hPa");
    }
    if result.status == LimitStatus::Short && limit_state.saw_tail {
        result.text += "; nothing is earned after end_delay below start_ppm";
    }
    result
}

impl Evaluator<'_> {
    /// Makes a result for the limit's channel at `index`.
    fn result_at(&self, index: usize, status: LimitStatus, text: String) -> LimitResult {
        let limit = self.limit;
        let until = self.limit_state.period.and_then(|period| period.until);
        LimitResult {
            name: limit.name.to_string(),
            status,
            limit: limit.for_s.or(limit.min).or(limit.max).unwrap_or_default(),
            value: None,
            channel: limit.channels[index].clone(),
            time: until.unwrap_or(self.situation.now).wall,
            text,
        }
    }

    fn in_phase(&self) -> String {
        self.limit.phase.as_ref().map(|phase| format!(" in {phase}")).unwrap_or_default()
    }

    /// Returns the status of a limit that was not reached at this channel. A gap may hide what is
    /// lacking, so the limit is `Short` only if the gaps are within `max_gap`.
    fn shortfall_at(&self, channel: &str) -> LimitStatus {
        let is_whole = self.situation.allowance.holds(Some(channel));
        if is_whole { LimitStatus::Short } else { LimitStatus::Unproven }
    }

    /// Returns when and how a gap may have hidden a breach. Even an allowed gap must not earn a
    /// pass.
    fn hidden_breach(&self) -> Option<(WallTime, String)> {
        if let Some(time) = self.limit_state.unseen_edge {
            return Some((time, "the phase changed while the marker could not be read".into()));
        }
        if let Some(hidden) = self.limit_state.hidden.filter(|it| self.could_decide(it)) {
            return Some((hidden.time, self.hidden_text(hidden)));
        }
        let max = self.limit.max?;
        let gaps = self.situation.gaps;
        let is_dose = self.limit.quantity == Measurand::Field(Field::Dose);
        let may_exceed = |(channel, state): &(&Name, &ChannelState)| match self.limit.kind {
            _ if is_dose => !gaps.are_within(0, Some(channel)),
            LimitKind::Total => (state.at_worst + state.hidden) as f32 > max as f32,
            _ => false,
        };
        let (channel, _) =
            self.limit.channels.iter().zip(&self.limit_state.channels).find(may_exceed)?;
        Some((
            self.situation.now.wall,
            format!("the gaps at {channel} may hide more than {max} allows"),
        ))
    }

    /// A hold has already been ended by any hidden value. A sum is at stake only if the excess,
    /// for the whole time, would take it past its greatest value.
    fn could_decide(&self, hidden: &HiddenValue) -> bool {
        let Some((excess, max)) = hidden.excess.zip(self.limit.max) else {
            return self.limit.kind != LimitKind::Hold;
        };
        let LimitState { period, channels, highest, .. } = self.limit_state;
        let minutes = seconds(self.situation.now.due - period.map_or(0, |it| it.first)) / 60.0;
        let totals = channels.iter().map(|state| state.at_worst + state.hidden);
        let shown = totals.chain(highest.map(|it| it.value.into())).fold(0.0, f64::max);
        shown + f64::from(excess) * minutes > max
    }

    fn hidden_text(&self, hidden: HiddenValue) -> String {
        let channel = &self.limit.channels[hidden.channel];
        match hidden.cause {
            HiddenBy::Clipping(ppm) => format!(
                "the probe at {channel} shows nothing under its clipping limit of {ppm} ppm"
            ),
            HiddenBy::Withholding => {
                format!("a value at {channel} was withheld, and the file does not have it")
            }
        }
    }

    fn unless_breached(&self) -> LimitStatus {
        if self.limit_state.is_breached(self.limit) {
            LimitStatus::Broken
        } else {
            LimitStatus::Met
        }
    }

    fn phase_never_came(&self) -> LimitResult {
        let phase = self.limit.phase.as_deref().unwrap_or_default();
        let text = match self.situation.is_over {
            true => format!("the phase {phase} never came"),
            false => format!("waits for {phase}"),
        };
        self.result_at(0, self.shortfall_at(WHOLE_CHAMBER), text)
    }

    /// Returns the result for the value that came nearest to a bound, or went furthest past it.
    fn nearest(&self, limit_state: &LimitState, when: &str) -> Option<LimitResult> {
        let room =
            |located: LocatedValue, bound: f64, sign: f32| sign * (located.value - bound as f32);
        let low = limit_state
            .lowest
            .zip(self.limit.min)
            .map(|(it, min)| (room(it, min, 1.0), it, min, "least"));
        let high = limit_state
            .highest
            .zip(self.limit.max)
            .map(|(it, max)| (room(it, max, -1.0), it, max, "most"));
        let (_, located, limit, side) =
            low.into_iter().chain(high).min_by(|(a, ..), (b, ..)| a.total_cmp(b))?;
        let amount = self.amount(to_decimal(located.value), limit);
        let channel = &self.limit.channels[located.channel];
        let totals = self.situation.channels.iter().find(|it| it.name == *channel);
        let surface = totals
            .zip(located.surface)
            .and_then(|(it, index)| it.own.surfaces.get(usize::from(index)));
        let surface = surface.map(|name| format!(" ({name})")).unwrap_or_default();
        let text = format!("{amount} at {channel}{surface}{when}; at {side} {limit} allowed");
        let value = (located.value.abs() < UNBOUNDED).then(|| to_decimal(located.value));
        Some(LimitResult {
            limit,
            value,
            time: located.time,
            ..self.result_at(located.channel, self.unless_breached(), text)
        })
    }

    fn band(&self) -> LimitResult {
        self.nearest(self.limit_state, &self.in_phase())
            .unwrap_or_else(|| self.result_at(0, LimitStatus::Unproven, String::new()))
    }

    /// Evaluates a limit on the start or the end.
    fn moment(&self) -> LimitResult {
        let edge = if self.limit.kind == LimitKind::AtStart { "start" } else { "end" };
        let when = match &self.limit.phase {
            Some(phase) => format!(" at the {edge} of {phase}"),
            None => format!(" at the {edge}"),
        };
        let judged = self.nearest(self.limit_state, &when);
        if let Some((index, time)) = self.limit_state.unproven
            && !self.limit_state.is_breached(self.limit)
        {
            let text = format!("no good value at {}{when}", self.limit.channels[index]);
            return LimitResult { time, ..self.result_at(index, LimitStatus::Missed, text) };
        }
        judged.unwrap_or_else(|| {
            let mut ending_now = self.limit_state.clone();
            ending_now.judge_moment(self.limit, self.situation.now);
            match self.nearest(&ending_now, " now") {
                Some(now) => {
                    LimitResult { status: LimitStatus::Unproven, text: now.text + &when, ..now }
                }
                None => self.result_at(0, LimitStatus::Unproven, format!("is judged{when}")),
            }
        })
    }

    fn hold(&self) -> LimitResult {
        let limit_state = self.limit_state;
        let situation = self.situation;
        let wanted = from_seconds(self.limit.for_s.unwrap_or_default());
        let is_under_way = limit_state.hold.longest < wanted && limit_state.applies();
        let lateness = |state: &ChannelState| state.stretch.map_or(Millis::MAX, |(since, _)| since);
        // The result names the channel that joined a hold in progress last, or else the one with
        // the shortest hold.
        let weakness = |&(_, state): &(usize, &ChannelState)| match is_under_way {
            true => (0, -lateness(state)),
            false => (if state.is_seen { state.longest_stretch } else { Millis::MAX }, 0),
        };
        let index = limit_state
            .channels
            .iter()
            .enumerate()
            .min_by_key(weakness)
            .map_or(0, |(index, _)| index);
        let is_whole = |channel: &Name| situation.gaps.are_within(0, Some(channel));
        let is_refuted = limit_state.longest_unrefuted(situation.now.due) < wanted
            && situation.gaps.are_within(Millis::MAX, Some(WHOLE_CHAMBER));
        let status = if limit_state.hold.longest >= wanted {
            LimitStatus::Met
        } else if is_refuted
            || (self.limit.channels.iter().all(is_whole) && limit_state.hidden.is_none())
        {
            LimitStatus::Short
        } else {
            LimitStatus::Unproven
        };
        let held = if is_under_way { limit_state.held() } else { limit_state.hold.longest };
        let channel = &self.limit.channels[index];
        let mut text = format!("held {} at {channel}{}", part_of(held, wanted), self.in_phase());
        if let Some(hidden) = limit_state.hidden.filter(|_| status == LimitStatus::Unproven) {
            text += &format!("; {}", self.hidden_text(hidden));
        }
        let result =
            LimitResult { value: Some(seconds(held)), ..self.result_at(index, status, text) };
        LimitResult { time: limit_state.hold.time.unwrap_or(result.time), ..result }
    }

    fn total(&self) -> LimitResult {
        let channels = self.limit_state.channels.iter().enumerate();
        let most = channels.max_by(|(_, a), (_, b)| a.at_worst.total_cmp(&b.at_worst));
        match (self.limit.max.zip(most), self.limit.min) {
            (Some((max, (index, state))), min)
                if min.is_none() || self.limit_state.is_breached(self.limit) =>
            {
                let amount = self.amount(state.at_worst, max);
                let channel = &self.limit.channels[index];
                let text =
                    format!("{amount} at {channel}{}; at most {max} allowed", self.in_phase());
                let result = self.result_at(index, self.unless_breached(), text);
                LimitResult { limit: max, value: Some(state.at_worst), ..result }
            }
            _ => self.least_of(|state| Some(state.earned), ""),
        }
    }

    fn peak(&self) -> LimitResult {
        let result = self.least_of(|state| Some(to_decimal(state.peak?.value)), "reached ");
        let index = self.limit.channels.iter().position(|name| *name == result.channel);
        let peak = index.and_then(|index| self.limit_state.channels[index].peak);
        LimitResult { time: peak.map_or(result.time, |peak| peak.time), ..result }
    }

    /// Returns the result for a channel that surely fell short of `min`, or else for the one with
    /// the least.
    fn least_of(&self, achieved: impl Fn(&ChannelState) -> Option<f64>, verb: &str) -> LimitResult {
        let min = self.limit.min.unwrap_or_default();
        let rank = |(index, state): (usize, &ChannelState)| {
            let value = achieved(state).filter(|_| state.is_seen)?;
            let is_met = value as f32 >= min as f32;
            let status = if is_met {
                LimitStatus::Met
            } else {
                self.shortfall_at(&self.limit.channels[index])
            };
            Some((status, -value, index))
        };
        let each = self.limit_state.channels.iter().enumerate().filter_map(rank);
        let Some((status, negated, index)) = each.reduce(|a, b| if b > a { b } else { a }) else {
            return self.result_at(0, LimitStatus::Unproven, String::new());
        };
        let unit = self.limit.unit();
        let channel = &self.limit.channels[index];
        let phase = self.in_phase();
        let text = format!("{verb}{} of {min}{unit} at {channel}{phase}", number(-negated, min));
        LimitResult { value: Some(-negated), ..self.result_at(index, status, text) }
    }

    fn spread(&self) -> LimitResult {
        let max = self.limit.max.unwrap_or_default();
        let channels = &self.limit.channels;
        let Some((located, upper)) = self.limit_state.widest else {
            let status = if channels.len() == 1 { LimitStatus::Met } else { LimitStatus::Unproven };
            return self.result_at(0, status, "there is no second value to compare".into());
        };
        let text = format!(
            "{} from {} up to {}{}; at most {max} allowed",
            self.amount(to_decimal(located.value), max),
            channels[located.channel],
            channels[upper],
            self.in_phase()
        );
        let result = self.result_at(located.channel, self.unless_breached(), text);
        LimitResult { value: Some(to_decimal(located.value)), time: located.time, ..result }
    }

    fn amount(&self, value: f64, limit: f64) -> String {
        if value.abs() >= f64::from(UNBOUNDED) / 2.0 {
            return if value > 0.0 { "above any limit" } else { "below any limit" }.into();
        }
        number(value, limit) + &self.limit.unit()
    }
}

/// Keeps 92.3 from becoming 92.30000305.
fn to_decimal(value: f32) -> f64 {
    value.to_string().parse().unwrap_or(value.into())
}

/// Formats a value to about three digits, or more if it would look like the limit. Against a limit
/// of 400, 399.96 is not shown as 400.
fn number(value: f64, limit: f64) -> String {
    if value as f32 == limit as f32 {
        return limit.to_string();
    }
    let usual = [100.0, 10.0].iter().filter(|&&size| value.abs() < size).count();
    let is_on_its_side = |text: &String| {
        text.parse::<f64>()
            .is_ok_and(|shown| shown.partial_cmp(&limit) == value.partial_cmp(&limit))
    };
    let mut texts = (usual..9).map(|decimals| format!("{value:.decimals$}"));
    texts.find(is_on_its_side).unwrap_or_else(|| value.to_string())
}

/// Formats two times as "12 of 30 min". The part is rounded away from the whole, so the two look
/// equal only if they are.
pub fn part_of(part: Millis, whole: Millis) -> String {
    let (size, unit) =
        if whole >= 120_000 && whole % 6000 == 0 { (60e3, "min") } else { (1e3, "s") };
    let tenths = part as f64 * 10.0 / size;
    let tenths = if part > whole { tenths.ceil() } else { tenths.floor() };
    format!("{} of {} {unit}", tenths / 10.0, whole as f64 / size)
}
