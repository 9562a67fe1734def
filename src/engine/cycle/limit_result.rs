//! How a gauge stands against its limit: what decided that, where and when.

use super::gaps::{Gaps, WHOLE_CHAMBER};
use super::limit_state::{Gauge, Mark, Spot};
use super::observation::{MIN_PRESSURE_HPA, UNBOUNDED};
use super::timeline::{Millis, Moment, from_seconds, seconds};
use crate::model::{Field, LimitKind, Measurand, Name, RecipeLimit, WallTime};

pub struct Finding {
    pub name: String,
    pub standing: Standing,
    pub limit: f64,
    pub value: Option<f64>,
    pub channel: Name,
    pub time: WallTime,
    pub text: String,
}

#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub enum Standing {
    Met,
    /// Not met, but data are missing or still to come.
    Unproven,
    /// Not met, and no data are missing that would meet it.
    Short,
    /// Data are missing that cannot come any more.
    Missed,
    /// No further data could mend it.
    Broken,
}

pub struct Situation<'a> {
    pub now: Moment,
    pub gaps: &'a Gaps,
    pub max_gap: Millis,
    pub is_over: bool,
}

struct Inquiry<'a> {
    limit: &'a RecipeLimit,
    gauge: &'a Gauge,
    situation: &'a Situation<'a>,
}

pub fn find(limit: &RecipeLimit, gauge: &Gauge, situation: &Situation<'_>) -> Finding {
    let inquiry = Inquiry { limit, gauge, situation };
    let mut finding = match limit.kind {
        _ if gauge.scope.is_none() => return inquiry.phase_never_came(),
        LimitKind::Throughout => inquiry.band(),
        LimitKind::AtStart | LimitKind::AtEnd => inquiry.moment(),
        LimitKind::Hold => inquiry.hold(),
        LimitKind::Total => inquiry.total(),
        LimitKind::Peak => inquiry.peak(),
        LimitKind::Spread => inquiry.spread(),
    };
    let unseen = gauge.spots.iter().position(|spot| !spot.is_seen);
    if let Some(index) = unseen.filter(|_| limit.kind.is_continuous())
        && matches!(finding.standing, Standing::Met | Standing::Unproven)
    {
        let text = format!("no good value at {}{}", limit.channels[index], inquiry.in_phase());
        finding = Finding { value: None, ..inquiry.at(index, Standing::Unproven, text) };
    }
    if let Some((time, why)) = inquiry.hidden_breach().filter(|_| finding.standing == Standing::Met)
    {
        finding = Finding {
            standing: Standing::Missed,
            time,
            text: format!("{}; but {why}", finding.text),
            ..finding
        };
    }
    if finding.standing != Standing::Met && gauge.saw_thin_gas {
        finding.text += &format!("; ppm earns nothing below {MIN_PRESSURE_HPA} hPa");
    }
    if finding.standing == Standing::Short && gauge.saw_tail {
        finding.text += "; nothing is earned after end_delay below start_ppm";
    }
    finding
}

