//! Selects cycles, for `peroxd cycles` and `/api/cycles`.

use std::ops::Range;

use super::{Cycle, Verdict, WallTime, is_same_lot, is_same_probe};

/// A cycle must meet every condition that is given.
#[derive(Debug, Clone, Default)]
pub struct CycleFilter {
    /// Its chamber, or one of its channels.
    pub place: Option<String>,
    pub lot: Option<String>,
    /// When it started.
    pub times: Option<Range<WallTime>>,
    pub verdict: Option<Verdict>,
    pub recipe: Option<String>,
    /// A serial number.
    pub probe: Option<String>,
    /// It has ended, and nobody has signed it.
    pub unsigned: bool,
    /// It ended before the cycle with this id did.
    pub before: Option<u64>,
}

impl CycleFilter {
    /// Tests all but the order that `before` asks for, which only the store knows.
    pub fn matches(&self, cycle: &Cycle) -> bool {
        let is_at = |place: &str| *cycle.channel == *place || cycle.channels.contains_key(place);
        let has_lot = |wanted: &str| cycle.lots.iter().any(|lot| is_same_lot(lot, wanted.trim()));
        let has_probe = |wanted: &str| {
            let mut serial_numbers =
                cycle.probes.values().filter_map(|it| it.info.serial_number.as_deref());
            serial_numbers.any(|own| is_same_probe(own, wanted.trim()))
        };
        let recipe = cycle.recipe.as_ref().and_then(|recipe| recipe.name.as_deref());
        self.place.as_deref().is_none_or(is_at)
            && self.lot.as_deref().is_none_or(has_lot)
            && self.times.as_ref().is_none_or(|times| times.contains(&cycle.start))
            && self.verdict.is_none_or(|verdict| cycle.verdict == Some(verdict))
            && self.recipe.as_deref().is_none_or(|name| recipe == Some(name))
            && self.probe.as_deref().is_none_or(has_probe)
            && (!self.unsigned || cycle.signatures.is_empty())
            && (cycle.end.is_some() || !(self.unsigned || self.before.is_some()))
    }
}
