//! Keeps a cycle's figures: the dose, the extremes, and the time above each threshold.
//!
//! Each channel has its own figures. The chamber's are the least dose and the worst extremes among
//! them. The figures in the record describe what was published, doubtful or not. A least dose is
//! judged on `earned_dose`, which counts only good data.

use serde::{Deserialize, Serialize};

use super::PlaceSettings;
use super::timeline::{Millis, Moment, seconds};
use crate::engine::trust::Worse::{Higher, Lower};
use crate::model::{
    ChannelFigures, Cycle, Extremes, Field, Figures, LimitKind, Name, Recipe, TimeAbove, Values,
};

/// The parts of a reading that the dose and the times above thresholds need.
#[derive(Debug, Clone, Copy)]
pub struct PpmReading {
    pub time: Moment,
    pub ppm: f32,
    pub rs_pct: Option<f32>,
}

/// Two readings with no gap between them.
#[derive(Debug, Clone, Copy)]
pub struct ReadingPair {
    pub from: PpmReading,
    pub to: PpmReading,
}

pub fn extremes_of(values: &Values) -> Extremes {
    Extremes {
        peak_ppm: values.get(Field::H2o2Ppm),
        peak_rs_pct: values.get(Field::ColdestRs),
        min_dew_margin_k: values.get(Field::DewMargin),
    }
}

/// Makes each extreme the worse of the two.
pub fn widen(extremes: &mut Extremes, by: Extremes) {
    extremes.peak_ppm = Higher.worst([extremes.peak_ppm, by.peak_ppm]);
    extremes.peak_rs_pct = Higher.worst([extremes.peak_rs_pct, by.peak_rs_pct]);
    extremes.min_dew_margin_k = Lower.worst([extremes.min_dew_margin_k, by.min_dew_margin_k]);
}

/// One channel's figures so far.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ChannelTotals {
    pub name: Name,
    /// The figures of the published values.
    pub own: ChannelFigures,
    /// The extremes with doubtful data included.
    pub worst: Extremes,
    /// The part of the dose that came from good data.
    pub earned_dose: f64,
    /// The last reading could not earn any dose.
    pub last_in_doubt: bool,
    /// This channel's dose counts when the chamber's least dose is taken.
    sets_dose: bool,
}

impl ChannelTotals {
    pub fn new(place: &PlaceSettings, recipe: &Recipe) -> Self {
        let thresholds = recipe.thresholds.iter().filter(|_| place.has_peroxide);
        let time_above = thresholds.map(|&(quantity, threshold)| TimeAbove {
            quantity,
            threshold,
            seconds: 0.0,
        });
        let is_dosed = recipe.limits.iter().any(|limit| {
            limit.kind == LimitKind::Total
                && limit.min.is_some()
                && limit.channels.contains(&place.name)
        });
        Self {
            name: place.name.clone(),
            own: ChannelFigures {
                label: place.label.clone(),
                figures: Figures {
                    dose_ppm_min: place.has_peroxide.then_some(0.0),
                    ..Figures::default()
                },
                time_above: time_above.collect(),
                surfaces: place.surfaces.clone(),
                ..ChannelFigures::default()
            },
            worst: Extremes::default(),
            earned_dose: 0.0,
            last_in_doubt: false,
            sets_dose: place.has_peroxide && (!place.is_auxiliary || is_dosed),
        }
    }

    pub fn note_extremes(&mut self, published: Extremes, worst: Extremes) {
        widen(&mut self.own.figures.extremes, published);
        widen(&mut self.worst, published);
        widen(&mut self.worst, worst);
    }

    /// Adds the time between two readings, leaving out any part before `start`. Returns the dose
    /// added.
    pub fn add_pair(&mut self, ReadingPair { from, to }: ReadingPair, start: Millis) -> f64 {
        let length = seconds((to.time.at - from.time.at.max(start)).max(0));
        let dose = f64::from(from.ppm.max(0.0) + to.ppm.max(0.0)) / 2.0 * length / 60.0;
        *self.own.figures.dose_ppm_min.get_or_insert(0.0) += dose;
        for above in &mut self.own.time_above {
            let ends = match above.quantity {
                Field::H2o2Ppm => Some((from.ppm, to.ppm)),
                _ => from.rs_pct.zip(to.rs_pct),
            };
            above.seconds += length * ends.map_or(0.0, |ends| share_above(ends, above.threshold));
        }
        dose
    }
}

