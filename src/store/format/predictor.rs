//! x

use crate::model::Field;

/// A field of which the others leave less than this share unexplained adds nothing to them.
const MIN_UNEXPLAINED_SHARE: f64 = 1e-9;

/// One field's values, with one for each reading of a segment.
#[derive(Debug)]
pub struct FieldColumn {
    pub field: Field,
    pub values: Vec<f32>,
}

/// Counts floats in their order, so that near ones have near numbers.
pub fn rank(value: f32) -> i32 {
    let bits = value.to_bits() as i32;
    bits ^ ((bits >> 31) & i32::MAX)
}

pub fn unrank(rank: i32) -> f32 {
    f32::from_bits((rank ^ ((rank >> 31) & i32::MAX)) as u32)
}

pub struct Predictor<'a> {
    weights: &'a [Vec<f32>],
    pub last: Vec<f32>,
    steps: Vec<f64>,
}

impl<'a> Predictor<'a> {
    pub fn new(weights: &'a [Vec<f32>]) -> Self {
        Self { weights, last: vec![0.0; weights.len()], steps: vec![0.0; weights.len()] }
    }

    pub fn predict(&self, index: usize) -> f32 {
        let each = self.weights[index].iter().zip(&self.steps);
        let value = each.fold(self.last[index].into(), |sum: f64, (&weight, step)| {
            sum + f64::from(weight) * step
        });
        // Machines differ in the bits of a NaN.
        Some(value as f32).filter(|value| value.is_finite()).unwrap_or(self.last[index])
    }

    pub fn update(&mut self, index: usize, value: f32) {
        self.steps[index] =
            f64::from(value) - f64::from(std::mem::replace(&mut self.last[index], value));
    }
}

/// Least squares, by Gram and Schmidt. A poor fit costs room, and nothing else.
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
        // A jump bends the straight lines that hold for the noise, so it counts for little.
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
    // Each field's own news, as a mix of the fields, with its mean square.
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
