//! Marks a value as good or doubtful, and says in which direction a quantity gets worse.
//!
//! Alarms and cycles follow the same rule. A doubtful value may raise an alarm or break a limit.
//! Only a good value may clear an alarm or help a cycle to pass.

/// How far a value may be relied on.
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

/// A value, and how far it may be relied on.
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
