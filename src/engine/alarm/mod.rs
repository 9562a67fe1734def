//! Alarms: when they rise and clear, and what operators can do with them.
//!
//! - `rule.rs` defines a rule, lists the built-in rules, and compares one value with a rule's
//!   limit.
//! - `state.rs` is one alarm's state machine, with its delays, latch and shelving.
//! - `annunciator.rs` holds a group of alarms. It handles suppression, commands and events.
//! - `advice.rs` has the words that tell an operator what to do.

mod advice;
mod annunciator;
mod rule;
mod state;
#[cfg(test)]
mod tests;

pub use annunciator::{Annunciator, close_orphaned, run_command};
pub use rule::{Comparison, Evidence, Limit, ProbeFault, Quantity, Rule, is_about_saturation};
