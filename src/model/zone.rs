//! The site's time zone, for what people read and type. Machine formats stay UTC.

use jiff::civil::DateTime;
use jiff::tz::TimeZone;

use super::WallTime;

/// Without one, times are UTC.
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

    /// A site that has set no zone keeps RFC 3339 in its tables, which scripts may read.
    pub fn cell(&self, time: WallTime) -> String {
        if self.0.is_some() { self.show(time) } else { time.to_string() }
    }

    /// A date or a time without an offset is local. One that a change of clocks skips or repeats is refused.
    pub fn parse(&self, text: &str) -> Result<WallTime, String> {
        let joined = text.trim().replacen(" +", "+", 1).replacen(" -", "-", 1);
        if let Ok(time) = joined.parse::<jiff::Timestamp>() {
            return Ok(WallTime(time.as_millisecond()));
        }
        let (Some(zone), Ok(local)) = (&self.0, joined.parse::<DateTime>()) else {
            return text.parse();
        };
        let (found, is_date) = (zone.to_ambiguous_timestamp(local), joined.len() == 10);
        let time = if is_date { found.compatible() } else { found.unambiguous() };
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
        for (typed, utc, shown) in [
            ("2026-01-15", "2026-01-14T23:00:00Z", "2026-01-15 00:00:00 +01:00"),
            ("2026-07-15 08:30", "2026-07-15T06:30:00Z", "2026-07-15 08:30:00 +02:00"),
            ("2026-07-15T08:30:00Z", "2026-07-15T08:30:00Z", "2026-07-15 10:30:00 +02:00"),
        ] {
            let time = utc.parse().unwrap();
            assert_eq!([zone.parse(typed), zone.parse(shown)], [Ok(time), Ok(time)]);
            assert_eq!(zone.show(time), shown);
        }
        for text in ["2026-10-25 02:30", "2026-03-29 02:30", "15.01.2026"] {
            assert!(zone.parse(text).is_err(), "{text}");
        }
        assert!(Zone::default().parse("2026-07-15 08:30").is_err());
    }
}
