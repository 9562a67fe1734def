//! A calendar day, and the ways in which probes and people spell one.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::model::WallTime;

const DAY_MS: i64 = 86_400_000;
/// A probe that was never calibrated may give the first day of its clock, such as 1970-01-01.
const YEARS: std::ops::RangeInclusive<u32> = 1990..=2200;
const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];

/// It is written as 2026-01-15, and starts at midnight UTC.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Day(WallTime);

impl Day {
    pub fn of(time: WallTime) -> Self {
        Self(WallTime(time.0.div_euclid(DAY_MS) * DAY_MS))
    }

    pub fn start(self) -> WallTime {
        self.0
    }

    /// Whether this day has not begun yet in any time zone.
    pub fn is_after(self, now: WallTime) -> bool {
        self.0.0 > now.0 + DAY_MS
    }
}

impl fmt::Display for Day {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.10}", self.0.to_string())
    }
}

impl FromStr for Day {
    type Err = String;

    /// Whatever follows the date, such as a time or a place, is ignored.
    fn from_str(text: &str) -> Result<Self, String> {
        let day = year_month_day(text).filter(|[year, ..]| YEARS.contains(year));
        let time =
            day.and_then(|[year, month, day]| format!("{year}-{month:02}-{day:02}").parse().ok());
        time.map(Self).ok_or_else(|| {
            let text: String = text.chars().take(40).flat_map(char::escape_debug).collect();
            format!("`{text}` is not a date that can be read in one way only; write one such as 2026-01-15")
        })
    }
}

/// Splits text into runs of digits and runs of letters.
fn words(text: &str) -> Vec<&str> {
    let kind = |byte: &u8| (byte.is_ascii_digit(), byte.is_ascii_alphabetic());
    let runs = text.as_bytes().chunk_by(|a, b| kind(a) == kind(b));
    runs.filter(|run| run[0].is_ascii_alphanumeric()).flat_map(str::from_utf8).collect()
}

fn year_month_day(text: &str) -> Option<[u32; 3]> {
    let number = |word: &str| word.parse::<u32>().ok();
    let named = |word: &str| {
        let is_it = |name: &&str| word.len() >= 3 && name.starts_with(&word.to_lowercase());
        Some(1 + MONTHS.iter().position(is_it)? as u32)
    };
    match words(text)[..] {
        // The digits of a time may follow at once.
        [digits, ..] if [8, 12, 14].contains(&digits.len()) && number(&digits[..8]).is_some() => {
            Some([number(&digits[..4])?, number(&digits[4..6])?, number(&digits[6..8])?])
        }
        [year, month, day, ..] if year.len() == 4 && number(year).is_some() => {
            Some([number(year)?, number(month).or(named(month))?, number(day)?])
        }
        [first, second, year, ..] if year.len() == 4 => {
            let (month, day) = match (number(first), number(second)) {
                (None, day) => (named(first)?, day?),
                (day, None) => (named(second)?, day?),
                (Some(month), Some(day @ 13..)) => (month, day),
                // Only with dots is the day always first. 01/02/2026 could be either.
                (Some(day), Some(month))
                    if day > 12 || day == month || text.contains(&format!("{first}.{second}.")) =>
                {
                    (month, day)
                }
                _ => return None,
            };
            Some([number(year)?, month, day])
        }
        _ => None,
    }
}

impl TryFrom<String> for Day {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse().map(Self::of)
    }
}

impl From<Day> for String {
    fn from(day: Day) -> Self {
        day.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_usual_spellings_are_read() {
        for text in [
            "2026-03-14",
            "20260314",
            "20260314093000",
            "2026/03/14",
            "2026.3.14",
            "14.03.2026",
            "14/03/2026",
            "03/14/2026",
            "14-03-2026",
            "14 Mar 2026",
            "14-MAR-2026",
            "14MAR2026",
            "March 14, 2026",
            "2026-Mar-14",
            "2026-03-14T09:30:00Z",
            "2026-03-14 09:30",
            "20260314 @ Helsinki",
            " 2026-03-14 ",
        ] {
            assert_eq!(
                text.parse::<Day>().map(String::from).as_deref(),
                Ok("2026-03-14"),
                "{text}"
            );
        }
        assert_eq!("01.02.2026".parse::<Day>().unwrap().to_string(), "2026-02-01");
    }

    #[test]
    fn what_could_be_two_days_or_none_is_refused() {
        for text in [
            "",
            "01/02/2026",
            "01-02-2026",
            "14.03.26",
            "260314",
            "14032026",
            "2026-02-30",
            "2026-13-01",
            "0000-00-00",
            "1970-01-01",
            "2026-03",
            "never",
            "２０２６",
            "2026-03-140000000000",
        ] {
            assert!(text.parse::<Day>().is_err(), "{text}");
        }
    }
}
