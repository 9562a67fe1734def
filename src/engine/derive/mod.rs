//! Calculates fields, such as RS and the dew margin, from measurements. The equations are in
//! `core`.
//!
//! - `input.rs` lists what can be measured, and chooses the inputs that fix the vapour state.
//! - `derivation.rs` is the entry point, which runs the next three.
//! - `values.rs` checks each input and calculates the fields.
//! - `bounds.rs` rejects impossible amounts of vapour, and bounds RS when inputs are missing.
//! - `uncertainty.rs` calculates the uncertainty of RS from the inputs' tolerances.
//! - `clipping.rs` works out what a probe's clipping limit may hide.
//! - `forecast.rs` predicts the time to saturation.

mod bounds;
mod clipping;
mod derivation;
mod forecast;
#[cfg(test)]
mod forecast_tests;
mod input;
#[cfg(test)]
mod tests;
mod uncertainty;
mod values;

pub use clipping::at_clipping_limit;
pub use derivation::{Derivation, Derived};
pub use forecast::{Forecast, HORIZON_SECONDS};
pub use input::{Basis, Input, Inputs, Slot};
pub use uncertainty::Tolerance;
