//! Measures the spread between channels, for `max_spread`.
//!
//! Channels are not polled at the same moment. So on a slope their values differ even if the
//! chamber is even. Each value is therefore compared with another channel's values just before and
//! just after it, and the nearer one counts. For example, 110 ppm between another channel's 100 and
//! 120 ppm is no spread.

use super::{LimitState, LocatedValue, TotalPoint};
use crate::engine::cycle::observation::ValueRange;
use crate::engine::cycle::timeline::Moment;

impl LimitState {
    /// Takes a new range at the channel `index`. `before` is that channel's previous range.
    pub(super) fn compare(
        &mut self,
        index: usize,
        before: Option<ValueRange>,
        range: ValueRange,
        now: Moment,
    ) {
        self.compare_with_others(index, before.unwrap_or(range), range);
        self.channels[index].any_point = Some(TotalPoint { value: 0.0, at: now.at, applied: 0 });
        if !self.applies() {
            return;
        }
        let located = |value| LocatedValue { value, channel: index, surface: None, time: now.wall };
        for other in (0..self.channels.len()).filter(|&other| other != index) {
            let channel = &mut self.channels[other];
            let (low, high) = channel.others.unwrap_or((located(range.low), located(range.high)));
            channel.others = Some((
                if range.low < low.value { located(range.low) } else { low },
                if range.high > high.value { located(range.high) } else { high },
            ));
            if let Some(own) =
                channel.latest.filter(|_| channel.any_point.is_some_and(|it| it.at == now.at))
            {
                self.note_spread(located(range.low), located(range.high), other, own);
            }
        }
    }

    /// Compares the other channels' values that came between `before` and `after` with those two.
    pub(super) fn compare_with_others(
        &mut self,
        index: usize,
        before: ValueRange,
        after: ValueRange,
    ) {
        if let Some((low, high)) = self.channels[index].others.take() {
            let nearest =
                ValueRange { low: before.low.max(after.low), high: before.high.min(after.high) };
            self.note_spread(low, high, index, nearest);
        }
    }

    fn note_spread(
        &mut self,
        low: LocatedValue,
        high: LocatedValue,
        index: usize,
        own: ValueRange,
    ) {
        let below =
            (LocatedValue { value: high.value - own.low, channel: index, ..high }, high.channel);
        let above = (LocatedValue { value: own.high - low.value, ..low }, index);
        for (mut located, upper) in [below, above] {
            located.value = located.value.max(0.0);
            if self.widest.is_none_or(|(widest, _)| located.value > widest.value) {
                self.widest = Some((located, upper));
            }
        }
    }
}
