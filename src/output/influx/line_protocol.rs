//! Records as InfluxDB line protocol, with nanosecond times.
//!
//! influxdb2's own builder writes invalid lines for NaN, backslashes and newlines. Tags and field
//! keys here are checked names, so only string values need escaping.

use std::fmt::Write;

use crate::model::{AlarmStatus, EventKind, Health, Keyword, Name, Reading, Timed, WallTime};
use crate::store::{Heads, StoredEvent};

/// Well under InfluxDB's limit of 64 KiB to a string.
const LONGEST_TEXT: usize = 8000;

struct LineBuilder {
    text: String,
    separator: char,
}

impl LineBuilder {
    fn new(measurement: &str, tags: &[(&str, &str)]) -> Self {
        let mut text = String::with_capacity(400);
        text.push_str(measurement);
        for (key, value) in tags {
            text.extend([",", key, "=", value]);
        }
        Self { text, separator: ' ' }
    }

    fn raw(&mut self, key: &str, value: &str) -> &mut Self {
        self.text.push(std::mem::replace(&mut self.separator, ','));
        self.text.extend([key, "=", value]);
        self
    }

    fn float(&mut self, key: &str, value: Option<impl ryu::Float + Into<f64> + Copy>) -> &mut Self {
        match value.filter(|&value| value.into().is_finite()) {
            Some(value) => self.raw(key, ryu::Buffer::new().format_finite(value)),
            None => self,
        }
    }

    fn integer(&mut self, key: &str, value: i64) -> &mut Self {
        self.raw(key, &format!("{value}i"))
    }

    fn flag(&mut self, key: &str, value: bool) -> &mut Self {
        self.raw(key, if value { "true" } else { "false" })
    }

    fn string<'a>(&mut self, key: &str, value: impl Into<Option<&'a str>>) -> &mut Self {
        let Some(value) = value.into() else { return self };
        self.raw(key, "\"");
        for c in value.chars().take(LONGEST_TEXT) {
            self.text.extend(matches!(c, '"' | '\\').then_some('\\'));
            self.text.push(if c.is_control() { ' ' } else { c });
        }
        self.text.push('"');
        self
    }

    /// InfluxDB keeps one point for each series and time. Where two records could share a
    /// millisecond, the record's number goes into the nanoseconds: the same on every replay.
    fn at(&mut self, time: WallTime, seq: u64) -> String {
        let _ = writeln!(
            self.text,
            " {}",
            i128::from(time.0) * 1_000_000 + i128::from(seq % 1_000_000)
        );
        std::mem::take(&mut self.text)
    }
}

pub fn reading(gateway: &str, seq: Option<u64>, reading: &Reading) -> String {
    let mut line =
        LineBuilder::new("peroxd", &[("channel", &reading.channel), ("gateway", gateway)]);
    for (field, value) in reading.values.iter() {
        line.float(field.name(), Some(value));
    }
    for (name, value) in &reading.extras {
        line.float(name, Some(*value));
    }
    line.string("quality", reading.quality.name());
    if !reading.faults.is_empty() {
        line.string("faults", &*reading.fault_summary());
    }
    if reading.time_suspect {
        line.flag("time_suspect", true);
    }
    line.at(reading.time, seq.filter(|_| reading.time_suspect).unwrap_or(0))
}

/// One that `check` has polled, and that is on no record.
pub fn trial_reading(gateway: &str, polled: &Reading) -> String {
    reading(gateway, None, polled).replacen(' ', " write_test=1i,", 1)
}

/// A cycle stands at its start, with its end as a field: the form of a Grafana region.
pub fn time_of(stored: &StoredEvent) -> WallTime {
    if let EventKind::CycleEnd(cycle) = &stored.event.body {
        cycle.start
    } else {
        stored.event.time
    }
}

