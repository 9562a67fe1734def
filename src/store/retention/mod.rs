//! Keeps the store within `retention`, `cycle_retention` and `max_store`. Every deletion is recorded
//! in a `pruned` event, so the chains can still be verified.
//!
//! | File | What |
//! |---|---|
//! | `size_cap.rs` | how the cap is shared among the files, and when to delete for size |
//! | `prune.rs` | one round of deleting, and which readings go |
//! | `prune_events.rs` | which events go, and which are spared |
//! | `cycles_under_way.rs` | which alarm events a cycle's report needs |
//! | `trace_cycles.rs` | saving a cycle's charts before its readings go |
//! | `archive_cycles.rs` | copying a cycle's readings, for `cycle_retention` |
//! | `days_held.rs` | estimating how many days of readings fit |

pub mod archive_cycles;
mod cycles_under_way;
pub mod days_held;
pub mod prune;
pub mod prune_events;
pub mod size_cap;
pub mod trace_cycles;
