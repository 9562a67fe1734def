//! Reads the time of each row of a logger's file, for `peroxd judge`.
//!
//! The time comes from one column, from a date column and a time column, or from a fixed
//! `--interval`. A column holds text such as `31.01.2026 23:59`, or a number such as elapsed
//! minutes. The format is found from the first rows. If the day and the month could be swapped, the
//! user is asked. A time without a zone is taken as UTC.

use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use jiff::fmt::strtime;
use jiff::tz::Offset;

use super::number::DecimalMark;
use super::table::LoggerRow;
use crate::model::usage_error::usage;
use crate::model::{Field, Keyword, WallTime};

const DAY_MS: i64 = 86_400_000;
/// A number of seconds from this to ten times this counts from 1970, and not from the logger's
/// start.
const EPOCH_SECONDS: f64 = 1e9;
const TIME_WORDS: [&str; 12] = [
    "time",
    "date",
    "timestamp",
    "datetime",
    "elapsed",
    "zeit",
    "datum",
    "uhrzeit",
    "heure",
    "seconds",
    "minutes",
    "hours",
];
const DATE_FORMATS: [&str; 10] = [
    "%Y-%m-%dT",
    "%Y-%m-%d ",
    "%Y/%m/%d ",
    "%d.%m.%Y ",
    "%d/%m/%Y ",
    "%m/%d/%Y ",
    "%d-%m-%Y ",
    "%d-%b-%Y ",
    "%d %b %Y ",
    "",
];
const TIME_OF_DAY_FORMATS: [&str; 7] = [
    "%H:%M:%S%.f",
    "%H:%M:%S%.fZ",
    "%H:%M:%S%.f%:z",
    "%H:%M:%S%.f%z",
    "%H:%M",
    "%I:%M:%S%.f %p",
    "%I:%M %p",
];

/// The user's `--time`, `--time-format` and `--interval` flags.
#[derive(Default)]
pub struct TimeOptions {
    /// One column, or a date column and a time column.
    pub columns: Vec<String>,
    pub format: Option<String>,
    pub interval: Option<Duration>,
}

/// Gives each row its time. It must see the rows in the file's order.
pub struct TimeReader {
    columns: Vec<usize>,
    form: TimeFormat,
    rows: i64,
    last: Option<WallTime>,
}

enum TimeFormat {
    FixedInterval(Duration),
    /// The cell is a number. This has the milliseconds in its unit, and the file's decimal mark.
    Number(f64, DecimalMark),
    /// The cell is text in this `strptime` format.
    Text(String),
}

/// Finds a column by its heading, or by a number such as `#3`.
pub fn column_named(headings: &[String], name: &str) -> Option<usize> {
    let numbered =
        name.strip_prefix('#').and_then(|number| number.parse::<usize>().ok()?.checked_sub(1));
    let headed = headings.iter().position(|heading| heading.eq_ignore_ascii_case(name));
    headed.or(numbered.filter(|&index| index < headings.len()))
}

fn words(heading: &str) -> Vec<String> {
    heading
        .split(|c: char| !c.is_alphabetic())
        .filter(|it| !it.is_empty())
        .map(str::to_lowercase)
        .collect()
}

