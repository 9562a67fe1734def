//! Finds the config that was in force at some time, and the name that the gateway had then.

use rusqlite::{OptionalExtension, params};

use super::reader::Reader;
use crate::model::{ConfigFile, Event, EventKind, Name, WallTime};
use crate::store::Error;
use crate::store::format::config_record::{self, KINDS};

/// The gateway has had this name since the event with this number and time.
struct NameChange {
    seq: u64,
    time: WallTime,
    name: Name,
}

/// The names that the gateway has had.
pub struct GatewayNames {
    changes: Vec<NameChange>,
    /// The name before the first change.
    first: Name,
}

impl GatewayNames {
    pub fn at_event(&self, seq: u64) -> &Name {
        self.changes
            .iter()
            .rfind(|change| change.seq <= seq)
            .map_or(&self.first, |change| &change.name)
    }

    pub fn at_time(&self, time: WallTime) -> &Name {
        self.changes
            .iter()
            .rfind(|change| change.time <= time)
            .map_or(&self.first, |change| &change.name)
    }
}

/// The config that was in force at some time.
pub struct ConfigInForce {
    /// The event that put it in force.
    pub event: Event,
    /// The config's files. Format 1 did not keep them.
    pub files: Option<Vec<ConfigFile>>,
    /// Events of that time were lost, and a reload may have been among them.
    pub is_in_doubt: bool,
}

impl Reader {
    pub fn config_at(&self, time: WallTime) -> Result<Option<ConfigInForce>, Error> {
        let _snapshot = self.connection.unchecked_transaction()?;
        let Some(event) = config_record::newest(&self.connection, "time_ms <= ?", params![time.0])?
        else {
            return Ok(None);
        };
        let files = event
            .body
            .config()
            .map(|config| config_record::files(&self.connection, config))
            .transpose()?;
        let next = "SELECT kind IN ('data_loss', 'restored') AND body ->> 'standing' IS NOT NULL FROM events WHERE +time_ms > ? ORDER BY seq LIMIT 1";
        // That query reads every event before `time`, and none can come after the greatest time.
        let is_in_doubt = time != WallTime::MAX
            && self
                .connection
                .query_row(next, [time.0], |row| row.get(0))
                .optional()?
                .unwrap_or(false);
        Ok(Some(ConfigInForce { event, files, is_in_doubt }))
    }

    /// Returns the files of the config with this hash. Format 1 did not keep them.
    pub fn config_files(&self, config_hash: &str) -> Result<Option<Vec<ConfigFile>>, Error> {
        let _snapshot = self.connection.unchecked_transaction()?;
        let event =
            config_record::newest(&self.connection, "body ->> 'config_hash' = ?", [config_hash])?;
        let config = event.as_ref().and_then(|event| event.body.config());
        config.map(|config| config_record::files(&self.connection, config)).transpose()
    }

    /// Returns the time zone of the newest config on record.
    pub fn time_zone(&self) -> Option<String> {
        let files = self.config_at(WallTime::MAX).ok()??.files?;
        Some(config_record::values(files.get(..1)?).remove("gateway.time_zone")?.as_str()?.into())
    }

    /// Reads the gateway's names from the events. Format 1 kept only the latest name, so that name
    /// stands for all the time before the migration. If the events are damaged, the saved name is
    /// used.
    pub fn names(&self) -> GatewayNames {
        let events = self
            .events(&format!("{KINDS} OR kind = 'store_migrated' ORDER BY +seq"), [])
            .unwrap_or_default();
        let mut changes: Vec<NameChange> = Vec::new();
        let mut first = None;
        for stored in events {
            if let EventKind::StoreMigrated { gateway_name, .. } = &stored.event.body
                && changes.is_empty()
            {
                first.get_or_insert(gateway_name.clone());
            }
            let Some(name) = stored.event.body.config().map(|config| &config.gateway_name) else {
                continue;
            };
            if changes.last().is_none_or(|last| last.name != *name) {
                changes.push(NameChange {
                    seq: stored.seq,
                    time: stored.event.time,
                    name: name.clone(),
                });
            }
        }
        let first = first.or(changes.first().map(|change| change.name.clone()));
        GatewayNames {
            first: first
                .unwrap_or_else(|| self.gateway().ok().flatten().unwrap_or_default().into()),
            changes,
        }
    }
}
