//! Keeps track of which probe is at each device, and puts every change on record.
//!
//! A probe is identified by its own answers, which count only until the device's next outage. A probe
//! that cannot answer is declared by hand. A declaration lasts until another is made, a probe answers,
//! or the device's address changes.
//!
//! - `checks.rs` says whether the probe at a device passes the site's checks.
//! - `commands.rs` carries out `probe install` and `probe calibrate`.

mod checks;
mod commands;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap};

pub use self::checks::{Check, ProbeState};
pub use self::commands::check_finding;
use super::{Effects, ProbeSettings, Save, Saved};
use crate::model::{
    DeviceRecord, EventKind, Name, OwnedCorrection, ProbeAnswers, ProbeHistory, ProbeInfo, Stamp,
    Timed, WallTime, is_same_probe,
};

/// A smaller change in vitality is not recorded.
const VITALITY_STEP_PCT: f32 = 1.0;

/// A time for which a device has had one probe, with no outage.
#[derive(Debug, Default)]
struct Presence {
    answers: Option<ProbeAnswers>,
    since: WallTime,
    /// The last serial number that was known in this time.
    serial_number: Option<String>,
}

#[derive(Debug, Default)]
pub struct Probes {
    settings: BTreeMap<Name, ProbeSettings>,
    history: ProbeHistory,
    presences: HashMap<Name, Presence>,
    /// For each device, what follows from the three above.
    states: HashMap<Name, ProbeState>,
}

impl Probes {
    pub fn restore(saved: &Saved) -> Self {
        let mut probes = Self::default();
        probes.history.load(&saved.0);
        probes
    }

    /// Takes the history that could not be read at the start, in place of what this run has made.
    pub fn merge_saved(&mut self, saved: &Saved, now: Stamp, effects: &mut Effects) {
        self.history.load(&saved.0);
        save(self.history.rows(), effects);
        self.configure(&self.settings.clone(), now, effects);
    }

    pub fn configure(
        &mut self,
        settings: &BTreeMap<Name, ProbeSettings>,
        now: Stamp,
        effects: &mut Effects,
    ) {
        let connection = |device: &Name| settings.get(device).map(|it| &it.connection);
        self.presences.retain(|device, _| {
            connection(device) == self.settings.get(device).map(|it| &it.connection)
        });
        let ended = |(device, record): (&Name, &DeviceRecord)| {
            let reason = match (connection(device), &record.declared) {
                (None, _) => "the device has left the config",
                (Some(now), Some(declared)) if *now != declared.connection => {
                    "the device's address has changed"
                }
                _ => return None,
            };
            let serial_number = record.serial_number()?.into();
            Some(EventKind::ProbeRemoved {
                device: device.clone(),
                serial_number,
                reason: reason.into(),
            })
        };
        for event in self.history.devices().filter_map(ended).collect::<Vec<_>>() {
            self.record(event, now, effects);
        }
        self.settings.clone_from(settings);
        self.states.clear();
        for device in settings.keys() {
            self.refresh(device, now, effects);
        }
    }

    pub fn state(&self, device: &str) -> Option<&ProbeState> {
        self.states.get(device)
    }

    /// Drops a device's answers, because it may now have another probe.
    pub fn forget(&mut self, device: &Name, now: Stamp, effects: &mut Effects) {
        if self.presences.get(device).is_some_and(|it| it.answers.is_some()) {
            self.presences.remove(device);
            self.refresh(device, now, effects);
        }
    }

    /// Returns the devices whose state may have changed.
    pub fn take_answers(
        &mut self,
        answers: &ProbeAnswers,
        now: Stamp,
        effects: &mut Effects,
    ) -> Vec<Name> {
        let presence = self.presences.entry(answers.device.clone()).or_default();
        if presence.answers.replace(answers.clone()).is_none() {
            presence.since = now.wall;
        }
        self.refresh(&answers.device, now, effects)
    }

    /// Records what is new about a device's probe, and works out its state. Returns this device, and
    /// any that the probe has come from.
    fn refresh(&mut self, device: &Name, now: Stamp, effects: &mut Effects) -> Vec<Name> {
        let mut changed = vec![device.clone()];
        if let Some(event) = self.news_of(device) {
            changed.extend(self.record_arrival(device, event, now, effects));
        }
        self.update_state(device, now);
        for correction in self.unrecorded_corrections(device) {
            self.record(
                EventKind::ProbeCorrection { device: device.clone(), correction },
                now,
                effects,
            );
            self.update_state(device, now);
        }
        changed
    }

