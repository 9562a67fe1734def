//! From measurements to fields, with their uncertainty and their trend.

mod bounds;
mod derivation;
mod forecast;
#[cfg(test)]
mod forecast_tests;
mod input;
#[cfg(test)]
mod tests;
mod uncertainty;
mod values;

pub use derivation::{Derivation, Derived};
pub use forecast::{Forecast, HORIZON_SECONDS};
pub use input::{Basis, Input, Inputs, Slot};
pub use uncertainty::Tolerance;
