//! Sorts a period's events into the lists of the audit document, and puts each into words.

use std::collections::BTreeMap;

use crate::model::{
    AlarmStatus, Change, Cycle, Event, EventKind, KeyChange, Keyword, Name, Operation,
    SignInDetail, Timed, Verdict, Zone, keywords,
};
use crate::report::document::{Element, Text, Tone, heading, plain};

/// This bounds the memory that a document takes. It is some 60 pages.
const MAX_ROWS: usize = 2000;

keywords! {
    /// The lists, with their headings. The long ones of routine entries come last.
    List {
        Cycles = "Cycles that did not pass or are unsigned",
        Holes = "Holes in the record, and clock steps",
        Config = "Changes to the config",
        Accounts = "Accounts",
        PutAside = "Alarms put aside",
        LateNotes = "Late notes and changed lots",
        Probes = "Probes and calibrations",
        Signatures = "Signatures",
        SignIns = "Sign-ins",
    }
}

#[derive(Default)]
struct Rows {
    listed: Vec<Vec<Text>>,
    count: usize,
}

#[derive(Default)]
struct SignInCounts {
    sign_ins: u64,
    failures: u64,
    sign_outs: u64,
}

#[derive(Default)]
struct CycleCounts {
    all: u64,
    not_passed: u64,
    unsigned: u64,
}

pub struct Lists<'a> {
    zone: &'a Zone,
    rows: BTreeMap<List, Rows>,
    /// By operator. Unknown names, and what came too fast to be listed, are under `None`.
    sign_ins: BTreeMap<Option<Name>, SignInCounts>,
    cycles: CycleCounts,
    is_running: bool,
    /// The event before was a start.
    follows_start: bool,
}

fn alarm_name(status: &AlarmStatus) -> String {
    format!("{} at {} ({})", status.rule, status.channel, status.severity)
}

fn author(by: Option<&Operation>) -> String {
    match by {
        Some(by) if by.comment.is_none() => format!("{}, with no reason", by.attribution()),
        Some(by) => by.attribution(),
        None => "by a signal, with no name and no reason".into(),
    }
}

impl<'a> Lists<'a> {
    pub fn new(zone: &'a Zone, is_running: bool, alarms_before: &[Timed<AlarmStatus>]) -> Self {
        let rows = List::ALL.iter().map(|&list| (list, Rows::default())).collect();
        let mut lists = Self {
            zone,
            rows,
            sign_ins: BTreeMap::new(),
            cycles: CycleCounts::default(),
            is_running,
            follows_start: false,
        };
        for Timed { time, body: status, .. } in
            alarms_before.iter().filter(|it| it.body.state.is_put_aside())
        {
            let text = format!(
                "{} was already {}; it last changed at {}",
                alarm_name(status),
                status.state.name().replace('_', " "),
                zone.show(*time)
            );
            lists.add_row(List::PutAside, vec![plain("before the period"), Tone::Doubt.text(text)]);
        }
        lists
    }

    /// Adds a hole that reaches into the period, although its event lies outside.
    pub fn add_hole(&mut self, when: &str, text: String) {
        self.add_row(List::Holes, vec![plain(when), Tone::Doubt.text(text)]);
    }

    fn add_row(&mut self, list: List, row: Vec<Text>) {
        let rows = self.rows.entry(list).or_default();
        rows.count += 1;
        if rows.listed.len() < MAX_ROWS {
            rows.listed.push(row);
        }
    }

    fn add(&mut self, list: List, event: &Event, text: Text) {
        let doubt = if event.time_suspect { " (the clock was in doubt)" } else { "" };
        self.add_row(list, vec![plain(self.zone.show(event.time) + doubt), text]);
    }

