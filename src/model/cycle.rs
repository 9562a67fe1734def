//! The record of one cycle: its figures, phases, alarms, gaps, checks and verdict.
//!
//! The `cycle_end` event stores this record as JSON, and the outputs publish the same keys. A
//! running cycle is shown in the same form, with `progress` in place of checks. "Format 1" is the
//! store's first format, whose records lack some keys.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{
    AlarmState, CycleProbe, Field, Name, Note, Recipe, Severity, Signature, Timed, WallTime,
    keywords, lots_of,
};

#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
pub struct Cycle {
    pub id: u64,
    /// The chamber, or the channel that has cycles of its own.
    pub channel: Name,
    pub label: String,
    pub start: WallTime,
    /// Absent while the cycle runs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub end: Option<WallTime>,
    pub duration_s: f64,
    /// The least dose among the channels. The three extremes below are the worst among them.
    pub dose_ppm_min: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub peak_ppm: Option<f32>,
    /// The highest RS at the coldest place.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub peak_rs_pct: Option<f32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_dew_margin_k: Option<f32>,
    pub time_above: Vec<TimeAbove>,
    pub phases: Vec<Phase>,
    pub alarms: Vec<CycleAlarm>,
    /// Alarms that were already shelved or out of service at the start, and so alerted nobody.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub put_aside: BTreeMap<Name, AlarmState>,
    pub gaps: Vec<Gap>,
    /// The total length of all gaps, including those that are not listed.
    pub gap_s: f64,
    /// The number of phases, alarms and gaps that did not fit the lists. The events have every
    /// phase and alarm.
    pub unlisted: u32,
    pub checks: Vec<LimitCheck>,
    /// Absent without acceptance limits.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub verdict: Option<Verdict>,
    /// The probes in use, by device.
    pub probes: BTreeMap<Name, CycleProbe>,
    /// Every config in force during the cycle.
    pub config_hashes: Vec<String>,
    /// The PLC's point that marked it, if one did.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub marker: Option<String>,
    /// The recipe as it was when the cycle started.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub recipe: Option<Recipe>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub channels: BTreeMap<Name, ChannelFigures>,
    /// For each figure that several channels have: the greatest value less the least.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub spread: BTreeMap<String, f64>,
    /// For each of those figures: the channel that was worst.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub worst: BTreeMap<String, Name>,
    /// From here on the ppm stayed below `start_ppm`, and earned no total.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tail_start: Option<WallTime>,
    /// The number of critical alarms that the recipe did not intend, including those that are not
    /// listed.
    #[serde(default, skip_serializing_if = "super::is_zero")]
    pub critical_alarms: u32,
    /// Absent in format 1, whose records must be given out as they were written.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub notes: Option<Vec<Timed<Note>>>,
    /// The lots that stand after all its notes.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub lots: Vec<String>,
    /// The number of a reading that was stored at or just after its end.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_reading: Option<u64>,
    /// The hash of the chain of readings at that number. Formats 1 and 2 lack it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_reading_hash: Option<String>,
    /// Signatures are separate, later events. A query of the store adds them here.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub signatures: Vec<Timed<Signature>>,
    /// Only while the cycle runs.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub progress: Vec<LimitProgress>,
}

impl Cycle {
    pub fn notes(&self) -> &[Timed<Note>] {
        self.notes.as_deref().unwrap_or_default()
    }

    pub fn add_notes(&mut self, notes: impl IntoIterator<Item = Timed<Note>>) {
        self.notes.get_or_insert_default().extend(notes);
        self.update_lots();
    }

    /// Works out `lots` from the notes. Formats 1 and 2 did not store them.
    pub fn update_lots(&mut self) {
        self.lots = lots_of(self.notes());
    }

    /// The checks as people should read them. An abort comes first, because it explains the others.
    pub fn checks_in_order(&self) -> impl Iterator<Item = &LimitCheck> {
        let aborts = self.checks.iter().filter(|check| check.name == "abort");
        aborts.chain(self.checks.iter().filter(|check| check.name != "abort"))
    }

    /// Why it did not pass: the first of its worst checks.
    pub fn reason(&self) -> Option<String> {
        let verdict = self.verdict.filter(|&verdict| verdict != Verdict::Pass)?;
        match self.checks_in_order().find(|check| check.verdict == verdict) {
            Some(check) if check.text.is_empty() => Some(check.name.clone()),
            Some(check) => Some(format!("{}: {}", check.name, check.text)),
            None => self.gaps.last().map(|gap| gap.reason.clone()),
        }
    }

