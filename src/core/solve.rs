//! Root finders. Both keep a bracket, so they converge whatever the function's shape.

/// Halving alone narrows any bracket used here to rounding error within this many steps.
const MAX_STEPS: usize = 100;

/// Newton's method on a rising function that returns its value and slope.
///
/// It stops after a step smaller than `tolerance`, when the error left is about that step squared.
pub(super) fn newton(
    (mut low, mut high): (f64, f64),
    guess: f64,
    tolerance: f64,
    mut function: impl FnMut(f64) -> (f64, f64),
) -> f64 {
    let mut x = guess.clamp(low, high);
    for _ in 0..MAX_STEPS {
        let (value, slope) = function(x);
        let next = x - value / slope;
        if (next - x).abs() < tolerance {
            return next;
        }
        if value > 0.0 {
            high = x;
        } else {
            low = x;
        }
        x = if next > low && next < high { next } else { (low + high) / 2.0 };
    }
    x
}

/// The Illinois method, for a function with no handy slope. `None` if the bracket holds no root.
pub(super) fn root(
    (mut a, mut b): (f64, f64),
    tolerance: f64,
    function: impl Fn(f64) -> f64,
) -> Option<f64> {
    let (mut at_a, mut at_b) = (function(a), function(b));
    if at_a == 0.0 {
        return Some(a);
    }
    if at_a * at_b > 0.0 || (at_a * at_b).is_nan() {
        return None;
    }
    for _ in 0..2 * MAX_STEPS {
        if at_b == 0.0 || (b - a).abs() < tolerance {
            break;
        }
        let x = (a * at_b - b * at_a) / (at_b - at_a);
        let at_x = function(x);
        if at_x * at_b < 0.0 {
            (a, at_a) = (b, at_b);
        } else {
            at_a /= 2.0;
        }
        (b, at_b) = (x, at_x);
    }
    Some(b)
}

/// The `x` at which a monotonic function reaches `target`, forgiving rounding at the two ends.
pub(super) fn invert(
    (low, high): (f64, f64),
    target: f64,
    function: impl Fn(f64) -> f64,
) -> Option<f64> {
    root((low, high), 1e-11, |x| function(x) - target).or_else(|| {
        [low, high]
            .into_iter()
            .find(|&end| (function(end) - target).abs() <= 1e-12 * target.abs().max(1.0))
    })
}