/// The share of a straight line that lies at or above `threshold`.
fn share_above((from, to): (f32, f32), threshold: f32) -> f64 {
    let [low, high, threshold] = [from.min(to), from.max(to), threshold].map(f64::from);
    if low >= threshold {
        1.0
    } else if high <= threshold {
        0.0
    } else {
        (high - threshold) / (high - low)
    }
}

/// Returns the least dose and the worst extremes. `each` is in the order of `channel_totals`.
pub fn combine(channel_totals: &[ChannelTotals], each: impl Iterator<Item = Figures>) -> Figures {
    let mut all = Figures::default();
    for (totals, figures) in channel_totals.iter().zip(each) {
        widen(&mut all.extremes, figures.extremes);
        if totals.sets_dose {
            let dose = figures.dose_ppm_min.unwrap_or(0.0);
            all.dose_ppm_min = Some(all.dose_ppm_min.map_or(dose, |least| least.min(dose)));
        }
    }
    all
}

/// Writes each channel's figures into the record, and the chamber's figures from those.
pub fn fill_in(cycle: &mut Cycle, channel_totals: &[ChannelTotals]) {
    let all = combine(channel_totals, channel_totals.iter().map(|totals| totals.own.figures));
    cycle.dose_ppm_min = all.dose_ppm_min.unwrap_or(0.0);
    Extremes {
        peak_ppm: cycle.peak_ppm,
        peak_rs_pct: cycle.peak_rs_pct,
        min_dew_margin_k: cycle.min_dew_margin_k,
    } = all.extremes;
    for totals in channel_totals {
        let at_worst = Some(totals.worst).filter(|&worst| worst != totals.own.figures.extremes);
        cycle
            .channels
            .insert(totals.name.clone(), ChannelFigures { at_worst, ..totals.own.clone() });
    }
    // Time above a ppm is exposure, so the least counts. Time above an RS is risk, so the greatest
    // counts.
    for (index, above) in cycle.time_above.iter_mut().enumerate() {
        let dosed = channel_totals.iter().filter(|totals| totals.sets_dose);
        let each = dosed.filter_map(|totals| Some(totals.own.time_above.get(index)?.seconds));
        let worst = if above.quantity == Field::H2o2Ppm { f64::min } else { f64::max };
        above.seconds = each.reduce(worst).unwrap_or(0.0);
    }
    compare(cycle, channel_totals);
}

/// Records for each figure how far the channels differ, and which one was worst.
fn compare(cycle: &mut Cycle, channel_totals: &[ChannelTotals]) {
    type GetFigure = fn(&ChannelTotals) -> Option<f64>;
    let figures: [(&str, _, GetFigure); 4] = [
        ("dose_ppm_min", Lower, |it| it.own.figures.dose_ppm_min.filter(|_| it.sets_dose)),
        ("peak_ppm", Higher, |it| it.own.figures.extremes.peak_ppm.map(f64::from)),
        ("peak_rs_pct", Higher, |it| it.own.figures.extremes.peak_rs_pct.map(f64::from)),
        ("min_dew_margin_k", Lower, |it| it.own.figures.extremes.min_dew_margin_k.map(f64::from)),
    ];
    for (name, worse, figure) in figures {
        let mut each: Vec<_> =
            channel_totals.iter().filter_map(|it| Some((figure(it)?, it))).collect();
        each.sort_by(|(a, _), (b, _)| a.total_cmp(b));
        if let [(least, least_at), .., (most, most_at)] = each[..] {
            cycle.spread.insert(name.into(), ((most - least) * 1e4).round() / 1e4);
            let worst = if worse == Lower { least_at } else { most_at };
            cycle.worst.insert(name.into(), worst.name.clone());
        }
    }
}