impl Inquiry<'_> {
    fn at(&self, index: usize, standing: Standing, text: String) -> Finding {
        let (limit, until) = (self.limit, self.gauge.scope.and_then(|scope| scope.until));
        Finding {
            name: limit.name.to_string(),
            standing,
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

    /// A gap can hide more of anything, so a shortfall stands only where the data are whole.
    fn shortfall_at(&self, channel: &str) -> Standing {
        let is_whole = self.situation.gaps.are_within(self.situation.max_gap, Some(channel));
        if is_whole { Standing::Short } else { Standing::Unproven }
    }

    /// How a gap, even one that is allowed, would have earned the pass.
    fn hidden_breach(&self) -> Option<(WallTime, String)> {
        if let Some(time) = self.gauge.unseen_edge {
            return Some((time, "the phase changed while the marker could not be read".into()));
        }
        let (max, gaps) = (self.limit.max?, self.situation.gaps);
        let is_dose = self.limit.quantity == Measurand::Field(Field::Dose);
        let may_exceed = |(channel, spot): &(&Name, &Spot)| match self.limit.kind {
            _ if is_dose => !gaps.are_within(0, Some(channel)),
            LimitKind::Total => (spot.at_worst + spot.hidden) as f32 > max as f32,
            _ => false,
        };
        let (channel, _) = self.limit.channels.iter().zip(&self.gauge.spots).find(may_exceed)?;
        Some((
            self.situation.now.wall,
            format!("the gaps at {channel} may hide more than {max} allows"),
        ))
    }

    fn unless_breached(&self) -> Standing {
        if self.gauge.is_breached(self.limit) { Standing::Broken } else { Standing::Met }
    }

    fn phase_never_came(&self) -> Finding {
        let phase = self.limit.phase.as_deref().unwrap_or_default();
        let text = match self.situation.is_over {
            true => format!("the phase {phase} never came"),
            false => format!("waits for {phase}"),
        };
        self.at(0, self.shortfall_at(WHOLE_CHAMBER), text)
    }

    /// The value that came nearest to a bound, or went furthest past it.
    fn nearest(&self, gauge: &Gauge, when: &str) -> Option<Finding> {
        let room = |mark: Mark, bound: f64, sign: f32| sign * (mark.value - bound as f32);
        let low = gauge
            .lowest
            .zip(self.limit.min)
            .map(|(it, min)| (room(it, min, 1.0), it, min, "least"));
        let high = gauge
            .highest
            .zip(self.limit.max)
            .map(|(it, max)| (room(it, max, -1.0), it, max, "most"));
        let (_, mark, limit, side) =
            low.into_iter().chain(high).min_by(|a, b| a.0.total_cmp(&b.0))?;
        let (amount, channel) =
            (self.amount(widen(mark.value), limit), &self.limit.channels[mark.spot]);
        let text = format!("{amount} at {channel}{when}; at {side} {limit} allowed");
        let value = (mark.value.abs() < UNBOUNDED).then(|| widen(mark.value));
        Some(Finding {
            limit,
            value,
            time: mark.time,
            ..self.at(mark.spot, self.unless_breached(), text)
        })
    }

    fn band(&self) -> Finding {
        self.nearest(self.gauge, &self.in_phase())
            .unwrap_or_else(|| self.at(0, Standing::Unproven, String::new()))
    }

    fn moment(&self) -> Finding {
        let edge = if self.limit.kind == LimitKind::AtStart { "start" } else { "end" };
        let when = match &self.limit.phase {
            Some(phase) => format!(" at the {edge} of {phase}"),
            None => format!(" at the {edge}"),
        };
        let judged = self.nearest(self.gauge, &when);
        if let Some((index, time)) = self.gauge.unproven
            && !self.gauge.is_breached(self.limit)
        {
            let text = format!("no good value at {}{when}", self.limit.channels[index]);
            return Finding { time, ..self.at(index, Standing::Missed, text) };
        }
        judged.unwrap_or_else(|| {
            let mut ending_now = self.gauge.clone();
            ending_now.judge_moment(self.limit, self.situation.now);
            match self.nearest(&ending_now, " now") {
                Some(now) => {
                    Finding { standing: Standing::Unproven, text: now.text + &when, ..now }
                }
                None => self.at(0, Standing::Unproven, format!("is judged{when}")),
            }
        })
    }

    fn hold(&self) -> Finding {
        let (gauge, situation) = (self.gauge, self.situation);
        let wanted = from_seconds(self.limit.for_s.unwrap_or_default());
        let is_under_way = gauge.hold.longest < wanted && gauge.applies();
        let lateness = |spot: &Spot| spot.stretch.map_or(Millis::MAX, |stretch| stretch.0);
        let weakness = |&(_, spot): &(usize, &Spot)| match is_under_way {
            true => (0, -lateness(spot)),
            false => (if spot.is_seen { spot.longest_stretch } else { Millis::MAX }, 0),
        };
        let index = gauge.spots.iter().enumerate().min_by_key(weakness).map_or(0, |it| it.0);
        let is_whole = |channel: &Name| situation.gaps.are_within(0, Some(channel));
        let is_refuted = gauge.longest_unrefuted(situation.now.due) < wanted
            && situation.gaps.are_within(Millis::MAX, Some(WHOLE_CHAMBER));
        let standing = if gauge.hold.longest >= wanted {
            Standing::Met
        } else if is_refuted || self.limit.channels.iter().all(is_whole) {
            Standing::Short
        } else {
            Standing::Unproven
        };
        let held = if is_under_way { gauge.held() } else { gauge.hold.longest };
        let channel = &self.limit.channels[index];
        let text = format!("held {} at {channel}{}", part_of(held, wanted), self.in_phase());
        let finding = Finding { value: Some(seconds(held)), ..self.at(index, standing, text) };
        Finding { time: gauge.hold.time.unwrap_or(finding.time), ..finding }
    }

    fn total(&self) -> Finding {
        let spots = self.gauge.spots.iter().enumerate();
        let most = spots.max_by(|a, b| a.1.at_worst.total_cmp(&b.1.at_worst));
        match (self.limit.max.zip(most), self.limit.min) {
            (Some((max, (index, spot))), min)
                if min.is_none() || self.gauge.is_breached(self.limit) =>
            {
                let (amount, channel) =
                    (self.amount(spot.at_worst, max), &self.limit.channels[index]);
                let text =
                    format!("{amount} at {channel}{}; at most {max} allowed", self.in_phase());
                let finding = self.at(index, self.unless_breached(), text);
                Finding { limit: max, value: Some(spot.at_worst), ..finding }
            }
            _ => self.least_of(|spot| Some(spot.earned), ""),
        }
    }

    fn peak(&self) -> Finding {
        let finding = self.least_of(|spot| Some(widen(spot.peak?.value)), "reached ");
        let index = self.limit.channels.iter().position(|name| *name == finding.channel);
        let peak = index.and_then(|index| self.gauge.spots[index].peak);
        Finding { time: peak.map_or(finding.time, |peak| peak.time), ..finding }
    }

    /// The channel that surely fell short, or else the one with the least.
    fn least_of(&self, achieved: impl Fn(&Spot) -> Option<f64>, verb: &str) -> Finding {
        let min = self.limit.min.unwrap_or_default();
        let weigh = |(index, spot): (usize, &Spot)| {
            let value = achieved(spot).filter(|_| spot.is_seen)?;
            let is_met = value as f32 >= min as f32;
            let standing =
                if is_met { Standing::Met } else { self.shortfall_at(&self.limit.channels[index]) };
            Some((standing, -value, index))
        };
        let each = self.gauge.spots.iter().enumerate().filter_map(weigh);
        let Some((standing, negated, index)) = each.reduce(|a, b| if b > a { b } else { a }) else {
            return self.at(0, Standing::Unproven, String::new());
        };
        let (unit, channel, phase) =
            (self.limit.unit(), &self.limit.channels[index], self.in_phase());
        let text = format!("{verb}{} of {min}{unit} at {channel}{phase}", number(-negated, min));
        Finding { value: Some(-negated), ..self.at(index, standing, text) }
    }

    fn spread(&self) -> Finding {
        let (max, channels) = (self.limit.max.unwrap_or_default(), &self.limit.channels);
        let Some((mark, upper)) = self.gauge.widest else {
            let standing = if channels.len() == 1 { Standing::Met } else { Standing::Unproven };
            return self.at(0, standing, "there is no second value to compare".into());
        };
        let text = format!(
            "{} from {} up to {}{}; at most {max} allowed",
            self.amount(widen(mark.value), max),
            channels[mark.spot],
            channels[upper],
            self.in_phase()
        );
        let finding = self.at(mark.spot, self.unless_breached(), text);
        Finding { value: Some(widen(mark.value)), time: mark.time, ..finding }
    }

    fn amount(&self, value: f64, limit: f64) -> String {
        if value.abs() >= f64::from(UNBOUNDED) / 2.0 {
            return if value > 0.0 { "above any limit" } else { "below any limit" }.into();
        }
        number(value, limit) + &self.limit.unit()
    }
}

/// Keeps 92.3 from becoming 92.30000305.
fn widen(value: f32) -> f64 {
    value.to_string().parse().unwrap_or(value.into())
}

/// Three digits or so, and as many more as it takes not to look like the limit.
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

/// "12 of 30 min". The part never looks like the whole unless it is.
pub fn part_of(part: Millis, whole: Millis) -> String {
    let (size, unit) =
        if whole >= 120_000 && whole % 6000 == 0 { (60e3, "min") } else { (1e3, "s") };
    let tenths = part as f64 * 10.0 / size;
    let tenths = if part > whole { tenths.ceil() } else { tenths.floor() };
    format!("{} of {} {unit}", tenths / 10.0, whole as f64 / size)
}
