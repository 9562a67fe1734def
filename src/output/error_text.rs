//! Words a library's error, or a server's answer, for a log line or an alarm.

use super::tls;

/// An error with its causes, which is where TLS libraries say what was wrong.
pub fn with_causes(error: &dyn std::error::Error) -> String {
    let mut text = error.to_string();
    for cause in
        std::iter::successors(error.source(), |error| error.source()).map(ToString::to_string)
    {
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    match tls::advice(&text) {
        Some(advice) => format!("{advice} ({text})"),
        None => text,
    }
}

/// A server's words, fit for a log line or an alarm.
pub fn quoted(text: &str) -> String {
    format!("{:.300}", text.trim().replace(char::is_control, " "))
}
