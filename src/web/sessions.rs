//! The sessions of operators who have signed in on the page. They are kept only in memory.
//!
//! The browser holds a random token, in a cookie that scripts cannot read. A session ends a fixed
//! time after it was opened.

use std::collections::HashMap;
use std::time::Duration;

use sha2::{Digest, Sha256};

use crate::model::Name;

/// An operator who opens more sessions than this loses the oldest.
const MAX_SESSIONS_PER_NAME: usize = 32;

struct OperatorSession {
    name: Name,
    ends_at: Duration,
}

#[derive(Default)]
pub struct Sessions {
    /// The key is the token's hash, so the time that a lookup takes gives no token away.
    by_hash: HashMap<[u8; 32], OperatorSession>,
}

impl Sessions {
    /// Opens a session and returns its token. Returns `None` if the system has no random numbers.
    pub fn open(&mut self, name: &Name, now: Duration, length: Duration) -> Option<String> {
        self.by_hash.retain(|_, session| now < session.ends_at);
        let own = || self.by_hash.iter().filter(|(_, session)| session.name == *name);
        if own().count() >= MAX_SESSIONS_PER_NAME {
            let (&oldest, _) = own().min_by_key(|(_, session)| session.ends_at)?;
            self.by_hash.remove(&oldest);
        }
        let mut bytes = [0; 32];
        openssl::rand::rand_bytes(&mut bytes).ok()?;
        let token = hex::encode(bytes);
        self.by_hash
            .insert(key(&token), OperatorSession { name: name.clone(), ends_at: now + length });
        Some(token)
    }

    pub fn find(&self, token: &str, now: Duration) -> Option<Name> {
        self.by_hash
            .get(&key(token))
            .filter(|session| now < session.ends_at)
            .map(|session| session.name.clone())
    }

    pub fn close(&mut self, token: &str) {
        self.by_hash.remove(&key(token));
    }
}

fn key(token: &str) -> [u8; 32] {
    Sha256::digest(token).into()
}
