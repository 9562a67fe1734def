//! Puts sign-ins, wrong passwords and sign-outs on record, at a bounded rate.
//!
//! Anyone who can reach the page can cause such events, and a flood must not fill the store. So each kind
//! has a budget of its own. What comes beyond it is counted, and the count goes on record soon after.

use std::net::IpAddr;
use std::sync::Mutex;
use std::time::Duration;

use crate::model::{EventKind, Name, SignInDetail};
use crate::store::Store;
use crate::{clock, lock};

/// This is more than a change of shift takes.
const BURST: u32 = 60;
/// A flood that never ends makes 2880 events a day.
const ONE_MORE_EVERY: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
pub enum SignInKind {
    SignIn,
    Failure,
    SignOut,
}

#[derive(Default)]
struct Budget {
    /// When the whole burst will be available again.
    full_at: Duration,
    unlisted: u64,
}

impl Budget {
    fn spend(&mut self, now: Duration) -> bool {
        let full_at = self.full_at.max(now) + ONE_MORE_EVERY;
        let is_allowed = full_at <= now + BURST * ONE_MORE_EVERY;
        if is_allowed {
            self.full_at = full_at;
        }
        is_allowed
    }
}

pub struct SignInLog {
    store: Store,
    budgets: Mutex<[Budget; 3]>,
}

impl SignInLog {
    pub fn new(store: Store) -> Self {
        Self { store, budgets: Mutex::default() }
    }

    pub fn add(&self, kind: SignInKind, operator: Option<Name>, address: IpAddr, reason: &str) {
        let budget = &mut lock(&self.budgets)[kind as usize];
        if budget.unlisted == 0 && budget.spend(clock::monotonic()) {
            let address = Some(address.to_string());
            self.record(
                kind,
                SignInDetail { operator, address, reason: Some(reason.into()), unlisted: 0 },
            );
        } else {
            budget.unlisted += 1;
        }
    }

    /// Records the counts that the budgets now allow, or all of them with `is_last`.
    pub fn record_counts(&self, is_last: bool) {
        let kinds = [SignInKind::SignIn, SignInKind::Failure, SignInKind::SignOut];
        for (budget, kind) in lock(&self.budgets).iter_mut().zip(kinds) {
            if budget.unlisted > 0 && (is_last || budget.spend(clock::monotonic())) {
                let unlisted = std::mem::take(&mut budget.unlisted);
                self.record(kind, SignInDetail { unlisted, ..SignInDetail::default() });
            }
        }
    }

    fn record(&self, kind: SignInKind, detail: SignInDetail) {
        let event = match kind {
            SignInKind::SignIn => EventKind::SignIn(detail),
            SignInKind::Failure => EventKind::SignInFailed(detail),
            SignInKind::SignOut => EventKind::SignOut(detail),
        };
        match kind {
            SignInKind::Failure => tracing::warn!("{}", event.summary()),
            _ => tracing::info!("{}", event.summary()),
        }
        self.store.record(event);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_gets_its_burst_and_then_two_events_a_minute() {
        let mut budget = Budget::default();
        let each_second = (0..3600).filter(|&second| budget.spend(Duration::from_secs(second)));
        assert_eq!(each_second.count(), 60 + 119);
    }
}
