//! Tracks, by number, which readings or events an output is already handling, so that none is sent twice or forgotten.

use std::ops::Range;

use rangemap::RangeSet;

/// Past this the oldest run is forgotten, which only means that it is sent again.
const MAX_RUNS: usize = 8192;

/// By number. A record is claimed while it is on its way, or in any of the other sets but `retried`.
#[derive(Default)]
pub struct InFlight {
    claimed: RangeSet<u64>,
    done: RangeSet<u64>,
    /// Their topic is blocked.
    parked: RangeSet<u64>,
    /// Refused one by one, and waiting for another try.
    deferred: RangeSet<u64>,
    /// Deferred before, and not done since.
    retried: RangeSet<u64>,
}

pub fn single(seq: u64) -> Range<u64> {
    seq..seq + 1
}

impl InFlight {
    pub fn claim(&mut self, numbers: Range<u64>) {
        if !numbers.is_empty() {
            self.claimed.insert(numbers);
        }
    }

    pub fn release(&mut self, numbers: Range<u64>) {
        if !numbers.is_empty() {
            self.done.gaps(&numbers).for_each(|gap| self.claimed.remove(gap));
        }
    }

    /// Releases all that is on its way.
    pub fn release_all(&mut self) {
        self.claimed = self
            .done
            .iter()
            .chain(self.parked.iter())
            .chain(self.deferred.iter())
            .cloned()
            .collect();
    }

    pub fn unclaimed(&self, numbers: Range<u64>) -> Vec<Range<u64>> {
        if numbers.is_empty() { Vec::new() } else { self.claimed.gaps(&numbers).collect() }
    }

    /// Returns the whole run that is done, of which the store may have forgotten some.
    pub fn finish(&mut self, numbers: Range<u64>) -> Range<u64> {
        self.done.insert(numbers.clone());
        if !self.retried.is_empty() {
            self.retried.remove(numbers.clone());
        }
        let run = self.done.get(&numbers.start).cloned().unwrap_or(numbers);
        if let Some(oldest) = self.done.first().filter(|_| self.done.len() > MAX_RUNS).cloned() {
            self.done.remove(oldest.clone());
            // It goes again with whatever has left the holes, and no sooner.
            match [&mut self.parked, &mut self.deferred].into_iter().find(|it| !it.is_empty()) {
                Some(waiting) => waiting.insert(oldest),
                None => self.claimed.remove(oldest),
            }
        }
        run
    }

    pub fn done(&self) -> impl Iterator<Item = &Range<u64>> {
        self.done.iter()
    }

    pub fn park(&mut self, seq: u64) {
        self.parked.insert(single(seq));
    }

    pub fn unpark(&mut self) {
        std::mem::take(&mut self.parked).into_iter().for_each(|run| self.release(run));
    }

    /// Returns whether it has been deferred before.
    pub fn defer(&mut self, seq: u64) -> bool {
        self.deferred.insert(single(seq));
        self.retried.contains(&seq)
    }

    /// Releases the deferred.
    pub fn retry(&mut self) {
        for run in std::mem::take(&mut self.deferred) {
            self.retried.insert(run.clone());
            self.release(run);
        }
    }

    /// Whether any that was deferred is still owed. `is_owed` knows of those that were deleted meanwhile.
    pub fn has_refused(&self, is_owed: impl Fn(&Range<u64>) -> bool) -> bool {
        !self.deferred.is_empty() || self.retried.iter().any(is_owed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_forgotten_among_parked_records_is_offered_again_with_them() {
        let (mut in_flight, all) = (InFlight::default(), 1..4 * MAX_RUNS as u64 + 1);
        in_flight.claim(all.clone());
        for seq in all.clone().step_by(2) {
            in_flight.park(seq);
            in_flight.finish(single(seq + 1));
        }
        in_flight.release_all();
        assert_eq!(in_flight.unclaimed(all.clone()), []);
        in_flight.unpark();
        let owed = in_flight.unclaimed(all.clone());
        assert_eq!(owed.iter().map(|run| run.end - run.start).sum::<u64>(), 3 * MAX_RUNS as u64);
        assert_eq!(owed.into_iter().map(|run| in_flight.finish(run)).last(), Some(all));
    }
}
