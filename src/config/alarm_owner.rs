//! A channel or a chamber, as something that can have alarm rules.
//!
//! `channel.rs` and `chamber.rs` make the owners, and `alarm.rs` gives them their rules.

use crate::engine::{Quantity, Rule};
use crate::model::Name;

pub struct AlarmOwner {
    pub name: Name,
    /// What a rule can watch here.
    pub quantities: Vec<Quantity>,
    /// `None` if the channel or chamber has an error, which is already recorded.
    pub rules: Option<Vec<Rule>>,
    pub has_tolerances: bool,
}
