//! Times and durations, and how they are read and written.
//!
//! Records use wall time. Schedules and delays use monotonic time, and a `Stamp` has both.
//!
//! This file also defines when data count as missing. The stale timeout is three intervals, and at
//! least 1 s. For example, it is 6 s for a point that is polled every 2 s.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::core::unit::{parse_number, split_number};

/// Times are kept to the millisecond, and InfluxDB keeps one point for each. So no poll or reading
/// follows another within this, even after one that ran late, or after a reload.
pub const MIN_SPACING: Duration = Duration::from_millis(1);

/// A clock that steps back by this much or more has probably been corrected, so its times are not
/// suspect. A suspect time is therefore less than this behind, unless the clock is unset.
pub const MAX_STEP_BACK: Duration = Duration::from_secs(25 * 3600);

/// Milliseconds since 1970, UTC. Written as RFC 3339 with milliseconds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub struct WallTime(pub i64);

impl WallTime {
    pub const MIN: Self = Self(-(1 << 46));
    pub const MAX: Self = Self(1 << 47);
    /// 2026-01-01. peroxd did not exist before, so an earlier clock has not been set.
    pub const EARLIEST: Self = Self(1_767_225_600_000);

    pub fn is_unset(self) -> bool {
        self < Self::EARLIEST
    }

    pub fn plus(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.as_millis() as i64))
    }

    /// Zero if `earlier` is not earlier.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0).max(0) as u64)
    }

    pub fn timestamp(self) -> jiff::Timestamp {
        jiff::Timestamp::from_millisecond(self.0).unwrap_or_default()
    }
}

impl fmt::Display for WallTime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.3}", self.timestamp())
    }
}

impl FromStr for WallTime {
    type Err = String;

    /// Reads RFC 3339, or a date, which starts at midnight UTC.
    fn from_str(text: &str) -> Result<Self, String> {
        let full = if text.len() == 10 { format!("{text}T00:00:00Z") } else { text.to_owned() };
        full.parse::<jiff::Timestamp>().map(|time| Self(time.as_millisecond())).map_err(|_| {
            format!(
                "`{text}` is not a time; write 2026-01-15 or 2026-01-15T08:30:00Z, with its zone"
            )
        })
    }
}

impl Serialize for WallTime {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for WallTime {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

/// One moment on both clocks.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Stamp {
    pub wall: WallTime,
    /// Since the process started.
    pub mono: Duration,
    /// The clock is unset, or has stepped back over times that are already on record.
    pub suspect: bool,
}

/// A record with its time, as one flat JSON object.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Timed<T> {
    pub time: WallTime,
    #[serde(default, skip_serializing_if = "super::is_false")]
    pub time_suspect: bool,
    #[serde(flatten)]
    pub body: T,
}

impl<T> Timed<T> {
    pub fn new(at: Stamp, body: T) -> Self {
        Self { time: at.wall, time_suspect: at.suspect, body }
    }
}

/// Reads `500ms`, `1.5s`, `10min`, `1h30m`, `90d` or `1y`. A month has 30 days, and a year 365.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let refuse = || {
        format!(
            "`{text}` is not a duration; write a number and ms, s, min, h, d, w, mo or y, such as \"500ms\""
        )
    };
    let mut rest = text;
    let mut seconds = 0.0;
    loop {
        let (number, tail) = split_number(rest);
        let (unit, tail) =
            tail.split_at(tail.find(|c: char| !c.is_alphabetic()).unwrap_or(tail.len()));
        let size = match &*unit.to_lowercase() {
            _ if unit == "M" => {
                return Err(format!("is `{text}` in minutes or months? Write min or mo"));
            }
            "ms" | "msec" | "millisecond" | "milliseconds" => 1e-3,
            "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
            "m" | "min" | "mins" | "minute" | "minutes" => 60.0,
            "h" | "hr" | "hrs" | "hour" | "hours" => 3600.0,
            "d" | "day" | "days" => 86_400.0,
            "w" | "wk" | "wks" | "week" | "weeks" => 7.0 * 86_400.0,
            "mo" | "mos" | "month" | "months" => 30.0 * 86_400.0,
            "y" | "yr" | "yrs" | "year" | "years" => 365.0 * 86_400.0,
            _ => return Err(refuse()),
        };
        if number.is_empty() || number.starts_with(['-', '−', '–']) {
            return Err(refuse());
        }
        seconds += parse_number(number)? * size;
        rest = tail.trim_start();
        if rest.is_empty() {
            // A century keeps every sum of times far from overflow.
            return if seconds <= 3.2e9 {
                Ok(Duration::from_micros((seconds * 1e6).round() as u64))
            } else {
                Err(refuse())
            };
        }
    }
}

/// The inverse of [`parse_duration`], to the two largest units.
pub fn format_duration(duration: Duration) -> String {
    let seconds = duration.as_secs();
    let pair = |large: u64, name: &str, small: u64, small_name: &str| match seconds % large / small
    {
        0 => format!("{}{name}", seconds / large),
        rest => format!("{}{name} {rest}{small_name}", seconds / large),
    };
    match seconds {
        0 => format!("{}ms", duration.as_millis()),
        1..60 => format!("{}s", (duration.as_secs_f64() * 10.0).round() / 10.0),
        60..3600 => pair(60, "min", 1, "s"),
        3600..86_400 => pair(3600, "h", 60, "min"),
        _ => pair(86_400, "d", 3600, "h"),
    }
}

/// Writes the unit in full, as in "6 minutes", for where the user may have mistaken a unit's
/// letter.
pub fn spell_duration(duration: Duration) -> String {
    let units = [(86_400.0, "day"), (3600.0, "hour"), (60.0, "minute")];
    let seconds = duration.as_secs_f64();
    let (size, name) =
        units.into_iter().find(|&(size, _)| seconds >= size).unwrap_or((1.0, "second"));
    let count = (seconds / size * 10.0).round() / 10.0;
    format!("{count} {name}{}", if count == 1.0 { "" } else { "s" })
}

/// Three short intervals can pass while the bus waits for another unit, although this input is
/// healthy.
const MIN_STALE_TIMEOUT: Duration = Duration::from_secs(1);

/// How long an input may go without a usable value before it counts as missing.
pub fn stale_timeout(interval: Duration) -> Duration {
    (3 * interval).max(MIN_STALE_TIMEOUT)
}

/// Rounds the time between two usable values to whole intervals. Returns that if it is long enough
/// to be a gap.
pub fn as_gap(between: Duration, interval: Duration) -> Option<Duration> {
    let intervals = between.div_duration_f64(interval).round() as u32;
    Some(interval * intervals).filter(|&length| length >= stale_timeout(interval))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_rfc_3339_with_milliseconds() {
        assert_eq!(WallTime(1_768_465_800_250).to_string(), "2026-01-15T08:30:00.250Z");
        assert_eq!(WallTime(0).to_string(), "1970-01-01T00:00:00.000Z");
        assert_eq!("2026-01-15T09:30:00.25+01:00".parse(), Ok(WallTime(1_768_465_800_250)));
    }

    #[test]
    fn durations_are_read_with_their_units() {
        for (text, millis) in [
            ("500ms", 500),
            ("1,5 s", 1500),
            ("1h30m", 5_400_000),
            ("90d", 7_776_000_000),
            ("3mo", 7_776_000_000),
            ("2w", 1_209_600_000),
            ("1 Year", 31_536_000_000),
        ] {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        for text in ["", "5", "-1s", "s", "1e30d", "5 parsecs", "6M"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }
}