impl TimeReader {
    /// Finds the time columns and their format. `sample` is the file's first rows.
    pub fn new(
        headings: &[String],
        sample: &[LoggerRow],
        marks: DecimalMark,
        choices: &TimeOptions,
    ) -> Result<Self> {
        let keeper = |columns, form| Ok(Self { columns, form, rows: 0, last: None });
        if let Some(interval) = choices.interval {
            return keeper(Vec::new(), TimeFormat::FixedInterval(interval));
        }
        let named = |name: &String| {
            column_named(headings, name).ok_or(usage(format!("no column is headed `{name}`")))
        };
        let mut candidates = vec![choices.columns.iter().map(named).collect::<Result<Vec<_>>>()?];
        // Try pairs of columns that are headed like times, then each alone, then the first column.
        if choices.columns.is_empty() {
            let is_time = |&index: &usize| {
                // peroxd's own export has `time_to_saturation_s` and `time_suspect`.
                let heading = &*headings[index];
                Field::from_name(heading).is_none()
                    && heading != "time_suspect"
                    && words(heading).iter().any(|it| TIME_WORDS.contains(&&**it))
            };
            let found: Vec<usize> = (0..headings.len()).filter(is_time).collect();
            candidates = found
                .windows(2)
                .map(Vec::from)
                .chain(found.iter().chain([&0]).map(|&it| vec![it]))
                .collect();
        }
        for columns in candidates {
            let cells = sample.iter().map(|row| joined(row, &columns));
            let cells: Vec<_> =
                cells.filter(|cell| cell.starts_with(|c: char| c.is_ascii_digit())).collect();
            let form = match &choices.format {
                _ if cells.is_empty() => None,
                Some(format) => parse(format, &cells[0]).map(|_| TimeFormat::Text(format.clone())),
                None => find_text_format(&cells)?
                    .or_else(|| find_number_format(&headings[columns[0]], &cells[0], marks)),
            };
            if let Some(form) = form {
                return keeper(columns, form);
            }
        }
        Err(usage(
            "the rows' times cannot be read; name their column with --time and, if need be, its form with --time-format, or give --interval",
        ))
    }

    pub fn time_of(&mut self, row: &LoggerRow) -> Result<WallTime> {
        let cell = joined(row, &self.columns);
        let unreadable = || {
            anyhow!("`{:.40}` is not a time like those before it", cell.escape_debug().to_string())
        };
        let time = match &self.form {
            TimeFormat::FixedInterval(interval) => {
                WallTime(self.rows * interval.as_millis() as i64)
            }
            TimeFormat::Number(unit_ms, marks) => match marks.read(&cell) {
                Ok((number, "")) if (number * unit_ms).abs() < 1e14 => {
                    WallTime((number * unit_ms).round() as i64)
                }
                _ => return Err(unreadable()),
            },
            TimeFormat::Text(format) => {
                match (parse(format, &cell).ok_or_else(unreadable)?, self.last) {
                    // A time without a date gets the day that puts it nearest to the previous row.
                    ((time, false), Some(last)) => WallTime(
                        time.0 + (last.0 - time.0 + DAY_MS / 2).div_euclid(DAY_MS) * DAY_MS,
                    ),
                    ((time, _), _) => time,
                }
            }
        };
        self.rows += 1;
        self.last = Some(time);
        Ok(time)
    }
}

fn joined(row: &LoggerRow, columns: &[usize]) -> String {
    columns.iter().map(|&index| row.cell(index)).collect::<Vec<_>>().join(" ")
}

/// Returns the time, and whether the text has a date.
fn parse(format: &str, text: &str) -> Option<(WallTime, bool)> {
    let parts = strtime::parse(format, text).ok()?;
    if let Some(instant) = parts.timestamp() {
        return Some((WallTime(instant.as_millisecond()), true));
    }
    let date = if parts.day().is_some() { Some(parts.to_date().ok()?) } else { None };
    let civil = date.unwrap_or(jiff::civil::date(1970, 1, 1)).to_datetime(parts.to_time().ok()?);
    let instant = parts.offset().unwrap_or(Offset::UTC).to_timestamp(civil).ok()?;
    // `%Y` would take the 26 of 15.01.26 for the year 26.
    (civil.year() >= 1970).then_some((WallTime(instant.as_millisecond()), date.is_some()))
}

