//! Puts each config on record with who changed it and why, and enforces `require_reason`.
//!
//! A reload without a reason can be refused. A restart cannot, because the alarms must run. So a config
//! that has changed across a restart raises `config_unexplained` until a reload gives the reason.

use serde::{Deserialize, Serialize};

use super::VERSION;
use super::secret_changes::Fingerprints;
use crate::config::Config;
use crate::engine::{Effects, Save};
use crate::model::{Condition, ConfigOnRecord, EventKind, KeyChange, Operation, Stamp, Timed};
use crate::store::{RecordedConfig, SavedState, Store};

const SAVED_KEY: &str = "config";

/// Its field names are part of the store's format.
#[derive(Clone, Serialize, Deserialize)]
struct SavedConfig {
    hash: String,
    require_reason: bool,
    is_unexplained: bool,
}

pub struct ConfigAudit {
    store: Store,
    state: SavedConfig,
    fingerprints: Fingerprints,
}

impl ConfigAudit {
    /// Records the start, and what has changed since the last run.
    pub fn start(
        config: &Config,
        store: Store,
        saved: &SavedState,
        now: Stamp,
        effects: &mut Effects,
    ) -> Self {
        let earlier = Fingerprints::load(&config.data_dir);
        let fingerprints = earlier.of(config);
        if fingerprints != earlier {
            fingerprints.save(&config.data_dir);
        }
        let secrets = fingerprints.changes_since(&earlier);
        let hash = config.engine.config_hash.clone();
        let before =
            saved.get(SAVED_KEY).and_then(|json| serde_json::from_str::<SavedConfig>(json).ok());
        let is_unexplained = before.is_some_and(|before| {
            let has_changed = before.hash != hash || !secrets.is_empty();
            before.is_unexplained
                || (has_changed && (before.require_reason || config.require_reason))
        });
        let state = SavedConfig {
            hash: hash.clone(),
            require_reason: config.require_reason,
            is_unexplained,
        };
        let audit = Self { store, state, fingerprints };
        let reference = Some(audit.put_on_record(config, effects));
        let start = EventKind::Start {
            version: VERSION.into(),
            config_hash: hash,
            config: reference.clone(),
        };
        effects.events.push(Timed::new(now, start));
        if !secrets.is_empty() {
            effects.events.push(Timed::new(now, audit.changed(reference, secrets, None, false)));
        }
        audit
    }

    /// Fails if this reload needs a reason, and has none. The config in force decides, so turning
    /// `require_reason` off needs one too.
    pub fn check_reason(&self, config: &Config, by: Option<&Operation>) -> Result<(), String> {
        let has_changed = config.engine.config_hash != self.state.hash
            || self.fingerprints.of(config) != self.fingerprints;
        if self.state.require_reason && has_changed && by.is_none_or(|by| by.comment.is_none()) {
            return Err(
                "require_reason is set, so a change needs a reason; run `peroxd reload -m REASON`"
                    .into(),
            );
        }
        Ok(())
    }

    pub fn record_reload(
        &mut self,
        config: &Config,
        by: Option<Operation>,
        now: Stamp,
        effects: &mut Effects,
    ) {
        let fingerprints = self.fingerprints.of(config);
        let secrets = fingerprints.changes_since(&self.fingerprints);
        if std::mem::replace(&mut self.fingerprints, fingerprints.clone()) != fingerprints {
            let directory = config.data_dir.clone();
            tokio::task::spawn_blocking(move || fingerprints.save(&directory));
        }
        // The reason for a change of its own does not answer for someone else's.
        let has_own_change = config.engine.config_hash != self.state.hash || !secrets.is_empty();
        let explains = self.state.is_unexplained
            && !has_own_change
            && by.as_ref().is_some_and(|by| by.comment.is_some());
        self.state = SavedConfig {
            hash: config.engine.config_hash.clone(),
            require_reason: config.require_reason,
            is_unexplained: self.state.is_unexplained && !explains,
        };
        let reference = Some(self.put_on_record(config, effects));
        effects.events.push(Timed::new(now, self.changed(reference, secrets, by, explains)));
    }

    /// The store adds the changes that the config's text shows.
    fn changed(
        &self,
        config: Option<ConfigOnRecord>,
        secrets: Vec<KeyChange>,
        by: Option<Operation>,
        explains: bool,
    ) -> EventKind {
        let changes = Some(secrets).filter(|it| !it.is_empty());
        EventKind::ConfigChanged {
            config_hash: self.state.hash.clone(),
            config,
            changes,
            unlisted: None,
            by,
            explains,
        }
    }

    /// Stores the config's text, and returns the reference that an event carries.
    fn put_on_record(&self, config: &Config, effects: &mut Effects) -> ConfigOnRecord {
        effects
            .saves
            .push(Save { key: SAVED_KEY.into(), json: serde_json::to_string(&self.state).ok() });
        let recorded = RecordedConfig::new(config.gateway.clone(), &config.files);
        self.store.add_config(recorded.clone());
        recorded.reference
    }

    /// The cause of `config_unexplained`.
    pub fn condition(&self) -> Condition {
        let message = "the config has changed across a restart; leave the file as it is, and give the reason with `peroxd reload -m REASON`";
        if self.state.is_unexplained {
            Condition::Present(message.into())
        } else {
            Condition::Absent
        }
    }
}
