pub mod alarm_rules;
pub mod constants;
pub mod recipe_limits;
pub mod retention;
mod value_ranges;