/// Finds the usual format that reads the first cell and the most others. It fails if another format
/// reads as many cells, but gives different times.
fn find_text_format(cells: &[String]) -> Result<Option<TimeFormat>> {
    let short = DATE_FORMATS[3..7].iter().map(|date| date.replace("%Y", "%y"));
    let dates = DATE_FORMATS.map(String::from).into_iter().chain(short);
    let formats = dates.flat_map(|date| TIME_OF_DAY_FORMATS.map(|clock| format!("{date}{clock}")));
    let read = |format: String| {
        (cells.iter().map(|cell| parse(&format, cell)).collect::<Vec<_>>(), format)
    };
    let mut fitting: Vec<_> =
        formats.filter(|format| parse(format, &cells[0]).is_some()).map(read).collect();
    let count = |times: &[Option<_>]| times.iter().flatten().count();
    fitting.sort_by_key(|(times, _)| std::cmp::Reverse(count(times)));
    let Some((times, format)) = fitting.first() else { return Ok(None) };
    if let Some((_, other)) =
        fitting.iter().find(|(others, _)| count(others) == count(times) && others != times)
    {
        bail!(usage(format!(
            "`{}` could have its day or its month first; say which with --time-format '{format}' or --time-format '{other}'",
            cells[0]
        )));
    }
    Ok(Some(TimeFormat::Text(format.clone())))
}

/// A number is a time only if its heading has a unit, or if it is plainly seconds or milliseconds
/// since 1970.
fn find_number_format(heading: &str, cell: &str, marks: DecimalMark) -> Option<TimeFormat> {
    let (number, "") = marks.read(cell).ok()? else { return None };
    let unit_ms = words(heading).iter().find_map(|word| match &**word {
        "ms" => Some(1.0),
        "s" | "sec" | "secs" | "seconds" => Some(1e3),
        "min" | "mins" | "minutes" => Some(60e3),
        "h" | "hours" => Some(3600e3),
        _ => None,
    });
    let since_1970 = [(1e3, 1.0), (1.0, 1e3)]
        .into_iter()
        .find(|(_, per_second)| (1.0..10.0).contains(&(number / per_second / EPOCH_SECONDS)));
    Some(TimeFormat::Number(unit_ms.or(since_1970.map(|(unit_ms, _)| unit_ms))?, marks))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Seconds from the first row to the second.
    fn step(headings: &str, rows: [&str; 2]) -> Result<f64> {
        let cells = |line: &str| line.split('|').map(String::from).collect::<Vec<_>>();
        let rows = rows.map(|line| LoggerRow { line: 1, cells: cells(line) });
        let mut keeper = TimeReader::new(
            &cells(headings),
            &rows,
            DecimalMark::FromFlag('.'),
            &TimeOptions::default(),
        )?;
        let first = keeper.time_of(&rows[0])?;
        Ok((keeper.time_of(&rows[1])?.0 - first.0) as f64 / 1e3)
    }

    #[test]
    fn times_are_read_as_loggers_write_them() {
        for (headings, rows, seconds) in [
            ("time", ["2026-01-15T08:30:00.250Z", "2026-01-15T08:30:01.000Z"], 0.75),
            ("time", ["2026-03-29T01:59:00+01:00", "2026-03-29T03:00:00+02:00"], 60.0),
            ("No.|Zeit", ["1|31.01.2026 23:59", "2|01.02.2026 00:01"], 120.0),
            ("Date|Time", ["1/15/26|11:59:58 AM", "1/15/26|12:00:03 PM"], 5.0),
            ("Stamp", ["12/01/2026 23:59:50", "13/01/2026 00:00:00"], 10.0),
            ("Time", ["23:59:50", "00:00:10"], 20.0),
            ("Elapsed (min)", ["0", "0.5"], 30.0),
            ("timestamp", ["1768465800", "1768465802"], 2.0),
        ] {
            assert_eq!(step(headings, rows).unwrap(), seconds, "{rows:?}");
        }
    }

    #[test]
    fn a_time_that_could_be_read_in_two_ways_is_a_question() {
        for (headings, rows, question) in [
            ("Time", ["01/02/2026 10:00", "01/03/2026 10:00"], "--time-format '%d/%m/%Y %H:%M'"),
            ("Time", ["0", "1"], "--interval"),
            ("Date", ["46037.354", "46037.355"], "--interval"),
        ] {
            assert!(step(headings, rows).unwrap_err().to_string().contains(question), "{rows:?}");
        }
    }
}
