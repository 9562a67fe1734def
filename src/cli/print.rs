//! Prints for the commands: lines, JSON, aligned tables and a progress line.
//!
//! Results go to standard output. Remarks and progress go to standard error.

use std::fmt::Display;
use std::io::{IsTerminal, Write};
use std::time::{Duration, Instant};

/// Prints to standard output. A closed pipe gives an error here, where `println!` would panic.
pub fn print_line(text: impl Display) -> anyhow::Result<()> {
    Ok(writeln!(std::io::stdout(), "{text}")?)
}

pub fn print_json(value: &impl serde::Serialize) -> anyhow::Result<()> {
    print_line(serde_json::to_string_pretty(value)?)
}

/// Prints to standard error, and ignores a failure to do so.
pub fn print_stderr(text: impl Display) {
    let _ = writeln!(std::io::stderr(), "{text}");
}

/// Lays out rows in columns. The columns whose indexes are in `numeric` are aligned to the right.
pub fn table<const N: usize>(
    rows: impl IntoIterator<Item = [String; N]>,
    numeric: &[usize],
) -> String {
    let rows: Vec<[String; N]> =
        rows.into_iter().map(|row| row.map(|cell| cell.replace(char::is_control, " "))).collect();
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    let line = |row: &[String; N]| {
        let cell = |(column, cell): (usize, &String)| match widths[column] {
            width if numeric.contains(&column) => format!("{cell:>width$}"),
            width => format!("{cell:width$}"),
        };
        row.iter().enumerate().map(cell).collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// A table under its headings.
pub fn table_with_headings<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
    numeric: &[usize],
) -> String {
    table([headings.map(String::from)].into_iter().chain(rows), numeric)
}

pub fn format_number(value: Option<impl Into<f64>>, decimals: usize) -> String {
    // Rounding first turns −0.04 into 0.0 rather than -0.0.
    let scale = 10f64.powi(decimals as i32);
    value.map_or("-".into(), |value| {
        format!("{:.decimals$}", (value.into() * scale).round() / scale + 0.0)
    })
}

/// One line on standard error that rewrites itself, if that is a terminal.
pub struct ProgressLine {
    due: Option<Instant>,
}

impl ProgressLine {
    pub fn new() -> Self {
        Self { due: std::io::stderr().is_terminal().then(Instant::now) }
    }

    pub fn show(&mut self, text: impl FnOnce() -> String) {
        if self.due.is_some_and(|due| Instant::now() >= due) {
            self.due = Some(Instant::now() + Duration::from_millis(100));
            let _ = write!(std::io::stderr(), "\r{}\x1b[K", text());
        }
    }

    pub fn show_percent(&mut self, doing: &str, share: f64) {
        self.show(|| format!("{doing}: {:.0} %", 100.0 * share.clamp(0.0, 1.0)));
    }

    /// Erases the progress line, so that an ordinary line can be printed.
    pub fn clear(&self) {
        if self.due.is_some() {
            let _ = write!(std::io::stderr(), "\r\x1b[K");
        }
    }
}

impl Drop for ProgressLine {
    fn drop(&mut self) {
        self.clear();
    }
}

/// Says how many days of readings `max_store` holds, and whether that covers `retention`.
pub fn describe_store_capacity(days_held: f64, retention_days: f64) -> String {
    let span = |days: f64| match days {
        2.0.. => format!("{:.0} days", days.floor()),
        0.1.. => format!("{:.0} hours", (days * 24.0).floor()),
        _ => format!("{:.1} minutes", days * 1440.0),
    };
    let against = if days_held < retention_days { "less than" } else { "enough for" };
    format!(
        "max_store holds about {} of readings, {against} the retention of {}",
        span(days_held),
        span(retention_days)
    )
}
