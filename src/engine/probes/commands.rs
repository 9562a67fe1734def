//! Carries out `probe install` and `probe calibrate`.

use super::Probes;
use crate::engine::{Effects, Input};
use crate::model::{
    Calibration, EventKind, Finding, Keyword, Name, Operation, ProbeCommand, ProbeListing, Stamp,
    WallTime, check_serial_number, is_same_probe,
};

/// How many names an error message lists.
const MAX_LISTED: usize = 20;

impl Probes {
    /// Returns the probe as it is now listed, and the devices whose state may have changed.
    pub fn command(
        &mut self,
        command: &ProbeCommand,
        via: &str,
        now: Stamp,
        effects: &mut Effects,
    ) -> Result<(ProbeListing, Vec<Name>), String> {
        let (ProbeCommand::Install { serial_number, operator, comment, .. }
        | ProbeCommand::Calibrate { serial_number, operator, comment, .. }) = command;
        let by = Operation::new(Some(operator), via, comment.as_deref())?;
        let typed = check_serial_number(serial_number)?;
        let serial_number =
            self.history.probe(typed).map_or(typed, |it| &it.serial_number).to_owned();
        let devices = match command {
            ProbeCommand::Install { since: Some(since), .. } if *since > now.wall => {
                return Err(format!("{since} is in the future"));
            }
            ProbeCommand::Calibrate { .. }
                if self.settings.contains_key(typed) && self.history.probe(typed).is_none() =>
            {
                return Err(format!(
                    "{typed} is a device; give its probe's serial number, as `peroxd probe list` shows it"
                ));
            }
            ProbeCommand::Install { device, since, .. } => {
                self.install(device, &serial_number, *since, by, now, effects)?
            }
            ProbeCommand::Calibrate { date, certificate, due, reads, .. } => {
                let is_point =
                    |name: &Name| self.settings.values().any(|it| it.points.contains(name));
                reads.iter().try_for_each(|finding| check_finding(finding, is_point))?;
                let calibration = Calibration::entered(*date, certificate, *due, reads, by, now)?;
                let serial_number = serial_number.clone();
                let devices = self.devices_with(&serial_number);
                self.record(
                    EventKind::ProbeCalibrated { serial_number, calibration },
                    now,
                    effects,
                );
                devices
            }
        };
        for device in &devices {
            self.refresh(device, now, effects);
        }
        let interval_at = |device: &Name| self.settings.get(device)?.checks.calibration_interval;
        let record = self.history.probe(&serial_number).ok_or("the probe is not on record")?;
        Ok((record.listing(interval_at, now.wall), devices))
    }

    fn install(
        &mut self,
        device: &str,
        serial_number: &str,
        since: Option<WallTime>,
        by: Operation,
        now: Stamp,
        effects: &mut Effects,
    ) -> Result<Vec<Name>, String> {
        let Some((device, settings)) = self.settings.get_key_value(device) else {
            let known: Vec<_> = self.settings.keys().take(MAX_LISTED).map(|name| &**name).collect();
            let device = device.escape_debug().to_string();
            return Err(format!("`{device:.80}` is not a device; use one of {}", known.join(", ")));
        };
        if let Some(told) = self.told_serial_number(device) {
            return Err(format!(
                "{device} says that it is probe {told}, so it needs no declaration"
            ));
        }
        let is_there = |other: &&Name| {
            self.told_serial_number(other).is_some_and(|it| is_same_probe(it, serial_number))
        };
        if let Some(other) = self.settings.keys().find(is_there) {
            return Err(format!("probe {serial_number} is answering at device {other}"));
        }
        let device = device.clone();
        let event = EventKind::ProbeInstalled {
            device: device.clone(),
            serial_number: serial_number.into(),
            connection: settings.connection.clone(),
            since,
            by,
        };
        let mut devices = self.record_arrival(&device, event, now, effects);
        devices.push(device);
        Ok(devices)
    }
}

/// Fails unless the finding is about an input or a point. One with a misspelt name would change no
/// verdict, and so seem harmless.
pub fn check_finding(finding: &Finding, is_point: impl Fn(&Name) -> bool) -> Result<(), String> {
    let name = &finding.quantity;
    match Input::from_name(name) {
        // Water and H₂O₂ have several kinds of unit.
        Some(Input::H2o2 | Input::H2o) if finding.has_unit() => Ok(()),
        Some(input) => finding.check_unit(Some(input.usual_unit())),
        None if is_point(name) => Ok(()),
        None => Err(format!(
            "`{name}` is neither an input, such as h2o2, rh or temperature, nor a point in use"
        )),
    }
}
