//! Turns the query parameters `from`, `to` and `last` into a range of time. For example, `last=8h`
//! means the eight hours up to now.

use std::ops::Range;
use std::time::Duration;

use serde::Deserialize;

use super::error::{ApiResult, bad_request};
use crate::clock;
use crate::model::{WallTime, Zone, parse_duration};

#[derive(Deserialize)]
pub struct TimeRangeQuery {
    pub from: Option<String>,
    pub to: Option<String>,
    /// Instead of `from`: a duration before `to`.
    last: Option<String>,
}

impl TimeRangeQuery {
    /// Returns the range. By default it ends now, and is `usual` long.
    pub fn or_recent(&self, zone: &Zone, usual: Duration) -> ApiResult<Range<WallTime>> {
        self.range(zone, clock::now().wall, usual)
    }

    fn range(
        &self,
        zone: &Zone,
        usual_end: WallTime,
        usual: Duration,
    ) -> ApiResult<Range<WallTime>> {
        let time = |text: &Option<String>| {
            text.as_ref()
                .map(|it| zone.parse(it, clock::now().wall))
                .transpose()
                .map_err(bad_request)
        };
        let to = time(&self.to)?.unwrap_or(usual_end);
        let last = self.last.as_deref().map_or(Ok(usual), parse_duration).map_err(bad_request)?;
        let from = time(&self.from)?.unwrap_or(WallTime(to.0 - last.as_millis() as i64));
        if from < to { Ok(from..to) } else { Err(bad_request("`from` must be before `to`")) }
    }

    /// Returns the range. By default it is open at both ends, since records can be dated in the
    /// future after the clock has been put back.
    pub fn or_all(&self, zone: &Zone) -> ApiResult<Range<WallTime>> {
        // `last` counts back from now.
        let usual_end = if self.from.is_some() { WallTime::MAX } else { clock::now().wall };
        let range = self.range(zone, usual_end, WallTime::MAX.since(WallTime::MIN))?;
        Ok(range.start..if self.to.is_some() { range.end } else { WallTime::MAX })
    }
}
