//! Spreads.

use super::{Gauge, Mark, Point};
use crate::engine::cycle::observation::Range;
use crate::engine::cycle::timeline::Moment;

impl Gauge {
    /// Channels are not polled at the same moment, so on a slope they differ though the chamber is
    /// even. Each value is therefore held against the others' values before and after it.
    pub(super) fn compare(
        &mut self,
        index: usize,
        before: Option<Range>,
        range: Range,
        now: Moment,
    ) {
        self.compare_with_others(index, before.unwrap_or(range), range);
        self.spots[index].any = Some(Point { value: 0.0, at: now.at, applied: 0 });
        if !self.applies() {
            return;
        }
        let mark = |value| Mark { value, spot: index, time: now.wall };
        for other in (0..self.spots.len()).filter(|&other| other != index) {
            let spot = &mut self.spots[other];
            let (low, high) = spot.others.unwrap_or((mark(range.low), mark(range.high)));
            spot.others = Some((
                if range.low < low.value { mark(range.low) } else { low },
                if range.high > high.value { mark(range.high) } else { high },
            ));
            if let Some(own) = spot.latest.filter(|_| spot.any.is_some_and(|it| it.at == now.at)) {
                self.note_spread(mark(range.low), mark(range.high), other, own);
            }
        }
    }

    pub(super) fn compare_with_others(&mut self, index: usize, before: Range, after: Range) {
        if let Some((low, high)) = self.spots[index].others.take() {
            let nearest =
                Range { low: before.low.max(after.low), high: before.high.min(after.high) };
            self.note_spread(low, high, index, nearest);
        }
    }

    fn note_spread(&mut self, low: Mark, high: Mark, index: usize, own: Range) {
        let below = (Mark { value: high.value - own.low, spot: index, ..high }, high.spot);
        let above = (Mark { value: own.high - low.value, ..low }, index);
        for (mut mark, upper) in [below, above] {
            mark.value = mark.value.max(0.0);
            if self.widest.is_none_or(|widest| mark.value > widest.0.value) {
                self.widest = Some((mark, upper));
            }
        }
    }
}
