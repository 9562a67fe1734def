//! Doubt counts against, never for.

/// How far a figure may be relied on. Alarms and cycles take their figures with this, so they agree.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Trust {
    Good,
    /// From partial or doubtful data. It may raise an alarm or break a limit, but clears nothing.
    Doubtful,
}

impl Trust {
    pub fn of(is_good: bool) -> Self {
        if is_good { Self::Good } else { Self::Doubtful }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct RatedValue {
    pub value: f32,
    pub trust: Trust,
}

impl RatedValue {
    pub fn good(value: f32) -> Self {
        Self { value, trust: Trust::Good }
    }
}

/// The way in which a quantity gets worse.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Worse {
    Higher,
    Lower,
}

impl Worse {
    pub fn worst(self, values: impl IntoIterator<Item = Option<f32>>) -> Option<f32> {
        values.into_iter().flatten().reduce(if self == Self::Higher { f32::max } else { f32::min })
    }
}
