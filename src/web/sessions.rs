//! Who has signed in on the page. The browser holds only a random token, which no script can read.

use std::collections::HashMap;
use std::time::Duration;

use sha2::{Digest, Sha256};

use crate::model::Name;

const MAX_FOR_ONE_NAME: usize = 32;

/// By the token's hash, whose lookup gives nothing away by its time. Each has its name and its end.
#[derive(Default)]
pub struct Sessions(HashMap<[u8; 32], (Name, Duration)>);

impl Sessions {
    /// Returns the token; `None` if the system has no randomness.
    pub fn open(&mut self, name: &Name, now: Duration, length: Duration) -> Option<String> {
        self.0.retain(|_, session| now < session.1);
        let own = || self.0.iter().filter(|entry| entry.1.0 == *name);
        if own().count() >= MAX_FOR_ONE_NAME {
            let oldest = *own().min_by_key(|entry| entry.1.1)?.0;
            self.0.remove(&oldest);
        }
        let mut bytes = [0; 32];
        openssl::rand::rand_bytes(&mut bytes).ok()?;
        let token = hex::encode(bytes);
        self.0.insert(key(&token), (name.clone(), now + length));
        Some(token)
    }

    pub fn find(&self, token: &str, now: Duration) -> Option<Name> {
        self.0.get(&key(token)).filter(|session| now < session.1).map(|session| session.0.clone())
    }

    pub fn close(&mut self, token: &str) {
        self.0.remove(&key(token));
    }
}

fn key(token: &str) -> [u8; 32] {
    Sha256::digest(token).into()
}
