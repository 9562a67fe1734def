//! Locks a name at an address after too many wrong passwords.
//!
//! Ten wrong passwords, each within a minute of the one before, lock that name at that address for
//! a minute. Other names and other addresses are not affected, so nobody can lock out everyone
//! else.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use crate::model::Name;

pub const MAX_FAILURES: u32 = 10;
/// Failures are forgotten, and a lock ends, this long after the last failure.
const LOCK_DURATION: Duration = Duration::from_secs(60);
const MAX_ENTRIES: usize = 10_000;
/// Further locks in a minute get no event, so that a flood of them cannot fill the store.
const MAX_RECORDED_PER_MINUTE: u32 = 20;

/// Whose wrong passwords are counted together.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct LockoutKey {
    /// `None` for a name that no operator has, so all unknown names count as one.
    pub operator: Option<Name>,
    pub address: IpAddr,
}

#[derive(Default)]
struct Failures {
    count: u32,
    last_at: Duration,
}

#[derive(Default)]
pub struct Lockout {
    failures: HashMap<LockoutKey, Failures>,
    /// The minute of the monotonic clock in which the last lock started.
    minute: u64,
    locks_in_minute: u32,
}

impl Lockout {
    pub fn is_locked(&self, who: &LockoutKey, now: Duration) -> bool {
        let is_lock = |it: &Failures| it.count >= MAX_FAILURES && now < it.last_at + LOCK_DURATION;
        self.failures.get(who).is_some_and(is_lock)
    }

    /// Counts a wrong password. Returns whether it starts a lock that should be recorded as an
    /// event.
    pub fn fail(&mut self, who: LockoutKey, now: Duration) -> bool {
        self.failures.retain(|_, it| now < it.last_at + LOCK_DURATION);
        if self.failures.len() >= MAX_ENTRIES {
            let least = self.failures.iter().min_by_key(|(_, it)| (it.count, it.last_at));
            if let Some(key) = least.map(|(key, _)| key.clone()) {
                self.failures.remove(&key);
            }
        }
        let failures = self.failures.entry(who).or_default();
        failures.count += 1;
        failures.last_at = now;
        if failures.count != MAX_FAILURES {
            return false;
        }
        let minute = now.as_secs() / 60;
        if self.minute != minute {
            self.minute = minute;
            self.locks_in_minute = 0;
        }
        self.locks_in_minute += 1;
        self.locks_in_minute <= MAX_RECORDED_PER_MINUTE
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lock_is_for_one_name_at_one_address_and_for_a_minute() {
        let who = |name: &str, host: u8| LockoutKey {
            operator: Some(name.into()),
            address: IpAddr::from([192, 0, 2, host]),
        };
        let (mut lockout, at) = (Lockout::default(), Duration::from_secs);
        let recorded: Vec<_> = (55..65).map(|now| lockout.fail(who("day", 1), at(now))).collect();
        assert_eq!(recorded.iter().position(|&it| it), Some(9));
        assert!(lockout.is_locked(&who("day", 1), at(123)));
        for (other, now) in [(who("night", 1), 65), (who("day", 2), 65), (who("day", 1), 124)] {
            assert!(!lockout.is_locked(&other, at(now)));
        }
    }
}
