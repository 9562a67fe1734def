//! Reads secrets, and keeps them out of messages and out of the record.
//!
//! A secret is never written in the config itself. The config names a file, an environment variable
//! or a systemd credential that holds it, as in `password_file`, `password_env` or
//! `password_credential`.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use sha2::{Digest, Sha256};

use super::document;
use super::table::Table;
use crate::model::Secret;

/// Whether a command needs the secrets.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Secrets {
    /// Every secret must be readable.
    Need,
    /// Like `Need`, but outside the service a systemd credential gives a warning and is not read.
    Check,
    /// No secret is read, so that a user without access to them can still ask for the status.
    Skip,
}

/// Reads whichever of `STEM_file`, `STEM_env` and `STEM_credential` is given.
pub fn read(table: &mut Table<'_>, stem: &str) -> Option<Secret> {
    let [file_key, env_key, credential_key] =
        ["file", "env", "credential"].map(|source| format!("{stem}_{source}"));
    if table.has(stem) {
        table.value(stem, |_| Err::<(), _>(format!("a secret does not belong in the config; use {file_key}, {env_key} or {credential_key}")));
    }
    let mode = table.context.secrets;
    let (key, found) =
        match (table.path(&file_key), table.text(&env_key), table.text(&credential_key)) {
            (None, None, None) => return None,
            (Some(_), None, None) | (None, Some(_), None) | (None, None, Some(_))
                if mode == Secrets::Skip =>
            {
                return Some(Secret::new(""));
            }
            // The message leaves out a path that does not exist, because it may be the secret
            // itself, pasted in by mistake.
            (Some(path), None, None) if matches!(path.try_exists(), Ok(false)) => {
                (file_key, Err("cannot read that file: there is none".into()))
            }
            (Some(path), None, None) => {
                warn_if_world_readable(table, &file_key, &path);
                (file_key, read_text(&path))
            }
            (None, Some(name), None) => (
                env_key,
                std::env::var(name).map_err(|_| "that environment variable is not set".into()),
            ),
            (None, None, Some(name)) => match std::env::var_os("CREDENTIALS_DIRECTORY") {
                Some(directory) => (credential_key, read_text(&Path::new(&directory).join(name))),
                None if mode == Secrets::Check => {
                    table.warn(
                        &credential_key,
                        "only the service gets systemd credentials, so this one is not checked",
                    );
                    return Some(Secret::withheld());
                }
                None => (
                    credential_key,
                    Err("systemd passed no credentials; add LoadCredential= to the unit".into()),
                ),
            },
            _ => (
                file_key.clone(),
                Err(format!("give only one of {file_key}, {env_key} and {credential_key}")),
            ),
        };
    let checked = found.and_then(|text| match text.trim_end_matches('\n') {
        "" => Err("the secret is empty".into()),
        line if line.contains(char::is_control) => Err("the secret must be a single line".into()),
        line => Ok(Secret::new(line)),
    });
    // After an error an empty secret is returned, so that the caller does not also report it as
    // missing.
    let secret = table.check(&key, checked).unwrap_or(Secret::new(""));
    note_contents(table, &key, secret.clone());
    Some(secret)
}

/// Keeps what a key's file or variable held, so that the daemon can tell when that changes.
fn note_contents(table: &Table<'_>, key: &str, contents: Secret) {
    table.context.secret_contents.borrow_mut().insert(table.path_to(key), contents);
}

fn warn_if_world_readable(table: &Table<'_>, key: &str, path: &Path) {
    if path.metadata().is_ok_and(|it| it.is_file() && it.permissions().mode() & 0o004 != 0) {
        table.warn(
            key,
            format!("every user of this machine can read it; run chmod o-r {}", path.display()),
        );
    }
}

/// Reads the PEM file of a certificate or a private key, unless the command needs no secrets.
pub fn read_pem(table: &mut Table<'_>, key: &str) -> Option<String> {
    let path = table.path(key).filter(|_| table.context.secrets != Secrets::Skip)?;
    if key == "key_file" {
        warn_if_world_readable(table, key, &path);
    }
    table.check(key, read_text(&path)).inspect(|text| note_contents(table, key, Secret::new(text)))
}

fn read_text(path: &Path) -> Result<String, String> {
    document::read(path).map(|bytes| crate::text_file::encoding::decode(&bytes))
}

/// Returns a config's text as it may be stored in the record. A comment that may hold a secret is
/// removed. A password hash is replaced by a short digest, which still shows when it has changed.
pub fn redact(text: &str) -> String {
    let Ok(hashes) = regex_lite::Regex::new(r"\$argon2[\w$=,+/]*") else { return String::new() };
    let text = hashes.replace_all(text, |found: &regex_lite::Captures<'_>| {
        format!("(left out: {:.8})", hex::encode(Sha256::digest(&found[0])))
    });
    let pattern = r"(?i)(passw(or)?d|passwort|passphrase|pwd|secret|token|credential|api.?key|login)s?([^_s]|$)|://[^/\s]*@";
    let Ok(secret_words) = regex_lite::Regex::new(pattern) else { return String::new() };
    let line = |line: &str| match comment_start(line).map(|start| line.split_at(start)) {
        Some((code, comment)) if secret_words.is_match(comment.trim_end()) => {
            format!(
                "{code}# (left out: it may hold a secret){}",
                &comment[comment.trim_end().len()..]
            )
        }
        _ => line.to_owned(),
    };
    text.split_inclusive('\n').map(line).collect()
}

fn comment_start(line: &str) -> Option<usize> {
    let mut quote = None;
    let mut is_escaped = false;
    line.find(|c: char| {
        match (quote, c) {
            _ if std::mem::take(&mut is_escaped) => {}
            (Some('"'), '\\') => is_escaped = true,
            (None, '"' | '\'') => quote = Some(c),
            (Some(open), _) if open == c => quote = None,
            _ => {}
        }
        quote.is_none() && c == '#'
    })
}
