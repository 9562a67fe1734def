//! Reads from the store. A `Reader` is one read-only connection, and most files here add queries to
//! it.
//!
//! | File | What |
//! |---|---|
//! | `reader.rs` | opening a reader, its time limit, and events by number |
//! | `readings.rs` | readings by number or by time, whether they are packed or not |
//! | `suspect_times.rs` | marking the readings that a later clock step has put in doubt |
//! | `journal.rs` | events by filter, and the most frequent alarms |
//! | `cycle_search.rs` | finished cycles by a filter, with their notes and signatures |
//! | `cycles.rs` | one cycle's events and readings |
//! | `places.rs` | what belongs to a chamber or a channel |
//! | `archives.rs` | readings that may be left only in a cycle's archive |
//! | `reports.rs` | issued reports, a report's head, and a recipe's last change |
//! | `audit.rs` | a period of the audit trail |
//! | `configs.rs` | the config and the gateway's name at some time |
//! | `probes.rs` | the history of the probes |
//! | `history.rs` | a channel's readings, thinned for a chart |
//! | `downsampling.rs` | filling a history from the stored summaries |
//! | `cycle_trace.rs` | the stored history of a cycle, which outlasts its readings |

pub mod archives;
pub mod audit;
pub mod configs;
pub mod cycle_search;
pub mod cycle_trace;
pub mod cycles;
pub mod downsampling;
pub mod history;
pub mod journal;
pub mod places;
pub mod probes;
pub mod reader;
pub mod readings;
pub mod reports;
mod suspect_times;
