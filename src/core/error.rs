//! Why a calculation was refused.

/// Why a calculation was refused.
#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A value is not finite, or lies outside the range of the equation that needs it.
    #[error(
        "{quantity} {} {unit} is outside its range of {} to {} {unit}",
        brief(*.value), brief(*.min), brief(*.max)
    )]
    #[non_exhaustive]
    OutOfRange {
        /// What was measured.
        quantity: &'static str,
        /// The value given.
        value: f64,
        /// The least value allowed.
        min: f64,
        /// The greatest value allowed.
        max: f64,
        /// The unit of all three numbers.
        unit: &'static str,
    },
    /// Each input is possible, but no state has them all.
    #[error("{0}")]
    Inconsistent(&'static str),
    /// More than one state has these inputs.
    #[error("{0}")]
    NotUnique(&'static str),
}

/// The values that an equation accepts for one quantity.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Range {
    quantity: &'static str,
    pub min: f64,
    pub max: f64,
    unit: &'static str,
}

impl Range {
    pub const fn new(quantity: &'static str, min: f64, max: f64, unit: &'static str) -> Self {
        Self { quantity, min, max, unit }
    }

    pub const fn named(self, quantity: &'static str) -> Self {
        Self { quantity, ..self }
    }

    /// NaN fails both comparisons, so it is refused too.
    pub fn check(self, value: f64) -> Result<f64, Error> {
        let Self { quantity, min, max, unit } = self;
        if value >= min && value <= max {
            Ok(value)
        } else {
            Err(Error::OutOfRange { quantity, value, min, max, unit })
        }
    }
}

/// Six significant digits, without the tail that a unit conversion leaves.
pub(crate) fn brief(value: f64) -> String {
    let rounded: f64 = format!("{value:.5e}").parse().unwrap_or(value);
    if rounded == 0.0 || (1e-4..1e9).contains(&rounded.abs()) {
        rounded.to_string()
    } else {
        format!("{rounded:e}")
    }
}
