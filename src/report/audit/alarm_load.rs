//! Counts a period's alarms, and compares the load with the figures that ISA-18.2 gives for one operator.
//!
//! An alarm counts when it is raised, unless it is suppressed or put aside then. It chatters if it is
//! raised three times within a minute, and it is standing if it stays active for over 24 hours.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use crate::model::{
    AlarmStatus, Change, Event, EventKind, Name, Timed, WallTime, Zone, format_duration,
};
use crate::report::document::{Element, Text, Tone, heading, plain};

const USUAL_PER_HOUR: f64 = 6.0;
const MAX_PER_HOUR: f64 = 12.0;
const TEN_MINUTES_MS: i64 = 600_000;
/// More alarms than this in ten minutes are a flood.
const MAX_IN_TEN_MINUTES: u64 = 10;
const MAX_FLOODED_PERCENT: f64 = 1.0;
const CHATTER_WITHIN: Duration = Duration::from_secs(60);
const STANDING_AFTER: Duration = Duration::from_secs(24 * 3600);
const MAX_STANDING: usize = 4;
const MAX_NAMED: usize = 10;

#[derive(Default)]
struct AlarmTally {
    count: u64,
    /// When it was raised the last two times, the earlier first.
    last_raised: [Option<WallTime>; 2],
    has_chattered: bool,
    active_since: Option<WallTime>,
    longest_active: Duration,
}

pub struct AlarmLoad {
    times: Range<WallTime>,
    /// By channel and rule.
    alarms: BTreeMap<(Name, Name), AlarmTally>,
    /// How many alarms each ten minutes had, by their number since 1970.
    by_ten_minutes: BTreeMap<i64, u64>,
}

impl AlarmTally {
    fn end_activity(&mut self, time: WallTime) {
        self.longest_active =
            self.longest_active.max(time.since(self.active_since.take().unwrap_or(time)));
    }
}

impl AlarmLoad {
    pub fn new(times: Range<WallTime>, before: &[Timed<AlarmStatus>]) -> Self {
        let active =
            before.iter().filter(|it| it.body.active).map(|Timed { time, body, .. }| {
                (
                    (body.channel.clone(), body.rule.clone()),
                    AlarmTally { active_since: Some(*time), ..AlarmTally::default() },
                )
            });
        Self { times, alarms: active.collect(), by_ten_minutes: BTreeMap::new() }
    }

    pub fn take(&mut self, Timed { time, body, .. }: &Event) {
        let EventKind::Alarm { change, status, .. } = body else { return };
        let tally = self.alarms.entry((status.channel.clone(), status.rule.clone())).or_default();
        // An unset clock must not make an alarm seem to stand for decades.
        let clamped = (*time).clamp(self.times.start.min(self.times.end), self.times.end);
        if status.active && *change != Change::Removed {
            tally.active_since.get_or_insert(clamped);
        } else {
            tally.end_activity(clamped);
        }
        if *change == Change::Raised && !status.suppressed && !status.state.is_put_aside() {
            let [earlier, last] = tally.last_raised;
            tally.has_chattered |= earlier
                .is_some_and(|it| time.0.abs_diff(it.0) <= CHATTER_WITHIN.as_millis() as u64);
            tally.last_raised = [last, Some(*time)];
            tally.count += 1;
            *self.by_ten_minutes.entry(time.0.div_euclid(TEN_MINUTES_MS)).or_default() += 1;
        }
    }

