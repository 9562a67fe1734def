use crate::engine::{Quantity, Rule};
use crate::model::Name;

/// A channel or a chamber, as something that has alarms.
pub struct AlarmOwner {
    pub name: Name,
    /// What a rule can watch here.
    pub quantities: Vec<Quantity>,
    /// `None` if it has a mistake already noted.
    pub rules: Option<Vec<Rule>>,
    pub has_tolerances: bool,
}
