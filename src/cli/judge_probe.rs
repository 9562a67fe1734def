//! `peroxd judge --probe` lists the cycles and lots that a probe measured, and says which verdicts its
//! calibration's findings would change.

use std::collections::HashMap;

use anyhow::{Result, bail};
use serde::Serialize;

use super::print::{ProgressLine, print_json, print_line, print_stderr, table_with_headings};
use super::time_flags::parse_range;
use super::{DataDirFlags, fail_unless, usage};
use crate::config;
use crate::engine::{Settings, check_finding};
use crate::judge::{ProbeUse, judge_with_findings, late_declared_uses, probe_uses};
use crate::model::{Cycle, Finding, Keyword, Name, ProbeRecord, Verdict, WallTime, Zone};
use crate::store::{Reader, RecordedCycle};

const CANNOT_BE_JUDGED: &str = "cannot be judged again";

#[derive(clap::Args)]
pub struct ProbeFlags {
    /// List the cycles that this probe measured, and judge each as if the probe had read true
    #[arg(long, value_name = "SERIAL", conflicts_with_all = ["data", "recipe", "chamber"], help_heading = "A probe's calibration")]
    pub probe: Option<String>,
    /// An error that was found, such as h2o2=+6%, rh=+2%RH or temperature=-0.4K; may be repeated [default: those of its newest certificate that has any]
    #[arg(
        long,
        value_name = "FINDING",
        conflicts_with = "data",
        help_heading = "A probe's calibration"
    )]
    reads: Vec<Finding>,
    /// Only cycles that ended at this time or later, such as 2026-01-15 or 90d
    #[arg(
        long,
        value_name = "TIME",
        conflicts_with = "data",
        help_heading = "A probe's calibration"
    )]
    from: Option<String>,
    /// Only cycles that started before this time
    #[arg(
        long,
        value_name = "TIME",
        conflicts_with = "data",
        help_heading = "A probe's calibration"
    )]
    to: Option<String>,
}

/// One cycle in the list.
#[derive(Serialize)]
struct CycleImpact<'a> {
    id: u64,
    channel: &'a Name,
    start: WallTime,
    lots: &'a [String],
    /// False if the cycle's probe did not say who it was, and only may have been this one.
    probe_identified: bool,
    recorded_verdict: Option<Verdict>,
    /// A verdict, or `CANNOT_BE_JUDGED`. It is absent for a cycle without limits.
    verdict: Option<&'static str>,
    /// Absent if the cycle cannot be judged again.
    changed: Option<bool>,
    reason: Option<String>,
}

pub fn run(
    serial_number: &str,
    flags: &ProbeFlags,
    target: &DataDirFlags,
    json: bool,
) -> Result<()> {
    let reader = target.open()?;
    let zone = target.zone(&reader)?;
    let times = parse_range(flags.from.as_deref(), flags.to.as_deref(), &zone)?;
    let history = reader.probe_history()?;
    let probe = history.probe(serial_number);
    let mut oldest = None;
    let cycles = reader.find_cycles(|cycle| {
        oldest = Some((cycle.id, cycle.start));
        cycle.start < times.end
            && cycle.end.unwrap_or(cycle.start) >= times.start
            && (!probe_uses(cycle, serial_number, &history).is_empty()
                || probe.is_some_and(|it| !late_declared_uses(cycle, it).is_empty()))
    })?;
    if probe.is_none() && cycles.is_empty() {
        bail!(
            "no probe {} is on record; `peroxd probe list` shows those that are",
            serial_number.escape_debug()
        );
    }
    let findings = choose_findings(&flags.reads, probe)?;
    let configs = recorded_configs(&reader, &cycles)?;
    check_findings(findings, probe, &configs)?;
    let installed = probe.and_then(|probe| probe.installations.first()).map(|it| it.from);
    if let Some((id @ 2.., start)) =
        oldest.filter(|&(_, start)| installed.is_some_and(|it| it.max(times.start) < start))
    {
        print_stderr(format_args!(
            "this store's oldest cycle is number {id}, of {}; the probe may have measured earlier ones",
            zone.show(start)
        ));
    }

    let last = probe.and_then(|probe| probe.installations.last());
    if let Some((device, until)) =
        last.filter(|it| it.by.is_some()).and_then(|it| Some((&it.device, it.until?)))
    {
        print_stderr(format_args!(
            "its declaration at {device} ended at {}; if it measured after that, declare it with `peroxd probe install --since`",
            zone.show(until)
        ));
    }

    let mut progress = ProgressLine::new();
    let mut impacts = Vec::new();
    for recorded in &cycles {
        progress.show_percent("judging", impacts.len() as f64 / cycles.len() as f64);
        let cycle = &recorded.cycle;
        let settings = cycle.config_hashes.first().and_then(|hash| configs.get(&**hash));
        let mut uses = probe_uses(cycle, serial_number, &history);
        let late = probe.into_iter().flat_map(|it| late_declared_uses(cycle, it));
        uses.extend(
            late.filter(|it| {
                settings.is_none_or(|settings| has_device(cycle, it.device, settings))
            }),
        );
        if uses.is_empty() {
            continue;
        }
        let source =
            |times, visit: &mut dyn FnMut(_)| Ok(reader.cycle_readings(recorded, times, visit)?);
        impacts.push(CycleImpact::new(
            cycle,
            &uses,
            judge_with_findings(cycle, &source, &uses, findings, settings),
        ));
    }
    drop(progress);
    if json {
        print_json(&impacts)
    } else {
        print_line(describe(&impacts, !findings.is_empty(), &zone))
    }?;
    fail_unless(impacts.iter().all(|it| it.verdict == Some(Verdict::Pass.name())))
}

