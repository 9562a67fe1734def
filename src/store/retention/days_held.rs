//! Estimates how many days of readings fit within the size cap, for `check` and `status`.

use rusqlite::Connection;

use super::size_cap;
use crate::store::{Error, Limits};

/// The benchmark measures this for noisy probes in a cycle.
const USUAL_BYTES_PER_READING: f64 = 33.0;
const DAY_S: f64 = 86_400.0;

impl Limits {
    /// Returns `None` if no readings are made. `bytes_per_reading` is the store's own figure, if it
    /// has one yet.
    pub fn days_held(
        self,
        readings_per_second: f64,
        bytes_per_reading: Option<f64>,
    ) -> Option<f64> {
        let daily =
            DAY_S * readings_per_second * bytes_per_reading.unwrap_or(USUAL_BYTES_PER_READING);
        (daily > 0.0).then(|| size_cap::file_bytes(self) as f64 / daily)
    }

    pub fn retention_days(self) -> f64 {
        self.retention.as_secs_f64() / DAY_S
    }
}

/// Measures the bytes per reading in the newest 84 packs, which is about a day at 1 Hz.
pub fn bytes_per_reading(connection: &Connection) -> Result<Option<f64>, Error> {
    let sql = "SELECT total(bytes) / sum(last_seq - after_seq) FROM (SELECT * FROM packs ORDER BY number DESC LIMIT 84)";
    Ok(connection.query_row(sql, [], |row| row.get(0))?)
}
