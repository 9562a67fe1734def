//! The events that make up the audit trail.
//!
//! An event is stored and published as one JSON object, whose `type` is its variant's name in snake
//! case. The names of variants and fields are therefore part of the store's format.

use serde::{Deserialize, Serialize};

use super::{
    AlarmStatus, Anchors, AuditSignature, Calibration, Change, Cycle, IssuedReport, KeyChange,
    Name, Note, Operation, OwnedCorrection, ProbeInfo, ReadingNumbers, Recipe, RecordCounts,
    ReportSubject, SignInDetail, Signature, Timed, WallTime, lots_of,
};

pub type Event = Timed<EventKind>;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum EventKind {
    Start {
        version: String,
        config_hash: String,
        #[serde(flatten)]
        config: Option<ConfigOnRecord>,
    },
    /// A start that follows no stop marks a crash or a power cut.
    Stop {
        reason: String,
    },
    /// By a reload, or across a restart.
    ConfigChanged {
        config_hash: String,
        #[serde(flatten)]
        config: Option<ConfigOnRecord>,
        /// Absent if the config before is not on record.
        #[serde(skip_serializing_if = "Option::is_none")]
        changes: Option<Vec<KeyChange>>,
        /// Changes beyond the list's bound.
        #[serde(skip_serializing_if = "Option::is_none")]
        unlisted: Option<usize>,
        /// Absent after a plain SIGHUP, and across a restart.
        #[serde(flatten)]
        by: Option<Operation>,
        /// Its comment is also the reason for the changes across restarts that had none yet.
        #[serde(default, skip_serializing_if = "super::is_false")]
        explains: bool,
    },
    ConfigRefused {
        reason: String,
        #[serde(flatten)]
        by: Option<Operation>,
    },
    SignIn(SignInDetail),
    /// A wrong name or password, also at a signature.
    SignInFailed(SignInDetail),
    SignOut(SignInDetail),
    /// Too many wrong passwords. A name that is no operator's is left out: it may be a password.
    SignInLocked {
        #[serde(skip_serializing_if = "Option::is_none")]
        operator: Option<Name>,
        address: String,
        failures: u32,
    },
    ClockStep {
        seconds: f64,
        /// The readings before a large step forward, whose times it has shown to be too early.
        #[serde(skip_serializing_if = "Option::is_none")]
        suspect_readings: Option<ReadingNumbers>,
    },
    Alarm {
        change: Change,
        #[serde(flatten)]
        status: AlarmStatus,
        #[serde(flatten)]
        by: Option<Operation>,
    },
    /// A probe was first seen, was recalibrated, had a setting changed, or lost a percent of vitality.
    Probe {
        device: Name,
        probe: ProbeInfo,
    },
    ProbeSwap {
        device: Name,
        probe: ProbeInfo,
        previous: ProbeInfo,
    },
    /// Someone has declared which probe a device has.
    ProbeInstalled {
        device: Name,
        serial_number: String,
        /// How the device is addressed. The declaration ends if that changes.
        connection: String,
        /// When the probe was really put there, if the declaration comes late.
        #[serde(skip_serializing_if = "Option::is_none")]
        since: Option<WallTime>,
        #[serde(flatten)]
        by: Operation,
    },
    /// The probe no longer counts as being at the device, and no other is known there.
    ProbeRemoved {
        device: Name,
        serial_number: String,
        reason: String,
    },
    /// Someone has entered a certificate.
    ProbeCalibrated {
        serial_number: String,
        #[serde(flatten)]
        calibration: Calibration,
    },
    /// A correction in the config belongs to this probe from now on.
    ProbeCorrection {
        device: Name,
        #[serde(flatten)]
        correction: OwnedCorrection,
    },
    CycleStart {
        id: u64,
        channel: Name,
        start: WallTime,
        #[serde(skip_serializing_if = "Option::is_none")]
        recipe: Option<Box<Recipe>>,
        /// The number of a reading that was stored just before.
        #[serde(skip_serializing_if = "Option::is_none")]
        after_reading: Option<u64>,
    },
    CyclePhase {
        id: u64,
        channel: Name,
        phase: String,
        start: WallTime,
    },
    CycleEnd(Box<Cycle>),
    /// Without an id, it is for the chamber's next cycle.
    CycleNote {
        #[serde(skip_serializing_if = "Option::is_none")]
        id: Option<u64>,
        channel: Name,
        #[serde(flatten)]
        note: Note,
    },
    CycleSigned {
        id: u64,
        channel: Name,
        #[serde(flatten)]
        signature: Signature,
    },
    /// What a cycle's charts need is kept from now on, whatever becomes of its readings.
    CycleTrace {
        id: u64,
        channel: Name,
        /// The attachment's hash.
        trace: String,
    },
    /// A stretch of a cycle's readings is kept for `cycle_retention`.
    CycleArchive {
        id: u64,
        channel: Name,
        readings: u64,
        /// The archive's hash.
        archive: String,
    },
    ReportIssued(IssuedReport),
    AuditSigned(AuditSignature),
    DataLoss {
        cause: String,
        readings: u64,
        events: u64,
        /// If events were lost, this is the state that they led to.
        #[serde(skip_serializing_if = "Option::is_none")]
        standing: Option<Checkpoint>,
    },
    /// Old records were deleted. The newest of these tells `verify` what is gone on purpose.
    Pruned {
        cause: String,
        readings: u64,
        events: u64,
        /// The readings in the archives that were deleted.
        #[serde(default, skip_serializing_if = "super::is_zero")]
        archived: u64,
        anchors: Anchors,
        #[serde(skip_serializing_if = "Option::is_none")]
        standing: Option<Checkpoint>,
    },
    /// The store was set aside, and this is the first entry of the next one.
    StoreReplaced {
        cause: String,
        kept_as: String,
        anchors: Anchors,
        /// What the stores before that one were kept as.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        earlier: Vec<String>,
        #[serde(flatten)]
        config: Option<ConfigOnRecord>,
        #[serde(skip_serializing_if = "Option::is_none")]
        standing: Option<Checkpoint>,
    },
    /// The store is a backup that has been put into use. What was recorded after `backup_ends` is missing.
    Restored {
        backup_ends: WallTime,
        /// The last cycle's id in the backup, and the id that the next cycle gets.
        last_cycle: u64,
        next_cycle: u64,
        /// The id and the lots of each cycle that was running in the backup. They have no end on this record.
        unfinished: Vec<(u64, Vec<String>)>,
        standing: Checkpoint,
    },
    /// The records before this are of an older format.
    StoreMigrated {
        /// The gateway's name until then.
        gateway_name: Name,
        standing: Checkpoint,
    },
    /// The cycle ids and alarm states that are kept beside the chains were rebuilt from the events.
    StoreMended {
        cause: String,
        standing: Checkpoint,
    },
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ConfigOnRecord {
    pub gateway_name: Name,
    /// The hash of the attachment that has the config and its profiles.
    pub config_files: String,
}

/// A config or a profile, without secrets.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ConfigFile {
    pub name: String,
    pub text: String,
}

