//! The site's time zone, for showing times to people and reading the times that they type.
//!
//! Formats for other programs stay in UTC.

use jiff::civil::{Date, DateTime};
use jiff::tz::TimeZone;

use super::WallTime;

/// The accepted forms of a date. `01/02/2026` is not among them, because its day and month could be
/// either way round.
const DATES: [&str; 3] = ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y"];

/// If the site has set no zone, times are UTC.
#[derive(Debug, Clone, PartialEq, Default)]
pub struct Zone(pub Option<TimeZone>);

impl Zone {
    pub fn name(&self) -> Option<&str> {
        self.0.as_ref()?.iana_name()
    }

    fn at(&self, time: WallTime) -> jiff::ZonedDateTime {
        time.timestamp().to_zoned_datetime(self.0.clone().unwrap_or(TimeZone::UTC))
    }

    pub fn offset_minutes(&self, time: WallTime) -> i32 {
        self.at(time).offset().seconds() / 60
    }

    /// "2026-01-15 09:30:00 +01:00".
    pub fn show(&self, time: WallTime) -> String {
        self.at(time).strftime("%Y-%m-%d %H:%M:%S %:z").to_string()
    }

    /// Formats a time for a table. Without a zone it stays RFC 3339, because scripts may read the
    /// table.
    pub fn cell(&self, time: WallTime) -> String {
        if self.0.is_some() { self.show(time) } else { time.to_string() }
    }

    /// A date or a time without an offset is local, and so are `today` and `yesterday`. A time that
    /// a change of clocks skips or repeats is refused.
    pub fn parse(&self, text: &str, now: WallTime) -> Result<WallTime, String> {
        let (first, rest) = text.trim().split_once(' ').unwrap_or((text.trim(), ""));
        let today = self.at(now).date();
        let day = match &*first.to_lowercase() {
            "now" if rest.is_empty() => return Ok(now),
            "today" => Some(today),
            "yesterday" => today.yesterday().ok(),
            _ => DATES
                .iter()
                .find_map(|form| Date::strptime(form, first).ok().filter(|day| day.year() >= 1000)),
        };
        let day = day.map_or(first.into(), |day| day.to_string());
        let clock = rest.replace("UTC", "Z").replace(' ', "");
        let full = match clock.find(':') {
            _ if clock.is_empty() => day,
            Some(1) => format!("{day}T0{clock}"),
            _ => format!("{day}T{clock}"),
        };
        if let Ok(time) = full.parse::<jiff::Timestamp>() {
            return Ok(WallTime(time.as_millisecond()));
        }
        let local = full.parse::<DateTime>().ok().filter(|_| !full.contains('[')).ok_or_else(|| {
            format!("`{text}` is not a time; write 2026-01-15, \"2026-01-15 08:30\", 2026-01-15T08:30:00Z, today or yesterday")
        })?;
        let found = self.0.as_ref().unwrap_or(&TimeZone::UTC).to_ambiguous_timestamp(local);
        let time = if full.len() == 10 { found.compatible() } else { found.unambiguous() };
        time.map(|time| WallTime(time.as_millisecond())).map_err(|_| {
            format!("the clocks change at `{text}`, so it is no single time; add its offset")
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_follow_summer_time_and_a_repeated_hour_is_a_question() {
        let zone = Zone(TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").ok());
        let now = "2026-01-15T23:30:00Z".parse().unwrap();
        for (typed, utc, shown) in [
            ("today", "2026-01-15T23:00:00Z", "2026-01-16 00:00:00 +01:00"),
            ("Yesterday 8:30", "2026-01-15T07:30:00Z", "2026-01-15 08:30:00 +01:00"),
            ("15.01.2026 08:30", "2026-01-15T07:30:00Z", "2026-01-15 08:30:00 +01:00"),
            ("2026-01-15", "2026-01-14T23:00:00Z", "2026-01-15 00:00:00 +01:00"),
            ("2026-07-15 08:30", "2026-07-15T06:30:00Z", "2026-07-15 08:30:00 +02:00"),
            ("2026-07-15T08:30:00Z", "2026-07-15T08:30:00Z", "2026-07-15 10:30:00 +02:00"),
        ] {
            let time = utc.parse().unwrap();
            assert_eq!([zone.parse(typed, now), zone.parse(shown, now)], [Ok(time), Ok(time)]);
            assert_eq!(zone.show(time), shown);
        }
        for text in ["2026-10-25 02:30", "2026-03-29 02:30", "01/02/2026", "15.01.26"] {
            assert!(zone.parse(text, now).is_err(), "{text}");
        }
        assert_eq!(Zone::default().parse("2026-07-15 08:30", now), "2026-07-15T08:30:00Z".parse());
    }
}
