//! Says whether the probe at one device passes the site's checks.
//!
//! A check has three answers: passed, failed, and cannot tell. A check that the site has not asked
//! for is always passed.
//!
//! | Check | The site asks for it by | Cannot tell if |
//! |---|---|---|
//! | identity | asking for either of the others | the probe has not told its serial number, and is not declared |
//! | calibration | `calibration_interval`, or a certificate with a due date | there is no date, the date is in the future, or the clock is in doubt |
//! | correction | a point's `calibration`, once a probe is known at the device | the identity cannot be told |

use std::time::Duration;

use crate::engine::ProbeSettings;
use crate::model::{
    Calibration, CycleCorrection, CycleProbe, Day, MAX_STEP_BACK, Name, Operation, ProbeAnswers,
    ProbeHistory, ProbeInfo, Stamp, Validity, WallTime, is_same_probe,
};

const WARN_BEFORE_DUE: Duration = Duration::from_secs(30 * 86_400);

/// The text says what is wrong, and what to do.
#[derive(Debug, Clone, PartialEq)]
pub enum Check {
    Passed,
    Failed(String),
    CannotTell(String),
}

/// All that is known of the probe at one device.
#[derive(Debug)]
pub struct ProbeState {
    device: Name,
    pub settings: ProbeSettings,
    /// What the probe has told since the device's last outage, and its declared serial number.
    pub info: ProbeInfo,
    /// Since when the device has had this probe without an outage.
    pub since: WallTime,
    /// The probe has been asked every question since the device's last outage.
    pub is_asked: bool,
    /// A setting that `info` lacks is one that the probe does not have.
    pub has_told_settings: bool,
    /// The settings that falsify values. Until the probe has told them, those on record stay in force.
    pub uses_given_temperature: bool,
    pub clipping_ppm: Option<f32>,
    declared_by: Option<Operation>,
    told_date: Option<Day>,
    certificate: Option<Calibration>,
    has_had_probe: bool,
    is_calibration_checked: bool,
    corrections: Vec<CycleCorrection>,
}

impl ProbeState {
    pub fn new(
        device: &Name,
        settings: &ProbeSettings,
        answers: Option<&ProbeAnswers>,
        history: &ProbeHistory,
    ) -> Self {
        let record = history.device(device).cloned().unwrap_or_default();
        let mut info = answers.map(|it| it.info.clone()).unwrap_or_default();
        let declared = record.declared.as_ref().filter(|_| info.serial_number.is_none());
        if let Some(declared) = declared {
            info.serial_number = Some(declared.serial_number.clone());
        }
        let certificate_of =
            |serial_number: Option<&str>| history.probe(serial_number?)?.newest_certificate();
        let serial_number = info.serial_number.as_deref();
        // While the probe is unknown, it may be the last one, whose certificate had a due date.
        let likely = certificate_of(serial_number.or(record.serial_number()));
        let correction = |(point, &calibration): (&Name, _)| {
            let owner = settings
                .checks
                .calibration_serial
                .as_deref()
                .or(record.owner_of(point, calibration));
            let applied =
                owner.zip(serial_number).is_none_or(|(owner, own)| is_same_probe(owner, own));
            CycleCorrection {
                point: point.clone(),
                calibration,
                serial_number: owner.map(String::from),
                applied,
            }
        };
        let has_told_settings = answers.map_or(!settings.tells.anything, |it| it.has_told_settings);
        let in_force = if has_told_settings { info.clone() } else { info.clone().or(&record.told) };
        Self {
            device: device.clone(),
            settings: settings.clone(),
            since: WallTime::default(),
            is_asked: answers.map_or(!settings.tells.anything, |it| it.is_all_asked),
            has_told_settings,
            uses_given_temperature: in_force.uses_given_temperature == Some(true),
            clipping_ppm: in_force.clipping_ppm.filter(|&ppm| ppm > 0.0),
            declared_by: declared.map(|it| it.by.clone()),
            told_date: info.calibration_date.as_ref().and_then(|text| text.parse().ok()),
            certificate: certificate_of(serial_number).cloned(),
            has_had_probe: record.serial_number().is_some(),
            is_calibration_checked: settings.checks.calibration_interval.is_some()
                || likely.is_some_and(|it| it.due.is_some()),
            corrections: settings.corrections.iter().map(correction).collect(),
            info,
        }
    }

