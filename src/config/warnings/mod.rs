//! Warns of settings that are legal, but almost surely not what the user meant.
//!
//! A warning does not stop the daemon. Where it can, it suggests the value that was probably meant.
//!
//! - `alarm_rules.rs` checks alarm rules, and `recipe_limits.rs` checks the limits of recipes.
//! - `value_ranges.rs` tells both of them which values a field can have.
//! - `constant_inputs.rs` checks a channel's constant pressure and surface temperatures.
//! - `retention.rs` checks how long readings are kept.
//!
//! A warning that needs only a line or two is given by the reader of its key instead.

pub mod alarm_rules;
pub mod constant_inputs;
pub mod recipe_limits;
pub mod retention;
mod value_ranges;