    /// Returns the cycle's channels. A record of format 1 has only the one that it is named after.
    pub fn channel_names(&self) -> Vec<&Name> {
        if self.channels.is_empty() { vec![&self.channel] } else { self.channels.keys().collect() }
    }

    /// Returns the lot that was noted last.
    pub fn lot(&self) -> Option<&str> {
        self.lots.last().map(String::as_str)
    }

    /// Returns the words to show beside a signature if a note was added after it.
    pub fn since_signed(&self, signature: &Signature) -> &'static str {
        if signature.notes < self.notes().len() { ", before a later note" } else { "" }
    }

    /// Counts the critical alarms. A record of format 1 has no count, so its list is used.
    pub fn count_critical_alarms(&self) -> u32 {
        let listed = self.alarms.iter().filter(|alarm| alarm.counts_as_critical()).count();
        self.critical_alarms.max(listed as u32)
    }

    /// What must be said beside the verdict: "with 2 critical alarms".
    pub fn caveat(&self) -> Option<String> {
        match self.count_critical_alarms() {
            0 => None,
            1 => Some("with a critical alarm".into()),
            count => Some(format!("with {count} critical alarms")),
        }
    }

    /// The verdict with its caveat.
    pub fn result(&self) -> Option<String> {
        let verdict = self.verdict?;
        Some(self.caveat().map_or(verdict.to_string(), |caveat| format!("{verdict}, {caveat}")))
    }
}

/// The greatest ppm and RS, and the least dew margin.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Extremes {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub peak_ppm: Option<f32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub peak_rs_pct: Option<f32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_dew_margin_k: Option<f32>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Figures {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dose_ppm_min: Option<f64>,
    #[serde(flatten)]
    pub extremes: Extremes,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct ChannelFigures {
    pub label: String,
    #[serde(flatten)]
    pub figures: Figures,
    pub time_above: Vec<TimeAbove>,
    pub gap_s: f64,
    /// The extremes with doubtful data included, if those are worse.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub at_worst: Option<Extremes>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub surfaces: Vec<Name>,
    /// The surface that had the peak RS. Absent if the air had it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub coldest_surface: Option<Name>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TimeAbove {
    pub quantity: Field,
    pub threshold: f32,
    pub seconds: f64,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Phase {
    pub name: String,
    pub start: WallTime,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub duration_s: Option<f64>,
    #[serde(flatten)]
    pub figures: Figures,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct CycleAlarm {
    pub time: WallTime,
    pub rule: Name,
    pub severity: Severity,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub channel: Option<Name>,
    /// The recipe aims for condensation, and this is a saturation alarm.
    #[serde(default, skip_serializing_if = "super::is_false")]
    pub intended: bool,
}

impl CycleAlarm {
    pub fn counts_as_critical(&self) -> bool {
        self.severity == Severity::Critical && !self.intended
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Gap {
    pub start: WallTime,
    pub seconds: f64,
    pub reason: String,
    /// Absent if it is the whole chamber's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub channel: Option<Name>,
    /// It may be longer than `seconds`.
    #[serde(default, skip_serializing_if = "super::is_false")]
    pub length_unknown: bool,
}

impl Gap {
    /// A record of format 1 has no flag for this. It shows a length of 0, or says so in the reason.
    pub fn is_of_unknown_length(&self) -> bool {
        self.length_unknown || self.seconds == 0.0 || self.reason.contains("cannot be trusted")
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct LimitCheck {
    /// The config key.
    pub name: String,
    pub limit: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<f64>,
    pub verdict: Verdict,
    /// Where and when it was decided, and by what. Format 1 has none of these.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub channel: Option<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time: Option<WallTime>,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub text: String,
}

/// How a running cycle stands against one limit.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct LimitProgress {
    pub name: String,
    pub state: ProgressState,
    pub limit: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<f64>,
    pub channel: Name,
    pub text: String,
}

keywords! {
    ProgressState {
        /// The limit is met so far.
        Met = "met",
        Pending = "pending",
        /// The limit can no longer be met.
        Lost = "lost",
    }
}

keywords! {
    /// The worst of a cycle's checks is its verdict.
    Verdict {
        Pass = "pass",
        Incomplete = "incomplete",
        Fail = "fail",
    }
}
