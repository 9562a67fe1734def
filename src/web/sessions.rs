//! The sessions of operators who have signed in on the page. They are kept only in memory.
//!
//! The browser holds a random token, in a cookie that scripts cannot read. A session ends a fixed
//! time after it was opened, or sooner if it has been idle for `idle_timeout`.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use sha2::{Digest, Sha256};

use crate::model::Name;

/// An operator who opens more sessions than this loses the oldest.
const MAX_SESSIONS_PER_NAME: usize = 32;

pub struct OperatorSession {
    pub name: Name,
    pub address: IpAddr,
    opened_at: Duration,
    used_at: Duration,
}

pub struct Sessions {
    timeout: Duration,
    idle_timeout: Option<Duration>,
    /// The key is the token's hash, so the time that a lookup takes gives no token away.
    by_hash: HashMap<[u8; 32], OperatorSession>,
}

impl Sessions {
    pub fn new(timeout: Duration, idle_timeout: Option<Duration>) -> Self {
        Self { timeout, idle_timeout, by_hash: HashMap::new() }
    }

    /// Opens a session and returns its token. Returns `None` if the system has no random numbers.
    pub fn open(&mut self, name: &Name, address: IpAddr, now: Duration) -> Option<String> {
        let mut bytes = [0; 32];
        openssl::rand::rand_bytes(&mut bytes).ok()?;
        let token = hex::encode(bytes);
        let session = OperatorSession { name: name.clone(), address, opened_at: now, used_at: now };
        self.by_hash.insert(key(&token), session);
        Some(token)
    }

    /// Closes the operator's oldest session, if there is no room for another.
    pub fn make_room(&mut self, name: &Name) -> Option<OperatorSession> {
        let own = || self.by_hash.iter().filter(|(_, session)| session.name == *name);
        let oldest = own().min_by_key(|(_, session)| session.opened_at);
        let (&oldest, _) = oldest.filter(|_| own().count() >= MAX_SESSIONS_PER_NAME)?;
        self.by_hash.remove(&oldest)
    }

    /// Returns the session's operator. With `is_activity`, its idle time starts again.
    pub fn find(&mut self, token: &str, is_activity: bool, now: Duration) -> Option<Name> {
        let key = key(token);
        if self.why_over(self.by_hash.get(&key)?, now).is_some() {
            return None;
        }
        let session = self.by_hash.get_mut(&key)?;
        if is_activity {
            session.used_at = now;
        }
        Some(session.name.clone())
    }

    fn why_over(&self, session: &OperatorSession, now: Duration) -> Option<&'static str> {
        if self.idle_timeout.is_some_and(|idle| now >= session.used_at + idle) {
            Some("the session was idle")
        } else {
            (now >= session.opened_at + self.timeout).then_some("the session had run out")
        }
    }

    /// Closes the sessions that are over, and returns each with the reason.
    pub fn close_expired(&mut self, now: Duration) -> Vec<(OperatorSession, &'static str)> {
        let over =
            self.by_hash.iter().filter_map(|(key, it)| Some((*key, self.why_over(it, now)?)));
        let over: Vec<_> = over.collect();
        over.into_iter().filter_map(|(key, why)| Some((self.by_hash.remove(&key)?, why))).collect()
    }

    pub fn close(&mut self, token: &str) -> Option<OperatorSession> {
        self.by_hash.remove(&key(token))
    }

    pub fn close_all(&mut self) -> Vec<OperatorSession> {
        self.by_hash.drain().map(|(_, session)| session).collect()
    }
}

fn key(token: &str) -> [u8; 32] {
    Sha256::digest(token).into()
}
