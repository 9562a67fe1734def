//! The report's facts about each probe: who it was, its calibration, its settings and its corrections.

use super::document::{Text, Tone, plain};
use crate::model::{Cycle, CycleCorrection, CycleProbe, Zone};

pub fn facts(cycle: &Cycle, zone: &Zone) -> Vec<(String, Text)> {
    let mut facts = Vec::new();
    for device in cycle.probed_devices() {
        for (index, probe) in cycle.probes_at(device).enumerate() {
            let since =
                probe.since.filter(|_| index > 0).map(|it| format!("from {}: ", zone.show(it)));
            let label = if index == 0 {
                format!("Probe {device}")
            } else {
                format!("Probe {device} (replacement)")
            };
            facts.push((label, identity(probe, since.unwrap_or_default())));
            let label = |it: &CycleCorrection| format!("Correction of {device}.{}", it.point);
            facts.extend(probe.corrections.iter().map(|it| (label(it), correction(it))));
        }
    }
    if facts.is_empty() {
        facts.push(("Probe".into(), plain("It did not tell its identity.")));
    }
    facts
}

fn identity(probe: &CycleProbe, since: String) -> Text {
    let certificate = probe.certificate.as_ref().zip(probe.certificate_date);
    let parts = [
        probe.info.serial_number.is_none().then(|| "it did not tell its serial number".into()),
        Some(probe.info.summary()).filter(|summary| !summary.is_empty()),
        probe.declared_by.as_ref().map(|by| format!("declared by {}", by.who())),
        certificate.map(|(name, date)| format!("certificate {name} of {date}")),
        probe.due.map(|due| format!("calibration due {due}")),
    ];
    plain(since + &parts.into_iter().flatten().collect::<Vec<_>>().join("; "))
}

fn correction(
    CycleCorrection { calibration, serial_number, applied, .. }: &CycleCorrection,
) -> Text {
    match serial_number {
        Some(owner) if !applied => Tone::Doubt
            .text(format!("not applied, since it belongs to probe {owner}: {calibration}")),
        Some(owner) => plain(format!("{calibration}; it belongs to probe {owner}")),
        None => plain(calibration),
    }
}