    /// "probe K123 at door", or just the device's name.
    fn title(&self) -> String {
        match &self.info.serial_number {
            Some(serial_number) => format!("probe {serial_number} at {}", self.device),
            None => self.device.to_string(),
        }
    }

    fn unknown_probe(&self) -> Check {
        let device = &self.device;
        Check::CannotTell(format!(
            "{device} has not said which probe it is. If it cannot, declare the probe with `peroxd probe install {device} --serial NUMBER`"
        ))
    }

    /// A device that has no place for a serial number is judged by its calibration date alone.
    pub fn identity(&self) -> Check {
        let needs_serial_number = self.settings.tells.serial_number || self.told_date.is_none();
        match self.is_calibration_checked
            && self.info.serial_number.is_none()
            && needs_serial_number
        {
            true => self.unknown_probe(),
            false => Check::Passed,
        }
    }

    fn validity(&self, now: WallTime) -> Option<Validity> {
        Validity::of(
            self.certificate.as_ref(),
            self.told_date,
            self.settings.checks.calibration_interval,
            now,
        )
    }

    pub fn calibration(&self, now: Stamp) -> Check {
        if !self.is_calibration_checked {
            return Check::Passed;
        }
        let remedy = || {
            let serial_number = self.info.serial_number.as_deref().unwrap_or("NUMBER");
            format!(
                "enter its certificate with `peroxd probe calibrate {serial_number} --date DATE --certificate NAME`"
            )
        };
        let Some(Validity { from, until }) = self.validity(now.wall) else {
            let told = self.info.calibration_date.as_ref();
            let cause = told.map_or("gives no calibration date".into(), |text| {
                format!("gives `{text:.40}` for its calibration date, which cannot be read")
            });
            return Check::CannotTell(format!("{} {cause}; {}", self.title(), remedy()));
        };
        let may_be_over = |until| now.suspect && now.wall.plus(MAX_STEP_BACK) > until;
        if let Some(until) = until.filter(|&until| now.wall > until) {
            Check::Failed(format!(
                "{} is due for calibration, since {}",
                self.title(),
                Day::of(until)
            ))
        } else if now.wall.is_unset() || until.is_some_and(may_be_over) {
            Check::CannotTell(format!(
                "the calibration of {} cannot be checked while the gateway's clock is in doubt; set the clock",
                self.title()
            ))
        } else if from.is_after(now.wall) {
            Check::CannotTell(format!(
                "{} has the calibration date {from}, which is in the future; set the gateway's clock, or {}",
                self.title(),
                remedy()
            ))
        } else {
            Check::Passed
        }
    }

    /// Returns the warning that a calibration, which is still valid, will soon be due.
    pub fn due_soon(&self, now: WallTime) -> Option<String> {
        let until =
            self.validity(now)?.until.filter(|&until| now.plus(WARN_BEFORE_DUE) >= until)?;
        Some(format!("{} is due for calibration on {}", self.title(), Day::of(until)))
    }

    pub fn correction(&self, point: &str) -> Check {
        let Some(correction) = self.corrections.iter().find(|it| *it.point == *point) else {
            return Check::Passed;
        };
        let device = &self.device;
        match (&correction.serial_number, &self.info.serial_number) {
            (Some(owner), Some(own)) if !correction.applied => Check::Failed(format!(
                "the correction of {device}.{point} belongs to probe {owner}, but {own} is there. Remove its `calibration`, or enter that of {own} with calibration_serial = \"{own}\""
            )),
            (owner, None) if owner.is_some() || self.has_had_probe => self.unknown_probe(),
            _ => Check::Passed,
        }
    }

    /// Returns the probe for a cycle's record. It is `None` while the probe has yet to be asked, and
    /// for a device of which there is nothing to say.
    pub fn for_cycle(&self, now: WallTime) -> Option<CycleProbe> {
        let is_known = self.info.serial_number.is_some() || self.is_asked;
        let is_of_note =
            !self.info.is_empty() || !self.corrections.is_empty() || self.has_had_probe;
        (is_known && is_of_note).then(|| CycleProbe {
            info: self.info.clone(),
            since: Some(self.since),
            declared_by: self.declared_by.clone(),
            certificate: self.certificate.as_ref().and_then(|it| it.certificate.clone()),
            certificate_date: self.certificate.as_ref().map(|it| it.date),
            due: self.validity(now).and_then(|it| it.until).map(Day::of),
            corrections: self.corrections.clone(),
        })
    }
}
