//! A channel as a member of a chamber.
//!
//! A recipe's limits are matched against the members, to find the channels that measure each
//! limit's quantity.

use crate::engine::{ChannelSettings, Quantity};
use crate::model::{Field, Keyword, Measurand};

/// A channel as its chamber's recipes see it.
pub struct ChamberMember<'a> {
    pub settings: &'a ChannelSettings,
    pub quantities: &'a [Quantity],
}

impl ChamberMember<'_> {
    pub fn has(&self, measurand: &Measurand) -> bool {
        self.quantities.contains(&match measurand {
            Measurand::Field(field) => Quantity::Field(*field),
            Measurand::WarmestRs => Quantity::Field(Field::Rs),
            Measurand::Extra(name) => Quantity::Extra(name.clone()),
        })
    }

    pub fn quantity_names(&self) -> impl Iterator<Item = &str> {
        self.quantities.iter().filter_map(|quantity| match quantity {
            Quantity::Field(field) => Some(field.name()),
            Quantity::Extra(name) => Some(name),
            _ => None,
        })
    }
}
