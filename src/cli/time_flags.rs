//! Reads the times that `--from`, `--to` and their like are given.

use std::ops::Range;

use anyhow::Result;

use super::usage;
use crate::model::{WallTime, Zone, parse_duration};

/// Takes a date, a date and a time, or how long ago.
pub fn parse_time(text: &str, zone: &Zone) -> Result<WallTime> {
    let now = crate::clock::now().wall;
    let ago = parse_duration(text.trim_end_matches("ago").trim());
    let ago = ago.map(|duration| WallTime(now.0 - duration.as_millis() as i64));
    ago.or_else(|_| zone.parse(text, now)).map_err(usage)
}

/// An end that is not given is open.
pub fn parse_range(from: Option<&str>, to: Option<&str>, zone: &Zone) -> Result<Range<WallTime>> {
    let time = |text: Option<&str>, open| text.map_or(Ok(open), |it| parse_time(it, zone));
    let times = time(from, WallTime::MIN)?..time(to, WallTime::MAX)?;
    if times.is_empty() { Err(usage("--from must be before --to")) } else { Ok(times) }
}
