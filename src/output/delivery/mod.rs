//! At-least-once delivery from the store, for any output that must lose nothing.
//!
//! Live readings go straight out. Whatever is not acknowledged is sent later from the store. That is
//! the only backlog, so memory does not grow during an outage.
//!
//! `outbox` says what to send next, `in_flight` tracks which records are on their way, and `status`
//! turns successes and failures into health and alarms.

mod in_flight;
mod outbox;
mod status;

pub use outbox::{EventEnd, NumberedReading, Outbox, RecordId};
