//! Rules, each alarm's state, and operators' actions.

mod advice;
mod annunciator;
mod rule;
mod state;
#[cfg(test)]
mod tests;

pub use annunciator::{Annunciator, close_orphaned, run_command};
pub use rule::{Comparison, Evidence, Limit, Quantity, Rule, is_about_saturation};
