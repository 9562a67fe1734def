//! Sends readings and events to MQTT and InfluxDB, each in a task of its own.
//!
//! Live readings go straight out. Whatever is not acknowledged is sent later from the store,
//! which is the only backlog, so memory does not grow with an outage.
//!
//! Alarm states go first, then events and live readings, then the backlog. What a server refuses is
//! parked, deferred or rejected, and holds up nothing else.

mod broker;
mod claims;
pub mod influx;
mod interface;
pub mod mqtt;
mod outbox;
pub mod plc;
mod saved_values;
pub mod sparkplug;
mod standing;
mod tls;

pub use interface::{CheckInput, CheckResult, Output, OutputContext, OutputSettings};
use outbox::Outbox;
pub use saved_values::SavedValues;
pub use tls::Tls;

/// An error with its causes, which is where TLS libraries say what was wrong.
fn with_causes(error: &dyn std::error::Error) -> String {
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
fn quoted(text: &str) -> String {
    format!("{:.300}", text.trim().replace(char::is_control, " "))
}
