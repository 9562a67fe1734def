//! Puts each kind of event into one line for people to read.

use super::{AuditSignature, EventKind, KeyChange, Operation, OwnedCorrection};

impl EventKind {
    /// Returns the line, such as "cycle 17 started on isolator".
    pub fn summary(&self) -> String {
        match self {
            Self::Start { version, config_hash, .. } => {
                format!("peroxd {version} started with config {config_hash:.12}")
            }
            Self::Stop { reason } => format!("stopping on {reason}"),
            Self::ConfigChanged { config_hash, changes, by, .. } => {
                let describe =
                    |KeyChange { key, old, new }: &KeyChange| format!("; {key}: {old} to {new}");
                let lead = if changes.is_none() { "reloaded: " } else { "" };
                let changes: String = changes.iter().flatten().map(describe).collect();
                let by =
                    by.as_ref().map(|by| format!("; {}", by.attribution())).unwrap_or_default();
                format!("{lead}the config is now {config_hash:.12}{changes}{by}")
            }
            Self::CycleSigned { id, channel, signature } => {
                let comment = signature.by.comment.as_ref().map(|it| format!(": {it}"));
                let meaning = signature.meaning;
                let signer = signature.signer();
                format!(
                    "cycle {id} on {channel} signed as {meaning} by {signer}{}",
                    comment.unwrap_or_default()
                )
            }
            Self::CycleTrace { id, channel, .. } => {
                format!("the trace of cycle {id} on {channel} is kept")
            }
            Self::CycleArchive { id, channel, readings, .. } => {
                format!("{readings} readings of cycle {id} on {channel} are archived")
            }
            Self::ConfigRefused { reason, .. } => {
                format!("reload refused; the old config runs on: {reason}")
            }
            Self::SignIn(detail) => detail.summary("signed in"),
            Self::SignInFailed(detail) => detail.summary("gave a wrong password"),
            Self::SignOut(detail) => detail.summary("signed out"),
            Self::SignInLocked { operator, address, failures } => {
                let name = operator.as_deref().unwrap_or("unknown names");
                format!("{failures} wrong passwords for {name} from {address}; locked for a minute")
            }
            Self::ClockStep { seconds, suspect_readings } => {
                let doubt = suspect_readings
                    .map_or("", |_| "; the times since peroxd started were that much too early");
                format!("the clock stepped by {seconds:+.1} s{doubt}")
            }
            Self::Alarm { change, status, by } => {
                let who = by.as_ref().map(|by| {
                    format!(
                        "by {} ({}) {}",
                        by.operator,
                        by.via,
                        by.comment.as_deref().unwrap_or("")
                    )
                });
                let detail = who.unwrap_or_else(|| status.detail());
                format!("{} {} {} {change} {detail}", status.severity, status.channel, status.rule)
                    .trim_end()
                    .to_owned()
            }
            Self::Probe { device, probe } => format!("device {device}: {}", probe.summary()),
            Self::ProbeSwap { device, probe, previous } => format!(
                "device {device} has another probe: {} (was {})",
                probe.summary(),
                previous.summary()
            ),
            Self::ProbeInstalled { device, serial_number, since, by, .. } => {
                let since = since.map(|time| format!(" since {time}")).unwrap_or_default();
                format!(
                    "device {device} has probe {serial_number}{since}, as declared {}",
                    by.attribution()
                )
            }
            Self::ProbeRemoved { device, serial_number, reason } => {
                format!(
                    "probe {serial_number} no longer counts as being at device {device}: {reason}"
                )
            }
            Self::ProbeCalibrated { serial_number, calibration } => {
                let by = calibration.by.as_ref().map(Operation::attribution).unwrap_or_default();
                format!(
                    "probe {serial_number} was calibrated on {}; entered {by}",
                    calibration.summary()
                )
            }
            Self::ProbeCorrection { device, correction } => {
                let OwnedCorrection { point, calibration, serial_number } = correction;
                format!(
                    "the correction of {device}.{point} belongs to probe {serial_number}: {calibration}"
                )
            }
            Self::CycleStart { id, channel, .. } => format!("cycle {id} started on {channel}"),
            Self::CyclePhase { id, channel, phase, .. } => {
                format!("cycle {id} on {channel}: {phase}")
            }
            Self::CycleEnd(cycle) => {
                let verdict =
                    cycle.result().map(|result| format!(", {result}")).unwrap_or_default();
                let reason =
                    cycle.reason().map(|reason| format!(" ({reason})")).unwrap_or_default();
                format!(
                    "cycle {} ended on {}: {:.1} ppm·min{verdict}{reason}",
                    cycle.id, cycle.channel, cycle.dose_ppm_min
                )
            }
            Self::CycleNote { id, channel, note } => {
                let cycle = id.map_or("the next cycle".into(), |id| format!("cycle {id}"));
                let Operation { operator, via, .. } = &note.by;
                format!("{cycle} on {channel} noted by {operator} ({via}): {}", note.summary())
            }
            Self::ReportIssued(report) => {
                format!(
                    "{} was issued as {} ({})",
                    report.subject.words(),
                    report.format,
                    report.via
                )
            }
            Self::AuditSigned(signature) => {
                let AuditSignature { by, from, to, .. } = signature;
                let comment = by.comment.as_ref().map(|it| format!(": {it}")).unwrap_or_default();
                format!(
                    "the audit trail from {from} to {to} was signed by {}{comment}",
                    signature.signer()
                )
            }
            Self::DataLoss { cause, readings, events, .. } => {
                format!("{readings} readings and {events} events lost: {cause}")
            }
            Self::Pruned { cause, readings, events, archived: 0, .. } => {
                format!("deleted {readings} readings and {events} events for {cause}")
            }
            Self::Pruned { cause, readings, events, archived, .. } => format!(
                "deleted {readings} readings, {archived} archived readings of cycles and {events} events for {cause}"
            ),
            Self::StoreReplaced { cause, kept_as, .. } if kept_as == "nothing" => {
                format!("the store is gone ({cause})")
            }
            Self::StoreReplaced { cause, kept_as, .. } => {
                format!("the store was damaged ({cause}) and is kept as {kept_as}")
            }
            Self::Restored { backup_ends, last_cycle, next_cycle, unfinished, .. } => {
                let describe = |(id, lots): &(u64, Vec<String>)| {
                    let lots: String = lots.iter().map(|lot| format!(", lot {lot}")).collect();
                    format!("; the end is missing of cycle {id}{lots}")
                };
                let unfinished: String = unfinished.iter().map(describe).collect();
                format!(
                    "the store is an older copy, restored from a backup. All after {backup_ends} and after cycle {last_cycle} is missing{unfinished}; ids go on from {next_cycle}"
                )
            }
            Self::StoreMigrated { .. } => {
                "the store was brought up to this release's format".into()
            }
            Self::StoreMended { cause, .. } => {
                format!("cycle ids and alarm states were taken from the events: {cause}")
            }
        }
    }
}
