//! Assesses the impact of a bad calibration: which cycles did a probe measure, and what would their
//! verdicts have been if it had read true?
//!
//! A cycle is first replayed as it was stored. Only if that gives the verdict on record is it replayed
//! with the findings. So a cycle whose readings are gone, wholly or in part, never comes out as unchanged.

use std::ops::Range;

use anyhow::{Context, Result, bail};

use super::stored_cycle::{ReadingSource, StoredCycle, allow_for_unstored_samples};
use super::true_readings::{Surfaces, TrueReadings};
use crate::engine::Settings;
use crate::model::{
    Cycle, CycleProbe, Finding, Installation, Name, ProbeHistory, ProbeRecord, Reading, Recipe,
    WallTime, is_same_probe, stale_timeout,
};

/// A time for which a probe measured at one device in a cycle.
pub struct ProbeUse<'a> {
    pub device: &'a Name,
    pub times: Range<WallTime>,
    /// What the cycle has on record for that device.
    pub probe: Option<&'a CycleProbe>,
    /// False if the record names another probe, or none.
    pub is_named: bool,
}

/// Returns where a cycle used the probe, or may have.
pub fn probe_uses<'a>(
    cycle: &'a Cycle,
    serial_number: &str,
    history: &ProbeHistory,
) -> Vec<ProbeUse<'a>> {
    let mut uses = Vec::new();
    for device in cycle.probed_devices() {
        let probes: Vec<_> = cycle.probes_at(device).collect();
        for (index, &probe) in probes.iter().enumerate() {
            let is_it = match &probe.info.serial_number {
                Some(own) => is_same_probe(own, serial_number),
                None => may_have_been_at(device, cycle, serial_number, history),
            };
            let from = probe.since.filter(|_| index > 0).unwrap_or(WallTime::MIN);
            let until = probes.get(index + 1).and_then(|next| next.since).unwrap_or(WallTime::MAX);
            if is_it {
                let is_named = probe.info.serial_number.is_some();
                uses.push(ProbeUse { device, times: from..until, probe: Some(probe), is_named });
            }
        }
    }
    uses
}

/// Returns the devices at which a late declaration puts the probe during this cycle. The caller must
/// check that the cycle used them.
pub fn late_declared_uses<'a>(cycle: &'a Cycle, probe: &'a ProbeRecord) -> Vec<ProbeUse<'a>> {
    let end = cycle.end.unwrap_or(cycle.start);
    let used = |installation: &'a Installation| {
        let times = installation.in_use_since?..installation.from;
        let probe = cycle.probes_at(&installation.device).next();
        (times.start <= end && cycle.start < times.end).then_some(ProbeUse {
            device: &installation.device,
            times,
            probe,
            is_named: false,
        })
    };
    probe.installations.iter().filter_map(used).collect()
}

/// A probe that did not say who it was may be the last one that was known at its device, or the next.
fn may_have_been_at(
    device: &Name,
    cycle: &Cycle,
    serial_number: &str,
    history: &ProbeHistory,
) -> bool {
    let end = cycle.end.unwrap_or(cycle.start);
    let installations = || {
        let all = history
            .probes()
            .flat_map(|probe| probe.installations.iter().map(move |it| (probe, it)));
        all.filter(|(_, installation)| installation.device == *device)
    };
    let next = installations().filter(|(_, it)| it.from > end).min_by_key(|(_, it)| it.from);
    // A declaration that says when the probe came rules out the time before.
    let next = next.filter(|(_, it)| it.in_use_since.is_none_or(|since| since <= end));
    let during = installations()
        .filter(|(_, it)| it.from <= end && it.until.is_none_or(|until| until >= cycle.start));
    during.chain(next).any(|(probe, _)| is_same_probe(&probe.serial_number, serial_number))
}

/// Judges a cycle by its own recipe, as if the probe had read true. `settings` are those that the cycle
/// ran under. An error says why the cycle cannot be judged again.
pub fn judge_with_findings(
    record: &Cycle,
    source: ReadingSource<'_>,
    uses: &[ProbeUse<'_>],
    findings: &[Finding],
    settings: Option<&Settings>,
) -> Result<Cycle> {
    let stored = StoredCycle::new(record, source)?;
    if record.verdict.is_none() {
        return Ok(record.clone());
    }
    let recipe = record.recipe.as_ref().context("its recipe is not on record")?;
    let explained = check_replay(&stored, record, recipe)?;
    if findings.is_empty() {
        return Ok(record.clone());
    }
    let settings = settings.context("its config is not on record")?;
    let truth = TrueReadings::new(record, settings, uses, findings)?;
    let judge = |surfaces| -> Result<Cycle> {
        let mut cycle =
            stored.replay(recipe, &|reading: &mut Reading| truth.adjust(reading, surfaces))?;
        allow_for_unstored_samples(&mut cycle, record, &explained);
        Ok(cycle)
    };
    let cycle = judge(Surfaces::Coldest)?;
    if truth.depends_on_surfaces() && judge(Surfaces::Warmest)?.verdict != cycle.verdict {
        bail!("the verdict depends on each surface's temperature, and only the coldest is stored");
    }
    Ok(cycle)
}

/// Fails unless the stored readings give the verdict on record. Returns the names of the checks whose
/// results they explain by themselves.
fn check_replay<'a>(
    stored: &StoredCycle<'_>,
    record: &'a Cycle,
    recipe: &Recipe,
) -> Result<Vec<&'a str>> {
    let mut replayed = stored.replay(recipe, &|_| ())?;
    // A replay may place each end of a gap a few readings away from where the record has it.
    let slack_s = stale_timeout(stored.interval()).as_secs_f64() * (record.gaps.len() + 1) as f64;
    if replayed.gap_s > record.gap_s + slack_s {
        bail!("the store no longer holds all of its readings");
    }
    let pairs = record.checks.iter().zip(&replayed.checks);
    let alike = pairs.filter(|(own, again)| own.name == again.name && own.verdict == again.verdict);
    let explained = alike.map(|(own, _)| &*own.name).collect();
    allow_for_unstored_samples(&mut replayed, record, &[]);
    if replayed.verdict != record.verdict {
        bail!("its stored readings do not give the verdict on record");
    }
    Ok(explained)
}
