//! Notices when a secret or a certificate has new contents, also across a restart.
//!
//! The record must hold nothing that helps to guess a secret. So what the last run had is kept in a file
//! of its own in the data directory. Only the service can read that file, and no backup includes it. It
//! has three bytes of a salted hash for each secret.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::config::Config;
use crate::model::KeyChange;

const FILE_NAME: &str = "secret-fingerprints";

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Fingerprints {
    salt: u64,
    by_key: BTreeMap<String, String>,
}

impl Fingerprints {
    pub fn load(directory: &Path) -> Self {
        let stored = std::fs::read(directory.join(FILE_NAME))
            .ok()
            .and_then(|it| serde_json::from_slice(&it).ok());
        stored.unwrap_or_else(|| Self { salt: fastrand::u64(..), by_key: BTreeMap::new() })
    }

    /// Returns those of a config, with the same salt.
    pub fn of(&self, config: &Config) -> Self {
        let fingerprint =
            |contents: &str| hex::encode(&Sha256::digest(format!("{}:{contents}", self.salt))[..3]);
        let by_key =
            config.secret_contents.iter().map(|(key, it)| (key.clone(), fingerprint(it.expose())));
        Self { salt: self.salt, by_key: by_key.collect() }
    }

    /// A key that only one of the two has shows in the config's own text.
    pub fn changes_since(&self, old: &Self) -> Vec<KeyChange> {
        let differs =
            |(key, new): &(&String, &String)| old.by_key.get(*key).is_some_and(|old| old != *new);
        self.by_key.iter().filter(differs).map(|(key, _)| KeyChange::of_secret(key)).collect()
    }

    /// If this fails, the next start reports the same changes again.
    pub fn save(&self, directory: &Path) {
        let write = || -> anyhow::Result<()> {
            // A temporary file can be read only by its owner.
            let mut draft = tempfile::NamedTempFile::new_in(directory)?;
            draft.write_all(&serde_json::to_vec(self)?)?;
            draft.as_file().sync_all()?;
            Ok(draft.persist(directory.join(FILE_NAME)).map(drop)?)
        };
        if let Err(error) = write() {
            tracing::warn!("cannot write {FILE_NAME} in {}: {error}", directory.display());
        }
    }
}
