//! Predicts each value of a segment, so that only the small error of the prediction has to be
//! stored.
//!
//! Most fields are derived from three or four measured ones. So the step of a field since the last
//! reading is predicted as a weighted sum of the steps of the fields before it. `fit` chooses the
//! weights for each segment, and they are stored with it.
//!
//! Decoding must give exactly the predictions that encoding gave. So `Predictor` and `rank` are
//! part of the store's format. The prediction uses only sums and products, which every machine
//! rounds alike.

use crate::model::Field;

/// If the earlier fields explain all but this share of a field, that field is not used to predict
/// later ones.
const MIN_UNEXPLAINED_SHARE: f64 = 1e-9;

/// One field's values, with one for each reading of a segment.
#[derive(Debug)]
pub struct FieldColumn {
    pub field: Field,
    pub values: Vec<f32>,
}

/// Maps floats to integers in the same order. Neighbouring floats get neighbouring integers.
pub fn rank(value: f32) -> i32 {
    let bits = value.to_bits() as i32;
    bits ^ ((bits >> 31) & i32::MAX)
}

pub fn unrank(rank: i32) -> f32 {
    f32::from_bits((rank ^ ((rank >> 31) & i32::MAX)) as u32)
}

pub struct Predictor<'a> {
    weights: &'a [Vec<f32>],
    /// Each field's latest value.
    pub last: Vec<f32>,
    /// Each field's change from the value before that.
    steps: Vec<f64>,
}

impl<'a> Predictor<'a> {
    pub fn new(weights: &'a [Vec<f32>]) -> Self {
        Self { weights, last: vec![0.0; weights.len()], steps: vec![0.0; weights.len()] }
    }

    /// Predicts the next value of the field at `index`. The fields before it must already have been
    /// updated for this reading.
    pub fn predict(&self, index: usize) -> f32 {
        let each = self.weights[index].iter().zip(&self.steps);
        let value = each.fold(self.last[index].into(), |sum: f64, (&weight, step)| {
            sum + f64::from(weight) * step
        });
        // A result that is not finite is not used, because machines differ in the bits of a NaN.
        Some(value as f32).filter(|value| value.is_finite()).unwrap_or(self.last[index])
    }

    pub fn update(&mut self, index: usize, value: f32) {
        self.steps[index] =
            f64::from(value) - f64::from(std::mem::replace(&mut self.last[index], value));
    }
}

/// Returns, for each field, a weight for each field before it. It is a least-squares fit by the
/// Gram-Schmidt process. A poor fit only makes the segment larger.
pub fn fit(columns: &[FieldColumn], rows: usize) -> Vec<Vec<f32>> {
    let width = columns.len();
    let step = |column: &[f32], row: usize| f64::from(column[row]) - f64::from(column[row - 1]);
    let usual =
        |column: &[f32]| (1..rows).map(|row| step(column, row).abs()).sum::<f64>() / rows as f64;
    let scales: Vec<f64> =
        columns.iter().map(|column| usual(&column.values).max(f64::MIN_POSITIVE)).collect();
    let mut products = vec![vec![0.0; width]; width];
    let mut steps = vec![0.0; width];
    for row in 1..rows {
        for (own, column) in steps.iter_mut().zip(columns) {
            *own = step(&column.values, row);
        }
        // A large jump does not follow the linear relation that holds for small steps, so it gets
        // little weight.
        let size =
            steps.iter().zip(&scales).map(|(step, scale)| step.abs() / scale).fold(3.0, f64::max);
        let share = size.powi(-4);
        for (index, products) in products.iter_mut().enumerate() {
            let own = share * steps[index];
            for (sum, other) in products.iter_mut().zip(&steps) {
                *sum += own * other;
            }
        }
    }
    let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    // For each field so far, the part of it that earlier fields do not explain. That is a linear
    // combination of the fields, and comes with its sum of squares.
    let mut basis: Vec<(Vec<f64>, f64)> = Vec::new();
    let weights_of = |index: usize| {
        let mut mix = vec![0.0; width];
        mix[index] = 1.0;
        for (earlier, size) in &basis {
            let share = dot(earlier, &products[index]) / size;
            for (own, other) in mix.iter_mut().zip(earlier) {
                *own -= share * other;
            }
        }
        let size = dot(&mix, &products.iter().map(|row| dot(row, &mix)).collect::<Vec<_>>());
        let weight =
            |part: &f64| Some(-*part as f32 + 0.0).filter(|it| it.is_finite()).unwrap_or(0.0);
        let weights = mix[..index].iter().map(weight).collect();
        if size > MIN_UNEXPLAINED_SHARE * products[index][index] {
            basis.push((mix, size));
        }
        weights
    };
    (0..width).map(weights_of).collect()
}
