//! Each config on record, what changed in it, and what the gateway was called.

use std::collections::{BTreeMap, BTreeSet};

use rusqlite::{Connection, OptionalExtension, Params, params};
use serde_json::Value;

use super::attachment::{self, Attachment};
use super::chain::{self, EventRow, Ledger};
use crate::model::{
    ConfigFile, ConfigOnRecord, Event, EventKind, KeyChange, Name, Timed, WallTime,
};
use crate::store::Error;
use crate::store::query::reader::Reader;

const MAX_CHANGES: usize = 500;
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

/// The newest event that says which config is in force, among those that pass `test`.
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
    row.map(|row| chain::checked(connection, &row)).transpose()
}

fn files(connection: &Connection, config: &ConfigOnRecord) -> Result<Vec<ConfigFile>, Error> {
    serde_json::from_slice(&attachment::load(connection, &config.config_files)?)
        .map_err(|_| Error::Damaged("a config on record cannot be read".into()))
}

/// Appends a `start` or a `config_changed` with its changes. A start with another config is followed by the latter.
pub fn append(
    connection: &Connection,
    ledger: &mut Ledger,
    mut event: Event,
    known: &[RecordedConfig],
) -> Result<(), Error> {
    let before = newest(connection, "true", [])?.map(|event| event.body);
    let (EventKind::Start { config_hash, config, .. }
    | EventKind::ConfigChanged { config_hash, config, .. }) = &mut event.body
    else {
        return ledger.append_event(connection, &event);
    };
    if let Some(own) = known.iter().find(|it| Some(&it.reference) == config.as_ref()) {
        own.attachment.insert(connection, ledger)?;
    }
    // An event that waited in the reserve has come without its files.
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
    let (mut old, mut new) = (values(old), values(new));
    let keys: BTreeSet<String> = old.keys().chain(new.keys()).cloned().collect();
    let change = |key: String| KeyChange {
        old: old.remove(&key).unwrap_or_default(),
        new: new.remove(&key).unwrap_or_default(),
        key,
    };
    let mut changes: Vec<_> = keys.into_iter().map(change).filter(|it| it.old != it.new).collect();
    // A profile that comes or goes brings many, which must not crowd out the config's own.
    changes.sort_by_key(|change| change.key.starts_with("profile."));
    changes
}

/// By dotted key. A profile's start with `profile` and its name.
fn values(files: &[ConfigFile]) -> BTreeMap<String, Value> {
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

/// What the gateway has been called.
pub struct Names {
    /// From each event on, in order.
    changes: Vec<(u64, WallTime, Name)>,
    first: Name,
}

impl Names {
    pub fn at_event(&self, seq: u64) -> &Name {
        self.changes.iter().rfind(|change| change.0 <= seq).map_or(&self.first, |change| &change.2)
    }

    pub fn at_time(&self, time: WallTime) -> &Name {
        self.changes.iter().rfind(|change| change.1 <= time).map_or(&self.first, |change| &change.2)
    }
}

/// The config of some time.
pub struct InForce {
    /// What put it in force.
    pub event: Event,
    /// Format 1 did not keep them.
    pub files: Option<Vec<ConfigFile>>,
    /// Events of that time were lost, and a reload may have been among them.
    pub is_in_doubt: bool,
}

impl Reader {
    pub fn config_at(&self, time: WallTime) -> Result<Option<InForce>, Error> {
        let _snapshot = self.connection.unchecked_transaction()?;
        let Some(event) = newest(&self.connection, "time_ms <= ?", params![time.0])? else {
            return Ok(None);
        };
        let files =
            event.body.config().map(|config| files(&self.connection, config)).transpose()?;
        let next = "SELECT kind = 'data_loss' AND body ->> 'standing' IS NOT NULL FROM events WHERE +time_ms > ? ORDER BY seq LIMIT 1";
        let is_in_doubt = self
            .connection
            .query_row(next, [time.0], |row| row.get(0))
            .optional()?
            .unwrap_or(false);
        Ok(Some(InForce { event, files, is_in_doubt }))
    }

    /// That of the newest config on record.
    pub fn time_zone(&self) -> Option<String> {
        let files = self.config_at(WallTime::MAX).ok()??.files?;
        Some(values(files.get(..1)?).remove("gateway.time_zone")?.as_str()?.into())
    }

    /// Format 1 kept only the latest name, which then stands for all before. Damage costs only the name.
    pub fn names(&self) -> Names {
        let events = self
            .events(&format!("{KINDS} OR kind = 'store_migrated' ORDER BY +seq"), [])
            .unwrap_or_default();
        let (mut changes, mut first): (Vec<(u64, WallTime, Name)>, _) = (Vec::new(), None);
        for stored in events {
            if let EventKind::StoreMigrated { gateway_name, .. } = &stored.event.body {
                first.get_or_insert(gateway_name.clone());
            }
            let Some(name) = stored.event.body.config().map(|config| &config.gateway_name) else {
                continue;
            };
            if changes.last().is_none_or(|last| last.2 != *name) {
                changes.push((stored.seq, stored.event.time, name.clone()));
            }
        }
        let first = first.or(changes.first().map(|change| change.2.clone()));
        Names {
            first: first
                .unwrap_or_else(|| self.gateway().ok().flatten().unwrap_or_default().into()),
            changes,
        }
    }
}