    pub fn take(&mut self, event: &Event) {
        use EventKind::*;
        let summary = || event.body.summary();
        let follows_start = self.follows_start;
        self.follows_start = matches!(event.body, Start { .. })
            || (follows_start && matches!(event.body, ConfigChanged { by: None, .. }));
        let (list, text) = match &event.body {
            ConfigChanged { changes, unlisted, by, explains, .. } => {
                let author = match by {
                    None if follows_start => "across a restart".into(),
                    _ => author(by.as_ref()),
                };
                return self.take_config_change(
                    event,
                    changes.as_deref(),
                    *unlisted,
                    &author,
                    *explains,
                );
            }
            ConfigRefused { reason, by } => {
                let first = reason.lines().next().unwrap_or_default();
                (
                    List::Config,
                    Tone::Soft
                        .text(format!("A reload {} was refused: {first}", author(by.as_ref()))),
                )
            }
            SignIn(detail) | SignOut(detail) | SignInFailed(detail) => {
                self.count_sign_in(&event.body, detail);
                (
                    List::SignIns,
                    if matches!(event.body, SignInFailed(_)) { Tone::Doubt } else { Tone::Plain }
                        .text(summary()),
                )
            }
            SignInLocked { .. } => (List::SignIns, Tone::Doubt.text(summary())),
            Alarm { change, status, by } => {
                let what = match (change, status.shelved_until) {
                    (Change::Shelved, Some(until)) => {
                        format!("shelved until {}", self.zone.show(until))
                    }
                    (Change::Disabled, _) => "taken out of service".into(),
                    (Change::Enabled, _) => "returned to service".into(),
                    (Change::Shelved | Change::Unshelved, _) => change.to_string(),
                    _ => return,
                };
                let by = by.as_ref().map_or("as its time was over".into(), Operation::attribution);
                (List::PutAside, plain(format!("{} was {what}, {by}", alarm_name(status))))
            }
            CycleNote { note, .. } if note.later || note.replaces.is_some() => {
                (List::LateNotes, plain(summary()))
            }
            CycleSigned { .. } | AuditSigned(_) => (List::Signatures, plain(summary())),
            Probe { .. }
            | ProbeSwap { .. }
            | ProbeInstalled { .. }
            | ProbeRemoved { .. }
            | ProbeCalibrated { .. }
            | ProbeCorrection { .. } => (List::Probes, plain(summary())),
            Start { .. } if std::mem::replace(&mut self.is_running, true) => {
                (List::Holes, Tone::Doubt.text(summary() + ", after a crash or a power cut"))
            }
            Stop { .. } => {
                self.is_running = false;
                (List::Holes, plain(summary()))
            }
            Start { .. } | StoreMigrated { .. } => (List::Holes, plain(summary())),
            ClockStep { .. }
            | DataLoss { .. }
            | Pruned { events: 1.., .. }
            | StoreReplaced { .. }
            | StoreMended { .. }
            | Restored { .. } => (List::Holes, Tone::Doubt.text(summary())),
            CycleStart { .. }
            | CyclePhase { .. }
            | CycleEnd(_)
            | CycleNote { .. }
            | CycleTrace { .. }
            | CycleArchive { .. }
            | ReportIssued(_)
            | Pruned { .. } => return,
        };
        self.add(list, event, text);
    }

    fn take_config_change(
        &mut self,
        event: &Event,
        changes: Option<&[KeyChange]>,
        unlisted: Option<usize>,
        author: &str,
        explains: bool,
    ) {
        if explains {
            self.add(
                List::Config,
                event,
                plain(format!("The changes across earlier restarts were explained {author}")),
            );
        }
        let Some(changes) = changes else {
            return self.add(
                List::Config,
                event,
                plain(format!("The config was changed {author}. The one before is not on record.")),
            );
        };
        for (list, is_of_account) in [(List::Config, false), (List::Accounts, true)] {
            let own = changes.iter().filter(|change| change.is_of_account() == is_of_account);
            for change in own {
                self.add(list, event, plain(format!("{}, {author}", change.words())));
            }
        }
        if let Some(count) = unlisted {
            self.add(
                List::Config,
                event,
                Tone::Doubt.text(format!(
                    "{count} more keys were changed; peroxd export --config-at has the whole config"
                )),
            );
        }
    }

