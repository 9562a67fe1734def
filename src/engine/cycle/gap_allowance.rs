//! Compares a cycle's gaps with what its recipe allows.
//!
//! `max_gap` is the allowance for the cycle as a whole. A phase that `max_gap_in` names has an allowance
//! of its own, and its gaps count only against that. A gap that spans two phases is shared between them.

use std::ops::Range;

use super::gaps::Gaps;
use super::phase_branches::Branch;
use super::timeline::{Millis, from_seconds};
use crate::model::{Name, Recipe};

/// One allowance, and how much of it the gaps take.
pub struct GapUse<'a> {
    /// `None` for `max_gap`.
    pub phase: Option<&'a Name>,
    pub length: Millis,
    pub allowed: Millis,
}

#[derive(Clone, Copy)]
pub struct GapAllowance<'a> {
    pub recipe: &'a Recipe,
    pub branch: &'a Branch,
}

impl<'a> GapAllowance<'a> {
    pub fn gaps(self) -> &'a Gaps {
        &self.branch.gaps
    }

    /// Whether the gaps that affect one channel, or all gaps for `None`, are allowed.
    pub fn holds(self, channel: Option<&str>) -> bool {
        let GapUse { length, allowed, .. } = self.tightest(channel);
        length <= allowed && self.gaps().are_within(Millis::MAX, channel)
    }

    /// Returns the allowance that is exceeded most, or else the fullest of those in use.
    pub fn tightest(self, channel: Option<&str>) -> GapUse<'a> {
        let of_phase = |(phase, &allowed_s): (&'a Name, &f64)| GapUse {
            phase: Some(phase),
            length: self.visits(phase).map(|it| self.gaps().length_within(channel, &it)).sum(),
            allowed: from_seconds(allowed_s),
        };
        let phases: Vec<_> = self.recipe.max_gap_in_s.iter().map(of_phase).collect();
        let length =
            self.gaps().length(channel) - phases.iter().map(|it| it.length).sum::<Millis>();
        let rest = GapUse { phase: None, length, allowed: from_seconds(self.recipe.max_gap_s) };
        let rank = |it: &GapUse<'_>| (it.length > 0, it.length - it.allowed);
        phases.into_iter().fold(rest, |best, it| if rank(&it) > rank(&best) { it } else { best })
    }

    fn visits(self, phase: &'a Name) -> impl Iterator<Item = Range<Millis>> + 'a {
        let starts = &self.branch.phase_starts;
        let ends = starts.iter().skip(1).map(|(_, start)| *start).chain([Millis::MAX]);
        let all = starts.iter().zip(ends);
        all.filter(move |((name, _), _)| name == phase).map(|((_, start), end)| *start..end)
    }
}
