//! The operators' accounts: their roles, and their passwords, which are plain or hashed with
//! Argon2.

use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use argon2::{Algorithm, Argon2, Params};

use crate::model::{Name, Secret, keywords};

pub const MIN_PASSWORD_CHARS: usize = 8;
/// A hash is refused if checking it would take more memory or passes than this, since a gateway is
/// small.
const MAX_MEMORY_KIB: u32 = 256 << 10;
const MAX_PASSES: u32 = 16;

keywords! {
    /// Each role may do all that the roles before it may.
    Role {
        Viewer = "viewer",
        Operator = "operator",
        Reviewer = "reviewer",
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Operator {
    pub name: Name,
    pub full_name: Option<String>,
    pub role: Role,
    pub password: Password,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Password {
    Plain(Secret),
    /// Argon2, as a PHC string.
    Hashed(Secret),
}

impl Password {
    pub fn from_hash(text: &str) -> Result<Self, String> {
        let parsed = PasswordHash::new(text).ok().filter(|parsed| {
            let is_whole = parsed.hash.is_some() && parsed.salt.is_some();
            is_whole && Algorithm::new(parsed.algorithm.as_str()).is_ok()
        });
        match parsed.and_then(|parsed| Params::try_from(&parsed).ok()) {
            Some(cost) if cost.m_cost() <= MAX_MEMORY_KIB && cost.t_cost() <= MAX_PASSES => {
                Ok(Self::Hashed(Secret::new(text)))
            }
            Some(_) => {
                Err("costs a gateway too much to check; make one with `peroxd password`".into())
            }
            None => Err("is not a whole Argon2 hash; make one with `peroxd password`".into()),
        }
    }

    /// Checking a hashed password takes 19 MiB and tens of milliseconds.
    pub fn matches(&self, offered: &str) -> bool {
        match self {
            Self::Plain(password) => password.matches(offered),
            Self::Hashed(hash) => PasswordHash::new(hash.expose()).is_ok_and(|hash| {
                Argon2::default().verify_password(offered.as_bytes(), &hash).is_ok()
            }),
        }
    }
}

pub fn hash_password(password: &str) -> Result<String, String> {
    if password.chars().count() < MIN_PASSWORD_CHARS || password.contains(char::is_control) {
        return Err(format!("a password is one line of {MIN_PASSWORD_CHARS} characters or more"));
    }
    let hash: Result<PasswordHash, _> = Argon2::default().hash_password(password.as_bytes());
    hash.map(|hash| hash.to_string()).map_err(|error| error.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The example in the README of Argon2's reference implementation.
    #[test]
    fn another_tools_hash_is_checked_and_a_cut_one_is_refused() {
        let hash = "$argon2i$v=19$m=65536,t=2,p=4$c29tZXNhbHQ$RdescudvJCsgt3ub+b+dWRWJTmaaJObG";
        let password = Password::from_hash(hash).unwrap();
        assert!(password.matches("password") && !password.matches("Password"));
        for text in [&hash[..41], "password", &hash.replace("65536", "4000000")] {
            assert!(Password::from_hash(text).is_err(), "{text}");
        }
    }
}
