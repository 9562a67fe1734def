//! The error for a mistake in a command's arguments. It ends the command with the exit code for
//! wrong usage.

/// A mistake in the arguments that only shows once they are put together.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct UsageError(String);

pub fn usage(reason: impl ToString) -> anyhow::Error {
    UsageError(reason.to_string()).into()
}