fn has_device(cycle: &Cycle, device: &Name, settings: &Settings) -> bool {
    let names = cycle.channel_names();
    settings.channels.iter().any(|it| names.contains(&&it.name) && it.devices().contains(device))
}

fn choose_findings<'a>(
    given: &'a [Finding],
    probe: Option<&'a ProbeRecord>,
) -> Result<&'a [Finding]> {
    for (index, finding) in given.iter().enumerate() {
        if given[..index].iter().any(|earlier| earlier.quantity == finding.quantity) {
            return Err(usage(format!("--reads gives {} twice", finding.quantity)));
        }
    }
    if !given.is_empty() {
        return Ok(given);
    }
    let Some(certificate) = probe
        .into_iter()
        .flat_map(ProbeRecord::certificates)
        .filter(|it| !it.reads.is_empty())
        .max_by_key(|it| it.date)
    else {
        print_stderr(
            "no error is given, so the cycles are only listed; add one with --reads h2o2=+6%",
        );
        return Ok(&[]);
    };
    print_stderr(format_args!(
        "judging by the calibration of {}; --from and --to leave out cycles that it does not bear on",
        certificate.summary()
    ));
    Ok(&certificate.reads)
}

/// Reads the config that each cycle started under, by its hash.
fn recorded_configs(
    reader: &Reader,
    cycles: &[RecordedCycle],
) -> Result<HashMap<String, Settings>> {
    let mut configs = HashMap::new();
    for hash in cycles.iter().filter_map(|it| it.cycle.config_hashes.first()) {
        if !configs.contains_key(hash)
            && let Some(files) = reader.config_files(hash)?
        {
            configs.insert(hash.clone(), config::engine_settings(&files)?);
        }
    }
    Ok(configs)
}

/// Fails on a finding that is about nothing which the probe measured.
fn check_findings(
    findings: &[Finding],
    probe: Option<&ProbeRecord>,
    configs: &HashMap<String, Settings>,
) -> Result<()> {
    let devices = || probe.into_iter().flat_map(|probe| &probe.installations).map(|it| &it.device);
    let probes =
        || configs.values().flat_map(|settings| devices().filter_map(|it| settings.probes.get(it)));
    let is_point = |name: &Name| configs.is_empty() || probes().any(|it| it.points.contains(name));
    findings.iter().try_for_each(|finding| check_finding(finding, is_point)).map_err(usage)
}

impl<'a> CycleImpact<'a> {
    fn new(record: &'a Cycle, uses: &[ProbeUse<'_>], judged: Result<Cycle>) -> Self {
        let (verdict, changed, reason) = match judged {
            Ok(cycle) => (
                cycle.verdict.map(Verdict::name),
                Some(cycle.verdict != record.verdict),
                cycle.reason(),
            ),
            Err(error) => (Some(CANNOT_BE_JUDGED), None, Some(format!("{error:#}"))),
        };
        Self {
            id: record.id,
            channel: &record.channel,
            start: record.start,
            lots: &record.lots,
            probe_identified: uses.iter().any(|it| it.is_named),
            recorded_verdict: record.verdict,
            verdict,
            changed,
            reason,
        }
    }
}

fn describe(impacts: &[CycleImpact<'_>], has_findings: bool, zone: &Zone) -> String {
    if impacts.is_empty() {
        return "No finished cycle of that time has this probe on record.".into();
    }
    let row = |it: &CycleImpact<'_>| {
        let doubt = (!it.probe_identified)
            .then_some("its record does not name this probe, which may have been there");
        let remarks: Vec<_> = doubt.into_iter().chain(it.reason.as_deref()).collect();
        let mark = if it.changed == Some(true) { " (CHANGED)" } else { "" };
        [
            it.id.to_string(),
            it.channel.to_string(),
            zone.cell(it.start),
            if it.lots.is_empty() { "-".into() } else { it.lots.join(", ") },
            it.recorded_verdict.map_or("no limits", Verdict::name).into(),
            match it.verdict.unwrap_or("no limits") {
                verdict if has_findings || it.changed.is_none() => format!("{verdict}{mark}"),
                _ => "-".into(),
            },
            remarks.join("; "),
        ]
    };
    let headings = ["id", "channel", "start", "lots", "on record", "if it had read true", ""];
    let mut text = table_with_headings(headings, impacts.iter().map(row), &[0]) + "\n";
    if !has_findings {
        return text + "\nNothing was judged, since no error of this probe is known.";
    }
    for (changed, words) in [(Some(true), "would change"), (None, CANNOT_BE_JUDGED)] {
        let cycles: Vec<_> = impacts.iter().filter(|it| it.changed == changed).collect();
        let mut lots: Vec<_> =
            cycles.iter().flat_map(|it| it.lots.iter().map(String::as_str)).collect();
        lots.sort_unstable();
        lots.dedup();
        let lots =
            if lots.is_empty() { String::new() } else { format!("; lots: {}", lots.join(", ")) };
        let without = match cycles.iter().filter(|it| it.lots.is_empty()).count() {
            0 => String::new(),
            count => format!("; {count} without a lot"),
        };
        text += &format!("\n{} of {} {words}{lots}{without}", cycles.len(), impacts.len());
    }
    text + "\nNothing on record has been changed."
}