/// The state that all earlier events lead to. Alarms that are not listed are normal.
#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
pub struct Checkpoint {
    pub last_cycle: u64,
    pub alarms: Vec<Timed<AlarmStatus>>,
}

/// Corrects the ids of cycles that started before the record's last id could be read. Each id above
/// `after` goes up by `by`.
#[derive(Debug, Clone, Copy, Default)]
pub struct Renumbering {
    pub after: u64,
    pub by: u64,
}

impl Renumbering {
    pub fn apply(self, id: &mut u64) {
        *id += if *id > self.after { self.by } else { 0 };
    }
}

impl EventKind {
    /// The event's `type`.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Start { .. } => "start",
            Self::Stop { .. } => "stop",
            Self::ConfigChanged { .. } => "config_changed",
            Self::ConfigRefused { .. } => "config_refused",
            Self::SignIn(_) => "sign_in",
            Self::SignInFailed(_) => "sign_in_failed",
            Self::SignOut(_) => "sign_out",
            Self::SignInLocked { .. } => "sign_in_locked",
            Self::ClockStep { .. } => "clock_step",
            Self::Alarm { .. } => "alarm",
            Self::Probe { .. } => "probe",
            Self::ProbeSwap { .. } => "probe_swap",
            Self::ProbeInstalled { .. } => "probe_installed",
            Self::ProbeRemoved { .. } => "probe_removed",
            Self::ProbeCalibrated { .. } => "probe_calibrated",
            Self::ProbeCorrection { .. } => "probe_correction",
            Self::CycleStart { .. } => "cycle_start",
            Self::CyclePhase { .. } => "cycle_phase",
            Self::CycleEnd(_) => "cycle_end",
            Self::CycleNote { .. } => "cycle_note",
            Self::CycleSigned { .. } => "cycle_signed",
            Self::CycleTrace { .. } => "cycle_trace",
            Self::CycleArchive { .. } => "cycle_archive",
            Self::ReportIssued(_) => "report_issued",
            Self::AuditSigned(_) => "audit_signed",
            Self::DataLoss { .. } => "data_loss",
            Self::Pruned { .. } => "pruned",
            Self::StoreReplaced { .. } => "store_replaced",
            Self::Restored { .. } => "restored",
            Self::StoreMigrated { .. } => "store_migrated",
            Self::StoreMended { .. } => "store_mended",
        }
    }

    pub fn loss(cause: &str, RecordCounts { readings, events }: RecordCounts) -> Self {
        Self::DataLoss { cause: cause.into(), readings, events, standing: None }
    }

    /// Returns an event for each lot that these waiting notes leave, by which peroxd itself withdraws it.
    pub fn withdrawals(chamber: &str, notes: &[Timed<Note>], reason: &str) -> Vec<Self> {
        let withdraw = |lot| {
            let by = Operation {
                operator: "peroxd".into(),
                via: Operation::DAEMON.into(),
                comment: Some(reason.into()),
            };
            let note = Note { by, lot: None, replaces: Some(lot), load: None, later: false };
            Self::CycleNote { id: None, channel: chamber.into(), note }
        };
        lots_of(notes).into_iter().map(withdraw).collect()
    }

    pub fn config(&self) -> Option<&ConfigOnRecord> {
        match self {
            Self::Start { config, .. }
            | Self::ConfigChanged { config, .. }
            | Self::StoreReplaced { config, .. } => config.as_ref(),
            _ => None,
        }
    }

    /// Returns the hash of the attachment that the store keeps for this event, if it has one.
    pub fn attachment(&self) -> Option<&str> {
        match self {
            Self::CycleTrace { trace, .. } => Some(trace),
            other => other.config().map(|config| &*config.config_files),
        }
    }

    pub fn checkpoint_mut(&mut self) -> Option<&mut Checkpoint> {
        match self {
            Self::DataLoss { standing, .. }
            | Self::Pruned { standing, .. }
            | Self::StoreReplaced { standing, .. } => standing.as_mut(),
            Self::StoreMigrated { standing, .. }
            | Self::StoreMended { standing, .. }
            | Self::Restored { standing, .. } => Some(standing),
            _ => None,
        }
    }

    pub fn cycle_id_mut(&mut self) -> Option<&mut u64> {
        match self {
            Self::CycleStart { id, .. } | Self::CyclePhase { id, .. } => Some(id),
            Self::CycleEnd(cycle) => Some(&mut cycle.id),
            Self::CycleNote { id, .. } => id.as_mut(),
            _ => None,
        }
    }

    /// Who caused the event, by which route and why.
    pub fn author(&self) -> Option<&Operation> {
        match self {
            Self::Alarm { by, .. }
            | Self::ConfigChanged { by, .. }
            | Self::ConfigRefused { by, .. } => by.as_ref(),
            Self::CycleNote { note: Note { by, .. }, .. }
            | Self::CycleSigned { signature: Signature { by, .. }, .. }
            | Self::AuditSigned(AuditSignature { by, .. })
            | Self::ProbeInstalled { by, .. } => Some(by),
            Self::ProbeCalibrated { calibration, .. } => calibration.by.as_ref(),
            _ => None,
        }
    }

    /// The author's name, or that of the operator who signed in or tried to.
    pub fn operator(&self) -> Option<&str> {
        match self {
            Self::SignIn(detail) | Self::SignInFailed(detail) | Self::SignOut(detail) => {
                detail.operator.as_deref()
            }
            Self::SignInLocked { operator, .. } => operator.as_deref(),
            other => other.author().map(|by| &*by.operator),
        }
    }

    pub fn device(&self) -> Option<&str> {
        match self {
            Self::Probe { device, .. }
            | Self::ProbeSwap { device, .. }
            | Self::ProbeInstalled { device, .. }
            | Self::ProbeRemoved { device, .. }
            | Self::ProbeCorrection { device, .. } => Some(device),
            _ => None,
        }
    }

    pub fn channel(&self) -> Option<&str> {
        match self {
            Self::Alarm { status, .. } => Some(&status.channel),
            Self::CycleStart { channel, .. }
            | Self::CyclePhase { channel, .. }
            | Self::CycleTrace { channel, .. }
            | Self::CycleArchive { channel, .. }
            | Self::CycleSigned { channel, .. }
            | Self::ReportIssued(IssuedReport {
                subject: ReportSubject::Cycle { channel, .. },
                ..
            })
            | Self::CycleNote { channel, .. } => Some(channel),
            Self::CycleEnd(cycle) => Some(&cycle.channel),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;

    /// Those that `tests/system/released` does not provoke from the binary.
    #[test]
    fn the_rare_events_keep_their_released_keys_and_types() {
        let releases = [
            include_str!("../../tests/data/release-1/rare-events.jsonl"),
            include_str!("../../tests/data/release-2/rare-events.jsonl"),
        ];
        for line in releases.into_iter().flat_map(str::lines) {
            let written =
                serde_json::to_value(serde_json::from_str::<Event>(line).unwrap()).unwrap();
            for (key, value) in serde_json::from_str::<Value>(line).unwrap().as_object().unwrap() {
                assert_eq!(written[key], *value, "{key} in {line}");
            }
        }
    }
}
