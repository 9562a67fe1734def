//! Puts configs on record, and works out what changed from one config to the next.
//!
//! A config's files are stored as an attachment. The events `start`, `config_changed` and
//! `store_replaced` refer to it. A `config_changed` event also lists the keys that changed, with
//! their old and new values.

use std::collections::{BTreeMap, BTreeSet};

use rusqlite::{Connection, Params};
use serde_json::Value;

use super::attachment::{self, Attachment};
use super::chain::{self, EventRow};
use super::ledger::Ledger;
use crate::model::{ConfigFile, ConfigOnRecord, Event, EventKind, KeyChange, Name, Timed};
use crate::store::Error;

/// An event lists at most this many changed keys, and counts the rest.
const MAX_CHANGES: usize = 500;
/// An SQL condition for the events that say which config is in force.
pub const KINDS: &str = "kind IN ('start', 'config_changed', 'store_replaced')";

/// A config, ready for the record.
#[derive(Debug, Clone, serde::Serialize, serde::Deserialize)]
pub struct RecordedConfig {
    pub reference: ConfigOnRecord,
    pub(in crate::store) attachment: Attachment,
}

impl RecordedConfig {
    /// The first file is the config, and the rest are its profiles.
    pub fn new(gateway_name: Name, files: &[ConfigFile]) -> Self {
        let attachment = Attachment::new(&serde_json::to_vec(files).unwrap_or_default());
        Self {
            reference: ConfigOnRecord { gateway_name, config_files: attachment.hash.clone() },
            attachment,
        }
    }
}

/// Returns the newest event that says which config is in force, among those that meet the SQL
/// condition `test`.
pub fn newest(
    connection: &Connection,
    test: &str,
    arguments: impl Params,
) -> Result<Option<Event>, Error> {
    let sql = format!(
        "SELECT * FROM events WHERE seq = (SELECT max(+seq) FROM events WHERE {KINDS} AND {test})"
    );
    let mut statement = connection.prepare(&sql)?;
    let row = statement.query_map(arguments, EventRow::read)?.next().transpose()?;
    row.map(|row| chain::verified_event(connection, &row)).transpose()
}

pub fn files(connection: &Connection, config: &ConfigOnRecord) -> Result<Vec<ConfigFile>, Error> {
    serde_json::from_slice(&attachment::load(connection, &config.config_files)?)
        .map_err(|_| Error::Damaged("a config on record cannot be read".into()))
}

/// Appends a `start` or `config_changed` event, and stores the config that it refers to. If a
/// `start` has another config than the last one on record, a `config_changed` is appended after it.
/// The changes that an event comes with are those of secrets, which the files do not show.
pub fn append(
    connection: &Connection,
    ledger: &mut Ledger,
    mut event: Event,
    known: &[RecordedConfig],
) -> Result<(), Error> {
    let before = newest(connection, "true", [])?.map(|event| event.body);
    let (of_secrets, by, explains) = match &event.body {
        EventKind::ConfigChanged { changes, by, explains, .. } => {
            (changes.clone(), by.clone(), *explains)
        }
        _ => (None, None, false),
    };
    let (EventKind::Start { config_hash, config, .. }
    | EventKind::ConfigChanged { config_hash, config, .. }) = &mut event.body
    else {
        return ledger.append_event(connection, &event);
    };
    if let Some(own) = known.iter().find(|it| Some(&it.reference) == config.as_ref()) {
        own.attachment.insert(connection, ledger)?;
    }
    // An event that waited in the reserve file may have come without its config's files.
    if config.as_ref().map(|it| attachment::size(connection, &it.config_files)).transpose()?
        == Some(0)
    {
        *config = None;
    }
    let old = before.as_ref().and_then(EventKind::config);
    let mut changes = match old.zip(config.as_ref()) {
        Some((old, new)) => Some(differences(&files(connection, old)?, &files(connection, new)?)),
        None => None,
    };
    if let Some(of_secrets) = of_secrets {
        changes.get_or_insert_default().splice(..0, of_secrets);
    }
    let unlisted = changes
        .as_mut()
        .map(|all| all.split_off(all.len().min(MAX_CHANGES)).len())
        .filter(|&count| count > 0);
    let is_other = match &before {
        Some(
            EventKind::Start { config_hash: old, .. }
            | EventKind::ConfigChanged { config_hash: old, .. },
        ) => old != config_hash,
        _ => changes.as_ref().is_some_and(|changes| !changes.is_empty()),
    };
    let changed = EventKind::ConfigChanged {
        config_hash: config_hash.clone(),
        config: config.clone(),
        changes,
        unlisted,
        by,
        explains,
    };
    if matches!(event.body, EventKind::Start { .. }) {
        ledger.append_event(connection, &event)?;
        if !is_other {
            return Ok(());
        }
    }
    ledger.append_event(connection, &Timed { body: changed, ..event })
}

fn differences(old: &[ConfigFile], new: &[ConfigFile]) -> Vec<KeyChange> {
    let mut old = values(old);
    let mut new = values(new);
    let operators = |values: &BTreeMap<String, Value>| -> BTreeSet<String> {
        values
            .keys()
            .filter_map(|key| key.strip_prefix("operator.")?.split_once('.'))
            .map(|(name, _)| name.into())
            .collect()
    };
    let (before, after) = (operators(&old), operators(&new));
    let accounts = before
        .symmetric_difference(&after)
        .map(|name| KeyChange::of_account(name, after.contains(name)));
    let keys: BTreeSet<String> = old.keys().chain(new.keys()).cloned().collect();
    let change = |key: String| KeyChange {
        old: old.remove(&key).unwrap_or_default(),
        new: new.remove(&key).unwrap_or_default(),
        key,
    };
    let mut changes: Vec<_> =
        accounts.chain(keys.into_iter().map(change).filter(|it| it.old != it.new)).collect();
    // New devices and profiles change many keys. They must not crowd out accounts and limits.
    changes.sort_by_key(|change| match change.key.split('.').next() {
        Some("operator" | "recipe" | "chamber" | "alarm" | "gateway") => 0,
        Some("profile") => 2,
        _ => 1,
    });
    changes
}

/// Returns every value in the files under its dotted key, such as `gateway.time_zone`. A profile's
/// keys start with `profile.` and its name.
pub fn values(files: &[ConfigFile]) -> BTreeMap<String, Value> {
    fn add(all: &mut BTreeMap<String, Value>, prefix: &str, table: toml::Table) {
        for (key, value) in table {
            match value {
                toml::Value::Table(table) if !table.is_empty() => {
                    add(all, &format!("{prefix}{key}."), table)
                }
                value => drop(all.insert(
                    format!("{prefix}{key}"),
                    serde_json::to_value(value).unwrap_or_default(),
                )),
            }
        }
    }
    let mut all = BTreeMap::new();
    for (index, file) in files.iter().enumerate() {
        let prefix = if index == 0 { String::new() } else { format!("profile.{}.", file.name) };
        add(&mut all, &prefix, file.text.parse().unwrap_or_default());
    }
    all
}