pub fn event(gateway: &str, stored: &StoredEvent) -> String {
    let time = stored.event.time;
    let kind = &stored.event.body;
    let mut line;
    match kind {
        EventKind::Alarm { change, status, by } => {
            let tags = [
                ("channel", &*status.channel),
                ("gateway", gateway),
                ("rule", &status.rule),
                ("severity", status.severity.name()),
            ];
            line = LineBuilder::new("peroxd_alarm", &tags);
            line.string("change", change.name()).string("state", status.state.name());
            line.flag("active", status.active)
                .flag("acknowledged", status.acknowledged)
                .flag("suppressed", status.suppressed);
            line.float("value", status.value)
                .float("limit", status.limit)
                .string("message", status.message.as_deref());
            line.string("operator", by.as_ref().map(|by| &*by.operator))
                .string("via", by.as_ref().map(|by| &*by.via))
                .string("comment", by.as_ref().and_then(|by| by.comment.as_deref()));
        }
        EventKind::CycleEnd(cycle) => {
            line = LineBuilder::new(
                "peroxd_cycle",
                &[("channel", &cycle.channel), ("gateway", gateway)],
            );
            line.integer("id", cycle.id as i64).integer("end_ms", cycle.end.unwrap_or(time).0);
            line.float("duration_s", Some(cycle.duration_s))
                .float("dose_ppm_min", Some(cycle.dose_ppm_min))
                .float("gap_s", Some(cycle.gap_s));
            line.float("peak_ppm", cycle.peak_ppm)
                .float("peak_rs_pct", cycle.peak_rs_pct)
                .float("min_dew_margin_k", cycle.min_dew_margin_k);
            line.integer("alarms", cycle.alarms.len() as i64)
                .string("verdict", cycle.verdict.map(Keyword::name));
            let recipe = cycle.recipe.as_ref().and_then(|recipe| recipe.name.as_deref());
            let channels: Vec<_> = cycle.channel_names().into_iter().map(|name| &**name).collect();
            line.integer("critical_alarms", cycle.count_critical_alarms().into())
                .string("reason", cycle.reason().as_deref())
                .string("recipe", recipe)
                .string("lot", cycle.lot())
                .string("channels", &*channels.join(","));
        }
        _ => {
            line = LineBuilder::new("peroxd_event", &[("gateway", gateway), ("type", kind.name())])
        }
    }
    line.integer("seq", stored.seq as i64)
        .string("text", &*kind.summary())
        .string("hash", &*hex::encode(stored.hash))
        .at(time_of(stored), stored.seq)
}

pub fn health(gateway: &str, health: &Timed<&Health>, heads: Heads) -> String {
    let mut line = LineBuilder::new("peroxd_health", &[("gateway", gateway)]);
    for (name, value) in health.body.totals() {
        line.integer(&name, value as i64);
    }
    line.string("head", &*heads.to_string()).at(health.time, 0)
}

/// Lets a dashboard find a chamber's channels.
pub fn member(gateway: &str, chamber: &str, channel: &str, time: WallTime) -> String {
    let tags = [("chamber", chamber), ("channel", channel), ("gateway", gateway)];
    LineBuilder::new("peroxd_chamber", &tags).flag("member", true).at(time, 0)
}

/// An alarm as it stands, so that a dashboard need not look far back for its last change. `None` for one that was removed.
pub fn alarm_state(
    gateway: &str,
    (channel, rule): &(Name, Name),
    alarm: Option<&Timed<AlarmStatus>>,
    now: WallTime,
) -> String {
    let mut line = LineBuilder::new(
        "peroxd_alarm_state",
        &[("channel", channel), ("gateway", gateway), ("rule", rule)],
    );
    line.string("state", alarm.map_or("removed", |alarm| alarm.body.state.name()))
        .flag("active", alarm.is_some_and(|alarm| alarm.body.active));
    if let Some(alarm) = alarm {
        line.string("severity", alarm.body.severity.name()).integer("since_ms", alarm.time.0);
    }
    line.at(now, 0)
}

/// Whether a line of ours has this field. What stands within quotes is text.
pub fn has_field(line: &str, field: &str) -> bool {
    let mut is_quoted = false;
    let mut is_escaped = false;
    let is_separator = |c: char| {
        is_quoted ^= c == '"' && !is_escaped;
        is_escaped = c == '\\' && !is_escaped;
        c == ',' && !is_quoted
    };
    let fields = line.split_once(' ').map_or("", |subsets| subsets.1);
    fields
        .split(is_separator)
        .any(|it| it.strip_prefix(field).is_some_and(|it| it.starts_with('=')))
}

/// A line that any working server takes, to tell bad lines from a bad server.
pub fn test_line(gateway: &str, time: WallTime) -> String {
    LineBuilder::new("peroxd_health", &[("gateway", gateway)]).integer("write_test", 1).at(time, 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_inside_its_quotes_and_what_is_not_finite_is_left_out() {
        let mut line = LineBuilder::new("m", &[("t", "v")]);
        line.string("s", "a\"b\\\nm x=1")
            .float("nan", Some(f64::NAN))
            .float("inf", Some(f32::INFINITY))
            .float("f", Some(20.0));
        assert_eq!(
            ["s", "f", "t", "x"].map(|key| has_field(r#"m,t=v s="\",x=\\",f=1 2"#, key)),
            [true, true, false, false]
        );
        assert_eq!(line.at(WallTime(2), 7), "m,t=v s=\"a\\\"b\\\\ m x=1\",f=20.0 2000007\n");
    }
}
