//! Counts wrong passwords by name and address, so that one person's locks nobody else out.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use crate::model::Name;

pub const MAX_FAILURES: u32 = 10;
/// Failures are forgotten, and a lock ends, this long after the last.
const MEMORY: Duration = Duration::from_secs(60);
const MAX_ENTRIES: usize = 10_000;
const MAX_RECORDED_A_MINUTE: u32 = 20;

/// All unknown names count as one.
pub type Claimant = (Option<Name>, IpAddr);

#[derive(Default)]
pub struct Lockout {
    /// How many, and when the last was.
    failures: HashMap<Claimant, (u32, Duration)>,
    /// The minute, and how many locks it has had.
    locks: (u64, u32),
}

impl Lockout {
    pub fn is_locked(&self, who: &Claimant, now: Duration) -> bool {
        let is_lock =
            |&(count, last): &(u32, Duration)| count >= MAX_FAILURES && now < last + MEMORY;
        self.failures.get(who).is_some_and(is_lock)
    }

    /// Returns whether this starts a lock that is to go on record, which a flood must not fill.
    pub fn fail(&mut self, who: Claimant, now: Duration) -> bool {
        self.failures.retain(|_, &mut (_, last)| now < last + MEMORY);
        if self.failures.len() >= MAX_ENTRIES {
            let least = self.failures.iter().min_by_key(|entry| entry.1);
            least.map(|entry| entry.0.clone()).and_then(|key| self.failures.remove(&key));
        }
        let (count, last) = self.failures.entry(who).or_default();
        (*count, *last) = (*count + 1, now);
        if *count != MAX_FAILURES {
            return false;
        }
        let minute = now.as_secs() / 60;
        self.locks = (minute, if self.locks.0 == minute { self.locks.1 + 1 } else { 1 });
        self.locks.1 <= MAX_RECORDED_A_MINUTE
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lock_is_for_one_name_at_one_address_and_for_a_minute() {
        let who = |name: &str, host: u8| (Some(name.into()), IpAddr::from([192, 0, 2, host]));
        let (mut lockout, at) = (Lockout::default(), Duration::from_secs);
        let recorded: Vec<_> = (55..65).map(|now| lockout.fail(who("day", 1), at(now))).collect();
        assert_eq!(recorded.iter().position(|&it| it), Some(9));
        assert!(lockout.is_locked(&who("day", 1), at(123)));
        for (other, now) in [(who("night", 1), 65), (who("day", 2), 65), (who("day", 1), 124)] {
            assert!(!lockout.is_locked(&other, at(now)));
        }
    }
}