    fn count_sign_in(&mut self, event: &EventKind, detail: &SignInDetail) {
        let counts = self.sign_ins.entry(detail.operator.clone()).or_default();
        *match event {
            EventKind::SignIn(_) => &mut counts.sign_ins,
            EventKind::SignOut(_) => &mut counts.sign_outs,
            _ => &mut counts.failures,
        } += detail.unlisted.max(1);
    }

    pub fn take_cycle(&mut self, cycle: &Cycle) {
        let has_not_passed = cycle.verdict.is_some_and(|verdict| verdict != Verdict::Pass);
        self.cycles.all += 1;
        self.cycles.not_passed += u64::from(has_not_passed);
        self.cycles.unsigned += u64::from(cycle.signatures.is_empty());
        let signed = match cycle.signatures.last().map(|it| &it.body) {
            None => Tone::Doubt.text("unsigned"),
            Some(last) if has_not_passed || last.notes < cycle.notes().len() => {
                plain(format!("{} by {}{}", last.meaning, last.signer(), cycle.since_signed(last)))
            }
            Some(_) => return,
        };
        let reason = cycle.reason().map(|reason| format!(": {reason}")).unwrap_or_default();
        let result = cycle
            .verdict
            .filter(|_| has_not_passed)
            .map_or(Tone::Plain, Tone::of)
            .text(cycle.result().unwrap_or("no limits".into()) + &reason);
        let name = format!("{} on {}", cycle.id, cycle.channel);
        self.add_row(
            List::Cycles,
            vec![
                plain(self.zone.show(cycle.start)),
                plain(name),
                plain(cycle.lots.join(", ")),
                result,
                signed,
            ],
        );
    }

    /// The counts at the top of the document.
    pub fn summary(&self) -> Vec<(String, Text)> {
        let CycleCounts { all, not_passed, unsigned } = self.cycles;
        let cycles = (
            "Cycles".into(),
            plain(format!("{all}, of which {not_passed} did not pass and {unsigned} are unsigned")),
        );
        let lists = self.rows.iter().filter(|(list, _)| **list != List::Cycles);
        let count = |rows: &Rows| {
            if rows.count == 1 { "1 entry".into() } else { format!("{} entries", rows.count) }
        };
        [cycles]
            .into_iter()
            .chain(lists.map(|(list, rows)| (list.to_string(), plain(count(rows)))))
            .collect()
    }

    pub fn into_sections(self) -> Vec<Element> {
        let mut elements = Vec::new();
        for (list, Rows { listed, count }) in self.rows {
            elements.push(heading(list));
            if list == List::SignIns && count > 0 {
                let row = |(name, counts): (&Option<Name>, &SignInCounts)| {
                    let numbers = [counts.sign_ins, counts.failures, counts.sign_outs].map(plain);
                    [plain(name.as_deref().unwrap_or("unknown or not listed"))]
                        .into_iter()
                        .chain(numbers)
                        .collect()
                };
                elements.push(Element::Table(
                    vec!["Operator", "Sign-ins", "Wrong passwords", "Sign-outs"],
                    self.sign_ins.iter().map(row).collect(),
                ));
            }
            let left_out = count - listed.len();
            elements.push(match list {
                _ if count == 0 => Tone::Plain.paragraph("None."),
                List::Cycles => {
                    Element::Table(vec!["Start", "Cycle", "Lots", "Result", "Signed"], listed)
                }
                _ => Element::Table(vec!["Time", "What happened"], listed),
            });
            if left_out > 0 {
                elements.push(Tone::Doubt.paragraph(format!(
                    "This list is cut short: {left_out} more are left out. Choose a shorter period."
                )));
            }
        }
        elements
    }
}
