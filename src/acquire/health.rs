//! Counts each device's polls and errors, and logs when it stops or starts answering.

use std::sync::{Arc, Mutex};

use super::Failure;
use super::failure::describe;
use crate::model::{DeviceHealth, ErrorKind};

pub type SharedHealth = Arc<Mutex<Vec<DeviceHealth>>>;

/// Logs each kind of error at its 1st, 10th, 100th… time.
pub fn count_errors(health: &mut DeviceHealth, errors: impl Iterator<Item = ErrorKind>) {
    let name = &health.name;
    let bus = &health.bus;
    for kind in errors {
        let count = health.errors.entry(kind).or_default();
        *count += 1;
        if kind != ErrorKind::Link
            && health.problem.is_none()
            && 10u64.pow(count.ilog10()) == *count
        {
            tracing::warn!("device {name} on {bus}: {} ({kind}: {count} so far)", describe(kind));
        }
    }
}

/// One failure may be a glitch, unless it is of a kind that lasts.
pub fn count_poll(health: &mut DeviceHealth, failure: Option<&Failure>, failed_before: bool) {
    health.polls += 1;
    count_errors(health, failure.map(Failure::kind).into_iter());
    let name = &health.name;
    let bus = &health.bus;
    match failure {
        None if !health.online => {
            tracing::info!("device {name} on {bus} answers");
            health.online = true;
            health.problem = None;
        }
        Some(failure)
            if failed_before
                || matches!(
                    failure,
                    Failure::Link(_) | Failure::Broken(_) | Failure::SecondMaster
                ) =>
        {
            if health.problem.is_none() {
                tracing::warn!(
                    "device {name} on {bus} is not answering, and will be retried: {failure}"
                );
            }
            health.online = false;
            health.problem = Some(failure.to_string());
        }
        _ => {}
    }
}