    fn update_state(&mut self, device: &Name, now: Stamp) {
        let Some(settings) = self.settings.get(device) else { return };
        let new = || Presence { since: now.wall, ..Presence::default() };
        let presence = self.presences.entry(device.clone()).or_insert_with(new);
        let mut state = ProbeState::new(device, settings, presence.answers.as_ref(), &self.history);
        if let Some(serial_number) = &state.info.serial_number
            && presence
                .serial_number
                .replace(serial_number.clone())
                .is_some_and(|old| old != *serial_number)
        {
            presence.since = now.wall;
        }
        state.since = presence.since;
        self.states.insert(device.clone(), state);
    }

    /// Returns an event if a device's answers differ from what is on record.
    fn news_of(&self, device: &Name) -> Option<EventKind> {
        let answers = self.presences.get(device)?.answers.as_ref().filter(|it| it.is_all_asked)?;
        let told = ProbeInfo { pressure_hpa: None, ..answers.info.clone() };
        let record = self.history.device(device).cloned().unwrap_or_default();
        let device = device.clone();
        match (told.serial_number.as_deref(), record.serial_number()) {
            (Some(new), Some(old)) if !is_same_probe(new, old) => {
                let previous = ProbeInfo { serial_number: Some(old.into()), ..record.told.clone() };
                return Some(EventKind::ProbeSwap { device, probe: told, previous });
            }
            // These answers may be another probe's, so they must not go under the old serial number.
            (None, _) if record.told.serial_number.is_some() => return None,
            _ => {}
        }
        let is_unlisted =
            told.serial_number.as_ref().is_some_and(|it| self.history.probe(it).is_none());
        let probe = told.or(&record.told);
        let has_aged = match (probe.vitality_pct, record.told.vitality_pct) {
            (Some(now), Some(before)) => (now - before).abs() >= VITALITY_STEP_PCT,
            (now, before) => now != before,
        };
        let is_same = probe == ProbeInfo { vitality_pct: probe.vitality_pct, ..record.told };
        (has_aged || is_unlisted || !is_same).then_some(EventKind::Probe { device, probe })
    }

    /// Records an event that may put a new probe at `device`. A probe is in one place at a time, so
    /// this also takes it from any other device, unless it is answering there. Returns those devices.
    fn record_arrival(
        &mut self,
        device: &Name,
        event: EventKind,
        now: Stamp,
        effects: &mut Effects,
    ) -> Vec<Name> {
        let installed =
            |history: &ProbeHistory| history.device(device)?.serial_number().map(String::from);
        let before = installed(&self.history);
        self.record(event, now, effects);
        let Some(serial_number) = installed(&self.history).filter(|it| Some(it) != before.as_ref())
        else {
            return Vec::new();
        };
        let mut left = self.devices_with(&serial_number);
        left.retain(|other| other != device && self.told_serial_number(other).is_none());
        for other in &left {
            let reason = format!("it is now at device {device}");
            let serial_number = serial_number.clone();
            self.record(
                EventKind::ProbeRemoved { device: other.clone(), serial_number, reason },
                now,
                effects,
            );
            self.update_state(other, now);
        }
        left
    }

    /// The devices at which this probe was the last that is known.
    fn devices_with(&self, serial_number: &str) -> Vec<Name> {
        let has_it = |record: &DeviceRecord| {
            record.serial_number().is_some_and(|it| is_same_probe(it, serial_number))
        };
        self.history
            .devices()
            .filter(|(_, record)| has_it(record))
            .map(|(device, _)| device.clone())
            .collect()
    }

    /// The serial number that a device has told since its last outage.
    fn told_serial_number(&self, device: &str) -> Option<&str> {
        self.presences.get(device)?.answers.as_ref()?.info.serial_number.as_deref()
    }

    /// A correction belongs to the probe that `calibration_serial` names. Without that key, a new one
    /// belongs to the first probe that is known at the device.
    fn unrecorded_corrections(&self, device: &Name) -> Vec<OwnedCorrection> {
        let Some((settings, state)) = self.settings.get(device).zip(self.state(device)) else {
            return Vec::new();
        };
        let unrecorded = |(point, &calibration): (&Name, _)| {
            let recorded =
                self.history.device(device).and_then(|it| it.owner_of(point, calibration));
            let owner = settings
                .checks
                .calibration_serial
                .as_deref()
                .or(recorded)
                .or(state.info.serial_number.as_deref())?;
            let owned =
                OwnedCorrection { point: point.clone(), calibration, serial_number: owner.into() };
            (recorded != Some(owner)).then_some(owned)
        };
        settings.corrections.iter().filter_map(unrecorded).collect()
    }

    fn record(&mut self, kind: EventKind, now: Stamp, effects: &mut Effects) {
        let event = Timed::new(now, kind);
        save(self.history.apply(&event), effects);
        effects.events.push(event);
    }
}

fn save(rows: Vec<(String, String)>, effects: &mut Effects) {
    effects.saves.extend(rows.into_iter().map(|(key, json)| Save { key, json: Some(json) }));
}
