//! Rules, each alarm's state, and operators' actions.

mod advice;
mod annunciator;
mod rule;
mod state;
#[cfg(test)]
mod tests;

pub use annunciator::{Annunciator, carry_out, retire};
pub use rule::{Evidence, Limit, Quantity, Rule, Standing, is_about_saturation};