    /// Returns the rows of the comparison: the measure, the period's figure, and the standard's.
    fn figures(&self, zone: &Zone) -> Vec<Vec<Text>> {
        let length_ms = (self.times.end.0 - self.times.start.0).max(1);
        let total: u64 = self.by_ten_minutes.values().sum();
        let per_hour = total as f64 * 3.6e6 / length_ms as f64;
        let slots = (self.times.end.0 - 1).div_euclid(TEN_MINUTES_MS)
            - self.times.start.0.div_euclid(TEN_MINUTES_MS)
            + 1;
        let floods =
            self.by_ten_minutes.values().filter(|&&count| count > MAX_IN_TEN_MINUTES).count();
        let flooded_percent = 100.0 * floods as f64 / slots.max(1) as f64;
        let busiest = self.by_ten_minutes.iter().max_by_key(|(_, count)| **count);
        let most = busiest.map_or("0".into(), |(slot, count)| {
            format!("{count}, from {}", zone.show(WallTime(slot * TEN_MINUTES_MS)))
        });
        let chattering = self.alarms.values().filter(|it| it.has_chattered).count();
        let standing = self.alarms.values().filter(|it| it.longest_active > STANDING_AFTER).count();
        let row = |measure: &str, figure: String, is_over: bool, target: String| {
            let figure = if is_over {
                Tone::Doubt.text(figure + " (above the figure)")
            } else {
                plain(figure)
            };
            vec![plain(measure), figure, plain(target)]
        };
        vec![
            row("Alarms", total.to_string(), false, String::new()),
            row(
                "Alarms an hour, on average",
                format!("{per_hour:.2}"),
                per_hour > MAX_PER_HOUR,
                format!("about {USUAL_PER_HOUR}, and {MAX_PER_HOUR} at most"),
            ),
            row(
                "Ten-minute periods with more than 10",
                format!("{flooded_percent:.2} %"),
                flooded_percent >= MAX_FLOODED_PERCENT,
                format!("under {MAX_FLOODED_PERCENT} %"),
            ),
            row("Most in ten minutes", most, false, String::new()),
            row("Alarms that chattered", chattering.to_string(), chattering > 0, "none".into()),
            row(
                "Alarms that stood for over 24 h",
                standing.to_string(),
                standing > MAX_STANDING,
                format!("fewer than {}", MAX_STANDING + 1),
            ),
        ]
    }

    pub fn into_section(mut self, zone: &Zone) -> Vec<Element> {
        for tally in self.alarms.values_mut() {
            tally.end_activity(self.times.end);
        }
        let mut elements = vec![
            heading("Alarm load"),
            Element::Table(vec!["Measure", "This period", "ISA-18.2, for one operator"], self.figures(zone)),
            Tone::Soft.paragraph(
                "The standard's figures are quoted second-hand. Alarms that were suppressed or put aside are not counted. \
                 An alarm chatters if it is raised three times within a minute.",
            ),
        ];
        let mut named: Vec<_> = self
            .alarms
            .iter()
            .filter(|(_, it)| it.count > 0 || it.longest_active > STANDING_AFTER)
            .collect();
        named.sort_by_key(|(_, tally)| std::cmp::Reverse(tally.count));
        let is_notable = |(rank, (_, it)): &(usize, (_, &AlarmTally))| {
            *rank < MAX_NAMED || it.has_chattered || it.longest_active > STANDING_AFTER
        };
        let row = |(_, ((channel, rule), tally)): (usize, (&(Name, Name), &AlarmTally))| {
            let longest = format_duration(Duration::from_secs(tally.longest_active.as_secs()));
            [
                format!("{rule} at {channel}"),
                tally.count.to_string(),
                longest,
                if tally.has_chattered { "yes" } else { "no" }.into(),
            ]
            .map(plain)
            .to_vec()
        };
        let rows: Vec<_> = named.into_iter().enumerate().filter(is_notable).map(row).collect();
        if !rows.is_empty() {
            elements.push(Element::Subheading(
                "The ten most frequent, and any that chattered or stood".into(),
            ));
            elements
                .push(Element::Table(vec!["Alarm", "Raised", "Longest active", "Chattered"], rows));
        }
        elements
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The period is two days, which are 48 hours and 288 times ten minutes.
    #[test]
    fn a_flood_a_chattering_alarm_and_a_standing_one_are_counted() {
        let mut load = AlarmLoad::new(WallTime(0)..WallTime(2 * 86_400_000), &[]);
        let mut change = |second: i64, rule: &str, change: &str, state: &str| {
            let json = serde_json::json!({
                "time": WallTime(1000 * second), "type": "alarm", "change": change, "channel": "c", "rule": rule, "severity": "warning",
                "active": change == "raised", "acknowledged": false, "state": state, "suppressed": false,
            });
            load.take(&serde_json::from_value(json).unwrap());
        };
        for second in (0..11).map(|count| 20 * count) {
            change(second, "door", "raised", "unacknowledged");
            change(second + 5, "door", "cleared", "returned");
        }
        change(3600, "vitality", "raised", "unacknowledged");
        change(80_000, "quiet", "raised", "shelved");
        change(80_001, "quiet", "cleared", "shelved");
        let Element::Table(_, rows) = &load.into_section(&Zone::default())[1] else {
            panic!("a table is expected")
        };
        let figures: Vec<_> =
            rows.iter().map(|row| row[1].text.split([',', '(']).next().unwrap().trim()).collect();
        assert_eq!(figures, ["12", "0.25", "0.35 %", "11", "1", "1"]);
    }
}
